import json
import math

import pytest

import mecnet
from mecnet.scenario.destinations import destinations_of
from tests.support import write

CLOUD = {"cloud.cpu": "1 GHz", "cloud.latency": "20 ms", "cloud.rate": "50 Mbit/s"}


def places(scenario, station):
    found, names = destinations_of(scenario), [*scenario.layout.names, "cloud"]
    s = names.index(station)
    return {names[found.server[r]]: r for r in range(found.first[s], found.first[s + 1])}


def crossed(found, route):
    return [found.link_names[k] for k in found.links[found.link_first[route] : found.link_first[route + 1]]]


def test_listed_stations_are_joined_directly(tmp_path):
    stations = write(tmp_path, "s.csv", "name,x,y", "a,0,0", "b,5000,0", "c,2000,0", "d,9000,0")
    network = {"network.stations": stations, "network.reach": 2, "network.link_rate": "1 Gbit/s"}
    scenario = mecnet.load("paper", network | CLOUD)
    found, from_a = destinations_of(scenario), places(scenario, "a")
    routes = list(from_a.values())
    assert list(from_a) == ["a", "c", "b", "cloud"]
    assert found.delay[routes] == pytest.approx([0, 1e-5, 2.5e-5, 0.02])
    assert found.rate[routes].tolist() == [math.inf, 1e9, 1e9, 5e7]
    assert crossed(found, from_a["c"]) == crossed(found, places(scenario, "c")["a"]) == ["a - c"]
    assert crossed(found, from_a["cloud"]) == ["a - cloud"]
    assert crossed(found, found.first[-1] + 1) == ["provider - b"]
    assert found.between(0, 3) == pytest.approx((4.5e-5, 1e9))
    assert destinations_of(scenario) is found


def test_tasks_and_downloads_cross_the_same_links_of_a_graph(tmp_path):
    links = [("a", "b", 1, 100), ("b", "c", 2, 10), ("a", "c", 5, 1000)]
    edges = [{"source": a, "target": b, "delay": f"{d} ms", "rate": f"{r} Mbit/s"} for a, b, d, r in links]
    graph = write(tmp_path, "g.json", json.dumps({"nodes": [{"id": n} for n in "abcd"], "links": edges}))
    scenario = mecnet.load("paper", {"network.graph": graph, "network.provider": "a", "network.reach": 9})
    found, from_a = destinations_of(scenario), places(scenario, "a")
    assert list(from_a) == ["a", "b", "c"]
    assert list(places(scenario, "d")) == ["d"]
    assert (found.delay[from_a["c"]], found.rate[from_a["c"]]) == pytest.approx((0.003, 1e7))
    assert crossed(found, from_a["c"]) == ["a - b", "b - c"]
    assert crossed(found, found.first[-1] + 2) == ["b - c", "a - b"]
    assert found.between(2, 0) == pytest.approx((0.003, 1e7))
    assert found.between(0, 3) == (math.inf, 0)


def test_stations_equally_far_are_taken_in_turn_whatever_the_order_of_the_file(tmp_path):
    for order in ("abcd", "dbac"):
        stations = write(tmp_path, f"{order}.csv", "name,x,y", *(f"{name},0,0" for name in order))
        scenario = mecnet.load("paper", {"network.stations": stations, "network.reach": 1})
        assert ["".join(places(scenario, name)) for name in "abcd"] == ["ab", "bc", "cd", "da"]
