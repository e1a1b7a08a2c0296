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

# The most times that one review drops the programs that would not earn their cost, and fills the cache again.
_REFILLS = 3

SCORES: dict[str, Callable[[DemandEstimate], Floats]] = {
    "lfu": lambda demand: demand.frequency,
    "lru": lambda demand: ratio(np.ones(len(demand.idle)), demand.idle, math.inf),
}
"""The score of each program under the controllers that cache the highest-scoring ones. A score is in
proportion to an estimated rate of tasks."""


def most_profitable(model: Model, market: Market, waits: Waits, held: Bools) -> Plan:
    """Returns the `adaptive` controller's plan: the cache and prices with the most profit, allowing for the
    time that new programs take to install."""
    game, belief = model.game, belief_of(model)

    def plan(market: Market) -> Plan:
        return solve(market, pricing=game.pricing, belief=belief, gap=game.gap, budget=game.budget)

    return best_in_time(market, waits, held, belief, plan)


def highest_scoring(
    model: Model, market: Market, waits: Waits, held: Bools, score: Floats, known: Plan | None
) -> Plan:
    """Returns a plan that caches programs in descending order of `score`, at the best prices for that cache.
    If the earlier plan `known` has the same cache, it is returned without solving again.

    A new program's score is multiplied by the share of the planning horizon that is left once the program is
    installed. A program that is already waiting to be installed keeps its place. A station that charges skips
    any program that would not sell, or would not earn back its cost within the horizon.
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

    `plan` is a first answer, which took the other stations' δ as fixed. In fact their δ falls when this
    station wins tasks from them, so a search refines the prices, starting from the plan's prices and from the
    station's present `prices`.

    If the plan has a different cache, the station switches to it only if that earns more than its present
    cache. For this comparison, `worth` converts the new cache's revenue a second into its value after costs
    and installation delays. If `worth` is None, the station always switches.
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
