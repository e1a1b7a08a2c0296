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
    """A column of measured values: its header, its values in SI units and in file order, and their row
    numbers."""

    header: str
    values: Floats
    rows: Ints
    table: str
    """The file's name, followed by the sheet's name if the file is a workbook with several sheets."""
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
    """Reads a column of quantities of this `kind`. `column` is its header or its number from 1, or None if
    the file has only one column. `unit` is the unit of data rates that state none.

    A value that does not have the required `sign` makes its row invalid, so the file is refused, or the row
    is skipped if `files.incomplete` is "skip".
    """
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
