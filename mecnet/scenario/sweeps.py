"""Expands the lists and ranges of a `[sweep]` table into points, and makes each point's scenario."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import numpy as np

from mecnet.errors import InputError, about, suggest
from mecnet.files.source import Source
from mecnet.scenario import limits
from mecnet.scenario.document import Document, plain
from mecnet.scenario.fields import whole
from mecnet.scenario.keys import argument_of, look_up
from mecnet.scenario.loading import naming, resolve
from mecnet.scenario.messages import sections
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import Section, Settings, flatten
from mecnet.units import Bits, Kind, parse_quantity, parse_size

_POINTS_KEPT = 4
_RANGE_KEYS = ("from", "to", "points", "step", "scale")
_UNITS: dict[Kind, str] = {
    "number": "", "frequency": "Hz", "cycles": "cycles", "time": "s", "data": "bit", "bitrate": "bit/s",
    "rate": "/s", "power": "W", "density": "W/Hz", "length": "m", "speed": "m/s", "decibels": "dB",
    "price": "s/cycle", "cycles per bit": "cycle/bit",
}  # fmt: skip


def _types(annotation: Any) -> set[Any]:
    """Returns the types that a field's annotation allows, other than None."""
    if (origin := get_origin(annotation)) is Annotated:
        return _types(get_args(annotation)[0])
    if origin in (Union, UnionType):
        return set().union(*map(_types, get_args(annotation))) - {NoneType}
    return {annotation}


def _keys_of_type(kind: type) -> set[str]:
    """Returns the names, without their tables' prefixes, of the scenario keys whose value can only be of the
    type `kind`, or None."""
    tables: list[type[Section]] = [Settings, *sections().values()]
    fields = (field for table in tables for field in table.model_fields.items())
    return {name for name, field in fields if _types(field.annotation) == {kind}}


_WHOLE_KEYS = _keys_of_type(int)
_TEXT_KEYS = _keys_of_type(str) | {"policy", "controller", "protocol", "programs", "column"}


@dataclass(frozen=True)
class Axis:
    """One axis of a sweep: the keys that vary together, and their values at each step."""

    keys: tuple[str, ...]
    steps: tuple[tuple[Any, ...], ...]


@dataclass(frozen=True)
class SweepPoint:
    """One point of a sweep. Both dicts map each swept key to its value at this point. `changes` has the
    values as the user gave them, and `values` as results show them, which is as SI numbers or text.

    A point does not keep its `Scenario`, since a scenario may hold a whole trace in memory.
    """

    values: dict[str, Any]
    changes: dict[str, Any]

    def argument(self, key: str) -> Any:
        """Returns the value to pass to the constructor of a user's policy, controller or protocol, for a
        swept key such as `protocol.args.delay`. A quantity with a unit becomes its SI number."""
        given = self.changes[key]
        quantity = measure(given) if isinstance(given, str) else None
        return quantity[0] if quantity and quantity[1] else given


class _Readings(dict[object, Any]):
    """A cache of input files and what was parsed from them. `turn` counts the sweep's points made so far, and
    `used` has the turn at which each entry was last read."""

    def __init__(self) -> None:
        self.turn, self.used = 0, dict[object, int]()

    def __getitem__(self, key: object) -> Any:
        self.used[key] = self.turn
        return super().__getitem__(key)


class Scenarios:
    """Makes the scenarios of a sweep's points, one at a time.

    Each file is read from the disk once, so a later edit to it changes no point. What was parsed from a file
    is kept only while recent points use it.
    """

    def __init__(self, document: Document) -> None:
        self._document, self._cache = document, _Readings()

    def make(self, changes: Mapping[str, Any]) -> Scenario:
        cache = self._cache
        cache.turn += 1
        for key, value in list(cache.items()):
            if not isinstance(value, Source) and cache.turn - cache.used.get(key, 0) > _POINTS_KEPT:
                del cache[key]
        return resolve(self._document, changes, cache)


