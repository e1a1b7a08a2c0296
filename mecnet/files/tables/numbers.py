"""Converts a column of text to SI numbers, allowing for decimal marks, thousands separators, and units in the
cells or the header."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.errors import InputError
from mecnet.files.arrow import pa, pc
from mecnet.files.tables.grid import NO_VALUE, Cells, distinct, empty, matching
from mecnet.files.tables.table import FILL_IN, TextTable
from mecnet.units import Bits, Kind, parse_quantity

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?$"
_NUMBER_AND_UNIT = (
    r"^(?P<number>[-+]?[.,]?\d(?:[\d.,' ]*[\d.])?(?:[eE][-+]?\d{1,4})?) *(?P<unit>|[\pL\p{Sc}%°/][\pL/ ]*)$"
)
# Matches text in a header's brackets that is not a unit and is ignored, as in "time (UTC)".
_NO_UNIT = re.compile(r"(?i)|-|1|si|optional|utc|gmt|iso ?8601|unix|epoch")
# Matches the suffixes that are ignored on a dimensionless number, such as ° on a coordinate or $ on a cost.
_HARMLESS = re.compile(r"(?i)(°|deg|(decimal )?degrees?) ?[NE]?|dd|wgs ?84|[$€£¥]|usd|eur|count|weight|share")
# Up to this many distinct values in a column are converted to SI one by one, which is exact. More are
# multiplied by the unit's factor, which is faster.
_EXACT_VALUES = 100_000
# The unit that is assumed for a number without one, by kind of quantity.
_SI_UNITS = {
    "frequency": "Hz", "cycles": "cycles", "time": "s", "data": "bits", "bitrate": "bit/s", "rate": "tasks/s",
    "power": "W", "density": "W/Hz", "length": "m", "speed": "m/s", "decibels": "dB", "price": "s/cycle",
    "cycles per bit": "cycles/bit",
}  # fmt: skip
_NOT_A_NUMBER = "{} is not a number; write one, such as 1.5"


@dataclass(frozen=True)
class Parts:
    """A column split into numbers and units. `text` has the numbers as plain text ("nan" if missing),
    `values` has them as floats, and `unit` has each cell's index in `units`."""

    text: Cells
    values: Floats
    units: list[str]
    unit: Ints

    @property
    def has_unit(self) -> Bools:
        return np.array([bool(unit) for unit in self.units])[self.unit]


def read_numbers(table: TextTable, name: str, *, optional: bool = False, signed: bool = False) -> Floats:
    """Reads a column as SI numbers. If it is `optional`, empty cells are nan; otherwise they are refused.
    Negative numbers are refused unless `signed`."""
    return to_si(table, name, split_numbers(table, name, optional=optional), signed=signed)


def read_sizes(table: TextTable, name: str) -> list[float]:
    """Reads a column of data sizes, with nan for an empty cell. A size is converted to `Bits` if its cell or
    the header has a unit, and is otherwise a plain float."""
    parts = split_numbers(table, name, optional=True)
    sizes = zip(to_si(table, name, parts, signed=False).tolist(), parts.has_unit, strict=True)
    if not parts.has_unit.any():
        table.units[table.columns[name].header] = "without a unit"
    return [Bits(size) if has_unit else size for size, has_unit in sizes]


