"""Reads the catalogue of programs from a table with one row for each program."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mecnet.files import limits
from mecnet.files.source import Hints, Source
from mecnet.files.tables.headers import ColumnSpec, TableSpec
from mecnet.files.tables.names import name_of_each, unique_names
from mecnet.files.tables.numbers import read_numbers, read_sizes
from mecnet.files.tables.reading import read_table
from mecnet.files.tables.table import TextTable
from mecnet.files.wording import counted

_SPEC = TableSpec(
    {
        "name": ColumnSpec(
            None, "program program_name programme service service_name application app function id"
        ),
        "popularity": ColumnSpec("number", "probability weight share"),
        "workload": ColumnSpec("cycles", "cycles cpu_cycles work mean_workload"),
        "size": ColumnSpec("data", "program_size storage"),
        "cost": ColumnSpec("number", "acquisition_cost caching_cost"),
        "install_time": ColumnSpec("time", "installation_time install installation setup_time"),
        "deadline": ColumnSpec("time"),
        "input": ColumnSpec("data", "input_size input_data data_size"),
        "price": ColumnSpec("price"),
        "priority": ColumnSpec("number"),
        "drop": ColumnSpec(None),
        "density": ColumnSpec("number", "cycles_per_bit processing_density"),
        "output": ColumnSpec("data", "output_size output_data result_size"),
    },
    needs=(("name", "workload"), ("name", "density")),
)
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "falsch", "faux"), False
)


@dataclass(frozen=True)
class ProgramRows:
    """The programs read from a table. `rows` has a dict for each program, with its values by key, in SI units
    and without the empty cells. `lines` has each program's row number in the file, and `reading` is the line
    that tells the user what was read."""

    rows: tuple[dict[str, object], ...]
    lines: tuple[int, ...]
    warnings: tuple[str, ...]
    reading: str


def _values(table: TextTable, name: str, traced: bool) -> Sequence[float]:
    """Reads the catalogue's column `name` as SI numbers, with nan for an empty cell. The column `drop` gives
    booleans. A workload may be empty only if there is a `density` column or a trace (`traced`)."""
    if name == "size":
        return read_sizes(table, name)
    if name == "drop":
        words = [word.lower() for word in name_of_each(table, name, optional=True)]
        unknown = np.array([bool(word) and word not in _TRUTHS for word in words])
        table.reject_rows(unknown, name, "{} is neither true nor false; write one of those")
        return [_TRUTHS.get(word, math.nan) for word in words]
    column = table.columns[name]
    if name == "density" and re.fullmatch(r"(?i)cycles? ?(/|per) ?bit", column.unit):
        table.columns[name] = replace(column, unit="")
    optional = name != "workload" or "density" in table or traced
    values: list[float] = read_numbers(table, name, optional=optional, signed=name == "priority").tolist()
    return values


def read_catalogue(source: Source, hints: Hints, traced: bool = False) -> ProgramRows:
    """Reads a table of programs. If the scenario has a trace of tasks (`traced`), the table need not give
    workloads."""
    table = read_table(source, hints, replace(_SPEC, needs=(("name",),)) if traced else _SPEC)
    return table.convert(lambda rows: _to_catalogue(rows, traced))


def _to_catalogue(table: TextTable, traced: bool) -> ProgramRows:
    limits.check(table.name, len(table), limits.PROGRAMS, "programs")
    table.warn_of_unused()
    names = unique_names(table, "name", "give each program its own name")
    rows: list[dict[str, object]] = [{"name": name} for name in names]
    for name in _SPEC.fields:
        if name in table and name != "name":
            for row, value in zip(rows, _values(table, name, traced), strict=True):
                if not math.isnan(value):
                    row[name] = value
    reading = table.describe(counted(len(rows), "program"))
    return ProgramRows(tuple(rows), tuple(table.rows.tolist()), tuple(table.warnings), reading)
