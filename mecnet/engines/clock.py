"""SimPy's environment with events at absolute times, and a way to pace it by the wall clock."""

import math
import time
from collections.abc import Callable, Generator
from heapq import heappush
from operator import attrgetter
from typing import Any

from simpy import Environment, Event

from mecnet.engines.order import LAST

Steps = Generator[Event, Any, None]


class Timer:
    """As much of a SimPy event as `step` needs. No process can wait for one, and it is quicker to make."""

    __slots__ = ("_ok", "callbacks", "value")
    _ok: bool
    callbacks: "tuple[Callable[[Timer], None]]"
    value: Any


class Clock(Environment):
    """`timeout(t - now)` may land an ulp away from t. Scheduling t itself keeps ties tied, and keeps this
    engine's arithmetic the same as the compiled one's."""

    now = property(attrgetter("_now"))
    hurries = False
    """Whether whoever steps it lets one step `skip_to` later times, which spares an event each."""

    def at(self, when: float, priority: int) -> Event:
        event = Event(self)
        event._ok, event._value = True, None
        heappush(self._queue, (when, priority, next(self._eid), event))  # type: ignore[misc]
        return event

    def call_at(
        self, when: float, priority: int, callback: Callable[[Timer], None], value: Any = None
    ) -> Timer:
        timer = Timer()
        timer._ok, timer.callbacks, timer.value = True, (callback,), value
        heappush(self._queue, (when, priority, next(self._eid), timer))  # type: ignore[misc]
        return timer

    def skip_to(self, when: float) -> bool:
        """Goes there at once if no event is due by then, and says whether it did."""
        if not self.hurries or (self._queue and self._queue[0][0] <= when):
            return False
        self._now = when
        return True

    def launch(self, steps: Steps) -> Callable[[], bool]:
        """Starts a process, and returns a test of whether to step on for its sake.

        One that has failed still needs the step that raises its error, or the run would just end early.
        """
        process = self.process(steps)
        return lambda: process.is_alive or not process.ok

    def restart(self) -> None:
        """Each round's clock starts at 0. Only timers that have lost their purpose may be left."""
        self._queue.clear()
        self._now = 0.0

    def jump(self, now: float) -> None:
        """Catches up with a data plane that has run on by itself, no further than the next event."""
        self._now = max(now, self._now)

    def unpace(self) -> None:
        """From now on, events wait for no wall clock."""

    def advance(self, until: float) -> None:
        """Unlike `run`, this includes the events due exactly at `until`."""
        self.at(max(until, self._now), LAST)
        while self.peek() <= until:
            self.step()


class PacedClock(Clock):
    """Waits before each event until it is due, at `speed` emulated seconds to a second of the wall clock.

    `watch` is called about ten times a second with the emulated time. `lag` is the furthest, in seconds
    of the wall clock, that an event ran behind.
    """

    def __init__(self, speed: float, watch: Callable[[float], None]) -> None:
        super().__init__()
        self.lag, self._paced = 0.0, True
        self._speed, self._watch = speed, watch
        self._origin: float | None = None
        self._watched = -math.inf

    def restart(self) -> None:
        if self._origin is not None:
            self._origin += self._now / self._speed
        super().restart()

    def unpace(self) -> None:
        self._paced = False

    def skip_to(self, when: float) -> bool:
        return False

    def step(self) -> None:
        if self._queue and self._paced:
            if self._origin is None:
                self._origin = time.monotonic()
            self._wait(self._origin, self.peek())
        super().step()

    def _wait(self, origin: float, due: float) -> None:
        while True:
            wall = time.monotonic()
            if wall - self._watched >= 0.1:
                self._watched = wall
                self._watch(min((wall - origin) * self._speed, due))
            elif (early := origin + due / self._speed - wall) > 0:
                time.sleep(min(early, 0.1))
            else:
                self.lag = max(self.lag, -early)
                return
