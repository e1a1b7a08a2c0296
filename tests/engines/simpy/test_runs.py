"""A protocol's `task` and its runs, against hand calculations."""

import copy
import dataclasses
import inspect
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import simpy
from pytest import approx

import mecnet
from mecnet.engines.simpy.mistakes import ProtocolError
from mecnet.opening.stations import make_setup
from tests.engines.steering import Repeat, Steps, play
from tests.support import AskFirst, write

# 2 s on the device, or 0.5 s on the link and 1 s at the station, which charges 2.
ONE = {
    "station": {"cpu": 2e9},
    "programs": [{"name": "job", "workload": 2e9, "input": 5e6, "price": 1e-9}],
    "devices": {"count": 1, "cpu": 1e9, "kappa": 1e-27},
    "radio": {"rate": 1e7, "power": 0.2},
    "game": {"pricing": "fixed", "policy": "always"},
    "arrivals": {"rounds": 1},
}
CLOUD = {"cloud": {"cpu": 4e9, "latency": 0.1, "price": 2e-9}}
DROP = {"programs.job.drop": True}
# An SNR of 3 gives 2 bit/s on each hertz, and one of 15 gives 4.
PHYSICS = {
    "radio.rate": None, "radio.bandwidth": 5e6, "radio.path_loss": "log-distance", "radio.exponent": 2,
    "radio.reference_loss": 0, "radio.distance": 100, "radio.noise": 0.2e-4 / 3,
}  # fmt: skip


def played(steps, keys=None, policy=None):
    protocol = Steps(steps) if inspect.isfunction(steps) else steps
    return play(make_setup(mecnet.load(ONE, keys)), protocol, policy)


@pytest.fixture
def stream(tmp_path):
    """Gives the keys of a stream in which tasks arise at these times."""
    return lambda *times: (
        {"arrivals": None}
        | {
            "arrivals.process": "trace",
            "arrivals.file": write(tmp_path, "trace.csv", "time", *times),
        }
    )


def local(task):
    yield task.run("local")


def remote(task):
    yield task.run(task.station)


def slow(task):
    yield task.run("local", speed=5e8)


def split(task):
    yield task.run(task.station, 4 / 7) & task.run("local", 3 / 7)


def chain(task):
    yield task.run("local", 0.25)
    yield task.run(task.station, 0.75, input=1e6)


def race(task):
    yield task.run("local") | task.run(task.station)


def both(task):
    yield task.run("local") & task.run(task.station)


def half(task):
    yield task.run(task.station, 0.5)


def tenths(task):
    yield task.env.all_of([task.run("local", 0.1) for _ in range(10)])


def halves_away(task):
    yield task.run(task.station, 0.5) & task.run(task.station, 0.5)


def nothing(task):
    yield task.run(task.station, 0) & task.env.timeout(0.25)


@pytest.mark.parametrize("streams", [False, True])
@pytest.mark.parametrize(
    ("steps", "status", "delay", "energy", "payment", "cycles"),
    [
        (local, "local", 2, 2, 0, [2]),
        (remote, "edge", 1.5, 0.1, 2, [2]),
        (slow, "local", 4, 0.5, 0, [2]),
        (split, "split", 6 / 7, 0.4 / 7 + 6 / 7, 8 / 7, [8 / 7, 6 / 7]),
        (chain, "split", 1.35, 0.5 + 0.02, 1.5, [0.5, 1.5]),
        (race, "edge", 1.5, 1.5 + 0.1, 2, [1.5, 2]),
        (AskFirst(), "edge", 1.5201, 0.10002, 2, [2]),
        (both, "edge", 2, 2.1, 2, [2, 2]),
        (half, "dropped", 0.75, 0.05, 1, [1]),
        # A task has one CPU, and one transmitter: the halves join the station's CPU at 0.25 s and 0.5 s.
        (tenths, "local", 2, 2, 0, [0.2] * 10),
        (halves_away, "edge", 1.25, 0.1, 2, [1, 1]),
        (nothing, "dropped", 0.25, 0, 0, []),
    ],
)
def test_one_task(steps, status, delay, energy, payment, cycles, streams, stream):
    tasks, runs, world = played(steps, {"protocol.latency": 0.01} | (stream(0) if streams else {}))
    (task,) = tasks.itertuples()
    assert task.status == status
    assert (task.delay, task.energy, task.payment) == approx((delay, energy, payment), rel=1e-12)
    assert list(runs.cycles / 1e9) == approx(cycles, rel=1e-12)
    assert world.plane.revenue(0) == approx(payment)


