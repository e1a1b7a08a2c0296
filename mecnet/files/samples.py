"""Reads a column of measured values, for a `samples` distribution to draw from."""

from collections.abc import Sequence
from typing import NamedTuple

from mecnet.arrays import Floats, Ints
from mecnet.files.links import read_bitrates
from mecnet.files.source import Hints, Source
from mecnet.files.tables.headers import ColumnSpec, TableSpec, column_choice
from mecnet.files.tables.numbers import read_numbers
from mecnet.files.tables.reading import read_table
from mecnet.files.tables.table import TextTable
from mecnet.files.wording import counted
from mecnet.units import Kind, Sign

_VALUE = "value"


class Sampled(NamedTuple):
    """A column that was read: its header, its values in SI units and in file order, and their row numbers."""

    header: str
    values: Floats
    rows: Ints
    table: str
    """The file's name, with the sheet if it has several."""
    warnings: tuple[str, ...]
    reading: str


def read_column(
    source: Source,
    hints: Hints,
    column: str | int | None,
    kind: Kind,
    unit: str | None = None,
    sign: Sign = "any",
) -> Sampled:
    """Reads the column that has this header or number. A value that breaks the `sign` rule makes its row
    invalid, so the file is refused or the row is skipped."""
    spec = TableSpec(
        {_VALUE: ColumnSpec(kind)},
        needs=((_VALUE,),),
        chosen={_VALUE: column_choice(column, "column")} if column else {},
        setting="the distribution's `column`",
        sole=None if column else _VALUE,
        implied=None if column else _lone_column,
    )

    def to_samples(table: TextTable) -> Sampled:
        if kind == "bitrate":
            values = read_bitrates(table, _VALUE, unit)
        else:
            values = read_numbers(table, _VALUE, signed=sign == "any")
        if sign == "positive":
            table.reject_rows(values == 0, _VALUE, "{} is not above 0; mend or delete the row")
        header, reading = table.columns[_VALUE].header, table.describe(counted(len(values), "value"))
        return Sampled(header, values, table.rows, table.name, tuple(table.warnings), reading)

    return read_table(source, hints, spec).convert(to_samples)


def _lone_column(cells: Sequence[str]) -> list[str] | None:
    return [_VALUE if cell else "" for cell in cells] if sum(map(bool, cells)) == 1 else None
