"""The difference between two means that were measured on the same tasks."""

import math
from typing import NamedTuple

from mecnet.analysis.measure.estimates import Estimate, number
from mecnet.arrays import Floats


class Units(NamedTuple):
    """The two sums of each independent unit, such as a replication, behind a mean Σx/Σn."""

    x: Floats
    n: Floats


def paired_difference(first: Units, second: Units) -> Estimate | None:
    """The first mean less the second, with Student's 95% interval. None if either has nothing to average.

    Unit i moves a mean R by (xᵢ − R·nᵢ)/Σn. What the two share cancels in the difference of those moves,
    whose spread gives the standard error. With one task to a unit, this is the paired t interval.
    """
    from scipy.special import stdtrit

    means, moves = [], []
    for x, n in (first, second):
        if not n.sum() or not math.isfinite(x.sum()):
            return None
        means.append(float(x.sum() / n.sum()))
        moves.append((x - means[-1] * n) / n.sum())
    mean, filled = means[0] - means[1], (first.n > 0, second.n > 0)
    if min(own.sum() for own in filled) < 2:
        return {"mean": mean, "low": None, "high": None}
    apart, count = moves[0] - moves[1], int((filled[0] | filled[1]).sum())
    half = float(stdtrit(count - 1, 0.975)) * math.sqrt(apart @ apart * count / (count - 1))
    return {"mean": mean, "low": number(mean - half), "high": number(mean + half)}
