"""Reads coordinates in degrees or metres, and keeps the rows of a file that lie in `network.area`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.errors import InputError, about
from mecnet.files import limits
from mecnet.files.source import Hints
from mecnet.files.tables.grid import empty
from mecnet.files.tables.headers import ColumnSpec, TableSpec, key
from mecnet.files.tables.numbers import read_numbers, without_unit
from mecnet.files.tables.table import TextTable
from mecnet.notes import Note
from mecnet.units import in_full, parse_quantity

DEGREES, METRES = ("latitude", "longitude"), ("x", "y")
PAIRS = (DEGREES, METRES)
POSITION_FIELDS = {
    "latitude": ColumnSpec("number", "lat lat_deg latitude_deg"),
    "longitude": ColumnSpec("number", "lon lng long lon_deg longitude_deg"),
    "x": ColumnSpec("length", "pos_x x_pos x_coord x_coordinate easting"),
    "y": ColumnSpec("length", "pos_y y_pos y_coord y_coordinate northing"),
}
WILD = "Fixes that are off the globe, or at latitude and longitude 0, are left out."
SAY_WHICH = 'set files.coordinates to "degrees" (x is the longitude) or "metres"'


@dataclass(frozen=True)
class Positions:
    """Points, one to a row: latitude and longitude in degrees if `geographic`, and otherwise x and y in
    metres. An unknown position is nan."""

    points: Floats
    geographic: bool

    @property
    def located(self) -> Bools:
        return ~np.isnan(self.points[:, 0])


class OutsideError(InputError):
    """The error for a file that has no row within `network.area`."""


@dataclass(frozen=True)
class Area:
    """The rectangle of `network.area`, given by two corners. Coordinates are ordered as in `Positions`."""

    low: tuple[float, float]
    high: tuple[float, float]
    geographic: bool

    def contains(self, name: str, positions: Positions) -> Bools:
        """Marks the positions that lie inside the area. `name` is their file's name, for an error message."""
        if positions.geographic != self.geographic:
            pair = " and ".join(DEGREES if positions.geographic else METRES)
            raise InputError(f"network.area: {name} is in {pair}; give the area in those")
        within = (positions.points >= self.low) & (positions.points <= self.high)
        inside: Bools = within[:, 0] & within[:, 1]
        return inside

    def missed(self, name: str, positions: Positions) -> OutsideError:
        known = positions.points[positions.located]
        around = ", around {:g} and {:g}".format(*np.median(known, axis=0)) if len(known) else ""
        return OutsideError(f"network.area: all of {name} is outside it{around}; move or widen the area")


def parse_area(table: Mapping[str, object] | None) -> Area | None:
    if table is None:
        return None
    spellings = TableSpec(POSITION_FIELDS).spellings
    sides = {spellings.get(key(name), (name, 0))[0]: side for name, side in table.items()}
    if not (pair := next((pair for pair in PAIRS if set(pair) == set(sides) and len(table) == 2), None)):
        raise InputError(
            "network.area: give latitude and longitude, or x and y, "
            "as in { latitude = [53.4, 53.7], longitude = [9.7, 10.3] }"
        )
    ends = []
    for name in pair:
        side = sides[name]
        with about(f"network.area.{name}"):
            if not isinstance(side, list | tuple) or len(side) != 2:
                raise ValueError("write it as [lowest, highest]")
            low, high = (parse_quantity(end, POSITION_FIELDS[name].kind or "number") for end in side)
            if low >= high:
                raise ValueError(
                    f"{in_full(low)} is not below {in_full(high)}; write it as [lowest, highest]"
                )
        ends.append((low, high))
    return Area((ends[0][0], ends[1][0]), (ends[0][1], ends[1][1]), pair == DEGREES)


def could_be_degrees(xy: Floats) -> bool:
    known = xy[~np.isnan(xy[:, 0])]
    return bool(len(known) and (abs(known) <= (180, 90)).all())


def from_xy(name: str, xy: Floats, hints: Hints, warnings: list[str]) -> Positions:
    """Makes positions from `xy`, whose rows are an x and a y that have no unit. They are read as metres,
    unless `files.coordinates` is "degrees" and they are in range for a longitude (x) and a latitude (y)."""
    if hints.coordinates == "degrees" and could_be_degrees(xy):
        return Positions(np.ascontiguousarray(xy[:, ::-1]), geographic=True)
    if hints.coordinates == "degrees" and could_be_degrees(xy[:, ::-1]):
        warnings.append(
            f"{name}: x and y are read as metres, since y is too large for a latitude; "
            "if x is the latitude, say so in network.columns"
        )
    if not hints.coordinates and _look_like_degrees(xy):
        warnings.append(f"{name}: x and y are read as metres, but look like degrees; {SAY_WHICH}")
    return Positions(xy, geographic=False)


