"""What a user's policy is shown and told, against the run's own records."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import mecnet
from tests.support import EXPONENTIAL_THINK, FIXED, POISSON, replay, run

pytestmark = pytest.mark.usefixtures("coarse")

TROUBLED = (
    POISSON
    | FIXED
    | {
        "arrivals.duration": 100,
        "cloud.cpu": "30 MHz",
        "devices.queue": True,
        "programs.face": {"deadline": 12, "drop": True},
        "events": [{"at": 40, "set": {"station.up": False}}, {"at": 50, "set": {"station.up": True}}],
    }
)


class Diary:
    """Picks each option and its own CPU in turn, and notes all that it learns."""

    def __init__(self):
        self.asked, self.told = [], []

    def decide(self, task):
        self.asked.append(task)
        choices = [False, *(option.name for option in task.options)]
        return choices[len(self.asked) % len(choices)]

    def outcome(self, task, record):
        assert self.asked[-1].time <= record.finish + 1e-9 and task.time == record.arrival
        self.told.append({name: getattr(record, name) for name in dir(record)} | {"view": task})


def test_it_is_told_once_of_every_task_that_it_decided_however_that_ended():
    result = run("paper", TROUBLED, "simpy", policy=(original := Diary()))
    assert set(result.tasks.status) == {"local", "edge", "cloud", "fallback", "dropped"}
    assert len(result.policies) == 2 and not original.asked
    for replication, diary in enumerate(result.policies):
        told = pd.DataFrame(diary.told).sort_values("task").set_index("task")
        assert list(told.pop("view")) == diary.asked
        tasks = result.tasks[result.tasks.replication == replication].set_index("task")
        assert set(told) == set(tasks)
        # Devices reach the cloud through their station, so only its outage leaves a task with no choice.
        assert list(told.index) == list(tasks.index[~tasks.arrival.between(40, 50)])
        pd.testing.assert_frame_equal(
            told.astype(object).fillna(-1),
            tasks.loc[told.index, list(told)].astype(object).fillna(-1),
            check_dtype=False,
        )
        assert {(task.program, task.deadline) for task in diary.asked} == {
            ("face", 12),
            ("speech", None),
            ("text", None),
        }


def test_in_rounds_it_is_told_of_the_last_tasks_too():
    result = run("paper", {"arrivals.rounds": 3, "run.replications": 1}, "simpy", policy=Diary())
    (diary,) = result.policies
    assert len(diary.told) == len(diary.asked) == (result.tasks.program != "text").sum()
    view = diary.asked[0]
    assert (type(view), type(view.options[0])) == (mecnet.TaskView, mecnet.OptionView)
    assert pickle.loads(pickle.dumps(view)) == dataclasses.replace(view) == view
    with pytest.raises(dataclasses.FrozenInstanceError):
        view.price = 0


def test_a_record_that_is_kept_holds_nothing_of_the_clock():
    class Keeper(Diary):
        def outcome(self, task, record):
            self.told.append(record)

    closed = {"arrivals.process": "closed", "arrivals.think_time": 5, "arrivals.duration": 10}
    scenario = mecnet.load("paper", closed | {"devices.count": 3, "run.replications": 1})
    told = mecnet.run(scenario, policy=Keeper(), realtime=1e6).policies[0].told
    assert pickle.loads(pickle.dumps(told))[0].delay == told[0].delay


def test_it_sees_the_load(tmp_path):
    """Tasks of 2 s alone come at 0, 1 and 2 s. Sharing the CPU, they end at 3.5, 5.5 and 6 s."""

    class Eager(Diary):
        def decide(self, task):
            self.asked.append(task)
            return True

    tables = replay(tmp_path, [0, 1, 2, 4, 5.9, 20], [2, 2, 2, 1e-9, 1e-9, 1], game={"pricing": "fixed"})
    (diary,) = mecnet.run(mecnet.load(tables, {"run.replications": 1}), policy=Eager()).policies
    assert [(task.load, task.options[0].load) for task in diary.asked] == [(n, n) for n in (0, 1, 2, 2, 1, 0)]
    np.testing.assert_allclose([own["finish"] for own in diary.told if own["task"] < 3], [3.5, 5.5, 6])


@pytest.mark.parametrize("process", ["rounds", "poisson", "closed", "trace"])
@pytest.mark.parametrize("calls", [0, 2])
def test_its_error_is_raised_even_when_no_task_is_under_way(tmp_path, process, calls):
    class Brittle:
        left = calls

        def decide(self, task):
            self.left -= 1
            return 1 / (self.left + 1) < 0

    closed = {
        "arrivals.process": "closed",
        "arrivals.think_time": EXPONENTIAL_THINK,
        "arrivals.duration": 100,
    }
    scenario = {
        "rounds": lambda: mecnet.load("paper", {"arrivals.rounds": 3}),
        "poisson": lambda: mecnet.load("paper", POISSON),
        "closed": lambda: mecnet.load("paper", closed),
        "trace": lambda: replay(tmp_path, [0, 1, 2, 3], [1, 1, 1, 1], game={"pricing": "fixed"}),
    }[process]()
    with pytest.raises(ZeroDivisionError):
        mecnet.run(scenario, policy=Brittle())


def test_an_error_of_outcome_arrives_as_it_was_raised():
    class OddError(Exception):
        def __init__(self, *, task):
            super().__init__(f"task {task}")

    class Fussy(Diary):
        def outcome(self, task, record):
            raise OddError(task=record.task)

    with pytest.raises(OddError):
        run("paper", {"arrivals.rounds": 1}, "simpy", policy=Fussy())
