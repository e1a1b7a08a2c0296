"""The slotted uplink's predictions and labels, and what devices and plans make of its waits."""

import math

import numpy as np
import pytest

import mecnet
from tests.engines.slot_loop import cell
from tests.support import assert_matches, summary_of, write

SHORT = {"pattern": "DDDSU", "period": "5 ms"}


def stream(rate, tasks=2000, **more):
    return {"process": "poisson", "rate": rate, "duration": tasks / rate / 5} | more


def uplink(tables):
    summary = summary_of(tables, {"run.replications": 5}, "simpy")
    (program,) = summary["programs"]
    return summary, program["uplink_delay"], program["predicted"]["uplink_delay"]


@pytest.mark.parametrize(
    "tables",
    [
        cell(SHORT, arrivals=stream(10)),
        cell({"pattern": "F", "period": "1 ms", "bler": 0.2}, program={"input": 3e5}, arrivals=stream(0.02)),
        cell(
            {"bler": 0.1},
            program={"input": 4e4},
            arrivals={"process": "periodic", "period": 0.2013, "duration": 60},
        ),
        cell({"bler": 0.1, "offset": "random"}, program={"input": 4e4}, arrivals={"rounds": 300}),
    ],
)
def test_a_lone_devices_uplink_delay_is_exact(tables):
    summary, measured, predicted = uplink(tables)
    assert summary["predictions"]["uplink_delay"]["status"] == "exact"
    assert_matches(measured, predicted, summary)
    assert summary["predictions"]["queueing"]["status"] == "approximation"
    assert "slotted uplink" in summary["devices"]["regret"]["unknown"]


def test_frequent_small_uploads_ride_on_each_others_grants():
    summary, measured, predicted = uplink(cell(program={"input": 80}, arrivals=stream(40)))
    # An occasion is used if data came in the 20 ms since an unused one, or in the 15 ms since a block left.
    after_unused, after_used = 1 - math.exp(-40 * 0.020), 1 - math.exp(-40 * 0.015)
    used = after_unused / (1 + after_unused - after_used)
    # What comes in the 5 ms between a request and its block saves a whole period.
    assert predicted == pytest.approx(0.0155 - used * 5 / 20 * 0.020, rel=1e-3)
    assert_matches(measured, predicted, summary)


@pytest.mark.parametrize(
    ("tables", "status", "reason"),
    [
        (cell(devices=2, arrivals=stream(0.1, 50)), "approximation", "other devices"),
        (cell(program={"input": 4e4}, arrivals=stream(5, 50)), "approximation", "overlap"),
        (cell({"first_grant": "7 kB"}, arrivals=stream(40, 50)), "approximation", "overlap"),
        (cell(radio={"channels": 1}, arrivals=stream(5, 50)), None, "channel"),
        (cell(program={"input": 8e5}, arrivals=stream(50, 50)), None, "load of 1.1"),
    ],
)
def test_other_cases_say_why_they_are_not_exact(tables, status, reason):
    summary, _, predicted = uplink(tables)
    label = summary["predictions"]["uplink_delay"]
    assert label["status"] == status and reason in label["reason"] and (predicted is None) == (status is None)


@pytest.mark.parametrize(("mac", "wait"), [(SHORT, 8.0), (SHORT | {"access": "configured"}, 3.0), ({}, 15.5)])
def test_the_price_takes_all_that_offloading_saves_after_the_wait(mac, wait):
    tables = cell(mac, program={"workload": 3e7, "price": None}, arrivals=stream(0.01))
    changes = {"devices.cpu": 1e9, "game.pricing": "differentiated", "game.policy": "threshold"}
    (station,) = mecnet.solve(mecnet.load(tables, changes)).summary["stations"]
    assert station["programs"][0]["price"] * 3e7 == pytest.approx((30 - wait) / 1000, rel=1e-3)


def test_devices_in_a_loaded_cell_expect_the_stretch_of_its_load():
    # Each upload fills 4 of 51 resource blocks in a slot that comes every 2.5 ms.
    arrivals = stream(0.5 / 50 / (4 / 51 * 0.0025))
    tables = cell(SHORT, devices=50, program={"input": 4608}, arrivals=arrivals)
    scenario = mecnet.load(tables, {"game.policy": "threshold"})
    assert mecnet.solve(scenario).summary["stations"][0]["stretch"] == pytest.approx(2, rel=1e-3)


def test_a_loaded_cell_under_round_robin_is_close_to_a_band_shared_in_time():
    # An upload takes 690 resource blocks, and 51 come in three of every ten slots: this is a load of 0.5.
    mac = {"scheduler": "round-robin", "offset": "random"}
    tables = cell(mac, devices=50, program={"input": 8e5}, arrivals=stream(0.44, 50))
    summary, measured, predicted = uplink(tables)
    assert summary["predictions"]["uplink_delay"]["status"] == "approximation"
    assert_matches(measured, predicted, summary)


@pytest.mark.parametrize("period", [5, 20, 40])
def test_the_bundled_scenarios_price_and_offloading_follow_the_period(period):
    """A task takes 30/f ms on f GHz, and w ms if sent. At a price of P ms, devices below 30/(w + P) GHz send.

    With f uniform from 0.9 to 2.4, the best price is √(w·30/0.9) - w.
    """
    scenario = mecnet.load("urgent", {"mac.period": period / 1000, "devices.queue": False})
    (program,) = mecnet.solve(scenario).summary["stations"][0]["programs"]
    # Half a period, a round trip of 5 ms that 1% of blocks repeat, a slot, and 1 ms at the CPU.
    w = period / 2 + 5 / 0.99 + 0.5 + 1
    price = math.sqrt(w * 30 / 0.9) - w
    assert program["price"] * 3e7 * 1000 == pytest.approx(price, rel=0.02)
    assert program["offload_probability"] == pytest.approx((30 / (w + price) - 0.9) / 1.5, rel=0.03)


