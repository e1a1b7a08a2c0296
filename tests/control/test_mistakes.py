"""A mistake in a user's protocol names its line, which is marked "here" below."""

import inspect
import math
import re
import statistics
import threading
import warnings

import pytest

from mecnet.engines.simpy import watchdog
from mecnet.engines.simpy.mistakes import ProtocolError
from tests.control.staging import in_rounds, play


@pytest.fixture(autouse=True)
def low_limits(monkeypatch):
    for name, value in (
        ("AT_ONE_TIME", 1000),
        ("FOR_EACH_NODE", 100),
        ("QUIET_EVENTS", 1000),
        ("_LOOK_EVERY", 64),
    ):
        monkeypatch.setattr(watchdog, name, value)


def marked(function):
    lines, first = inspect.getsourcelines(function)
    return (
        f"{__file__}:{first + next(n for n, line in enumerate(lines) if line.endswith('# here' + chr(10)))},"
    )


def assert_named(function, words, keys=None, **methods):
    with pytest.raises(ProtocolError, match=re.escape(words)) as caught:
        play(keys, **methods)
    assert marked(function) in str(caught.value)
    return caught.value


def raises_in_a_library(node):
    yield node.env.timeout(1)
    statistics.mean([])  # here


def raises_in_a_child(node):
    def child():
        yield node.env.timeout(1)
        raise KeyError("lost")  # here

    yield node.env.process(child()) | node.env.timeout(5)


def is_interrupted(node):
    def child():
        yield node.env.timeout(5)  # here

    process = node.env.process(child())
    yield node.env.timeout(1)
    process.interrupt("stop")
    yield node.env.timeout(1)


def yields_a_number(node):
    yield 0.5  # here


def yields_a_generator(node):
    def child():
        yield ticks(node)  # here

    yield node.env.process(child())


def yields_a_send(node):
    yield node.send("bs", 1)  # here


def spins(node):
    while True:
        yield node.env.timeout(0)  # here


def halves_its_waits(node):
    wait = 1
    while True:
        yield node.env.timeout(wait := wait / 2) | node.env.event()  # here


def forgets_to_yield(node):
    yield node.env.timeout(1)
    while True:
        node.env.timeout(1)  # here


def is_no_generator(node):  # here
    return None


def ticks(node):
    while True:
        yield node.env.timeout(5)


@pytest.mark.parametrize("role", ["task", "device", "station"])
@pytest.mark.parametrize(
    "function, words",
    [
        (raises_in_a_library, "at 1 s: statistics.StatisticsError: mean requires"),
        (raises_in_a_child, "at 1 s: KeyError: 'lost'"),
        (is_interrupted, "Interrupt('stop')"),
        (yields_a_number, "yielded 0.5, but only an event"),
        (yields_a_generator, "write 'yield from'"),
        (yields_a_send, "need no 'yield'"),
        (spins, "no time passes"),
        (halves_its_waits, "at 1 s: a loop in which no time passes"),
        (forgets_to_yield, "is a 'yield' missing?"),
        (is_no_generator, "must be a generator"),
    ],
)
def test_a_mistake_names_its_line(role, function, words):
    assert_named(function, words, **{role: function})


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda node: node.send("bss", 1), "did you mean 'bs'?"),
        (lambda node: node.send("cloud", 1), "takes no messages"),
        (lambda node: node.send(None, 1), "None is not a station's name"),
        (lambda node: node.send(1, 1), "there is no device 1"),
        (lambda node: node.send("bs", 1, -1), "bits must be a number, 0 or more, not -1"),
        (lambda node: node.broadcast(1, "1 kB"), "not '1 kB'"),
        (lambda node: node.send("bs", 1, math.inf), "not inf"),
        (lambda node: node.send("bs", [node.env.event()]), "it holds an event"),
        (lambda node: node.receive().body, "put 'yield' before it"),
        (lambda node: node.receive(math.nan), "timeout must be a number"),
        (lambda node: node.env.timeout(math.nan), "the delay must be a number"),
        (lambda node: node.record("x", math.nan), "must be a finite number"),
        (lambda node: node.record("x", "1"), "must be a finite number"),
        (lambda node: node.record(1, 1), "name must be text"),
        (lambda node: [node.record(str(n), 1) for n in range(1001)], "may have 1,000 metrics"),
        (lambda node: setattr(node.programs["job"], "price", 0), "cannot assign to field 'price'"),
        (lambda node: node.install("jobs", 1), "did you mean 'job'?"),
        (lambda node: node.set_price("job", -1), "price must be a number"),
        (lambda node: (node.evict("job"), node.set_price("job", 1)), "does not hold 'job'"),
    ],
)
def test_a_bad_call_names_its_line(call, words):
    def station(station):
        yield call(station)

    with pytest.raises(ProtocolError, match=re.escape(words)) as caught:
        play(station=station)
    assert str(caught.value).startswith(f"{__file__}:{call.__code__.co_firstlineno},")


