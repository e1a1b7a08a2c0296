"""Compiled loops that turn devices' 64-bit seeds into uniform draws, and merge devices' Poisson processes."""

import math
from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined
from mecnet.workload.splitmix import GOLDEN, Keys, scrambled

# With an unsigned index, numba leaves out its check for a negative one.
_Row = np.uint64
_Packed = NDArray[np.int32 | np.int64]
# If the row numbers fit in this many bits, `in_order` sorts 32-bit integers, which takes half the time of
# 64-bit ones.
_FEW_BITS = 15

_scrambled = cast(Callable[[np.uint64], np.uint64], inlined(scrambled))


@inlined
def _uniform(pair: np.uint64, salt: np.uint64) -> float:
    return float(np.int64(_scrambled(pair + salt) >> np.uint64(11) | np.uint64(1))) * 2.0**-53


@compiled
def scramble(words: Keys) -> None:
    for i in range(len(words)):
        words[i] = _scrambled(words[i])


@compiled
def derive_each(keys: Keys, rows: Ints, numbers: Ints, out: Keys) -> None:
    """Hashes each seed `keys[rows[i]]` with the counter `numbers[i]` into a new seed, and writes that to
    `out[i]`. It is `randomness.derive` in one pass."""
    for i in range(len(rows)):
        out[i] = _scrambled(keys[_Row(rows[i])] + _Row(numbers[i]) * GOLDEN)


@compiled
def fill_uniforms(pairs: Keys, salt: np.uint64, out: Floats) -> None:
    """Writes to `out` one uniform draw, strictly between 0 and 1, for each 64-bit seed in `pairs`. A
    different `salt` gives independent draws from the same seeds."""
    for i in range(len(pairs)):
        out[i] = _uniform(pairs[i], salt)


@compiled
def draw_gaps(keys: Keys, numbers: Ints, ends: Ints, salt: np.uint64, out: Floats) -> None:
    """Writes to `out` the uniform draws behind each device's next interarrival times. Device i's draws follow
    its draw number `numbers[i]`, and fill `out` up to the index `ends[i]`."""
    start = 0
    for row in range(len(ends)):
        gaps, key = out[start : ends[row]], keys[row] + _Row(numbers[row] + 1) * GOLDEN
        for i in range(len(gaps)):
            gaps[i] = _uniform(_scrambled(key + _Row(i) * GOLDEN), salt)
        start = ends[row]


@compiled
def arise(
    devices: Ints, rates: Floats, due: Floats, stop: Floats, numbers: Ints, ends: Ints, logs: Floats,
    device: Ints, arrival: Floats, number: Ints,
) -> int:  # fmt: skip
    """Generates each device's Poisson arrivals before its time `stop`, writes them to `device`, `arrival` and
    `number`, and returns their count.

    It advances each device's next arrival time in `due`, and its task number in `numbers`. `logs` are the
    logarithms of the uniform draws for the interarrival times, device by device, with device i's ending
    before index `ends[i]`. A device that runs out of them stops early. Interarrival times are summed one by
    one, so that the size of blocks does not change their rounding.
    """
    count = 0
    for row in range(len(devices)):
        owner, time, drawn, rate = devices[row], due[row], numbers[row], rates[row]
        for place in range(ends[row - 1] if row else 0, ends[row]):
            if time >= stop[row]:
                break
            device[_Row(count)], arrival[_Row(count)], number[_Row(count)] = owner, time, drawn
            count, drawn, time = count + 1, drawn + 1, time - logs[_Row(place)] / rate
        due[row], numbers[row] = time, drawn
    return count


@compiled
def _pack(values: Floats, low: float, scale: float, bits: int, packed: _Packed) -> None:
    for i in range(len(values)):
        packed[i] = int((values[i] - low) * scale) << bits | i


@compiled
def _unpack(values: Floats, bits: int, packed: _Packed, order: Ints) -> bool:
    """Turns sorted integers, each with a rounded value in its high bits and that value's index in its low
    `bits`, into the indices `order` that sort `values`. Values that rounding made equal are put right by
    insertion. Returns False if that would take too many moves."""
    moves, highest = 0, -math.inf
    for i in range(len(packed)):
        row, place = packed[i] & ((1 << bits) - 1), i
        value = values[_Row(row)]
        if value < highest:
            while place > 0:
                before = order[place - 1]
                if values[before] <= value:
                    break
                order[place] = before
                place -= 1
            moves += i - place
            if moves > len(packed):
                return False
        order[_Row(place)], highest = row, max(highest, value)
    return True


def in_order(values: Floats, low: float, high: float) -> Ints:
    """Gives a stable `argsort` of values between `low` and `high`, several times as quickly as numpy.

    Each value is rounded into the high bits of a whole number, with its row in the low ones, and those are
    sorted. Only if the rounding has hidden many differences are the values themselves sorted.
    """
    bits, order = len(values).bit_length(), np.empty(len(values), np.int64)
    packed: _Packed = np.empty(len(values), np.int32 if bits <= _FEW_BITS else np.int64)
    steps = 0.999 * 2.0 ** (8 * packed.itemsize - 1 - bits)
    if high > low and (scale := steps / (high - low)) < math.inf:
        _pack(values, low, scale, bits, packed)
        packed.sort()
        if _unpack(values, bits, packed, order):
            return order
    return np.argsort(values, kind="stable")
