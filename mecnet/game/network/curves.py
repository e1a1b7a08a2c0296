"""Demand curves in shared arrays. A curve gives the shares of a group's tasks and cycles whose θ reaches a
given cost."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats, Ints
from mecnet.game.numeric import between, pairs, ratio
from mecnet.game.priors import Empirical, Family, Prior, UniformPrior

NOWHERE = 1e60
"""The cost of a place that does not offer the program: more than any task would pay."""
Measure = Literal["tasks", "work"]

# Two values of θ, in seconds per cycle: one above the cost of any real offer, and one above even `NOWHERE`.
_ANY_COST, _BEYOND = 1.0, 1e100
# The knots of a parametric prior's demand curve, as the odds that a task's θ reaches each. They go far into
# both tails.
_ODDS = np.exp(np.sinh(np.linspace(np.arcsinh(30.0), np.arcsinh(-40.0), 4096)))


class Curve(NamedTuple):
    """A piecewise-linear demand curve: knots of rising θ, with the shares of the tasks and of the cycles that
    reach each."""

    theta: Floats
    tasks: Floats
    work: Floats
    mean: float | None = None
    """The mean of θ, weighted by cycles. It is given where the knots cut off a long lower tail, so that it
    cannot be computed from them."""


def curve_of(prior: Prior, knots: int) -> Curve:
    """Returns a prior's demand curve. A sampled prior is thinned to about `knots` knots, and keeps every
    atom."""
    if isinstance(prior, Empirical):
        theta, count, work = prior.threshold[::-1], prior.offload[::-1], prior.work[::-1]
        level = (np.diff(theta) == 0) | (np.diff(count) == 0)
        kept = np.append(level, True) | np.append(True, level)
        kept[:: -(-theta.size // knots)] = True
        return Curve(theta[kept], count[kept], work[kept], float(prior.saving[-1]))
    assert isinstance(prior, Family)
    ends = np.array([1.0, 0.0])
    if prior.constant is not None:
        return Curve(np.full(2, prior.constant), ends, ends)
    count = ends if isinstance(prior, UniformPrior) else np.concatenate([[1.0], _ODDS / (1 + _ODDS), [0.0]])
    return Curve(prior.quantile(count), count, count)


class Curves:
    """Many demand curves in shared arrays. In each method, `curve` says which curve each value refers to."""

    def __init__(self, curves: Sequence[Curve]) -> None:
        # Each curve gains a knot below all costs, and one beyond them.
        sizes = np.array([curve.theta.size + 2 for curve in curves])
        self._first, self._last = sizes.cumsum() - sizes, sizes.cumsum() - 1
        self._owner, inner = np.repeat(np.arange(len(curves)), sizes), np.ones(sizes.sum(), bool)
        inner[self._first] = inner[self._last] = False
        self._theta = np.full(inner.size, _BEYOND)
        self._theta[inner] = np.concatenate([curve.theta for curve in curves])
        self._theta[self._first] = np.minimum(self._theta[self._first + 1], 0.0) - 1
        self._by_theta = pairs(self._owner, self._theta)
        self._share: dict[Measure, Floats] = {}
        self._area: dict[Measure, Floats] = {}
        measures: tuple[Measure, ...] = ("tasks", "work")
        for measure in measures:
            self._share[measure], self._area[measure] = share, area = np.zeros((2, inner.size))
            share[self._first], share[inner] = 1.0, np.concatenate([getattr(c, measure) for c in curves])
            strips = np.diff(self._theta) * (share[1:] + share[:-1]) / 2
            for size in np.unique(sizes).tolist():
                downwards = self._last[sizes == size, None] - np.arange(1, size)
                area[downwards] = strips[downwards].cumsum(axis=1)
        self._means = np.array([np.nan if curve.mean is None else curve.mean for curve in curves])

    def ends(self, curve: Ints) -> tuple[Ints, Ints]:
        """Returns the first and last index of each demand curve in `curve`, within the arrays that hold all
        curves' knots."""
        return self._first[curve], self._last[curve]

    def knots(self, measure: Measure) -> tuple[Floats, Floats, Floats]:
        """Returns three arrays over all curves' knots: the knot's θ, the share of the tasks or cycles (as
        `measure` says) whose θ is at least that, and the integral of that share over all higher θ."""
        return self._theta, self._share[measure], self._area[measure]

    def _at(
        self, curve: Ints, cost: Floats, measure: Measure, guess: Ints | None = None
    ) -> tuple[Ints, Floats]:
        """Returns the index of the knot just below each cost, and the share of the tasks or cycles whose θ
        reaches the cost. `guess` may hold the indices from an earlier call. Only its wrong entries are then
        searched for, and it is corrected in place."""
        theta, share = self._theta, self._share[measure]
        if (knot := guess) is None:
            knot = self._by_theta.searchsorted(pairs(curve, cost)) - 1
        elif (wrong := np.flatnonzero((cost <= theta[knot]) | (cost > theta[knot + 1]))).size:
            knot[wrong] = self._by_theta.searchsorted(pairs(curve[wrong], cost[wrong])) - 1
        fraction = (cost - theta[knot]) / (theta[knot + 1] - theta[knot])
        return knot, share[knot] + fraction * (share[knot + 1] - share[knot])

    def share(self, curve: Ints, cost: Floats, measure: Measure) -> Floats:
        """Returns the share of the tasks or of the cycles, as `measure` says, whose θ reaches each cost."""
        return self._at(curve, cost, measure)[1]

    def surplus(self, curve: Ints, cost: Floats) -> Floats:
        """Returns the devices' mean gain per cycle at each cost, max(θ - cost, 0), weighted by cycles."""
        knot, share = self._at(curve, cost, "work")
        strip = (self._theta[knot + 1] - cost) * (share + self._share["work"][knot + 1]) / 2
        return np.asarray(strip + self._area["work"][knot + 1])

    def mean(self, curve: Ints) -> Floats:
        """Returns the mean θ of each demand curve in `curve`, with tasks weighted by their cycles."""
        lowest = self._first[curve] + 1
        given = self._means[curve]
        return np.where(np.isnan(given), self._theta[lowest] + self._area["work"][lowest], given)

    def knot_near(self, curve: Ints, cost: Floats, tolerance: float) -> Floats:
        """Returns, for each cost, the θ of a knot of its demand curve within the relative distance
        `tolerance`, or nan if there is none. A value of θ that many tasks share is such a knot."""
        cost = np.minimum(cost, NOWHERE)
        theta = self._theta[self._by_theta.searchsorted(pairs(curve, cost * (1 - tolerance)))]
        return np.where(theta <= cost * (1 + tolerance), theta, np.nan)

    def eager(self) -> "Curves":
        """Returns curves in which every task offloads at any cost, as under a policy that ignores θ. Each
        curve's `mean` is still that of the original."""
        ends, means = np.array([1.0, 0.0]), self.mean(np.arange(self._means.size)).tolist()
        return Curves([Curve(np.full(2, _ANY_COST), ends, ends, mean) for mean in means])

    def blurred(
        self, curve: Ints, cost: Floats, width: float, measure: Measure, guess: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """Returns the share of the tasks or cycles whose θ reaches each cost, averaged over costs within a
        relative ±`width`, and its derivative by the logarithm of the cost. `guess` caches the knots at both
        ends of that range from one call to the next."""
        theta, share, area = self._theta, self._share[measure], self._area[measure]
        low, high = cost * (1 - width), cost * (1 + width)
        first, most = self._at(curve, low, measure, None if guess is None else guess[0])
        last, least = self._at(curve, high, measure, None if guess is None else guess[1])
        after = first + 1
        ends = (theta[after] - low) * (most + share[after]) + (high - theta[last]) * (share[last] + least)
        across = (ends / 2 + (area[after] - area[last])) / (high - low)
        mean = np.where(first == last, (most + least) / 2, across)
        return mean, np.minimum((high * least - low * most) / (high - low) - mean, 0.0)

    @cached_property
    def _by_count(self) -> NDArray[np.complex128]:
        return pairs(self._owner, -self._share["tasks"])

    def tasks(self, curve: Ints, rank: Floats) -> tuple[Floats, Floats]:
        """Returns two arrays for the task at each `rank` of a demand curve: its θ, and its workload divided
        by the curve's mean workload. A rank runs from 0 at the highest θ to 1 at the lowest."""
        count, work = self._share["tasks"], self._share["work"]
        knot = self._by_count.searchsorted(pairs(curve, -rank)) - 1
        step = count[knot] - count[knot + 1]
        low, high = self._theta[knot], self._theta[knot + 1]
        theta = np.where(low == high, low, between(low, high, (count[knot] - rank) / step))
        return theta, ratio(work[knot] - work[knot + 1], step, 1.0)