@pytest.mark.parametrize("arrivals", [{"rate": 40}, {"rate": 200}, {"process": "periodic", "period": 0.005}])
def test_uploads_that_share_a_grant_load_the_band_once(arrivals):
    """With a first grant for each of 200 uploads a second, these devices would offer a load of 1.3."""
    arrivals = {"process": "poisson", "duration": 0.5, "warmup": 0.1} | arrivals
    tables = cell({"offset": "random"}, devices=50, program={"input": 160}, arrivals=arrivals)
    summary, measured, predicted = uplink(tables)
    stretch = summary["plan"]["stations"][0]["stretch"]
    assert summary["predictions"]["uplink_delay"]["status"] == "approximation"
    assert 1 - 1 / stretch == pytest.approx(summary["stations"][0]["uplink_use"]["mean"], rel=0.05)
    assert predicted == pytest.approx(measured["mean"], rel=0.05)


def stretches(tables, changes=None):
    scenario = mecnet.load(tables, {"game.policy": "threshold"} | (changes or {}))
    return [station["stretch"] for station in mecnet.solve(scenario).summary["stations"]]


FIRST_GRANT = 4 / 51 * 0.0005 / 0.3
"""The seconds of the whole uplink that a first grant takes up."""


@pytest.mark.parametrize(("burst", "history", "requests"), [(1, None, 50), (10, None, 5), (10, 1, 5)])
def test_a_traces_uploads_share_the_grants_that_its_history_shows(tmp_path, burst, history, requests):
    """Each of 50 devices has 50 tasks a second. They come singly after the history."""
    times = np.repeat(np.arange(0, 100, burst) / 50, burst)
    times = np.where(times < (history or 2), times, np.arange(100) / 50)
    rows = (f"{time},d{device}" for time in [*times, 2.0] for device in range(50 if time < 2 else 1))
    arrivals = {"process": "trace", "file": write(tmp_path, "tasks.csv", "time (s),device", *rows)}
    tables = cell(devices=None, program={"input": 160}, arrivals=arrivals | {"history": history})
    assert 1 - 1 / stretches(tables)[0] == pytest.approx(50 * requests * FIRST_GRANT, rel=0.02)


def test_each_listed_device_shares_grants_at_its_own_rate(tmp_path):
    """At 1,000 tasks a second a device asks at each of its 50 occasions, and at 1 about once a task."""
    rows = (f"d{rate}-{n},{x + 20},0,{rate}" for x, rate in ((0, 1), (900, 1000)) for n in range(50))
    network = {
        "stations": write(tmp_path, "stations.csv", "name,x,y", "calm,0,0", "busy,900,0"),
        "devices": write(tmp_path, "devices.csv", "name,x,y,rate", *rows),
    }
    arrivals = {"process": "poisson", "duration": 1}
    tables = cell(None, {"distance": None}, None, {"input": 80}, arrivals, network=network)
    loads = [1 - 1 / stretch for stretch in stretches(tables)]
    assert loads == pytest.approx([50 * FIRST_GRANT, 50 * 50 * FIRST_GRANT], rel=0.02)


def test_a_plan_does_not_take_the_waits_of_another_process_that_was_solved_before():
    changes = {"devices.cpu": 1e9, "game.pricing": "differentiated", "game.policy": "threshold"}
    # A round begins 9 ms before its first block ends, and a random moment 15.5 ms.
    for arrivals, wait in ((stream(1e-9, 1e-6), 15.5), ({"rounds": 1}, 9.0)):
        tables = cell(program={"workload": 3e7, "price": None}, arrivals=arrivals)
        (station,) = mecnet.solve(mecnet.load(tables, changes)).summary["stations"]
        assert station["programs"][0]["price"] * 3e7 == pytest.approx((30 - wait) / 1000, rel=1e-3)


def test_tasks_of_no_bits_neither_ask_for_a_grant_nor_ride_on_one():
    half = {"dist": "choice", "values": [0, 80]}
    summary, measured, predicted = uplink(cell(program={"input": half}, arrivals=stream(80, 4000)))
    assert summary["predictions"]["uplink_delay"]["status"] == "exact"
    assert predicted == pytest.approx(
        uplink(cell(program={"input": 80}, arrivals=stream(40, 50)))[2] / 2, 1e-3
    )
    assert_matches(measured, predicted, summary)


def test_a_plan_knows_that_a_weak_devices_uploads_queue_in_its_buffer():
    """An upload takes a third of a second on one resource block, and four tasks come in a second."""
    tables = cell(
        {"offset": "random"}, {"distance": 1500}, 3, {"input": 2e4, "workload": 5e8}, stream(4, 2000)
    )
    changes = {"devices.queue": True, "devices.cpu": 1e9, "game.policy": "threshold"}
    (program,) = summary_of(tables, changes, "simpy")["programs"]
    for name in ("offload_probability", "uplink_delay"):
        assert program["predicted"][name] == pytest.approx(program[name]["mean"], rel=0.1)
