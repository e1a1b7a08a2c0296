"""Uplinks of cells that interfere: one stage and one timer for all, since each upload touches every other."""

import math

import numpy as np

from mecnet.engines.clock import Timer
from mecnet.engines.order import GAIN, LAST, SERVERS, TICK
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.air import Air, Ended, Link
from mecnet.engines.simpy.gates import Gate
from mecnet.engines.simpy.radio import Uplink
from mecnet.engines.simpy.servers import Server
from mecnet.engines.simpy.task import Task
from mecnet.scenario.schema import Radio
from mecnet.workload.radio import rate_table


def _link(radio: Radio) -> Link:
    least = rate_table(radio)[0]
    gap = 10 ** ((radio.gap or 0.0) / 10) if len(least) else 1.0
    return Link(np.array([least, np.log1p(least / gap)]), gap, radio.sharing == "frequency")


class _Band(Server):
    """Keeps the account of one cell's use. Its uploads are timed with those of all other cells."""

    def occupy(self, now: float) -> None:
        if not self.present:
            self._origin, self._elapsed = now, 0.0
        self.present += 1

    def vacate(self, now: float) -> None:
        self._pass_time(now - self._origin, self.present)
        self.present -= 1


class InterferingUplink(Uplink):
    """Each cell shares its band, and hears the uploads in progress in all the others. None is left out, so a
    start or an end costs O(cells + uploads). Time lost to sharing and to interference counts as a wait."""

    def __init__(self, plane: DataPlane, gates: list[Gate]) -> None:
        super().__init__(plane, gates)
        equipment, radio = plane.equipment, plane.equipment.scenario.settings.radio
        assert radio is not None
        self._air, self._gains = Air(equipment.stations, _link(radio)), plane.traffic.gains
        self._bands = [
            _Band(self.clock, number, equipment.scenario.window, self.pass_on)
            for number in range(equipment.first_uplink, equipment.first_downlink)
        ]
        self.servers, self._order = [*self._bands], SERVERS + equipment.first_uplink
        self._tasks: list[Task] = []
        self._then = self._ahead = 0.0
        """The clock at the last start or end, and what its rounding left out of the true time."""
        self._first, self._wait, self._due = 0, math.inf, math.inf
        self._stale = False
        """Whether uploads have started at this instant that the rates do not yet allow for."""
        self._timer: Timer | None = None
        self._armed = math.inf

    def enter(self, task: Task) -> None:
        # A real client's upload is not on this band.
        if not task.upload_time or task.device < 0:
            super().enter(task)
            return
        now, cell = self.clock.now, task.station
        together = bool(self._tasks) and now == self._then
        gains = self._gains(task.round, task.device, task.arrival, cell, task.tie)
        self._air.start(self._catch_up(now), cell, task.sinr, task.upload_time, gains)
        task.stage, task.since = self, now
        self._tasks.append(task)
        self._bands[cell].occupy(now)
        if not together:
            self._look_ahead(now)
        elif not self._stale:
            # A round starts all its uploads at once, and the rates are needed only after the last.
            self._stale = True
            self.clock.call_at(now, LAST, self._settle)

    def abandon(self, task: Task) -> None:
        if task.timer:
            super().abandon(task)
            return
        ended = self._stop(self._catch_up(self.clock.now), self._tasks.index(task))
        task.upload_energy = task.power * ended.on_air
        _note_wait(task, ended.spent, ended.sent * task.upload_time)

    def due(self, task: Task) -> float:
        self._settle()
        return task.until if task.timer else self._due

    def _catch_up(self, now: float) -> float:
        """The time since the last start or end."""
        if now == self._then and self._tasks:
            return 0.0
        elapsed = max(now - self._then - self._ahead, 0.0)
        self._then, self._ahead = now, 0.0
        return elapsed

    def _stop(self, elapsed: float, place: int) -> Ended:
        task, ended = self._tasks.pop(place), self._air.stop(elapsed, place)
        task.sinr, now = ended.sinr, self.clock.now
        self._bands[task.station].vacate(now)
        self._look_ahead(now)
        return ended

    def _settle(self, _: Timer | None = None) -> None:
        if self._stale:
            self._look_ahead(self.clock.now)

    def _look_ahead(self, now: float) -> None:
        self._stale = False
        if not self._tasks:
            self._due = self._armed = math.inf
            self._timer = None
            return
        self._first, self._wait = self._air.set_rates()
        if (due := now + (self._ahead + self._wait)) <= now:
            # An upload too short to move the clock must still share with those that start at this instant.
            due = now + now * TICK if self._wait > GAIN * self._tasks[self._first].upload_time else now
        self._due = due
        # Most changes delay the first end; the timer is then left to fire early, and set anew.
        if due < self._armed:
            self._arm()

    def _arm(self) -> None:
        self._armed, self._timer = self._due, self.clock.call_at(self._due, self._order, self._ring)

    def _ring(self, timer: Timer) -> None:
        self._settle()
        if timer is not self._timer:
            return
        if self._due > self._armed:
            self._arm()
            return
        now, task, self._armed = self._due, self._tasks[self._first], math.inf
        self._then, self._ahead = now, (self._then - now) + (self._ahead + self._wait)
        ended = self._stop(self._wait, self._first)
        _note_wait(task, ended.spent, task.upload_time)
        self.pass_on(task, ended.on_air)


def _note_wait(task: Task, spent: float, alone: float) -> None:
    if abs(spent - alone) > GAIN * alone:
        task.channel_wait += spent - alone
