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

    def __init__(self, clock: Clock, frequency: float, window: tuple[float, float]) -> None:
        self.frequency = frequency
        self._clock, self.window, self._busy = clock, window, 0.0
        self._tasks: list[tuple[float, int, float, Event]] = []
        self._origin = self._elapsed = self._virtual = 0.0
        self._timer: Event | None = None
        self._due = self._armed = math.inf

    def __len__(self) -> int:
        return len(self._tasks)

    def compute(self, work: float, number: int) -> Event:
        """An event whose value is the task's time on the CPU, or None if an outage cut it off."""
        now = self._clock.now
        self._catch_up(now)
        if self._virtual > REBASE * work > 0:
            self._rebase(now)
        done = Event(self._clock)
        heappush(self._tasks, (self._virtual + work, number, self._elapsed, done))
        self._look_ahead()
        self._arm(now)
        return done

    def set_frequency(self, frequency: float) -> None:
        """Tasks in progress keep the work done."""
        self._catch_up(self._clock.now)
        self.frequency = frequency
        self._look_ahead()
        self._arm(self._clock.now)

    def drop_all(self) -> None:
        self._catch_up(self._clock.now)
        while self._tasks:
            heappop(self._tasks)[3].succeed(None)
        self._look_ahead()

    def _look_ahead(self) -> None:
        """When the first task will finish, in the busy period's time, unless another joins."""
        if tasks := self._tasks:
            left = tasks[0][0] - self._virtual
            self._due = self._elapsed + left * len(tasks) / self.frequency if left > 0 else self._elapsed
        else:
            self._due = math.inf

    def _finish_first(self) -> None:
        point, _, start, done = heappop(self._tasks)
        self._elapsed = self._due
        if point > self._virtual:
            self._virtual = point
        done.succeed(self._due - start)
        self._look_ahead()

    def _catch_up(self, now: float) -> None:
        if (elapsed := now - self._origin) < self._elapsed:
            elapsed = self._elapsed
        while self._due <= elapsed:
            self._finish_first()
        if self._tasks:
            self._virtual += (elapsed - self._elapsed) * self.frequency / len(self._tasks)
            self._elapsed = elapsed
        else:
            self._restart(now)

    def _rebase(self, now: float) -> None:
        self._tasks[:] = [
            (point - self._virtual, number, start - self._elapsed, done)
            for point, number, start, done in self._tasks
        ]
        self._restart(now)

    def _restart(self, now: float) -> None:
        self._busy = self.busy_time()
        self._origin, self._elapsed, self._virtual = now, 0.0, 0.0

    def busy_time(self) -> float:
        """How long it has been at work within its `window` of time, up to the last arrival or finish."""
        start, end = self.window
        return self._busy + max(min(self._elapsed, end - self._origin) - max(start - self._origin, 0.0), 0.0)

    def _arm(self, now: float) -> None:
        # A newcomer mostly delays the first finish; the timer is then left to fire early, and set anew.
        if (when := self._origin + self._due) < self._armed:
            self._armed, self._timer = when, self._clock.at(when if when > now else now, CPUS)
            self._timer.callbacks.append(self._ring)

    def _ring(self, timer: Event) -> None:
        if timer is self._timer:
            now, self._armed = self._clock.now, math.inf
            if self._origin + self._due <= now:
                self._finish_first()
            self._arm(now)


class SplitCpu(SharedCpu):
    """Each of a round's `parts` offloaded tasks keeps an equal part of the CPU to its end."""

    parts = 1

    def compute(self, work: float, number: int) -> Event:
        delay = work * self.parts / self.frequency
        return self._clock.timeout(delay, delay)
