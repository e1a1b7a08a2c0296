"""Named random streams.

A draw is fixed by the seed, its purpose, the replication and its position in the stream. It does not depend
on the size of blocks, on other purposes, or on what the emulation does with it. A keyed draw is fixed by a
device's hash key and a counter in place of a position, so it does not depend on other devices either.
"""

import hashlib
import zlib
from collections.abc import Callable

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.workload.splitmix import GOLDEN, Keys, scrambled

Uniforms = Callable[[str], Floats]
"""A function that takes a purpose, such as "fading", and returns one uniform draw for each task being
drawn."""

# Replaces a uniform draw of exactly 0.
_TINY = 2.0**-54


def derive(keys: Keys, numbers: Ints | Keys) -> Keys:
    """Hashes each 64-bit seed in `keys` with its counter in `numbers` into a new seed, unrelated to that of
    any other pair."""
    return scrambled(keys + numbers.astype(np.uint64) * GOLDEN)


class Randomness:
    """The random streams of one replication. Each `use`, such as a pilot run, has streams of its own, so that
    a plan is never fitted to the tasks that it is judged on."""

    def __init__(self, seed: int, replication: int, use: str = "run") -> None:
        self._seed, self._key = seed, (zlib.crc32(use.encode()), replication)
        self._streams: dict[str, tuple[np.random.PCG64DXSM, np.random.Generator]] = {}
        self._positions: dict[str, int] = {}

    def _sequence(self, purpose: str) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._seed, spawn_key=(*self._key, zlib.crc32(purpose.encode())))

    def generator(self, purpose: str) -> np.random.Generator:
        """The random generator for one purpose, such as fading, for a caller that only ever draws in
        sequence."""
        if purpose not in self._streams:
            bits = np.random.PCG64DXSM(self._sequence(purpose))
            self._streams[purpose] = bits, np.random.Generator(bits)
        return self._streams[purpose][1]

    def uniforms(self, purpose: str, start: int, count: int) -> Floats:
        """Returns `count` uniform draws from the random sequence of one purpose, such as fading, from
        position `start` on. No draw is exactly 0 or 1, where quantiles can be infinite."""
        generator = self.generator(purpose)
        if step := (start - self._positions.get(purpose, 0)) % 2**128:
            self._streams[purpose][0].advance(step)
        self._positions[purpose] = start + count
        values = generator.random(count)
        return values if values.min(initial=1.0) else np.maximum(values, _TINY)

    def span(self, start: int, count: int) -> Uniforms:
        return lambda purpose: self.uniforms(purpose, start, count)

    def salt(self, purpose: str) -> np.uint64:
        """Returns the number that is hashed with a device's seed so that its draws for one purpose, such as
        fading, are independent of those for another."""
        name = f"{self._seed} {self._key[0]} {self._key[1]} {purpose}"
        return np.uint64(int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()))

    def keyed(self, keys: Keys, numbers: Ints | Keys) -> Uniforms:
        """Returns a function that gives, for a purpose such as fading, one uniform draw for each pair of a
        seed in `keys` and a counter in `numbers`. The two arrays broadcast together."""
        from mecnet.workload.draws import scramble

        pairs = np.ascontiguousarray(keys + numbers.astype(np.int64, copy=False).view(np.uint64) * GOLDEN)
        scramble(pairs.ravel())
        return self._of_derived(pairs)

    def keyed_by_row(self, keys: Keys, rows: Ints, numbers: Ints) -> Uniforms:
        """Returns a function that gives, for a purpose such as fading, one uniform draw for each seed
        `keys[rows[i]]` and counter `numbers[i]`. It is a quicker `keyed(keys[rows], numbers)`."""
        from mecnet.workload.draws import derive_each

        pairs = np.empty(len(rows), np.uint64)
        derive_each(
            keys, np.ascontiguousarray(rows, np.int64), np.ascontiguousarray(numbers, np.int64), pairs
        )
        return self._of_derived(pairs)

    def _of_derived(self, pairs: Keys) -> Uniforms:
        from mecnet.workload.draws import fill_uniforms

        def uniforms(purpose: str) -> Floats:
            fill_uniforms(pairs.ravel(), self.salt(purpose), values := np.empty(pairs.size))
            return values.reshape(pairs.shape)

        return uniforms
