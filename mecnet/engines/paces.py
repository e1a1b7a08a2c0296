"""A CPU's speed-up curve as a flat array, which both engines read at each event."""

from functools import lru_cache

import numpy as np

from mecnet.arrays import Floats
from mecnet.speedup import Speedup

TOP, CONTENTION, PEAK, CONCURRENCY, TABLED, HEAD = range(6)
# The least number of task counts for which `packed` stores the results of `pace`. Looking them up is quicker
# than a division after a mispredicted branch.
_FEWEST_TABLED = 32


@lru_cache(maxsize=1024)
def packed(speedup: Speedup) -> Floats:
    """Returns a CPU's speed-up curve as one array: five parameters, at the indices `TOP` to `TABLED`, and
    then a pair of values for each of 0, 1, 2... tasks in service. A pair is the seconds that a task needs for
    one core-second of work, and the share of the CPU that is busy."""
    counts = np.arange(max(len(speedup.listed), _FEWEST_TABLED))
    head = speedup.top, speedup.contention, speedup.peak, speedup.concurrency, len(counts)
    return np.append(head, np.column_stack([speedup.crowding(counts), speedup.in_use(counts) / speedup.peak]))


def pace(curves: Floats, start: int, serving: int) -> tuple[float, float]:
    """Returns the seconds that one core-second of a task's work takes with `serving` tasks in service, and
    the share of the CPU that they keep busy. The CPU's speed-up curve, as `packed` lays it out, begins at
    index `start` of `curves`."""
    if serving < curves[start + TABLED]:
        return curves[start + HEAD + 2 * serving], curves[start + HEAD + 2 * serving + 1]
    contention = curves[start + CONTENTION]
    in_use = serving / (1 + min(contention, 1.0) * (serving - 1))
    crowding = max(serving / curves[start + TOP], 1 + contention * (serving - 1))
    return crowding, min(in_use / curves[start + PEAK], 1.0)
