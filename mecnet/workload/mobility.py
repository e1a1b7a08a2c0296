"""Moving devices: where each one is at a given time, and so its station and distance."""

from weakref import WeakKeyDictionary

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.geometry import EARTH_RADIUS, Nearest, along_surface, in_space
from mecnet.scenario.layout import Layout
from mecnet.scenario.model import Scenario
from mecnet.workload.randomness import Randomness
from mecnet.workload.waypoints import Paths, Walks

# With at most this many station sites, measuring the distance to each is faster than searching a tree.
_FEW_SITES = 100
# The look-up of the nearest station, and the paths from `mobility.file` if there is one. All replications
# share them.
_FIXED: WeakKeyDictionary[Layout, tuple[Nearest, Paths | None]] = WeakKeyDictionary()


def _fixed(layout: Layout) -> tuple[Nearest, Paths | None]:
    if layout not in _FIXED:
        paths = None
        if moves := layout.moves:
            first = np.searchsorted(moves.device, np.arange(len(moves.names) + 1))
            paths = Paths(first, np.ascontiguousarray(moves.time), in_space(moves.positions))
        _FIXED[layout] = Nearest(layout.names, layout.topology.positions), paths
    return _FIXED[layout]


class Tracks:
    """The paths of moving devices. A device moves in straight lines between waypoints, and stands still
    before its first and after its last."""

    def __init__(self, scenario: Scenario, randomness: Randomness) -> None:
        self._geographic = scenario.layout.topology.positions.geographic
        self._nearest, listed = _fixed(scenario.layout)
        self._paths = listed or Walks(scenario, randomness)
        everyone = np.arange(len(scenario.layout.home))
        self._starts = scenario.stays(everyone, 0.0, np.inf)[0] if scenario.standing else None

    def __len__(self) -> int:
        """The number of waypoints of all devices together."""
        return self._paths.waypoints if isinstance(self._paths, Walks) else len(self._paths.time)

    def position(self, device: Ints, time: Floats) -> Floats:
        """Returns the 3D position of each `device[i]` at `time[i]`. The times may be in any order."""
        time = time if self._starts is None else self._starts[device]
        points = self._paths.at(
            np.ascontiguousarray(device, np.int64), np.ascontiguousarray(time, np.float64)
        )
        if self._geographic:
            points *= EARTH_RADIUS / np.linalg.norm(points, axis=1, keepdims=True)
        return points

    def locate(self, device: Ints, time: Floats) -> tuple[Ints, Floats]:
        """Returns the nearest station to each `device[i]` at `time[i]`, and the distance to it in metres."""
        from mecnet.workload.paths import find_nearest

        points, nearest = self.position(device, time), self._nearest
        if len(nearest.sites) > _FEW_SITES:
            return nearest(points)
        station, chord = np.empty(len(points), np.int64), np.empty(len(points))
        if find_nearest(nearest.sites, nearest.stations, np.ascontiguousarray(points.T), station, chord):
            tied = station < 0
            station[tied] = nearest(points[tied])[0]
        return station, along_surface(chord, self._geographic)
