"""Reads a column of times, written as numbers or as dates."""

from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import pc
from mecnet.files.clock import FileClock, clock_of, stray_times
from mecnet.files.tables.dates import NOT_A_DATE, integers, read_dates, to_billionths
from mecnet.files.tables.grid import distinct, empty, matching
from mecnet.files.tables.headers import ColumnSpec
from mecnet.files.tables.numbers import Parts, split_numbers, to_si
from mecnet.files.tables.table import FILL_IN, TextTable
from mecnet.units import parse_quantity

TIME_FIELDS = {
    "time": ColumnSpec(
        "time", "arrival arrival_time timestamp datetime ts t start_time start submit_time seconds"
    ),
    "date": ColumnSpec(None),
}
_LOOKS_LIKE_DATE = (
    r"(?i)\d:\d\d|^\d{1,4}[-/]\d{1,2}[-/]\d|^\d{1,4}\.\d{1,2}\.\d|^\d{8}T"
    r"|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
)
# The years 2000 to 2100, in seconds from 1970 and in a spreadsheet's days from 1900.
_EPOCH_SECONDS = (9.4e8, 4.2e9)
_SERIAL_DAYS = (36526, 73051)
# The steps to which timestamps are often rounded, as (seconds, name), in the order in which they are tried. A
# spreadsheet rounds dates to the minute, and Unix times to 1.77236E+09, a multiple of 10,000 s. Single
# precision prints them as 1.7723556e9, a multiple of 100 s.
_STEPS = (
    (86400, "days"), (10_000, "multiples of 10,000 s"), (3600, "hours"), (60, "minutes"),
    (100, "multiples of 100 s"), (1, "seconds"),
)  # fmt: skip


@dataclass(frozen=True)
class Times:
    """A column of times. `elapsed` is in seconds since the earliest time, which is `clock.zero`. `given` has
    the file's own numbers converted to seconds, and is None for dates."""

    elapsed: Floats
    given: Floats | None
    clock: FileClock


def read_times(table: TextTable, name: str = "time") -> Times:
    """Reads the times in the column `name`, or in the column `date` if the table lacks `name`. If `name` has
    times of day and `date` has their days, the two are combined."""
    name = name if name in table else "date"
    column = table.columns[name]
    table.reject_rows(empty(column.cells), name, f"the cell is empty; {FILL_IN}")
    # Whether the column holds dates or numbers is decided by most of its first cells, so that an error names
    # the cell that differs. The placeholders 0 and -1 are not counted.
    voters = column.cells.filter(~matching(column.cells, r"^(0|-1)(\.0*)?$"))[:1000]
    if not len(voters) or matching(voters, _LOOKS_LIKE_DATE).mean() < 0.5:
        if name == "date" and not column.unit:
            table.reject_rows(~matching(column.cells, r"^1\d{9}(\d{3})*(\.\d+(e0)?)?$"), name, NOT_A_DATE)
        table.columns[name] = replace(column, kind="time")
        times = _read_seconds(table, name)
        if name == "time" and "date" in table:
            _check_days(table, times)
        return times
    if name != "date" and "date" in table and matching(column.cells, r"^\d+:").any():
        days = table.columns["date"]
        table.reject_rows(empty(days.cells), "date", f"the cell is empty; {FILL_IN}")
        joined = pc.binary_join_element_wise(
            pc.replace_substring_regex(days.cells, "[ T]00:00:00(\\.0+)?$", ""), column.cells, " "
        )
        table.columns[name] = replace(column, header=f"{days.header}' and '{column.header}", cells=joined)
    whole, billionths, kind = read_dates(table, name)
    _reject_placeholders(table, name, whole)
    table.units[table.columns[name].header] = f"as {kind}"
    zero = float(whole.min() + billionths[whole == whole.min()].min() / 1e9)
    return Times(_elapsed(whole, billionths), None, FileClock(kind, zero))


def coarse_step(times: Floats) -> tuple[int, str] | None:
    """Returns the first of the usual rounding steps (`_STEPS`, from days down to seconds) of which all the
    times are multiples, as (seconds, name). It returns None if there is none."""
    return next((step for step in _STEPS if not (times % step[0]).any()), None)


def warn_of_cut_times(table: TextTable, times: Times, rows: str, *, even_seconds: bool = False) -> None:
    """Warns if many rows share a time because the times are rounded, as a spreadsheet cuts them to minutes.

    `rows` is the warning's word for the rows. Whole seconds count as too coarse only with `even_seconds`.
    """
    if not (step := coarse_step(times.elapsed + times.clock.zero)):
        return
    instants, plain = len(np.unique(times.elapsed)), times.clock.kind == "seconds"
    cut = not plain and step[0] >= 60 and instants < 0.9 * len(table)
    # A short table of whole seconds was probably typed by hand, so it gets no warning.
    crowded = even_seconds and instants < len(table) / 2 and (not plain or len(table) >= 100)
    if cut or crowded:
        header = table.columns["time" if "time" in table else "date"].header
        rounded = "all the same" if instants == 1 and not times.clock.dated else f"whole {step[1]}"
        table.warnings.append(
            f"{table.name}: the timestamps in '{header}' are {rounded}, so {len(table):,} {rows} fall "
            f"on {instants:,} instant(s); if a spreadsheet or a logger cut them, use a file with finer times"
        )


