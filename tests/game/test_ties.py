"""A plan's own prices, given back as fixed prices, earn what the plan does."""

import numpy as np
import pytest

from mecnet.game.priors import UniformPrior, from_samples
from mecnet.game.solve import solve
from tests.game.markets import market, random_market, random_process


def test_identical_devices_offload_the_program_that_pays_most_for_its_place():
    given = market([0.05, 0.95], [4000, 500], prior=UniformPrior(1e-9, 1e-9), devices=20, cpu=1e10, cost=0)
    plan = solve(given, pricing="fixed", prices=np.full(2, 7.825e-10))
    # δ = 2.175e-10 leaves room for 1.175 of 19 others: 0.95 heavy tasks, and 0.225 light ones.
    np.testing.assert_allclose(plan.offload, [1, 0.225 / 19 / 0.95])
    assert plan.profit == pytest.approx(20 / 19 * (0.95 * 4e9 + 0.225 * 5e8) * 7.825e-10)


def test_programs_that_pay_alike_share_a_tie_alike():
    given = market([0.3, 0.7], [500, 500], prior=UniformPrior(1e-9, 1e-9), devices=20, cpu=1e10, cost=0)
    plan = solve(given, pricing="fixed", prices=np.full(2, 5e-10))
    np.testing.assert_allclose(plan.offload, 4 / 19)


def test_equal_workloads_under_queueing_give_way_to_the_dearer_program():
    priors = (UniformPrior(1e-9, 1e-9), UniformPrior(2e-9, 2e-9))
    given = market([0.5, 0.5], [500, 500], priors=priors, devices=21, cpu=1e10, cost=0)
    plan = solve(given, pricing="fixed", belief="queueing", prices=np.array([5e-10, 15e-10]))
    np.testing.assert_allclose(plan.offload, [0, 0.4], atol=1e-8)


@pytest.mark.parametrize("belief", ["expected-m", "queueing"])
@pytest.mark.parametrize("kind", ["rounds", "poisson", "closed"])
def test_a_plan_on_atoms_earns_as_much_at_its_own_fixed_prices(kind, belief):
    rng = np.random.default_rng(0)
    for trial in range(6):
        priors = [from_samples(rng.uniform(2e-8, 2e-7, rng.integers(1, 3))) for _ in range(3)]
        given = random_market(
            rng, 3, priors[:1] * 3 if trial % 2 else priors, process=random_process(rng, kind)
        )
        plan = solve(given, belief=belief)
        again = solve(given, pricing="fixed", belief=belief, prices=plan.price)
        assert again.profit >= plan.profit * (1 - 1e-6)
