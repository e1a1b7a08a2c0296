"""The process of a station under a controller: it watches demand, and reviews its offers every period."""

import math
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.catchment import Catchment
from mecnet.control.cold_starts import opening_prices
from mecnet.control.custom import CustomController
from mecnet.control.demand import DemandEstimate, at_speed
from mecnet.control.misses import Loader
from mecnet.control.network import Situation, StationNetwork
from mecnet.control.offering import Offering, among, belief_of
from mecnet.control.station import Station
from mecnet.control.strategies import SCORES, best_response, highest_scoring, most_profitable
from mecnet.control.swaps import Waits, revenues
from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import AT_ONCE, STATIONS
from mecnet.engines.plane import DataPlane
from mecnet.game.market import Market, Plan, Rounds
from mecnet.model.offers import HeardTasks, offers_of
from mecnet.model.setup import Setup
from mecnet.model.views import StationView
from mecnet.planning.evictions import eviction_of
from mecnet.planning.network import rules_of
from mecnet.planning.price_lists import installation_times, price_list

# In a closed stream, the tasks at the CPU are counted this many times in each `controller.period`.
_LOOKS = 8
# The δ of a cloud with limited cores must change by this share before a station plans again because of it.
_SAME_CLOUD = 0.01


def start_controls(plane: DataPlane, stations: list[Station]) -> dict[int, "Reviewer"]:
    """Starts the controller of each station that has one, and returns them by station."""
    setup = plane.equipment.setup
    network = StationNetwork(plane, stations) if setup.controlled and setup.routing else None
    controlled = (station for station in stations if setup.controls(station.number))
    return {station.number: Reviewer(plane.clock, setup, station, network) for station in controlled}


