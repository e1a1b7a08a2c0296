"""A user's `share_cpu` and `share_uplink`: against hand calculations, the built-in schedulers and theory."""

import inspect
import math

import numpy as np
import pandas as pd
import pytest

import mecnet
from tests.support import LONG, assert_matches, few

pytestmark = pytest.mark.usefixtures("coarse")

MBIT = 1e6


class Cpu:
    def __init__(self, rule):
        self.share_cpu = rule


class Band:
    def __init__(self, rule):
        self.share_uplink = rule


def equally(jobs, server):
    return [min(1, getattr(server, "cores", 1) / len(jobs))] * len(jobs)


def first_by(key):
    return lambda jobs, cpu: dict.fromkeys(sorted(jobs, key=key)[: cpu.cores], 1)


def newest(jobs, server):
    return {jobs[-1]: 1}


def scenario(times, seconds=1.0, mbits=0.0, program=None, **changes):
    """Tasks of so many seconds on a core of 1 GHz, each from its own device over a band of 1 Mbit/s."""
    trace = pd.DataFrame(
        {"time": times, "workload": np.multiply(seconds, 1e9), "input": np.multiply(mbits, MBIT)}
    )
    tables = {
        "station": {"cpu": 1e9},
        "programs": [{"name": "job"} | (program or {})],
        "devices": {"count": len(times), "cpu": 1e8, "queue": False},
        "radio": {"rate": MBIT, "power": 2, "sharing": "time"},
        "game": {"pricing": "none", "policy": "always"},
        "arrivals": {"process": "trace", "file": trace.assign(device=range(len(times)))},
        "run": {"replications": 1},
    }
    return mecnet.load(tables, {key.replace("__", "."): value for key, value in changes.items()})


def ends(source, protocol):
    return mecnet.run(source, protocol=protocol).tasks.finish.tolist()


def assert_same_records(source, built_in, protocol):
    usual = mecnet.run(mecnet.load(source, built_in), engine="simpy")
    own = mecnet.run(mecnet.load(source, built_in), protocol=protocol)
    pd.testing.assert_frame_equal(own.tasks[usual.tasks.columns], usual.tasks, rtol=1e-8, atol=1e-9)
    return own, usual


def use(result, key):
    return [station[key]["mean"] for station in result.summary["stations"]]


def test_weights_divide_a_core():
    """The first runs alone for 1 s, and then at a quarter until the second's 1.5 s are done, at 3 s."""
    weighted = Cpu(lambda jobs, cpu: [0.25, 0.75] if len(jobs) == 2 else [1])
    assert ends(scenario([0, 1], [2, 1.5]), weighted) == pytest.approx([3.5, 3])


def test_a_cpus_rule_sees_its_jobs_in_order_of_joining_and_up_to_date():
    seen = []

    def rule(jobs, cpu):
        seen.append(
            (cpu, [(j.program, j.device, j.joined, j.amount, j.left, j.deadline, j.tag) for j in jobs])
        )
        return newest(jobs, cpu)

    source = scenario([0, 0.5], [2, 1], [1, 0], {"deadline": 9}, station__cores=2)
    assert ends(source, Cpu(rule)) == [3, 1.5 + 2]
    name = seen[0][0].station
    assert [cpu for cpu, _ in seen] == [
        mecnet.CpuView(time=t, station=name, speed=1e9, cores=2) for t in (0.5, 1, 3)
    ]
    assert [jobs for _, jobs in seen] == [
        [("job", 1, 0.5, 1e9, 1e9, 9.5, None)],
        [("job", 1, 0.5, 1e9, 0.5e9, 9.5, None), ("job", 0, 1, 2e9, 2e9, 9, None)],
        [("job", 1, 0.5, 1e9, 0.5e9, 9.5, None)],
    ]


@pytest.mark.parametrize(
    "rule",
    [
        lambda jobs, cpu: [job is jobs[-1] for job in jobs],
        lambda jobs, cpu: np.arange(len(jobs)) == len(jobs) - 1,
        lambda jobs, cpu: (np.float32(job is jobs[-1]) for job in jobs),
        lambda jobs, cpu: pd.Series([0] * (len(jobs) - 1) + [1]),
        lambda jobs, cpu: [-1e-17] * (len(jobs) - 1) + [1 + 1e-9],
        lambda jobs, cpu: {jobs[-1]: 1},
    ],
)
def test_a_rule_may_answer_in_any_plain_form(rule):
    assert ends(scenario([0, 1], [2, 2]), Cpu(rule)) == [4, 3]


