"""The certified solver against brute force, and the honesty of its gap."""

from dataclasses import replace

import numpy as np
import pytest

from mecnet.game.market import Poisson
from mecnet.game.priors import LogNormalPrior, UniformPrior, from_samples
from mecnet.game.solve import price_cache, solve
from tests.game.markets import catalogue, fig_7, market, radio_cell, random_market, random_process
from tests.game.referee import Atoms, Referee, random_atoms
from tests.support import LONG

CERTIFIED = [("rounds", "expected-m"), ("poisson", "queueing"), ("poisson", "expected-m")]


def bound(plan):
    return plan.profit + plan.gap * abs(plan.profit)


def assert_optimal(referee, plan, brute):
    referee.check(plan)
    assert plan.converged
    assert plan.gap <= 1e-7
    assert bound(plan) >= brute * (1 - 1e-12)
    assert np.all(plan.offload[plan.cached] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("batch", range(10 if LONG else 1))
def test_profit_equals_that_of_enumeration_on_random_markets(batch):
    for seed in range(20 * batch, 20 * batch + 20):
        rng = np.random.default_rng(seed)
        referee = Referee(random_market(rng, rng.integers(1, 11)))
        plan, brute = solve(referee.market), referee.differentiated()
        assert_optimal(referee, plan, brute)
        assert plan.profit == pytest.approx(brute, rel=1e-6), seed


def test_a_poisson_stream_is_certified_under_queueing():
    for seed in range(30 if LONG else 10):
        rng = np.random.default_rng(seed)
        given = random_market(rng, rng.integers(1, 9), process=random_process(rng, "poisson"))
        referee = Referee(given, "queueing")
        assert_optimal(referee, solve(given, belief="queueing"), referee.differentiated())


@pytest.mark.parametrize(("process", "belief"), CERTIFIED)
def test_a_uniform_price_equals_that_of_a_fine_grid(process, belief):
    for seed in range(25 if LONG else 8):
        rng = np.random.default_rng(seed)
        referee = Referee(
            random_market(rng, rng.integers(1, 9), process=random_process(rng, process)), belief
        )
        plan, brute = solve(referee.market, pricing="uniform", belief=belief), referee.uniform()
        assert_optimal(referee, plan, brute)
        assert plan.profit == pytest.approx(brute, rel=1e-6), seed
        assert np.unique(plan.price[plan.cached]).size <= 1


@pytest.mark.parametrize(("process", "belief"), CERTIFIED[:2])
@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
@pytest.mark.parametrize("dependent", [False, True])
def test_atoms_are_priced_at_least_as_well_as_by_brute_force(process, belief, pricing, dependent):
    for seed in range(40 if LONG else 15):
        rng = np.random.default_rng(seed)
        curves = [random_atoms(rng, dependent) for _ in range(rng.integers(1, 5))]
        priors = [curve.prior for curve in curves]
        referee = Referee(
            random_market(rng, len(curves), priors, process=random_process(rng, process)), belief, curves
        )
        brute = referee.uniform() if pricing == "uniform" else referee.on_atoms()
        assert_optimal(referee, solve(referee.market, pricing=pricing, belief=belief), brute)


@pytest.mark.parametrize(("process", "belief"), CERTIFIED[:2])
@pytest.mark.parametrize("atoms", [False, True])
def test_branching_on_a_uniform_price_agrees_with_trying_every_cache(process, belief, atoms):
    for seed in range(8 if LONG else 4):
        rng = np.random.default_rng(seed)
        priors = [random_atoms(rng, seed % 2).prior for _ in range(13)] if atoms else None
        large = random_market(rng, 13, priors, process=random_process(rng, process))
        # The last program can never pay, so twelve remain: few enough for the other method.
        large = replace(large, cost=np.append(large.cost[:12], 1e9))
        columns = {
            name: getattr(large, name)[:12] for name in ("popularity", "workload", "size", "cost", "priors")
        }
        exact = solve(replace(large, **columns), pricing="uniform", belief=belief).profit
        plan = solve(large, pricing="uniform", belief=belief)
        assert plan.gap <= 1e-3
        assert plan.profit <= exact * (1 + 1e-7)
        assert bound(plan) >= exact * (1 - 1e-12)


@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
def test_the_bound_holds_wherever_the_budget_stops_the_search(pricing):
    referee = Referee(catalogue(8))
    brute = referee.uniform() if pricing == "uniform" else referee.differentiated()
    for budget in (1, 2, 3, 5, 7):
        plan = solve(referee.market, pricing=pricing, budget=budget)
        referee.check(plan)
        assert not plan.converged
        assert bound(plan) >= brute
        assert len(plan.warnings) == 1
        assert "game.budget" in plan.warnings[0]


@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
@pytest.mark.parametrize("settings", [{}, {"devices": 100_000}, {"prior": LogNormalPrior(3e-8, 5e-8)}])
def test_a_thousand_programs_are_certified_to_a_thousandth(pricing, settings):
    referee = Referee(catalogue(1000, **settings))
    plan = solve(referee.market, pricing=pricing)
    referee.check(plan)
    assert plan.gap <= 1e-3
    assert solve(referee.market, pricing=pricing, method="popular").profit <= bound(plan)


def test_a_smaller_gap_can_be_asked_for():
    rough, fine = solve(catalogue(100)), solve(catalogue(100), gap=1e-6)
    assert fine.gap <= 1e-6
    assert rough.profit <= bound(fine)
    assert fine.profit <= bound(rough)


@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
def test_interchangeable_programs_do_not_multiply_the_search(pricing):
    # With equal workloads the price is 4.5e-8, and s = 0.45 / (2 + 0.99·k/3) for k of the 30 programs.
    profits = [100 * k / 30 * 3e8 * 4.5e-8 * 0.45 / (2 + 0.33 * k) - k for k in range(21)]
    plan = solve(market([1 / 30] * 30, [300] * 30, storage=20.5), pricing=pricing, gap=1e-5, budget=5000)
    assert plan.converged
    assert plan.profit == pytest.approx(max(profits), rel=1e-7)


@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
def test_units_of_time_do_not_matter(pricing):
    slow = fig_7()
    fast = fig_7(prior=UniformPrior(-1e-13, 1e-13), cpu=1e14, cost=1e-6)
    expected, plan = solve(slow, pricing=pricing), solve(fast, pricing=pricing)
    assert plan.profit == pytest.approx(expected.profit * 1e-6, rel=1e-9, abs=0)
    np.testing.assert_allclose(plan.price, expected.price * 1e-6, rtol=1e-6)


@pytest.mark.parametrize(("process", "belief"), [(None, "expected-m"), (Poisson(0.2, 100), "queueing")])
def test_no_nudge_to_a_radio_cells_prices_earns_more(process, belief):
    cell = radio_cell(**{"process": process} if process else {})
    plan, rng = solve(cell, belief=belief), np.random.default_rng(0)
    assert plan.gap <= 1e-7
    assert plan.warnings == ()
    same = solve(cell, pricing="fixed", prices=plan.price, belief=belief)
    assert same.profit == pytest.approx(plan.profit, rel=1e-9)
    for spread in np.geomspace(1e-4, 0.1, 30):
        prices = plan.price * np.exp(rng.normal(0, spread, plan.price.size))
        assert solve(cell, pricing="fixed", prices=prices, belief=belief).profit <= bound(plan) * (1 + 1e-12)


def test_a_table_of_a_uniform_distribution_gives_the_reference_optimum():
    table = from_samples((np.arange(2**18) + 0.5) / 2**18 * 2e-7 - 1e-7, continuous=True)
    plan = solve(fig_7(prior=table))
    assert plan.profit == pytest.approx(34.45529, rel=1e-5)
    np.testing.assert_allclose(plan.price, [4.212611e-08, 4.880958e-08, np.nan], rtol=3e-3)


def test_the_optimum_may_lie_inside_a_dent_of_an_irregular_prior():
    # Takings s·(θ - (1 + 10·s)/fᶜ) are 1.4e-8 on the upper atom alone, and 1.6e-8 at s = 0.4 on the lower.
    referee = Referee(
        market([1], [100], prior=(atoms := Atoms([16e-8] + [9e-8] * 9)).prior, devices=11), curves=[atoms]
    )
    plan = solve(referee.market)
    referee.check(plan)
    assert plan.threshold[0] == 9e-8
    assert plan.tie[0] == pytest.approx(1 / 3)
    assert plan.profit == pytest.approx(11 * 1e8 * 1.6e-8 - 1)


@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
@pytest.mark.parametrize("belief", ["expected-m", "queueing"])
def test_the_best_priced_cache_is_the_optimum(pricing, belief):
    referee = Referee(fig_7(), belief)
    plans = [price_cache(referee.market, cached, pricing=pricing, belief=belief) for cached in referee.caches]
    for cached, plan in zip(referee.caches, plans, strict=True):
        referee.check(plan)
        assert plan.cached.tolist() == cached.tolist()
        assert plan.gap is None
    optimum = solve(referee.market, pricing=pricing, belief=belief)
    assert max(plan.profit for plan in plans) == pytest.approx(optimum.profit, rel=1e-7)


def test_a_given_cache_keeps_and_pays_for_a_program_that_it_prices_out():
    corner = market([0.5, 0.5], [100, 800])
    plan = price_cache(corner, np.array([True, True]), pricing="differentiated", belief="expected-m")
    assert plan.offload[0] == 0
    assert plan.threshold[0] > 1e-7
    assert plan.profit == pytest.approx(115.5468 - 1, rel=1e-6)
