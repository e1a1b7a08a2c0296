"""The paper's propositions, and what its text says of its figures."""

from dataclasses import replace

import numpy as np
import pytest

from mecnet.game.pricing.paper import algorithm_2
from mecnet.game.priors import UniformPrior
from mecnet.game.solve import price_cache, solve
from tests.game.markets import fig_7, market, random_family, random_market
from tests.game.referee import Referee, Smooth

pytestmark = pytest.mark.filterwarnings("error")


def settings(count=40, programs=3, prior=None):
    """Markets with one common prior and room for everything, with prices at which some tasks offload."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        common = prior or random_family(rng)
        given = random_market(
            rng, programs, [common] * programs, storage=np.inf, devices=int(rng.integers(2, 200))
        )
        yield replace(given, cpu=10 ** rng.uniform(8.3, 9.5)), rng.uniform(0, 2e-8, programs)


def at_prices(given, prices):
    return solve(given, pricing="fixed", prices=np.array(prices, dtype=float))


def all_cached(given):
    return price_cache(
        given, np.ones(given.size.size, dtype=bool), pricing="differentiated", belief="expected-m"
    )


def survival_and_density(given, threshold):
    share = Smooth(given.priors[0]).share
    step = 1e-5 * threshold
    return share(threshold, 1), (share(threshold - step, 1) - share(threshold + step, 1)) / (2 * step)


def interior(plan):
    """The first-order conditions hold only where some tasks of each program offload and some do not."""
    return np.all((plan.offload[plan.cached] > 1e-6) & (plan.offload[plan.cached] < 0.999))


def test_lemma_4_1_a_device_that_knows_m_offloads_exactly_when_that_costs_it_less():
    rng = np.random.default_rng(0)
    for given, prices in settings():
        # m is known when every device offloads, as all do if the prior lies high enough.
        known = replace(given, priors=(UniformPrior(1e-5, 2e-5),) * 3)
        threshold = at_prices(known, prices).threshold
        local, upload = rng.uniform(0, 3, (2, 100, 3)) * given.workload * threshold
        at_the_edge = upload + given.workload * given.devices / given.cpu + given.workload * prices
        np.testing.assert_array_equal((local - upload) / given.workload >= threshold, at_the_edge <= local)


def test_theorem_1_delta_is_the_only_root_of_phi_and_lies_between_an_idle_and_a_full_cpu():
    for given, prices in settings():
        delta = at_prices(given, prices).delta
        trials = delta[0] * np.array([0.5, 1 - 1e-9, 1 + 1e-9, 2])
        offloading = Smooth(given.priors[0]).share(trials[:, None] + prices, 1) @ given.popularity
        phi = trials - ((given.devices - 1) * offloading + 1) / given.cpu
        assert np.sign(phi).tolist() == [-1, -1, 1, 1]
        assert np.ptp(delta) == 0
        assert 1 <= delta[0] * given.cpu * (1 + 1e-12) <= given.devices * (1 + 1e-11)


def test_proposition_4_1_a_threshold_rises_with_its_own_price_and_falls_with_the_others():
    checked = 0
    for given, prices in settings():
        before, after = (at_prices(given, prices + np.array([rise, 0, 0])) for rise in (0, 3e-9))
        assert after.threshold[0] > before.threshold[0]
        if interior(before):
            assert np.all(after.threshold[1:] < before.threshold[1:])
            checked += 1
    assert checked >= 10


def test_proposition_4_2_thresholds_fall_with_the_cpu_and_rise_with_the_devices():
    for given, prices in settings():
        threshold = at_prices(given, prices).threshold
        assert np.all(at_prices(replace(given, cpu=given.cpu * 1.2), prices).threshold < threshold)
        assert np.all(at_prices(replace(given, devices=given.devices + 1), prices).threshold > threshold)


def test_proposition_5_1_the_uniform_price_is_the_root_of_omega_u():
    plans = [
        (given, solve(replace(given, cost=np.zeros(3)), pricing="uniform-paper")) for given, _ in settings()
    ]
    inside = [(given, plan) for given, plan in plans if interior(plan)]
    assert len(inside) >= 30
    for given, plan in inside:
        share, density = survival_and_density(given, plan.threshold)
        np.testing.assert_allclose(
            plan.price, share / density + (given.devices - 1) * share / given.cpu, rtol=1e-6
        )
        assert all(
            at_prices(given, plan.price * factor).profit < at_prices(given, plan.price).profit
            for factor in (0.99, 1.01)
        )


@pytest.mark.parametrize(
    "prior", [UniformPrior(-1e-7, 1e-7), UniformPrior(-1e-8, 3e-7), UniformPrior(-5e-7, 2e-8)]
)
def test_proposition_5_2_under_a_uniform_prior_the_uniform_price_has_a_closed_form(prior):
    for given, _ in settings(15, prior=prior):
        plan = solve(replace(given, cost=np.zeros(3)), pricing="uniform-paper")
        np.testing.assert_allclose(plan.price, prior.high / 2 - 1 / (2 * given.cpu), rtol=1e-9)


def omega_d(given, price, old, delta):
    """The three terms of ω_d over q_j·M, at each program's own `price` and the others' `old` ones."""
    others, popularity = given.devices - 1, given.popularity
    share, density = survival_and_density(given, delta + price)
    weights = (1 - np.eye(price.size)) * popularity * survival_and_density(given, delta + old)[1]
    return np.array(
        [
            given.workload * (given.cpu + others * weights.sum(axis=1)) * (share / density - price),
            given.workload * others * popularity * share,
            others * weights @ (old * given.workload),
        ]
    )


def test_proposition_6_1_optimal_prices_are_roots_of_omega_d():
    inside = [(given, plan) for given, _ in settings(60) if interior(plan := all_cached(given))]
    assert len(inside) >= 25
    for given, plan in inside:
        terms = omega_d(given, plan.price, plan.price, plan.delta)
        assert np.all(np.abs(terms.sum(axis=0)) < 1e-5 * np.abs(terms).max(axis=0))


def test_corollary_6_1_each_iteration_has_one_root_for_each_price():
    checked = 0
    for given, _ in settings():
        old, new = (algorithm_2(given, np.ones((1, 3), dtype=bool), count).price[0] for count in (1, 2))
        delta = at_prices(given, old).delta
        trials = new * np.array([[0.9], [0.999], [1.001], [1.1]])
        shares = Smooth(given.priors[0]).share(delta + np.vstack([trials, old]), 1)
        if np.all((shares > 1e-6) & (shares < 0.999)):
            omegas = np.array([omega_d(given, trial, old, delta).sum(axis=0) for trial in trials])
            assert np.all(np.diff(omegas, axis=0) < 0)
            assert np.all(omegas[1] > 0)
            assert np.all(omegas[2] < 0)
            checked += 1
    assert checked >= 10


def test_proposition_6_2_equal_workloads_get_equal_prices():
    checked = 0
    for given, _ in settings():
        cached = np.array([True, True, False])
        equal = replace(given, workload=np.full(3, given.workload[0]))
        plan = price_cache(equal, cached, pricing="differentiated", belief="expected-m")
        assert plan.price[0] == pytest.approx(plan.price[1], rel=1e-9, abs=0)
        if interior(plan):
            share, density = survival_and_density(given, plan.threshold[0])
            crowding = (given.devices - 1) * given.popularity[:2].sum() * share / given.cpu
            assert plan.price[0] == pytest.approx(share / density + crowding, rel=1e-5, abs=0)
            checked += 1
    assert checked >= 10


def test_corollary_6_2_with_a_boundless_cpu_every_price_is_the_monopoly_price():
    plans = [(given, all_cached(replace(given, cpu=1e20))) for given, _ in settings()]
    inside = [(given, plan) for given, plan in plans if interior(plan)]
    assert len(inside) >= len(plans) / 2 > 0
    for given, plan in inside:
        share, density = survival_and_density(given, plan.price)
        np.testing.assert_allclose(plan.price, share / density, rtol=1e-6)


def pairs():
    """Two cached programs that both sell, the heavier first, and a third that takes the other popularity."""
    rng = np.random.default_rng(0)
    for _ in range(60):
        popularity, light = rng.uniform(0.05, 0.4, 2), rng.uniform(100, 400)
        workload = [light * rng.uniform(1.05, 2), light, 100]
        common = {"devices": int(rng.integers(10, 150)), "cpu": 10 ** rng.uniform(8, 9)}

        def plan(extra=(0, 0), workload=workload, popularity=popularity, common=common):
            given = market([*popularity + extra, 1 - (popularity + extra).sum()], workload, **common)
            return price_cache(
                given, np.array([True, True, False]), pricing="differentiated", belief="expected-m"
            )

        if interior(plan()) and interior(plan((0.05, 0))):
            yield plan, common["cpu"]


def test_proposition_6_3_the_heavier_program_is_cheaper_per_cycle():
    found = list(pairs())
    assert len(found) >= 40
    for plan, cpu in found:
        assert plan().price[0] < plan().price[1]
        np.testing.assert_allclose(plan(workload=[200, 200, 100]).price[:2], 5e-8 - 1 / (2 * cpu), rtol=1e-6)


def test_proposition_6_4_popularity_raises_the_heavier_price_and_lowers_the_lighter():
    for plan, _ in pairs():
        assert plan((0.05, 0)).price[0] > plan().price[0]
        assert plan((0, 0.05)).price[1] < plan().price[1]


@pytest.mark.parametrize("heavy", [300, 500, 800])
def test_the_second_branch_of_proposition_6_4_is_where_the_lighter_program_is_priced_out(heavy):
    turning = 2 * 1e8 * 2e-7 * 100 / ((heavy - 100) * 99)
    below, above = (all_cached(market([1 - q, q], [100, heavy])) for q in (0.98 * turning, 1.02 * turning))
    assert below.offload[0] > 0
    assert above.offload[0] == 0


def test_fig_3_type_1_stops_offloading_near_4e_8_and_type_2_then_stays_level():
    plans = [
        at_prices(market([0.5, 0.5], [300, 300]), [price, 2e-8]) for price in (2e-8, 3.95e-8, 4.05e-8, 8e-8)
    ]
    first, second = np.transpose([plan.offload for plan in plans])
    assert first[0] > first[1] > first[2] == first[3] == 0
    assert second[0] < second[1] < second[2] == pytest.approx(second[3], rel=1e-12)


def test_fig_4_offloading_rises_with_the_cpu_and_falls_with_the_devices():
    offload = [
        [
            at_prices(market([0.5, 0.5], [300, 300], cpu=cpu, devices=devices), [5e-8] * 2).offload[0]
            for cpu in (5e7, 1e8, 1e9)
        ]
        for devices in (50, 100, 200)
    ]
    assert np.all(np.diff(offload, axis=1) > 0)
    assert np.all(np.diff(offload, axis=0) < 0)


@pytest.mark.parametrize("popularity", [0.02, 0.09, 0.12, 0.3, 0.5, 0.8])
def test_fig_5a_program_1_is_dropped_below_a_popularity_near_a_tenth(popularity):
    plan = solve(market([popularity, 1 - popularity], [300, 300]))
    np.testing.assert_allclose(plan.price, [4.5e-8 if popularity > 0.1 else np.nan, 4.5e-8], rtol=1e-6)


def test_fig_5b_both_are_cached_above_a_popularity_near_a_half_and_their_prices_then_fall():
    plans = [solve(market([q, 1 - q], [200, 300])) for q in (0.1, 0.3, 0.5, 0.55, 0.7, 0.9)]
    assert [plan.cached.tolist() for plan in plans] == [[False, True]] * 3 + [[True, True]] * 3
    prices = np.array([plan.price for plan in plans[3:]])
    assert np.all(prices[:, 0] > prices[:, 1])
    assert np.all(np.diff(prices, axis=0) < 0)


def test_fig_6_the_prices_close_in_on_the_uniform_one_from_both_sides():
    markets = [market([0.6, 0.4], [200, 300], cpu=cpu) for cpu in (1e8, 2e8, 5e8, 1e9, 1e11)]
    light, heavy = np.transpose([solve(given).price for given in markets])
    uniform = np.array([solve(given, pricing="uniform-paper").price[0] for given in markets])
    assert np.all((heavy < uniform) & (uniform < light))
    assert np.all(np.diff([heavy, uniform]) > 0)
    assert light[0] < light[1]
    assert np.all(np.diff(light[2:]) < 0)
    assert light[-1] / heavy[-1] < 1.001


def test_fig_7_profit_and_its_lead_over_the_papers_uniform_price_grow_with_the_devices():
    differentiated, uniform, paper = (
        np.array(
            [
                [solve(fig_7(devices=m, cpu=cpu), pricing=pricing).profit for cpu in (1e8, 3e8, 1e9)]
                for m in (50, 100, 200, 400)
            ]
        )
        for pricing in ("differentiated", "uniform", "uniform-paper")
    )
    assert np.all((differentiated >= uniform * (1 - 1e-9)) & (uniform > paper))
    for profit in (differentiated, paper):
        assert np.all(np.diff(profit, axis=0) > 0)
        assert np.all(np.diff(profit, axis=1) > 0)
    assert np.all(np.diff(differentiated - paper, axis=0) > 0)
    assert np.any(np.diff(differentiated - uniform, axis=0) < 0)


@pytest.mark.slow
def test_algorithm_2_reaches_the_optimum_wherever_it_converges():
    converged = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        referee = Referee(random_market(rng, 3))
        plan = solve(referee.market, method="enumeration", budget=150)
        referee.check(plan)
        if plan.converged:
            assert plan.profit == pytest.approx(referee.differentiated(), rel=1e-6)
            converged += 1
    assert converged >= 6


def test_algorithm_2_says_when_it_did_not_converge():
    plan = solve(fig_7(), method="enumeration", budget=2)
    assert not plan.converged
    assert len(plan.warnings) == 1
    assert "did not converge in 2 iterations" in plan.warnings[0]


def test_algorithm_1_takes_identical_devices():
    # s·(θ - (1 + 99·s)/fᶜ) peaks at s = 9/198, where the price is 4.5e-8.
    plan = solve(fig_7(prior=UniformPrior(1e-7, 1e-7)), pricing="uniform-paper")
    np.testing.assert_allclose(plan.price, [4.5e-8, 4.5e-8, np.nan])
    np.testing.assert_allclose(plan.tie[:2], 9 / 198)
    assert plan.profit == pytest.approx(100 * 9 / 198 * 4.5e-8 * 1.4e8 - 2)
