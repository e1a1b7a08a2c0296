"""Whatever the bytes, each parser gives a sound result or an InputError."""

import contextlib
import gzip
import json
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from mecnet.errors import InputError
from mecnet.files.moves import Moves
from mecnet.files.source import Hints, Source
from mecnet.files.topology import Topology
from mecnet.files.traces import Trace, read_trace
from tests.files import test_formats as formats
from tests.files import test_moves as moves
from tests.files import test_topology as graphs
from tests.files.graphs import test_formats as others
from tests.support import LONG

TRIES = 3000 if LONG else 15
READERS = formats.READERS | {
    "ends": lambda source: read_trace(source, Hints(incomplete="skip"), {"time": 1, "end": 2}, 1e9)
}
SEEDS = {
    "catalogue": ("catalogue", "name;workload (Mcycles);size;drop\na;1,5;2 MB;yes\nb;3;1 MB;\n"),
    "samples": ("samples", "1.5\n2\n3e1\n"),
    "trace": ("trace", "time,program,workload\n2024-01-31 10:00:00,a,1e9\n31 Jan 2024 10:05,b,2e9\n"),
    "start and end": ("ends", "1700000000 1700000002\n1700000005 1700000009\n"),
    "JSON Lines": ("trace", '{"t": 0, "a": {"b": [1]}, "app": "x"}\n{"t": 1.5, "app": "y"}\n'),
    "devices": ("devices", "name,x,y,power,rate\na,1,2,23 dBm,2\nb,3,4,0.1,\n"),
    "SUMO XML": ("moves", moves.XML),
    "SUMO CSV": ("moves", moves.CSV),
    "xml2csv": ("moves", moves.CONVERTED),
    "ns-2": ("moves", moves.NS2 + '$ns_ at 5 "$node_(1) set X_ 7"\n'),
    "ns-2 with heights": ("moves", moves.NS2.replace("30 400 10", "30 400 7 10")),
    "counts by minute": ("trace", "HashApp,HashFunction,1,2,3\na,f,2,0,1\na,g,1,1,0\n"),
    "ragged": ("catalogue", 'name,workload,note\n"a",1,"x\ny"\n# c\nb, "2"\n'),
    "BonnMotion": ("moves", "0.0 100 200 7.5 300 200 9 300 200\n0.0 5 6\n"),
    **{
        form: ("moves", moves.LOGS[form][0])
        for form in ("T-Drive", "Cabspotting", "Rome", "GeoLife", "spaces, dates")
    },
    "zip": ("moves", moves.packed(moves.CABS, "zip").data),
    "tar": ("moves", gzip.decompress(moves.packed(moves.CABS, "tar").data)[:3072]),
    "GML": ("stations", graphs.GML),
    "GML drawing": (
        "stations",
        others.two_nodes("graphics [ x 1 y 2 ]", "pos 300 pos 4", "edge [ source 0 target 1 dist 9 ]"),
    ),
    "GraphML": ("stations", graphs.GRAPHML),
    "node-link": ("stations", json.dumps(others.with_pos([10, 53], [10, 48], dist=555.97))),
    "BRITE": ("stations", others.BRITE),
    "YAFS": ("stations", json.dumps(others.YAFS)),
    "iFogSim": ("stations", json.dumps(others.IFOGSIM)),
    "EdgeSimPy": ("stations", json.dumps(others.EDGESIMPY)),
}
ODD = b"nan inf -1 0 1e999 1e-320 1e308 99999999999999999999 null true [] {} [[1]] 1_0 \\ud800 &a;".split()
ODD += [b"", "٣²\u2028".encode(), *(bytes([byte]) for byte in b' \n\r\t\0,;"<[(#%:e.\xff')]


def spoil(data, rng):
    if rng.random() < 0.03:
        return rng.randbytes(rng.randrange(200))
    parts = re.findall(rb'(?s)"\w*"|[\w.]+|.', data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = rng.randrange(len(parts) + 1), rng.randrange(len(parts) + 1)
        way = rng.random()
        if way < 0.65:
            parts[at : at + (way < 0.5)] = [rng.choice(ODD)]
        elif way < 0.8:
            parts[at : at + 1] = parts[other : other + rng.choice([1, 9])]
        elif way < 0.9:
            del parts[at : at + rng.choice([1, 9, 999])]
        else:
            parts[at : at + 1] = [rng.randbytes(len(b"".join(parts[at : at + 1])))]
    return b"".join(parts)


def check(result):
    if isinstance(result, Moves):
        assert np.isfinite(result.time).all() and np.isfinite(result.positions.points).all()
        assert ((np.diff(result.device) > 0) | (np.diff(result.time) > 0)).all()
        assert len(set(result.names)) == len(set(result.device)) == len(result.presence)
        assert (result.presence[:, 0] <= result.presence[:, 1]).all()
    elif isinstance(result, Trace):
        assert result.time[0] == 0 and (np.diff(result.time) >= 0).all() and np.isfinite(result.time).all()
        assert result.workload is None or ((result.workload >= 0) & np.isfinite(result.workload)).all()
    elif isinstance(result, Topology):
        assert (
            len(set(result.names)) == len(result.positions.points)
            and not np.isinf(result.positions.points).any()
        )
        for link in result.links:
            assert max(link.a, link.b) < len(result.names) and min(link.rate or 0, link.delay or 0) >= 0


@pytest.mark.parametrize("form", SEEDS)
def test_a_spoilt_file_gives_a_sound_result_or_an_input_error(form):
    reader, seed = SEEDS[form]
    data, rng = seed if isinstance(seed, bytes) else seed.encode(), random.Random(form)
    check(READERS[reader](Source(Path("data"), data)))
    for _ in range(TRIES):
        spoilt = spoil(data, rng)
        try:
            with contextlib.suppress(InputError), warnings.catch_warnings(action="error"):
                check(READERS[reader](Source(Path("data"), spoilt)))
        except Exception as error:
            error.add_note(repr(spoilt))
            raise
