"""The offers that a station makes to its devices, and the requests and misses that it hears from them."""

import math
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.market import Plan
from mecnet.game.priors.prior import BAND


def tie_band(threshold: Floats, band: float = BAND) -> tuple[Floats, Floats]:
    """Returns the lowest and the highest θ that count as equal to the threshold above which tasks offload."""
    return threshold * (1 - band), threshold * (1 + band)


class Offer(NamedTuple):
    """A program's price and δ at a place, and the θ above which a task should offload.

    A task offloads if its θ is above `high`, and with probability `tie` if θ is between `low` and `high`. In
    a network, the routing's weights divide tied tasks instead. `probability` is the share of tasks that is
    expected to offload.
    """

    price: float
    delta: float
    low: float
    high: float
    tie: float
    probability: float

    def repriced(self, price: float) -> "Offer":
        shift = price - self.price
        return self._replace(price=price, low=self.low + shift, high=self.high + shift)


NO_OFFER = Offer(math.nan, 0.0, math.inf, math.inf, 0.0, 0.0)

Offers = dict[int, Offer]
"""A place's offers, keyed by program number."""


def offers_of(plan: Plan) -> Offers:
    band = tie_band(plan.threshold, plan.band)
    terms = np.column_stack([plan.price, plan.delta, *band, plan.tie, plan.offload])
    return {j: Offer._make(terms[j].tolist()) for j in np.flatnonzero(plan.cached).tolist()}


class HeardTasks(NamedTuple):
    """The tasks that a station heard of, as requests to offload or as misses, in one period while it was
    up."""

    time: Floats
    program: Ints
    request: Bools
    """True for a request to offload, False for a miss."""
    probability: Floats
    """The offloading probability of the offer that a request answers. Ignored for a miss."""
