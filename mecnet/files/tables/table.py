"""`TextTable`: the wanted columns of a file as text, with their row numbers for error messages."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np

from mecnet.arrays import Bools, Ints
from mecnet.errors import InputError
from mecnet.files.arrow import pc
from mecnet.files.source import Hints
from mecnet.files.tables.grid import Cells, empty
from mecnet.files.tables.headers import Match, TableSpec, bind, is_named
from mecnet.files.tables.parquet import Parquet
from mecnet.units import Kind

T = TypeVar("T")
# How sure it is, from a file's format alone, that the point in 1.500 marks decimals and not thousands.
Point = Literal["sure", "likely", "unsure"]
FILL_IN = "fill it in or delete the row"
# The cells that count as a missing name. They are matched with their case, since Nan is a town.
NO_NAME = ("nan", "NaN", "null", "NULL", "n/a", "N/A", "#N/A", "#REF!", "#NAME?", "#VALUE!", "#DIV/0!")
_SPACES = " \t\n\r\0\xa0\u2007\u2009\u202f\u200b\u200e\u200f\u3000\ufeff"


class BadRowsError(InputError):
    """Some rows have a missing or impossible value. `files.incomplete = "skip"` leaves such rows out."""

    rows: Ints


@dataclass(frozen=True)
class Column:
    """A file's column, with its header and unit, still as text."""

    header: str
    unit: str
    kind: Kind | None
    cells: Cells

    def text(self, index: int) -> str:
        return as_typed(self.cells[int(index)].as_py())


@dataclass
class TextTable:
    """The columns that a reader asked for, still as text, keyed by the reader's own field names."""

    name: str
    hints: Hints
    rows: Ints
    headers: Sequence[str] = ()
    columns: dict[str, Column] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    point: Point = "sure"
    # Whether the file has no header row, and `headers` are the usual ones of its format.
    implied: bool = False
    # How each column of quantities was read, by its header: "in ms", for example.
    units: dict[str, str] = field(default_factory=dict)
    # The row numbers of all the file's data, including rows that were later skipped or lie outside
    # `network.area`.
    all_rows: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    # The words that messages use for a row and a column. For a graph they are "node" and "attribute", say.
    words: tuple[str, str] = ("row", "column")

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def row(self, index: int) -> str:
        return f"{self.words[0]} {self.rows[index]}"

    def place(self, index: int, name: str) -> str:
        return f"{self.name}, {self.row(index)}, {self.words[1]} '{self.columns[name].header}'"

    def copy(self) -> "TextTable":
        """Returns a copy whose columns, rows and warnings can change without affecting this table."""
        return replace(self, columns=dict(self.columns), warnings=list(self.warnings), units=dict(self.units))

    def describe(self, content: str) -> str:
        """Returns the line that tells the user what was read: the file's name, `content` and the columns'
        units."""
        return f"{self.name}: {content}" + (f"; {self.describe_units()}" if self.units else "")

    def describe_units(self) -> str:
        return ", ".join(f"'{header}' {unit}" for header, unit in self.units.items())

    def _fault(self, bad: Bools, name: str, problem: str) -> str:
        index, others = int(bad.argmax()), int(bad.sum()) - 1
        problem = problem.replace("{}", f"{self.columns[name].text(index)!r:.60}", 1)
        return f"{self.place(index, name)}: {problem}" + (f" ({others:,} more)" if others else "")

    def refuse(self, bad: Bools, name: str, problem: str) -> None:
        """Raises `InputError` if `bad` marks any row of the column `name`. The message is `problem`, with
        `{}` replaced by the first such cell's text.

        This is for faults that cast doubt on the whole column, such as a missing unit, so the rows are never
        skipped.
        """
        if bad.any():
            raise InputError(self._fault(bad, name, problem))

    def reject_rows(self, bad: Bools, name: str, problem: str) -> None:
        """Raises `BadRowsError` if `bad` marks any row of the column `name`. The message is `problem`, with
        `{}` replaced by the first such cell's text.

        This is for faults of single rows. `convert` catches the error, and skips those rows if
        `files.incomplete` is "skip".
        """
        if bad.any():
            error = BadRowsError(self._fault(bad, name, problem))
            error.rows = self.rows[bad]
            raise error

    def convert(self, reader: "Callable[[TextTable], T]") -> T:
        """Calls `reader` on a copy of the table, and returns its result. If `reader` rejects rows
        (`reject_rows`) and `files.incomplete` is "skip", those rows are dropped and `reader` is called
        again."""
        while True:
            try:
                return reader(self.copy())
            except BadRowsError as error:
                self.skip(np.isin(self.rows, error.rows), str(error))

    def skip(self, bad: Bools, fault: str) -> None:
        """Drops the `bad` rows with a warning if `files.incomplete` is "skip", and otherwise raises
        `InputError` with the message `fault`. It also raises if no row would be left."""
        if bad.all():
            raise InputError(fault) from None
        if self.hints.incomplete != "skip":
            raise InputError(f'{fault}. To leave out such rows, set files.incomplete = "skip"') from None
        first = fault.removeprefix(f"{self.name}, ").rpartition("; ")[0]
        self.warnings.append(
            f"{self.name}: {bad.sum():,} of {len(self.all_rows):,} rows are skipped; the first is {first}"
        )
        self.keep(~bad)

    def drop_empty(self, *names: str) -> None:
        """Removes each of the named columns that is entirely empty, with a warning."""
        for name in names:
            if name in self and empty(self.columns[name].cells).all():
                self.warnings.append(f"{self.name}: column '{self.columns.pop(name).header}' is empty")

    def keep(self, kept: Bools) -> None:
        if not kept.all():
            self.rows = self.rows[kept]
            self.columns = {name: replace(c, cells=c.cells.filter(kept)) for name, c in self.columns.items()}

    def ordinals(self) -> list[str]:
        """Returns each row's position among all the file's rows of data, from 1, as text. It serves as the
        name of a station or device that has none."""
        return [str(place + 1) for place in np.searchsorted(self.all_rows, self.rows).tolist()]

    def warn_of_unused(self) -> None:
        used = {column.header for column in self.columns.values()}
        told = "".join(self.warnings)
        unused = [f"'{h}'" for h in self.headers if is_named(h) and h not in used and f"'{h}'" not in told]
        if unused:
            self.warnings.append(f"{self.name}: columns that are not used: {', '.join(unused):.300}")

    def take(self, headers: Sequence[str], spec: TableSpec, columns: "Sequence[Cells] | Parquet") -> None:
        """Matches a file's headers to the spec, and stores the matching columns in this table."""
        self.headers, self.all_rows = headers, self.rows
        matches, warnings = bind(self.name, headers, spec)
        self.warnings += warnings
        if spec.series_sign in matches:
            matches |= {header: Match(i, "") for i, header in enumerate(headers) if header.isdecimal()}
        indices = [match.index for match in matches.values()]
        cells = columns.read(indices) if isinstance(columns, Parquet) else columns
        for name, match in matches.items():
            kind = "number" if name.isdecimal() else spec.kind(name)
            self.columns[name] = Column(headers[match.index], match.unit, kind, trim(cells[match.index]))


def as_typed(text: str) -> str:
    """Returns a cell as the user typed it, without the "e0" that the workbook reader adds to a number."""
    return re.sub(r"^(-?\d+\.\d+)e0$", r"\1", text)


def trim(cells: Cells) -> Cells:
    trimmed = pc.utf8_trim(cells, _SPACES)
    return cells if trimmed.equals(cells) else trimmed  # An unchanged column is reused, to save memory.
