"""What cannot work is refused before any work, naming both keys; the rest survives being stored."""

import tomllib

import numpy as np
import pytest

import mecnet
from mecnet.scenario.writing import to_toml
from tests.support import POISSON, RADIO
from tests.workload.scenarios import small, uniform

PHYSICS = {"radio.rate": None, "radio": RADIO}
PRIOR = {"radio": None, "programs.job.input": None, "devices.theta": uniform(0, 1e-9)}
PERIODIC = {"arrivals.process": "periodic", "arrivals.period": 1, "arrivals.duration": 10}
OUTPUT = {"programs.job.output": 1e6}
GRID = {"network.grid": 3, "network.spacing": 500}


def event(**keys):
    return POISSON | {"events": [{"at": 1, "set": {"station.cpu": 1e9}} | keys]}


def choice(**keys):
    return {"programs.job.input": {"dist": "choice"} | keys}


BAD = [
    ({"programs.job.density": 3}, "job.density.*job.workload"),
    (PRIOR | {"programs.job.workload": None, "programs.job.density": 3}, "job.density.*job.input"),
    ({"programs.job.drop": True}, "job.drop.*job.deadline"),
    (OUTPUT, r"job.output.*\[downlink\]"),
    (OUTPUT | {"downlink": {"rate": 1e6, "power": 1}}, "downlink.power.*downlink.rate"),
    (
        OUTPUT | {"downlink": {"bandwidth": 1e6, "power": 1, "noise": 1}},
        "downlink.bandwidth.*radio.bandwidth",
    ),
    ({"devices.energy_weight": 1, "radio.power": 1}, "energy_weight.*devices.kappa"),
    ({"devices.energy_weight": 1, "devices.kappa": 0}, "energy_weight.*radio.power"),
    ({"radio.fading": "rayleigh"}, "radio.fading.*radio.rate"),
    ({"radio.rate": 0}, "radio.rate: must be above 0"),
    ({"radio.sharing": "frequency"}, "radio.sharing.*radio.rate"),
    ({"radio.offset": 3}, "radio.offset.*radio.trace"),
    (PHYSICS | {"radio.power": None}, "radio.power: missing"),
    (PHYSICS | {"radio.interference": True}, "radio.interference.*radio.sharing"),
    (PHYSICS | {"radio.exponent": 3}, "radio.exponent.*path_loss 'macro'"),
    (PHYSICS | {"radio.path_loss": "log-distance"}, "radio.exponent.*'log-distance' needs"),
    (PHYSICS | {"radio.gap": 2}, "radio.gap.*radio.link"),
    (PHYSICS | {"radio.link": "nr"}, "radio.bandwidth.*radio.link.* 5, 10, 15"),
    (PRIOR | {"station.cores": 2, "game.pricing": "uniform-paper"}, "game.pricing.*station.cores"),
    ({"station.cores": 2, "game.solver": "enumeration"}, "game.solver.*station.cores"),
    ({"game.belief": "queueing", "game.solver": "enumeration"}, "game.solver.*game.belief"),
    ({"game.pricing": "uniform", "game.solver": "enumeration"}, "game.solver.*game.pricing"),
    (POISSON | {"game.solver": "enumeration"}, "game.solver.*game.belief"),
    ({"game.policy": "learning"}, "game.policy.*arrivals.process"),
    ({"game.belief": "transient", "station.sharing": "fcfs"}, "game.belief.*station.sharing"),
    ({"game.pricing": "none", "game.gap": 0.1}, "game.gap.*'none'"),
    (POISSON | {"game.pricing": "none", "controller.period": 9}, "controller.kind.*game.pricing"),
    (event(set={"programs.job.price": 0}) | {"game.pricing": "none"}, "job.price.*game.pricing"),
    (event(replan="plan") | {"game.pricing": "none"}, "events.1.replan.*game.pricing"),
    (event(replan="plan") | {"controller.period": 9}, "events.1.replan.*controller.kind"),
    (POISSON | {"controller.kind": "lru"}, "controller.period.*controller.on_miss"),
    (POISSON | {"controller.on_miss": True}, "controller.on_miss.*controller.kind"),
    (POISSON | {"arrivals.phase": "aligned"}, "arrivals.phase.*'poisson'"),
    (PERIODIC | {"arrivals.period": None}, "arrivals.period: missing"),
    (PERIODIC | {"arrivals.probability": 0}, "arrivals.probability: must be above 0"),
    (PERIODIC | {"arrivals.period": 1e-12, "arrivals.probability": 1e-12}, "arrivals.period.*limit"),
    (POISSON | GRID | {"mobility": {"speed": 1, "presence": "always"}}, "presence.*mobility.file"),
    ({"network.reach": 1}, "network.reach.*network.stations"),
    ({"game.policy": "cloud"}, r"game.policy.*\[cloud\]"),
    (GRID | {"game.stations": "competing"}, "game.stations.*network.reach"),
    ({"network.columns": {"x": 0}}, "network.columns.x.*number from 1"),
    (choice(values=[]), "values: expected a list"),
    (choice(values=[1, -2]), "values: must be 0 or more"),
    (choice(values=[1, 2], weights=[1]), "weights: there are 1 for 2"),
    (choice(values=[1, 2], weights=[0, 0]), "weights: all are 0"),
]


@pytest.mark.parametrize(("overrides", "message"), BAD)
def test_a_combination_that_cannot_work_is_refused(overrides, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.load(small(), overrides)


@pytest.mark.parametrize(
    "overrides",
    [
        PERIODIC
        | choice(values=[3, 1], weights=[1, 2])
        | {"programs.job.workload": None, "programs.job.density": 9},
        PHYSICS | {"radio.link": "nr", "radio.bandwidth": 2e7, "radio.power": uniform(0.1, 0.2)},
        PHYSICS | OUTPUT | {"downlink": {"bandwidth": 1e6, "power": 1, "noise": "-170 dBm/Hz"}},
        PHYSICS | GRID | {"radio.path_loss": "log-distance", "radio.exponent": 3, "cloud.cpu": 1e9},
        {"game.pricing": "none", "station.cores": 4, "programs.job.deadline": 1, "programs.job.drop": True},
    ],
)
def test_a_stored_scenario_means_the_same(overrides):
    scenario = mecnet.load(small(), overrides)
    assert mecnet.load(tomllib.loads(to_toml(scenario))).settings == scenario.settings
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ({"programs.face.priority": 1}, "programs.priority is not used"),
        ({"station.sharing": "priority"}, "no programs.priority differs"),
        ({"station.sharing": "edf"}, "no programs.deadline"),
    ],
)
def test_a_key_with_nothing_to_act_on_is_warned_of(overrides, warning):
    (said,) = mecnet.load("paper", overrides).warnings
    assert warning in said


def test_without_prices_a_station_holds_the_most_popular_programs_that_fit():
    (prices,) = mecnet.load("paper", {"game.pricing": "none", "programs.text.size": 2}).given_prices()
    np.testing.assert_array_equal(prices, [0, 0, np.nan])
