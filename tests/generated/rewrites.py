"""Other ways to say the same scenario, and scenarios that differ from it by next to nothing."""

import random
from decimal import Decimal

from tests.generated.scenarios import PROGRAMS, STATIONS

NEW_NAMES = dict(zip((*PROGRAMS, *STATIONS), ("ähre", "b 2", "zoom", "west", "east", "north"), strict=True))
_UNITS = {
    ("MHz", "1e6"): "cpu bandwidth carrier subcarrier",
    ("Mcycles", "1e6"): "workload workload_scale",
    ("kB", "8e3"): "input output",
    ("cycles/byte", "0.125"): "density",
    (
        "ms",
        "1e-3",
    ): "install_time deadline duration warmup period think_time latency timeout at memory horizon",
    ("ns/cycle", "1e-9"): "theta price",
    ("mW", "1e-3"): "power noise",
    ("km", "1e3"): "radius distance spacing",
    ("MB/s", "8e6"): "link_rate radio.rate downlink.rate cloud.rate",
}
_UNIT_OF = {key: unit for unit, keys in _UNITS.items() for key in keys.split()}
TINY = 1e-12
_SPREAD = ("devices.theta", "devices.cpu", "programs.workload", "programs.input", "radio.rate")


def _written(value, unit, factor):
    if isinstance(value, dict):
        return {key: own if key == "weights" else _written(own, unit, factor) for key, own in value.items()}
    if isinstance(value, list):
        return [_written(own, unit, factor) for own in value]
    return f"{Decimal(repr(value)) / Decimal(factor)} {unit}" if isinstance(value, int | float) else value


def tables_of(draft):
    """Each table, with the name of its section."""
    for section, own in draft.tables.items():
        for table in own if isinstance(own, list) else [own] * isinstance(own, dict):
            yield section, table


def new_names(draft):
    """Other names in another alphabetical order, except among programs that differ in nothing but the name.

    Only the name can say which of those gets a keyed draw (docs/scenario.md, "Random draws") or the last
    room in a cache (docs/solver.md). Where there is either, they keep their order among themselves.
    """
    names = dict(NEW_NAMES)
    if draft["network"] or draft["arrivals.process"] == "periodic" or draft["station.storage"]:
        for program in draft["programs"]:
            twins = sorted(
                own["name"] for own in draft["programs"] if own | {"name": program["name"]} == program
            )
            names |= zip(twins, sorted(NEW_NAMES[name] for name in twins), strict=True)
    return names


def restated(draft):
    """In other units, and with other names."""
    draft = draft.replacing(new_names(draft))
    for section, table in tables_of(draft):
        for key, value in table.items():
            if unit := _UNIT_OF.get(f"{section}.{key}", _UNIT_OF.get(key)):
                table[key] = _written(value, *unit)
    return draft


def reordered(draft):
    """With its stations, links and events listed backwards, and its programs unless their order is a setting.

    It is one where programs install in that order, and where a solver draws them by number.
    """
    draft = draft.copy()
    if draft["station.preinstalled"] and draft["game.solver"] not in ("gibbs", "random"):
        draft.tables["programs"].reverse()
    graph = draft.files.get("graph.json", {})
    for rows in (draft["events"], draft.files.get("stations.csv"), *graph.values()):
        (rows or []).reverse()
    return draft


def _nudges(draft):
    """Each is a table, a key and its new value."""
    width = 10 ** random.Random(f"spread {draft['seed']}").uniform(-16, -6)
    for section, table in tables_of(draft):
        for key, value in table.items():
            if isinstance(value, float) and key not in ("subcarrier", "bandwidth", "workload_scale"):
                yield section, table, key, value * (1 + TINY)
                if f"{section}.{key}" in _SPREAD:
                    spread = {"dist": "uniform", "low": value * (1 - width), "high": value * (1 + width)}
                    yield from [(section, table, key, spread)] * 4
    for program in draft["programs"]:
        yield from (
            ("programs", program, key, TINY) for key in ("cost", "install_time") if not program.get(key)
        )
    if draft["radio.noise"] and not draft["radio.shadowing"]:
        yield "radio", draft["radio"], "shadowing", TINY
    if (
        draft["devices.kappa"]
        and not draft["devices.energy_weight"]
        and draft["game.pricing"] != "uniform-paper"
    ):
        yield "devices", draft["devices"], "energy_weight", TINY
    if draft["arrivals.process"] != "rounds":
        protocol = draft.tables.setdefault("protocol", {})
        for key in ("loss", "request_loss", "latency"):
            yield from [("protocol", protocol, key, TINY)] * 2 * (not protocol.get(key))


def nudged(draft):
    """With a number a hair larger, a constant spread by a hair, or a 0 made a hair.

    With it come what changed, and whether that was a spread.
    """
    draft = draft.copy()
    section, table, key, value = random.Random(draft["seed"]).choice(list(_nudges(draft)))
    table[key] = value
    return draft, f"{section}.{key} = {value}", isinstance(value, dict)
