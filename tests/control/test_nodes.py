"""What a user's devices and stations can see and do."""

import pickle
from contextlib import suppress

import numpy as np
import pytest
import simpy

from mecnet.engines.clock import PacedClock
from mecnet.engines.simpy import plane
from mecnet.model.setup import Reading
from tests.control.staging import ALWAYS, in_rounds, listener, play, times, world_of

RANDOM = {"arrivals": {"process": "poisson", "rate": 0.2, "duration": 50}, "devices.count": 3} | ALWAYS
SECOND = {
    "programs": [
        {"name": "job", "workload": 2e9, "input": 5e6, "popularity": 1, "price": 1e-10, "cost": 1},
        {"name": "new", "workload": 2e9, "input": 5e6, "popularity": 1e-12, "cost": 7, "install_time": 3},
    ],
    "station.storage": 1,
}


def with_messages_at(*at, device):
    def station(station):
        for time in at:
            yield station.env.timeout(time - station.env.now)
            station.send(0, time)

    return play(station=station, device=device)[1]


def waits_in_vain(how, device):
    """Gives up a wait for a message at 1 s, in one of several ways."""
    env = device.env
    if how == "timeout":
        assert (yield device.receive(timeout=1)) is None
    elif how == "or":
        yield device.receive() | env.timeout(1)
    elif how == "nested":
        yield (device.receive() & env.timeout(0.5)) | env.timeout(1)
    else:

        def child():
            with suppress(simpy.Interrupt):
                yield device.receive() | env.timeout(50) if how == "interrupted or" else device.receive()

        process = env.process(child())
        yield env.timeout(1)
        process.interrupt()


@pytest.mark.parametrize("how", ["timeout", "or", "nested", "interrupted", "interrupted or"])
def test_a_wait_that_was_given_up_takes_no_message(how):
    heard = []

    def device(device):
        yield from waits_in_vain(how, device)
        yield device.env.timeout(2)
        yield from listener(heard)(device)

    with_messages_at(2, 4, device=device)
    assert heard == [(3, 2), (4, 4)]


def test_a_message_at_the_very_end_of_a_wait_is_not_missed():
    got = []

    def device(device):
        got.append((yield device.receive(timeout=1)).body)
        result = yield (wait := device.receive()) | device.env.timeout(1)
        got.append((result[wait] if wait in result else (yield device.receive(0))).body)

    with_messages_at(1, 2, device=device)
    assert got == [1, 2]


def test_a_wait_that_is_kept_serves_when_it_is_yielded_again():
    got = []

    def device(device):
        env, early = device.env, device.receive()
        yield env.timeout(1.5)
        got.append(early.value.body)
        wait = device.receive()
        while wait not in (yield wait | env.timeout(0.25)):
            yield env.timeout(1)
        got.append((env.now, wait.value.body))

    with_messages_at(1, 2, device=device)
    assert got == [1, (2.75, 2)]


def test_waits_are_served_in_order():
    got = []

    def device(device):
        waits = [device.receive() for _ in range(20)]
        yield device.env.all_of(waits)
        got.extend(wait.value.body for wait in waits)

    with_messages_at(*range(20), device=device)
    assert got == list(range(20))


@pytest.mark.parametrize("keys", [{"arrivals.period": 15, "arrivals.duration": 30}, in_rounds(15)])
def test_an_endless_protocol_uses_no_more_memory_as_it_goes_on(monkeypatch, keys):
    monkeypatch.setattr(plane, "MANY_LINES", 100)
    monkeypatch.setattr("mecnet.control.world.MANY_LINES", 100)
    kept = []

    def station(station):
        while True:
            station.send(0, "unread")
            station.record("beat", 1)
            yield station.receive(timeout=1e9) | station.env.timeout(0.02)
            station.send("bs", "to itself")
            yield station.receive(timeout=1e9)

    def device(device):
        kept.append(device)
        while True:
            yield device.env.timeout(1000)

    def idle(station):
        while True:
            yield station.receive() | station.env.timeout(0.02)

    for protocol in (station, idle):
        world = world_of(
            keys,
            station=lambda node, run=protocol: (kept.append(node), run(node))[1],
            device=device,
        )
        blocks = [world.journal.take_block() for _ in world.records()]
        assert max(block.lines for block in blocks) < 200
        assert len(kept[-2]._mailbox._waits) < 20
        if protocol is station:
            assert (
                sum(len(block.metrics) for block in blocks)
                == world.journal.counts["messages_overflowed"] + 1000
            )


