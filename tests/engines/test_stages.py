"""Each stage against hand calculations, exact fractions and Ciw, in both engines."""

import math
import random

import ciw
import numpy as np
import pytest

from mecnet.engines import ledger
from mecnet.model.schedulers import SCHEDULERS, Scheduler
from tests.engines import exact
from tests.engines.test_cpu import Listed
from tests.support import LONG, assert_consistent, run, write

pytestmark = pytest.mark.usefixtures("coarse")

RULES = ("processor", "fcfs", "priority", "edf", "srpt")
FOUR = [(0, 0, 4, 0, 9, False), (1, 0, 2, 1, 6, False), (2, 0, 0.5, 0, 1, False), (2.5, 0, 1, 2, 3, False)]


def listed(folder, tasks, devices=None, more=()):
    """Tasks as `exact.finishes` takes them, each of a program of its own, all offloaded to 1 GHz cores."""
    rows = [
        f"{t[0]!r},p{n},{t[2] * 1e9!r},{t[1]!r},{devices[n] if devices else n}" for n, t in enumerate(tasks)
    ]
    programs = [
        {
            "name": f"p{n}",
            "price": 1e-9,
            "priority": task[3],
            "deadline": task[4],
            "drop": task[5],
            **dict(more),
        }
        for n, task in enumerate(tasks)
    ]
    trace = write(folder, "trace.csv", "time,program,workload,upload_time,device", *rows)
    return {
        "station": {"cpu": 1e9},
        "programs": programs,
        "devices": {"cpu": 1e8},
        "game": {"pricing": "fixed", "policy": "always", "belief": "expected-m"},
        "arrivals": {"process": "trace", "file": trace},
    }


def table(scenario, overrides, engine):
    result = run(scenario, overrides, engine)
    assert_consistent(result)
    return result.tasks


@pytest.mark.parametrize(
    ("rule", "one_core", "two_cores"),
    [
        ("processor", [7.5, 6.5, 23 / 6, 35 / 6], [55 / 12, 43 / 12, 17 / 6, 47 / 12]),
        ("fcfs", [4, 6, 6.5, 7.5], [4, 3, 3.5, 4.5]),
        ("priority", [7, 4, 7.5, 3.5], [4.5, 3, 4, 3.5]),
        ("edf", [7.5, 4.5, 2.5, 3.5], [5, 3, 2.5, 3.5]),
        ("srpt", [7.5, 3.5, 2.5, 4.5], [5, 3, 2.5, 3.5]),
    ],
)
def test_four_tasks_under_each_rule(tmp_path, engine, rule, one_core, two_cores):
    for cores, expected in ((1, one_core), (2, two_cores)):
        result = run(listed(tmp_path, FOUR), {"station.sharing": rule, "station.cores": cores}, engine)
        assert result.tasks.finish.tolist() == pytest.approx(expected, rel=1e-12)
        assert exact.finishes(FOUR, rule, cores) == pytest.approx(expected)
        assert result.summary["utilisation"]["mean"] == pytest.approx(7.5 / cores / max(expected))


def test_a_scheduler_is_one_entry_of_the_table(tmp_path, engine, monkeypatch):
    monkeypatch.setitem(SCHEDULERS, "fcfs", Scheduler(by_joining=-1))  # Last come, first served.
    tasks = table(listed(tmp_path, FOUR), {"station.sharing": "fcfs"}, engine)
    assert tasks.finish.tolist() == pytest.approx([7.5, 4.5, 2.5, 3.5])


def test_a_dropped_task_frees_the_cpu_and_pays_nothing(tmp_path, engine):
    three = [(0, 0, 2, 0, None, False), (0, 0, 5, 0, 3, True), (1, 0, 1, 0, None, False)]
    tasks = table(listed(tmp_path, three), {}, engine)
    assert tasks.status.tolist() == ["edge", "dropped", "edge"]
    assert tasks.finish.tolist() == pytest.approx([25 / 6, 3, 11 / 3], rel=1e-14)
    assert tasks.payment.tolist() == pytest.approx([2, 0, 1])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(6))
