import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mecnet
from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.opening.stations import make_setup
from mecnet.workload.arrivals import Traffic
from tests.support import EXPONENTIAL_THINK, LONG, POISSON, assert_consistent, replay, run

pytestmark = pytest.mark.usefixtures("coarse")

CLOSED = {"arrivals.process": "closed", "arrivals.think_time": EXPONENTIAL_THINK, "arrivals.duration": 300}
OUTAGE = [
    {"at": 100, "set": {"station.up": False}},
    {"at": 150, "set": {"station.up": True, "programs.face.price": 2e-8}},
]


@pytest.mark.parametrize(
    "overrides",
    [
        POISSON,
        CLOSED,
        POISSON | {"events": OUTAGE},
        POISSON | {"station.preinstalled": False, "programs.face.install_time": 99},
    ],
)
def test_the_default_protocol_changes_nothing(overrides):
    plain, signalled = (run("paper", overrides | more, "simpy") for more in ({}, {"protocol": {}}))
    pd.testing.assert_frame_equal(plain.tasks, signalled.tasks, check_exact=True)
    counts, tasks = signalled.summary["protocol"], signalled.summary["tasks"]
    assert counts["requests"] == counts["accepted"] == tasks["edge"] + tasks["fallback"] > 0
    assert counts["stale_decisions"] == 0


def test_total_loss_of_announcements_leaves_every_task_local():
    summary = run("paper", POISSON | {"protocol": {"period": 10, "loss": 1}}, "simpy").summary
    assert summary["tasks"]["local"] == summary["tasks"]["generated"] > 0
    assert summary["protocol"]["announcements_lost"] == 2 * 60 * 100


def test_a_device_pays_the_price_that_it_last_heard(tmp_path):
    scenario = replay(
        tmp_path, [0, 1, 7, 10.25, 12], [0.1] * 5, protocol={"period": 10, "latency": 0.5, "timeout": 2}
    )
    scenario["events"] = [{"at": 5, "set": {"programs.job.price": 2e-9}}]
    result = run(scenario, engine="simpy")
    assert result.tasks.payment.tolist() == pytest.approx([0, 0.1, 0.1, 0.1, 0.2])
    assert result.tasks.delay.tolist() == pytest.approx([1, 1.1, 1.1, 1.1, 1.1])
    assert result.summary["protocol"]["stale_decisions"] == 3


def test_requests_time_out_and_retry_then_fall_back(tmp_path):
    protocol = {"request_loss": 1, "timeout": 0.5, "retries": 2, "log": True}
    result = run(replay(tmp_path, [0], [1], protocol=protocol), engine="simpy")
    assert result.tasks[["status", "delay"]].to_numpy().tolist() == [["fallback", 11.5]]
    assert [result.summary["protocol"][key] for key in ("requests", "retries", "timeouts")] == [3, 2, 3]
    assert result.messages.query("event == 'timeouts'").time.tolist() == [0.5, 1, 1.5]


def test_a_retry_reaches_a_station_that_has_come_back(tmp_path):
    scenario = replay(tmp_path, [0, 2], [0, 1], protocol={"period": 100, "timeout": 1, "retries": 5})
    scenario["events"] = [{"at": 1, "set": {"station.up": False}}, {"at": 4.5, "set": {"station.up": True}}]
    assert run(scenario, engine="simpy").tasks.finish.tolist() == [0, 6]


def test_requests_beyond_the_admission_limit_are_refused(tmp_path):
    result = run(replay(tmp_path, [0, 0, 0, 3], [1] * 4, protocol={"admission": 2}), engine="simpy")
    assert result.tasks.status.tolist() == ["edge", "edge", "fallback", "edge"]
    assert result.summary["protocol"]["refusals"] == 1


def test_a_request_for_a_program_that_has_gone_is_refused(tmp_path):
    class Evict:
        period = 1

        def review(self, station):
            return {}

    result = run(
        replay(tmp_path, [0, 2], [0.1, 0.1], protocol={"period": 100}, run={"replications": 1}),
        engine="simpy",
        controller=Evict(),
    )
    assert result.tasks.status.tolist() == ["edge", "fallback"]


def test_losses_come_at_their_rates():
    lossy = {"protocol": {"period": 5, "loss": 0.3, "request_loss": 0.2}, "game.policy": "always"}
    counts = run("paper", POISSON | lossy, "simpy").summary["protocol"]
    for lost, sent, p in (
        (counts["announcements_lost"], 100 * counts["announcements"], 0.3),
        (counts["timeouts"], counts["requests"], 0.2),
    ):
        assert abs(lost - p * sent) < 4 * (sent * p * (1 - p)) ** 0.5


CHANGES = st.sampled_from(
    [
        {"station.up": False},
        {"station.up": True},
        {"station.cpu": 5e7},
        {"programs.face.price": 0},
        {"programs.speech.price": 2e-8},
        {"programs.text.popularity": 3},
        {"devices.count": 0},
        {"devices.count": 14},
    ]
)
EVENTS = st.lists(
    st.fixed_dictionaries({"at": st.integers(0, 14).map(lambda n: 10 * n), "set": CHANGES}), max_size=7
)
PROTOCOLS = st.none() | st.fixed_dictionaries(
    {},
    optional={
        "period": st.sampled_from([3, 40]),
        "latency": st.sampled_from([0.1, 0.4]),
        "loss": st.floats(0.001, 1),
        "request_loss": st.floats(0.001, 1),
        "retries": st.integers(0, 3),
        "admission": st.integers(0, 4),
    },
)


@pytest.mark.slow
@settings(max_examples=60 if LONG else 25)
@given(
    EVENTS,
    PROTOCOLS,
    st.sampled_from([POISSON | {"arrivals.rate": 0.1}, CLOSED]),
    st.sampled_from(["none", "lru"]),
)
def test_tasks_and_money_are_conserved(events, protocol, process, kind):
    overrides = process | {
        "arrivals.duration": 120,
        "run.replications": 1,
        "devices.count": 10,
        "events": events,
    }
    overrides |= {"protocol": protocol, "controller": {"kind": kind, "period": 35}, "station.cpu": 3e8}
    scenario = mecnet.load("paper", overrides)
    result = mecnet.run(scenario)
    if result.summary["tasks"]["generated"]:
        assert_consistent(result)
    # The station keeps its own books, apart from the devices' records.
    world = World(Equipment(make_setup(scenario)), Traffic(scenario, 0))
    payments = sum(records.payment.sum() for records in world.records())
    (station,) = world.stations
    assert station.revenue == pytest.approx(payments) == pytest.approx(result.tasks.payment.sum())
    assert (station.load, station.present, world.plane.devices.in_flight) == (0, 0, 0)
