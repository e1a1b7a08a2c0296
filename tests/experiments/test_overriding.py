"""A user's code may remember, so it runs in independent replications."""

import math

import numpy as np
import pytest
from scipy import stats

import mecnet
from tests.support import LONG, replay, run, warned

ROUNDS = {
    "station": {"cpu": 1e9},
    "programs": [{"name": "job", "workload": 2e8}],
    "devices": {"count": 20, "cpu": 1e7, "theta": {"dist": "uniform", "low": -1e-7, "high": 1e-7}},
}
SHORT = {"arrivals.rounds": 15}


class Quiet:
    """Sets its cut-off from the first 100 tasks, and never asks how one ended."""

    def __init__(self):
        self.seen, self.cut = [], None

    def decide(self, task):
        if self.cut is None:
            self.seen.append(task.theta)
            if len(self.seen) == 100:
                self.cut = sorted(self.seen)[80]
            return False
        return task.theta >= self.cut


class Idle:
    period = 50.0

    def review(self, station):
        return None


def test_a_policys_intervals_are_over_replications():
    result = run(ROUNDS, SHORT, "simpy", policy=Quiet())
    summary, each = result.summary, result.tasks.groupby("replication")
    assert (summary["replications"], summary["rounds"], len(result.policies)) == (10, 150, 10)
    profits = each.payment.sum() / 15 - summary["acquisitions"]
    for estimate, means in ((summary["profit"], profits), (summary["devices"]["delay"], each.delay.mean())):
        ends = stats.ttest_1samp(means, 0).confidence_interval()
        assert (estimate["low"], estimate["high"]) == pytest.approx(ends)


@pytest.mark.slow
def test_intervals_cover_the_expected_profit_of_a_policy_that_remembers():
    """The 81st of 100 uniform draws leaves 20/101 above it on average, in all but the first five rounds."""
    seeds, rounds = (60, 200) if LONG else (12, 15)
    keys = {"arrivals.rounds": rounds, "run.record": False}
    summaries = [run(ROUNDS, keys | {"seed": seed}, "simpy", policy=Quiet()).summary for seed in range(seeds)]
    price = summaries[0]["plan"]["stations"][0]["programs"][0]["price"]
    truth = (1 - 5 / rounds) * 20 * 20 / 101 * price * 2e8 - summaries[0]["acquisitions"]
    covered = np.mean([one["profit"]["low"] <= truth <= one["profit"]["high"] for one in summaries])
    assert covered >= 0.95 - 4 * math.sqrt(0.95 * 0.05 / seeds)


def test_the_default_number_of_rounds_is_shared_among_the_replications():
    result = run(ROUNDS, {"devices.count": 1}, "simpy", policy=Quiet())
    assert result.tasks.groupby("replication").size().tolist() == [200] * 10


def test_a_trace_is_replicated_for_a_policy_or_a_controller(tmp_path):
    scenario = replay(tmp_path, [1, 2, 60], [1, 1, 1], game={"pricing": "fixed"})
    for code in ({"policy": Quiet()}, {"controller": Idle()}):
        assert run(scenario, {}, "simpy", **code).summary["replications"] == 10


@pytest.mark.parametrize("arrivals", [{"rounds": 30}, {"process": "poisson", "rate": 0.01, "duration": 9000}])
def test_one_replication_of_a_policy_gives_no_interval(arrivals):
    summary = run(ROUNDS | {"arrivals": arrivals}, {"run.replications": 1}, "simpy", policy=Quiet()).summary
    program = summary["programs"][0]
    assert summary["profit"]["low"] is program["delay"]["low"] is program["delay"]["p50_low"] is None
    assert warned(summary, "run.replications")


def test_precision_adds_replications_for_a_policy():
    keys = SHORT | {"run.precision": 0.01, "run.max_tasks": 6000}
    summary = run(ROUNDS, keys, "simpy", policy=Quiet()).summary
    assert (summary["replications"], summary["rounds"]) == (20, 300)


def test_a_sweeps_built_in_policies_meet_the_same_tasks_as_the_users():
    policies = {"mine": Quiet(), "usual": None}
    table = mecnet.sweep(ROUNDS, {"arrivals.rounds": [6]}, policy=policies, jobs=1).table
    assert table.tasks.tolist() == [10 * 6 * 20] * 2
