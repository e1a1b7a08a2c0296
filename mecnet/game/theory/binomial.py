"""Means over the number of tasks at a CPU, when each of `others` devices independently has one there.

A CPU's slowdown with n tasks is a weighted sum of hinge functions max(n - c, 0), and plain cores need only
one. The mean of a hinge is an incomplete beta function.
"""

import numpy as np

from mecnet.arrays import Floats
from mecnet.speedup import Hinges


def _at_least(count: float, trials: float, chance: Floats) -> Floats | float:
    from scipy.special import betainc

    if count <= 0 or count >= trials + 1:
        return float(count <= 0)
    return np.asarray(betainc(count, trials - count + 1, chance.clip(0, 1)))


def mean_of(hinges: Hinges, others: float, chance: Floats) -> Floats:
    """Returns the mean of Σ weight·max(n - point, 0) over the (point, weight) pairs in `hinges`. The number
    of tasks n is 1 plus a binomial count with `others` trials. There is one mean for each success probability
    in `chance`."""
    mean = np.zeros(chance.shape)
    for point, weight in hinges:
        excess = others * chance * _at_least(point - 1, others - 1, chance)
        mean += weight * np.maximum(excess - (point - 1) * _at_least(point * (point > 1), others, chance), 0)
    return mean


def slope_of(hinges: Hinges, others: float, chance: Floats) -> Floats:
    """Returns how fast the mean of Σ weight·max(n - point, 0), over the pairs in `hinges`, grows with the
    mean of n. The number of tasks n is 1 plus a binomial count with `others` trials of probability `chance`.
    """
    parts = (weight * _at_least(point - 1, others - 1, chance) for point, weight in hinges)
    return np.asarray(sum(parts, np.zeros(chance.shape)))
