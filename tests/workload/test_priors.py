"""Priors keep together all that a file gives of a task."""

import numpy as np
import pytest

import mecnet
from mecnet.planning.markets import build_markets
from tests.support import run, write
from tests.workload.scenarios import JOB, PHYSICS, small

SENSOR, GAME = JOB | {"name": "sensor", "input": "10 kB"}, JOB | {"name": "game", "workload": 1.2e9}


def traced(folder, header, rows, **tables):
    devices = ("name,x,y,cpu", "slow,50,0,0.5 GHz", "fast,0,900,100 GHz")
    return (
        small(
            devices={},
            radio=PHYSICS,
            network={"devices": write(folder, "d.csv", *devices)},
            arrivals={"process": "trace", "file": write(folder, "t.csv", header, *rows)},
        )
        | tables
    )


def assert_earns_its_plan(scenario, overrides=None):
    """Nothing is drawn but the ties, which a station that serves everyone does not have."""
    summary = run(scenario, overrides).summary
    assert summary["plan"]["profit"] > 0
    assert summary["profit"]["mean"] == pytest.approx(summary["plan"]["profit"], rel=1e-9)
    return summary


def test_a_program_that_only_the_slow_device_runs_is_the_one_cached(tmp_path):
    rows = [f"{t},{'slow,sensor' if t % 2 else 'fast,game'}" for t in range(200)]
    scenario = traced(tmp_path, "time,device,program", rows, programs=[SENSOR, GAME])
    summary = assert_earns_its_plan(scenario, {"station.storage": 1})
    assert [program["offloaded"] for program in summary["programs"]] == [100, 0]


@pytest.mark.parametrize(
    ("column", "slow", "fast"), [("workload", 3e9, 1e8), ("input", 1e4, 1e8), ("upload_time", 0.01, 9)]
)
def test_a_device_keeps_its_own_rows(tmp_path, column, slow, fast):
    rows = [f"{t},slow,{slow}" if t % 3 else f"{t},fast,{fast}" for t in range(200)]
    assert_earns_its_plan(traced(tmp_path, f"time,device,{column}", rows))


@pytest.mark.parametrize("named", [True, False])
def test_a_task_is_priced_where_its_device_is_at_the_time(tmp_path, named, monkeypatch):
    monkeypatch.setattr("mecnet.workload.crowds._SIGHTINGS", 500)
    moves = ("device,time,x,y", "cab,0,30,0", "cab,99,30,0", "cab,100,9000,0", "cab,200,9000,0")
    rows = [f"{t},{'sensor' if t < 100 else 'game'}" + ",cab" * named for t in range(200)]
    tables = {"programs": [SENSOR, GAME], "devices": {"cpu": 1e9, "queue": False}, "network": None}
    scenario = traced(tmp_path, "time,program" + ",device" * named, rows, **tables)
    summary = assert_earns_its_plan(scenario | {"mobility": {"file": write(tmp_path, "m.csv", *moves)}})
    assert [program["offloaded"] for program in summary["programs"]] == [100, 0]


def test_a_plan_with_a_history_knows_nothing_of_what_follows(tmp_path):
    rows = [f"{t},slow,sensor,1e9" for t in range(0, 100, 10)]
    rows += [f"{t},slow,{'game' if t % 2 else 'sensor'},4e9" for t in range(100, 300)]
    scenario = traced(tmp_path, "time,device,program,workload", rows, programs=[SENSOR, GAME])
    (market,) = build_markets(mecnet.load(scenario, {"arrivals.history": 100}))
    assert (market.popularity.tolist(), market.workload[0]) == ([1, 0], 1e9)
    assert market.devices * market.process.rate == pytest.approx(0.1)
    np.testing.assert_allclose(build_markets(mecnet.load(scenario))[0].popularity, [110 / 210, 100 / 210])


def test_a_station_with_no_task_in_the_history_plans_for_none(tmp_path):
    stations = write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,0,1000")
    scenario = traced(tmp_path, "time,device", ["0,slow", "1,slow", "50,fast", "60,slow"])
    plan = run(scenario, {"network.stations": stations, "arrivals.history": 10}).summary["plan"]
    assert [own["profit"] > 0 for own in plan["stations"]] == [True, False]


def test_stations_whose_devices_differ_in_speed_get_priors_of_their_own(tmp_path):
    """Both devices have the same link, so every θ differs by the difference in the time of a local cycle."""
    stations = write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,5000,0")
    devices = write(tmp_path, "d.csv", "name,x,y,cpu", "slow,50,0,0.5 GHz", "fast,5050,0,1 GHz")
    radio, network = PHYSICS | {"fading": "rayleigh"}, {"stations": stations, "devices": devices}
    slow, fast = build_markets(mecnet.load(small(devices={}, radio=radio, network=network)))
    np.testing.assert_allclose(slow.priors[0].threshold - fast.priors[0].threshold, 1e-9, rtol=1e-6)
