"""Whole scenarios that once gave a believable wrong number, each against the right one."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import mecnet
from tests.support import assert_matches, run, summary_of, write

SPREAD = {"dist": "uniform", "low": 0, "high": 1e-9}
ONE = {"station": {"cpu": 1e10}, "programs": [{"name": "p", "workload": 1e9}]}


@pytest.mark.parametrize("period", [None, 30])
def test_a_device_that_changes_cell_has_one_rule_with_and_without_loss(engine, period):
    scenario = ONE | {
        "devices": {"count": 10, "cpu": 1e9, "theta": SPREAD},
        "network": {"grid": 7, "spacing": 300},
        "mobility": {"speed": 10},
        "arrivals": {"process": "poisson", "rate": 0.05, "duration": 300},
        "run": {"replications": 2},
    }
    ideal = run(scenario, engine=engine)
    lossy = run(scenario, {"protocol": {"loss": 1e-12} | ({"period": period} if period else {})}, engine)
    assert (ideal.tasks.groupby(["replication", "device"]).station.nunique() > 1).mean() > 0.9
    pd.testing.assert_frame_equal(lossy.tasks, ideal.tasks)


def together(workload):
    """50 tasks start at once, so each takes (E[L] + 49 E[min(L, L')])/f."""
    return summary_of(
        ONE | {"devices": {"count": 50, "cpu": 1e9, "theta": 1e-9}, "game": {"policy": "always"}},
        {"programs.p.workload": workload, "arrivals.rounds": 5000},
    )


def assert_exact(summary, expected):
    (program,) = summary["programs"]
    assert summary["predictions"]["queueing"]["status"] == "exact"
    assert program["predicted"]["queueing"] == pytest.approx(expected, rel=1e-4)
    assert_matches(program["edge_delay"], expected, summary)


def test_the_overlap_of_a_heavy_lognormal_holds_its_tail():
    summary = together({"dist": "lognormal", "mean": 1e9, "std": 1e10})
    assert_exact(summary, 0.1 * (1 + 49 * 2 * ndtr(-math.sqrt(math.log(101) / 2))))


def test_the_overlap_of_samples_holds_their_outliers(tmp_path):
    cycles = np.sort(np.append(np.random.default_rng(1).exponential(1e8, 4998).round(), [2.5e11] * 2))
    # The k-th largest is the lesser of 2k - 1 ordered pairs.
    least = cycles @ (2 * np.arange(5000, 0, -1) - 1) / 5000**2
    summary = together({"dist": "samples", "file": write(tmp_path, "cycles.csv", "cycles", *cycles)})
    assert_exact(summary, (cycles.mean() + 49 * least) / 1e10)


def test_a_plans_own_prices_earn_its_profit_among_identical_devices():
    scenario = {
        "station": {"cpu": 1e10, "sharing": "static"},
        "programs": [
            {"name": "a", "popularity": 0.05, "workload": 4e9},
            {"name": "b", "popularity": 0.95, "workload": 5e8},
        ],
        "devices": {"count": 20, "cpu": 1e9, "theta": 1e-9},
    }
    prices = {f"programs.{name}.price": 7.824999999999998e-10 for name in "ab"}
    assert mecnet.solve(scenario).profit == pytest.approx(3.223, abs=1e-3)
    summary = summary_of(scenario, prices | {"game.pricing": "fixed", "arrivals.rounds": 5000})
    assert_matches(summary["profit"], 3.223, summary)


def test_an_equilibrium_among_few_kinds_of_devices_and_tasks_converges(tmp_path):
    work, cpu = (
        {"dist": "samples", "file": write(tmp_path, f"{name}.csv", name, *values)}
        for name, values in (("work", (2e8, 1e9, 5e9)), ("cpu", (5e8, 1e9, 2e9)))
    )
    rows = zip(
        (work, work, 7.2e8, work, 2.9e9),
        (1.3e6, 3e6, 3.3e6, 2.6e6, 1.3e6),
        (1.7e-10, 1.9e-11, 3.7e-11, 1.2e-11, 6.2e-10),
        strict=True,
    )
    summary = summary_of(
        {
            "station": {"cpu": 5e9},
            "programs": [
                {"name": f"p{j}", "workload": workload, "input": bits, "price": price}
                for j, (workload, bits, price) in enumerate(rows)
            ],
            "devices": {"count": 100, "cpu": cpu},
            "radio": {"bandwidth": "1 MHz", "power": "23 dBm", "noise": "-114 dBm", "distance": 200},
            "game": {"belief": "queueing", "pricing": "fixed"},
        }
    )
    assert summary["plan"]["stations"][0]["converged"]
    assert_matches(summary["profit"], summary["plan"]["profit"], summary)


def test_a_plan_under_measured_beliefs_is_the_same_in_any_order_of_programs(monkeypatch):
    monkeypatch.setattr("mecnet.opening.pilot._TASKS", 1)
    programs = [
        {"name": "a", "workload": 1e9, "price": 4e-10},
        {"name": "b", "workload": 3e9, "price": 2e-10},
    ]
    scenario = ONE | {
        "devices": {"count": 20, "cpu": 1e9, "theta": SPREAD},
        "game": {"belief": "measured", "pricing": "fixed"},
    }
    one, other = (mecnet.solve(scenario | {"programs": own}).profit for own in (programs, programs[::-1]))
    assert one == pytest.approx(other, rel=1e-6)
