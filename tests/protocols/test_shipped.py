"""Each shipped protocol, against a hand calculation or theory."""

import ast
import inspect
import math
import random
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import mecnet
from mecnet.protocols import SHIPPED, Auction, Gossip, Hedging, KeepAlive, Split, TaskGraph, TwoChoices
from mecnet.scenario.examples import bundled
from tests.support import LONG, assert_matches, standard_error

ONE_TASK = {
    "station": {"cpu": 2e9},
    "programs": [{"name": "job", "workload": 2e9, "input": 5e6}],
    "devices": {"count": 1, "cpu": 1e9},
    "radio": {"rate": 1e7},
    "game": {"pricing": "none"},
    "arrivals": {"rounds": 1},
    "run": {"replications": 1},
}
"""The task takes 2 s on its device, or 0.5 s to upload and 1 s at the station."""


def run(source, protocol, changes=None):
    return mecnet.run(mecnet.load(source, changes), protocol=protocol)


def metric(result, name):
    return result.summary["metrics"][name]["mean"]


def traced(**columns):
    return {"arrivals": {"process": "trace", "file": pd.DataFrame(columns)}, "devices.queue": False}


def with_event(at, changes):
    return traced(time=[0.0]) | {"game.belief": "expected-m", "events": [{"at": at, "set": changes}]}


def test_a_hedge_that_loses_is_cancelled():
    result = run(ONE_TASK, Hedging(delay=0.25))
    assert result.tasks.delay[0] == pytest.approx(1.5)
    runs = result.runs.set_index("place").loc["local"]
    assert (runs.start, runs.done, runs.cycles) == (0.25, False, pytest.approx(1.25e9))


def test_a_task_that_is_on_time_is_not_hedged():
    result = run(ONE_TASK, Hedging())
    assert (len(result.runs), metric(result, "hedged")) == (1, 0)


@pytest.mark.parametrize(
    ("change", "delay"), [({"station.cpu": 1e7}, 1 + 2), ({"station.up": False}, 0.6 + 2)]
)
def test_a_hedge_saves_a_task_from_a_station_that_slows_or_fails(change, delay):
    result = run(ONE_TASK, Hedging(delay=1), with_event(0.6, change) | {"game.policy": "always"})
    assert result.runs.done.tolist() == [False, True] and result.tasks.delay[0] == pytest.approx(delay)


def test_hedges_beyond_the_budget_stay_on_the_device():
    """There is credit for one copy at first, and each of the 20 tasks adds a quarter."""
    changes = {"cloud.cpu": 1.9e9, "arrivals.rounds": 20}
    places = run(ONE_TASK, Hedging(delay=0, budget=0.25), changes).runs.place
    assert ((places == "cloud").sum(), (places == "local").sum()) == (6, 14)


def test_the_best_split_ends_both_parts_together():
    result = run(ONE_TASK, Split())
    assert (result.tasks.delay[0], metric(result, "share")) == pytest.approx((6 / 7, 4 / 7))
    assert result.runs.end.tolist() == pytest.approx([6 / 7] * 2)


@pytest.mark.parametrize(("price", "delay"), [(0.99e-9, 6 / 7), (1.01e-9, 2)])
def test_a_split_is_worth_any_price_below_the_devices_own_time_for_a_cycle(price, delay):
    result = run(ONE_TASK, Split(), {"game.pricing": "fixed", "programs.job.price": price})
    assert result.tasks.delay[0] == pytest.approx(delay)


def test_splits_learn_what_crowding_costs():
    """Four equal parts x share the station and take (0.5 + 4)·x s, which is 2·(1 − x) s at x = 4/13."""
    tasks = run(ONE_TASK, Split(learning_rate=0.1), {"devices.count": 4, "arrivals.rounds": 60}).tasks
    assert tasks.delay.iloc[-1] == pytest.approx(18 / 13)


def test_a_chain_sends_only_the_data_between_its_stages():
    chain = nx.DiGraph([("filter", "infer", {"data": 0.2})])
    nx.set_node_attributes(chain, {"filter": {"work": 1, "local": True}, "infer": {"work": 3}})
    assert run(ONE_TASK, TaskGraph(chain)).tasks.delay[0] == pytest.approx(0.5 + 0.1 + 0.75)
    assert run(ONE_TASK, TaskGraph(chain, data=3)).tasks.delay[0] == pytest.approx(0.5 + 0.3 + 0.75)


