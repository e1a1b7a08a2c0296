"""The station's CPU: exact processor sharing, and the paper's static split."""

import math
from heapq import heappop, heappush

from simpy import Event

from mecnet.emulation.clock import CPUS, Clock

# Beyond this ratio of the virtual clock to a task's work, their sum would round away the task's digits.
REBASE = 1e6


class SharedCpu:
    """Processor sharing at O(log n) an event.

    A virtual clock counts the cycles that each task present has been given, so a task's finishing point on
    it never moves; a heap holds those points and one timer waits for the first. Times are kept from the
    start of the busy period, so that a short task keeps its digits however late in a run it comes.
    """

    def __init__(self, clock: Clock, frequency: float) -> None:
        self.frequency = frequency
        self._clock = clock
        self._tasks: list[tuple[float, int, float, Event]] = []
        self._origin = self._elapsed = self._virtual = 0.0
        self._timer: Event | None = None
        self._armed = math.inf

    def __len__(self) -> int:
        return len(self._tasks)

    def compute(self, work: float, number: int) -> Event:
        """An event whose value is the task's time on the CPU, or None if an outage cut it off."""
        self._catch_up()
        if self._virtual > REBASE * work > 0:
            self._rebase()
        done = Event(self._clock)
        heappush(self._tasks, (self._virtual + work, number, self._elapsed, done))
        self._arm()
        return done

    def set_frequency(self, frequency: float) -> None:
        """Tasks in progress keep the work done."""
        self._catch_up()
        self.frequency = frequency
        self._arm()

    def drop_all(self) -> None:
        self._catch_up()
        while self._tasks:
            heappop(self._tasks)[3].succeed(None)

    def _due(self) -> float:
        left = self._tasks[0][0] - self._virtual
        return self._elapsed + left * len(self._tasks) / self.frequency if left > 0 else self._elapsed

    def _finish_first(self, due: float) -> None:
        point, _, start, done = heappop(self._tasks)
        self._elapsed = due
        if point > self._virtual:
            self._virtual = point
        done.succeed(due - start)

    def _catch_up(self) -> None:
        now, tasks = self._clock.now, self._tasks
        elapsed = max(now - self._origin, self._elapsed)
        while tasks and (due := self._due()) <= elapsed:
            self._finish_first(due)
        if tasks:
            self._virtual += (elapsed - self._elapsed) * self.frequency / len(tasks)
            self._elapsed = elapsed
        else:
            self._origin, self._elapsed, self._virtual = now, 0.0, 0.0

    def _rebase(self) -> None:
        self._tasks[:] = [
            (point - self._virtual, number, start - self._elapsed, done)
            for point, number, start, done in self._tasks
        ]
        self._origin, self._elapsed, self._virtual = self._clock.now, 0.0, 0.0

    def _arm(self) -> None:
        # A newcomer mostly delays the first finish; the timer is then left to fire early, and set anew.
        if self._tasks and (when := self._origin + self._due()) < self._armed:
            self._armed, self._timer = when, self._clock.at(max(when, self._clock.now), CPUS)
            self._timer.callbacks.append(self._ring)

    def _ring(self, timer: Event) -> None:
        if timer is self._timer:
            self._armed = math.inf
            if self._tasks and self._origin + (due := self._due()) <= self._clock.now:
                self._finish_first(due)
            self._arm()


class SplitCpu(SharedCpu):
    """Each of a round's `parts` offloaded tasks keeps an equal part of the CPU to its end."""

    parts = 1

    def compute(self, work: float, number: int) -> Event:
        delay = work * self.parts / self.frequency
        return self._clock.timeout(delay, delay)
