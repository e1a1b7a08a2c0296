"""Turns a station's prices into offers, whose δ is worked out for the programs that are installed so far."""

from collections.abc import Callable, Iterable

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.control.station import Station
from mecnet.game.market import Market, Plan
from mecnet.game.solve import solve
from mecnet.game.theory.formulas import belief_named
from mecnet.model.model import Model
from mecnet.model.offers import NO_OFFER, Offers


def belief_of(model: Model) -> str:
    """Returns the name of the formula for δ that plans use during a run. It is a formula even under
    `measured` beliefs, since a station cannot stop for pilot runs."""
    return belief_named(model.game.belief).formula.title


def among(programs: Iterable[int], market: Market) -> Bools:
    """Returns a mask over the market's programs that is true for these `programs`."""
    mask = np.zeros(len(market.size), bool)
    mask[list(programs)] = True
    return mask


class Offering:
    """Turns a plan or a list of prices into the cache and offers of a station whose devices have no other
    place to go.

    The announced δ is that of the devices' equilibrium for the programs installed so far, in the market that
    calling `market` returns. The exception is the `opening` plan: its δ is announced even while its programs
    are still being installed, as happens without a controller.
    """

    def __init__(
        self, station: Station, belief: str, market: Callable[[], Market], opening: Plan | None = None
    ) -> None:
        self._station, self._belief, self._market = station, belief, market
        self._plan, self._at_opening = opening, opening is not None
        station.on_install = self._advise

    def follow(self, plan: Plan) -> None:
        """Has the station install a plan's programs. Once all are installed, it makes exactly the plan's
        offers."""
        self._plan, self._at_opening = plan, self._at_opening and plan is self._plan
        self._station.order(self._offers(plan.price))

    def charge(self, prices: Floats) -> None:
        """Has the station hold and offer the programs at these prices. A price of NaN leaves a program
        out."""
        self._plan, self._at_opening = None, False
        self._station.order(self._offers(prices))

    def _offers(self, prices: Floats) -> Offers:
        wanted = {j: float(prices[j]) for j in np.flatnonzero(~np.isnan(prices)).tolist()}
        plan, installed = self._plan, self._station.installed
        complete = self._at_opening or wanted.keys() <= installed
        if plan and complete and np.array_equal(prices, plan.price, equal_nan=True):
            return self._station.advise(plan)
        market = self._market()
        ready = np.where(among(installed, market), prices, np.nan)
        offers = self._station.advise(solve(market, pricing="fixed", prices=ready, belief=self._belief))
        return {j: offers.get(j) or NO_OFFER._replace(price=price) for j, price in wanted.items()}

    def _advise(self) -> None:
        self._station.wanted = self._offers(self._station.prices)
