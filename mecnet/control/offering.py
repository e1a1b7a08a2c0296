"""Putting a plan on offer while its programs are still being installed."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.control.station import Station
from mecnet.game.market import Market, Plan
from mecnet.game.solve import solve
from mecnet.game.theory.formulas import belief_named
from mecnet.model.offers import Offer, offers_of
from mecnet.scenario.model import Scenario


def belief_of(scenario: Scenario) -> str:
    """A station cannot stop to emulate itself, so a measured belief gives way to a formula."""
    return belief_named(str(scenario.settings.game.belief)).formula.title


def among(programs: Iterable[int], market: Market) -> Bools:
    """A mask of these programs."""
    mask = np.zeros(len(market.size), bool)
    mask[list(programs)] = True
    return mask


class Offering:
    """Orders a station's programs, and announces the devices' equilibrium among those installed by now.

    `market` gives the game as the station sees it at the time.
    """

    def __init__(self, station: Station, plan: Plan, belief: str, market: Callable[[], Market]) -> None:
        self._station, self._belief, self._market = station, belief, market
        self._plan: Plan | None = plan
        self._prices = plan.price
        station.on_install = self._advise

    def follow(self, plan: Plan) -> None:
        """Once all is installed, the offers are the plan's own, with its ties."""
        self._plan, self._prices = plan, plan.price
        self._station.order(self._offers(plan.price))

    def charge(self, prices: Floats) -> None:
        """NaN for the programs not to hold."""
        self._plan, self._prices = None, prices
        self._station.order(self._offers(prices))

    def offloading(self) -> Floats:
        """The offloading probability of each program on offer, and NaN for the others.

        At a price that an event has set it is not known. It is then given as 0, so that nothing is inferred.
        """
        probability = np.full(len(self._prices), np.nan)
        for j, offer in self._station.offers.items():
            probability[j] = offer.probability * (offer.price == self._prices[j])
        return probability

    def _offers(self, prices: Floats) -> dict[int, Offer]:
        wanted = {j: float(prices[j]) for j in np.flatnonzero(~np.isnan(prices)).tolist()}
        planned = {j: offer.price for j, offer in offers_of(self._plan).items()} if self._plan else None
        if self._plan and wanted == planned and wanted.keys() <= self._station.installed:
            return self._station.advise(self._plan)
        market = self._market()
        ready = np.where(among(self._station.installed, market), prices, np.nan)
        offers = self._station.advise(solve(market, pricing="fixed", prices=ready, belief=self._belief))
        return {j: offers.get(j) or Offer(price, 0, math.inf, math.inf, 0, 0) for j, price in wanted.items()}

    def _advise(self) -> None:
        prices = np.full(len(self._prices), np.nan)
        for j, offer in self._station.wanted.items():
            prices[j] = offer.price
        self._station.wanted = self._offers(prices)