def test_a_run_tells_what_it_took_and_records_its_stages():
    seen = []

    def steps(task):
        yield task.env.timeout(1)
        run = task.run("cloud", 0.5, price=1e-10, tag="mine")
        assert (run.done, run.reason, run.delay, run.triggered) == (False, None, None, False)
        value = yield run
        seen.extend([value, run, pickle.loads(pickle.dumps(run)), copy.deepcopy(value)])
        yield task.run("cloud", 0.5, input=0)
        yield task.env.timeout(1)

    tasks, runs, _ = played(steps, CLOUD)
    for view in seen[:2]:
        assert (view.done, view.reason, view.place, view.tag) == (True, None, "cloud", "mine")
        assert (view.delay, view.energy, view.cycles, view.payment) == approx((0.7, 0.05, 1e9, 0.1))
    assert seen[2:] == ["<run of 0.5 at cloud: done>", seen[0]]
    stages = runs[["start", "upload_start", "upload_end", "cpu_start", "cpu_end", "end"]].to_numpy()
    assert stages == approx(np.array([[1, 1, 1.25, 1.35, 1.6, 1.7], [1.7, 1.7, 1.7, 1.8, 2.05, 2.15]]))
    (task,) = tasks.itertuples()
    assert (task.status, task.payment, task.delay) == ("cloud", approx(2.1), approx(3.15))
    assert (task.overhead, task.edge_start) == approx((2.7, 1.8))


@pytest.mark.parametrize("sharing", ["processor", "fcfs", "srpt", "static"])
@pytest.mark.parametrize(("wait", "cycles", "energy"), [(0.25, 0, 0.05), (0.75, 0.5e9, 0.1)])
def test_a_cancelled_run_has_used_what_it_got_and_pays_nothing(sharing, wait, cycles, energy):
    def steps(task):
        run = task.run(task.station)
        yield task.env.timeout(wait)
        assert task.load == 1
        run.cancel()
        assert (task.load, run.reason, run.delay) == (0, "cancelled", wait)
        assert not (yield run).done
        run.cancel()

    tasks, runs, world = played(steps, {"station.sharing": sharing})
    assert (runs.cycles[0], runs.energy[0], tasks.energy[0]) == approx((cycles, energy, energy))
    assert (runs.upload_end[0], runs.cpu_end[0]) == approx(
        (min(wait, 0.5), wait if cycles else np.nan), nan_ok=True
    )
    assert (tasks.status[0], tasks.payment[0], world.plane.revenue(0)) == ("dropped", 0, 0)


@pytest.mark.parametrize("keys", [{}, DROP | {"programs.job.deadline": 100}])
@pytest.mark.parametrize(
    ("quitter", "waits", "ends"),
    [(0, [0, 1.9, 3.8, 3], [1, 3, 5, 7]), (1, [0, 1.9, 3.8, 2], [2, 1, 4, 6])],
)
def test_a_cancelled_local_run_frees_the_device_for_those_behind_it(quitter, waits, ends, keys, stream):
    foreseen = []

    def steps(task):
        foreseen.append(task.device_wait)
        run = task.run("local")
        yield run | task.env.timeout(1 - task.time) if task.number == quitter else run

    tasks, runs, _ = played(steps, stream(0, 0.1, 0.2, 2) | keys)
    assert foreseen == approx(waits) and list(tasks.finish) == approx(ends)
    assert tasks.device_wait[3] == approx(waits[3])
    assert runs.cycles.sum() == approx(ends[-1] * 1e9) and tasks.energy.sum() == approx(ends[-1])


def test_without_device_queues_tasks_do_not_wait_for_one_another(stream):
    assert list(played(tenths, stream(0, 0.1) | {"devices.queue": False}).tasks.delay) == approx([2, 2])


def test_at_its_deadline_a_task_ends_and_lets_go_of_what_it_holds(stream):
    class Guarded:
        lock, causes = None, ()

        def task(self, task):
            self.lock = self.lock or simpy.Resource(task.env)
            with self.lock.request() as turn:
                yield turn
                runs = task.run("local"), task.run(task.station)
                try:
                    yield runs[0] & runs[1]
                except simpy.Interrupt as interrupt:
                    self.causes += ((interrupt.cause, runs[0].reason),)
                    raise

    tasks, runs, world = played(Guarded(), stream(0, 5) | DROP | {"programs.job.deadline": 1})
    assert list(tasks.status) == ["dropped"] * 2 and list(tasks.delay) == [1, 1]
    assert list(runs.cycles) == approx([1e9] * 4) and set(runs.reason) == {"deadline"}
    assert world.journal.protocol.causes == (("deadline", "deadline"),) * 2


