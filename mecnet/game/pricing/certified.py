"""Finds a station's best cache and prices by branch and bound, with a proof of how near the optimum they are.

It serves the belief expected-m, and queueing with Poisson arrivals. A node of the search tree confines the
tilt to an interval. The tilt is (S - V)/2, where S is the share of the tasks that offloads, and V is the
offloaded cycles per task divided by a typical task's workload. It may also force programs into or out of the
cache, confine a sampled prior to a part of its demand curve, and confine a uniform threshold of θ to a range.
"""

import heapq
import math
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game, SearchResult, best_of
from mecnet.game.market import Open
from mecnet.game.pricing.knapsack import by_density, fill, usable
from mecnet.game.pricing.relaxation import CrowdingCost, QueueingCost, Relaxation, Relaxed
from mecnet.game.pricing.uniform import Ladder
from mecnet.game.priors.stack import Spans
from mecnet.game.theory.queues import Totals
from mecnet.progress import OpenStage, stage

# A program counts as wholly cached, or not cached, if its cached fraction is this close to 1 or 0.
_WHOLE = 1e-9


@dataclass(frozen=True, eq=False)
class _Limits:
    """The plans that one branch of the search still allows. The `forced` programs must be cached, the `free`
    ones may be, and `spans` confines sampled priors to parts of their demand curves."""

    forced: Bools
    free: Bools
    window: tuple[float, float]
    """The allowed range of the threshold of θ under a uniform price, as two positions on the `Ladder` that
    orders the thresholds."""
    spans: Spans = field(default_factory=dict)


@dataclass(frozen=True)
class _Cut:
    """A way to split a branch in two: by whether `program` is cached, at a `knot` of its piecewise-linear
    demand curve or, if both are None, at the middle of the range of the threshold of θ under a uniform price.
    """

    program: int | None = None
    knot: int | None = None


@dataclass(frozen=True)
class _End:
    """The relaxation's result at one end of an interval of tilts, solved under the branch's `limits`. The
    tilt is (offloaded tasks - offloaded work)/2, with work counted in typical tasks. The `bound` on the
    profit stays valid in any branch that narrows those limits."""

    limits: _Limits
    tilt: float
    load: float
    bound: float = math.inf
    outward: float = math.inf
    cut: _Cut | None = None


def certify(
    game: Game, *, uniform: bool, gap: float, budget: int, cache: Bools | None = None
) -> SearchResult:
    """Returns a plan proven to be within the relative `gap` of the optimum, or the best found in `budget`
    solutions of the relaxed problem. If `cache` is given, only its prices are searched for."""
    with stage("Bounding the profit") as bounding:
        return _Search(game, uniform, gap, cache).run(budget, bounding)