def measure(value: object) -> tuple[float, str] | None:
    """Returns a quantity's SI number and SI unit, inferred from the unit that it was written in. It returns
    None if the value is not a quantity."""
    for kind in get_args(Kind):
        try:
            return parse_quantity(value, kind), _UNITS[kind]
        except ValueError:
            continue
    return None


def _range(key: str, table: Mapping[str, Any]) -> list[Any]:
    if unknown := next((name for name in table if name not in _RANGE_KEYS), None):
        raise ValueError(f"a range has no key '{unknown}'; {suggest(unknown, _RANGE_KEYS)}")
    if "from" not in table or "to" not in table or ("points" in table) == ("step" in table):
        raise ValueError("a range needs 'from', 'to', and either 'points' or 'step'")
    scale = table.get("scale", "linear")
    if scale not in ("linear", "log") or (scale == "log" and "step" in table):
        raise ValueError("'scale' is \"linear\", or \"log\" with 'points'")
    given = [table[name] for name in ("from", "to", "step") if name in table]
    # A range written in dBm or dBW is spaced evenly in decibels, and not in watts.
    decibels = next((u for u in ("dBm/Hz", "dBm", "dBW") if all(str(v).endswith(u) for v in given)), "")
    measures = [measure(str(v).removesuffix(decibels) if decibels else v) for v in given]
    numbers = [m[0] for m in measures if m]
    if len(numbers) < len(given) or len(units := {m[1] for m in measures if m and m[1]}) > 1:
        raise ValueError("a range's values must be numbers, or quantities of one kind")
    start, stop = numbers[:2]
    if "step" in table:
        if not numbers[2] or (stop - start) / numbers[2] < 0:
            raise ValueError("'step' does not lead from 'from' to 'to'")
        count = math.floor(min((stop - start) / numbers[2], 1e18) + 1e-9) + 1
        stop = start + (count - 1) * numbers[2]
    else:
        count = whole(table["points"], 1)
    limits.check("points", count, limits.SWEEP_POINTS, "points")
    if scale == "log" and min(start, stop) <= 0:
        raise ValueError("a log range must stay above 0")
    spaced = np.geomspace(start, stop, count) if scale == "log" else np.linspace(start, stop, count)
    if key.rpartition(".")[2] in _WHOLE_KEYS and not argument_of(key):
        return list(dict.fromkeys(round(value) for value in spaced.tolist()))
    # The values are rounded, so that a finer range repeats exactly the points of a coarser one, whose stored
    # results can then be reused.
    values = [float(f"{value:.12g}") for value in spaced]
    if argument_of(key) and all(type(value) is int for value in given) and all(map(float.is_integer, values)):
        return [int(value) for value in values]
    unit = decibels or next(iter(units), "")
    return [f"{value!r} {unit}" for value in values] if unit else values


def _refuse_object(value: object) -> None:
    raise ValueError(
        f"a swept argument is a number, text or a list, not {value!r:.40}; for other values, make each "
        'object yourself and name it, as in {"first": Mine(…), "second": Mine(…)}'
    )


def _axis(name: str, given: Any) -> Axis:
    keys = tuple(key.strip() for key in name.split(","))
    with about(f"sweep.{name}"):
        values = _range(keys[0], given) if isinstance(given, Mapping) else given
        if not isinstance(values, list) or not values:
            raise ValueError("expected a list of values, or a range such as { from = 1, to = 9, points = 5 }")
        values = [None if value == "" else value for value in values]
        if any(map(argument_of, keys)):
            json.dumps(values, default=_refuse_object)
        if len(keys) == 1:
            return Axis(keys, tuple((value,) for value in values))
        steps = tuple(tuple(value) if isinstance(value, list) else (value,) * len(keys) for value in values)
        if any(len(step) != len(keys) for step in steps):
            raise ValueError(f"each step needs {len(keys)} values, one for each key")
        return Axis(keys, steps)


