import gzip
import itertools
import json
import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.graphs.edges import Edge
from mecnet.files.source import Hints
from mecnet.files.topology import read_topology
from mecnet.units import Bits

GML = """Creator "a test"
graph [
  # Parallel links, and no multigraph flag.
  node [ id 4 label "Z&#252;rich &amp; Co" Latitude 47.5 Longitude 8.5 cpu "2 GHz" ]
  node [ id 7 label "Oslo" Longitude 10.75 Latitude 60 graphics [ x 1 y 2 ] ]
  node [ id 9 ]
  edge [ source 4 target 7 LinkSpeed "10" LinkSpeedRaw 1e10 ]
  edge [ source 4 target 7 LinkSpeedRaw 0.0 delay "5 ms" ]
  edge [ source 9 target 9 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="a" for="node" attr.name="label"/><key id="b" for="node" attr.name="Latitude"/>
  <key id="c" for="node" attr.name="Longitude"/><key id="cpu" for="node"/>
  <key id="r" for="edge" attr.name="LinkSpeedRaw"/><key id="d" for="edge" attr.name="delay"/>
  <graph edgedefault="undirected">
    <node id="4"><data key="a">Zürich &amp;amp; Co</data><data key="b">47.5</data><data key="c">8.5</data>
      <data key="cpu">2e9</data></node>
    <node id="7"><data key="a">Oslo</data><data key="b">60</data><data key="c">10.75</data></node>
    <node id="9"/>
    <edge source="9" target="9"/>
    <edge id="e" source="4" target="7"><data key="d">0.005</data></edge>
    <edge id="e" source="4" target="7"><data key="r">10000000000.0</data></edge>
  </graph>
</graphml>
"""
NODES = [
    {"id": 4, "name": "Zürich & Co", "lat": 47.5, "lon": 8.5, "cpu": 2e9},
    {"id": 7, "name": "Oslo", "Lat": 60, "lon": 10.75},
    {"id": 9, "lat": None},
]
LINKS = [
    {"source": 4, "target": 7, "bandwidth": "10 Gbps"},
    {"source": 4, "target": 7, "latency_ms": 5},
    {"source": 9, "target": 9},
]
FORMS = {
    "gml": GML,
    "gml gzipped": gzip.compress(GML.encode()),
    "graphml": GRAPHML,
    "graphml in utf-16": GRAPHML.replace("utf-8", "utf-16").encode("utf-16"),
    "graphml in a declared code page": GRAPHML.replace("utf-8", "cp850").encode("cp850"),
    "graphml with a doctype": GRAPHML.replace("<graphml ", '<!DOCTYPE graphml SYSTEM "g.dtd"><graphml '),
    "json links": json.dumps({"nodes": NODES, "links": LINKS}),
    "json edges": json.dumps({"edges": LINKS, "nodes": NODES}),
}
CELLS = "LTE,1,2,30,400,0,13.5,52.25,900,5,1,1,1,0\nGSM,1,2,30,401,,13.5,52.25,900,5,1,1,1,0\n"
CELL_HEADER = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\n"


@pytest.fixture
def read(file):
    return lambda content, **columns: read_topology(file(content), Hints(), columns)


def pair(**link):
    return json.dumps({"nodes": [{"id": 0}, {"id": 1}], "links": [{"source": 0, "target": 1} | link]})


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_network(read, form):
    topology = pickle.loads(pickle.dumps(read(FORMS[form])))
    assert topology.names == ("Zürich & Co", "Oslo", "9")
    np.testing.assert_equal(topology.positions.points, [[47.5, 8.5], [60, 10.75], [np.nan, np.nan]])
    assert topology.overrides == ({"cpu": 2e9}, {}, {})
    assert topology.links == (Edge(0, 1, None, 0.005), Edge(0, 1, 1e10, None), Edge(2, 2, None, None))
    assert topology.describe() == {"nodes": 3, "links": 3, "components": 2, "located": 2}
    assert (topology.is_graph, topology.positions.geographic, topology.warnings) == (True, True, ())


@pytest.mark.parametrize(
    "write",
    [nx.generate_gml, nx.generate_graphml, lambda g: [json.dumps(nx.node_link_data(g, edges="edges"))]],
)
def test_what_networkx_writes_is_read(read, write):
    graph = nx.Graph()
    graph.add_node("São Paulo", x=-1e-7, y=250.0)
    graph.add_node(7, x=1e3, y=0.0)
    graph.add_edge("São Paulo", 7, rate=8e6, delay=1e-5)
    topology = read("\n".join(write(graph)))
    assert (topology.names, topology.links) == (("São Paulo", "7"), (Edge(0, 1, 8e6, 1e-5),))
    assert topology.positions.points.tolist() == [[-1e-7, 250], [1000, 0]]


def test_graphml_defaults_apply(read):
    text = GRAPHML.replace('"LinkSpeedRaw"/>', '"LinkSpeedRaw"><default>5e6</default></key>')
    assert [link.rate for link in read(text).links] == [5e6, 1e10, 5e6]


def test_json_links_may_count_nodes_that_have_no_id(read):
    topology = read('{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}')
    assert (topology.names, topology.links) == (("a", "b"), (Edge(1, 0, None, None),))