def split_numbers(table: TextTable, name: str, *, optional: bool = False) -> Parts:
    column = table.columns[name]
    text, units, unit = column.cells, [""], np.zeros(len(table), np.int64)
    missing = empty(text)
    if not (matching(text, _PLAIN) | missing).all():
        text = _normalise(text)
        absent = np.asarray(pc.is_in(pc.utf8_lower(text), pa.array(NO_VALUE)), dtype=bool)
        if optional and absent.any():
            index = int(absent.argmax())
            table.warnings.append(
                f"{table.place(index, name)}: '{column.text(index)}' is taken as an empty cell"
            )
            missing |= absent
        table.reject_rows(absent & ~missing, name, f"{{}} is not a number; {FILL_IN}")
        text, suffixes = _extract(text)
        table.reject_rows(empty(text) & ~missing, name, _NOT_A_NUMBER)
        units, unit = distinct(suffixes)
        text = _with_decimal_points(table, name, text)
        table.reject_rows(~matching(text, _PLAIN) & ~missing, name, _NOT_A_NUMBER)
    elif table.point != "sure" or _has_decimal_commas(table):
        text = _with_decimal_points(table, name, text)
    if not optional:
        table.reject_rows(missing, name, f"the cell is empty; {FILL_IN}")
    if missing.any():
        text = pc.if_else(missing, "nan", text)
    default = "" if _NO_UNIT.fullmatch(column.unit) else column.unit
    units = [unit or default for unit in units]
    if column.kind == "number":
        units = ["" if _HARMLESS.fullmatch(unit) else unit for unit in units]
    return Parts(text, np.array(text.cast(pa.float64())), units, unit)


def to_si(table: TextTable, name: str, parts: Parts, *, signed: bool) -> Floats:
    kind = table.columns[name].kind or "number"
    values = parts.values.copy()
    too_large = "{} is too large; write a finite number"
    table.reject_rows(np.isinf(values), name, too_large)
    given = ~np.isnan(values)
    for code, unit in enumerate(parts.units):
        if unit and (cells := given & (parts.unit == code)).any():
            try:
                values[cells] = _convert(values[cells], unit, kind)
            except ValueError as error:
                index, column = int(cells.argmax()), table.columns[name]
                # The error may quote the trial value, such as "1 MB", so that is replaced with the cell's
                # text.
                problem = str(error).replace(repr(f"1 {unit}"), f"{column.text(index)!r:.60}")
                if unit == column.unit:
                    raise InputError(f"{table.name}, header '{column.header}': {problem}") from None
                raise InputError(f"{table.place(index, name)}: {problem}") from None
    table.reject_rows(np.isinf(values), name, too_large)
    if not signed:
        table.reject_rows(values < 0, name, "{} is negative; write a value of 0 or more")
    bare = given & ~parts.has_unit & (values != 0)
    units = [unit for code, unit in enumerate(parts.units) if unit and (given & (parts.unit == code)).any()]
    if kind != "number" and (bare.any() or (given.any() and not units)):
        units.append(f"{_SI_UNITS[kind]} (assumed)")
    if units:
        table.units[table.columns[name].header] = "in " + " or ".join(dict.fromkeys(units))
    if kind != "number" and bare.any() and (given & parts.has_unit).any():
        index = int(bare.argmax())
        table.warnings.append(
            f"{table.place(index, name)}: '{table.columns[name].text(index)}' has no unit, "
            "though other cells have; add it, unless the number is meant as it stands"
        )
    return values


def without_unit(table: TextTable, name: str) -> Bools:
    """Marks the cells that have a number, but no unit of their own or in the header."""
    parts = split_numbers(table.copy(), name, optional=True)
    return ~parts.has_unit & ~np.isnan(parts.values)


def _convert(values: Floats, unit: str, kind: Kind) -> Floats:
    different, which = np.unique(values, return_inverse=True)
    factor = parse_quantity(f"1 {unit}", kind)
    if len(different) > _EXACT_VALUES and parse_quantity(f"0 {unit}", kind) == 0:
        with np.errstate(over="ignore"):
            return values * factor
    # Each value is parsed as a scenario's would be, so that "1.1 MB" gives exactly the same float in both.
    # Programs whose sizes add up to a station's storage then fit it.
    return np.array([parse_quantity(f"{value!r} {unit}", kind) for value in different.tolist()])[which]


def _normalise(text: Cells) -> Cells:
    """Replaces full-width digits, typographic signs and no-break spaces with their plain forms."""
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    texts, which = distinct(text)
    return pa.array(map(_plain_form, texts), pa.string()).take(which)