def read_axes(
    document: Document, over: Mapping[str, Any] | None, more: tuple[Axis, ...] = ()
) -> tuple[Axis, ...]:
    """Returns a sweep's axes: those in `over`, or else in the document's `[sweep]` table, followed by
    `more`."""
    with naming(document.label):
        if not isinstance(over, Mapping | None):
            raise InputError(f"over: expected keys and their values, not {over!r:.60}; a folder goes in out=")
        table = plain(over) if over is not None else document.tables.get("sweep", {})
        if not isinstance(table, dict) or not (table or more):
            raise InputError(
                'sweep: missing; add a [sweep] table, such as "station.cpu" = ["1 GHz", "2 GHz"]'
            )
        axes = tuple(_axis(name, given) for name, given in flatten(table, _RANGE_KEYS).items()) + more
        keys = [key for axis in axes for key in axis.keys]
        if repeated := next((key for key in keys if keys.count(key) > 1), None):
            raise InputError(f"sweep: the key '{repeated}' is swept twice")
        limits.check("sweep", math.prod(len(axis.steps) for axis in axes), limits.SWEEP_POINTS, "points")
        return axes


def _shown(key: str, values: list[Any]) -> tuple[list[Any], str]:
    """Returns a swept key's values as the results show them, all numbers or all text, and their unit."""
    # The argument of a user's constructor may be named like a scenario key without being of that kind. For
    # such an argument None is a real value, whereas for a scenario key it means the default.
    last, removed = ("", "None") if argument_of(key) else (key.rpartition(".")[2], "default")
    usual = look_up(key).unit.replace("1/s", "/s")
    if all(type(value) is int for value in values) or all(type(value) is bool for value in values):
        return values, usual
    measures = [m for m in map(measure, values) if m]
    if len(measures) == len(values) and last in ("size", "storage"):
        sizes = [parse_size(value) for value in values]
        return [float(size) for size in sizes], "bit" if isinstance(sizes[-1], Bits) else ""
    if len(measures) == len(values) and last not in _TEXT_KEYS:
        # The key's usual unit is preferred to the written one, since "2 Hz" may be a rate of tasks. The
        # exception is noise that is written as a density, in W/Hz.
        written = max(unit for _, unit in measures)
        return [number for number, _ in measures], written if written == "W/Hz" else usual or written
    return [
        removed if v is None else v if isinstance(v, str) else json.dumps(v, sort_keys=True, default=str)
        for v in values
    ], ""


def _combinations(axes: tuple[Axis, ...]) -> Iterator[dict[str, Any]]:
    for steps in itertools.product(*(axis.steps for axis in axes)):
        yield {
            k: v for axis, step in zip(axes, steps, strict=True) for k, v in zip(axis.keys, step, strict=True)
        }


def expand(axes: tuple[Axis, ...]) -> tuple[list[SweepPoint], dict[str, str]]:
    """Returns every point of a sweep, with the last axis varying fastest, and the unit of each swept key."""
    combinations = list(_combinations(axes))
    columns = {key: _shown(key, [values[key] for values in combinations]) for key in combinations[0]}
    points = [
        SweepPoint({key: column[i] for key, (column, _) in columns.items()}, changes)
        for i, changes in enumerate(combinations)
    ]
    return points, {key: unit for key, (_, unit) in columns.items()}


def checking_order(axes: tuple[Axis, ...]) -> list[int]:
    """Returns the indices of a sweep's points in the order in which to validate them.

    Points are sorted by the number of axes on which they differ from the first point. The points that differ
    on a single axis already include every value, so a bad value is found early.
    """
    distance = [sum(map(bool, steps)) for steps in itertools.product(*(range(len(a.steps)) for a in axes))]
    return sorted(range(len(distance)), key=distance.__getitem__)


def describe_point(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{k} = {v:.15g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items())
