"""Parses CSV and other delimited text, with `pyarrow.csv`."""

import re
from functools import partial
from typing import Any

import numpy as np

from mecnet.arrays import Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import csv, pa, pc
from mecnet.files.tables.grid import COMMENT, HEAD_LINES, Body, Cells, Grid, Row, first_rows

# A delimiter that no text contains. Splitting at it gives one column, in which commas stay within the
# numbers.
UNDIVIDED = "\x1f"
_SPACE_IN_DATE = re.compile(r"(?<=[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[-/.]\d{4}) (?=\d\d?:\d\d)")


def text_grids(name: str, text: str) -> list[Grid]:
    """Returns a candidate `Grid` for each delimiter (tab, semicolon, comma or bar) in the text's first lines,
    and one that leaves the lines whole. The caller picks among them by how well each one's header fits."""
    limits.check_lines(name, text)
    start = _first_lines(text)
    delimiters = [*(mark for mark in "\t;,|" if mark in start), UNDIVIDED]
    heads = {delimiter: _head(name, start, delimiter) for delimiter in delimiters}
    return [Grid(mark, head, partial(_body, name, text, mark, head)) for mark, head in heads.items() if head]


def spaced_grid(name: str, text: str) -> Grid | None:
    """Splits a text at runs of spaces and tabs. It returns None unless that gives rows of several cells."""
    start = _single_spaced(_first_lines(text))
    head = _head(name, start, " ")
    data = next((row for row in head if row.has_digits and not row.is_comment), None)
    if not data or len(data.cells) < 2:
        return None
    # A date and its clock time are one cell, unless the header has a word for each.
    has_word_for_each = any(len(row.cells) == len(data.cells) and not row.has_digits for row in head)
    if joined := not has_word_for_each and bool(_SPACE_IN_DATE.search(start)):
        head = _head(name, _SPACE_IN_DATE.sub("T", start), " ")

    def read(first: int) -> Body:
        whole = _single_spaced(text)
        return _body(name, _SPACE_IN_DATE.sub("T", whole) if joined else whole, " ", head, first)

    return Grid(" ", head, read)


def _first_lines(text: str) -> str:
    return "\n".join(text[: limits.LINE_LENGTH].split("\n", HEAD_LINES)[:HEAD_LINES])


def _single_spaced(text: str) -> str:
    """Reduces the space between cells to one blank, and removes comments. The last comment above the table is
    kept, since it may be the header."""
    text = text.replace("\t", " ")
    if "  " in text:
        text = re.sub("  +", " ", text)
    text = text.replace(" \n", "\n").replace("\n ", "\n").strip(" ").replace(" (", "(").replace(" [", "[")
    if "#" in text or "%" in text:
        top = re.match(rf"(?:\n*+((?:{COMMENT}|%) ?)[^\n]*+)*+", text)
        at, words = top.span(1) if top and top[1] else (0, 0)
        rest = re.sub(rf"\n(?:{COMMENT}|%)[^\n]*", "\n", text[words:])
        text = "\n" * text.count("\n", 0, at) + "#" * bool(words) + rest
    return text


def _head(name: str, start: str, delimiter: str) -> list[Row]:
    columns, lines, widths = _split(name, start, delimiter, 1)
    records = zip(lines.tolist(), widths.tolist(), *(cells.to_pylist() for cells in columns), strict=True)
    # The record that starts after the text's last line is the sentinel that `_split` appends, so it is left
    # out.
    last = start.count("\n") + 1
    return first_rows(Row(line + 1, cells[:width]) for line, width, *cells in records if line < last)


