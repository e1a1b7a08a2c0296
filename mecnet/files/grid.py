"""Rows of text cells: what delimited text and workbooks have in common, and where their header is."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mecnet.arrays import Bools, Ints
from mecnet.files.headers import Layout, candidates

# A pyarrow array of strings.
Cells: TypeAlias = Any

# The header is looked for among this many rows.
HEAD_ROWS = 100
NO_VALUE = ("na", "n/a", "nan", "null", "none", "-", "–", "—")
# How a comment starts, and a spreadsheet's error such as #REF! does not.
REMARK = r"#(?![A-Z/0]+[!?]|N/A)"
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,\s]*(?:[eE][-+]?\d+)?[^\W\d]{0,12}(?:/\w+|%)?")


class Row(NamedTuple):
    """A row's number in its file, and its cells."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_remark(self) -> bool:
        return bool(re.match(REMARK, self.cells[0]))

    @property
    def has_digits(self) -> bool:
        """Whether a cell starts as numbers and dates do."""
        return any(cell.lstrip("-+")[:1].isdigit() for cell in self.cells)

    @property
    def has_numbers(self) -> bool:
        return any(len(cell) < 100 and _NUMBER.fullmatch(cell) for cell in self.cells)


class Body(NamedTuple):
    """Cells by column, the rows' numbers, and warnings."""

    columns: list[Cells]
    rows: Ints
    warnings: list[str]


@dataclass(frozen=True)
class Grid:
    """One way to see a file as rows: split at one delimiter, or one sheet."""

    label: str
    # The first rows that are not empty.
    head: list[Row]
    # Reads from a row number on, for a header of some width.
    read: Callable[[int, int], Body]


@dataclass(frozen=True)
class Header:
    """A row that could name the columns."""

    cells: Sequence[str]
    first_data_row: int
    # Orders the rows that could be the header; the first item says that it has all the columns needed.
    merit: tuple[int, ...]
    # Whether the file has no header, and these are its format's.
    implied: bool = False


def first_rows(rows: Iterable[Row]) -> list[Row]:
    trimmed = (
        Row(number, [cell.strip() for cell in cells]) for number, cells in islice(rows, 10 * HEAD_ROWS)
    )
    return list(islice((row for row in trimmed if row.filled), HEAD_ROWS))


def find_header(head: Sequence[Row], layout: Layout) -> Header:
    """The row that names the most fields or, if none does, the one above the first numbers."""
    named = []
    for row in [] if layout.sole else head:
        if not (layout.numbered and row.has_digits) and (found := candidates(row.cells, layout.by_name)):
            merit = (layout.is_met_by(found), len(found), not row.has_numbers, row.filled)
            named.append(Header(row.cells, row.number + 1, merit))
    best = max(named, key=lambda header: header.merit, default=None)
    if layout.numbered and not (best and best.merit[0]) and (numbered := _header_by_number(head, layout)):
        return numbered
    return best or _header_by_shape(head, layout)


def _header_by_number(head: Sequence[Row], layout: Layout) -> Header | None:
    """Where columns are chosen by number: the row above the first data, or else the numbers themselves."""
    width = max(layout.numbered.values())
    for above, row in zip([None, *head], head, strict=False):
        if row.has_digits and len(row.cells) >= width and not row.is_remark:
            cells = [f"#{number}" for number in range(1, len(row.cells) + 1)]
            first = row.number
            if above and len(above.cells) == len(cells) and above.filled > len(cells) / 2:
                cells, first = above.cells, above.number + 1
            return Header(cells, first, (layout.is_met_by(candidates(cells, layout)), 0, False, 0))
    return None


def _header_of_format(head: Sequence[Row], layout: Layout) -> Header | None:
    """That of a known format without one. Any row may show the format, so a spoilt first row is no title."""
    shown = (layout.implied(row.cells) for row in head if layout.implied)
    if implied := next(filter(None, shown), None):
        for row in (row for row in head if row.filled > 1 and not row.is_remark):
            if row.has_digits:
                return Header(implied, row.number, (True, 0, False, len(implied)), implied=True)
            if row.filled >= sum(map(bool, implied)):
                break  # A header in words that we do not know.
    return None


def _header_by_shape(head: Sequence[Row], layout: Layout) -> Header:
    if not layout.sole and (known := _header_of_format(head, layout)):
        return known
    data = next((i for i, row in enumerate(head) if row.has_numbers), None)
    if data is None:
        return Header(head[0].cells, head[0].number + 1, (False, 0, False, head[0].filled))
    top = data - 1 if data and not head[data - 1].cells[0].startswith(("```", "sep=")) else data
    # Rows of one shape with no gap are one table, so a bad first value is not taken for the header.
    while 0 < top < data and _adjoins(head[top - 1], head[top]):
        top -= 1
    row = head[top]
    if layout.sole and layout.implied and (implied := layout.implied(head[data].cells)):
        is_title = row.filled < head[data].filled
        if top == data or is_title or _is_value(row.cells[0]):
            return Header(implied, head[data if is_title else top].number, (True, 0, False, len(implied)))
    return Header(row.cells, row.number + 1, (bool(layout.sole) and top < data, 0, top < data, row.filled))


def _adjoins(above: Row, below: Row) -> bool:
    remark = above.cells[0].startswith(("#", "```", "sep="))
    return above.number + 1 == below.number and above.filled >= below.filled and not remark


def _is_value(cell: str) -> bool:
    """Whether text at the top of a lone column is a spoilt value, rather than its header."""
    return cell.lower() in (*NO_VALUE, "inf", "-inf", "infinity") or bool(
        re.match(r"#[A-Z]|[^#]*(?<![\w(])\d[\d.,]*$|\d", cell)
    )


def to_columns(rows: Iterable[Row], width: int) -> tuple[list[Cells], Ints]:
    """Rows as `width` columns, taken in blocks so that few cells are Python objects at a time."""
    import pyarrow as pa

    chunks: list[list[Cells]] = [[] for _ in range(width)]
    numbers = [np.zeros(0, np.int64)]
    remaining = iter(rows)
    while block := list(islice(remaining, 2_000)):
        numbers.append(np.array([row.number for row in block]))
        columns = zip_longest(*(row.cells for row in block), fillvalue="")
        for chunk in chunks:
            chunk.append(pa.array(next(columns, [""] * len(block)), pa.string()))
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks], np.concatenate(numbers)


def matching(cells: Cells, pattern: str) -> Bools:
    import pyarrow.compute as pc

    return np.asarray(pc.match_substring_regex(cells, pattern), dtype=bool)


def empty(cells: Cells) -> Bools:
    import pyarrow.compute as pc

    return ~np.asarray(pc.binary_length(cells)).astype(bool)


def distinct(cells: Cells) -> tuple[list[str], Ints]:
    """The different texts in order of appearance, and which of them each cell has."""
    import pyarrow.compute as pc

    texts = pc.unique(cells)
    return texts.to_pylist(), np.asarray(pc.index_in(cells, texts), dtype=np.int64)
