"""Computes distances and finds nearest stations, on a plane or on the globe."""

import math

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.files.positions import Positions

EARTH_RADIUS = 6_371_008.8


def in_space(positions: Positions) -> Floats:
    """Converts positions to 3D points in metres. The nearest point in a straight line is then also the
    nearest along the surface."""
    first, second = positions.points.T
    if not positions.geographic:
        return np.column_stack([first, second, np.zeros(len(first))])
    latitude, longitude = np.radians(first), np.radians(second)
    ring = np.cos(latitude)
    unit: Floats = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return EARTH_RADIUS * unit


def distance(a: Floats, b: Floats, geographic: bool) -> Floats:
    """Returns the distance in metres along the surface between 3D points from `in_space`. The surface is the
    globe if `geographic`, and otherwise a plane."""
    x, y, z = np.moveaxis(np.square(a - b), -1, 0)
    return along_surface(np.sqrt(x + y + z), geographic)


def along_surface(chord: Floats, geographic: bool) -> Floats:
    """Converts the straight-line distance between two points to their distance along the surface, in
    metres."""
    if not geographic:
        return chord
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS), 1))


class Nearest:
    """Finds the station nearest to each point. Of stations at the same position, the first by name is
    chosen."""

    def __init__(self, names: tuple[str, ...], positions: Positions) -> None:
        from scipy.spatial import KDTree

        self._points, self._geographic = in_space(positions), positions.geographic
        by_name = np.argsort(names)
        located = by_name[~np.isnan(self._points[by_name, 0])]
        self.sites, first = np.unique(self._points[located], axis=0, return_index=True)
        self.stations = located[first]
        self._tree = KDTree(self.sites)

    def __call__(self, points: Floats) -> tuple[Ints, Floats]:
        """Returns the index of the station nearest to each 3D point, and its distance from the point in
        metres."""
        station = self.stations[self._tree.query(points)[1]]
        return station, distance(points, self._points[station], self._geographic)


def hexagons(count: int, spacing: float) -> tuple[Positions, list[tuple[int, int]]]:
    """Returns the centres of the `count` most central cells of a hexagonal grid, `spacing` metres apart, and
    the index pairs of adjacent cells."""
    span = range(-math.isqrt(count) - 1, math.isqrt(count) + 2)
    centre = {(q, r): (q + r / 2, r * math.sqrt(3) / 2) for q in span for r in span}

    def outwards(cell: tuple[int, int]) -> tuple[int, float]:
        (q, r), (x, y) = cell, centre[cell]
        return q * q + q * r + r * r, math.atan2(y, x) % math.tau

    index = {cell: i for i, cell in enumerate(sorted(centre, key=outwards)[:count])}
    pairs = [
        (i, index[q + dq, r + dr])
        for (q, r), i in index.items()
        for dq, dr in ((1, 0), (0, 1), (-1, 1))
        if (q + dq, r + dr) in index
    ]
    return Positions(spacing * np.array([centre[cell] for cell in index]), geographic=False), pairs
