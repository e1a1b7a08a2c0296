"""The devices' CPUs under a user's protocol, whose local runs can be cancelled and so need events."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import cast

from simpy import Event

from mecnet.deadlines import with_slack
from mecnet.engines.clock import Clock, Moment
from mecnet.engines.order import TASKS
from mecnet.engines.simpy.runs import Piece
from mecnet.model.records import LOCAL


class LocalCpus:
    """The devices' CPUs. Each CPU serves its runs first come, first served, and calls `on_done` whenever a
    run ends.

    If devices queue, all of a device's tasks share one CPU, and `free` has the time at which each device's
    CPU will have finished its runs. Otherwise `free` is None, and each task has a separate CPU for its own
    runs.
    """

    def __init__(
        self, clock: Clock, free: defaultdict[int, float] | None, patience: list[float],
        on_done: Callable[[Piece, float], None],
    ) -> None:  # fmt: skip
        self._clock, self._free, self._patience, self._on_done = clock, free, patience, on_done
        self._drops = min(patience) < math.inf
        self._alarms: dict[int, Moment] = {}
        """For each busy CPU, the event of the end of the run in progress. The event's value is that run."""
        self._waiting: dict[int, OrderedDict[Piece, None]] = {}

    def submit(self, run: Piece) -> None:
        if (free := self._free) is None:
            cpu = run.number
        else:
            cpu = run.device
            start = max(free[cpu], run.start) if cpu in self._alarms else run.start
            free[cpu] = self._release(run, start) if self._drops else start + run.local_time
        if cpu not in self._alarms:
            self._begin(cpu, run, run.start)
        elif cpu in self._waiting:
            self._waiting[cpu][run] = None
        else:
            self._waiting[cpu] = OrderedDict.fromkeys([run])

    def withdraw(self, run: Piece, *, foreseen: bool) -> float:
        """Removes an unfinished run from its CPU, and returns the seconds that it ran.

        The time at which the CPU expects to be free is brought forward, unless the removal was `foreseen`
        when the run was queued, as a drop at its deadline is.
        """
        cpu, now = self._cpu_of(run), self._clock.now
        if (alarm := self._alarms[cpu]).value is run:
            alarm.callbacks.clear()
            ran = min(max(now - run.start - run.device_wait, 0.0), run.local_time)
            self._go_on(cpu, now)
        else:
            del self._waiting[cpu][run]
            if not self._waiting[cpu]:
                del self._waiting[cpu]
            run.device_wait, ran = now - run.start, 0.0
        if (free := self._free) is not None and not foreseen:
            free[cpu] = self._last_release(cpu) if self._drops else free[cpu] - (run.local_time - ran)
        return ran

    def due(self, run: Piece) -> float:
        """Returns the time at which the CPU that `run` is running on, or queued for, will finish the run that
        it is now serving."""
        return self._alarms[self._cpu_of(run)].due

    def _cpu_of(self, run: Piece) -> int:
        return run.number if self._free is None else run.device

    def _release(self, run: Piece, start: float) -> float:
        """Returns when a run that gets its CPU at `start` leaves it, done or dropped."""
        end, patience = start + run.local_time, self._patience[run.program]
        return (
            end
            if end - run.arrival <= with_slack(patience, run.arrival)
            else max(run.arrival + patience, start)
        )

    def _last_release(self, cpu: int) -> float:
        if cpu not in self._alarms:
            return self._clock.now
        first = cast("Piece", self._alarms[cpu].value)
        time = self._release(first, first.start + first.device_wait)
        for run in self._waiting.get(cpu, ()):
            time = self._release(run, time)
        return time

    def _begin(self, cpu: int, run: Piece, now: float) -> None:
        run.device_wait = now - run.start
        self._alarms[cpu] = alarm = self._clock.at(now + run.local_time, TASKS + run.number, None, run)
        alarm.callbacks.append(self._finish)

    def _finish(self, alarm: Event) -> None:
        run: Piece = alarm.value  # type: ignore[assignment]
        now = self._clock.now
        self._go_on(run.number if self._free is None else run.device, now)
        run.status, run.compute_energy = LOCAL, run.local_energy
        run.delay = run.overhead + run.device_wait + run.local_time
        self._on_done(run, now)

    def _go_on(self, cpu: int, now: float) -> None:
        if cpu not in self._waiting:
            del self._alarms[cpu]
            return
        run, _ = self._waiting[cpu].popitem(last=False)
        if not self._waiting[cpu]:
            del self._waiting[cpu]
        self._begin(cpu, run, now)
