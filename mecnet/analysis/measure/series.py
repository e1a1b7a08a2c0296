"""Sums a stream in bins of time, for its timeline and for tests of drift and of correlation."""

import math
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.arrays import Floats
from mecnet.model.setup import Setup

TIME_BINS = 120
_FALSE_ALARMS = 3e-4
_LEAST_DRIFT = 0.02
# Delays above `_BACKLOG` times their later median show a backlog. It has cleared once they fall to `_CLEARED`
# times that median.
_BACKLOG, _CLEARED = 1.5, 1.05
# The quantities that are tested for drift. Delay is not among them, since it falls near the end of a run,
# when tasks meet no later arrivals. Waits for a shared band fall too, so for those only a rise counts.
_WATCHED = (
    "the number of tasks on the CPU",
    "the rate of tasks",
    "the time that tasks wait to be sent or run",
)


class Drift(NamedTuple):
    """A quantity that differs between the two halves of a stream's time after the warm-up, and its relative
    `change` from the first half."""

    what: str
    change: float


class TimeBins:
    """A stream's sums in equal bins of time, indexed by bin and quantity. `current` is for the replication in
    progress, and `sums` is the total of the replications that have ended."""

    def __init__(self, setup: Setup) -> None:
        scenario = setup.scenario
        self.current, self.sums = np.zeros((2, TIME_BINS, a.SERIES))
        self._first = math.ceil(TIME_BINS * scenario.warmup / (scenario.duration or 1) - 1e-9)
        half, halves = (TIME_BINS - self._first) // 2, np.zeros((2, TIME_BINS))
        halves[0, self._first : self._first + half] = halves[1, TIME_BINS - half :] = 1
        weights = np.zeros((2, len(_WATCHED), TIME_BINS, a.SERIES))
        weights[:, 0, :, a.AT_PART] = weights[:, 1, :, a.AT_TASKS] = weights[:, 2, :, a.AT_WAIT] = halves
        weights[:, 0, :, a.AT_STEP] = halves[:, ::-1].cumsum(axis=1)[:, ::-1]
        self._weights = np.stack([weights[0], weights[1] - weights[0]]).reshape(2 * len(_WATCHED), -1)
        self._halves, self._squares = np.zeros((2, len(self._weights)))
        self._replications, self._duration = 0, scenario.duration
        self._thinned = _WATCHED[-1] if setup.model.uplink_sharing else None

    def end_replication(self) -> None:
        halves = self._weights @ self.current.ravel()
        self._halves += halves
        self._squares += halves * halves
        self._replications += 1
        self.sums += self.current
        self.current[:] = 0

    def absorb(self, other: "TimeBins") -> None:
        self._halves += other._halves
        self._squares += other._squares
        self._replications += other._replications
        self.sums += other.sums

    @property
    def occupancy(self) -> Floats:
        """The mean number of tasks on the CPUs in each bin of time."""
        present: Floats = self.sums[:, a.AT_STEP].cumsum() + self.sums[:, a.AT_PART]
        return present / max(self._replications, 1)

    def _within(self, start: float, end: float) -> tuple[int, Floats]:
        """Returns the index of the first time bin that lies wholly between `start` and `end`, and the sums of
        all such bins, with a row for each quantity."""
        first = math.ceil(start * TIME_BINS / self._duration - 1e-9)
        return first, self.sums[first : math.floor(end * TIME_BINS / self._duration + 1e-9)].T

    def waiting(self, start: float, end: float) -> float:
        """The mean number of tasks that wait for a band, a channel or their device between two times."""
        waits = self._within(start, end)[1][a.AT_WAIT]
        return float(waits.sum()) * TIME_BINS / (self._duration * max(len(waits) * self._replications, 1))

    def time_to_clear(self, start: float, end: float) -> float:
        """Returns the seconds after `start` for which a backlog kept delays above their usual value.

        The usual value is the median over the later half of the time up to `end`. This finds backlogs that
        loads do not show, such as one passed on from an earlier queue.
        """
        (first, sums), bins = self._within(start, end), 0
        finished = sums[a.AT_TASKS] - sums[a.AT_DROPPED]
        if len(seen := np.flatnonzero(finished)) < 4:
            return 0.0
        # Long local computations could hide a backlog in the end-to-end delay, so the waits and edge delay
        # are checked too.
        for total in (sums[a.AT_DELAY], sums[a.AT_EDGE_DELAY] + sums[a.AT_WAIT]):
            delays = total[seen] / finished[seen]
            if delays[:2].min() > _BACKLOG * (level := np.median(delays[len(seen) // 2 :])):
                bins = max(bins, int(seen[(delays <= _CLEARED * level).argmax()]))
        return (first + bins) * self._duration / TIME_BINS - start if bins else 0.0

    def drift(self) -> Drift | None:
        """Returns a quantity that differs between the two halves of the time after the warm-up by more than
        chance, or None.

        The test is a paired t test over the replications.
        """
        from scipy.special import stdtrit

        if (count := self._replications) < 3:
            return None
        first, change = self._halves.reshape(2, -1) / count
        error = np.sqrt(np.maximum(self._squares[len(first) :] / count - change**2, 0) / (count - 1))
        least = np.maximum(stdtrit(count - 1, 1 - _FALSE_ALARMS / 2) * error, _LEAST_DRIFT * first)
        for what, before, step, bound in zip(_WATCHED, first, change, least, strict=True):
            if (step if what == self._thinned else abs(step)) > max(bound, 1e-9):
                return Drift(what, float(step / before) if before > 0 else math.inf)
        return None

    def correlation(self) -> float:
        """Returns the highest lag-1 autocorrelation of the time bins after the warm-up, among the rate of
        tasks, the edge delay and the end-to-end delay."""
        sums = self.sums[self._first :].T
        residuals = [(sums[a.AT_TASKS] - sums[a.AT_TASKS].mean(), sums[a.AT_TASKS].mean())]
        finished = sums[a.AT_TASKS] - sums[a.AT_DROPPED]
        for x, n in ((sums[a.AT_EDGE_DELAY], sums[a.AT_OFFLOADED]), (sums[a.AT_DELAY], finished)):
            residuals.append((x - n * x.sum() / max(n.sum(), 1), x.mean()))
        varied = [bins for bins, size in residuals if bins.std() > 1e-6 * size]
        return max((float(bins[1:] @ bins[:-1] / (bins @ bins)) for bins in varied), default=0.0)