def test_a_join_waits_for_both_branches():
    """The branches upload in turn from 0.2 s, for 0.125 s each, and share the CPU for their 0.4 s each."""
    runs = run(ONE_TASK, TaskGraph()).runs
    assert sorted(runs.end) == pytest.approx([0.2, 1.0, 1.125, 1.225])


def test_a_graph_with_a_cycle_is_refused():
    with pytest.raises(ValueError, match="no cycle"):
        TaskGraph(nx.DiGraph([(1, 2), (2, 1)]))


def test_winners_pay_the_highest_losing_bid_and_a_full_station_sells_nothing():
    """With cores to spare, 2 Gcycles at 1e-10 gain 2 − 1 − 0.2 s less the upload: 0.3, 0.7, 0.1 and 0.6 s."""
    bids = traced(time=[0, 0, 0, 0, 0.5, 9], input=[5e6, 1e6, 7e6, 2e6, 1e6, 1e6])
    priced = {"game.pricing": "fixed", "programs.job.price": 1e-10, "station.cores": 50}
    result = run(ONE_TASK, Auction(places=2, window=0.1, bits=0), bids | priced)
    assert result.tasks.payment.tolist() == pytest.approx([0, 0.2 + 0.3, 0, 0.2 + 0.3, 0, 0.2])
    assert result.tasks.delay.tolist() == pytest.approx([2.1, 1.2, 2.1, 1.3, 2.1, 1.2])
    assert (metric(result, "won"), metric(result, "premium")) == pytest.approx((0.5, 0.2))


def test_keep_alive_evicts_the_least_recently_used_and_whatever_has_expired():
    """The station opens with a and b. Then c displaces b, b displaces c, and b expires at 53 s."""
    programs = [{"name": name, "workload": 2e9, "input": 5e6, "install_time": 3} for name in "abc"]
    requests = traced(time=[0, 10, 15, 20, 25, 30, 60], program=list("abacabb"))
    changes = requests | {"programs": programs, "station.storage": 2, "game.policy": "always"}
    cold = np.array([0, 0, 0, 1, 0, 1, 1])
    assert run(ONE_TASK, KeepAlive(20, idle=0, timeout=9), changes).tasks.delay.tolist() == pytest.approx(
        1.5 + 3 * cold
    )


def test_keep_alive_evicts_nothing_that_is_in_demand_and_waits_no_longer_than_the_device_would_take():
    programs = [{"name": name, "workload": 2e9, "input": 5e6, "install_time": 3} for name in "ab"]
    changes = traced(time=[0, 4, 20, 24], program=list("abba"))
    changes |= {"programs": programs, "station.storage": 1, "game.policy": "always"}
    assert run(ONE_TASK, KeepAlive(idle=5), changes).tasks.delay.tolist() == pytest.approx([1.5, 2, 2 + 2, 2])


def test_keep_alive_meets_renewal_theory():
    """A cycle is an idle time of 1/λ, a cold start of c, and a warm time of (exp(λ·keep) − 1)/λ."""
    rate, start, keep = 0.5, 1.0, 2.0
    stream = {"process": "poisson", "rate": rate, "duration": 20_000 if LONG else 800}
    changes = {"arrivals": stream, "programs.job.install_time": start, "station.cores": 50}
    changes |= {"devices.queue": False, "run.replications": 8}
    summary = run(ONE_TASK, KeepAlive(keep), changes).summary
    cycle = rate * start + math.exp(rate * keep)
    assert_matches(summary["metrics"]["cold"], (1 + rate * start) / cycle, summary)
    assert_matches(summary["devices"]["delay"], 1.5 + (start + rate * start**2 / 2) / cycle, summary)


def supermarket(protocol, load, duration, stations, replications=6):
    changes = {"arrivals.rate": load, "arrivals.duration": duration, "arrivals.warmup": duration / 6}
    changes |= {"network.grid": stations, "network.reach": stations - 1, "run.replications": replications}
    summary = run("supermarket", protocol, changes).summary
    return summary["devices"]["delay"], summary


