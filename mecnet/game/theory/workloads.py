"""Represents the distribution of a program's cycles for the delay formulas, as weighted values that preserve
its mean and its tail."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats

# The number of intervals into which a continuous distribution is divided.
_CELLS = 1024
# The range that the intervals cover, in log-odds. It leaves out a probability of 1e-7 at the bottom and 1e-14
# at the top.
_LOWEST, _HIGHEST = -16.0, 32.0


@dataclass(frozen=True, eq=False)
class Workload:
    """A distribution of cycles. Make one with `discrete`, `continuous` or `product`."""

    values: Floats
    """The possible numbers of cycles, distinct and rising."""
    weights: Floats
    """Their probabilities."""
    square: float
    """The mean square of the original distribution. Computing it from `values` would understate it where each
    value stands for an interval."""
    smooth: bool = False
    """Whether the values stand for intervals of a continuous distribution, so that no two tasks are equally
    long."""
    exponential: bool = False

    @cached_property
    def mean(self) -> float:
        """The mean number of cycles."""
        return float(self.values @ self.weights)

    def with_mean(self, mean: float) -> "Workload":
        """Returns the distribution scaled to another mean."""
        if not self.mean or not mean:
            return discrete(np.array([mean]))
        factor = mean / self.mean
        return replace(self, values=self.values * factor, square=self.square * factor**2)


def discrete(values: Floats, weights: Floats | None = None) -> Workload:
    """Returns the exact distribution of these values. They are equally likely unless `weights` are given."""
    distinct, counts = np.unique(np.asarray(values, dtype=float), return_counts=True)
    shares = counts if weights is None else np.bincount(distinct.searchsorted(values), weights)
    distinct, chances = distinct[shares > 0], shares[shares > 0] / float(shares.sum())
    return Workload(distinct, chances, float(distinct**2 @ chances))


def continuous(
    quantile: Callable[[Floats], Floats],
    mean: float,
    variance: float | None = None,
    *,
    exponential: bool = False,
) -> Workload:
    """Approximates a continuous distribution by the means of intervals that narrow towards its tails. `mean`
    is kept exactly.

    If `variance` is not given it is found by integration, which is right to many digits unless the tail is
    very heavy.
    """
    cuts = np.sinh(np.linspace(np.arcsinh(_LOWEST), np.arcsinh(_HIGHEST), _CELLS + 1))
    nodes, rule = np.polynomial.legendre.leggauss(3)
    half = np.diff(cuts)[:, None] / 2
    odds = np.exp(cuts[:-1, None] + half * (1 + nodes))
    mass = half * rule * odds / (1 + odds) ** 2
    mass /= mass.sum()
    points = quantile((odds / (1 + odds)).ravel()).reshape(mass.shape)
    weights = mass.sum(axis=1)
    values = (mass * points).sum(axis=1) / weights
    # Any part of the mean that the intervals miss lies above the last one and is added to it, unless that
    # part is small enough to be the error of integration.
    if (missing := mean - float(values @ weights)) > 1e-6 * mean:
        values[-1] += missing / weights[-1]
    square = float((mass * points**2).sum()) if variance is None else variance + mean**2
    cells = discrete(values, weights).with_mean(mean)
    return replace(cells, square=max(square, cells.square), smooth=True, exponential=exponential)


def product(first: Workload, second: Workload) -> Workload:
    """Returns the distribution of the product of two independent quantities, such as cycles per bit and a
    number of bits."""
    for one, other in ((first, second), (second, first)):
        if one.values.size == 1:
            return other.with_mean(one.mean * other.mean)
    left, right = thinned(first, _CELLS), thinned(second, _CELLS)
    joint = discrete(
        np.outer(left.values, right.values).ravel(), np.outer(left.weights, right.weights).ravel()
    )
    joint = replace(joint, square=first.square * second.square, smooth=first.smooth or second.smooth)
    return thinned(joint, 4 * _CELLS)


def thinned(workload: Workload, count: int) -> Workload:
    """Returns the distribution with consecutive values merged into at most `count`. No merged group holds
    much of the probability, the mean or the mean square."""
    values, weights = workload.values, workload.weights
    if values.size <= count:
        return workload
    marks = np.arange(1, count // 3) / (count // 3)
    cuts = [np.zeros(1, np.int64)]
    for power in range(3):
        running = (weights * (values / values[-1]) ** power).cumsum()
        cuts.append(np.searchsorted(running, marks * running[-1]))
    starts = np.unique(np.concatenate(cuts))
    mass = np.add.reduceat(weights, starts)
    return replace(workload, values=np.add.reduceat(values * weights, starts) / mass, weights=mass)
