"""The columns of a network's files, and lists of devices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

from mecnet.arrays import Bools, Floats
from mecnet.files.columns import Table
from mecnet.files.headers import Columns, Field, Layout, choose
from mecnet.files.names import unique_names
from mecnet.files.numbers import read_numbers, without_unit
from mecnet.files.positions import PAIRS, POSITION_FIELDS, Area, cut_out, position_columns, read_positions
from mecnet.files.positions import Positions as Positions
from mecnet.files.source import Hints, Source
from mecnet.files.table import read_table
from mecnet.files.times import TIME_FIELDS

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
    **POSITION_FIELDS,
    **_CPU,
    "cores": Field("number", "cpu_cores num_cores n_cores core_count"),
    "storage": Field("data", "storage_size cache_size"),
    "devices": Field("number", "device_count num_devices n_devices users user_count num_users"),
}
LINK_FIELDS = {
    "rate": Field("bitrate", "link_speed_raw link_rate bandwidth capacity bitrate data_rate bw speed"),
    "delay": Field("time", "latency propagation_delay link_delay"),
}
MOVE_FIELDS = {
    "device": Field(
        None,
        _DEVICE["device"].synonyms
        + " taxi taxi_id cab cab_id car car_id node node_id uid track_id trajectory_id",
    ),
    **TIME_FIELDS,
    **POSITION_FIELDS,
}
_ANY = STATION_FIELDS | _OWN | LINK_FIELDS | _DEVICE | TIME_FIELDS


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


def network_layout(
    fields: Mapping[str, Field], columns: Columns, needs: tuple[tuple[str, ...], ...] = ()
) -> Layout:
    layout = Layout(
        fields, needs, choose(columns, fields, "network.columns", _ANY), "network.columns", shared=True
    )
    # Numbers describe one file: not this one, if they include a column that it cannot have.
    numbered = Layout(_ANY, chosen=choose(columns, _ANY, "network.columns", _ANY)).numbered
    return layout if len(layout.numbered) == len(numbered) else layout.by_name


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


def read_devices(source: Source, hints: Hints, columns: Columns, area: Area | None = None) -> DeviceList:
    """Devices in file order. Without a column of names they are numbered from 1, as in the whole file."""
    layout = network_layout(_DEVICE | POSITION_FIELDS | _OWN, columns, PAIRS)
    table = read_table(source, hints, layout)
    table.drop_empty("device", *_OWN)
    every = table.rows
    table.skip_incomplete("device", *(position_columns(table, layout) or ()))
    cut_out(table, layout, area)
    if "device" in table:
        names = unique_names(
            table, "device", "list each device once, or name another column in network.columns"
        )
    else:
        names = table.places_among(every)
    positions = read_positions(table, layout, optional=False)
    cpu = read_cpu(table) if "cpu" in table else None
    power = _read_power(table) if "power" in table else None
    rate = read_numbers(table, "rate", optional=True) if "rate" in table else None
    table.warn_of_unused()
    return DeviceList(tuple(names), positions, cpu, power, rate, tuple(table.warnings))
