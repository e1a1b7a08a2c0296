"""Differences between means that were measured on the same tasks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.estimates import Estimate, number, student
from mecnet.arrays import Floats

UNIT_NAMES = {"round": "stretch of rounds", "batch": "stretch of time", "replication": "replication"}
"""Two runs are compared by pairing their independent samples. This has the words that reports use for one
such sample, for each value of `Tally.unit`."""


class Units(NamedTuple):
    """The numerator `x` and denominator `n` of a mean Σx/Σn, for each independent unit, such as a
    replication."""

    x: Floats
    n: Floats

    def joined(self, count: int) -> "Units":
        """Merges consecutive independent samples, such as rounds, into `count` larger samples of equal
        size."""
        return Units(*(sums.reshape(count, -1).sum(axis=1) for sums in self))


def paired_sum(terms: Sequence[tuple[float, Units]], widening: float = 1.0) -> Estimate | None:
    """Estimates a weighted sum of means that were measured on the same independent units (such as
    replications), with Student's 95% interval. Each of `terms` is a weight and one mean's sums, and
    `widening` multiplies the interval's width. Returns None if any of the means has nothing to average.

    Unit i contributes the residual (xᵢ − R·nᵢ)/Σn to a mean R = Σx/Σn, where xᵢ is the unit's total and nᵢ
    its number of tasks. Noise that the means share cancels in the weighted sum of their residuals, whose
    spread gives the standard error. For a difference with one task to a unit, this is the paired t interval.
    """
    if not all(n.sum() and math.isfinite(x.sum()) for _, (x, n) in terms):
        return None
    mean = float(sum(weight * x.sum() / n.sum() for weight, (x, n) in terms))
    filled = np.array([n > 0 for _, (_, n) in terms])
    if filled.sum(axis=1).min() < 2:
        return {"mean": mean, "low": None, "high": None}
    moves = np.sum([weight * (x - x.sum() / n.sum() * n) / n.sum() for weight, (x, n) in terms], axis=0)
    count = int(filled.any(axis=0).sum())
    half = widening * student(count) * math.sqrt(moves @ moves * count / (count - 1))
    return {"mean": mean, "low": number(mean - half), "high": number(mean + half)}


def weighted_sum(terms: Sequence[tuple[float, Estimate | None]], paired: Estimate | None) -> Estimate | None:
    """Returns the weighted sum of the estimates in `terms`, with a confidence interval centred on it. The
    interval's width is taken from `paired`, which is the result of `paired_sum` for the same means.

    There is no interval if any estimate lacks an upper limit, since that mean may be infinite or rest on too
    few tasks.
    """
    known = [(weight, one) for weight, one in terms if one]
    if len(known) < len(terms):
        return None
    mean = sum(weight * one["mean"] for weight, one in known)
    if paired is None or paired["high"] is None or any(one["high"] is None for _, one in known):
        return {"mean": mean, "low": None, "high": None}
    half = paired["high"] - paired["mean"]
    return {"mean": mean, "low": mean - half, "high": mean + half}


def paired_difference(first: Units, second: Units, widening: float = 1.0) -> Estimate | None:
    """Estimates the first mean less the second, by pairing their independent samples, such as replications.
    `widening` multiplies the width of the confidence interval."""
    return paired_sum([(1, first), (-1, second)], widening)


def difference(first: Estimate | None, second: Estimate | None, paired: Estimate | None) -> Estimate | None:
    """Returns the first estimate less the second. Its interval is as wide as that of `paired`, the same
    difference estimated from paired samples."""
    return weighted_sum([(1, first), (-1, second)], paired)
