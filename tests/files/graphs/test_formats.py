"""Other programs' topologies, and positions and directions in graphs."""

import json

import networkx as nx
import pytest

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.graphs.edges import Edge
from mecnet.files.positions import parse_area
from mecnet.files.source import Hints
from mecnet.files.topology import read_topology


@pytest.fixture
def graph(file):
    def read(content, columns=None, area=None, **hints):
        text = content if isinstance(content, str) else json.dumps(content)
        return read_topology(file(text), Hints(**hints), columns or {}, parse_area(area))

    return read


BRITE = """Topology: ( 3 Nodes, 2 Edges )
Model (1 - RTWaxman):  3 9 9 1  2  0.2 0.3 1 1 20.0 500.0 \0

Nodes: ( 3 )
0\t2\t7\t1\t1\t-1\tRT_NODE
1\t5\t4\t2\t2\t-1\tRT_NODE
2\t8\t1\t1\t1\t-1\tRT_NODE

Edges: ( 2 )
0\t0\t1\t4.24\t1.5\t20.0\t-1\t-1\tE_RT\tU
1\t1\t2\t4.24\t-1\t10.0\t-1\t-1\tE_AS\tU
"""
YAFS = {
    "entity": [{"id": 0, "IPT": 500}, {"id": 1, "IPT": 900}],
    "link": [{"s": 1, "d": 0, "BW": 50, "PR": 3}, {"s": 0, "d": 1, "BW": 50, "PR": 3}],
}
IFOGSIM = {
    "nodes": [
        {"name": "gate", "type": "FOG_DEVICE", "mips": 2000, "level": 0, "downBw": 900},
        {"name": "eeg", "type": "SENSOR"},
        {"name": "Phone", "type": "FOG_DEVICE", "mips": 500, "level": 1, "downBw": 270},
    ],
    "links": [
        {"source": "phone", "destination": "gate", "latency": 4.0},
        {"source": "eeg", "destination": "Phone", "latency": 6.0},
    ],
}
EDGESIMPY = {
    "NetworkSwitch": [{"attributes": {"id": i, "coordinates": [2 * i, 1]}} for i in (1, 2)],
    "NetworkLink": [
        {
            "attributes": {"id": 1, "delay": 3, "bandwidth": 12.5},
            "relationships": {"nodes": [{"class": "NetworkSwitch", "id": i} for i in (1, 2)]},
        }
    ],
}


def test_brite(graph):
    read = graph(BRITE)
    assert read.links == (Edge(0, 1, 2e7, 0.0015), Edge(1, 2, 1e7, None)) and "Mbit/s" in read.warnings[0]
    assert read.positions.points.tolist() == [[2000, 7000], [5000, 4000], [8000, 1000]]
    with pytest.raises(InputError, match=r"1 of BRITE's 2 edges.*cut short"):
        graph(BRITE.rpartition("1\t1\t2")[0])


def test_yafs_says_what_it_assumes_unless_told(graph):
    # YAFS sends 50·10⁶ bytes in a unit of time at BW = 50.
    read = graph(YAFS)
    assert (read.format, read.names, read.links) == ("YAFS", ("0", "1"), (Edge(0, 1, 4e8, 0.003),))
    assert all(word in read.warnings[0] for word in ("BW", "PR", "IPT"))
    read = graph(YAFS, {"rate": "BW (kB/s)", "latency": "PR (s)", "cpu": "IPT (MHz)"})
    assert (read.links, read.overrides[1], read.warnings) == ((Edge(0, 1, 4e5, 3),), {"cpu": 9e8}, ())


def test_a_yafs_link_makes_the_nodes_that_it_names(graph):
    read = graph(YAFS | {"link": [{"s": 1, "d": 7, "BW": 50, "PR": 3}]})
    assert (read.names, read.links) == (("0", "1", "7"), (Edge(1, 2, 4e8, 0.003),))
    assert "such as '7'" in read.warnings[0]


def test_ifogsim(graph):
    read = graph(IFOGSIM)
    assert (read.names, read.links) == (("gate", "Phone"), (Edge(1, 0, None, 0.004),))
    assert read.overrides == ({"cpu": 2e9}, {"cpu": 5e8})
    assert "sensors" in read.warnings[0] and "downBw is not used" in read.warnings[1]
    assert graph(IFOGSIM, {"rate": "downBw (kbit/s)"}).links[0].rate == 9e5


def test_edgesimpy(graph):
    read = graph(EDGESIMPY)
    assert (read.links, read.positions.points.tolist()) == ((Edge(0, 1, 1e8, 0.003),), [[2, 1], [4, 1]])


def two_nodes(a, b, link="", top=""):
    return f"graph [ {top} node [ id 0 {a} ] node [ id 1 {b} ] {link} ]"


def with_pos(a, b, **link):
    return {
        "nodes": [{"id": 0, "pos": a}, {"id": 1, "pos": b}],
        "edges": [{"source": 0, "target": 1, **link}],
    }


def written_by_networkx():
    drawn = nx.Graph()
    drawn.add_nodes_from([(0, {"pos": (100.0, 200.0)}), (1, {"pos": [900.0, 700.0]})])
    return "\n".join(nx.generate_gml(drawn))


