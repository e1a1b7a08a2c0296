"""Parses SUMO's floating car data (vehicles' positions at each time step), as XML or a table. XML and SUMO's
own CSV are streamed, since files run to gigabytes."""

import codecs
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.parsers import expat

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import csv, pa, pc
from mecnet.files.encoding import unicode_encoding
from mecnet.files.positions import from_xy
from mecnet.files.source import Hints, Source, blocks, decode
from mecnet.files.tables.grid import distinct, empty, matching
from mecnet.files.tables.headers import ColumnSpec, key
from mecnet.files.tables.names import clean_name
from mecnet.files.tables.table import TextTable
from mecnet.files.tracks.fixes import Fixes, number
from mecnet.files.xmltext import parse_xml

_KINDS = ("vehicle", "person")
_PARTS = {"id": "device", "x": "x", "y": "y"}
# The ways to write true in SUMO's options.
_TRUE = ("1", "yes", "true", "on", "x", "t")
_WITH_DAYS = r"^(\d+):(\d\d:\d\d:\d\d)"
_WITHOUT_DAYS = r"^(\d\d:\d\d:\d\d(\.\d*)?)$"
NOBODY = "has no vehicle or person in any time step; check the simulation's routes"
SUMO_FIELDS = {"timestep_time": ColumnSpec("time")} | {
    f"{kind}_{part}": ColumnSpec(None if part == "id" else "length", f"timestep_{kind}_{part}")
    for kind in _KINDS
    for part in _PARTS
}
SUMO_NEEDS = tuple(("timestep_time", *(f"{kind}_{part}" for part in _PARTS)) for kind in _KINDS)


def is_fcd_xml(start: str) -> bool:
    return start.lstrip().startswith("<") and bool(re.search(r"<fcd-export[\s/>]", start))


def span_of_steps(steps: Floats, filled: Floats) -> tuple[float, float]:
    """Returns the start and end times of a SUMO simulation. `steps` has the times of all its time steps, and
    `filled` the times of those with a vehicle. One empty step at either end is ignored, since SUMO's output
    ends with an empty step."""
    before, after = np.unique(steps[steps < filled.min()]), np.unique(steps[steps > filled.max()])
    return float(before[1] if len(before) > 1 else filled.min()), float(
        after[-2] if len(after) > 1 else filled.max()
    )


def _fixes(
    name: str, hints: Hints, names: Sequence[str], device: Ints, rows: Ints, txy: Floats, steps: Floats
) -> Fixes:
    if not len(device):
        raise InputError(f"{name} {NOBODY}")
    warnings: list[str] = []
    positions = from_xy(name, txy[:, 1:], hints, warnings)
    span = span_of_steps(steps, txy[:, 0])
    return Fixes(
        name=name, names=names, device=device, time=txy[:, 0], positions=positions, rows=rows, steps=span,
        warnings=warnings,
    )  # fmt: skip


class _Export:
    """Parses SUMO's XML output, an <fcd-export>, into arrays, without keeping the document in memory."""

    def __init__(self, name: str) -> None:
        self.name, self.geographic = name, False
        self.codes: dict[tuple[str, str], int] = {}
        self.device, self.lines, self.txy, self.steps = array("q"), array("q"), array("d"), array("d")
        self._depth = 0
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CommentHandler = self._comment

    def read(self, texts: Iterable[str]) -> "_Export":
        parse_xml(self.name, self._parser, texts)
        return self

    def _start(self, tag: str, given: dict[str, str]) -> None:
        self._depth += 1
        name, line = self.name, self._parser.CurrentLineNumber
        if tag in _KINDS:
            if self._depth < 3 or not self.steps or not (id_ := given.get("id")):
                raise InputError(f"{name}, line {line}: a <{tag}> needs an id, and a <timestep> around it")
            self.device.append(self.codes.setdefault((tag, id_), len(self.codes)))
            self.lines.append(line)
            x, y = number(name, line, given.get("x"), "x"), number(name, line, given.get("y"), "y")
            self.txy.extend((self.steps[-1], x, y))
        elif tag == "timestep":
            self.steps.append(self._seconds(line, given.get("time", "")))
        elif tag == "fcd-output.geo":
            self.geographic = given.get("value", "").lower() in _TRUE
        if self._depth > limits.NESTING or len(self.device) + len(self.steps) > limits.ROWS:
            limits.check_nesting(name, self._depth)
            limits.check(name, len(self.device) + len(self.steps), limits.ROWS, "rows")

    def _end(self, tag: str) -> None:
        self._depth -= 1

    def _seconds(self, line: int, text: str) -> float:
        """Parses seconds or, with --human-readable-time, [days:]hours:minutes:seconds."""
        parts = text.split(":")[::-1] if text.count(":") in (2, 3) else [text]
        units = zip((1, 60, 3600, 86400), parts, strict=False)
        return sum(
            unit * number(self.name, line, part, "the time", limits.SECONDS / unit) for unit, part in units
        )

    def _comment(self, text: str) -> None:
        """Notes whether a comment says that positions are in degrees. SUMO may list its options in a
        comment."""
        if option := re.search(r"""<fcd-output\.geo\s+value=["'](\w+)""", text):
            self.geographic = option[1].lower() in _TRUE


