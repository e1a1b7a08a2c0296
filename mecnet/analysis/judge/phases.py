"""Judges each phase between a stream's events: when it reached a steady state, and whether the formulas
held."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mecnet.analysis.judge.overloads import Overload, Period
from mecnet.analysis.judge.steadiness import in_doubt, slow_tail, time_to_settle
from mecnet.analysis.judge.verdict import Case, Doubt, Verdict, beside, cases_of, verdict
from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure.estimates import sample_of
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.resources import STATION
from mecnet.analysis.measure.series import TIME_BINS
from mecnet.analysis.measure.units import Moments
from mecnet.game.theory.claims import Label
from mecnet.game.theory.formulas import FORMULAS
from mecnet.scenario.limits import some


class JudgedPhase(NamedTuple):
    """The results of one phase, the time between two events: its measurements, whether each prediction is
    exact (`labels`), and whether it held (`verdicts`).

    `settled` says that the phase reached a steady state. If so, the sums in `moments` cover the time from
    `measured_from` on; if not, they cover all the phase's tasks. `slow_tail` names the quantity whose heavy
    tail kept the phase from settling ("think times", "tasks" or "workloads"), or is None.
    """

    period: Period
    settled: bool
    measured_from: float
    moments: Moments
    labels: dict[str, Label]
    cases: list[Case]
    verdicts: dict[str, Verdict]
    slow_tail: str | None


def _time_to_hear(measured: Measurements, start: float, end: float) -> float:
    """Returns the seconds from `start` until most devices have learnt of the last change at a station, such
    as a new price, before `end`. It allows for three successful broadcasts of the offers."""
    protocol, changes = measured.setup.model.signalling, measured.journal.changes if measured.journal else []
    if not (times := [change.time for change in changes if 0 < change.time < end]):
        return 0.0
    news = 3 * (protocol.period or 0.0) / max(1 - protocol.loss, 0.01) if protocol else 0.0
    return max(max(times) + news - start, 0.0)


def _time_to_settle(measured: Measurements, period: Period) -> float:
    """Estimates the seconds from the start of a phase (the time between two events) until its queues are in a
    steady state.

    That is the time to clear the previous phase's backlog, plus twice the sum of the relaxation time, the
    mean delay and any mean think time. The time to clear the backlog is the longest of several estimates:
    from the loads, from the number of tasks on the CPUs, and from the measured delays.
    """
    (start, end, predictions), scenario, series = period, measured.setup.scenario, measured.tally.series
    first, last = (min(int(time * TIME_BINS / scenario.duration), TIME_BINS - 1) for time in (start, end))
    backlog = max(series.occupancy[first] - series.occupancy[max(last - 1, first)], 0.0)
    heaviest, load = np.where(predictions.served > 0, predictions.workload, 0), predictions.loads[STATION]
    spare = scenario.layout.cpu * scenario.layout.speedups.capacity * np.where(load < 1, 1 - load, 1)

    def mean_delay(bins: slice) -> float:
        sums = series.sums[bins].sum(axis=0)
        return float(sums[a.AT_DELAY] / max(sums[a.AT_TASKS] - sums[a.AT_DROPPED], 1))

    drained = max(
        measured.tally.loads.time_to_drain(start, end),
        backlog * (heaviest.max(axis=1) / spare).max(),
        mean_delay(slice(max(first - 1, 0), first)),
        series.time_to_clear(start, end) if start else 0.0,
    )
    cycle = mean_delay(slice((first + last) // 2, max(last, first + 1)))
    cycle += think.mean if (think := measured.setup.model.arrivals.think_time) else 0.0
    return float(drained + 2 * (time_to_settle(measured, predictions, start, end) + cycle))


def _first_settled(
    measured: Measurements, period: Period, cuts: list[float]
) -> tuple[int | None, str | None]:
    """Chooses the time from which to measure a phase (the time between two events): the earliest of the
    candidates in `cuts` at which the phase is in a steady state.

    Returns that time's index, or None if there is none, and the name of the quantity whose heavy tail kept
    the phase from settling: "think times", "tasks", "workloads" or None.
    """
    (start, end, predictions), tail = period, None
    ready = start + _time_to_hear(measured, start, end) + _time_to_settle(measured, period)
    demands, origin = [demand for demand in measured.setup.scenario.phases() if demand.start <= start], start
    if measured.setup.model.arrivals.closed:
        # A closed stream's think times run from when its devices joined, and other events do not reset them.
        joined = (new.start for old, new in pairwise(demands) if len(new.devices) > len(old.devices))
        origin = max(joined, default=0.0)
    for cut, time in enumerate(cuts):
        if time >= ready:
            tail = slow_tail(measured, predictions, len(demands[-1].devices), time - origin, end - origin)
            if not tail:
                return cut, None
    return None, tail


def _is_installing(measured: Measurements, period: Period) -> bool:
    """Whether, at the end of `period`, a program is not yet on offer although the plan caches it and expects
    tasks for it."""
    if measured.journal is None or measured.setup.controlled:
        return False
    wanted = period.predictions.cached * period.predictions.served > 0
    offered = np.zeros(wanted.shape, bool)
    for change in measured.journal.changes:
        if change.program is not None and change.time < period.end:
            offered[change.station, change.program] = change.value is not None
    return bool((wanted & ~offered).any())


def _doubt(measured: Measurements, period: Period, overloads: Sequence[Overload], *, settles: bool) -> Doubt:
    (start, end, _), journal = period, measured.journal
    changes = journal.changes if journal and measured.setup.controlled else []
    unsettled, outdated = None if settles else "the phase is too short to settle", None
    if unsettled and any(start < change.time < end for change in changes):
        unsettled = outdated = "the controller changes the offers in this phase"
    if end <= measured.setup.scenario.warmup:
        unsettled = "the phase lies within the warm-up"
    elif _is_installing(measured, period):
        unsettled = outdated = "a program is still being installed at the end of this phase"
    if overload := next((overload for overload in overloads if overload.during(start, end)), None):
        unsettled = f"this phase overloads {overload.kind}"
    return Doubt(unsettled, outdated)


def judge_phase(
    measured: Measurements,
    means: Means,
    number: int,
    period: Period,
    overloads: Sequence[Overload],
    of_run: Doubt,
) -> JudgedPhase:
    """Finds when a phase (the time between two events) reached a steady state, and whether each formula held
    in it. `number` is the phase's index, and `of_run` has the reasons, if any, why no part of the run can
    test the formulas."""
    (start, end, predictions), scenario, phases = period, measured.setup.scenario, measured.tally.phases
    assert phases is not None
    cut, tail = _first_settled(measured, period, cuts := phases.cuts[number].tolist())
    unsettled, outdated = _doubt(measured, period, overloads, settles=cut is not None)
    cut = None if unsettled else cut
    moments = phases.arrived(number) if cut is None else phases.settled(number, cut)
    doubt, when = (
        Doubt(unsettled or of_run.unsettled, outdated or of_run.outdated),
        f" from {start:g} s to {end:g} s",
    )
    cases = cases_of(scenario, predictions, lambda *which: sample_of(moments(*which)), means, doubt, when)
    labels = in_doubt({name: predictions.labels[name] for name in FORMULAS}, doubt.unsettled)
    lone = "one replication gives a phase no intervals" if measured.replications == 1 else None
    verdicts = {name: verdict(name, cases, labels[name], lone) for name in FORMULAS}
    labels, tail = beside(labels, verdicts), tail if end > scenario.warmup else None
    return JudgedPhase(
        period, not unsettled, min(cuts[cut or 0], end), moments, labels, cases, verdicts, tail
    )


def tail_warnings(phases: Sequence[JudgedPhase]) -> list[str]:
    """Returns warnings about the phases (times between two events) that were too short to reach a steady
    state, because think times, delays or workloads have a heavy tail."""
    when: dict[str, list[str]] = {}
    for phase in phases:
        if phase.slow_tail:
            when.setdefault(phase.slow_tail, []).append(
                f"from {phase.period.start:g} s to {phase.period.end:g} s"
            )
    return [
        f"The longest {what} need far more time to settle than there is {some(spans)}, so means there may be "
        "far from the steady state's."
        for what, spans in when.items()
    ]
