"""A method that mecnet would never call is refused, and a user's own helpers are not."""

import functools

import pytest

import mecnet
from mecnet.model.hooks import check_hooks

SHORT = {"arrivals.rounds": 1, "run.replications": 1}


class Eager:
    def decide(self, task):
        return True


class Still:
    period = 60

    def review(self, station):
        return None


def having(base, *names):
    return type("Mine", (base,), dict.fromkeys(names, lambda self, *given: None))()


@pytest.mark.parametrize(
    "start",
    [
        lambda policy: mecnet.run(mecnet.load("paper", SHORT), policy=policy),
        lambda policy: mecnet.sweep("paper", {"devices.count": [2]}, overrides=SHORT, policy=policy, jobs=1),
        lambda policy: mecnet.compare("paper", policy=policy, overrides=SHORT, jobs=1),
        mecnet.check_policy,
    ],
)
def test_observe_is_refused_with_its_upgrade_step(start):
    with pytest.raises(
        mecnet.InputError, match=r"never calls Mine.observe. Write outcome\(self, task, record\)"
    ):
        start(having(Eager, "observe"))


@pytest.mark.parametrize("name", ["outcomes", "on_outcome", "onOutcome", "Outcome", "outcom", "task_outcome"])
def test_a_near_miss_of_outcome_is_named(name):
    with pytest.raises(mecnet.InputError, match=rf"Mine.{name}. Did you mean outcome\("):
        check_hooks({"policy": having(Eager, name)})


def test_a_misnamed_main_method_is_named():
    with pytest.raises(mecnet.InputError, match=r"Mine.on_review. Did you mean review\("):
        check_hooks({"controller": having(object, "on_review")})


def test_an_object_with_both_roles_can_be_checked_in_one_and_is_told_of_the_other():
    with pytest.warns(UserWarning, match="Mine.decide is not called here.* as the policy"):
        assert "conforms" in mecnet.check_controller(having(Still, "decide"))
    with pytest.warns(UserWarning, match="Mine.review is not called here.* as the controller"):
        check_hooks({"policy": having(Eager, "review")})


class Guessed(Eager):
    def on_done(self, task, record):
        pass


class Waiting(Eager):
    def outcome(self, task, record):
        yield record.delay


class Namesake:
    def decide(self, task):
        return self.histogram.observe(task.load)

    def observe(self, task, delay):
        pass


@pytest.mark.parametrize(
    ("policy", "message"),
    [(Guessed, r"on_done. Did you mean outcome\("), (Waiting, "'yield'"), (Namesake, "Namesake.observe")],
)
def test_a_run_refuses_what_it_would_pass_over(policy, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.run(mecnet.load("paper", SHORT), policy=policy())


def test_helpers_data_and_an_object_in_both_roles_are_allowed():
    class Layered(Eager):
        outcomes = ()

        def outcome(self, task, record):
            [self.observe(delay) for delay in (record.delay,)]

        def observe(self, delay):
            self.last = delay

    check_hooks({"policy": Layered()})
    helpers = ("decisions", "reset", "update", "plot", "score", "_observe", "income")
    check_hooks({"policy": having(Eager, *helpers)})
    check_hooks(
        {"policy": having(Eager, "outcome", "outcomes"), "controller": having(Still, "preview", "prices")}
    )
    both = having(Still, "decide")
    check_hooks({"policy": both, "controller": both})


def waits(self, task):
    yield task.env.timeout(1)


def only_starts(self, task):
    task.run("local")


async def awaits(self, task):
    await task.run("local")


def yields_shares(self, jobs, cpu):
    yield 1


def shares(self, jobs, cpu):
    return [1]


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("task", only_starts, "Mine.task must be a generator, and has no 'yield'"),
        ("station", only_starts, r"Mine.station must be a generator.*yield station.receive\(\)"),
        ("task", awaits, "no 'async': it is a generator"),
        ("device", yields_shares, r"def device\(self, device\)"),
        ("share_cpu", yields_shares, "a sharing rule returns its shares at once"),
        ("share_uplink", waits, r"def share_uplink\(self, jobs, band\)"),
        ("on_task", waits, r"Did you mean task\(self, task\)"),
        ("stations", waits, r"Did you mean station\(self, station\)"),
        ("device_process", waits, r"Did you mean device\("),
        ("offload", waits, r"Did you mean task\("),
        ("shareCPU", shares, r"Did you mean share_cpu\(self, jobs, cpu\)"),
        ("share_uplinks", shares, r"Did you mean share_uplink\("),
        ("schedule", shares, r"Did you mean share_cpu\("),
    ],
)
def test_a_protocols_mistake_is_named_with_its_line(name, method, message):
    line = rf"test_hooks.py, line {method.__code__.co_firstlineno}\)"
    with pytest.raises(mecnet.InputError, match=f"{message}.*{line}"):
        check_hooks({"protocol": type("Mine", (), {name: method})()})


class Bare:
    def cost(self, task):
        return task.workload


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        (Bare(), r"'task', 'device', 'station', 'share_cpu' or 'share_uplink'; Bare has none \(.*py, line"),
        (Bare, r"not a class.*Bare\(\) \(.*test_hooks.py, line"),
        (waits, "a function has none"),
        (type("Mine", (), {"task": waits, "station": "north"})(), "is 'north'; if that is your own data"),
    ],
)
def test_what_is_no_protocol_is_refused(protocol, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.run(mecnet.load("paper", SHORT), protocol=protocol)


def test_a_protocol_may_hand_on_a_generator_and_have_helpers():
    class Layered(Bare):
        device = None

        def task(self, task):
            return self.attempt(task)

        def attempt(self, task):
            yield task.run("local")

        @functools.wraps(waits)
        def station(self, node):
            return waits(self, node)

    one = {"arrivals.rounds": 1, "run.replications": 1, "game.pricing": "none", "devices.count": 2}
    assert mecnet.run(mecnet.load("paper", one), protocol=Layered()).summary["tasks"]["local"] == 2