def _body(name: str, text: str, delimiter: str, head: list[Row], first: int) -> Body:
    # A quoted header may span lines, and the data then starts at the next record. But if a delimiter follows
    # the line break, a stray quote has swallowed rows of data, so reading starts at line `first`.
    header = [cell for row in head if row.number == first - 1 for cell in row.cells]
    if not any(delimiter in cell.partition("\n")[2] for cell in header):
        first = next((row.number for row in head if row.number >= first), first)
    text = "".join(text.split("\n", first - 1)[first - 1 :]).removesuffix("\n")
    count, usual_width = text.count("\n") + 1, int(np.median([len(row.cells) for row in head]))
    limits.check_shape(name, count, usual_width)
    columns, lines, widths = _split(name, text, delimiter, usual_width)
    warnings: list[str] = []
    if len(lines) <= count:
        # Some record spans several lines. That may be a quoted line break, or a stray quote that has
        # swallowed the rows after it, so each such record is checked.
        raw, ends = text.split("\n"), np.append(lines[1:], count + 1)
        cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *")[^{delimiter}]*+)'
        for start, end in np.column_stack([lines, ends])[ends - lines > 1].tolist():
            record = "\n".join(raw[start:end])
            if not re.fullmatch(rf"{cell}(?:[{delimiter}]{cell})*+", record):
                raise InputError(f"{name}, row {first + start}: a quote is not closed; check its quotes")
            if not warnings and any("\n" in part and delimiter in part for part in record.split('"')[1::2]):
                warnings.append(
                    f"{name}: quotes join lines {first + start} to {first + end - 1} into one row; check them"
                )
    return Body([cells[:-1] for cells in columns], first + lines[:-1], widths[:-1], warnings)


def _split(name: str, text: str, delimiter: str, usual_width: int) -> tuple[list[Cells], Ints, Ints]:
    """Splits delimited text into cells. Returns the columns, the line on which each record starts (from 0),
    and each record's number of cells. `usual_width` is the number of cells that most records are expected to
    have.

    A sentinel record that contains a quote is appended, and is the last in the result. Arrow silently accepts
    a quote that is never closed; such a quote swallows the sentinel, which lets the caller detect it.
    """
    if ' "' in text:
        text = re.sub(rf'(?m)(^|[{delimiter}]) +"', r'\1"', text)
    last = f'\n-"{delimiter * (usual_width - 1)}\n'
    table, others = _read_csv(name, (text + last).encode(), delimiter, usual_width)
    widths = np.full(len(table) + len(others), usual_width)
    if others:
        # Arrow parses only records of one width. The others are padded with empty cells, parsed in a second
        # pass, and put back in order.
        places = np.array([row.number - 1 for row in others])
        widths[places] = [row.actual_columns for row in others]
        widest = int(widths.max())
        limits.check_shape(name, len(widths), widest)
        padded = "".join(f"{row.text}{delimiter * (widest - row.actual_columns)}\n" for row in others)
        parts = [table, _read_csv(name, padded.encode(), delimiter, widest)[0]]
        order = np.argsort(np.append(np.flatnonzero(widths == usual_width), places))
        table = pa.concat_tables(parts, promote_options="default").take(order)
    columns, lines = [cells.fill_null("") for cells in table.columns], np.arange(len(widths))
    if len(lines) < text.count("\n") + 2:
        lines[1:] += np.cumsum(sum(np.asarray(pc.count_substring(cells, "\n")) for cells in columns))[:-1]
    return columns, lines, widths


def _read_csv(name: str, data: bytes, delimiter: str, width: int) -> tuple[Any, list[Any]]:
    """Parses CSV. It returns an Arrow table of the records that have `width` cells, and a list of the other
    records, each as Arrow's `InvalidRow`."""
    headers, others = [str(i) for i in range(width)], []

    def set_aside(row: Any) -> str:
        others.append(row)
        return "skip"

    try:
        return csv.read_csv(
            pa.BufferReader(data),
            # With a pool of threads, a process that is later forked can hang.
            csv.ReadOptions(column_names=headers, use_threads=False, block_size=2**23),
            csv.ParseOptions(
                delimiter=delimiter,
                ignore_empty_lines=False,
                newlines_in_values=True,
                invalid_row_handler=set_aside,
            ),
            csv.ConvertOptions(column_types=dict.fromkeys(headers, pa.string())),
        ), others
    except pa.ArrowInvalid:
        raise InputError(f"{name}: a quote is not closed for megabytes; check the file's quotes") from None
