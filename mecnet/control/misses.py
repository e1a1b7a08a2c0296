"""A station that installs a program as soon as a task misses it."""

import math

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.station import Station
from mecnet.game.market import Market, Plan
from mecnet.model.offers import HeardTasks, Offers
from mecnet.planning.evictions import Eviction
from mecnet.ranking import highest_first


class Loader:
    """Installs each program that a task misses, and makes room by evicting the programs that the rule picks.

    A program that is still waiting to be installed is never evicted, and a miss is ignored if no other room
    can be made. `times` are the seconds that each program takes to install.
    """

    def __init__(
        self, station: Station, market: Market, rule: type[Eviction], times: Floats, memory: float | None
    ) -> None:
        self._station, self._size, self._room = station, market.size, market.room
        self._rule = rule(market.size, market.cost + times, memory or math.inf)
        # Under an eviction rule, only programs that no task has asked for can tie. Of those, the least
        # popular is evicted first.
        self._rank = np.argsort(highest_first(market.popularity, market.precedence)[::-1])
        self._offers: Offers = {}

    def reprice(self, prices: Plan) -> None:
        """Applies a new price list, which has an offer for every program that fits. The cache does not
        change."""
        self._offers = self._station.advise(prices)
        self._station.order({j: self._offers[j] for j in self._station.wanted})

    def see(self, seen: HeardTasks) -> None:
        """Tells the eviction rule of the tasks heard since the last call, and installs the last one's program
        if it was a miss. Only the last can be a new miss."""
        self._rule.see(seen)
        if len(seen.program) and not seen.request[-1]:
            self._load(int(seen.program[-1]))

    def _load(self, program: int) -> None:
        station = self._station
        if program in station.wanted or program not in self._offers:
            return
        held, victims = np.fromiter(station.wanted, np.int64), []
        sizes = self._size[held]
        excess = math.fsum([*sizes.tolist(), self._size[program]]) - self._room
        held = held[sizes > 0]
        for j in station.awaited:
            held = held[held != j]
        while excess > 0 and len(held):
            victims.append(victim := self._rule.victim(held, self._rank))
            excess, held = excess - self._size[victim], held[held != victim]
        if excess <= 0:
            self._rule.replace(victims, program)
            station.swap(victims, program, self._offers[program])
