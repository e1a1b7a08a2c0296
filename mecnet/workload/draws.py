"""The inner loops of keyed draws, and of merging devices' Poisson processes."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined
from mecnet.workload.splitmix import GOLDEN, Keys, scrambled

# An unsigned index is spared numba's test for a negative.
_Row = np.uint64
_MOST_IN_BUCKET = 64

_scrambled = cast(Callable[[np.uint64], np.uint64], inlined(scrambled))


@inlined
def _uniform(pair: np.uint64, salt: np.uint64) -> float:
    return float(np.int64(_scrambled(pair + salt) >> np.uint64(11) | np.uint64(1))) * 2.0**-53


@compiled
def fill_pairs(keys: Keys, numbers: Keys, out: Keys) -> None:
    """As `randomness.derive`."""
    for i in range(len(out)):
        out[i] = _scrambled(keys[i] + numbers[i] * GOLDEN)


@compiled
def fill_uniforms(pairs: Keys, salt: np.uint64, out: Floats) -> None:
    """One draw strictly between 0 and 1 for each derived key."""
    for i in range(len(pairs)):
        out[i] = _uniform(pairs[i], salt)


@compiled
def sum_gaps(draws: Floats, start: float, rate: float) -> None:
    """Turns the logarithms of uniform draws into the times of a Poisson process."""
    total = 0.0
    for i in range(len(draws)):
        total += draws[i]
        draws[i] = start - total / rate


@compiled
def arise(
    devices: Ints, rates: Floats, due: Floats, stop: Floats, keys: Keys, numbers: Ints, salt: np.uint64,
    device: Ints, arrival: Floats, number: Ints,
) -> int:  # fmt: skip
    """Lists each device's tasks before its `stop`, moves its `due` and `numbers` on, and returns the count.

    It returns early if the last three columns are full. Gaps are summed one by one from the last arrival,
    so that the size of blocks changes no bit.
    """
    count = 0
    for row in range(len(devices)):
        own = _Row(devices[row])
        time, drawn = due[row], numbers[own]
        while time < stop[row] and count < len(arrival):
            device[_Row(count)], arrival[_Row(count)], number[_Row(count)] = devices[row], time, drawn
            count, drawn = count + 1, drawn + 1
            time -= math.log(_uniform(_scrambled(keys[own] + _Row(drawn) * GOLDEN), salt)) / rates[row]
        due[row], numbers[own] = time, drawn
    return count


@compiled
def _bucket_sort(times: Floats, low: float, high: float, starts: Ints, order: Ints) -> bool:
    """Fills `order` in linear time, unless the times are too bunched. `starts` is zeros, one a bucket."""
    scale = (len(starts) - 2) / (high - low)
    if not scale < math.inf:
        return False
    for i in range(len(times)):
        starts[_Row(int((times[i] - low) * scale) + 1)] += 1
    most = total = 0
    for bucket in range(len(starts)):
        most, total = max(most, starts[bucket]), total + starts[bucket]
        starts[bucket] = total
    if most > _MOST_IN_BUCKET:
        return False
    for i in range(len(times)):
        own = _Row(int((times[i] - low) * scale))
        order[_Row(starts[own])] = i
        starts[own] += 1
    for i in range(1, len(order)):
        moved, hole = order[i], i
        while hole and times[_Row(order[_Row(hole - 1)])] > times[_Row(moved)]:
            order[_Row(hole)] = order[_Row(hole - 1)]
            hole -= 1
        order[_Row(hole)] = moved
    return True


def in_order(values: Floats, low: float, high: float) -> Ints:
    """As a stable `argsort` of values from `low` to `high`, in linear time if they are well spread."""
    order, starts = np.empty(len(values), np.int64), np.zeros(len(values) + 3, np.int64)
    return order if _bucket_sort(values, low, high, starts, order) else np.argsort(values, kind="stable")
