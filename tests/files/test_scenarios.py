"""Files as they are published, followed through to a run."""

import math

import numpy as np
import pytest

import mecnet
from mecnet.errors import InputError
from mecnet.model.cautions import model_cautions
from mecnet.model.model import Model
from mecnet.scenario.writing import to_toml
from mecnet.workload.crowds import crowds

SITES = "name,x,y\nwest,0,0\neast,1000,0\n"
MOVING = """station.cpu = "10 GHz"
programs = [{ name = "detect", workload = "1 Gcycles", price = 0 }]
devices = { cpu = "1 GHz", theta = 1e-9 }
game = { pricing = "fixed", policy = "always" }
run = { replications = 1, engine = "simpy" }
network.stations = "sites.csv"
mobility.file = "moves.csv"
"""
POISSON = 'arrivals = { process = "poisson", rate = 0.5, duration = "1000 s", warmup = 0 }'
TRACED = 'arrivals = { process = "trace", file = "requests.csv" }\n'
REPLAY = TRACED + 'station.cpu = "8 GHz"\ndevices = { count = 5, cpu = "200 MHz", theta = 1e-9 }\n'
SCALED = {"arrivals.workload_scale": "1 Gcycles"}


@pytest.fixture
def load(tmp_path):
    def scenario(text, overrides=None, **files):
        for name, content in {"sites": SITES, **files}.items():
            (tmp_path / f"{name}.csv").write_text(content, encoding="utf-8")
        (tmp_path / "s.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return mecnet.load(tmp_path / "s.toml", overrides)

    return scenario


def said(scenario, words):
    return any(words in warning for warning in scenario.warnings)


def test_cars_send_tasks_only_while_they_are_listed(load):
    moves = "device,time,x,y\n" + "".join(
        f"c{i},{100 * i},0,20\nc{i},{100 * i + 100},1000,20\n" for i in range(10)
    )
    tasks = mecnet.run(load(MOVING + POISSON, moves=moves)).tasks
    assert abs(len(tasks) - 500) < 4 * math.sqrt(500)
    assert (tasks["arrival"] // 100).groupby(tasks["device"]).nunique().max() == 1
    # One car at a time loads its station to 0.05, so tasks of 0.1 s take 0.1 / 0.95 under processor sharing.
    assert abs(tasks["edge_delay"].mean() - 0.1 / 0.95) < 4 * tasks["edge_delay"].sem()
    assert load(MOVING + POISSON, {"mobility.presence": "always"}, moves=moves).expected_tasks() == 5000


def test_a_device_that_passes_two_stations_is_one_device(load, command):
    scenario = load(MOVING + POISSON, moves="device,time,x,y\ncab,0,0,20\ncab,1000,1000,20\n")
    assert [crowd.devices for crowd in crowds(scenario)] == pytest.approx([0.5, 0.5], abs=1e-3)
    assert "2 stations, 1 device," in command("run", "s.toml", "--set=arrivals.duration=600", "--out=out").out


NINE = 1746522000  # 2025-05-06 09:00 UTC
CLOCKS = {
    "seconds": lambda s: s + 3600,
    "dates": lambda s: f"2025-05-06 {9 + s // 3600:02}:{s % 3600 // 60:02}:00",
    "other dates": lambda s: f"6 May 2025 {9 + s // 3600}:{s % 3600 // 60:02}",
    "zoned": lambda s: f"2025-05-06T{11 + s // 3600}:{s % 3600 // 60:02}:00+02:00",
    "times of day": lambda s: f"{9 + s // 3600}:{s % 3600 // 60:02}:00",
    "Unix": lambda s: NINE + s,
    "Unix ms": lambda s: (NINE + s) * 1000,
    "next year": lambda s: NINE + s + 365 * 86400,
}


def with_clocks(load, of_trace, of_moves, overrides=None):
    fixes = "".join(
        f"cab,{CLOCKS[of_moves](s)},{x},20\n" for s, x in ((-3600, 0), (-1800, 1000), (3600, 1000))
    )
    requests = "".join(f"{CLOCKS[of_trace](s)},cab\n" for s in (0, 60, 120))
    return load(
        MOVING + TRACED, overrides, moves="device,time,x,y\n" + fixes, requests="time,device\n" + requests
    )


@pytest.mark.parametrize(
    ("of_trace", "of_moves"),
    [
        ("seconds", "seconds"),
        ("dates", "dates"),
        ("dates", "other dates"),
        ("times of day", "times of day"),
        ("Unix ms", "zoned"),
        ("dates", "Unix"),
    ],
)
def test_a_trace_and_moves_share_one_clock(load, of_trace, of_moves):
    scenario = with_clocks(load, of_trace, of_moves)
    assert scenario.layout.moves.time.tolist() == [-3600, -1800, 3600]
    assert said(scenario, "UTC") == ((of_trace, of_moves) == ("dates", "Unix"))
    assert list(mecnet.run(scenario).tasks["station"]) == ["east"] * 3


@pytest.mark.parametrize("of_trace", ["seconds", "next year"])
def test_clocks_that_cannot_be_one_start_on_their_own_or_at_an_offset(load, of_trace):
    scenario = with_clocks(load, of_trace, "dates")
    assert scenario.layout.moves.time[0] == 0 and said(scenario, "mobility.offset")
    scenario = with_clocks(load, of_trace, "dates", {"mobility.offset": "1 h"})
    assert scenario.layout.moves.time[0] == -3600 and not said(scenario, "mobility.offset")


def test_moves_in_unix_time_start_with_the_run(load):
    def run(start):
        moves = f"device,time,x,y\ncab,{start},0,20\ncab,{start + 100},1000,20\n"
        return mecnet.run(load(MOVING + POISSON, {"arrivals.duration": 100}, moves=moves))

    result = run(1700000000)
    assert result.tasks.equals(run(0).tasks) and set(result.tasks["station"]) == {"west", "east"}


def test_a_run_outside_its_moves_or_far_from_its_stations_is_warned_of(load):
    assert said(load(MOVING + POISSON, moves="id,t,x,y\na,21600,0,0\na,21700,9,0\n"), "nothing moves")
    assert said(
        load(MOVING + POISSON, moves="id,t,x,y\na,0,0,0\na,50,9,0\nb,0,0,0\nb,99,9,0\n"), "end at 99 s"
    )
    swapped = {"sites": "lat,lon\n45,7\n45,7.1\n", "moves": "t,lat,lon\n0,7,45\n"}
    assert said(load(MOVING + POISSON, **swapped), "swapped")


def test_a_folder_of_logs_is_kept_with_the_result(load, tmp_path):
    (tmp_path / "logs").mkdir()
    for name, x in (("a", 0), ("b", 1000)):
        (tmp_path / "logs" / f"{name}.csv").write_text(f"t,x,y\n0,{x},20\n")
    scenario = load(MOVING + POISSON, {"mobility.file": "logs/*.csv", "arrivals.duration": 20})
    mecnet.run(scenario, out=tmp_path / "out")
    again = mecnet.load(tmp_path / "out" / "scenario.toml").layout
    assert (again.listed.names, again.home.tolist()) == (("a", "b"), [0, 1])


def test_a_device_file_gives_rates_and_powers(load):
    text = """station.cpu = "10 GHz"
programs = [{ name = "detect", workload = "1 Gcycles", input = "100 kB" }]
radio = { bandwidth = "1 MHz", power = "23 dBm", noise = "-114 dBm" }
network.devices = "devices.csv"
arrivals = { process = "poisson", rate = 1, duration = "200 s", warmup = 0 }
run = { replications = 1, engine = "simpy" }
"""
    devices = "name,x,y,cpu,rate,power\nfast,50,0,1 GHz,2,0 dBm\nslow,0,50,1 GHz,1,23 dBm\n"
    scenario = load(text, devices=devices)
    np.testing.assert_allclose(scenario.layout.listed.power, [1e-3, 10**-0.7])
    tasks = mecnet.run(scenario).tasks
    for count, expected in zip(tasks.groupby("device").size(), (400, 200), strict=True):
        assert abs(count - expected) < 4 * math.sqrt(expected)
    fast, slow = tasks.groupby("device")["upload_time"].max()
    assert fast > slow
    with pytest.raises(InputError, match="'23' is not plausible in watts"):
        load(text, devices=devices.replace("23 dBm", "23"))


def test_the_new_columns_of_catalogues_and_stations(load):
    text = 'programs = "programs.csv"\nstation = { cpu = 1e9, cores = 2 }\nnetwork.stations = "sites.csv"\n'
    text += "devices = { count = 2, cpu = 1e8, theta = 1e-9 }\ndownlink.rate = 1e6\n"
    programs = "name,workload,density (cycles/bit),input,output (kB),priority,drop,deadline\n"
    programs += "a,5e8,,,2,-1,,\nb,,100,1 kB,1,3,TRUE,2\n"
    scenario = load(text + POISSON, programs=programs, sites="name,x,y,cores\nw,0,0,8\ne,9,9,\n")
    catalogue = scenario.catalogue
    assert (catalogue.workload.tolist(), [output.mean for output in catalogue.outputs]) == (
        [5e8, 8e5],
        [16e3, 8e3],
    )
    assert (catalogue.priority.tolist(), catalogue.drop.tolist()) == ([-1, 3], [False, True])
    assert scenario.layout.speedups.capacity.tolist() == [8, 2]


NORTH_SOUTH = """{"nodes": [{"name": "a", "pos": [10.0, 53.0], "id": 0},
{"name": "b", "pos": [10.0, 48.0], "id": 1}],
"directed": true, "edges": [{"dist": 555.97, "source": 0, "target": 1, "rate": "100 Mbit/s"},
{"dist": 555.97, "source": 1, "target": 0, "rate": "100 Mbit/s"}]}"""


def test_a_backhaul_in_degrees_and_both_ways(load):
    text = 'station = { cpu = "10 GHz", preinstalled = false }\n'
    text += 'network = { graph = "net.csv", provider = "a" }\n'
    text += 'programs = [{ name = "p", workload = 1e9, size = "125 MB" }]\n'
    text += "devices = { count = 2, cpu = 1e9, theta = 1e-9 }"
    routes = load(text, net=NORTH_SOUTH).layout.routes
    assert (routes.rate[1], routes.delay[1]) == (1e8, pytest.approx(555.97e3 / 2e8, rel=1e-4))


def test_a_scenario_is_read_in_the_code_page_that_it_states(load):
    text = 'station.cpu = 1e9\nprograms = [{ name = "překlad-řeči", workload = 1e9 }]\n'
    text += "devices = { count = 2, cpu = 1e8, theta = 1e-9 }\n"
    for more, overrides in (('files.encoding = "cp1250"', None), ("", {"files.encoding": "cp1250"})):
        assert load((text + more).encode("cp1250"), overrides).catalogue.names == ("překlad-řeči",)
    assert said(load(text.encode("cp1250")), "read as Windows-1252")


def test_a_catalogue_may_leave_workloads_to_the_trace(load):
    files = {
        "programs": "name,size (MB)\na,300\nb,700\n",
        "requests": "time,program,workload\n0,a,4\n3,b,9\n7,a,5\n",
    }
    scenario = load('programs = "programs.csv"\n' + REPLAY, SCALED, **files)
    assert (scenario.catalogue.workload.tolist(), scenario.expected_tasks()) == ([4.5e9, 9e9], 3)


def test_incomplete_rows_are_skipped_only_if_asked(load):
    requests = "time,program,workload\n0,A1,12\n9,,0\n30,B2,20\n40,B2,n/a\n70,A1,14\n"
    with pytest.raises(InputError, match=r'row 3.*files\.incomplete = "skip"'):
        load(REPLAY, SCALED, requests=requests)
    scenario = load(REPLAY, SCALED | {"files.incomplete": "skip"}, requests=requests)
    assert scenario.trace.time.tolist() == [0, 30, 70] and said(scenario, "1 of 5 rows are skipped")
    assert said(scenario, "row 3, column 'program'") and said(scenario, "row 5, column 'workload'")
    sampled = {
        "devices.cpu": {"dist": "samples", "file": "cpus.csv", "column": "f"},
        "files.incomplete": "skip",
    }
    scenario = load(REPLAY, SCALED | sampled, requests=requests, cpus="n,f\na,1e9\nb,\n")
    assert said(scenario, "cpus.csv: 1 of 2 rows are skipped")


@pytest.mark.parametrize(
    ("requests", "columns"),
    [
        ("made,gone\n0,12\n5,45\n9,15\n", {"time": "made", "end": "gone"}),
        (
            "start_time,end_time\n1700000000.1,1700000012.1\n1700000005,1700000045\n1700000009,1700000015\n",
            None,
        ),
        ("0,12000\n5000,45000\n9000,15000\n", {"time": "1 (ms)", "end": 2}),
        (
            "date,start,end\n2025-05-06,8:00:00,8:00:12\n2025-05-06,8:00:05,8:00:45\n2025-05-07,1:00:09,1:00:15\n",
            None,
        ),
    ],
)
def test_a_workload_may_be_the_end_less_the_start(load, requests, columns):
    trace = load(REPLAY, SCALED | {"arrivals.columns": columns}, requests=requests).trace
    assert trace.workload.tolist() == [12e9, 40e9, 6e9]


def test_a_task_cannot_end_before_it_starts(load):
    with pytest.raises(InputError, match=r"row 3, column 'end'.*before"):
        load(REPLAY, SCALED, requests="start,end\n0,1\n5,4\n")


def test_a_trace_in_json_lines(load):
    requests = "".join(
        f'{{"timestamp": {ms}, "output_length": 40, "hash_ids": [1, 2]}}\n' for ms in (0, 1500, 4000)
    )
    columns = {"arrivals.columns": {"time": "timestamp (ms)", "workload": "output_length"}}
    assert load(REPLAY, SCALED | columns, requests=requests).trace.time.tolist() == [0, 1.5, 4]


def test_a_controller_on_a_trace_is_warned_of_hindsight(load):
    text, requests = REPLAY + 'controller = { kind = "none", period = 5 }', "time,workload\n0,1\n9,1\n20,1\n"

    def warns(text, overrides):
        scenario = load(text, overrides, requests=requests)
        return any("hindsight" in caution for caution in model_cautions(scenario, Model(scenario)))

    assert warns(text, SCALED)
    assert not warns(text, SCALED | {"arrivals.history": 10}) and not warns(REPLAY, SCALED)


def test_an_area_and_columns_by_number_are_kept_with_the_result(load, tmp_path):
    overrides = [
        "network.area={x=[-5,500],y=[-5,50]}",
        'network.columns={time="1 (ms)",x=2,y=3}',
        "arrivals.duration=9",
    ]
    scenario = load(MOVING + POISSON, overrides, moves="0 200 20\n4000 300 20\n9000 700 20\n")
    (tmp_path / "again.toml").write_text(to_toml(scenario).replace("inputs/", ""))
    for layout in (scenario.layout, mecnet.load(tmp_path / "again.toml").layout):
        assert (layout.names, layout.moves.time.tolist()) == (("west",), [0, 4, 6.5])


UPLOAD = """station.cpu = "10 GHz"
programs = [{ name = "a", workload = "1 Gcycles", input = "1 MB" }]
devices = { count = 1, cpu = "1 GHz" }
arrivals.rounds = 3
game = { pricing = "none", policy = "always" }
radio.offset = 0
"""


def test_a_fast_link_needs_its_unit_too(load):
    trace, drive = {"file": "drive.csv", "rate": "DL_bitrate"}, "time,DL_bitrate\n0,250000\n1,310000\n"
    with pytest.raises(InputError, match="have no unit"):
        load(UPLOAD, {"radio.trace": trace}, drive=drive)
    scenario = load(UPLOAD, {"radio.trace": trace | {"unit": "kbit/s"}}, drive=drive)
    assert scenario.settings.radio.trace.duration(0, 8e6) == pytest.approx(0.032)
    assert scenario.readings == (
        "drive.csv: 2 rates over 2 s; 'time' in s (assumed), 'DL_bitrate' in kbit/s",
    )


@pytest.mark.parametrize("columns", [{"time": "1", "rate": "2"}, {"time": 1, "rate": 2}])
def test_a_link_without_a_header(load, columns):
    trace = {"file": "walk.csv", "unit": "Mbit/s"} | columns
    scenario = load(UPLOAD, {"radio.trace": trace}, walk="0 16.0\n1 20.0\n2 12.0\n3 18.0\n")
    assert scenario.settings.radio.trace.duration(0, 8e6) == pytest.approx(0.5)


def test_a_late_bonnmotion_node_leaves_all_nodes_present(load):
    moves = "35 20 20 70 30 45 100 80 60\n0 50 10 30 25 25 55 10 90\n0 5 5 45 60 15 100 95 40\n"
    periodic = (
        'arrivals = { process = "periodic", period = 10, phase = "aligned", duration = 100, warmup = 0 }'
    )
    assert len(mecnet.run(load(MOVING + periodic, moves=moves)).tasks) == 30


def test_a_refusal_does_not_round_a_number_down_to_its_limit(load):
    with pytest.raises(InputError, match="5,000,001"):
        load(UPLOAD + 'radio.rate = "1 Mbit/s"', {"devices.count": 5_000_001, "radio.offset": None})


def test_a_task_whose_downlink_rate_is_0_stays_on_its_device(load):
    overrides = {
        "arrivals.rounds": 60,
        "programs.a.output": "1 MB",
        "radio.offset": None,
        "radio.rate": "50 Mbit/s",
        "downlink.rate": {"dist": "samples", "file": "drive.csv", "unit": "kbit/s"},
        "run": {"replications": 1, "engine": "simpy"},
    }
    tasks = mecnet.run(load(UPLOAD, overrides, drive="DL_bitrate\n250000\n0\n")).tasks
    cut_off = np.isinf(tasks["upload_time"])
    assert 0 < cut_off.sum() < 60 and (tasks["edge_delay"].notna() == ~cut_off).all()
    assert tasks["download_time"][~cut_off].tolist() == pytest.approx([0.032] * (~cut_off).sum())