def test_repeated_labels_are_told_apart_whatever_the_order(read):
    labels = ["hub", "hub", "mid", "mid", "a", "b", "hub (1)"]
    results = set()
    for order in itertools.islice(itertools.permutations(range(7)), 0, None, 503):
        nodes = [{"id": i, "label": labels[node]} for i, node in enumerate(order)]
        ends = [(order.index(a), order.index(b)) for a, b in [(0, 2), (2, 4), (1, 3), (3, 5)]]
        names = read(
            json.dumps({"nodes": nodes, "links": [{"source": a, "target": b} for a, b in ends]})
        ).names
        results.add(tuple(names[order.index(node)] for node in range(7)))
    assert results == {("hub (2)", "hub (3)", "mid (1)", "mid (2)", "a", "b", "hub (1)")}


@pytest.mark.parametrize(
    ("name", "attribute", "unit", "link"),
    [("rate", "bw", "Mbit/s", Edge(0, 1, 1e7, None)), ("delay", "latency", "ms", Edge(0, 1, None, 0.01))],
)
def test_a_bare_number_that_cannot_be_si_needs_a_unit(read, name, attribute, unit, link):
    with pytest.raises(InputError, match=rf"link 1, attribute '{attribute}'.*network\.columns"):
        read(pair(**{attribute: 10}))
    assert read(pair(**{attribute: 10}), **{name: f"{attribute} ({unit})"}).links == (link,)


def test_a_graph_says_what_was_read(read):
    assert read(pair(rate=2e6, delay="5 ms")).reading == (
        "data: 2 stations and 1 link (node-link JSON); 'rate' in bit/s (assumed), 'delay' in ms"
    )
    assert "counts as not given" in read(pair(rate=0)).warnings[0]


def test_a_misspelt_attribute_gets_a_warning(read):
    assert "did you mean 'rate'" in read(pair(bandwith="1 Gbps")).warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GML.replace("target 9", "target 5"), "line 9 has the target '5'"),
        (GML.replace("id 9", "id 7"), "line 6 has the id '7' of node at line 5"),
        (GML.replace("Latitude 60", "Latitude 600"), "line 5, attribute 'Latitude'"),
        (GML.replace("Latitude 60", ""), "line 5.*one coordinate is missing"),
        (GML.replace("Latitude 60", "Latitude 60 Latitude 61"), "line 5, attribute 'Latitude'"),
        (GML.removesuffix("]\n"), "line 2.*never closed"),
        (GML + GML, "second graph"),
        ("graph [ ]", "no nodes"),
        ("graph [" + " a [" * 9999, "nesting"),
        (GRAPHML.replace('target="9"', 'target="5"'), "line 11 has the target '5'"),
        (GRAPHML.replace('<node id="9"/>', '<node id="9">'), "line 14: broken XML"),
        (GRAPHML.replace('key="d"', 'key="z"'), "line 12.*not declared"),
        ('<!DOCTYPE g [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>', "entities"),
        ("<graphml>" + "<a>" * 9999, "nesting"),
        ("<gexf/>", "in no format.*gexf"),
        ('{"nodes": [],\nlinks: []}', "line 2: broken JSON"),
        ("// note\n" + pair(), "line 1: broken JSON"),
        ('{"features": []}', "in no format.*features"),
        ('{"a":' * 9999, "nesting"),
        (pair(target=None), "link 1 has no target"),
        ("name,x,y,devices\na,1,2,2.5\n", "row 2, column 'devices'"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_faulty_network_is_refused_with_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("limit", ["NODES", "LINKS"])
@pytest.mark.parametrize("form", ["gml", "graphml", "json links"])
def test_a_graph_past_a_limit_is_refused(read, monkeypatch, limit, form):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=f"more than 2 {limit.lower()}"):
        read(FORMS[form])


def test_stations_are_named_by_label_then_id_then_number(read):
    topology = read(
        "SITE_ID,LATITUDE,LONGITUDE,NAME,SITE_PRECISION\r\n71,1,2,Pier,\r\n72,1,2,,near\r\n,3,4,,\r\n"
    )
    assert (topology.names, topology.format, topology.is_graph) == (("Pier", "72", "3"), "EUA", False)
    assert topology.describe() == {"nodes": 3, "links": 0, "components": 3, "located": 3}


@pytest.mark.parametrize("above", ["", CELL_HEADER, "Cells of one town\n\n"])
def test_opencellid_keeps_every_cell_with_or_without_a_header(read, above):
    topology = read(above + CELLS)
    assert (topology.format, topology.names) == ("OpenCellID", ("1-2-30-400", "1-2-30-401"))
    assert topology.positions.points.tolist() == [[52.25, 13.5]] * 2


def test_a_stations_row_overrides_its_settings(read):
    topology = read(",x,y,cpu (GHz),storage,devices\n0,0,0,2,1 GB,30.0\n1,900,0,,,0\n")
    assert topology.overrides == ({"cpu": 2e9, "storage": 8e9, "devices": 30}, {"devices": 0})
    assert [type(value) for value in topology.overrides[0].values()] == [float, Bits, int]


def test_importing_the_readers_loads_no_heavy_library():
    code = (
        "import sys; from mecnet.files import catalogue, samples, traces, topology;"
        "sys.exit(bool({'pandas', 'pyarrow', 'openpyxl', 'networkx'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
