"""Named random streams.

A draw is fixed by the seed, its purpose, the replication and its position in the stream. It does not
depend on the size of blocks, on other purposes, or on what the emulation does with it. A keyed draw has a
device's key and a number of its own in place of a position, and so does not depend on other devices either.
"""

import hashlib
import zlib
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.workload.splitmix import GOLDEN, Keys, scrambled

Uniforms = Callable[[str], Floats]
"""For a purpose, one uniform draw for each task at hand."""

# The step of PCG's own `jumped`: lanes a power of two apart would share the state's low bits.
_LANE = 0x9E3779B97F4A7C15F39CC0605CEDC835
_TINY = 2.0**-54


def derive(keys: Keys, numbers: Ints | Keys) -> Keys:
    """A new key for each pair of key and number, unrelated to that of any other pair."""
    return scrambled(keys + numbers.astype(np.uint64) * GOLDEN)


class Randomness:
    """The streams of one replication. Each `use` has its own, so that no plan is fitted to its run."""

    def __init__(self, seed: int, replication: int, use: str = "run") -> None:
        self._seed, self._key = seed, (zlib.crc32(use.encode()), replication)
        self._streams: dict[str, tuple[np.random.PCG64DXSM, np.random.Generator]] = {}
        self._positions: dict[str, int] = {}

    def _sequence(self, purpose: str) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._seed, spawn_key=(*self._key, zlib.crc32(purpose.encode())))

    def generator(self, purpose: str) -> np.random.Generator:
        """For a purpose that only ever draws in sequence."""
        if purpose not in self._streams:
            bits = np.random.PCG64DXSM(self._sequence(purpose))
            self._streams[purpose] = bits, np.random.Generator(bits)
        return self._streams[purpose][1]

    def uniforms(self, purpose: str, start: int, count: int) -> Floats:
        """Draws `start` to `start + count` of a stream. None is 0 or 1, where quantiles are infinite."""
        generator = self.generator(purpose)
        if step := (start - self._positions.get(purpose, 0)) % 2**128:
            self._streams[purpose][0].advance(step)
        self._positions[purpose] = start + count
        values = generator.random(count)
        return values if values.min(initial=1.0) else np.maximum(values, _TINY)

    def span(self, start: int, count: int) -> Uniforms:
        return lambda purpose: self.uniforms(purpose, start, count)

    def spans(self, spans: list[tuple[int, int]]) -> Uniforms:
        """Several, each by its start and count, one after another."""
        if spans and all(start + count == after for (start, count), (after, _) in pairwise(spans)):
            return self.span(spans[0][0], sum(count for _, count in spans))
        return lambda purpose: np.concatenate([self.uniforms(purpose, *span) for span in spans])

    def salt(self, purpose: str) -> np.uint64:
        """What sets the keyed draws of one purpose apart."""
        name = f"{self._seed} {self._key[0]} {self._key[1]} {purpose}"
        return np.uint64(int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()))

    def keyed(self, keys: Keys, numbers: Ints | Keys) -> Uniforms:
        """The draws with these numbers in the streams of these keys, broadcast against each other."""
        from mecnet.workload.draws import fill_uniforms, scramble

        pairs = np.ascontiguousarray(keys + numbers.astype(np.int64, copy=False).view(np.uint64) * GOLDEN)
        scramble(flat := pairs.ravel())

        def uniforms(purpose: str) -> Floats:
            fill_uniforms(flat, self.salt(purpose), values := np.empty(len(flat)))
            return values.reshape(pairs.shape)

        return uniforms

    def lanes(self, devices: Ints, starts: Ints, count: int) -> Uniforms:
        """The next `count` draws from each device's own lane, one device after another."""
        offsets = [d * _LANE + s for d, s in zip(devices.tolist(), starts.tolist(), strict=True)]
        return self.spans([(at, count) for at in offsets])


class ReadAhead:
    """Single draws from devices' lanes. A jump between lanes is slow, so each fetches several."""

    def __init__(self, randomness: Randomness, devices: int) -> None:
        self._randomness, self._shape = randomness, (devices, min(max((1 << 19) // devices, 4), 128))
        self._held: dict[str, tuple[Ints, Floats]] = {}

    def __call__(self, devices: Ints, numbers: Ints) -> Uniforms:
        """The draws that `Randomness.lanes` gives, one for each of these distinct devices."""
        everyone, depth = self._shape

        def uniforms(purpose: str) -> Floats:
            if purpose not in self._held:
                self._held[purpose] = np.full(everyone, -1), np.empty(self._shape)
            pages, values = self._held[purpose]
            page, place = np.divmod(numbers, depth)
            if (stale := pages[devices] != page).any():
                fresh = self._randomness.lanes(devices[stale], page[stale] * depth, depth)(purpose)
                pages[devices[stale]], values[devices[stale]] = page[stale], fresh.reshape(-1, depth)
            return values[devices, place]

        return uniforms
