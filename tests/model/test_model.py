"""The model accounts for every scenario key, and claims nothing of a mechanism that it does not know."""

from typing import Self

import pytest

import mecnet
from mecnet.model.mechanisms.base import Assumption, Mechanism, Stage
from mecnet.model.model import Model
from mecnet.scenario.messages import sections
from mecnet.scenario.schema import Settings
from tests.support import POISSON

# The keys that have no mechanism of their own: each shapes only the tasks that are drawn, the stations'
# games or what is stored, or is a setting of its table's mechanism. A new key goes here only if that is so.
ACCOUNTED_FOR = {
    "station": "cpu cores storage idle_power busy_power",
    "programs": "name popularity workload density size cost install_time deadline priority input "
    "output price",
    "devices": "count cpu theta kappa power",
    "radio": "rate offset bandwidth power noise path_loss exponent reference_loss carrier station_height "
    "device_height radius distance fading shadowing link subcarrier gap uplink_share",
    "mac": "pattern access period offset first_grant lead k2 bler scheduler coherence processing",
    "downlink": "rate bandwidth power noise",
    "game": "belief stations learning_rate solver gap budget",
    "arrivals": "process rounds rate period probability phase think_time duration warmup file columns "
    "workload_scale history",
    "run": "replications record precision max_tasks engine compare",
    "network": "stations graph grid spacing devices provider link_rate area columns",
    "cloud": "cpu cores latency rate price",
    "mobility": "speed pause file presence offset handover",
    "events": "at set station replan",
    "protocol": "period latency loss request_loss timeout retries log",
    "controller": "kind period on_miss start_empty memory horizon",
    "files": "encoding decimal dates sheet coordinates incomplete",
}


def test_every_key_is_a_mechanism_or_is_known_to_need_none():
    keys = {f"{name}.{key}" for name, section in sections().items() for key in section.model_fields}
    plain = {f"{name}.{key}" for name, listed in ACCOUNTED_FOR.items() for key in listed.split()}
    mechanisms = {kind.key for kind in Mechanism.__subclasses__() if kind.__module__.startswith("mecnet.")}
    assert keys == plain | (mechanisms - {*sections(), "own protocol"})
    assert set(Settings.model_fields) - set(sections()) == {"seed"}


@pytest.mark.parametrize("assumption", Assumption)
def test_a_new_mechanism_breaks_every_assumption_until_it_says_otherwise(assumption):
    class Relay(Mechanism):
        key, stage, effect = "relay", Stage.UPLINK, "uploads pass through a relay"

        @classmethod
        def of(cls, scenario) -> Self:
            return cls()

    model = Model(mecnet.load("paper", POISSON))
    assert model.why_not(assumption) is None
    model.mechanisms += (relay := Relay(),)
    assert model.why_not(assumption) == "uploads pass through a relay"
    assert model.why_not(assumption, apart=[relay]) is None


@pytest.mark.parametrize("assumption", Assumption)
def test_a_users_protocol_shows_its_methods_and_keeps_no_assumption(assumption):
    class Newest:
        task = None

        def share_cpu(self, jobs, cpu):
            return [job is jobs[-1] for job in jobs]

    scenario = mecnet.load("paper", POISSON)
    model = Model(scenario, protocol=Newest())
    assert Model(scenario).protocol is None
    assert (model.protocol.share_cpu, model.protocol.task, model.protocol.station) == (True, False, False)
    assert model.why_not(assumption) == "mecnet cannot see into a user's protocol"