def _reject_placeholders(table: TextTable, name: str, times: Floats | Ints) -> None:
    table.reject_rows(
        stray_times(times),
        name,
        "{} is a decade or more from the other times, so it is a placeholder; "
        "mend or delete the row, or check the times' unit",
    )


def _check_days(table: TextTable, times: Times) -> None:
    """Checks a table that has both numeric times and a column of dates, which is then ignored. It refuses the
    table if the times restart each day, since the days would be mixed up, and otherwise warns that the dates
    are unused."""
    days, which = distinct(table.columns["date"].cells)
    problem = f"{table.name}: the times are numbers, so column '{table.columns['date'].header}' is not used"
    if np.count_nonzero(np.diff(which[np.lexsort((which, times.elapsed))])) >= len(days):
        raise InputError(f"{problem}, yet they start again each day; write them as h:mm:ss, or count them on")
    table.warnings.append(problem)


def _elapsed(whole: Ints, billionths: Ints, unit: float = 1) -> Floats:
    """Returns the seconds since the earliest time, where each time is `whole` + `billionths`/10⁹ in units of
    `unit` seconds. It subtracts the integers first, since a float near 1.7e9 cannot hold nanoseconds."""
    ticks = (whole - whole.min()) * 1e9 + billionths
    elapsed: Floats = (ticks - ticks.min()) / float(f"{1e9 / unit:.15g}")
    return elapsed


def _read_seconds(table: TextTable, name: str) -> Times:
    parts = split_numbers(table, name)
    if parts.units == [""]:
        _reject_placeholders(table, name, parts.values)
        parts = replace(parts, units=[_unstated_unit(table, name, parts)])
        # The inferred unit is stored as if the header gave it, since columns of end times and durations that
        # have no unit take this column's.
        table.columns[name] = replace(table.columns[name], unit=parts.units[0])
    given = to_si(table, name, parts, signed=True)
    _reject_placeholders(table, name, given)
    table.refuse(abs(given) > limits.SECONDS, name, "{} is too large for a time; check its unit")
    large = parts.values.min() > 1e6 and parts.values.max() < 9e18
    if large and len(parts.units) == 1 and matching(parts.text, r"^\d+(\.\d*)?(e0)?$").all():
        digits = pc.extract_regex(parts.text, r"^(?P<whole>\d+)\.?(?P<fraction>\d*)")
        whole, fraction = integers(pc.struct_field(digits, 0)), pc.struct_field(digits, 1)
        elapsed = _elapsed(whole, to_billionths(fraction), parse_quantity(f"1 {parts.units[0]}", "time"))
    else:
        elapsed = given - given.min()
    return Times(elapsed, given, clock_of(float(given.min())))


def _unstated_unit(table: TextTable, name: str, parts: Parts) -> str:
    """Infers the unit of times that state none. It returns "ms", "us" or "ns" if they are plausible Unix
    times only in that unit, and otherwise "" for seconds."""
    low, high = parts.values.min(), parts.values.max()
    header = table.columns[name].header
    where = f"{table.name}, column '{header}'"

    def mend(*units: str) -> str:
        spelt = " or ".join(f'"{header} ({unit})"' for unit in units)
        return f"give the unit as {spelt}, in the header or in the scenario's columns setting"

    for unit, scale in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if _EPOCH_SECONDS[0] < low / scale and high / scale < _EPOCH_SECONDS[1]:
            table.warnings.append(
                f"{where} is read as {unit} since 1970; to say so or otherwise, {mend(unit)}"
            )
            return unit
    table.refuse(abs(parts.values) > 1e11, name, "{} is too large for seconds; " + mend("ms", "us"))
    if 19e6 < low < high < 21e6 and matching(parts.text, r"^\d{4}(0[1-9]|1[0-2])([0-2]\d|3[01])$").all():
        raise InputError(f"{where}: {low:.0f} could be a date or seconds; write 2024-03-31, or {mend('s')}")
    if _SERIAL_DAYS[0] < low < high < min(_SERIAL_DAYS[1], low + 366):
        doubt = f"{where}: {low} could be seconds or a spreadsheet's date in days; {mend('s', 'days')}"
        if high - low < 31:
            raise InputError(doubt)
        table.warnings.append(f"{doubt}. It is read as seconds")
    return ""
