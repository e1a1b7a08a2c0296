"""Each scheduler's theory against the textbook, and plans under it against brute force."""

import math
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from mecnet.errors import InputError
from mecnet.game.beliefs import Game
from mecnet.game.market import Periodic, Poisson, Rounds
from mecnet.game.priors import UniformPrior, from_samples
from mecnet.game.solve import solve
from mecnet.game.theory import chains
from mecnet.game.theory.delays import predict
from mecnet.game.theory.formulas import BELIEFS
from mecnet.game.theory.schedulers import SCHEDULERS
from mecnet.game.theory.workloads import continuous, discrete, product
from mecnet.model import schedulers as engines
from mecnet.scenario import schema
from mecnet.speedup import Speedup
from tests.game.markets import fig_7, market, random_market, random_process

pytestmark = pytest.mark.filterwarnings("error")
EXPONENTIAL = continuous(lambda u: -np.log1p(-u), 1.0, 1.0, exponential=True)


def delays(popularity, seconds, rate=None, formula="queueing", **settings):
    """Everyone offloads to cores of 1 MHz, so that a megacycle is a second."""
    process = {"process": Poisson(rate, 1), "devices": 1} if rate else {}
    given = market(popularity, seconds, cpu=1e6, **process | settings)
    return predict(given, np.ones(len(seconds))).delay(formula)


def test_the_schema_the_engines_and_the_theory_know_the_same_names():
    assert (
        set(SCHEDULERS)
        == set(engines.SCHEDULERS)
        == set(get_args(schema.StationTable.model_fields["sharing"].annotation))
    )
    assert set(BELIEFS) == set(get_args(get_args(schema.GameTable.model_fields["belief"].annotation)[0]))
    with pytest.raises(InputError, match="lottery"):
        solve(fig_7(sharing="lottery"))


def test_the_textbook_values_of_a_poisson_stream():
    assert delays([1], [1], 3.2, speedup=Speedup.of_cores(4)) == pytest.approx(1.74554, abs=5e-6)
    assert delays(
        [1], [1], 3.2, speedup=Speedup.of_cores(4), sharing="fcfs", workloads=(EXPONENTIAL,)
    ) == pytest.approx(1.74554, abs=5e-6)
    # A load of 0.6, of which 0.15 is the short program's. The mean residual work is 0.075 + 0.675.
    two = ([0.5, 0.5], [1, 3], 0.3)
    assert delays(*two, sharing="fcfs") == pytest.approx([1 + 0.75 / 0.4, 3 + 0.75 / 0.4])
    assert delays(*two, sharing="priority", priority=np.array([1.0, 0])) == pytest.approx(
        [1 + 0.075 / 0.85, (3 + 0.75 / 0.4) / 0.85]
    )
    # A long task's last second is safe from short ones, and so holds them up.
    assert delays(*two, sharing="srpt") == pytest.approx([1 + 0.15 / 0.85, 1 + (2 + 0.75 / 0.4) / 0.85])


def test_the_class_that_is_served_first_keeps_its_delay_under_overload():
    found = delays([0.25, 0.75], [1, 1], 2, sharing="priority", priority=np.array([1.0, 0]))
    assert found[0] == pytest.approx(1.5) and np.isnan(found[1])


def test_periodic_devices_with_equal_work_are_the_ndd1_queue():
    # The other device's second of work is under way a quarter of the time, and then half done.
    assert delays([1], [1], process=Periodic(0.25, 1, 4), devices=2, sharing="fcfs") == pytest.approx(1.125)


def test_expected_m_slows_only_the_tasks_beyond_the_cores():
    found = [
        delays([1], [2], formula="expected_m", devices=devices, speedup=Speedup.of_cores(4))[0]
        for devices in (3, 4, 10)
    ]
    assert found == pytest.approx([2, 2, 5])


@pytest.mark.parametrize(("cores", "places"), [(1, 1), (1, 50), (4, 2), (4, 4), (4, 8), (30, 400)])
@pytest.mark.parametrize("load", [1e-3, 0.8, 1 - 1e-9, 1, 1.01, 5])
def test_a_limit_on_admission_cuts_the_chain_off(cores, places, load):
    weights = np.append(1, np.cumprod(load * cores / np.minimum(np.arange(1, places + 1), cores)))
    chances = weights / weights.sum()
    delay = chances @ np.arange(places + 1) / (load * cores * (1 - chances[-1]))
    congestion, refused, _ = chains.poisson(Speedup.of_cores(cores), load * cores, places)
    assert (1 + congestion, refused) == pytest.approx((delay, chances[-1]), rel=1e-8)


@pytest.mark.parametrize(
    ("cores", "utilisation"), [(1, 1e-12), (1, 0.9), (2, 1e-6), (3, 1 - 1e-9), (400, 0.7)]
)
def test_the_load_is_found_from_the_congestion_of_erlangs_formula(cores, utilisation):
    load, lost = cores * utilisation, 1.0
    for count in range(1, cores + 1):
        lost = load * lost / (count + load * lost)
    congestion = lost / (1 - utilisation * (1 - lost)) / (cores - load)
    assert chains.load_causing(cores, congestion) == pytest.approx(load, rel=1e-12, abs=0)


def test_eight_places_on_four_cores_refuse_six_percent():
    assert chains.poisson(Speedup.of_cores(4), 3.2, 8).refused == pytest.approx(0.06073, abs=5e-6)


