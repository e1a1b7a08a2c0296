"""Ranking programs by what they are, so that neither rounding nor their place in a list decides."""

import numpy as np

from mecnet.arrays import Floats, Ints

# Values are rounded at a point where no round number lies, so that a change of units cannot tip one over.
OFF_ROUND = 1 / np.pi


def levels(values: Floats, within: float = 1e-9) -> Floats:
    """Whole numbers in the values' order, shared by values that differ by much less than this fraction."""
    rounded: Floats = np.floor(np.arcsinh(1e30 * values) / within + OFF_ROUND)
    return rounded


def highest_first(values: Floats, precedence: Ints | None) -> Ints:
    """The programs by falling value. Equals go by rising `precedence`, or without one as they are listed."""
    return np.lexsort((np.arange(values.size) if precedence is None else precedence, -levels(values)))