def _plain_form(text: str) -> str:
    if re.search("[²³¹⁰-₟]", text):  # 10⁶ is not 106.
        return text
    return re.sub("^[−–](?=.)", "-", unicodedata.normalize("NFKC", text)).replace("’", "'")


def _extract(text: Cells) -> tuple[Cells, Cells]:
    if matching(text, r"^[-+]?\d+([.,]\d+)?$").all():
        return text, pc.utf8_slice_codeunits(text, 0, 0)
    parts = pc.extract_regex(text, _NUMBER_AND_UNIT)
    return pc.struct_field(parts, "number").fill_null(""), pc.struct_field(parts, "unit").fill_null("")


def _ambiguous(mark: str) -> str:
    """Returns a regex for numbers such as 1,500, where `mark` could be a decimal or a thousands separator."""
    return rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def _grouped(marks: str) -> str:
    """Returns a regex for numbers whose thousands could be separated by one of `marks`."""
    decimal = ".,".replace(marks, "")
    return rf"^[-+]?[1-9]\d{{0,2}}([{marks}]\d{{3}})+([{decimal}]\d*)?$"


def _with_decimal_points(table: TextTable, name: str, text: Cells) -> Cells:
    """Rewrites the numbers in `text`, from the column `name`, so that they have a decimal point and no
    thousands separators. For forms such as 1,500, which could be read either way, `_is_decimal` decides."""
    result = text
    for marks in (" '", ",", "."):
        if not matching(text, f"[{marks}]").any():
            continue
        grouped = matching(text, _grouped(marks))
        if marks in ",." and (ambiguous := matching(text, _ambiguous(marks))).any():
            grouped &= ~ambiguous | (not _is_decimal(table, name, marks, ambiguous))
        if grouped.any():
            result = pc.if_else(grouped, pc.replace_substring_regex(result, f"[{marks}]", ""), result)
    return pc.replace_substring(result, ",", ".")


def _has_decimal_commas(table: TextTable) -> bool:
    """Whether any column of quantities has a decimal comma. Even a comma-separated file can have them, in
    quoted cells."""
    quantities = (column.cells for column in table.columns.values() if column.kind)
    return any(matching(cells, r"^[-+]?\d+,\d+($|[^\d,.])").any() for cells in quantities)


def _is_decimal(table: TextTable, name: str, mark: str, ambiguous: Bools) -> bool:
    """Whether `mark` is a decimal mark in numbers like 1,500 or 1.500. The column's other numbers decide,
    then the rest of the file, and then `files.decimal`. If none does, the file is refused, except that a
    point is read as decimal, with a warning, where `table.point` is "likely". `ambiguous` marks the cells in
    question."""
    others = [column for other, column in table.columns.items() if other != name and column.kind]
    has_commas = _has_decimal_commas(table)
    sure = mark == "." and table.point == "sure" and not has_commas
    for columns in ([table.columns[name]], [] if sure else others):
        decimal = grouping = False
        for column in columns:
            text = _extract(_normalise(column.cells))[0]
            grouped = matching(text, _grouped(mark))
            grouping |= bool((grouped & ~matching(text, _ambiguous(mark))).any())
            decimal |= bool((matching(text, rf"^[^{mark}]*[{mark}]\d+$") & ~grouped).any())
        if decimal != grouping:
            return decimal
        if decimal:
            sure = False
            break
    if sure:
        return True
    if table.hints.decimal:
        return table.hints.decimal == mark
    meaning = {".": "point", ",": "comma"}
    other = "," if mark == "." else "."
    mend = f'set files.decimal to "{mark}" if it marks decimals, or to "{other}" if it marks thousands'
    if mark == "," or table.point != "likely" or has_commas:
        table.refuse(ambiguous, name, f"the {meaning[mark]} in {{}} is ambiguous; {mend}")
    index = int(ambiguous.argmax())
    cell = table.columns[name].text(index)
    table.warnings.append(f"{table.place(index, name)}: the point in '{cell}' is read as decimal; {mend}")
    return True
