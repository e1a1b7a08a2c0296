"""Keeps the devices' equilibrium across all places up to date while controllers change the stations' offers.

One station's new price moves tasks to or from the others. So every station's δ, the division of tied tasks,
the δ of a cloud with limited cores and each band's stretch are worked out again, as they were for the opening
plan.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.cold_starts import opening_prices
from mecnet.control.demand import at_speed
from mecnet.control.station import Station
from mecnet.engines.order import STATIONS
from mecnet.engines.plane import DataPlane
from mecnet.game.market import Market, Plan
from mecnet.game.network.deviations import PresentOffers
from mecnet.game.network.responses import ResponseSearch
from mecnet.game.network.routing import Routing
from mecnet.game.network.solve import offer_of
from mecnet.model.offers import Offers, offers_of
from mecnet.model.setup import Setup
from mecnet.planning.evictions import eviction_of
from mecnet.planning.network import devices_answer, rules_of
from mecnet.planning.price_lists import held_shares

# Announcements come after all else that stations do in an instant, and before any task moves.
_ANNOUNCING = STATIONS + 1


def _fingerprint(market: Market) -> tuple[object, ...]:
    """Returns a key by which replications that estimate the same market can share its equilibrium."""
    return market.priors, market.cpu, market.devices, market.process, market.popularity.tobytes()


@dataclass(frozen=True)
class Situation:
    """Each station's market and offer, and the equilibrium that they lead to, worked out on demand."""

    setup: Setup
    markets: tuple[Market, ...] = field(compare=False)
    """Each station's market. A station that is down has no devices in it, since they can reach no place."""
    prices: Floats = field(compare=False)
    """The price at each station of each program, or NaN where it is not on offer."""
    ties: Floats = field(compare=False)
    """For each station and program, the share of the tasks with θ at the threshold that the station means to
    serve."""
    key: tuple[object, ...] = field(init=False)

    def __post_init__(self) -> None:
        offer = (np.nan_to_num(self.prices, nan=-1).tobytes(), self.ties.tobytes())
        object.__setattr__(self, "key", (*map(_fingerprint, self.markets), *offer))

    @cached_property
    def equilibrium(self) -> tuple[tuple[Plan, ...], Routing]:
        setup = self.setup
        assert setup.routing is not None
        if self == _opening(setup):
            return opening_prices(setup), setup.routing
        rule = eviction_of(setup.model)
        held = held_shares(setup.scenario, self.markets, rule) if rule else None
        plans = map(_offering, setup.plans, self.prices, self.ties)
        return devices_answer(setup.scenario, self.markets, tuple(plans), held)

    @property
    def routing(self) -> Routing:
        return self.equilibrium[1]

    @cached_property
    def search(self) -> ResponseSearch:
        """The optimiser that finds a station's best prices against the other places' present offers. It
        scores candidate prices by the station's revenue a second, after the devices have reached their new
        equilibrium."""
        game = self.routing.game
        assert game is not None
        free = tuple(replace(market, cost=np.zeros(len(market.cost))) for market in game.markets)
        cloud, rules = self.setup.model.cloud, replace(rules_of(self.setup.scenario), recache=False)
        prices = offer_of(self.equilibrium[0], cloud.price if cloud else np.inf).price
        return ResponseSearch(PresentOffers(replace(game, markets=free), prices, 1.0), rules)


def _offering(plan: Plan, prices: Floats, ties: Floats) -> Plan:
    """Returns a copy of a plan with new `prices` and the same δ. A price of NaN leaves a program out of the
    cache. `ties` has each program's probability that a task exactly at the threshold offloads."""
    cached = ~np.isnan(prices)
    threshold = np.where(cached, plan.delta + prices, np.inf)
    return replace(plan, cached=cached, price=prices, threshold=threshold, tie=ties)


@lru_cache(maxsize=4)
def _opening(setup: Setup) -> Situation:
    plans = opening_prices(setup)
    return Situation(
        setup, setup.markets, np.array([p.price for p in plans]), np.array([p.tie for p in plans])
    )


