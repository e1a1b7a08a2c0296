"""What is asked of a generated scenario under a user's protocol."""

import numpy as np
import pandas as pd
from pytest import approx

from mecnet.engines.simpy.cpu import FixedShares
from mecnet.model.records import NOWHERE
from tests.engines.steering import Repeat, play


def without_handshake_delays(draft):
    """A run has no handshake, so the built-in one must take no time. Offers may still be stale or unheard."""
    draft = draft.copy()
    if draft["protocol"]:
        draft.tables["protocol"] |= {"latency": None, "request_loss": None}
        if any("station.up" in event["set"] for event in draft["events"] or ()):
            draft.tables["protocol"] |= {"period": None, "loss": None}
    return draft


def with_losses(draft):
    """Messages take time, and some are lost in each direction."""
    draft = draft.copy()
    draft.tables["protocol"] = {"latency": 0.125, "loss": 0.2, "request_loss": 0.2} | (
        draft["protocol"] or {}
    )
    return draft


def assert_repeating_changes_nothing(setup):
    plain, repeated = play(setup), play(setup, Repeat())
    # Only a controller's figures use `hit`, so rounds leave it out for tasks that cannot be offloaded.
    columns = plain.tasks.columns.drop(["hit"] * setup.model.arrivals.rounds)
    pd.testing.assert_frame_equal(repeated.tasks[columns], plain.tasks[columns], rtol=1e-9, atol=1e-9)
    first, second = plain.world.journal, repeated.world.journal
    assert second.changes == first.changes
    for name in ("acquisitions", "busy", "band_busy", "downlink_busy", "carried"):
        assert getattr(second, name) == approx(getattr(first, name), abs=1e-9), name
    for name in ("handovers", "handovers_lost"):
        assert second.counts[name] == first.counts[name], name


class Erratic:
    """Splits, chains, races, cancels, gives up and waits for answers that may be lost, all at random."""

    def __init__(self):
        self.started = 0

    def station(self, station):
        while True:
            message = yield station.receive()
            station.send(message.sender, station.load, bits=1000)

    def task(self, task):
        self.started += 1
        random = task.random
        for _ in range(random.integers(3)):
            task.env.process(self._part(task, self._pause(task)))
        for _ in range(random.integers(4)):
            yield from self._part(task, 0)

    def _pause(self, task):
        return task.random.choice([0, 0.25, 0.5, task.random.exponential(task.local_time)])

    def _part(self, task, delay):
        random, env = task.random, task.env
        yield env.timeout(delay)
        if random.random() < 0.3:
            task.send(task.station, "load?", bits=random.choice([0, 1e4]))
            yield task.receive(timeout=0.5)
        runs = [self._run(task) for _ in range(random.integers(1, 4))]
        match random.integers(4):
            case 0:
                yield env.all_of(runs)
            case 1:
                yield env.any_of(runs)
            case 2:
                yield runs[0] | env.timeout(self._pause(task))
        for run in runs:
            if random.random() < 0.5:
                run.cancel()

    def _run(self, task):
        random, places = task.random, ("local", task.choose(), *task.places)
        choices = {
            "input": task.input * random.choice([0, 0.5, 2]),
            "output": random.choice([0, 2e5]),
            "speed": task.cpu * random.uniform(0.5, 1),
            "power": random.uniform(0.05, 0.5),
            "price": random.uniform(0, 1e-9),
        }
        given = {name: value for name, value in choices.items() if random.random() < 0.25}
        return task.run(places[random.integers(len(places))], random.choice([0.25, 0.5, 0.5, 1]), **given)


def _assert_one_at_a_time(runs, owner, start, end):
    used = runs[runs[end] > runs[start]].sort_values([*owner, start])
    assert not (used[start] < used.groupby(owner)[end].shift() - 1e-9).any(), (start, end)


