import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mecnet
from mecnet.control.backhaul import fair_rates
from mecnet.opening.stations import make_setup
from tests.support import POISSON, RADIO, assert_consistent, assert_matches, assert_plan_holds, run, write

ROUNDS = {"arrivals.rounds": 20}


def graph(folder, nodes, links):
    edges = [{"source": a, "target": b} | dict(*more) for a, b, *more in links]
    return write(folder, "net.json", json.dumps({"nodes": nodes, "links": edges}))


def with_radio(network, **tables):
    return {
        "station": {"cpu": "10 GHz"},
        "programs": [{"name": "job", "workload": "1 Gcycles", "input": "1 Mbit"}],
        "devices": {"cpu": "1 GHz"},
        "radio": RADIO | {"radius": None},
        "network": network,
        "arrivals": {"rounds": 1},
    } | tables


def upload_at(metres):
    return 1 / math.log2(1 + 10 ** ((23 - 128.1 - 37.6 * math.log10(metres / 1000) + 114) / 10))


@pytest.mark.parametrize(("name", "process"), [("paper", ROUNDS), ("paper", POISSON), ("cell", ROUNDS)])
def test_a_network_of_one_station_is_the_single_station(tmp_path, name, process):
    alone = run(name, process)
    network = run(name, process | {"network.stations": write(tmp_path, "s.csv", "name,x,y", "bs,0,0")})
    pd.testing.assert_frame_equal(alone.tasks, network.tasks, check_exact=True)
    network.summary["plan"]["readings"] = []
    for key in ("plan", "profit", "programs"):
        assert alone.summary[key] == network.summary[key]


def test_devices_attach_to_the_nearest_station_at_their_real_distance(tmp_path):
    stations = write(tmp_path, "s.csv", "name,lat,lon", "east,60,10.02", "west,60,10", "empty,61,10")
    devices = write(tmp_path, "d.csv", "lat,lon", "60,10.006", "60.009,10.02")
    result = run(with_radio({"stations": stations, "devices": devices}))
    degree = 6_371_008.8 * math.pi / 180
    assert result.tasks.station.tolist() == ["west", "east"]
    assert result.tasks.upload_time.tolist() == pytest.approx(
        [upload_at(0.003 * degree), upload_at(0.009 * degree)]
    )
    empty = result.summary["plan"]["stations"][2]
    assert (empty["devices"], empty["profit"], empty["programs"][0]["cached"]) == (0, 0, False)


def test_identical_games_are_solved_once_and_others_apart(tmp_path):
    stations = write(
        tmp_path, "s.csv", "name,x,y,cpu,devices", "a,0,0,,", "b,1,0,,", "c,2,0,1 GHz,", "d,3,0,,200"
    )
    plans = make_setup(mecnet.load("paper", {"network.stations": stations})).plans
    assert plans[0] is plans[1]
    assert [plan.profit for plan in plans] == pytest.approx([34.45529, 34.45529, 130.325, 40.69584], rel=1e-6)


def test_pooled_results_match_the_plans_and_add_up(tmp_path):
    random = np.random.default_rng(0)
    stations, devices = (
        write(tmp_path, f"{n}.csv", "x,y", *(f"{x:.1f},{y:.1f}" for x, y in random.uniform(0, 2000, (n, 2))))
        for n in (6, 90)
    )
    scenario = with_radio({"stations": stations, "devices": devices})
    summary = run(scenario, {"radio.fading": "rayleigh", "arrivals.rounds": 2000}).summary
    assert_plan_holds(summary)
    assert sum(s["profit"]["mean"] for s in summary["stations"]) == pytest.approx(summary["profit"]["mean"])
    assert sum(s["tasks"]["edge"] for s in summary["stations"]) == summary["tasks"]["edge"]
    assert summary["predictions"]["expected_m"] == {
        "status": "approximation",
        "reason": "unequal devices persist; this is not a measured cause of its error",
    }


