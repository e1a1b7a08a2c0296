"""The theory of a curve of speed-up: against the product form written out, emulation and brute force."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import mecnet
from mecnet.analysis.measure.regret_replays import Jobs, Shared
from mecnet.game.market import Poisson, Rounds
from mecnet.game.solve import solve
from mecnet.game.theory import chains
from mecnet.game.theory.binomial import mean_of, slope_of
from mecnet.speedup import Speedup
from tests.engines import exact
from tests.game.markets import fig_7
from tests.game.stations import station
from tests.game.test_schedulers import EXPONENTIAL, best_by_brute_force, delays
from tests.support import LONG, assert_delays_match, assert_matches, assert_plan_holds, summary_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
THREADS, BATCHES = [1, 1.6, 1.9], {"contention": 0.1}
CURVES = [
    (Speedup.of_cores(3, 5), lambda n: min(n, 3)),
    (Speedup.of_cores(8, 2), lambda n: min(n, 2)),
    (Speedup.of_list(THREADS), lambda n: THREADS[min(n, 3) - 1]),
    (Speedup.of_list([1, 2, 2.5, 1.5], 6), lambda n: [1, 2, 2.5, 1.5][min(n, 4) - 1]),
    (Speedup.of_list([1, 4, 5]), lambda n: [0.5, 2, 2.5][min(n, 3) - 1]),
    (Speedup.of_contention(0.1), lambda n: n / (1 + 0.1 * (n - 1))),
    (Speedup.of_contention(0.1, 4), lambda n: min(n, 4) / (1 + 0.1 * (min(n, 4) - 1))),
    (Speedup.of_contention(1.5, 3), lambda n: min(n, 3) / (1 + 1.5 * (min(n, 3) - 1))),
]


def test_the_values_of_the_product_form():
    assert delays([1], [1], 1.2, speedup=Speedup.of_list(THREADS)) == pytest.approx(1.84396, abs=5e-6)
    assert delays([1], [1], 5, speedup=Speedup.of_contention(0.1)) == pytest.approx(2)


def test_one_task_in_service_gives_pollaczek_and_khinchines_wait():
    assert delays([0.5, 0.5], [1, 3], 0.25, speedup=Speedup.of_cores(1, 1)) == pytest.approx([2.25, 4.25])
    assert delays([1], [1], 3.2, speedup=Speedup.of_cores(4, 4), workloads=(EXPONENTIAL,)) == pytest.approx(
        1.74554, abs=5e-6
    )


@pytest.mark.parametrize(("speedup", "curve"), CURVES)
@pytest.mark.parametrize(("share", "places"), [(0.7, None), (0.7, 2), (1.0, 9), (1.8, 9)])
def test_each_chain_is_its_product_form(speedup, curve, share, places):
    assert speedup.capacity == pytest.approx(curve(10**12))
    load, count = share * speedup.capacity, np.arange((places or 600) + 1)
    rates = np.array([curve(n) for n in count[1:]])

    def met(chances, others):
        """By Little's law, from the chances of each number of tasks and the rates of arrival."""
        admitted = chances[:-1] @ others[:-1]
        waiting = chances @ np.maximum(count[: len(chances)] - speedup.concurrency, 0)
        refused = chances[-1] * others[-1] / (chances @ others)
        return pytest.approx((chances @ count[: len(chances)] / admitted - 1, refused, waiting / admitted))

    weights = np.append(1, np.cumprod(load / rates))
    assert chains.poisson(speedup, load, places) == met(weights / weights.sum(), np.full(count.size, load))
    births = share * (12 - count[: (places or 12) + 1]) / 4
    weights = np.append(1, np.cumprod(births[:-1] / rates[: births.size - 1]))
    assert chains.closed(speedup, 11, share, 4, places) == met(weights / weights.sum(), births)


