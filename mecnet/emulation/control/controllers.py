"""A station under a controller: it watches demand, and reviews its cache and prices every period."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.emulation.clock import STATIONS, Clock, Steps
from mecnet.emulation.control.custom import CustomController
from mecnet.emulation.control.demand import DemandEstimate, Sightings
from mecnet.emulation.setup import Setup
from mecnet.emulation.station import Offer, Station, offers_of
from mecnet.game.beliefs import Game
from mecnet.game.delays import predict
from mecnet.game.knapsack import fill
from mecnet.game.market import Closed, Market, Plan, Rounds
from mecnet.game.solve import price_cache, solve

# How often in a period the tasks at the CPU are counted, in a closed stream.
_LOOKS = 8
# How often a review fills the room of programs that turn out not to sell.
_REFILLS = 3


@dataclass(frozen=True)
class Kind:
    """A built-in controller. It holds the programs of highest `score`, or without one the game's best.

    A program whose score is -inf has never been wanted.
    """

    score: Callable[[DemandEstimate], Floats] | None


KINDS: dict[str, Kind] = {
    "adaptive": Kind(score=None),
    "lfu": Kind(score=lambda demand: np.where(demand.frequency > 0, demand.frequency, -math.inf)),
    "lru": Kind(score=lambda demand: -demand.idle),
}


class _Log:
    """Collects a station's sightings one by one, for an engine that has no arrays of them."""

    def __init__(self, clock: Clock, station: Station) -> None:
        self._clock, self._station = clock, station
        self._rows: list[tuple[float, int, bool, float]] = []
        station.on_demand = self._note

    def _note(self, program: int, offer: Offer | None) -> None:
        if self._station.up:
            self._rows.append((self._clock.now, program, bool(offer), offer.probability if offer else 1.0))

    def take(self) -> Sightings:
        time, program, request, probability = np.array(self._rows).reshape(-1, 4).T
        self._rows.clear()
        return Sightings(time, program.astype(np.int64), request > 0, probability)


