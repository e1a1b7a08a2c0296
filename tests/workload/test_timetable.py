import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mecnet
from mecnet.planning.markets import build_markets
from mecnet.workload import arrivals
from mecnet.workload.draws import in_order
from mecnet.workload.randomness import Randomness
from tests.support import write
from tests.workload.scenarios import drawn, small

PERIODIC = {"process": "periodic", "period": 0.1, "duration": 30}
POISSON = {"process": "poisson", "rate": 2, "duration": 300}
GRID = {"grid": 3, "spacing": 500}


def test_aligned_devices_tick_together_in_order_and_without_drift():
    tasks = drawn(small(arrivals=PERIODIC | {"phase": "aligned"}))
    assert tasks.arrival.tolist() == np.repeat(np.arange(300) / 10, 20).tolist()
    assert tasks.device.tolist() == list(range(20)) * 300


def test_a_tick_at_the_very_end_is_no_task():
    tasks = drawn(small(arrivals=PERIODIC | {"phase": "aligned", "period": 0.3, "duration": 0.9}))
    assert sorted(set(tasks.arrival)) == [0, 0.3, 0.6]


def test_each_device_keeps_a_random_phase():
    tasks = drawn(small(arrivals=PERIODIC | {"duration": 3}), {"devices.count": 500})
    assert tasks.arrival.is_monotonic_increasing
    phases = tasks.groupby("device").arrival.first()
    assert stats.kstest(phases, stats.uniform(0, 0.1).cdf).pvalue > 1e-4
    ticks = tasks.groupby("device").cumcount()
    np.testing.assert_allclose(tasks.arrival, phases[tasks.device].to_numpy() + ticks / 10, rtol=1e-15)
    assert len(tasks) == 500 * 30


def test_a_probability_thins_the_same_tasks():
    every, some = (drawn(small(arrivals=PERIODIC | {"probability": p})) for p in (1, 0.3))
    assert abs(len(some) - 1800) < 4 * (6000 * 0.3 * 0.7) ** 0.5
    assert len(some.merge(every)) == len(some)
    assert mecnet.load(small(arrivals=PERIODIC | {"probability": 0.3})).expected_tasks() == pytest.approx(
        1800
    )


def test_events_change_a_periodic_streams_devices():
    events = [{"at": 0.3, "set": {"devices.count": 25}}, {"at": 0.5, "set": {"devices.count": 1}}]
    tasks = drawn(small(arrivals=PERIODIC | {"phase": "aligned", "duration": 0.7}, events=events))
    assert tasks.groupby("arrival").size().tolist() == [20, 20, 20, 25, 25, 1, 1]


def test_devices_own_streams_are_poisson_and_merge_into_one():
    events = [{"at": 300, "set": {"arrivals.rate": 0.5}}]
    tasks = drawn(small(arrivals=POISSON | {"duration": 600}, network=GRID, events=events))
    for own, rate in ((tasks[tasks.arrival < 300], 2), (tasks[tasks.arrival >= 300], 0.5)):
        assert stats.kstest(np.diff(own.arrival), stats.expon(scale=1 / 60 / rate).cdf).pvalue > 1e-4
        assert stats.chisquare(own.groupby("device").size()).pvalue > 1e-4
    gaps = tasks[tasks.arrival < 300].groupby("device").arrival.diff().dropna()
    assert stats.kstest(gaps, stats.expon(scale=0.5).cdf).pvalue > 1e-4
    assert abs(np.corrcoef(gaps, tasks.tie[gaps.index])[0, 1]) < 4 / len(gaps) ** 0.5


@pytest.mark.parametrize(
    "process", [POISSON | {"duration": 20}, PERIODIC | {"probability": 0.5}, {"rounds": 30}]
)
def test_the_size_of_blocks_changes_no_task(process, monkeypatch):
    whole = drawn(small(arrivals=process, network=GRID))
    monkeypatch.setattr(arrivals, "BLOCK", 70)
    pd.testing.assert_frame_equal(drawn(small(arrivals=process, network=GRID)), whole, check_exact=True)


def test_keyed_draws_are_uniform_and_unrelated():
    keys, numbers = np.arange(300, dtype=np.uint64)[:, None] << np.uint64(40), np.arange(300)
    one, again, later = (Randomness(1, r).keyed(keys, numbers) for r in (0, 0, 1))
    u = one("a")
    assert (u == again("a")).all() and stats.kstest(u.ravel(), "uniform").pvalue > 1e-4
    for other in (one("b"), later("a"), np.roll(u, 1, 0), np.roll(u, 1, 1)):
        assert stats.chisquare(np.histogram2d(u.ravel(), other.ravel(), 10)[0].ravel()).pvalue > 1e-4


def passing_cars(folder, process):
    """Ten cars, each listed for its own 100 s; the first five pass station a and the rest b."""
    rows = [f"car{i},{100 * i + t},{1000 * (i // 5) + i},0" for i in range(10) for t in (0, 100)]
    return small(
        devices={"cpu": "1 GHz"},
        network={"stations": write(folder, "s.csv", "name,x,y", "a,0,0", "b,1000,0")},
        mobility={"file": write(folder, "m.csv", "device,time,x,y", *rows)},
        arrivals=process,
    )


@pytest.mark.parametrize("process", ["poisson", "periodic", "trace"])
def test_devices_get_tasks_only_while_they_exist(tmp_path, process):
    own = {
        "poisson": {"rate": 0.5, "duration": 1000},
        "periodic": {"period": 2, "duration": 1000},
        "trace": {"file": write(tmp_path, "t.csv", "time", *range(0, 1000, 2))},
    }
    scenario = mecnet.load(passing_cars(tmp_path, {"process": process} | own[process]))
    tasks = drawn(scenario)
    assert scenario.expected_tasks() == 500 and abs(len(tasks) - 500) < 4 * 500**0.5
    assert (tasks.arrival - 100 * tasks.device).between(0, 100).all()
    rates = [market.devices * market.process.rate for market in build_markets(scenario)]
    assert rates == pytest.approx([0.25, 0.25], rel=0.01)


def test_presence_is_given_as_spans_for_files_and_events(tmp_path):
    closed = {"process": "closed", "think_time": 1, "duration": 1000}
    first, start, end = arrivals.Traffic(mecnet.load(passing_cars(tmp_path, closed)), 0).presence()
    assert (first.tolist(), start.tolist()) == (list(range(11)), list(range(0, 1000, 100)))
    assert end.tolist() == [*range(100, 1000, 100), np.inf]
    events = [{"at": at, "set": {"devices.count": count}} for at, count in ((10, 1), (20, 3))]
    spans = arrivals.Traffic(
        mecnet.load(small(arrivals=closed, events=events), {"devices.count": 2}), 0
    ).presence()
    assert [own.tolist() for own in spans] == [[0, 1, 3, 4], [0, 0, 20, 20], [np.inf, 10, np.inf, np.inf]]


@pytest.mark.parametrize("spread", [1.0, 1e-12, 1e-14, 0.0])
def test_the_quick_sort_is_a_stable_sort(spread):
    values = (0.5 + spread * (np.random.default_rng(1).random(5000) - 0.5)).round(15 if spread < 1 else 3)
    assert (in_order(values, 0.0, 1.0) == np.argsort(values, kind="stable")).all()


@pytest.mark.parametrize("count", [1, 2**15 - 1, 2**15])
def test_the_quick_sort_tells_apart_values_that_its_keys_do_not(count):
    values = np.random.default_rng(1).random(count).round(6)
    values[0], values[-1] = 1.0, 0.0
    assert (in_order(values, 0.0, 1.0) == np.argsort(values, kind="stable")).all()
