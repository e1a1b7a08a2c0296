"""The one table reader: any format in, the wanted columns out as text, with their rows' numbers."""

import re
from collections.abc import Sequence

import numpy as np

from mecnet.errors import InputError, suggest
from mecnet.files.columns import Point, trim
from mecnet.files.columns import Table as Table
from mecnet.files.delimited import UNDIVIDED, spaced_grid, text_grids
from mecnet.files.encoding import to_text
from mecnet.files.foreign import refuse_text
from mecnet.files.grid import Body, Grid, Header, Row, empty, find_header, matching
from mecnet.files.headers import Layout, bind, candidates, is_unit
from mecnet.files.jsontext import is_json_lines, read_json_lines
from mecnet.files.parquet import Parquet
from mecnet.files.source import Hints, Source, unpack
from mecnet.files.workbook import UNCALCULATED, sheet_grids

_POINTS: dict[str, Point] = {",": "sure", " ": "sure", ";": "unsure"}


def is_binary(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PAR1\x15"))


def read_table(source: Source, hints: Hints, layout: Layout) -> Table:
    data = unpack(source)
    table = Table(source.name, hints, np.zeros(0, np.int64))
    if not is_binary(data):
        text = to_text(source.name, data, hints.encoding)
        table.guessed_encoding = text.guessed
        _read_text(table, text.content, layout)
    elif data.startswith(b"PK"):
        grid, header = _choose_sheet(
            table, sheet_grids(source.name, data, len(source.data), hints.sheet), layout
        )
        table.point = "likely"
        _fill(table, grid, header, layout)
        for name, column in table.columns.items():
            mend = "a formula was never calculated; recalculate the workbook in a spreadsheet and save it"
            table.refuse(matching(column.cells, f"^{UNCALCULATED}$"), name, mend)
    else:
        file = Parquet(source.name, data, len(source.data))
        table.rows = np.arange(1, file.count + 1)
        table.take(file.headers, layout, file)
    if not len(table):
        raise InputError(f"{table.name} has no rows below its header; add some")
    return table


def _read_text(table: Table, text: str, layout: Layout) -> None:
    if is_json_lines(text):
        headers, body = read_json_lines(table.name, text)
        table.rows, table.words = body.rows, ("line", "key")
        table.take(headers, layout, body.columns)
        return
    refuse_text(table.name, text)
    grid, header = _choose_delimiter(table, text, layout)
    table.point = _POINTS.get(grid.label, "likely")
    _fill(table, grid, header, layout)


def _with_headers(table: Table, grids: Sequence[Grid], layout: Layout) -> list[tuple[Grid, Header]]:
    if not grids:
        raise InputError(f"{table.name} is empty; it needs a header and rows")
    return [(grid, find_header(grid.head, layout)) for grid in grids]


def _choose_delimiter(table: Table, text: str, layout: Layout) -> tuple[Grid, Header]:
    options = _with_headers(table, text_grids(table.name, text), layout)
    # A header that no delimiter splits stands over one column, whose commas belong to its numbers.
    grid, header = max(options, key=lambda o: (o[1].merit, len(o[1].cells), o[0].label == UNDIVIDED))
    if layout.numbered and not header.merit[1]:
        # Without a header to go by, a comma may be a decimal mark, so the other delimiters come first.
        grid, header = next((option for option in options if option[1].merit[0]), (grid, header))
    if not header.merit[0] and not layout.sole and (spaced := spaced_grid(table.name, text)):
        found = find_header(spaced.head, layout)
        if found.merit[0] or (grid.label == UNDIVIDED and found.merit[1]):
            return spaced, found
    if (
        not any(header.merit[:2])
        and grid.label == UNDIVIDED
        and layout.needs
        and min(map(len, layout.needs)) > 1
    ):
        raise InputError(
            f"{table.name} is in no format that is read here: it starts with {grid.head[0].cells[0]!r:.60}. "
            f"If it is a table, add a header row that names its columns, such as {','.join(layout.needs[0])}"
            + (f", or give their numbers in {layout.setting}" if layout.setting else "")
        )
    headerless = header.first_data_row <= grid.head[0].number
    if headerless and grid.label == UNDIVIDED and not table.hints.decimal:
        for row in grid.head:
            if row.has_numbers and re.search(r",|\d \d", row.cells[0]):
                raise InputError(
                    f"{table.name}, row {row.number}: {row.cells[0]!r:.60} could be one number or several "
                    'columns; add a header row, or set files.decimal to "," or "."'
                )
    return grid, header


def _choose_sheet(table: Table, grids: Sequence[Grid], layout: Layout) -> tuple[Grid, Header]:
    options = _with_headers(table, grids, layout)
    fitting = [option for option in options if option[1].merit[0]] or options
    wanted = table.hints.sheet
    chosen = [option for option in fitting if wanted and option[0].label.casefold() == wanted.casefold()]
    titles = [grid.label for grid, _ in fitting]
    if not chosen and len(fitting) > 1:
        if wanted:
            raise InputError(
                f"{table.name}: files.sheet '{wanted}' is no sheet with this table; {suggest(wanted, titles)}"
            )
        raise InputError(
            f"{table.name} has several sheets ({', '.join(titles)}); choose one with files.sheet"
        )
    grid, header = (chosen or fitting)[0]
    if len(options) > 1:
        if wanted and not chosen:
            table.warnings.append(
                f"{table.name}: only sheet '{grid.label}' has this table, so it is read, not '{wanted}'"
            )
        table.name += f", sheet '{grid.label}'"
    return grid, header


def _fill(table: Table, grid: Grid, header: Header, layout: Layout) -> None:
    bind(
        table.name, header.cells, layout
    )  # A missing column explains more than the odd rows that follow from it.
    _check_above(table, [row for row in grid.head if row.number < header.first_data_row - 1], header, layout)
    body = grid.read(header.first_data_row, len(header.cells))
    table.warnings += body.warnings
    body = _data_rows(table, Body([trim(cells) for cells in body.columns], body.rows, []))
    table.rows, table.implied = body.rows, header.implied
    table.take(header.cells, layout, body.columns)
    _refuse_units(table)
    _refuse_totals(table, body)


def _check_above(table: Table, rows: Sequence[Row], header: Header, layout: Layout) -> None:
    """What is above the header is passed over as a title, so it must not be data."""
    width = sum(map(bool, header.cells))
    for before, row in zip([None, *rows], rows, strict=False):
        under_header = (
            before is not None
            and not before.has_digits
            and before.filled >= row.filled
            and layout.is_met_by(candidates(before.cells, layout))
        )
        is_data = row.filled >= width and row.has_numbers
        if (under_header and row.has_digits) or (is_data and row.cells[0][:1].isdigit()):
            raise InputError(
                f"{table.name}, row {row.number} looks like data, but is above the header in row "
                f"{header.first_data_row - 1}; keep one table in a file, with its header on top"
            )
        if is_data:
            table.warnings.append(f"{table.name}, row {row.number} is above the header, and is not read")


def _data_rows(table: Table, body: Body) -> Body:
    """Without the empty rows and the comments."""
    comments = matching(body.columns[0], "^(# |```)")
    if comments.any():
        first = body.rows[comments][0]
        table.warnings.append(f"{table.name}: rows that are comments are not read; the first is row {first}")
    keep = ~(comments | np.logical_and.reduce([empty(cells) for cells in body.columns]))
    return body if keep.all() else Body([cells.filter(keep) for cells in body.columns], body.rows[keep], [])


def _refuse_units(table: Table) -> None:
    cells = [(c.text(0), c.kind) for c in table.columns.values() if c.kind and len(table) > 1]
    units = [(text.strip("()[]"), kind) for text, kind in cells if text]
    known = (unit in ("-", "°", "deg", "degrees") or is_unit(unit, kind) for unit, kind in units)
    if not any(re.search(r"\d", unit) for unit, _ in units) and any(known):
        raise InputError(
            f"{table.name}, {table.row(0)} looks like a row of units; "
            'delete it and put them in the header, as in "size (MB)"'
        )


def _refuse_totals(table: Table, body: Body) -> None:
    for cells in body.columns if len(table) > 1 else []:
        last = cells[-1].as_py()
        if (
            re.fullmatch(r"(?i)((grand |sub)?totals?|summe|gesamt):?", last)
            and cells.index(last).as_py() == len(table) - 1
        ):
            raise InputError(f"{table.name}, {table.row(-1)}: '{last}' looks like a row of totals; delete it")
