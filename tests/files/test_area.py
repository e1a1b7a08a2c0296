"""An area changes where devices send tasks, and nothing else."""

import math
from pathlib import Path

import numpy as np
import pytest

import mecnet
from mecnet.files.moves import read_moves
from mecnet.files.positions import parse_area
from mecnet.files.source import Hints, Source
from mecnet.workload.crowds import crowds
from tests.support import write

INF = math.inf
BOX = {"x": [0, 1000], "y": [0, 1000]}
# At 10 m/s, the shuttle is in the box from 100 to 200 s and from 400 to 500 s. The van has no row in it.
MOVES = """device,time,x,y
parked,0,500,500
far,0,5000,5000
shuttle,0,-1000,500
shuttle,150,500,500
shuttle,300,2000,500
shuttle,600,-1000,500
van,200,500,-500
van,400,500,1500
"""


def read(text, area=BOX):
    return read_moves(Source(Path("moves"), text.encode()), Hints(), {}, parse_area(area))


def spans(moves):
    visits = moves.visits
    return [
        (moves.names[device], pytest.approx(start), pytest.approx(end))
        for device, start, end in zip(visits.device, visits.start, visits.end, strict=True)
    ]


def test_a_device_exists_while_its_path_is_in_the_area():
    expected = [("parked", -INF, INF), ("shuttle", 100, 200), ("shuttle", 400, 500), ("van", 250, 350)]
    assert spans(read(MOVES)) == expected


def test_only_a_device_that_is_inside_at_the_files_ends_stays_beyond_them():
    text = "id,t,x,y\na,0,500,5\na,10,1500,5\na,20,500,5\nb,0,-100,5\nb,20,100,5\nb,20.5,-100,5\n"
    assert spans(read(text)) == [("a", -INF, 5), ("a", 15, 20), ("b", 10, 20.25)]


@pytest.mark.parametrize("grid", [1e-9, 500])
def test_cut_paths_agree_with_the_whole_ones_at_every_time(grid):
    random = np.random.default_rng(1)
    times = np.sort(random.uniform(0, 100, (30, 12)))
    xy = np.round(random.uniform(-1000, 2000, (30, 12, 2)) / grid) * grid
    lines = (f"{d},{times[d, i]},{xy[d, i, 0]},{xy[d, i, 1]}\n" for d in range(30) for i in range(12))
    moves = read("id,t,x,y\n" + "".join(lines))
    for d in range(30):
        at = random.uniform(times[d, 0], times[d, -1], 500)
        whole = np.array([np.interp(at, times[d], xy[d, :, axis]) for axis in (0, 1)])
        inside = ((whole >= 0) & (whole <= 1000)).all(axis=0)
        code = moves.names.index(str(d)) if str(d) in moves.names else -1
        assert (moves.visits.cover(np.full(500, code), at) == inside).all()
        own = moves.device == code
        for axis in (0, 1) if inside.any() else ():
            cut = np.interp(at[inside], moves.time[own], moves.positions.points[own, axis])
            assert cut == pytest.approx(whole[axis, inside], abs=1e-6)


@pytest.fixture
def load(tmp_path):
    def scenario(arrivals, moves=MOVES, **more):
        (tmp_path / "moves.csv").write_text(moves)
        tables = {
            "station": {"cpu": 1e10},
            "programs": [{"name": "detect", "workload": 1e6, "price": 0}],
            "devices": {"cpu": 1e9, "theta": 1e-9},
            "game": {"pricing": "fixed", "policy": "always"},
            "run": {"replications": 1, "engine": "simpy"},
            "network": {"area": BOX},
            "mobility": {"file": str(tmp_path / "moves.csv")},
            "arrivals": arrivals,
        }
        return mecnet.load(tables, more)

    return scenario


STREAM = {"duration": 600, "warmup": 0}


@pytest.mark.parametrize(
    "arrivals",
    [
        STREAM | {"process": "poisson", "rate": 1},
        STREAM | {"process": "periodic", "period": 1},
        STREAM | {"process": "closed", "think_time": 1},
    ],
    ids=lambda arrivals: arrivals["process"],
)
def test_devices_send_tasks_only_in_the_area(load, arrivals):
    scenario = load(arrivals)
    tasks = mecnet.run(scenario).tasks
    for device, seconds in enumerate((600, 200, 100)):
        spread = 4 * math.sqrt(seconds) if arrivals["process"] == "poisson" else 3
        assert abs((tasks.device == device).sum() - seconds) < spread
    shuttle = tasks.arrival[tasks.device == 1]
    assert (shuttle.between(100, 200) | shuttle.between(400, 500)).all()
    assert scenario.expected_tasks() == pytest.approx(900, abs=3)
    (crowd,) = crowds(scenario)
    assert crowd.devices == pytest.approx(900 / 600, rel=1e-3)
    assert arrivals["process"] == "closed" or crowd.rate == pytest.approx(900 / 600)


def test_a_trace_goes_to_the_devices_in_the_area(load, tmp_path):
    trace = write(tmp_path, "requests.csv", "time", *range(600))
    tasks = mecnet.run(load({"process": "trace", "file": trace})).tasks
    shuttle = tasks.arrival[tasks.device == 1]
    assert (shuttle.between(100, 200) | shuttle.between(400, 500)).all()
    assert abs(len(shuttle) - 101) < 4 * math.sqrt(202 / 4)


def test_an_area_does_not_move_the_clock(load):
    late = "id,t,x,y\nfar,1700000000,5000,0\nfar,1700000900,5000,0\na,1700000300,5,5\na,1700000400,9,5\n"
    arrivals = STREAM | {"process": "poisson", "rate": 1}
    assert load(arrivals, late).layout.presence.tolist() == [[300, 400]]
    assert load(arrivals, late, **{"mobility.offset": 100}).layout.presence.tolist() == [[200, 300]]


def test_rows_without_names_keep_their_numbers_in_the_whole_file(load, tmp_path):
    places = write(tmp_path, "places.csv", "x,y", "5000,0", "10,0", "900,0")
    trace = write(tmp_path, "requests.csv", "time,device", "0,2", "1,2")
    changes = {"mobility": None, "network.stations": places, "network.devices": places}
    tasks = mecnet.run(load({"process": "trace", "file": trace}, **changes)).tasks
    assert tasks.station.tolist() == ["2", "2"] and tasks.device.tolist() == [0, 0]
    write(tmp_path, "requests.csv", "time,device", "0,1")
    with pytest.raises(mecnet.InputError, match=r"'1' is not listed; network\.area"):
        load({"process": "trace", "file": trace}, **changes)
