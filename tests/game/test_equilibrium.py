"""The devices' equilibrium at fixed prices."""

import numpy as np
import pytest

from mecnet.game.beliefs import Game, SearchResult
from mecnet.game.equilibrium import equilibrium
from mecnet.game.market import Poisson
from mecnet.game.pricing.plans import plan_of
from mecnet.game.priors import UniformPrior, from_samples
from mecnet.game.solve import solve
from mecnet.game.theory.delays import predict
from tests.game.markets import fig_7, market, radio_samples, random_market, random_process
from tests.game.referee import Atoms, Referee, random_atoms
from tests.support import LONG


def at_prices(given, *prices, belief="expected-m"):
    return solve(given, pricing="fixed", prices=np.array(prices), belief=belief)


@pytest.mark.parametrize("process", ["rounds", "poisson", "closed"])
@pytest.mark.parametrize("belief", ["expected-m", "queueing"])
@pytest.mark.parametrize("devices", ["smooth", "few kinds", "identical"])
def test_devices_cause_the_delays_that_they_believe_in(process, belief, devices):
    for seed in range(20 if LONG else 8):
        rng = np.random.default_rng(seed)
        count = rng.integers(1, 12)
        kinds = {"few kinds": [random_atoms(rng) for _ in range(count)], "identical": [Atoms([1e-7])] * count}
        curves = kinds.get(devices)
        priors = curves and [curve.prior for curve in curves]
        given = random_market(rng, count, priors, process=random_process(rng, process), storage=np.inf)
        prices = np.where(rng.random(count) < 0.2, np.nan, rng.uniform(0, 8e-8, count if seed % 2 else 1))
        plan = at_prices(given, *prices, belief=belief)
        assert plan.converged
        np.testing.assert_array_equal(plan.price, prices)
        Referee(given, belief, curves).check(plan)


@pytest.mark.parametrize("belief", ["expected-m", "queueing"])
def test_identical_devices_mix_until_they_are_indifferent(belief):
    # δ = θ - π = 6e-8, so 1 + 99·s = 6.
    plan = at_prices(market([1], [300], prior=UniformPrior(1e-7, 1e-7)), 4e-8, belief=belief)
    assert plan.threshold[0] == 1e-7
    assert plan.tie[0] == plan.offload[0] == pytest.approx(5 / 99)


def test_a_threshold_between_atoms_needs_no_tie():
    plan = at_prices(market([1], [300], prior=from_samples(np.array([2e-8, 9e-8])), devices=3), 1e-8)
    assert plan.threshold[0] == pytest.approx(3e-8, rel=1e-12, abs=0)
    assert (plan.offload[0], plan.tie[0]) == (0.5, 1)


def test_an_indifferent_lone_device_offloads():
    for theta in np.linspace(2e-8, 9e-8, 50):
        plan = at_prices(market([1], [300], prior=UniformPrior(theta, theta), devices=1), theta - 1e-8)
        assert (plan.offload[0], plan.tie[0]) == (1, 1)
        assert plan.threshold[0] <= theta


def test_a_priced_program_is_cached_and_paid_for_though_nobody_offloads():
    plan = at_prices(fig_7(), 1.0, np.nan, np.nan)
    assert plan.cached.tolist() == [True, False, False]
    assert plan.profit == -1
    assert plan.threshold.tolist() == [1 + 1e-8, np.inf, np.inf]


def test_only_the_queueing_belief_keeps_a_fast_stream_from_overload():
    stream = fig_7(process=Poisson(rate=10, duration=2))
    blind, aware = (
        at_prices(stream, 4e-8, 5e-8, np.nan, belief=belief) for belief in ("expected-m", "queueing")
    )
    assert blind.profit + 2 == pytest.approx(20 * (at_prices(fig_7(), 4e-8, 5e-8, np.nan).profit + 2))
    assert predict(stream, blind.offload).load > 1 > predict(stream, aware.offload).load


@pytest.mark.parametrize("continuous", [False, True])
def test_the_queueing_belief_is_the_predicted_delay_when_theta_depends_on_the_workload(continuous):
    rng = np.random.default_rng(0)
    workloads = rng.exponential(1e9, (4, 5000))
    priors = tuple(
        from_samples(radio_samples(rng, 5000, own), own, continuous=continuous) for own in workloads
    )
    cell = market([0.25] * 4, [500, 1000, 2000, 4000], priors=priors, cpu=2e10, storage=4)
    for prices in rng.uniform(0, 6e-10, (30, 4)):
        plan = at_prices(cell, *prices, belief="queueing")
        prediction, used = predict(cell, plan.offload), plan.offload > 0
        assert plan.converged
        np.testing.assert_allclose(
            (plan.delta * prediction.workload)[used], prediction.delay("queueing")[used]
        )


def test_an_equilibrium_near_a_known_one_takes_fewer_evaluations_than_there_are_programs(monkeypatch):
    rng = np.random.default_rng(0)
    given = random_market(rng, 25, devices=50, cpu=1e9, storage=np.inf)
    game, cached, price = Game(given, "queueing"), np.ones(25, bool), np.full(25, 3e-8)
    known, calls, delta = equilibrium(game, cached, 1.1 * price), [], game.delta
    monkeypatch.setattr(game, "delta", lambda *arguments: calls.append(1) or delta(*arguments))
    near = equilibrium(game, cached, price, known.offload)
    assert len(calls) < 25 and near.offload.any()
    Referee(given, "queueing").check(plan_of(game, SearchResult(near), "fixed"))
    np.testing.assert_allclose(near.offload, equilibrium(game, cached, price).offload, atol=1e-9)
