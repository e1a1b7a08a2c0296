"""Reads a link's measured capacity over time, from a mahimahi file or a table of times and rates."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.encoding import to_text
from mecnet.files.source import Hints, Source, unpack
from mecnet.files.tables.headers import Columns, ColumnSpec, TableSpec, column_choice
from mecnet.files.tables.numbers import read_numbers, without_unit
from mecnet.files.tables.reading import is_binary, read_table
from mecnet.files.tables.table import TextTable
from mecnet.files.tables.times import TIME_FIELDS, read_times, warn_of_cut_times
from mecnet.files.wording import counted, describe_span

PACKET = 1500 * 8
"""The bits in one packet. Each line of a mahimahi file is an opportunity to send one packet."""

_RATE = ColumnSpec(
    "bitrate",
    "ul_bitrate uplink_bitrate uplink_rate ul_rate uplink upload ul_throughput throughput bitrate bandwidth",
)
_LAST_MILLISECOND = 1e9


@dataclass(frozen=True, eq=False)
class Capacity:
    """A link's cumulative capacity: it can send `bits[i]` bits in the first `times[i]` seconds of its log.
    Both arrays start at 0, and the last time is the log's end.

    If `packets` is true, the bits leave exactly at those times. Otherwise they leave evenly in between.
    """

    times: Floats
    bits: Floats
    packets: bool
    warnings: tuple[str, ...]
    reading: str


def read_bitrates(table: TextTable, name: str, unit: str | None) -> Floats:
    """Reads a column of data rates as bit/s. `unit` applies where neither the cell nor the header has one.

    A unit is required, since drive tests log kbit/s or Mbit/s without saying so, and the values do not show
    which.
    """
    column = table.columns[name]
    if unit and without_unit(table, name).any():
        table.columns[name] = replace(column, unit=unit)
    rates = read_numbers(table, name)
    if rates[without_unit(table, name)].any():
        raise InputError(
            f"{table.name}, column '{column.header}': its rates have no unit; write it in the header, as in "
            f'"{column.header} (kbit/s)", or beside the file\'s name, as in unit = "kbit/s"'
        )
    return rates


def _read_packets(name: str, text: str) -> Capacity:
    limits.check(name, text.count("\n"), limits.ROWS, "lines")

    def line(offset: int) -> str:
        return f"{name}, line {text.count(chr(10), 0, offset) + 1}"

    if odd := re.search(r"[^0-9 \t\n]|[0-9][ \t]+[0-9]|[0-9]{16}", text):
        raise InputError(f"{line(odd.start())}: a mahimahi file has one whole number of milliseconds a line")
    stamps = np.fromstring(text, np.int64, sep=" ")
    if len(falls := np.flatnonzero(np.diff(stamps) < 0)):
        raise InputError(
            f"{name}: {stamps[falls[0] + 1]} follows {stamps[falls[0]]}, but mahimahi's times never fall; "
            "for rates without times, use radio.rate with dist = 'samples'"
        )
    if not stamps[-1]:
        raise InputError(f"{name}: the link repeats after its last time, which must be above 0")
    if stamps[-1] > _LAST_MILLISECOND:
        raise InputError(
            f"{name}: its times must count milliseconds from the start, up to {_LAST_MILLISECOND:,.0f}"
        )
    times, counts = np.unique(stamps, return_counts=True)
    reading = (
        f"{name}: {counted(len(stamps), 'packet')} of 1,500 bytes over {describe_span(times[-1] / 1000)}"
    )
    bits = np.append(0.0, counts.cumsum() * PACKET)
    return Capacity(np.append(0.0, times / 1000), bits, True, (), f"{reading}; times in ms, as in mahimahi")


def _read_rates(table: TextTable, unit: str | None) -> Capacity:
    logged = read_times(table)
    times, first, moment = np.unique(logged.elapsed, return_index=True, return_inverse=True)
    if len(times) < 2:
        raise InputError(f"{table.name} has only one time; for a rate that never changes, use radio.rate")
    moved_on = np.diff(logged.elapsed, prepend=-1) != 0
    if moved_on.sum() > 1.1 * len(times):
        moved_on[first] = False
        table.refuse(
            moved_on,
            "time" if "time" in table else "date",
            "{} comes again, as if several logs were joined; keep one link's log in a file",
        )
    warn_of_cut_times(table, logged, "rates, which are averaged,")
    # Rows with the same time are averaged, since loggers often write several within one tick of their clock.
    rates = np.bincount(moment, read_bitrates(table, "rate", unit)) / np.bincount(moment)
    gaps = np.diff(times)
    usual = float(np.median(gaps))
    if (longest := float(gaps.max())) > max(100 * usual, times[-1] / 10):
        table.warnings.append(f"{table.name}: one rate is held through a gap of {describe_span(longest)}")
    bits = np.append(0.0, np.cumsum(rates * np.append(gaps, usual)))
    if not 0 < bits[-1] < 1e30:
        raise InputError(
            f"{table.name}: its rates are {'too large' if bits[-1] else 'all 0'}, so it is no link"
        )
    reading = table.describe(f"{counted(len(table), 'rate')} over {describe_span(times[-1] + usual)}")
    return Capacity(np.append(times, times[-1] + usual), bits, False, tuple(table.warnings), reading)


def read_link(source: Source, hints: Hints, columns: Columns, unit: str | None) -> Capacity:
    """Reads a link's measured capacity over time. The file is in mahimahi's format if its first line is one
    whole number, and is otherwise a table of times and rates.

    In a table, each rate lasts until the next row's time. The last rate lasts for the median gap between
    rows.
    """
    if not is_binary(data := unpack(source)):
        text = to_text(source.name, data, hints.encoding, [])
        if re.match(r"\s*[0-9]+[ \t]*(\n|$)", text):
            if columns or unit:
                raise InputError(f"{source.name} is a mahimahi file, which has no columns or unit to choose")
            return _read_packets(source.name, text)
    chosen = {name: column_choice(wanted, f"radio.trace.{name}") for name, wanted in columns.items()}
    spec = TableSpec(
        TIME_FIELDS | {"rate": _RATE}, (("time", "rate"), ("date", "rate")), chosen, "radio.trace"
    )
    return read_table(source, hints, spec).convert(lambda table: _read_rates(table, unit))
