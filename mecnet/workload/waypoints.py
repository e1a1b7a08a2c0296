"""The random waypoint model: a device picks a point and a speed, goes there, pauses, and repeats.

A long walk is kept in memory one segment (here a "stretch") at a time. Its draws are numbered, so a segment
can be made again.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.files.positions import Positions
from mecnet.scenario import limits
from mecnet.scenario.distributions import Constant
from mecnet.scenario.geometry import EARTH_RADIUS, distance, in_space
from mecnet.scenario.model import Scenario
from mecnet.workload.identity import device_keys
from mecnet.workload.population import draw
from mecnet.workload.randomness import Randomness, Uniforms

# A segment of the walks has about `_LEGS` legs (moves between waypoints) of all devices together, but at
# least `_LEAST` for each device.
_LEGS, _LEAST = 1 << 16, 32
# Each device first walks this many legs, from which the time per leg is estimated.
_TRIAL = 10


@dataclass(frozen=True)
class Paths:
    """Devices' waypoints in 3D, sorted by device and then by time. Device d's are rows `first[d]` up to
    `first[d + 1]`."""

    first: Ints
    time: Floats
    points: Floats

    @cached_property
    def _hints(self) -> Ints:
        return self.first[:-1].copy()

    def at(self, device: Ints, time: Floats) -> Floats:
        """Returns the position of each `device[i]` at `time[i]`, as row i of a column-major array."""
        from mecnet.workload.paths import interpolate

        axes = np.empty((3, len(device)))
        interpolate(self.first, self.time, self.points, self._hints, device, time, axes)
        return axes.T


class _Area:
    """Where waypoints fall: the disc of a lone station, or else a box around the stations and devices."""

    def __init__(self, scenario: Scenario) -> None:
        layout, radio, network = scenario.layout, scenario.settings.radio, scenario.settings.network
        stations = layout.topology.positions
        self._geographic = stations.geographic
        points = np.vstack([stations.points, *([layout.listed.positions.points] if layout.listed else [])])
        self._low, self._high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        self._disc = len(points) == 1
        metres = 0.0
        if not layout.listed:
            metres = (radio and radio.radius) or ((network and network.spacing) or 0.0) / 2
        self._margin = np.array([metres, metres])
        if self._geographic:
            parallel = np.cos(np.radians(self._low[0] + self._high[0]) / 2)
            self._margin = np.degrees(self._margin / EARTH_RADIUS) / [1, parallel]

    def draw(self, uniforms: Uniforms) -> Floats:
        # A view that is stored axis by axis, since numpy is slow along an axis of two.
        u = np.array([uniforms("waypoint x"), uniforms("waypoint y")]).T
        if self._disc:
            angle = 2 * np.pi * u[:, 1]
            ray = np.sqrt(u[:, :1]) * np.array([np.cos(angle), np.sin(angle)]).T
            points = self._low + self._margin * ray
        else:
            points = self._low - self._margin + u * (self._high - self._low + 2 * self._margin)
        return in_space(Positions(points, self._geographic))


_AREAS: WeakKeyDictionary[Scenario, _Area] = WeakKeyDictionary()


class Walks:
    """The random walks of all devices. Each walks until the scenario's duration has passed, and then
    stays."""

    def __init__(self, scenario: Scenario, randomness: Randomness) -> None:
        if scenario not in _AREAS:
            _AREAS[scenario] = _Area(scenario)
        self._scenario, self._randomness, self._area = scenario, randomness, _AREAS[scenario]
        layout = scenario.layout
        count = self._count = len(layout.home)
        here = in_space(layout.listed.positions) if layout.listed else self._area.draw(self._draws(0, 1))
        self.waypoints = count
        # For each segment of the walks: the number of its first leg, its count of legs, and the time and the
        # position at which each device begins it.
        self._stretches: list[tuple[int, int, Floats, Floats]] = []
        self._held: dict[int, Paths] = {}
        now, walked = np.zeros(count), 0
        while not self._stretches or self._goes_on(now, walked):
            first, start, times, points = walked, (now, here), [now[:, None]], [here[:, None]]
            while self._goes_on(now, walked) and (room := max(_LEGS // count, _LEAST) - (walked - first)):
                legs = min(self._likely_legs(now, walked), room, max(_LEGS // count, 1))
                time, point = self._walk(walked, legs, now, here)
                self.waypoints += 2 * int((time[:, :-1:2] < scenario.duration).sum())
                if walked == first:
                    times, points = [time], [point]
                else:
                    times.append(time[:, 1:])
                    points.append(point[:, 1:])
                walked, now, here = walked + legs, time[:, -1].copy(), point[:, -1].copy()
            self._stretches.append((first, walked - first, *start))
            if not first:
                self._held[0] = _paths(
                    *(parts[0] if len(parts) == 1 else np.hstack(parts) for parts in (times, points))
                )
        if len(self._stretches) > 1:
            self._starts = np.column_stack([stretch[2] for stretch in self._stretches])
            self._begins = self._starts.min(axis=0)
            self._ends = np.append(self._starts.max(axis=0)[1:], np.inf)

    def _goes_on(self, now: Floats, walked: int) -> bool:
        """Whether some device's walk is still shorter than the run. It is false if the area is one point,
        where legs take no time."""
        return bool(now.min() < self._scenario.duration and (not walked or now.any()))

    def _likely_legs(self, now: Floats, walked: int) -> int:
        """Estimates, with a margin, how many more legs to draw so that every device's walk lasts to the end
        of the run. `now` is the time that each device has reached after `walked` legs."""
        if walked < _TRIAL:
            return _TRIAL - walked
        duration, pace = self._scenario.duration, max(float(np.median(now)) / walked, 1e-300)
        limits.check("mobility.speed", self._count * duration / pace, limits.WAYPOINTS, "waypoints")
        return int(min(1.25 * (duration - now.min()) / pace, 1e9)) + 4

    def _draws(self, first: int, legs: int) -> Uniforms:
        """Returns a function that gives, for a purpose such as speed, one uniform draw for every device on
        each of `legs` legs (moves between waypoints) from number `first` on, leg by leg."""
        keyed = self._randomness.keyed(device_keys(self._scenario), np.arange(first, first + legs)[:, None])
        return lambda purpose: keyed(purpose).ravel()

    def _walk(self, walked: int, legs: int, now: Floats, here: Floats) -> tuple[Floats, Floats]:
        """Draws the next `legs` legs (moves between waypoints) of all devices, which have done `walked` legs
        and are at the points `here` at the times `now`.

        Returns times and 3D points, with a row for each device: its start, and then each leg's arrival and
        the end of the pause that follows.
        """
        from mecnet.workload.paths import lay_out

        scenario, count = self._scenario, self._count
        mobility, geographic = scenario.settings.mobility, scenario.layout.topology.positions.geographic
        assert mobility is not None and mobility.speed is not None
        uniforms = self._draws(walked + 1, legs)
        stops = np.concatenate([here, self._area.draw(uniforms)])
        lengths = distance(stops[:-count], stops[count:], geographic)
        walks = lengths / draw(mobility.speed, uniforms, "speed", legs * count)
        pauses = draw(mobility.pause or Constant(0.0), uniforms, "pause", legs * count)
        time, points = np.empty((count, 2 * legs + 1)), np.empty((count, 2 * legs + 1, 3))
        lay_out(now, np.ascontiguousarray(stops), walks, pauses, float(scenario.duration), time, points)
        return time, points

    def _stretch(self, number: int, latest: float) -> Paths:
        """Returns one segment of all devices' walks, and makes it again if it is not cached. The cache keeps
        the segments in use at the `latest` time, and the last two asked for."""
        paths = self._held.pop(number, None)
        if paths is None:
            for old in list(self._held)[:-1]:
                if not self._begins[old] <= latest <= self._ends[old]:
                    del self._held[old]
            paths = _paths(*self._walk(*self._stretches[number]))
        self._held[number] = paths
        return paths

    def at(self, device: Ints, time: Floats) -> Floats:
        """Returns the 3D position of each `device[i]` at `time[i]`. The times may be in any order."""
        if len(self._stretches) == 1:
            return self._held[0].at(device, time)
        from mecnet.workload.paths import find_stretches

        stretch, points = np.empty(len(device), np.int64), np.empty((len(device), 3))
        find_stretches(self._starts, device, time, stretch)
        latest = float(time.max(initial=0))
        for number in np.unique(stretch).tolist():
            rows = np.flatnonzero(stretch == number)
            points[rows] = self._stretch(number, latest).at(device[rows], time[rows])
        return points


def _paths(time: Floats, points: Floats) -> Paths:
    return Paths(np.arange(len(time) + 1) * time.shape[1], time.ravel(), points.reshape(-1, 3))
