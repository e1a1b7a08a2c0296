"""A curve of speed-up and a limit on concurrency, against hand calculations and a plain loop in fractions."""

import random
from fractions import Fraction

import numpy as np
import pytest

import mecnet
from mecnet.engines.fast.direct import is_direct
from mecnet.engines.fast.replay import edge_delays
from mecnet.model.equipment import Equipment
from mecnet.model.setup import Setup
from mecnet.speedup import Speedup
from tests.engines import exact
from tests.engines.test_stages import listed, table
from tests.support import LONG, replay, run, write

pytestmark = pytest.mark.usefixtures("coarse")

THREE = [(0, 0, work, 0, None, False) for work in (1, 2, 3)]
LIMITED = {"station.speedup": [1, 1.5], "station.concurrency": 2}
CURVES = [
    [1, 1.5],
    [1, 1.75, 2, 1.25, 0.75],  # It falls.
    [1, 1.25, 3, 3.5],  # The third task speeds the others up.
    [2, 3, 3.5],
    [0.5, 1.5],
    {"contention": 0.125},
    {"contention": 2},
    {"contention": 0},
]


def function_of(given):
    if isinstance(given, list):
        return lambda n: given[min(n, len(given)) - 1]
    return lambda n: n / (1 + Fraction(given["contention"]) * (n - 1))


def test_three_tasks_two_at_a_time(tmp_path, engine):
    result = run(listed(tmp_path, THREE), LIMITED, engine)
    assert result.tasks.finish.tolist() == pytest.approx([4 / 3, 8 / 3, 14 / 3], rel=1e-14)
    assert result.tasks.edge_delay.tolist() == pytest.approx([4 / 3, 8 / 3, 14 / 3], rel=1e-14)
    assert result.summary["utilisation"]["mean"] == pytest.approx(6 / 1.5 / (14 / 3))


def test_a_replay_needs_no_scenario():
    delays = edge_delays(np.array([5.0, 0, 0, 0]), np.array([2.0, 2, 4, 6]), 1.0, Speedup.of_list([2, 3], 2))
    assert delays.tolist() == pytest.approx([1, 4 / 3, 8 / 3, 14 / 3], rel=1e-14)


@pytest.mark.parametrize(
    ("seed", "drops"),
    [(seed, drops) for seed in range(len(CURVES)) for drops in (False, True) if LONG or drops == seed % 2],
)
def test_each_curve_agrees_with_exact_fractions(tmp_path, engine, seed, drops):
    """Times are quarters, so that tasks join together. Without drops, the short cut serves."""
    rng, given = random.Random(seed), CURVES[seed]
    tasks = [
        (at, rng.randint(0, 4) / 4, rng.randint(0, 12) / 4, 0, deadline, bool(deadline))
        for at in sorted([0, *(rng.randint(0, 40) / 4 for _ in range(59))])
        for deadline in [rng.choice([None, None, 1.1, 3.3]) if drops else None]
    ]
    # With no limit, the predicted timeline of an overloaded, falling curve takes seconds.
    unlimited = [None] * (LONG or seed not in (1, 6))
    for concurrency in (*unlimited, rng.choice([1, 2, 3, 5, 36])):
        scenario = mecnet.load(
            listed(tmp_path, tasks), {"station": {"speedup": given, "concurrency": concurrency}}
        )
        assert is_direct(Equipment(Setup(scenario, (), ()))) != drops
        found = table(scenario, {}, engine)
        expected = np.array(
            exact.finishes(tasks, "processor", 1, function_of(given), concurrency), dtype=float
        )
        np.testing.assert_allclose(found.finish.where(found.status == "edge"), expected, atol=1e-9, rtol=0)


def test_a_change_of_frequency_multiplies_the_same_curve(tmp_path, engine):
    """Two tasks get 1.5 s of work a second each. After 1 s, the 1.5 s left of the first take 2 s at half
    speed, and the 3 s then left of the second take 3 s."""
    scenario = replay(tmp_path, [0, 0], [3, 6], events=[{"at": 1, "set": {"station.cpu": 5e8}}])
    assert table(scenario, {"station.speedup": [2, 3]}, engine).finish.tolist() == pytest.approx([3, 6])


def test_an_outage_cuts_off_the_tasks_that_wait_too(tmp_path, engine):
    events = [{"at": 1, "set": {"station.up": False}}, {"at": 2, "set": {"station.up": True}}]
    tasks = table(replay(tmp_path, [0, 0, 0, 3], [1, 2, 3, 1], events=events), LIMITED, engine)
    assert tasks.status.tolist() == ["fallback"] * 3 + ["edge"]
    assert tasks.edge_delay.iloc[-1] == pytest.approx(1)


def test_a_task_that_waits_holds_a_place_of_the_admission_limit(tmp_path, engine):
    scenario = replay(tmp_path, [0, 0, 0, 0], [1, 2, 3, 1], protocol={"admission": 3})
    tasks = table(scenario, LIMITED, engine)
    assert tasks.status.tolist() == ["edge"] * 3 + ["fallback"]
    assert tasks.finish[:3].tolist() == pytest.approx([4 / 3, 8 / 3, 14 / 3])


def test_first_come_first_served_runs_no_more_than_the_limit(tmp_path, engine):
    keys = {"station.sharing": "fcfs", "station.cores": 4, "station.concurrency": 2}
    result = run(listed(tmp_path, THREE), keys, engine)
    assert result.tasks.finish.tolist() == pytest.approx([1, 2, 4])
    assert result.summary["utilisation"]["mean"] == pytest.approx(6 / 4 / 4)


def test_each_station_of_a_table_has_its_own_curve(tmp_path, engine):
    rows = ["a,0,0,,1 1.5,,2", "b,900,0,,,0.5,", "c,0,900,3,,,", "d,900,900,,,,1", "e,400,400,,,,"]
    sites = write(tmp_path, "sites.csv", "name,x,y,cores,speedup,contention,concurrency", *rows)
    scenario = {
        "station": {"cpu": 1e9, "speedup": [2, 2.4]},
        "programs": [{"name": "job", "workload": 1e9, "price": 1e-9}],
        "devices": {"count": 3, "cpu": 1e8, "theta": 1e-8},
        "game": {"pricing": "fixed", "policy": "always"},
        "arrivals": {"rounds": 2},
        "network": {"stations": sites},
    }
    delays = table(scenario, {}, engine).groupby("station", observed=True).edge_delay.mean()
    assert delays.to_dict() == pytest.approx({"a": 5 / 3, "b": 2, "c": 1, "d": 1, "e": 1.25})
