"""Steps the clock under a user's protocol, and turns the protocol's mistakes into errors that name the user's
line."""

import math
import sys
import threading
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import isgenerator
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from simpy import Event, Timeout
from simpy.core import EmptySchedule

from mecnet.engines.clock import generator_of, waiting_for
from mecnet.engines.order import EXPIRIES
from mecnet.engines.simpy.mistakes import ProtocolError, first_line, located, users_line, waiting_line
from mecnet.errors import InputError

if TYPE_CHECKING:
    from mecnet.engines.simpy.plane import SimpyPlane

AT_ONE_TIME, FOR_EACH_NODE = 1_000_000, 5_000
"""A protocol is taken to be in a loop once one instant has had `AT_ONE_TIME` events, plus `FOR_EACH_NODE` for
each device and station."""
QUIET_EVENTS, QUIET_SECONDS, QUIET_WAITS = 1_000_000, 3600.0, 20
"""Tasks are taken to be stuck once none has arisen or ended for `QUIET_EVENTS` events, for `QUIET_SECONDS`
emulated seconds, and for `QUIET_WAITS` times the longest pending wait seen meanwhile."""
UNYIELDING_SECONDS = 30.0
"""A user's code gets a warning once it has run for this many wall-clock seconds without yielding."""
_LOOK_EVERY = 4096


