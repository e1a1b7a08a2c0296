"""Chooses the kind of station that best fits a server's log, and says how good the fit is and what the log
cannot show."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypedDict

import numpy as np

from mecnet.analysis.calibration.replays import FittedStation, LogReplay
from mecnet.analysis.calibration.search import KINDS, StationKind, best_station, refined
from mecnet.analysis.measure.estimates import percent
from mecnet.arrays import Floats
from mecnet.progress import Progress, tracked

FEWEST_TASKS = 10
_FEW_TASKS, _FEW_OVERLAPS = 50, 10
# A kind of station remains a candidate if its mean absolute residual on the whole log is within this factor
# of the lowest.
_NEAR = 1.25
# A simpler kind is rejected if another lowers the mean absolute residual on the held-out half by the share
# `_GAIN` and by `_STANDARD_ERRORS` standard errors. The standard error comes from `_BLOCKS` batch means.
_GAIN, _STANDARD_ERRORS, _BLOCKS = 0.02, 3.0, 20
# Mean absolute residuals closer than this count as equal, since logs and fitted values are rounded.
_SAME = 2e-4
# A log says little about a light load if 95% of its tasks find more than this many others at the server.
_FEW_OTHERS = 3
# A fit is poor if the median, or the 95th percentile, of its tasks' relative errors is above these.
_POOR_MEDIAN, _POOR_P95 = 0.1, 0.5


class DelayErrors(TypedDict):
    """The relative errors of a fit, |emulated/measured − 1|: their `median` and `p95` over the tasks' delays,
    and the error of the `mean` delay."""

    median: float
    p95: float
    mean: float


class BestOfKind(NamedTuple):
    """The station of one kind that fits a log best. `early` is the same kind fitted to the earlier half of
    the log, for validation; it is None unless the kind fits nearly as well as the best."""

    kind: StationKind
    station: FittedStation
    early: FittedStation | None = None


def errors_of(replay: LogReplay, station: FittedStation, *, later_half: bool = False) -> DelayErrors:
    rows = slice(len(replay.judged) // 2 if later_half else 0, None)
    emulated, measured = replay.emulated(station)[rows], replay.measured[rows]
    median, p95 = np.quantile(np.abs(emulated / measured - 1), [0.5, 0.95]).tolist()
    return {"median": median, "p95": p95, "mean": abs(float(emulated.sum() / measured.sum()) - 1)}


def _rounded(station: FittedStation) -> FittedStation:
    """Rounds a station's fitted values to the digits that are printed, so that the reported errors are those
    of the printed station."""
    contention = station.contention and float(f"{station.contention:.7g}")
    return station._replace(cpu=float(f"{station.cpu:.7g}"), contention=contention)


def _clearly_worse(misses: Floats, others: Floats) -> bool:
    """Whether one fit is significantly worse than another. `misses` has the first fit's absolute residual for
    each task, and `others` has the second fit's.

    Consecutive tasks' residuals are correlated, so the standard error of the difference comes from batch
    means.
    """
    gains = np.array([block.mean() for block in np.array_split(misses - others, min(_BLOCKS, len(misses)))])
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    return bool(gains.mean() > max(_SAME, _GAIN * misses.mean(), _STANDARD_ERRORS * error))


def choose_station(replay: LogReplay, progress: Progress) -> tuple[BestOfKind, list[BestOfKind]]:
    """Returns the simplest kind of station that is not clearly worse than the best on the log's held-out
    later half, and the best fit of every kind.

    Only kinds that fit the whole log nearly as well as the best are candidates. The earlier half may never
    reach a limit that the later half shows plainly, and a fit to the earlier half alone would miss that
    limit.
    """
    most, earlier = int(replay.crowds.max()), replay.earlier_half()
    found: dict[StationKind, FittedStation] = {}
    for kind in tracked(KINDS, "Fitting", callback=progress):
        if station := best_station(replay, kind, most):
            found[kind] = station

    def near(factor: float) -> list[StationKind]:
        misses = {kind: np.abs(replay.misses(station)).mean() for kind, station in found.items()}
        return [kind for kind, miss in misses.items() if miss <= factor * min(misses.values()) + _SAME]

    found |= {
        kind: refined(replay, kind, most, found[kind])
        for kind in tracked(near(2 * _NEAR), "Refining", callback=progress)
    }
    early: dict[StationKind, FittedStation] = {}
    for kind in tracked(near(_NEAR), "Fitting the earlier half", callback=progress):
        station = best_station(earlier, kind, most)
        assert station is not None
        early[kind] = _rounded(refined(earlier, kind, most, station))
    held_out = {kind: np.abs(replay.misses(one)[len(earlier.judged) :]) for kind, one in early.items()}
    least = min(held_out.values(), key=lambda misses: misses.mean())
    simplest = next(kind for kind, misses in held_out.items() if not _clearly_worse(misses, least))
    candidates = {
        kind: BestOfKind(kind, _rounded(station), early.get(kind)) for kind, station in found.items()
    }
    return candidates[simplest], list(candidates.values())


def doubts(replay: LogReplay, whole: DelayErrors, held_out: DelayErrors) -> Iterator[str]:
    """Yields the reasons not to rely on a station fitted to a server's log. `whole` has the fit's errors on
    the whole log, and `held_out` those on its later half after fitting only the earlier half."""
    tasks, overlapping = len(replay.judged), int((replay.crowds > 1).sum())
    if unjudged := len(replay.time) - tasks:
        yield f"{unjudged:,} of the tasks took no time or have no work. They are replayed, but not judged."
    if tasks < _FEW_TASKS:
        yield f"{tasks} tasks are too few to tell the kinds of station apart; log {_FEW_TASKS} or more."
    if overlapping < _FEW_OVERLAPS:
        some = (
            f"Only {overlapping} of the tasks overlap an earlier one" if overlapping else "No tasks overlap"
        )
        yield f"{some}, so the log gives the speed, but cannot tell how tasks share it; log a higher load."
    if whole["median"] > _POOR_MEDIAN or whole["p95"] > _POOR_P95:
        yield (
            f"No station fits: the chosen one misses a task's delay by {percent(whole['median'])} at the "
            f"median and {percent(whole['p95'])} at p95. Check the columns' units, that the time is that of "
            "joining, that the log has all the tasks of one server, and that a task's time alone is in "
            "proportion to its workload."
        )
    elif held_out["median"] > max(_POOR_MEDIAN, 2 * whole["median"]):
        yield (
            f"A fit to the earlier half misses the later by {percent(held_out['median'])} at the median, "
            "so the held-out half does not confirm this station; try it on another log."
        )


def limits_of(replay: LogReplay, station: FittedStation) -> Iterator[str]:
    """Yields notes on what a log cannot show about the station, because it never has many, or never has few,
    tasks at once."""
    if (most := int(replay.crowds.max())) > 1 and station.concurrency is None:
        yield (
            f"The log never has more than {most:,} tasks at once, and they reach no limit on concurrency. It "
            f"cannot tell a limit of {most:,} or more."
        )
    if station.cores >= most > 1:
        yield f"No task was slowed by another, so the log cannot tell {most:,} cores from more."
    if (others := int(np.quantile(replay.crowds, 0.05)) - 1) > _FEW_OTHERS:
        yield (
            f"19 tasks in 20 join {others:,} others or more, so the speed of a task alone is extrapolated. A "
            "log at a lighter load would tell it."
        )
