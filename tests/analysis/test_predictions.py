"""Emulated means against queueing theory. "Matches" means within four standard errors."""

from itertools import product

import pytest

from tests.support import (
    EXPONENTIAL_THINK,
    FIXED,
    POISSON,
    assert_delays_match,
    assert_matches,
    assert_plan_holds,
    few,
    run,
)

WORKLOADS = {
    "constant": 3e8,
    "exponential": {"dist": "exponential", "mean": 3e8},
    "lognormal": {"dist": "lognormal", "mean": 3e8, "std": 4e8},
}
LONG = {"arrivals.duration": 20_000, "run.replications": 24, "run.record": False}
STREAMS = {
    "poisson": POISSON | LONG,
    "closed": {"arrivals.process": "closed", "arrivals.think_time": EXPONENTIAL_THINK} | LONG,
}


@pytest.mark.parametrize("pricing", ["differentiated", "uniform", "uniform-paper"])
def test_static_sharing_matches_expected_m_and_the_plan_holds(engine, pricing):
    summary = run("paper", {"station.sharing": "static", "game.pricing": pricing}, engine).summary
    assert_delays_match(summary, "expected_m")
    assert_plan_holds(summary)


def test_simultaneous_starts_match_queueing(engine):
    summary = run("paper", {"devices.cpu": "1 GHz"}, engine).summary
    predicted = summary["programs"][0]["predicted"]
    assert (predicted["expected_m"], predicted["queueing"]) == pytest.approx((12.74, 11.02), abs=0.005)
    assert_delays_match(summary, "queueing")


@pytest.mark.parametrize("workload", ["exponential", "lognormal"])
def test_simultaneous_starts_match_queueing_with_random_workloads(workload):
    overrides = {
        "devices.cpu": "1 GHz",
        "programs.face.workload": WORKLOADS[workload],
        "arrivals.rounds": 20_000,
    }
    assert_delays_match(run("paper", overrides | {"run.record": False}).summary, "queueing")


def test_staggered_uploads_make_both_predictions_upper_bounds():
    summary = run("paper", {"station.cpu": "1 GHz"}).summary
    assert [summary["predictions"][name]["status"] for name in ("expected_m", "queueing")] == [
        "bound",
        "bound",
    ]
    face = summary["programs"][0]
    # By hand: 3.68 s and 2.95 s. An independent emulation gave about 0.39 s.
    assert face["causes"]["early_finishers"] == pytest.approx(3.68 - 2.95, abs=0.01)
    assert face["causes"]["staggered_uploads"]["mean"] == pytest.approx(2.95 - 0.39, abs=0.02)
    assert summary["verdicts"]["expected_m"]["outcome"] == "failed"


@pytest.mark.parametrize(("process", "workload"), few([*product(STREAMS, WORKLOADS)], 0, 1, 2, 5))
def test_streams_match_queueing_whatever_the_workloads(process, workload):
    summary = run("paper", STREAMS[process] | FIXED | {"programs.face.workload": WORKLOADS[workload]}).summary
    assert_delays_match(summary, "queueing")
    for program in summary["programs"]:
        assert_matches(program["delay"], program["predicted"]["delay"], summary)
    assert_matches(summary["utilisation"], summary["stations"][0]["predicted_load"], summary)
    assert_plan_holds(summary)


def test_mm1_has_the_textbook_delay_utilisation_and_throughput():
    summary = run("mm1", {"arrivals.duration": 20_000, "run.replications": 30, "run.record": False}).summary
    assert_matches(summary["programs"][0]["edge_delay"], 1 / (1 - 0.8), summary)
    assert_matches(summary["utilisation"], 0.8, summary)
    assert_matches(summary["throughput"], 0.8, summary)


def test_overload_gives_no_prediction_and_a_warning_and_loses_no_task(engine):
    result = run("mm1", {"arrivals.rate": 1.5, "arrivals.duration": 300}, engine)
    assert result.summary["programs"][0]["predicted"]["queueing"] is None
    assert any("Overload" in warning for warning in result.summary["warnings"])
    assert result.tasks.finish.notna().all() and result.tasks.finish.max() > 400


@pytest.mark.parametrize(
    ("name", "overrides", "reason"),
    [
        ("trace", {}, "a trace"),
        ("cell", {"radio.channels": 3, "arrivals.rounds": 5}, "channels are limited"),
        ("cell", POISSON, "unequal devices persist"),
        ("paper", {"game.policy": "informed", "arrivals.rounds": 5}, "taken from the run"),
    ],
)
def test_approximations_are_labelled(name, overrides, reason):
    found = run(name, overrides).summary["predictions"]["queueing"]
    assert found["status"] == "approximation" and reason in found["reason"]


def test_m_is_binomial():
    summary = run("paper", FIXED).summary
    found = summary["offloaders"]
    # Theorem 1 with the reference's δ: δ·fᶜ = 1 + 99·p.
    p = (4.241814 - 1) / 99
    assert (found["binomial_mean"], found["binomial_std"]) == pytest.approx(
        (100 * p, (100 * p * (1 - p)) ** 0.5), rel=1e-5
    )
    assert_matches(found["mean"], 100 * p, summary)
    for seen, expected in zip(found["measured"], found["binomial"], strict=True):
        assert abs(seen - expected) <= 4 * (expected / 2000) ** 0.5 + 1 / 2000


NARROW_THINK = {"dist": "normal", "mean": 30, "std": 1}


@pytest.mark.parametrize(
    ("name", "overrides", "warning"),
    [
        (
            "mm1",
            {"arrivals.process": "closed", "arrivals.think_time": NARROW_THINK, "arrivals.duration": 1000},
            "to settle",
        ),
        (
            "mm1",
            {
                "programs.job.workload": {"dist": "lognormal", "mean": 1e9, "std": 4e9},
                "arrivals.duration": 2000,
            },
            "to settle",
        ),
        (
            "mm1",
            {"devices.cpu": {"dist": "exponential", "mean": 1e8}, "arrivals.duration": 2000},
            "can come near 0 Hz",
        ),
        ("cell", {"game.policy": "always", "arrivals.rounds": 2}, "mean upload time is infinite"),
    ],
)
def test_means_that_cannot_be_trusted_are_warned_of(name, overrides, warning):
    assert any(warning in line for line in run(name, overrides).summary["warnings"])
    assert not any(warning in line for line in run(name, {"run.replications": 1}).summary["warnings"])


def test_an_installation_that_outlasts_the_run_is_reported(engine):
    slow = {
        "station.preinstalled": False,
        "programs.speech.install_time": 4000,
        "programs.face.install_time": 1,
    }
    summary = run("paper", POISSON | FIXED | slow, engine).summary
    assert (summary["installation_time"], summary["predictions"]["queueing"]["status"]) == (
        4001,
        "approximation",
    )
