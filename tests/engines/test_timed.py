"""Installation, events, outages and pacing."""

import pandas as pd
import pytest

from mecnet.engines import clock
from tests.support import POISSON, assert_consistent, noted, replay, run, write


@pytest.mark.parametrize("speed", [None, 200])
def test_tasks_keep_their_work_when_the_cpu_halves(tmp_path, speed):
    scenario = replay(tmp_path, [0, 0], [2, 4], events=[{"at": "2 s", "set": {"station.cpu": "500 MHz"}}])
    result = run(scenario, engine="simpy", realtime=speed)
    assert result.tasks.finish.tolist() == pytest.approx([6, 10])
    assert result.summary["utilisation"]["mean"] == pytest.approx(1)
    assert noted(result.summary, "only between events")


def test_an_outage_sends_tasks_back_unpaid(tmp_path):
    events = [{"at": 2, "set": {"station.up": False}}, {"at": 4, "set": {"station.up": True}}]
    scenario = replay(tmp_path, [0, 1, 1.5, 3, 4], [1, 5, 1, 1, 1], [0, 0, 3, 0, 0], events=events)
    result = run(scenario, {"devices.queue": False}, "simpy")
    assert result.tasks.status.tolist() == ["edge", "fallback", "fallback", "local", "edge"]
    # Devices are ten times slower. The third task learns of the outage when its upload ends.
    assert result.tasks.finish.tolist() == pytest.approx([1, 2 + 50, 4.5 + 10, 13, 5])
    assert result.tasks.payment.tolist() == pytest.approx([1, 0, 0, 0, 1])
    assert_consistent(result)


def test_a_task_pays_the_price_of_the_moment_it_arose(tmp_path):
    scenario = replay(tmp_path, [0, 1], [5, 5], events=[{"at": 1, "set": {"programs.job.price": 3e-9}}])
    assert run(scenario, engine="simpy").tasks.payment.tolist() == pytest.approx([5, 15])


def test_a_price_rise_moves_the_threshold():
    events = [{"at": 300, "set": {"programs.face.price": 7e-8}}]
    result = run("paper", POISSON | {"events": events}, "simpy")
    late = result.tasks.query("program == 'face' and arrival >= 300")
    threshold = result.summary["plan"]["stations"][0]["programs"][0]["delta"] + 7e-8
    assert ((late.status == "edge") == (late.theta >= threshold)).all()
    assert 0 < (late.status == "edge").sum() < (late.theta >= threshold - 1e-8).sum()


def test_programs_install_one_after_another_and_tasks_run_locally_until_then(tmp_path, engine):
    scenario = replay(tmp_path, [0], [1])
    scenario["programs"] = [{"name": name, "price": 0, "install_time": 10, "cost": 2} for name in "ab"]
    rows = (f"{time},{name},1e6,0" for time in (0, 9.9, 10, 19.9, 20) for name in "ab")
    scenario["arrivals"]["file"] = write(tmp_path, "t.csv", "time,program,workload,upload_time", *rows)
    result = run(scenario, {"station.preinstalled": False}, engine)
    offloaded = result.tasks.query("status == 'edge'")
    assert list(zip(offloaded.arrival, offloaded.program, strict=True)) == [
        (10, "a"),
        (19.9, "a"),
        (20, "a"),
        (20, "b"),
    ]
    assert (result.summary["installation_time"], result.summary["profit"]["mean"]) == (20, -4)


def test_rounds_start_once_installation_ends(engine):
    times = {"arrivals.rounds": 5, "programs.face.install_time": 20, "programs.speech.install_time": 15}
    times["programs.text.install_time"] = 1000  # It is not cached.
    cold, warm = (run("paper", times | {"station.preinstalled": ready}, engine) for ready in (False, True))
    assert (cold.summary["installation_time"], warm.summary["installation_time"]) == (35, 0)
    pd.testing.assert_frame_equal(cold.tasks, warm.tasks)


class Stopwatch:
    """A wall clock on which nothing but sleep takes time, and each sleep overruns by a millisecond."""

    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 0.001


@pytest.mark.parametrize(
    "process", [POISSON | {"run.replications": 1, "arrivals.duration": 100}, {"arrivals.rounds": 4}]
)
def test_pacing_takes_its_time_and_changes_no_record(monkeypatch, process):
    monkeypatch.setattr(clock, "time", wall := Stopwatch())
    paced, free = (run("paper", process, "simpy", realtime=speed) for speed in (2, None))
    pd.testing.assert_frame_equal(paced.tasks, free.tasks, check_exact=True)
    ends = free.tasks.query("status == 'edge'").groupby("round").finish.max()
    assert wall.now == pytest.approx(max(ends.sum(), free.summary["duration"] or 0) / 2, abs=0.002)
    assert paced.summary["realtime"] == {"speed": 2, "max_lag": pytest.approx(0.001)}
