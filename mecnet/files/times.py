"""A column of times, as seconds or as dates."""

import datetime
import re
from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.clock import Clock, ClockKind, clock_of
from mecnet.files.columns import FILL_IN, Table
from mecnet.files.grid import Cells, distinct, empty, matching
from mecnet.files.headers import Field
from mecnet.files.numbers import Parts, split_numbers, to_si
from mecnet.units import parse_quantity

TIME_FIELDS = {
    "time": Field(
        "time", "arrival arrival_time timestamp datetime ts t start_time start submit_time seconds"
    ),
    "date": Field(None),
}
_LOOKS_LIKE_DATE = (
    r"(?i)\d:\d\d|^\d{1,4}[-/]\d{1,2}[-/]\d|^\d{1,4}\.\d{1,2}\.\d|^\d{8}T"
    r"|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
)
_DATE = (
    r"(?i)^(?P<day>[^:]*?)(?:(?:^|[T ,_:]+)(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? *(?P<half>[AP]\.?M\.?)? *(?P<zone>.*))?$"
)
_DAY_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_ORDERS = {
    "day-first": ("%d %m %Y", "%d %m %y", "%d %b %y"),
    "month-first": ("%m %d %Y", "%m %d %y", "%b %d %y"),
}
_NOT_A_DATE = "{} is not a date and time; write one like 2024-03-31 14:05:00"
# The years 2000 to 2100, in seconds from 1970 and in a spreadsheet's days from 1900.
_EPOCH_SECONDS = (9.4e8, 4.2e9)
_SERIAL_DAYS = (36526, 73051)


@dataclass(frozen=True)
class Times:
    """Seconds since the earliest time, which `clock` places, and the numbers as given (None for dates)."""

    elapsed: Floats
    given: Floats | None
    clock: Clock


def read_times(table: Table, name: str = "time") -> Times:
    """From the `time` column, the `date` column, or both if one has the days and the other the clock."""
    import pyarrow.compute as pc

    name = name if name in table else "date"
    column = table.columns[name]
    table.refuse(empty(column.cells), name, f"the cell is empty; {FILL_IN}")
    # The majority decides, so that an error names the odd cell.
    if matching(column.cells[:1000], _LOOKS_LIKE_DATE).mean() < 0.5:
        if name == "date" and not column.unit:
            table.refuse(~matching(column.cells, r"^1\d{9}(\d{3})*(\.\d+(e0)?)?$"), name, _NOT_A_DATE)
        table.columns[name] = replace(column, kind="time")
        times = _read_seconds(table, name)
        if name == "time" and "date" in table:
            _check_days(table, times)
        return times
    if name != "date" and "date" in table and matching(column.cells, r"^\d+:").any():
        days = table.columns["date"]
        table.refuse(empty(days.cells), "date", f"the cell is empty; {FILL_IN}")
        joined = pc.binary_join_element_wise(
            pc.replace_substring_regex(days.cells, "[ T]00:00:00(\\.0+)?$", ""), column.cells, " "
        )
        table.columns[name] = replace(column, header=f"{days.header}' and '{column.header}", cells=joined)
    whole, billionths, kind = _read_dates(table, name)
    zero = float(whole.min() + billionths[whole == whole.min()].min() / 1e9)
    return Times(_elapsed(whole, billionths), None, Clock(kind, zero))


def _check_days(table: Table, times: Times) -> None:
    """Numbers beside a column of dates must not start again each day."""
    days, which = distinct(table.columns["date"].cells)
    problem = f"{table.name}: the times are numbers, so column '{table.columns['date'].header}' is not used"
    if np.count_nonzero(np.diff(which[np.lexsort((which, times.elapsed))])) >= len(days):
        raise InputError(f"{problem}, yet they start again each day; write them as h:mm:ss, or count them on")
    table.warnings.append(problem)


def _elapsed(whole: Ints, billionths: Ints, unit: float = 1) -> Floats:
    """Subtracts in integers, as a float near 1.7e9 has lost what is below a microsecond."""
    ticks = (whole - whole.min()) * 1e9 + billionths
    elapsed: Floats = (ticks - ticks.min()) / float(f"{1e9 / unit:.15g}")
    return elapsed


def _billionths(fraction: Cells) -> Ints:
    import pyarrow.compute as pc

    return _integers(pc.utf8_rpad(pc.utf8_slice_codeunits(fraction, 0, 9), 9, "0"))


def _integers(digits: Cells) -> Ints:
    import pyarrow.compute as pc

    return np.asarray(pc.utf8_lpad(digits, 1, "0").cast("int64"))


def _read_seconds(table: Table, name: str) -> Times:
    import pyarrow.compute as pc

    parts = split_numbers(table, name)
    if parts.units == [""]:
        parts = replace(parts, units=[_unstated_unit(table, name, parts)])
    given = to_si(table, name, parts, signed=True)
    table.refuse(abs(given) > limits.SECONDS, name, "{} is too large for a time; check its unit")
    large = parts.values.min() > 1e6 and parts.values.max() < 9e18
    if large and len(parts.units) == 1 and matching(parts.text, r"^\d+(\.\d*)?(e0)?$").all():
        digits = pc.extract_regex(parts.text, r"^(?P<whole>\d+)\.?(?P<fraction>\d*)")
        whole, fraction = _integers(pc.struct_field(digits, 0)), pc.struct_field(digits, 1)
        elapsed = _elapsed(whole, _billionths(fraction), parse_quantity(f"1 {parts.units[0]}", "time"))
    else:
        elapsed = given - given.min()
    return Times(elapsed, given, clock_of(float(given.min())))


