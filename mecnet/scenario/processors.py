"""Builds each station's speed-up curve and power draw, from `[station]` and its row in a list of stations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files.topology import Topology
from mecnet.scenario.events import Change
from mecnet.scenario.schema import StationTable
from mecnet.speedup import UNLIMITED, Speedup, Speedups

_SHAPES: dict[str, Callable[..., Speedup]] = {
    "cores": Speedup.of_cores,
    "speedup": Speedup.of_list,
    "contention": Speedup.of_contention,
}
_POWERS = ("idle_power", "busy_power")


def _shape(given: Mapping[str, Any], prefix: str) -> tuple[str, Any] | None:
    """Returns which of the keys `cores`, `speedup` and `contention` is in `given`, as (key, value), or None
    if none is. Several are refused, in an error that puts `prefix` before each key, except that `cores = 1`
    is ignored beside another."""
    keys = [key for key in _SHAPES if key in given]
    keys = [key for key in keys if (key, given[key]) != ("cores", 1)] or keys
    if len(keys) > 1:
        raise InputError(f"{prefix}{keys[1]}: takes the place of {prefix}{keys[0]}; give only one of them")
    return (keys[0], given[keys[0]]) if keys else None


def station_speedups(station: StationTable, topology: Topology) -> Speedups:
    """Returns each station's speed-up curve. Cores, a speed-up or a contention in the station's own row
    override those in `[station]`."""
    usual: tuple[str, Any] = ("cores", station.cores)
    if (speedup := station.speedup) is not None:
        _shape({"cores": station.cores, "speedup": speedup}, "station.")
        usual = (
            ("speedup", tuple(speedup))
            if isinstance(speedup, list)
            else ("contention", speedup["contention"])
        )

    @cache
    def curve(key: str, value: Any, concurrency: Any) -> Speedup:
        if key != "cores" and station.sharing != "processor":
            raise InputError(
                f"station.speedup: is for tasks that share the CPU equally, and station.sharing is "
                f"'{station.sharing}'; use 'processor', or station.cores"
            )
        if concurrency and station.sharing not in ("processor", "fcfs"):
            raise InputError(
                f"station.concurrency: makes tasks wait in order of joining, and station.sharing is "
                f"'{station.sharing}'; use 'processor' or 'fcfs', or station.cores"
            )
        return _SHAPES[key](value, concurrency)

    def of_row(name: str, row: Mapping[str, Any]) -> Speedup:
        try:
            return curve(*(_shape(row, "") or usual), row.get("concurrency", station.concurrency))
        except InputError as error:
            if row.keys() & {*_SHAPES, "concurrency"}:
                raise InputError(f"network: the row of station '{name}': {error}") from None
            raise

    return Speedups.of(map(of_row, topology.names, topology.overrides))


def station_powers(station: StationTable, topology: Topology, speedups: Speedups) -> Floats | None:
    """Returns the stations' power draw in watts, with a column for each station and two rows: idle and busy.
    It returns None if the scenario gives no powers."""
    powers = np.array(
        [[row.get(key, getattr(station, key)) for row in topology.overrides] for key in _POWERS], dtype=float
    )
    if np.isnan(powers).all():
        return None
    (idle, busy), endless = powers, speedups.peak == UNLIMITED.peak
    for faulty, problem in (
        (np.isnan(idle), "station.idle_power: missing{}; station.busy_power needs it, and it may be 0"),
        (np.isnan(busy), "station.busy_power: missing{}; station.idle_power needs it"),
        (
            busy < idle,
            "station.busy_power: is below station.idle_power{}; it is the whole draw, not the rise",
        ),
        (endless, "station.busy_power: is never reached{} with a contention of 0; set station.concurrency"),
    ):
        if faulty.any():
            raise InputError(
                problem.format("" if faulty.all() else f" at '{topology.names[faulty.argmax()]}'")
            )
    return powers


def with_speeds_times(
    changes: tuple[Change, ...], names: tuple[str, ...], factor: Floats
) -> tuple[Change, ...]:
    """Returns the events' changes, with each CPU speed that they set multiplied by the station's entry in
    `factor`. If the factors differ, a change for all stations becomes one change for each station."""
    units = dict(zip(names, factor.tolist(), strict=True))
    alike, scaled = len(set(units.values())) == 1, []
    for change in changes:
        if change.what != "cpu":
            scaled.append(change)
            continue
        for name in [change.station] if change.station or alike else names:
            scaled.append(
                replace(change, station=name, value=change.value * units.get(name or names[0], 1.0))
            )
    return tuple(scaled)