def read_fcd_xml(source: Source, hints: Hints) -> Fixes:
    export = None
    if unicode_encoding(next(blocks(source))).startswith("utf-8"):
        with suppress(UnicodeDecodeError):
            export = _Export(source.name).read(codecs.iterdecode(blocks(source), "utf-8"))
    warnings: list[str] = []
    if export is None:
        whole = decode(source, hints, warnings)
        export = _Export(source.name).read(whole[at : at + 2**22] for at in range(0, len(whole), 2**22))
    # A person may have the id of a vehicle.
    names = [
        clean_name(f"person {id_}" if tag == "person" and ("vehicle", id_) in export.codes else id_)
        for tag, id_ in export.codes
    ]
    if len(set(names)) < len(names) or not all(names):
        raise InputError(f"{source.name}: some ids are blank, or differ only in their spaces; change them")
    device, lines = np.frombuffer(export.device, np.int64), np.frombuffer(export.lines, np.int64)
    txy, steps = np.frombuffer(export.txy).reshape(-1, 3), np.frombuffer(export.steps)
    hints = replace(hints, coordinates="degrees") if export.geographic else hints
    fixes = _fixes(source.name, hints, names, device, lines, txy, steps)
    return replace(fixes, warnings=warnings + fixes.warnings)


def _whole_lines(source: Source) -> Iterator[bytes]:
    rest = b""
    for block in blocks(source):
        lines, end, rest = (rest + block).rpartition(b"\n")
        yield lines + end
        if len(rest) > limits.LINE_LENGTH:
            raise ValueError("a line is too long")
    yield rest


def _batches(source: Source, headers: list[str], wanted: list[str]) -> Iterator[Any]:
    types = dict(zip(wanted, (pa.float64(), pa.string(), pa.float64(), pa.float64()), strict=True))
    convert = csv.ConvertOptions(column_types=types, include_columns=wanted, null_values=[""])
    parse = csv.ParseOptions(delimiter=";", quote_char=False, ignore_empty_lines=False)
    for count, lines in enumerate(filter(None, _whole_lines(source))):
        ends = np.flatnonzero(np.frombuffer(lines, np.uint8) == ord("\n"))
        if b'"' in lines or np.diff(ends, prepend=0, append=len(lines)).max() > limits.LINE_LENGTH:
            raise ValueError("SUMO writes neither quotes nor such long lines")
        options = csv.ReadOptions(column_names=headers, skip_rows=int(not count), use_threads=False)
        yield csv.read_csv(pa.BufferReader(lines), options, parse, convert)


