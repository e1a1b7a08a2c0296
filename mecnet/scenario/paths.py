"""Finds the paths between stations: over a graph's links, or by direct links if there is no graph."""

import heapq
import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mecnet.files.topology import Topology
from mecnet.scenario.geometry import distance, in_space
from mecnet.scenario.routes import FIBRE_SPEED, backhaul_graph

_REMEMBERED = 100_000


class Hop(NamedTuple):
    """A link between the nodes numbered `a` and `b`, with the lower number first, and its rate in bit/s."""

    a: int
    b: int
    rate: float


class Path(NamedTuple):
    """A path to the station `end`, with its propagation delay and those of its links that have a finite
    rate."""

    end: int
    delay: float
    hops: tuple[Hop, ...]


def _hops(a: int, b: int, rate: float) -> tuple[Hop, ...]:
    return (Hop(min(a, b), max(a, b), rate),) if math.isfinite(rate) else ()


def _ranks(names: tuple[str, ...]) -> list[int]:
    """Returns each station's position in alphabetical order, which breaks ties between equally distant
    neighbours.

    Among such neighbours, a station prefers the names that follow its own, wrapping round from the last to
    the first. The choice therefore does not depend on the file's order, and the stations do not all pick the
    same neighbour.
    """
    rank = {name: i for i, name in enumerate(sorted(names))}
    return [rank[name] for name in names]


class GraphPaths:
    """Finds shortest paths over a graph's links. Each search stops as soon as it has the paths asked for."""

    def __init__(self, topology: Topology, default_rate: float | None) -> None:
        index = {name: i for i, name in enumerate(topology.names)}
        graph = backhaul_graph(topology, default_rate)
        self._rank = _ranks(topology.names)
        self._links = [
            [(index[end], link["weight"], link["delay"], link["rate"]) for end, link in graph[name].items()]
            for name in topology.names
        ]
        self._known: dict[tuple[int, int], Path | None] = {}

    def _outwards(self, start: int) -> Iterator[Path]:
        rank, count, seen = self._rank, len(self._rank), set()
        heap = [(0.0, 0, 0, 0.0, Path(start, 0.0, ()))]
        while heap:
            *_, length, path = heapq.heappop(heap)
            if path.end in seen:
                continue
            seen.add(path.end)
            yield path
            for end, weight, delay, rate in self._links[path.end]:
                if end not in seen:
                    longer = Path(end, path.delay + delay, path.hops + _hops(path.end, end, rate))
                    turn = (rank[end] - rank[start]) % count
                    entry = (round(length + weight, 14), turn, rank[path.end], length + weight, longer)
                    heapq.heappush(heap, entry)

    def nearest(self, reach: int) -> list[list[Path]]:
        """Returns each station's paths to its `reach` nearest stations, nearest first, or to fewer if no more
        are connected."""
        return [list(islice(self._outwards(start), 1, reach + 1)) for start in range(len(self._rank))]

    def between(self, a: int, b: int) -> Path | None:
        """Returns the path between two stations, or None if no links join them."""
        if (a, b) not in self._known:
            if len(self._known) >= _REMEMBERED:
                self._known.clear()
            self._known[a, b] = next((path for path in self._outwards(a) if path.end == b), None)
        return self._known[a, b]


class DirectPaths:
    """The paths where there is no graph: each pair of stations has a link of its own. If a station has no
    coordinates, its links have no propagation delay, but rank last when the nearest neighbours are chosen."""

    def __init__(self, topology: Topology, rate: float | None) -> None:
        self._points, self._geographic = in_space(topology.positions), topology.positions.geographic
        self._rank = np.array(_ranks(topology.names))
        self._rate = rate or math.inf

    def _path(self, a: int, b: int, metres: float) -> Path:
        return Path(b, 0.0 if math.isnan(metres) else metres / FIBRE_SPEED, _hops(a, b, self._rate))

    def nearest(self, reach: int) -> list[list[Path]]:
        """Returns each station's direct paths to at most `reach` other stations, nearest first."""
        from scipy.spatial import KDTree

        points, rank, count = self._points, self._rank, len(self._rank)
        located = np.flatnonzero(~np.isnan(points[:, 0]))
        near = {}
        if len(located) > reach:
            tree = KDTree(points[located])
            radius = tree.query(points[located], [reach + 1])[0][:, 0]
            near = dict(zip(located, tree.query_ball_point(points[located], radius + 1e-5), strict=True))
        ways = []
        for start in range(count):
            others = located[near[start]] if start in near else np.arange(count)
            others = others[others != start]
            metres = distance(points[start], points[others], self._geographic)
            order = np.lexsort(((rank[others] - rank[start]) % count, metres.round(6)))[:reach]
            ways.append([self._path(start, int(others[i]), float(metres[i])) for i in order])
        return ways

    def between(self, a: int, b: int) -> Path:
        if a == b:
            return Path(b, 0.0, ())
        return self._path(a, b, float(distance(self._points[a], self._points[b], self._geographic)))
