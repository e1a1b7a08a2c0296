"""A block of drawn tasks, which is all that an engine needs to know of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Self

import numpy as np

from mecnet.arrays import Bools, Floats, Ints

# A column with a unit is stored with the results.
Seconds = Annotated[Floats, "s"]
Cycles = Annotated[Floats, "cycles"]
Bits = Annotated[Floats, "bit"]
Joules = Annotated[Floats, "J"]
Decibels = Annotated[Floats, "dB"]
SecondsPerCycle = Annotated[Floats, "s/cycle"]

BLOCK = 1 << 15
_ZEROS = np.zeros(5 * BLOCK)
"""Longer than a large block, whose size varies by chance."""


@lru_cache(maxsize=8)
def _constant(value: float) -> Floats:
    return np.full(len(_ZEROS), value)


def filled(count: int, value: float) -> Floats:
    """Returns an array of `count` copies of a value. It may share its memory with others, so it must not be
    written to."""
    if count > len(_ZEROS) or (value and count < BLOCK):
        return np.full(count, value)
    return (_constant(value) if value else _ZEROS)[:count]


def zeros(count: int) -> Ints:
    """A shared column of integer zeros."""
    return filled(count, 0.0).view(np.int64)


@dataclass(frozen=True, eq=False)
class Columns:
    """A table whose fields are arrays of the same length."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Ints | Bools | slice) -> Self:
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Once, and not for each column.
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in vars(parts[0])})


@dataclass(frozen=True, eq=False)
class Tasks(Columns):
    """Tasks as drawn, in order of round and arrival. Times are those of a task that waits for nothing.

    `theta` is the time that offloading saves for each cycle, with energy at `devices.energy_weight`.
    `tie` is the uniform draw that settles a θ equal to the threshold. `input` and `output` are in bits,
    `local_energy` is the joules of a local run, and `power` the watts that the device sends with.
    """

    round: Ints
    station: Ints
    device: Ints
    program: Ints
    arrival: Seconds
    workload: Cycles
    theta: SecondsPerCycle
    local_time: Seconds
    upload_time: Seconds
    tie: Floats
    input: Bits
    output: Bits
    download_time: Seconds
    local_energy: Floats
    power: Floats
    snr: Floats
    """The uplink's linear SNR over the whole band, or 0 if the scenario has no link budget."""
    link_offset: Floats
    """The device's position in a measured link's log at time 0, or the offset of its occasions on a slotted
    uplink."""
    band_time: Floats
    """The part of `upload_time` that occupies a transmitter, a channel and the band, and that sharing
    lengthens.

    On a slotted uplink it is the upload's resource blocks, in seconds of the whole uplink.
    """
