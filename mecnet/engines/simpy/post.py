"""Carries the messages of a user's protocol: up to a station, across the backhaul, and down to a device."""

import math
import re
import reprlib
from collections.abc import Callable, Generator
from inspect import signature
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from simpy import Event

from mecnet.engines.clock import PromptProcess, Steps
from mecnet.engines.losses import chance
from mecnet.engines.order import MESSAGES, TASKS
from mecnet.engines.simpy.mailbox import Address, Letter, snapshot
from mecnet.engines.simpy.nodes import Node, Script
from mecnet.engines.simpy.task import Task
from mecnet.engines.simpy.whereabouts import NO_LINK, Whereabouts
from mecnet.errors import InputError, suggest
from mecnet.model.setup import FIRST_TASKS, Delivery
from mecnet.scenario.destinations import CLOUD
from mecnet.workload.links import DeviceLink

if TYPE_CHECKING:
    from mecnet.engines.simpy.plane import SimpyPlane

Leg = Generator[Event, Any, bool]
"""One leg of a message's path, as a generator that returns whether the message got through."""

_IN_MEMORY = re.compile(r" at 0x[0-9a-f.]*")
_PRINTED = 80
_TASK_COLUMNS = len(signature(Task).parameters)
_FIRST_DELIVERIES = 5000
_brief = reprlib.Repr()
_brief.maxother = _brief.maxstring = 10 * _PRINTED