class _Search:
    """Branch and bound over caches, which keeps the best plan so far."""

    def __init__(self, game: Game, uniform: bool, gap: float, cache: Bools | None) -> None:
        market = game.market
        self._game, self._gap = game, gap
        self._ladder = Ladder(game) if uniform else None
        self._best = game.idle(cache)
        self._sunk = -self._best.profit
        self._rounding = 1e-14 * (float(game.ceiling.sum()) + self._sunk)
        self._room = usable(market.size, market.room)
        self._tasks = game.queue.tasks(Totals(0.0, 0.0, 0.0))
        self._steps = 0
        self._root = _Limits(
            self._best.cached,
            (game.ceiling > 0) & (cache is None),
            (0.0, self._ladder.length if self._ladder else 0.0),
        )
        self._congestion: CrowdingCost | QueueingCost
        if game.formula.certificate == "queueing":
            assert isinstance(market.process, Open)
            self._congestion = QueueingCost(game, market.process.duration)
        else:
            cycles = game.queue.cycles
            self._congestion = CrowdingCost(game, self._tasks, float(cycles @ market.workload / cycles.sum()))

    @property
    def _tolerance(self) -> float:
        return 0.999 * self._gap * abs(self._best.profit + self._sunk) + self._rounding

    def run(self, budget: int, bounding: OpenStage) -> SearchResult:
        heap: list[tuple[float, int, _Limits, tuple[_End, ...]]] = []
        order, settled = count(), -math.inf

        def push(limits: _Limits, ends: tuple[_End, ...], inherited: float) -> None:
            heapq.heappush(heap, (-min(self._bound(ends), inherited), next(order), limits, ends))

        for ends in self._start():
            push(self._root, ends, math.inf)
        while heap and -heap[0][0] > self._best.profit + self._tolerance and self._steps < budget:
            bounding.reach(self._steps)
            key, _, limits, ends = heapq.heappop(heap)
            children = self._divide(limits, ends, -key)
            if not children:
                settled = max(settled, -key)
            for child in children:
                push(*child, -key)
        bound = max(settled, -heap[0][0] if heap else -math.inf)
        self._polish()
        converged = bound <= self._best.profit + self._tolerance
        if bound <= self._best.profit + self._rounding:
            bound = self._best.profit
        return SearchResult(self._best, bound, self._steps, converged)

    def _start(self) -> list[tuple[_End, ...]]:
        middle = self._evaluate(self._root, 0.0, 0.0)
        if not self._congestion.tilts:
            return [(middle,)]
        totals = self._game.queue.totals(self._game.demand.at(self._best.offload))
        if totals.work > 0:
            # The relaxation is tightest when the unit of work is that of the tasks which do offload.
            self._congestion = CrowdingCost(self._game, self._tasks, totals.work / totals.offload)
            middle = self._evaluate(self._root, 0.0, totals.offload)
        low, high = (self._evaluate(self._root, tilt, 0.0) for tilt in self._congestion.tilts)
        return [(low, middle), (middle, high)]

    def _crest(self, left: _End, right: _End) -> tuple[float, float]:
        """Returns an upper bound on the profit at any tilt between `left` and `right`, and where the bound
        peaks, as a fraction of the way from `left`. The tilt is (offloaded tasks - offloaded work)/2, with
        work counted in typical tasks.

        The relaxed profit plus curvature × tilt² is convex in the tilt, being a maximum of linear functions,
        so it lies below its chord. Subtracting curvature × tilt² from that chord gives a parabola, whose top
        is the bound.
        """
        bulge, rise = self._congestion.curvature * (right.tilt - left.tilt) ** 2, right.bound - left.bound
        along = min(max((1 + rise / bulge) / 2, 0.0), 1.0)
        return left.bound + along * rise + bulge * along * (1 - along), along

    def _bound(self, ends: tuple[_End, ...]) -> float:
        if len(ends) == 1:
            return ends[0].bound
        return min(self._crest(*ends)[0], min(ends, key=lambda end: abs(end.tilt)).outward)

    def _divide(
        self, limits: _Limits, ends: tuple[_End, ...], bound: float
    ) -> list[tuple[_Limits, tuple[_End, ...]]]:
        """Returns branch-and-bound nodes with tighter bounds that together cover the given one, or none if it
        cannot be tightened."""
        if stale := [end for end in ends if end.limits is not limits]:
            old = max(stale, key=lambda end: end.bound)
            new = self._evaluate(limits, old.tilt, old.load)
            return [(limits, tuple(new if end is old else end for end in ends))]
        top = max(ends, key=lambda end: end.bound)
        slack = bound - top.bound
        if top.cut and top.bound - self._best.profit > slack:
            return [(child, ends) for child in self._narrow(limits, top.cut)]
        if slack <= self._tolerance / 100:
            return []
        left, right = ends
        along = min(max(self._crest(left, right)[1], 0.25), 0.75)
        tilt = left.tilt + along * (right.tilt - left.tilt)
        middle = self._evaluate(limits, tilt, min(ends, key=lambda end: abs(end.tilt)).load)
        return [(limits, (left, middle)), (limits, (middle, right))]

    def _narrow(self, limits: _Limits, cut: _Cut) -> list[_Limits]:
        game, size = self._game, self._game.market.size
        if cut.program is None:
            low, high = limits.window
            return [
                replace(limits, window=half) for half in ((low, (low + high) / 2), ((low + high) / 2, high))
            ]
        forced = limits.forced.copy()
        forced[cut.program] = True
        free = limits.free & ~forced & (size <= self._room - size @ forced)
        inside = replace(limits, forced=forced, free=free)
        if cut.knot is None:
            # The branch without this program also excludes the programs interchangeable with it. A plan that
            # caches one of those instead has an equivalent in the branch with this program.
            interchangeable = game.interchangeable == game.interchangeable[cut.program]
            interchangeable[game.demand.tabled[list(limits.spans)]] = False
            out = interchangeable & interchangeable[cut.program]
            out[cut.program] = True
            return [inside, replace(limits, free=limits.free & ~out)]
        assert game.demand.stack
        row = int(game.demand.tabled.searchsorted(cut.program))
        first, last = limits.spans.get(row) or game.demand.stack.span(row)
        return [
            replace(inside, spans={**limits.spans, row: (cut.knot, last)}),
            replace(limits, spans={**limits.spans, row: (first, cut.knot)}),
        ]

    def _relaxation(self, limits: _Limits) -> Relaxation:
        game = self._game
        return Relaxation(
            game,
            self._congestion,
            self._ladder.seller(*limits.window)
            if self._ladder
            else lambda per_cycle, per_task: game.respond(per_cycle, per_task, limits.spans),
            limits.forced,
            limits.free,
            max(self._room - float(game.market.size @ limits.forced), 0.0),
        )

    def _evaluate(self, limits: _Limits, tilt: float, guess: float) -> _End:
        """Solves the relaxed problem of one branch for an upper bound on the profit. It also rounds the
        solution to try it as a plan, and chooses the branching that would exclude that solution."""

        def precision(bound: float) -> float:
            return max(self._tolerance / 8, (self._best.profit - bound) / 10)

        self._steps += 1
        relaxation = self._relaxation(limits)
        relaxed = relaxation.solve(tilt, guess, precision)
        end = _End(limits, tilt, relaxed.latest.assumed, relaxed.bound, relaxed.outward)
        if relaxed.bound <= self._best.profit:
            return end
        caches, cut = self._round(limits, relaxed)
        if self._ladder is None:
            for cached in caches:
                self._consider(cached, relaxed.offload)
            return replace(end, cut=cut or self._irregular(limits, relaxed))

        outcomes = [self._ladder.outcome(cached, position) for cached in caches for position in limits.window]
        self._best = best_of(self._best, *outcomes)
        rounded = max(relaxation.rounded(relaxed, cached, tilt) for cached in caches)
        # Branch on whichever loosens the bound more: the partly cached program, or the width of the range of
        # thresholds.
        to_window = rounded - best_of(*outcomes).profit
        if cut and relaxed.bound - max(rounded, self._best.profit) > to_window:
            return replace(end, cut=cut)
        return replace(end, cut=_Cut() if limits.window[1] - limits.window[0] > 1e-9 else cut)

    def _round(self, limits: _Limits, relaxed: Relaxed) -> tuple[list[Bools], _Cut | None]:
        """Rounds the relaxation's fractional cache. Returns nearby caches that fit, and a branching on the
        partly cached program with the most profit at stake."""
        market, taken = self._game.market, relaxed.taken
        margin = _WHOLE if market.fits(taken >= 1 - _WHOLE) else 0.0
        whole, split = taken >= 1 - margin, np.minimum(taken, 1 - taken)
        if split.max() <= margin:
            return [whole], None
        worth = np.maximum(relaxed.light.worth, relaxed.heavy.worth)
        filled = fill(whole, by_density(worth * limits.free, market.size), market.size, market.room)
        stake = np.where(split > margin, split * (np.abs(worth) + market.cost), -1.0)
        return [whole, filled], _Cut(int(stake.argmax()))

    def _consider(self, cached: Bools, offload: Floats, slack: float = 0.0) -> None:
        outcome = self._game.without_losses(self._game.outcome(cached, offload * cached))
        if outcome.profit > self._best.profit - slack:
            self._best = outcome

    def _irregular(self, limits: _Limits, relaxed: Relaxed) -> _Cut | None:
        """Returns a branching that splits the allowed part of one program's demand curve in two, or None if
        no program needs that.

        The relaxation may mix two distant points of a sampled demand curve. Where revenue is not concave
        between them, the mixture earns more than any single price could. The program with the largest such
        error is split between its two points, so that neither branch contains the mixture.
        """
        game, stack, tabled = self._game, self._game.demand.stack, self._game.demand.tabled
        if stack is None:
            return None
        light, heavy, offload = relaxed.light.point, relaxed.heavy.point, relaxed.offload
        few, many = stack.knots(light.offload[tabled]), stack.knots(heavy.offload[tabled])
        for row, (first, _) in limits.spans.items():
            few[row], many[row] = max(few[row], first), max(many[row], first)
        apart = (np.abs(many - few) > 1) & (relaxed.taken[tabled] > 0.5)
        if not apart.any():
            return None
        tolls = (*self._congestion.tolls(relaxed.latest.assumed, 0.0), self._tasks)
        sag = (1 - relaxed.weight) * game.worth(light, *tolls) + relaxed.weight * game.worth(heavy, *tolls)
        sag -= game.worth(game.demand.at(offload), *tolls)
        row = int(np.where(apart, np.abs(sag[tabled]), -1.0).argmax())
        low, high = sorted((few[row], many[row]))
        return _Cut(int(tabled[row]), int(np.clip(stack.knots(offload[tabled])[row], low + 1, high - 1)))

    def _polish(self) -> None:
        """Solves for the best cache's exact prices. Profit is flat at its peak, so a small gap alone leaves
        the prices imprecise."""
        cached = self._best.cached
        if self._ladder:
            self._best = self._ladder.polish(self._best)
            return
        relaxation = self._relaxation(replace(self._root, forced=cached, free=np.zeros_like(cached)))
        totals = self._game.queue.totals(self._game.demand.at(self._best.offload))
        tilt, load = self._congestion.tilt(totals), self._congestion.load(totals)
        tried: list[tuple[float, float]] = []
        for _ in range(6):
            relaxed = relaxation.solve(tilt, load, lambda bound: 1e-15 * abs(bound + self._game.cost(cached)))
            self._consider(cached, relaxed.offload, self._rounding)
            tilts = (self._congestion.tilt(answer.totals) for answer in (relaxed.light, relaxed.heavy))
            miss, load = relaxed.mix(*tilts) - tilt, relaxed.latest.assumed
            if abs(miss) <= 1e-8 * load or (tried and miss == tried[-1][1]):
                return
            step = miss * (tilt - tried[-1][0]) / (tried[-1][1] - miss) if tried else miss
            tried.append((tilt, miss))
            tilt += step
