"""Which of a stream's phases count as settled, and from when."""

import pytest

from tests.support import assert_matches, summary_of

STREAM = {
    "station": {"cpu": 1e9, "storage": 1},
    "programs": [
        {"name": "a", "popularity": 0.1, "workload": 2e8},
        {"name": "b", "popularity": 0.9, "workload": 2e8},
    ],
    "devices": {
        "count": 20,
        "cpu": 1e8,
        "theta": {"dist": "uniform", "low": 0, "high": 1e-8},
        "queue": False,
    },
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 4000},
    "run": {"record": False},
}


def test_a_phase_within_the_warm_up_does_not_keep_the_verdict_open():
    summary = summary_of(STREAM, {"events": [{"at": 100, "set": {"arrivals.rate": 0.25}}]})
    assert [phase["settled"] for phase in summary["phases"]] == [False, True]
    assert summary["headline"]["outcome"] == "held"


def test_a_phase_without_arrivals_leaves_out_the_tasks_of_the_one_before():
    summary = summary_of(STREAM, {"events": [{"at": 2000, "set": {"arrivals.rate": 0}}]})
    assert [program["tasks"] for program in summary["phases"][1]["programs"]] == [0, 0]


@pytest.mark.parametrize(("next_event", "settled"), [(3999, True), (2250, False)])
def test_a_phase_waits_for_the_programs_of_its_new_plan(next_event, settled):
    events = [{"at": 2000, "set": {"programs.a.popularity": 8.1}, "replan": "plan"}]
    events.append({"at": next_event, "set": {"station.up": True}})
    summary = summary_of(STREAM, {"programs.a.install_time": 300, "events": events})
    before, after, _ = summary["phases"]
    assert ("still being installed" in after["predictions"]["queueing"]["reason"]) != settled
    assert before["predictions"]["queueing"]["status"] == "exact"
    assert after["settled"] == settled
    assert after["predictions"]["queueing"]["status"] == ("exact" if settled else "approximation")
    if settled:
        # The two programs have changed places, so each phase has the other's steady state.
        assert after["measured_from"] >= 2300
        delay = before["programs"][1]["predicted"]["queueing"]
        assert_matches(after["programs"][0]["edge_delay"], delay, summary)


def test_an_open_verdict_names_the_largest_error():
    events = [{"at": 100, "set": {"arrivals.rate": 0.45}}]
    overrides = {"events": events, "arrivals.duration": 200, "run.replications": 3, "station.storage": 2}
    summary = summary_of(STREAM, overrides | {"programs.a.popularity": 0.9})
    errors = [own["error"]["queueing"]["mean"] for phase in summary["phases"] for own in phase["programs"]]
    assert summary["headline"]["outcome"] == "undecided" and max(errors, key=abs) != errors[0]
    assert f"{max(errors, key=abs):+.1%}" in summary["headline"]["text"]


def test_a_closed_stream_on_a_shared_band_can_lose_all_its_devices():
    keys = {"devices.theta": None, "programs.a.input": 1e6, "programs.b.input": 1e6}
    keys |= {"radio": {"rate": 8e6, "sharing": "time"}, "events": [{"at": 100, "set": {"devices.count": 0}}]}
    summary = summary_of(STREAM, keys | {"arrivals": {"process": "closed", "think_time": 2, "duration": 200}})
    for program in summary["phases"][1]["programs"]:
        assert program["tasks"] == 0 and program["predicted"]["uplink_delay"] is None