class Control:
    """The process that reviews one station. `sightings` hands over those since it was last called."""

    def __init__(self, clock: Clock, setup: Setup, station: Station) -> None:
        scenario, game = setup.scenario, setup.scenario.settings.game
        self._clock, self._station, self._scenario = clock, station, scenario
        self._market, self._opening = setup.markets[station.number], setup.plans[station.number]
        self._settings = settings = scenario.settings.controller
        self.custom: CustomController | None = None
        if setup.controller is not None:
            self.custom = CustomController(setup.controller, station, self._market, scenario.catalogue.names)
        self._period = (
            self.custom.controller.period if self.custom else settings.period if settings else math.inf
        )
        memory = (settings and settings.memory) or self._period
        self._demand = DemandEstimate(setup, station.number, self._period, memory)
        # A station cannot stop to emulate itself, so measured beliefs give way to queueing theory.
        self._belief = "queueing" if game.belief == "measured" else str(game.belief)
        self._planned, self._prices = offers_of(self._opening), self._opening.price
        self.sightings: Callable[[], Sightings] = _Log(clock, station).take
        station.on_install = self._advise
        clock.process(self._watch())

    def _watch(self) -> Steps:
        station, number = self._station, 1
        looks = _LOOKS if isinstance(self._market.process, Closed) else 1
        while number * self._period < self._scenario.duration:
            was_up, outages, before, at_cpu = station.up, station.outages, self._offloading(), 0.0
            for look in reversed(range(looks)):
                yield self._clock.at((number - look / looks) * self._period, STATIONS)
                at_cpu += len(station.cpu) / looks
            seen = self.sightings()
            # A period with an outage in it would read as a fall in demand.
            if was_up and station.outages == outages:
                self._demand.update(self._clock.now, seen, before, self._offloading(), at_cpu)
                self._review()
            number += 1

    def _offloading(self) -> Floats:
        """The offloading probability of each program on offer, and NaN for the others.

        At a price that an event has set it is not known. It is then given as 0, so that nothing is inferred.
        """
        probability = np.full(len(self._market.size), np.nan)
        for j, offer in self._station.offers.items():
            probability[j] = offer.probability * (offer.price == self._prices[j])
        return probability

    def _among(self, programs: set[int] | dict[int, Offer]) -> Bools:
        return np.isin(np.arange(len(self._market.size)), list(programs))

    def _estimate(self) -> Market:
        """The game as it now seems: programs in hand cost nothing more, and only the time left counts."""
        market, station = self._demand.market, self._station
        assert not isinstance(market.process, Rounds)
        left = max(self._scenario.duration - self._clock.now, self._period)
        left = min(left, (self._settings and self._settings.horizon) or left)
        process = replace(market.process, duration=market.process.duration * left / self._scenario.duration)
        cost = np.where(self._among(station.installed | set(station.wanted)), 0.0, market.cost)
        return replace(market, cpu=station.cpu.frequency, cost=cost, process=process)

    def _review(self) -> None:
        if self.custom is None:
            assert self._settings is not None
            plan = self._plan(KINDS[self._settings.kind])
            self._planned, self._prices = offers_of(plan), plan.price
            self._station.order(self._offers(plan.price))
        elif (prices := self.custom.review(self._clock.now, self._demand)) is not None:
            self._planned, self._prices = {}, prices
            self._station.order(self._offers(prices))

    def _as_planned(self, cached: Bools) -> bool:
        """Whether the opening plan was made for this cache, demand and CPU. It then stands."""
        same = not self._demand.changed and self._station.cpu.frequency == self._market.cpu
        return same and np.array_equal(cached, self._opening.cached)

    def _plan(self, kind: Kind) -> Plan:
        game = self._scenario.settings.game
        if kind.score is not None:
            return self._by_score(kind.score(self._demand))
        if game.solver == "certified" and self._as_planned(self._among(self._station.wanted)):
            return self._opening
        market = self._estimate()
        return solve(market, pricing=game.pricing, belief=self._belief, gap=game.gap, budget=game.budget)

    def _by_score(self, score: Floats) -> Plan:
        """The programs that fit, in order of score and at their best prices.

        It gives up none that is on its way. Where there are prices, it passes over those that would not
        sell, or not earn their cost.
        """
        market, station, pricing = self._estimate(), self._station, self._scenario.settings.game.pricing
        held = self._among(station.wanted)
        order = np.lexsort((~held, -score, ~held | self._among(station.installed)))
        eligible, free = held | (score > -math.inf), pricing == "none"
        eligible &= free or Game(market, self._belief).ceiling > 0
        for attempt in range(_REFILLS + 1):
            cached = fill(np.zeros_like(held), order[eligible[order]], market.size, market.room)
            if self._as_planned(cached):
                return self._opening
            if free:
                return solve(market, pricing="fixed", prices=np.where(cached, 0, np.nan), belief=self._belief)
            plan = price_cache(market, cached, pricing=pricing, belief=self._belief)
            expected = predict(market, plan.offload)
            revenue = expected.tasks * market.popularity * plan.offload * expected.workload * plan.price
            if not (losing := cached & (revenue <= market.cost)).any():
                break
            eligible &= ~losing & (cached | (attempt < _REFILLS - 1))
        return plan

    def _offers(self, prices: Floats) -> dict[int, Offer]:
        """With the devices' equilibrium among the programs that are installed by now."""
        wanted = {j: float(prices[j]) for j in np.flatnonzero(~np.isnan(prices)).tolist()}
        planned = {j: offer.price for j, offer in self._planned.items()}
        if wanted == planned and wanted.keys() <= self._station.installed:
            return dict(self._planned)
        ready = np.where(self._among(self._station.installed), prices, np.nan)
        offers = offers_of(solve(self._estimate(), pricing="fixed", prices=ready, belief=self._belief))
        return {j: offers.get(j) or Offer(price, 0, math.inf, math.inf, 0, 0) for j, price in wanted.items()}

    def _advise(self) -> None:
        prices = np.full(len(self._market.size), np.nan)
        for j, offer in self._station.wanted.items():
            prices[j] = offer.price
        self._station.wanted = self._offers(prices)
