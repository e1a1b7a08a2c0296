"""Where a scenario leaves a choice open, the order of its rows and its names do not make it."""

import pytest

import mecnet
from tests.support import write

SITES = ("west,0,0,1e9", "east,400,0,4e9")


def traced(folder, devices, sites=SITES, **tables):
    """Two devices at each station, and for each of these devices a task of 1e9 cycles, alone at its CPU."""
    rows = (f"{10 * number},{device}" for number, device in enumerate(devices))
    scenario = {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "workload": 1e9, "price": 0}],
        "devices": {"count": 2, "cpu": 1e8, "theta": 1e-8},
        "game": {"pricing": "fixed", "policy": "always"},
        "network": {"stations": write(folder, "sites.csv", "name,x,y,cpu", *sites)},
        "arrivals": {"process": "trace", "file": write(folder, "trace.csv", "time,device", *rows)},
    }
    return mecnet.load(scenario | tables)


def homes(scenario):
    return [scenario.layout.names[station] for station in scenario.layout.home[scenario.trace.device]]


def warned(scenario, text):
    return any(text in warning for warning in scenario.warnings)


@pytest.mark.parametrize("step", [1, -1])
def test_named_devices_of_a_trace_fill_the_stations_by_position(tmp_path, step):
    scenario = traced(tmp_path, ["d10", "d1", "d2"], SITES[::step])
    tasks = mecnet.run(scenario).tasks
    assert tasks["station"].tolist() == ["east", "west", "west"]
    assert tasks["delay"].tolist() == pytest.approx([0.25, 1, 1])
    assert warned(scenario, "one station after another: west gets 2, east gets 1.")


@pytest.mark.parametrize("step", [1, -1])
def test_stations_at_one_position_are_filled_by_name(tmp_path, step):
    scenario = traced(tmp_path, "abc", ("b,0,5,1e9", "a,0,5,1e9", "c,0,9,1e9")[::step])
    assert homes(scenario) == ["a", "a", "b"]
    assert warned(scenario, "c gets 0")


def test_the_cells_of_a_grid_are_filled_by_number(tmp_path):
    scenario = traced(tmp_path, "abc", network={"grid": 7, "spacing": 400})
    assert homes(scenario) == ["cell-0", "cell-0", "cell-1"]


def test_numbered_devices_of_a_trace_are_the_networks_own(tmp_path):
    scenario = traced(tmp_path, [0, 3, 1], SITES[::-1])
    assert homes(scenario) == ["east", "west", "east"]
    assert warned(scenario, "as these are listed: east gets 2, west gets 1.")


def test_a_lone_station_and_devices_that_walk_need_no_warning(tmp_path):
    assert not warned(traced(tmp_path, "ab", SITES[:1]), "No file places")
    assert not warned(traced(tmp_path, "ab", mobility={"speed": 10}), "No file places")