class Watchdog:
    """Steps the clock, and raises an error if a user's protocol seems to loop or wait for ever. An endless
    loop cannot be told for sure from a long one, so the limits are far above what a working protocol needs.
    """

    def __init__(self, plane: "SimpyPlane") -> None:
        self._plane, self._clock, scenario = plane, plane.clock, plane.equipment.scenario
        self._most = AT_ONE_TIME + FOR_EACH_NODE * (len(scenario.layout.home) + len(scenario.layout.names))
        self._arrivals = plane.equipment.model.arrivals
        self._last_arrival = 0.0 if self._arrivals.rounds else scenario.duration
        self.steps = self._calls = 0
        self._next_look = _LOOK_EVERY
        self._instant: tuple[object, int] = (None, 0)
        """For detecting a loop in which no time passes: a key for the instant at the last check, and the
        count of `steps` when that key was first seen."""
        self._quiet: tuple[object, int, float] = (None, 0, 0.0)
        """For detecting stuck tasks: the numbers of tasks arisen and in flight at the last check, as a pair,
        and the count of `steps` and the time since which that pair has been unchanged."""
        self._longest_wait = 0.0
        vars(self._clock)["timeout"] = self._timeout

    def step(self) -> None:
        clock = self._clock
        try:
            clock.step()
        except EmptySchedule:
            raise self._waits_for_ever("nothing else is left to happen") from None
        except Exception as error:
            if mistake := self._bad_yield(error) or located(error, clock.now):
                raise mistake from error
            raise
        self.steps += 1
        self._calls = 0
        if self.steps == self._next_look:
            self._look()

    def note_call(self) -> None:
        """Counts a timeout, message or metric, and stops a loop that makes them without ever yielding."""
        self._calls += 1
        if self._calls > self._most:
            raise InputError(
                f"a loop has gone round {self._most:,} times and never waited; is a 'yield' missing?"
            )

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Runs a thread that warns if one step of the clock takes too long in a user's code. It only warns,
        since the step may just be slow."""
        done, stepping = threading.Event(), threading.get_ident()

        def listen() -> None:
            before, looks = -1, 0
            while not done.wait(UNYIELDING_SECONDS / 10):
                before, looks = self.steps, looks + 1 if before == self.steps else 1
                if looks > 10 and (line := _line_in_step(stepping)):
                    text = (
                        f"{line}: has run for {UNYIELDING_SECONDS:g} s without yielding, and may be in a loop"
                    )
                    warnings.warn(text, stacklevel=1)
                    return

        (thread := threading.Thread(target=listen, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def _timeout(self, delay: float = 0.0, value: Any = None) -> Event:
        """Replaces `env.timeout`, since SimPy's version accepts NaN and lets an infinite delay take the clock
        to infinity. Here NaN is an error, and an infinite delay gives an event that never happens."""
        self.note_call()
        if not delay >= 0:
            raise InputError(f"timeout: the delay must be a number, 0 or more, not {delay!r}")
        return Timeout(self._clock, float(delay), value) if delay < math.inf else Event(self._clock)

    def _bad_yield(self, error: Exception) -> ProtocolError | None:
        """Returns the error for a process that yielded something other than an event, or None for any other
        error. SimPy shows that mistake as a missing attribute `callbacks`."""
        lack, process = error.__context__, self._clock.active_process
        if not (process and isinstance(lack, AttributeError) and lack.name == "callbacks"):
            return None
        mend = (
            "write 'yield from' before a generator"
            if isgenerator(lack.obj)
            else "only an event can be waited for"
        )
        mend += "; send, record and the like need no 'yield'" if lack.obj is None else ""
        line = waiting_line(generator_of(process))
        return (
            ProtocolError(f"{line}, at {self._clock.now:g} s: yielded {lack.obj!r}, but {mend}")
            if line
            else None
        )

    def _look(self) -> None:
        clock, devices, steps = self._clock, self._plane.devices, self.steps
        clock.forget(EXPIRIES)
        pending = clock.pending()
        self._next_look += max(len(pending), _LOOK_EVERY)
        arisen = self._plane.ledger.entered + len(devices.book.tasks)
        # A new task counts as progress, except in a closed stream, where tasks can arise without end at one
        # instant.
        instant = clock.now, 0 if self._arrivals.closed else arisen
        if instant != self._instant[0]:
            self._instant = instant, steps
        elif steps - self._instant[1] > self._most:
            raise self._no_time_passes()
        tasks = arisen, devices.in_flight
        if tasks != self._quiet[0] or not devices.in_flight or clock.now < self._last_arrival:
            self._quiet, self._longest_wait = (tasks, steps, clock.now), 0.0
            return
        waits = [due - clock.now for due, event in pending if event.callbacks]
        waits += [(cpu.due - clock.now) * cpu.present for cpu in devices.cpus.servers if cpu.present]
        self._longest_wait = max([self._longest_wait, *filter(math.isfinite, waits)])
        events, seconds = steps - self._quiet[1], clock.now - self._quiet[2]
        if events > QUIET_EVENTS and seconds > max(QUIET_SECONDS, QUIET_WAITS * self._longest_wait):
            raise self._waits_for_ever(f"no task has ended for {seconds:,.0f} s and {events:,} events")

    def _no_time_passes(self) -> ProtocolError:
        clock, now = self._clock, self._clock.now
        lines: Counter[str] = Counter()
        self._next_look += 100
        for _ in range(100):
            if clock.peek() == now:
                lines.update(filter(None, map(waiting_line, waiting_for(clock.next_event()))))
                self.step()
        places = " and ".join(line for line, _ in lines.most_common(2)) or self._task_line()
        return ProtocolError(
            f"{places}, at {now:g} s: a loop in which no time passes has made {self._most:,} events; "
            "let it wait for some time, or give messages a protocol.latency"
        )

    def _waits_for_ever(self, evidence: str) -> ProtocolError:
        plane = self._plane
        for server in plane.servers:
            if (stalled := getattr(server, "stalled", None)) and (sentence := stalled()):
                return ProtocolError(sentence)
        assert plane.post is not None
        script = next((script for script in plane.post.scripts.values() if script.node._task), None)
        line = (script and waiting_line(script.steps)) or self._task_line()
        return ProtocolError(
            f"{line}: {repr(script.node) if script else 'a task'} waits for ever, since {evidence}. "
            "Give its wait a timeout: a message can be lost, and a station can be down"
        )

    def _task_line(self) -> str:
        protocol = self._plane.journal.protocol
        return first_line(getattr(protocol, "task", None) or type(protocol))


def _line_in_step(thread: int) -> str | None:
    """Names the user's line that a thread is at, if it is within `Watchdog.step`."""
    stack = list(traceback.walk_stack(sys._current_frames()[thread]))
    within = list(takewhile(lambda entry: entry[0].f_code is not Watchdog.step.__code__, stack))
    return users_line(reversed(within)) if len(within) < len(stack) else None
