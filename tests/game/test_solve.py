"""Extremes, baselines, warnings and refusals."""

import numpy as np
import pytest

from mecnet.errors import InputError
from mecnet.game.market import Closed, Poisson, Rounds
from mecnet.game.priors import NormalPrior, UniformPrior, from_samples
from mecnet.game.solve import price_cache, solve
from tests.game.markets import PAPER_PRIOR, catalogue, fig_7, market
from tests.game.referee import Referee

pytestmark = pytest.mark.filterwarnings("error")

NOTHING = from_samples(np.zeros(1))
PROCESSES = [Rounds(), Poisson(0.05, 20), Closed(20, 60)]


@pytest.fixture(params=["differentiated", "uniform"])
def pricing(request):
    return request.param


@pytest.fixture(params=["expected-m", "queueing"])
def belief(request):
    return request.param


@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize(
    "settings",
    [
        {"devices": 0},
        {"storage": 0},
        {"cost": 1e4},
        {"prior": UniformPrior(-1e-7, 1e-8)},
        {"prior": NOTHING, "cost": 0},
    ],
    ids=["no devices", "no storage", "too dear", "nobody gains", "no saving"],
)
def test_nothing_is_cached_when_nothing_could_pay(settings, process, pricing, belief):
    plan = solve(fig_7(process=process, **settings), pricing=pricing, belief=belief)
    assert (plan.profit, plan.gap, plan.converged) == (0, 0, True)
    assert not plan.cached.any()
    assert not plan.offload.any()
    assert np.isnan(plan.price).all()
    assert np.isinf(plan.threshold).all()
    assert plan.delta.tolist() == [1e-8] * 3


def test_an_empty_cache_is_proven_best_when_only_congestion_makes_it_so(pricing):
    # Each program would cover its cost on an idle CPU, but earns at most 30.6 with its own congestion.
    plan = solve(fig_7(cost=35), pricing=pricing)
    assert (plan.profit, plan.gap, plan.converged) == (0, 0, True)


def test_devices_that_never_think_still_get_a_plan(belief):
    referee = Referee(fig_7(process=Closed(0, 100)), belief)
    plan = solve(referee.market, belief=belief)
    referee.check(plan)
    assert plan.profit == pytest.approx(referee.differentiated(), rel=1e-6)


def test_one_device_pays_the_monopoly_price(pricing, belief):
    plan = solve(market([1], [300], devices=1, cost=0), pricing=pricing, belief=belief)
    assert plan.price[0] == pytest.approx(4.5e-8, rel=1e-5, abs=0)
    assert plan.profit == pytest.approx(0.225 * 4.5e-8 * 3e8)


@pytest.mark.parametrize(
    "prior", [UniformPrior(1e-7, 1e-7), NormalPrior(1e-7, 0), from_samples(np.full(3, 1e-7))]
)
def test_identical_devices_are_charged_all_that_they_gain(prior, pricing, belief):
    plan = solve(market([1], [300], prior=prior), pricing=pricing, belief=belief)
    assert plan.threshold[0] == 1e-7
    assert plan.tie[0] == pytest.approx(9 / 198, rel=1e-3)
    assert plan.profit == pytest.approx(100 * 9 / 198 * 4.5e-8 * 3e8 - 1, rel=1e-7)


