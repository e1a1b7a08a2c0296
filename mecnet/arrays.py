"""The array types that every package uses, and a sort that gives the same order on every processor."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def stable_order(values: Floats) -> Ints:
    """Returns a stable `argsort` along the last axis, faster than NumPy's if few values are equal. The values
    must not include NaN.

    NumPy's default sort leaves equal values in an order that depends on the processor, and results must not.
    """
    order = values.argsort()
    ordered = np.take_along_axis(values, order, -1)
    rises = ordered[..., 1:] != ordered[..., :-1]
    if rises.all():
        return order
    offsets = np.insert(rises.cumsum(axis=-1), 0, 0, axis=-1) * order.shape[-1]
    stable: Ints = np.sort(order + offsets) - offsets
    return stable
