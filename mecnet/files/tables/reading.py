"""Reads a table of any format, and returns the wanted columns as text, with their rows' numbers."""

import re
from collections.abc import Sequence

import numpy as np

from mecnet.arrays import Bools, Ints
from mecnet.errors import InputError, suggest
from mecnet.files.arrow import pa
from mecnet.files.encoding import to_text
from mecnet.files.formats import FORMATS, unreadable
from mecnet.files.source import GLIMPSE, Hints, Source, unpack
from mecnet.files.tables.delimited import UNDIVIDED, spaced_grid, text_grids
from mecnet.files.tables.grid import Cells, Grid, Header, Row, empty, find_header, matching
from mecnet.files.tables.headers import TableSpec, bind, candidates, is_unit
from mecnet.files.tables.jsontext import is_json_lines, read_json_lines
from mecnet.files.tables.parquet import Parquet
from mecnet.files.tables.table import FILL_IN, Point, TextTable, trim
from mecnet.files.tables.workbook import UNCALCULATED, sheet_grids

_POINTS: dict[str, Point] = {",": "sure", " ": "sure", ";": "unsure"}
# Matches two numbers with a space between, unless the space could be a thousands separator, as in "1 500".
_TWO_NUMBERS = re.compile(r"(?![-+]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?$)[-+\d.,eE]++\s++[-+\d.,eE]++(\s|$)")
_XML_OR_JSON = re.compile(r'(?s)\s*+(<[?!]|<.*?(</|/>)|\{\s*+["}]|\[\s*+[\[{]|\[[-+\d\s.,eE]++(\]|\Z))')


def is_binary(data: bytes) -> bool:
    """Whether the bytes are a workbook or a Parquet file, and not text. In Parquet, a page header follows the
    magic bytes unless the file has no rows."""
    return data.startswith((b"PK\x03\x04", b"PAR1\x15")) or data[:4] == data[-4:] == b"PAR1"


def read_table(source: Source, hints: Hints, spec: TableSpec) -> TextTable:
    """Reads a table from a file of any format, and returns the columns that `spec` asks for, still as text.
    `TextTable.convert` then turns that text into values."""
    data = unpack(source)
    table = TextTable(source.name, hints, np.zeros(0, np.int64))
    if not is_binary(data):
        _read_text(table, to_text(source.name, data, hints.encoding, table.warnings), spec)
    elif data.startswith(b"PK"):
        grids = sheet_grids(source.name, data, len(source.data), hints.sheet)
        spec = _settle_digits(table, spec, [cell for grid in grids for cell in grid.head[0].cells])
        grid, header = _choose_sheet(table, grids, spec)
        table.point = "likely"
        _fill(table, grid, header, spec)
        for name, column in table.columns.items():
            mend = "a formula was never calculated; recalculate the workbook in a spreadsheet and save it"
            table.refuse(matching(column.cells, f"^{UNCALCULATED}$"), name, mend)
    else:
        file = Parquet(source.name, data, len(source.data))
        table.rows = np.arange(1, file.count + 1)
        table.take(file.headers, _settle_digits(table, spec, file.headers), file)
    if not len(table):
        raise InputError(f"{table.name} has no rows below its header; add some")
    return table


def _read_text(table: TextTable, text: str, spec: TableSpec) -> None:
    if is_json_lines(text):
        headers, body, faults = read_json_lines(table.name, text)
        table.rows, table.words = body.rows, ("line", "key")
        table.take(headers, _settle_digits(table, spec, headers), body.columns)
        if faults:
            table.skip(np.isin(body.rows, list(faults)), faults[min(faults)])
        return
    if _XML_OR_JSON.match(text[:GLIMPSE]):
        raise unreadable(table.name, text)
    first_line = text[:GLIMPSE].lstrip().partition("\n")[0]
    spec = _settle_digits(table, spec, re.split(r'[\s,;|"]+', first_line))
    grid, header = _choose_delimiter(table, text, spec)
    table.point = _POINTS.get(grid.label, "likely")
    _fill(table, grid, header, spec)


