"""Each station's game, from the scenario. Stations with identical games share one `Market` object."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np

from mecnet.arrays import Floats
from mecnet.game import priors
from mecnet.game.market import Closed, Market, Poisson, Rounds
from mecnet.game.priors import Prior
from mecnet.scenario import distributions as dist
from mecnet.scenario.model import Scenario
from mecnet.scenario.programs import with_rows
from mecnet.workload.valuations import Crowd, Sampler, crowds, is_continuous

FINEST = 20  # A sampled prior has at most 2**20 points.
_POINTS = 1024
Belief = tuple[Prior, float]
"""A program's prior and its tasks' mean local time."""


def _as_prior(theta: dist.Distribution) -> Prior:
    match theta:
        case dist.Constant(mean):
            return priors.Uniform(mean, mean)
        case dist.Uniform(low, high):
            return priors.Uniform(low, high)
        case dist.Normal(centre, std):
            return priors.Normal(centre, std)
        case dist.Exponential(mean):
            return priors.Exponential(mean)
        case dist.LogNormal(mean, std):
            return priors.LogNormal(mean, std)
        case dist.Samples(values):
            return priors.from_samples(values)
        case dist.Choice() | dist.Product():
            return priors.from_samples(dist.midpoints(theta, 1 << FINEST))


def _pace(scenario: Scenario, crowd: Crowd, theta: dist.Distribution) -> float:
    """E[max(θ, 1/fˡ)], the local time per cycle under a given prior."""
    listed, thetas = scenario.layout.listed, dist.midpoints(theta, 64 * _POINTS)
    shortfall = np.concatenate([[0.0], thetas.cumsum()])

    def mean_pace(cpu: Floats) -> Floats:
        below = np.searchsorted(thetas, 1 / cpu)
        paces: Floats = theta.mean + (below / cpu - shortfall[below]) / len(thetas)
        return paces

    drawn = scenario.settings.devices.cpu
    usual = float(mean_pace(dist.midpoints(drawn, 64 * _POINTS)).mean()) if drawn else np.nan
    if listed is None or listed.cpu is None:
        return usual
    return float(np.nan_to_num(mean_pace(listed.cpu[crowd.device]), nan=usual).mean())


@dataclass(frozen=True)
class _Sampling:
    """Remembered by its key, since the points of a sweep mostly share their radio."""

    key: tuple[object, ...]
    work: list[Callable[[], Belief]] = field(compare=False)


@lru_cache(maxsize=256)
def _sampled(sampling: _Sampling) -> Belief:
    return sampling.work.pop()()  # Taken out, so that the cache does not hold on to the scenario.


def _beliefs(scenario: Scenario, crowd: Crowd, power: int, given: Prior | None) -> list[Belief]:
    settings, catalogue, sampler = scenario.settings, scenario.catalogue, Sampler(scenario, power)
    traits = cache(lambda: sampler.traits(crowd))
    pace = _pace(scenario, crowd, settings.devices.theta) if given and settings.devices.theta else 0.0

    def sample(program: int) -> Belief:
        drawn = sampler.valuations(traits(), program)
        varied = None if isinstance(catalogue.workloads[program], dist.Constant) else drawn.workload
        prior = priors.from_samples(drawn.theta, varied, continuous=is_continuous(scenario, program))
        return prior, drawn.local_time

    def belief(program: int) -> Belief:
        workload = catalogue.workloads[program]
        if not workload.mean:
            return priors.Uniform(0.0, 0.0), 0.0
        # A task of no work has θ = 0 whatever the prior, so with such tasks θ depends on the workload.
        if given and not (isinstance(workload, dist.Samples) and workload.values[0] == 0):
            return given, pace * workload.mean
        if scenario.trace:
            return sample(program) if catalogue.weights[program] else (priors.Uniform(0.0, 0.0), 0.0)
        devices = (settings.devices.cpu, settings.devices.theta, crowd.key, bool(settings.mobility))
        key = (settings.radio, devices, workload, catalogue.inputs[program], power)
        return _sampled(_Sampling(key, [lambda: sample(program)]))

    return [belief(program) for program in range(len(catalogue.names))]


def _process(scenario: Scenario, crowd: Crowd, devices: int) -> Rounds | Poisson | Closed:
    arrivals = scenario.settings.arrivals
    if scenario.process == "rounds":
        return Rounds()
    # Under mobility the mean number of devices is not whole, and the number of tasks makes up the difference.
    presence = crowd.devices / devices if devices else 1.0
    if arrivals.think_time:
        return Closed(arrivals.think_time.mean, scenario.duration * presence)
    if scenario.trace and devices:
        rate = len(scenario.trace.time) / scenario.duration * crowd.share / devices
        return Poisson(rate, scenario.duration)
    return Poisson((arrivals.rate or 0.0) * presence, scenario.duration)


def build_markets(scenario: Scenario) -> tuple[Market, ...]:
    settings, catalogue, layout = scenario.settings, scenario.catalogue, scenario.layout
    everyone = crowds(scenario)
    distinct = {crowd.key: crowd for crowd in everyone if crowd.share}
    # About 4 million samples in all, and 2**16 or more to a prior unless there are very many of them.
    pairs = len(distinct) * len(set(zip(catalogue.workloads, catalogue.inputs, strict=True)))
    power = 14 if pairs > 2048 else min(max(22 - (pairs - 1).bit_length(), 16), FINEST)
    traced = scenario.trace is not None and scenario.trace.upload_time is not None
    given = _as_prior(settings.devices.theta) if settings.devices.theta and not traced else None
    seen = {key: scenario if c.rows is None else with_rows(scenario, c.rows) for key, c in distinct.items()}
    beliefs = {key: _beliefs(seen[key], crowd, power, given) for key, crowd in distinct.items()}
    varied = scenario.process == "rounds" and not all(
        isinstance(w, dist.Constant) for w in catalogue.workloads
    )
    points = tuple(dist.midpoints(workload, _POINTS) for workload in catalogue.workloads) if varied else None

    @cache
    def market(
        devices: int, cpu: float, storage: float, key: str, process: Rounds | Poisson | Closed
    ) -> Market:
        key = key if devices else next(iter(beliefs))
        own, mix = beliefs[key], seen[key].catalogue
        return Market(
            devices=devices,
            cpu=cpu,
            storage=storage,
            popularity=mix.popularity,
            workload=mix.workload,
            size=catalogue.size,
            cost=catalogue.cost,
            priors=tuple(prior for prior, _ in own),
            process=process,
            local_time=np.array([local_time for _, local_time in own]),
            workload_points=points,
        )

    counts = [max(round(crowd.devices), 1) if crowd.share else 0 for crowd in everyone]
    return tuple(
        market(count, float(cpu), float(storage), crowd.key, _process(scenario, crowd, count))
        for crowd, count, cpu, storage in zip(everyone, counts, layout.cpu, layout.storage, strict=True)
    )
