"""What theory expects of a run, and how far each prediction can be trusted there."""

from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.estimates import sample_of
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.devices import device_wait
from mecnet.analysis.predict.labels import (
    decides_independently,
    dependence,
    endless_uploads,
    is_instant,
    under_interference,
)
from mecnet.analysis.predict.network import rerouted
from mecnet.analysis.predict.predicted import Predictions
from mecnet.arrays import Bools, Floats
from mecnet.control.regimes import Regime, regimes_at
from mecnet.game.band import Stretch, as_seen
from mecnet.game.demand import demand_of
from mecnet.game.market import Market, Plan
from mecnet.game.theory.claims import Conditions, Label, absent, weakest
from mecnet.game.theory.delays import Prediction, at_random, predict
from mecnet.game.theory.formulas import FORMULAS
from mecnet.scenario.distributions import can_be_zero
from mecnet.scenario.endless import slow_downlink

# So many tasks that start together do not do so by chance.
_NO_COINCIDENCE = 200
_SHARES = {"always": 1.0, "random": 0.5, "never": 0.0}


class _Station(NamedTuple):
    """One row of `Predictions`."""

    theory: Prediction
    delays: dict[str, Floats]
    stages: dict[str, Floats]
    end_to_end: Floats
    band_load: float
    labels: dict[str, Label]


def _offload(measured: Measurements, station: int, regime: Regime, time: float | None) -> Floats:
    """The policy's own offloading probabilities. Where it has no formula they are the measured ones: of the
    phase that `time` is in, if that is given."""
    setup, tally, plan = measured.setup, measured.tally, regime.plan
    policy = setup.scenario.settings.game.policy
    if not regime.up:
        return np.zeros(plan.offload.size)
    if decides_independently(setup.model):
        return plan.offload if policy == "threshold" else np.where(plan.cached, _SHARES[policy], 0.0)
    groups = [tally.program(j, station) for j in range(tally.programs)]
    seen = [tally.sample(group, "offload_probability") for group in groups]
    if time is not None and tally.phases:
        moments = tally.phases.arrived(bisect_right(tally.phases.starts, time) - 1)
        own = (sample_of(moments(group, "offload_probability")) for group in groups)
        seen = [within or overall for within, overall in zip(own, seen, strict=True)]
    shares = np.array([found.mean if found else 0.0 for found in seen])
    if setup.policy is None and policy in _SHARES:
        shares = np.minimum(shares, _SHARES[policy] * _coverage(regime.market, shares > 0))
    return shares


def _coverage(market: Market, used: Bools) -> Floats:
    """The share of each program's tasks that has a link. The rest are the lowest atom of its prior."""
    demand, lacking = demand_of(market.priors), np.zeros(used.size, bool)
    for program in np.flatnonzero(used).tolist():
        lacking[program] = bool(
            market.uploads and not np.isfinite(market.uploads.sample(program).theta).all()
        )
    return np.where(lacking, demand.share(demand.at(np.ones(used.size)).threshold, 0.0), 1.0)


def _is_random(measured: Measurements) -> bool:
    return measured.setup.policy is None and measured.setup.scenario.settings.game.policy == "random"


def _decided(
    measured: Measurements, regimes: list[Regime], time: float | None
) -> tuple[list[Regime], Floats]:
    """The regimes, with tasks ranked as the policy ranks them, and the shares that offload."""
    offload = np.array([_offload(measured, station, own, time) for station, own in enumerate(regimes)])
    if not _is_random(measured):
        return regimes, offload
    # Half of the tasks that have a link are sent.
    lossy = not decides_independently(measured.setup.model)
    covered = np.minimum(2 * offload, 1) if lossy else np.ones(offload.shape)
    markets: dict[tuple[Market, bytes], Market] = {}
    found = []
    for regime, own in zip(regimes, covered, strict=True):
        if (key := (regime.market, own.tobytes())) not in markets:
            markets[key] = at_random(regime.market, own)
        plan = replace(regime.plan, stretch=1.0, downlink_stretch=1.0)
        found.append(regime._replace(market=markets[key], plan=plan))
    return found, offload


def _stretch(plan: Plan) -> Stretch:
    return Stretch(plan.stretch, plan.downlink_stretch)


