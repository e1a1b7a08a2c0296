"""A run has the same bytes on one core as on several."""

import pickle
from contextlib import nullcontext
from functools import partial

import pytest
import simpy

import mecnet
from mecnet.experiments.running import make_job, run_job
from mecnet.experiments.spreading import Workers
from mecnet.workers.pickling import dumps
from mecnet.workers.pools import Pool
from tests.experiments.test_protocols import LINK
from tests.support import POISSON

FEW = {"run.replications": 3, "arrivals.duration": 100, "devices.count": 20}
ROUNDS = {"arrivals.rounds": 50, "devices.count": 20}


class Alternate:
    def __init__(self):
        self.seen = 0

    def decide(self, task):
        self.seen += 1
        return self.seen % 2 == 0


class Booking:
    """Uses all five methods, and keeps a node, a process and a resource of the run."""

    def __init__(self):
        self.asked, self.desks = 0, {}

    def task(self, task):
        task.send(task.station, "room?", bits=1000)
        answer = yield task.receive(timeout=0.2)
        task.record("answered", answer is not None)
        share = task.random.random() if answer else 0
        yield task.run(task.station, share) & task.run("local", 1 - share)

    def device(self, device):
        device.record("luck", device.random.random())
        yield device.receive()

    def station(self, station):
        self.desks[station.name] = station, station.env.active_process, simpy.Store(station.env)
        while True:
            message = yield station.receive()
            self.asked += 1
            station.send(message.sender, True)

    def share_cpu(self, jobs, cpu):
        return [1] + [0] * (len(jobs) - 1)

    def share_uplink(self, jobs, band):
        return [0] * (len(jobs) - 1) + [1]


def files(result):
    return {name: path.read_bytes() for name, path in result._files().items()}


@pytest.fixture
def pieces(monkeypatch):
    """Stands in for a cluster: the work travels as a pickle, and ends in reverse order."""
    sent = []

    def backwards(keys, make):
        sent.extend(keys)
        return ((key, pickle.loads(dumps(make(key)))()) for key in reversed(keys))

    def open_workers(jobs, *_):
        return nullcontext(jobs and Workers(Pool(backwards), jobs, None))

    monkeypatch.setattr("mecnet.experiments.running.open_workers", open_workers)
    for module in ("workload.arrivals", "experiments.spreading"):
        monkeypatch.setattr(f"mecnet.{module}.BLOCK", 300)
    return sent


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    ("source", "changes", "options"),
    [
        ("paper", POISSON | FEW, {"engine": "fast"}),
        ("paper", POISSON | FEW | {"run.precision": 0.3, "run.record": False}, {"engine": "fast"}),
        ("paper", POISSON | FEW | {"run.replications": 1, "run.precision": 0.3}, {"engine": "fast"}),
        (
            "paper",
            POISSON | FEW | {"protocol": {"loss": 0.2, "period": 5, "log": True}},
            {"policy": Alternate()},
        ),
        # One job sets these up in two batches, and the workers one by one.
        ("seven-cells", {"run.replications": 20, "arrivals.duration": 20}, {"engine": "fast"}),
        ("flash-crowd", {"run.replications": 3}, {"engine": "fast"}),
        ("shift", FEW | {"arrivals.duration": 700, "devices.count": 4}, {}),
        ("backhaul", {"run.replications": 2, "arrivals.duration": 20, "arrivals.warmup": 2}, {}),
        ("paper", ROUNDS, {}),
        ("paper", ROUNDS | {"run.replications": 2, "run.precision": 0.05, "run.max_tasks": 4000}, {}),
        ("paper", ROUNDS | {"run.replications": 2}, {"policy": Alternate()}),
        ("paper", ROUNDS | {"game.policy": "random", "station.cores": 2}, {}),
        (
            "cell",
            ROUNDS | {"radio.sharing": "time", "station.sharing": "fcfs", "game.policy": "least-loaded"},
            {},
        ),
        ("cell", ROUNDS | {"cloud.cpu": 1e10, "run.replications": 2}, {}),
        ("cell", ROUNDS | {"radio.channels": 2, "game.policy": "always"}, {}),
    ],
)
def test_pieces_put_together_give_the_bytes_of_one_job(pieces, source, changes, options):
    run = partial(mecnet.run, mecnet.load(source, changes), **options)
    assert files(run(jobs=2)) == files(run()) and len(pieces) > 1


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    "changes",
    [
        {"arrivals.rounds": 5, "run.replications": 3},
        {"arrivals": {"process": "poisson", "rate": 0.1, "duration": 50, "warmup": 0}, "run.precision": 0.5},
    ],
)
def test_a_protocol_gives_the_bytes_of_one_job_and_its_copies_come_back(pieces, changes):
    messages = {"devices.count": 4, "protocol": {"latency": 0.01, "loss": 0.2, "log": True}}
    run = partial(mecnet.run, mecnet.load(LINK, changes | messages), protocol=Booking())
    shared, alone = run(jobs=2), run()
    assert files(shared) == files(alone) and len(pieces) > 1
    assert {"runs.parquet", "messages.parquet"} <= files(alone).keys() and alone.summary["metrics"]["luck"]
    for result in (shared, alone):
        assert [own.asked for own in result.protocols] == alone.tasks.groupby("replication").size().tolist()


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        (ROUNDS, {"engine": "fast"}),
        (ROUNDS | {"run.replications": 1}, {"policy": Alternate()}),
        (POISSON | FEW | {"run.replications": 1}, {}),
    ],
)
def test_what_cannot_be_split_stays_on_one_core(pieces, changes, options):
    job = make_job(mecnet.load("paper", changes), options.get("engine"), "simpy", options.get("policy"))
    assert job.why_one_core and run_job(job, None, False, jobs=2).summary and not pieces


