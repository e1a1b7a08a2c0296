"""A base station's management: it installs programs within its storage, and offers them at a price."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.backhaul import Backhaul
from mecnet.engines.clock import Steps
from mecnet.engines.plane import DataPlane
from mecnet.game.market import Plan
from mecnet.model.offers import HeardTasks, Offer, Offers, offers_of
from mecnet.model.setup import StateChange


class Station:
    """One station's programs and prices. Controllers, events and protocols change them by `order` and
    `set_price`.

    `wanted` has the offers of the programs that it means to hold, and `offers` those that devices can use
    now. Both dicts are replaced and never changed in place, so an announcement can keep a reference.
    `stretch` is the factor that devices are told to expect on the uplink and on the downlink.
    """

    def __init__(self, plane: DataPlane, number: int, backhaul: Backhaul) -> None:
        setup, scenario = plane.equipment.setup, plane.equipment.scenario
        self.number, self.name = number, scenario.layout.names[number]
        self.storage = float(scenario.layout.storage[number])
        self.frequency = float(scenario.layout.cpu[number])
        self.stretch = setup.plans[number].stretch, setup.plans[number].downlink_stretch
        self.up, self.outages = True, 0
        self.wanted: Offers = {}
        self.offers: Offers = {}
        self.installed: set[int] = set()
        self.awaited: list[int] = []
        """The programs that are wanted and not installed, in the order of `wanted`."""
        self._leaving: set[int] = set()
        """The programs that are installed but no longer wanted. Each is evicted once its tasks are done."""
        self.on_change: Callable[[], None] | None = None
        self.on_install: Callable[[], None] | None = None
        self.on_miss: Callable[[], None] | None = None
        self.on_publish: Callable[[], None] | None = None
        self.on_sightings: Callable[[HeardTasks], None] | None = None
        self.watchers: list[Callable[[], None]] = []
        """Functions that are called just before `offers` and `on_air` change. `on_air` is the value that `up`
        had when the offers were last published."""
        self.on_air = True
        self.loading: tuple[int, float] | None = None
        """The program that the station is downloading or installing and the time at which that began, or
        None."""
        self._plane, self._clock, self._journal = plane, plane.clock, plane.journal
        self._catalogue, self._backhaul = scenario.catalogue, backhaul
        self.installing = False
        self._preinstalled = setup.model.installation is None
        control = setup.model.control if setup.controls(number) else None
        empty = setup.controller_opens(number) or (control and control.start_empty)
        first = {} if empty else setup.opening_offers[number]
        self.preinstall(first)
        self.order(first)

    def preinstall(self, programs: Iterable[int]) -> None:
        """Installs these programs instantly and pays for them, as at the start of a run. It does nothing if
        `station.preinstalled` is false."""
        if self._preinstalled:
            self._pay(new := {*programs} - self.installed)
            self.installed |= new
            self._sort_out()

    def _pay(self, programs: Iterable[int]) -> None:
        """Adds these programs' costs to the station's logged spending. Each installation is paid for once, as
        it begins."""
        self._journal.acquisitions[self.number] += math.fsum(self._catalogue.cost[[*programs]])

    @property
    def paid(self) -> set[int]:
        """The programs that are installed or being installed."""
        return self.installed | {self.loading[0]} if self.loading else self.installed

    @property
    def prices(self) -> Floats:
        """Each program's price, or NaN if the station does not mean to hold it."""
        prices = np.full(len(self._catalogue.names), np.nan)
        prices[[*self.wanted]] = [offer.price for offer in self.wanted.values()]
        return prices

    @property
    def load(self) -> int:
        """The tasks admitted and not yet computed."""
        return self._plane.load(self.number)

    @property
    def present(self) -> int:
        """The number of tasks at the CPU, running or waiting."""
        return self._plane.present(self.number)

    @property
    def revenue(self) -> float:
        return self._plane.revenue(self.number)

    def observe(self, on_miss: Callable[[], None] | None = None) -> None:
        """Starts to record the requests and misses that reach the station. `on_miss` is called after each
        miss."""
        self.on_miss = on_miss
        self._plane.observe(self.number, alert=on_miss is not None)

    def sightings(self) -> HeardTasks:
        """The requests to offload and the misses that the station has heard since the last call."""
        seen = self._plane.sightings(self.number)
        if self.on_sightings:
            self.on_sightings(seen)
        return seen

    def advise(self, plan: Plan) -> Offers:
        """Adopts a plan's stretch, and returns the plan's offers for the caller to pass to `order`."""
        self.stretch = plan.stretch, plan.downlink_stretch
        return offers_of(plan)

    def order(self, wanted: Offers) -> None:
        """Makes `wanted` the programs that the station holds, and starts to install the new ones. Any other
        program's offer is withdrawn now, and its storage is freed once its tasks are done."""
        self.wanted = wanted
        self._sort_out()
        self._publish()
        self.restock()

    def _sort_out(self) -> None:
        self.awaited = [j for j in self.wanted if j not in self.installed]
        self._leaving = self.installed - self.wanted.keys()

    def swap(self, victims: list[int], program: int, offer: Offer) -> None:
        """Starts to install one more program, and evicts the `victims` at once. Their running tasks still
        finish.

        Unlike `order`, it examines no other program, since a large cache may do this at every miss.
        """
        self.wanted = self.wanted | {program: offer}
        for victim in victims:
            del self.wanted[victim]
        self.installed.difference_update(victims)
        self._leaving.discard(program)
        self.awaited += [program] * (program not in self.installed)
        self._publish(changed=[*victims, program])
        self.restock()

    def set_price(self, program: int, price: float) -> None:
        if program in self.wanted:
            self.order(self.wanted | {program: self.wanted[program].repriced(price)})

    def set_cpu(self, frequency: float) -> None:
        self.frequency = frequency
        self._plane.set_frequency(self.number, frequency)
        self._note("cpu", None, frequency)

    def set_up(self, up: bool) -> None:
        """Starts or ends an outage. The station keeps its programs, but loses the tasks in progress."""
        changed, self.up = up != self.up, up
        if changed:
            self.outages += not up
            self._plane.set_up(self.number, up)
        self._note("up", None, up)
        self._publish(changed and self._plane.equipment.announces_periodically)

    def _note(self, what: str, program: int | None, value: float | None) -> None:
        self._journal.changes.append(StateChange(self._clock.now, self.number, what, program, value))

    def _publish(self, news: bool = False, changed: list[int] | None = None) -> None:
        """Brings the offers up to date: those of the `changed` programs, or else all."""
        for watcher in self.watchers:
            watcher()
        before, self.on_air = self.offers, self.up
        self.offers = {} if changed is None else before.copy()
        for j in self.wanted if changed is None else changed:
            if self.up and j in self.installed and j in self.wanted:
                self.offers[j] = self.wanted[j]
            else:
                self.offers.pop(j, None)
        for j in sorted(before.keys() | self.offers.keys() if changed is None else changed):
            price = self.offers[j].price if j in self.offers else None
            if price != (before[j].price if j in before else None):
                self._note("price", j, price)
        self._plane.publish(self.number, self.offers, self.stretch, self._leaving.copy())
        if self.on_change and (news or self.offers != before):
            self.on_change()
        if self.on_publish:
            self.on_publish()

    def _next_to_install(self) -> int | None:
        """Evicts the unwanted programs that have no tasks left. Returns the first program that waits to be
        installed and fits the free storage, or None."""
        idle = {j for j in self._leaving if not self._plane.running(self.number, j)}
        self.installed -= idle
        self._leaving -= idle
        if not self.awaited:
            return None
        size = self._catalogue.size
        room = self.storage * (1 + 1e-9) - math.fsum(size[np.fromiter(self.installed, np.int64)].tolist())
        return next((j for j in self.awaited if size[j] <= room), None)

    def restock(self) -> None:
        """Evicts the unwanted programs that have no tasks left, and starts to install a waiting program if
        one now fits."""
        if self._next_to_install() is not None and not self.installing:
            self.installing = True
            self._clock.process(self._install())

    def _install(self) -> Steps:
        while (program := self._next_to_install()) is not None:
            self.loading = program, self._clock.now
            self._pay([program])
            yield from self._backhaul.download(self.number, float(self._catalogue.bits[program]))
            yield self._clock.timeout(float(self._catalogue.install_time[program]))
            self.installed.add(program)
            self.loading = None
            self._journal.installed_at[self.number] = self._clock.now
            if self.on_install is None and program in self.awaited:
                self.awaited.remove(program)
                self._publish(changed=[program])
                continue
            if self.on_install:
                self.on_install()
            self._sort_out()
            self._publish()
        self.installing = False


def open_stations(plane: DataPlane) -> list[Station]:
    backhaul = Backhaul(plane)
    stations = [Station(plane, number, backhaul) for number in range(plane.equipment.stations)]

    def missed(number: int) -> None:
        if on_miss := stations[number].on_miss:
            on_miss()

    plane.on_idle, plane.on_miss = lambda number: stations[number].restock(), missed
    return stations
