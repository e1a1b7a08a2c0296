"""The model's warnings describe what happens, whoever decides."""

import typing

import mecnet
from mecnet.model.cautions import model_cautions
from mecnet.model.mechanisms.policies import POLICIES
from mecnet.model.model import Model
from mecnet.scenario.schema import GameTable

CROWDED = {
    "station": {"cpu": 1e10, "storage": 1},
    "programs": [{"name": name, "popularity": q, "workload": 1e9} for name, q in (("a", 0.6), ("b", 0.4))],
    "devices": {"count": 10, "cpu": 1e8, "theta": 1e-8},
    "game": {"pricing": "none", "policy": "always"},
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 300},
}


class Idle:
    period = 10


def cautions(overrides=None, **logic):
    scenario = mecnet.load(CROWDED, overrides)
    return " ".join([*scenario.warnings, *model_cautions(scenario, Model(scenario, **logic))])


def test_every_policy_has_its_entry():
    assert set(POLICIES) == set(typing.get_args(GameTable.model_fields["policy"].annotation))


def test_a_program_that_does_not_fit_runs_locally_only_if_it_has_no_other_place():
    assert "these run locally where it is smallest: b" in cautions()
    assert "these must run elsewhere" in (far := cautions({"cloud.cpu": 1e10})) and "locally" not in far


def test_nothing_is_said_of_a_cache_that_a_users_controller_changes():
    assert not cautions(controller=Idle())
