"""Regret, against a CPU that is simulated the slow way, in exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest

from mecnet.analysis.measure.regret_replays import Jobs, Ranked, Shared, Shortest
from mecnet.speedup import Speedup
from tests.support import run

pytestmark = pytest.mark.usefixtures("coarse")

RULES = ["processor", "fcfs", "priority", "edf", "srpt"]


def exact_finishes(rule, cores, starts, works, ranks):
    """Tasks are listed in the order in which they arose, and the lowest rank runs first."""
    starts, works = [*map(Fraction, starts)], [*map(Fraction, works)]
    waiting = sorted(range(len(starts)), key=lambda task: (starts[task], task), reverse=True)
    left, finishes, now = {}, [None] * len(starts), Fraction(0)
    while waiting or left:
        best = sorted(left, key=lambda task: left[task] if rule == "srpt" else ranks[task])[:cores]
        speed = Fraction(len(best), len(left)) if rule == "processor" and left else 1
        running = list(left) if rule == "processor" else best
        step = min([left[task] / speed for task in running] + [starts[task] - now for task in waiting[-1:]])
        now += step
        for task in running:
            left[task] -= step * speed
            if not left[task]:
                finishes[task] = float(now)
                del left[task]
        while waiting and starts[waiting[-1]] == now:
            task = waiting.pop()
            left[task] = works[task]
    return finishes


@pytest.mark.parametrize("cores", [1, 2, 3])
@pytest.mark.parametrize(("rule", "kind"), [("processor", Shared), ("priority", Ranked), ("srpt", Shortest)])
def test_a_replay_is_exact_from_only_the_tasks_within_its_patience(rule, kind, cores):
    """Times are in tenths, so that ties are common and rounding blurs them."""
    rng = np.random.default_rng(cores)
    outcomes = set()
    for _ in range(120):
        starts = [Fraction(int(n), 10) for n in rng.integers(0, 40 // cores, 12)]
        works = [Fraction(int(n), 10) for n in rng.integers(1, 9, 12)]
        ranks, own = rng.choice([0, 1, math.inf], 12), int(rng.integers(12))
        now, patience = float(starts[own]), rng.uniform(0.1, 3)
        exact = exact_finishes(rule, cores, starts, works, ranks)[own] - now
        rest = np.delete(np.arange(12), own)
        columns = [[column[task] for task in rest] for column in (starts, works, ranks)]
        start, work, rank = (np.array(column, float) for column in columns)
        ran = Jobs(0 * rest, rest, start, np.array(exact_finishes(rule, cores, *columns)), work, rank)
        if len(ran := ran.take((ran.finish >= now) & (ran.start <= now + patience))):
            replay = kind(ran, Speedup.of_cores(cores), now + patience)
            found = replay.delay(now, float(works[own]), ranks[own], own, patience)
            assert min(found, patience) == pytest.approx(min(exact, patience))
            outcomes.add((exact > patience, exact > works[own] + 1e-6))
    assert {(False, True), (True, True)} <= outcomes


PROGRAMS = [
    {"name": "a", "workload": 1e9, "priority": 1, "deadline": 9, "price": 1e-10},
    {"name": "b", "workload": {"dist": "exponential", "mean": 2e9}, "deadline": 4, "price": 2e-10},
    {"name": "c", "workload": 5e8, "priority": 1, "price": 3e-10},
]
SCENARIO = {
    "station": {"cpu": 4e9},
    "programs": PROGRAMS,
    "devices": {"count": 12, "cpu": 1e9, "theta": {"dist": "uniform", "low": 4e-10, "high": 2e-9}},
    "game": {"pricing": "fixed", "belief": "expected-m"},
    "arrivals": {"rounds": 5},
    "run": {"replications": 1},
}
STREAM = {
    "arrivals": {"process": "poisson", "rate": 0.8, "duration": 6, "warmup": 1},
    "devices": SCENARIO["devices"] | {"queue": False},
}


def exact_gains(result, rule, cores, saving):
    """`saving` is what a task would save by offloading, if the CPU took no time and no money."""
    programs, gains = {program["name"]: program for program in PROGRAMS}, []
    for _, unit in result.tasks.groupby("round"):
        deadline = unit.program.map(lambda name: programs[name].get("deadline", math.inf)).astype(float)
        priority = unit.program.map(lambda name: programs[name].get("priority", 0)).astype(float)
        unit["rank"] = {"priority": -priority, "edf": unit.arrival + deadline}.get(rule, 0)
        unit["start"] = unit.arrival + unit.upload_time
        for task in unit[unit.arrival >= (result.summary["warmup"] or 0)].itertuples():
            ran = unit[(unit.status == "edge") | (unit.index == task.Index)]
            finishes = exact_finishes(rule, cores, ran.start, ran.workload / 4e9, ran["rank"].tolist())
            delay = finishes[ran.index.get_loc(task.Index)] - task.start
            if rule == "static":
                delay = task.workload / 4e9 * max(len(ran) / cores, 1)
            gain = saving(task) - delay - programs[task.program]["price"] * task.workload
            gains.append(max(-gain if task.status == "edge" else gain, 0))
    return np.array(gains)


def assert_regret_is(result, gains):
    regret = result.summary["devices"]["regret"]
    assert regret["share_local"]["mean"] > 0 and regret["unknown"] is None
    assert (regret["sampled"], regret["share"]["mean"]) == (len(gains), pytest.approx(np.mean(gains > 0)))
    assert regret["per_task"]["mean"] == pytest.approx(gains.mean())


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize(
    ("rule", "process"), [("static", {}), *((rule, process) for rule in RULES for process in ({}, STREAM))]
)
def test_regret_replays_the_stations_own_rule(rule, process, cores):
    """In rounds most uploads take no time, so the tasks join the CPU together."""
    result = run(SCENARIO | process, {"station.sharing": rule, "station.cores": cores}, "simpy")
    assert_regret_is(
        result, exact_gains(result, rule, cores, lambda task: task.local_time - task.upload_time)
    )


@pytest.mark.parametrize("process", [{}, STREAM])
def test_a_task_can_regret_staying_when_no_other_was_at_the_cpu(process):
    result = run(SCENARIO | process, {"game.policy": "never"}, "simpy")
    assert_regret_is(
        result, exact_gains(result, "processor", 1, lambda task: task.local_time - task.upload_time)
    )


def test_a_gain_counts_downloads_and_energy():
    overrides = {"downlink.rate": 1e6, "devices.kappa": 1e-27, "devices.power": 0.5}
    overrides |= {"devices.energy_weight": 0.2} | {f"programs.{name}.output": 3e5 for name in "abc"}
    result = run(SCENARIO, overrides | {"devices.theta.low": 0, "arrivals.rounds": 15}, "simpy")

    def saving(task):
        joules = 1e-27 * task.workload * 1e9**2 - 0.5 * task.upload_time
        return task.local_time - task.upload_time - 0.3 + 0.2 * joules

    assert result.summary["devices"]["regret"]["share_offloaded"]["mean"] > 0
    assert_regret_is(result, exact_gains(result, "processor", 1, saving))


@pytest.mark.parametrize(
    ("overrides", "reason", "offloading_known"),
    [
        ({"programs.a.drop": True}, "dropped", False),
        ({"devices.queue": True}, "devices.queue", False),
        ({"protocol.admission": 2}, "protocol", True),
        ({"events": [{"at": 2, "set": {"station.cpu": 1e9}}]}, "events", True),
    ],
)
def test_regret_that_cannot_be_replayed_is_null_with_the_reason(overrides, reason, offloading_known):
    regret = run(SCENARIO | STREAM, overrides, "simpy").summary["devices"]["regret"]
    assert reason in regret["unknown"]
    assert [regret[key] for key in ("share", "share_local", "per_task", "per_regret")] == [None] * 4
    assert (regret["share_offloaded"] is not None) == offloading_known
