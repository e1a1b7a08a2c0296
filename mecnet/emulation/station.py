"""A base station: it installs programs within its storage, offers them at a price, and runs their tasks."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from simpy import Resource

from mecnet.emulation.backhaul import Backhaul
from mecnet.emulation.clock import Clock, Steps
from mecnet.emulation.cpu import SharedCpu, SplitCpu
from mecnet.emulation.setup import Journal, Setup, StateChange, tie_band
from mecnet.game.market import Plan


class Offer(NamedTuple):
    """A program's price, and the game's advice: offload above the band from `low` to `high`, and with
    probability `tie` inside it."""

    price: float
    delta: float
    low: float
    high: float
    tie: float
    probability: float

    def repriced(self, price: float) -> "Offer":
        shift = price - self.price
        return self._replace(price=price, low=self.low + shift, high=self.high + shift)


def offers_of(plan: Plan) -> dict[int, Offer]:
    terms = np.column_stack([plan.price, plan.delta, *tie_band(plan.threshold), plan.tie, plan.offload])
    return {j: Offer(*terms[j].tolist()) for j in np.flatnonzero(plan.cached).tolist()}


class Station:
    """`wanted` are the programs that it means to hold, and `offers` those that devices can use now.

    `offers` is replaced, never changed, so an announcement can hold on to it.
    """

    def __init__(self, clock: Clock, setup: Setup, number: int, backhaul: Backhaul, journal: Journal) -> None:
        scenario = setup.scenario
        self.number, self.name = number, scenario.layout.names[number]
        self.storage = float(scenario.layout.storage[number])
        kind = SplitCpu if scenario.settings.station.sharing == "static" else SharedCpu
        self.cpu = kind(clock, float(scenario.layout.cpu[number]), scenario.window)
        self.channels = Resource(clock, scenario.channels) if scenario.channels else None
        self.up, self.outages = True, 0
        self.load, self.revenue = 0, 0.0
        self.wanted: dict[int, Offer] = {}
        self.offers: dict[int, Offer] = {}
        self.installed: set[int] = set()
        self.on_change: Callable[[], None] | None = None
        self.on_install: Callable[[], None] | None = None
        self.on_demand: Callable[[int, Offer | None], None] | None = None
        self._clock, self._catalogue = clock, scenario.catalogue
        self._backhaul, self._journal = backhaul, journal
        self._paid: set[int] = set()
        self._running: defaultdict[int, int] = defaultdict(int)
        self.installing = False
        first = offers_of(setup.plans[number])
        if scenario.settings.station.preinstalled:
            self.installed = set(first)
        self.order(first)

    def order(self, wanted: dict[int, Offer]) -> None:
        """Buys what is new. What is no longer wanted leaves the offer now, and storage once it is idle."""
        self.wanted = wanted
        self._paid &= self.installed | set(wanted)
        self._journal.acquisitions[self.number] += math.fsum(
            self._catalogue.cost[[*wanted.keys() - self._paid]]
        )
        self._paid |= set(wanted)
        self._publish()
        self._restock()

    def admit(self, program: int) -> None:
        self.load += 1
        self._running[program] += 1

    def release(self, program: int, payment: float) -> None:
        self.load -= 1
        self._running[program] -= 1
        self.revenue += payment
        if program not in self.wanted:
            self._restock()

    def set_price(self, program: int, price: float) -> None:
        if program in self.wanted:
            self.order(self.wanted | {program: self.wanted[program].repriced(price)})

    def set_cpu(self, frequency: float) -> None:
        self.cpu.set_frequency(frequency)
        self._note("cpu", None, frequency)

    def set_up(self, up: bool) -> None:
        """Its storage outlasts an outage; its tasks do not."""
        if self.up and not up:
            self.outages += 1
            self.cpu.drop_all()
        self.up = up
        self._note("up", None, up)
        self._publish()

    def _note(self, what: str, program: int | None, value: float | None) -> None:
        self._journal.changes.append(StateChange(self._clock.now, self.number, what, program, value))

    def _publish(self) -> None:
        before = self.offers
        self.offers = {j: offer for j, offer in self.wanted.items() if self.up and j in self.installed}
        for j in sorted(before.keys() | self.offers.keys()):
            price = self.offers[j].price if j in self.offers else None
            if price != (before[j].price if j in before else None):
                self._note("price", j, price)
        if self.on_change and self.offers != before:
            self.on_change()

    def _next_to_install(self) -> int | None:
        """Evicts what it can, then finds the first wanted program that there is room for."""
        idle = {j for j in self.installed if j not in self.wanted and not self._running[j]}
        self.installed -= idle
        self._paid -= idle
        size = self._catalogue.size
        room = self.storage * (1 + 1e-9) - math.fsum(size[list(self.installed)])
        return next((j for j in self.wanted if j not in self.installed and size[j] <= room), None)

    def _restock(self) -> None:
        if not self.installing and self._next_to_install() is not None:
            self.installing = True
            self._clock.process(self._install())

    def _install(self) -> Steps:
        while (program := self._next_to_install()) is not None:
            yield from self._backhaul.download(self.number, float(self._catalogue.bits[program]))
            yield self._clock.timeout(float(self._catalogue.install_time[program]))
            self.installed.add(program)
            self._journal.installed_at[self.number] = self._clock.now
            if self.on_install:
                self.on_install()
            self._publish()
        self.installing = False


def open_stations(clock: Clock, setup: Setup, journal: Journal) -> list[Station]:
    backhaul = Backhaul(clock, setup.scenario.layout.routes)
    return [Station(clock, setup, number, backhaul, journal) for number in range(len(setup.plans))]
