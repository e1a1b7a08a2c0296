"""The fluid NR link in both engines: the access delay, and weak devices on fewer resource blocks."""

import random

import pytest

from tests.engines import test_engines
from tests.support import LONG, run, write

NR = {"link": "nr", "bandwidth": "20 MHz", "power": "23 dBm", "noise": "-169 dBm/Hz"}
ENGINES = pytest.mark.parametrize("engine", ["simpy", "fast"])
# The lowest scheme's rate on one resource block.
SLOWEST = 12 * 28_000 * 0.92 * 240 / 1024


def together(radio, bits, devices=1, **program):
    return {
        "station": {"cpu": 1e15},
        "programs": [{"name": "job", "workload": 1e3, "input": bits} | program],
        "devices": {"count": devices, "cpu": 1e3, "kappa": 0},
        "radio": NR | radio,
        "game": {"pricing": "none", "policy": "always", "belief": "expected-m"},
        "arrivals": {"rounds": 1},
    }


@ENGINES
@pytest.mark.parametrize(
    ("keys", "lost"), [({}, [0, 0]), ({"sharing": "time"}, [1, 1]), ({"channels": 1}, [0, 1])]
)
def test_the_access_delay_holds_no_band_or_channel_and_costs_no_energy(engine, keys, lost):
    on_air = 1e5 / (51 * 12 * 28_000 * 0.92 * 8 * 948 / 1024)
    tasks = run(together({"distance": 10} | keys, 1e5, devices=2), engine=engine).tasks
    assert list(tasks.delay) == pytest.approx([0.0155 + on_air * (1 + turns) for turns in lost])
    assert list(tasks.energy) == pytest.approx([10**2.3 / 1000 * on_air] * 2)


@ENGINES
def test_a_task_that_is_dropped_while_it_waits_for_access_has_spent_nothing(engine):
    tasks = run(together({"distance": 10}, 1e5, deadline=0.015, drop=True), engine=engine).tasks
    assert (tasks.status[0], tasks.energy[0]) == ("dropped", 0)


@ENGINES
@pytest.mark.parametrize(("sharing", "blocks"), [("dedicated", 1), ("time", 1 / 2), ("frequency", 1)])
def test_the_weakest_devices_send_on_one_resource_block_and_fit_side_by_side(engine, sharing, blocks):
    # The lowest scheme needs -4.53 dB, and one of 51 resource blocks has 17.08 dB more than the whole band.
    law = {"path_loss": "log-distance", "exponent": 2, "distance": 10, "noise": "-100 dBm"}
    radio = law | {"reference_loss": 23 + 100 - 20 + 21.55, "sharing": sharing, "access_delay": 0}
    tasks = run(together(radio, 1e4, devices=2), engine=engine).tasks
    assert list(tasks.delay) == pytest.approx([1e4 / (SLOWEST * blocks)] * 2)


@ENGINES
@pytest.mark.parametrize("program", [{}, {"deadline": 0.14, "drop": True}])
@pytest.mark.parametrize("gap", [0.001, 0.02])
def test_a_device_foresees_the_uploads_that_still_wait_for_access(tmp_path, engine, program, gap):
    """Every upload waits equally long for access, so they queue for the transmitter as if none did."""
    on_air, free, waits = 6e6 / (51 * 12 * 28_000 * 0.92 * 8 * 948 / 1024), 0.0, []
    times = [gap * number for number in range(5)]
    for time in times:
        waits.append(max(free - time, 0))
        free = min(time + waits[-1] + on_air, time + program.get("deadline", 1) - 0.0155)
    tables = together({"distance": 10}, 6e6, **program)
    tables["arrivals"] = {"process": "trace", "file": write(tmp_path, "burst.csv", "time (s)", *times)}
    tables["game"].pop("belief")
    tasks = run(tables, engine=engine).tasks
    assert list(tasks.device_wait) == pytest.approx(waits)
    assert list(1 - 0.0155 - on_air - tasks.theta * 1e3) == pytest.approx(waits)


@pytest.mark.parametrize("access", [0, 0.0155])
def test_in_a_round_a_task_of_no_bits_has_the_channel_before_those_that_wait_for_access(access):
    on_air = 6e6 / (51 * 12 * 28_000 * 0.92 * 8 * 948 / 1024)
    bits = {"dist": "choice", "values": [0, 6e6]}
    tables = together({"distance": 10, "channels": 1, "access_delay": access}, bits, devices=5)
    (program,) = run(tables, engine="fast").summary["programs"]
    # Two of the four others have bits, and each is ahead with a chance of a half.
    waiting = 0.5 if access else 1
    assert program["predicted"]["uplink_delay"] == pytest.approx(
        (access + on_air) / 2 + waiting * on_air, 1e-3
    )


def on_nr(seed):
    scenario, rng = test_engines.generated(seed), random.Random(seed)
    if seed % 4 == 0:
        scenario = test_engines.direct(seed)
    had = scenario.get("radio") or {}
    scenario["radio"] = NR | {key: had.get(key) for key in ("sharing", "channels", "fading")}
    scenario["radio"] |= {"distance": rng.choice([300, 700]), "access_delay": rng.choice([None, 0.25, 0.5])}
    scenario["radio"]["interference"] = had.get("sharing") in ("time", "frequency") and seed % 2 == 1
    scenario["devices"] |= {"theta": None, "power": None}
    for program in scenario["programs"]:
        program["input"] = program.get("input") or rng.choice([0, 2e6, 2e6])
    return scenario


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("seed", range(160 if LONG else 5))
def test_the_engines_agree_on_an_nr_link(monkeypatch, seed):
    test_engines.test_the_engines_agree_task_by_task(monkeypatch, on_nr, seed)
