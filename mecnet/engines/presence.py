"""Finds when a device of a closed stream next exists. Both engines run this same code."""

import math

from mecnet.arrays import Floats, Ints


def next_presence(first: Ints, start: Floats, end: Floats, device: int, time: float) -> float:
    """Returns the first moment from `time` on at which a device exists, or infinity. Its spans are the rows
    of `start` and `end` from `first[device]` up to `first[device + 1]`."""
    for span in range(first[device], first[device + 1]):
        if time < end[span]:
            return max(float(start[span]), time)
    return math.inf
