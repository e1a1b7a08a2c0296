"""Sweeps of the arguments of a user's constructor."""

from dataclasses import InitVar, dataclass, field
from functools import partial

import networkx as nx
import pytest

import mecnet
from mecnet.experiments.recipes import Recipe
from mecnet.protocols import TaskGraph
from mecnet.report.figures import sweeps
from tests.experiments.test_protocols import LINK, STREAM
from tests.support import write


class Shares:
    """Offloads `sent` of so many `parts`, and runs the rest at once on the device."""

    def __init__(self, sent=1, parts=2):
        self.sent, self._parts, self.share = sent, parts, sent / parts

    def task(self, task):
        task.record("share", self.share)
        yield task.run(task.station, self.share) & task.run("local", 1 - self.share)


@dataclass(frozen=True)
class Frozen:
    sent: int
    parts: int
    share: float = field(init=False)
    task = Shares.task

    def __post_init__(self):
        object.__setattr__(self, "share", self.sent / self.parts)


def sweep(over, **options):
    return mecnet.sweep(LINK, over, **{"jobs": 1, "engine": "simpy"} | options)


@pytest.mark.parametrize(
    "protocol",
    [
        Shares(1, 7),
        Frozen(1, 7),
        partial(Shares, parts=7),
        partial(Frozen, 1, 7),
        lambda sent: Shares(sent, 7),
    ],
)
def test_the_object_is_constructed_again_so_that_what_it_derives_follows(protocol):
    table = sweep({"protocol.args.sent": {"from": 2, "to": 6, "step": 2}}, protocol=protocol).table
    assert table["protocol.args.sent"].dtype.kind == "i"
    assert table.delay.tolist() == pytest.approx([10 / 7, 6 / 7, 9 / 7])
    assert table.metric_share.tolist() == pytest.approx([2 / 7, 4 / 7, 6 / 7])


def test_a_policys_and_a_controllers_arguments_are_swept_too():
    @dataclass
    class Below:
        size: float

        def decide(self, task):
            return task.workload < self.size

    @dataclass
    class Pricing:
        price: float
        period, opens = 1000, True

        def review(self, station):
            return {"job": self.price}

    over = {"policy.args.size": ["1 Gcycles", "3 Gcycles"], "controller.args.price": [1e-9, 3e-9]}
    changes = STREAM | {"game.policy": None, "game.pricing": None, "arrivals.warmup": 0}
    table = sweep(over, policy=Below, controller=Pricing, overrides=changes).table
    assert table["policy.args.size"].tolist() == [1e9, 1e9, 3e9, 3e9]
    assert (2 * table.profit / table.tasks).tolist() == pytest.approx([0, 0, 2, 6])


def test_an_argument_goes_to_those_that_take_it_and_is_drawn_as_a_number(tmp_path):
    protocols = {"usual": None, "mine": Shares, "best": "split"}
    swept = sweep({"protocol.args.parts": [2, 2.5, 4]}, protocol=protocols)
    delays = swept.table.groupby("protocol").delay.agg(list)
    assert delays["mine"] == pytest.approx([1, 1.2, 1.5]) and delays["usual"] == [1.5] * 3
    assert (swept.table.metric_share.notna() == (swept.table.protocol != "usual")).all()
    drawn = sweeps.Sweep(swept.summary, swept.table)
    for figure in (sweeps.outcomes(drawn), sweeps.metrics(drawn)):
        assert figure.axes[-1].get_xlabel() == "Protocol's parts"
    share = next(axes for axes in figure.axes if axes.get_ylabel() == "share")
    assert share.lines[0].get_xydata().tolist() == [[2, 0.5], [2.5, 0.4], [4, 0.25]]


def test_a_point_runs_again_only_if_its_arguments_or_its_code_changed(tmp_path, monkeypatch):
    monkeypatch.setattr("mecnet.experiments.sweeping._draw", lambda *_, pdf: None)

    def reused(source, values, **arguments):
        exec(compile(source, write(tmp_path, "edited.py", source), "exec"), module := {"__name__": "edited"})
        protocol = partial(module["Late"], **arguments)
        swept = sweep({"protocol.args.wait": values}, protocol=protocol, out=tmp_path / "out")
        return swept.summary["reused"], swept.table.delay.tolist()

    source = (
        "class Late:\n"
        "    def __init__(self, wait, more=0): self.seconds = wait + more\n"
        "    def task(self, task):\n"
        "        yield task.env.timeout(self.seconds)\n"
        "        yield task.run('local')"
    )
    assert reused(source, [1, 2]) == (0, [3, 4])
    assert reused(source, [1, 2, 3]) == (2, [3, 4, 5])
    assert reused(source, [1, 2], more=10) == (0, [13, 14])
    assert reused(source.replace("'local'", "task.station"), [1, 2]) == (0, [2.5, 3.5])


