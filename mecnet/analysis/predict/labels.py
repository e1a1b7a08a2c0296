"""Whether a scenario is the world that the formulas describe.

Exactness is a whitelist. A key that is set, and is neither in `NEUTRAL` nor judged in `JUDGED`, makes every
prediction an approximation, so a new mechanism is never called exact until it is entered here.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from pydantic import BaseModel

from mecnet.analysis.measure.measurements import Measurements
from mecnet.arrays import Floats
from mecnet.game.demand import demand_of
from mecnet.game.market import Market
from mecnet.game.theory.claims import Label, approximation, bound
from mecnet.scenario import distributions as dist
from mecnet.scenario.endless import slow_downlink, slow_uplink
from mecnet.scenario.model import Scenario

_NEUTRAL = {
    "": "seed",
    "station": "cpu cores storage sharing preinstalled",
    "programs": "name popularity workload density size cost install_time deadline priority input output "
    "price",
    "devices": "count theta kappa power",
    "radio": "bandwidth noise path_loss exponent reference_loss carrier station_height device_height "
    "link subcarrier gap uplink_share",
    "downlink": "bandwidth power noise",
    "game": "pricing stations belief learning_rate solver gap budget",
    "arrivals": "process rounds rate period probability phase duration warmup",
    "run": "replications record precision max_tasks engine compare",
    "network": "stations graph grid spacing provider link_rate area columns",
    "protocol": "period timeout retries admission log",
    "controller": "kind period memory horizon on_miss",
}
NEUTRAL = {f"{section}.{key}".lstrip(".") for section, keys in _NEUTRAL.items() for key in keys.split()}
"""Keys that a market describes in full, that change no delay, or that `dependence` judges from the run."""

INDEPENDENT_POLICIES = ("threshold", "always", "never", "random")
INTERFERENCE = "it leaves out the interference between cells"
_UNEQUAL = "unequal devices persist"
_SIGNALLING = "the protocol delays or loses messages"
_Rule = Callable[[Scenario], str | None]


def _always(reason: str) -> _Rule:
    return lambda scenario: reason


def _unless(processes: tuple[str, ...], reason: str) -> _Rule:
    return lambda scenario: None if scenario.process in processes else reason


def _trait(section: str, key: str) -> _Rule:
    """In a stream a device keeps what was drawn for it."""

    def rule(scenario: Scenario) -> str | None:
        same = isinstance(getattr(getattr(scenario.settings, section), key), dist.Constant)
        return None if same or scenario.process == "rounds" else _UNEQUAL

    return rule


def _listed(scenario: Scenario) -> str | None:
    listed = scenario.layout.listed
    assert listed is not None
    traits = [own for name, own in vars(listed).items() if name not in ("names", "positions", "warnings")]
    return _UNEQUAL if scenario.settings.radio or any(own is not None for own in traits) else None


def endless_uploads(scenario: Scenario) -> bool:
    """Whether tasks are sent however slow their link, at a rate with no lower limit."""
    return slow_uplink(scenario) is not None


def _slow_link(scenario: Scenario) -> str | None:
    """A slow download keeps a closed stream's device away, and changes no open one's CPU."""
    if scenario.process != "rounds" and endless_uploads(scenario):
        return "uploads have no finite mean, so there is no steady state"
    endless = scenario.process == "closed" and slow_downlink(scenario)
    return "downloads have no finite mean, so there is no steady state" if endless else None


def _band(scenario: Scenario) -> str | None:
    """What leaves a band shared in time is Poisson if what enters it is."""
    assert scenario.settings.radio is not None
    fits = ("rounds", "poisson") if scenario.settings.radio.sharing == "time" else ("rounds",)
    return None if scenario.process in fits else "the shared band changes when tasks reach the CPU"


def interferes(scenario: Scenario) -> bool:
    """Whether any cell hears another."""
    radio = scenario.settings.radio
    return bool(radio and radio.interference) and len(scenario.layout.names) > 1


def under_interference(quiet: Label) -> Label:
    """What is left of a claim about uploads in quiet cells. Interference can only slow each of them."""
    if quiet["status"] == "exact":
        return bound("a lower", INTERFERENCE)
    return approximation(INTERFERENCE) if quiet["status"] else quiet


def _thinking(scenario: Scenario) -> str | None:
    repeats = isinstance(scenario.settings.arrivals.think_time, dist.Discrete)
    return "think times that repeat can keep devices in step" if repeats else None


def decides_independently(scenario: Scenario) -> bool:
    """Whether the plan alone tells the share of the tasks that the scenario's policy offloads."""
    return _policy(scenario) is None


def _policy(scenario: Scenario) -> str | None:
    radio, policy = scenario.settings.radio, scenario.settings.game.policy
    if policy == "random" and scenario.settings.forwards:
        return "the share that each place gets at random is taken from the run"
    if (
        policy in ("always", "random")
        and radio
        and (radio.link != "shannon" or (radio.rate and dist.can_be_zero(radio.rate)))
    ):
        return "tasks out of coverage stay local, and their share is taken from the run"
    return None if policy in INDEPENDENT_POLICIES else "this policy's decisions are not independent"


