"""The solver against a separate one."""

import numpy as np
import pytest

from mecnet.game.market import Closed, Poisson, Rounds
from mecnet.game.solve import solve
from tests.game.markets import fig_7, market
from tests.game.reference import OPTIMA


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize(
    ("pricing", "method"),
    [
        ("differentiated", "certified"),
        ("differentiated", "enumeration"),
        ("differentiated", "gibbs"),
        ("uniform", "certified"),
        ("uniform-paper", "certified"),
    ],
)
def test_the_reference_optima_are_met(name, pricing, method):
    devices, cpu, popularity, workload, optima = OPTIMA[name]
    profit, prices, delta = optima[pricing]
    plan = solve(market(popularity, workload, devices=devices, cpu=cpu), pricing=pricing, method=method)
    assert plan.profit == pytest.approx(profit, rel=1e-6)
    np.testing.assert_allclose(plan.price, prices, rtol=1e-5)
    np.testing.assert_allclose(plan.delta, delta, rtol=1e-5)
    assert plan.converged
    assert plan.warnings == ()
    assert plan.gap <= 1e-7 if method == "certified" else plan.gap is None


@pytest.mark.parametrize(
    ("process", "belief", "delta"),
    [
        (Rounds(), "expected-m", 4.241814e-08),
        (Rounds(), "queueing", [3.91928e-08, 4.348964e-08]),
        (Poisson(0.05, 100), "queueing", 3.409438e-08),
        (Closed(20, 100), "queueing", 2.348723e-08),
    ],
)
def test_the_reference_equilibria_are_met(process, belief, delta):
    plan = solve(
        fig_7(process=process), pricing="fixed", prices=np.array([4e-8, 5e-8, np.nan]), belief=belief
    )
    np.testing.assert_allclose(plan.delta[:2], delta, rtol=1e-6)
    assert plan.cached.tolist() == [True, True, False]
    assert plan.gap is None
