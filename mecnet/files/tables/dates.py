"""Parses a column of dates and times of day. Arrow parses ISO 8601, and this module the other forms.

`pandas.to_datetime` is not used, because it treats the order of day and month as a preference. With
`dayfirst=True` it reads 2024/02/01 as 2 January, accepts 13/01 beside 01/14, and reverses the sign of GMT+2.
With one fixed format, it refuses the rows in which a spreadsheet has left out a time of 0:00.
"""

import datetime
import re

import numpy as np

from mecnet.arrays import Ints
from mecnet.files.arrow import pa, pc
from mecnet.files.clock import ClockKind
from mecnet.files.tables.grid import Cells, distinct, empty, matching
from mecnet.files.tables.table import TextTable

_DATE = (
    r"(?i)^(?P<day>[^:]*?)(?:(?:^|[T ,_:]+)(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? *(?P<half>[AP]\.?M\.?)? *(?P<zone>.*))?$"
)
_DAY_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_ORDERS = {
    "day-first": ("%d %m %Y", "%d %m %y", "%d %b %y"),
    "month-first": ("%m %d %Y", "%m %d %y", "%b %d %y"),
}
NOT_A_DATE = "{} is not a date and time; write one like 2024-03-31 14:05:00"


def read_dates(table: TextTable, name: str) -> tuple[Ints, Ints, ClockKind]:
    """Parses the column `name`, of dates or times of day. It returns each row's time in whole seconds, each
    row's remaining nanoseconds, and the kind of clock. Dates count from 1970, and times of day from
    midnight."""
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
    # Phones' loggers avoid colons, and write 2024.03.31_14.05.00.
    cells = pc.replace_substring_regex(
        cells, r"^(\d{4}\D\d\d\D\d\d)[_ T](\d\d)[.-](\d\d)[.-](\d\d)", r"\1 \2:\3:\4"
    )
    parts = pc.extract_regex(cells, _DATE)
    table.reject_rows(np.asarray(parts.is_null(), dtype=bool), name, NOT_A_DATE)
    day, hours, minutes, seconds, fraction, half, zone = (pc.struct_field(parts, i) for i in range(7))
    hour, minute, second = integers(hours), integers(minutes), integers(seconds)
    twelve = ~empty(half)
    table.reject_rows((hour > np.where(twelve, 12, 24)) | (minute > 59) | (second > 60), name, NOT_A_DATE)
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
    return clock - _offsets(table, name, zone), to_billionths(fraction), kind


def _day(text: str, formats: tuple[str, ...]) -> int:
    """Returns a date's day number, as `date.toordinal` gives it, or 0 if the text fits none of the `strptime`
    patterns in `formats`. A time span such as "3 days" gives its days plus 1."""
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


def _days(table: TextTable, name: str, cells: Cells) -> Ints:
    """Returns the day number of each date in `cells`, as `date.toordinal` gives it. Day and month are read in
    the one order that fits all rows, or in the order that `files.dates` sets if both fit."""
    texts, which = distinct(cells)
    readings = {
        order: np.array([_day(text, _DAY_FORMATS + formats) for text in texts])[which]
        for order, formats in _ORDERS.items()
    }
    by_day, by_month = readings.values()
    table.reject_rows((by_day == 0) & (by_month == 0), name, NOT_A_DATE)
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


def _offsets(table: TextTable, name: str, cells: Cells) -> Ints:
    """Returns the offset from UTC, in seconds, of each time zone in `cells`. A zone given by an unknown name
    counts as 0 if all rows have that same name, and is otherwise refused."""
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


def to_billionths(fraction: Cells) -> Ints:
    """Converts the digits after a decimal point to a whole number of billionths: "25" is 250,000,000."""
    return integers(pc.utf8_rpad(pc.utf8_slice_codeunits(fraction, 0, 9), 9, "0"))


def integers(digits: Cells) -> Ints:
    return np.asarray(pc.utf8_lpad(digits, 1, "0").cast("int64"))