@pytest.mark.parametrize("std", [0.1, 1, 10, 100])
def test_the_overlap_of_a_lognormal_counts_its_tail(std):
    sigma = math.sqrt(math.log1p(std**2))
    shape = continuous(lambda u: np.exp(sigma * ndtri(u) - sigma**2 / 2), 1.0, std**2)
    expected = 1 + 49 * 2 * ndtr(-sigma / math.sqrt(2))
    assert delays([1], [1], devices=50, workloads=(shape,)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dependent", [False, True])
def test_the_overlap_of_samples_counts_their_outliers(dependent):
    rng = np.random.default_rng(0)
    values = np.append(np.sort(rng.uniform(0.5, 1.5, 4998)), [3000, 6000])
    minimum = values @ (2 * np.arange(5000, 0, -1) - 1) / 5000**2
    shape = (
        {"prior": from_samples(rng.random(5000), values)} if dependent else {"workloads": (discrete(values),)}
    )
    assert delays([1], [values.mean()], devices=50, **shape) == pytest.approx(
        values.mean() + 49 * minimum, rel=1e-4
    )


def test_a_product_of_workloads_keeps_both_moments():
    joint = product(EXPONENTIAL, discrete(np.array([1.0, 4.0]), np.array([2.0, 1.0])))
    assert (joint.mean, joint.square, joint.exponential) == (pytest.approx(2), pytest.approx(12), False)


def scheduled_market(seed, sharing, kind, priors=None):
    rng = np.random.default_rng(seed)
    process = (
        Periodic(0.02, 30, 25, kind == "aligned")
        if kind in ("periodic", "aligned")
        else random_process(rng, kind)
    )
    given = random_market(rng, 3, priors, process=process, storage=np.inf, devices=30, cost=0.0)
    return replace(
        given,
        speedup=Speedup.of_cores(int(rng.choice([1, 3]))),
        sharing=sharing,
        priority=np.array([1.0, 0, 2]),
        deadline=np.array([5, 20, np.inf]),
        admission=6 if kind == "poisson" and seed % 2 else None,
    )


@pytest.mark.parametrize("kind", ["rounds", "poisson", "closed", "periodic", "aligned"])
def test_devices_believe_what_their_decisions_cause_under_every_rule(kind):
    for seed, sharing in enumerate(["processor", "fcfs", "priority", "edf", "srpt"] * 2):
        identical = [UniformPrior(1e-7, 1e-7)] * 3 if seed >= 5 else None
        given = scheduled_market(seed, sharing, kind, identical)
        plan = solve(given, pricing="fixed", belief="queueing", prices=np.array([0, 1e-8, 2e-8]))
        used = plan.offload > 0
        assert plan.converged and used.any()
        np.testing.assert_allclose(
            plan.delta * given.workload, predict(given, plan.offload).delay("queueing")
        )
        np.testing.assert_allclose(plan.threshold[used], (plan.delta + plan.price)[used], rtol=1e-6)


def best_by_brute_force(given, belief, plan):
    game, everything = Game(given, belief), np.ones(3, bool)

    def loss(offload):
        return -max(game.outcome(everything, offload.clip(0, 1)).profit, 0) / plan.profit

    starts = (plan.offload + 1e-3, np.full(3, 1e-2))
    return -plan.profit * min(
        minimize(loss, start, method="Nelder-Mead", options={"maxfev": 200}).fun for start in starts
    )


@pytest.mark.parametrize(
    ("seed", "sharing", "kind"),
    [(0, "fcfs", "rounds"), (2, "priority", "poisson"), (3, "processor", "poisson"), (4, "srpt", "closed")],
)
def test_a_plan_without_a_certificate_claims_none_and_is_as_good_as_brute_force(seed, sharing, kind):
    given = scheduled_market(seed, sharing, kind)
    plan = solve(given, belief="queueing")
    assert plan.gap is None
    assert plan.profit >= best_by_brute_force(given, "queueing", plan) * (1 - 1e-4)


@pytest.mark.parametrize(
    ("belief", "process", "cores", "certified"),
    [
        ("queueing", Poisson(0.1, 30), 4, True),
        ("expected-m", Rounds(), 2, True),
        ("expected-m", Rounds(), 22, False),  # The optimum fills the cores exactly, on the formula's kink.
        ("expected-m", Rounds(), 60, True),
    ],
)
def test_a_certificate_on_several_cores_holds(belief, process, cores, certified):
    given = fig_7(process=process, speedup=Speedup.of_cores(cores), storage=3, cost=0)
    plan, uniform = (
        solve(given, belief=belief, pricing=pricing) for pricing in ("differentiated", "uniform")
    )
    assert (plan.gap is not None and plan.gap <= 1e-7) == certified
    assert plan.profit >= best_by_brute_force(given, belief, plan) * (1 - (2e-7 if certified else 1e-4))
    prices = [uniform.price * factor for factor in (0.98, 1, 1.02)]
    earned = [solve(given, belief=belief, pricing="fixed", prices=price).profit for price in prices]
    assert max(earned) == earned[1] == pytest.approx(uniform.profit)


@pytest.mark.parametrize("share", [0.7, 0.9, 0.93, 1.0])
def test_an_unused_programs_wait_under_edf_is_that_of_its_first_tasks(share):
    """Tasks of 1 s at a load ρ wait W = ρ/(2 - 2ρ) in turn. A rare one that is due 0.2 s sooner would save
    all of W under priority, and cost the others 1 + W for each unit of its load."""
    given = market([0.5, 0.5], [100, 100], sharing="edf", devices=1, process=Poisson(1.0, 100))
    game = Game(replace(given, deadline=np.array([3.1, 3.3])), "queueing")
    load = share / 2
    wait = load / (2 - 2 * load)
    reach = wait + load * (1 + wait)
    expected = 1 + wait * (1 - math.tanh(0.4 / reach))
    for rare in (0.0, 1e-14, 1e-6):
        point = game.demand.at(np.array([rare, share]))
        assert game.delta(point)[0] * 1e8 == pytest.approx(expected, rel=1e-5)
        assert game.formula.delays(point)[0] == pytest.approx(expected, rel=1e-5)