def test_rounding_in_the_sum_gives_no_extra_work():
    assert ends(scenario([0, 0]), Cpu(lambda jobs, cpu: [0.5000002] * len(jobs))) == pytest.approx(
        [2, 2], 1e-12
    )


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        ([0.6, 0.6], "add up to 1.2, which exceeds the 1"),
        ([1.5, 0], r"jobs\[0\] a share of 1.5"),
        ([1, -0.1], r"jobs\[1\] a share of -0.1"),
        ([math.nan, 0], "a share of nan"),
        (["1", 0], "a share of '1'"),
        ([1], "returned 1 for 2"),
        (None, "a list of shares, or a dict by job, not None"),
        (0.5, "a list of shares"),
        ({0, 1}, "a list of shares"),
        ({0: 1}, "a share for 0, which is not in jobs"),
    ],
)
@pytest.mark.parametrize("kind", [Cpu, Band])
def test_a_bad_answer_names_the_rules_line(kind, answer, complaint):
    def rule(jobs, server):
        return answer if len(jobs) == 2 else [1]

    line = inspect.getsourcelines(rule)[1]
    with pytest.raises(
        mecnet.InputError, match=rf"test_sharing.py:{line}, in .*rule, at 0.5 s: .*{complaint}"
    ):
        ends(scenario([0, 0.5], mbits=float(kind is Band)), kind(rule))


def test_an_error_within_a_rule_names_its_line():
    def rule(jobs, cpu):
        jobs[0].left = 0

    with pytest.raises(mecnet.InputError, match=f"py:{inspect.getsourcelines(rule)[1] + 1}.*cannot assign"):
        ends(scenario([0]), Cpu(rule))


def test_a_rule_may_not_reshare():
    class Circular:
        def station(self, station):
            self.node = station
            yield station.env.timeout(1)

        def share_cpu(self, jobs, cpu):
            self.node.reshare()

    with pytest.raises(mecnet.InputError, match=r"share_cpu.*may not start, cancel or reshare"):
        ends(scenario([0, 1], mbits=1), Circular())


def in_pairs(jobs, server):
    return [0.5, 0.5] + [0] * (len(jobs) - 2) if len(jobs) > 1 else [0]


def test_a_rule_may_leave_the_cpu_idle_which_is_no_busy_time():
    result = mecnet.run(scenario([0, 3]), protocol=Cpu(in_pairs))
    assert result.tasks.finish.tolist() == [5, 5]
    assert result.summary["utilisation"]["mean"] == pytest.approx(2 / 6)  # The trace counts as 6 s long.


@pytest.mark.parametrize("kind", [Cpu, Band])
def test_idling_for_ever_names_the_rule(kind):
    with pytest.raises(
        mecnet.InputError, match=r"test_sharing.py:\d+, in in_pairs: gave no share to any job"
    ):
        ends(scenario([0, 3, 9], mbits=1), kind(in_pairs))


def test_a_job_with_no_share_is_dropped_at_its_deadline():
    source = scenario([0, 3], program={"deadline": 2, "drop": True})
    tasks = mecnet.run(source, protocol=Cpu(in_pairs)).tasks
    assert (tasks.status.tolist(), tasks.finish.tolist()) == (["dropped"] * 2, [2, 5])


def test_a_station_that_reshares_makes_a_round_robin():
    class RoundRobin:
        turn = 0

        def station(self, station):
            while True:
                yield station.env.timeout(0.4)
                self.turn += 1
                station.reshare()

        def share_cpu(self, jobs, cpu):
            return {jobs[self.turn % len(jobs)]: 1}

    # The first has the slices from 0, 0.8 and 1.6 s, and needs half of the last.
    assert ends(scenario([0, 0], [1, 2]), RoundRobin()) == pytest.approx([1.8, 3])


def test_a_job_that_ends_as_another_joins_is_not_stranded():
    """0.1 + 0.2 is a hair after 0.3, so that the first job has a few millionths of a cycle left."""
    assert ends(scenario([0, 0.1, 0.3], [0.05, 0.2, 5]), Cpu(newest)) == pytest.approx([0.05, 0.3, 5.3])


def test_a_rule_is_asked_again_when_the_speed_changes():
    """It runs the job so as to end at its deadline, whatever the speed."""
    just_in_time = Cpu(lambda jobs, cpu: [job.left / (job.deadline - cpu.time) / cpu.speed for job in jobs])
    events = [{"at": 1, "set": {"station.cpu": 5e8}}]
    assert ends(scenario([0, 5], program={"deadline": 4}, events=events), just_in_time) == pytest.approx(
        [4, 9]
    )


def test_the_rule_replaces_the_scenarios_scheduler_but_not_the_clouds():
    assert ends(scenario([0, 1], [2, 2], station__sharing="fcfs"), Cpu(newest)) == [4, 3]
    cloud = scenario([0, 1], [2, 2], cloud={"cpu": 1e9, "cores": 1}, game__policy="cloud")
    assert ends(cloud, Cpu(newest)) == [3, 4]


