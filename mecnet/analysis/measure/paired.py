"""The difference between two means that were measured on the same tasks."""

import math
from typing import NamedTuple

from mecnet.analysis.measure.estimates import Estimate, number, student
from mecnet.arrays import Floats


class Units(NamedTuple):
    """The two sums of each independent unit, such as a replication, behind a mean Σx/Σn."""

    x: Floats
    n: Floats

    def joined(self, count: int) -> "Units":
        """Joins neighbours into `count` units of equal size."""
        return Units(*(sums.reshape(count, -1).sum(axis=1) for sums in self))


def paired_difference(first: Units, second: Units, widening: float = 1.0) -> Estimate | None:
    """The first mean less the second, with Student's 95% interval. None if either has nothing to average.

    Unit i moves a mean R by (xᵢ − R·nᵢ)/Σn. What the two share cancels in the difference of those moves,
    whose spread gives the standard error. With one task to a unit, this is the paired t interval.
    """
    means, moves = [], []
    for x, n in (first, second):
        if not n.sum() or not math.isfinite(x.sum()):
            return None
        means.append(float(x.sum() / n.sum()))
        moves.append((x - means[-1] * n) / n.sum())
    mean, filled = means[0] - means[1], (first.n > 0, second.n > 0)
    if min(units.sum() for units in filled) < 2:
        return {"mean": mean, "low": None, "high": None}
    apart, count = moves[0] - moves[1], int((filled[0] | filled[1]).sum())
    half = widening * student(count) * math.sqrt(apart @ apart * count / (count - 1))
    return {"mean": mean, "low": number(mean - half), "high": number(mean + half)}


def difference(first: Estimate | None, second: Estimate | None, paired: Estimate | None) -> Estimate | None:
    """The first estimate less the second, as wide as their `paired_difference`.

    It has no interval if either has no upper end: that mean may be infinite, or rest on too few tasks.
    """
    if first is None or second is None:
        return None
    mean = first["mean"] - second["mean"]
    if paired is None or paired["high"] is None or first["high"] is None or second["high"] is None:
        return {"mean": mean, "low": None, "high": None}
    half = paired["high"] - paired["mean"]
    return {"mean": mean, "low": mean - half, "high": mean + half}
