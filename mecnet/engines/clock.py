"""SimPy's environment with events at exact times, and a way to pace it by the wall clock.

This is the only file that touches SimPy's internals.
"""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from heapq import heapify, heappush, heapreplace
from typing import Any, NoReturn

from simpy import Environment, Event, Interrupt, Process
from simpy.events import NORMAL, Condition, Initialize, Interruption

from mecnet.engines.order import AT_ONCE, LAST

Steps = Generator[Event, Any, None]
_new = object.__new__


class Moment(Event):
    """An event that `Clock.at` schedules for an exact time. `due` is that time, and is infinite until it is
    set."""

    def __init__(self, env: Environment) -> None:
        self.env, self.callbacks, self.due = env, [], math.inf

    def happen(self, value: Any) -> None:
        """Triggers the event at once, without a step of the clock. The processes that wait for the event
        resume before this call returns."""
        callbacks, self._ok, self._value = self.callbacks, True, value
        self.callbacks = None  # type: ignore[assignment]
        for callback in callbacks:
            callback(self)


_GO = Event(Environment())
_GO._ok, _GO._value = True, None


class PromptProcess(Process):
    """A process that runs up to its first `yield` as soon as `begin` is called. An ordinary SimPy process
    starts only at a later step of the clock."""

    def __init__(self, env: Environment, steps: Steps) -> None:
        self.env, self.callbacks, self._generator = env, [], steps

    def begin(self) -> None:
        caller = self.env._active_proc
        self._resume(_GO)
        self.env._active_proc = caller

    def returned(self) -> None:
        """Is called in the step of the clock in which the process ends, unless the process raised an error. A
        subclass may override it."""

    def stop(self, cause: object = None) -> None:
        """Raises `Interrupt` in the process now, and ends it. The process may clean up, but cannot wait for
        another event."""
        if not self.is_alive:
            return
        self._target.callbacks.remove(self._resume)
        self._ok, self._value = True, None
        caller, self.env._active_proc = self.env._active_proc, self
        with suppress(Interrupt, StopIteration):
            self._generator.throw(Interrupt(cause))
        self._generator.close()
        self.env._active_proc = caller
        self.env.schedule(self)


def generator_of(process: Process) -> object:
    return process._generator


def waiting_for(event: Event) -> Iterator[object]:
    """Yields the generators of the processes that wait for an event, alone or within conditions."""
    for callback in event.callbacks:
        if isinstance(owner := getattr(callback, "__self__", None), Process):
            yield owner._generator
        elif isinstance(owner, Condition) and owner is not event and not owner.triggered:
            yield from waiting_for(owner)


