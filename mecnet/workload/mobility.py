"""Moving devices: where each one is at a given time, and so its station and distance."""

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.files.places import Positions
from mecnet.scenario import limits
from mecnet.scenario.distributions import Constant
from mecnet.scenario.geometry import EARTH_RADIUS, Nearest, distance, in_space
from mecnet.scenario.model import Scenario
from mecnet.workload.population import draw
from mecnet.workload.randomness import Randomness, Uniforms


class Tracks:
    """Devices move in straight lines between known points, and stand still before and after them."""

    def __init__(self, scenario: Scenario, randomness: Randomness) -> None:
        layout = scenario.layout
        self._geographic = layout.topology.positions.geographic
        self._nearest = Nearest(layout.names, layout.topology.positions)
        if layout.moves:
            device, time, points = layout.moves.device, layout.moves.time, in_space(layout.moves.positions)
        else:
            device, time, points = _waypoints(scenario, randomness)
        self._time, self._points = time, points
        self._first = np.searchsorted(device, np.arange(len(layout.home) + 1))
        # Complex numbers sort by their real part, then their imaginary one: by device, then time.
        self._keys = device + 1j * time

    def __len__(self) -> int:
        return len(self._time)

    def locate(self, device: Ints, time: Floats) -> tuple[Ints, Floats]:
        """The nearest station, and the distance to it."""
        after = np.searchsorted(self._keys, device + 1j * time, side="right")
        first, last = self._first[device], self._first[device + 1] - 1
        before, after = np.clip(after - 1, first, last), np.clip(after, first, last)
        span = self._time[after] - self._time[before]
        done = np.divide(time - self._time[before], span, out=np.zeros(len(time)), where=span > 0)
        points = self._points[before] + done[:, None] * (self._points[after] - self._points[before])
        if self._geographic:
            points *= EARTH_RADIUS / np.linalg.norm(points, axis=1, keepdims=True)
        return self._nearest(points)


class _Area:
    """Where waypoints fall: the disc of a lone station, or else a box around stations and devices."""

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
        u = np.column_stack([uniforms("waypoint x"), uniforms("waypoint y")])
        if self._disc:
            angle = 2 * np.pi * u[:, 1]
            ray = np.sqrt(u[:, :1]) * np.column_stack([np.cos(angle), np.sin(angle)])
            points = self._low + self._margin * ray
        else:
            points = self._low - self._margin + u * (self._high - self._low + 2 * self._margin)
        return in_space(Positions(points, self._geographic))


def _waypoints(scenario: Scenario, randomness: Randomness) -> tuple[Ints, Floats, Floats]:
    """Random waypoint: pick a point and a speed, go there, pause, and again."""
    layout, mobility, area = scenario.layout, scenario.settings.mobility, _Area(scenario)
    assert mobility is not None and mobility.speed is not None
    count, geographic = len(layout.home), layout.topology.positions.geographic
    here = in_space(layout.listed.positions) if layout.listed else area.draw(randomness.span(0, count))
    now = np.zeros(count)
    parts = [(np.arange(count), now, here)]
    leg = 0
    while len(moving := np.flatnonzero(now < scenario.duration)):
        leg += 1
        uniforms = randomness.span(leg * count, count)
        there = area.draw(uniforms)
        arrived = now + distance(here, there, geographic) / draw(mobility.speed, uniforms, "speed", count)
        now = arrived + draw(mobility.pause or Constant(0.0), uniforms, "pause", count)
        if not (now > 0).any():
            break  # The area is a single point.
        if leg == 10:
            legs = count * scenario.duration * leg / float(np.median(now))
            limits.check("mobility.speed", legs, limits.WAYPOINTS, "waypoints")
        parts += [(moving, time[moving], there[moving]) for time in (arrived, now)]
        here = there
    device, time, points = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(device, kind="stable")
    return device[order], time[order], points[order]