def _assert_tasks_follow_from_runs(tasks, runs, protocol):
    def by_task(values):
        return np.bincount(runs.task, values, len(tasks))

    assert len(tasks) == protocol.started
    done = runs.share * runs.done
    at_one_place = done.groupby([runs.task, runs.server]).sum().groupby("task").max()
    at_one_place = at_one_place.reindex(tasks.index, fill_value=0)
    assert list(tasks.status == "dropped") == list(by_task(done) < 1)
    assert list(tasks.status == "split") == list((by_task(done) >= 1) & (at_one_place < 1))
    assert list(tasks.payment) == approx(by_task(runs.payment))
    assert not (tasks.energy < by_task(runs.energy) * (1 - 1e-9)).any()
    assert tasks.energy[np.isnan(by_task(runs.energy))].isna().all()
    assert (runs.start >= tasks.arrival[runs.task].to_numpy()).all()
    assert (runs.end <= tasks.finish[runs.task].to_numpy() + 1e-9).all()
    assert list(runs.workload) == approx(runs.share * tasks.workload[runs.task].to_numpy())


def _assert_cycles_are_the_servers(runs, world, speeds):
    """A server's busy time is its own count, in which no run's record has a part."""
    assert ((runs.cycles >= 0) & (runs.cycles <= runs.workload)).all()
    assert (runs.cycles == runs.workload)[runs.done].all()
    for number, server in enumerate(world.plane.devices.cpus.servers):
        there = runs[runs.server == number]
        if isinstance(server, FixedShares):
            rounds = there.groupby("round")
            span = (rounds.cpu_end.max() - rounds.cpu_start.min()).fillna(0)
            assert (rounds.cycles.sum() <= span * server.speed * server.speedup.peak * (1 + 1e-9)).all()
        elif speeds[number] is not None and not server.speedup.falls:
            assert there.cycles.sum() == approx(server.busy * speeds[number], rel=1e-7, abs=1), number
    local = runs[(runs.server == NOWHERE) & (runs.cycles > 0)]
    spent = local.cpu_end - local.cpu_start
    assert list(spent) == approx(local.local_time * local.cycles / local.workload, abs=1e-9)


def assert_all_is_conserved(setup):
    def count_all_work(world):
        for server in world.plane.devices.cpus.servers:
            server.window = (-np.inf, np.inf)

    scenario = setup.scenario
    tasks, runs, world = play(setup, Erratic(), prepare=count_all_work)
    protocol, devices = world.journal.protocol, world.plane.devices
    if not protocol.started:  # An event has taken all the devices away.
        assert tasks.empty and runs.empty
        return
    if not setup.model.arrivals.closed:
        drawn = ["round", "station", "device", "program", "arrival", "workload", "input", "local_time"]
        pd.testing.assert_frame_equal(tasks[drawn], play(setup).tasks[drawn])
    _assert_tasks_follow_from_runs(tasks, runs, protocol)

    changed = {change.station for change in world.journal.changes if change.what == "cpu"}
    servers = devices.cpus.servers
    speeds = [
        None if n in changed else server.speed * server.speedup.peak for n, server in enumerate(servers)
    ]
    _assert_cycles_are_the_servers(runs, world, speeds)
    owner = ["device"] if scenario.device_queues else ["task"]
    _assert_one_at_a_time(runs[runs.server == NOWHERE], owner, "cpu_start", "cpu_end")
    if not setup.model.slots:  # There, a device's uploads are in its buffer together.
        access = setup.model.access_delay.seconds if setup.model.access_delay else 0
        _assert_one_at_a_time(runs.assign(on_air=runs.upload_start + access), owner, "on_air", "upload_end")

    assert not runs.payment[~runs.done | (runs.server == NOWHERE)].any()
    for site in world.plane.sites:
        assert site.revenue == approx(runs.payment[runs.server == site.number].sum())
        assert site.load == 0 and not any(site.running.values())
    assert not (devices.in_flight or any(server.present for server in servers))
