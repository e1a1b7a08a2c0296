"""What a station goes by when it grants a slot: the blocks that each device can send, and its scheduler."""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mecnet.engines.simpy.buffers import Buffer
from mecnet.scenario import nr

MEMORY = 0.1
"""The seconds in which the weight of a block in a device's recent bits falls to 1/e."""
_STEPS = 1e8
"""Logarithms are compared in steps of one over this, so that rounding does not decide between equals."""


class BlockSizes:
    """For an SINR over the whole band, the most bits that fit in 0, 1, 2 and more resource blocks.

    The list never falls, so a bisection finds the fewest resource blocks that hold some bits. It changes only
    at the SINRs where a scheme becomes possible on some width, and is worked out once between two of those.
    """

    def __init__(self, blocks: int, gap: float) -> None:
        self._blocks, self._gap = blocks, gap
        edges = np.unique(np.outer(nr.least_sinrs(gap), np.arange(1, blocks + 1) / blocks))
        self._edges: list[float] = edges.tolist()
        self.least = self._edges[0]
        """The edge of coverage. Messages and runs go by the fluid link's, which may lie a little lower."""
        self._within = np.sqrt(np.append(0, edges) * np.append(edges, 2 * edges[-1]))
        self._sizes: list[list[int] | None] = [None] * len(self._within)

    def at(self, sinr: float) -> list[int]:
        return self._sizes[step := bisect_right(self._edges, sinr)] or self._work_out(step)

    def _work_out(self, step: int) -> list[int]:
        sizes = np.maximum.accumulate(nr.sizes_at(self._within[step], self._blocks, self._gap))
        self._sizes[step] = listed = list[int](sizes.tolist())
        return listed


sizes_of = lru_cache(maxsize=4)(BlockSizes)


def _proportional_fair(buffer: Buffer) -> float:
    """Ranks by recent bits over the block's size. All devices' bits age alike, so the order keeps."""
    if buffer.served == -math.inf:
        return buffer.served
    return round((buffer.served - math.log(buffer.sizes[-1] or 1)) * _STEPS)


RANKS: dict[str, Callable[[Buffer], float]] = {
    "proportional-fair": _proportional_fair,
    "round-robin": lambda buffer: 0,
    "max-rate": lambda buffer: -buffer.sizes[-1],
}
"""By scheduler, a device's rank. The least goes first, and of equals the one whose turn is longest past."""
