"""Where each device is at present, and the link that a message to or from it has."""

import math
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.engines.plane import DataPlane
from mecnet.engines.presence import next_presence
from mecnet.engines.simpy.task import Task
from mecnet.workload.links import DeviceLink, DeviceLinks

NO_LINK = DeviceLink(0.0, 0.0, 0.0, 0.0, 0.0)
_ANY_LINK = DeviceLink(math.inf, math.inf, 0.0, 0.0, 0.0)


class Whereabouts:
    """Finds each device's present cell and radio link, for a user's protocol. A device that is absent has no
    link."""

    def __init__(self, plane: DataPlane) -> None:
        self._clock, self._traffic = plane.clock, plane.traffic
        self._home: Ints = plane.equipment.scenario.layout.home
        self._may_lack_coverage = plane.equipment.model.may_lack_coverage
        self._has_downlink = plane.equipment.model.downlink is not None
        self._draws = 0
        self._located = -1.0, self._home
        self._steady: tuple[int, list[DeviceLink]] = -1, []
        """A cache for links that do not vary within a round: the round's number, and each device's link in
        that round."""

    @cached_property
    def _links(self) -> DeviceLinks:
        return DeviceLinks(self._traffic)

    @cached_property
    def _presence(self) -> tuple[Ints, Floats, Floats]:
        return self._traffic.presence()

    def is_present(self, device: int) -> bool:
        return next_presence(*self._presence, device, self._clock.now) <= self._clock.now

    def station(self, device: int) -> int:
        if self._traffic.tracks is None:
            return int(self._home[device])
        return int(self._traffic.stations(np.array([device]), np.array([self._clock.now]))[0])

    def cell(self, station: int) -> list[int]:
        """The devices that are at a station now."""
        if self._traffic.tracks is not None and self._located[0] != (now := self._clock.now):
            everyone = np.arange(len(self._home))
            self._located = now, self._traffic.stations(everyone, np.full(len(everyone), now))
        return list(filter(self.is_present, np.flatnonzero(self._located[1] == station).tolist()))

    def cpu(self, device: int) -> float:
        return float(self._links.traits_at(np.array([device]), self._clock.round, self._clock.now).cpu[0])

    def links(self, devices: list[int], bits: float) -> list[DeviceLink]:
        """Draws these devices' links for one message. For a message with no `bits`, only coverage matters."""
        if not (devices and (bits or self._may_lack_coverage)):
            return [_ANY_LINK] * len(devices)
        if not self._links.steady:
            self._draws += 1
            return self._links.draw(np.array(devices), self._clock.round, self._clock.now, self._draws)
        if self._steady[0] != (round_ := self._clock.round):
            self._steady = round_, self._links.draw(np.arange(len(self._home)), round_, 0.0, 0)
        return [self._steady[1][device] for device in devices]

    def downlink_of(self, task: Task) -> float:
        """The rate of a task's downlink in bits a second, whether or not its uplink has coverage."""
        if task.output and self._has_downlink:  # A `download_time` of 0 then means no downlink coverage.
            return task.output / task.download_time if task.download_time else 0.0
        link = _ANY_LINK._replace(down=0.0)
        return self._links.completed(link, task.device, task.round, task.arrival, task.number).down

    def link_of(self, task: Task) -> DeviceLink:
        """Returns the radio link that a task was drawn with. The rate in each direction is the task's bits
        divided by its transfer time. If the task has no bits in a direction, that rate is drawn instead."""
        if task.upload_time + task.download_time == math.inf:
            return NO_LINK
        up = task.input / task.band_time if task.input and task.band_time else 0.0
        down = task.output / task.download_time if task.output and task.download_time else 0.0
        link = DeviceLink(up, down, task.sinr, task.power, task.link_offset)
        return (
            link
            if up and down
            else self._links.completed(link, task.device, task.round, task.arrival, task.number)
        )
