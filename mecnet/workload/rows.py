"""Draws that keep a file's rows whole: its columns share one uniform draw, which picks the row."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario.distributions import Distribution, Samples, paired


@dataclass(frozen=True)
class InRows:
    """A column that takes the row chosen by the draw for `purpose`."""

    samples: Samples
    purpose: str
    values: Floats = field(compare=False, repr=False)

    @property
    def mean(self) -> float:
        return self.samples.mean

    def quantile(self, u: Floats) -> Floats:
        return self.values[(u * len(self.values)).astype(np.int64)]


Drawn = Distribution | InRows


def in_rows(quantities: Mapping[str, Distribution]) -> dict[str, Drawn]:
    """One thing's quantities, by purpose. The paired columns of a file all follow the draw of its first."""
    leaders: dict[object, str] = {}
    drawn: dict[str, Drawn] = dict(quantities)
    for purpose, column in quantities.items():
        if isinstance(column, Samples) and (values := paired(column)) is not None:
            table = column.file, column.origin and column.origin.table
            drawn[purpose] = InRows(column, leaders.setdefault(table, purpose), values)
    return drawn


def purpose_of(drawn: Drawn, purpose: str) -> str:
    """The purpose whose uniform draw a quantity takes: that of its file's first column, or else its own."""
    return drawn.purpose if isinstance(drawn, InRows) else purpose
