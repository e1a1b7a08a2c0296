"""The uplink and the CPU behind a limited number of channels."""

import itertools

import numpy as np
import pytest

import mecnet
from mecnet.game.theory.claims import Conditions
from mecnet.game.theory.delays import predict
from mecnet.game.transient.recursion import serve
from mecnet.opening.stations import make_setup
from mecnet.planning.markets import build_markets
from tests.support import LONG, run

CELL = {
    "station": {"cpu": "10 GHz"},
    "programs": [{"name": "job", "workload": "0.9 Gcycles", "input": "1 Mbit"}],
    "devices": {"count": 40, "cpu": "100 MHz", "queue": False},
    "radio": {"rate": "10 Mbit/s", "channels": 1},
    "game": {"pricing": "none", "policy": "always"},
    "arrivals": {"rounds": 50},
}
USED = Conditions(np.ones(1, bool))
ARRIVALS = {
    "rounds": ({"rounds": 1500}, 0.03),
    "poisson": ({"process": "poisson", "rate": 0.35, "duration": 2500}, 0.06),
    "periodic": ({"process": "periodic", "period": 2.8, "duration": 60}, 0.1),
    "closed": (
        {"process": "closed", "think_time": {"dist": "exponential", "mean": 2}, "duration": 900},
        0.16,
    ),
}


def theory(overrides=None):
    return predict(build_markets(mecnet.load(CELL, overrides))[0], np.ones(1))


def poisson(rate):
    return {"arrivals": {"process": "poisson", "rate": rate / 40, "duration": 1000}}


def test_the_recursion_follows_a_hand_calculation():
    """Two places share one core. The third task waits for a place, and the fourth for the first to end."""
    times = np.empty((4, 4))
    arrival, work, follower = np.array([0, 0, 1, 1.0]), np.array([2, 1, 2, 1.0]), np.array([3, -1, -1, -1])
    serve(arrival, work, follower, 2, np.array([1.0, 1, 2]), times, np.zeros((3, 4), np.int64))
    assert times[:3].tolist() == [[0, 0, 1, 4], [0, 0, 2, 4], [4, 2, 6, 6]]


def test_one_channel_lets_a_round_through_one_task_at_a_time():
    """Uploads end every 0.1 s, so the k-th at k/10, and each task has left the CPU before the next comes."""
    one = theory()
    assert one.transfers(0).delay == pytest.approx(0.1 * 41 / 2)
    assert one.delay("transient") == pytest.approx(0.09)
    assert one.uplink_label(USED)["status"] == "exact"
    assert one.label("queueing", USED._replace(simultaneous=True))["status"] == "approximation"


@pytest.mark.parametrize(("sharing", "batch"), [("dedicated", 0.1), ("time", 0.4)])
def test_equal_uploads_leave_four_channels_in_batches(sharing, batch):
    four = theory({"radio.channels": 4, "radio.sharing": sharing, "station.cpu": 1e11})
    assert four.transfers(0).delay == pytest.approx(batch * 11 / 2)
    assert four.delay("transient") == pytest.approx(4 * 0.009)


def test_a_channel_for_each_device_is_no_limit():
    assert theory({"radio.channels": 40}).transfers(0).delay == pytest.approx(0.1)


def test_a_stream_waits_as_pollaczek_khinchine_and_erlang_say():
    one = theory(poisson(8))
    assert one.transfers(0).delay == pytest.approx(0.1 + 0.08 / 0.4)
    assert one.uplink_label(USED)["status"] == "exact"
    varied = {"radio.channels": 2, "programs.job.input": {"dist": "exponential", "mean": 1e6}}
    assert theory(poisson(10) | varied).transfers(0).delay == pytest.approx(0.1 / (1 - 0.5**2), rel=0.02)


def test_overloaded_channels_have_no_mean_wait_and_shield_the_cpu():
    crowded = theory(poisson(15))
    assert np.isnan(crowded.transfers(0).delay) and crowded.transfers(0).load == pytest.approx(1.5)
    assert crowded.uplink_label(USED)["status"] is None
    assert crowded.delay("transient") == pytest.approx(0.09)


SETTINGS = list(itertools.product(ARRIVALS, (1, 2, 6), ("dedicated", "time"), (False, True)))


@pytest.mark.parametrize(("process", "channels", "sharing", "varied"), SETTINGS if LONG else SETTINGS[3::7])
def test_both_delays_are_those_of_the_emulation(process, channels, sharing, varied):
    """The channels are about 70% busy. Tolerances are the documented errors and the runs' own."""
    (arrivals, tolerance), bits = ARRIVALS[process], 1e6 * (channels if sharing == "dedicated" else 1)
    overrides = {"arrivals": arrivals, "radio.channels": channels, "radio.sharing": sharing}
    overrides |= {"devices.count": 20, "devices.queue": True}
    overrides |= {"run.replications": {"rounds": None, "periodic": 150}.get(process, 4)}
    for key, mean in (("input", bits), ("workload", 8e8)):
        overrides[f"programs.job.{key}"] = {"dist": "exponential", "mean": mean} if varied else mean
    expected, tasks = theory(overrides), run(CELL, overrides).tasks
    uplink = (tasks.upload_time + tasks.channel_wait).mean()
    assert expected.transfers(0).delay == pytest.approx(uplink, rel=tolerance)
    assert expected.delay("transient") == pytest.approx(tasks.edge_delay.mean(), rel=tolerance)


@pytest.mark.parametrize(
    "arrivals", [{"rounds": 2000}, {"process": "poisson", "rate": 0.2, "duration": 1500}]
)
def test_devices_that_believe_the_transient_formula_meet_that_delay(arrivals):
    overrides = {
        "game": {"belief": "transient", "policy": "threshold"},
        "arrivals": arrivals,
        "radio.channels": 2,
    }
    overrides |= {"devices": {"queue": True, "cpu": {"dist": "uniform", "low": 5e8, "high": 2e9}}}
    (plan,), tasks = make_setup(mecnet.load(CELL, overrides)).plans, run(CELL, overrides).tasks
    assert plan.converged
    assert plan.delta[0] * 9e8 == pytest.approx(tasks.edge_delay.mean(), rel=0.05)
