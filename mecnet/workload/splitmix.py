"""The hash SplitMix64 (Steele, Lea and Flood, 2014). It works on arrays, and on single integers in compiled
loops."""

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]

# SplitMix64's increment from one state to the next: 2**64 divided by the golden ratio.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scrambled(words: Keys) -> Keys:
    """SplitMix64's output function. An array is changed in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words