@pytest.mark.parametrize(("speedup", "curve"), CURVES)
def test_the_hinges_give_the_mean_slowdown_among_a_binomial_number(speedup, curve):
    chance, count = np.array([0.0, 0.1, 0.6, 1.0]), np.arange(8)
    slowdown = np.array([(n + 1) / curve(n + 1) for n in count])
    mean = stats.binom.pmf(count, 7, chance[:, None]) @ slowdown
    assert slowdown[0] + mean_of(speedup.hinges(), 7, chance) == pytest.approx(mean)
    rise = stats.binom.pmf(count[:-1], 6, chance[:, None]) @ np.diff(slowdown)
    assert slope_of(speedup.hinges(), 7, chance) == pytest.approx(rise)


def test_a_stream_must_bring_less_than_the_curves_last_value():
    falling = Speedup.of_list([1, 2, 0.5])
    assert math.isfinite(chains.poisson(falling, 0.49).congestion)
    assert math.isinf(chains.poisson(falling, 0.5).congestion)


def served(process, shape, speedup, concurrency=None, cores=2, tasks=100_000, load=0.6):
    """`cores` is about what the curve can do."""
    scenario = station(process, "processor", cores, shape, load, tasks)
    scenario["station"] |= {"cores": 1, "speedup": speedup, "concurrency": concurrency}
    return scenario


@pytest.mark.parametrize(
    ("process", "shape", "speedup", "concurrency", "cores"),
    [
        ("poisson", "constant", THREADS, None, 2),
        ("poisson", "lognormal", BATCHES, None, 8),
        ("poisson", "choice", [0.5, 3, 2], None, 2),
        ("poisson", "one exponential", BATCHES, 4, 3),
        ("closed", "choice", [2, 3, 2.5], None, 4),
        ("closed", "one exponential", THREADS, 2, 3),
        ("rounds", "exponential", [1, 1.2, 3, 2], None, 1),
    ],
)
def test_the_exact_formula_holds(process, shape, speedup, concurrency, cores):
    assert_delays_match(summary_of(served(process, shape, speedup, concurrency, cores)), "queueing")


@pytest.mark.parametrize(("speedup", "concurrency"), [(THREADS, None), (BATCHES, 3)])
def test_the_exact_formula_holds_in_simpy(speedup, concurrency):
    scenario = served("poisson", "one exponential", speedup, concurrency, tasks=300_000 if LONG else 30_000)
    assert_delays_match(summary_of(scenario, engine="simpy"), "queueing")


def test_the_exact_formula_holds_under_a_limit_on_admission():
    summary = summary_of(
        served("poisson", "one exponential", THREADS, 2, load=1),
        {"protocol.admission": 5, "devices.queue": False},
    )
    assert_delays_match(summary, "queueing")
    assert_matches(summary["refused"], summary["predicted_refused"], summary)


@pytest.mark.parametrize(
    ("process", "shape", "formula", "within"),
    [
        ("poisson", "constant", "queueing", 0.1),
        ("closed", "exponential", "queueing", 0.15),
        ("rounds", "constant", "queueing", 0.1),
        ("rounds", "constant", "transient", 0.03),
    ],
)
def test_under_a_limit_other_workloads_get_an_approximation(process, shape, formula, within):
    summary = summary_of(served(process, shape, BATCHES, 4, cores=3))
    assert summary["predictions"][formula]["status"] == "approximation"
    for program in summary["programs"]:
        assert program["predicted"][formula] == pytest.approx(program["edge_delay"]["mean"], rel=within)


def test_a_limit_that_the_devices_cannot_reach_leaves_the_formula_exact():
    assert_delays_match(summary_of(served("closed", "constant", THREADS, 20)), "queueing")


@pytest.mark.parametrize(("speedup", "status"), [(BATCHES, "bound"), ([1, 1.1, 3], "approximation")])
def test_starting_together_is_the_worst_case_only_under_a_convex_slowdown(speedup, status):
    summary = summary_of("paper", {"station.speedup": speedup, "arrivals.rounds": 50})
    assert summary["predictions"]["queueing"]["status"] == status
    assert summary["predictions"]["expected_m"]["status"] == status


@pytest.mark.parametrize("concurrency", [None, 2])
def test_the_transient_formula_follows_a_curve(concurrency):
    summary = summary_of("paper", {"station": {"speedup": THREADS, "cpu": 6e7, "concurrency": concurrency}})
    for program in summary["programs"][:2]:
        assert program["predicted"]["transient"] == pytest.approx(program["edge_delay"]["mean"], rel=0.05)


