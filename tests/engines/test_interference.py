"""Shared bands and interference, against worked values and a plain simulator."""

import math
import random

import numpy as np
import pandas as pd
import pytest

import mecnet
from mecnet.control.world import World
from mecnet.model.equipment import Equipment
from mecnet.model.records import DROPPED, Records
from mecnet.opening.stations import make_setup
from mecnet.scenario.nr import BITS_PER_ELEMENT
from mecnet.workload.arrivals import Traffic
from tests.engines.air import Upload, simulate
from tests.support import LONG, assert_consistent, run, write

LAW = {"bandwidth": 1e6, "power": 0.1, "noise": "-100 dBm", "path_loss": "log-distance", "exponent": 4}
NR = {"link": "nr", "bandwidth": "5 MHz"}
GAP = 10**0.3
# Coverage ends where one block cannot carry the lowest scheme.
EDGE = GAP * (2 ** (240 / 1024) - 1) / 11
CELLS = {
    "station": {"cpu": 1e15},
    "programs": [{"name": "job", "workload": 1}],
    "devices": {"cpu": 1e8},
    "radio": LAW | {"sharing": "time", "interference": True},
    "game": {"pricing": "none", "policy": "always", "belief": "expected-m"},
    "run": {"replications": 1},
}


@pytest.fixture(autouse=True)
def rough_priors(monkeypatch):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 8)


def two_cells(folder, *tasks, devices=("a,100,0", "b,300,0", "c,700,0")):
    return CELLS | {
        "network": {
            "stations": write(folder, "s.csv", "name,x,y", "west,0,0", "east,1000,0"),
            "devices": write(folder, "d.csv", "device,x,y", *devices),
        },
        "arrivals": {"process": "trace", "file": write(folder, "t.csv", "time,device,input", *tasks)},
    }


def emulated(scenario, overrides=None, engine="simpy"):
    """The records with the columns that are not stored, and each band's time in use."""
    loaded = mecnet.load(scenario, overrides)
    world = World(Equipment(make_setup(loaded)), Traffic(loaded, 0), engine)
    return Records.join(list(world.records())), world.journal.band_busy, loaded


def shannon(sinr):
    return 1e6 * math.log2(1 + sinr)


def nr(sinr):
    """The best of 1 to 11 blocks at 30 kHz, with a gap of 3 dB. Out of coverage, Shannon's curve joins on."""
    blocks = np.arange(1, 12)[:, None]
    bits = (blocks * BITS_PER_ELEMENT * (np.log2(1 + sinr * 11 / blocks / GAP) >= BITS_PER_ELEMENT)).max()
    return 12 * 28_000 * 0.92 * (bits or 240 / 1024 * math.log1p(sinr / GAP) / math.log1p(EDGE / GAP))


def assert_agrees(records, received, busy, scenario):
    """Upload by upload: the end, the waits, the energy and the SINR; and each band's use."""
    radio, queues = scenario.settings.radio, scenario.settings.devices.queue
    rate, patience = nr if radio.link == "nr" else shannon, scenario.catalogue.deadline[0]
    own = received[np.arange(len(records)), records.station]
    covered = (own >= EDGE) | (radio.link != "nr")
    assert (records.sent == covered).all()
    rows, uploads, used = np.flatnonzero(covered), [], np.zeros(len(busy))
    for number in np.unique(records.round):
        together = [
            Upload(
                records.arrival[row] + 0.0155 * (radio.link == "nr"),
                records.input[row],
                records.station[row],
                received[row].tolist(),
                records.device[row] if queues else row,
                records.arrival[row] + patience,
            )
            for row in rows[records.round[rows] == number]
        ]
        used += simulate(together, rate, radio.sharing, radio.interference, scenario.window)
        uploads += together
    plain, found = pd.DataFrame(map(vars, uploads)), records.take(rows)
    begun, alone = plain.spent > 0, plain.sent / [rate(snr) for snr in own[rows]]
    assert ((found.status == DROPPED) == plain.dropped).all() and (found.channel_wait >= 0).all()
    pairs = {
        "end": (found.finish, plain.end),
        "wait for the transmitter": (found.device_wait, plain.end - plain.arrival - plain.spent),
        "wait for the band": (found.channel_wait, plain.spent - alone),
        "energy": (found.energy, 0.1 * plain.on_air),
        "SINR": (found.sinr[begun], (own[rows] * plain.spent / plain.noise)[begun]),
        "use": (busy, used),
    }
    for name, (ours, theirs) in pairs.items():
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=name)
    return plain


