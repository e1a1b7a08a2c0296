"""Priors, and the demand curves that they give."""

import pickle
from itertools import product

import numpy as np
import pytest

from mecnet.errors import InputError
from mecnet.game.demand import Demand
from mecnet.game.priors import ExponentialPrior, LogNormalPrior, NormalPrior, UniformPrior, from_samples
from tests.game.markets import radio_samples

FAMILIES = [
    (UniformPrior(-1e-7, 1e-7), lambda rng, count: rng.uniform(-1e-7, 1e-7, count)),
    (NormalPrior(2e-8, 3e-8), lambda rng, count: rng.normal(2e-8, 3e-8, count)),
    (ExponentialPrior(3e-8), lambda rng, count: rng.exponential(3e-8, count)),
    (
        LogNormalPrior(3e-8, 3e-8),
        lambda rng, count: 3e-8 / 2**0.5 * rng.lognormal(0, np.log(2) ** 0.5, count),
    ),
]


def column(values):
    return np.asarray(values, dtype=float)[:, None]


@pytest.mark.parametrize(("prior", "draw"), FAMILIES)
def test_a_named_distribution_agrees_with_its_samples(prior, draw):
    theta, demand = draw(np.random.default_rng(0), 400_000), Demand((prior,))
    for share in (0.01, 0.3, 0.9):
        threshold = demand.at(column([share])).threshold
        top = theta >= threshold.item()
        assert demand.share(threshold).item() == pytest.approx(share)
        assert abs(top.mean() - share) < 4 * top.std() / theta.size**0.5
        saved = theta * top
        assert abs(saved.mean() - demand.saving(column([share])).item()) < 4 * saved.std() / theta.size**0.5


@pytest.mark.parametrize(
    "prior",
    [
        *(prior for prior, _ in FAMILIES),
        UniformPrior(8e-8, 1e-7),
        NormalPrior(1e-7, 1e-12),
        LogNormalPrior(3e-8, 3e-7),
        from_samples(np.random.default_rng(0).normal(5e-8, 3e-8, 300)),
        from_samples(*np.random.default_rng(0).uniform(0, 1e-7, (2, 300))),
        from_samples(*np.random.default_rng(0).uniform(0, 1e-7, (2, 3000)), continuous=True),
    ],
    ids=repr,
)
def test_no_offloading_probability_beats_the_best_answer_to_a_toll(prior):
    demand = Demand((prior,))
    grid = demand.at(column(np.union1d(np.geomspace(1e-9, 1, 5000), np.arange(301) / 300)))
    for per_cycle, per_task in product(column(np.linspace(1e-8, 9e-8, 9)), column([0, 3e-9, 2e-8])):
        best = demand.best(per_cycle, per_task)
        takings, rivals = (
            point.work * (point.threshold - per_cycle) - point.offload * per_task for point in (best, grid)
        )
        # A normal tail never quite reaches 0.
        assert takings.item() + 1e-300 >= rivals.max() * (1 - 1e-12)


def test_samples_are_atoms():
    demand = Demand((from_samples(np.array([3.0, 1.0, 3.0, -2.0])),))
    thresholds = column([4, 3, 2, 1, 0, -2, -3])
    assert demand.share(thresholds).ravel().tolist() == [0, 0.5, 0.5, 0.75, 0.75, 1, 1]
    assert demand.share(thresholds, 0.0).ravel().tolist() == [0, 0, 0.5, 0.5, 0.75, 0.75, 1]
    assert demand.at(column([0, 0.5, 0.6, 0.75, 1])).threshold.ravel().tolist() == [3, 3, 1, 1, -2]
    assert demand.saving(column([0.25, 1])).ravel().tolist() == [0.75, 1.25]


def test_a_compressed_model_keeps_rare_offloading_and_its_atoms():
    theta = radio_samples(np.random.default_rng(0), 2**20, workload=3e8)
    theta[:30_000], theta[-1] = 2e-10, -1e3
    prior = from_samples(theta, continuous=True)
    demand, falling = Demand((prior,)), np.sort(theta)[::-1]
    thresholds = falling[np.geomspace(1000, np.sum(theta > 0) - 1, 5000).astype(int)]
    reached = np.searchsorted(-falling, -thresholds, "right") / theta.size
    np.testing.assert_allclose(demand.share(column(thresholds)).ravel(), reached, rtol=2e-3)
    atom = demand.share(column([2e-10])) - demand.share(column([2e-10]), 0.0)
    assert atom.item() == pytest.approx(30_000 / 2**20, rel=1e-12)
    assert demand.saving(column([1])).item() == pytest.approx(theta.mean(), rel=1e-9)
    assert prior.offload.size < 5000


def test_priors_are_equal_by_value_and_survive_pickling():
    def priors():
        samples = np.array([1.0, 2.0, 4.0])
        tables = [
            from_samples(samples),
            from_samples(samples, samples),
            from_samples(samples, continuous=True),
        ]
        return [UniformPrior(1, 2), NormalPrior(1, 2), LogNormalPrior(1, 2), ExponentialPrior(1), *tables]

    assert pickle.loads(pickle.dumps(priors())) == priors()
    assert len({*priors(), *priors()}) == 7


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("count", [500, 200_000])
def test_sampling_noise_does_not_break_assumption_1_but_a_second_mode_does(continuous, count):
    rng = np.random.default_rng(0)
    for _, draw in FAMILIES:
        assert from_samples(draw(rng, count), continuous=continuous).regular
    modes = np.where(rng.random(20_000) < 0.1, 2e-7, 4e-8) + rng.normal(0, 3e-9, 20_000)
    assert not from_samples(modes, continuous=continuous).regular


def test_atoms_and_a_very_wide_lognormal_break_assumption_1():
    assert all(prior.regular for prior, _ in FAMILIES)
    for prior in (
        UniformPrior(1, 1),
        NormalPrior(1, 0),
        LogNormalPrior(1, 0),
        LogNormalPrior(1, 10),
        from_samples(np.ones(1)),
    ):
        assert not prior.regular


@pytest.mark.parametrize(
    "build",
    [
        lambda: UniformPrior(2, 1),
        lambda: NormalPrior(np.nan, 1),
        lambda: ExponentialPrior(-1),
        lambda: LogNormalPrior(-1, 1),
        lambda: from_samples(np.empty(0)),
        lambda: from_samples(np.array([np.inf])),
        lambda: from_samples(np.ones(2), np.array([1.0, -1.0])),
    ],
)
def test_an_impossible_prior_is_refused(build):
    with pytest.raises(InputError):
        build()
