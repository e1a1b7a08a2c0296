"""A table of programs."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mecnet.files import limits
from mecnet.files.columns import Table
from mecnet.files.headers import Field, Layout
from mecnet.files.names import name_of_each, unique_names
from mecnet.files.numbers import read_numbers, read_sizes
from mecnet.files.source import Hints, Source
from mecnet.files.table import read_table

_LAYOUT = Layout(
    {
        "name": Field(
            None, "program program_name programme service service_name application app function id"
        ),
        "popularity": Field("number", "probability weight share"),
        "workload": Field("cycles", "cycles cpu_cycles work mean_workload"),
        "size": Field("data", "program_size storage"),
        "cost": Field("number", "acquisition_cost caching_cost"),
        "install_time": Field("time", "installation_time install installation setup_time"),
        "deadline": Field("time"),
        "input": Field("data", "input_size input_data data_size"),
        "price": Field("price"),
        "priority": Field("number"),
        "drop": Field(None),
        "density": Field("number", "cycles_per_bit processing_density"),
        "output": Field("data", "output_size output_data result_size"),
    },
    needs=(("name", "workload"), ("name", "density")),
)
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "falsch", "faux"), False
)


@dataclass(frozen=True)
class Catalogue:
    """Each program's cells in SI units, without the empty ones, and the row that it is in."""

    rows: tuple[dict[str, object], ...]
    lines: tuple[int, ...]
    warnings: tuple[str, ...]


def _values(table: Table, name: str, traced: bool) -> Sequence[float]:
    """A column's values, with nan for an empty cell."""
    if name == "size":
        return read_sizes(table, name)
    if name == "drop":
        words = [word.lower() for word in name_of_each(table, name, optional=True)]
        unknown = np.array([bool(word) and word not in _TRUTHS for word in words])
        table.refuse(unknown, name, "{} is neither true nor false; write one of those")
        return [_TRUTHS.get(word, math.nan) for word in words]
    column = table.columns[name]
    if name == "density" and re.fullmatch(r"(?i)cycles? ?(/|per) ?bit", column.unit):
        table.columns[name] = replace(column, unit="")
    optional = name != "workload" or "density" in table or traced
    values: list[float] = read_numbers(table, name, optional=optional, signed=name == "priority").tolist()
    return values


def read_catalogue(source: Source, hints: Hints, traced: bool = False) -> Catalogue:
    """If the scenario is `traced`, the workloads may be left to its trace."""
    table = read_table(source, hints, replace(_LAYOUT, needs=(("name",),)) if traced else _LAYOUT)
    table.skip_incomplete("name", *([] if traced or "density" in table else ["workload"]))
    limits.check(table.name, len(table), limits.PROGRAMS, "programs")
    table.warn_of_unused()
    names = unique_names(table, "name", "give each program its own name")
    rows: list[dict[str, object]] = [{"name": name} for name in names]
    for name in _LAYOUT.fields:
        if name in table and name != "name":
            for row, value in zip(rows, _values(table, name, traced), strict=True):
                if not math.isnan(value):
                    row[name] = value
    return Catalogue(tuple(rows), tuple(table.rows.tolist()), tuple(table.warnings))
