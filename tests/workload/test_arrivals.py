import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mecnet
from mecnet.workload import arrivals
from tests.support import EXPONENTIAL_THINK, POISSON, assert_consistent, run, write

DRAWN = ["round", "device", "program", "arrival", "workload", "theta", "local_time", "upload_time"]
CLOSED = {"arrivals.process": "closed", "arrivals.think_time": EXPONENTIAL_THINK, "arrivals.duration": 400}


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("process", [{"arrivals.rounds": 30}, POISSON, CLOSED])
def test_a_seed_repeats_exactly_and_another_differs(process, engine):
    first, again, other = (run("paper", process | {"seed": seed}, engine) for seed in (5, 5, 6))
    assert first.summary == again.summary
    pd.testing.assert_frame_equal(first.tasks, again.tasks, check_exact=True)
    assert first.summary["profit"] != other.summary["profit"]
    assert_consistent(first)


@pytest.mark.parametrize("process", [{"arrivals.rounds": 30}, POISSON])
def test_tasks_are_the_same_under_any_policy_or_station(process):
    usual, changed = (
        run("paper", process),
        run("paper", process | {"game.policy": "always", "station.cpu": 1e9}),
    )
    pd.testing.assert_frame_equal(usual.tasks[DRAWN], changed.tasks[DRAWN], check_exact=True)


def test_a_closed_device_meets_the_same_tasks_under_any_policy():
    one, other = (run("paper", CLOSED | {"game.policy": policy}).tasks for policy in ("threshold", "never"))
    firsts = [
        t.sort_values(["replication", "device", "task"]).groupby(["replication", "device"]).head(2)
        for t in (one, other)
    ]
    assert firsts[0].theta.tolist() == firsts[1].theta.tolist()


def test_rounds_do_not_depend_on_the_size_of_blocks(monkeypatch):
    whole = run("paper", {"arrivals.rounds": 40}).tasks
    monkeypatch.setattr(arrivals, "BLOCK", 300)
    pd.testing.assert_frame_equal(run("paper", {"arrivals.rounds": 40}).tasks, whole, check_exact=True)


def test_large_blocks_hold_the_same_tasks(monkeypatch):
    monkeypatch.setattr(arrivals, "BLOCK", 50)
    events = [{"at": 200, "set": {"arrivals.rate": 0.1}}]
    scenario = mecnet.load("paper", POISSON | {"arrivals.duration": 400, "events": events})
    usual, large = (list(arrivals.Traffic(scenario, 0).blocks(large=own)) for own in (False, True))
    assert 5 < len(large) < len(usual) / 3
    for name in DRAWN:
        one, other = (np.concatenate([getattr(own, name) for own in blocks]) for blocks in (usual, large))
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("process", [{"arrivals.rounds": 5}, POISSON, CLOSED])
def test_replications_differ(process):
    tasks = run("paper", process | {"run.replications": 2}).tasks
    assert not set(tasks.theta[tasks.replication == 0]) & set(tasks.theta[tasks.replication == 1])


def test_a_prior_gives_local_and_upload_times_by_its_rule():
    tasks = run("paper", {"arrivals.rounds": 20, "devices.cpu": "20 MHz"}).tasks
    np.testing.assert_allclose(tasks.local_time, tasks.workload * np.maximum(tasks.theta, 5e-8))
    np.testing.assert_allclose(tasks.upload_time, tasks.local_time - tasks.theta * tasks.workload, atol=1e-12)


def test_poisson_gaps_are_exponential_at_the_summed_rate():
    tasks = run("paper", POISSON | {"arrivals.duration": 20_000, "run.replications": 1}).tasks
    assert stats.kstest(np.diff(tasks.arrival), stats.expon(scale=1 / 5).cdf).pvalue > 1e-4
    assert 19_990 < tasks.arrival.max() < 20_000


def test_a_device_keeps_its_cpu_in_a_stream_and_not_across_rounds():
    cpu = {"devices.cpu": {"dist": "uniform", "low": 1e6, "high": 9e6}}
    for process, kept in ((POISSON, True), ({"arrivals.rounds": 9}, False)):
        tasks = run("paper", process | cpu).tasks
        spread = (tasks.workload / tasks.local_time).groupby([tasks.replication, tasks.device]).std()
        assert (spread < 1).all() == kept


def test_events_change_rate_devices_and_popularity():
    events = [
        {"at": 200, "set": {"arrivals.rate": 0.2}},
        {"at": 400, "set": {"devices": {"count": 300}, "programs.text.popularity": 0}},
        {"at": 500, "set": {"arrivals.rate": 0}},
    ]
    tasks = run("paper", POISSON | {"events": events}).tasks
    counts = np.histogram(tasks.arrival, [0, 200, 400, 500, 600])[0]
    expected = 2 * np.array([200 * 100 * 0.05, 200 * 100 * 0.2, 100 * 300 * 0.2, 0])
    assert (abs(counts - expected) <= 4 * expected**0.5).all()
    early, late = tasks[tasks.arrival < 400], tasks[tasks.arrival >= 400]
    assert (early.device.max(), late.device.max(), set(late.program)) == (99, 299, {"face", "speech"})


def test_closed_devices_come_and_go_with_events():
    events = [
        {"at": 100, "set": {"devices.count": 5, "programs.face.popularity": 0}},
        {"at": 300, "set": {"devices.count": 30}},
    ]
    tasks = run("paper", CLOSED | {"devices.count": 20, "events": events}, "simpy").tasks
    phase = np.searchsorted([100, 300], tasks.arrival, side="right")
    assert tasks.device.groupby(phase).max().tolist() == [19, 4, 29]
    assert "face" not in set(tasks.program[phase > 0])


def test_a_closed_device_thinks_between_a_result_and_its_next_task(engine):
    tasks = run("paper", CLOSED | {"arrivals.think_time": 7, "run.replications": 1}, engine).tasks
    np.testing.assert_allclose(tasks.arrival - tasks.groupby("device").finish.shift(fill_value=0), 7)


def trace_scenario(path):
    return {
        "station": {"cpu": 1e9},
        "devices": {"cpu": 1e8, "theta": 1e-8},
        "arrivals": {"process": "trace", "file": str(path)},
    }


def test_a_trace_gives_programs_devices_and_order(tmp_path):
    rows = ["time,program,device,workload", "12,b,x,4e8", "10,a,y,1e8", "12,a,x,3e8", "12,a,y,0"]
    path = write(tmp_path, "t.csv", *rows)
    pd.read_csv(path).to_parquet(tmp_path / "t.parquet")
    for file in (path, tmp_path / "t.parquet"):
        scenario = mecnet.load(trace_scenario(file))
        assert scenario.catalogue.popularity.tolist() == [0.75, 0.25]
        assert scenario.catalogue.workload == pytest.approx([4e8 / 3, 4e8])
        tasks = mecnet.run(scenario).tasks
        assert tasks[["arrival", "program", "device"]].to_numpy().tolist() == [
            [0, "a", 1],
            [2, "b", 0],
            [2, "a", 0],
            [2, "a", 1],
        ]
        assert tasks.theta.tolist() == [1e-8, 1e-8, 1e-8, 0]


def test_a_trace_with_an_unlisted_program_is_refused(tmp_path):
    scenario = trace_scenario(write(tmp_path, "t.csv", "time,program", "0,fase"))
    with pytest.raises(mecnet.InputError, match="'fase' is not listed; did you mean 'face'"):
        mecnet.load(scenario | {"programs": [{"name": "face", "workload": 1}]})
