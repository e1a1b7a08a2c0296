"""The profit identity: each factor planned beside measured, and warnings that name only what differed."""

import math
from itertools import product

import pytest

import mecnet
from mecnet.analysis.judge.profit import TITLES
from tests.support import assert_matches, few, run, summary_of, warned, write

# 4,000 tasks, of which those with θ above 0.1 + 0.4 ns offload while the station is nearly idle.
STREAM = {
    "station": {"cpu": 1e10},
    "programs": [{"name": "p", "workload": 1e9, "price": 4e-10, "cost": 5}],
    "devices": {
        "count": 20,
        "cpu": 1e9,
        "theta": {"dist": "uniform", "low": 0, "high": 1e-9},
        "queue": False,
    },
    "game": {"belief": "queueing", "pricing": "fixed"},
    "arrivals": {"process": "poisson", "rate": 0.2, "duration": 1000},
    "run": {"replications": 10},
}
MOVING = {"network": {"grid": 7, "spacing": 200}, "mobility.speed": 20, "run.replications": 3}
REACH = {"network": {"grid": 3, "spacing": 200, "reach": 1}, "cloud": {"cpu": 1e10, "price": 5e-10}}
# The paper's station caches face and speech at these prices, and pays 1 for each.
ALWAYS_PAYS = 100 * (0.2 * 3e8 * 4.2126e-8 + 0.4 * 2e8 * 4.881e-8)


def side(place, which):
    values = {name: factor[which] for name, factor in place["profit_factors"].items()}
    return {name: value["mean"] if isinstance(value, dict) else value for name, value in values.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("install_time", "cloud"), few([*product([0, 2], [{}, {"cloud": {"cpu": 1e10, "price": 5e-10}}])], 1, 2)
)
def test_the_planned_profit_pays_for_every_cold_start(install_time, cloud):
    """One place is missed by 48% of 4 tasks a second. It ignores misses while it installs: Erlang's loss."""
    programs = [
        {"name": name, "popularity": share, "workload": 1e9, "cost": 0.1, "install_time": install_time}
        for name, share in (("a", 0.6), ("b", 0.4))
    ]
    cold = {"programs": programs, "station.storage": 1, "controller": {"kind": "lru", "on_miss": True}}
    summary = summary_of(STREAM, cold | cloud | {"game.pricing": "uniform", "run.replications": 4})
    planned, misses = side(summary, "planned"), 4 * 0.48
    assert planned["costs"] == pytest.approx(0.1 * (1 + 1000 * misses / (1 + misses * install_time)))
    assert summary["plan"]["profit"] == pytest.approx(planned["profit"])
    for factor in () if install_time else ("sent", "costs", "profit"):
        assert_matches(summary["profit_factors"][factor]["measured"], planned[factor], summary)


@pytest.mark.parametrize(("lost", "factors"), [(0, None), (0.5, {"paid"})])
def test_a_run_without_intervals_is_held_to_the_spread_of_a_poisson_number(lost, factors):
    """An event leaves one replication no batches. Half of the requests are lost, and their payments."""
    lone = {"run.replications": 1, "events": [{"at": 500, "set": {"arrivals.rate": 0.3}}]}
    summary = summary_of(STREAM, lone | {"protocol.request_loss": lost})
    assert summary["profit"]["low"] is None and named(summary) == factors


def test_a_listed_device_that_is_slower_than_the_rest_spends_time_uploading(tmp_path):
    """Its upload takes 4 - 2 s, which theory must not take for none because it does so at devices.cpu."""
    devices = write(tmp_path, "devices.csv", "device,x,y,cpu", "slow,0,0,250 MHz")
    network = {"stations": write(tmp_path, "stations.csv", "name,x,y", "bs,0,0"), "devices": devices}
    busy = {"devices.count": None, "devices.cpu": 5e8, "devices.theta": 2e-9, "devices.queue": True}
    summary = summary_of(STREAM, busy | {"network": network, "arrivals.rate": 0.3})
    assert summary["profit_labels"]["sent"]["status"] == "approximation"
    assert side(summary, "planned")["sent"] == pytest.approx(side(summary, "measured")["sent"], rel=0.05)


def test_a_plan_shows_the_prices_that_a_station_with_cold_starts_charges():
    programs = [{"name": name, "workload": 1e9} for name in "ab"]
    cold = {"programs": programs, "station.storage": 1, "controller": {"kind": "lru", "on_miss": True}}
    result = run(STREAM, cold | {"game.pricing": "differentiated", "run.replications": 1})
    (first,) = (each for each in result.summary["plan"]["stations"][0]["programs"] if each["cached"])
    paid = result.tasks.query(f"program == '{first['name']}' and payment > 0")["payment"]
    assert paid.min() == paid.max() == pytest.approx(first["price"] * 1e9)


def named(summary):
    """The factors that the warning or the note names, or None if there is none."""
    lines = [line for line in summary["warnings"] + summary["notes"] if "differs from the planned" in line]
    return {name for name, title in TITLES.items() if title in lines[0].partition(":")[2]} if lines else None


