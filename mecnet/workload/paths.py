"""Compiled loops that find moving devices' positions and their nearest stations."""

import math

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined

# With an unsigned index, numba leaves out its check for a negative one.
_Row = np.uint64
# Points are processed this many at a time, so that they fit the processor's L1 cache.
_CACHED = 512


@inlined
def _after(times: Floats, low: int, high: int, time: float) -> int:
    """Returns the first index from `low` up to `high` whose time is later than `time`, by bisection."""
    while low < high:
        middle = (low + high) >> 1
        if times[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def interpolate(
    first: Ints, times: Floats, points: Floats, hints: Ints, device: Ints, time: Floats, out: Floats
) -> None:
    """Writes the position of each `device[i]` at `time[i]` to `out`. Device d's waypoints are rows `first[d]`
    up to `first[d + 1]`.

    `hints` keeps the waypoint that each device had last passed at the previous look-up, where the next search
    starts.
    """
    xs, ys, zs = out[0], out[1], out[2]
    for i in range(len(device)):
        mover, now = _Row(device[i]), time[i]
        before, last = hints[mover], first[mover + _Row(1)] - 1
        start, end = _Row(before), _Row(min(before + 1, last))
        if not (times[start] <= now) & (now < times[end]):
            near = times[start] <= now < times[_Row(min(before + 3, last))]
            if near and before + 3 <= last:
                before += 1 + (times[_Row(before + 2)] <= now)
            else:
                before = max(_after(times, first[mover], last + 1, now) - 1, first[mover])
            hints[mover] = before
            start, end = _Row(before), _Row(min(before + 1, last) if now >= times[_Row(before)] else before)
        span, a, b = times[end] - times[start], points[start], points[end]
        done = (now - times[start]) / span if span > 0 else 0.0
        x, y, z = a[0] + done * (b[0] - a[0]), a[1] + done * (b[1] - a[1]), a[2] + done * (b[2] - a[2])
        xs[i], ys[i], zs[i] = x, y, z


@compiled
def lay_out(
    now: Floats, stops: Floats, walks: Floats, pauses: Floats, end: float, time: Floats, points: Floats
) -> None:
    """Writes random walks to `time` and `points`, which have a row for each device. A row has the device's
    start at the time `now`, and then two entries for each leg (move between waypoints): the arrival, and the
    end of the pause that follows.

    `stops` has the starting points and then each leg's destination. `walks` and `pauses` have the seconds
    spent moving and pausing. All three are ordered by leg and then by device. A device takes no leg that
    would start at `end` or later, and repeats its last point instead.
    """
    count = len(now)
    for device in range(count):
        clock, stop = now[device], device
        for place in range(time.shape[1]):
            if place & 1 and clock < end:
                clock, stop = clock + walks[stop], stop + count
            elif place and not place & 1 and stop == place // 2 * count + device:
                clock += pauses[stop - count]
            time[device, place] = clock
            for axis in range(3):
                points[device, place, axis] = stops[stop, axis]


@compiled
def find_stretches(starts: Floats, device: Ints, time: Floats, out: Ints) -> None:
    """Writes to `out` which segment of its walk each `device[i]` is in at `time[i]`. `starts` has a row for
    each device, of the times at which its segments start."""
    for i in range(len(device)):
        out[i] = max(_after(starts[device[i]], 0, starts.shape[1], time[i]) - 1, 0)


@compiled
def find_nearest(sites: Floats, stations: Ints, axes: Floats, station: Ints, chord: Floats) -> int:
    """Writes each point's nearest `station`, and the straight-line distance `chord` to it. The rows of `axes`
    are the points' x, y and z.

    A point equally near to two sites gets station -1, and the number of such points is returned. Points are
    the inner loop, which uses masks in place of branches so that it can be vectorised.
    """
    ties = 0
    for start in range(0, len(station), _CACHED):
        rows = slice(start, start + _CACHED)
        xs, ys, zs, nearest, best = axes[0][rows], axes[1][rows], axes[2][rows], station[rows], chord[rows]
        for i in range(len(best)):
            best[i], nearest[i] = math.inf, -1
        for site in range(len(sites)):
            x, y, z, number = sites[site, 0], sites[site, 1], sites[site, 2], stations[site]
            for i in range(len(best)):
                dx, dy, dz = xs[i] - x, ys[i] - y, zs[i] - z
                square, least, so_far = dx * dx + dy * dy + dz * dz, best[i], nearest[i]
                nearest[i] = (so_far + (number - so_far) * (square < least)) | -np.int64(square == least)
                best[i] = min(square, least)
        for i in range(len(best)):
            ties += nearest[i] < 0
            best[i] = math.sqrt(best[i])
    return ties
