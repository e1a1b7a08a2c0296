"""`--policy`, `--controller` and `--protocol`."""

import json
import sys

import pandas as pd
import pytest
import tomli_w

from mecnet.cli.plugins import load_object
from mecnet.experiments.overriding import built_in
from mecnet.protocols import SHIPPED
from mecnet.scenario.examples import bundled
from tests.experiments.test_protocols import LINK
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
class Late:
    def __init__(self, wait=0, place="local"): self.seconds, self.place = wait, place
    def task(self, task):
        task.record("[/b] waited", self.seconds)
        yield task.env.timeout(self.seconds)
        yield task.run(task.station if self.place == "a:b=(c)" else self.place)
nothing = Light(0)
def make(): return Light(0)
"""
SHORT = ("paper", "--set=arrivals.rounds=3", "--out=out")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("draw_run", "draw_sweep"):
        monkeypatch.setattr(f"mecnet.report.pages.{name}", lambda *_, pdf: None)
    (folder := tmp_path / "my lab").mkdir()
    for place in (folder, tmp_path):
        write(place, "neighbour.py", "LIMIT = 1e12")
        write(place, "mine.py", SOURCE)
    write(folder, "random.py", SOURCE)
    write(tmp_path, "link.toml", tomli_w.dumps(LINK))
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
    ("reference", "delay"),
    [("mine.py:Late", 2), ("mine:Late(1)", 3), ("my lab/mine.py:Late(wait=0.25, place='a:b=(c)')", 1.75)],
)
def test_run_takes_a_protocol_with_arguments(command, reference, delay):
    summary = json.loads(command("run", "link.toml", "--protocol", reference, "--json").out)
    assert summary["devices"]["delay"]["mean"] == pytest.approx(delay)


def test_a_sweep_adds_its_argument_to_those_on_the_command_line(command):
    flags = ("--protocol=mine.py:Late(place='a:b=(c)')", "--set=sweep.protocol.args.wait=[100 ms, 2 s]")
    assert command("sweep", "link.toml", "--out=out", "--jobs=1", *flags).status == 0
    assert pd.read_csv("out/results.csv").delay.tolist() == pytest.approx([1.6, 3.5])
    assert "0 run, 2 reused" in command("sweep", "out/scenario.toml", "--out=out", flags[0]).out


def test_protocols_are_compared_under_their_arguments_or_labels(command, monkeypatch):
    monkeypatch.setattr("mecnet.report.contests.draw_contest", lambda *_: None)
    flags = [f"--protocol={own}" for own in ("mine.py:Late(wait=1)", "slow=mine.py:Late(wait=2)", "split")]
    done = command("compare", "link.toml", "--out=out", "--jobs=1", "--against=split", *flags)
    delays = pd.read_csv("out/results.csv").set_index("protocol").delay.to_dict()
    assert delays == pytest.approx({"Late(wait=1)": 3, "slow": 4, "split": 6 / 7, "always": 1.5})
    assert "[/b] waited" in done.out


def test_each_shipped_protocol_is_listed_and_printed_as_a_file_that_loads(command, tmp_path):
    listed = dict(line.split(maxsplit=1) for line in command("examples").out.splitlines())
    assert [name for name, about in listed.items() if about.startswith("Protocol: ")] == list(SHIPPED)
    assert not SHIPPED.keys() & {*bundled(), *built_in("policy")}
    for number, (name, kind) in enumerate(SHIPPED.items()):
        path = write(tmp_path, f"printed{number}.py", command("examples", name).out)
        assert vars(load_object("protocol", f"{path}:{kind.__name__}")).keys() == vars(kind()).keys()
        del sys.modules[f"printed{number}"]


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
        (["run", "--protocol=hedgeing"], "did you mean 'hedging'"),
        (["compare", "--protocol=two_choices"], "did you mean 'two-choices'"),
        (["run", "--protocol=mine.py:Late(wait=10 ms)"], "as a number in SI units"),
        (["run", "--protocol=mine.py:Late(wait=print(1))"], "as a number in SI units"),
        (["run", "--protocol=mine.py:Late(wiat=1)"], "calling Late(wiat=1): TypeError"),
        (["run", "--policy=mine.py:nothing(1)"], "a ready object"),
        (["run", "--protocol=mine.py:Late", "--engine=fast"], "cannot serve a user's protocol"),
        (["run", "--protocol=mine.py:Late", "--set=protocol.args.wait=1"], "Mine(wait=…)"),
        (["run", "--set=game.policy=mine.py:Light"], "game.policy"),
    ],
)
def test_a_bad_reference_is_explained(command, tmp_path, arguments, message):
    done = command(arguments[0], *SHORT, *arguments[1:])
    assert done.status == 2 and message in done.err and not (tmp_path / "out").exists()