def _settle_digits(table: TextTable, spec: TableSpec, first_row: Sequence[str]) -> TableSpec:
    """Decides whether a user's choice of column such as "2" means a column number or a header, and returns
    the spec to use. It means a header, with a warning, if `first_row` has that text. pandas writes such
    headers for unnamed columns."""
    settled = spec.with_digits_as_headers(first_row)
    if settled.numbered != spec.numbered:
        table.warnings.append(
            f"{table.name}: the digits in {spec.setting} are taken as headers, since the first row has them; "
            "for a column's number, leave out the quotes"
        )
    return settled


def _with_headers(table: TextTable, grids: Sequence[Grid], spec: TableSpec) -> list[tuple[Grid, Header]]:
    if not grids:
        raise InputError(f"{table.name} is empty; it needs a header and rows")
    return [(grid, find_header(grid.head, spec)) for grid in grids]


def _choose_delimiter(table: TextTable, text: str, spec: TableSpec) -> tuple[Grid, Header]:
    options = _with_headers(table, text_grids(table.name, text), spec)
    # On a tie, the lines are left whole: if no delimiter splits the header, the table has one column, and any
    # commas below are part of its numbers.
    grid, header = max(options, key=lambda o: (o[1].merit, len(o[1].cells), o[0].label == UNDIVIDED))
    if spec.numbered and not header.merit.recognised:
        # Without a header to go by, a comma may be a decimal mark, so the other delimiters come first.
        grid, header = next((option for option in options if option[1].merit.complete), (grid, header))
    # A choice of column 1 is met however the text is split. So if a line that was left whole starts with two
    # numbers, splitting at spaces is tried too.
    lumped = (
        spec.numbered and grid.label == UNDIVIDED and any(_TWO_NUMBERS.match(r.cells[0]) for r in grid.head)
    )
    if (lumped or not header.merit.complete) and not spec.sole and (spaced := spaced_grid(table.name, text)):
        spaced_header = find_header(spaced.head, spec)
        if spaced_header.merit.complete or (grid.label == UNDIVIDED and spaced_header.merit.recognised):
            return spaced, spaced_header
    if not (header.merit.complete or header.merit.recognised or spec.sole or spec.numbered):
        _refuse_unknown(table, text, grid, header, spec)
    headerless = header.first_data_row <= grid.head[0].number
    if headerless and grid.label == UNDIVIDED and not table.hints.decimal:
        for row in grid.head:
            if row.has_numbers and re.search(r",|\d \d", row.cells[0]):
                raise InputError(
                    f"{table.name}, row {row.number}: {row.cells[0]!r:.60} could be one number or several "
                    'columns; add a header row, or set files.decimal to "," or "."'
                )
    return grid, header


def _refuse_unknown(table: TextTable, text: str, grid: Grid, header: Header, spec: TableSpec) -> None:
    """Raises the error for a file in which no row names a wanted column, and which may be no table at all."""
    too_narrow = grid.label == UNDIVIDED and min(map(len, spec.needs)) > 1
    if too_narrow or not header.merit.only_words:
        advice = (
            f"If it is a table, add a header row that names its columns, such as {','.join(spec.needs[0])}"
        )
        advice += f", or give their numbers in {spec.setting}. " if spec.setting else ". "
        raise unreadable(table.name, text.lstrip(), advice)
    try:
        bind(table.name, header.cells, spec)
    except InputError as error:
        raise (error if spec.chosen else InputError(f"{error}. {FORMATS}")) from None


def _choose_sheet(table: TextTable, grids: Sequence[Grid], spec: TableSpec) -> tuple[Grid, Header]:
    options = _with_headers(table, grids, spec)
    fitting = [option for option in options if option[1].merit.complete] or options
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


