"""What a change of cache is worth, when a new program earns nothing until it is downloaded and installed."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.beliefs import Game
from mecnet.game.market import Market, Plan
from mecnet.game.pricing.knapsack import fill
from mecnet.game.solve import solve
from mecnet.game.theory.delays import predict_plan


@dataclass(frozen=True, eq=False)
class Waits:
    """How long a station needs to install programs, one at a time. Times are fractions of the planning
    horizon."""

    busy: float
    """The time that the installation in progress still needs."""
    times: Floats
    """The time that each program's own download and installation would take."""
    pending: Bools
    """A mask of the programs that are not installed."""

    def shares(self, cached: Bools) -> Floats:
        """Returns the share of the planning horizon for which each program would be on offer, if the `cached`
        ones were installed in order of their numbers.

        For a program that is not in `cached`, it is the share if that program were installed first.
        """
        ready = self.busy + np.where(cached, np.cumsum(self.times * cached), self.times)
        return np.where(self.pending, np.maximum(1 - np.where(self.times > 0, ready, self.busy), 0.0), 1.0)


def revenues(market: Market, plan: Plan) -> Floats:
    """Returns each program's expected revenue under a plan, over the whole planning horizon."""
    expected, price = predict_plan(market, plan), np.nan_to_num(plan.price)
    takings: Floats = expected.tasks * market.popularity * plan.offload * expected.workload * price
    return takings


def fill_in_time(market: Market, waits: Waits, new: Bools, ranked: Callable[[Floats], Ints]) -> Bools:
    """Fills the cache greedily, allowing for installation times, and returns a mask of the chosen programs.

    `ranked` is given the share of the planning horizon for which each program would be on offer, and returns
    the programs in order of preference. Programs are installed one at a time, so choosing a `new` program
    delays the other new ones, and the rest are ranked again. A program is skipped if it does not fit, or
    would not be ready within the horizon.
    """
    cached, busy = np.zeros(len(new), bool), waits.busy
    while True:
        shares = np.where(new, 1 - busy - waits.times, 1.0)
        order = ranked(np.maximum(shares, 0.0))
        order = order[(shares[order] > 0) & ~cached[order]]
        filled = fill(cached, order, market.size, market.room)
        order = order[filled[order]]
        if not (slow := np.flatnonzero(new[order] & (waits.times[order] > 0))).size:
            return filled
        cached[order[: slow[0] + 1]] = True
        busy += float(waits.times[order[slow[0]]])


def _worth(market: Market, plan: Plan, waits: Waits, belief: str) -> float:
    """Returns a plan's profit over the horizon, summed over the intervals between its programs'
    installations."""
    free, shares = replace(market, cost=np.zeros(len(market.cost))), waits.shares(plan.cached) * plan.cached
    levels, total = np.union1d(shares, [0.0]), -float(market.cost @ plan.cached)
    for level, length in zip(levels[1:], np.diff(levels), strict=True):
        prices = np.where(shares >= level, plan.price, np.nan)
        total += length * solve(free, pricing="fixed", prices=prices, belief=belief).profit
    return total


def best_in_time(
    market: Market, waits: Waits, held: Bools, belief: str, plan: Callable[[Market], Plan]
) -> Plan:
    """Returns the most profitable of a few candidate plans, given that a program earns nothing until it is
    installed.

    The function `plan` solves a market as if installation took no time, and its plain answer is one
    candidate. The others come from raising each program's cost by the revenue that it would lose before it is
    installed. One of those also rules out every program that takes time to install and is not `held` already.
    """
    prompt = plan(market)
    if (waits.shares(prompt.cached)[prompt.cached] == 1).all():
        return prompt
    ceiling = Game(replace(market, cost=np.zeros(len(market.cost))), belief).ceiling
    earned = revenues(market, prompt)
    likely = np.where(prompt.cached, earned, ceiling * earned.sum() / (ceiling @ prompt.cached or 1.0))

    def charged(shares: Floats) -> Plan:
        lost = np.where(shares > 0, likely * (1 - shares), 2 * ceiling)
        # A solver that goes by popularity ignores costs. So a program that would be ready too late is also
        # given a size that does not fit.
        size = np.where((shares > 0) | np.isinf(market.room), market.size, 2 * market.room + 1)
        return plan(replace(market, cost=market.cost + lost, size=size))

    singly = waits.shares(np.zeros(len(ceiling), bool))
    plans, at_hand = [charged(singly)], held | (singly == 1)
    if (plans[0].cached & ~at_hand).any():
        if not np.array_equal(queued := waits.shares(plans[0].cached), singly):
            plans.append(charged(queued))
        plans.insert(0, charged(singly * at_hand))
    distinct = {option.cached.tobytes(): option for option in [*plans, prompt]}
    timely = [option for option in distinct.values() if waits.shares(option.cached)[option.cached].all()]
    return max(timely or plans[:1], key=lambda option: _worth(market, option, waits, belief))