@pytest.mark.parametrize(
    "keys",
    [
        {},
        MOVING,
        REACH | {"protocol.admission": 1, "run.replications": 3},
        {"arrivals.process": "rounds", "arrivals.rounds": 500, "run.replications": 1},
        {"arrivals": {"process": "closed", "think_time": 2, "duration": 200}},
        {"run.replications": 1},
        {"game.policy": "random", "devices.queue": True},
    ],
)
def test_both_sides_add_up_for_the_whole_and_for_each_station(keys):
    summary = summary_of(STREAM, keys)
    for place, plan in zip(
        [summary, *summary["stations"]], [summary["plan"], *summary["plan"]["stations"]], strict=True
    ):
        for which, profit in (("planned", plan["profit"]), ("measured", place["profit"]["mean"])):
            factors = side(place, which)
            revenue = math.prod(factors[name] for name in ("tasks", "sent", "paid", "payment"))
            assert revenue - factors["costs"] == pytest.approx(profit, rel=1e-9) == factors["profit"]
        assert all(factor["measured"]["high"] is not None for factor in place["profit_factors"].values())


def test_the_factors_are_those_of_a_hand_calculation():
    """A share s offloads, with s = 1 - 0.4 - 0.1/(1 - 0.4·s), and pays 0.4 s a task."""
    summary, share = summary_of(STREAM), (1.24 - math.sqrt(1.24**2 - 0.8)) / 0.8
    expected = {
        "tasks": 4000,
        "sent": share,
        "paid": 1,
        "payment": 0.4,
        "costs": 5,
        "profit": 1600 * share - 5,
    }
    assert side(summary, "planned") == pytest.approx(expected, rel=1e-6)
    for name in ("tasks", "sent", "payment", "costs", "profit"):
        assert_matches(summary["profit_factors"][name]["measured"], expected[name], summary)
    assert {label["status"] for label in summary["profit_labels"].values()} == {"exact"}
    assert named(summary) is None


@pytest.mark.parametrize(
    ("keys", "factors"),
    [
        ({"protocol": {"request_loss": 0.3, "retries": 0}}, {"paid"}),
        ({"protocol.loss": 0.5}, {"sent"}),
        ({"protocol": {"loss": 0.5, "request_loss": 0.5, "retries": 0}}, {"sent", "paid"}),
        ({"station.preinstalled": False, "programs.p.install_time": 500}, {"sent"}),
        (MOVING | {"protocol": {"request_loss": 0.3, "retries": 0}}, {"paid"}),
        (MOVING, None),
    ],
)
def test_a_warning_names_the_factors_that_differ_and_no_cause(keys, factors):
    summary = summary_of(STREAM, keys)
    assert named(summary) == factors
    assert not warned(summary, "cause") and not warned(summary, "devices move")


def test_a_plan_from_the_quiet_half_of_a_trace_expects_too_few_tasks(tmp_path):
    trace = write(tmp_path, "trace.csv", "time", *range(0, 2000, 4), *range(2000, 4000))
    summary = summary_of(STREAM, {"arrivals": {"process": "trace", "file": trace, "history": 2000}})
    assert named(summary) == {"tasks"} and summary["plan"]["stations"][0]["gap"] is None
    assert (side(summary, "planned")["tasks"], side(summary, "measured")["tasks"]) == pytest.approx(
        (1000, 2500), rel=1e-3
    )


@pytest.mark.parametrize("network", [{}, REACH | {"run.replications": 4}])
def test_the_plan_is_summed_over_the_phases(network):
    summary = summary_of(STREAM, network | {"events": [{"at": 500, "set": {"arrivals.rate": 0.1}}]})
    planned = side(summary, "planned")
    assert planned["tasks"] == pytest.approx(3000 * len(summary["stations"])) and named(summary) is None
    assert_matches(summary["profit"], planned["profit"], summary)


@pytest.mark.parametrize(
    ("policy", "share"), [("always", 1), ("random", 0.5), ("least-loaded", 1), ("never", 0)]
)
def test_the_planned_profit_is_that_of_the_policy_in_use(policy, share):
    keys = {"game.policy": policy, "arrivals.rounds": 200}
    summary, solution = summary_of("paper", keys), mecnet.solve(mecnet.load("paper", keys))
    assert solution.profit == summary["plan"]["profit"] == pytest.approx(share * ALWAYS_PAYS - 2, rel=1e-4)
    assert_matches(summary["profit"], solution.profit, summary)
    assert solution.stations[0]["gap"] is None and named(summary) is None


@pytest.mark.parametrize("keys", [{"game.policy": "learning"}, REACH | {"game.policy": "least-loaded"}])
def test_a_policy_without_a_formula_has_no_planned_profit(keys):
    summary = summary_of(STREAM, keys | {"arrivals.duration": 50})
    assert summary["plan"]["profit"] is None and "no formula" in summary["plan"]["no_profit"]
    assert set(side(summary, "planned").values()) == {None} and side(summary, "measured")["tasks"] > 0
    assert summary["profit_labels"]["profit"]["status"] is None


@pytest.mark.parametrize(
    ("keys", "certified"),
    [
        ({}, True),
        ({"protocol.period": 5}, True),
        ({"devices.queue": True}, False),
        ({"programs.p.deadline": 1, "programs.p.drop": True}, False),
        ({"protocol.request_loss": 0.1}, False),
        ({"station.preinstalled": False}, False),
        ({"events": [{"at": 5, "set": {"station.cpu": 1e9}}]}, False),
        ({"controller": {"kind": "lru", "period": 100}}, False),
        (MOVING, False),
    ],
)
def test_a_plan_that_leaves_out_a_mechanism_has_no_gap(keys, certified):
    priced = {"game.pricing": "differentiated", "programs.p.price": None}
    gaps = [station["gap"] for station in mecnet.solve(mecnet.load(STREAM, priced | keys)).stations]
    assert [gap is not None for gap in gaps] == [certified] * len(gaps)
