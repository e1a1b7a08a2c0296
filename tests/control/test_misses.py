"""Installing a program at a miss."""

from itertools import permutations

import numpy as np
import pytest

import mecnet
from mecnet.control.cold_starts import predict_hits
from mecnet.opening.stations import make_setup
from mecnet.planning.evictions import most_recent
from tests.support import LONG, assert_matches, run, write

Q = np.array([0.5, 0.3, 0.15, 0.05])


def scenario(kind, programs=None, **tables):
    programs = programs or [{}] * len(Q)
    return {
        "station": {"cpu": 1e10, "storage": 2},
        "programs": [
            {"name": name, "popularity": q, "workload": 1e9} | own
            for name, q, own in zip("abcd", Q.tolist(), programs, strict=True)
        ],
        "devices": {
            "count": 10,
            "cpu": 1e9,
            "queue": False,
            "theta": {"dist": "uniform", "low": 0, "high": 1e-9},
        },
        "arrivals": {"process": "poisson", "rate": 1, "duration": 60, "warmup": 5},
        "controller": {"kind": kind, "on_miss": True},
        "run": {"replications": 8},
    } | tables


def stack_shares(q, places):
    """LRU's stack is drawn without replacement: with two places, (a, b) has q_a·q_b/(1 - q_a)."""
    shares = np.zeros(len(q))
    for stack in map(list, permutations(range(len(q)), places)):
        shares[stack] += np.prod(q[stack] / (1 - q[stack].cumsum() + q[stack]))
    return shares


def predicted(source, overrides=None):
    return predict_hits(make_setup(mecnet.load(source, overrides)), 0)


@pytest.mark.parametrize("places", [1, 2, 5])
def test_lrus_shares_are_those_of_its_stack(places):
    q = 1 / np.arange(1, 8) ** 3
    shares, exact = most_recent(q / q.sum(), np.ones(7), places + 0.5)
    assert exact and shares == pytest.approx(stack_shares(q / q.sum(), places), rel=1e-6)


def test_ches_approximation_takes_over_smoothly():
    q = 1 / np.arange(1, 101) ** 0.8
    (small, exact), (large, also) = (most_recent(q, np.ones(100), room) for room in (50, 51))
    assert exact and not also
    assert large == pytest.approx(small, abs=0.015) and large.sum() == pytest.approx(51)


@pytest.mark.parametrize("kind", ["lru", "greedy-dual"])
def test_the_closed_form_is_predicted_and_called_exact(kind):
    shares, label = predicted(scenario(kind))
    assert label["status"] == "exact" and shares == pytest.approx(stack_shares(Q, 2))


def test_lru_meets_its_closed_form_though_most_tasks_stay_local(engine):
    """It installs at every miss, so at a cost of 1 its bill counts the misses and the opening two."""
    result = run(scenario("lru", [{"cost": 1}] * 4), engine=engine)
    tasks, hits = len(result.tasks) / 8, Q @ stack_shares(Q, 2)
    assert (result.tasks.status == "edge").mean() < 0.5 * hits
    error = np.sqrt(hits * (1 - hits) / len(result.tasks))
    assert 1 - (result.summary["acquisitions"] - 2) / tasks == pytest.approx(hits, abs=4 * error)


@pytest.mark.parametrize(
    ("kind", "programs", "status"),
    [
        ("lru", None, "exact"),
        ("lfu", None, "approximation"),
        ("lru", [{"install_time": 0.02}] * 4, "approximation"),
    ],
)
def test_each_programs_hits_are_as_predicted(kind, programs, status):
    source = scenario(kind, programs, game={"pricing": "none", "policy": "always"})
    shares, label = predicted(source)
    tasks = run(source, engine=None).tasks.query("arrival > 5")
    hits = (tasks.status == "edge").groupby([tasks.replication, tasks.program]).mean().unstack()
    assert label["status"] == status
    assert (abs(hits.mean() - shares) <= 4 * hits.sem() + 0.01 * (status != "exact")).all()


def test_a_task_that_misses_and_runs_in_the_cloud_is_no_hit(engine):
    cloud = {"cpu": 1e10, "price": 2e-10}
    result = run(scenario("lru", cloud=cloud), engine=engine)
    summary, counts = result.summary, result.tasks.query("arrival >= 5").program.value_counts()
    assert summary["predictions"]["hits"]["status"] == "exact"
    for program, share in zip(summary["programs"], stack_shares(Q, 2), strict=True):
        assert program["predicted"]["hits"] == pytest.approx(share)
        # Under LRU each task leaves its program on top of the stack, so its hits are independent.
        error = np.sqrt(share * (1 - share) / counts[program["name"]])
        assert abs(program["hits"]["mean"] - share) <= 4 * error < 0.15
    assert min(summary["tasks"]["cloud"], summary["tasks"]["edge"]) > 500
    assert_matches(summary["profit"], summary["plan"]["profit"], summary)


