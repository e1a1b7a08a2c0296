"""CSV and its relatives."""

import csv
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.grid import REMARK, Body, Grid, Row, first_rows, to_columns

# A character that text does not hold: as a delimiter it leaves each line whole, decimal commas included.
UNDIVIDED = "\x1f"
_DAY_AND_CLOCK = re.compile(r"(?<=[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[-/.]\d{4}) (?=\d\d?:\d\d)")


def text_grids(name: str, text: str) -> list[Grid]:
    """The text split at each delimiter that it may have. The header shows which is the right one."""
    limits.check_lines(name, text)
    start = text[: limits.LINE_LENGTH]
    grids, errors = [], []
    for delimiter in [*(mark for mark in "\t;,|" if mark in start), UNDIVIDED]:
        head: list[Row] = []
        try:
            head.extend(_head(name, text, delimiter))
        except InputError as error:
            errors.append(error)
        if head := first_rows(head):
            grids.append(Grid(delimiter, head, partial(_read, name, text, delimiter)))
    if errors and all(grid.label == UNDIVIDED for grid in grids):
        raise errors[0]
    return grids


def spaced_grid(name: str, text: str) -> Grid | None:
    """The text split at runs of spaces and tabs, if that gives rows of several cells."""
    start = _single_spaced(text[: limits.LINE_LENGTH])
    try:
        head = first_rows(_head(name, start, " "))
        # A date and its clock time are one cell, unless the header has a word for each.
        data = next((row for row in head if row.has_digits and not row.is_remark), None)
        apart = any(data and len(row.cells) == len(data.cells) and not row.has_digits for row in head)
        joined = not apart and bool(_DAY_AND_CLOCK.search(start))
        if joined:
            head = first_rows(_head(name, _DAY_AND_CLOCK.sub("T", start), " "))
    except InputError:
        return None

    def read(first: int, width: int) -> Body:
        whole = _single_spaced(text)
        return _read(name, _DAY_AND_CLOCK.sub("T", whole) if joined else whole, " ", first, width)

    return Grid(" ", head, read) if data and len(data.cells) > 1 else None


def _single_spaced(text: str) -> str:
    """One space between cells, and no comments but for the last above the table, which may be its header."""
    text = text.replace("\t", " ")
    if "  " in text:
        text = re.sub("  +", " ", text)
    text = text.replace(" \n", "\n").replace("\n ", "\n").strip(" ").replace(" (", "(").replace(" [", "[")
    if "#" in text or "%" in text:
        top = re.match(rf"(?:\n*+((?:{REMARK}|%) ?)[^\n]*+)*+", text)
        at, words = top.span(1) if top and top[1] else (0, 0)
        rest = re.sub(rf"\n(?:{REMARK}|%)[^\n]*", "\n", text[words:])
        text = "\n" * text.count("\n", 0, at) + "#" * bool(words) + rest
    return text


def _head(name: str, text: str, delimiter: str) -> Iterator[Row]:
    for row in _records(name, text, delimiter, 1, []):
        yield row
        if row.number >= 1000:
            return


def _records(name: str, text: str, delimiter: str, first: int, warnings: list[str]) -> Iterator[Row]:
    """Each record with the number of its first line, given the number of the text's first."""
    pending: list[str] = []

    def lines() -> Iterator[str]:
        for line in re.finditer(r".*\n|.+", text):
            pending.append(line[0])
            yield pending[-1]

    number = first
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            limits.check(name, len(cells), limits.COLUMNS, "columns")
            if len(pending) > 1:
                # A stray quote would swallow the rows after it.
                next(csv.reader(pending, delimiter=delimiter, skipinitialspace=True, strict=True))
                if not warnings and any("\n" in cell and delimiter in cell for cell in cells):
                    last = number + len(pending) - 1
                    warnings.append(f"{name}: quotes join lines {number} to {last} into one row; check them")
            yield Row(number, cells)
            number += len(pending)
            pending.clear()
    except csv.Error:
        raise InputError(
            f"{name}, row {number}: a quote is not closed, or a cell is too long; check the row's quotes"
        ) from None


def _read(name: str, text: str, delimiter: str, first: int, width: int) -> Body:
    pieces = text.split("\n", first - 1)
    body = pieces[-1] if len(pieces) == first else ""
    count = body.count("\n") + (not body.endswith("\n"))
    limits.check_shape(name, count, width)
    if regular := _read_regular(body, delimiter, first, width, count):
        return regular
    warnings: list[str] = []
    rows = _check_widths(name, _records(name, body, delimiter, first, warnings), width, warnings)
    if delimiter == " ":
        rows = _refuse_short(name, rows, width)
    return Body(*to_columns(rows, width), warnings)


def _read_regular(body: str, delimiter: str, first: int, width: int, count: int) -> Body | None:
    """Arrow is twenty times as fast, but only serves where each line is one row of the header's width."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    if f'{delimiter} "' in body:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            # With a pool of threads, a process that is later forked can hang.
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return Body(table.columns, np.arange(first, first + count), []) if table.num_rows == count else None


def _refuse_short(name: str, rows: Iterator[Row], width: int) -> Iterator[Row]:
    """Spaces do not show which cell is missing."""
    for row in rows:
        if len(row.cells) < width:
            raise InputError(
                f"{name}, row {row.number}: {len(row.cells)} cells where others have {width}; "
                "fill in the row or delete it"
            )
        yield row


def _check_widths(name: str, rows: Iterator[Row], width: int, warnings: list[str]) -> Iterator[Row]:
    """A row of another width may have its cells under the wrong headers."""
    short, long, fitting = None, None, False
    for row in rows:
        if not any(map(str.strip, row.cells)):
            continue
        if not row.cells[0].startswith(("# ", "```")):
            if len(row.cells) > width:
                long = long or row
            else:
                fitting = True
                short = short or (row if 1 < len(row.cells) < width else None)
            # A delimiter at the end of every row is a habit; at the end of some, it may be a shift.
            overflows = any(map(str.strip, row.cells[width:]))
            if long and (fitting or overflows):
                bad = row if overflows else long
                raise InputError(
                    f"{name}, row {bad.number}: {len(bad.cells)} cells under {width} headers; put quotes "
                    "around a cell that holds the delimiter (such as a decimal comma), or add a header"
                )
        yield row
    if short:
        warnings.append(
            f"{name}, row {short.number}: {len(short.cells)} cells under {width} headers; "
            "the last cells of short rows are taken to be empty"
        )
