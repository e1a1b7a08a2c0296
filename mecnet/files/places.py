"""Where things are: coordinates, lists of devices, and devices' moves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.errors import InputError
from mecnet.files.grid import empty
from mecnet.files.headers import Field, Layout, choose, key
from mecnet.files.names import in_natural_order, read_groups, unique_names
from mecnet.files.numbers import read_numbers, without_unit
from mecnet.files.source import Hints, Source
from mecnet.files.table import Table, read_table
from mecnet.files.times import TIME_FIELDS, read_times

_DEGREES, _METRES = ("latitude", "longitude"), ("x", "y")
PAIRS = (_DEGREES, _METRES)
_POSITION = {
    "latitude": Field("number", "lat lat_deg latitude_deg"),
    "longitude": Field("number", "lon lng long lon_deg longitude_deg"),
    "x": Field("length", "pos_x x_pos x_coord x_coordinate easting"),
    "y": Field("length", "pos_y y_pos y_coord y_coordinate northing"),
}
_CPU = {"cpu": Field("frequency", "cpu_frequency cpu_freq cpu_speed")}
_DEVICE = {
    "device": Field(
        None, "device_id device_name user user_id ue ue_id client vehicle vehicle_id name label id"
    )
}
_OWN = {
    **_CPU,
    "power": Field("power", "tx_power transmit_power"),
    "rate": Field("rate", "arrival_rate task_rate"),
}
STATION_FIELDS = {
    "name": Field(None, "label station station_name site site_name node node_name"),
    "id": Field(None, "station_id site_id node_id bs_id cell_id"),
    **_POSITION,
    **_CPU,
    "cores": Field("number", "cpu_cores num_cores n_cores core_count"),
    "storage": Field("data", "storage_size cache_size"),
    "devices": Field("number", "device_count num_devices n_devices users user_count num_users"),
}
LINK_FIELDS = {
    "rate": Field("bitrate", "link_speed_raw link_rate bandwidth capacity bitrate data_rate bw speed"),
    "delay": Field("time", "latency propagation_delay link_delay"),
}
_ANY = STATION_FIELDS | _OWN | LINK_FIELDS | _DEVICE | TIME_FIELDS


@dataclass(frozen=True)
class Positions:
    """Rows of latitude and longitude in degrees if geographic, or else x and y in metres; nan if unknown."""

    points: Floats
    geographic: bool

    @property
    def located(self) -> Bools:
        return ~np.isnan(self.points[:, 0])


@dataclass(frozen=True)
class DeviceList:
    """`power` is the transmitter's in watts, and `rate` is in tasks a second. An empty cell is nan."""

    names: tuple[str, ...]
    positions: Positions
    cpu: Floats | None = None
    power: Floats | None = None
    rate: Floats | None = None
    warnings: tuple[str, ...] = ()

    def only(self, kept: Bools) -> "DeviceList":
        own: dict[str, Any] = {name: c[kept] for name in _OWN if (c := getattr(self, name)) is not None}
        positions = replace(self.positions, points=self.positions.points[kept])
        return replace(self, names=tuple(compress(self.names, kept)), positions=positions, **own)


@dataclass(frozen=True)
class Moves:
    """Where each device is and when, sorted by device and then by time. `device` indexes `names`."""

    names: tuple[str, ...]
    device: Ints
    time: Floats
    positions: Positions
    warnings: tuple[str, ...]


def network_layout(
    fields: Mapping[str, Field], columns: Mapping[str, str], needs: tuple[tuple[str, ...], ...] = ()
) -> Layout:
    chosen = choose(columns, fields, "network.columns", _ANY)
    return Layout(fields, needs, chosen, "network.columns", shared=True)


