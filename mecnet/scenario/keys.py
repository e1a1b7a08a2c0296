"""Looks up the label, unit and meaning of each scenario key in `keys.toml`."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from mecnet.scenario.schema import flatten

# The keys within a distribution, such as `mean` in `devices.cpu.mean`. Each has the words that are added to
# the outer key's label, and whether it shares the outer key's unit.
_INNER = {
    "dist": ("distribution", False),
    "mean": ("mean", True),
    "std": ("standard deviation", True),
    "low": ("least", True),
    "high": ("greatest", True),
    "values": ("values", True),
}


class Key(NamedTuple):
    """The description of one scenario key: its label (`words`), its unit and its meaning. `default` is given
    only if `schema.py` does not state the key's default."""

    words: str
    unit: str = ""
    meaning: str = ""
    default: str | float | None = None


class Argument(NamedTuple):
    """An argument of the constructor of a user's policy, controller or protocol."""

    role: str
    name: str


def argument_of(key: str) -> Argument | None:
    """Returns the argument that a sweep's key such as `protocol.args.delay` names, or None for other keys."""
    role, _, name = key.partition(".args.")
    return Argument(role, name) if name and role in ("policy", "controller", "protocol") else None


_BESIDE = {"policy": Key("Offloading policy"), "station.up": Key("Station running")}


@cache
def described() -> dict[str, Key]:
    """Returns the description of every scenario key and table, by its dotted name."""
    entries = flatten(tomllib.loads(files(__package__).joinpath("keys.toml").read_text(encoding="utf-8")))
    return {key.removeprefix("tables."): Key(*entry) for key, entry in entries.items()}


def _within(outer: Key, inner: list[str]) -> Key:
    if not inner:
        return outer
    words, measured = _INNER.get(inner[0], (" ".join(inner).replace("_", " "), False))
    return Key(f"{outer.words}, {words}", outer.unit * measured)


def look_up(key: str) -> Key:
    """Describes any key that `--set`, a sweep or an event takes, such as `programs.face.workload.std`."""
    if argument := argument_of(key):
        return Key(f"{argument.role.capitalize()}'s {argument.name.replace('_', ' ')}")
    known, parts = described() | _BESIDE, key.replace('"', "").split(".")
    if parts[0] == "events" and parts[2:3] == ["set"] and parts[3:]:
        changed = look_up(".".join(parts[3:]))
        return Key(f"{changed.words} after event {parts[1]}", changed.unit)
    if parts[0] in ("programs", "events"):
        # The parts are searched from the right, since a program's name may contain dots.
        for at in range(len(parts) - 1, 1, -1):
            if entry := known.get(f"{parts[0]}.{parts[at]}"):
                owner = "event " * (parts[0] == "events") + ".".join(parts[1:at])
                return _within(Key(f"{entry.words} of {owner}", entry.unit), parts[at + 1 :])
    entry = known.get(".".join(parts[:2]))
    return _within(entry, parts[2:]) if entry else Key(" ".join(parts).replace("_", " ").capitalize())