BUSY = {
    "station": {"cpu": 1e9, "cores": 2},
    "programs": [
        {"name": "short", "workload": {"dist": "exponential", "mean": 5e8}, "input": 2e5, "deadline": 2,
         "drop": True, "priority": 1},
        {"name": "long", "workload": 2e9, "input": {"dist": "exponential", "mean": 1e6}, "deadline": 9},
        {"name": "calm", "workload": 1e9, "input": 5e5},
    ],
    "devices": {"count": 8, "cpu": 2e8},
    "radio": {"bandwidth": 2e5, "power": 0.2, "noise": "-114 dBm", "radius": 250, "sharing": "time"},
    "game": {"pricing": "none", "policy": "always"},
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 1500 if LONG else 120},
    "events": [
        {"at": 30, "set": {"station.cpu": 8e8}},
        {"at": 60, "set": {"station.up": False}},
        {"at": 65, "set": {"station.up": True, "station.cpu": 1.2e9}},
    ],
    "run": {"replications": 1},
}  # fmt: skip
ROUNDS = {"arrivals.process": "rounds", "arrivals.rounds": 15, "events": None}


@pytest.mark.parametrize(
    ("changes", "rule"),
    few(
        [
            ({}, equally),
            (ROUNDS, equally),
            ({"station.sharing": "fcfs"}, first_by(lambda job: 0)),
            ({"station.sharing": "priority"}, first_by(lambda job: job.program != "short")),
            ({"station.sharing": "edf"}, first_by(lambda job: job.deadline)),
            ({"station.sharing": "srpt"}, first_by(lambda job: job.left)),
            ({"station.concurrency": 3}, equally),
            ({"station.cores": None, "station.speedup": [1, 1.6, 1.9], "station.concurrency": 4}, equally),
            ({"station.cores": None, "station.speedup": {"contention": 0.2}}, equally),
            ({"station.cores": None, "station.speedup": [1, 2.5, 2]}, equally),
        ],
        1,
        2,
        3,
        4,
        5,
        7,
    ),
)
def test_a_rule_repeats_each_built_in_scheduler_task_by_task(changes, rule):
    own, usual = assert_same_records(BUSY, changes, Cpu(rule))
    assert {"edge", "dropped"} <= set(usual.tasks.status)
    assert own.summary["rounds"] or use(own, "utilisation") == pytest.approx(use(usual, "utilisation"))


def test_under_a_curve_only_the_jobs_with_a_share_count_and_none_beats_a_core():
    curve = scenario([0, 0, 0], [1, 2, 3], station__speedup=[1, 1.5, 1.8])
    two = Cpu(lambda jobs, cpu: dict.fromkeys(jobs[:2], 1 / len(jobs[:2])))
    assert ends(curve, two) == pytest.approx([4 / 3, 8 / 3, 14 / 3])
    lopsided = Cpu(lambda jobs, cpu: dict(zip(jobs, [0.9, 0.1], strict=False)))
    assert ends(curve, lopsided)[0] == pytest.approx(1)


NR = {"radio.link": "nr", "radio.bandwidth": 5e6, "radio.uplink_share": 0.05}
CELLS = {"network": {"grid": 3, "spacing": 400}, "radio.interference": True, "radio.bandwidth": 6e5}


@pytest.mark.parametrize(
    "changes",
    few(
        [
            {},
            ROUNDS,
            {"radio.channels": 2},
            {"radio.sharing": "frequency"},
            {"radio.sharing": "frequency"} | NR,
            CELLS | {"arrivals.rate": 0.1},
            CELLS | NR | ROUNDS | {"radio.sharing": "frequency", "arrivals.rounds": 5},
        ],
        0,
        2,
        4,
        5,
    ),
)
def test_equal_shares_repeat_the_built_in_band_task_by_task(changes):
    own, usual = assert_same_records(BUSY, changes, Band(equally))
    assert usual.tasks.channel_wait.max() > 0.1
    assert own.summary["rounds"] or use(own, "uplink_use") == pytest.approx(use(usual, "uplink_use"))


def test_a_band_is_shown_in_bits_and_an_upload_that_waits_spends_nothing():
    seen = []

    def rule(jobs, band):
        seen.append((band.time, [(job.amount, job.left, job.rate) for job in jobs]))
        return newest(jobs, band)

    tasks = mecnet.run(scenario([0, 1], 0.1, [4, 2], radio__rate=2 * MBIT), protocol=Band(rule)).tasks
    assert seen[1] == (1, [(4e6, 2e6, 2e6), (2e6, 2e6, 2e6)])
    assert tasks.finish.tolist() == pytest.approx([3.1, 2.1])
    assert (tasks.channel_wait.tolist(), tasks.energy.tolist()) == ([1, 0], [2 * 2, 2 * 1])


