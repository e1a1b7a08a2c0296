"""Predictions under policies other than the plan's own, and in the phases of a run."""

import pytest

from tests.support import assert_matches, noted, summary_of

# θ rises with the workload and falls with the input, so the top half by θ is unlike a random half.
STUDY = {
    "station": {"cpu": 4e9},
    "programs": [
        {
            "name": "job",
            "workload": {"dist": "exponential", "mean": 1e9},
            "input": {"dist": "exponential", "mean": 5e5},
        }
    ],
    "devices": {"count": 10, "cpu": 1e9, "queue": False},
    "radio": {"rate": 2e6},
    "game": {"pricing": "none", "policy": "random"},
    "run": {"record": False},
}
STREAM = STUDY | {"arrivals": {"process": "poisson", "rate": 0.4, "duration": 3000}}


@pytest.mark.parametrize(
    ("overrides", "upload"),
    [({}, 0.25), ({"station.sharing": "fcfs"}, 0.25), ({"radio.sharing": "time"}, 0.5)],
)
def test_a_random_half_of_the_tasks_is_like_the_other_half(overrides, upload):
    """Two tasks a second bring 0.25 s each to the band and to the CPU, which are M/M/1 queues."""
    summary = summary_of(STREAM, overrides)
    (job,) = summary["programs"]
    for key, measured, expected in (
        ("queueing", "edge_delay", 0.5),
        ("uplink_delay", "uplink_delay", upload),
        ("delay", "delay", (1 + upload + 0.5) / 2),
    ):
        assert job["predicted"][key] == pytest.approx(expected, rel=0.01)
        assert_matches(job[measured], expected, summary)


def test_a_random_choice_of_independent_tasks_is_exact():
    summary = summary_of(STREAM, {"arrivals.duration": 500})
    assert summary["predictions"]["queueing"]["status"] == "exact"


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("policy", "share"), [("random", 0.25), ("always", 0.5)])
def test_tasks_out_of_coverage_never_count_among_those_sent(policy, share, seed):
    """The share sent may by chance be above the share that has a link."""
    overrides = {"radio.rate": {"dist": "choice", "values": [0, 2e6]}, "arrivals.duration": 1000}
    (job,) = summary_of(STREAM, overrides | {"game.policy": policy, "seed": seed})["programs"]
    expected = 1 - share + share * (0.25 + 0.25 / (1 - share))
    assert job["predicted"]["delay"] == pytest.approx(expected, rel=0.02)


def test_a_random_choice_with_a_cloud_weighs_each_task_by_its_work():
    """A third each takes 1 s locally, 0.25 s + 1 s in the cloud, and 0.25 s + 0.375 s at the station."""
    (job,) = summary_of(STREAM, {"cloud.cpu": 1e9, "arrivals.duration": 50})["programs"]
    assert job["predicted"]["delay"] == pytest.approx((1 + 1.25 + 0.625) / 3, rel=0.005)


@pytest.mark.parametrize("deadline", [None, 4])
def test_running_everything_locally_counts_the_devices_queues(deadline):
    overrides = {"devices.queue": True, "arrivals.rate": 0.7, "arrivals.duration": 500, "arrivals.warmup": 0}
    overrides |= {"programs.job.deadline": deadline, "programs.job.drop": True} if deadline else {}
    local = summary_of(STREAM, overrides | {"game.policy": "never"})["devices"]
    assert local["cost_all_local"]["mean"] == pytest.approx(local["delay"]["mean"])
    if not deadline:
        offloading = summary_of(STREAM, overrides)["devices"]
        assert offloading["cost_all_local"]["mean"] == pytest.approx(local["delay"]["mean"], rel=0.05)
        assert offloading["cost_all_local"]["mean"] > 2.5


@pytest.mark.parametrize(
    ("rate", "deadline", "endless"), [(0.7, None, False), (1.5, None, True), (1.5, 4, False)]
)
def test_a_cost_of_running_everything_locally_that_has_no_mean_gets_no_interval(rate, deadline, endless):
    """A task is a second of work for its device, and the station has room for all."""
    overrides = {"devices.queue": True, "arrivals.rate": rate, "arrivals.duration": 500}
    overrides |= {"station.cpu": 1e11, "game.policy": "always"}
    overrides |= {"programs.job.deadline": deadline, "programs.job.drop": True} if deadline else {}
    summary = summary_of(STREAM, overrides)
    devices = summary["devices"]
    assert [devices[key]["high"] is None for key in ("cost_all_local", "saving")] == [endless] * 2
    assert noted(summary, "10 of 10 devices could not keep up") == endless
    assert devices["cost"]["high"] is not None


def test_transient_follows_a_round_of_random_choices():
    summary = summary_of(STUDY, {"arrivals.rounds": 20_000})
    assert summary["verdicts"]["transient"]["outcome"] == "held"


def test_devices_that_always_offload_get_the_real_delay_whatever_they_believe():
    overrides = {"game.policy": "always", "game.belief": "expected-m", "devices.cpu": 1e6}
    overrides |= {"programs.job.workload": 5e8, "programs.job.input": 5e5, "arrivals.duration": 50}
    (job,) = summary_of(STREAM, overrides)["programs"]
    assert job["predicted"]["delay"] == pytest.approx(0.25 + 0.125 / (1 - 0.5))


def test_each_phase_takes_its_own_share_of_a_policy_with_no_formula():
    events = [{"at": 1000, "set": {"station.cpu": 1e9}}, {"at": 2000, "set": {"station.up": False}}]
    summary = summary_of(STREAM, {"game.policy": "learning", "events": events})
    fast, slow, down = (phase["programs"][0] for phase in summary["phases"])
    assert fast["offload_probability"]["mean"] > 3 * slow["offload_probability"]["mean"]
    for own in (fast, slow):
        share = own["offload_probability"]
        assert share["low"] < own["predicted"]["offload_probability"] < share["high"]
    assert down["predicted"]["queueing"] is None


def test_tasks_of_no_work_that_are_uploaded_have_no_predicted_delay():
    workload = {"dist": "choice", "values": [0, 1e9]}
    summary = summary_of(STREAM, {"programs.job.workload": workload, "arrivals.duration": 50})
    assert summary["programs"][0]["predicted"]["delay"] is None
