"""Parses quantities with units into SI numbers.

Each kind of quantity lists the spellings that it takes. A general unit library would read `100 mhz` as
millihertz and `2 mb` as millibits; here the first is megahertz and the second is refused as ambiguous.
"""

import math
import re
import unicodedata
from decimal import Decimal
from typing import Literal

Kind = Literal[
    "number", "frequency", "cycles", "time", "data", "bitrate", "rate",
    "power", "density", "length", "speed", "decibels", "price", "cycles per bit",
]  # fmt: skip
Sign = Literal["positive", "non-negative", "any"]

_LARGE = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_PREFIXES = _LARGE | {"kilo": 10**3, "mega": 10**6, "giga": 10**9, "tera": 10**12}
_BINARY = {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def _prefixed(*names: str) -> dict[str, float]:
    return {prefix + name: factor for prefix, factor in _PREFIXES.items() for name in names}


def _spelt(*groups: tuple[float, str]) -> dict[str, float]:
    return {name: factor for factor, names in groups for name in names.split()}


_TIME = _spelt(
    (1e-9, "ns nanosecond nanoseconds"),
    (1e-6, "us μs usec microsecond microseconds"),
    (1e-3, "ms msec millisecond milliseconds"),
    (1, "s sec secs second seconds"),
    (60, "min mins minute minutes"),
    (3600, "h hr hrs hour hours"),
    (86400, "d day days"),
)
_FACTORS: dict[Kind, dict[str, float]] = {
    "number": {"%": 0.01},
    "frequency": _prefixed("hz", "hertz", "cycles/s", "cycle/s"),
    "cycles": _prefixed("cycles", "cycle"),
    "time": _TIME,
    "rate": {"hz": 1, "khz": 1e3}
    | {f"{what}/{unit}": 1 / time for unit, time in _TIME.items() for what in ("", "task", "tasks")},
    "power": _spelt((1, "w watt watts"), (1e-3, "mw"), (1e-6, "uw μw"), (1e-9, "nw"), (1e-12, "pw")),
    "density": {"w/hz": 1, "mw/hz": 1e-3},
    "length": _spelt((1, "m meter meters metre metres"), (1e3, "km"), (0.01, "cm"))
    | _spelt((0.3048, "ft foot feet"), (0.9144, "yd yard yards"), (1609.344, "mi mile miles")),
    "speed": _spelt((1, "m/s"), (1 / 3.6, "km/h kmh kph"), (0.3048, "ft/s"), (0.44704, "mph")),
    "decibels": {"db": 1},
    "cycles per bit": {
        f"{work}/{data}": n / bits
        for work, n in _prefixed("cycles", "cycle").items()
        for data, bits in (("bit", 1), ("byte", 8))
    },
    "price": {f"{unit}/{work}": t / n for unit, t in _TIME.items() for work, n in _prefixed("cycle").items()},
}
_LOGARITHMIC: dict[Kind, dict[str, float]] = {
    "power": {"dbm": 1e-3, "dbw": 1},
    "density": {"dbm/hz": 1e-3, "dbw/hz": 1},
}
_EXAMPLES: dict[Kind, str] = {
    "number": "a plain number",
    "frequency": 'a frequency, such as "100 MHz"',
    "cycles": 'a number of cycles, such as "300 Mcycles"',
    "time": 'a time, such as "20 s" or "500 ms"',
    "data": 'an amount of data, such as "2 MB" or "16 Mbit"',
    "bitrate": 'a data rate, such as "8 Mbit/s"',
    "rate": 'tasks a second, such as 0.05 or "3 /min"',
    "power": 'a power, such as "23 dBm" or "0.2 W"',
    "density": 'a power density, such as "-174 dBm/Hz"',
    "length": 'a length, such as "500 m"',
    "speed": 'a speed, such as "1.5 m/s" or "30 km/h"',
    "decibels": 'decibels, such as "8 dB"',
    "cycles per bit": 'cycles for each bit, such as 297 or "1900 cycles/byte"',
    "price": 'seconds per cycle, such as 4.5e-8 or "45 ns/cycle"',
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)\s*(.*)", re.DOTALL)


class Bits(float):
    """A size in bits that was given with a unit. A size without a unit uses storage, but takes no time to
    download."""

    __slots__ = ()


def _data_factor(unit: str) -> float | None:
    match = re.fullmatch(r"(.*?)(bits?|bytes?|b)", unit, re.IGNORECASE)
    if not match or not (scale := (_PREFIXES | _BINARY).get(match[1].lower())):
        return None
    if match[2] == "b" and match[1].islower():
        prefix = match[1] if match[1] == "k" else match[1].capitalize()
        raise ValueError(
            f"'{unit}' could be bits or bytes; write {prefix}B for bytes or {prefix}bit for bits"
        )
    return scale * (8 if match[2] == "B" or match[2].lower().startswith("byte") else 1)


def _factor(unit: str, kind: Kind) -> float | None:
    if kind == "data":
        return _data_factor(unit)
    if kind == "bitrate":
        if unit.endswith("bps"):
            return _data_factor(unit[:-2] + "it")
        match = re.fullmatch(r"(.+?)(?:/s|/sec|ps)", unit, re.IGNORECASE)
        return _data_factor(match[1]) if match and not unit.endswith("BPS") else None
    if (kind, unit) in {("frequency", "mHz"), ("power", "MW"), ("time", "Ms")}:
        return None  # Read without regard to case, these would be off by a factor of 1e9.
    return _FACTORS[kind].get(unit.lower())


def parse_quantity(value: object, kind: Kind) -> float:
    """Returns a finite SI number from a number, or from text with a unit. Raises ValueError otherwise."""
    expected = f"expected {_EXAMPLES[kind]}"
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{expected}, not {value!r}")
    try:
        number = _parse_text(value, kind, expected) if isinstance(value, str) else float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{value!r:.60} is not a finite number; {expected}")
    return number


def _split(value: str) -> tuple[str, str] | None:
    match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", value).replace("−", "-").strip())
    return (match[1], re.sub(r"\s+", "", match[2].replace("per ", "/"))) if match else None


def _parse_text(value: str, kind: Kind, expected: str) -> float:
    if not (parts := _split(value)):
        raise ValueError(f"{expected}, not {value!r:.60}")
    number, unit = parts
    if not unit:
        return float(number)
    if unit[0] == ",":
        raise ValueError(f"the comma in {value!r} could mark decimals or thousands; write 1.5 or 1500")
    if reference := _LOGARITHMIC.get(kind, {}).get(unit.lower()):
        return reference * math.pow(10, float(number) / 10)
    if (factor := _factor(unit, kind)) is None:
        raise ValueError(f"wrong unit '{unit:.30}' in {value!r:.60}; {expected}")
    # In decimal, so that "0.1 GHz" and "100 MHz" are the same number.
    return float(Decimal(number) * Decimal(repr(factor)))


def parse_size(value: object) -> float:
    """Parses a program's size or a station's storage: `Bits` if it has a unit, and a plain float if not."""
    number = parse_quantity(value, "data")
    parts = _split(value) if isinstance(value, str) else None
    return Bits(number) if isinstance(value, Bits) or (parts and parts[1]) else number


def in_full(number: float) -> str:
    """Formats a number with all its digits, since rounding could hide that it is beyond a limit.

    >>> in_full(5_000_001.0), in_full(0.1 + 0.2)
    ('5,000,001', '0.3')
    """
    return f"{number:,.15g}"