def like(constructor, *arguments):
    return type("Mine", (), {"__init__": constructor, "task": Shares.task})(*arguments)


def converts(self, wait, other=500):
    self.wait, self.other = wait, other / 1000


def forgets(self, wait, scale=1):
    self.wait, self.scaled = wait, wait * scale


def derives(self, wait, timeout=None):
    self.wait, self.timeout = wait, timeout or 2 * wait


def copies(self, wait, timeout=None):
    if wait < 0:
        raise ValueError
    self.wait, self._timeout = wait, None if timeout is None else float(timeout)


def clips(self, wait, timeout):
    self.wait, self.timeout = wait, min(wait, timeout)


def clips_first(self, wait, timeout):
    timeout = min(wait, timeout)
    self.wait, self.timeout = wait, timeout


def clips_later(self, wait, timeout):
    self.wait, self.timeout = wait, timeout
    if timeout > wait:
        self.timeout = 1


@dataclass(frozen=True)
class Clipped:
    wait: float
    timeout: float
    task = Shares.task

    def __post_init__(self):
        object.__setattr__(self, "timeout", min(self.wait, self.timeout))


class Helped(Shares):
    def __init__(self, wait, timeout):
        self.wait, self.timeout = wait, timeout
        self._clip()

    def _clip(self):
        self.timeout = min(self.wait, self.timeout)


class Handed(Shares):
    def __init__(self, wait, parts):
        super().__init__(1, min(wait, parts))
        self.wait = wait


def gathers(self, wait, **others):
    self.wait = wait


@dataclass
class Scaled:
    wait: float
    scale: InitVar[float] = 1
    task = Shares.task

    def __post_init__(self, scale):
        self.scaled = self.wait * scale


def changed_later():
    instance = like(copies, 1, 5)
    instance.trained = True
    return instance


@pytest.mark.parametrize(
    ("instance", "reason"),
    [
        (like(converts, 1), "do not make an equal object"),
        (changed_later(), "do not make an equal object"),
        (like(forgets, 0, 5), "no attribute for its argument 'scale'"),
        (Scaled(0, 5), "no attribute for its argument 'scale'"),
        (like(gathers, 1), "no attribute for its argument 'others'"),
        *(
            (instance, "keeps '(timeout|parts)' as that was given")
            for instance in (
                like(derives, 1),
                *(like(constructor, 1, 5) for constructor in (clips, clips_first, clips_later)),
                *(kind(1, 5) for kind in (Clipped, Helped, Handed)),
            )
        ),
    ],
)
def test_an_instance_whose_arguments_cannot_be_told_is_refused(instance, reason):
    with pytest.raises(mecnet.InputError, match=f"{reason}. Pass the class itself"):
        Recipe("protocol", instance).make({"wait": 3})


def test_an_argument_that_was_given_stays():
    assert vars(Recipe("protocol", like(copies, 1, 5)).make({"wait": 3})) == {"wait": 3, "_timeout": 5}
    assert Recipe("protocol", like(clips, 4, 5)).make({"timeout": 3}).timeout == 3
    assert Recipe("protocol", partial(Clipped, 1, 5)).make({"wait": 3}).timeout == 3
    graph = nx.path_graph(2, nx.DiGraph)
    assert len(Recipe("protocol", TaskGraph(graph)).make({"data": 3}).graph) == 2


class Leaky(Shares):
    def __init__(self, sent):
        Leaky.share = sent


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"protocol.args.sent": [1]}, {}, "is an argument of your own protocol; pass one"),
        ({"protocol.args.snet": [1]}, {"protocol": Shares}, "Shares takes no argument 'snet'.*'sent'"),
        ({"protocol.args.parts": [0]}, {"protocol": Shares}, r"Shares\(parts=0\): Zero.*arguments.py, line"),
        ({"protocol.args.sent": [1]}, {"protocol": Frozen}, "missing 1 required"),
        ({"protocol.args.sent": [print]}, {"protocol": Shares}, "a swept argument is a number, text or"),
        ({"protocol.args.sent": [0.1, 0.2]}, {"protocol": Leaky}, "changes variables of its class"),
        ({"seed": [1]}, {"protocol": Shares}, "not a class"),
        ({"seed": [1]}, {"protocol": {"a": "never"}, "policy": "always"}, "and so does policy"),
        ({"game.policy": ["never"]}, {"protocol": {"a": "always"}}, "named already"),
    ],
)
def test_a_bad_sweep_of_arguments_is_refused_before_it_starts(tmp_path, over, options, message):
    with pytest.raises(mecnet.InputError, match=message):
        sweep(over, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
