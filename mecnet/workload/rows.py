"""Draws from a file of samples by whole rows, so that its columns stay correlated: one uniform draw picks the
row."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario.distributions import Distribution, Samples, paired


@dataclass(frozen=True)
class InRows:
    """A file's column that is drawn by whole rows: the uniform draw named `purpose` picks the row."""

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
    """Returns the quantities, with those that are columns of the same file made to draw the same row.

    The uniform draw of the first such quantity picks the row for all of them.
    """
    leaders: dict[object, str] = {}
    drawn: dict[str, Drawn] = dict(quantities)
    for purpose, column in quantities.items():
        if isinstance(column, Samples) and (values := paired(column)) is not None:
            table = column.file, column.origin and column.origin.table
            drawn[purpose] = InRows(column, leaders.setdefault(table, purpose), values)
    return drawn


def purpose_of(drawn: Drawn, purpose: str) -> str:
    """Returns the name of the uniform draw that a random quantity uses: its own, `purpose`, unless it is a
    file's column that must come from the same row as another column."""
    return drawn.purpose if isinstance(drawn, InRows) else purpose
