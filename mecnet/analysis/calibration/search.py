"""Searches for the station of a given kind that fits a server's log best."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from mecnet.analysis.calibration.replays import FittedStation, LogReplay
from mecnet.arrays import Floats
from mecnet.speedup import MOST_CONCURRENT

# The loss is quadratic in residuals up to about this size, and linear beyond it, so outliers weigh little.
_SMALL_MISS = 0.03
_CONTENTIONS = (0.002, 0.02, 0.1, 0.5)
_GRID_RATIO = 1.7
# A fit stops when a step lowers the loss by less than this share: `_ROUGH` in the grid search, and `_FINE` in
# the local search that follows.
_ROUGH, _FINE = 2e-2, 2e-4


@dataclass(frozen=True)
class StationKind:
    """A family of stations to fit. Its flags say which settings are fitted besides the CPU speed. A `serial`
    kind runs one task at a time."""

    name: str
    cores: bool = False
    contention: bool = False
    concurrency: bool = False
    serial: bool = False


KINDS = (
    StationKind("processor sharing"),
    StationKind("first come, first served", serial=True),
    StationKind("cores", cores=True),
    StationKind("concurrency", concurrency=True),
    StationKind("contention", contention=True),
    StationKind("cores and concurrency", cores=True, concurrency=True),
    StationKind("contention and concurrency", contention=True, concurrency=True),
)
"""The kinds of station that are fitted, from the simplest to the most complex."""


class ScoredStation(NamedTuple):
    """A fitted station and its `loss`: the mean robust loss of its residuals, which the search minimises."""

    loss: float
    station: FittedStation


def _exp(power: float) -> float:
    return math.exp(min(max(power, -25), 25))


def _tuned(replay: LogReplay, start: FittedStation, factor: float, tolerance: float) -> ScoredStation:
    """Fits a station's CPU speed, and any contention (the slowdown from running tasks together), by the
    Levenberg-Marquardt method.

    The speed is searched as a multiple of the speed that conservation of work gives, starting at `factor`.
    That removes most of its correlation with the contention.
    """

    def station(point: Floats) -> FittedStation:
        shaped = start if start.contention is None else start._replace(contention=100 * _exp(point[1]))
        balanced = replay.balanced(shaped)
        return balanced._replace(cpu=balanced.cpu * _exp(point[0] - 1))

    def residuals(point: Floats) -> Floats:
        misses = replay.misses(station(point))
        softened: Floats = misses * np.sqrt(2 / (1 + np.sqrt(1 + (misses / _SMALL_MISS) ** 2)))
        return softened

    from scipy.optimize import leastsq  # Every run imports this module, and few fit a station.

    # No coordinate starts near 0, since the method scales its steps by the point's own size.
    first = [1 + math.log(factor)]
    first += [] if start.contention is None else [math.log(max(start.contention, 1e-5) / 100)]
    point, _, found, *_ = leastsq(
        residuals, first, full_output=True, ftol=tolerance, xtol=1e-8, maxfev=30 * len(first), epsfcn=1e-10,
        factor=1,
    )  # fmt: skip
    return ScoredStation(float(np.mean(found["fvec"] ** 2)), station(point))


class _StationSearch:
    """Searches over whole numbers of cores and limits on concurrency, and fits the speed and contention for
    each."""

    def __init__(self, replay: LogReplay, kind: StationKind, most: int) -> None:
        self._replay, self._kind, self._most = replay, kind, min(most, MOST_CONCURRENT)

    def _allows(self, cores: int, limit: int | None) -> bool:
        """Whether this number of `cores` and this `limit` on concurrency are worth fitting.

        A limit that the log never exceeds would leave no sign in the delays, so a fitted limit must be below
        the log's peak number of tasks. Likewise, there may be no more cores than tasks that can run at once.
        """
        if self._kind.concurrency and not 1 < (limit or 0) < self._most:
            return False
        return 1 + self._kind.cores <= cores <= (limit or self._most)

    def _roughly(self, cores: int, limit: int | None) -> ScoredStation:
        replay, contentions = self._replay, _CONTENTIONS if self._kind.contention else [None]
        starts = [replay.balanced(FittedStation(1.0, cores, contention, limit)) for contention in contentions]
        if len(starts) > 1:
            starts.sort(key=lambda start: np.abs(replay.misses(start)).mean())
        return _tuned(replay, starts[0], 1.0, _ROUGH)

    def on_grid(self) -> FittedStation | None:
        """Returns the best station on a geometric grid of cores and concurrency limits. A tie goes to the
        highest limit."""
        kind, steps = self._kind, math.ceil(math.log(self._most) / math.log(_GRID_RATIO))
        grid = sorted({*np.geomspace(2, self._most, steps).round().astype(int).tolist(), self._most - 1})
        limits = grid[::-1] if kind.concurrency else [1 if kind.serial else None]
        points = product(grid if kind.cores else [1], limits)
        fits = [self._roughly(*point) for point in points if self._allows(*point)]
        return min(fits, key=lambda fit: fit.loss).station if fits else None

    def descend(self, start: FittedStation, share: float) -> FittedStation:
        """Improves the station `start` by a local search over its number of cores and its limit on
        concurrency.

        Each move changes those two by the fraction `share` of their values, and fits the speed and contention
        again. When no move lowers the loss by more than a negligible amount, `share` is halved. The search
        ends when steps of 1 no longer help.
        """
        replay, kind = self._replay, self._kind
        best = _tuned(replay, start, start.cpu / replay.balanced(start).cpu, _FINE)
        tried = {(start.cores, start.concurrency)}
        while True:
            cpu, cores, contention, limit = best.station
            factor = cpu / replay.balanced(best.station).cpu
            steps = [math.ceil(share * n) for n in (cores, limit or 1)]
            points = product(
                [cores - steps[0], cores, cores + steps[0]] if kind.cores else [cores],
                [limit + steps[1], limit, limit - steps[1]] if limit and kind.concurrency else [limit],
            )
            fresh = [point for point in points if self._allows(*point) and point not in tried]
            tried.update(fresh)
            fits = [_tuned(replay, FittedStation(cpu, m, contention, k), factor, _FINE) for m, k in fresh]
            step = min(fits, key=lambda fit: fit.loss, default=best)
            if step.loss < best.loss * (1 - 0.1 / len(replay.judged)):
                best = step
            elif max(steps) == 1:
                return best.station
            else:
                share /= 2


def best_station(replay: LogReplay, kind: StationKind, most: int) -> FittedStation | None:
    """Returns the station of this kind that best fits an excerpt of the log. `most` is the most tasks that
    the log has at once; if that is too few to show this kind, it returns None."""
    if most < 2 and kind is not KINDS[0]:
        return None
    search = _StationSearch(replay.excerpt, kind, most)
    start = search.on_grid()
    return start and search.descend(start, 0.3)


def refined(replay: LogReplay, kind: StationKind, most: int, station: FittedStation) -> FittedStation:
    """Improves a station that was fitted to an excerpt of the log, by a local search on all the tasks that
    count in the fit. `most` is the most tasks that the log has at once."""
    return station if replay.excerpt is replay else _StationSearch(replay, kind, most).descend(station, 0.01)
