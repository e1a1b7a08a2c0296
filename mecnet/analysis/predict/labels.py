"""Whether a run is the world that the formulas describe."""

import math
from collections.abc import Collection

import numpy as np

from mecnet.analysis.measure.measurements import Measurements
from mecnet.arrays import Floats
from mecnet.game.demand import demand_of
from mecnet.game.market import Market
from mecnet.game.theory.claims import Label, approximation, bound
from mecnet.model.mechanisms.base import Assumption, Mechanism
from mecnet.model.mechanisms.radio import Interference
from mecnet.model.model import Model
from mecnet.scenario.model import Scenario


def endless_uploads(model: Model) -> bool:
    """Whether tasks are sent however slow their link, at a rate with no lower limit."""
    return bool(model.uplink and model.uplink.endless)


def under_interference(quiet: Label) -> Label:
    """What is left of a claim about uploads in quiet cells. Interference can only slow each of them."""
    if quiet["status"] == "exact":
        return bound("a lower", Interference.effect)
    return approximation(Interference.effect) if quiet["status"] else quiet


def decides_independently(model: Model) -> bool:
    """Whether the plan alone tells the share of the tasks that the policy offloads."""
    return model.policy.independent and _shares_from_run(model) is None


def _shares_from_run(model: Model) -> str | None:
    if model.policy.name == "random" and model.forwards:
        return "the share that each place gets at random is taken from the run"
    if model.policy.independent and model.policy.share and model.uplink and model.uplink.may_lack_coverage:
        return "tasks out of coverage stay local, and their share is taken from the run"
    return None


def dependence(
    measured: Measurements, *, phase: bool = False, apart: Collection[Mechanism | None] = ()
) -> str | None:
    """Why this run is not what the formulas assume. With `phase`, only a stretch between events is meant."""
    model, journal = measured.setup.model, measured.journal
    ready = max(journal.installed_at) if journal else 0.0
    if model.signalling and (period := model.signalling.period):
        ready = math.ceil(ready / period) * period
    late = not model.arrivals.rounds and ready > measured.setup.scenario.warmup
    return (
        model.why_not(Assumption.FORMULAS, [*apart, model.events] if phase else apart)
        or (None if model.policy in apart else _shares_from_run(model))
        # A phase waits for the programs.
        or ("programs are not all on offer by the end of the warm-up" if late and not phase else None)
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
