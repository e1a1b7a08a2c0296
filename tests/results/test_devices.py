"""Energy, missed deadlines and the all-local figures mean what their names say."""

import pytest

from tests.support import run

pytestmark = pytest.mark.usefixtures("coarse")

JOB = {"name": "job", "workload": 1e9}
BASE = {
    "station": {"cpu": 1e10},
    "programs": [JOB],
    "devices": {"count": 4, "cpu": 1e9, "theta": 5e-10},
    "game": {"pricing": "none"},
    "arrivals": {"rounds": 20},
}
STREAM = {"process": "poisson", "rate": 0.5, "duration": 60}
CLOSED = {"process": "closed", "think_time": {"dist": "exponential", "mean": 1}, "duration": 60}
PROCESSES = [{"rounds": 30}, STREAM, CLOSED]


def mean(estimate):
    return estimate and estimate["mean"]


@pytest.mark.parametrize("arrivals", PROCESSES[:2])
@pytest.mark.parametrize(
    ("given", "policy", "joules"),
    [
        ({"devices.power": 0.2}, "always", 0.1),  # An upload takes 0.5 s.
        ({"devices.power": 0.2}, "random", None),
        ({"devices.power": 0.2}, "never", None),
        ({"devices.kappa": 1e-27}, "always", None),
        ({"devices.kappa": 1e-27}, "never", 1),
        ({}, "always", None),
    ],
)
def test_energy_is_null_if_a_part_that_was_spent_is_unknown(arrivals, given, policy, joules):
    result = run(BASE | {"arrivals": arrivals}, given | {"game.policy": policy})
    summary, tasks = result.summary, result.tasks
    for part in (summary["devices"], summary["programs"][0], summary["stations"][0]["programs"][0]):
        assert mean(part["energy"]) == pytest.approx(joules)
    known = tasks.status.map({"edge": "devices.power" in given, "local": "devices.kappa" in given})
    assert (tasks.energy.notna() == known).all()


@pytest.mark.parametrize("arrivals", PROCESSES)
def test_missed_deadlines_are_a_share_of_the_tasks_that_have_one(arrivals):
    programs = [JOB | {"name": "urgent", "popularity": 0.2, "deadline": 0.5}, JOB | {"popularity": 0.8}]
    summary = run(BASE | {"arrivals": arrivals, "programs": programs}, {"game.policy": "never"}).summary
    assert summary["devices"]["missed_deadlines"] == summary["programs"][0]["missed_deadlines"]
    assert mean(summary["devices"]["missed_deadlines"]) == 1


def test_a_task_that_would_be_dropped_on_its_device_spends_energy_only_until_then():
    doomed = {"programs.job": {"workload": 4e9, "deadline": 1, "drop": True}, "devices.kappa": 1e-27}
    devices = run(BASE, doomed | {"game.policy": "always"}).summary["devices"]
    assert mean(devices["energy_all_local"]) == pytest.approx(1) and mean(devices["dropped_all_local"]) == 1
    assert devices["cost_all_local"] is devices["saving"] is None


@pytest.mark.parametrize("arrivals", [*PROCESSES, STREAM | {"rate": 3, "warmup": 30}])
@pytest.mark.parametrize("drop", [False, True])
def test_all_local_is_what_a_run_under_never_gives(arrivals, drop):
    keys = {
        "programs.job": {"deadline": 1.5, "drop": drop},
        "programs.job.workload": {"dist": "exponential", "mean": 8e8},
        "devices.cpu": {"dist": "uniform", "low": 5e8, "high": 2e9},
        "devices.kappa": 1e-27,
    }
    mixed, never = (
        run(BASE | {"arrivals": arrivals}, keys | {"game.policy": policy}).summary["devices"]
        for policy in ("random", "never")
    )
    for key in ("cost", "energy", "dropped"):
        assert mean(mixed[f"{key}_all_local"]) == pytest.approx(mean(never[key])), key
    assert mixed["energy_all_local"] == pytest.approx(never["energy"])
    assert mean(mixed["saving"]) == pytest.approx(mean(never["cost"]) - mean(mixed["cost"]))
    assert mean(never["saving"]) == pytest.approx(0, abs=1e-12)