class Reviewer:
    """Runs one station's controller. `network` is None unless tasks have other places to go.

    If `defers` is set, a user's controller is not called. The view of the station that the controller would
    get is left in `undecided`, and the code that steps the clock must pass the prices to `charge` before the
    next step.
    """

    def __init__(self, clock: Clock, setup: Setup, station: Station, network: StationNetwork | None) -> None:
        number, control = station.number, setup.model.control
        assert control is not None
        self._clock, self._setup, self._station, self._network = clock, setup, station, network
        self._scenario, self._model, self._control = setup.scenario, setup.model, control
        self._period, self._belief = control.period or math.inf, belief_of(setup.model)
        self._times = installation_times(setup.scenario, number)
        # `_market` has the station's latest estimate of its demand, and its CPU speed. `_answered` is the
        # market for which the station last set its offers.
        self._market = self._answered = setup.markets[number]
        self._plan, self._prices = setup.plans[number], setup.plans[number].price
        self._cloud_delta = setup.routing.cloud_delta if setup.routing else np.zeros(0)
        self._planned_for = self._opened_with = self._basis(network.announced if network else None)
        self.custom: CustomController | None = None
        if setup.controller is not None:
            self.custom = CustomController(setup.controller, station, setup.scenario.catalogue)
        self.defers = False
        self.undecided: StationView | None = None
        self._seen: list[HeardTasks] = []
        self._loader: Loader | None = None
        self._rule = eviction_of(setup.model)
        station.observe(self.look if self._rule else None)
        if self._rule:
            self._loader = Loader(station, self._market, self._rule, self._times, control.memory)
            self._plan = opening_prices(setup)[number]
            self._loader.reprice(self._plan)
            if network:
                network.loaders[number], station.on_install = self._loader.reprice, None
        elif not network:
            self._offering = Offering(station, self._belief, lambda: self._ahead(self._market), self._plan)
        if control.period:
            self._demand = DemandEstimate(setup, number, control.period, control.memory or control.period)
            self._catchment = network and Catchment(clock, setup, number, network)
            clock.process(self._run())

    def _run(self) -> Steps:
        station, catchment, estimate, review = self._station, self._catchment, self._market, 1
        looks = max(_LOOKS if self._model.arrivals.closed else 1, catchment.looks if catchment else 1)
        if self._setup.controller_opens(station.number):
            yield from self._ask()
        while review * self._period < self._scenario.duration:
            was_up, outages, before, at_cpu = station.up, station.outages, self._offloading(), 0.0
            for look in reversed(range(looks)):
                yield self._clock.at((review - look / looks) * self._period, STATIONS)
                at_cpu += station.present / looks
                if catchment and catchment.looks > 1:
                    catchment.advance()
            pull = catchment.close() if catchment else None
            self.look()
            seen = HeardTasks._make(map(np.concatenate, zip(*self._seen, strict=True)))
            self._seen.clear()
            review += 1
            # A period with an outage in it would read as a fall in demand.
            if not was_up or station.outages != outages:
                continue
            self._demand.offered(station.offers, self._announced_for())
            self._demand.update(self._clock.now, seen, before, self._offloading(), at_cpu, pull)
            if self._demand.market is not estimate:
                estimate = self._market = self._demand.market
            self._market = at_speed(self._market, station.frequency)
            if self._network:
                self._network.markets[station.number] = self._market
                yield self._clock.at(self._clock.now, STATIONS)  # All stations estimate before any plans.
            if self.custom:
                yield from self._ask()
            else:
                self._review()

    def _announced_for(self) -> Market:
        """The market for which the present offers were worked out."""
        return self._network.announced.markets[self._station.number] if self._network else self._answered

    def look(self) -> None:
        """Reads the requests and misses that the station has heard since the last call."""
        seen = self._station.sightings()
        if self._loader:
            self._loader.see(seen)
        if self._period < math.inf:
            self._seen.append(seen)

    def _offloading(self) -> Floats:
        """Returns the offloading probability of each program on offer, and NaN for the others.

        The probability is unknown at a price that an event has set. It is then given as 0, so that no demand
        is inferred from it.
        """
        probability = np.full(len(self._prices), np.nan)
        for j, offer in self._station.offers.items():
            probability[j] = offer.probability * (offer.price == self._prices[j])
        return probability

    def _ask(self) -> Steps:
        """Asks a user's controller for its cache and prices, and applies its answer."""
        assert self.custom is not None
        now = self._clock.now
        if self.defers:
            self.undecided = self.custom.view(now, self._demand)
            yield self._clock.at(now, AT_ONCE)
        elif (prices := self.custom.review(now, self._demand)) is not None:
            self.charge(prices)
        elif not now:
            self.open_as_planned()

    def open_as_planned(self) -> None:
        """Opens the station as the scenario would, for when a user's controller returns None at time 0."""
        if not self._control.start_empty:
            self._station.preinstall(offers := offers_of(self._plan))
            self._station.order(offers)

    def charge(self, prices: Floats) -> None:
        """Applies the prices that a user's controller chose. A price of NaN means that the program is not to
        be cached."""
        station, self._prices, self._answered = self._station, prices, self._market
        if not self._clock.now:
            station.preinstall(np.flatnonzero(~np.isnan(prices)).tolist())
        if self._network:
            station.order(self._network.ask(station.number, prices))
        elif self._basis(None) == self._opened_with and np.array_equal(prices, self._plan.price, True):
            self._offering.follow(self._plan)
        else:
            self._offering.charge(prices)

    def _basis(self, situation: Situation | None) -> object:
        """Returns the inputs that a built-in controller plans from. Its plan is reused for as long as they
        stay equal."""
        if situation and self._model.game.competing:
            return situation
        if situation and self._model.cloud and self._model.cloud.cores:
            delta = situation.routing.cloud_delta
            if not np.allclose(delta, self._cloud_delta, rtol=_SAME_CLOUD, atol=0):
                self._cloud_delta = delta
        return self._market, self._cloud_delta.tobytes()

    def _review(self) -> None:
        station, network = self._station, self._network
        situation = network.outlook() if network else None
        basis, known = self._basis(situation), None
        if basis == self._planned_for and not station.installing:
            known = self._plan
        elif basis == self._opened_with and not self._loader:
            known = self._setup.plans[station.number]
        plan = (known or self._price_list(situation)) if self._loader else self._choose(situation, known)
        ties = None if plan is known else plan.tie
        self._plan, self._planned_for, self._prices, self._answered = plan, basis, plan.price, self._market
        if network:
            offers = network.ask(station.number, plan.price, ties)
            if not self._loader:
                station.order(offers)
        elif self._loader:
            self._loader.reprice(plan)
        else:
            self._offering.follow(plan)

    def _facing(self, situation: Situation | None) -> Market:
        """Returns the station's residual market: its demand without the tasks that would go to the cloud or
        to competing stations instead. `situation` has all stations' markets and offers."""
        number, market = self._station.number, self._market
        if situation and self._model.game.competing:
            return replace(situation.search.residual(number), cost=market.cost)
        cloud = situation.routing.beside_cloud if situation and self._model.cloud else None
        return cloud.market(number, market) if cloud else market

    def _price_list(self, situation: Situation | None) -> Plan:
        assert self._rule is not None
        times, pricing = tuple(self._times.tolist()), self._model.game.pricing
        return price_list(self._facing(situation), self._rule, times, pricing, self._belief)

    def _choose(self, situation: Situation | None, known: Plan | None) -> Plan:
        """Returns a built-in controller's next plan. `known` is a plan already made from the same inputs, if
        there is one."""
        model, station, score = self._model, self._station, SCORES.get(self._control.kind)
        held, waits = among(station.wanted, self._market), self._waits()
        # Unless `game.solver` is `certified`, the opening plan may not be optimal, so it is solved again even
        # if nothing has changed.
        beatable = model.game.solver != "certified" and known is self._setup.plans[station.number]
        if known and not (score or beatable) and np.array_equal(held, known.cached):
            return known
        market = self._ahead(self._facing(situation))
        if score:
            plan = highest_scoring(model, market, waits, held, score(self._demand), known)
        else:
            plan = most_profitable(model, market, waits, held)
        if plan is known or not (situation and model.game.competing):
            return plan

        def worth(revenue: float) -> float:
            earned = revenues(market, plan)
            in_time = float(earned @ waits.shares(plan.cached)) / (float(earned.sum()) or 1.0)
            return revenue * in_time - float(market.cost @ plan.cached) / self._horizon()

        tolerance = rules_of(self._scenario).tolerance
        return best_response(
            situation.search, tolerance, station.number, station.prices, plan, None if score else worth
        )

    def _horizon(self) -> float:
        """The seconds ahead that a plan is made for. After the stream's end, that is one period."""
        left = self._scenario.duration - self._clock.now
        return min(left if left > 0 else self._period, self._control.horizon or math.inf)

    def _waits(self) -> Waits:
        """Returns how long each program would take to be installed, if its download had the backhaul to
        itself."""
        station, horizon, busy = self._station, self._horizon(), 0.0
        pending = ~among(station.installed, self._market)
        times = self._times * pending
        if station.loading:
            program, since = station.loading
            busy, times[program] = max(float(times[program]) - (self._clock.now - since), 0.0), 0.0
        return Waits(busy / horizon, times / horizon, pending)

    def _ahead(self, market: Market) -> Market:
        """Returns the market to plan the rest of the run with. Its duration is the planning horizon, its CPU
        has the station's present speed, and programs that the station has already paid for cost nothing."""
        assert not isinstance(market.process, Rounds)
        left = market.process.duration * self._horizon() / self._scenario.duration
        cost = np.where(among(self._station.paid, market), 0.0, market.cost)
        process = replace(market.process, duration=left)
        return replace(market, cpu=self._station.frequency, cost=cost, process=process)
