"""Streams that are short, unsettled or overloaded: the right value, or a warning that names the cause."""

import numpy as np
import pytest

import mecnet
from mecnet.experiments.running import make_job, perform
from mecnet.results.details import make_details
from tests.support import LONG, assert_matches, few, replay, run, summary_of, warned

UNIFORM = {"dist": "uniform", "low": 0, "high": 1e-9}
SHORT = {"arrivals.duration": 320, "arrivals.warmup": 300}


def poisson(rate, duration, **more):
    return {"process": "poisson", "rate": rate, "duration": duration, **more}


@pytest.mark.slow
def test_the_end_of_a_short_run_does_not_bias_it_and_a_stable_queue_is_not_overloaded():
    summary = summary_of("mm1", SHORT | {"run.replications": 3000})
    assert summary["counted"] == "ends" and summary["predictions"]["queueing"]["status"] == "exact"
    assert_matches(summary["programs"][0]["edge_delay"], 5, summary)
    assert not warned(summary, "Overload") and not warned(summary, "settle")


EXPONENTIAL_INPUT = {"programs.job.input": {"dist": "exponential", "mean": 1e6}, "programs.job.workload": 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    few(
        [
            {"game.policy": "cloud", "cloud": {"cpu": 1e9, "cores": 1}},
            EXPONENTIAL_INPUT | {"game.policy": "cloud", "cloud": {"cpu": 1e9, "rate": 1e6}},
            EXPONENTIAL_INPUT | {"devices.theta": None, "radio": {"rate": 1e6, "sharing": "time"}},
        ],
        1,
        2,
    ),
)
def test_nor_does_it_bias_the_time_in_a_cloud_on_a_link_or_on_a_band(keys):
    """Each is an M/M/1 queue at a load of 0.8, with a mean of 5 s. By arrivals it would be about 4.4 s."""
    summary = summary_of("mm1", SHORT | keys | {"run.replications": 1500})
    assert summary["counted"] == "ends" and not warned(summary, "settle")
    assert_matches(summary["programs"][0]["delay"], 5, summary)
    if network := summary["network"]:
        there = network["cloud"]["delay"] + network["flows"][0]["transfer_time"]
        assert there == pytest.approx(summary["programs"][0]["delay"]["mean"])


def test_counting_by_ends_agrees_with_the_records():
    result = run("mm1", SHORT | {"run.replications": 200})
    ended, found = result.tasks.query("300 <= finish < 320").edge_delay, result.summary["programs"][0]
    assert (result.summary["counted"], found["offloaded"]) == ("ends", len(ended))
    assert found["edge_delay"]["mean"] == pytest.approx(ended.mean())
    assert found["edge_delay"]["p95"] == pytest.approx(
        np.quantile(ended, 0.95, method="inverted_cdf"), 1 / 128
    )


def thinking(think_time, duration=300):
    return {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 1e9}],
        "devices": {"count": 50, "cpu": 1e9, "theta": 1e-9},
        "game": {"policy": "always"},
        "arrivals": {"process": "closed", "think_time": think_time, "duration": duration},
    }


LONG_UPLOADS = {
    "station": {"cpu": 1e9},
    "programs": [{"name": "p", "workload": 5e8}],
    "devices": {
        "count": 100,
        "cpu": 5e6,
        "theta": {"dist": "uniform", "low": 0, "high": 1e-7},
        "queue": False,
    },
    "arrivals": poisson(0.03, 200),
}


@pytest.mark.parametrize(
    ("scenario", "cause", "longer"),
    [
        (
            thinking({"dist": "lognormal", "mean": 10, "std": 50}),
            "think times",
            {"arrivals.duration": 30_000},
        ),
        (LONG_UPLOADS, "to upload", {"arrivals.duration": 3000}),
    ],
)
def test_a_stream_far_from_its_steady_state_is_not_called_exact(scenario, cause, longer):
    short, long = summary_of(scenario), summary_of(scenario, longer | {"run.replications": 5})
    assert warned(short, cause) and short["predictions"]["queueing"]["status"] == "approximation"
    assert short["verdicts"]["queueing"]["outcome"] == "undecided"
    assert not warned(long, "settle") and long["predictions"]["queueing"]["status"] == "exact"
    assert_matches(long["programs"][0]["edge_delay"], long["programs"][0]["predicted"]["queueing"], long)


def test_long_local_runs_keep_a_closed_stream_from_settling():
    """One task in 100 keeps its device away for 500 s. Mean value analysis then gives 0.188 s."""
    programs = [
        {"name": "p", "popularity": 0.99, "workload": 1e9, "price": 0},
        {"name": "rare", "popularity": 0.01, "workload": 5e11},
    ]
    scenario = thinking({"dist": "exponential", "mean": 5}, 1000) | {"programs": programs}
    short, long = (
        summary_of(scenario, {"game.pricing": "fixed", "arrivals.duration": d}) for d in (1e3, 1e4)
    )
    assert warned(short, "The longest tasks") and short["verdicts"]["queueing"]["outcome"] == "undecided"
    assert not warned(long, "settle") and long["predictions"]["queueing"]["status"] == "exact"
    assert_matches(long["programs"][0]["edge_delay"], 0.188, long)


def test_an_event_does_not_hide_think_times_that_are_too_long_to_settle():
    events = [{"at": 150, "set": {"station.cpu": 8e9}}]
    summary = summary_of(thinking({"dist": "lognormal", "mean": 10, "std": 50}), {"events": events})
    assert warned(summary, "think times") and summary["verdicts"]["queueing"]["outcome"] == "undecided"
    assert {phase["predictions"]["queueing"]["status"] for phase in summary["phases"]} == {"approximation"}


