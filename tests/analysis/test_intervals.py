"""Intervals: they cover the truth, stay within what is possible, and are absent where they would mislead."""

import math

import numpy as np
import pytest

from tests.support import LONG, RADIO, few, noted, replay, summary_of, warned

SEEDS = 200 if LONG else 25
# Four standard errors below 95%, and at length the 90% that is promised.
LEAST = 0.9 if LONG else 0.95 - 4 * math.sqrt(0.95 * 0.05 / SEEDS)
HALF_LOAD = {"arrivals.rate": 0.5, "arrivals.duration": 20_000}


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
    summary = summary_of("mm1", {"arrivals.duration": 20_000} | overrides | {"run.replications": 1})
    assert summary["batches"] is None and edge_delay(summary)["low"] is edge_delay(summary)["p50_low"] is None
    assert any("batch means" in line and cause in line for line in summary["warnings"])
    assert not any("too short" in found["text"] for found in summary["verdicts"].values())


def test_batches_shorter_than_the_queues_memory_are_refused_whatever_the_run_was_like():
    """At a load of 0.8 it relaxes in 90 s. The runs that look calm enough are those that came out low."""
    summaries = over_seeds({"run.replications": 1, "arrivals.duration": 8000})
    assert not any(own["batches"] for own in summaries)
    assert all(warned(own, "vary too slowly") for own in summaries)


def test_a_steady_trace_gets_batch_means_and_one_with_a_rush_hour_does_not(tmp_path):
    gaps, work = np.random.default_rng(1).exponential(size=(2, 4000))
    rush = np.where(np.arange(4000) > 3000, 1.2, 4)
    steady, uneven = (
        summary_of(replay(tmp_path, (gaps * pace).cumsum().tolist(), work.tolist()), {"run.replications": 1})
        for pace in (4, rush)
    )
    assert steady["batches"] and edge_delay(steady)["low"] < edge_delay(steady)["high"]
    assert uneven["batches"] is None and noted(uneven, "vary too slowly")


@pytest.mark.parametrize(("spread", "duration"), [(3e9, 600), (10e9, 6000)])
def test_heavy_tailed_streams_are_warned_of_and_still_covered(spread, duration):
    workload = {"dist": "lognormal", "mean": 1e9, "std": spread}
    summaries = over_seeds(HALF_LOAD | {"programs.job.workload": workload, "arrivals.duration": duration})
    assert all(warned(summary, "Heavy-tailed") for summary in summaries)
    assert coverage(summaries, edge_delay, 2) >= LEAST


ONE_DEVICE = {"arrivals.rate": 1, "devices": {"count": 1, "cpu": 1e9, "queue": True}, "radio.rate": 1e6}
SIZES = {"programs.small.input": 1e5, "programs.large.input": 3e7}
ON_ITS_CPU = ONE_DEVICE | SIZES | {"game.policy": "never"}
LARGE_UPLOADS = ONE_DEVICE | SIZES | {"programs.small.workload": 1, "programs.large.workload": 1}
LATER = {"programs.large.popularity": 0, "events": [{"at": 1, "set": {"programs.large.popularity": 1e-4}}]}


@pytest.mark.parametrize(
    "keys",
    few(
        [
            {"devices": {"count": 1000, "cpu": 1e8, "theta": 1e-8}},
            ON_ITS_CPU,
            ON_ITS_CPU | LATER,
            LARGE_UPLOADS,
            LARGE_UPLOADS | {"devices": {"count": 1, "cpu": 1e9}, "radio.channels": 1},
        ],
        0,
        2,
        4,
    ),
)
def test_a_rare_heavy_program_widens_the_intervals_of_those_that_wait_behind_it(keys):
    """By Pollaczek and Khinchine the small tasks take 0.156 s, and 0.106 s in a run that has no large one."""
    scenario = {
        "station": {"cpu": 1e9, "sharing": "fcfs"},
        "programs": [
            {"name": "small", "popularity": 0.9999, "workload": 1e8},
            {"name": "large", "popularity": 0.0001, "workload": 3e10},
        ],
        "game": {"policy": "always", "pricing": "none"},
        "arrivals": {"process": "poisson", "rate": 0.001, "duration": 1000},
    }
    summaries = over_seeds(keys, scenario)
    assert all(warned(own, "Heavy-tailed") for own in summaries)
    assert coverage(summaries, lambda own: own["programs"][0]["delay"], 0.1557) >= LEAST
    assert np.mean([own["verdicts"]["queueing"]["outcome"] == "failed" for own in summaries]) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "truth"),
    few(
        [
            ({"programs.p.input": {"dist": "lognormal", "mean": 1e6, "std": 1e7}}, 1),
            ({"radio.rate": {"dist": "lognormal", "mean": 1e7, "std": 5e7}}, 0.1 * (1 + 5**2)),
        ],
        0,
    ),
)
def test_heavy_tailed_uploads_are_warned_of_and_still_covered(keys, truth):
    scenario = {
        "station": {"cpu": 1e12},
        "programs": [{"name": "p", "workload": 1e9, "input": 1e6}],
        "devices": {"count": 10, "cpu": 1e8},
        "radio": {"rate": 1e6},
        "game": {"policy": "always", "pricing": "none"},
        "arrivals": {"rounds": 100},
    }
    summaries = over_seeds(keys, scenario)
    assert all(warned(own, "Heavy-tailed delays") for own in summaries)
    assert coverage(summaries, lambda own: own["programs"][0]["uplink_delay"], truth) >= LEAST


def test_heavy_tailed_results_on_a_link_are_warned_of():
    keys = {"game.policy": "cloud", "cloud": {"cpu": 1e10, "rate": 1e7}, "arrivals.duration": 200}
    output = {"dist": "lognormal", "mean": 1e6, "std": 5e6}
    assert warned(summary_of("mm1", keys | {"programs.job.output": output}), "Heavy-tailed delays")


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


@pytest.mark.parametrize(
    ("keys", "infinite"),
    [
        ({}, False),
        ({"radio.rate": {"dist": "choice", "values": [0, 1e8]}}, True),
        ({"protocol.admission": 1}, True),
        ({"events": [{"at": 40, "set": {"station.up": False}}]}, True),
    ],
)
def test_a_device_that_is_made_to_run_a_task_can_take_for_ever(keys, infinite):
    """The mean of 1/cpu is infinite, which matters only if the slowest devices cannot always offload."""
    scenario = FADING | {
        "radio": {"rate": 1e8},
        "arrivals": {"process": "poisson", "rate": 1, "duration": 50},
    }
    keys = keys | {"devices.cpu": {"dist": "exponential", "mean": 1e9}, "game.pricing": "none"}
    keys["devices.queue"] = False
    (program,) = summary_of(scenario, keys)["programs"]
    assert (program["delay"]["high"] is None) == infinite == (program["predicted"]["delay"] is None)


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize(("deadline", "missed"), [(0.003, 0), (0.003 - 1e-8, 1)])
def test_a_deadline_is_still_met_exactly_after_two_days(engine, drop, deadline, missed):
    """A millisecond each to ask, to be answered and to compute."""
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 1e7, "deadline": deadline, "drop": drop}],
        "devices": {"count": 1, "cpu": 1e9, "theta": 1e-9},
        "game": {"pricing": "none", "policy": "always"},
        "protocol": {"latency": 0.001},
        "arrivals": {"process": "periodic", "period": 600, "duration": 172_800},
    }
    assert summary_of(scenario, engine=engine)["programs"][0]["missed_deadlines"]["mean"] == missed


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