def test_renumbering_and_reordering_change_no_plan(tmp_path):
    random, found = np.random.default_rng(1), []
    places, devices = random.uniform(0, 1500, (5, 2)).round(), random.uniform(0, 1500, (40, 2)).round()
    for order in (np.arange(5), np.array([3, 0, 4, 2, 1])):
        nodes = [
            {"id": i, "label": f"n{n}", "x": places[n, 0], "y": places[n, 1]} for i, n in enumerate(order)
        ]
        number = np.argsort(order).tolist()
        ring = [(number[n], number[(n + 1) % 4]) for n in order if n < 4]
        listed = write(tmp_path, "d.csv", "x,y", *(f"{x},{y}" for x, y in random.permutation(devices)))
        scenario = with_radio({"graph": graph(tmp_path, nodes, ring), "devices": listed, "link_rate": 8e6})
        summary = run(scenario, {"programs.job.size": "1 MB", "station.preinstalled": False}).summary
        timed = zip(summary["plan"]["stations"], summary["stations"], strict=True)
        found.append({plan["name"]: (plan, pytest.approx(own["installation_time"])) for plan, own in timed})
    assert [found[0][name][0] for name in found[1]] == [plan for plan, _ in found[1].values()]
    assert all(found[0][name][1].expected == time for name, (_, time) in found[1].items())


def cold_start(network, **more):
    scenario = {
        "station": {"cpu": 1e9, "preinstalled": False},
        "programs": [{"name": "job", "workload": 1e8, "size": "1 MB", "price": 0} | more],
        "devices": {"count": 1, "cpu": 1e8, "theta": 1e-8},
        "game": {"pricing": "fixed"},
        "network": network | {"link_rate": "8 Mbit/s"},
        "arrivals": {"rounds": 1},
    }
    summary = run(scenario).summary
    return {station["name"]: station["installation_time"] for station in summary["stations"]}, summary


def test_a_megabyte_over_eight_megabits_takes_a_second_and_installing_comes_on_top():
    assert cold_start({})[0] == {"bs": pytest.approx(1)}
    assert cold_start({}, install_time=5)[0] == {"bs": pytest.approx(6)}


def test_a_size_without_a_unit_downloads_at_once_with_a_warning():
    times, summary = cold_start({}, size=1)
    assert times == {"bs": 0}
    assert any("no unit" in warning for warning in summary["warnings"])


def test_two_downloads_on_one_link_take_twice_as_long(tmp_path):
    path = graph(tmp_path, [{"id": name} for name in "pabz"], [("p", "a"), ("a", "b")])
    times, summary = cold_start({"graph": path, "provider": "p"})
    assert times == pytest.approx({"p": 0, "a": 2, "b": 2, "z": 0})
    assert not summary["plan"]["stations"][3]["programs"][0]["cached"]
    assert "Stations that cannot reach the provider cache nothing: z." in summary["warnings"]


def test_a_download_held_up_elsewhere_leaves_its_share_to_others(tmp_path):
    path = graph(tmp_path, [{"id": name} for name in "pab"], [("p", "a"), ("a", "b", {"rate": "2 Mbit/s"})])
    assert cold_start({"graph": path, "provider": "p"})[0] == pytest.approx({"p": 0, "a": 8 / 6, "b": 4})


def test_propagation_follows_the_coordinates_and_parallel_links_add_up(tmp_path):
    nodes = [{"id": "p", "x": 0, "y": 0}, {"id": "a", "x": 3e6, "y": 4e6}]
    times, _ = cold_start({"graph": graph(tmp_path, nodes, [("p", "a"), ("a", "p")]), "provider": "p"})
    assert times["a"] == pytest.approx(0.5 + 5e6 / 2e8)


def test_the_provider_is_the_most_central_node_by_default(tmp_path):
    path = graph(tmp_path, [{"id": name} for name in "abcde"], list(zip("abcd", "bcde", strict=True)))
    assert cold_start({"graph": path})[0] == pytest.approx({"a": 2, "b": 2, "c": 0, "d": 2, "e": 2})


@given(
    st.lists(st.sets(st.integers(0, 5), min_size=1), min_size=1, max_size=6),
    st.lists(st.integers(1, 9), min_size=6, max_size=6),
)
def test_rates_are_max_min_fair(paths, capacity):
    """Which is so when they fit, and each flow has a full link on which no flow is faster."""
    flow, link = np.array([(f, own) for f, path in enumerate(paths) for own in path]).T
    rates = fair_rates(flow, link, np.array(capacity, float))
    used = np.bincount(link, rates[flow], 6)
    assert (used <= np.array(capacity) + 1e-9).all()
    for f, path in enumerate(paths):
        assert any(
            used[own] > capacity[own] - 1e-9 and rates[f] > rates[flow[link == own]].max() - 1e-9
            for own in path
        )


