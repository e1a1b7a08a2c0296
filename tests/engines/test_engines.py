"""The compiled engine gives SimPy's records, over every stage and the whole control plane."""

import random
import re

import pandas as pd
import pytest

import mecnet
from mecnet.control.world import ENGINES
from mecnet.engines import ledger, supply
from mecnet.engines.fast import plane, tables
from mecnet.engines.fast.direct import is_direct
from mecnet.engines.simpy import plane as staged
from mecnet.model.equipment import Equipment
from mecnet.model.setup import Setup
from mecnet.workload import arrivals
from tests.support import LONG, POISSON, ROOT, assert_consistent, run, write

pytestmark = pytest.mark.usefixtures("coarse")

NAMES = ("thumbnail", "transcode", "classify")
EVENTS = [
    {"station.up": False},
    {"station.up": True},
    {"station.cpu": 5e8},
    {"programs.thumbnail.price": 2e-9},
    {"programs.classify.popularity": 4},
    {"devices.count": 4},
]


def curve(seed):
    """Keys of a station that shares its CPU: as often as not, a curve or a limit on concurrency."""
    rng = random.Random(-seed)
    speedup = rng.choice([None, None, None, [1, 1.5], [2, 3, 1.5], [0.5, 2], {"contention": 0.25}])
    return {"concurrency": rng.choice([None, None, 1, 2, 4])} | (
        {"cores": 1, "speedup": speedup} if speedup else {}
    )


def generated(seed):
    """Constants abound, so that ties do."""
    rng = random.Random(seed)

    def pick(*choices):
        return rng.choice(choices)

    def spread(mean):
        return pick(mean, mean, {"dist": "exponential", "mean": mean})

    process, radio = pick("rounds", "poisson", "closed", "periodic"), pick(None, "rate", "budget", "budget")
    forwards, downlink, rounds = pick(False, False, True), pick(False, True), process == "rounds"
    programs = [
        {"name": name, "workload": spread(pick(5e8, 1e9)), "price": pick(0, 1e-9), "size": "1 Mbit"}
        | {"install_time": pick(0, 4), "priority": pick(0, 1, 2)}
        | pick({}, {"deadline": pick(1, 3)}, {"deadline": pick(1, 2, 6), "drop": True})
        | ({"input": spread(2e6)} if radio or forwards else {})
        | ({"output": spread(1e6)} if downlink else {})
        for name in NAMES
    ]
    programs[2]["price"] = pick(None, 2e-9)
    sharing = pick(
        "processor", "processor", "fcfs", "priority", "edf", "srpt", "static" if rounds else "fcfs"
    )
    policies = ("random", "least-loaded") if forwards else ("informed" if rounds else "learning", "random")
    scenario = {
        "seed": seed,
        "station": {
            "cpu": pick(1e9, 2e9),
            "cores": pick(1, 1, 3),
            "sharing": sharing,
            "preinstalled": pick(True, False),
        },
        "programs": programs,
        "devices": {
            "count": rng.randint(1, 9),
            "cpu": pick(2e8, {"dist": "uniform", "low": 1e8, "high": 4e8}),
        }
        | {"queue": pick(True, False), "kappa": 1e-27},
        "game": {
            "pricing": "fixed",
            "belief": "expected-m",
            "policy": pick("threshold", "always", "always", *policies),
        },
        "run": {"replications": pick(1, 2)},
    }
    if sharing == "processor":
        scenario["station"] |= curve(seed)
    if forwards or pick(False, True):
        scenario["network"] = {
            "grid": 3,
            "spacing": 400,
            "link_rate": pick(None, 4e6),
            "reach": pick(1, 2) * forwards,
        }
    if forwards:
        scenario["cloud"] = pick(None, {"cpu": 2e9, "latency": 0.25, "rate": pick(None, 4e6), "price": 1e-9})
    if radio == "rate":
        scenario["radio"] = {"rate": 4e6, "sharing": pick("dedicated", "time")}
    elif radio:
        scenario["radio"] = {"bandwidth": 1e6, "power": 0.2, "noise": 4e-15, "distance": 600}
        scenario["radio"] |= {
            "fading": pick("none", "rayleigh"),
            "sharing": pick("dedicated", "time", "frequency"),
        }
    else:
        scenario["devices"] |= {
            "theta": pick(4e-9, 5e-9, {"dist": "uniform", "low": -1e-9, "high": 6e-9}),
            "power": 0.1,
        }
    if radio:
        scenario["radio"]["channels"] = pick(None, None, 1, 2)
    if downlink:
        scenario["downlink"] = {"rate": 4e6, "sharing": pick("dedicated", "time")}
    scenario["arrivals"] = {"process": process} | {
        "rounds": {"rounds": rng.randint(1, 25)},
        "poisson": {"rate": pick(0.1, 0.6), "duration": 60},
        "closed": {"think_time": pick(0, spread(0.5), spread(3)), "duration": 60},
        "periodic": {
            "period": pick(0.5, 2),
            "probability": pick(0.5, 1),
            "phase": pick("aligned", "random"),
            "duration": 40,
        },
    }[process]
    if rounds:
        return scenario
    scenario["events"] = [{"at": 4 * rng.randint(0, 9), "set": pick(*EVENTS)} for _ in range(pick(0, 0, 5))]
    if "network" in scenario:
        scenario["mobility"] = pick(None, {"speed": 60, "handover": pick("follow", "drop")})
    scenario["protocol"] = pick(
        None,
        {
            "period": pick(None, 3),
            "latency": pick(0, 0.25),
            "loss": pick(0, 0.4),
            "request_loss": pick(0, 0.3),
        }
        | {"retries": pick(0, 2), "admission": pick(None, 1, 3), "log": True},
    )
    if not forwards and pick(False, False, True):
        scenario["controller"] = {"kind": pick("lru", "lfu"), "period": 13, "on_miss": pick(True, False)}
        scenario["game"]["pricing"], scenario["station"]["storage"] = "none", "2 Mbit"
        scenario["events"] = [event for event in scenario["events"] if event["set"] != EVENTS[3]]
        for program in programs:
            program["price"] = None
    return scenario


