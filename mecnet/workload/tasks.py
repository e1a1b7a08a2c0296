"""A block of drawn tasks, which is all that an engine needs to know of them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from mecnet.arrays import Bools, Floats, Ints

BLOCK = 1 << 15


@dataclass(frozen=True, eq=False)
class Columns:
    """Arrays of one length."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: Ints | Bools | slice) -> Self:
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Once, and not for each column.
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in vars(parts[0])})


@dataclass(frozen=True, eq=False)
class Tasks(Columns):
    """In order of round and arrival. Times are those of a task that waits for nothing.

    `tie` is the uniform draw that settles a θ equal to the threshold. `input` and `output` are in bits,
    `local_energy` is the joules of a local run, and `power` the watts that the device sends with.
    """

    round: Ints
    station: Ints
    device: Ints
    program: Ints
    arrival: Floats
    workload: Floats
    theta: Floats
    local_time: Floats
    upload_time: Floats
    tie: Floats
    device_cpu: Floats
    input: Floats
    output: Floats
    download_time: Floats
    local_energy: Floats
    power: Floats
