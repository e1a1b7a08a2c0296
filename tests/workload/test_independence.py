"""A station's tasks and plan depend on nothing else in the network, nor on names and order."""

import pandas as pd
import pytest

from tests.support import EXPONENTIAL_THINK, run, write
from tests.workload.scenarios import JOB, PHYSICS, drawn, small, uniform

PROCESSES = {
    "rounds": {"rounds": 20},
    "poisson": {"process": "poisson", "rate": 0.2, "duration": 100},
    "periodic": {"process": "periodic", "period": 2, "probability": 0.4, "duration": 100},
    "closed": {"process": "closed", "think_time": EXPONENTIAL_THINK, "duration": 200},
}
NETWORKS = {
    "alone": (("name,x,y", "A,0,0"), "A"),
    "after": (("name,x,y", "A,0,0", "B,5000,0", "C,9000,0"), "A"),
    "before": (("name,x,y", "C,9000,0", "B,5000,0", "A,0,0"), "A"),
    "renamed": (("name,x (km),y (km)", "A,5,0", "Z,0,0"), "Z"),
}
SEEN = ["replication", "round", "program", "arrival", "workload", "theta", "status"]
PRIOR = {"radio": None, "devices.theta": uniform(0, 1e-9), "devices.cpu": uniform(1e9, 2e9)}
PROGRAMS = [{"name": "p", "workload": "1 Gcycles"}, {"name": "q", "workload": uniform(1e8, 3e9)}]


def at_station(result, name):
    (plan,) = [own for own in result.summary["plan"]["stations"] if own["name"] == name]
    return result.tasks[result.tasks.station == name].reset_index(drop=True), plan | {"name": None}


def assert_same_station(results):
    (tasks, plan), *others = results
    assert (tasks.status == "edge").sum() > 20
    for own_tasks, own_plan in others:
        assert own_plan == plan
        pd.testing.assert_frame_equal(own_tasks[SEEN], tasks[SEEN], check_exact=True)
        pd.testing.assert_series_equal(own_tasks.delay, tasks.delay, rtol=1e-9)


@pytest.mark.parametrize("process", PROCESSES)
def test_a_station_is_the_same_whatever_other_stations_there_are(tmp_path, process):
    scenario = small(programs=PROGRAMS, arrivals=PROCESSES[process], run={"replications": 2})
    assert_same_station(
        at_station(run(scenario, PRIOR | {"network.stations": write(tmp_path, f"{case}.csv", *rows)}), name)
        for case, (rows, name) in NETWORKS.items()
    )


def test_so_is_one_with_listed_devices_and_a_sampled_prior(tmp_path):
    near = [f"n{i},{40 * i + 20},{7 * i}" for i in range(8)]
    far = [f"f{i},{5000 + 600 * i},90" for i in range(8)]
    scenario = small(
        devices={"cpu": 1e9}, radio=PHYSICS | {"fading": "rayleigh"}, arrivals=PROCESSES["poisson"]
    )
    results = []
    for case, devices in (("alone", near), ("after", near + far), ("before", far + near[::-1])):
        network = {"stations": write(tmp_path, f"{case}.csv", *NETWORKS[case][0])}
        network["devices"] = write(tmp_path, f"{case}-devices.csv", "name,x,y", *devices)
        results.append(at_station(run(scenario | {"network": network}), "A"))
    assert_same_station(results)


def test_a_cell_keeps_its_tasks_as_the_grid_grows_or_stretches():
    few, many = (drawn(small(network={"grid": n, "spacing": 100 * n})) for n in (2, 7))
    assert few.tie.tolist() == many[many.station < 2].tie.tolist()


def test_stations_at_one_place_or_at_none_differ_by_name(tmp_path):
    rows = ["a,5,5", "b,5,5", "c,,", "d,,"]
    ties = [
        drawn(small(network={"stations": write(tmp_path, "s.csv", "name,x,y", *own)}))
        .groupby("station")
        .tie.sum()
        for own in (rows, rows[::-1])
    ]
    assert ties[0].nunique() == 4 and ties[0].tolist() == ties[1].tolist()[::-1]


@pytest.mark.parametrize("workload", [3e9, {"dist": "exponential", "mean": 1e9}])
def test_a_networks_programs_may_be_renamed_and_reordered(workload):
    programs = [JOB | {"workload": 1e9}, JOB | {"name": "big", "workload": workload}]
    swapped = [programs[1] | {"name": "z"}, programs[0] | {"name": "a"}]
    one, other = (
        drawn(small(programs=own, network={"grid": 2, "spacing": 100})) for own in (programs, swapped)
    )
    assert one.workload.tolist() == other.workload.tolist() and (one.program == 1 - other.program).all()


@pytest.mark.parametrize("process", PROCESSES)
def test_a_lone_stations_name_changes_neither_its_tasks_nor_its_plan(tmp_path, process):
    scenario = small(programs=PROGRAMS, arrivals=PROCESSES[process], run={"replications": 2})
    files = [("name,x,y", "north,0,0"), ("name,x,y", "bs,0,0")]
    listed = [{"network.stations": write(tmp_path, f"{case}.csv", *rows)} for case, rows in enumerate(files)]
    assert_same_station(
        at_station(run(scenario, PRIOR | {"station.cpu": "10 GHz"} | network), name)
        for network, name in zip([{}, *listed], ("bs", "north", "bs"), strict=True)
    )