@pytest.mark.parametrize("process", PROCESSES)
def test_programs_without_tasks_or_work_are_not_cached_even_for_free(process, pricing, belief):
    priors = (PAPER_PRIOR, PAPER_PRIOR, NOTHING)
    given = market([0.5, 0, 0.5], [300, 300, 0], priors=priors, cost=0, size=0, storage=0, process=process)
    plan = solve(given, pricing=pricing, belief=belief)
    assert plan.cached.tolist() == [True, False, False]
    assert np.isfinite(plan.delta).all()
    assert plan.warnings == ()
    everything = price_cache(given, np.ones(3, dtype=bool), pricing=pricing, belief=belief)
    assert everything.profit == pytest.approx(plan.profit, rel=1e-6)
    assert np.all(np.isfinite(everything.price) & (everything.price >= 0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pricing": "uniform"},
        {"pricing": "uniform-paper"},
        {"belief": "queueing"},
        *({"method": method} for method in ("enumeration", "gibbs", "popular", "random")),
    ],
)
def test_sizes_fit_up_to_rounding_and_no_further(options):
    snug = market([0.5, 0.5], [300, 300], size=[0.1, 0.2], storage=0.3)
    tight = market([0.5, 0.5], [300, 300], size=[4e9, 4e9 + 1], storage=8e9)
    assert solve(snug, **options).cached.sum() == 2
    assert solve(tight, **options).cached.sum() == 1


def test_the_most_popular_programs_that_fit_are_cached_whatever_they_earn(pricing, belief):
    referee = Referee(market([0.1, 0.5, 0.4], [800, 10, 300], size=[1, 1, 2]), belief)
    plan = solve(referee.market, pricing=pricing, belief=belief, method="popular")
    referee.check(plan)
    assert plan.cached.tolist() == [True, True, False]
    assert plan.gap is None


def test_a_random_cache_follows_its_seed_and_leaves_no_room_unused():
    given = catalogue(30)
    first, again, other = (solve(given, method="random", seed=seed).cached for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()
    assert 0 <= given.storage - given.size @ first < given.size[~first].min()


def test_gibbs_sampling_climbs_from_the_most_popular_programs_but_not_past_the_certificate():
    given = catalogue(20)
    popular, gibbs, certified = (
        solve(given, method=name, budget=200) for name in ("popular", "gibbs", "certified")
    )
    Referee(given).check(gibbs)
    assert popular.profit < gibbs.profit <= certified.profit * (1 + certified.gap)


def test_the_same_market_gives_the_same_plan(pricing, belief):
    first, again = (solve(catalogue(15), pricing=pricing, belief=belief) for _ in range(2))
    np.testing.assert_array_equal(first.price, again.price)


def test_one_warning_names_the_programs_that_break_assumption_1():
    multimodal = from_samples(np.array([2e-8, 9e-8]))
    (warning,) = solve(
        fig_7(priors=(multimodal, PAPER_PRIOR, multimodal)), names=["face", "map", "chess"]
    ).warnings
    assert "Assumption 1 for 'face', 'chess'" in warning


@pytest.mark.parametrize(
    ("given", "options", "reason"),
    [
        (fig_7(), {"pricing": "unifrom"}, "did you mean 'uniform'"),
        (fig_7(), {"pricing": "fixed"}, "needs prices"),
        (fig_7(), {"pricing": "fixed", "prices": np.ones(3)}, "storage"),
        (fig_7(), {"pricing": "fixed", "prices": np.array([-1, 1, np.nan])}, "not negative"),
        (fig_7(), {"pricing": "uniform-paper", "method": "gibbs"}, "does not apply"),
        (fig_7(), {"pricing": "uniform-paper", "belief": "queueing"}, "expected-m"),
        (fig_7(process=Poisson(1, 1)), {"pricing": "uniform-paper"}, "only for rounds"),
        (fig_7(priors=(PAPER_PRIOR, PAPER_PRIOR, NOTHING)), {"pricing": "uniform-paper"}, "one prior"),
        (fig_7(), {"method": "enumeration", "pricing": "uniform"}, "differentiated"),
        (fig_7(prior=UniformPrior(1, 1)), {"method": "enumeration"}, "density"),
        (fig_7(process=Closed(1, 1)), {"method": "enumeration"}, "closed"),
        (catalogue(13), {"method": "enumeration"}, "at most 12"),
        (fig_7(), {"belief": "measured"}, "emulation"),
        (fig_7(), {"budget": 0}, "at least 1"),
        (fig_7(), {"gap": np.nan}, "gap"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_reason(given, options, reason):
    with pytest.raises(InputError, match=reason):
        solve(given, **options)
