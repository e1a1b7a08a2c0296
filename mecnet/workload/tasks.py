"""A block of drawn tasks, which is all that an engine needs to know of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Self

import numpy as np

from mecnet.arrays import Bools, Floats, Ints

# A column whose type is one of these, and so carries a unit, is stored with the results.
Seconds = Annotated[Floats, "s"]
Cycles = Annotated[Floats, "cycles"]
Bits = Annotated[Floats, "bit"]
Joules = Annotated[Floats, "J"]
Decibels = Annotated[Floats, "dB"]
SecondsPerCycle = Annotated[Floats, "s/cycle"]

# The usual number of tasks that are drawn at once.
BLOCK = 1 << 15
_ZEROS = np.zeros(5 * BLOCK)
"""The memory that all columns of zeros share. It is longer than the largest blocks of tasks, which have about
4 × `BLOCK` rows, since their size varies by chance."""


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
    """Returns `count` integer zeros. The array may share its memory with others, so it must not be written
    to."""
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

    `theta` is the time that offloading saves for each cycle, with energy converted to time by
    `devices.energy_weight`. `tie` is the uniform draw that decides whether a task whose θ is exactly δ +
    price offloads. `input` and `output` are in bits, `local_energy` is the joules of a local run, and `power`
    the watts that the device sends with.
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
    """In seconds, the device's position in a measured link's log at time 0. On a slotted uplink, it is the
    offset of the device's occasions (periodic chances to transmit)."""
    band_time: Floats
    """The part of `upload_time` that occupies a transmitter, a channel and the band, and that sharing
    lengthens.

    On a slotted uplink it is how long the whole uplink would take to supply the upload's resource blocks.
    """
