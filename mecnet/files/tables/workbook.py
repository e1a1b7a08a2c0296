"""Excel workbooks, read by openpyxl.

`pandas.read_excel` is not used, because it gives an empty cell for a formula that was never calculated, just
as for one whose result is empty text. A program in a catalogue would then get a default in silence. It also
fills the whole rectangle up to a stray cell before any limit can be checked.
"""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import pa
from mecnet.files.formats import unreadable
from mecnet.files.tables.grid import Body, Grid, Row, first_rows
from mecnet.progress import tracked

UNCALCULATED = "=formula never calculated"


def sheet_grids(name: str, data: bytes, packed: int, wanted: str | None) -> list[Grid]:
    """Returns a grid for each sheet of a workbook that has cells, and is visible or is named `wanted`.
    `packed` is the file's size on disk in bytes, which sets the limit on its unpacked size."""
    import openpyxl

    with _guarded(name):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than a member's declared size, so the declared sizes can be trusted.
            size = sum(member.file_size for member in archive.infolist())
            if not any(member.startswith("xl/") for member in archive.namelist()):
                raise unreadable(name, data, "It is a zip archive, but no Excel workbook. ")
            limit = min(limits.WORKBOOK_BYTES, limits.unpacked_limit(packed))
            limits.check(name, size, limit, "bytes unpacked")
            # Libraries that cannot calculate formulas store 0 as each result, and set `fullCalcOnLoad` so
            # that a spreadsheet recalculates them.
            about = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
            stale = bool(re.search(rb"fullCalcOnLoad=.(1|true)", about))
            sheets = (member for member in archive.namelist() if member.startswith("xl/worksheets/"))
            has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(sheet)) for sheet in sheets)
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        values = load(io.BytesIO(data), data_only=True)
        formulas = load(io.BytesIO(data)) if has_formulas else None
        grids = []
        for sheet in (s for s in values.worksheets if s.sheet_state == "visible" or s.title == wanted):
            rows = partial(_rows, name, sheet, formulas and formulas[sheet.title], stale)
            if head := first_rows(rows()):
                grids.append(Grid(sheet.title, head, partial(_read, name, rows)))
        return grids


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns only of styles and extensions.
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile, the XML parser or its own code raises.
        raise InputError(
            f"{name}: the workbook is damaged ({error!s:.100}); save it again, or as CSV"
        ) from None


def _read(name: str, all_rows: Callable[[], Iterator[Row]], first: int) -> Body:
    with _guarded(name):
        rows = [row for row in tracked(all_rows(), "Reading rows") if row.number >= first and row.cells]
    limits.check_shape(name, len(rows), max((len(row.cells) for row in rows), default=0))
    columns = zip_longest(*(row.cells for row in rows), fillvalue="")
    numbers = np.array([row.number for row in rows], np.int64)
    return Body([pa.array(cells, pa.string()) for cells in columns], numbers, None, [])


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs state too small a size, which would drop rows.
    yield from sheet.iter_rows()


def _rows(name: str, sheet: Any, formula_sheet: Any, stale: bool) -> Iterator[Row]:
    """Yields a sheet's rows as text, with `UNCALCULATED` for each formula that has no stored result. If
    `stale`, a stored result of 0 counts as none.

    openpyxl gives either values or formulas, so `formula_sheet` is the same sheet opened for its formulas. It
    is None if the workbook has no formulas.
    """
    seen = 0
    both = zip_longest(_cells(sheet), _cells(formula_sheet) if formula_sheet else [], fillvalue=())
    for number, (cells, formulas) in enumerate(both, 1):
        limits.check(name, number, limits.SHEET_ROWS, "rows")
        limits.check(name, seen := seen + len(cells), limits.CELLS, "cells")
        values = [cell.value for cell in cells]
        for i, (cell, formula) in enumerate(zip(cells, formulas, strict=False)):
            no_result = (cell.value is None and cell.data_type == "n") or (stale and cell.value == 0)
            if formula.data_type == "f" and no_result:
                values[i] = UNCALCULATED
        while values and values[-1] is None:
            values.pop()
        limits.check(name, len(values), limits.COLUMNS, "columns")
        yield Row(number, [_text(value) for value in values])


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return _text(value.total_seconds()) + " s"
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # "e0" is appended to a numeric cell such as 1.234, so that its point is never taken for a thousands
        # separator, as that of a text cell may be.
        return text + "e0" if "." in text and "e" not in text else text
    return "" if value is None else str(value)
