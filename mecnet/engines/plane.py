"""What the control plane asks of a data plane, whichever engine that is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from simpy import Event

from mecnet.engines.clock import Clock
from mecnet.engines.ledger import Ledger
from mecnet.game.network.routing import Routing
from mecnet.model.equipment import Equipment
from mecnet.model.offers import HeardTasks, Offers
from mecnet.model.records import Records
from mecnet.model.setup import Journal
from mecnet.scenario.destinations import destinations_of
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks


class Announcement(NamedTuple):
    """A station's offers, in its announcements from number `since` on. A `silent` station makes none."""

    station: int
    since: int
    delivered: float
    silent: bool
    offers: Offers


def _nothing(station: int) -> None:
    pass


class DataPlane(ABC):
    """Carries one replication's tasks.

    It calls `on_idle` with a station when the last task of a program that is `leaving` it has gone, and
    `on_miss` when a station that is `alert` hears of a miss.
    """

    def __init__(self, equipment: Equipment, traffic: Traffic, clock: Clock, journal: Journal) -> None:
        self.equipment, self.traffic, self.clock, self.journal = equipment, traffic, clock, journal
        self.ledger = Ledger()
        self.on_idle: Callable[[int], None] = _nothing
        self.on_miss: Callable[[int], None] = _nothing

    @abstractmethod
    def publish(self, station: int, offers: Offers, stretch: tuple[float, float], leaving: set[int]) -> None:
        """Sets what is on offer now, and by how much devices expect sharing to stretch transfers."""

    # A plane that serves no protocol, controller, event or forwarding is never asked for what follows.

    def announce(self, announcement: Announcement) -> None:
        """Sends an announcement. Under a protocol, devices know only what they hear of these."""
        raise NotImplementedError

    def observe(self, station: int, *, alert: bool) -> None:
        """Starts to keep a station's sightings. To one that is `alert`, every hit counts as a request."""
        raise NotImplementedError

    def reroute(self, routing: Routing) -> None:
        """From now on, tied tasks are divided by this routing, and the cloud announces its δ."""
        raise NotImplementedError

    def set_frequency(self, station: int, frequency: float) -> None:
        """Changes the speed of a station's cores. Tasks in progress keep the work done."""
        raise NotImplementedError

    def set_up(self, station: int, up: bool) -> None:
        """An outage cuts off the tasks at the CPU, and those on their way when they get there."""
        raise NotImplementedError

    def fetch(self, station: int, bits: float) -> Event:
        """A program's bits cross the links from the provider, which they share with tasks and messages."""
        raise NotImplementedError

    def load(self, station: int) -> int:
        """The tasks admitted and not yet computed."""
        raise NotImplementedError

    def present(self, station: int) -> int:
        """The tasks at the CPU, running or waiting."""
        raise NotImplementedError

    def running(self, station: int, program: int) -> int:
        """The part of `load` that is one program's."""
        raise NotImplementedError

    def revenue(self, station: int) -> float:
        """The sum of the payments to a station so far."""
        raise NotImplementedError

    def sightings(self, station: int) -> HeardTasks:
        """Returns the requests and misses that a station has heard since the last call."""
        raise NotImplementedError

    @abstractmethod
    def play(self, rounds: Tasks) -> Iterator[Records]:
        """Runs whole rounds, each from an empty system and a clock at 0."""

    @abstractmethod
    def stream(self) -> Iterator[Records]:
        """Runs the traffic's stream, and the control plane beside it, until the last task has ended."""

    @abstractmethod
    def step(self) -> None:
        """Runs on without tasks, to the control plane's next event at most."""

    @abstractmethod
    def busy(self) -> list[float]:
        """The time that each CPU and band has worked within the window, in core-seconds over cores."""

    @abstractmethod
    def early_busy(self) -> list[float]:
        """Likewise for each station's CPU, before the window."""

    def close_books(self) -> None:
        """Enters the servers' work in the journal."""
        equipment, journal, busy = self.equipment, self.journal, self.busy()
        journal.busy, journal.early_busy = busy[: equipment.stations], self.early_busy()
        journal.band_busy = busy[equipment.first_uplink : equipment.first_downlink]
        journal.downlink_busy = busy[equipment.first_downlink : equipment.first_route]

    def upload_time(self, offset: float, bits: float, now: float) -> float:
        """The time that an upload takes on a measured link, if it starts later than its task arose."""
        assert self.traffic.link is not None
        return float(self.traffic.link.durations(np.array([offset + now]), np.array([bits]))[0])

    def follow(self, station: int, device: int, bits: float, now: float) -> tuple[int, float]:
        """The station that a device is at when its result gets back to `station`, and the time that the
        result needs to get there: infinite if it is lost. It has the links to itself for that."""
        scenario = self.equipment.scenario
        cell = int(self.traffic.stations(np.array([device]), np.array([now]))[0])
        if cell == station:
            return cell, 0.0
        mobility = self.equipment.model.mobility
        assert mobility is not None
        delay, rate = destinations_of(scenario).between(station, cell) if bits else (0.0, math.inf)
        lost = mobility.loses_results or not rate
        self.journal.counts["handovers_lost" if lost else "handovers"] += 1
        return cell, math.inf if lost else delay + bits / rate