def direct(seed):
    """One that the kernel's short cut serves."""
    scenario = generated(seed)
    process = scenario["arrivals"]["process"]
    for key in ("cloud", "downlink", "protocol", "controller", "events"):
        scenario.pop(key, None)
    scenario["station"] |= {"sharing": "processor", "storage": None} | curve(seed)
    scenario["devices"]["queue"] = bool(seed % 2)
    scenario["game"] |= {"policy": ("threshold", "always", "never")[seed % 5 % 3], "pricing": "fixed"}
    scenario["programs"][0]["price"] = scenario["programs"][1]["price"] = 1e-10
    for program in scenario["programs"]:
        program |= {"drop": None, "output": None} | ({} if "radio" in scenario else {"input": None})
    for key, changes in (
        ("radio", {"sharing": None, "channels": None}),
        ("network", {"reach": 0}),
        ("mobility", {"handover": None}),
    ):
        if scenario.get(key):
            scenario[key] |= changes
    if process == "closed":
        scenario["arrivals"] = {"process": "poisson", "rate": 0.3, "duration": 60}
    assert is_direct(Equipment(Setup(mecnet.load(scenario), (), ())))
    return scenario


SCALE = 100 if LONG else 3


@pytest.mark.parametrize(
    ("make", "seed"),
    [*((generated, n) for n in range(8 * SCALE)), *((direct, n) for n in range(6 * SCALE))],
)
def test_the_engines_agree_task_by_task(monkeypatch, make, seed):
    # Small blocks and buffers, so that tasks outlast them; small priors, since both engines get one plan.
    for module, name, size in (
        *((module, "BLOCK", 32) for module in (arrivals, plane, ledger, supply)),
        *((ledger, "HELD", 40), (staged, "FEW", 20), (tables, "NOTES", 16)),
    ):
        monkeypatch.setattr(module, name, size)
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 10)
    scenario = make(seed)
    reference, compiled = (run(scenario, engine=engine) for engine in ("simpy", "fast"))
    pd.testing.assert_frame_equal(compiled.tasks, reference.tasks, rtol=0, atol=1e-9)
    if scenario.get("protocol"):
        pd.testing.assert_frame_equal(compiled.messages, reference.messages, rtol=0, atol=1e-9)
    for key in ("profit", "utilisation", "installation_time", "protocol"):
        assert compiled.summary[key] == pytest.approx(reference.summary[key], abs=1e-6)
    assert (reference.summary["engine"], compiled.summary["engine"]) == ("simpy", "fast")
    assert_consistent(compiled)