def test_programs_that_exceed_the_storage_are_refused():
    def station(station):
        yield station.install("big", 0)  # here

    programs = [
        {"name": "job", "workload": 1e9, "input": 1, "price": 0},
        {"name": "big", "workload": 1e9, "input": 1},
    ]
    assert_named(
        station, "need 2 of a storage of 1", {"programs": programs, "station.storage": 1}, station=station
    )


def test_messages_that_go_back_and_forth_in_no_time_name_both_ends():
    def station(station):
        while True:
            station.send((yield station.receive()).sender, "pong")  # here

    def device(device):
        while True:
            device.send("bs", "ping")
            yield device.receive()  # here

    assert marked(device) in str(assert_named(station, "no time passes", station=station, device=device))


def test_a_closed_stream_of_tasks_that_take_no_time_is_a_loop():
    def task(task):  # here
        yield from ()

    closed = {"arrivals": {"process": "closed", "think_time": 0, "duration": 10}}
    assert_named(task, "no time passes", closed, task=task)


@pytest.mark.parametrize("keys", [{}, in_rounds(2)])
@pytest.mark.parametrize(
    "others, words", [({}, "nothing else is left"), ({"station": ticks}, "no task has ended")]
)
def test_a_task_that_waits_for_ever_is_named(keys, others, words):
    def task(task):
        yield task.receive() | task.env.timeout(math.inf)  # here

    assert "task 0 of device 0 waits for ever" in str(assert_named(task, words, keys, task=task, **others))


def test_a_slow_answer_is_waited_for_while_others_tick():
    def task(task):
        yield task.receive()
        yield task.run("local")

    def station(station):
        for _ in range(4):
            yield station.env.timeout(10_000)
        station.send(senders[0], "at last")

    def asks(node):
        senders.append(node._address)
        return task(node)

    senders = []
    assert play(task=asks, station=station, device=ticks)[0].delay.tolist() == [40_002]


def test_a_crowd_that_talks_at_one_instant_is_no_loop():
    def task(task):
        for _ in range(20):
            task.send("bs", "again")
            yield task.receive()

    def station(station):
        while True:
            station.send((yield station.receive()).sender, "yes")

    assert (
        play({"devices.count": 200, "devices.queue": False}, task=task, station=station)[1].counts[
            "messages_delivered"
        ]
        == 8000
    )


def test_code_that_does_not_yield_is_named_in_a_warning(monkeypatch):
    monkeypatch.setattr(watchdog, "UNYIELDING_SECONDS", 0.02)
    warned, texts = threading.Event(), []

    def station(station):
        yield station.env.timeout(1)
        warned.wait(60)  # here

    monkeypatch.setattr(
        warnings, "warn", lambda text, **_: (texts.append(text), marked(station) in text and warned.set())
    )
    play(station=station)
    assert warned.is_set() and "without yielding" in texts[-1]
