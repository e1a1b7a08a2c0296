"""Intervals: they cover the truth, stay within what is possible, and are absent where they would mislead."""

import math

import numpy as np
import pytest

from tests.support import LONG, RADIO, replay, summary_of, warned

SEEDS = 200 if LONG else 40
# Four standard errors below 95%, and at length the 90% that is promised.
LEAST = 0.9 if LONG else 0.95 - 4 * math.sqrt(0.95 * 0.05 / SEEDS)
HALF_LOAD = {"arrivals.rate": 0.5}


def coverage(summaries, pick, truth, low="low", high="high"):
    found = [pick(summary) for summary in summaries]
    return np.mean([own[low] <= truth <= (own[high] or math.inf) for own in found])


def edge_delay(summary):
    return summary["programs"][0]["edge_delay"]


def over_seeds(overrides, source="mm1"):
    return [summary_of(source, overrides | {"seed": seed}) for seed in range(SEEDS)]


@pytest.mark.parametrize("length", [{"arrivals.duration": 2000}, {"run.replications": 1}])
def test_means_and_percentiles_cover_those_of_an_mm1_queue(length):
    # First come, first served, the delay is exponential with a mean of 1/(1 - ρ).
    summaries = over_seeds(HALF_LOAD | length | {"station.sharing": "fcfs"})
    summaries = [own for own in summaries if own["replications"] > 1 or own["batches"]]
    assert len(summaries) > 0.9 * SEEDS
    assert coverage(summaries, edge_delay, 2) >= LEAST
    assert coverage(summaries, lambda summary: summary["utilisation"], 0.5) >= LEAST
    for key, level in (("p50", 0.5), ("p95", 0.95), ("p99", 0.99)):
        truth = -2 * math.log(1 - level)
        assert coverage(summaries, edge_delay, truth, f"{key}_low", f"{key}_high") >= LEAST
    assert np.median([edge_delay(own)["p95_high"] / edge_delay(own)["p95_low"] for own in summaries]) < 1.3


def test_batch_means_cover_a_replications_expected_profit():
    summaries = over_seeds(HALF_LOAD | {"run.replications": 1, "programs.job.price": 1e-9})
    summaries = [own for own in summaries if own["batches"]]
    assert coverage(summaries, lambda summary: summary["profit"], 10_000) >= LEAST
    # 10,000 exponential payments of 1, in a Poisson number, have a standard deviation of 141.
    assert np.mean([own["profit"]["high"] - own["profit"]["mean"] for own in summaries]) == pytest.approx(
        2.13 * 141, rel=0.15
    )


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"arrivals.duration": 100}, "fewer than 320 tasks"),
        ({"arrivals.rate": 0.97, "arrivals.duration": 5000}, "vary too slowly"),
        ({"arrivals.rate": 1.5, "arrivals.duration": 2000}, "overloaded"),
        ({"devices.cpu": {"dist": "uniform", "low": 1e8, "high": 2e8}}, "devices keep what is drawn"),
        ({"events": [{"at": 9000, "set": {"arrivals.rate": 0.5}}]}, "events"),
    ],
)
def test_one_replication_without_sound_batches_says_why(overrides, cause):
    summary = summary_of("mm1", overrides | {"run.replications": 1})
    assert summary["batches"] is None and edge_delay(summary)["low"] is edge_delay(summary)["p50_low"] is None
    assert any("batch means" in line and cause in line for line in summary["warnings"])
    assert not any("too short" in found["text"] for found in summary["verdicts"].values())


def test_a_steady_trace_gets_batch_means_and_one_with_a_rush_hour_does_not(tmp_path):
    gaps, work = np.random.default_rng(1).exponential(size=(2, 4000))
    rush = np.where(np.arange(4000) > 3000, 1.2, 4)
    steady, uneven = (
        summary_of(replay(tmp_path, (gaps * pace).cumsum().tolist(), work.tolist()), {"run.replications": 1})
        for pace in (4, rush)
    )
    assert steady["batches"] and edge_delay(steady)["low"] < edge_delay(steady)["high"]
    assert uneven["batches"] is None and warned(uneven, "vary too slowly")


@pytest.mark.parametrize(("spread", "duration"), [(3e9, 600), (10e9, 6000)])
def test_heavy_tailed_streams_are_warned_of_and_still_covered(spread, duration):
    workload = {"dist": "lognormal", "mean": 1e9, "std": spread}
    summaries = over_seeds(HALF_LOAD | {"programs.job.workload": workload, "arrivals.duration": duration})
    assert all(warned(summary, "Heavy-tailed") for summary in summaries)
    assert coverage(summaries, edge_delay, 2) >= LEAST


FADING = {
    "station": {"cpu": 5e10},
    "programs": [{"name": "p", "workload": 1e9, "input": 8e5}],
    "devices": {"count": 10, "cpu": 1e9},
    "radio": RADIO | {"fading": "rayleigh"},
    "arrivals": {"rounds": 200},
}


@pytest.mark.parametrize(
    ("overrides", "infinite"),
    [
        ({"game.policy": "always"}, {"delay", "cost", "saving", "upload_energy"}),
        (
            {"game.policy": "never", "devices.cpu": {"dist": "exponential", "mean": 1e9}},
            {"delay", "cost", "saving", "cost_all_local"},
        ),
        (
            {
                "game.policy": "always",
                "radio.fading": "none",
                "radio.power": {"dist": "exponential", "mean": 1},
            },
            {"delay", "cost", "saving", "upload_energy"},
        ),
        (
            {"game.policy": "random", "radio.link": "nr", "radio.bandwidth": 1e7, "programs.p.output": 1e5}
            | {"downlink": {"bandwidth": 1e6, "power": 1, "noise": 4e-15}},
            {"delay", "cost", "saving"},
        ),
        ({"game.policy": "always", "programs.p.input": 0}, set()),
        ({}, set()),
    ],
)
def test_an_infinite_mean_gets_no_interval_but_its_percentiles_do(overrides, infinite):
    summary = summary_of(FADING, overrides)
    keys = ("delay", "cost", "saving", "upload_energy", "cost_all_local")
    assert {key for key in keys if summary["devices"][key]["high"] is None} == infinite
    assert warned(summary, "near 0") == bool(infinite)
    if "cost_all_local" not in infinite:
        assert (summary["programs"][0]["predicted"]["delay"] is None) == bool(infinite)
    delay = summary["programs"][0]["delay"]
    assert (delay["high"] is None) == bool(infinite) and delay["p50_low"] <= delay["p50"] <= delay["p50_high"]


def test_utilisation_near_one_has_an_interval_that_ends_there():
    found = summary_of("mm1", {"arrivals.rate": 1, "arrivals.duration": 100, "run.replications": 3})[
        "utilisation"
    ]
    assert 0 <= found["low"] < found["mean"] < found["high"] == 1


@pytest.mark.parametrize(("deadline", "missed"), [(0.3, 0), (0.3 * (1 - 1e-7), 1)])
def test_a_task_that_ends_at_its_deadline_has_met_it(deadline, missed):
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 3e8, "deadline": deadline}],
        "devices": {"count": 20, "cpu": 1e9, "theta": {"dist": "uniform", "low": 0, "high": 1e-9}},
        "game": {"policy": "never"},
        "arrivals": {"rounds": 20},
    }
    assert summary_of(scenario)["programs"][0]["missed_deadlines"]["mean"] == missed