def _unstated_unit(table: Table, name: str, parts: Parts) -> str:
    """Bare numbers are seconds, unless their size says that they are something else."""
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


def _read_dates(table: Table, name: str) -> tuple[Ints, Ints, ClockKind]:
    """Whole seconds, billionths, and what they count from."""
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = table.columns[name].cells
    for zone in (None, "UTC"):
        try:
            cells[:1].cast(pa.timestamp("ns", zone))  # A cast that fails is slow, so try one cell first.
            ticks = np.asarray(cells.cast(pa.timestamp("ns", zone)).cast(pa.int64()))
            return ticks // 10**9, ticks % 10**9, "universal time" if zone else "local dates"
        except pa.ArrowInvalid:
            continue
    cells = pc.replace_substring_regex(cells, "[\xa0\u202f]", " ")
    cells = pc.replace_substring_regex(cells, r"^(\d{8}T\d\d)(\d\d)(\d\d)", r"\1:\2:\3")
    # As phones' loggers write it, to be fit for a file's name: 2024.03.31_14.05.00.
    cells = pc.replace_substring_regex(
        cells, r"^(\d{4}\D\d\d\D\d\d)[_ T](\d\d)[.-](\d\d)[.-](\d\d)", r"\1 \2:\3:\4"
    )
    parts = pc.extract_regex(cells, _DATE)
    table.refuse(np.asarray(parts.is_null(), dtype=bool), name, _NOT_A_DATE)
    day, hours, minutes, seconds, fraction, half, zone = (pc.struct_field(parts, i) for i in range(7))
    hour, minute, second = _integers(hours), _integers(minutes), _integers(seconds)
    twelve = ~empty(half)
    table.refuse((hour > np.where(twelve, 12, 24)) | (minute > 59) | (second > 60), name, _NOT_A_DATE)
    clock = np.where(twelve, hour % 12 + 12 * matching(half, "^[pP]"), hour) * 3600 + minute * 60 + second
    kind: ClockKind = "universal time" if matching(zone[:1], r"(?i)^(z|utc|gmt)$|\d").all() else "local dates"
    if empty(day).all():
        kind = "times of day"
        table.refuse(
            empty(seconds), name, "{} could be hours and minutes or minutes and seconds; write h:mm:ss"
        )
        table.refuse(
            np.diff(clock, prepend=clock[0]) < -12 * 3600, name, "{} may be on the next day; add the dates"
        )
    elif matching(day[:1], " days?$").all():
        kind, clock = "seconds", clock + 86400 * (_days(table, name, day) - 1)
    else:
        clock = clock + 86400 * (_days(table, name, day) - datetime.date(1970, 1, 1).toordinal())
    return clock - _offsets(table, name, zone), _billionths(fraction), kind


def _day(text: str, formats: tuple[str, ...]) -> int:
    """The day's number, or 0 if it is in none of the formats."""
    if span := re.fullmatch(r"(\d{1,6}) days?", text):  # As pandas writes a time span.
        return int(span[1]) + 1
    text = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text)
    text = " ".join(re.findall(r"[A-Za-z]+|\d+|[^-\s/.,年月日]", text))
    for pattern in formats:
        try:
            if pattern != "%Y%m%d" or len(text) == 8:
                return datetime.datetime.strptime(text, pattern).toordinal()
        except ValueError:
            continue
    return 0


def _days(table: Table, name: str, cells: Cells) -> Ints:
    texts, which = distinct(cells)
    readings = {
        order: np.array([_day(text, _DAY_FORMATS + formats) for text in texts])[which]
        for order, formats in _ORDERS.items()
    }
    by_day, by_month = readings.values()
    table.refuse((by_day == 0) & (by_month == 0), name, _NOT_A_DATE)
    possible = {order: days for order, days in readings.items() if days.all()}
    if not possible:
        other = table.row(int(by_month.argmin()))
        table.refuse(
            by_day == 0,
            name,
            f"{{}} has the month first, but {other} has the day first; write all as 2024-03-31",
        )
    if table.hints.dates in possible:
        return possible[table.hints.dates]
    mend = 'set files.dates to "day-first" or "month-first"'
    if len(possible) == 2:
        table.refuse(by_day != by_month, name, f"{{}} could have the day or the month first; {mend}")
    if not table.hints.dates:
        table.refuse(
            ~matching(cells, r"\d{4}| day"),
            name,
            f"{{}} does not show which part is the year; if it is the last, {mend}",
        )
    return next(iter(possible.values()))


def _offsets(table: Table, name: str, cells: Cells) -> Ints:
    """Seconds ahead of UTC. One zone for all rows need not be known, since only differences matter."""
    texts, which = distinct(cells)
    offsets = []
    for code, text in enumerate(texts):
        zone = re.fullmatch(
            r"(?i)(?:Z|UTC|GMT)|(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?(?: ?[\[(]?[A-Z][\w/]+[\])]?)?", text
        )
        if zone:
            offsets.append((-60 if zone[1] == "-" else 60) * (60 * int(zone[2] or 0) + int(zone[3] or 0)))
        elif len(texts) == 1 and re.fullmatch(r"[A-Za-z_/]*", text):
            offsets.append(0)
        elif text:
            table.refuse(
                which == code, name, "the time zone of {} is not known; write an offset, such as +01:00"
            )
    if "" in texts and len(texts) > 1:
        table.refuse(
            empty(cells), name, "{} has no time zone, though other rows have; give all rows one, or none"
        )
    return np.array(offsets, dtype=np.int64)[which]
