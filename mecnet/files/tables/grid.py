"""Presents delimited text or a workbook's sheet as rows of text cells, and finds the header row."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mecnet.arrays import Bools, Ints
from mecnet.files.arrow import pc
from mecnet.files.tables.headers import TableSpec, candidates

# A pyarrow array of strings.
Cells: TypeAlias = Any

# The header is looked for in the first `HEAD_ROWS` non-empty rows within a file's first `HEAD_LINES` lines.
HEAD_ROWS, HEAD_LINES = 100, 1000
NO_VALUE = ("na", "n/a", "nan", "null", "none", "-", "–", "—")
# A comment starts with #, unless that begins a spreadsheet's error such as #REF!.
COMMENT = r"#(?![A-Z/0]+[!?]|N/A)"
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,\s]*(?:[eE][-+]?\d+)?[^\W\d]{0,12}(?:/\w+|%)?")


class Row(NamedTuple):
    """A row's number in its file, and its cells."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return bool(re.match(COMMENT, self.cells[0]))

    @property
    def has_digits(self) -> bool:
        """Whether any cell starts with a digit, after any sign, as numbers and dates do."""
        return any(cell.lstrip("-+")[:1].isdigit() for cell in self.cells)

    @property
    def has_numbers(self) -> bool:
        return any(len(cell) < 100 and _NUMBER.fullmatch(cell) for cell in self.cells)


class Body(NamedTuple):
    """The rows below a header: their cells by column, their row numbers and, for delimited text, the number
    of cells in each row (`widths`)."""

    columns: list[Cells]
    rows: Ints
    widths: Ints | None
    warnings: list[str]


@dataclass(frozen=True)
class Grid:
    """One candidate reading of a file as rows: its text split at one delimiter, or one sheet of a
    workbook."""

    label: str
    # The first non-empty rows, among which the header is looked for.
    head: list[Row]
    # A function that takes a row number, and reads that row and all later ones.
    read: Callable[[int], Body]


class Merit(NamedTuple):
    """A score for how well a row serves as the header. Scores are compared field by field, in order."""

    complete: bool
    """Whether the row names all the required columns."""
    recognised: int
    """How many of the wanted columns the row names."""
    only_words: bool
    filled: int


@dataclass(frozen=True)
class Header:
    """One of a table's first rows, as a candidate for its header. The candidate of highest `merit` wins."""

    cells: Sequence[str]
    first_data_row: int
    merit: Merit
    # Whether the file has no header row, and the cells are the usual headers of its format.
    implied: bool = False


def first_rows(rows: Iterable[Row]) -> list[Row]:
    trimmed = (Row(number, [cell.strip() for cell in cells]) for number, cells in islice(rows, HEAD_LINES))
    return list(islice((row for row in trimmed if row.filled), HEAD_ROWS))


def find_header(head: Sequence[Row], spec: TableSpec) -> Header:
    """Finds the header among a file's first rows, `head`. It is the row that names the most of the columns in
    `spec`, or else the row above the first numbers. A file without a header row may get implied headers."""
    named = []
    for row in [] if spec.sole else head:
        if not (spec.numbered and row.has_digits) and (named_fields := candidates(row.cells, spec.by_name)):
            merit = Merit(spec.is_met_by(named_fields), len(named_fields), not row.has_numbers, row.filled)
            named.append(Header(row.cells, row.number + 1, merit))
    best = max(named, key=lambda header: header.merit, default=None)
    if spec.numbered and not (best and best.merit.complete) and (numbered := _header_by_number(head, spec)):
        return numbered
    return best or _header_by_shape(head, spec)


def _header_by_number(head: Sequence[Row], spec: TableSpec) -> Header | None:
    """Finds the header when the user chose columns by number. It is the row above the first row of data, or
    "#1", "#2" and so on if there is no such row. It returns None if no row of data has enough columns."""
    width = max(spec.numbered.values())
    for above, row in zip([None, *head], head, strict=False):
        if row.has_digits and len(row.cells) >= width and not row.is_comment:
            cells = [f"#{number}" for number in range(1, len(row.cells) + 1)]
            first = row.number
            if above and len(above.cells) == len(cells) and above.filled > len(cells) / 2:
                cells, first = above.cells, above.number + 1
            return Header(cells, first, Merit(spec.is_met_by(candidates(cells, spec)), 0, False, 0))
    return None


def _header_of_format(head: Sequence[Row], spec: TableSpec) -> Header | None:
    """Returns the standard headers if the rows match a known format that has no header row, or else None.

    Any row may reveal the format, so that a first row with a bad cell is not skipped as a title.
    """
    shown = (spec.implied(row.cells) for row in head if spec.implied)
    if implied := next(filter(None, shown), None):
        for row in (row for row in head if row.filled > 1 and not row.is_comment):
            if row.has_digits:
                return Header(implied, row.number, Merit(True, 0, False, len(implied)), implied=True)
            if row.filled >= sum(map(bool, implied)):
                # This row is a header with unknown names, so the file is not in a format without headers.
                break
    return None


def _header_by_shape(head: Sequence[Row], spec: TableSpec) -> Header:
    if not spec.sole and (known := _header_of_format(head, spec)):
        return known
    data = next((i for i, row in enumerate(head) if row.has_numbers), None)
    if data is None:
        return Header(head[0].cells, head[0].number + 1, Merit(False, 0, False, head[0].filled))
    top = data - 1 if data and not head[data - 1].cells[0].startswith(("```", "sep=")) else data
    # Consecutive rows that are as full as the data belong to the table, and the topmost is the header.
    # Otherwise a malformed first value would be taken for the header.
    while 0 < top < data and _adjoins(head[top - 1], head[top]):
        top -= 1
    row = head[top]
    if spec.sole and spec.implied and (implied := spec.implied(head[data].cells)):
        is_title = row.filled < head[data].filled
        if top == data or is_title or _is_value(row.cells[0]):
            return Header(
                implied, head[data if is_title else top].number, Merit(True, 0, False, len(implied))
            )
    return Header(row.cells, row.number + 1, Merit(bool(spec.sole) and top < data, 0, top < data, row.filled))


def _adjoins(above: Row, below: Row) -> bool:
    """Whether two rows are consecutive rows of the same table."""
    comment = above.cells[0].startswith(("#", "```", "sep="))
    return above.number + 1 == below.number and above.filled >= below.filled and not comment


def _is_value(cell: str) -> bool:
    """Whether the top cell of a one-column table is a missing or malformed value, and not a header."""
    return cell.lower() in (*NO_VALUE, "inf", "-inf", "infinity") or bool(
        re.match(r"#[A-Z]|[^#]*(?<![\w(])\d[\d.,]*$|\d", cell)
    )


def matching(cells: Cells, pattern: str) -> Bools:
    return np.asarray(pc.match_substring_regex(cells, pattern), dtype=bool)


def empty(cells: Cells) -> Bools:
    return ~np.asarray(pc.binary_length(cells)).astype(bool)


def distinct(cells: Cells) -> tuple[list[str], Ints]:
    """Returns the distinct texts in order of first appearance, and each cell's index among them."""
    texts = pc.unique(cells)
    return texts.to_pylist(), np.asarray(pc.index_in(cells, texts), dtype=np.int64)
