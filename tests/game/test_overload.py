"""Equilibria and uniform prices where the tasks could overload the CPU. Work is counted, and not timed."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

import mecnet
from mecnet.game.beliefs import Game
from mecnet.game.market import Periodic, Poisson
from mecnet.game.priors import ExponentialPrior, UniformPrior, from_samples
from mecnet.game.solve import price_cache, solve
from mecnet.planning.markets import build_markets
from tests.game.markets import market, random_market
from tests.game.referee import random_atoms
from tests.support import few


@pytest.fixture
def evaluations(monkeypatch):
    """Grows by one entry whenever δ is worked out."""
    calls, delta = [], Game.delta
    monkeypatch.setattr(Game, "delta", lambda *given: calls.append(None) or delta(*given))
    return calls


def delta_at(given, offload):
    game = Game(given, "queueing")
    return game.delta(game.demand.at(np.array(offload, dtype=float)))


def at_price(given, price):
    return solve(given, pricing="fixed", prices=np.full(given.size.size, price), belief="queueing")


def assert_equilibrium(given, plan):
    """Just those tasks offload that gain by it, at the delay that they cause."""
    demand, wanted = Game(given, "queueing").demand, delta_at(given, plan.offload) + np.nan_to_num(plan.price)
    assert plan.converged
    assert np.all((demand.share(wanted * (1 + 1e-6), 0.0) <= plan.offload + 1e-9)[plan.cached])
    assert np.all((demand.share(wanted * (1 - 1e-6)) >= plan.offload - 1e-9)[plan.cached])


def test_three_tasks_a_tick_are_three_devices():
    """Six tasks of 1 s come together every 60 s, so each waits for 2.5 others."""
    crowd = market([1], [100], devices=2, sharing="fcfs", process=Periodic(3 / 60, 600, 60, aligned=True))
    assert delta_at(crowd, [1]) == pytest.approx(3.5e-8, rel=1e-6, abs=0)


@pytest.mark.parametrize("aligned", [True, False])
@pytest.mark.parametrize("sharing", ["processor", "fcfs"])
def test_a_limit_on_admission_keeps_the_periodic_delay_continuous_at_a_load_of_1(sharing, aligned):
    process = Periodic(0.3125, 100, 3.2, aligned)  # The load is 1.25 times the offloading probability.
    given = market([1], [100], devices=4, sharing=sharing, process=process, admission=10)
    assert delta_at(given, [0.8 - 1e-7]) == pytest.approx(delta_at(given, [0.8 + 1e-7]), rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("sharing", "tasks_a_tick"), few([*product(["fcfs", "srpt", "priority"], [1, 2.5])], 1, 2, 5)
)
def test_a_uniform_price_for_periodic_tasks_equals_brute_force(sharing, tasks_a_tick, evaluations):
    """Each share of the first program fixes the share of the second that has the same price."""
    top, process = 4e-7, Periodic(tasks_a_tick / 3, 300, 3, aligned=True)
    given = market(
        [0.5, 0.5], [100, 120], prior=UniformPrior(top / 2, top), devices=4, sharing=sharing, process=process
    )
    given = replace(given, priority=np.array([1.0, 0.0]))
    plan = price_cache(given, np.ones(2, bool), pricing="uniform", belief="queueing")
    assert len(evaluations) < 1500
    assert_equilibrium(given, plan)

    game = Game(given, "queueing")

    def prices(*shares):
        point = game.demand.at(np.array(shares))
        return top * (1 - point.offload / 2) - np.minimum(game.delta(point), 1.0)

    def profit(first):
        def gap(second):
            own, other = prices(first, second)
            return other - own if own > 0 else -1.0

        end = next((second for second in np.linspace(0, 1, 41) if gap(second) <= 0), None)
        second = 1.0 if end is None else end and brentq(gap, end - 1 / 40, end)
        return 400 * tasks_a_tick * (5e7 * first + 6e7 * second) * prices(first, second)[0] - 2

    rough = max(np.linspace(0.02, 1, 50), key=profit)
    best = max(map(profit, np.linspace(rough - 0.02, min(rough + 0.02, 1), 81)))
    assert best * (1 - 1e-7) <= plan.profit <= best * (1 + 1e-4)


@pytest.mark.parametrize("aligned", [True, False])
@pytest.mark.parametrize("sharing", ["processor", "fcfs"])
def test_tasks_that_would_just_fill_the_cpu_have_no_equilibrium_at_a_low_price(sharing, aligned, evaluations):
    process = Periodic(0.25, 100, 4, aligned)
    given = market([1], [100], prior=UniformPrior(9e-8, 1e-7), devices=4, sharing=sharing, process=process)
    plan = at_price(given, 1e-8)
    assert not plan.converged and "did not converge" in plan.warnings[0]
    assert plan.profit == pytest.approx(100 - 1)
    assert len(evaluations) < 300
    # With one program, one price is as good as many.
    one, many = (solve(given, pricing=own, belief="queueing") for own in ("uniform", "differentiated"))
    assert_equilibrium(given, one)
    assert one.profit == pytest.approx(many.profit)


@pytest.mark.parametrize("sharing", ["fcfs", "srpt", "priority"])
def test_a_few_kinds_of_device_settle_close_to_overload(sharing, evaluations):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        priors, process = [random_atoms(rng).prior for _ in range(4)], Periodic(0.1, 300, 10, seed % 2 == 0)
        given = random_market(rng, 4, priors, devices=400, storage=np.inf, sharing=sharing, process=process)
        given = replace(given, priority=np.arange(4.0))
        assert_equilibrium(given, at_price(given, 1e-8))
    assert len(evaluations) < 20 * 600


def test_a_lone_device_mixes_when_its_own_tasks_queue():
    """M/D/1 at a load of s/2: δ = (1 + ρ/(2 - 2ρ))/fᶜ is θ - π = 1.25/fᶜ at ρ = 1/3."""
    prior = from_samples(np.array([2.25e-8]))
    plan = at_price(
        market([1], [100], prior=prior, devices=1, sharing="fcfs", process=Poisson(0.5, 100)), 1e-8
    )
    assert plan.converged and plan.offload[0] == pytest.approx(2 / 3)


@pytest.mark.slow
def test_a_crowd_on_a_shared_band_gets_its_uniform_price_with_little_work(evaluations):
    """What an adaptive station solves once it has seen its periodic tasks double."""
    two_sizes = {"dist": "choice", "values": [4e5, 1.6e6]}
    radio = {"power": 0.21, "bandwidth": 1e7, "noise": "-174 dBm/Hz", "sharing": "frequency", "radius": 348}
    radio |= {"path_loss": "log-distance", "exponent": 3.27, "reference_loss": 33.2}
    radio |= {"link": "nr", "subcarrier": 15e3, "gap": 1.94, "uplink_share": 0.26}
    scenario = {
        "station": {"cpu": 4.36e9, "sharing": "fcfs"},
        "programs": [
            {"name": "thumbnail", "workload": 1.24e9, "input": two_sizes, "cost": 2},
            {"name": "transcode", "workload": 8.4e8, "input": 1.17e6},
            {"name": "classify", "workload": 1.1e9, "input": {"dist": "exponential", "mean": 1.2e6}},
        ],
        "devices": {"count": 5, "cpu": 4.78e8, "queue": False, "kappa": 1.1e-27, "energy_weight": 0.45},
        "radio": radio,
        "arrivals": {"process": "periodic", "period": 0.61, "phase": "aligned", "duration": 260},
    }
    (opening,) = build_markets(mecnet.load(scenario))
    crowd = replace(opening, process=replace(opening.process, rate=2 / opening.process.period))
    one = solve(crowd, pricing="uniform", belief="queueing")
    assert one.converged and len(evaluations) < 15_000
    assert one.profit <= solve(crowd, belief="queueing").profit * 1.001


@pytest.mark.parametrize("aligned", [True, False])
@pytest.mark.parametrize("sharing", ["processor", "fcfs"])
def test_a_finite_leap_of_the_delay_is_no_equilibrium_either(sharing, aligned):
    """Four tasks of 1 s every 4 s take at most 4 s. At a load of 1 the formula leaps to a queue half full."""
    process, prior = Periodic(0.25, 100, 4, aligned), UniformPrior(6e-8, 7e-8)
    given = market([1], [100], prior=prior, devices=4, sharing=sharing, process=process, admission=30)
    plan = at_price(given, 1e-8)
    assert not plan.converged
    assert plan.offload[0] == pytest.approx(1) and plan.delta[0] <= 4e-8 * 1.001


@pytest.mark.parametrize("mean", [2.5e-8, 5e-8, 1e-7])
def test_long_tasks_that_yield_to_short_ones_find_their_equilibrium(mean):
    """Schrage and Miller's delays, for tasks of 2 s and of 1 s that each arise once a second."""
    priors, process = (ExponentialPrior(mean), UniformPrior(0, 0.4 * mean)), Poisson(2, 100)
    given = market([0.5, 0.5], [400, 200], priors=priors, devices=1, cpu=2e8, sharing="srpt", process=process)
    plan = at_price(given, 1e-9)
    long, short = plan.offload
    slow = 1 + 1 / (1 - short) + (short + 4 * long) / (2 * (1 - short) * (1 - short - 2 * long))
    quick = 1 + (short + long) / (2 * (1 - short))
    assert plan.converged
    assert long == pytest.approx(np.exp(-(slow / 4e8 + 1e-9) / mean))
    assert short == pytest.approx(1 - (quick / 2e8 + 1e-9) / (0.4 * mean))


@pytest.mark.slow
def test_a_higher_price_that_frees_places_for_larger_tasks_is_not_passed_over():
    rows = [(0.32, 8.56e8, 1.124e7, 4.87), (0.81, 2.74e9, 2.687e7, 8.2)]
    columns = ("popularity", "workload", "input", "deadline")
    tables = {
        "station": {"cpu": 2e9, "sharing": "edf"},
        "programs": [{"name": f"p{j}", **dict(zip(columns, row, strict=True))} for j, row in enumerate(rows)],
        "devices": {"count": 20, "cpu": 5e8, "queue": False},
        "radio": {"rate": {"dist": "choice", "values": [4e6, 2e7]}},
        "arrivals": {"process": "poisson", "rate": 3, "duration": 100},
        "protocol": {"admission": 5},
    }
    given = build_markets(mecnet.load(tables))[0]
    plan = price_cache(given, np.ones(2, bool), pricing="uniform", belief="queueing")
    assert_equilibrium(given, plan)
    assert plan.profit >= max(at_price(given, price).profit for price in np.linspace(1e-10, 1.5e-9, 57))
