"""The search under a formula that is too slow to search over, with stand-ins whose true delays are known."""

import numpy as np
import pytest

from mecnet.game.market import Closed, Poisson, Rounds
from mecnet.game.priors import UniformPrior
from mecnet.game.solve import solve
from mecnet.game.theory.formulas import BELIEFS, Belief, Queueing
from tests.game.markets import fig_7, market
from tests.game.referee import Atoms, Referee

PRICES = np.array([4e-8, 5e-8, np.nan])


class Staggered(Referee):
    """Tasks that start at different times: few meet at light load, and most do at heavy load."""

    def state(self, share, work, saving):
        delta, tasks = super().state(share, work, saving)
        company = delta * self.market.cpu - 1
        return (1 + company**2 / (company + 30)) / self.market.cpu, tasks


@pytest.fixture
def slow(monkeypatch):
    """Makes the belief "slow" of a function from offloading probabilities to each program's δ."""

    def enter(delta):
        class Slow(Queueing):
            title, costly = "slow", True

            def congestion(self, point):
                return delta(point.offload) * self.market.cpu - 1

        monkeypatch.setitem(BELIEFS, "slow", Belief(Slow))
        return "slow"

    return enter


def formula(referee, calls=None):
    def delta(share):
        if calls is not None:
            calls.append(share)
        return np.where(share > 0, referee.state(share, *referee.tops(share)[1:])[0], np.nan)

    return delta


@pytest.mark.parametrize("process", [Rounds(), Poisson(0.05, 100), Closed(20, 100)])
@pytest.mark.parametrize("pricing", ["fixed", "uniform", "differentiated"])
def test_a_slow_formula_that_is_queueing_changes_nothing(slow, process, pricing):
    referee = Referee(fig_7(process=process), "queueing")
    options = {"pricing": pricing, "prices": PRICES if pricing == "fixed" else None}
    plan = solve(referee.market, belief=slow(formula(referee)), **options)
    referee.check(plan)
    assert (plan.converged, plan.gap) == (True, None)
    assert plan.profit == pytest.approx(solve(referee.market, belief="queueing", **options).profit, rel=1e-5)


@pytest.mark.parametrize(
    "given",
    [fig_7(), fig_7(cpu=1e9), fig_7(storage=3, cost=4), market([0.5, 0.5], [100, 800]), fig_7(cost=30)],
    ids=["100 MHz", "1 GHz", "dear", "corner", "pays only at the true delay"],
)
def test_the_cache_and_prices_are_optimised_for_the_slow_formula(slow, given):
    referee, calls = Staggered(given, "queueing"), []
    plan = solve(given, belief=slow(formula(referee, calls)))
    assert plan.profit == pytest.approx(referee.differentiated(), rel=2e-3)
    assert plan.steps == len(calls) <= 300
    assert plan.converged


@pytest.mark.parametrize("pricing", ["differentiated", "uniform"])
@pytest.mark.parametrize("method", ["certified", "gibbs", "popular", "random"])
def test_the_plan_is_no_worse_than_the_prices_of_either_formula(slow, pricing, method):
    given = market([0.6, 0.4], [200, 300])
    options = {"belief": slow(formula(Staggered(given, "queueing")))}
    plan = solve(given, pricing=pricing, method=method, **options)
    for belief in ("expected-m", "queueing"):
        prices = solve(given, pricing=pricing, method=method, belief=belief).price
        assert plan.profit >= solve(given, pricing="fixed", prices=prices, **options).profit
    again = solve(given, pricing="fixed", prices=plan.price, **options)
    assert again.profit == pytest.approx(plan.profit, rel=5e-3)
    assert pricing == "differentiated" or np.unique(plan.price[plan.cached]).size == 1


def test_identical_devices_mix_until_the_delay_leaves_them_indifferent(slow):
    # δ = 6e-8 needs n² / (n + 30) = 5, so n = 99·s = 15.
    given = market([1], [300], prior=UniformPrior(1e-7, 1e-7))
    delta = formula(Staggered(given, "queueing", [Atoms([1e-7])]))
    plan = solve(given, pricing="fixed", prices=np.array([4e-8]), belief=slow(delta))
    assert plan.threshold[0] == 1e-7
    assert plan.tie[0] == pytest.approx(15 / 99, rel=2e-3)


def test_queueing_stands_in_where_the_formula_has_no_value(slow):
    plan = solve(
        fig_7(),
        pricing="fixed",
        prices=PRICES,
        belief=slow(lambda share: share * np.nan),
    )
    np.testing.assert_allclose(plan.delta[:2], [3.91928e-08, 4.348964e-08], rtol=1e-6)


def test_a_formula_with_no_fixed_point_is_reported(slow):
    def cliff(share):
        return np.full(3, 9e-8 if share[0] > 0.1 else 1e-8)

    plan = solve(fig_7(), pricing="fixed", prices=PRICES, belief=slow(cliff))
    assert not plan.converged
    assert "did not converge" in plan.warnings[0]


def test_the_budget_counts_values_of_the_formula(slow):
    calls = []
    plan = solve(fig_7(), belief=slow(formula(Staggered(fig_7()), calls)), budget=20)
    assert len(calls) == plan.steps == 20
    assert not plan.converged