def read_positions(table: Table, layout: Layout, *, optional: bool) -> Positions:
    pairs = [pair for pair in PAIRS if all(name in table for name in pair)]
    if not pairs:
        for pair in PAIRS:
            for name, other in (pair, pair[::-1]):
                if name in table:
                    raise InputError(
                        f"{table.name} has '{name}' but no '{other}'; add it, or name it in network.columns"
                    )
        return Positions(np.full((len(table), 2), np.nan), geographic=False)
    # Degrees come first, unless only the other pair has values or the user chose it.
    pairs = [pair for pair in pairs if not empty(table.columns[pair[0]].cells).all()] or pairs
    chosen = {key(wanted) for wanted in layout.chosen.values()}
    pair = max(pairs, key=lambda pair: any(key(table.columns[name].header) in chosen for name in pair))
    points = np.column_stack([read_numbers(table, name, optional=optional, signed=True) for name in pair])
    unknown = np.isnan(points)
    for axis, (name, bound) in enumerate(
        zip(pair, (90, 180) if pair == _DEGREES else (1e9, 1e9), strict=True)
    ):
        table.refuse(
            unknown[:, axis] & ~unknown[:, 1 - axis], name, "one coordinate is missing; give both or neither"
        )
        mend = "check the unit, and that the two coordinates are not swapped"
        table.refuse(abs(points[:, axis]) > bound, name, f"{{}} is outside ±{bound:,.0f}; {mend}")
    known = points[~unknown[:, 0]]
    if pair == _METRES and _look_like_degrees(known) and not table.columns["x"].unit:
        table.warnings.append(
            f"{table.name}: x and y are read as metres, but look like degrees; "
            'if they are, set network.columns = { longitude = "x", latitude = "y" }'
        )
    if pair == _DEGREES and (zero := (points == 0).all(axis=1)).any() and (abs(known) > 5).any():
        row = table.row(int(zero.argmax()))
        table.warnings.append(
            f"{table.name}, {row}: latitude and longitude 0 are in the Atlantic; check them"
        )
    return Positions(points, geographic=pair == _DEGREES)


def _look_like_degrees(points: Floats) -> bool:
    return bool(
        len(points) > 1
        and (abs(points) <= 180).all()
        and (points % 1).any()
        and np.ptp(points, axis=0).max() < 5
    )


def read_cpu(table: Table) -> Floats:
    cpu = read_numbers(table, "cpu", optional=True)
    # A column of cores or of gigahertz would otherwise pass for a very slow processor.
    table.refuse(
        (cpu < 1000) & without_unit(table, "cpu"),
        "cpu",
        '{} is not plausible in Hz; give the unit, as in "2 GHz" or a header "cpu (GHz)"',
    )
    table.refuse(cpu == 0, "cpu", "a CPU of {} does no work; write a frequency above 0")
    return cpu


def _read_power(table: Table) -> Floats:
    power = read_numbers(table, "power", optional=True, signed=True)
    # No handset sends at 5 W, so such a bare number is in dBm or milliwatts.
    table.refuse(
        (power <= 0) | ((power >= 5) & without_unit(table, "power")),
        "power",
        '{} is not plausible in watts; give the unit, as in "23 dBm" or a header "power (dBm)"',
    )
    return power


def read_devices(source: Source, hints: Hints, columns: Mapping[str, str]) -> DeviceList:
    """Devices in file order. Without a column of names they are numbered from 1."""
    layout = network_layout(_DEVICE | _POSITION | _OWN, columns, PAIRS)
    table = read_table(source, hints, layout)
    table.drop_empty("device", *_OWN)
    if "device" in table:
        names = unique_names(
            table, "device", "list each device once, or name another column in network.columns"
        )
    else:
        names = [str(number) for number in range(1, len(table) + 1)]
    positions = read_positions(table, layout, optional=False)
    cpu = read_cpu(table) if "cpu" in table else None
    power = _read_power(table) if "power" in table else None
    rate = read_numbers(table, "rate", optional=True) if "rate" in table else None
    table.warn_of_unused()
    return DeviceList(tuple(names), positions, cpu, power, rate, tuple(table.warnings))


def read_moves(source: Source, hints: Hints, columns: Mapping[str, str]) -> Moves:
    needs = tuple(("device", time, *pair) for time in TIME_FIELDS for pair in PAIRS)
    layout = network_layout(_DEVICE | TIME_FIELDS | _POSITION, columns, needs)
    table = read_table(source, hints, layout)
    names, device = in_natural_order(*read_groups(table, "device"))
    times = read_times(table)
    time = times.elapsed if times.given is None else times.given
    if time.min() > 1e8:
        table.warnings.append(
            f"{table.name}: the first time is {time.min():.0f} s, and a run starts at 0; "
            "subtract the start from the times, or write them as dates"
        )
    positions = read_positions(table, layout, optional=False)
    order = np.lexsort((time, device))
    device, time, points = device[order], time[order], positions.points[order]
    repeats = (np.diff(device) == 0) & (np.diff(time) == 0)
    if (clashes := repeats & np.diff(points, axis=0).any(axis=1)).any():
        at = int(clashes.argmax())
        raise InputError(
            f"{table.place(order[at + 1], 'device')}: '{names[device[at]]}' is elsewhere at the same time in "
            f"{table.row(order[at])}; delete one of the rows or change its time"
        )
    if repeats.any():
        row = table.row(order[repeats.argmax() + 1])
        table.warnings.append(f"{table.name}: rows that repeat another count once, such as {row}")
    kept = np.append(True, ~repeats)
    positions = Positions(points[kept], positions.geographic)
    return Moves(names, device[kept], time[kept], positions, tuple(table.warnings))
