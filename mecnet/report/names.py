"""Formats scenario keys as words, and their values with units, for figures and reports."""

import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

from mecnet.scenario.keys import look_up

_LARGE, _SMALL = ("", "k", "M", "G", "T"), ("", "m", "µ", "n", "p")
# For each unit, the SI prefixes that are customary for large and for small values. Nobody writes kiloseconds.
_PREFIXES = {
    **dict.fromkeys(("Hz", "cycles", "bit", "bit/s"), (_LARGE, ("",))),
    **dict.fromkeys(("s", "s/cycle", "W"), (("",), _SMALL)),
    "m": (_LARGE[:2], ("",)),
}


def unit_of(key: str, written: str = "") -> str:
    """Returns the unit to show for a key. `written` is the one that its values were given in, if any."""
    return "1/s" if written == "/s" else written or look_up(key).unit


def prefixed(unit: str, values: Iterable[float]) -> tuple[float, str]:
    """Chooses the SI prefix that suits these values, and returns the prefixed unit's size and name, such as
    (1e6, "MHz")."""
    most = max(map(abs, values), default=0)
    if not most or unit not in _PREFIXES:
        return 1.0, unit
    large, small = _PREFIXES[unit]
    steps = min(max(math.floor(math.log10(most) / 3 + 1e-9), 1 - len(small)), len(large) - 1)
    return 1000.0**steps, (large[steps] if steps >= 0 else small[-steps]) + unit


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def quantity(amount: float, unit: str) -> str:
    """Formats an amount with its unit and a suitable SI prefix, such as "2.5 GHz"."""
    size, name = prefixed(unit, [amount])
    return f"{number(amount / size)} {name.removeprefix('1')}".strip()


def label(key: str, unit: str) -> str:
    return look_up(key).words + (f" ({unit})" if unit else "")


def _listed(key: str, given: Any) -> str:
    """Formats the value of a scenario key that is a dict or a list, as its items separated by spaces. A
    dict's keys are left out."""
    if isinstance(given, Mapping):
        return " ".join(_listed(f"{key}.{inner}", item) for inner, item in given.items())
    if isinstance(given, list):
        return " ".join(_listed(key, item) for item in given)
    return given if isinstance(given, str) else value(key, given)


def value(key: str, given: Any, written: str = "") -> str:
    """Formats a value of a scenario key for display, with its unit. `written` is the unit that the user gave
    it in, if any."""
    if str(given).lower() in ("true", "false"):
        return "yes" if str(given).lower() == "true" else "no"
    if isinstance(given, Real):
        return quantity(float(given), unit_of(key, written))
    if str(given).startswith(("{", "[")) or look_up(key).unit:  # A column of mixed kinds holds JSON.
        with suppress(ValueError):
            return _listed(key, json.loads(given))
    return str(given)