def test_there_is_no_prediction_when_installations_queue():
    shares, label = predicted(scenario("lru", [{"install_time": 5}] * 4))
    assert shares is None and "keep up" in label["reason"]


@pytest.mark.parametrize(
    ("kind", "programs", "wanted", "hits"),
    [
        ("lru", {}, "aabcabdb", "11100001"),
        ("lfu", {}, "aabcabda", "11101001"),
        ("lru", {"c": {"size": 2}, "d": {"size": 3}}, "abcdcab", "1100100"),
        ("lru", {"c": {"install_time": 2.5}}, "abcdacb", "1100010"),
        # a's score is 3, and each victim's raises the next one's by 1: b 1, c 2, d 3.
        ("greedy-dual", {"a": {"cost": 3}} | dict.fromkeys("bcd", {"cost": 1}), "abcda", "11001"),  # noqa: RUF024
        ("greedy-dual", {"a": {"cost": 3}} | dict.fromkeys("bcd", {"cost": 1}), "abcdba", "110000"),  # noqa: RUF024
    ],
)
def test_evictions_by_hand(tmp_path, engine, kind, programs, wanted, hits):
    """A task comes each second, and a and b are installed at first."""
    rows = (f"{time},{name},0" for time, name in enumerate(wanted + "ab" * 5))
    source = scenario(kind, game={"pricing": "none", "policy": "always"}, run={})
    source["programs"] = [{"name": name, "workload": 1e9} | programs.get(name, {}) for name in "abcd"]
    source["arrivals"] = {
        "process": "trace",
        "file": write(tmp_path, "t.csv", "time,program,upload_time", *rows),
    }
    found = run(source, engine=engine).tasks.status[: len(wanted)]
    assert "".join(str(int(status == "edge")) for status in found) == hits


def test_a_review_reprices_for_a_crowd_and_a_program_that_was_never_wanted():
    events = [{"at": 0, "set": {"arrivals.rate": 6, "programs.d.popularity": 1}}]
    overrides = {"programs.d.popularity": 0, "run.replications": 1, "arrivals.duration": 20}
    prices = []
    for period in ({}, {"controller.period": 5}):
        tasks = run(scenario("lru", events=events), overrides | period, None).tasks
        sold = tasks.query("arrival > 10 and program == 'd' and status == 'edge'")
        prices.append((sold.payment / sold.workload).mean())
    assert 4e-10 < prices[0] < 5e-10 < prices[1]


@pytest.mark.slow
def test_tasks_out_of_coverage_make_the_predicted_hits_a_bound(tmp_path):
    """A quarter of the tasks have no link, and the rest meet LRU's stack."""
    rates = write(tmp_path, "rates.csv", "rate (bit/s)", "0", *["1e8"] * 3)
    radio = {"rate": {"dist": "samples", "file": rates, "column": "rate"}}
    source = scenario(
        "lru", [{"input": 1e5}] * 4, devices={"count": 10, "cpu": 1e9, "queue": False}, radio=radio
    )
    summary = run(source, {"arrivals.duration": 2000}, engine="fast").summary
    label = summary["predictions"]["hits"]
    assert label["status"] == "bound" and "upper" in label["reason"] and "coverage" in label["reason"]
    for program, share in zip(summary["programs"], stack_shares(Q, 2), strict=True):
        assert_matches(program["hits"], 0.75 * share, summary)


def test_a_program_that_costs_nothing_stays_until_the_next_miss():
    """Misses are rare, so it is held most of the time, though it has no credit."""
    source = scenario("greedy-dual", game={"pricing": "none"})
    source["programs"] = [
        {"name": name, "popularity": q, "cost": cost, "workload": 1e9}
        for name, q, cost in zip("abc", (0.6, 0.3, 0.1), (0, 1, 1), strict=True)
    ]
    summary = run(source, {"arrivals.duration": 600 if LONG else 200}, engine="fast").summary
    assert summary["predictions"]["hits"]["status"] == "approximation"
    for program in summary["programs"]:
        assert program["predicted"]["hits"] == pytest.approx(program["hits"]["mean"], abs=0.1)


def test_hits_are_not_exact_while_the_opening_cache_lasts():
    label = predicted(scenario("lru"), {"arrivals.duration": 2, "arrivals.warmup": 0})[1]
    assert label["status"] == "approximation" and "arrivals.warmup" in label["reason"]


@pytest.mark.parametrize(("storage", "status"), [(1, "exact"), (4, "approximation")])
def test_a_closed_streams_hits_pool_exactly_only_over_like_stations(tmp_path, storage, status):
    stations = write(tmp_path, "s.csv", "name,x,y,storage", "A,0,0,1", f"B,1000,0,{storage}")
    think = {"dist": "exponential", "mean": 0.5}
    arrivals = {"process": "closed", "think_time": think, "duration": 40, "warmup": 20}
    source = scenario("lru", network={"stations": stations}, arrivals=arrivals, run={"replications": 2})
    assert run(source, engine=None).summary["predictions"]["hits"]["status"] == status
