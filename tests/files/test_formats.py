"""Files that are in no format that their reader takes."""

import lzma
import pickle

import pytest

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.catalogue import read_catalogue
from mecnet.files.moves import read_moves
from mecnet.files.places import read_devices
from mecnet.files.samples import read_column
from mecnet.files.source import Hints
from mecnet.files.topology import read_topology
from mecnet.files.traces import read_trace
from tests.files.graphs.test_formats import BRITE, two_nodes

READERS = {
    "catalogue": lambda source: read_catalogue(source, Hints()),
    "samples": lambda source: read_column(source, Hints(), None, "number").values,
    "trace": lambda source: read_trace(source, Hints(), {}, None),
    "devices": lambda source: read_devices(source, Hints(), {}),
    "moves": lambda source: read_moves(source, Hints(), {}),
    "stations": lambda source: read_topology(source, Hints(), {}),
}


FOREIGN = {
    "GPX": '<?xml version="1.0"?>\n<gpx version="1.1"><trk/></gpx>',
    "SUMO's net": '<!-- made by netconvert -->\n<net version="1.9">\n</net>',
    "other XML": "<things>\n<a>1</a>\n</things>",
    "web page": "\n<!DOCTYPE html>\n<html></html>",
    "GeoJSON": '{"type": "FeatureCollection", "features": [{"type": "Feature"}]}',
    "JSON array": '[\n {"time": 0},\n {"time": 1}\n]',
    "SQLite": b"SQLite format 3\0" + bytes(99),
    "xz": lzma.compress(bytes(range(256))),
    "pickle": pickle.dumps(list(range(99))),
    "NMEA": "$GPGGA,123519,4807.038,N,01131.000,E,1\n",
    "Pajek": '*Vertices 2\n1 "a"\n',
    "Git LFS": "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n",
    "edge list": "North,+Land1 South,+Land2 4\nSouth,+Land2 East,+Land3 9\n",
    "edge list with a header": "source,target,weight\na,b,4\n",
}


@pytest.mark.parametrize("form", FOREIGN)
def test_a_format_that_is_not_read_gets_the_list_of_those_that_are(file, form):
    for reader in ("trace", "devices", "moves", "stations"):
        with pytest.raises(InputError, match=r"Tables may be CSV.*GraphML.*SUMO"):
            READERS[reader](file(FOREIGN[form]))
    for reader in ("catalogue", "samples"):
        with pytest.raises(InputError):
            READERS[reader](file(FOREIGN[form]))


def test_an_edge_list_is_not_asked_for_a_latitude_first(file):
    with pytest.raises(InputError, match=r"^data is in no format that is read here: it starts with 'North"):
        READERS["stations"](file(FOREIGN["edge list"]))


@pytest.mark.parametrize(
    ("content", "place"),
    [
        (BRITE, "stations"),
        (two_nodes("x 1 y 2", "x 3 y 4"), "stations"),
        ("$node_(0) set X_ 1\n$node_(0) set Y_ 1\n", "moves"),
        ('<fcd-export><timestep time="0"><vehicle id="a" x="1" y="2"/></timestep></fcd-export>', "moves"),
    ],
    ids=["BRITE", "GML", "ns-2", "SUMO"],
)
def test_a_file_in_the_wrong_place_is_never_taken_for_a_table(file, content, place):
    assert READERS[place](file(content)).names
    for reader in READERS.keys() - {place}:
        with pytest.raises(InputError):
            READERS[reader](file(content))


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("t,x,y,note\n0,0,0,a\n", "1,0,0,{}\n"),
        ("t x y note\n", "1 0 0 {}"),
        ("timestep_time;vehicle_id;vehicle_x;vehicle_y\n", "1;{};0;0\n"),
        ('{"t": 0, "x": 0, "y": 0}\n', '{{"t": 1, "x": 0, "y": 0, "note": "{}"}}\n'),
        ("$node_(0) set X_ 1\n$node_(0) set Y_ 1\n", "# {}\n"),
    ],
)
def test_the_limit_on_a_line_is_enforced(file, monkeypatch, top, row):
    monkeypatch.setattr(limits, "LINE_LENGTH", 100)
    spare = 100 - len(row.format("").rstrip())
    assert READERS["moves"](file(top + row.format("a" * (spare - 1)))).names
    with pytest.raises(InputError, match=r"line \d: more than 100 characters in a line"):
        READERS["moves"](file(top + row.format("a" * (spare + 1))))
