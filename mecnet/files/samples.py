"""A column of measured values, to draw from."""

from collections.abc import Sequence

from mecnet.arrays import Floats
from mecnet.files.headers import Field, Layout
from mecnet.files.links import read_bitrates
from mecnet.files.numbers import read_numbers
from mecnet.files.source import Hints, Source
from mecnet.files.table import read_table
from mecnet.units import Kind

_VALUE = "value"


def read_samples(
    source: Source,
    hints: Hints,
    column: str | None,
    kind: Kind,
    unit: str | None = None,
    *,
    warnings: list[str] | None = None,
) -> Floats:
    """The values in SI units, in file order. They may be negative, as a preference θ can be."""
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
    return values


def _lone_column(cells: Sequence[str]) -> list[str] | None:
    return [_VALUE if cell else "" for cell in cells] if sum(map(bool, cells)) == 1 else None