def test_in_frequency_a_share_is_of_the_bandwidth_and_holds_all_the_power():
    """At an SNR of 3, a fifth of 1 MHz has an SNR of 15, and so carries 4 bits a hertz: 0.8 Mbit/s."""
    radio = {
        "bandwidth": 1e6, "power": 3, "noise": 1e-2, "distance": 10, "path_loss": "log-distance",
        "exponent": 2, "sharing": "frequency",
    }  # fmt: skip
    source = scenario([0, 0], 0.1, 4, radio__rate=None, radio=radio)
    tasks = mecnet.run(source, protocol=Band(lambda jobs, band: {jobs[0]: 0.2})).tasks
    assert tasks.finish.tolist() == pytest.approx([5.1, 10.1])
    assert tasks.energy.tolist() == pytest.approx([3 * 5, 3 * 5])


def test_a_rule_shares_a_band_that_the_scenario_does_not_and_says_so():
    result = mecnet.run(scenario([0, 0], 0.1, 1, radio__sharing=None), protocol=Band(newest))
    assert result.tasks.finish.tolist() == pytest.approx([2.1, 1.1])
    assert any("radio.sharing is 'time' here" in warning for warning in result.summary["warnings"])


def test_a_rule_with_no_band_to_divide_is_refused(tmp_path):
    with pytest.raises(mecnet.InputError, match=r"radio: missing, so Band\.share_uplink has no band"):
        mecnet.run("paper", protocol=Band(equally))
    (link := tmp_path / "link.csv").write_text("time,rate (Mbit/s)\n0,1\n1,2\n")
    measured = scenario([0], radio__rate=None, radio__sharing=None, radio__trace=str(link), mbits=1)
    with pytest.raises(mecnet.InputError, match=r"radio\.trace: .* has no band"):
        mecnet.run(measured, protocol=Band(equally))


def test_messages_are_jobs_and_tags_reach_both_rules():
    class MessagesFirst:
        def __init__(self):
            self.tags, self.heard = set(), None

        def task(self, task):
            if task.time:
                task.send(task.station, "hello", bits=MBIT / 4)
            yield task.run("local") if task.time else task.run(task.station, tag="gold")

        def station(self, station):
            yield station.receive()
            self.heard = station.env.now

        def share_uplink(self, jobs, band):
            self.tags |= {("band", job.program, job.tag) for job in jobs}
            return {max(jobs, key=lambda job: job.program is None): 1}

        def share_cpu(self, jobs, cpu):
            self.tags |= {("cpu", job.program, job.tag) for job in jobs}
            return [1]

    result = mecnet.run(scenario([0, 0.5], 1, 1), protocol=MessagesFirst())
    (played,) = result.protocols
    assert (played.heard, result.tasks.finish[0]) == pytest.approx((0.75, 2.25))
    assert played.tags == {("band", "job", "gold"), ("band", None, None), ("cpu", "job", "gold")}


def test_a_cancelled_run_has_used_only_its_share():
    class GivesUp:
        def task(self, task):
            yield task.run(task.station) | task.env.timeout(1)

        def share_cpu(self, jobs, cpu):
            return [0.25]

    assert mecnet.run(scenario([0]), protocol=GivesUp()).runs.cycles.tolist() == pytest.approx([0.25e9])


def test_a_message_on_the_band_lives_on_into_the_next_round():
    class Slow:
        """A message of 5 s at half the band outlasts rounds of 4 s, in which tasks stay on their devices."""

        def device(self, device):
            device.send(device.station, None, bits=5 * MBIT)
            yield device.env.timeout(0)

        def station(self, station):
            yield station.receive()
            self.heard = station.round, station.env.now

        def share_uplink(self, jobs, band):
            return [0.5]

    changes = {
        "programs": [{"name": "job", "workload": 4e8, "input": 1}],
        "game": {"pricing": "none", "policy": "never"},
        "devices": {"count": 1, "cpu": 1e8}, "radio": {"rate": MBIT}, "arrivals": {"rounds": 4}, "events": [],
    }  # fmt: skip
    assert mecnet.run(BUSY | changes, protocol=Slow()).protocols[0].heard == pytest.approx((2, 2))


def test_the_newest_job_first_has_the_mean_delay_of_processor_sharing():
    """Equal work of 1 s at a load of 0.6 takes 1/(1 − 0.6) s. First come, first served would take 1.75 s."""
    changes = {
        "programs.job.workload": 1e9,
        "arrivals.rate": 0.6,
        "arrivals.duration": 40_000 if LONG else 2500,
    }
    summary = mecnet.run(mecnet.load("mm1", changes), protocol=Cpu(newest)).summary
    assert_matches(summary["programs"][0]["edge_delay"], 2.5, summary)