@pytest.mark.parametrize(("steps", "deadline", "status"), [(tenths, 2, "local"), (both, 1.75, "edge")])
def test_a_task_that_is_complete_at_its_deadline_is_not_dropped(steps, deadline, status, stream):
    tasks = played(steps, stream(0, 100.1, 1e4 / 3) | DROP | {"programs.job.deadline": deadline}).tasks
    assert set(tasks.status) == {status} and list(tasks.delay) == approx([deadline] * 3)


def test_other_processes_may_start_runs_until_the_task_ends():
    def later(task, wait):
        yield task.env.timeout(wait)
        while not (yield task.run(task.station)).done:
            pass

    def steps(task):
        task.env.process(later(task, 1))
        task.env.process(later(task, 2.5))
        yield task.run("local")

    tasks, runs, _ = played(steps, {"arrivals.rounds": 3})
    assert set(tasks.status) == {"local"} and list(runs.reason) == ["", "cancelled"] * 3
    assert list(runs.start) == [0, 1] * 3 and list(runs.cycles) == approx([2e9, 1e9] * 3)


@pytest.mark.parametrize(
    ("keys", "reason", "delay"),
    [
        ({"events": [{"at": 0.5, "set": {"station.up": False}}]}, "down", 2),
        ({"events": [{"at": 2, "set": {"station.up": False}}]}, "outage", 3),
        ({"protocol.admission": 1}, "full", 2),
        ({"station.preinstalled": False, "programs.job.install_time": 50}, "no program", 2),
        ({"radio.rate": {"dist": "choice", "values": [0, 1e7], "weights": [1, 1e-9]}}, "no coverage", 2),
    ],
)
def test_a_run_that_fails_says_why(keys, reason, delay, stream):
    told = []

    def steps(task):
        run = yield task.run(task.station)
        if task.number == 1:
            told.append((run.done, run.reason, run.delay))
            yield task.run("local")

    tasks = played(steps, stream(0, 1, 10) | keys).tasks
    assert told == [(False, reason, delay - 2)]
    assert (tasks.status[1], tasks.delay[1], tasks.payment[1]) == ("fallback", delay, 0)


def test_a_run_is_refused_once_static_shares_have_been_fixed():
    def steps(task):
        yield task.env.timeout([0, 0.25, 0.75, 3][task.device])
        yield task.run(task.station)

    tasks, runs, _ = played(steps, {"devices.count": 4, "station.sharing": "static"})
    assert list(runs.reason) == ["", "", "full", ""] and list(tasks.delay) == approx([2.5, 2.75, 0.75, 4.5])


@pytest.mark.parametrize(
    ("keys", "power", "upload"),
    [
        ({}, 1, 0.5),
        (PHYSICS, 0.2, 0.5),
        (PHYSICS, 1, 0.25),
        (PHYSICS | {"radio.sharing": "frequency"}, 1, 0.25),
    ],
)
def test_power_changes_the_rate_only_where_the_link_has_physics(keys, power, upload):
    def steps(task):
        yield task.run(task.station, power=power)

    tasks = played(steps, keys).tasks
    assert (tasks.delay[0], tasks.energy[0]) == approx((1 + upload, power * upload))


def test_a_runs_power_is_what_other_cells_hear():
    keys = PHYSICS | {
        "radio.sharing": "time",
        "radio.interference": True,
        "network": {"grid": 2, "spacing": 300},
    }

    def steps(task):
        yield task.run(task.station, power=1)

    louder, usual = played(remote, keys | {"radio.power": 1}).tasks, played(remote, keys).tasks
    columns = ["delay", "energy", "sinr_db"]
    pd.testing.assert_frame_equal(played(steps, keys).tasks[columns], louder[columns])
    assert (louder.sinr_db < 10 * math.log10(15) - 1).all() and (louder.delay < usual.delay).all()


def test_bits_of_its_own_take_their_time_on_each_link(tmp_path):
    def steps(task):
        yield task.run(task.station, input=2e6, output=1e6)

    keys = {"programs.job.input": 0, "downlink.rate": 4e6}
    assert played(steps, keys).tasks.delay[0] == approx(0.2 + 1 + 0.25)
    link = {"file": write(tmp_path, "link.csv", "time,rate", "0,1e6", "1,4e6", "9,4e6"), "unit": "bit/s"}
    keys = {"radio.rate": None, "radio.trace": link, "radio.offset": 0}
    assert played(steps, keys).tasks.delay[0] == approx(1.25 + 1)
    assert played(half, keys).tasks.delay[0] == approx(1.375 + 0.5)


