"""What theory expects of a run, and how far each prediction can be trusted there."""

import math
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats
from mecnet.emulation.setup import Setup
from mecnet.game.claims import Conditions, Label, weakest
from mecnet.game.delays import predict
from mecnet.game.formulas import FORMULAS
from mecnet.scenario.distributions import Constant, Samples
from mecnet.scenario.model import Scenario
from mecnet.statistics.accumulate import N, X
from mecnet.statistics.estimates import number
from mecnet.statistics.measurements import Measurements


@dataclass(frozen=True, eq=False)
class Predictions:
    """Arrays by station and program, but for `load`, which is by station. `tasks` is the number expected."""

    offload: Floats
    tasks: Floats
    cached: Floats
    workload: Floats
    delays: dict[str, Floats]
    end_to_end: Floats
    load: Floats

    def of(self, program: int, station: int | None) -> dict[str, float | None]:
        """One program's predictions, each station weighted by the tasks that it adds to the mean."""
        where = (slice(None) if station is None else slice(station, station + 1), program)

        def pooled(values: Floats, *choices: Floats) -> float | None:
            for weights in choices:
                if (used := weights > 0).any():
                    return number(np.average(values[where][used], weights=weights[used]))
            return None

        tasks, cached = self.tasks[where], self.cached[where]
        found = {
            name: pooled(values, tasks * self.offload[where], cached) for name, values in self.delays.items()
        }
        offload = pooled(self.offload, tasks, np.ones(len(tasks)))
        return found | {"offload_probability": offload, "delay": pooled(self.end_to_end, tasks)}


def _has_formula(setup: Setup) -> bool:
    return setup.policy is None and setup.scenario.settings.game.policy in ("threshold", "always", "never")


def _offload(measured: Measurements, station: int) -> Floats:
    """The policy's own offloading probabilities; the measured ones, where it has no formula."""
    setup, tally = measured.setup, measured.tally
    plan, policy = setup.plans[station], setup.scenario.settings.game.policy
    if _has_formula(setup):
        return (
            plan.offload if policy == "threshold" else np.where(plan.cached, float(policy == "always"), 0.0)
        )
    seen = [tally.moments(tally.program(j, station), "offload_probability") for j in range(tally.programs)]
    return np.array([moments[X] / moments[N] if moments[N] else 0.0 for moments in seen])


def make_predictions(measured: Measurements) -> Predictions:
    setup = measured.setup
    offload = np.array([_offload(measured, station) for station in range(len(setup.plans))])
    games = {(market, s.tobytes()): s for market, s in zip(setup.markets, offload, strict=True)}
    known = {key: predict(key[0], s) for key, s in games.items()}
    found = [known[market, s.tobytes()] for market, s in zip(setup.markets, offload, strict=True)]
    workload = np.array([own.workload for own in found])
    believed = workload * [plan.delta for plan in setup.plans]
    local_time = np.array([market.local_time for market in setup.markets])
    return Predictions(
        offload=offload,
        tasks=np.array([own.tasks * m.popularity for own, m in zip(found, setup.markets, strict=True)]),
        cached=np.array([plan.cached for plan in setup.plans], dtype=float),
        workload=workload,
        delays={"believed": believed}
        | {name: np.array([own.delay(name) for own in found]) for name in FORMULAS},
        end_to_end=local_time - [own.saving for own in found] + np.where(offload > 0, offload * believed, 0),
        load=np.array([own.load for own in found]),
    )


def _unequal_devices_persist(scenario: Scenario) -> bool:
    settings, listed = scenario.settings, scenario.layout.listed
    if listed and (settings.radio or listed.cpu is not None):
        return True
    if scenario.process == "rounds":
        return False
    varied = not isinstance(settings.devices.cpu, Constant)
    if radio := settings.radio:
        return varied or bool(radio.shadowing) or not isinstance(radio.distance, Constant)
    return varied


def dependence(measured: Measurements) -> str | None:
    """Why this run's tasks are not the independent draws from one distribution that the formulas assume."""
    setup, scenario, journal = measured.setup, measured.setup.scenario, measured.journal
    settings, stream = scenario.settings, scenario.process != "rounds"
    protocol, ready = settings.protocol, max(journal.installed_at) if journal else 0.0
    if protocol and protocol.period:
        ready = math.ceil(ready / protocol.period) * protocol.period
    reasons = {
        "a trace is treated as a Poisson stream of its own mean rate and mix": scenario.trace,
        "the prediction is for the settings before the first event": scenario.changes,
        "a controller changes the plan": setup.controlled,
        "the protocol delays, loses or refuses messages": protocol
        and (protocol.latency or protocol.loss or protocol.request_loss or protocol.admission is not None),
        "this policy's decisions are not independent": not _has_formula(setup),
        "devices move": settings.mobility,
        "channels are limited": scenario.channels,
        "unequal devices persist": _unequal_devices_persist(scenario),
        "programs are not all on offer by the end of the warm-up": stream and ready > scenario.warmup,
        "think times that repeat can keep devices in step": isinstance(
            settings.arrivals.think_time, Constant | Samples
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def labels(measured: Measurements) -> dict[str, Label]:
    """For each formula: "exact", a "bound" or an "approximation" here, and why."""
    reason, markets = dependence(measured), measured.setup.markets
    stations = [(predict(market, s := _offload(measured, i)), s > 0) for i, market in enumerate(markets)]
    return {
        name: weakest(
            [own.label(name, Conditions(used, reason, measured.simultaneous)) for own, used in stations]
        )
        for name in FORMULAS
    }
