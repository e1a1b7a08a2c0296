"""Where a scenario leaves a choice open, the order of its rows and its names do not make it."""

import pytest

import mecnet
from mecnet.model.cautions import model_cautions
from mecnet.model.model import Model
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
    return any(
        text in warning for warning in (*scenario.warnings, *model_cautions(scenario, Model(scenario)))
    )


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


def crowded(programs, **tables):
    """One device that gains 3e-9 s a cycle by offloading, and room for one program."""
    scenario = {
        "station": {"cpu": 1e9, "storage": 1},
        "programs": [{"size": 1, "workload": 1e9} | program for program in programs],
        "devices": {"count": 1, "cpu": 1e8, "theta": 4e-9},
    }
    return mecnet.load(scenario | tables)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(("other", "profit"), [({"workload": 2e9}, 3.0), ({"cost": 0.25}, 1.5)])
def test_of_equally_popular_programs_the_heavier_and_then_the_cheaper_is_cached(step, other, profit):
    scenario = crowded([{"name": "a"}, {"name": "b"} | other][::step], game={"solver": "popular"})
    assert mecnet.solve(scenario).profit == pytest.approx(profit)
    assert warned(scenario, "Equally popular programs do not all fit: a, b.")


@pytest.mark.parametrize("names", ["ab", "ba"])
@pytest.mark.parametrize(
    "other",
    [
        {"workload": {"dist": "uniform", "low": 0, "high": 2e9}},
        {"workload": 1e9 * (1 + 2e-16), "cost": 1},
        {"install_time": 1},
    ],
)
def test_without_prices_names_do_not_choose_between_programs_that_differ(names, other):
    scenario = crowded([{"name": names[0]} | other, {"name": names[1]}], game={"pricing": "none"})
    assert (scenario.given_prices()[0] == 0).tolist() == [False, True]
    assert warned(scenario, "Equally popular")


@pytest.mark.parametrize("other", [{"popularity": 2}, {"popularity": 1, "size": 2}])
def test_a_tie_that_settles_nothing_needs_no_warning(other):
    scenario = crowded([{"name": "a", "popularity": 1}, {"name": "b"} | other], game={"solver": "popular"})
    assert not warned(scenario, "Equally popular")


def served(folder, step, requests, controller, storage):
    """Whether each task of the trace finds its program. `big` has the most work, and `new` the least."""
    programs = [{"name": "big", "workload": 2e9}, {"name": "mid"}, {"name": "new", "workload": 5e8}]
    scenario = crowded(
        programs[::step],
        station={"cpu": 1e9, "storage": storage},
        game={"pricing": "none", "policy": "always"},
        controller=controller,
        arrivals={"process": "trace", "file": write(folder, "trace.csv", "time,program", *requests)},
    )
    return (mecnet.run(scenario).tasks["status"] == "edge").tolist()


@pytest.mark.parametrize("step", [1, -1])
def test_a_miss_evicts_the_least_popular_of_the_programs_not_yet_wanted(tmp_path, step):
    requests = ("0,new", "10,big", "20,big", "30,big", "40,mid", "50,mid")
    found = served(tmp_path, step, requests, {"kind": "lru", "on_miss": True}, storage=2)
    assert found == [False, True, True, True, False, True]


@pytest.mark.parametrize("step", [1, -1])
def test_a_review_takes_the_heavier_of_programs_that_were_wanted_together(tmp_path, step):
    requests = ("0,new", "1,new", "2,new", "5,big", "5,mid", "15,big")
    found = served(tmp_path, step, requests, {"kind": "lru", "period": 10}, storage=1)
    assert found == [True, True, True, False, False, True]
