"""The conformance check passes sound objects, and names the fault of each unsound one."""

import random
import threading

import numpy as np
import pytest

import mecnet
from tests.support import POISSON

pytestmark = pytest.mark.usefixtures("coarse")


class Sound:
    def __init__(self):
        self.random, self.told = np.random.default_rng(1), 0

    def decide(self, task):
        return self.random.random() < 0.7 and task.options[self.told % len(task.options)].name

    def outcome(self, task, record):
        self.told += 1


class Busiest:
    period = 0.25

    def review(self, station):
        return {max(station.programs, key=lambda name: station.programs[name].rate): 1e-9}


def like(base, **members):
    return type("Mine", (base,), members)()


def counting():
    count = [0]

    def decide(self, task):
        count[0] += 1
        return True

    return decide


async def later(self, task, record):
    self.told += 1


@pytest.mark.slow
def test_sound_ones_pass_and_are_left_as_they_were():
    policy, scenario = Sound(), mecnet.load("paper", {"arrivals.rounds": 3})
    asked = (mecnet.run(scenario).tasks.program != "text").sum()
    verdict, note = mecnet.check_policy(policy, scenario).splitlines()
    assert verdict == f"Sound conforms: {asked} answers in your scenario." and "holds a generator" in note
    assert "a sample stream" in mecnet.check_policy(policy) and policy.told == 0
    # Of twelve periods, the last has no review, and the outage spans two.
    assert mecnet.check_controller(Busiest()) == "Busiest conforms: 9 answers in a sample stream."


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"decide": None}, "with a method 'decide'"),
        ({"decide": lambda task: True}, r"written as 'def decide\(self, task\)'"),
        ({"outcome": lambda self, record: None}, r"def outcome\(self, task, record\)"),
        ({"outcome": later}, "no 'async' or 'yield'"),
        ({"decide": lambda self, task: 1}, "must return True or False.* not 1"),
        ({"decide": lambda self, task: "cloud"}, "In sample rounds, decide must return .* not 'cloud'"),
        (
            {"decide": lambda self, task: task.local_time > task.deadline},
            r"decide raised TypeError: .*test_conformance.py, line \d+\). It was given .*deadline=None",
        ),
        ({"outcome": lambda self, task, record: record.dealy}, "did you mean 'delay'"),
        (
            {"outcome": lambda self, task, record: {"edge": 1, "local": 0, "cloud": 1}[record.status]},
            "dropped",
        ),
        ({"decide": lambda self, task: random.random() < 0.5}, "does not repeat: at .* Seed its randomness"),
        ({"decide": counting()}, "all its copies share"),
        ({"__init__": lambda self: setattr(self, "lock", threading.Lock())}, "cannot be copied"),
        ({"data_files": ["absent.npz"]}, "absent.npz: no such file"),
    ],
)
def test_a_policys_fault_is_named(members, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.check_policy(like(Sound, **members))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"period": "30 s"}, "attribute 'period'"),
        ({"review": lambda self, station: list(station.programs)}, "must return a dict"),
        ({"review": lambda self, station: dict.fromkeys(station.programs, 0)}, "need 4 of a storage of 2"),
        ({"review": lambda self, station: {"maps": 0}}, "(?s)no program is named 'maps'.*pass that"),
        ({"review": lambda self, station: {"rare": -1}}, "price of 'rare' must be"),
        ({"review": lambda self, station: {"rare": random.random()}}, "does not repeat"),
        ({"review": lambda self, station: {"rare": station.programs["unwanted"].last_seen + 1}}, "TypeError"),
    ],
)
def test_a_controllers_fault_is_named(members, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.check_controller(like(Busiest, **members))


def test_what_was_not_tried_does_not_pass():
    with pytest.raises(mecnet.InputError, match="never asked, since no program is on offer"):
        mecnet.check_policy(Sound(), mecnet.load("paper", {"station.storage": 0.5, "arrivals.rounds": 2}))
    with pytest.raises(mecnet.InputError, match="never asked, since no period ends"):
        mecnet.check_controller(like(Busiest, period=1e4), mecnet.load("paper", POISSON))
    for wrong, message in ((Sound, "not a class"), (None, "not None")):
        with pytest.raises(mecnet.InputError, match=message):
            mecnet.check_policy(wrong)


class AskFirst:
    timeout = 0.2

    def task(self, task):
        task.send(task.station, "room?", bits=1000)
        answer = yield task.receive(timeout=self.timeout)
        yield task.run(task.places[-1] if self.is_yes(answer) else "local")

    def is_yes(self, answer):
        return answer and answer.body

    def station(self, station):
        assert len(station.neighbours) == 2
        while True:
            message = yield station.receive()
            station.send(message.sender, station.load < 4)


def counting_tasks():
    count = [0]

    def is_yes(self, answer):
        count[0] += 1

    return is_yes


def opens_a_lock(self, device):
    self.lock = threading.Lock()
    yield device.receive()


def records_luck(self, device):
    device.record("luck", random.random())
    yield device.receive()


def test_a_sound_protocol_passes_and_one_that_needs_every_message_gets_a_note():
    # The rounds have 4 stations, and 16 devices with 4 tasks each.
    verdict = mecnet.check_protocol(AskFirst())
    assert verdict.startswith("AskFirst conforms: 68 calls in sample rounds") and "Note" not in verdict
    verdict, note = mecnet.check_protocol(like(AskFirst, timeout=None)).splitlines()
    assert "lost messages" not in verdict and "relies on every message arriving" in note


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"timeout": None, "station": None}, r"test_conformance.py:\d+, in AskFirst.task.* waits for ever"),
        ({"is_yes": lambda self, answer: answer.body}, r"with lost messages.*py:\d+.*AttributeError"),
        ({"is_yes": lambda self, answer: random.random() < 0.5}, "does not repeat.*a node's 'random'"),
        ({"device": records_luck}, "does not repeat: at 0 s it recorded luck"),
        ({"is_yes": counting_tasks()}, "all its copies share"),
        ({"device": opens_a_lock}, "no worker could return it"),
        ({"share_uplink": lambda self, jobs, band: [1] * len(jobs)}, r"test_conformance.py:\d+"),
    ],
)
def test_a_protocols_fault_is_named(members, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.check_protocol(like(AskFirst, **members))


def test_a_sharing_rule_that_met_no_job_is_not_passed_in_silence():
    idle = like(AskFirst, is_yes=lambda self, answer: False, share_cpu=lambda self, jobs, cpu: 1 / 0)
    assert "No job came to share_cpu" in mecnet.check_protocol(idle)
