"""A station's utilisation, throughput and refusals allow for the tasks that are dropped."""

import pytest

from tests.support import run

MIXED = {"dist": "choice", "values": [1e8, 5e9]}
DROPS = {
    "station": {"cpu": 1e9},
    "programs": [{"name": "job", "workload": MIXED, "deadline": 2, "drop": True}],
    "devices": {"count": 4, "cpu": 1e9, "theta": 1e-9},
    "game": {"pricing": "none", "policy": "always"},
    "arrivals": {"rounds": 100},
}


@pytest.mark.parametrize("rule", ["processor", "fcfs", "srpt"])
def test_a_cpu_that_works_on_tasks_until_they_are_dropped_is_fully_used(engine, rule):
    result = run(DROPS, {"station.sharing": rule}, engine)
    tasks, summary = result.tasks, result.summary
    assert summary["utilisation"]["mean"] == pytest.approx(1)
    seconds = tasks.groupby("round").delay.max().sum()
    assert summary["throughput"]["mean"] == pytest.approx((tasks.status == "edge").sum() / seconds)


@pytest.mark.parametrize(
    ("keys", "used"),
    [
        ({"station.cores": 8}, 0.5),
        ({"station.cores": 8, "station.sharing": "static"}, 0.5),
        ({"station.sharing": "static"}, 1),
        ({"devices.theta": 9e-10}, 0.75),  # Uploads take 0.5 s of the 2 s.
    ],
)
def test_utilisation_counts_the_cores_and_the_time_that_dropped_tasks_had(engine, keys, used):
    summary = run(DROPS, keys | {"programs.job.workload": 5e9, "arrivals.rounds": 3}, engine).summary
    assert summary["utilisation"]["mean"] == pytest.approx(used) and summary["throughput"]["mean"] == 0


def test_a_task_that_is_turned_away_and_then_dropped_was_still_refused():
    keys = {"programs.job.workload": 1e9, "devices.cpu": 1e8, "devices.theta": 1e-8, "protocol.admission": 1}
    periodic = {"process": "periodic", "period": 10, "phase": "aligned", "duration": 100}
    summary = run(DROPS | {"arrivals": periodic}, keys).summary
    assert summary["refused"]["mean"] == summary["devices"]["dropped"]["mean"] == 0.75