def test_each_rule_agrees_with_exact_fractions(tmp_path, engine, rule, seed):
    """Times are quarters, so that ties abound, and many tasks end exactly at their deadlines."""
    rng = random.Random(seed)
    cores, arrivals = rng.randint(1, 3), sorted([0, *(rng.randint(0, 80) / 4 for _ in range(39))])
    tasks = [
        (
            at,
            rng.randint(0, 4) / 4,
            rng.randint(1, 4 * cores) / 4,
            rng.randint(0, 2),
            deadline,
            bool(deadline) and n % 3 > 0,
        )
        for n, at in enumerate(arrivals)
        for deadline in [rng.choice([None, 0.5, 1, 1.5, 2, 4])]
    ]
    # Each task has a device of its own, so devices' queues change only how long planning takes.
    keys = {"station.sharing": rule, "station.cores": cores, "devices.queue": LONG or seed == 2}
    found = table(listed(tmp_path, tasks), keys, engine)
    expected = np.array(exact.finishes(tasks, rule, cores), dtype=float)
    np.testing.assert_allclose(found.finish.where(found.status == "edge"), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("rule", RULES[1:])
def test_rounding_neither_drops_nor_displaces_a_task_at_its_end(tmp_path, engine, rule):
    """0.1 + 0.2 is above 0.3 in floats."""
    tasks = [(0, 0.1, 0.2, 0, 0.3, True), (0.3, 0, 0.1, 1, 0.1, True), (0.3, 0.1, 0.3, 0, 0.4, True)]
    found = table(listed(tmp_path, tasks), {"station.sharing": rule}, engine)
    assert found.status.tolist() == ["edge"] * 3
    assert found.finish.tolist() == pytest.approx([0.3, 0.4, 0.7])


@pytest.mark.parametrize("rule", ["processor", "fcfs"])
def test_three_cores_agree_with_ciw_task_by_task(engine, rule):
    overrides = {"station.cores": 3, "station.cpu": 1e9 / 3, "station.sharing": rule}
    tasks = run("mm1", overrides | {"arrivals.duration": 2000, "run.replications": 1}, engine).tasks
    network = ciw.create_network(
        arrival_distributions=[Listed([*np.diff(tasks.arrival, prepend=0).tolist(), math.inf])],
        service_distributions=[Listed((tasks.workload * 3 / 1e9).tolist())],
        **(
            {"number_of_servers": [3]}
            if rule == "fcfs"
            else {"number_of_servers": [math.inf], "ps_thresholds": [3]}
        ),
    )
    simulation = ciw.Simulation(network, node_class=ciw.Node if rule == "fcfs" else ciw.PSNode)
    simulation.simulate_until_max_time(1e6)
    theirs = [record.exit_date for record in sorted(simulation.get_all_records(), key=lambda r: r.id_number)]
    assert tasks.finish.tolist() == pytest.approx(theirs, abs=1e-8, rel=0)


def test_a_device_runs_one_task_at_a_time_and_drops_what_is_late(tmp_path, engine):
    """Local runs take 2, 3, 1 and 1 s. The second is dropped while it runs, and the third while it waits."""
    four = [
        (0, 0, 0.2, 0, None, False),
        (1, 0, 0.3, 0, 3, True),
        (2, 0, 0.1, 0, 1, True),
        (3, 0, 0.1, 0, 2, True),
    ]
    overrides = {"game.policy": "never", "devices.queue": True, "devices.kappa": 1e-24}
    tasks = table(listed(tmp_path, four, [0] * 4), overrides, engine)
    assert tasks.status.tolist() == ["local", "dropped", "dropped", "local"]
    assert tasks.finish.tolist() == pytest.approx([2, 4, 3, 5])
    assert tasks.device_wait.tolist() == pytest.approx([0, 1, 1, 1])
    assert tasks.energy.tolist() == pytest.approx([2, 2, 0, 1])  # 1 W while it computes.


def test_a_transmitter_sends_one_task_at_a_time_and_the_device_counts_both_waits(tmp_path, engine):
    four = [
        (0, 2, 0.5, 0, None, False),
        (1, 3, 0.5, 0, 3, True),
        (2, 1, 0.5, 0, None, False),
        (3, 0, 1, 0, 1, False),
    ]
    scenario = listed(tmp_path, four, [0] * 4)
    scenario["programs"][3]["price"] = None
    tasks = table(scenario, {"devices.queue": True, "devices.power": 0.5}, engine)
    assert tasks.status.tolist() == ["edge", "dropped", "edge", "local"]
    assert tasks.finish.tolist() == pytest.approx([2.5, 4, 5.5, 13])
    assert tasks.device_wait.tolist() == pytest.approx([0, 1, 2, 0])
    # Without kappa, the energy of the local run is unknown.
    assert tasks.energy.tolist() == pytest.approx([1, 1, 0.5, float("nan")], nan_ok=True)
    assert (tasks.theta * tasks.workload).tolist() == pytest.approx([5 - 2, 5 - 3 - 1, 5 - 1 - 2, 10 - 2])


def test_a_busy_device_offloads_what_an_idle_one_would_keep(tmp_path, engine):
    two = [(0, 1, 0.1, 0, None, False), (0.25, 1, 0.1, 0, None, False)]
    overrides = {"game.policy": "threshold", "devices.queue": True}
    assert table(listed(tmp_path, two, [0, 0]), overrides, engine).status.tolist() == ["local", "edge"]


@pytest.mark.parametrize(("sharing", "finishes"), [("dedicated", [3, 4]), ("time", [4, 5])])
def test_results_come_down_alone_or_share_the_downlink(tmp_path, engine, sharing, finishes):
    two = [(0, 0, 1, 0, None, False), (1, 0, 1, 0, None, False)]
    scenario = listed(tmp_path, two, more={"output": "2 Mbit"})
    downlink = {"rate": "1 Mbit/s", "sharing": sharing}
    assert table(scenario, {"downlink": downlink}, engine).finish.tolist() == pytest.approx(finishes)


@pytest.mark.parametrize(
    ("sharing", "ends"),
    [("time", [0.58840365, 0.57475384, 0.53106538]), ("frequency", [0.53355989, 0.50291101, 0.53106538])],
)
def test_two_cells_share_their_bands(tmp_path, engine, sharing, ends):
    scenario = {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job", "workload": 1}],
        "devices": {"cpu": 1e8},
        "radio": {
            "bandwidth": 1e6,
            "power": 0.1,
            "noise": "-100 dBm",
            "path_loss": "log-distance",
            "exponent": 4,
        },
        "network": {
            "stations": write(tmp_path, "s.csv", "name,x,y", "west,0,0", "east,1000,0"),
            "devices": write(tmp_path, "d.csv", "device,x,y", "a,100,0", "b,300,0", "c,700,0"),
        },
        "game": {"pricing": "none", "policy": "always", "belief": "expected-m"},
        "arrivals": {
            "process": "trace",
            "file": write(tmp_path, "t.csv", "time,device,input", "0,a,4e6", "0,b,2e6", "0.1,c,3e6"),
        },
    }
    assert table(scenario, {"radio.sharing": sharing}, engine).edge_start.tolist() == pytest.approx(
        ends, abs=1e-8
    )


def test_a_forwarded_task_meets_every_stage(tmp_path, engine):
    """Two tasks go to the cloud over one link of 1 Mbit/s, 0.25 s away. The first has the link alone for
    1 s and shares it for 2; the second then has 1 s left. Each result needs 0.5 s of it."""
    two = [(0, 1, 4, 0, None, False), (1, 1, 4, 0, None, False)]
    scenario = listed(tmp_path, two, more={"input": "2 Mbit", "output": "0.5 Mbit"})
    cloud = {"cpu": 2e9, "latency": 0.25, "rate": "1 Mbit/s", "price": 2e-9}
    tasks = table(scenario, {"cloud": cloud, "game.policy": "cloud", "downlink.rate": "4 Mbit/s"}, engine)
    assert tasks[["status", "server"]].to_numpy().tolist() == [["cloud", "cloud"]] * 2
    assert tasks.edge_start.tolist() == pytest.approx([4.25, 5.25])
    assert tasks.transfer_time.tolist() == pytest.approx([3 + 0.25 + 0.5 + 0.25] * 2)
    assert tasks.finish.tolist() == pytest.approx([7.125, 8.125])
    assert tasks.payment.tolist() == pytest.approx([8, 8])


def test_records_behind_a_very_slow_task_wait_on_disk(tmp_path, engine, monkeypatch):
    for module in ("workload.arrivals", "engines.ledger"):
        monkeypatch.setattr(f"mecnet.{module}.BLOCK", 16)
    monkeypatch.setattr("mecnet.engines.simpy.plane.FEW", 16)
    monkeypatch.setattr(ledger, "HELD", 32)
    held, add = [], ledger.Ledger.add

    def noting(self, *given):
        add(self, *given)
        held.append(sum(len(block.records) for block in self._blocks if not isinstance(block.records, slice)))

    monkeypatch.setattr(ledger.Ledger, "add", noting)
    rows = ["0,1e9,1000", *(f"{time},5e8,0" for time in range(1, 400))]
    scenario = listed(tmp_path, FOUR[:1]) | {"programs": [{"name": "job", "price": 0}]}
    write(tmp_path, "trace.csv", "time,workload,upload_time", *rows)
    tasks = table(scenario, {"devices.count": 1, "devices.queue": False}, engine)
    assert tasks.finish.tolist() == pytest.approx([1001, *np.arange(1, 400) + 0.5])
    assert len(held) > 10 and max(held) <= 32 + max(held[0], 16)