def draws_of(keys, **options):
    draws = {}

    def node(node):
        draws[repr(node)] = node.random.random()
        yield from ()

    return play(RANDOM | keys, device=node, station=node, **options)[0], draws


def test_each_node_has_draws_of_its_own_which_change_no_task():
    records, draws = draws_of({})
    assert len(set(draws.values())) == 4 and draws == draws_of({})[1]
    assert draws.items() < draws_of({"devices.count": 4})[1].items()
    for other in (draws_of({"seed": 99})[1], draws_of({}, replication=1)[1]):
        assert not {*other.values()} & {*draws.values()}
    np.testing.assert_array_equal(records.delay, play(RANDOM)[0].delay)


def test_nodes_show_how_things_are_at_each_moment():
    seen = []

    def station(station):
        for _ in range(3):
            yield station.env.timeout(1)
            job = station.programs["job"]
            seen.append(
                (station.time, station.load, station.revenue, station.cpu, station.offered, job.requests)
            )

    def device(device):
        yield device.env.timeout(0.125)
        seen.append((device.number, device.station, device.cpu, device.present, device.transmitter_wait))

    events = [{"at": 2.5, "set": {"station.cpu": 1e9, "station.up": False}}]
    play(ALWAYS | {"events": events}, station=station, device=device)
    assert seen == [
        (0, "bs", 1e9, True, 0.375),
        (1, 1, 0, 2e9, ("job",), 1),
        (2, 0, pytest.approx(0.2), 2e9, ("job",), 1),
        (3, 0, pytest.approx(0.2), 1e9, (), 1),
    ]


def test_a_price_applies_from_when_it_is_set_and_devices_heed_it():
    """Offloading saves 1.5 s, less 1 s at the CPU, so a device pays up to 2.5e-10 a cycle."""

    def station(station):
        for price in (2e-10, 3e-10, 0):
            yield station.env.timeout(12.5 if not station.time else 25)
            station.set_price("job", price)

    records, _ = play({"game.policy": "threshold", "arrivals.period": 25}, station=station)
    assert records.payment == pytest.approx([0.2, 0.4, 0, 0]) and records.sent.tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize("keys, costs", [({}, 1 + 7), (in_rounds(10), 1 + 7 / 10)])
def test_a_program_waits_for_room_and_its_installation_and_is_paid_for_once(keys, costs):
    """The old program leaves the storage at 1.5 s, when its task ends."""
    ready = []

    def station(station):
        yield station.env.timeout(1)
        station.evict("job")
        station.evict("job")
        first, again = station.install("new", 1e-10), station.install("new", 2e-10)
        ready.extend([station.offered, (yield first), station.elapsed, (yield again), station.offered])
        ready.extend([(yield station.install("new", 2e-10)), station.elapsed, station.programs["new"].price])

    journal = play(SECOND | ALWAYS | keys, station=station)[1]
    assert ready == [(), True, 4.5, True, ("new",), True, 4.5, 2e-10]
    assert journal.acquisitions == pytest.approx([costs])


