"""Reads tables of devices' positions over time: mecnet's own format, SUMO's tables and GPS logs."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files.arrow import pc
from mecnet.files.clock import FileClock
from mecnet.files.places import MOVE_FIELDS, network_spec
from mecnet.files.positions import PAIRS, Area, drop_wild, position_columns, read_positions
from mecnet.files.source import Hints, Source, decode, glimpse
from mecnet.files.tables.grid import distinct, empty
from mecnet.files.tables.headers import Columns, ColumnSpec, TableSpec, candidates, key
from mecnet.files.tables.names import clean_name, read_groups
from mecnet.files.tables.reading import read_table
from mecnet.files.tables.table import Column, TextTable
from mecnet.files.tables.times import TIME_FIELDS, read_times
from mecnet.files.tracks.fixes import Fixes
from mecnet.files.tracks.sumo import NOBODY, SUMO_FIELDS, SUMO_NEEDS, adopt_sumo, span_of_steps

_DEGREE = r"-?\d{1,3}([.,]\d+)?([eE][-+]?\d+)?"
_DATE = r"\w{1,9}[-/. ]\w{1,9}[-/., ]+\d{1,4}[ T,]+\d\d?:\d\d.*"
_POINT = r"^POINT ?\((?P<latitude>[^ ,]+)[ ,]+(?P<longitude>[^ ,]+)\)$"
# The public GPS data sets that have no header row. Each has its columns in order, with a regex for their
# cells.
_BARE = {
    "T-Drive": {"device": ".+", "time": _DATE, "longitude": _DEGREE, "latitude": _DEGREE},
    "Cabspotting": {"latitude": _DEGREE, "longitude": _DEGREE, "occupied": "[01]", "time": r"1\d{9}"},
    "Rome taxis": {"device": ".+", "time": _DATE, "lat_lon_point": _POINT},
}
_GEOLIFE = re.compile(r"\s*+Geolife trajectory.*\n(\s*+.*\n){5}")
_GEOLIFE_HEADER = "latitude,longitude,,,,date,time"


def _bare_headers(cells: Sequence[str]) -> Sequence[str] | None:
    for shapes in _BARE.values():
        filled = [cell for cell in cells if cell]
        if len(filled) == len(shapes) and all(map(re.fullmatch, shapes.values(), filled)):
            names = iter(shapes)
            return tuple(next(names) if cell else "" for cell in cells)
    return None


def move_spec(columns: Columns) -> TableSpec:
    needs = (
        *((time, *pair) for time in TIME_FIELDS for pair in PAIRS),
        ("time", "lat_lon_point"),
        *SUMO_NEEDS,
    )
    signs = SUMO_FIELDS | {"lat_lon_point": ColumnSpec(None)}
    return replace(network_spec(MOVE_FIELDS, columns, needs), signs=signs, implied=_bare_headers)


def with_header(text: str) -> str:
    """Replaces the six-line preamble of a GeoLife log with a header. Any other text is returned unchanged."""
    if not (preamble := _GEOLIFE.match(text)):
        return text
    return "\n" * (preamble[0].count("\n") - 1) + f"{_GEOLIFE_HEADER}\n" + text[preamble.end() :]


def _split_points(table: TextTable) -> None:
    column = table.columns["lat_lon_point"]
    parts = pc.extract_regex(column.cells, _POINT)
    odd = np.asarray(parts.is_null(), dtype=bool) & ~empty(column.cells)
    table.reject_rows(odd, "lat_lon_point", "{} is not a point; write POINT(latitude longitude)")
    for name in PAIRS[0]:
        table.columns[name] = Column(name, "", "number", pc.struct_field(parts, name).fill_null(""))
    table.point = "sure"


def _seconds(table: TextTable) -> tuple[Floats, FileClock]:
    times = read_times(table)
    if times.clock.kind == "seconds" and times.given is not None:
        return times.given, FileClock()
    return times.elapsed, times.clock


def _drop_empty_steps(table: TextTable, spec: TableSpec) -> tuple[float, float]:
    """Drops the rows that SUMO writes for time steps without vehicles, and returns the simulation's start and
    end times in seconds."""
    names = ["device", *(position_columns(table, spec) or ())]
    filled = ~np.logical_and.reduce([empty(table.columns[name].cells) for name in names if name in table])
    if not filled.any():
        raise InputError(f"{table.name} {NOBODY}")
    time, clock = _seconds(table.copy())
    table.keep(filled)
    return span_of_steps(time + clock.zero, time[filled] + clock.zero)


def _read_rows(source: Source, hints: Hints, spec: TableSpec) -> TextTable:
    """Reads a table of devices' positions over time. If the device column has a header such as `id` and
    differs in every row, it only numbers the rows. Another column that could name the devices is then used,
    if there is one."""
    table = read_table(source, hints, spec)
    for _, match in candidates(table.headers, spec).get("device", [])[1:]:
        if _is_vague(table) and _count_devices(table) == len(table):
            chosen = {**spec.chosen, "device": table.headers[match.index]}
            other = read_table(source, hints, replace(spec, chosen=chosen))
            if 0 < _count_devices(other) < len(other):
                other.warnings.append(
                    f"{table.name}: '{table.columns['device'].header}' differs in every row, so "
                    f"'{chosen['device']}' names the devices; for another column, set network.columns"
                )
                return other
    return table


def _is_vague(table: TextTable) -> bool:
    """Whether the devices' column has a header, such as `id`, that might instead name the rows."""
    return "device" in table and key(table.columns["device"].header) in ("id", "uid", "name", "label")


