"""A column of text as SI numbers: decimal marks, thousands, and units in the cells or the header."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.errors import InputError
from mecnet.scenario.files.grid import NO_VALUE, Cells, distinct, empty, matching
from mecnet.scenario.files.table import Table
from mecnet.scenario.units import Bits, Kind, parse_quantity

_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?$"
_NUMBER_AND_UNIT = r"^(?P<number>[-+]?[.,]?\d(?:[\d.,' ]*[\d.])?(?:[eE][-+]?\d{1,4})?) *(?P<unit>[^\d.,]*)$"
# What a header's brackets may hold without changing the numbers.
_NO_UNIT = re.compile(r"(?i)|-|1|si|optional|utc|gmt|iso ?8601|unix|epoch")
_PLAIN_NUMBER_UNIT = re.compile(r"(?i)°|deg|(decimal )?degrees?|dd|wgs ?84|[$€£¥]|usd|eur|count|weight|share")
_EXACT_VALUES = 100_000


@dataclass(frozen=True)
class Parts:
    """A column's numbers as plain text ("nan" for none) and as values, and each cell's unit."""

    text: Cells
    values: Floats
    units: list[str]
    unit: Ints

    @property
    def has_unit(self) -> Bools:
        return np.array([bool(unit) for unit in self.units])[self.unit]


def read_numbers(table: Table, name: str, *, optional: bool = False, signed: bool = False) -> Floats:
    """A column in SI units. Empty cells are nan if it is optional."""
    return to_si(table, name, split_numbers(table, name, optional=optional), signed=signed)


def read_sizes(table: Table, name: str) -> list[float]:
    """An optional column of sizes: `Bits` where the cell or the header has a unit."""
    parts = split_numbers(table, name, optional=True)
    sizes = zip(to_si(table, name, parts, signed=False).tolist(), parts.has_unit, strict=True)
    return [Bits(size) if has_unit else size for size, has_unit in sizes]


def split_numbers(table: Table, name: str, *, optional: bool = False) -> Parts:
    import pyarrow as pa
    import pyarrow.compute as pc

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
        text, suffixes = _extract(text)
        table.refuse(empty(text) & ~missing, name, "{} is not a number; write one, such as 1.5")
        units, unit = distinct(suffixes)
        text = _with_decimal_points(table, name, text)
        table.refuse(~matching(text, _PLAIN) & ~missing, name, "{} is not a number; write one, such as 1.5")
    elif table.point != "sure":
        text = _with_decimal_points(table, name, text)
    if not optional:
        table.refuse(missing, name, "the cell is empty; fill it in or delete the row")
    if missing.any():
        text = pc.if_else(missing, "nan", text)
    units = [_meant(unit or column.unit, column.kind) for unit in units]
    return Parts(text, np.array(text.cast(pa.float64())), units, unit)


def to_si(table: Table, name: str, parts: Parts, *, signed: bool) -> Floats:
    kind = table.columns[name].kind or "number"
    values = parts.values.copy()
    too_large = "{} is too large; write a finite number"
    table.refuse(np.isinf(values), name, too_large)
    given = ~np.isnan(values)
    for code, unit in enumerate(parts.units):
        if unit and (cells := given & (parts.unit == code)).any():
            try:
                values[cells] = _convert(values[cells], unit, kind)
            except ValueError as error:
                header = f"{table.name}, header '{table.columns[name].header}'"
                place = header if unit == table.columns[name].unit else table.place(int(cells.argmax()), name)
                raise InputError(f"{place}: {error}") from None
    table.refuse(np.isinf(values), name, too_large)
    if not signed:
        table.refuse(values < 0, name, "{} is negative; write a value of 0 or more")
    bare = given & ~parts.has_unit & (values != 0)
    if kind != "number" and bare.any() and (given & parts.has_unit).any():
        index = int(bare.argmax())
        table.warnings.append(
            f"{table.place(index, name)}: '{table.columns[name].text(index)}' has no unit, though other cells "
            "have; it is taken to be in SI units"
        )
    return values


def _meant(unit: str, kind: Kind | None) -> str:
    return (
        "" if _NO_UNIT.fullmatch(unit) or (kind == "number" and _PLAIN_NUMBER_UNIT.fullmatch(unit)) else unit
    )


def _convert(values: Floats, unit: str, kind: Kind) -> Floats:
    different, which = np.unique(values, return_inverse=True)
    factor = parse_quantity(f"1 {unit}", kind)
    if len(different) > _EXACT_VALUES and parse_quantity(f"0 {unit}", kind) == 0:
        with np.errstate(over="ignore"):
            return values * factor
    # One by one, "1.1 MB" is to the last bit what it is in a scenario, so that sizes fit a storage exactly.
    return np.array([parse_quantity(f"{value!r} {unit}", kind) for value in different.tolist()])[which]


def _normalise(text: Cells) -> Cells:
    """Full-width digits, typographic signs and no-break spaces as their plain forms."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    texts, which = distinct(text)
    # Raised digits are kept, since 10⁶ is not 106.
    plain = [
        t
        if re.search("[²³¹⁰-₟]", t)
        else re.sub("^[−–](?=.)", "-", unicodedata.normalize("NFKC", t)).replace("’", "'")
        for t in texts
    ]
    return pa.array(plain, pa.string()).take(which)


def _extract(text: Cells) -> tuple[Cells, Cells]:
    import pyarrow.compute as pc

    if matching(text, r"^[-+]?\d+([.,]\d+)?$").all():
        return text, pc.utf8_slice_codeunits(text, 0, 0)
    parts = pc.extract_regex(text, _NUMBER_AND_UNIT)
    return pc.struct_field(parts, "number").fill_null(""), pc.struct_field(parts, "unit").fill_null("")


def _either(mark: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"


def _grouped(marks: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}([{marks}]\d{{3}})+([^{marks}\d]\d*)?$"


def _with_decimal_points(table: Table, name: str, text: Cells) -> Cells:
    """Numbers without thousands marks and with a point. Each cell shows what its marks are, but for 1,500."""
    import pyarrow.compute as pc

    result = text
    for marks in (" '", ",", "."):
        if not matching(text, f"[{marks}]").any():
            continue
        grouped = matching(text, _grouped(marks))
        if marks in ",." and (either := matching(text, _either(marks))).any():
            grouped &= ~either | (not _is_decimal(table, name, marks, either))
        if grouped.any():
            result = pc.if_else(grouped, pc.replace_substring_regex(result, f"[{marks}]", ""), result)
    return pc.replace_substring(result, ",", ".")


def _is_decimal(table: Table, name: str, mark: str, either: Bools) -> bool:
    """What the mark of 1,500 or 1.500 is: as elsewhere in the column or the file, or else as the user says."""
    others = [column for other, column in table.columns.items() if other != name and column.kind]
    sure = mark == "." and table.point == "sure"
    for columns in ([table.columns[name]], [] if sure else others):
        decimal = grouping = False
        for column in columns:
            text = _extract(_normalise(column.cells))[0]
            grouped = matching(text, _grouped(mark))
            grouping |= bool((grouped & ~matching(text, _either(mark))).any())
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
    has_commas = any(matching(c.cells, r"^[-+]?\d+,\d").any() for c in table.columns.values() if c.kind)
    if mark == "," or table.point != "likely" or has_commas:
        table.refuse(either, name, f"the {meaning[mark]} in {{}} is ambiguous; {mend}")
    index = int(either.argmax())
    table.warnings.append(
        f"{table.place(index, name)}: '{table.columns[name].text(index)}' is read as a decimal number; {mend}"
    )
    return True
