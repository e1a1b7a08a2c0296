"""A table of programs."""

import math
from dataclasses import dataclass

from mecnet.files import limits
from mecnet.files.headers import Field, Layout
from mecnet.files.names import unique_names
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
    },
    needs=(("name", "workload"),),
)


@dataclass(frozen=True)
class Catalogue:
    """Each program's cells in SI units, without the empty ones, and the row that it is in."""

    rows: tuple[dict[str, object], ...]
    lines: tuple[int, ...]
    warnings: tuple[str, ...]


def read_catalogue(source: Source, hints: Hints) -> Catalogue:
    table = read_table(source, hints, _LAYOUT)
    limits.check(table.name, len(table), limits.PROGRAMS, "programs")
    table.warn_of_unused()
    names = unique_names(table, "name", "give each program its own name")
    rows: list[dict[str, object]] = [{"name": name} for name in names]
    for name in _LAYOUT.fields:
        if name in table and name != "name":
            optional = name != "workload"
            values = (
                read_sizes(table, name)
                if name == "size"
                else read_numbers(table, name, optional=optional).tolist()
            )
            for row, value in zip(rows, values, strict=True):
                if not math.isnan(value):
                    row[name] = value
    return Catalogue(tuple(rows), tuple(table.rows.tolist()), tuple(table.warnings))
