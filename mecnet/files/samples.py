"""A column of measured values, to draw from."""

from collections.abc import Sequence
from typing import NamedTuple

from mecnet.arrays import Floats, Ints
from mecnet.files.headers import Field, Layout
from mecnet.files.links import read_bitrates
from mecnet.files.numbers import read_numbers
from mecnet.files.source import Hints, Source
from mecnet.files.table import read_table
from mecnet.units import Kind

_VALUE = "value"


class Sampled(NamedTuple):
    """A column's header, its values in SI units and in file order, and the number of each one's row."""

    header: str
    values: Floats
    rows: Ints
    table: str
    """The file's name, with the sheet if it has several."""


def read_column(
    source: Source,
    hints: Hints,
    column: str | None,
    kind: Kind,
    unit: str | None = None,
    *,
    warnings: list[str] | None = None,
) -> Sampled:
    """The values may be negative, as a preference θ can be."""
    layout = Layout(
        {_VALUE: Field(kind)},
        needs=((_VALUE,),),
        chosen={_VALUE: column} if column else {},
        setting="the distribution's `column`",
        sole=None if column else _VALUE,
        implied=None if column else _lone_column,
    )
    table = read_table(source, hints, layout)
    table.skip_incomplete(_VALUE)
    values = (
        read_bitrates(table, _VALUE, unit) if kind == "bitrate" else read_numbers(table, _VALUE, signed=True)
    )
    if warnings is not None:
        warnings += table.warnings
    return Sampled(table.columns[_VALUE].header, values, table.rows, table.name)


def _lone_column(cells: Sequence[str]) -> list[str] | None:
    return [_VALUE if cell else "" for cell in cells] if sum(map(bool, cells)) == 1 else None
