"""Uploads and downloads over the radio, on a band dedicated to the device or on a band that its cell
shares."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Protocol

from simpy import Interrupt

from mecnet.engines.clock import Steps
from mecnet.engines.order import TASKS
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.servers import DividedBand, Server
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.scenario.schema import RadioTable
from mecnet.workload.radio import rate_table


class Metered(Protocol):
    """The interface of a CPU or a band whose utilisation is measured. `busy` is its busy seconds within the
    time span `window`, and `count_to` brings that up to date."""

    busy: float
    window: tuple[float, float]

    def count_to(self, now: float) -> None: ...


class Uplink:
    """An uplink on which each device has a dedicated band. It is also the base class of the shared
    uplinks."""

    def __init__(self, plane: DataPlane) -> None:
        self.bands: list[Metered] = []
        self._plane, self._clock, self._measured = plane, plane.clock, plane.traffic.link is not None

    def upload(self, task: Task) -> Steps:
        clock, start = self._clock, self._clock.now
        if self._measured and start > task.arrival and task.device >= 0:
            task.upload_time = self._plane.upload_time(task.link_offset, task.input, start)
        on_air = task.upload_time if self._measured or task.device < 0 else task.band_time
        try:
            yield clock.at(start + on_air, TASKS + task.number)
        except Interrupt:
            task.upload_energy = task.power * (clock.now - start)
            raise
        task.upload_energy = task.power * on_air

    def wait(self, device: int) -> float:
        """How long a new upload would wait in its device's buffer. Only the slotted uplink has buffers."""
        return 0.0

    def downlink_start(self, cell: int) -> float:
        """Returns the time at which a cell can next start to send a result. That is the present time, except
        on the slotted link, where a result waits for a downlink slot."""
        return self._clock.now


def rate_at(link: RadioTable) -> Callable[[float], float]:
    """Returns a function from the SINR to the whole band's rate, up to a constant factor.

    Below NR's lowest modulation and coding scheme it follows the Shannon curve that the schemes lie on, so
    that no upload stalls.
    """
    least, rates = (column.tolist() for column in rate_table(link))
    if not rates:
        return math.log1p
    gap = 10 ** ((link.gap or 0.0) / 10)
    scale = rates[0] / math.log1p(least[0] / gap)
    return lambda sinr: rates[n - 1] if (n := bisect_right(least, sinr)) else scale * math.log1p(sinr / gap)


class SharedUplink(Uplink):
    """An uplink on which a cell's uploads share its band, in time or in frequency. Time lost to other uploads
    is added to `channel_wait`."""

    def __init__(self, plane: DataPlane, link: RadioTable) -> None:
        super().__init__(plane)
        equipment, clock = plane.equipment, plane.clock
        self._divided, window = equipment.uplink == "frequency", equipment.scenario.window
        rate = rate_at(link) if self._divided else None
        self._servers = [
            DividedBand(clock, number, window, rate) if rate else Server(clock, number, window)
            for number in range(equipment.first_uplink, equipment.first_downlink)
        ]
        self.bands += self._servers

    def upload(self, task: Task) -> Steps:
        if task.device < 0:  # A real client's upload is not on this band.
            yield from super().upload(task)
            return
        start, job = self._clock.now, self._servers[task.station].submit(task.band_time, task.number, task)
        try:
            self._account(task, (yield job), task.band_time)
        except Interrupt:
            job.cancel()
            self._account(task, self._clock.now - start, task.band_time - job.left)
            raise

    def _account(self, task: Task, spent: float, alone: float) -> None:
        """Records the lost time and the energy of an upload that took `spent` seconds, and would have taken
        `alone` by itself."""
        task.channel_wait += max(spent - alone, 0.0)
        task.upload_energy = task.power * (spent if self._divided else alone)


def uplink_of(plane: DataPlane, sites: list[Site]) -> Uplink:
    model = plane.equipment.model
    if model.slots:
        from mecnet.engines.simpy.ruled_slots import RuledCell
        from mecnet.engines.simpy.slots import SlottedCell, SlottedCells

        kind = RuledCell if model.protocol and model.protocol.share_uplink else SlottedCell
        return SlottedCells(plane, sites, model.slots.link, kind)
    if model.uplink and model.protocol and model.protocol.share_uplink:
        from mecnet.engines.simpy.ruled_radio import RuledUplink

        return RuledUplink(plane, model.uplink.link)
    if model.uplink and model.interference:
        # This module is imported late because it imports numba, which is slow to load.
        from mecnet.engines.simpy.interference import InterferingUplink

        return InterferingUplink(plane, model.uplink.link)
    return SharedUplink(plane, model.uplink.link) if model.uplink and model.shared_uplink else Uplink(plane)


class Downlink:
    """Sends results to devices, each from the station that its device is now at. `bands` has a server for
    each cell if downloads share a band, and is otherwise empty."""

    def __init__(self, plane: DataPlane, uplink: Uplink) -> None:
        self._clock, self._start, equipment = plane.clock, uplink.downlink_start, plane.equipment
        self.bands = [
            Server(plane.clock, number, equipment.scenario.window)
            for number in range(equipment.first_downlink, equipment.first_route)
        ]

    def download(self, task: Task) -> Steps:
        wait = (start := self._start(task.cell)) - self._clock.now
        if not self.bands:
            yield self._clock.at(start + task.download_time, TASKS + task.number)
            task.download_time += wait
            return
        if wait:
            yield self._clock.at(start, TASKS + task.number)
        job = self.bands[task.cell].submit(task.download_time, task.number, task)
        try:
            task.download_time = wait + (yield job)
        except Interrupt:
            job.cancel()
            raise
