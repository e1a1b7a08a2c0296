"""A station under a controller: it watches demand, and reviews its cache and prices every period."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.control.catchment import Catchment
from mecnet.control.custom import CustomController
from mecnet.control.demand import DemandEstimate
from mecnet.control.evictions import Eviction, GreedyDual, LeastFrequent, LeastRecent
from mecnet.control.misses import Loader, installation_times
from mecnet.control.offering import Offering, among, belief_of
from mecnet.control.station import Station
from mecnet.control.swaps import Waits, best_in_time, fill_in_time, revenues
from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import RESUME, STATIONS
from mecnet.game.beliefs import Game
from mecnet.game.market import Closed, Market, Plan, Rounds
from mecnet.game.numeric import ratio
from mecnet.game.solve import price_cache, solve
from mecnet.model.offers import Sightings, offers_of
from mecnet.model.setup import Setup
from mecnet.model.views import StationView

# How often in a period the tasks at the CPU are counted, in a closed stream.
_LOOKS = 8
# How often a review fills the room of programs that turn out not to sell.
_REFILLS = 3


@dataclass(frozen=True)
class Kind:
    """A built-in controller.

    At a review it holds the programs of highest `score`, or without a score the game's best. A score is a
    rate of tasks, or in proportion to one, and 0 means never wanted. With `controller.on_miss` it goes by its
    `eviction` instead, and a review only reprices.
    """

    score: Callable[[DemandEstimate], Floats] | None = None
    eviction: type[Eviction] | None = None


KINDS: dict[str, Kind] = {
    "adaptive": Kind(),
    "lfu": Kind(lambda demand: demand.frequency, LeastFrequent),
    "lru": Kind(lambda demand: ratio(np.ones(len(demand.idle)), demand.idle, math.inf), LeastRecent),
    "greedy-dual": Kind(eviction=GreedyDual),
}


def eviction_of(setup: Setup) -> type[Eviction] | None:
    """None unless programs are installed at a miss. A user's controller replaces the scenario's."""
    settings = setup.scenario.settings.controller
    return KINDS[settings.kind].eviction if settings and settings.on_miss and not setup.controller else None


class Control:
    """The process that reviews one station.

    If it `defers`, a user's controller is not asked. The view waits in `undecided`, and whoever steps the
    clock must `charge` before the next step.
    """

    def __init__(self, clock: Clock, setup: Setup, station: Station, stations: list[Station]) -> None:
        scenario = setup.scenario
        self._clock, self._station, self._scenario = clock, station, scenario
        self._market, self._opening = setup.markets[station.number], setup.plans[station.number]
        self._cloud = setup.routing.beside_cloud if setup.routing else None
        self._settings = settings = scenario.settings.controller
        self.custom: CustomController | None = None
        if setup.controller is not None:
            self.custom = CustomController(setup.controller, station, self._market, scenario.catalogue.names)
        self._period = (
            self.custom.controller.period if self.custom else (settings and settings.period) or math.inf
        )
        self.defers = False
        self.undecided: StationView | None = None
        self._opens = setup.controller_opens(station.number)
        self._belief, rule = belief_of(scenario), eviction_of(setup)
        station.observe(self._look if rule else None)
        self._seen: list[Sightings] = []
        self._loader: Loader | None = None
        self._offering = Offering(station, self._opening, self._belief, self._estimate)
        if rule:
            lists = setup.routing.price_lists if setup.routing else ()
            listed = lists[station.number] if lists else None
            self._loader = Loader(scenario, station, self._market, rule, self._belief, listed)
            station.on_install = None
        if self._period < math.inf:
            memory = (settings and settings.memory) or self._period
            self._demand = DemandEstimate(setup, station.number, self._period, memory, sees_all=bool(rule))
            self._catchment = Catchment(clock, setup, station.number, stations) if setup.routing else None
            clock.process(self._watch())

    def _look(self) -> None:
        seen = self._station.sightings()
        if self._loader:
            self._loader.see(seen)
        if self._period < math.inf:
            self._seen.append(seen)

    def _watch(self) -> Steps:
        station, catchment, number = self._station, self._catchment, 1
        looks = _LOOKS if isinstance(self._market.process, Closed) else 1
        looks = max(looks, catchment.looks) if catchment else looks
        if self._opens:
            yield from self._ask()
        while number * self._period < self._scenario.duration:
            was_up, outages, before, at_cpu = station.up, station.outages, self._offering.offloading(), 0.0
            for look in reversed(range(looks)):
                yield self._clock.at((number - look / looks) * self._period, STATIONS)
                at_cpu += station.present / looks
                if catchment and catchment.looks > 1:
                    catchment.advance()
            pull = catchment.close() if catchment else None
            self._look()
            seen = Sightings._make(map(np.concatenate, zip(*self._seen, strict=True)))
            self._seen.clear()
            # A period with an outage in it would read as a fall in demand.
            if was_up and station.outages == outages:
                self._demand.update(self._clock.now, seen, before, self._offering.offloading(), at_cpu, pull)
                if self.custom:
                    yield from self._ask()
                else:
                    self._review()
            number += 1

    def _horizon(self) -> float:
        """The seconds that count. Installations that outlast the stream are still priced, as for a period."""
        left = self._scenario.duration - self._clock.now
        return min(
            left if left > 0 else self._period, (self._settings and self._settings.horizon) or math.inf
        )

    def _waits(self) -> Waits:
        """With the backhaul to itself."""
        station, horizon, busy = self._station, self._horizon(), 0.0
        pending = ~among(station.installed, self._market)
        own = installation_times(self._scenario, station.number) * pending
        if station.loading:
            program, since = station.loading
            busy, own[program] = max(float(own[program]) - (self._clock.now - since), 0.0), 0.0
        return Waits(busy / horizon, own / horizon, pending)

    def _estimate(self) -> Market:
        """The game as it now seems: programs in hand cost nothing more, and only the time left counts."""
        market, station = self._demand.market, self._station
        assert not isinstance(market.process, Rounds)
        left = self._horizon()
        process = replace(market.process, duration=market.process.duration * left / self._scenario.duration)
        cost = np.where(among([*station.installed, *station.wanted], market), 0.0, market.cost)
        return self._facing(replace(market, cpu=station.frequency, cost=cost, process=process))

    def _facing(self, market: Market) -> Market:
        """With the demand that a cloud leaves to the station."""
        return self._cloud.market(self._station.number, market) if self._cloud else market

    def _ask(self) -> Steps:
        """A user's controller that has no answer at the opening starts with the game's plan."""
        assert self.custom is not None
        now = self._clock.now
        if self.defers:
            self.undecided = self.custom.view(now, self._demand)
            yield self._clock.at(now, RESUME)
        elif (prices := self.custom.review(now, self._demand)) is not None:
            self.charge(prices)
        elif not now:
            self._station.preinstall(offers := offers_of(self._opening))
            self._station.order(offers)

    def charge(self, prices: Floats) -> None:
        """Carries out a user's answer, which has NaN for the programs not to hold."""
        if not self._clock.now:
            self._station.preinstall(np.flatnonzero(~np.isnan(prices)).tolist())
        self._offering.charge(prices)

    def _review(self) -> None:
        if self._loader:
            market, cpu = self._demand.market, self._station.frequency
            same = market is self._market and cpu == market.cpu
            self._loader.reprice(market if same else self._facing(replace(market, cpu=cpu)))
        elif not (
            self._scenario.settings.forwards and self._as_planned(among(self._station.wanted, self._market))
        ):
            # Only the opening plan allows for the other stations, so it is kept while it can be.
            assert self._settings is not None
            self._offering.follow(self._plan(KINDS[self._settings.kind]))

    def _as_planned(self, cached: Bools) -> bool:
        """Whether the opening plan was made for this cache, demand and CPU. It then stands."""
        same = not self._demand.changed and self._station.frequency == self._market.cpu
        return same and np.array_equal(cached, self._opening.cached)

    def _plan(self, kind: Kind) -> Plan:
        game = self._scenario.settings.game
        if kind.score is not None:
            return self._by_score(kind.score(self._demand))
        if game.solver == "certified" and self._as_planned(among(self._station.wanted, self._market)):
            return self._opening

        def plan(market: Market) -> Plan:
            return solve(market, pricing=game.pricing, belief=self._belief, gap=game.gap, budget=game.budget)

        held = among(self._station.wanted, self._market)
        return best_in_time(self._estimate(), self._waits(), held, self._belief, plan)

    def _by_score(self, score: Floats) -> Plan:
        """The programs that fit, in order of score and at their best prices.

        A new program's score counts only for the share of the horizon that it would be installed for. It
        gives up none that is on its way. Where there are prices, it passes over those that would not sell, or
        not earn their cost in that time.
        """
        market, station, pricing = self._estimate(), self._station, self._scenario.settings.game.pricing
        held, waits = among(station.wanted, market), self._waits()
        new, eligible, free = waits.pending & ~held, held | (score > 0), pricing == "none"

        def ranked(shares: Floats) -> Ints:
            useful = np.where(shares > 0, score, 0.0) * shares
            order = np.lexsort((self._scenario.catalogue.precedence, ~held, -useful, ~(held & waits.pending)))
            return order[eligible[order]]

        eligible &= free or Game(market, self._belief).ceiling > 0
        for attempt in range(_REFILLS + 1):
            cached = fill_in_time(market, waits, new, ranked)
            if self._as_planned(cached):
                return self._opening
            if free:
                return solve(market, pricing="fixed", prices=np.where(cached, 0, np.nan), belief=self._belief)
            plan = price_cache(market, cached, pricing=pricing, belief=self._belief)
            revenue = revenues(market, plan) * np.where(new, waits.shares(cached), 1.0)
            if not (losing := cached & (revenue <= market.cost)).any():
                break
            eligible &= ~losing & (cached | (attempt < _REFILLS - 1))
        return plan