def test_a_drift_that_no_formula_foresees_is_seen_in_the_run():
    # Nothing is offloaded until the program has been installed, halfway through.
    late = {"station.preinstalled": False, "programs.job.install_time": 1000}
    summary = summary_of("mm1", late | {"arrivals.rate": 0.3, "arrivals.duration": 2000})
    assert warned(summary, "the number of tasks on the CPU rose")


@pytest.mark.slow
def test_steady_streams_are_seldom_warned_of():
    seeds = 200 if LONG else 20
    scenario = LONG_UPLOADS | {"arrivals": poisson(0.03, 1500)}
    summaries = [summary_of(scenario, {"seed": seed}) for seed in range(seeds)]
    alarms = sum(
        any(warned(own, text) for text in ("settle", "Overload", "measured profit")) for own in summaries
    )
    assert alarms <= seeds / 20


def test_one_replications_overload_is_warned_of():
    # Half the replications draw a slow device, which offloads 1.5 s of work a second; the rest offload none.
    summary = summary_of(
        {
            "station": {"cpu": 1e9},
            "programs": [{"name": "job", "workload": 1e9, "input": 1, "price": 1e-8}],
            "devices": {"count": 1, "cpu": {"dist": "choice", "values": [1e7, 1e9]}, "queue": False},
            "radio": {"rate": 1e6},
            "game": {"pricing": "fixed"},
            "arrivals": poisson(1.5, 500),
        }
    )
    assert summary["stations"][0]["predicted_load"] == pytest.approx(0.75, rel=0.01)
    assert warned(summary, "Overload of the CPU")


@pytest.mark.parametrize(("channels", "overloaded"), [(2, True), (5, False)])
def test_overloaded_channels_are_warned_of(channels, overloaded):
    # 20 uploads a second of 0.2 s each need four channels.
    summary = summary_of(
        {
            "station": {"cpu": 5e10},
            "programs": [{"name": "p", "workload": 2e9, "input": 2e5}],
            "devices": {"count": 40, "cpu": 1e9, "queue": False},
            "radio": {"rate": 1e6, "channels": channels},
            "arrivals": poisson(0.5, 300),
        }
    )
    assert warned(summary, "Overload of the uplink") == overloaded


def local(rate, **devices):
    return {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 2e9}],
        "devices": {"count": 5, "cpu": 1e9, "theta": UNIFORM, **devices},
        "game": {"policy": "never"},
        "arrivals": poisson(rate, 400 / rate),
    }


@pytest.mark.parametrize("rate", [2, 0.2, 0.005])
def test_the_share_of_tasks_that_overlap_on_a_device_is_measured(rate):
    # A task overlaps if another arose in the 2 s before it.
    summary, expected = summary_of(local(rate, queue=False)), 1 - np.exp(-2 * rate)
    error = (expected * (1 - expected) / summary["programs"][0]["tasks"]) ** 0.5
    assert summary["devices"]["overlap"] == {
        "cpu": pytest.approx(expected, abs=4 * error),
        "transmitter": None,
    }


def test_uploads_overlap_on_a_transmitter_but_not_one_that_starts_as_another_ends(tmp_path):
    summary = summary_of(
        replay(tmp_path, [0, 0.1, 0.30000000000000004, 0.6], [0.01] * 4, [0.2, 0.2, 0.3, 0.1]),
        {"devices.queue": False},
    )
    assert summary["devices"]["overlap"] == {"cpu": None, "transmitter": 0.25}


@pytest.mark.parametrize(("rate", "overloaded"), [(0.6, True), (0.4, False)])
def test_an_overloaded_device_is_warned_of(rate, overloaded):
    summary = summary_of(local(rate, queue=True))
    assert warned(summary, "Overload of the devices' CPUs (5 of 5)") == overloaded
    assert summary["devices"]["overlap"] is None and not warned(summary, "overlap")


def test_devices_queues_that_are_nearly_full_need_time_to_settle():
    """At a load of 0.95 an M/D/1 queue of 2 s tasks has a wait of 19 s, and relaxes in about 1,600 s."""
    short, long = (summary_of(local(0.475, queue=True), {"arrivals.duration": d}) for d in (400, 40_000))
    assert warned(short, "devices' queues") and short["predictions"]["device_wait"]["status"] != "exact"
    assert not warned(long, "settle") and long["predictions"]["device_wait"]["status"] == "exact"
    assert_matches(long["programs"][0]["delay"], 2 + 19, long)


@pytest.mark.parametrize(
    ("overrides", "cause", "most"),
    [
        ({"events": [{"at": 0, "set": {"arrivals.rate": 0}}]}, "no task can arrive", 10),
        ({"events": [{"at": 5, "set": {"devices.count": 0}}]}, "no task can arrive", 10),
        ({"arrivals.rate": 1e-12}, "no task arrived", 200),
    ],
)
def test_precision_stops_when_no_task_comes(overrides, cause, most):
    summary = summary_of("mm1", {"arrivals.duration": 60, "run.precision": 0.05} | overrides)
    assert warned(summary, cause) and summary["replications"] <= most


def test_the_timeline_of_aligned_periods_has_no_sawtooth():
    """A bin holds three or four periods, and ten devices have a task in each."""
    arrivals = {"process": "periodic", "period": 0.1, "phase": "aligned", "duration": 40}
    keys = {"arrivals": arrivals, "devices.count": 10, "game.policy": "never", "run.replications": 1}
    _, measured = perform(make_job(mecnet.load("paper", keys), "fast", "fast"))
    assert make_details(measured)["series"]["tasks"] == pytest.approx([100] * 120)
