"""The search for the best uniform price when all programs have the same δ. They then have the same threshold
of θ, δ plus the price, so the search has only one dimension."""

import math
from functools import lru_cache

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game, Outcome, SearchResult, best_of
from mecnet.game.numeric import peak, ratio
from mecnet.game.pricing.knapsack import subsets
from mecnet.game.pricing.relaxation import Seller
from mecnet.game.priors import Point
from mecnet.game.theory.chains import congestions
from mecnet.game.theory.queues import Totals

# The most numbers that one pass of `scan` holds in an array.
_ENTRIES = 8_000_000


class Ladder:
    """Maps one real number, the position, to a threshold of θ and a probability of offloading at exactly that
    θ, which all programs share. Offloading jumps when a threshold crosses an atom of θ, but it falls
    continuously with the position, so a search can run over positions.

    The marks are the atoms of θ and the lowest and highest useful thresholds, in rising order. From position
    2k to 2k + 1, the threshold stays at mark k while the tie probability falls from 1 to 0. From 2k + 1 to 2k
    + 2, the threshold rises to the next mark.
    """

    def __init__(self, game: Game) -> None:
        self._game = game
        top = float(game.demand.at(np.full(game.demand.count, 1e-15)).threshold.max())
        marks = np.concatenate([[game.floor, top], game.demand.atoms])
        self._marks = np.unique(marks[marks >= game.floor])
        self.length = 2.0 ** math.ceil(math.log2(2 * self._marks.size))
        """The greatest position in the search over thresholds. It is a power of two, so that repeated halving
        lands on whole positions."""
        self._point = lru_cache(256)(lambda position: Point(*np.array(self.at(np.array([position])))[:, 0]))

    def at(self, positions: Floats) -> Point:
        """Returns what devices offload at these `positions`, each of which encodes a common threshold of θ
        and a tie probability. There is a row for each position and a column for each program."""
        rung, along = np.divmod(np.minimum(positions, 2 * self._marks.size - 1), 2)
        mark = rung.astype(np.int64)
        here, above = self._marks[mark], self._marks[np.minimum(mark + 1, self._marks.size - 1)]
        threshold = here * (above / here) ** np.maximum(along - 1, 0)
        demand = self._game.demand
        thresholds = np.repeat(threshold[:, None], demand.count, axis=1)
        offload = demand.share(thresholds, np.maximum(1 - along, 0)[:, None])
        return Point(offload, demand.at(offload).work if demand.dependent.any() else offload, thresholds)

    def outcome(self, cached: Bools, position: float) -> Outcome:
        offload, work, threshold = self._point(position)
        delta = self._game.delta(Point(offload * cached, work * cached, threshold))
        if not np.all(threshold >= delta):
            return self._game.idle(cached)
        return self._game.outcome(cached, offload * cached, threshold - delta, delta)

    def seller(self, low: float, high: float) -> Seller:
        """Returns a function from the charges for congestion, per cycle and per task, to the most profitable
        point on each program's demand curve. It bounds the profit for the common thresholds of θ between the
        positions `low` and `high`, by letting each program choose its own threshold in that range."""
        game, demand = self._game, self._game.demand
        many, few = self._point(low), self._point(high)
        tabled, per_cycle_of = demand.tabled, ratio(np.ones(demand.count), game.market.workload, 1.0)
        ends = (Point(*(column[tabled] for column in end)) for end in (few, many))
        best_knots = demand.stack.best_between(*ends) if demand.stack else None

        def sell(per_cycle: float, per_task: float) -> Point:
            columns = np.empty((3, demand.count))
            if demand.families:
                # Under a parametric prior, revenue has a single peak in the threshold.
                columns[2] = game.respond(per_cycle, per_task).threshold.clip(many.threshold, few.threshold)
                columns[:2] = demand.share(columns[2])
            if best_knots:
                columns[:, tabled] = best_knots(per_cycle, per_task * per_cycle_of[tabled])
            return Point(*columns)

        return sell

    def polish(self, outcome: Outcome) -> Outcome:
        """Returns the outcome at the local maximum of the profit that is nearest to the threshold (δ plus
        price) of `outcome`."""
        if not outcome.offload.any():
            return outcome
        threshold = float((outcome.price + outcome.delta).max())
        mark = max(int(self._marks.searchsorted(threshold, "right")) - 1, 0)
        if mark + 1 == self._marks.size:
            return outcome
        stride = math.log(self._marks[mark + 1] / self._marks[mark])
        along = math.log(threshold / self._marks[mark]) / stride
        grid = 2 * mark + 1 + np.unique((along + np.array([-0.02, 0, 0.02]) / stride).clip(0, 1))
        position = peak(lambda position: self.outcome(outcome.cached, position).profit, grid.tolist(), 1e-6)
        return best_of(outcome, self.outcome(outcome.cached, position))


