"""The inner loops of finding devices on their paths, and their nearest stations."""

import math

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined


@inlined
def _after(times: Floats, low: int, high: int, time: float) -> int:
    """The first place from `low` up to `high` whose time is later."""
    while low < high:
        middle = (low + high) >> 1
        if times[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def interpolate(first: Ints, times: Floats, points: Floats, device: Ints, time: Floats, out: Floats) -> None:
    """Device d's known times and points are those from `first[d]` up to `first[d + 1]`."""
    for i in range(len(device)):
        low, high = first[device[i]], first[device[i] + 1]
        after = _after(times, low, high, time[i])
        before, after = max(after - 1, low), min(after, high - 1)
        span = times[after] - times[before]
        done = (time[i] - times[before]) / span if span > 0 else 0.0
        for axis in range(3):
            out[i, axis] = points[before, axis] + done * (points[after, axis] - points[before, axis])


@compiled
def find_stretches(starts: Floats, device: Ints, time: Floats, out: Ints) -> None:
    """`starts` has a row for each device: when each stretch of its walk begins."""
    for i in range(len(device)):
        out[i] = max(_after(starts[device[i]], 0, starts.shape[1], time[i]) - 1, 0)


@compiled
def find_nearest(sites: Floats, stations: Ints, points: Floats, station: Ints, chord: Floats) -> int:
    """Tries every site. A point that is as near to two gets station -1, and those are counted."""
    ties = 0
    for i in range(len(points)):
        best, second, nearest = math.inf, math.inf, 0
        for site in range(len(sites)):
            x, y, z = (
                points[i, 0] - sites[site, 0],
                points[i, 1] - sites[site, 1],
                points[i, 2] - sites[site, 2],
            )
            square = x * x + y * y + z * z
            nearest = site if square < best else nearest
            second, best = min(second, max(square, best)), min(square, best)
        tied = not second > best
        ties += tied
        station[i], chord[i] = -1 if tied else stations[nearest], math.sqrt(best)
    return ties
