"""A table once it is read: the wanted columns as text, with their rows' numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mecnet.arrays import Bools, Ints
from mecnet.errors import InputError
from mecnet.files.grid import NO_VALUE, Cells, empty
from mecnet.files.headers import Layout, bind, is_named
from mecnet.files.parquet import Parquet
from mecnet.files.source import Hints
from mecnet.units import Kind

# How sure a format makes it that the point of 1.500 is a decimal point.
Point = Literal["sure", "likely", "unsure"]
FILL_IN = 'fill it in, delete the row, or set files.incomplete = "skip"'
# Case matters in a name: Nan is a town.
NO_NAME = ("nan", "NaN", "null", "NULL", "n/a", "N/A", "#N/A", "#REF!", "#NAME?", "#VALUE!", "#DIV/0!")
_SPACES = " \t\n\r\0\xa0\u2007\u2009\u202f\u200b\u200e\u200f\u3000\ufeff"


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
class Table:
    """The columns of a file that were asked for, under our names."""

    name: str
    hints: Hints
    rows: Ints
    headers: Sequence[str] = ()
    columns: dict[str, Column] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    point: Point = "sure"
    guessed_encoding: bool = False
    implied: bool = False
    # What `rows` counts, and what a column is called: graphs have lines and attributes.
    words: tuple[str, str] = ("row", "column")

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def row(self, index: int) -> str:
        return f"{self.words[0]} {self.rows[index]}"

    def place(self, index: int, name: str) -> str:
        return f"{self.name}, {self.row(index)}, {self.words[1]} '{self.columns[name].header}'"

    def refuse(self, bad: Bools, name: str, problem: str) -> None:
        """Raises for the first bad cell, if there is one. `{}` in the problem stands for its text."""
        if bad.any():
            index, others = int(bad.argmax()), int(bad.sum()) - 1
            problem = problem.replace("{}", f"{self.columns[name].text(index)!r:.60}", 1)
            raise InputError(
                f"{self.place(index, name)}: {problem}" + (f" ({others:,} more)" if others else "")
            )

    def drop_empty(self, *names: str) -> None:
        """Treats optional columns that have no values as absent."""
        for name in names:
            if name in self and empty(self.columns[name].cells).all():
                self.warnings.append(f"{self.name}: column '{self.columns.pop(name).header}' is empty")

    def keep(self, kept: Bools) -> None:
        if not kept.all():
            self.rows = self.rows[kept]
            self.columns = {name: replace(c, cells=c.cells.filter(kept)) for name, c in self.columns.items()}

    def places_among(self, rows: Ints) -> list[str]:
        """Numbers from 1 for the rows that are left of these."""
        return [str(place + 1) for place in np.searchsorted(rows, self.rows).tolist()]

    def skip_incomplete(self, *names: str) -> None:
        """Leaves out the rows that have no value in one of these columns, if the user asked for that."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if self.hints.incomplete != "skip":
            return
        gaps = {}
        for column in (self.columns[name] for name in names if name in self):
            cells, words = (pc.utf8_lower(column.cells), NO_VALUE) if column.kind else (column.cells, NO_NAME)
            if (gap := np.asarray(pc.is_in(cells, pa.array(["", *words])), dtype=bool)).any():
                gaps[f"'{column.header}'"] = gap
        if gaps:
            skipped, lacking = np.logical_or.reduce(list(gaps.values())), " or ".join(gaps)
            if skipped.all():
                raise InputError(f"{self.name}: every row lacks {lacking}; fill some in")
            self.warnings.append(
                f"{self.name}: {skipped.sum():,} of {len(self):,} rows lack {lacking} and are skipped; "
                f"the first is {self.row(int(skipped.argmax()))}"
            )
            self.keep(~skipped)

    def warn_of_unused(self) -> None:
        used = {column.header for column in self.columns.values()}
        told = "".join(self.warnings)
        unused = [f"'{h}'" for h in self.headers if is_named(h) and h not in used and f"'{h}'" not in told]
        if unused:
            self.warnings.append(f"{self.name}: columns that are not used: {', '.join(unused):.300}")

    def take(self, headers: Sequence[str], layout: Layout, columns: "Sequence[Cells] | Parquet") -> None:
        """Keeps the columns that the layout asks for."""
        self.headers = headers
        matches, warnings = bind(self.name, headers, layout)
        self.warnings += warnings
        indices = [match.index for match in matches.values()]
        cells = columns.read(indices) if isinstance(columns, Parquet) else columns
        for name, match in matches.items():
            kind = layout.kind(name)
            self.columns[name] = Column(headers[match.index], match.unit, kind, trim(cells[match.index]))


def as_typed(text: str) -> str:
    """A cell without the exponent that marks a workbook's true numbers."""
    return re.sub(r"^(-?\d+\.\d+)e0$", r"\1", text)


def trim(cells: Cells) -> Cells:
    import pyarrow.compute as pc

    trimmed = pc.utf8_trim(cells, _SPACES)
    return cells if trimmed.equals(cells) else trimmed  # So that a clean column is not held twice.
