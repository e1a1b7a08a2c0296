"""Excel workbooks, read by openpyxl.

`pandas.read_excel` is not used, because it gives an empty cell for a formula that was never calculated, just
as for one whose result is empty text. The program would then get a default in silence.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.formats import unreadable
from mecnet.files.tables.grid import Body, Grid, Row, first_rows

UNCALCULATED = "=formula never calculated"


def sheet_grids(name: str, data: bytes, packed: int, wanted: str | None) -> list[Grid]:
    """A grid for each sheet that has cells and is either visible or the wanted one."""
    import openpyxl

    with _guarded(name):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile stops at the declared sizes, so they can be trusted.
            size = sum(member.file_size for member in archive.infolist())
            if not any(member.startswith("xl/") for member in archive.namelist()):
                raise unreadable(name, data, "It is a zip archive, but no Excel workbook. ")
            limit = min(limits.WORKBOOK_BYTES, limits.unpacked_limit(packed))
            limits.check(name, size, limit, "bytes unpacked")
            # Libraries that cannot calculate store 0 for a formula, and ask the spreadsheet to mend that.
            about = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
            stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", about)) and _has_formulas(archive)

        @cache
        def book(values: bool) -> Any:
            return openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=values, keep_links=False
            )

        titles = [s.title for s in book(True).worksheets if s.sheet_state == "visible" or s.title == wanted]
        return [
            Grid(title, head, partial(_read, name, book, title, stale))
            for title in titles
            if (head := first_rows(_rows(name, book, title, stale)))
        ]


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    sheets = (member for member in archive.namelist() if member.startswith("xl/worksheets/"))
    return any(re.search(rb"<(\w+:)?f[ >]", archive.read(sheet)) for sheet in sheets)


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile, the XML parser or its own code raises.
        raise InputError(
            f"{name}: the workbook is damaged ({error!s:.100}); save it again, or as CSV"
        ) from None


def _read(name: str, book: Any, title: str, stale: bool, first: int) -> Body:
    import pyarrow as pa

    with _guarded(name):
        rows = [row for row in _rows(name, book, title, stale) if row.number >= first and row.cells]
    limits.check_shape(name, len(rows), max((len(row.cells) for row in rows), default=0))
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    numbers = np.array([row.number for row in rows], np.int64)
    return Body([pa.array(cells, pa.string()) for cells in columns], numbers, None, [])


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs state too small a size, which would drop rows.
    yield from sheet.iter_rows()


def _rows(name: str, book: Any, title: str, stale: bool) -> Iterator[Row]:
    from openpyxl.cell.read_only import EMPTY_CELL

    formulas: Iterator[tuple[int, Any]] | None = None
    seen = 0
    for number, cells in enumerate(_cells(book(True)[title]), 1):
        seen += len(cells)
        limits.check(name, number, limits.SHEET_ROWS, "rows")
        limits.check(name, seen, limits.CELLS, "cells")
        values = [cell.value for cell in cells]
        # A formula that was never calculated has no value, and must not pass for an empty cell.
        doubtful = [
            (cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n")
            or (stale and cell.value == 0)
            for cell in cells
        ]
        if any(doubtful):
            formulas = formulas or enumerate(_cells(book(False)[title]), 1)
            formula_cells = next(row for at, row in formulas if at == number)
            values = [
                UNCALCULATED if doubt and formula.data_type == "f" else value
                for value, formula, doubt in zip(values, formula_cells, doubtful, strict=True)
            ]
        while values and values[-1] is None:
            values.pop()
        limits.check(name, len(values), limits.COLUMNS, "columns")
        yield Row(number, [_text(value) for value in values])


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return _text(value.total_seconds()) + " s"
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # An exponent keeps a true number, such as 1.234, apart from text whose point may mark thousands.
        return text + "e0" if "." in text and "e" not in text else text
    return "" if value is None else str(value)
