"""A stream's phases: between two events, what was measured once it had settled, beside its own prediction."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mecnet.analysis.judge.overloads import Foreseen, overloaded
from mecnet.analysis.judge.steadiness import in_doubt, slow_tail, time_to_settle
from mecnet.analysis.judge.verdict import Case, Doubt, cases_of, verdict
from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure.estimates import Estimate, Sample, error_of, sample_of, share_interval
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.queues import STATION, UPLINK
from mecnet.analysis.measure.series import TIME_BINS
from mecnet.analysis.measure.units import Moments, N, X
from mecnet.analysis.predict.predicted import Predictions
from mecnet.analysis.predict.predictions import phase_predictions
from mecnet.arrays import Floats
from mecnet.game.theory.formulas import FORMULAS
from mecnet.results.programs import PhaseProgram
from mecnet.results.shapes import PhaseResult
from mecnet.scenario.limits import some

# Uploads that wait this many times their own length leave a band almost never idle.
_PILED_UP = 20


class Phases(NamedTuple):
    """`cases` are those of the phases that settled; if none did, of all."""

    results: list[PhaseResult]
    cases: list[Case]
    warnings: list[str]
    overloaded: list[Foreseen]


def _time_to_hear(measured: Measurements, start: float, end: float) -> float:
    """Until the stations' last change before `end` has been made, and most devices know of it."""
    protocol, changes = (
        measured.setup.scenario.settings.protocol,
        measured.journal.changes if measured.journal else [],
    )
    if not (times := [change.time for change in changes if 0 < change.time < end]):
        return 0.0
    news = 3 * (protocol.period or 0.0) / max(1 - protocol.loss, 0.01) if protocol else 0.0
    return max(max(times) + news - start, 0.0)


