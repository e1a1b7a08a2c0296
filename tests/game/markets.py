"""Markets for the tests and the benchmark."""

import numpy as np

from mecnet.game.market import Closed, Market, Poisson, Rounds
from mecnet.game.priors import ExponentialPrior, LogNormalPrior, NormalPrior, UniformPrior, from_samples

PAPER_PRIOR = UniformPrior(-1e-7, 1e-7)


def market(popularity, megacycles, *, prior=PAPER_PRIOR, size=1.0, cost=1.0, **settings):
    """The setting of the paper's figures, unless told otherwise."""
    count = len(popularity)
    workload = 1e6 * np.array(megacycles, dtype=float)
    defaults = {
        "devices": 100,
        "cpu": 1e8,
        "storage": 2,
        "priors": (prior,) * count,
        "local_time": workload / 1e7,
    }
    return Market(
        popularity=np.array(popularity, dtype=float),
        workload=workload,
        size=np.full(count, size, dtype=float),
        cost=np.full(count, cost, dtype=float),
        **defaults | settings,
    )


def fig_7(**settings):
    return market([0.2, 0.4, 0.4], [300, 200, 100], **settings)


def random_family(rng):
    scale = 1e-7 * rng.uniform(0.5, 2)
    return [
        UniformPrior(scale * rng.uniform(-1, 0.8), scale),
        NormalPrior(scale * rng.uniform(-0.3, 0.6), scale * rng.uniform(0.1, 0.5)),
        ExponentialPrior(scale / 3),
        LogNormalPrior(scale / 3, scale * rng.uniform(0.05, 0.6)),
    ][rng.integers(4)]


def random_process(rng, kind):
    return {
        "rounds": Rounds(),
        "poisson": Poisson(10 ** rng.uniform(-2.5, -1), 30.0),
        "closed": Closed(10 ** rng.uniform(0, 2), 100.0),
    }[kind]


def random_market(rng, count, priors=None, **settings):
    """Unequal programs, with costs and storage that matter. Half of the markets have a prior per program."""
    if priors is None:
        priors = (
            [random_family(rng) for _ in range(count)] if rng.random() < 0.5 else [random_family(rng)] * count
        )
    size = rng.uniform(0.2, 2, count)
    megacycles = 10 ** rng.uniform(1.7, 3, count)
    defaults = {
        "devices": int(rng.choice([1, 2, 10, 50, 100, 400])),
        "cpu": 10 ** rng.uniform(7.7, 9.3),
        "storage": size.sum() * rng.uniform(0.3, 1.1),
        "cost": rng.uniform(0, 3, count) * rng.choice([0, 0.1, 1]),
        "local_time": megacycles * 0.3,
    }
    return market(
        rng.dirichlet(np.ones(count)), megacycles, size=size, priors=tuple(priors), **defaults | settings
    )


def catalogue(count, seed=0, **settings):
    """Zipf popularity, unequal workloads, sizes and costs, and room for 30% of the programs."""
    rng = np.random.default_rng(seed)
    popularity = 1 / np.arange(1, count + 1) ** 0.8
    size = rng.uniform(0.5, 2, count)
    megacycles, cost = rng.uniform(100, 500, count), rng.uniform(0.5, 1.5, count) * 10 / count
    defaults = {"cpu": 1e9, "storage": 0.3 * size.sum(), "cost": cost}
    return market(popularity / popularity.sum(), megacycles, size=size, **defaults | settings)


def radio_samples(rng, count, workload=1e9, bits=4e6):
    """θ in a macro cell with Rayleigh fading: mostly below 1e-9, with a very long negative tail."""
    distance = 0.5 * np.sqrt(rng.uniform(4e-4, 1, count))
    snr = 10 ** ((23 + 104 - 128.1 - 37.6 * np.log10(distance)) / 10) * rng.exponential(size=count)
    return 1 / rng.uniform(0.8e9, 2e9, count) - bits / (2e6 * np.log2(1 + snr)) / workload


def radio_cell(seed=0, samples=2**16, count=8, **settings):
    """A cell with gigahertz CPUs and a table for each program."""
    rng = np.random.default_rng(seed)
    megacycles = rng.uniform(500, 4000, count)
    priors = tuple(
        from_samples(radio_samples(rng, samples, 1e6 * work, rng.uniform(2e6, 8e6)), continuous=True)
        for work in megacycles
    )
    size = rng.uniform(0.5, 2, count)
    defaults = {"devices": 60, "cpu": 2e10, "storage": 0.6 * size.sum(), "local_time": megacycles / 1300}
    return market(
        rng.dirichlet(np.full(count, 3)),
        megacycles,
        priors=priors,
        size=size,
        cost=0.02,
        **defaults | settings,
    )