def test_a_list_that_counts_cores_gives_their_results():
    keys = {"station.cpu": 4e7, "arrivals.rounds": 50}
    cores, curve = (
        summary_of("paper", keys | shape)
        for shape in ({"station.cores": 3}, {"station.speedup": [1, 2, 3, 3]})
    )
    assert curve == cores


@pytest.mark.parametrize(
    ("belief", "process", "speedup", "certified"),
    [
        ("queueing", Poisson(0.1, 30), Speedup.of_contention(0.3), True),
        ("expected-m", Rounds(), Speedup.of_contention(0.3), True),
        ("queueing", Poisson(0.1, 30), Speedup.of_list(THREADS), False),
        ("queueing", Poisson(0.1, 30), Speedup.of_contention(0.3, 2), False),
        ("expected-m", Rounds(), Speedup.of_list(THREADS), False),
    ],
)
def test_a_plan_is_certified_only_under_a_linear_curve_and_is_as_good_as_brute_force(
    belief, process, speedup, certified
):
    given = fig_7(process=process, speedup=speedup, storage=3, cost=0)
    plan = solve(given, belief=belief)
    assert (plan.gap is not None and plan.gap <= 1e-7) == certified
    assert plan.profit >= best_by_brute_force(given, belief, plan) * (1 - (2e-7 if certified else 1e-4))


@pytest.mark.parametrize(
    "keys", [{"station.speedup": THREADS}, {"station.speedup": BATCHES, "station.concurrency": 2}]
)
def test_a_network_plans_under_a_curve(keys):
    stations = "competing" if LONG else "alone"
    summary = summary_of(
        "competition", keys | {"arrivals.duration": 200, "run.replications": 10, "game.stations": stations}
    )
    assert all(station["converged"] for station in summary["plan"]["stations"])
    assert_plan_holds(summary)


@pytest.mark.parametrize(("speedup", "curve"), [pair for pair in CURVES if not pair[0].superlinear])
def test_regrets_replay_is_exact_under_a_curve(speedup, curve):
    rng, limit = (
        np.random.default_rng(1),
        None if math.isinf(speedup.concurrency) else int(speedup.concurrency),
    )
    for _ in range(25):
        start, work = np.sort(rng.integers(0, 12, 12)) / 10, rng.integers(1, 9, 12) / 10
        tasks = [
            (*pair, 0, None, False) for pair in zip(start.tolist(), [0] * 12, work.tolist(), strict=True)
        ]
        own, patience = int(rng.integers(12)), rng.uniform(0.1, 4)
        with_it, without = (
            np.array(exact.finishes(those, "processor", 1, lambda n: Fraction(curve(n)), limit))
            for those in (tasks, tasks[:own] + tasks[own + 1 :])
        )
        rest, now = np.delete(np.arange(12), own), start[own]
        ran = Jobs(0 * rest, rest, start[rest], without, work[rest], 0.0 * rest)
        if len(ran := ran.take((ran.finish >= now) & (ran.start <= now + patience))):
            found = Shared(ran, speedup, now + patience).delay(now, work[own], 0.0, own, patience)
            assert min(found, patience) == pytest.approx(min(with_it[own] - now, patience))


def test_regret_is_unknown_where_one_more_task_speeds_the_others_up():
    regret = summary_of("paper", {"station.speedup": [1, 3], "arrivals.rounds": 20})["devices"]["regret"]
    assert regret["share_local"] is None and "faster" in regret["unknown"]


def test_informed_devices_take_the_largest_group_that_pays():
    """A cycle takes 1, 2 and 1 ns among one, two and three tasks, and each device would save 1.5 ns."""
    scenario = {
        "station": {"cpu": 1e9, "speedup": [1, 1, 3]},
        "programs": [{"name": "job", "workload": 1e9, "price": 0}],
        "devices": {"count": 3, "cpu": 1e8, "theta": 1.5e-9},
        "game": {"pricing": "fixed", "policy": "informed"},
        "arrivals": {"rounds": 2},
    }
    assert set(mecnet.run(mecnet.load(scenario)).tasks.status) == {"edge"}
