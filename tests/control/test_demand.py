"""A station's estimate of demand allows for the share of the tasks that it hears of, under every policy."""

import math

import numpy as np
import pytest

from tests.engines.steering import Repeat
from tests.support import few, run, summary_of

UNIFORM = {"dist": "uniform", "low": 0, "high": 1e-9}
RATES = {"hot": 0.62 * 10, "cold": 0.38 * 10}
ALONE = {
    "station": {"cpu": 1e11, "storage": 1},
    "programs": [{"name": name, "popularity": rate / 10, "workload": 1e9} for name, rate in RATES.items()],
    "devices": {"count": 50, "cpu": 1e9, "theta": UNIFORM},
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 401},
    "run": {"replications": 1},
}
PATCHY = {
    "devices.theta": None,
    "radio.rate": {"dist": "choice", "values": [0, 1e7, 2e7]},
    "programs.hot.input": 1e6,
    "programs.cold.input": 1e6,
}
CLOUD = {"cloud": {"cpu": 1e10, "latency": 0.3}}
REACH = {"network": {"grid": 3, "spacing": 300, "reach": 2}}


class Watcher:
    """Keeps its estimates and counts. With `swaps`, every other station soon holds the cold program."""

    period = 40

    def __init__(self, swaps):
        self.swaps, self.seen = swaps, []

    def __deepcopy__(self, memo):
        return self

    def review(self, station):
        self.seen.append((station.name, station.time, station.programs))
        first = station.name == self.seen[0][0]
        return {"cold": 3e-10} if self.swaps and first and station.time == self.period else None


SETTINGS = [
    *((policy, {}) for policy in ("random", "least-loaded")),
    *((policy, PATCHY) for policy in ("threshold", "always", "random")),
    *((policy, CLOUD) for policy in ("threshold", "random", "least-loaded")),
    *((policy, REACH) for policy in ("threshold", "always", "random", "least-loaded")),
    ("random", REACH | PATCHY),
]


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    ("policy", "overrides", "swaps"),
    [(*own, swaps) for n, own in enumerate(SETTINGS) for swaps in few([True, False], n % 2)],
)
def test_a_stations_estimate_is_its_own_devices_rate(policy, overrides, swaps):
    run(ALONE, overrides | {"game.policy": policy}, controller=(watcher := Watcher(swaps)))
    # The memory is one period, so the mean of the estimates is nearly that of the periods' counts.
    views = [own for name, time, own in watcher.seen if name == watcher.seen[0][0] and time > 80]
    for name, rate in RATES.items():
        count = sum(own[name].requests + own[name].misses for own in views)
        looks = 32 * len(views) if policy == "least-loaded" and "network" in overrides else math.inf
        error = rate * math.sqrt(1 / count + 1 / looks)
        assert abs(np.mean([own[name].rate for own in views]) - rate) < 4 * error < 0.3 * rate


@pytest.mark.parametrize(("policy", "overrides"), [("random", {}), ("always", PATCHY), ("cloud", CLOUD)])
def test_lfu_keeps_the_favourite_under_any_policy(policy, overrides):
    costly = {"programs.hot.cost": 1, "programs.cold.cost": 1, "game": {"pricing": "none", "policy": policy}}
    summary = summary_of(ALONE | {"controller": {"kind": "lfu", "period": 50}}, overrides | costly)
    assert summary["acquisitions"] == 1


def test_at_one_station_least_loaded_is_always():
    shift = {"at": 100, "set": {"programs.hot.popularity": 0.1}}
    scenario = ALONE | {"controller": {"kind": "lfu", "period": 50}, "events": [shift]}
    least, always = (run(scenario, {"game.policy": policy}).tasks for policy in ("least-loaded", "always"))
    assert least.equals(always)
    assert set(least.query("arrival > 201 and status == 'edge'").program) == {"cold"}


@pytest.mark.parametrize("kind", ["lfu", "adaptive"])
def test_a_station_that_a_neighbour_undercuts_keeps_the_favourite(kind):
    overrides = {
        "station.cpu": 1e10,
        "network": {"grid": 3, "spacing": 300, "reach": 1},
        "controller": {"kind": kind, "period": 40},
        "events": [{"at": 40, "set": {"arrivals.rate": 0.3}}],
        "devices.queue": False,
        "programs.hot.cost": 10,
        "programs.cold.cost": 10,
    }
    assert summary_of(ALONE, overrides)["acquisitions"] == 3 * 10