class Watcher:
    period, reviews = 30, 0

    def review(self, station):
        self.reviews += 1


def test_two_processes_give_the_bytes_of_one_and_the_copies_that_ran():
    logic = {"policy": Alternate(), "controller": Watcher()}
    run = partial(mecnet.run, mecnet.load("paper", POISSON | FEW), **logic)
    shared, alone = run(jobs=2), run()
    assert files(shared) == files(alone) and logic["policy"].seen == 0
    sent = (alone.tasks.status != "local").groupby(alone.tasks.replication).sum().tolist()
    for result in (shared, alone):
        assert [(type(own), own.seen // 2) for own in result.policies] == [(Alternate, n) for n in sent]
        assert [(type(own), own.reviews) for own in result.controllers] == [(Watcher, 3)] * 3


def test_bad_input_on_a_worker_is_bad_input_here(pieces):
    class Greedy:
        period = 10

        def review(self, station):
            return {"absent": 1e-9}

    with pytest.raises(mecnet.InputError, match="no program is named 'absent'"):
        mecnet.run(mecnet.load("paper", POISSON | FEW), controller=Greedy(), jobs=2)


@pytest.mark.parametrize(
    ("options", "message"), [({"jobs": 0}, "1 or more"), ({"jobs": 2, "realtime": 1}, "one clock")]
)
def test_jobs_that_cannot_be_had_are_refused(options, message):
    with pytest.raises(mecnet.InputError, match=message):
        mecnet.run("paper", **options)


@pytest.mark.parametrize(
    ("changes", "logic"),
    [
        ({"game.policy": "never"}, "policy"),
        (POISSON | {"controller": {"kind": "lru", "period": 9}}, "controller"),
    ],
)
def test_a_run_refuses_a_choice_that_the_users_object_would_override(changes, logic):
    own = type("Own", (Alternate,), {"period": 9, "review": lambda *_: None})()
    with pytest.raises(mecnet.InputError, match=f"has no effect, since your own {logic}"):
        mecnet.run(mecnet.load("paper", changes), **{logic: own})