def _count_devices(table: TextTable) -> int:
    return sum(map(bool, distinct(table.columns["device"].cells)[0]))


def read_log(source: Source, hints: Hints, columns: Columns, area: Area | None) -> Fixes:
    """Reads a table of positions over time. If it has no device column, all its rows belong to one device,
    which is named after the file."""
    if _GEOLIFE.match(glimpse(source)):
        source = replace(source, data=with_header(decode(source, hints)).encode())
    spec = move_spec(columns)
    return _read_rows(source, hints, spec).convert(
        lambda table: _to_fixes(table, spec, stem(source.name), area)
    )


def _to_fixes(table: TextTable, spec: TableSpec, lone_device: str, area: Area | None) -> Fixes:
    implied = tuple(filter(None, table.headers)) if table.implied else ()
    known = next((form for form, shapes in _BARE.items() if implied == tuple(shapes)), None)
    steps = _drop_empty_steps(table, spec) if adopt_sumo(table) else None
    if "lat_lon_point" in table:
        _split_points(table)
    if known:
        order = ", ".join(implied).replace("lat_lon_point", "POINT(latitude longitude)")
        table.warnings.append(
            f"{table.name} has no header, and is read as the logs of {known} are: {order}; "
            "for another order, give the columns' numbers in network.columns"
        )
    elif not steps:
        table.warn_of_unused()
    drop_wild(table, spec, area)
    if "device" in table:
        names, device = read_groups(table, "device")
    else:
        names, device = [lone_device], np.zeros(len(table), np.int64)
    time, clock = _seconds(table)
    if steps and not clock.dated:
        time, clock = time + clock.zero, FileClock()
    elif steps:
        steps = (steps[0] - clock.zero, steps[1] - clock.zero)
    positions = read_positions(table, spec, optional=False)
    return Fixes(
        name=table.name,
        names=names,
        device=device,
        time=time,
        positions=positions,
        clock=clock,
        rows=table.rows,
        attributed="device" in table,
        vague=_is_vague(table) and "device" not in spec.chosen,
        steps=steps,
        published=(bool(known) and "device" in table) or ",".join(table.headers) == _GEOLIFE_HEADER,
        units=table.describe_units(),
        warnings=table.warnings,
    )


def stem(name: str) -> str:
    """Returns a file's name without its suffixes, for use as a device's name."""
    return clean_name(re.sub(r"(?<=.)(\.[A-Za-z]\w{0,6})?(\.gz)?$", "", name, count=1)) or "1"
