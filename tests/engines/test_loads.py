"""Under the protocol, devices know the stations' loads only from what they have heard."""

import pandas as pd
import pytest

from mecnet.engines.fast import tables
from tests.support import run, write

pytestmark = pytest.mark.usefixtures("coarse")


def two_stations(folder, arrivals, **protocol):
    """One device at a, with b in reach. Each task needs 10 s of a station to itself."""
    return {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "workload": 1e10}],
        "devices": {"cpu": 1e8, "theta": 1e-8, "queue": False},
        "network": {
            "stations": write(folder, "s.csv", "name,x,y,devices", "a,0,0,1", "b,500,0,0"),
            "reach": 1,
        },
        "game": {"pricing": "none", "policy": "least-loaded"},
        "arrivals": {"process": "trace", "file": write(folder, "t.csv", "time", *arrivals)},
        "protocol": protocol,
        "run": {"replications": 1},
    }


@pytest.mark.parametrize(
    ("arrivals", "protocol", "places"),
    [
        ([0, 1, 2, 3], {}, "abab"),
        ([0, 1, 2, 6, 7], {"period": 5}, "aaabb"),
        # A task of the announcement's own instant is not in it, and one that finishes then has left.
        ([0, 20, 20, 26], {"period": 5}, "aaab"),
        ([0, 11], {"period": 5}, "aa"),
        # Nothing is heard at 0 s. The first request reaches a at 1.25 s, which the device hears at 1.5 s.
        ([0, 1, 1.4, 1.5], {"latency": 0.25}, "-aab"),
    ],
)
def test_least_loaded_goes_by_the_loads_last_heard(tmp_path, engine, arrivals, protocol, places):
    tasks = run(two_stations(tmp_path, arrivals, **protocol), engine=engine).tasks
    assert "".join(tasks.server.astype(object).fillna("-")) == places


class Lightest:
    def decide(self, task):
        assert task.options[0].name != task.station or task.load == task.options[0].load
        return min(task.options, key=lambda option: option.load).name


@pytest.mark.parametrize("period", [None, 0.7])
def test_both_engines_and_a_users_policy_hear_the_same_over_a_lossy_channel(monkeypatch, period):
    monkeypatch.setattr(tables, "NOTES", 16)
    scenario = {
        "station": {"cpu": 1e9},
        "programs": [
            {"name": "job", "workload": {"dist": "exponential", "mean": 1e9}, "deadline": 5, "drop": True}
        ],
        "devices": {"count": 4, "cpu": 1e8, "theta": 1e-8},
        "network": {"grid": 3, "spacing": 400, "reach": 2},
        "game": {"pricing": "none", "policy": "least-loaded"},
        "arrivals": {"process": "poisson", "rate": 0.2, "duration": 300},
        "protocol": {"period": period, "latency": 0.3, "loss": 0.3},
        "run": {"replications": 1},
    }
    reference = run(scenario, engine="simpy").tasks
    assert (reference.server != reference.station.astype(object)).sum() > 100
    pd.testing.assert_frame_equal(run(scenario).tasks, reference, rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(
        run(scenario, {"game.policy": None}, "simpy", policy=Lightest()).tasks, reference
    )
