"""Parses a scenario's `[[events]]` into changes of one key each, sorted by time."""

from dataclasses import dataclass
from typing import Literal

from mecnet.errors import InputError, about, suggest
from mecnet.scenario.fields import quantity, whole
from mecnet.scenario.schema import EventTable, flatten

What = Literal["cpu", "up", "price", "rate", "count", "popularity"]
DEMAND = ("rate", "count", "popularity")

_KEYS: dict[str, What] = {
    "station.cpu": "cpu",
    "station.up": "up",
    "arrivals.rate": "rate",
    "devices.count": "count",
    "programs.NAME.popularity": "popularity",
    "programs.NAME.price": "price",
}


@dataclass(frozen=True)
class Change:
    """An event's change of one scenario key to `value` at time `at`. `key` is spelt as the user wrote it, and
    `what` is its kind. `program` is the index of the program that the key belongs to, if any. A `station` of
    None means all stations."""

    at: float
    key: str
    what: What
    value: float
    program: int | None
    station: str | None
    replan: Literal["none", "beliefs", "plan"] = "none"


def _value(what: What, value: object) -> float:
    if what == "up":
        if not isinstance(value, bool):
            raise ValueError(f"expected true or false, not {value!r}")
        return value
    if what == "count":
        return whole(value, 0)
    if what == "cpu":
        return quantity(value, "frequency", "positive")
    return quantity(value, "number" if what == "popularity" else what, "non-negative")


def _change(event: EventTable, key: str, value: object, programs: dict[str, int]) -> Change:
    pattern, program = key, None
    if key.startswith("programs.") and key.count(".") > 1:
        name, _, last = key.removeprefix("programs.").rpartition(".")
        if name not in programs:
            raise ValueError(f"no program is named '{name}'; {suggest(name, programs)}")
        pattern, program = f"programs.NAME.{last}", programs[name]
    if pattern not in _KEYS:
        raise ValueError(f"an event cannot change this; it can change {', '.join(_KEYS)}")
    what = _KEYS[pattern]
    if what in DEMAND and event.station:
        raise ValueError("demand changes across the whole network; remove the event's 'station'")
    return Change(event.at, key, what, _value(what, value), program, event.station, event.replan)


def parse_changes(events: tuple[EventTable, ...], names: tuple[str, ...]) -> tuple[Change, ...]:
    programs = {name: j for j, name in enumerate(names)}
    changes = []
    for number, event in enumerate(events, 1):
        if not event.set:
            raise InputError(f'events.{number}.set: empty; write, say, {{ "station.cpu" = "50 MHz" }}')
        for key, value in flatten(event.set, ("dist",)).items():
            with about(f"events.{number}.set: {key}"):
                changes.append(_change(event, key, value, programs))
    return tuple(sorted(changes, key=lambda change: change.at))
