"""The mean-field model of processor sharing: one virtual clock, slowed by the expected number of other tasks
present.

The clock reads the work that a task present all along would have received. A task that joins at the reading v
leaves at v plus its work. Time is cut into intervals (cells), and within a cell tasks join at a constant rate
by this clock.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.theory.binomial import mean_of, slope_of
from mecnet.speedup import Hinges, Speedup

_NEWTON_STEPS = 100
_LEAST_SPAN = 1e-5  # Below this, rounding would swamp the differences that are taken across a cell.


@dataclass(frozen=True)
class Sharing:
    """How much a task is slowed by sharing the CPU with a binomial number of other tasks. Each of the
    `others` devices independently has one task at the CPU or none."""

    others: float
    speedup: Speedup

    @cached_property
    def _hinges(self) -> Hinges:
        return self.speedup.hinges()

    def slowdown(self, present: Floats) -> Floats:
        """Returns the seconds that a second of work takes on average, with a mean of `present` others."""
        if self.speedup.linear:
            return 1 + present / self.speedup.capacity
        return self.speedup.slowdown(1) + mean_of(self._hinges, self.others, present / self.others)

    def slope(self, present: Floats) -> Floats:
        """Returns the derivative of a task's mean slowdown by `present`, the mean number of other tasks at
        the CPU."""
        if self.speedup.linear:
            return np.full(len(present), 1 / self.speedup.capacity)
        return slope_of(self._hinges, self.others, present / self.others)

    def slowest(self, present: Floats) -> Floats:
        """Returns an upper bound on a task's mean slowdown for any mean number of other tasks up to
        `present`."""
        listed = np.arange(len(self.speedup.listed) * self.speedup.superlinear + 1)
        return np.maximum(self.slowdown(present), float(self.speedup.slowdown(listed).max()))


class Field:
    """The mean-field solution for a shared CPU, given the duration of each interval (cell) of time and the
    expected number of tasks that join, by cell and size."""

    def __init__(self, duration: Floats, sizes: Floats, tasks: Floats, sharing: Sharing) -> None:
        self.duration, self.sizes, self.tasks, self.sharing = duration, sizes, tasks, sharing
        self._moments = [
            np.hstack([(tasks * sizes**power)[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros((len(tasks), 1))])
            for power in range(3)
        ]
        self.work: Floats = self._moments[1][:, 0]
        """The work that joins in each interval of time."""
        self._spans, self.backlog = self._solve(duration)
        """The unfinished work at the CPU at each boundary between intervals of time."""

    def _remaining(self, age: Floats, larger: Ints) -> tuple[Floats, Floats]:
        """Returns the work still left of the tasks that joined in each interval (cell) of time, once each
        task has received `age` of service. It also returns the integral of that work over all greater ages.

        The arrays have a column for each cell. `larger` is the index of the first task size that is at least
        `age`.
        """
        entry = larger + np.arange(len(self.tasks)) * (len(self.sizes) + 1)
        count, first, second = (moment.take(entry) for moment in self._moments)
        left = first - age * count
        return left, (second - age * (first + left)) / 2

    def _backlog(self, spans: Floats) -> tuple[Floats, Floats]:
        """Returns the unfinished work at the CPU at each boundary between intervals (cells) of time, and its
        Jacobian with respect to `spans`. A cell's span is the service that each task present receives during
        that cell."""
        edges = np.append(0.0, spans.cumsum())
        age = np.maximum(edges[:, None] - edges, 0)
        larger = np.searchsorted(self.sizes, age)
        oldest, oldest_area = self._remaining(age[:, :-1], larger[:, :-1])
        newest, newest_area = self._remaining(age[:, 1:], larger[:, 1:])
        before = np.tri(len(edges), len(spans), -1)
        left, present = (newest_area - oldest_area) / spans * before, (newest - oldest) / spans * before
        return left.sum(axis=1), ((oldest - left) / spans - present.cumsum(axis=1) + present) * before

    def _solve(self, duration: Floats) -> tuple[Floats, Floats]:
        """Returns the service that each task present receives (the span) in each interval of time, and the
        unfinished work at each boundary between intervals. Newton's method solves span × slowdown = duration.
        """
        sharing, joined = self.sharing, self.tasks.sum(axis=1).cumsum()
        slowest = sharing.slowest(joined)
        duration = np.maximum(duration, _LEAST_SPAN * slowest)
        spans = np.maximum(
            duration / sharing.slowdown(joined / 2), duration - self.work / sharing.speedup.peak
        )
        for _ in range(_NEWTON_STEPS):
            backlog, change = self._backlog(spans)
            present = ((self.work - np.diff(backlog)) / spans).clip(0, joined)
            slowdown, slope = sharing.slowdown(present), sharing.slope(present)
            excess = spans * slowdown - duration
            if np.all(np.abs(excess) <= 1e-7 * duration + 1e-6):
                break
            jacobian = -slope[:, None] * np.diff(change, axis=0)
            np.fill_diagonal(jacobian, np.maximum(jacobian.diagonal() + slowdown - slope * present, 1e-3))
            least, most = np.maximum(spans / 3, duration / slowest), np.minimum(spans * 3, duration)
            spans = (spans - np.linalg.solve(jacobian, excess)).clip(least, most)
        return spans, np.maximum(backlog, 0)

    @cached_property
    def waits(self) -> Floats:
        """By the interval of time in which it joins and by its size, the mean time that a task spends at the
        CPU beyond its own work."""
        edges = np.append(0.0, self._spans.cumsum())
        ends = edges[:, None] + self.sizes
        knots = np.unique(ends)
        widths = np.diff(knots)
        middles = knots[:-1] + widths / 2
        joined = np.vstack([np.zeros(len(self.sizes)), self.tasks.cumsum(axis=0)])
        present = np.interp(middles, edges, joined.sum(axis=1))
        for size, column in zip(self.sizes, joined.T, strict=True):
            present -= np.interp(middles, edges + size, column)
        lost = np.append(0.0, ((self.sharing.slowdown(np.maximum(present, 0)) - 1) * widths).cumsum())
        area = np.append(0.0, ((lost[1:] + lost[:-1]) / 2 * widths).cumsum())
        mean_lost = np.diff(np.interp(ends, knots, area), axis=0) / self._spans[:, None]
        waits: Floats = np.maximum(mean_lost - mean_lost[:, :1], 0)
        return waits


def waits_together(sizes: Floats, tasks: Floats, sharing: Sharing) -> Floats:
    """Returns the exact queueing delay of a task of each of the rising `sizes`, if all tasks start together.
    `tasks` has the expected number of other tasks of each size."""
    larger = tasks[:0:-1].cumsum()[::-1]
    return np.append(0.0, ((sharing.slowdown(larger) - 1) * np.diff(sizes)).cumsum())