def _time_to_settle(
    measured: Measurements, predictions: Predictions, start: float, end: float, drain: float
) -> float:
    """For the queues to work off the backlog of the phase before, and then to forget it.

    `drain` is the time that the loads alone call for. The tasks at the CPUs, and the delays, may show more.
    """
    scenario, series = measured.setup.scenario, measured.tally.series
    first, last = (min(int(time * TIME_BINS / scenario.duration), TIME_BINS - 1) for time in (start, end))
    backlog = max(series.occupancy[first] - series.occupancy[max(last - 1, first)], 0.0)
    heaviest = np.where(predictions.served > 0, predictions.workload, 0).max(axis=1)
    spare = (
        scenario.layout.cpu * scenario.layout.cores * np.where(predictions.load < 1, 1 - predictions.load, 1)
    )

    def mean_delay(bins: slice) -> float:
        sums = series.sums[bins].sum(axis=0)
        return float(sums[a.AT_DELAY] / max(sums[a.AT_TASKS] - sums[a.AT_DROPPED], 1))

    drained = max(drain, backlog * (heaviest / spare).max(), mean_delay(slice(max(first - 1, 0), first)))
    drained = max(drained, series.time_to_clear(start, end) if start else 0.0)
    cycle = mean_delay(slice((first + last) // 2, max(last, first + 1)))
    cycle += think.mean if (think := scenario.settings.arrivals.think_time) else 0.0
    return float(drained + 2 * (time_to_settle(measured, predictions, start, end) + cycle))


def _first_settled(
    measured: Measurements, predictions: Predictions, number: int, drain: float
) -> tuple[int | None, str | None]:
    """The first cut from which a phase is in its steady state; or else any tail that is too slow."""
    scenario, phases = measured.setup.scenario, measured.tally.phases
    assert phases is not None
    start, end = phases.starts[number], phases.ends[number]
    ready = (
        start
        + _time_to_hear(measured, start, end)
        + _time_to_settle(measured, predictions, start, end, drain)
    )
    demands = [own for own in scenario.phases() if own.start <= start]
    origin = start
    if scenario.process == "closed":
        # Its devices remember when they came, whatever has happened at the station since.
        origin = max((b.start for a, b in pairwise(demands) if len(b.devices) > len(a.devices)), default=0.0)
    tail, devices = None, len(demands[-1].devices)
    for cut, time in enumerate(phases.cuts[number].tolist()):
        if time >= ready and not (
            tail := slow_tail(measured, predictions, devices, time - origin, end - origin)
        ):
            return cut, None
    return None, tail


def _is_installing(measured: Measurements, predictions: Predictions, end: float) -> bool:
    """Whether a program that the phase's plan would serve is not yet on offer at its end."""
    if measured.journal is None or measured.setup.controlled:
        return False
    offered = np.zeros(predictions.cached.shape, bool)
    for change in measured.journal.changes:
        if change.program is not None and change.time < end:
            offered[change.station, change.program] = change.value is not None
    return bool((~offered & (predictions.cached * predictions.served > 0)).any())


def _band_fills(measured: Measurements, loads: Floats, start: float, end: float) -> bool:
    """Whether uploads pile up at these loads. A band shared in frequency gains with the crowd, so the run
    must show it."""
    scenario, offered = measured.setup.scenario, float(loads[loads >= 1].sum())
    radio, protocol = scenario.settings.radio, scenario.settings.protocol
    sheds = scenario.catalogue.drop.all() or (protocol and protocol.admission is not None)
    if sheds or not (radio and offered):
        return False
    return radio.sharing == "time" or measured.tally.series.waiting(start, end) > _PILED_UP * offered


def _sampler(moments: Moments) -> Callable[[int, str], Sample | None]:
    return lambda group, ratio: sample_of(moments(group, ratio))


def _program(
    measured: Measurements, moments: Moments, predictions: Predictions, means: Means, j: int
) -> PhaseProgram:
    catalogue, group = measured.setup.scenario.catalogue, measured.tally.program(j)
    edge_delay = means.delay(sample_of(moments(group, "edge_delay")), j, "edge_delay")
    predicted = predictions.of(j, None)

    def share(ratio: str, applies: bool) -> Estimate | None:
        return share_interval(sample_of(moments(group, ratio)), clustered=True) if applies else None

    return {
        "name": catalogue.names[j],
        "tasks": int(moments(group, "offload_probability")[N]),
        "offloaded": int(moments(group, "edge_delay")[N]),
        "offload_probability": share_interval(sample_of(moments(group, "offload_probability"))),
        "edge_delay": edge_delay,
        "delay": means.delay(sample_of(moments(group, "delay")), j, "delay"),
        "missed_deadlines": share("missed", not math.isnan(catalogue.deadline[j])),
        "dropped": share("dropped", catalogue.drop[j] or moments(group, "dropped")[X] > 0),
        "predicted": predicted,
        "error": {name: error_of(predicted[name], edge_delay) for name in FORMULAS},
    }


def describe_phases(measured: Measurements, means: Means, doubt: Doubt) -> Phases | None:
    """None without events. `doubt` is of the whole run."""
    scenario, tally = measured.setup.scenario, measured.tally
    if (phases := tally.phases) is None:
        return None
    results, cases, overloads = list[PhaseResult](), list[Case](), list[str]()
    lone = "one replication gives a phase no intervals" if measured.replications == 1 else None
    surges, foreseen, tails = (
        tally.stretches.overloads(tally.queues),
        list[Foreseen](),
        dict[str, list[str]](),
    )
    spans = list(zip(phases.starts, phases.ends, strict=True))
    drains = tally.stretches.times_to_drain(tally.queues, spans)
    for number, (start, end) in enumerate(spans):
        predictions, labels = phase_predictions(measured, start)
        (cut, tail), outdated = _first_settled(measured, predictions, number, drains[number]), None
        if tail and end > scenario.warmup:
            tails.setdefault(tail, []).append(f"from {start:g} s to {end:g} s")
        unsettled = "the phase is too short to settle" if cut is None else None
        changes = measured.journal.changes if measured.journal and measured.setup.controlled else []
        if unsettled and any(start < change.time < end for change in changes):
            unsettled = outdated = "the controller changes the offers in this phase"
        if end <= scenario.warmup:
            unsettled = "the phase lies within the warm-up"
        elif _is_installing(measured, predictions, end):
            unsettled = outdated = "a program is still being installed at the end of this phase"
        if (over := overloaded(scenario, predictions)).any():
            unsettled = "a station is overloaded in this phase"
            foreseen.append(Foreseen(STATION, start, end))
            overloads.append(f"from {start:g} s to {end:g} s ({predictions.load[over].max():.3g})")
        elif _band_fills(measured, bands := np.nan_to_num(predictions.band_load), start, end):
            unsettled = "a band is overloaded in this phase"
            foreseen.append(Foreseen(UPLINK, start, end))
            overloads.append(f"from {start:g} s to {end:g} s ({bands.max():.3g}, on the band)")
        elif surge := next((own for own in surges if own.start < end and start < own.end), None):
            unsettled = f"this phase overloads {surge.kind}"
        moments = phases.arrived(number) if unsettled or cut is None else phases.settled(number, cut)
        own = cases_of(
            scenario,
            predictions,
            _sampler(moments),
            means,
            Doubt(unsettled or doubt.unsettled, outdated or doubt.outdated),
            f" from {start:g} s to {end:g} s",
        )
        labels = in_doubt(labels, unsettled or doubt.unsettled)
        cases += own
        results.append(
            {
                "start": start,
                "end": end,
                "settled": not unsettled,
                "measured_from": min(float(phases.cuts[number, 0 if unsettled else cut or 0]), end),
                "predictions": labels,
                "verdicts": {name: verdict(name, own, labels[name], lone) for name in FORMULAS},
                "programs": [
                    _program(measured, moments, predictions, means, j) for j in range(tally.programs)
                ],
            }
        )
    warnings = [
        f"The longest {what} need far more time to settle than there is {some(when)}, so means there may be "
        "far from the steady state's."
        for what, when in tails.items()
    ]
    if overloads:
        warnings.append(
            f"Overload: the predicted load is 1 or more {some(overloads)}, so delays grow meanwhile."
        )
    settled = [case for case in cases if not case.doubt.unsettled]
    return Phases(results, settled if any(case.measured for case in settled) else cases, warnings, foreseen)
