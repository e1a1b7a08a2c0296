"""A station's best response to the other stations' offers. It is found by a heuristic search, with no proof
that it is the best.

The search starts from the station's own offer, from offers that would be good if the others' delays were
fixed, and from caches that differ by one program. Each start climbs the profit's gradient. The profit jumps
where a price meets a competitor's, so the devices' choice is smoothed at first. As the smoothing shrinks,
only the best starts go on. Last, the prices around the best offer are scanned for a higher peak.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.market import Market, Plan
from mecnet.game.network.deviations import BLUR, Deviation, PresentOffers, Tried
from mecnet.game.network.residual import residual
from mecnet.game.numeric import rows_by
from mecnet.game.pricing.knapsack import by_density, fill
from mecnet.ranking import highest_first

Stages = tuple[tuple[float, int, int], ...]
"""For each stage of a search for prices: the relative width over which the devices' choice is smoothed, the
number of starting points that are improved, and the most gradient steps for each."""

QUICK: Stages = ((2e-2, 4, 8), (3e-3, 2, 10), (3e-4, 1, 10), (2e-5, 1, 10), (BLUR, 1, 15))
THOROUGH: Stages = ((2e-2, 24, 12), (3e-3, 8, 20), (3e-4, 3, 30), (2e-5, 2, 30), (BLUR, 1, 30))

# The starting points of a search come from this many marginal costs of congestion, points on each demand
# curve, and caches that differ from the present cache.
_SHADOW_COSTS, _CANDIDATES, _CACHES = 8, 48, 12
# The scan for other peaks of the profit multiplies and divides a price by these factors, from 1.004 to 2.
_SCAN = np.exp(np.geomspace(4e-3, 0.18, 15).cumsum())
# The scan then halves at most this many intervals, and ignores gains below this share of the revenue.
_HALVINGS, _SLIGHT = 80, 1e-5
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Rules:
    """What a competing station may change, and when the competition ends. `plan` returns a station's best
    plan in a market that it has to itself.

    With `uniform`, a station has one price for all programs. With `recache`, it may change its cache. A gain
    below the share `tolerance` of its profit counts as none. `sweeps` is the most turns for each station, or
    None for the default limits.
    """

    plan: Callable[[Market], Plan]
    uniform: bool
    recache: bool
    tolerance: float
    sweeps: int | None


class _Climb:
    """A local search for the most profitable prices of a fixed cache. It runs the BFGS method on the
    logarithms of the prices."""

    def __init__(self, deviation: Deviation, start: Tried, uniform: bool) -> None:
        self._deviation, self.best, self._uniform = deviation, start, uniform
        self._held = np.flatnonzero(start.price < np.inf)
        self._inverse: Floats | None = None

    def _gradient(self, tried: Tried) -> Floats:
        gradient = tried.gradient[self._held] * tried.price[self._held]
        return gradient.sum(keepdims=True) if self._uniform else gradient

    def _along(self, direction: Floats, rise: float, blur: float) -> tuple[float, Tried]:
        """Searches along `direction` for a step after which the profit is higher and its slope lower (Wolfe's
        weak conditions, which also hold at a cliff). Returns the step's length and the offer that it reaches.
        `rise` is the profit's slope at the start."""
        start, longest = self.best, 1 / float(np.abs(direction).max())
        short, long, length, best = 0.0, np.inf, min(1.0, longest), start
        for _ in range(12):
            price = start.price.copy()
            price[self._held] *= np.exp(length * direction)
            tried = self._deviation.at(price, blur, best)
            if tried.profit < max(start.profit + 1e-4 * length * rise, best.profit):
                long = length
            else:
                short, best = length, tried
                if self._gradient(tried) @ direction < 0.8 * rise or length == longest:
                    break
            length = (
                min(4 * length, longest)
                if long == np.inf
                else short + (long - short) * (0.5 if short else 0.25)
            )
        return short, best

    def run(self, blur: float, steps: int) -> None:
        """Raises the profit by at most `steps` steps, and stops when a step gains almost nothing. `blur` is
        the relative difference in cost within which places share the tasks."""
        self.best = self._deviation.at(self.best.price, blur, self.best)
        gradient = self._gradient(self.best)
        for _ in range(steps):
            least, steepest = 1e-3 * blur * self.best.takings.sum(), np.abs(gradient).max(initial=0.0)
            if steepest <= least or self.best.profit == -np.inf:
                break
            if self._inverse is None:
                self._inverse = np.eye(gradient.size) * max(2 * blur, 1e-3) / steepest
            direction, before = self._inverse @ gradient, self.best
            length, self.best = self._along(direction, float(gradient @ direction), blur)
            step, change = length * direction, gradient - (gradient := self._gradient(self.best))
            if (curvature := step @ change) > 0:
                bent = self._inverse @ change / curvature
                update = np.outer(step, step * ((1 + change @ bent) / curvature / 2) - bent)
                self._inverse += update + update.T
            if self.best.profit - before.profit <= least and (
                not length or gradient @ self._inverse @ gradient <= least
            ):
                break


