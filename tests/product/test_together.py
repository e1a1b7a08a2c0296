"""Every pair of features either runs, with its tasks accounted for, or is refused with a reason."""

from itertools import combinations

import pytest

import mecnet
from mecnet.scenario.examples import bundled
from tests.support import EXPONENTIAL_THINK, LONG, RADIO, assert_consistent

BASE = {
    "station": {"cpu": "2 GHz", "storage": "2 MB"},
    "programs": [
        {"name": name, "workload": work, "size": "1 MB", "install_time": 5}
        for name, work in (("thumbnail", 3e8), ("transcode", 1e9), ("classify", 6e8))
    ],
    "devices": {"count": 8, "cpu": "200 MHz", "theta": {"dist": "uniform", "low": 0, "high": 5e-9}},
    "arrivals": {"process": "poisson", "rate": 0.1, "duration": 100},
    "run": {"replications": 1},
}
TRACE = str(bundled()["trace"].with_name("requests.csv"))
FEATURES = {
    "rounds": {"arrivals": {"process": "rounds", "rounds": 15}},
    "closed": {"arrivals": {"process": "closed", "think_time": EXPONENTIAL_THINK, "duration": 200}},
    "trace": {"arrivals": {"process": "trace", "file": TRACE, "workload_scale": 1e6}},
    "radio": {"devices.theta": None, "radio": RADIO | {"fading": "rayleigh", "channels": 3}}
    | {f"programs.{program['name']}.input": "1 Mbit" for program in BASE["programs"]},
    "network": {"network.grid": 2, "network.spacing": 500, "network.link_rate": "8 Mbit/s"},
    "mobility": {"mobility.speed": 20, "network.grid": 2, "network.spacing": 500},
    "cold": {"station.preinstalled": False},
    "varied": {"programs.transcode.workload": {"dist": "exponential", "mean": 1e9}},
    "uniform": {"game.pricing": "uniform"},
    "expected-m": {"game.belief": "expected-m"},
    "queueing": {"game.belief": "queueing"},
    "measured": {"game.belief": "measured", "game.budget": 6},
    "learning": {"game.policy": "learning"},
    "events": {"events": [{"at": 30, "set": {"station.up": False}}, {"at": 40, "set": {"station.up": True}}]},
    "protocol": {"protocol": {"period": 5, "latency": 0.01, "loss": 0.2, "request_loss": 0.2}},
    "controller": {"controller.period": 90},
    "precision": {"run.precision": 0.2, "run.max_tasks": 1000},
}
REFUSED = {
    ("rounds", name): "needs a stream"
    for name in ("mobility", "learning", "events", "protocol", "controller")
}
PAIRS = [
    (a, b)
    for a, b in combinations(FEATURES, 2)
    if not {"arrivals", "game.belief"} & FEATURES[a].keys() & FEATURES[b].keys()
]
if not LONG:
    PAIRS = [pair for number, pair in enumerate(PAIRS) if number % 3 == 0 or pair in REFUSED]


@pytest.fixture(autouse=True)
def short_pilots(coarse, monkeypatch):
    monkeypatch.setattr("mecnet.opening.pilot._MOST_REPLICATIONS", 10)
    monkeypatch.setattr("mecnet.opening.pilot._TASKS", 1)


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_a_pair_of_features(first, second):
    overrides = FEATURES[first] | FEATURES[second]
    if reason := REFUSED.get((first, second)):
        with pytest.raises(mecnet.InputError, match=reason):
            mecnet.load(BASE, overrides)
        return
    result = mecnet.run(mecnet.load(BASE, overrides))
    assert result.summary["tasks"]["edge"] > 0
    assert_consistent(result)


@pytest.mark.parametrize("name", bundled())
def test_a_bundled_example_runs(name):
    short = {"arrivals.rounds": 50} if mecnet.load(name).process == "rounds" else {"run.replications": 1}
    short |= {"arrivals.duration": 600} if name in ("mm1", "seven-cells") else {}
    result = mecnet.run(mecnet.load(name, short | {"run.compare": None}))
    assert result.summary["tasks"]["edge"] > 0
    assert_consistent(result)