def test_a_program_that_is_evicted_on_its_way_ends_the_wait_and_a_run_ends_though_installing_does_not():
    ready = []

    def station(station):
        station.evict("job")
        while True:
            installed = station.install("new", 0)
            yield station.env.timeout(2)
            station.evict("new")
            ready.append((yield installed))
            yield station.env.timeout(2)

    journal = play(SECOND | {"arrivals.duration": 9}, station=station)[1]
    assert ready[:2] == [False, False] and journal.acquisitions == [1 + 3 * 7]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"controller": {"kind": "lru", "on_miss": True}, "game.pricing": "none", "programs.job.price": None},
    ],
)
def test_beside_a_controller_each_sees_all_requests_and_the_last_word_stands(keys):
    reviews, seen = [], []

    class Steady:
        period = 30

        def review(self, station):
            reviews.append((station.programs["job"].requests, station.programs["job"].price))
            return {"job": 1e-10}

    def station(station):
        for _ in range(2):
            yield station.env.timeout(25)
            station.set_price("job", 2e-10)
            seen.append(station.programs["job"].requests)

    keys = keys | ALWAYS | {"arrivals.period": 20}
    records, _ = play(keys, station=station, controller=None if "controller" in keys else Steady())
    assert seen == [2, 3]
    if "controller" in keys:
        assert records.price.tolist() == [0, 0, 2e-10, 2e-10, 2e-10]
    else:
        assert reviews == [(2, 2e-10), (1, 2e-10), (2, 1e-10)] and records.price == pytest.approx([1e-10] * 5)


def test_processes_live_on_through_rounds_in_which_every_task_stays_local():
    def station(station):
        while True:
            yield station.env.timeout(1.5)
            station.record("elapsed", station.elapsed)

    journal = play(in_rounds(2) | {"game.policy": "threshold", "programs.job.price": 1}, station=station)[1]
    assert journal.metrics == [Reading(0, 1.5, "elapsed", 1.5), Reading(1, 1, "elapsed", 3)]


def test_real_time_gives_the_same_messages():
    heard = []

    def device(device):
        while True:
            device.send("bs", None, 1e6)
            yield device.env.timeout(1.5)

    play(in_rounds(2), device=device, station=listener(heard), clock=PacedClock(1000, lambda now: None))
    assert times(heard) == pytest.approx([0.1, 1.6, 3.1])


def test_a_protocol_that_keeps_its_nodes_can_be_pickled():
    kept = []

    def station(station):
        kept.extend([station, station.env, station.programs, (yield station.receive())])

    def device(device):
        device.send("bs", device)
        yield from ()

    play(station=station, device=device)
    name, _, programs, message = pickle.loads(pickle.dumps(kept))
    assert (name, programs["job"].price, message.body) == ("station 'bs'", 1e-10, "device 0")


def test_a_deadline_runs_finally_blocks_and_frees_a_resource():
    locks, notes = [], []

    def task(task):
        locks.append(locks[0] if locks else simpy.Resource(task.env))
        try:
            with locks[0].request() as turn:
                yield turn
                notes.append(task.env.now)
                yield task.receive()
        finally:
            notes.append(task.env.now)

    play({"programs.job.deadline": 3, "programs.job.drop": True, "arrivals.period": 50}, task=task)
    assert notes == [0, 3, 50, 53]


def test_a_program_that_is_evicted_while_another_installs_must_be_installed_and_paid_for_again():
    program = {"workload": 1e9, "input": 1e6, "cost": 1, "price": 1e-10, "install_time": 10}
    back = []

    def station(station):
        station.evict("y")
        station.install("y", 0)
        yield station.env.timeout(1)
        station.evict("x")
        yield station.install("x", 0)
        back.append(station.time)

    journal = play({"programs": [program | {"name": name} for name in "xy"]}, station=station)[1]
    assert back == [20] and journal.acquisitions == [4]


def test_in_rounds_time_begins_once_the_opening_programs_are_installed():
    seen = []

    def station(station):
        for _ in range(2):
            seen.append((station.round, station.time, station.elapsed))
            yield station.env.timeout(3)

    play(in_rounds(2) | {"station.preinstalled": False, "programs.job.install_time": 7}, station=station)
    assert seen == [(0, 0, 0), (1, 1, 3)]