def _look_like_degrees(xy: Floats) -> bool:
    """Whether x and y look like degrees: they are in range, not all whole, and either very close together or
    far from the origin, which is rare for positions in metres."""
    if not (could_be_degrees(xy) or could_be_degrees(xy[:, ::-1])):
        return False
    known = xy[~np.isnan(xy[:, 0])]
    extent = np.ptp(known, axis=0).max()
    return bool(len(known) > 1 and (known % 1).any() and extent < max(5, abs(known.mean(axis=0)).max()))


def position_columns(table: TextTable, spec: TableSpec) -> tuple[str, str] | None:
    pairs = [pair for pair in PAIRS if all(name in table for name in pair)]
    if not pairs:
        for pair in PAIRS:
            for name, other in (pair, pair[::-1]):
                if name in table:
                    raise InputError(
                        f"{table.name} has '{name}' but no '{other}'; add it, or name it in network.columns"
                    )
        return None
    # Latitude and longitude are preferred, unless only x and y have values or the user chose those columns.
    pairs = [pair for pair in pairs if not empty(table.columns[pair[0]].cells).all()] or pairs
    chosen = {key(wanted) for wanted in spec.chosen.values()}
    return max(pairs, key=lambda pair: any(key(table.columns[name].header) in chosen for name in pair))


def _as_given(table: TextTable, pair: tuple[str, str], *, optional: bool) -> Positions:
    points = np.column_stack([read_numbers(table, name, optional=optional, signed=True) for name in pair])
    if pair == METRES and not (abs(points) > 180).any() and without_unit(table, "x").any():
        return from_xy(table.name, points, table.hints, table.warnings)
    return Positions(points, geographic=pair == DEGREES)


def cut_out(table: TextTable, spec: TableSpec, area: Area | None) -> None:
    """Keeps only a table's rows that lie in the area, so that faults in the others do not matter."""
    if area and (pair := position_columns(table, spec)):
        positions = _as_given(table.copy(), pair, optional=True)
        if not (inside := area.contains(table.name, positions)).any():
            raise area.missed(table.name, positions)
        if not inside.all():
            table.warnings.append(
                Note(f"{table.name}: {inside.sum():,} of {len(inside):,} rows are in network.area")
            )
        table.keep(inside)


def drop_wild(table: TextTable, spec: TableSpec, area: Area | None) -> None:
    """Drops the rows that a GPS receiver logs when it has no position: coordinates that are out of range, or
    both 0. It does so only if `area` and the table are both in degrees, and keeps any such row inside
    `area`."""
    if area and area.geographic and position_columns(table, spec) == DEGREES:
        positions = _as_given(table.copy(), DEGREES, optional=True)
        wild = (abs(positions.points) > (90, 180)).any(axis=1) | (positions.points == 0).all(axis=1)
        wild &= ~area.contains(table.name, positions)
        if wild.all():
            raise area.missed(table.name, positions)
        if wild.any():
            table.warnings.append(WILD)
        table.keep(~wild)


def read_positions(table: TextTable, spec: TableSpec, *, optional: bool) -> Positions:
    if not (pair := position_columns(table, spec)):
        return Positions(np.full((len(table), 2), np.nan), geographic=False)
    positions = _as_given(table, pair, optional=optional)
    points, unknown = positions.points, np.isnan(positions.points)
    if positions.geographic:
        table.units |= {table.columns[name].header: "in degrees" for name in pair}
    for axis, name in enumerate(pair[::-1] if positions.geographic and pair == METRES else pair):
        table.reject_rows(
            unknown[:, axis] & ~unknown[:, 1 - axis], name, "one coordinate is missing; give both or neither"
        )
        bound = (90, 180)[axis] if positions.geographic else limits.METRES
        mend = (
            "check the unit, and that the two coordinates are not swapped; network.area leaves stray rows out"
        )
        table.reject_rows(abs(points[:, axis]) > bound, name, f"{{}} is outside ±{bound:,.0f}; {mend}")
    if positions.geographic and (zero := (points == 0).all(axis=1)).any() and (abs(points) > 5).any():
        row = table.row(int(zero.argmax()))
        table.warnings.append(
            f"{table.name}, {row}: latitude and longitude 0 are in the Atlantic; check them"
        )
    return positions