def test_a_grid_of_seven_is_a_centre_and_its_ring():
    topology = mecnet.load("paper", {"network": {"grid": 7, "spacing": 500}}).layout.topology
    assert np.hypot(*topology.positions.points.T) == pytest.approx([0] + [500] * 6)
    assert topology.describe() == {"nodes": 7, "links": 12, "components": 1, "located": 7}


@pytest.mark.parametrize(
    "arrivals", [{"process": "poisson", "rate": 1}, {"process": "closed", "think_time": 1}]
)
def test_a_task_uses_the_station_and_distance_of_its_moment(tmp_path, arrivals):
    stations = write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,1000,0")
    moves = write(tmp_path, "m.csv", "device,time,x,y", "car,10,100,0", "car,90,900,0")
    scenario = with_radio(
        {"stations": stations}, mobility={"file": moves}, arrivals=arrivals | {"duration": 100}
    )
    result = run(scenario, {"run.replications": 1}, "simpy")
    x = np.clip(10 * result.tasks.arrival, 100, 900)
    assert ((result.tasks.station == "b") == (x > 500)).all() and result.tasks.station.nunique() == 2
    assert result.tasks.upload_time.tolist() == pytest.approx([upload_at(min(at, 1000 - at)) for at in x])
    assert_consistent(result)


def test_waypoints_keep_to_the_disc_and_to_their_speed():
    scenario = with_radio(
        None, mobility={"speed": 5}, arrivals={"process": "poisson", "rate": 2, "duration": 2000}
    )
    tasks = run(scenario, {"radio.radius": 300, "devices.count": 1, "run.replications": 1}).tasks
    loss = 23 + 114 - 10 * np.log10(2 ** (1 / tasks.upload_time) - 1)
    metres = 1000 * 10 ** ((loss - 128.1) / 37.6)
    assert 200 < metres.max() <= 300
    assert 4.9 < (metres.diff().abs() / tasks.arrival.diff()).max() <= 5 + 1e-4


def test_each_station_plans_for_its_own_part_of_a_trace(tmp_path):
    rows = (f"{10 * i},{'uv'[i % 2]},{('big', 'small')[i % 2]},{(3e8, 1e8)[i % 2]}" for i in range(400))
    scenario = {
        "station": {"cpu": 1e9, "storage": 1},
        "devices": {"cpu": 1e7, "theta": {"dist": "uniform", "low": 0, "high": 1e-7}, "queue": False},
        "arrivals": {
            "process": "trace",
            "file": write(tmp_path, "t.csv", "time,device,program,workload", *rows),
        },
        "network": {
            "stations": write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,900,0"),
            "devices": write(tmp_path, "d.csv", "device,x,y", "v,890,0", "u,10,0"),
        },
        "run": {"replications": 30},
    }
    summary = run(scenario).summary
    assert [[p["cached"] for p in s["programs"]] for s in summary["plan"]["stations"]] == [
        [True, False],
        [False, True],
    ]
    for plan, station in zip(summary["plan"]["stations"], summary["stations"], strict=True):
        assert_matches(station["profit"], plan["profit"], summary)


def test_a_passing_device_counts_for_the_time_that_it_stays(tmp_path):
    closed = {"arrivals": {"process": "closed", "think_time": 10, "duration": 1000}, "devices.count": None}
    closed |= {f"programs.{name}.cost": 0 for name in ("face", "speech", "text")}
    moves = write(tmp_path, "m.csv", "device,time,x,y", "car,0,-50,0", "car,1000,350,0")
    stations = write(tmp_path, "s.csv", "x,y", *(f"{100 * i},0" for i in range(4)))
    passing = mecnet.solve(
        mecnet.load("paper", closed | {"mobility.file": moves, "network.stations": stations})
    )
    assert passing.profit == pytest.approx(
        mecnet.solve(mecnet.load("paper", closed | {"devices.count": 1})).profit
    )
