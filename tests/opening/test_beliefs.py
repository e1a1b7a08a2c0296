import pytest

import mecnet
from mecnet import theory
from tests.support import EXPONENTIAL_THINK, FIXED, POISSON, assert_matches, run

# The equilibria at FIXED's prices, from a separate brute-force solver.
QUEUEING = {
    "rounds": ({}, [3.91928e-8, 4.348964e-8]),
    "poisson": (POISSON | {"arrivals.duration": 20_000}, [3.409438e-8] * 2),
    "closed": (
        {"arrivals.process": "closed", "arrivals.think_time": EXPONENTIAL_THINK, "arrivals.duration": 20_000},
        [2.348723e-8] * 2,
    ),
}


def deltas(overrides):
    (station,) = mecnet.solve(mecnet.load("paper", FIXED | overrides)).stations
    assert station["converged"] and station["gap"] is None
    return [program["delta"] for program in station["programs"][:2]]


@pytest.mark.parametrize("process", QUEUEING)
def test_scenarios_reach_the_reference_equilibria(process):
    overrides, expected = QUEUEING[process]
    assert deltas(overrides | {"game.belief": "queueing"}) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("process", QUEUEING)
def test_measured_beliefs_land_on_queueing_where_that_is_exact(process):
    overrides, expected = QUEUEING[process]
    together = {"devices.cpu": "1 GHz"} if process == "rounds" else {}
    assert deltas(overrides | together | {"game.belief": "measured"}) == pytest.approx(
        expected, rel=0.02, abs=0
    )


@pytest.mark.slow
def test_measured_beliefs_win_back_nearly_all_that_a_fast_cpu_can_earn():
    summary = run(
        "paper", {"station.cpu": "1 GHz", "run.compare": "reoptimised", "arrivals.rounds": 4000}
    ).summary
    paper, same, best = (
        summary["comparison"][key]["profit"] for key in ("paper_plan", "same_prices", "reoptimised")
    )
    assert paper == summary["profit"]
    assert_matches(paper, 130.325, summary)
    assert same["mean"] == pytest.approx(168, abs=0.5 + 2.04 * (same["high"] - same["mean"]))  # "About 168".
    # No plan can beat the one for a CPU that is never shared: M·Σ qL·(θ̄ - 1/fᶜ)²/(4·2θ̄) - 2.
    assert_matches(best, 100 * 1.4e8 * 9.9e-8**2 / 8e-7 - 2, summary)
    assert best["mean"] > same["low"]


def test_measured_beliefs_are_borne_out_by_fresh_tasks():
    summary = run("paper", FIXED | {"game.belief": "measured"}).summary
    for program in summary["programs"][:2]:
        assert_matches(program["edge_delay"], program["predicted"]["believed"], summary)


@pytest.mark.parametrize(
    ("method", "profit"),
    [(theory.algorithm_1, 21.82353), (theory.algorithm_2, 34.45529), (theory.gibbs_sampling, 34.45529)],
)
def test_the_papers_methods_are_callable_by_name(method, profit):
    assert method("paper").profit == pytest.approx(profit, rel=1e-5)


def test_algorithm_2_reports_that_it_was_cut_short():
    solution = theory.algorithm_2("paper", iterations=2)
    assert not solution.stations[0]["converged"] and solution.warnings


def test_baselines_cache_by_their_own_rules():
    popular, random = (
        m("paper").stations[0]["programs"] for m in (theory.most_popular_first, theory.random_caching)
    )
    assert [program["cached"] for program in popular] == [False, True, True]
    assert sum(program["cached"] for program in random) == 2


@pytest.mark.slow
def test_measured_beliefs_are_for_the_devices_there_at_the_start():
    closed = QUEUEING["closed"][0] | {"game.belief": "measured", "arrivals.duration": 2000}
    crowd = {"events": [{"at": 1999, "set": {"devices.count": 400}}]}
    assert deltas(closed | crowd) == deltas(closed)


def test_measured_beliefs_and_their_profit_allow_for_a_limit_on_admission():
    """M/M/1/3 at a load of 1.5, whose states weigh 1, 1.5, 2.25 and 3.375."""
    scenario = {
        "station": {"cpu": 1e9, "preinstalled": True},
        "programs": [{"name": "p", "workload": {"dist": "exponential", "mean": 1e9}, "price": 1e-9}],
        "devices": {"count": 10, "cpu": 1e7, "theta": 1e-7},
        "game": {"pricing": "fixed", "belief": "measured"},
        "arrivals": {"process": "poisson", "rate": 0.15, "duration": 5000},
        "protocol": {"admission": 3},
    }
    admitted, present = 1.5 * (1 - 3.375 / 8.125), (1.5 + 2 * 2.25 + 3 * 3.375) / 8.125
    (station,) = mecnet.solve(mecnet.load(scenario)).stations
    assert station["converged"]
    assert station["programs"][0]["delta"] * 1e9 == pytest.approx(present / admitted, rel=0.01)
    assert station["profit"] == pytest.approx(admitted * 5000, rel=0.005)  # The pilot's error is 0.1%.