JUDGED: dict[str, _Rule] = {
    "arrivals.file": _always("a trace is treated as a Poisson stream of its own mean rate and mix"),
    "protocol.latency": _always(_SIGNALLING),
    "protocol.loss": _always(_SIGNALLING),
    "protocol.request_loss": _always(_SIGNALLING),
    "game.policy": _policy,
    "mobility": _always("devices move"),
    "cloud": _always("tasks may go to the cloud"),
    "network.reach": _always("tasks may go to other stations"),
    "programs.drop": _always("tasks are dropped at their deadline, and the formula lets all finish"),
    "radio.channels": _always("channels are limited"),
    "radio.interference": lambda scenario: INTERFERENCE if interferes(scenario) else None,
    "network.devices": _listed,
    "devices.cpu": _trait("devices", "cpu"),
    "radio.power": _trait("radio", "power"),
    "radio.distance": _trait("radio", "distance"),
    "radio.radius": _unless(("rounds",), _UNEQUAL),
    "radio.shadowing": _unless(("rounds",), _UNEQUAL),
    "radio.fading": _slow_link,
    "radio.rate": _slow_link,
    "downlink.rate": _slow_link,
    "radio.sharing": _band,
    "radio.trace": _always("a measured link's uploads depend on when they start"),
    "downlink.sharing": _unless(("rounds", "poisson"), "the shared downlink keeps devices away for longer"),
    "arrivals.think_time": _thinking,
    "devices.queue": _always("devices queue their own tasks, and decide by their backlog"),
    "devices.energy_weight": _unless(
        ("rounds", "poisson"), "θ counts energy, so it no longer tells how long a device stays away"
    ),
}
"""For each of these keys, why it breaks the formulas' assumptions in a scenario that sets it, if it does."""


def keys_set(scenario: Scenario) -> set[str]:
    """The keys that are not at their defaults. A section that `_NEUTRAL` does not list counts as one key."""

    def differing(table: BaseModel) -> Iterator[str]:
        return (
            key for key, field in type(table).model_fields.items() if getattr(table, key) != field.default
        )

    found = set()
    for name in set(differing(scenario.settings)) - {"events", "files"}:
        value = getattr(scenario.settings, name)
        tables = value if isinstance(value, tuple) else (value,)
        found |= (
            {f"{name}.{key}" for table in tables for key in differing(table)} if name in _NEUTRAL else {name}
        )
    return found - {"devices.queue"} | ({"devices.queue"} if scenario.device_queues else set())


@lru_cache(maxsize=4)
def departure(scenario: Scenario, apart: tuple[str, ...] = ()) -> str | None:
    """Why a scenario's keys, `apart` from some, do not give independent draws from one distribution."""
    keys = keys_set(scenario) - NEUTRAL - set(apart)
    reasons = [rule(scenario) for key, rule in JUDGED.items() if key in keys]
    unknown = [f"the formulas do not allow for {key}" for key in sorted(keys - set(JUDGED))]
    return next(filter(None, reasons + unknown), None)


def dependence(measured: Measurements, *, phase: bool = False, apart: tuple[str, ...] = ()) -> str | None:
    """Why this run is not what the formulas assume. With `phase`, only a stretch between events is meant."""
    setup, scenario, journal = measured.setup, measured.setup.scenario, measured.journal
    protocol, ready = scenario.settings.protocol, max(journal.installed_at) if journal else 0.0
    if protocol and protocol.period:
        ready = math.ceil(ready / protocol.period) * protocol.period
    reasons = {
        "the prediction is for the settings before the first event": scenario.changes and not phase,
        "a controller changes the plan": setup.controlled,
        "this policy's decisions are not independent": setup.policy is not None,
    }
    late = scenario.process != "rounds" and ready > scenario.warmup and not phase  # A phase waits for them.
    return (
        next((reason for reason, holds in reasons.items() if holds), None)
        or departure(scenario, apart)
        or ("programs are not all on offer by the end of the warm-up" if late else None)
    )


def some_uncovered(measured: Measurements) -> bool:
    """Whether tasks arose with no uplink."""
    return bool(measured.tally.links and measured.tally.links.uncovered)


def is_instant(scenario: Scenario, market: Market, offload: Floats) -> bool:
    """Whether no offloaded task spends any time on its way to the CPU or back."""
    settings, used = scenario.settings, offload > 0
    if settings.downlink or scenario.trace or settings.devices.energy_weight:
        return False
    if settings.radio:
        return not any(scenario.catalogue.inputs[program].mean for program in np.flatnonzero(used))
    if not settings.devices.cpu:
        return False
    # Under a prior, an upload takes what θ falls short of the local time per cycle.
    slowest = float(settings.devices.cpu.quantile(np.array([1e-12]))[0])
    lowest = demand_of(market.priors).at(offload).threshold[used]
    return bool(np.all(lowest * slowest >= 1 - 1e-12))
