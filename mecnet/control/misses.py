"""A station that installs a program as soon as a task misses it."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.evictions import Eviction
from mecnet.control.station import Station
from mecnet.game.market import Closed, Market, Plan
from mecnet.game.solve import price_cache, solve
from mecnet.model.offers import Sightings
from mecnet.ranking import highest_first
from mecnet.scenario.model import Scenario

# The least share of the tasks that a program is priced for. One that nobody wants yet needs a price too.
_RARE = 1e-6


def installation_times(scenario: Scenario, station: int) -> Floats:
    """Of each program, download included, with the backhaul to itself."""
    routes, catalogue = scenario.layout.routes, scenario.catalogue
    rate = routes.rate[routes.path(station)].min(initial=math.inf)
    download = np.where(catalogue.bits > 0, catalogue.bits / rate + routes.delay[station], 0.0)
    return catalogue.install_time + download


def long_run(market: Market, rule: type[Eviction], times: Floats) -> tuple[Floats, bool]:
    """The share of the time that each program is held or on its way, and whether that is exact."""
    shares, wanted = np.zeros(len(times)), (market.popularity > 0) & (market.size <= market.room)
    shares[wanted & (market.size == 0)] = 1.0
    if not (rivals := wanted & (market.size > 0)).any():
        return shares, True
    columns = (column[rivals] for column in (market.popularity, market.size, market.cost + times))
    rate, size, penalty = columns
    shares[rivals], exact = rule.held(rate, size, penalty, market.room)
    return shares.clip(0, 1), exact


@lru_cache(maxsize=16)
def price_list(
    market: Market, rule: type[Eviction], times: tuple[float, ...], pricing: str, belief: str
) -> Plan:
    """An offer for every program that fits. The cache changes too often to be priced each time, so these
    are the best prices, and the δ, for the tasks that are expected to find their program installed."""
    held, process = long_run(market, rule, np.array(times))[0], market.process
    if isinstance(process, Closed) and market.local_time is not None:
        missing = float(market.popularity * (1 - held) @ market.local_time)
        process = replace(process, think_time=process.think_time + missing)
    fitting, served = market.size <= market.room, np.maximum(market.popularity * held, _RARE)
    market = replace(market, popularity=served, storage=math.inf, cost=np.zeros(len(held)), process=process)
    if pricing == "none":
        return solve(market, pricing="fixed", prices=np.where(fitting, 0, np.nan), belief=belief)
    return price_cache(market, fitting, pricing=pricing, belief=belief)


class Loader:
    """Orders each program that is missed, in place of those that the rule evicts first.

    A program that is on its way is never evicted, and a miss that finds no other room is let go. In a
    network, `listed` is its price list for the opening market, which allows for the other places.
    """

    def __init__(
        self,
        scenario: Scenario,
        station: Station,
        market: Market,
        rule: type[Eviction],
        belief: str,
        listed: Plan | None = None,
    ) -> None:
        settings, times = scenario.settings, installation_times(scenario, station.number)
        memory = (settings.controller and settings.controller.memory) or math.inf
        self._station, self._size, self._room = station, market.size, market.room
        self._rule = rule(market.size, market.cost + times, memory)
        # Only programs that were never wanted tie under a rule, and of those the least popular goes first.
        self._rank = np.argsort(highest_first(market.popularity, market.precedence)[::-1]).tolist()
        self._pricing = (rule, tuple(times.tolist()), settings.game.pricing, belief)
        self._listed = {market: listed}
        self.reprice(market)

    def reprice(self, market: Market) -> None:
        """Sets all prices for this market, and keeps the cache."""
        self._offers = self._station.advise(self._listed.get(market) or price_list(market, *self._pricing))
        self._station.order({j: self._offers[j] for j in self._station.wanted})

    def see(self, seen: Sightings) -> None:
        """Takes in the tasks since the last call, of which only the last may be a new miss."""
        self._rule.see(seen)
        if len(seen.program) and not seen.request[-1]:
            self._load(int(seen.program[-1]))

    def _load(self, program: int) -> None:
        station = self._station
        if program in station.wanted or program not in self._offers:
            return
        excess, victims = math.fsum(self._size[[*station.wanted, program]]) - self._room, []
        removable = [j for j in station.wanted if j in station.installed and self._size[j]]
        for j in self._rule.order(sorted(removable, key=self._rank.__getitem__)):
            if excess <= 0:
                break
            excess -= self._size[j]
            victims.append(j)
        if excess <= 0:
            self._rule.replace(victims, program)
            station.installed -= set(victims)  # Their running tasks keep a copy.
            kept = {j: offer for j, offer in station.wanted.items() if j not in victims}
            station.order(kept | {program: self._offers[program]})