@lru_cache(maxsize=16)
def _remembered(situation: Situation) -> Situation:
    """Returns an earlier situation (all stations' markets and offers) that equals this one, if any, so that
    its equilibrium is reused."""
    return situation


class StationNetwork:
    """Coordinates the stations' controllers in a network. It keeps each controller's latest market estimate
    and prices, works out the devices' equilibrium under them, and has the stations announce the resulting
    offers."""

    def __init__(self, plane: DataPlane, stations: list[Station]) -> None:
        self._plane, self._clock, self._setup = plane, plane.clock, plane.equipment.setup
        self.stations = stations
        self.announced = _opening(self._setup)
        self.markets = list(self._setup.markets)
        """Each station's market, as its controller last estimated it."""
        self.loaders: dict[int, Callable[[Plan], None]] = {}
        """For each station that installs a program when a task misses it, the function to call with the
        station's new price list."""
        self.watchers: list[Callable[[], None]] = []
        """Functions that are called just before `announced`, the markets and offers in force, changes."""
        self._prices, self._ties = self.announced.prices.copy(), self.announced.ties.copy()
        self._outlook = -1.0, self.announced
        self._due = self._active = False
        for station in stations:
            station.on_install = self._installed
            station.watchers.append(partial(self._back_up, station))

    def outlook(self) -> Situation:
        """Returns all stations' markets and offers as they were before any station acted at this instant, so
        that no station gains from the order in which they act."""
        if self._outlook[0] != self._clock.now:
            self._outlook = self._clock.now, self._situation()
        return self._outlook[1]

    def ask(self, number: int, prices: Floats, ties: Floats | None = None) -> Offers:
        """Records a station's new prices, and returns provisional offers. They hold until the new equilibrium
        is announced, later in the same instant."""
        if ties is None:
            ties = np.where(prices == self._prices[number], self._ties[number], 1.0)
        self._prices[number], self._ties[number], self._active = prices, ties, True
        self._schedule()
        plan = self.announced.equilibrium[0][number]
        return offers_of(_offering(plan, prices, plan.tie))

    def _installed(self) -> None:
        if self._active:
            self._schedule()

    def _back_up(self, station: Station) -> None:
        """Announces again when a station comes back up, since its δ while it was down was that of an idle
        CPU."""
        if self._active and station.up and not station.on_air:
            self._schedule()

    def _schedule(self) -> None:
        if not self._due:
            self._due = True
            self._clock.at(self._clock.now, _ANNOUNCING).callbacks.append(lambda _: self._announce())

    def _wanted(self, station: Station) -> Floats:
        return self._prices[station.number] if station.number in self.loaders else station.prices

    def _situation(self) -> Situation:
        setup, opening = self._setup, _opening(self._setup)
        markets, prices = [], np.array([self._wanted(station) for station in self.stations])
        for station, market in zip(self.stations, self.markets, strict=True):
            market = at_speed(market, station.frequency)
            markets.append(market if station.up else replace(market, devices=0))
            if not station.up:
                prices[station.number] = np.nan
        # The opening equilibrium holds even while the opening programs are still being installed, as it does
        # without a controller.
        if Situation(setup, tuple(markets), prices, self._ties) == opening:
            return opening
        for station in self.stations:
            if station.number not in self.loaders:
                prices[station.number, [*station.wanted.keys() - station.installed]] = np.nan
        return _remembered(Situation(setup, tuple(markets), prices, self._ties.copy()))

    def _announce(self) -> None:
        self._due, situation = False, self._situation()
        if situation == self.announced or not any(market.devices for market in situation.markets):
            return
        plans, routing = situation.equilibrium
        for watcher in self.watchers:
            watcher()
        self.announced = situation
        self._plane.reroute(routing)
        for station, plan in zip(self.stations, plans, strict=True):
            plan = _offering(plan, self._wanted(station), plan.tie)
            if load := self.loaders.get(station.number):
                load(plan)
            else:
                station.order(station.advise(plan))
