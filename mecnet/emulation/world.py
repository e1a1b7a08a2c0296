"""The SimPy engine, which is the reference: one replication's stations and devices on one clock."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter

import numpy as np
from simpy import Event

from mecnet.emulation.clock import STATIONS, Clock, Steps
from mecnet.emulation.control.controllers import Control
from mecnet.emulation.cpu import SplitCpu
from mecnet.emulation.decisions import Informed, informed_choice, make_policy
from mecnet.emulation.devices import Devices
from mecnet.emulation.ledger import each_task
from mecnet.emulation.protocol import Signalling
from mecnet.emulation.records import Records
from mecnet.emulation.setup import Journal, Setup
from mecnet.emulation.sources import closed_loop, open_stream
from mecnet.emulation.station import open_stations
from mecnet.scenario.events import DEMAND
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import BLOCK, Tasks

# Task objects that are turned into arrays this soon never reach the garbage collector's notice.
_FEW = 500


class World:
    def __init__(self, setup: Setup, traffic: Traffic, clock: Clock | None = None) -> None:
        self.clock, self.journal = clock or Clock(), Journal.blank(len(setup.plans))
        self.stations = open_stations(self.clock, setup, self.journal)
        self._setup, self._traffic, self._sources = setup, traffic, 0
        protocol = setup.scenario.settings.protocol
        signalling = (
            Signalling(self.clock, protocol, self.stations, traffic, self.journal) if protocol else None
        )
        self.devices = Devices(self.clock, self.stations, make_policy(setup), signalling)
        if setup.scenario.changes:
            self.clock.process(self._script())
        for station, market in zip(self.stations, setup.markets, strict=True):
            if setup.controlled and market.devices and setup.scenario.layout.routes.reachable[station.number]:
                Control(self.clock, setup, station)

    def records(self, rounds: range | None = None) -> Iterator[Records]:
        return self._rounds(rounds) if self._setup.scenario.process == "rounds" else self._stream()

    def start_stream(self) -> None:
        clock, traffic, scenario = self.clock, self._traffic, self._setup.scenario
        if scenario.process == "closed":
            sources = [closed_loop(clock, traffic, self.devices, d) for d in range(len(scenario.layout.home))]
        else:
            sources = [open_stream(clock, traffic, self.devices)]
        self._sources = len(sources)
        for source in sources:
            clock.process(source).callbacks.append(self._source_ended)

    def _source_ended(self, _: Event) -> None:
        self._sources -= 1

    def _script(self) -> Steps:
        """The events that befall stations. Those that change demand are in the drawn tasks already."""
        for change in self._setup.scenario.changes:
            if change.what in DEMAND:
                continue
            if change.at > self.clock.now:
                yield self.clock.at(change.at, STATIONS)
            for station in self.stations:
                if change.station not in (None, station.name):
                    continue
                if change.program is not None:
                    station.set_price(change.program, change.value)
                elif change.what == "cpu":
                    station.set_cpu(change.value)
                else:
                    station.set_up(bool(change.value))

    def _stream(self) -> Iterator[Records]:
        """Tasks arrive until the duration, and the run goes on until all of them have ended."""
        self.start_stream()
        step, devices, waiting = self.clock.step, self.devices, self.devices.ledger.tasks
        full, parts, closed = _FEW, [], 0
        while self._sources or devices.in_flight:
            step()
            if len(waiting) >= full:
                parts.append(devices.ledger.close())
                full, closed = len(waiting) + _FEW, closed + len(parts[-1])
                if closed >= BLOCK:
                    yield Records.join(parts)
                    parts, closed = [], 0
        if self._setup.scenario.process != "trace":
            self.clock.advance(self._setup.scenario.duration)
        self.close_books()
        for station in self.stations:
            while station.installing:  # Unpaced, and only to learn when the installation would end.
                Clock.step(self.clock)
        yield Records.join([*parts, devices.ledger.close()])

    def close_books(self) -> None:
        self.journal.busy = [station.cpu.busy_time() for station in self.stations]

    def _run_out(self) -> None:
        while self.clock.peek() < math.inf:
            self.clock.step()

    def _rounds(self, rounds: range | None) -> Iterator[Records]:
        self._run_out()  # The installation.
        for block in self._traffic.blocks(rounds):
            self._play(block)
            yield self.devices.ledger.close()

    def _play(self, block: Tasks) -> None:
        devices, tasks = self.devices, list(each_task(block))
        if isinstance(devices.policy, Informed):
            price = np.array([plan.price for plan in self._setup.plans])[block.station, block.program]
            devices.policy.settle(tasks, informed_choice(block, price, self._setup.scenario.layout.cpu))
        for _, members in groupby(tasks, attrgetter("round")):
            self.clock.restart()
            offloading = [(task, offer) for task in members if (offer := devices.consider(task))]
            for number, m in Counter(task.station for task, _ in offloading).items():
                if isinstance(cpu := self.stations[number].cpu, SplitCpu):
                    cpu.parts = m
            for task, offer in offloading:
                self.clock.process(devices.offload(task, offer))
            self._run_out()