def _fill(table: TextTable, grid: Grid, header: Header, spec: TableSpec) -> None:
    """Puts the rows below the header into the table, without the empty rows and the comments."""
    # The header is checked first, since a missing column explains more than the odd rows that follow from it.
    bind(table.name, header.cells, spec)
    _check_above(table, [row for row in grid.head if row.number < header.first_data_row - 1], header, spec)
    body, width = grid.read(header.first_data_row), len(header.cells)
    table.warnings += body.warnings
    columns = [trim(cells) for cells in body.columns]
    columns += [pa.repeat("", len(body.rows))] * (width - len(columns))
    if (comments := matching(columns[0], "^(# |```)")).any():
        first = body.rows[comments][0]
        table.warnings.append(f"{table.name}: rows that are comments are not read; the first is row {first}")
    kept = ~(comments | np.logical_and.reduce([empty(cells) for cells in columns]))
    columns = columns if kept.all() else [cells.filter(kept) for cells in columns]
    table.rows, table.implied = body.rows[kept], header.implied
    table.take(header.cells, spec, columns)
    _refuse_totals(table, columns)
    if body.widths is not None:
        _check_widths(table, body.widths[kept], columns[width:], spaced=grid.label == " ")
    _refuse_units(table)


def _check_widths(table: TextTable, widths: Ints, beyond_header: Sequence[Cells], *, spaced: bool) -> None:
    """Checks for rows with more or fewer cells than the header, since their cells may be in the wrong
    columns. `widths` has each row's number of cells, and `beyond_header` the columns right of the last
    header.

    Longer rows are refused, unless all rows merely end in a delimiter. Shorter rows get a warning, or count
    as incomplete if the file is separated by spaces (`spaced`).
    """
    width = len(table.headers)

    def first_of(rows: Bools) -> str:
        return f"{table.name}, {table.row(int(rows.argmax()))}: {widths[rows][0]} cells under {width} headers"

    long = widths > width
    # Some programs end every row with a delimiter. If only some rows are long, their cells may be shifted.
    if long.all():
        long &= np.logical_or.reduce([~empty(cells) for cells in beyond_header])
    if long.any():
        raise InputError(
            f"{first_of(long)}; put quotes around a cell that holds the delimiter (such as a decimal comma), "
            "or add a header"
        )
    if spaced and (short := widths < width).any():  # Spaces do not show which cell is missing.
        table.skip(short, f"{first_of(short)}; {FILL_IN}")
    elif (short := (widths > 1) & (widths < width)).any():
        table.warnings.append(f"{first_of(short)}; the last cells of short rows are taken to be empty")


def _check_above(table: TextTable, rows: Sequence[Row], header: Header, spec: TableSpec) -> None:
    """Refuses rows of data above the header, which would otherwise be passed over as a title."""
    width = sum(map(bool, header.cells))
    for before, row in zip([None, *rows], rows, strict=False):
        under_header = (
            before is not None
            and not before.has_digits
            and before.filled >= row.filled
            and spec.is_met_by(candidates(before.cells, spec))
        )
        is_data = row.filled >= width and row.has_numbers
        if (under_header and row.has_digits) or (is_data and row.cells[0][:1].isdigit()):
            raise InputError(
                f"{table.name}, row {row.number} looks like data, but is above the header in row "
                f"{header.first_data_row - 1}; keep one table in a file, with its header on top"
            )
        if is_data:
            table.warnings.append(f"{table.name}, row {row.number} is above the header, and is not read")


def _refuse_units(table: TextTable) -> None:
    """Refuses a first row that holds the columns' units."""
    cells = [(c.text(0), c.kind) for c in table.columns.values() if c.kind and len(table) > 1]
    units = [(text.strip("()[]"), kind) for text, kind in cells if text]
    known = (unit in ("-", "°", "deg", "degrees") or is_unit(unit, kind) for unit, kind in units)
    if not any(re.search(r"\d", unit) for unit, _ in units) and any(known):
        raise InputError(
            f"{table.name}, {table.row(0)} looks like a row of units; "
            'delete it and put them in the header, as in "size (MB)"'
        )


def _refuse_totals(table: TextTable, columns: Sequence[Cells]) -> None:
    for cells in columns if len(table) > 1 else []:
        last = cells[-1].as_py()
        if (
            re.fullmatch(r"(?i)((grand |sub)?totals?|summe|gesamt):?", last)
            and cells.index(last).as_py() == len(table) - 1
        ):
            raise InputError(f"{table.name}, {table.row(-1)}: '{last}' looks like a row of totals; delete it")
