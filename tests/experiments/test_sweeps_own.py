"""Sweeps of users' policies and controllers: what is stored under a hash is what that code gives."""

import importlib
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import pytest

import mecnet
from mecnet.model.hooks import check_hooks
from mecnet.workers.parcels import pack
from tests.support import POISSON, ROOT, write

POLICY = """
import functools
import own_rule
from own_rule import helper
YES = True
class Own:
    def decide(self, task):
        import own_late
        return YES and own_rule.LIMIT > 0 and helper() and own_late.YES and cached() and True
@functools.cache
def cached():
    return 1 == 1
"""
FILES = {"own_policy": POLICY, "own_rule": "LIMIT = 1\ndef helper(): return 2 > 1", "own_late": "YES = True"}
EDITS = [
    ("own_policy", "and True", "and False"),
    ("own_policy", "YES = True", "YES = False"),
    ("own_policy", "1 == 1", "1 == 2"),
    ("own_rule", "LIMIT = 1", "LIMIT = 0"),
    ("own_rule", "2 > 1", "2 < 1"),
    ("own_late", "True", "False"),
]


class Modules:
    """A user's files, in which a policy offloads everything until any one of `EDITS` is made."""

    def __init__(self, folder):
        self.folder = folder
        for name in FILES:
            self.edit(name)

    def edit(self, name, old="", new=""):
        write(self.folder, f"{name}.py", FILES[name].replace(old, new, 1))

    def forget(self):
        for name in FILES:
            sys.modules.pop(name, None)

    def load(self):
        self.forget()
        importlib.invalidate_caches()
        importlib.import_module("own_late")
        return importlib.import_module("own_policy").Own()


