"""The air: uploads and downloads, on a band of the device's own or on one that its cell shares."""

import math
from bisect import bisect_right
from collections.abc import Callable

from mecnet.engines.order import GAIN
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.gates import Gate
from mecnet.engines.simpy.servers import DividedBand, Server
from mecnet.engines.simpy.stage import Stage
from mecnet.engines.simpy.task import Task
from mecnet.scenario.schema import Radio
from mecnet.workload.radio import rate_table


class Uplink(Stage):
    """Each device has a band of its own. `gates` are held until the upload ends."""

    def __init__(self, plane: DataPlane, gates: list[Gate]) -> None:
        super().__init__(plane.clock)
        self.servers: list[Server] = []
        self._gates, self._plane, self._measured = gates, plane, plane.traffic.link is not None

    def enter(self, task: Task) -> None:
        task.since = now = self.clock.now
        if self._measured and now > task.arrival and task.device >= 0:
            task.upload_time = self._plane.upload_time(task.link_offset, task.input, now)
        if task.upload_time:
            self.wait(task, now + task.upload_time, self._ended)
        elif self._gates:
            self.pass_on(task, 0.0)
        else:
            self.following(task)

    def _ended(self, task: Task) -> None:
        self.pass_on(task, task.upload_time)

    def pass_on(self, task: Task, on_air: float) -> None:
        task.upload_energy = task.power * on_air
        for gate in self._gates:
            gate.release(task)
        self.following(task)

    def abandon(self, task: Task) -> None:
        task.upload_energy = task.power * (self.clock.now - task.since)


def _rate_at(radio: Radio) -> Callable[[float], float]:
    """In proportion to the whole band's rate at an SINR."""
    least, rates = (column.tolist() for column in rate_table(radio))
    return (lambda sinr: rates[max(bisect_right(least, sinr) - 1, 0)]) if rates else math.log1p


class SharedUplink(Uplink):
    """A cell's uploads take turns on its band, or divide it. Time lost to the others counts as a wait."""

    def __init__(self, plane: DataPlane, gates: list[Gate]) -> None:
        super().__init__(plane, gates)
        equipment, radio = plane.equipment, plane.equipment.scenario.settings.radio
        assert radio is not None
        self._divided, window = equipment.uplink == "frequency", equipment.scenario.window
        rate = _rate_at(radio) if self._divided else None
        self.servers = [
            DividedBand(self.clock, number, window, self._done, rate)
            if rate
            else Server(self.clock, number, window, self._done)
            for number in range(equipment.first_uplink, equipment.first_downlink)
        ]

    def enter(self, task: Task) -> None:
        # A real client's upload is not on this band.
        if task.upload_time and task.device >= 0:
            task.stage, task.since = self, self.clock.now
            self.servers[task.station].join(task, task.upload_time)
        else:
            super().enter(task)

    def _note_wait(self, task: Task, spent: float, alone: float) -> None:
        if spent > alone or (self._divided and alone - spent > GAIN * alone):
            task.channel_wait += spent - alone

    def _done(self, task: Task, spent: float) -> None:
        self._note_wait(task, spent, task.upload_time)
        self.pass_on(task, spent if self._divided else task.upload_time)

    def abandon(self, task: Task) -> None:
        super().abandon(task)
        if not task.timer:
            self.servers[task.station].leave(task)
            alone = task.upload_time - task.left
            self._note_wait(task, self.clock.now - task.since, alone)
            if not self._divided:
                task.upload_energy = task.power * alone

    def due(self, task: Task) -> float:
        return task.until if task.timer else self.servers[task.station].due


class Downlink(Stage):
    """A result comes down from the station that its device is now at."""

    def __init__(self, plane: DataPlane) -> None:
        super().__init__(plane.clock)
        equipment = plane.equipment
        self.servers = [
            Server(self.clock, number, equipment.scenario.window, self._done)
            for number in range(equipment.first_downlink, equipment.first_route)
        ]

    def enter(self, task: Task) -> None:
        if not task.download_time:
            self.following(task)
        elif self.servers:
            task.stage = self
            self.servers[task.cell].join(task, task.download_time)
        else:
            self.wait(task, self.clock.now + task.download_time, self.following)

    def _done(self, task: Task, spent: float) -> None:
        task.download_time = spent
        self.following(task)

    def abandon(self, task: Task) -> None:
        if self.servers:
            self.servers[task.cell].leave(task)

    def due(self, task: Task) -> float:
        return self.servers[task.cell].due if self.servers else task.until