@pytest.mark.parametrize(
    ("sharing", "interference", "ends"),
    [
        ("time", False, [0.58840365, 0.57475384, 0.53106538]),
        ("frequency", False, [0.53355989, 0.50291101, 0.53106538]),
        ("time", True, [0.70794099, 0.74043209, 0.69414282]),
        ("frequency", True, [0.65130770, 0.66341969, 0.74719366]),
    ],
)
def test_three_uploads_in_two_cells(tmp_path, engine, sharing, interference, ends):
    scenario = two_cells(tmp_path, "0,a,4e6", "0,b,2e6", "0.1,c,3e6")
    result = run(scenario, {"radio.sharing": sharing, "radio.interference": interference}, engine)
    assert_consistent(result)
    assert result.tasks.edge_start.tolist() == pytest.approx(ends, abs=1e-8)
    uploads = [
        Upload(start, bits, x > 500, [1e12 / x**4, 1e12 / (1000 - x) ** 4], x)
        for start, bits, x in ((0, 4e6, 100), (0, 2e6, 300), (0.1, 3e6, 700))
    ]
    simulate(uploads, shannon, sharing, interference)
    assert [upload.end for upload in uploads] == pytest.approx(ends, abs=1e-8)


@pytest.mark.parametrize("seed", range(320 if LONG else 32))
def test_generated_cells_agree_with_a_plain_simulator(tmp_path, engine, seed):
    """Each 32 seeds take every mix of sharing, link, movement, drops and queues. Gains are from the files."""
    rng = random.Random(seed)
    divided, is_nr, moving, drops, queues = (bool(seed >> bit & 1) for bit in range(5))
    stations, starts, goals = (
        np.array([[rng.uniform(0, 2500), rng.uniform(0, 2500)] for _ in range(count)])
        for count in (rng.randint(2, 6), 12, 12)
    )
    goals = goals if moving else starts
    # Times are tenths, so that many uploads start together.
    times = sorted([0, *(rng.randint(0, 100) / 10 for _ in range(59))])
    tasks = [(time, rng.randrange(12), rng.uniform(1e4, 1e6)) for time in times]
    scenario = two_cells(tmp_path, *(f"{time},d{device},{bits}" for time, device, bits in tasks))
    write(tmp_path, "s.csv", "name,x,y", *(f"s{n},{x},{y}" for n, (x, y) in enumerate(stations)))
    write(tmp_path, "d.csv", "device,x,y", *(f"d{n},{x},{y}" for n, (x, y) in enumerate(starts)))
    keys = {"radio.sharing": "frequency" if divided else "time", "devices.queue": queues}
    keys |= {f"radio.{key}": value for key, value in NR.items() if is_nr}
    keys |= {"programs.job.deadline": 0.437, "programs.job.drop": True} if drops else {}
    if moving:
        fixes = ((0, starts), (11, goals))
        lines = (f"d{n},{time},{x},{y}" for time, points in fixes for n, (x, y) in enumerate(points))
        keys |= {
            "mobility.file": write(tmp_path, "m.csv", "device,time,x,y", *lines),
            "network.devices": None,
        }
    records, busy, loaded = emulated(scenario, keys, engine)
    points = np.array([starts[d] + (goals[d] - starts[d]) * time / 11 for time, d, _ in tasks])
    metres = np.linalg.norm(points[:, None] - stations, axis=2).clip(10)
    assert records.station.tolist() == metres.argmin(axis=1).tolist()
    plain = assert_agrees(records, 1e12 / metres**4, busy, loaded)
    # By chance every device may be nearest to one station, and then no other cell interferes.
    assert (plain.noise > plain.spent).any() == (len(set(records.station.tolist())) > 1)