class ResponseSearch:
    """Searches for a station's most profitable cache and prices, while the other stations keep their present
    offers."""

    def __init__(self, offers: PresentOffers, rules: Rules) -> None:
        self.offers, self.rules = offers, rules

    def residual(self, station: int) -> Market:
        """Returns the market that is left to a station if the other servers' prices and delays stay fixed."""
        game, network = self.offers.game, self.offers.game.network
        lanes, rows = np.nonzero((network.server == station) & np.isfinite(network.transfer))
        cost = network.cost(self.offers.price + self.offers.delta)
        return residual(network, game.markets[station], cost, lanes, rows, 1 << 12)

    def _demand(self, station: int, rows: Ints) -> tuple[Floats, Floats]:
        """Samples the station's demand curves, with the other servers' prices and delays fixed. Returns two
        arrays with a row for each program: candidate values of the station's δ plus price, and the cycles
        that it would sell at each value. The classes of similar tasks `rows` must include all that can reach
        the station."""
        offers, network = self.offers, self.offers.game.network
        lanes, picked = np.nonzero(
            (network.server[:, rows] == station) & np.isfinite(network.transfer[:, rows])
        )
        rows = rows[picked]
        cells, program, transfer = network.cell[:, rows], network.program[rows], network.transfer[lanes, rows]
        others = offers.price.take(cells) + offers.delta.take(cells) + network.transfer[:, rows]
        others[lanes, np.arange(rows.size)] = np.inf
        outside, spots = others.min(axis=0), np.arange(_CANDIDATES) + 0.5
        classes = rows_by(program, network.programs)
        sample = np.array([each[(spots * _GOLDEN % 1 * each.size).astype(int)] for each in classes])
        theta = network.curves.tasks(network.curve[rows[sample]], (spots / _CANDIDATES) ** 2)[0]
        asked = np.maximum(np.minimum(theta, outside[sample]) * (1 - 1e-9) - transfer[sample], 0.0)
        cost = asked[program] + transfer[:, None]
        willing = network.curves.share(network.curve[rows, None], cost, "work") * (cost < outside[:, None])
        sold = np.zeros(asked.shape)
        np.add.at(sold, program, willing * network.cycles[rows, None])
        return asked, sold * offers.horizon

    def _fresh(self, deviation: Deviation, station: int) -> Iterator[tuple[Floats, Floats]]:
        """Yields starting points for the search that do not depend on the station's present offer. Each is a
        price for every program, with an estimate of the profit that caching the program would add.

        A starting point replaces congestion by a fixed marginal cost per cycle (a shadow cost), and prices
        each program as a monopolist would at that cost. The shadow cost stands for δ plus the delay that one
        more cycle causes other tasks. Its true value is unknown, so a range of values is tried.
        """
        market, (asked, sold) = deviation.market, self._demand(station, deviation.classes)
        idle, every = 1 / market.cpu, np.arange(len(asked))
        dearest = float((asked * sold).sum() / (sold.sum() or 1.0))
        for shadow in np.geomspace(idle, max(1.5 * dearest, idle), _SHADOW_COSTS) if dearest else ():
            earned = (asked - shadow) * sold
            best = earned.argmax(axis=1)
            price = np.maximum(asked[every, best] - np.sqrt(shadow * idle), 0.1 * idle)
            yield price, earned[every, best] - market.cost

    def _starts(self, deviation: Deviation, station: int, sweep: int) -> Iterator[Floats]:
        market, present = deviation.market, deviation.present.price
        if not self.rules.recache:
            present = np.nan_to_num(self.rules.plan(self.residual(station)).price, nan=np.inf)
            yield present
        empty, prices = np.zeros(present.size, bool), []
        for price, worth in self._fresh(deviation, station):
            prices.append(price)
            cache = fill(empty, by_density(worth, market.size), market.size, market.room)
            yield np.where(cache if self.rules.recache else present < np.inf, price, np.inf)
        if self.rules.recache and prices:
            yield from islice(_other_caches(market, present, prices[len(prices) // 2], sweep), _CACHES)

    def _climbed(self, deviation: Deviation, starts: list[Floats], stages: Stages) -> Tried:
        """Returns the most profitable offer found by gradient ascent from the prices in `starts`."""
        tried, uniform = [], self.rules.uniform
        for start in {start.tobytes(): start for start in starts}.values():
            held, price = start < np.inf, np.maximum(start, 1e-3 / deviation.market.cpu)
            price = np.where(held, price[held].mean(), np.inf) if uniform and held.any() else price
            tried.append(deviation.at(price, stages[0][0], deviation.present))
        climbs = [_Climb(deviation, start, uniform) for start in tried]
        for blur, count, steps in stages:
            climbs = _leading(climbs, count, blur)
            for climb in climbs:
                climb.run(blur, steps)
        return max((climb.best for climb in climbs), key=lambda tried: tried.profit)

    def _highest_peak(self, deviation: Deviation, best: Tried, stages: Stages) -> Tried:
        """Returns the most profitable of the offer `best` and the peaks of the profit near it.

        Where tasks are of a few kinds, the profit has a peak for each kind that a lower price wins. Smoothing
        merges close peaks, so gradient ascent may end on any of them.

        The programs with the most revenue are scanned in turn, as many as the first of the `stages` has
        starting points. Each scan starts from the best offer so far, so the programs' gains add up.
        """
        if stages[-1][0] > BLUR or best.profit == -np.inf:
            return best
        by_revenue = np.argsort(-best.takings, kind="stable")[: stages[0][1]]
        selling, found = by_revenue[best.takings[by_revenue] > 0], best
        for programs in [np.flatnonzero(best.price < np.inf)] if self.rules.uniform else selling[:, None]:
            found = _scanned(deviation, found, programs)
        if found is best:
            return best
        return max(
            found, self._climbed(deviation, [found.price], stages[-3:]), key=lambda tried: tried.profit
        )

    def _pruned(self, deviation: Deviation, best: Tried, stages: Stages) -> Tried:
        """Returns the offer without the programs whose revenue does not cover their cost, unless that lowers
        the profit."""
        losing = (best.takings <= deviation.market.cost + 1e-9 * best.takings.sum()) & (best.price < np.inf)
        if not (self.rules.recache and losing.any()):
            return best
        pruned = self._climbed(deviation, [np.where(losing, np.inf, best.price)], stages[-3:])
        return pruned if pruned.profit >= best.profit - 1e-9 * abs(best.profit) else best

    def from_starts(self, station: int, starts: list[Floats]) -> tuple[Floats, float, float]:
        """Searches for a station's most profitable prices by gradient ascent from each of `starts`. Returns
        the best prices found, the profit at the first start, and how much more the best prices earn."""
        deviation = Deviation(self.offers, station)
        first = deviation.at(starts[0], BLUR, deviation.present)
        far, close = (self._climbed(deviation, starts, THOROUGH[wide:]) for wide in (0, 2))
        best = max(first, far, close, key=lambda tried: tried.profit)
        return best.price, first.profit, best.profit - first.profit if first.profit > -np.inf else np.nan

    def answer(self, station: int, stages: Stages, sweep: int) -> tuple[Deviation, Tried]:
        """Searches for a station's best response. Returns the `Deviation` that evaluates its offers, and the
        best offer found. `sweep`, the number of turns so far, rotates the order in which other caches are
        tried."""
        deviation = Deviation(self.offers, station, stages[-1][0])
        present = deviation.present
        far = self._climbed(deviation, [present.price, *self._starts(deviation, station, sweep)], stages)
        best = max(present, far, key=lambda tried: tried.profit)
        if len(stages) > 1 and far.profit < present.profit + self.rules.tolerance * abs(present.profit):
            # A narrow peak near the present offer may be lost under a wide blur.
            best = max(best, self._climbed(deviation, [present.price], stages[-3:]), key=lambda t: t.profit)
        return deviation, self._pruned(deviation, self._highest_peak(deviation, best, stages), stages)


def _scanned(deviation: Deviation, start: Tried, programs: Ints) -> Tried:
    """Returns the most profitable offer found by multiplying the prices of these `programs` in the offer
    `start` by one factor. It is `start` itself unless the gain is more than slight.

    After a grid of factors, it keeps halving the interval in which the tangents at the ends promise the most
    profit. That finds a peak even if the profit drops so sharply after it that the grid shows none.
    """
    seen, base, slight = {1.0: start}, start.price[programs], _SLIGHT * start.takings.sum()

    def visit(factor: float, near: float) -> None:
        price = start.price.copy()
        price[programs] = base * factor
        seen[factor] = deviation.at(price, BLUR, seen[near])

    def promise(low: float, high: float) -> float:
        ends = (seen[low], high - low), (seen[high], low - high)
        return max(end.profit + step * float(end.gradient[programs] @ base) for end, step in ends)

    for factors in (1 / _SCAN, _SCAN):
        for near, factor in pairwise([1.0, *factors.tolist()]):
            visit(factor, near)
    most = max(tried.profit for tried in seen.values())
    promised = {ends: promise(*ends) for ends in pairwise(sorted(seen))}
    for _ in range(_HALVINGS):
        low, high = max(promised, key=promised.__getitem__)
        if promised.pop((low, high)) <= most + slight:
            break
        visit(middle := (low + high) / 2, low)
        most = max(most, seen[middle].profit)
        promised |= {ends: promise(*ends) for ends in ((low, middle), (middle, high))}
    return max(seen.values(), key=lambda tried: tried.profit) if most > start.profit + slight else start


def _leading(climbs: list[_Climb], count: int, blur: float) -> list[_Climb]:
    """Returns the `count` price searches (`climbs`) with the highest profit so far. A search is left out as a
    duplicate if a more profitable one has the same cache and nearly the same prices."""
    kept: list[_Climb] = []
    for climb in sorted(climbs, key=lambda climb: -climb.best.profit):
        price, takings = climb.best.price, climb.best.takings
        held, selling = price < np.inf, takings > 1e-3 * takings.sum()
        if len(kept) < count and not any(
            np.array_equal(held, other.best.price < np.inf)
            and (np.abs(other.best.price[selling] / price[selling] - 1) < 3 * blur).all()
            for other in kept
        ):
            kept.append(climb)
    return kept


def _other_caches(market: Market, price: Floats, usual: Floats, sweep: int) -> Iterator[Floats]:
    """Yields offers that differ from `price` by a program or two: first those that drop a little-demanded
    program, and then those that add one at its `usual` price, alone or in place of another.

    The most demanded programs are added first, in an order that `sweep` rotates.
    """
    held, every = np.isfinite(price), np.arange(price.size)
    wanted = highest_first(market.popularity * market.workload, market.precedence)
    least_wanted = wanted[held[wanted]][::-1][:3]
    yield from (np.where(every == dropped, np.inf, price) for dropped in least_wanted)
    for added in np.roll(wanted[~held[wanted]], -sweep):
        more = np.where(every == added, usual, price)
        if market.fits(np.isfinite(more)):
            yield more
        for dropped in least_wanted:
            if market.fits(np.isfinite(other := np.where(every == dropped, np.inf, more))):
                yield other
