"""Uplinks under a user's `share_uplink`: shared in time or in frequency, with or without interference between
cells."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from simpy import Interrupt

from mecnet.arrays import Floats
from mecnet.engines.clock import Steps
from mecnet.engines.order import GAIN
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.radio import Uplink, rate_at
from mecnet.engines.simpy.servers import ServerJob
from mecnet.engines.simpy.sharing import RuledServer
from mecnet.engines.simpy.task import Task
from mecnet.model.jobs import BandView, JobView
from mecnet.scenario.schema import RadioTable


@dataclass(slots=True)
class _Sender:
    """An upload's state on a band that a user's `share_uplink` divides: its `share` of the band, and the
    fraction of the time in which it `sends`.

    `gains` is its power over the noise at the other stations. `spent` is its seconds so far, `on_air` the
    seconds in which it sent, and `met` the time integral of the noise and interference at its station.
    """

    gains: Floats | float = 0.0
    share: float = 0.0
    sends: float = 0.0
    spent: float = 0.0
    on_air: float = 0.0
    met: float = 0.0


class RuledBand(RuledServer):
    """A cell's band, which a user's `share_uplink` divides. A job's amount is its time alone on the band, and
    powers are multiples of the noise.

    If the band is shared in time, an upload with share x sends for that fraction of the time. If the band is
    shared in frequency, the upload sends all the time, with all its power in the fraction x of the band. Its
    SINR is then multiplied by 1/x, but its rate is capped at its rate on the whole band.
    """

    method = "share_uplink"

    def __init__(self, plane: DataPlane, station: int, link: RadioTable) -> None:
        super().__init__(plane, plane.equipment.first_uplink + station, station)
        self._sharing, self._rate, self._noise = link.sharing, rate_at(link), 1.0
        self._senders: dict[ServerJob, _Sender] = {}

    def _view(self, job: ServerJob, **fields: Any) -> JobView:
        bits = job.owner.input
        return JobView(amount=bits, left=bits, rate=bits / job.left, **fields)

    def _admit(self, job: ServerJob) -> None:
        super()._admit(job)
        self._senders[job] = _Sender()

    def _remove(self, job: ServerJob) -> None:
        """Removes an upload, complete or not, and records its energy and SINR. Time lost to others is added
        to `channel_wait`."""
        task, sender = job.owner, self._senders.pop(job)
        alone = self._sizes[job] - (job.left if job.cancelled else 0.0)
        if abs(sender.spent - alone) > GAIN * alone:
            task.channel_wait += sender.spent - alone
        task.upload_energy = task.power * sender.on_air
        if sender.met:
            task.sinr *= sender.spent / sender.met
        super()._remove(job)

    def _pass_time(self, elapsed: float) -> None:
        passed = elapsed - self._elapsed
        for sender in self._senders.values():
            sender.spent += passed
            sender.on_air += passed * sender.sends
            sender.met += passed * self._noise
        super()._pass_time(elapsed)

    def _reshare(self) -> None:
        band = BandView(time=self._clock.now, station=self._station, sharing=self._sharing)
        shares = self._ask(self._senders, band, 1)
        for sender, share in zip(self._senders.values(), shares, strict=True):
            sender.share, sender.sends = share, share if self._sharing == "time" else float(share > 0)
        self._set_paces()

    def _set_paces(self) -> None:
        for job, sender in self._senders.items():
            job.pace = share = sender.share
            if share and (sender.sends != share or self._noise != 1.0):
                sinr, rate, gain = job.owner.sinr, self._rate, sender.sends / share / self._noise
                job.pace = min(share * rate(gain * sinr), rate(sinr / self._noise)) / rate(sinr)
        self._count_busy(math.fsum(sender.share for sender in self._senders.values()))


class InterferingBand(RuledBand):
    """A `RuledBand` whose uploads interfere with the other `cells` while they send.

    Row c of `heard` is the power that each station receives from cell c. A change in one cell changes the
    rates in the others, but `share_uplink` is not called again for them.
    """

    def __init__(
        self, plane: DataPlane, station: int, link: RadioTable, cells: list["InterferingBand"], heard: Floats
    ) -> None:
        super().__init__(plane, station, link)
        self._cell, self._cells, self._heard, self._gains = station, cells, heard, plane.traffic.gains
        self._overhearing = False

    def _admit(self, job: ServerJob) -> None:
        super()._admit(job)
        task = job.owner
        gains = self._gains(task.round, task.device, task.arrival, self._cell, task.tie)
        self._senders[job].gains = gains * task.loudness

    def _reshare(self) -> None:
        self._noise = 1 + float(self._heard[:, self._cell].sum())
        if self._overhearing:
            self._set_paces()
        else:
            super()._reshare()

    def _look_ahead(self, now: float) -> None:
        super()._look_ahead(now)
        self._heard[self._cell] = sum((one.sends * one.gains for one in self._senders.values()), 0.0)
        for other in self._cells:
            if other.present and other is not self:
                other._overhear(now)

    def _overhear(self, now: float) -> None:
        self._catch_up(now)
        self._overhearing = True
        super()._look_ahead(now)
        self._overhearing = False


class RuledUplink(Uplink):
    """An uplink on which a user's `share_uplink` divides each cell's band among the uploads and messages in
    progress."""

    def __init__(self, plane: DataPlane, link: RadioTable) -> None:
        super().__init__(plane)
        stations = range(plane.equipment.stations)
        self._servers: list[Any] = []
        if plane.equipment.model.interference:
            heard = np.zeros((len(stations), len(stations)))
            self._servers += [InterferingBand(plane, s, link, self._servers, heard) for s in stations]
        else:
            self._servers += [RuledBand(plane, station, link) for station in stations]
        self.bands += self._servers

    def upload(self, task: Task) -> Steps:
        if task.device < 0:  # A real client's upload is not on this band.
            yield from super().upload(task)
            return
        job = self._servers[task.station].submit(task.band_time, task.number, task)
        try:
            yield job
        except Interrupt:
            job.cancel()
            raise