YED = '<node id="{}"><data key="g"><y:Geometry x="{}" y="{}" width="20" height="40"/></data></node>'


@pytest.mark.parametrize(
    "content",
    [
        written_by_networkx(),
        two_nodes("graphics [ x 100.0 y 200.0 w 30 ]", "graphics [ center [ x 900 y 700 ] ]"),
        two_nodes('pos "100,200!"', 'pos "(900.0, 700.0)"'),
        with_pos([100, 200, 5], {"x": 900, "y": 700}),
        '<graphml><key id="g" yfiles.type="nodegraphics"/><graph>'
        + YED.format(0, 90, 180)
        + YED.format(1, 890, 680)
        + "</graph></graphml>",
    ],
    ids=["networkx", "graphics", "text", "JSON", "yEd"],
)
def test_a_position_in_one_attribute_or_in_a_drawing_is_kept(graph, content):
    assert graph(content).positions.points.tolist() == [[100, 200], [900, 700]]


def test_a_position_that_could_be_degrees_is_decided_by_lengths_or_by_the_user(graph):
    places = [10, 53], [10, 48]
    with pytest.raises(InputError, match=r"degrees or in metres.*files\.coordinates"):
        graph(with_pos(*places))
    for read in (graph(with_pos(*places, dist=555.97)), graph(with_pos(*places), coordinates="degrees")):
        assert (read.positions.geographic, read.positions.points.tolist()) == (True, [[53, 10], [48, 10]])
    assert graph(with_pos(*places), coordinates="metres").positions.points.tolist() == list(places)
    assert "read as metres" in graph(with_pos([0, 0], [30, 40])).warnings[0]
    assert "not an x and a y" in graph(with_pos("left", "right")).warnings[0]
    with pytest.raises(InputError, match=r"node '1'.*not an x and a y"):
        graph(with_pos([100, 200], [None, 5]))


def test_a_position_with_the_latitude_first_is_never_misread_in_silence(graph):
    # Five degrees along the 53rd parallel are 334.5 km. Along a meridian they would be 556.
    near, far = [[53, 10], [53, 15]], [[37.7, -122.4], [40.7, -74]]
    for places, link, hints in ((near, {"dist": 334.5}, {}), (far, {}, {"coordinates": "degrees"})):
        read = graph(with_pos(*places, **link), **hints)
        assert (read.positions.geographic, read.positions.points.tolist()) == (True, places)
        assert "latitude first" in read.warnings[0]
    assert "read as metres" in graph(with_pos(*far)).warnings[0]
    assert "read as metres" in graph("x,y\n37.7,-122.4\n", coordinates="degrees").warnings[0]


@pytest.mark.parametrize(
    ("top", "ways", "rates", "warning"),
    [
        ("directed 1", [(0, 1, 8), (1, 0, 8)], [8], None),
        ("directed 1", [(0, 1, 8), (1, 0, 2)], [2], "two ways of 1 link"),
        ("directed 1", [(0, 1, 8), (0, 1, 4), (1, 0, 4), (1, 0, 8)], [4, 8], None),
        ("directed 1", [(0, 1, 8)], [8], "work both ways"),
        ("", [(0, 1, 8), (1, 0, 8)], [8, 8], "mark the graph as directed"),
        ("multigraph 1", [(0, 1, 8), (1, 0, 8)], [8, 8], None),
    ],
)
def test_a_link_and_its_way_back_are_one_link(graph, top, ways, rates, warning):
    links = " ".join(f"edge [ source {a} target {b} rate {rate}e6 ]" for a, b, rate in ways)
    read = graph(two_nodes("", "", links, top))
    assert [link.rate / 1e6 for link in read.links] == rates
    assert warning in read.warnings[0] if warning else not read.warnings


def test_an_area_is_cut_out_before_the_limit_on_stations(graph, monkeypatch):
    monkeypatch.setattr(limits, "NODES", 2)
    cells = "".join(f"LTE,262,1,9,{i},0,10,{50 + i},1,1,1,0,0,0\n" for i in range(5))
    with pytest.raises(InputError, match=r"more than 2 stations.*network\.area"):
        graph(cells)
    assert graph(cells, area={"latitude": [52.5, 54], "longitude": [9, 11]}).names == (
        "262-1-9-3",
        "262-1-9-4",
    )
    for area, message in [
        ({"lat": [9, 11], "lon": [52, 54]}, "outside it, around 52 and 10"),
        ({"x": [0, 1], "y": [0, 1]}, "is in latitude and longitude"),
        ({"lat": [2, 1], "lon": [0, 1]}, "area.latitude: 2 is not below 1"),
        ({"lat": [0, 1]}, "give latitude and longitude"),
    ]:
        with pytest.raises(InputError, match=message):
            graph(cells, area=area)


def test_numbers_for_one_file_leave_the_others_alone(graph):
    numbers = {"device": 1, "time": 2, "longitude": 3, "latitude": 4}
    for text in ("name,lat,lon\na,50,10\n", "LTE,262,1,9,1,0,10,50,1,1,1,0,0,0\n"):
        assert graph(text, numbers).positions.points.tolist() == [[50, 10]]
    assert graph("a 10 50\n", {"name": 1, "lon": 2, "lat": 3}).positions.points.tolist() == [[50, 10]]