@pytest.mark.parametrize(
    ("keys", "known"),
    [({"devices.kappa": None}, [None, 0.1]), ({"radio.power": None}, [1.5, None])],
)
def test_energy_that_the_scenario_does_not_give_is_unknown(keys, known):
    def steps(task):
        runs = task.run("local"), task.run(task.station)
        yield runs[1]
        runs[0].cancel()
        assert [run.energy for run in runs] == approx(known)

    assert played(steps, keys).tasks.energy.isna().all()


def test_a_closed_streams_next_task_follows_the_end_of_the_last():
    def steps(task):
        yield from race(task)
        yield task.env.timeout(0.5)

    keys = {"arrivals": None, "arrivals.process": "closed", "arrivals.think_time": 1, "arrivals.duration": 12}
    assert list(played(steps, keys).tasks.arrival) == [1, 4, 7, 10]


class Spy:
    def __init__(self):
        self.views, self.records = [], []

    def decide(self, task):
        self.views.append(task)
        return task.options[len(self.views) % len(task.options)].name if len(self.views) % 3 else False

    def outcome(self, task, record):
        self.records.append({name: getattr(record, name) for name in dir(record)})


@pytest.mark.parametrize("keys", [{}, CLOUD])
def test_a_task_shows_what_a_policy_sees_at_that_moment(keys, stream):
    shown = []

    def steps(task):
        for wait in (0, 0.3):
            shown.append(
                {field.name: getattr(task, field.name) for field in dataclasses.fields(mecnet.TaskView)}
            )
            yield task.run(task.choose(), 0.5) | task.env.timeout(wait)

    keys = keys | stream(0, 0.1, 0.2, 0.3, 0.7) | {"programs.job.deadline": 3}
    views = played(steps, keys, Spy()).world.journal.policy.views
    assert [mecnet.TaskView(**fields) for fields in shown] == views
    assert max(view.load for view in views) > 1 and max(view.device_wait for view in views) > 0
    for view in views:
        assert view.theta == approx((view.device_wait + 2 - view.transmitter_wait - 0.5) / 2e9)


def test_a_policy_beside_a_protocol_is_told_how_each_task_that_it_advised_ended(stream):
    def steps(task):
        yield task.run("local", task.number % 2 / 2) & task.run(task.choose(), 1 - task.number % 2 / 2)
        yield task.env.timeout(0.5)

    tasks, _, world = played(steps, CLOUD | stream(*range(8)), Spy())
    told = pd.DataFrame(world.journal.policy.records).sort_values("task", ignore_index=True)
    assert {"split", "local", "edge", "cloud"} & set(tasks.status) > {"split", "local"}
    columns = [name for name in tasks if name in told and name not in ("station", "program", "server")]
    pd.testing.assert_frame_equal(told[columns], tasks[columns])


def test_with_nothing_on_offer_the_threshold_says_to_stay():
    def steps(task):
        assert (task.options, task.price, task.delta) == ((), math.inf, math.inf)
        assert not task.theta >= task.price + task.delta and task.choose() == "local"
        assert (task.places, task.cpu, task.power, task.output) == ((task.station,), 1e9, 0.2, 0)
        yield task.run(task.choose())

    keys = {"programs.job.price": None, "game.pricing": "differentiated", "programs.job.cost": 1e9}
    assert list(played(steps, keys).tasks.status) == ["local"]


def test_a_controller_counts_a_task_once_however_many_runs_it_has(stream):
    class Count:
        period, seen = 10, ()

        def review(self, station):
            self.seen += ((station.programs["job"].requests, station.programs["job"].misses),)

    setup = make_setup(mecnet.load(ONE, stream(0, 2, 4, 11)))
    world = play(dataclasses.replace(setup, controller=Count()), Steps(halves_away)).world
    assert world.journal.controllers[0].seen == ((3, 0),)


def test_without_a_task_method_a_full_station_still_refuses_in_rounds():
    class Watch:
        times = ()

        def station(self, station):
            while True:
                yield station.env.timeout(0.9)
                self.times += (station.elapsed,)

    keys = {"devices.count": 3, "protocol.admission": 1, "arrivals.rounds": 2}
    tasks, _, world = played(Watch(), keys)
    assert list(tasks.status) == ["edge", "fallback", "fallback"] * 2
    assert world.journal.protocol.times == approx((0.9, 1.8, 2.7, 3.6))
    assert list(played(Repeat(), keys).tasks.status) == list(tasks.status)


