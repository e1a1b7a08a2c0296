"""Works out the edge delay that one more task would have had on a CPU, among the tasks that really ran there.

A task's patience is the edge delay above which offloading would not pay. A replay is exact if the delay is
below the patience, and otherwise returns some time at or above it. It therefore needs only the tasks that
were at the CPU between the task's joining and the end of its patience.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right, insort
from collections import deque
from dataclasses import dataclass
from heapq import heapify, heappop, heappush

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.model.schedulers import Scheduler
from mecnet.speedup import Speedup
from mecnet.workload.tasks import Columns

# Amounts of work this close, relative to each other, differ only by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Jobs(Columns):
    """Tasks as a CPU sees them. `work` is in seconds of one core, and `cpu` tells apart the CPUs of
    different stations and rounds. The lowest `rank` runs first, then the first to `start`, then the lowest
    `number`."""

    cpu: Ints
    number: Ints
    start: Floats
    finish: Floats
    work: Floats
    rank: Floats


class Replay(ABC):
    """Replays one extra task on a CPU, among the jobs that `ran` there, of which there is at least one.
    `until` is the latest time at which any replayed task could finish and still gain by offloading."""

    def __init__(self, ran: Jobs, speedup: Speedup, until: float) -> None:
        self._ran, self._speedup = ran.take(np.lexsort((ran.number, ran.start))), speedup
        self._cores = int(speedup.capacity)

    @abstractmethod
    def delay(self, now: float, work: float, rank: float, number: int, patience: float) -> float:
        """Returns the edge delay of one extra task that joins the CPU `now`. `patience` is the delay above
        which offloading would not pay; a result at or above it need not be exact."""

    def _joined_before(self, now: float, number: int) -> int:
        first, last = (int(self._ran.start.searchsorted(now, side)) for side in ("left", "right"))
        return first + int(self._ran.number[first:last].searchsorted(number))


class StaticReplay(Replay):
    """Works out one extra task's edge delay on a CPU where each task of a round keeps an equal part of the
    cores."""

    def delay(self, now: float, work: float, rank: float, number: int, patience: float) -> float:
        return work * max((len(self._ran) + 1) / self._cores, 1.0)


class Shared(Replay):
    """Works out one extra task's edge delay under processor sharing. Tasks beyond the limit on concurrency
    wait in order of joining.

    It is valid only if one more task never makes the others faster.
    """

    def __init__(self, ran: Jobs, speedup: Speedup, until: float) -> None:
        super().__init__(ran, speedup, until)
        times = np.concatenate([self._ran.start, self._ran.finish])
        order = np.argsort(times, kind="stable")
        present, self._times = np.where(order < len(ran), 1, -1).cumsum()[:-1], times[order]
        # The cumulative core-seconds that a task would have received by each time, had it always been in
        # service.
        self._given = np.concatenate([[0.0], (np.diff(self._times) / speedup.crowding(present)).cumsum()])
        self._points = np.interp(self._ran.finish, self._times, self._given)
        self._crowding: list[float] = speedup.crowding(np.arange(len(ran) + 2)).tolist()

    def delay(self, now: float, work: float, rank: float, number: int, patience: float) -> float:
        ran, limit, peak = self._ran, self._speedup.concurrency, self._speedup.peak
        joined = (
            self._joined_before(now, number)
            if limit < math.inf
            else int(ran.start.searchsorted(now, "right"))
        )
        present = np.flatnonzero(ran.finish[:joined] > now)
        served, jobs = int(min(limit, len(present))), len(ran.start)
        serving, waiting = present[:served], present[served:]
        left = self._points[serving] - np.interp(now, self._times, self._given)
        if len(left) > 100 and not len(waiting) and (work + np.minimum(left, work).sum()) / peak >= patience:
            return patience  # The tasks already present delay it beyond its patience.
        others: list[float] = left.tolist()
        heapify(others)
        # None stands for the extra task in the queue `line`. `virtual` is the service that each running task
        # has had since `now`, and `own` is the value of `virtual` at which the extra task finishes.
        line: deque[float | None] = deque([*ran.work[waiting].tolist(), None])
        clock, virtual, own, running = 0.0, 0.0, math.inf, len(others)
        while clock < patience:
            while line and running < limit:
                amount, running = line.popleft(), running + 1
                if amount is None:
                    own = virtual + work
                else:
                    heappush(others, virtual + amount)
            joins = float(ran.start[joined]) - now if joined < jobs else math.inf
            first, crowding = others[0] if others and others[0] < own else own, self._crowding[running]
            if (ends := clock + (first - virtual) * crowding) > joins:
                clock, virtual = joins, virtual + (joins - clock) / crowding
                line.append(float(ran.work[joined]))
                joined += 1
            elif first == own:
                return ends
            else:
                clock, virtual, running = ends, heappop(others), running - 1
        return clock


class Ranked(Replay):
    """Works out one extra task's edge delay under a scheduler that runs tasks in order of a fixed rank. The
    extra task cannot delay those ranked ahead of it, so it runs whenever they left a core free."""

    def delay(self, now: float, work: float, rank: float, number: int, patience: float) -> float:
        ran, before = self._ran, self._joined_before(now, number)
        met = np.flatnonzero(ran.finish[: ran.start.searchsorted(now + patience)] > now)
        ahead = met[(ran.rank[met] < rank) | ((ran.rank[met] == rank) & (met < before))]
        if len(ahead) < self._cores:
            return work
        times = np.concatenate([np.maximum(ran.start[ahead] - now, 0.0), ran.finish[ahead] - now])
        order = np.argsort(times, kind="stable")
        times = np.concatenate([[0.0], times[order]])
        busy = np.where(order < len(ahead), 1, -1).cumsum()[:-1] >= self._cores
        waited = np.concatenate([[0.0, 0.0], (np.diff(times[1:]) * busy).cumsum()])
        unfinished = np.flatnonzero(times - waited < work * (1 - _ROUNDING))
        return work + float(waited[unfinished[-1]]) if len(unfinished) else work


class Shortest(Replay):
    """Replays one extra task on a CPU that runs the shortest remaining processing time first.

    Only the real tasks with less work left can delay the extra task, but records do not hold the work left.
    It is rebuilt from the finishing times: tasks that are present together never swap ranks, so they had
    priority in the order in which they finished.

    The extra task's patience is the longest delay at which offloading pays. A real task that finished later
    than that is left out. If it ranked ahead of the extra task, the extra task's delay exceeds the patience
    even without it.
    """

    def __init__(self, ran: Jobs, speedup: Speedup, until: float) -> None:
        super().__init__(ran.take(ran.finish <= until), speedup, until)
        finishes, cores = self._ran.finish.tolist(), self._cores
        times = np.concatenate([self._ran.start, self._ran.finish])
        order = np.argsort(times, kind="stable")
        present: list[float] = []
        last_served = []
        for event in order.tolist():
            if event < len(finishes):
                insort(present, -finishes[event])
            else:
                present.pop()
            last_served.append(-present[-cores] if len(present) >= cores else math.inf)
        self._times, self._last_served = times[order], np.array(last_served)

    def _ahead(self, now: float, work: float, before: int, until: float) -> list[float]:
        """Returns, sorted, the remaining work of the real tasks that are present `now` and would run before
        an extra task with this `work`. Only the first `before` tasks to join count, and only if they finish
        by `until`."""
        finish = self._ran.finish[:before]
        present = np.flatnonzero((finish > now) & (finish <= until))
        if not len(present):
            return []
        finish = finish[present, None]
        first, last = self._times.searchsorted([now, finish.max()], "right")
        edges = np.concatenate([[now], self._times[first:last]])
        served = (finish <= self._last_served[first - 1 : last - 1]) & (edges[1:] <= finish)
        left = np.minimum(served @ np.diff(edges), self._ran.work[present])
        return sorted(left[left <= work * (1 + _ROUNDING)].tolist())

    def delay(self, now: float, work: float, rank: float, number: int, patience: float) -> float:
        ran, cores, joined = self._ran, self._cores, self._joined_before(now, number)
        ahead, clock = self._ahead(now, work, joined, now + patience), 0.0
        while clock < patience:
            joins = float(ran.start[joined]) - now if joined < len(ran) else math.inf
            running = len(ahead) < cores
            if running and work * (1 - _ROUNDING) <= joins - clock:
                return clock + work
            step = min(joins - clock, ahead[0] if ahead else math.inf)
            ahead[:cores] = [left - step for left in ahead[:cores]]
            del ahead[: bisect_right(ahead, 0.0)]
            work -= step * running
            if step < joins - clock:
                clock += step
                continue
            if (arriving := float(ran.work[joined])) < work * (1 - _ROUNDING):
                insort(ahead, arriving)
            clock, joined = joins, joined + 1
        return clock


def replay_for(scheduler: Scheduler) -> type[Replay]:
    """Returns the class that works out the edge delay that one extra task would have had under this
    scheduler."""
    if scheduler.ranked:
        return Shortest if scheduler.by_work_left else Ranked
    return StaticReplay if scheduler.static else Shared
