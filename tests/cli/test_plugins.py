"""`--policy` and `--controller`."""

import json
import sys

import pandas as pd
import pytest

from tests.support import write

SOURCE = """
from __future__ import annotations
import dataclasses
from neighbour import LIMIT
@dataclasses.dataclass
class Light:
    limit: float = LIMIT
    def decide(self, task): return task.workload < self.limit
class Needy(Light):
    def __init__(self, limit): pass
class Empty:
    period = 100
    def review(self, station): return {}
nothing = Light(0)
def make(): return Light(0)
"""
SHORT = ("paper", "--set=arrivals.rounds=3", "--out=out")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("draw_run", "draw_sweep"):
        monkeypatch.setattr(f"mecnet.report.pages.{name}", lambda *_: None)
    (folder := tmp_path / "my lab").mkdir()
    for place in (folder, tmp_path):
        write(place, "neighbour.py", "LIMIT = 1e12")
        write(place, "mine.py", SOURCE)
    write(folder, "random.py", SOURCE)
    write(tmp_path, "broken.py", "x = 1", "1 / 0")
    write(tmp_path, "garbled.py", "class :")
    yield
    for name in ("mine", "mine_", "neighbour", "random_"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("reference", "offloads"),
    [
        ("my lab/mine.py:Light", True),
        ("mine:Light", True),
        ("mine.py:nothing", False),
        ("my lab/random.py:make", False),
    ],
)
def test_run_takes_a_policy_from_a_file_or_a_module(command, reference, offloads):
    done = command("run", *SHORT, "--policy", reference, "--json")
    summary = json.loads(done.out)
    assert (summary["policy"], summary["tasks"]["edge"] > 0) == ("Light", offloads)


def test_run_takes_a_controller(command):
    sets = ("--set=run.replications=1", "--set=arrivals.duration=700", "--set=arrivals.warmup=101")
    done = command("run", "shift", *sets, "--controller=mine.py:Empty", "--json", "--out=out")
    assert [program["offloaded"] for program in json.loads(done.out)["programs"]] == [0] * 4


def test_several_policies_make_an_axis_of_a_sweep(command):
    flags = [f"--policy={own}" for own in ("mine.py:Light", "other=my lab/mine.py:Light", "never")]
    assert command("sweep", *SHORT, "--jobs=1", *flags).status == 0
    offloaded = pd.read_csv("out/results.csv").groupby("policy").offloaded.sum()
    assert offloaded["Light"] == offloaded["other"] > offloaded["never"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--policy=mine.py"], "write file.py:Class"),
        (["run", "--policy=absent.py:Light"], "absent.py is not a file"),
        (["run", "--policy=absent:Light"], "No module named 'absent'"),
        (["run", "--policy=mine.py:light"], "did you mean 'Light'"),
        (["run", "--policy=mine.py:Needy"], "calling Needy() with no arguments"),
        (["run", "--policy=mine.py:Empty"], "with a method 'decide'; Empty has none"),
        (["run", "--policy=broken.py:X"], "broken.py, line 2"),
        (["run", "--policy=garbled.py:X"], "garbled.py, line 1"),
        (["run", "--policy=mine.py:Light", "--set=game.policy=never"], "game.policy: has no effect"),
        (["sweep", "--policy=mine.py:Light", "--policy=mine:Light"], "two are named 'Light'"),
        (["run", "--set=game.policy=mine.py:Light"], "game.policy"),
    ],
)
def test_a_bad_reference_is_explained(command, tmp_path, arguments, message):
    done = command(arguments[0], *SHORT, *arguments[1:])
    assert done.status == 2 and message in done.err and not (tmp_path / "out").exists()
