"""Defines the columns that are read from files of stations, links and devices' movements. It also reads lists
of devices."""

from collections.abc import Mapping
from dataclasses import dataclass

from mecnet.arrays import Floats
from mecnet.files.positions import PAIRS, POSITION_FIELDS, Area, cut_out, read_positions
from mecnet.files.positions import Positions as Positions
from mecnet.files.source import Hints, Source
from mecnet.files.tables.headers import Columns, ColumnSpec, TableSpec, choose
from mecnet.files.tables.names import unique_names
from mecnet.files.tables.numbers import read_numbers, without_unit
from mecnet.files.tables.reading import read_table
from mecnet.files.tables.table import TextTable
from mecnet.files.tables.times import TIME_FIELDS
from mecnet.files.wording import counted

_CPU = {"cpu": ColumnSpec("frequency", "cpu_frequency cpu_freq cpu_speed")}
_DEVICE = {
    "device": ColumnSpec(
        None, "device_id device_name user user_id ue ue_id client vehicle vehicle_id name label id"
    )
}
_TRAITS = {
    **_CPU,
    "power": ColumnSpec("power", "tx_power transmit_power"),
    "rate": ColumnSpec("rate", "arrival_rate task_rate"),
}
STATION_FIELDS = {
    "name": ColumnSpec(None, "label station station_name site site_name node node_name"),
    "id": ColumnSpec(None, "station_id site_id node_id bs_id cell_id"),
    **POSITION_FIELDS,
    **_CPU,
    "cores": ColumnSpec("number", "cpu_cores num_cores n_cores core_count"),
    "speedup": ColumnSpec(None, "speed_up"),
    "contention": ColumnSpec("number"),
    "concurrency": ColumnSpec("number", "max_concurrency"),
    "idle_power": ColumnSpec("power"),
    "busy_power": ColumnSpec("power"),
    "storage": ColumnSpec("data", "storage_size cache_size"),
    "devices": ColumnSpec("number", "device_count num_devices n_devices users user_count num_users"),
}
LINK_FIELDS = {
    "rate": ColumnSpec("bitrate", "link_speed_raw link_rate bandwidth capacity bitrate data_rate bw speed"),
    "delay": ColumnSpec("time", "latency propagation_delay link_delay"),
}
MOVE_FIELDS = {
    "device": ColumnSpec(
        None,
        _DEVICE["device"].synonyms
        + " taxi taxi_id cab cab_id car car_id node node_id uid track_id trajectory_id",
    ),
    **TIME_FIELDS,
    **POSITION_FIELDS,
}
_ANY = STATION_FIELDS | _TRAITS | LINK_FIELDS | _DEVICE | TIME_FIELDS


@dataclass(frozen=True)
class DeviceList:
    """The devices that a file lists. `cpu` is in Hz, `power` in watts and `rate` in tasks a second. Each is
    None if the file lacks the column, and has nan for an empty cell."""

    names: tuple[str, ...]
    positions: Positions
    cpu: Floats | None = None
    power: Floats | None = None
    rate: Floats | None = None
    warnings: tuple[str, ...] = ()
    reading: str = ""


def network_spec(
    fields: Mapping[str, ColumnSpec], columns: Columns, needs: tuple[tuple[str, ...], ...] = ()
) -> TableSpec:
    spec = TableSpec(
        fields, needs, choose(columns, fields, "network.columns", _ANY), "network.columns", shared=True
    )
    # `network.columns` serves several files, but column numbers in it can describe only one. If it numbers a
    # field that this kind of file cannot have, the numbers are meant for another file, and are ignored.
    numbered = TableSpec(_ANY, chosen=choose(columns, _ANY, "network.columns", _ANY)).numbered
    return spec if len(spec.numbered) == len(numbered) else spec.by_name


def read_cpu(table: TextTable) -> Floats:
    cpu = read_numbers(table, "cpu", optional=True)
    # A column of cores or of gigahertz would otherwise pass for a very slow processor.
    table.refuse(
        (cpu < 1000) & without_unit(table, "cpu"),
        "cpu",
        '{} is not plausible in Hz; give the unit, as in "2 GHz" or a header "cpu (GHz)"',
    )
    table.reject_rows(cpu == 0, "cpu", "a CPU of {} does no work; write a frequency above 0")
    return cpu


def _read_power(table: TextTable) -> Floats:
    power = read_numbers(table, "power", optional=True, signed=True)
    # No handset sends at 5 W, so a number of 5 or more without a unit is probably in dBm or milliwatts.
    table.refuse(
        (power <= 0) | ((power >= 5) & without_unit(table, "power")),
        "power",
        '{} is not plausible in watts; give the unit, as in "23 dBm" or a header "power (dBm)"',
    )
    return power


def read_devices(source: Source, hints: Hints, columns: Columns, area: Area | None = None) -> DeviceList:
    """Reads a list of devices. Without names, each is numbered by its row in the whole file, from 1."""
    spec = network_spec(_DEVICE | POSITION_FIELDS | _TRAITS, columns, PAIRS)
    return read_table(source, hints, spec).convert(lambda table: _to_devices(table, spec, area))


def _to_devices(table: TextTable, spec: TableSpec, area: Area | None) -> DeviceList:
    table.drop_empty("device", *_TRAITS)
    cut_out(table, spec, area)
    if "device" in table:
        names = unique_names(
            table, "device", "list each device once, or name another column in network.columns"
        )
    else:
        names = table.ordinals()
    positions = read_positions(table, spec, optional=False)
    cpu = read_cpu(table) if "cpu" in table else None
    power = _read_power(table) if "power" in table else None
    rate = read_numbers(table, "rate", optional=True) if "rate" in table else None
    table.warn_of_unused()
    reading = table.describe(counted(len(names), "device"))
    return DeviceList(tuple(names), positions, cpu, power, rate, tuple(table.warnings), reading)