def stream_fcd_csv(source: Source, hints: Hints, start: str) -> Fixes | None:
    """Reads a CSV file that is exactly as SUMO writes it, using little memory. For any other table it returns
    None, and the caller falls back on `read_log`. `start` is the beginning of the file's text."""
    headers = start.partition("\n")[0].split(";")
    groups = [list(group) for group in SUMO_NEEDS if set(group) <= set(headers)]
    if len(groups) != 1 or len(set(headers)) < len(headers) or len(headers) > limits.COLUMNS:
        return None
    codes: dict[str, int] = {}
    device, rows, txy, steps, count = array("q"), array("q"), array("d"), array("d"), 0
    try:
        for batch in _batches(source, headers, groups[0]):
            time, x, y = (batch[column].to_numpy() for column in (0, 2, 3))
            filled = ~(empty(batch[1]) & np.isnan(x) & np.isnan(y))
            block = np.column_stack([time, x, y])[filled]
            names, which = distinct(batch[1].filter(filled))
            if not ((abs(block) <= limits.METRES).all() and (abs(time) < 1e8).all()):
                return None
            numbers = np.array([codes.setdefault(name, len(codes)) for name in names], np.int64)
            device.frombytes(numbers[which].tobytes())
            rows.frombytes((np.flatnonzero(filled) + count + 2).tobytes())
            txy.frombytes(block.tobytes())
            steps.frombytes(time[~filled].tobytes())
            count += len(time)
            limits.check(source.name, count, limits.ROWS, "rows")
    except InputError:
        raise
    except ValueError:  # Arrow's errors are of this kind too.
        return None
    if any(not name or clean_name(name) != name for name in codes):
        return None
    return _fixes(
        source.name, hints, list(codes), np.frombuffer(device, np.int64), np.frombuffer(rows, np.int64),
        np.frombuffer(txy).reshape(-1, 3), np.frombuffer(steps),
    )  # fmt: skip


def _spell_days(table: TextTable) -> None:
    """Rewrites SUMO's human-readable times as "N days hh:mm:ss". With --human-readable-time, SUMO writes
    23:59:59 on the first day and 1:00:00:01 on the next."""
    cells = pc.replace_substring_regex(table.columns["time"].cells, _WITHOUT_DAYS, r"0 days \1")
    cells = pc.replace_substring_regex(cells, _WITH_DAYS, r"\1 days \2")
    table.columns["time"] = replace(table.columns["time"], cells=cells)


def _is_plain_sumo(table: TextTable) -> bool:
    """Whether a table was written by SUMO with `--output.column-header plain`.

    Such a table has the columns time, id, x and y. It is recognised by also having angle, speed and slope, by
    times in SUMO's form d:hh:mm:ss, or by a last row that has a time but no vehicle.
    """
    headers = list(map(key, table.headers))
    if not all(name in table for name in ("time", *_PARTS.values())):
        return False
    return {"time", "id", "x", "y", "angle", "speed", "slope"} <= set(headers) or (
        headers[:4] == ["time", "id", "x", "y"]
        and (
            not any(table.columns[name].text(-1) for name in _PARTS.values())
            or all(matching(table.columns["time"].cells, form).any() for form in (_WITH_DAYS, _WITHOUT_DAYS))
        )
    )


def adopt_sumo(table: TextTable) -> bool:
    """Returns whether SUMO wrote a table. If so, the table is changed in place: SUMO's columns for vehicles
    and for persons are merged into `device`, `x` and `y`, and its times are rewritten for `read_times`."""
    sumo = {name: table.columns.pop(name) for name in SUMO_FIELDS if name in table}
    if "timestep_time" not in sumo:
        if is_sumo := _is_plain_sumo(table):
            _spell_days(table)
        return is_sumo
    kinds = [group[1].removesuffix("_id") for group in SUMO_NEEDS if set(group) <= set(sumo)]
    table.point = "sure"
    table.columns.setdefault("time", sumo["timestep_time"])
    _spell_days(table)
    for part, name in _PARTS.items() if kinds else ():
        first, last = sumo[f"{kinds[0]}_{part}"], sumo[f"{kinds[-1]}_{part}"]
        others = last.cells
        if part == "id" and first is not last:
            clash = pc.and_(pc.is_in(others, pc.unique(first.cells)), pc.not_equal(others, ""))
            others = pc.if_else(clash, pc.binary_join_element_wise("person", others, " "), others)
        # The merged column is not stored if the user chose another column for this field, or this column for
        # another field.
        users = {field for field, column in table.columns.items() if column.header == first.header}
        if users == {name} or not (users or name in table):
            table.columns[name] = replace(first, cells=pc.if_else(empty(first.cells), others, first.cells))
    return True
