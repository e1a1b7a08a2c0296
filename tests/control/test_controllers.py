"""The built-in controllers, their estimate of demand, and learning devices."""

import typing

import numpy as np
import pytest

import mecnet
from mecnet.control.demand_changes import SteadyRates
from mecnet.control.strategies import SCORES
from mecnet.planning.evictions import EVICTIONS
from mecnet.scenario.schema import ControllerTable
from tests.support import run

UNIFORM = {"dist": "uniform", "low": 0, "high": 1e-9}
POISSON = {"process": "poisson", "rate": 0.2, "duration": 300}
CLOSED = {"process": "closed", "think_time": {"dist": "exponential", "mean": 3}, "duration": 300}


def rivals(share=0.75, cost=20, **tables):
    """Two programs and room for one. Only about a fifth of the cached one's tasks offload."""
    return {
        "station": {"cpu": 1e10, "storage": 1},
        "programs": [
            {"name": "hot", "popularity": share, "workload": 1e9, "cost": cost},
            {"name": "cold", "popularity": 1 - share, "workload": 1e9, "cost": cost},
        ],
        "devices": {"count": 50, "cpu": 1e9, "queue": False, "theta": UNIFORM | {"low": -1e-9}},
        "arrivals": POISSON,
        "controller": {"kind": "lfu", "period": 50},
        "run": {"replications": 1},
    } | tables


def summary(scenario, overrides=None):
    return run(scenario, overrides, None).summary


def profit(scenario, overrides=None):
    return summary(scenario, overrides)["profit"]["mean"]


def paid(tasks):
    """The mean price of these tasks' offloaded cycles."""
    return tasks.payment.sum() / (tasks.workload[tasks.status == "edge"].sum() or 1)


def test_every_kind_has_its_entry():
    assert {*SCORES, *EVICTIONS, "adaptive", "none"} == set(
        typing.get_args(ControllerTable.model_fields["kind"].annotation)
    )


def test_lfu_keeps_a_favourite_that_it_only_partly_sees():
    scenario = rivals(arrivals=POISSON | {"duration": 1000})
    lfu = summary(scenario)
    assert lfu["acquisitions"] == 20
    assert lfu["profit"]["mean"] == pytest.approx(profit(scenario, {"controller.kind": "none"}))


@pytest.mark.parametrize("protocol", [None, {"request_loss": 0.7, "retries": 20, "timeout": 0.01}])
def test_lfu_finds_a_new_favourite_and_keeps_it(protocol):
    events = [{"at": 0, "set": {"programs.cold.popularity": 1.5}}]
    result = run(rivals(events=events) | ({"protocol": protocol} if protocol else {}), engine=None)
    assert result.summary["acquisitions"] == 40
    assert set(result.tasks.query("arrival > 101 and status == 'edge'").program) == {"cold"}