@pytest.mark.parametrize(
    ("place", "arguments", "words"),
    [
        (
            "cell-1",
            {},
            "'cell-1' is out of reach of 'cell-0', whose tasks can run at local, cell-0; network.reach",
        ),
        ("cloud", {}, "has no .cloud. table"),
        ("locl", {}, "did you mean 'local'"),
        ([], {}, "the place must be a name"),
        ("local", {"share": 1.5}, "share must be from 0 to 1"),
        ("local", {"share": math.nan}, "share must be a number"),
        ("local", {"speed": 2e9}, "at most the device's task.cpu, 1e.09 Hz"),
        ("local", {"speed": 0}, "speed must be above 0"),
        ("cell-0", {"power": 0}, "power must be above 0"),
        ("cell-0", {"input": "1 MB"}, "input must be a number"),
        ("cell-0", {"output": -1}, "output must be a number"),
        ("cell-0", {"price": math.inf}, "price must be a number"),
    ],
)
def test_a_bad_argument_is_an_error_that_names_its_line(place, arguments, words):
    def steps(task):
        yield task.run(place, **arguments)

    with pytest.raises(ProtocolError, match=f"test_runs.py:{steps.__code__.co_firstlineno + 1}, .*{words}"):
        played(steps, {"network": {"grid": 2, "spacing": 500}})


@pytest.mark.parametrize(("handover", "reason", "delay"), [("follow", "", 1.75), ("drop", "lost", 1.5)])
def test_a_runs_result_follows_its_device_to_another_cell(handover, reason, delay, stream, tmp_path):
    def steps(task):
        yield task.run(task.station, output=1e6)

    keys = stream(0) | {
        "devices.count": None,
        "network.stations": write(tmp_path, "stations.csv", "name,x,y", "west,0,0", "east,100,0"),
        "network.link_rate": 4e6,
        "mobility.file": write(tmp_path, "moves.csv", "device,time,x,y", "a,0,0,0", "a,1,100,0", "a,9,100,0"),
        "mobility.handover": handover,
    }
    tasks, runs, _ = played(steps, keys)
    assert (runs.reason[0], runs.cycles[0], tasks.payment[0]) == (reason, 2e9, 0 if reason else 2)
    assert tasks.delay[0] == approx(delay, abs=1e-5)


def test_a_cancelled_upload_leaves_the_band_and_its_channel_to_others():
    def steps(task):
        run = task.run(task.station)
        yield run if task.device else task.env.timeout(0.2)

    tasks, runs, _ = played(steps, {"devices.count": 3, "radio.sharing": "time", "radio.channels": 2})
    # Device 1 has half the band until it is done at 1 s, and device 2 then lacks 0.1 s on the whole of it.
    assert list(runs.upload_end) == approx([0.2, 1, 1.1]) and list(tasks.energy) == approx([0.02, 0.1, 0.1])


@pytest.mark.parametrize(("output", "given", "bits"), [(2e6, {}, 1e6), (0, {"output": 3e6}, 3e6)])
@pytest.mark.parametrize("downlink", [1e6, 0])
def test_more_power_brings_coverage_only_where_there_is_a_downlink(output, given, bits, downlink):
    radio = {"link": "nr", "bandwidth": "20 MHz", "power": 1e-6, "noise": "-94 dBm", "distance": 500}
    rate = {"dist": "choice", "values": [downlink, 1], "weights": [1, 1e-12]}
    keys = {"radio": radio | {"rate": None}, "downlink": {"rate": rate}, "programs.job.output": output}

    def steps(task):
        yield task.run(task.station, 0.5)
        yield task.run(task.station, 0.5, power=10, **given)

    runs = played(steps, keys).runs
    assert list(runs.reason) == ["no coverage", "" if downlink else "no coverage"]
    assert not downlink or runs.end[1] - runs.cpu_end[1] == approx(bits / downlink)


def forgetful(task):
    yield task.env.timeout(1)
    task.run("local")


def forgetful_of_a_race(task):
    yield task.env.timeout(1)
    task.run("local") | task.run(task.station)


def impatient(task):
    yield task.run("local") | task.env.timeout(0)


def done_already(task):
    yield task.run("local")
    task.run(task.station)


@pytest.mark.parametrize("steps", [forgetful, forgetful_of_a_race, impatient, done_already])
def test_a_task_that_is_dropped_for_want_of_a_yield_is_counted_by_its_line(steps):
    line = f"{__file__}:{steps.__code__.co_firstlineno + 2}, in {steps.__name__}"
    counted = played(steps, {"devices.count": 3}).world.journal.unawaited
    assert counted == ({line: 3} if "forgetful" in line.split()[-1] else {})


def test_a_runs_value_can_be_cancelled_too_and_the_time_is_the_environments():
    def steps(task):
        (yield task.run("local")).cancel()
        return task.now

    with pytest.raises(ProtocolError, match=r"at 2 s: .* did you mean 'env\.now'"):
        played(steps)
