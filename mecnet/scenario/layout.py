"""Lays out the stations, their devices and the backhaul. A lone station is a network with one node."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files.graphs.edges import Edge
from mecnet.files.moves import Moves, read_moves
from mecnet.files.places import DeviceList, read_devices
from mecnet.files.positions import Positions, parse_area
from mecnet.files.topology import Topology, read_topology
from mecnet.files.visits import Visits
from mecnet.scenario import limits
from mecnet.scenario.geometry import Nearest, hexagons, in_space
from mecnet.scenario.inputs import Inputs
from mecnet.scenario.processors import station_powers, station_speedups
from mecnet.scenario.routes import DownloadTree, direct_routes, shortest_routes
from mecnet.scenario.schema import NetworkTable, Settings
from mecnet.speedup import Speedups
from mecnet.units import Bits

# A median distance from devices to their stations above this many metres gets a warning. No cell is so large,
# and swapping latitude and longitude usually moves a device much farther.
_FAR = 200_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """A scenario's stations and devices, as arrays.

    By station: `cpu` is the speed of one core, `counts` the number of devices at the start, and `speedups`
    and `storage` are as in the scenario. `power` has a row of idle and a row of busy powers, or is None if
    they are unknown.

    By device: `home` is its station, and `distance` its distance from that station if a file lists the
    devices. `presence` has the times from and until which it exists, infinite at an open end, or is None if
    all devices exist throughout. `presence` and `moves` are on the run's clock.
    """

    topology: Topology
    routes: DownloadTree
    cpu: Floats
    speedups: Speedups
    power: Floats | None
    storage: Floats
    counts: Ints
    home: Ints
    listed: DeviceList | None = None
    distance: Floats | None = None
    moves: Moves | None = None
    presence: Floats | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.topology.names

    @property
    def visits(self) -> Visits | None:
        """The intervals in which each device exists, without its time outside `network.area`. It is None if
        all devices exist throughout."""
        return self.moves.visits if self.moves and self.presence is not None else None

    def present(self, count: int | None) -> Ints:
        """Returns the indices of the active devices, which are the first `count` of each station. If `count`
        is None, each station has the number that it starts with. If a file lists the devices, all are
        returned."""
        if self.listed is not None:
            return np.arange(len(self.home))
        rank = np.arange(len(self.home)) - np.searchsorted(self.home, self.home)
        return np.flatnonzero(rank < (self.counts[self.home] if count is None else count))

    def by_place(self) -> Ints:
        """Returns the devices' indices, ordered by their stations' positions, so that the order does not
        depend on a file's. Stations are sorted by first coordinate, then second coordinate, then name.

        Stations without coordinates come last, and the cells of `network.grid` stay in their numbered order.
        """
        if self.topology.format == "generated":
            return np.arange(len(self.home))
        first, second = self.topology.positions.points.T
        rank = np.argsort(np.lexsort((np.array(self.names), second, first)))
        return np.argsort(rank[self.home], kind="stable")


def _generated(names: list[str], positions: Positions, pairs: list[tuple[int, int]]) -> Topology:
    return Topology(
        names=tuple(names),
        positions=positions,
        overrides=({},) * len(names),
        links=tuple(Edge(a, b, None, None) for a, b in pairs),
        is_graph=bool(pairs),
        format="generated",
        warnings=(),
    )


def _topology(network: NetworkTable, inputs: Inputs) -> Topology:
    if file := network.stations or network.graph:
        return inputs.read(file, read_topology, network.columns or {}, parse_area(network.area))
    if network.grid and network.spacing:
        limits.check("network.grid", network.grid, limits.GRID_CELLS, "cells")
        names = [f"cell-{number}" for number in range(network.grid)]
        return _generated(names, *hexagons(network.grid, network.spacing))
    return _generated(["bs"], Positions(np.zeros((1, 2)), geographic=False), [])


def _per_station(topology: Topology, key: str, default: float) -> Floats:
    return np.array([row.get(key, default) for row in topology.overrides], dtype=float)


def _routes(
    settings: Settings, network: NetworkTable, topology: Topology, warnings: list[str]
) -> DownloadTree:
    if topology.is_graph:
        provider = network.provider or (topology.names[0] if network.grid else None)
        routes = shortest_routes(topology, provider, network.link_rate)
    elif network.provider and not network.grid:
        raise InputError("network.provider: applies only to a graph or a grid; remove it")
    else:
        routes = direct_routes(len(topology.names), network.link_rate)
    if cut_off := [name for name, ok in zip(topology.names, routes.reachable, strict=True) if not ok]:
        warnings.append(f"Stations that cannot reach the provider cache nothing: {limits.some(cut_off)}.")
    if not settings.station.preinstalled or settings.controller:
        unrated = int((np.isinf(routes.rate) & (routes.parent >= 0)).sum())
        if not any(isinstance(program.size, Bits) for program in settings.programs):
            if topology.is_graph or network.link_rate:
                warnings.append('Sizes have no unit, so downloads take no time; write them as "20 MB".')
        elif unrated:
            warnings.append(f"{unrated} links in use have no rate and limit nothing; set network.link_rate.")
    return routes


def _first_places(moves: Moves) -> DeviceList:
    first = np.searchsorted(moves.device, np.arange(len(moves.names)))
    positions = replace(moves.positions, points=moves.positions.points[first])
    return DeviceList(names=moves.names, positions=positions)


def _check_located(topology: Topology, devices: Positions | None, key: str, warnings: list[str]) -> None:
    missing = np.isnan(topology.positions.points[:, 0])
    if missing.all():
        raise InputError(f"{key}: no station has coordinates, so devices cannot find the nearest")
    if devices is not None and devices.geographic != topology.positions.geographic:
        raise InputError(
            f"{key}: devices and stations must both be in latitude and longitude, or both in x and y "
            "(as a grid and a lone station are); "
            'if a file\'s x and y are degrees, set files.coordinates = "degrees"'
        )
    if names := [name for name, gone in zip(topology.names, missing, strict=True) if gone]:
        warnings.append(f"No device attaches to stations without coordinates: {limits.some(names)}.")
    if any("devices" in row for row in topology.overrides):
        warnings.append(f"The stations' own numbers of devices give way to their positions ({key}).")


def build_layout(settings: Settings, inputs: Inputs, count: int | None, most: int) -> Layout:
    """Builds the layout of stations and devices. Each station starts with `count` devices, unless a file
    gives its number or lists the devices. `most` is the highest `devices.count` that any event sets, or 0,
    and each station gets at least that many devices, of which the extra ones start inactive."""
    network, warnings = settings.network or NetworkTable(), inputs.warnings
    topology = _topology(network, inputs)
    stations, storage = len(topology.names), settings.station.storage
    moves = listed = distance = None
    area = parse_area(network.area)
    if settings.mobility and settings.mobility.file:
        moves = inputs.read(settings.mobility.file, read_moves, network.columns or {}, area, many=True)
        listed = _first_places(moves)
    elif network.devices:
        listed = inputs.read(network.devices, read_devices, network.columns or {}, area)
    if area and not listed and (topology.is_graph or not (network.stations or network.graph)):
        raise InputError("network.area: cuts only a list of stations, of devices or of moves; remove it")
    if listed or settings.mobility:
        key = "network.devices" if network.devices else "mobility"
        _check_located(topology, listed.positions if listed else None, key, warnings)
    if listed:
        home, distance = Nearest(topology.names, topology.positions)(in_space(listed.positions))
        counts = np.bincount(home, minlength=stations)
        if len(topology.names) > 1 and (far := float(np.median(distance))) > _FAR:
            warnings.append(
                f"Half the devices are over {far / 1000:,.0f} km from any station; "
                "check that the files are of one place, and that no coordinates are swapped."
            )
        if settings.devices.count:
            warnings.append(f"devices.count is not used: the file lists {len(home):,} devices.")
    else:
        if count is None and not all("devices" in row for row in topology.overrides):
            raise InputError("devices.count: missing; say how many devices a station has")
        limits.check("devices.count", max(count or 0, most), limits.DEVICES, "devices")
        wanted = _per_station(topology, "devices", count or 0)
        limits.check("devices.count", np.maximum(wanted, most).sum(), limits.DEVICES, "devices")
        counts = wanted.astype(np.int64)
        home = np.repeat(np.arange(stations), np.maximum(counts, most))
    if not counts.any():
        raise InputError("network: no station has a device")
    speedups = station_speedups(settings.station, topology)
    return Layout(
        topology=topology,
        routes=_routes(settings, network, topology, warnings),
        cpu=_per_station(topology, "cpu", settings.station.cpu) * speedups.each(lambda each: each.unit),
        speedups=speedups,
        power=station_powers(settings.station, topology, speedups),
        storage=_per_station(topology, "storage", math.inf if storage is None else storage),
        counts=counts,
        home=home,
        listed=listed,
        distance=distance,
        moves=moves,
    )
