"""The beliefs that have no certificate, against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from mecnet.game.market import Closed, Periodic
from mecnet.game.priors import UniformPrior, from_samples
from mecnet.game.solve import price_cache, solve
from mecnet.speedup import Speedup
from tests.game.markets import catalogue, fig_7, market, random_market, random_process
from tests.game.referee import Referee, random_atoms
from tests.support import LONG, few

UNCERTIFIED = [("rounds", "queueing"), ("closed", "queueing"), ("closed", "expected-m")]


@pytest.mark.slow
@pytest.mark.parametrize(("process", "belief"), UNCERTIFIED)
def test_local_search_reaches_the_optimum_of_small_markets(process, belief):
    for seed in range(12 if LONG else 4):
        rng = np.random.default_rng(seed)
        referee = Referee(
            random_market(rng, rng.integers(1, 6), process=random_process(rng, process)), belief
        )
        plan = solve(referee.market, belief=belief)
        referee.check(plan)
        assert plan.converged
        assert plan.gap is None or plan.profit == 0
        assert plan.profit >= referee.differentiated() * (1 - 1e-6), seed


@pytest.mark.parametrize(("process", "belief"), UNCERTIFIED)
def test_local_search_copes_with_atoms(process, belief):
    for seed in range(35, 50):
        rng = np.random.default_rng(seed)
        curves = [random_atoms(rng) for _ in range(rng.integers(1, 5))]
        given = random_market(
            rng, len(curves), [c.prior for c in curves], process=random_process(rng, process)
        )
        referee, plan = Referee(given, belief, curves), solve(given, belief=belief)
        referee.check(plan)
        assert plan.profit >= referee.on_atoms() * (1 - 1e-4), seed


@pytest.mark.parametrize("belief", few(["queueing", "expected-m"], 0))
def test_a_uniform_price_in_a_closed_process_equals_that_of_a_fine_grid(belief):
    for seed in range(8 if LONG else 3):
        rng = np.random.default_rng(seed)
        referee = Referee(
            random_market(rng, rng.integers(1, 5), process=random_process(rng, "closed")), belief
        )
        plan = solve(referee.market, pricing="uniform", belief=belief)
        referee.check(plan)
        assert plan.profit >= referee.uniform() * (1 - 1e-6), seed


def test_a_uniform_price_under_queueing_in_rounds_beats_every_cache_and_price_on_a_grid():
    referee = Referee(fig_7(), "queueing")
    market, prices = referee.market, np.linspace(3e-8, 6e-8, 301)[:, None, None]
    share = np.zeros((prices.size, *referee.caches.shape))
    for _ in range(300):
        delta, _ = referee.state(share, share, share)
        share += 0.1 * (referee.curves[0].share(delta + prices, 1) * referee.caches - share)
    profits = 100 * (share * prices) @ (market.popularity * market.workload) - referee.caches @ market.cost
    plan = solve(market, pricing="uniform", belief="queueing")
    referee.check(plan)
    assert profits.max() * (1 - 1e-9) <= plan.profit <= profits.max() * (1 + 1e-5)
    assert np.unique(plan.price[plan.cached]).size == 1


@pytest.mark.parametrize("settings", [{}, {"process": Closed(10, 100)}])
def test_a_thousand_programs_beat_the_papers_prices_and_the_most_popular(settings):
    referee = Referee(catalogue(1000, **settings), "queueing")
    plan = solve(referee.market, belief="queueing")
    referee.check(plan)
    paper = solve(catalogue(1000)).price
    assert plan.profit > solve(referee.market, belief="queueing", pricing="fixed", prices=paper).profit
    assert plan.profit > solve(referee.market, belief="queueing", method="popular").profit


def test_the_search_says_when_its_budget_ran_out():
    plan = solve(catalogue(20), belief="queueing", budget=2)
    assert (plan.converged, plan.steps, plan.gap) == (False, 2, None)
    assert "game.budget" in plan.warnings[0]


def test_a_uniform_price_is_at_the_higher_of_two_peaks():
    """Profit peaks near 41 ns, where all programs sell, and near 117 ns, where only the second does."""
    priors = (UniformPrior(1.1e-8, 9.5e-8), UniformPrior(1.03e-7, 1.95e-7), UniformPrior(-2.6e-8, 6.4e-8))
    station = {"cpu": 5.75e7, "storage": 3, "admission": 2, "speedup": Speedup.of_list([1, 2, 3, 0.3])}
    process = Periodic(0.01, 100, 100, aligned=True)
    game = market([0.29, 0.2, 0.51], [332, 78, 366], priors=priors, cost=0, process=process, **station)
    plan = price_cache(game, np.ones(3, bool), pricing="uniform", belief="queueing")
    for price in np.geomspace(2e-8, 2e-7, 30):
        assert plan.profit >= solve(game, pricing="fixed", belief="queueing", prices=np.full(3, price)).profit


@pytest.mark.parametrize(("process", "belief"), UNCERTIFIED)
def test_the_order_of_programs_does_not_change_their_prices(process, belief):
    """Small samples give the profit many peaks, among which a search of one price at a time must choose."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        priors = [from_samples(rng.uniform(0, 1e-7, 200)) for _ in range(3)]
        given = random_market(rng, 3, priors, process=random_process(rng, process), storage=9.0)
        columns = ("popularity", "workload", "size", "cost", "local_time", "priors")
        backwards = replace(given, **{name: getattr(given, name)[::-1] for name in columns})
        price = solve(backwards, belief=belief).price[::-1]
        assert price == pytest.approx(solve(given, belief=belief).price, rel=1e-5, abs=0, nan_ok=True), seed