class Undercut:
    """The first station is the cheaper, so the second hears of no task at all."""

    period = 50

    def review(self, station):
        self.last = station.programs["hot"]
        return {"hot": 2e-10 if station.name == "cell-0" else 3.5e-10}


@pytest.mark.slow
def test_a_station_that_can_hear_of_no_task_keeps_its_estimate():
    result = run(ALONE, {"network": {"grid": 2, "spacing": 100, "reach": 1}}, controller=Undercut())
    _, dearer = result.controllers[:2]
    assert dearer.last.requests == 0 and dearer.last.rate == pytest.approx(RATES["hot"], rel=0.25)


@pytest.mark.parametrize("factor", [0.6, 1.4])
def test_longer_queues_on_the_devices_are_not_taken_for_more_demand(factor):
    """Most requests come from devices with a backlog, so they change by far more than demand does."""
    busy = {
        "station": {"cpu": 1e11},
        "programs": [{"name": "job", "workload": 1e9, "price": 1.35e-9}],
        "devices": {"count": 200, "cpu": 1e9, "theta": UNIFORM},
        "game": {"pricing": "fixed"},
        "arrivals": {"process": "poisson", "rate": 0.8, "duration": 241},
        "events": [{"at": 0, "set": {"arrivals.rate": 0.8 * factor}}],
        "run": {"replications": 1},
    }

    class Repeater(Watcher):
        def review(self, station):
            super().review(station)
            return {"job": 1.35e-9}

    run(busy, controller=(watcher := Repeater(False)))
    views = [programs["job"] for _, time, programs in watcher.seen if time > 120]
    error = 1 / math.sqrt(sum(view.requests for view in views))
    assert np.mean([view.rate for view in views]) == pytest.approx(160 * factor, rel=4 * error)


def test_devices_whose_backlog_is_still_growing_are_not_taken_for_a_fall_in_demand():
    """At a load of 2, the best price is one that devices pay only in the second half of the run."""
    scenario = {
        "station": {"cpu": 4e10},
        "programs": [{"name": "job", "workload": 2e9}],
        "devices": {"count": 9, "cpu": 5e8, "theta": {"dist": "uniform", "low": 0, "high": 2e-9}},
        "arrivals": {"process": "poisson", "rate": 0.5, "duration": 800},
        "run": {"replications": 2},
    }
    fixed, adaptive = (summary_of(scenario, extra) for extra in (None, {"controller.period": 100}))
    assert adaptive["replication_profits"] == fixed["replication_profits"]


@pytest.mark.parametrize("policy", ["always", "random", "never", "cloud"])
def test_a_protocol_that_repeats_the_policy_changes_no_estimate(policy):
    def rates(protocol):
        keys = CLOUD | {"game.policy": policy, "arrivals.duration": 121, "devices.queue": False}
        run(ALONE, keys, engine="simpy", controller=(watcher := Watcher(False)), protocol=protocol)
        return [own.rate for _, _, programs in watcher.seen for own in programs.values()]

    assert rates(Repeat()) == pytest.approx(rates(None), rel=1e-9)


class Insistent:
    def task(self, task):
        if not (yield task.run(task.station)).done:
            yield task.run("local")


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("overrides", [{}, REACH])
def test_a_controller_follows_demand_if_a_protocol_offloads_against_the_policy(overrides):
    """The favourite loses its place only if the station counts its requests: the other's rate is steady."""
    keys = {
        "game": {"pricing": "none", "policy": "never"},
        "controller": {"kind": "lfu", "period": 20},
        "events": [{"at": 40, "set": {"programs.hot.popularity": 0.095, "arrivals.rate": 0.095}}],
        "arrivals.duration": 160,
    }
    tasks = run(ALONE, keys | overrides, engine="simpy", protocol=Insistent()).tasks
    assert set(tasks.query("arrival < 40 and status == 'edge'").program) == {"hot"}
    assert set(tasks.query("arrival > 121 and status == 'edge'").program) == {"cold"}
