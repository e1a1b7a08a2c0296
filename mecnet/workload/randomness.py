"""Named random streams.

A draw is fixed by the seed, its purpose, the replication and its position in the stream. It does not
depend on the size of blocks, on other purposes, or on what the emulation does with it.
"""

import zlib
from collections.abc import Callable

import numpy as np

from mecnet.arrays import Floats, Ints

Uniforms = Callable[[str], Floats]
"""For a purpose, one uniform draw for each task at hand."""

# The step of PCG's own `jumped`: lanes a power of two apart would share the state's low bits.
_LANE = 0x9E3779B97F4A7C15F39CC0605CEDC835
_TINY = 2.0**-54


class Randomness:
    """The streams of one replication. Each `use` has its own, so that no plan is fitted to its run."""

    def __init__(self, seed: int, replication: int, use: str = "run") -> None:
        self._seed, self._key = seed, (zlib.crc32(use.encode()), replication)
        self._streams: dict[str, tuple[np.random.PCG64DXSM, np.random.Generator]] = {}
        self._positions: dict[str, int] = {}

    def generator(self, purpose: str) -> np.random.Generator:
        """For a purpose that only ever draws in sequence."""
        if purpose not in self._streams:
            key = (*self._key, zlib.crc32(purpose.encode()))
            bits = np.random.PCG64DXSM(np.random.SeedSequence(self._seed, spawn_key=key))
            self._streams[purpose] = bits, np.random.Generator(bits)
        return self._streams[purpose][1]

    def uniforms(self, purpose: str, start: int, count: int) -> Floats:
        """Draws `start` to `start + count` of a stream. None is 0 or 1, where quantiles are infinite."""
        generator = self.generator(purpose)
        if step := (start - self._positions.get(purpose, 0)) % 2**128:
            self._streams[purpose][0].advance(step)
        self._positions[purpose] = start + count
        values = generator.random(count)
        return np.maximum(values, _TINY, out=values)

    def span(self, start: int, count: int) -> Uniforms:
        return lambda purpose: self.uniforms(purpose, start, count)

    def lanes(self, devices: Ints, starts: Ints, count: int) -> Uniforms:
        """The next `count` draws from each device's own lane, one device after another."""
        offsets = [d * _LANE + s for d, s in zip(devices.tolist(), starts.tolist(), strict=True)]
        return lambda purpose: np.concatenate([self.uniforms(purpose, at, count) for at in offsets])