class Clock(Environment):
    """SimPy's environment, which can also schedule an event for an exact time.

    `timeout(t - now)` may land an ulp away from t. Scheduling t itself keeps simultaneous events
    simultaneous, and gives the SimPy engine the same arithmetic as the compiled engine.
    """

    __slots__ = ("_now",)

    def __init__(self) -> None:
        super().__init__()
        self.round, self.epoch = 0, 0.0
        """`round` is the present round's number, and `epoch` the emulated seconds of all earlier rounds."""
        self.on_restart: list[Callable[[float], None]] = []
        """Functions that are called as a round begins, with the last round's length in seconds. Each must
        subtract that from the times that it stores, since the clock restarts at 0."""

    def at(self, when: float, priority: int, event: Moment | None = None, value: Any = None) -> Moment:
        """Schedules a new event, or the one given, for exactly the time `when`. `mecnet.engines.order` has
        the priorities."""
        if event is None:
            event = _new(Moment)  # The constructor's call would add a twentieth to a task's cost.
            event.env, event.callbacks = self, []
        event.due, event._ok, event._value = when, True, value
        heappush(self._queue, (when, priority, next(self._eid), event))  # type: ignore[misc]
        return event

    def move(self, event: Moment, when: float) -> bool:
        """Reschedules `event` for the time `when`, provided that it is first in the event queue. Returns
        whether the event was moved."""
        _, priority, serial, first = self._queue[0]
        if first is event:
            event.due = when
            heapreplace(self._queue, (when, priority, serial, event))
        return first is event

    def schedule(self, event: Event, priority: int = NORMAL, delay: float = 0.0) -> None:
        """Schedules an event as SimPy does, except that an interrupt goes before all else at its instant.

        A process that nobody waits for ends without an event. If such a process has failed, its own exception
        is raised at once. SimPy would raise a copy one step later, by when a run might have ended.
        """
        if isinstance(event, PromptProcess) and event._ok:
            event.returned()
        if not event.callbacks and isinstance(event, Process):
            if not (event._ok or event.defused):
                raise event._value
            event.callbacks = None  # type: ignore[assignment]
            return
        if isinstance(event, Interruption) and not isinstance(event.process.target, Initialize):
            priority = AT_ONCE
        heappush(self._queue, (self._now + delay, priority, next(self._eid), event))  # type: ignore[misc]

    def restart(self, round_: int = 0) -> None:
        """Resets the time to 0 as a round begins. Processes live on, with as long to wait as before.

        A round's times therefore carry no rounding error from earlier rounds. A `Moment` that nothing waits
        for is discarded, since distant deadlines would otherwise pile up.
        """
        elapsed = self._now
        for shift in self.on_restart:
            shift(elapsed)
        self._now, self.round, self.epoch = 0.0, round_, self.epoch + elapsed
        self._queue[:] = sorted(
            (when - elapsed, priority, serial, event)
            for when, priority, serial, event in self._queue
            if event.callbacks or not isinstance(event, Moment)
        )

    def pending(self) -> list[tuple[float, Event]]:
        """The events that are scheduled, each with its time, in no order."""
        return [(when, event) for when, _, _, event in self._queue]

    def next_event(self) -> Event:
        return self._queue[0][3]

    def forget(self, priority: int) -> None:
        """Throws away the events of one priority that nothing waits for."""
        self._queue[:] = [entry for entry in self._queue if entry[1] != priority or entry[3].callbacks]
        heapify(self._queue)

    def jump(self, now: float) -> None:
        """Moves the clock on to the time that the compiled kernel has reached, which is not past the next
        event."""
        self._now = max(now, self._now)

    def __deepcopy__(self, memo: object) -> NoReturn:
        """Raises `TypeError`. A message's body is deep-copied, so this refuses a body that refers to the
        clock or to an event, whose copy would never be triggered."""
        raise TypeError("it holds an event, or something else that belongs to `env`")

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Pickles as a description, so that a protocol that has kept `env` can return from a worker."""
        return str, ("the environment of a replication that has ended",)

    def unpace(self) -> None:
        """Makes a `PacedClock` stop waiting for the wall clock. It does nothing to any other clock."""

    def advance(self, until: float) -> None:
        """Runs the clock up to `until`. Unlike SimPy's `run`, this includes the events due exactly then."""
        self.at(max(until, self._now), LAST)
        while self.peek() <= until:
            self.step()


# `Clock.now` is made an alias of the attribute `_now`, which is several times as quick to read as SimPy's
# property.
Clock.now = vars(Clock)["_now"]  # type: ignore[method-assign]


class PacedClock(Clock):
    """A clock that waits in real time before each event, so as to run at `speed` emulated seconds to a second
    of the wall clock.

    `watch` is called about ten times a second with the emulated time. `lag` is the furthest, in seconds of
    the wall clock, that an event ran behind.
    """

    def __init__(self, speed: float, watch: Callable[[float], None]) -> None:
        super().__init__()
        self.lag, self._paced = 0.0, True
        self._speed, self._watch = speed, watch
        self._origin: float | None = None
        self._watched = -math.inf

    def restart(self, round_: int = 0) -> None:
        if self._origin is not None:
            self._origin += self._now / self._speed
        super().restart(round_)

    def unpace(self) -> None:
        self._paced = False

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