def test_lru_holds_a_program_as_often_as_the_last_task_wants_it():
    overrides = {"controller": {"kind": "lru", "period": 3}, "arrivals.duration": 600}
    tasks = run(rivals(cost=0), overrides, None).tasks.query("status == 'edge'")
    held = tasks.groupby(tasks.arrival // 3).program.first()
    # A period with no offloaded task is lost, and those are mostly the cold program's: 1.5 tasks against 4.8.
    share = (held == "cold").sum() / (1 - np.exp(-3 * 2.5 * 0.23)) / 200
    assert abs(share - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 200)


@pytest.mark.parametrize("kind", ["lfu", "lru"])
def test_a_baseline_buys_nothing_that_cannot_pay(kind):
    overrides = {"programs.hot.cost": 1e4, "controller.kind": kind}
    assert summary(rivals(), overrides)["acquisitions"] == 20


def test_a_baseline_without_pricing_offers_for_nothing():
    events = [{"at": 0, "set": {"programs.cold.popularity": 3}}]
    tasks = run(rivals(events=events, game={"pricing": "none"}), {"arrivals.duration": 100}, None).tasks
    assert set(tasks.query("arrival > 51 and status == 'edge'").program) == {"cold"}
    assert not tasks.payment.any()


@pytest.mark.parametrize("kind", ["adaptive", "lfu"])
@pytest.mark.parametrize(
    "overrides",
    [
        {"game.belief": "expected-m"},
        {"devices.queue": True},
        {"game.belief": "queueing", "devices.theta": 1e-9},
        {"game.pricing": "uniform", "station.preinstalled": False, "programs.hot.install_time": 7},
        {"game.policy": "never"},
        {"arrivals": CLOSED, "game.belief": "expected-m"},
        {"arrivals": CLOSED | {"think_time": 10}},
        {"protocol": {"period": 5, "loss": 0.3, "request_loss": 0.3}},
    ],
)
def test_noise_in_steady_demand_moves_no_controller(kind, overrides):
    """The programs are nearly level, and a period holds about a dozen sightings."""
    scenario = rivals(0.51, cost=2, controller={"kind": kind, "period": 2})
    controlled, left_alone = (
        run(scenario, overrides | {"arrivals.duration": 60, "controller.kind": name}, None)
        for name in (kind, "none")
    )
    assert controlled.summary["acquisitions"] == left_alone.summary["acquisitions"]
    assert paid(controlled.tasks) == pytest.approx(paid(left_alone.tasks), rel=1e-9, abs=0)
    if "protocol" not in overrides:  # There, reports of misses use up draws of the requests' losses.
        assert controlled.summary["revenue"] == left_alone.summary["revenue"]


IDENTICAL = {
    "station": {"cpu": 1e10},
    "programs": [
        {"name": "a", "popularity": 0.05, "workload": 4e9},
        {"name": "b", "popularity": 0.95, "workload": 5e8},
    ],
    "devices": {"count": 20, "cpu": 1e9, "theta": 1e-9},
    "game": {"belief": "expected-m"},
    "arrivals": POISSON | {"duration": 1000},
    "controller": {"period": 100},
    "run": {"replications": 1},
}


@pytest.mark.parametrize("rate", [0.2, 0.1])
@pytest.mark.parametrize("kind", ["adaptive", "lfu", "lru"])
def test_a_controller_keeps_the_plans_ties_among_identical_devices(kind, rate):
    """Expected-m is blind to the rate, so the best prices stay the same when it halves."""
    scenario = IDENTICAL | {"events": [{"at": 0, "set": {"arrivals.rate": rate}}]}
    none = profit(scenario, {"controller.kind": "none"})
    assert profit(scenario, {"controller.kind": kind}) == pytest.approx(none, rel=0.05)


@pytest.mark.parametrize(("before", "after"), [(10, 200), (200, 10)])
def test_a_closed_streams_crowd_is_noticed_as_it_comes_and_goes(before, after):
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 1e9}],
        "devices": {"count": after, "cpu": 1e9, "theta": UNIFORM},
        "arrivals": CLOSED,
        "run": {"replications": 1},
    }
    right = mecnet.solve(scenario).summary["stations"][0]["programs"][0]["price"]
    assert right == pytest.approx({200: 5.98e-10, 10: 4.40e-10}[after], rel=2e-3, abs=0)
    crowd = {"devices.count": before, "events": [{"at": 1, "set": {"devices.count": after}}]}
    tasks = run(scenario, crowd | {"controller.period": 20}, None).tasks.query("arrival > 100")
    # The population is known to about 4%, and the price moves by a fifth of that or less.
    assert paid(tasks) == pytest.approx(right, rel=0.03, abs=0)


def test_a_price_set_by_an_event_is_not_taken_for_a_change_in_demand():
    events = [{"at": 50.5, "set": {"programs.hot.price": 1e-8}}]
    result = run(rivals(events=events), {"controller.kind": "adaptive"}, None)
    planned = result.summary["plan"]["stations"][0]["programs"][0]["price"]
    assert paid(result.tasks.query("arrival > 100")) == pytest.approx(planned, rel=1e-9, abs=0)


def watch(rng, opening, *spells):
    steady = SteadyRates(opening, sum(periods for periods, _ in spells), 1)
    for periods, rates in spells:
        for _ in range(periods):
            steady.add(rng.poisson(rates).astype(float), np.ones(len(rates)))
    return steady


@pytest.mark.parametrize("mean", [0.05, 30])
def test_false_alarms_are_rare(mean):
    rng, rates = np.random.default_rng(1), mean / np.arange(1, 11)
    assert sum(watch(rng, rates, (30, rates)).changed for _ in range(60)) <= 6


def test_a_change_too_small_for_one_period_is_found_in_many():
    steady = watch(np.random.default_rng(1), np.ones(1), (300, np.ones(1)), (300, np.full(1, 2.0)))
    assert steady.rates == pytest.approx([2], abs=4 * np.sqrt(2 / 200))


def test_one_program_among_many_may_change_alone():
    opening = np.full(500, 2.0)
    now = np.concatenate([[40], opening[1:]])
    rates = watch(np.random.default_rng(1), opening, (20, opening), (4, now)).rates
    assert rates[0] == pytest.approx(40, abs=4 * np.sqrt(40 / 4))
    assert rates[1:].std() < np.sqrt(2 / 4)  # The counts' own.


@pytest.mark.parametrize("rate", [0.1, 1.0])
def test_learning_does_not_jump_when_identical_devices_come_to_differ(rate):
    """At the higher rate the plan has only some of the tied tasks offload."""
    scenario = {
        "station": {"cpu": 1e10},
        "programs": [{"name": "p", "workload": 1e9}],
        "devices": {"count": 20, "cpu": 1e9},
        "game": {"policy": "learning"},
        "arrivals": {"process": "poisson", "rate": rate, "duration": {0.1: 500, 1.0: 200}[rate]},
        "run": {"replications": 8},
    }
    spread = {"dist": "uniform", "low": 9e-10 * (1 - 1e-5), "high": 9e-10 * (1 + 1e-5)}
    same, near = (
        run(scenario, {"devices.theta": theta}, None)
        .tasks.assign(sent=lambda tasks: tasks.status == "edge")
        .groupby("replication")
        .sent.mean()
        for theta in (9e-10, spread)
    )
    assert abs((same - near).mean()) <= 4 * (same - near).sem() < 0.05
