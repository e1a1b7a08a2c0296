"""When a device of a closed stream exists. Python and the kernel run these same lines."""

import math

from mecnet.arrays import Floats, Ints


def next_presence(first: Ints, start: Floats, end: Floats, device: int, time: float) -> float:
    """The first moment from `time` on at which a device exists. Its spans are `first[device]` onwards."""
    for span in range(first[device], first[device + 1]):
        if time < end[span]:
            return max(float(start[span]), time)
    return math.inf
