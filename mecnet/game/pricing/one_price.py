"""The best uniform price for a cache, under a belief for which branch and bound does not apply.

Trying a price means solving an equilibrium, so ranges of prices are skipped when an upper bound shows that
they cannot win. The bound rests on three facts: raising the price sells no more cycles, lowering it causes no
less delay, and sales cannot exceed the CPU's capacity. Under a limit on admission a higher price can sell
more cycles, since it keeps small tasks away and frees their slots for large ones. It can also do so if the
CPU's speed-up falls with more tasks. The bound then uses only the capacity, and what devices would offload to
an idle CPU.
"""

import math
from bisect import bisect

import numpy as np

from mecnet.arrays import Bools
from mecnet.game.beliefs import Game, Outcome, best_of
from mecnet.game.equilibrium import equilibrium
from mecnet.game.market import Open
from mecnet.game.numeric import peak

# The most atoms of θ for which the search tries a price of their own.
_ATOMS = 64
# The factor by which the bounds on revenue are widened. Where each program has its own δ, a higher price can
# change which programs offload, and so sell slightly more cycles.
_SLACK = 1.02
# An equilibrium that did not converge is chosen, with a warning, only if its profit beats all converged ones
# by this share of its revenue.
_DOUBT = 1e-3
# A lower peak on the grid of prices is refined too if it has this share of the highest peak's revenue.
_RIVAL = 0.9


class _Trials:
    """The equilibria at the prices tried so far."""

    def __init__(self, game: Game, guide: Outcome) -> None:
        self._game, self._cached, self._cost = game, guide.cached, game.cost(guide.cached)
        self._start = None if game.multimodal else guide.offload
        self._outcomes: dict[float, Outcome] = {}
        self._sold = {0.0: _capacity(game)}
        """The cycles paid for, at each price that has an equilibrium."""
        self._deltas = {math.inf: game.idle(guide.cached).delta}

    def profit(self, price: float) -> float:
        if price not in self._outcomes:
            # A price can have several equilibria. The search starts from the equilibrium of the nearest tried
            # price above or below, whichever earns more, so as to stay on the more profitable one.
            tried = sorted(self._outcomes)
            place = bisect(tried, price)
            neighbours = [self._outcomes[near] for near in tried[max(place - 1, 0) : place + 1]]
            start = best_of(*neighbours).offload if neighbours else self._start
            outcome = equilibrium(self._game, self._cached, np.full(self._cached.size, price), start)
            self._outcomes[price] = outcome
            if outcome.settled and math.isfinite(outcome.profit):
                self._sold[price], self._deltas[price] = (outcome.profit + self._cost) / price, outcome.delta
        return self._outcomes[price].profit

    def ceiling(self, low: float, high: float) -> float:
        """Returns an upper bound on the profit at any price between `low` and `high`."""
        game, cached = self._game, self._cached
        if game.queue.places or game.market.speedup.falls:
            willing = game.demand.share(np.full(cached.size, (low + game.floor) * (1 - 1e-9))) * cached
            cycles = float(game.queue.cycles @ game.demand.at(willing).work)
            return high * min(game.most_tasks * cycles, self._sold[0.0]) - self._cost
        below = max(price for price in self._sold if price <= low)
        revenue = high * self._sold[below] * (min(_SLACK, high / below) if below else _SLACK)
        if low not in self._sold:
            delta = self._deltas[min(price for price in self._deltas if price >= high)]
            willing = game.demand.share((low + delta) * (1 - 1e-9)) * cached
            hoped = game.outcome(cached, willing, np.full(cached.size, high), delta).profit + self._cost
            revenue = min(revenue, _SLACK * hoped)
        return revenue - self._cost

    def summit(self, low: float, high: float) -> float:
        """Returns an upper bound on the profit between the tried prices `low` and `high`, which bracket the
        best price so far. It tightens the general bound by assuming that the profit is concave there, unless
        the game may have several peaks."""
        between = [price for price in self._outcomes if low < price < high]
        ceiling = self.ceiling(low, high)
        if self._game.multimodal or not between:
            return ceiling
        middle = max(between, key=self.profit)
        top, skew = self.profit(middle), (high - middle) / (middle - low)
        return min(ceiling, top + max((top - self.profit(low)) * skew, (top - self.profit(high)) / skew))

    def peaks(self, grid: list[float]) -> list[int]:
        """Returns the indices of the tried prices in `grid` that earn more than their tried neighbours, and
        nearly as much as the best price. The most profitable comes first."""
        revenue = [
            self.profit(price) + self._cost if price in self._outcomes else -math.inf for price in grid
        ]
        padded = np.array([-math.inf, *revenue, -math.inf])
        middle = padded[1:-1]
        tops = (middle > padded[:-2]) & (middle >= padded[2:]) & (middle >= _RIVAL * middle.max())
        return sorted(np.flatnonzero(tops).tolist(), key=lambda place: -revenue[place])

    def best(self) -> Outcome:
        outcomes = [self._game.idle(self._cached), *self._outcomes.values()]
        top, settled = best_of(*outcomes), best_of(*(outcome for outcome in outcomes if outcome.settled))
        return top if top.profit - settled.profit > _DOUBT * (top.profit + self._cost) else settled