@pytest.fixture
def modules(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("mecnet.report.pages.draw_sweep", lambda *_, pdf: None)
    yield (own := Modules(tmp_path))
    own.forget()


def sweep(over=None, overrides=None, source="paper", **options):
    changes = overrides or {"arrivals.rounds": 2}
    return mecnet.sweep(source, over, overrides=changes, **{"jobs": 1} | options)


def on_a_worker(parcel):
    with pickle.loads(pickle.dumps(parcel)).opened() as policy:
        return policy.decide(None)


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_policy_edited_after_its_import_leaves_no_stale_point(modules, tmp_path, jobs):
    def outcome(policy, jobs):
        result = sweep({"seed": [1]}, policy=policy, jobs=jobs, out=tmp_path / "out")
        return result.summary["reused"], result.table.offloaded.sum() > 0

    old = modules.load()
    modules.edit(*EDITS[0])
    assert outcome(old, jobs) == (0, True)
    assert outcome(modules.load(), 1) == (0, False)
    modules.edit("own_policy")
    assert outcome(modules.load(), 1) == (1, True)


@pytest.mark.parametrize("edit", EDITS)
def test_a_worker_runs_the_code_that_was_hashed_whatever_its_own_files_say(modules, edit):
    policy = modules.load()
    before = pack(policy)
    modules.edit(*edit)
    stale = pack(policy)
    fresh = pack(modules.load())
    assert before.fingerprint == stale.fingerprint != fresh.fingerprint
    assert (on_a_worker(stale), on_a_worker(fresh)) == (True, False)
    for name in FILES:
        (modules.folder / f"{name}.py").unlink()
    modules.forget()
    assert on_a_worker(stale) and not FILES.keys() & sys.modules.keys()


ANNOTATED = """
import dataclasses, typing
if typing.TYPE_CHECKING:
    from mecnet import TaskView
def factory():
    def wanted(task: TaskView) -> bool:
        return {0}
    return wanted
wanted = factory()
class Seen(typing.NamedTuple):
    task: TaskView
@dataclasses.dataclass
class Own:
    last: TaskView | None = None
    def decide(self, task: TaskView) -> bool:
        return wanted(Seen(task).task) and {1}
"""


@pytest.mark.parametrize("edit", [(False, True), (True, False)])
def test_annotations_that_only_a_type_checker_can_read_hide_no_edit(modules, edit):
    def packed(*answers):
        lazy = "" if sys.version_info >= (3, 14) else "from __future__ import annotations"
        write(modules.folder, "own_policy.py", lazy, ANNOTATED.format(*answers))
        return pack(modules.load())

    before, again, edited = packed(True, True), packed(True, True), packed(*edit)
    check_hooks({"policy": before.original})
    assert before.fingerprint == again.fingerprint != edited.fingerprint
    assert (on_a_worker(before), on_a_worker(edited)) == (True, False)


def test_a_module_imported_only_inside_a_method_counts_before_its_first_use(modules):
    policy = modules.load()
    before = pack(policy)
    del sys.modules["own_late"]
    modules.edit(*EDITS[-1])
    assert pack(policy).fingerprint != before.fingerprint


def test_a_variable_set_from_outside_counts_and_a_comment_does_not(modules):
    before = pack(modules.load())
    modules.edit("own_policy", "import functools", "# A remark.\n\nimport functools")
    policy = modules.load()
    assert pack(policy).fingerprint == before.fingerprint
    sys.modules["own_rule"].LIMIT = 0
    assert pack(policy).fingerprint != before.fingerprint and not on_a_worker(pack(policy))


RICH = """
import abc, collections, dataclasses, enum, functools, logging, re, typing
import numpy as np
import mecnet
T = typing.TypeVar("T")
LOG, WORDS, PATTERN = logging.getLogger("own"), {"a", "b", "c", "d"}, re.compile("x")
class Mode(enum.Enum):
    ON = 1
class Pair(typing.NamedTuple):
    low: float
class Base(abc.ABC, typing.Generic[T]):
    @abc.abstractmethod
    def decide(self, task): return True
@dataclasses.dataclass(frozen=True, slots=True)
class Limits:
    high: float = 2.0
@functools.lru_cache(maxsize=9)
def factorial(n): return n * factorial(n - 1) if n else 1
def by_name(): return True
@dataclasses.dataclass
class Own(Base, mecnet.Policy):
    table: dict = dataclasses.field(default_factory=lambda: collections.defaultdict(lambda: np.eye(3)))
    random: object = dataclasses.field(default_factory=lambda: np.random.default_rng(1))
    @functools.cached_property
    def weights(self): return self.table["x"]
    def decide(self, task):
        LOG.debug("%s", PATTERN)
        assert Mode.ON is Mode(1) and Pair(1).low < Limits().high and factorial(3) == 6
        return super().decide(task) and "a" in WORDS & {"a", "e", "f"} and globals()["by_name"]()
"""


@pytest.mark.slow
def test_the_usual_kinds_of_code_travel_and_hash_alike_in_every_process(modules, tmp_path):
    write(tmp_path, "own_policy.py", RICH)
    policy = modules.load()
    policy.table["y"][0, 0] = 1
    decide, parcel = type(policy).decide, pack(policy)
    assert parcel.whole and on_a_worker(parcel) and type(policy).decide is decide and not parcel.changed
    script = "import own_policy as o, mecnet.workers.parcels as p; x = o.Own(); x.table['y'][0, 0] = 1"
    there = subprocess.run(
        [sys.executable, "-c", script + "; print(p.pack(x).digest)"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(tmp_path)]), "PYTHONHASHSEED": "7"},
        capture_output=True,
        text=True,
    )
    assert there.stdout.strip() == parcel.digest, there.stderr
    policy.table["y"][0, 1] = 1
    assert pack(policy).digest != parcel.digest


def test_code_that_cannot_travel_is_imported_and_must_be_the_same(modules):
    stuck = "LIMIT = 1\nSTREAM = (n for n in ())"
    modules.edit("own_rule", "LIMIT = 1", stuck)
    parcel = pack(modules.load())
    assert not parcel.whole
    modules.edit("own_rule", "LIMIT = 1", stuck.replace("1", "0"))
    modules.forget()
    with pytest.raises(mecnet.InputError, match="a worker imports other code"):
        on_a_worker(parcel)
    modules.edit("own_rule", "LIMIT = 1", stuck)
    modules.forget()
    assert on_a_worker(parcel)


def test_a_module_that_a_worker_lacks_is_named():
    class Needy:
        def decide(self, task):
            return importlib.import_module("own_absent").YES

    assert "no module 'own_absent'" in sweep({"seed": [1]}, policy=Needy()).failures[0]["reason"]


class Reader:
    def __init__(self, path):
        self.data_files = [path]

    def decide(self, task):
        return self.data_files[0].read_text() == "yes"


