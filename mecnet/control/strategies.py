"""How the built-in controllers choose a station's cache and prices at a review."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.control.demand import DemandEstimate
from mecnet.control.offering import belief_of
from mecnet.control.swaps import Waits, best_in_time, fill_in_time, revenues
from mecnet.game.beliefs import Game
from mecnet.game.market import Market, Plan
from mecnet.game.network.responses import ResponseSearch
from mecnet.game.numeric import ratio
from mecnet.game.solve import price_cache, solve
from mecnet.model.model import Model

# How often a review fills the room of programs that turn out not to sell.
_REFILLS = 3

SCORES: dict[str, Callable[[DemandEstimate], Floats]] = {
    "lfu": lambda demand: demand.frequency,
    "lru": lambda demand: ratio(np.ones(len(demand.idle)), demand.idle, math.inf),
}
"""The score of each program under the controllers that cache the highest-scoring ones. A score is in
proportion to an estimated rate of tasks."""


def most_profitable(model: Model, market: Market, waits: Waits, held: Bools) -> Plan:
    """The `adaptive` controller's plan."""
    game, belief = model.game, belief_of(model)

    def plan(market: Market) -> Plan:
        return solve(market, pricing=game.pricing, belief=belief, gap=game.gap, budget=game.budget)

    return best_in_time(market, waits, held, belief, plan)


def highest_scoring(
    model: Model, market: Market, waits: Waits, held: Bools, score: Floats, known: Plan | None
) -> Plan:
    """Returns the plan that fills the cache in order of score and sets the best prices. It returns `known` if
    that plan has the same cache.

    A new program's score is multiplied by the share of the horizon for which it would be installed. A program
    that is waiting to be installed is never given up. If the station charges, it skips programs that would
    not sell, or would not earn their cost in that time.
    """
    belief, free = belief_of(model), not model.game.charges
    new, eligible = waits.pending & ~held, held | (score > 0)
    assert market.precedence is not None
    precedence = market.precedence

    def ranked(shares: Floats) -> Ints:
        useful = np.where(shares > 0, score, 0.0) * shares
        order = np.lexsort((precedence, ~held, -useful, ~(held & waits.pending)))
        return order[eligible[order]]

    eligible &= free or market.has_queues or Game(market, belief).ceiling > 0
    for attempt in range(_REFILLS + 1):
        cached = fill_in_time(market, waits, new, ranked)
        if known and np.array_equal(cached, known.cached):
            return known
        if free:
            return solve(market, pricing="fixed", prices=np.where(cached, 0, np.nan), belief=belief)
        plan = price_cache(market, cached, pricing=model.game.pricing, belief=belief)
        revenue = revenues(market, plan) * np.where(new, waits.shares(cached), 1.0)
        if not (losing := cached & (revenue <= market.cost)).any():
            break
        eligible &= ~losing & (cached | (attempt < _REFILLS - 1))
    return plan


def best_response(
    search: ResponseSearch,
    tolerance: float,
    station: int,
    prices: Floats,
    plan: Plan,
    worth: Callable[[float], float] | None,
) -> Plan:
    """Returns a competing station's best response to the other stations' offers.

    The search starts from its present `prices`, and from a `plan` that took the others' δ as fixed. Prices
    are searched again, since the tasks that it wins make the other stations faster.

    `worth` corrects the revenue a second of the plan's cache for its cost and its installation time. The
    station then changes its cache only if that pays. Without `worth`, it always takes the plan's cache.
    """

    def searched(*starts: Floats) -> tuple[Floats, float]:
        best, first, gain = search.from_starts(station, [np.nan_to_num(each, nan=np.inf) for each in starts])
        # A gain within the tolerance of the opening equilibrium is not worth a move.
        moves = not gain <= tolerance * abs(first)
        return (np.where(np.isinf(best), np.nan, best), first + gain) if moves else (starts[0], first)

    if np.array_equal(plan.cached, ~np.isnan(prices)):
        prices = searched(prices, plan.price)[0]
    elif worth is None:
        prices = searched(plan.price)[0]
    else:
        (prices, kept), (other, changed) = searched(prices), searched(plan.price)
        prices = other if worth(changed) > kept * (1 + tolerance) else prices
    return replace(plan, cached=~np.isnan(prices), price=prices, tie=np.ones(len(prices)))
