"""The uplinks of cells that interfere. One server handles all uploads, since each upload changes the rates of
all the others."""

import math
from dataclasses import dataclass

from simpy import Interrupt

from mecnet.engines.air import Air, Ended, RateRule
from mecnet.engines.clock import Steps
from mecnet.engines.order import AT_ONCE, GAIN, LAST, TICK
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.radio import Uplink
from mecnet.engines.simpy.servers import Server, ServerJob
from mecnet.engines.simpy.task import Task
from mecnet.scenario.schema import RadioTable


@dataclass
class _Cell:
    """Counts the time within `window` for which a cell has any upload on its band."""

    window: tuple[float, float]
    busy: float = 0.0
    uploads: int = 0
    since: float = 0.0

    def count_to(self, now: float, change: int = 0) -> None:
        if self.uploads:
            self.busy += max(min(now, self.window[1]) - max(self.since, self.window[0]), 0.0)
        self.uploads, self.since = self.uploads + change, now


class _Spectrum(Server):
    """The band that all cells use, as one server. Each job is an upload, whose `owner` is its task. When the
    upload ends, the server records its lost time, energy and SINR in that task."""

    def __init__(self, plane: DataPlane, radio: RadioTable) -> None:
        equipment = plane.equipment
        super().__init__(plane.clock, equipment.first_uplink, equipment.scenario.window)
        self.cells = [_Cell(self.window) for _ in range(equipment.stations)]
        self._air, self._gains = Air(equipment.stations, RateRule.of(radio)), plane.traffic.gains
        self._jobs: list[ServerJob] = []
        self._then = self._ahead = 0.0
        """`_then` is the clock's time at the last start or end of an upload. `_ahead` is that time's rounding
        error, so the exact time is their sum."""
        self._first, self._wait = 0, math.inf
        self._stale = False
        """Whether uploads have started at this instant that the rates do not yet allow for."""

    def submit(self, amount: float, number: int, owner: object = None) -> ServerJob:
        assert isinstance(owner, Task)
        task = owner
        now, cell = self._clock.now, task.station
        together = bool(self._jobs) and now == self._then
        gains = self._gains(task.round, task.device, task.arrival, cell, task.tie)
        self._air.start(self._time_passed(now), cell, task.sinr, amount, gains * task.loudness)
        self._jobs.append(job := ServerJob(self._clock, self, amount, number, task, now, 0.0))
        self.cells[cell].count_to(now, 1)
        if not together:
            self._look_ahead(now)
        elif not self._stale:
            self._stale = True
            self._clock.process(self._settle_last())
        return job

    def withdraw(self, job: ServerJob) -> None:
        ended = self._stop(self._time_passed(self._clock.now), self._jobs.index(job))
        _account(job.owner, ended, ended.sent)

    def jobs(self) -> list[ServerJob]:
        return list(self._jobs)

    def end_for(self, job: ServerJob) -> float:
        return self._settle()

    def _shift(self, elapsed: float) -> None:
        super()._shift(elapsed)
        self._then -= elapsed
        for cell in self.cells:
            cell.count_to(elapsed)
            cell.since = 0.0

    def _settle(self) -> float:
        """Brings the rates up to date, and returns when the first upload will end."""
        if self._stale:
            self._look_ahead(self._clock.now)
        return self.due

    def _settle_last(self) -> Steps:
        """Works out the rates after all other events of this instant, since a round starts all its uploads at
        once."""
        yield self._clock.at(self._clock.now, LAST)
        self._settle()

    def _act(self) -> None:
        if self._settle() > (now := self._clock.now):
            return
        job = self._jobs[self._first]
        self._then, self._ahead = now, (self._then - now) + (self._ahead + self._wait)
        _account(job.owner, self._stop(self._wait, self._first), 1.0)
        self._clock.at(now, AT_ONCE, job)

    def _time_passed(self, now: float) -> float:
        """Returns the seconds since any upload last started or ended, and restarts that count from now."""
        if now == self._then and self._jobs:
            return 0.0
        elapsed = max(now - self._then - self._ahead, 0.0)
        self._then, self._ahead = now, 0.0
        return elapsed

    def _stop(self, elapsed: float, place: int) -> Ended:
        job, ended = self._jobs.pop(place), self._air.stop(elapsed, place)
        self.cells[job.owner.station].count_to(self._clock.now, -1)
        self._look_ahead(self._clock.now)
        return ended

    def _look_ahead(self, now: float) -> None:
        self._stale, due = False, math.inf
        if self._jobs:
            self._first, self._wait = self._air.set_rates()
            if (due := now + (self._ahead + self._wait)) <= now:
                # An upload too short to move the clock still shares with those that start at this instant.
                due = now + now * TICK if self._wait > GAIN * self._jobs[self._first].left else now
        self._wake_at(due)


def _account(task: Task, ended: Ended, sent: float) -> None:
    """Records an ended upload's SINR and energy in its task, and adds the time lost to other uploads to
    `channel_wait`. `sent` is the share of the upload's bits that got through."""
    task.sinr, task.upload_energy = ended.sinr, task.power * ended.on_air
    if abs(ended.spent - (alone := sent * task.band_time)) > GAIN * alone:
        task.channel_wait += ended.spent - alone


class InterferingUplink(Uplink):
    """An uplink on which each cell shares its band, and the uploads in all other cells interfere.

    No interferer is left out, so a start or an end costs O(cells + uploads). Time lost to sharing and to
    interference is added to `channel_wait`.
    """

    def __init__(self, plane: DataPlane, radio: RadioTable) -> None:
        super().__init__(plane)
        self._spectrum = _Spectrum(plane, radio)
        self.bands += self._spectrum.cells

    def upload(self, task: Task) -> Steps:
        if task.device < 0:  # A real client's upload is not on this band.
            yield from super().upload(task)
            return
        job = self._spectrum.submit(task.band_time, task.number, task)
        try:
            yield job
        except Interrupt:
            job.cancel()
            raise