def test_declared_data_files_are_hashed_and_watched(modules, tmp_path):
    def outcome(text, **options):
        (tmp_path / "weights").write_text(text)
        return sweep({"seed": [1]}, policy=Reader(tmp_path / "weights"), out=tmp_path / "out", **options)

    results = [outcome(text) for text in ("yes", "not", "yes")]
    assert [(r.summary["reused"], r.table.offloaded.any()) for r in results] == [(0, 1), (0, 0), (1, 1)]
    edited = outcome("new", progress=lambda *_: (tmp_path / "weights").write_text("yes"))
    assert "weights is not as it was" in edited.failures[0]["reason"]
    with pytest.raises(mecnet.InputError, match=r"Reader.data_files: .*absent: no such file"):
        pack(Reader(tmp_path / "absent"))
    (folder := tmp_path / "data" / "inner").mkdir(parents=True)
    before = pack(Reader(folder.parent))
    write(folder, "more", 1)
    assert replace(before, files=pack(Reader(folder.parent)).files).fingerprint != before.fingerprint


class Yes:
    def decide(self, task):
        return True


class Idle:
    period = 100.0

    def review(self, station):
        return {}


def test_state_that_copies_share_is_warned_of():
    class Counting:
        seen = 0

        def decide(self, task):
            Counting.seen += 1
            return True

    warned = [sweep({"seed": [1]}, policy=own).summary["warnings"] for own in (Counting(), Yes())]
    assert ["changed variables of its class" in " ".join(lines) for lines in warned] == [True, False]


def test_named_policies_make_an_axis(modules, tmp_path):
    policies = {"mine": Yes(), "usual": None, "5": "always"}
    changes = {"arrivals.rounds": 3, "game.policy": "never"}
    table = sweep({"seed": [1, 2]}, changes, policy=policies, out=tmp_path / "out").table
    assert table.policy[::3].tolist() == [*policies] * 2
    mine, usual, always = (table[table.policy == name] for name in policies)
    assert mine.offloaded.tolist() == always.offloaded.tolist() and mine.offloaded.any()
    assert not usual.offloaded.any()
    again = sweep(None, changes, tmp_path / "out" / "scenario.toml", policy=policies, out=tmp_path / "out")
    assert again.summary["reused"] == 6


def test_named_controllers_make_an_axis_with_no_other():
    changes = POISSON | {"controller": {"kind": "lru", "period": 100}, "station.cpu": 1e9}
    result = sweep(None, changes, controller={"idle": Idle(), "usual": None, "fixed": "none"})
    offloaded = result.table.groupby("controller").offloaded.sum()
    assert result.summary["axes"] == [["controller"]] and 0 < offloaded["idle"] < offloaded["fixed"] / 5
    assert offloaded["usual"] == sweep({"seed": [1]}, changes).table.offloaded.sum()


TIMED = POISSON | {"controller.period": 100}


@pytest.mark.parametrize(
    ("over", "changes", "logic", "message"),
    [
        ({"game.policy": ["always", "never"]}, None, {"policy": Yes()}, "sweep.game.policy: has no effect"),
        ({"game.policy": ["always"]}, None, {"policy": {"a": Yes(), "b": None}}, "has no effect"),
        ({"game.policy": ["always"]}, None, {"policy": {"a": "never"}}, "named already"),
        ({"seed": [1]}, {"game.policy": "never"}, {"policy": Yes()}, "game.policy: has no effect"),
        ({"controller.kind": ["lru"]}, TIMED, {"controller": Idle()}, "controller.kind: has no effect"),
        ({"controller.period": [5]}, POISSON, {"controller": Idle()}, "controller.period: has no effect"),
        ({"seed": [1]}, TIMED, {"controller": Idle()}, "controller.period: has no effect"),
        ({"seed": [1]}, None, {"policy": {}}, "give each one a name"),
        ({"seed": [1]}, None, {"policy": {"a": Yes}}, "not a class"),
        ({"seed": [1]}, None, {"policy": {"a": Idle()}}, "method 'decide'"),
        ({"seed": [1]}, None, {"policy": {"a": "alway"}}, "always"),
        ({"seed": [1]}, None, {"policy": Reader(n for n in ())}, "data_files: must be a path"),
    ],
)
def test_what_would_be_ignored_or_cannot_run_is_refused(over, changes, logic, message):
    with pytest.raises(mecnet.InputError, match=message):
        sweep(over, changes, **logic)
