"""The interface through which the stations' processes (the control plane) drive either engine (the data
plane)."""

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
    """What a station announces from now until its offers next change.

    A station repeats its announcement periodically, and numbers each one sent. `since` is the number of the
    first to carry these `offers`, and `delivered` is the time at which that first one reaches the devices.
    `silent` means that the station is down and announces nothing.
    """

    station: int
    since: int
    delivered: float
    silent: bool
    offers: Offers


def _nothing(station: int) -> None:
    pass


class DataPlane(ABC):
    """The interface of an engine, which carries one replication's tasks.

    The engine calls `on_idle(station)` when the station has finished the last task of a program that it wants
    to evict, and `on_miss(station)` when a station that is observed with `alert` hears of a miss.
    """

    def __init__(self, equipment: Equipment, traffic: Traffic, clock: Clock, journal: Journal) -> None:
        self.equipment, self.traffic, self.clock, self.journal = equipment, traffic, clock, journal
        self.ledger = Ledger()
        self.on_idle: Callable[[int], None] = _nothing
        self.on_miss: Callable[[int], None] = _nothing

    @abstractmethod
    def publish(self, station: int, offers: Offers, stretch: tuple[float, float], leaving: set[int]) -> None:
        """Sets a station's offers, the stretch that its devices expect on the uplink and the downlink, and
        the programs that are `leaving` its cache."""

    # The methods that raise `NotImplementedError` are called only in scenarios with a protocol, a controller,
    # events or forwarding. An engine that runs no such scenario need not implement them.

    def announce(self, announcement: Announcement) -> None:
        """Sends a station's announcement of its offers. Under the built-in control protocol, devices know
        only the offers that they hear in these."""
        raise NotImplementedError

    def observe(self, station: int, *, alert: bool) -> None:
        """Starts to record the requests and misses that reach a station.

        `alert` is for a station that installs a program when a task misses it. Each miss then calls
        `on_miss`, and every task whose program is on offer counts as a request, even if the task runs
        elsewhere.
        """
        raise NotImplementedError

    def reroute(self, routing: Routing) -> None:
        """Adopts a new routing: its weights for tasks that tie between places, its routes' stretches and the
        cloud's δ."""
        raise NotImplementedError

    def set_frequency(self, station: int, frequency: float) -> None:
        """Sets the speed of each of a station's cores, in cycles a second. Tasks in progress keep the work
        already done."""
        raise NotImplementedError

    def set_up(self, station: int, up: bool) -> None:
        """Starts a station's outage if `up` is false, and otherwise ends it. An outage cuts off the tasks at
        the station's CPU at once, and the tasks still in transit when they reach the CPU."""
        raise NotImplementedError

    def fetch(self, station: int, bits: float) -> Event:
        """Starts a program's download from the provider, over links shared with tasks and messages. The event
        happens once its bits have crossed."""
        raise NotImplementedError

    def load(self, station: int) -> int:
        """Returns the number of tasks that a station has admitted and not yet computed."""
        raise NotImplementedError

    def present(self, station: int) -> int:
        """Returns the number of tasks at a station's CPU, running or waiting."""
        raise NotImplementedError

    def running(self, station: int, program: int) -> int:
        """Returns the number of one program's tasks that a station has admitted and not yet computed."""
        raise NotImplementedError

    def revenue(self, station: int) -> float:
        """The sum of the payments to a station so far."""
        raise NotImplementedError

    def sightings(self, station: int) -> HeardTasks:
        """Returns the requests and misses that a station has heard since the last call."""
        raise NotImplementedError

    @abstractmethod
    def play(self, rounds: Tasks) -> Iterator[Records]:
        """Emulates the tasks of whole rounds, and yields their records. Each round starts from an empty
        system, with the clock at 0."""

    @abstractmethod
    def stream(self) -> Iterator[Records]:
        """Runs the stream of tasks, and the stations' processes beside it, until the last task has ended."""

    @abstractmethod
    def step(self) -> None:
        """Advances the emulation with no new tasks, at most to the next event of the stations' processes."""

    @abstractmethod
    def busy(self) -> list[float]:
        """Returns the busy seconds within the measurement window of each place's CPU, then of each shared
        uplink band, and then of each shared downlink band. For a CPU, that is the busy core-seconds divided
        by the number of cores."""

    @abstractmethod
    def early_busy(self) -> list[float]:
        """Returns each station CPU's busy core-seconds before the measurement window, divided by its number
        of cores."""

    def close_books(self) -> None:
        """Enters the busy times of the CPUs and bands in the replication's log, `journal`."""
        equipment, journal, busy = self.equipment, self.journal, self.busy()
        journal.busy, journal.early_busy = busy[: equipment.stations], self.early_busy()
        journal.band_busy = busy[equipment.first_uplink : equipment.first_downlink]
        journal.downlink_busy = busy[equipment.first_downlink : equipment.first_route]

    def upload_time(self, offset: float, bits: float, now: float) -> float:
        """Returns the seconds that `bits` take on a measured link if the upload starts `now`, which is
        `offset + now` seconds into the link's log. An upload that has had to wait needs this, since its drawn
        time assumed a start at its task's arrival."""
        assert self.traffic.link is not None
        return float(self.traffic.link.durations(np.array([offset + now]), np.array([bits]))[0])

    def follow(self, station: int, device: int, bits: float, now: float) -> tuple[int, float]:
        """Returns the cell that a device is in when its result gets back to `station`, and the seconds to
        forward the result there: infinite if it is lost. That transfer does not share the links with others.
        """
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
