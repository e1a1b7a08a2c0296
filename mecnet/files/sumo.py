"""SUMO's floating car data, as XML or as a table. Both are streamed, since the files run to gigabytes."""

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
from mecnet.files.columns import Table
from mecnet.files.encoding import marked_encoding
from mecnet.files.fixes import Fixes, number
from mecnet.files.grid import distinct, empty
from mecnet.files.headers import Field, key
from mecnet.files.names import clean_name
from mecnet.files.positions import from_xy
from mecnet.files.source import Hints, Source, blocks, decode

_KINDS = ("vehicle", "person")
_PARTS = {"id": "device", "x": "x", "y": "y"}
NOBODY = "has no vehicle or person in any time step; check the simulation's routes"
SUMO_FIELDS = {"timestep_time": Field("time")} | {
    f"{kind}_{part}": Field(None if part == "id" else "length") for kind in _KINDS for part in _PARTS
}
SUMO_NEEDS = tuple(("timestep_time", *(f"{kind}_{part}" for part in _PARTS)) for kind in _KINDS)


def span_of_steps(steps: Floats, filled: Floats) -> tuple[float, float]:
    """The first and last times. SUMO ends on an empty step, so one at either end is passed over."""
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
    """Collects an <fcd-export> into arrays, and keeps nothing of the document."""

    def __init__(self, name: str) -> None:
        self.name, self.geographic = name, False
        self.codes: dict[tuple[str, str], int] = {}
        self.device, self.lines, self.txy, self.steps = array("q"), array("q"), array("d"), array("d")
        self._depth = 0
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CommentHandler, parser.EntityDeclHandler = self._comment, self._entity

    def read(self, texts: Iterable[str]) -> "_Export":
        parser, fed = self._parser, 0
        try:
            for text in texts:
                # expat allows nothing before the declaration.
                text = text if fed else re.sub(r"\A\ufeff*(\s*)<\?xml[^>\n]*>", r"\1", text)
                fed += len(text.encode()) or 1
                parser.Parse(text, False)
                unfinished = fed - max(parser.CurrentByteIndex, 0)
                limits.check(self.name, unfinished, 20 * limits.LINE_LENGTH, "bytes in one tag or comment")
                limits.check(self.name, len(self.device) + len(self.steps), limits.ROWS, "rows")
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise InputError(
                f"{self.name}, line {error.lineno}: broken XML ({expat.ErrorString(error.code)}); "
                "mend it there, or if it is cut short, let SUMO finish"
            ) from None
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
        if self._depth > limits.NESTING:
            limits.check_nesting(name, self._depth)

    def _end(self, tag: str) -> None:
        self._depth -= 1

    def _seconds(self, line: int, text: str) -> float:
        """Seconds, or with --human-readable-time, [days:]hours:minutes:seconds."""
        parts = text.split(":")[::-1] if text.count(":") in (2, 3) else [text]
        units = zip((1, 60, 3600, 86400), parts, strict=False)
        return sum(
            unit * number(self.name, line, part, "the time", limits.SECONDS / unit) for unit, part in units
        )

    def _comment(self, text: str) -> None:
        self.geographic |= '<fcd-output.geo value="true"' in text  # SUMO's own note of its options.

    def _entity(self, *_: object) -> None:
        raise InputError(f"{self.name} declares XML entities, which are not expanded; remove its DOCTYPE")


def read_fcd_xml(source: Source, hints: Hints) -> Fixes:
    export = None
    if marked_encoding(next(blocks(source))) in (None, "utf-8"):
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
    import pyarrow as pa
    from pyarrow import csv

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
    """A table just as SUMO writes it. None for any other, which the table reader takes or explains."""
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


def adopt_sumo(table: Table) -> bool:
    """Whether a table is SUMO's. If so, its columns for vehicles and persons become the usual ones."""
    import pyarrow.compute as pc

    own = {name: table.columns.pop(name) for name in SUMO_FIELDS if name in table}
    if "timestep_time" not in own:
        # With --output.column-header plain, only the other columns tell, or the empty step at the end.
        headers = list(map(key, table.headers))
        if headers[:4] == ["time", "id", "x", "y"] and all(
            name in table and not table.columns[name].text(-1) for name in _PARTS.values()
        ):
            return True
        return {"time", "id", "x", "y", "angle", "speed", "slope"} <= set(headers)
    kinds = [group[1].removesuffix("_id") for group in SUMO_NEEDS if set(group) <= set(own)]
    table.point = "sure"
    table.columns.setdefault("time", own["timestep_time"])
    for part, name in _PARTS.items() if kinds else ():
        first, last = own[f"{kinds[0]}_{part}"], own[f"{kinds[-1]}_{part}"]
        others = last.cells
        if part == "id" and first is not last:
            clash = pc.and_(pc.is_in(others, pc.unique(first.cells)), pc.not_equal(others, ""))
            others = pc.if_else(clash, pc.binary_join_element_wise("person", others, " "), others)
        taken = {column.header for column in table.columns.values()}
        if first.header not in taken:
            cells = pc.if_else(empty(first.cells), others, first.cells)
            table.columns.setdefault(name, replace(first, cells=cells))
    return True
