"""The SimPy data plane: the processes of devices, tasks and servers, on the control plane's own clock."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
from simpy import Event

from mecnet.engines.clock import Clock
from mecnet.engines.plane import Announcement, DataPlane
from mecnet.engines.simpy.backhaul import SharedLinks
from mecnet.engines.simpy.bystanders import bystanders
from mecnet.engines.simpy.devices import Devices
from mecnet.engines.simpy.post import Post
from mecnet.engines.simpy.radio import Metered
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.sources import ClosedLoop, known_tasks
from mecnet.engines.simpy.steering import Steering
from mecnet.engines.simpy.task import FEW, WRITTEN
from mecnet.engines.simpy.watchdog import Watchdog
from mecnet.engines.supply import Supply
from mecnet.game.network.routing import Routing
from mecnet.model.decisions import settled
from mecnet.model.equipment import Equipment
from mecnet.model.offers import HeardTasks, Offers
from mecnet.model.records import Records, no_records
from mecnet.model.setup import Journal
from mecnet.scenario.destinations import destinations_of
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks

_STEPS = 64
"""The number of events between two checks of whether enough tasks have collected in the `Book` to be passed
to the `Ledger`."""
MANY_LINES = 20_000
"""Once this many messages, metric readings and transport blocks are logged in the journal, an empty block of
records is yielded, so that the caller empties the journal."""


class SimpyPlane(DataPlane):
    """The SimPy engine, which carries one replication's tasks. They are processes on the same clock as the
    stations' processes, so the two need no synchronising."""

    def __init__(self, equipment: Equipment, traffic: Traffic, clock: Clock, journal: Journal) -> None:
        super().__init__(equipment, traffic, clock, journal)
        self.sites = [
            Site(number, lambda number: self.on_idle(number)) for number in range(len(equipment.speed))
        ]
        journal.protocol = copy.deepcopy(equipment.setup.protocol)
        self.watchdog = Watchdog(self) if equipment.model.protocol else None
        self.post = Post(self, self.watchdog.note_call) if self.watchdog else None
        self.on_pause: list[Callable[[], None]] = []
        """Functions that are called each time that a batch of tasks has been passed to the ledger during the
        emulation."""
        steered = equipment.model.protocol and equipment.model.protocol.task
        self.devices = Steering(self, self.sites) if steered else Devices(self, self.sites)
        self.reroute(equipment.routing)

    @property
    def servers(self) -> list[Metered]:
        devices = self.devices
        return [*devices.cpus.servers, *devices.uplink.bands, *devices.downlink.bands]

    @cached_property
    def links(self) -> SharedLinks:
        """The backhaul's shared links. If no task can be forwarded, they carry only messages and programs."""
        equipment = self.equipment
        return self.devices.backhaul or SharedLinks(
            self.clock, destinations_of(equipment.scenario), equipment.first_route
        )

    def publish(self, station: int, offers: Offers, stretch: tuple[float, float], leaving: set[int]) -> None:
        site = self.sites[station]
        site.offers, site.stretch, site.leaving = offers, stretch, leaving

    def announce(self, announcement: Announcement) -> None:
        self.sites[announcement.station].announcements.append(announcement)

    def observe(self, station: int, *, alert: bool) -> None:
        self.sites[station].sightings, self.sites[station].alert = [], alert

    def reroute(self, routing: Routing) -> None:
        self.devices.policy.routing = routing
        if routes := self.equipment.destinations:
            self.devices.outlook.rates = (routes.rate / routing.stretch).tolist()
        if self.equipment.model.cloud:
            self.sites[-1].offers = self.equipment.cloud_offers(routing)

    def set_frequency(self, station: int, frequency: float) -> None:
        self.devices.cpus.servers[station].set_speed(frequency)

    def set_up(self, station: int, up: bool) -> None:
        self.sites[station].up = up
        if not up:
            self.sites[station].outages += 1
            self.devices.cpus.fail(station)

    def fetch(self, station: int, bits: float) -> Event:
        return self.clock.process(self.links.fetch(station, bits))

    def reshare(self, station: int) -> None:
        """Calls a user's `share_cpu` and `share_uplink` again for a station."""
        for server in (self.devices.cpus.servers[station], *self.devices.uplink.bands[station : station + 1]):
            if reshare := getattr(server, "reshare", None):
                reshare()

    def load(self, station: int) -> int:
        return self.sites[station].load

    def present(self, station: int) -> int:
        return self.devices.cpus.servers[station].present

    def running(self, station: int, program: int) -> int:
        return self.sites[station].running.get(program, 0)

    def revenue(self, station: int) -> float:
        return self.sites[station].revenue

    def sightings(self, station: int) -> HeardTasks:
        rows, self.sites[station].sightings = self.sites[station].sightings, []
        time, program, request, probability = np.array(rows).reshape(-1, 4).T
        return HeardTasks(time, program.astype(np.int64), request > 0, probability)

    def start_stream(self) -> Callable[[], object]:
        """Starts the processes that give the stream's tasks to their devices, and returns a function that
        says whether more tasks are to come."""
        if self.equipment.model.arrivals.closed:
            loop = ClosedLoop(
                self.clock, Supply(self.traffic), self.devices, self.equipment.scenario.duration
            )
            return lambda: loop.active
        return self.start_tasks(self.traffic.blocks(), rounds=False)

    def start_tasks(self, blocks: Iterable[Tasks], *, rounds: bool) -> Callable[[], object]:
        """Starts to hand out tasks that were drawn in advance, and returns a function that says whether more
        are to come."""
        source = self.clock.process(known_tasks(self.clock, blocks, self.devices, rounds=rounds))
        return lambda: source.is_alive

    def _run(self, more: Callable[[], object]) -> Iterator[None]:
        """Steps the clock until the last task has ended, and yields each time that it has handed tasks to the
        ledger."""
        watchdog, devices, book = self.watchdog, self.devices, self.devices.book
        step, lines = (watchdog or self.clock).step, 0
        with watchdog.listening() if watchdog else nullcontext():
            while devices.in_flight or more():
                for _ in range(_STEPS):
                    step()
                    if not (devices.in_flight or more()):
                        break
                talked = self.journal.lines >= lines + MANY_LINES
                if len(book.tasks) >= FEW or len(book.late) >= FEW or talked:
                    book.hand_over()
                    for call in self.on_pause:
                        call()
                    yield
                    lines = self.journal.lines
        book.hand_over()

    def _emulate(self, rounds: Tasks) -> Iterator[Records]:
        """Emulates these rounds, and yields all their records as one final block. Before that, it yields an
        empty block whenever the journal is full, so that the caller can empty the journal."""
        for _ in self._run(self.start_tasks([rounds], rounds=True)):
            yield from self._if_journal_is_full()
        yield next(self.ledger.ended(rest=True, whole=True))

    def _if_journal_is_full(self) -> list[Records]:
        return [no_records()] if self.journal.lines >= MANY_LINES else []

    def play(self, rounds: Tasks) -> Iterator[Records]:
        rounds = settled(self.equipment, rounds)
        asks_all = self.devices.defers or self.post
        if asks_all or not (sorted_out := bystanders(self.equipment, self.sites, rounds)):
            yield from self._emulate(rounds)
            return
        others, records = np.flatnonzero(~sorted_out[0]), sorted_out[1]
        if len(others):
            [emulated] = self._emulate(rounds.take(others))
            for name in WRITTEN:
                getattr(records, name)[others] = getattr(emulated, name)
        yield records

    def stream(self) -> Iterator[Records]:
        for _ in self._run(self.start_stream()):
            yield from self.ledger.ended()
            yield from self._if_journal_is_full()

    def step(self) -> None:
        (self.watchdog or self.clock).step()

    def busy(self) -> list[float]:
        for server in self.servers:
            server.count_to(self.clock.now)
        return [server.busy for server in self.servers]

    def early_busy(self) -> list[float]:
        return [cpu.early_busy for cpu in self.devices.cpus.servers[: self.equipment.stations]]

    def close_books(self) -> None:
        super().close_books()
        if (links := self.devices.backhaul) and (routes := self.equipment.destinations):
            self.journal.carried = links.carried[: len(routes.server)]
            self.journal.link_bits = links.relayed() if self.post else []
