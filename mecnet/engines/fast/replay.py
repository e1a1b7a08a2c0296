"""Simulates one station's CPU under processor sharing, for given tasks and without a scenario."""

import math

import numpy as np

from mecnet.arrays import Floats, stable_order
from mecnet.engines.fast import direct_kernel as k
from mecnet.engines.paces import packed
from mecnet.speedup import Speedup


def edge_delays(arrival: Floats, work: Floats, speed: float, speedup: Speedup) -> Floats:
    """Returns each task's time from joining the CPU to leaving it, by the compiled engine's own loop.

    `work` is in cycles and `speed` is `station.cpu`. Tasks that join together do so in the order given.
    """
    arrival, work, count = np.array(arrival, dtype=float), np.array(work, dtype=float), len(arrival)
    state, heaps = np.zeros(k.STATE), np.empty((3, count + 1, 4))
    state[k.SPEED] = speed * speedup.unit
    line = heaps[2] if speedup.concurrency < math.inf else None
    (delays, in_all), rounds = np.empty((2, count)), np.zeros(count, np.int64)
    k.serve(
        state, packed(speedup), heaps[0], heaps[1], line, stable_order(arrival), rounds, arrival,
        np.zeros(count), work, 0, math.inf, 0.0, math.inf, delays, in_all, np.empty((0, 3)), 0,
        np.empty((k.PACES, 3)),
    )  # fmt: skip
    return np.asarray(delays)
