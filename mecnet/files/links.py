"""A measured link: mahimahi's packet times, or a table of time and rate."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.encoding import to_text
from mecnet.files.headers import Field, Layout
from mecnet.files.numbers import read_numbers, without_unit
from mecnet.files.source import Hints, Source, unpack
from mecnet.files.table import Table, is_binary, read_table
from mecnet.files.times import TIME_FIELDS, read_times

PACKET = 1500 * 8
"""The bits that can leave at each line of a mahimahi file."""

_RATE = Field(
    "bitrate",
    "ul_bitrate uplink_bitrate uplink_rate ul_rate uplink upload ul_throughput throughput bitrate bandwidth",
)
# Drive tests log kbit/s or Mbit/s without saying so. Read as bit/s, such numbers are nearly all below this.
_LEAST_BARE_RATE = 2e5
_LONGEST = 1e9


@dataclass(frozen=True, eq=False)
class Capacity:
    """`bits` can have left by each of `times`, from (0, 0) to the end of the measurement.

    They leave at those moments if `packets`, and otherwise evenly in between.
    """

    times: Floats
    bits: Floats
    packets: bool
    warnings: tuple[str, ...] = ()


def read_bitrates(table: Table, name: str, unit: str | None) -> Floats:
    """A column of rates in bit/s. `unit` is for a column that states none."""
    column = table.columns[name]
    if without_unit(table, name).any() and unit:
        table.columns[name] = replace(column, unit=unit)
    rates = read_numbers(table, name)
    if (
        not unit
        and rates.any()
        and without_unit(table, name).all()
        and np.quantile(rates, 0.9) < _LEAST_BARE_RATE
    ):
        raise InputError(
            f"{table.name}, column '{column.header}': its rates have no unit, and are very low as bit/s; "
            f'write the header as "{column.header} (kbit/s)", or add unit = "kbit/s" beside the file\'s name'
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
    if stamps[-1] > _LONGEST:
        raise InputError(f"{name}: its times must count milliseconds from the start, up to {_LONGEST:,.0f}")
    times, counts = np.unique(stamps, return_counts=True)
    return Capacity(np.append(0.0, times / 1000), np.append(0.0, counts.cumsum() * PACKET), packets=True)


def _read_rates(table: Table, unit: str | None) -> Capacity:
    table.skip_incomplete(*table.columns)
    rates = read_bitrates(table, "rate", unit)
    times, moment = np.unique(read_times(table).elapsed, return_inverse=True)
    if len(times) < 2:
        raise InputError(f"{table.name} has only one time; for a rate that never changes, use radio.rate")
    # Loggers often write several rows within one tick of their clock.
    rates = np.bincount(moment, rates) / np.bincount(moment)
    gaps = np.diff(times)
    usual = float(np.median(gaps))
    if (longest := float(gaps.max())) > max(100 * usual, times[-1] / 10):
        table.warnings.append(f"{table.name}: one rate is held through a gap of {longest:g} s in the log")
    bits = np.append(0.0, np.cumsum(rates * np.append(gaps, usual)))
    if not 0 < bits[-1] < 1e30:
        raise InputError(
            f"{table.name}: its rates are {'too large' if bits[-1] else 'all 0'}, so it is no link"
        )
    return Capacity(np.append(times, times[-1] + usual), bits, False, tuple(table.warnings))


def read_link(source: Source, hints: Hints, columns: Mapping[str, str], unit: str | None) -> Capacity:
    """A file that starts with a lone whole number is mahimahi's.

    In a table a rate holds until the next row, and the last one for the usual gap between rows.
    """
    if not is_binary(data := unpack(source)):
        text = to_text(source.name, data, hints.encoding).content
        if re.match(r"\s*[0-9]+[ \t]*(\n|$)", text):
            if columns or unit:
                raise InputError(f"{source.name} is a mahimahi file, which has no columns or unit to choose")
            return _read_packets(source.name, text)
    layout = Layout(
        TIME_FIELDS | {"rate": _RATE}, (("time", "rate"), ("date", "rate")), columns, "radio.trace"
    )
    return _read_rates(read_table(source, hints, layout), unit)