def one_price(game: Game, guide: Outcome, beat: float) -> Outcome:
    """Returns the outcome at the best uniform price, searching around the prices of the outcome `guide`. It
    stops early if the profit cannot reach `beat`."""
    used = (guide.offload > 0) & (guide.price > 0)
    if not used.any():
        return game.idle(guide.cached)
    prices, trials = guide.price[used], _Trials(game, guide)
    low, high = float(prices.min()), float(prices.max())
    spread = np.geomspace(
        low / 1.5, high * 1.5, 24 if game.multimodal else min(3 + int(4 * math.log(high / low)), 12)
    )
    inner = np.quantile(prices, np.linspace(0, 1, 5), method="nearest")
    points = np.unique(np.concatenate([[low / 3], spread, inner, _kinks(game, guide.cached)]))
    grid: list[float] = points[np.diff(points, prepend=0.0) > 1e-6 * points].tolist()

    likely = guide.price[np.argmax(used * guide.offload * game.queue.cycles)]
    top = min(grid, key=lambda price: abs(price - likely))
    for price in sorted(grid, key=lambda price: abs(price - likely)):
        if trials.profit(top) <= trials.ceiling(price, price) and trials.profit(price) > trials.profit(top):
            top = price

    def hopeless(low: float, high: float) -> bool:
        return trials.summit(low, high) < beat

    for place in trials.peaks(grid):
        peak(trials.profit, grid[max(place - 1, 0) : place + 2], 1e-5, hopeless)
        beat = max(beat, trials.best().profit)
    return trials.best()


def _capacity(game: Game) -> float:
    """Returns the most cycles that the station can sell in a replication. That is finite only in an open
    stream, and only if the station refuses an overload or devices expect an infinite delay from one."""
    market, limited = game.market, bool(game.queue.places)
    if not isinstance(market.process, Open) or game.formula.blind or (game.imitates and not limited):
        return math.inf
    return (
        market.cpu * (market.speedup.peak if limited else market.speedup.capacity) * market.process.duration
    )


def _kinks(game: Game, cached: Bools) -> list[float]:
    """Returns the uniform prices at which the profit may have a sharp peak. For each atom of θ (a value that
    many tasks share), that is the highest price at which all those tasks still offload. The list is empty if
    there are more than `_ATOMS` atoms, or if the profit is known to have one peak."""
    prices = []
    for atom in game.demand.atoms if game.demand.atoms.size <= _ATOMS and game.multimodal else ():
        offload = game.demand.share(np.full(cached.size, atom)) * cached
        prices.append(atom - game.delta(game.demand.at(offload))[cached].max())
    return [price for price in prices if price > 0]