class Post:
    """Carries the messages of a user's protocol. `scripts` has the process of each node that can receive
    messages, by the node's address. Once `open` is false, nothing more is sent or recorded."""

    def __init__(self, plane: "SimpyPlane", note_call: Callable[[], None]) -> None:
        self.note_call = note_call
        self.clock, self.journal, self.whereabouts = plane.clock, plane.journal, Whereabouts(plane)
        self.scripts: dict[str | Address, Script] = {}
        self.metric_names: set[str] = set()
        self.open = True
        self._plane, self._sites, scenario = plane, plane.sites, plane.equipment.scenario
        self._stations = {name: number for number, name in enumerate(scenario.layout.names)}
        self._device_count = len(scenario.layout.home)
        signalling = plane.equipment.model.signalling
        self._latency, self._log = (signalling.latency, signalling.log) if signalling else (0.0, False)
        self._loss_up, self._loss_down = (
            (signalling.request_loss, signalling.loss) if signalling else (0.0, 0.0)
        )

    def key(self, purpose: str, address: str | Address) -> int:
        """Returns a 64-bit seed that is fixed by the scenario's seed, the replication, the purpose and a
        node's address."""
        return int(self._plane.traffic.randomness.salt(f"node {purpose} {address!r}"))

    def send(self, node: Node, to: object, body: Any, bits: float) -> None:
        address, letter = self._address(to), self._letter(node, body, bits, shared=False)
        if self.open:
            PromptProcess(self.clock, self._travel(node, address, letter, bits)).begin()

    def broadcast(self, node: Node, station: int, body: Any, bits: float) -> None:
        letter = self._letter(node, body, bits, shared=True)
        if self.open:
            PromptProcess(self.clock, self._radiate(node, station, letter, bits)).begin()

    def _address(self, to: object) -> str | Address:
        if isinstance(to, str):
            if to in self._stations:
                return str(to)
            if to == CLOUD:
                raise InputError("send: the cloud only runs tasks, and takes no messages")
            raise InputError(f"send: no station is named {to!r}; {suggest(to, self._stations)}")
        if not isinstance(to, Address | bool) and isinstance(to, Integral):
            to = Address(int(to))
        if not isinstance(to, Address):
            raise InputError(f"send: {to!r} is not a station's name, a message's sender or a device's number")
        if not 0 <= to.device < self._device_count:
            raise InputError(f"send: there is no device {to.device}; the last is {self._device_count - 1}")
        return to

    def _letter(self, node: Node, body: Any, bits: float, *, shared: bool) -> Letter:
        self.note_call()
        try:
            body = snapshot(body)
        except TypeError as error:
            raise InputError(f"send: a body must be data that can be copied ({error})") from None
        if self.open:
            self.journal.counts["messages"] += 1
            self.journal.message_bits += bits
        return Letter(node._address, body, self.clock.now, self.clock.epoch, shared)

    def _travel(self, node: Node, to: str | Address, letter: Letter, bits: float) -> Steps:
        """The process of a message. A device reaches any other node through the station that it is at."""
        sender, locate = letter.sender, self.whereabouts.station
        if isinstance(sender, str):
            through = self._sites[station := self._stations[sender]].up
        elif isinstance(to, Address) and to.device == sender.device:
            return self._arrive(letter, to, bits, True)
        else:
            through = yield from self._up(node, sender, station := locate(sender.device), bits)
        if through:
            last = self._stations[to] if isinstance(to, str) else locate(to.device)
            if last != station:
                through = (yield from self._plane.links.relay(station, last, bits)) and self._sites[last].up
            if through and isinstance(to, Address):
                rate = self._link(to, last, bits).down
                through = rate > 0 and (yield from self._down(last, bits / rate))
                through = through and not self._is_lost(node, self._loss_down)
        self._arrive(letter, to, bits, through)

    def _radiate(self, node: Node, station: int, letter: Letter, bits: float) -> Steps:
        """The process of a broadcast, which is sent once, at the rate of the slowest link in the cell."""
        devices = self.whereabouts.cell(station)
        rates = [link.down for link in self.whereabouts.links(devices, bits)]
        slowest = min(filter(None, rates), default=math.inf)
        through = self._sites[station].up and (yield from self._down(station, bits / slowest))
        for device, rate in zip(devices, rates, strict=True):
            heard = through and rate > 0 and not self._is_lost(node, self._loss_down)
            self._arrive(letter, Address(device), bits, heard)

    def _link(self, address: Address, station: int, bits: float) -> DeviceLink:
        """Returns the radio link for a message to or from an address. A task keeps the link that it was drawn
        with, while its device stays at the same station."""
        script = self.scripts.get(address)
        if script and (task := script.node._task) and task.station == station:
            return script.node._link
        if address.task is None and not self.whereabouts.is_present(address.device):
            return NO_LINK
        return self.whereabouts.links([address.device], bits)[0]

    def _up(self, node: Node, sender: Address, station: int, bits: float) -> Leg:
        link = self._link(sender, station, bits)
        if not link.up:
            return False
        if bits:
            yield from self._upload(node, _Carrier(station, sender), link, bits)
        if self._latency:
            yield self.clock.at(self.clock.now + self._latency, MESSAGES)
        return not self._is_lost(node, self._loss_up) and self._sites[station].up

    def _upload(self, node: Node, carrier: Task, link: DeviceLink, bits: float) -> Steps:
        """Uploads a message's bits in the same way as a task's. The energy is first recorded as if the
        message had the band to itself, and corrected when the upload ends."""
        plane, devices = self._plane, self._plane.devices

        def time_alone() -> float:
            measured = plane.traffic.link is not None
            return plane.upload_time(link.link_offset, bits, self.clock.now) if measured else bits / link.up

        carrier.input, carrier.upload_time = bits, time_alone()
        carrier.band_time = carrier.upload_time
        if not carrier.upload_time:
            return
        carrier.sinr, carrier.power, carrier.link_offset = link.snr, link.power, link.link_offset
        on_air, slots = carrier.upload_time, plane.equipment.model.slots
        if slots:
            on_air = slots.link.alone(np.array([bits]), np.array([link.snr])).on_air.item()
        self._spend(node, expected := link.power * on_air)
        if access := plane.equipment.model.access_delay:
            if devices.transmitters:
                devices.transmitters.announce(carrier)
            yield self.clock.at(self.clock.now + access.seconds, MESSAGES)
        gates = [gate for gate in (devices.transmitters, devices.channels) if gate]
        for gate in gates:
            if turn := gate.request(carrier):
                yield turn
                carrier.upload_time = time_alone()
        carrier.arrival, carrier.round, carrier.tie = self.clock.now, self.clock.round, self._draw(node)
        yield from devices.uplink.upload(carrier)
        for gate in gates:
            gate.release(carrier)
        self._spend(node, carrier.upload_energy - expected)

    def _down(self, station: int, time_alone: float) -> Leg:
        if time_alone:
            carrier = _Carrier(station, Address(-1))
            carrier.download_time = time_alone
            yield from self._plane.devices.downlink.download(carrier)
        sent = self._sites[station].up
        if sent and self._latency:
            yield self.clock.at(self.clock.now + self._latency, MESSAGES)
        return sent

    def _spend(self, node: Node, joules: float) -> None:
        node._energy += joules
        self.journal.message_energy += joules

    def _draw(self, node: Node) -> float:
        node._draws += 1
        return float(chance(node._key, node._draws))

    def _is_lost(self, node: Node, loss: float) -> bool:
        return loss > 0 and self._draw(node) < loss

    def _arrive(self, letter: Letter, to: str | Address, bits: float, through: bool) -> None:
        """Counts and logs a message as delivered or lost, and puts it in its receiver's mailbox if it got
        `through`. A message to an ended task, or to a node with no process, counts as delivered but is
        discarded."""
        if not self.open:
            return
        counts = self.journal.counts
        counts["messages_delivered" if through else "messages_lost"] += 1
        task = _task_of(letter.sender, to)
        if self._log:
            self.journal.deliveries.append(self._line(letter, to, task, bits, through))
        if 0 <= task < FIRST_TASKS and len(first := self.journal.first_deliveries) < _FIRST_DELIVERIES:
            first.append(self._line(letter, to, task, bits, through))
        if through and (script := self.scripts.get(to)) and script.node._mailbox.put(letter):
            counts["messages_overflowed"] += 1

    def _line(self, letter: Letter, to: str | Address, task: int, bits: float, through: bool) -> Delivery:
        clock, body = self.clock, letter.body
        start, end = (
            (self._stations[one], -1) if isinstance(one, str) else (-1, one.device)
            for one in (letter.sender, to)
        )
        text = (body if isinstance(body, str) else _IN_MEMORY.sub("", _brief.repr(body)))[:_PRINTED]
        delivered = clock.now if through else None
        return Delivery(clock.round, letter.sent_at(clock), delivered, *start, *end, task, bits, text)


def _task_of(sender: str | Address, to: str | Address) -> int:
    if isinstance(to, Address) and to.task is not None:
        return to.task
    return sender.task if isinstance(sender, Address) and sender.task is not None else -1


class _Carrier(Task):
    """A stand-in task that carries a message over the radio. It has no program and no deadline.

    `sender` is the number of the task that sent it, or for a device's own message a negative number unique to
    that device.
    """

    def __init__(self, station: int, address: Address) -> None:
        super().__init__(*[0] * _TASK_COLUMNS)
        self.number, self.program, self.arrival = MESSAGES - TASKS, -1, math.inf
        self.station, self.cell, self.device = station, station, address.device
        self.sender = ~address.device if address.task is None else address.task
