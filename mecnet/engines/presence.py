"""Finds when a device is next present, for devices that appear and leave during a run. Both engines run this
same code."""

import math

from mecnet.arrays import Floats, Ints


def next_presence(first: Ints, start: Floats, end: Floats, device: int, time: float) -> float:
    """Returns the first moment from `time` on at which a device is present, or infinity. The device is
    present from `start[i]` until `end[i]`, for each i in `range(first[device], first[device + 1])`."""
    for span in range(first[device], first[device + 1]):
        if time < end[span]:
            return max(float(start[span]), time)
    return math.inf
