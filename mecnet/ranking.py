"""Ranks programs by their properties, so that neither rounding nor their order in a list breaks a tie."""

import numpy as np

from mecnet.arrays import Floats, Ints

# An offset that is added before rounding down. It keeps round numbers away from the boundaries, where the
# tiny error from a change of units could alter the result.
OFF_ROUND = 1 / np.pi


def levels(values: Floats, within: float = 1e-9) -> Floats:
    """Maps values to whole numbers in the same order, so that nearly equal values tie. Values whose relative
    difference is much less than `within` get the same number."""
    rounded: Floats = np.floor(np.arcsinh(1e30 * values) / within + OFF_ROUND)
    return rounded


def highest_first(values: Floats, precedence: Ints | None) -> Ints:
    """Returns the programs' numbers by falling value. Ties go by rising `precedence`, or else by number."""
    return np.lexsort((np.arange(values.size) if precedence is None else precedence, -levels(values)))