def shorter_of_two(stations, load, steps):
    """The mean delay, by Little's law, from a uniformised Markov chain of the queues' lengths alone."""
    draw, queues, present, total = random.Random(1), [0] * stations, 0, 0
    for step in range(steps):
        one = draw.randrange(stations)
        if draw.random() < load / (1 + load):
            other = (one + draw.randrange(1, stations)) % stations
            queues[one if queues[one] <= queues[other] else other] += 1
            present += 1
        elif queues[one]:
            queues[one] -= 1
            present -= 1
        total += present * (step >= steps // 2)
    return total / (steps - steps // 2) / (stations * load)


def many_stations(load):
    return sum(load ** (2**i - 2) for i in range(1, 20))


@pytest.mark.slow
def test_two_choices_take_a_little_longer_than_among_endlessly_many_stations():
    stations, load, duration, steps = (30, 0.9, 700, 20_000_000) if LONG else (10, 0.7, 200, 600_000)
    delay, summary = supermarket(TwoChoices(), load, duration, stations)
    exact = shorter_of_two(stations, load, steps)
    assert_matches(delay, exact, summary)
    assert many_stations(load) < exact < 1.1 * many_stations(load)
    assert many_stations(0.9) == pytest.approx(2.614, abs=5e-4)


@pytest.mark.slow
def test_the_shortest_queue_beats_a_random_one_until_the_loads_are_old():
    """A random choice makes each of the four stations M/M/1."""
    duration, at_random = 3000 if LONG else 300, 1 / (1 - 0.6)
    fresh, summary = supermarket(Gossip(period=0.5, choices=4), 0.6, duration / 3, stations=4)
    assert fresh["mean"] + 4 * standard_error(fresh, summary) < at_random
    old, summary = supermarket(Gossip(period=30, choices=4), 0.6, duration, stations=4, replications=12)
    assert old["mean"] - 4 * standard_error(old, summary) > at_random


def test_gossip_is_as_old_as_its_way():
    """At a random moment, a device's report is half a period and a latency old. In it, its own station's
    load is new, and the other's is as old as their reports are apart: half a period on average."""
    changes = {"network.grid": 2, "network.reach": 1, "protocol.latency": 0.2, "arrivals.duration": 60}
    changes |= {"arrivals.warmup": 5, "run.replications": 10}
    summary = run("supermarket", Gossip(period=1, choices=1), changes).summary
    assert_matches(summary["metrics"]["age"], 0.5 + 0.2 + 0.5 / 2, summary)


each_protocol = pytest.mark.parametrize("name", SHIPPED)


def shortened(name):
    scenario = mecnet.load(name, {"run.replications": 1})
    if scenario.process == "trace":
        return scenario
    rounds = scenario.process == "rounds"
    length = (
        {"arrivals.rounds": 2} if rounds else {"arrivals.duration": 40 if LONG else 3, "arrivals.warmup": 0}
    )
    return mecnet.load(scenario, length)


@pytest.mark.usefixtures("coarse")
@each_protocol
def test_a_protocol_runs_on_the_scenario_that_it_names_and_on_others(name):
    (named,) = re.findall(
        rf"mecnet compare (\S+) --protocol {name}\b", inspect.getmodule(SHIPPED[name]).__doc__
    )
    others = (
        [other for other in bundled() if not other.startswith("study")] if LONG else ["paper", "tang-wong"]
    )
    for scenario in map(shortened, [named, *others]):
        tasks = mecnet.run(scenario, protocol=SHIPPED[name]()).tasks
        assert len(tasks) and (scenario.catalogue.drop.any() or "dropped" not in set(tasks.status))


def private_uses(source):
    """The imports from within mecnet that are not of its API, and the private attributes of other objects."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("mecnet"))
        elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("mecnet")):
            yield from (a.name for a in node.names if node.module != "mecnet" or a.name not in mecnet.__all__)
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            yield from [node.attr] * (ast.unparse(node.value) != "self")


@each_protocol
def test_a_protocol_is_one_short_file_on_the_public_api(name):
    source = inspect.getsource(inspect.getmodule(SHIPPED[name]))
    assert not list(private_uses(source)) and len(source.splitlines()) <= 100


@pytest.mark.parametrize(
    "line",
    ["from mecnet.engines import clock", "from mecnet import engines", "from . import a", "task._post"],
)
def test_the_check_sees_each_private_use(line):
    assert list(private_uses(line))