def _station(
    measured: Measurements, station: int, regime: Regime, offload: Floats, theory: Prediction, phase: bool
) -> _Station:
    scenario, tally, market, plan = measured.setup.scenario, measured.tally, regime.market, regime.plan
    settings, reach = scenario.settings, np.ceil(offload) if _is_random(measured) else offload
    model = measured.setup.model
    instant = is_instant(scenario, measured.setup.markets[station], reach)
    together = measured.simultaneous and tally.count(tally.whole, "edge_delay") >= _NO_COINCIDENCE
    conditions = Conditions(offload > 0, dependence(measured, phase=phase), instant or together, instant)
    labels: dict[str, Label] = {}
    stages, band_load = {}, np.nan
    if settings.radio and market.uploads:
        _, stages["uplink_delay"], band_load = theory.transfers(0)
        reason = dependence(measured, phase=phase, apart=(model.shared_uplink, model.interference))
        quiet = theory.uplink_label(conditions._replace(dependence=reason))
        labels["uplink_delay"] = under_interference(quiet) if model.interference else quiet
        if endless_uploads(model):
            stages["uplink_delay"] = offload * np.nan
            labels["uplink_delay"] = absent("uploads have no finite mean")
    elif settings.radio:
        stages["uplink_delay"] = offload * np.nan
        labels["uplink_delay"] = absent("there is no sample of the tasks' upload times")
    if band_load >= 1:
        conditions = conditions._replace(
            dependence="the band's load is 1 or more, so it holds tasks back from the CPU"
        )
    delays = {"believed": theory.workload * plan.delta} | {name: theory.delay(name) for name in FORMULAS}
    labels |= {name: theory.label(name, conditions) for name in FORMULAS}
    if market.admission is not None:
        labels["refused"] = theory.refusal_label(conditions)

    # The plan's beliefs belong to the plan's own decisions. Others get the best formula.
    planned = settings.game.policy == "threshold" and np.array_equal(offload, plan.offload)
    planned = planned and not regime.start
    away = delays["believed"] if planned else theory.best_delay()
    for link, shared in enumerate((market.uplink, market.downlink)):
        if shared and not planned and market.uploads:
            alone, delay, _ = theory.transfers(link)
            away = away + delay - _stretch(plan)[link] * alone
    assert market.local_time is not None
    gained = (1 - theory.refused) * (theory.saving - offload * away)
    end_to_end = market.local_time - np.where(offload > 0, gained, 0)
    if scenario.device_queues:
        wait, labels["device_wait"] = device_wait(measured, station, market, offload, phase=phase)
        stages["device_wait"] = np.full(offload.size, wait)
        end_to_end += wait
    unknown = settings.devices.energy_weight or endless_uploads(model) or slow_downlink(scenario)
    if settings.game.policy != "threshold":  # A task of no work has θ = 0, which hides its transfers.
        empty = np.array([can_be_zero(own) for own in scenario.catalogue.workloads])
        end_to_end[empty & (offload > 0) & (not instant)] = np.nan
    end_to_end[scenario.catalogue.drop | (offload * bool(unknown) > 0)] = np.nan
    return _Station(theory, delays, stages, end_to_end, band_load, labels)


def _predictions(measured: Measurements, regimes: list[Regime], start: float | None) -> Predictions:
    """For the phase from `start`, or else for the whole run."""
    (regimes, offload), phase = _decided(measured, regimes, start), start is not None
    known: dict[tuple[Market, bytes, Stretch], Prediction] = {}
    rows = []
    for station, (regime, own) in enumerate(zip(regimes, offload, strict=True)):
        if (key := (regime.market, own.tobytes(), _stretch(regime.plan))) not in known:
            known[key] = predict(regime.market, own, key[2])
        rows.append(_station(measured, station, regime, own, known[key], phase))
    staffed = [row for row, regime in zip(rows, regimes, strict=True) if regime.market.devices] or rows
    serving = [row for row, own in zip(rows, offload, strict=True) if own.any()] or staffed
    labels = {
        name: weakest([row.labels[name] for row in (staffed if name == "device_wait" else serving)])
        for name in rows[0].labels
    }
    tasks = np.array(
        [row.theory.tasks * own.market.popularity for row, own in zip(rows, regimes, strict=True)]
    )
    return Predictions(
        offload=offload,
        tasks=tasks,
        served=tasks * offload * [[1 - row.theory.refused] for row in rows],
        cached=np.array([regime.plan.cached & regime.up for regime in regimes], dtype=float),
        workload=np.array([row.theory.workload for row in rows]),
        delays={name: np.array([row.delays[name] for row in rows]) for name in rows[0].delays},
        stages={name: np.array([row.stages[name] for row in rows]) for name in rows[0].stages},
        end_to_end=np.array([row.end_to_end for row in rows]),
        load=np.array([row.theory.load for row in rows]),
        band_load=np.array([row.band_load for row in rows]),
        blocking=np.array([row.theory.refused if "refused" in labels else np.nan for row in rows]),
        labels={name: label for name, label in labels.items() if name in FORMULAS},
        side_labels={name: label for name, label in labels.items() if name not in FORMULAS},
    )


def make_predictions(measured: Measurements) -> Predictions:
    """For the whole run, from its opening settings."""
    setup = measured.setup
    opening = [Regime(0.0, market, plan) for market, plan in zip(setup.markets, setup.plans, strict=True)]
    found = _predictions(measured, opening, None)
    return rerouted(measured, found) if setup.routing else found


def phase_predictions(measured: Measurements, start: float) -> tuple[Predictions, dict[str, Label]]:
    """The steady state of the settings in force from `start`, and its labels, as if they held for ever."""
    found = _predictions(measured, regimes_at(measured.setup, start), start)
    found = rerouted(measured, found, start) if measured.setup.routing else found
    return found, found.labels


def in_force(measured: Measurements, time: float) -> list[tuple[Market, Floats]]:
    """Each station's market and offloading probabilities, once the events up to this time have happened."""
    regimes, offload = _decided(measured, regimes_at(measured.setup, time), time)
    return [(as_seen(own.market, _stretch(own.plan)), s) for own, s in zip(regimes, offload, strict=True)]


def labels(measured: Measurements) -> dict[str, Label]:
    """For each formula: "exact", a "bound" or an "approximation" here, or none, and why."""
    return make_predictions(measured).labels


__all__ = [
    "FORMULAS",
    "Predictions",
    "dependence",
    "in_force",
    "labels",
    "make_predictions",
    "phase_predictions",
]
