"""Scrambled Sobol points in up to ten dimensions.

They are the points of SciPy's `qmc.Sobol`, whose import alone would take a fifth of the default run.
"""

from functools import lru_cache

import numpy as np

from mecnet.arrays import Floats

_BITS = 30
# From the second dimension on, Joe and Kuo's primitive polynomial and first direction numbers.
_STARTS = (
    (3, (1,)), (7, (1, 3)), (11, (1, 3, 1)), (13, (1, 1, 1)), (19, (1, 1, 3, 3)), (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)), (41, (1, 1, 5, 5, 5)), (47, (1, 1, 7, 11, 19)),
)  # fmt: skip


def _directions(dimension: int) -> list[int]:
    """As binary fractions of `_BITS` digits."""
    numbers = [1] * _BITS
    if dimension:
        polynomial, first = _STARTS[dimension - 1]
        numbers, degree = list(first), len(first)
        while len(numbers) < _BITS:
            number = numbers[-degree]
            for back in range(1, degree + 1):
                number ^= (polynomial >> (degree - back) & 1) * (numbers[-back] << back)
            numbers.append(number)
    return [number << (_BITS - 1 - place) for place, number in enumerate(numbers)]


@lru_cache(maxsize=20)
def sobol(power: int, dimensions: int, dimension: int) -> Floats:
    """One coordinate of 2**power points, after a random linear map and shift of their digits."""
    random, places = np.random.default_rng(0).spawn(1)[0], np.arange(_BITS)
    shift = random.integers(2, size=(dimensions, _BITS), dtype=np.uint32)[dimension]
    mixing = random.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32)[dimension]
    mixing = np.tril(mixing, -1) + np.eye(_BITS, dtype=np.int64)
    digits = np.array(_directions(dimension))[:, None] >> places[::-1] & 1
    steps = (digits @ mixing.T % 2) @ (1 << places[::-1])
    points = np.full(1 << power, shift @ (1 << places), np.int32)
    for level, step in enumerate(steps[:power].tolist()):  # In the order of the Gray code.
        points[1 << level : 2 << level] = points[: 1 << level][::-1] ^ step
    return (points + 0.5) * 2.0**-_BITS
