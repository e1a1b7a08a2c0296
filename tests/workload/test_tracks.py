"""Where moving devices are, against a plain walk that takes one leg at a time."""

import tracemalloc

import numpy as np
import pytest

import mecnet
from mecnet.workload import waypoints
from mecnet.workload.identity import device_draws
from mecnet.workload.mobility import Tracks
from mecnet.workload.randomness import Randomness


def walking(duration, grid=7):
    return mecnet.load(
        {
            "station": {"cpu": 1e9},
            "programs": [{"name": "p", "workload": 1e8}],
            "devices": {"count": 3, "cpu": 1e8, "theta": 1e-9},
            "network": {"grid": grid, "spacing": 500},
            "mobility": {"speed": {"dist": "uniform", "low": 2, "high": 20}, "pause": 7},
            "arrivals": {"process": "poisson", "rate": 1e-3, "duration": duration},
        }
    )


def plain_walk(scenario, device):
    """Times and points, from the same draws."""
    sites, randomness = scenario.layout.topology.positions.points, Randomness(5, 0)
    low, high = sites.min(axis=0) - 250, sites.max(axis=0) + 250

    def leg(number):
        x, y, speed = (
            device_draws(scenario, randomness, number)(p)[device]
            for p in ("waypoint x", "waypoint y", "speed")
        )
        return low + (x, y) * (high - low), 2 + 18 * speed

    times, points = [0.0], [leg(0)[0]]
    while times[-1] < scenario.duration:
        there, speed = leg(len(times) // 2 + 1)
        arrival = times[-1] + np.hypot(*(there - points[-1])) / speed
        times, points = [*times, arrival, arrival + 7], [*points, there, there]
    return times, np.array(points)


@pytest.mark.parametrize(("legs", "grid"), [(1 << 16, 7), (1, 7), (1 << 16, 127)])
def test_a_device_is_found_at_any_time_in_any_order(monkeypatch, legs, grid):
    monkeypatch.setattr(waypoints, "_LEGS", legs)
    monkeypatch.setattr(waypoints, "_LEAST", 4)
    scenario = walking(3000, grid)
    tracks, sites = Tracks(scenario, Randomness(5, 0)), scenario.layout.topology.positions.points
    for device in (0, 11, 20):
        times, points = plain_walk(scenario, device)
        asked = np.random.default_rng(device).permutation([*np.linspace(-50, 9000, 300), *times])
        where = np.column_stack([np.interp(asked, times, axis) for axis in points.T])
        apart = np.linalg.norm(where[:, None] - sites, axis=2)
        for rows in (slice(None), slice(7, 8)):
            station, distance = tracks.locate(np.full(len(asked), device)[rows], asked[rows])
            assert station.tolist() == apart.argmin(axis=1)[rows].tolist()
            np.testing.assert_allclose(distance, apart.min(axis=1)[rows], atol=1e-6)


def test_a_long_walk_takes_no_more_memory(monkeypatch):
    monkeypatch.setattr(waypoints, "_LEGS", 1 << 13)

    def peak(duration):
        scenario = walking(duration)
        tracemalloc.start()
        tracks = Tracks(scenario, Randomness(1, 0))
        for time in np.linspace(0, duration, 50):
            tracks.locate(np.arange(21), np.full(21, time))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2e5)  # Compiles.
    assert peak(2e6) < 1.5 * peak(2e5)