@pytest.mark.parametrize(
    "keys",
    [
        {"arrivals": {"rounds": 3}},
        {"arrivals": {"rounds": 1}, "devices.count": 10, "radio.sharing": "frequency"},
        {"arrivals": {"process": "poisson", "rate": 1, "duration": 5, "warmup": 1}, "mobility.speed": 30},
        {"arrivals": {"process": "periodic", "period": 1, "phase": "aligned", "duration": 4}},
        {"arrivals": {"process": "closed", "think_time": 0.5, "duration": 3}},
        {"arrivals": {"process": "closed", "think_time": 0.5, "duration": 2}, "mobility.speed": 30},
    ],
)
def test_every_process_agrees_under_fading_and_shadowing(engine, keys):
    scenario = CELLS | {"network": {"grid": 7, "spacing": 500}}
    radio = {"radio.radius": 250, "radio.fading": "rayleigh", "radio.shadowing": 6}
    keys = {"devices.count": 3, "programs.job.input": 3e5} | radio | keys
    records, busy, loaded = emulated(scenario, keys, engine)
    gains = Traffic(loaded, 0).gains
    received = gains.of(records.round, records.device, records.arrival, records.station, records.tie)
    received[np.arange(len(records)), records.station] = records.snr
    assert len(assert_agrees(records, received, busy, loaded)) > 30


@pytest.mark.parametrize("sharing", ["time", "frequency"])
def test_without_interference_both_engines_agree_with_it_too(engine, sharing):
    scenario = CELLS | {"network": {"grid": 3, "spacing": 500}, "radio": LAW | NR | {"radius": 900}}
    keys = {"radio.sharing": sharing, "devices.count": 5, "devices.queue": True}
    keys |= {"programs.job": {"input": 1e6, "deadline": 0.7, "drop": True}}
    keys |= {"arrivals": {"process": "poisson", "rate": 1, "duration": 6}}
    records, busy, loaded = emulated(scenario, keys, engine)
    assert 0 < assert_agrees(records, np.tile(records.snr, (3, 1)).T, busy, loaded).dropped.mean() < 1


def test_a_loud_upload_leaves_no_trace_when_it_ends(tmp_path, engine):
    """In plain sums, adding and removing 1e14 times the others' power would wipe out the rest."""
    scenario = two_cells(tmp_path, "0,a,4e7", "0,c,4e7", "0.1,loud,1e5")
    write(tmp_path, "d.csv", "device,x,y,power", "a,100,0,1e-13", "c,700,0,1e-13", "loud,600,0,40 dBm")
    records = emulated(scenario, {"radio.noise": "-220 dBm"}, engine)[0]
    x, power = np.array([[100.0], [700], [600]]), np.array([[1e-13], [1e-13], [10]])
    received = 1e25 * power / np.abs(x - [0, 1000]) ** 4
    uploads = list(map(Upload, records.arrival, records.input, records.station, received.tolist(), "acl"))
    simulate(uploads, shannon, "time")
    assert records.finish.tolist() == pytest.approx([upload.end for upload in uploads], rel=1e-12)


def test_a_short_upload_keeps_its_digits_late_in_a_run(tmp_path, engine):
    early, late = (
        emulated(two_cells(tmp_path, "0,a,1", f"{time},b,1", f"{time},c,2"), None, engine)[0]
        for time in (1, 2**26)
    )
    assert (early.channel_wait[1:] > 0).all()
    np.testing.assert_allclose(late.delay, early.delay, rtol=1e-12)


def test_an_upload_that_ends_at_its_deadline_has_met_it(tmp_path, engine):
    scenario = two_cells(tmp_path, "0,b,2e6", "0,c,2e6")
    needed = 2e6 / shannon(1e12 / 300**4 / (1 + 1e12 / 700**4))
    for deadline, status in ((needed + 2e-15, "edge"), (needed * (1 - 1e-6), "dropped")):
        tasks = run(scenario, {"programs.job": {"deadline": deadline, "drop": True}}, engine).tasks
        assert tasks.status.tolist() == [status] * 2


def test_a_round_is_the_same_whichever_rounds_came_before(engine):
    keys = {"network": {"grid": 7, "spacing": 500}, "radio.radius": 250, "arrivals.rounds": 4}
    records, _, loaded = emulated(CELLS, keys | {"devices.count": 5, "programs.job.input": 1e6}, engine)
    (last,) = World(Equipment(make_setup(loaded)), Traffic(loaded, 0), engine).records(range(3, 4))
    assert last.delay.tolist() == records.delay[records.round == 3].tolist()