@pytest.mark.parametrize("cells", [8, 16])
def test_the_engines_agree_where_the_servers_fill_the_tournament_and_some_are_idle(tmp_path, cells):
    rows = (f"s{n:02},{500 * n},0,{3 * (n % 4 > 1)}" for n in range(cells))
    keys = POISSON | {"network.stations": write(tmp_path, "s.csv", "name,x,y,devices", *rows)}
    keys |= {"station.sharing": "fcfs", "game.pricing": "none", "game.policy": "always"}
    reference, compiled = (run("paper", keys, engine).tasks for engine in ("simpy", "fast"))
    pd.testing.assert_frame_equal(compiled, reference, rtol=0, atol=1e-9)


def test_the_engines_agree_where_a_wait_for_the_transmitter_changes_the_rate_of_the_upload(tmp_path):
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 1e9, "input": 2e6}],
        "devices": {"count": 2, "cpu": 1e9, "queue": True},
        "radio": {"trace": write(tmp_path, "link.csv", "time,rate (bit/s)", "0,1e6", "1,8e6", "2,4e6")},
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": {"process": "poisson", "rate": 1, "duration": 50},
    }
    reference, compiled = (run(scenario, engine=engine).tasks for engine in ("simpy", "fast"))
    assert (reference.device_wait > 0).mean() > 0.2
    pd.testing.assert_frame_equal(compiled, reference, rtol=0, atol=1e-9)


class AtTheStation:
    def task(self, task):
        yield task.run(task.station)


class Eager:
    def decide(self, task):
        return True


class Dear:
    period = 50

    def review(self, station):
        return {"face": 1e-8 * (1 + station.load) + station.revenue * 1e-12}


SHORT = POISSON | {"arrivals.duration": 200, "run.replications": 1}
CELLS = {"arrivals.duration": 5, "run.replications": 1, "devices.count": 3, "game.belief": "expected-m"}
FEATURES = {
    "Rounds and streams, every scheduler, drops, device queues": (
        "paper",
        SHORT
        | {"station.sharing": "srpt", "devices.queue": True, "programs.face": {"deadline": 9, "drop": True}},
        {},
    ),
    "Shared bands, measured links, forwarding, the cloud, mobility": (
        "seven-cells",
        CELLS | {"radio.sharing": "time", "network.reach": 1, "cloud.cpu": 1e10, "game.pricing": "none"},
        {},
    ),
    "Events, the protocol, built-in policies": ("flash-crowd", SHORT | {"game.policy": "learning"}, {}),
    "Controllers, users' too": ("paper", SHORT, {"controller": Dear()}),
    "A user's protocol": ("paper", SHORT, {"protocol": AtTheStation()}),
    "A policy written in Python": ("paper", SHORT, {"policy": Eager()}),
    "Real time": ("paper", SHORT, {"realtime": 1e9}),
    "The slotted uplink": ("urgent", {"run.replications": 1, "devices.queue": False}, {}),
    "`radio.interference`": (
        "seven-cells",
        CELLS | {"radio.sharing": "time", "radio.interference": True},
        {},
    ),
}
SERVED = re.findall(
    r"^\| (.*) \| yes \| (yes|no) \|$", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.M
)


def test_the_docs_table_has_every_feature_that_an_engine_lacks():
    assert [feature for feature, _ in SERVED] == list(FEATURES)
    assert [fast for _, fast in SERVED].count("no") == len(ENGINES["fast"].lacks)


@pytest.mark.parametrize(("feature", "fast"), SERVED)
def test_each_engine_serves_what_the_docs_say(monkeypatch, feature, fast):
    monkeypatch.setattr("mecnet.planning.demand.FINEST", 10)
    name, overrides, options = FEATURES[feature]
    reference = run(name, overrides, "simpy", **options)
    assert reference.summary["tasks"]["edge"] > 0
    if fast == "yes":
        pd.testing.assert_frame_equal(
            run(name, overrides, "fast", **options).tasks, reference.tasks, atol=1e-9, rtol=0
        )
    else:
        with pytest.raises(mecnet.InputError, match=f"engine 'fast' cannot serve (?i:{feature.strip('`')})"):
            run(name, overrides, "fast", **options)


def test_simpy_is_the_default_for_a_run():
    assert run("paper", {"arrivals.rounds": 1}, engine=None).summary["engine"] == "simpy"