def scan(game: Game, *, gap: float, budget: int, cache: Bools | None = None) -> SearchResult:
    """Returns the best uniform price for `cache`, or for the best of all caches of a small catalogue.

    Each pass bounds the profit of every cache on every interval of the threshold, δ plus the price, discards
    the caches and the intervals that cannot win, and divides the remaining intervals in four.
    """
    ladder, best = Ladder(game), game.idle(cache)
    caches = _distinct_caches(game) if cache is None else cache[None]
    tasks, sunk = game.queue.tasks(Totals(0.0, 0.0, 0.0)), -best.profit
    rounding = 1e-14 * (float(game.ceiling.sum()) + sunk)
    starts, width, parts = np.zeros(1), ladder.length, 32
    settled = bound = best.profit
    steps = 0
    while True:
        steps, width = steps + 1, width / parts
        positions = (starts[:, None] + width * np.arange(parts + 1)).ravel()
        point = ladder.at(positions)
        cycles = point.work @ (caches * game.queue.cycles).T
        delta = _delta(game, point.offload @ (caches * game.market.popularity).T, cycles)
        threshold, costs = point.threshold[:, :1], caches @ game.market.cost
        profit = tasks * cycles * np.maximum(threshold - delta, 0) - costs
        row, column = np.unravel_index(profit.argmax(), profit.shape)
        if profit[row, column] > best.profit:
            best = ladder.outcome(caches[column], positions[row])

        # Within an interval, no more is sold than at its start, and at no higher a price than at its end.
        begin = np.flatnonzero(np.arange(positions.size) % (parts + 1) < parts)
        bounds = tasks * cycles[begin] * np.maximum(threshold[begin + 1] - delta[begin + 1], 0) - costs
        alive = bounds > best.profit + 0.999 * gap * abs(best.profit + sunk) + rounding
        settled = max(settled, float(bounds.max(where=~alive, initial=-math.inf)))
        bound = max(settled, float(bounds.max()))
        begin, caches = begin[alive.any(axis=1)], caches[alive.any(axis=0)]
        if cache is None:
            # A program that nobody offloads in any remaining interval adds nothing to a cache.
            caches = caches[~(caches & ~point.offload[begin].any(axis=0)).any(axis=1)]
        starts, parts = positions[begin], 4
        done = starts.size == 0 or len(caches) == 0
        if done or steps >= budget or width < 1e-13 or 5 * starts.size * max(caches.shape) > _ENTRIES:
            best = ladder.polish(best)
            return SearchResult(best, best.profit if bound <= best.profit + rounding else bound, steps, done)


def _delta(game: Game, offload: Floats, cycles: Floats) -> Floats:
    """Returns δ for many candidate plans at once. `offload` is each plan's offloaded share of the tasks, and
    `cycles` its offloaded cycles averaged over all tasks."""
    unit = Totals(1.0, 1.0, 0.0)
    if game.formula.certificate == "queueing":
        speedup = game.market.speedup
        load = np.minimum(game.queue.load(unit) * cycles, 1 - 1e-15)
        return game.floor * (1 + congestions(speedup, load * speedup.capacity))
    return game.floor * (1 + game.formula.contention(unit) * offload)


def _distinct_caches(game: Game) -> Bools:
    """Returns every cache that fits and holds only programs that could make a profit. Of caches that differ
    only by interchangeable programs, it keeps one."""
    caches = subsets(game.market.size, game.market.room)
    caches = caches[~caches[:, game.ceiling <= 0].any(axis=1)]
    order = np.argsort(game.interchangeable, kind="stable")
    repeated = np.diff(game.interchangeable[order]) == 0
    return np.asarray(
        caches[np.all(caches[:, order[:-1][repeated]] >= caches[:, order[1:][repeated]], axis=1)]
    )
