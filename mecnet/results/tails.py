"""Means that a sample says little about: those that are infinite, and those that rest on a rare tail."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.emulation.setup import Setup
from mecnet.scenario import distributions as dist
from mecnet.scenario.endless import nears_zero, slow_downlink, slow_uplink
from mecnet.scenario.model import Scenario

_HEAVY_SKEW = 4.0
_GRID = 4096


def variation(distribution: dist.Distribution) -> float:
    """The standard deviation over the mean."""
    return math.sqrt(dist.variance(distribution)) / distribution.mean if distribution.mean else 0.0


def _third_moment(distribution: dist.Distribution) -> float:
    """Of the quantity over its mean."""
    if isinstance(distribution, dist.LogNormal):
        return (1 + variation(distribution) ** 2) ** 3
    if isinstance(distribution, dist.Product):
        return _third_moment(distribution.first) * _third_moment(distribution.second)
    if isinstance(distribution, dist.Discrete):
        values, chances = dist.atoms(distribution)
        return float(chances @ (values / distribution.mean) ** 3)
    return float(np.mean((dist.midpoints(distribution, _GRID) / distribution.mean) ** 3))


@lru_cache(maxsize=1024)
def _tasks_needed(distribution: dist.Distribution) -> float:
    """Cochran's rule, 25 times the squared skewness, if the tail is heavy; otherwise 0."""
    if (spread := variation(distribution)) < 0.1:
        return 0.0
    skewness = (_third_moment(distribution) - 3 * spread**2 - 1) / spread**3
    return 25 * skewness**2 if skewness > _HEAVY_SKEW else 0.0


def tasks_needed(scenario: Scenario) -> Floats:
    """For each program, the tasks below which Student's interval falls short. A trace is its own whole."""
    catalogue, trace = scenario.catalogue, scenario.trace
    if trace and trace.workload is not None:
        return np.zeros(len(catalogue.names))
    return np.array([_tasks_needed(workload) for workload in catalogue.workloads])


def tail_share(distribution: dist.Distribution, limits: Floats) -> float:
    """The share of its mean that lies beyond a limit, averaged over these limits."""
    if not distribution.mean:
        return 0.0
    if isinstance(distribution, dist.Discrete):
        values, chances = dist.atoms(distribution)
    else:
        values, chances = dist.midpoints(distribution, _GRID), np.full(_GRID, 1 / _GRID)
    within = np.mean([chances @ np.minimum(values, limit) for limit in limits])
    return 1 - float(within) / distribution.mean


class Unbounded(NamedTuple):
    """Which means are infinite. The arrays are by program."""

    local_time: bool
    upload: Bools
    delay: Bools


def unbounded(setup: Setup) -> Unbounded:
    """A user's policy may weigh its times or not, so its means are taken to be finite."""
    scenario, settings, catalogue = setup.scenario, setup.scenario.settings, setup.scenario.catalogue
    policy, trace = settings.game.policy, scenario.trace
    held = np.array([plan.cached for plan in setup.plans])
    offered = held.any(axis=0) | bool(settings.cloud or setup.controlled or scenario.changes)
    sent = offered & (setup.policy is None)
    slow_cpu = nears_zero(settings.devices.cpu) and not scenario.lists_every("cpu")
    # Under a prior, θ says nothing of a device's CPU, and a slow one uploads as slowly as it computes.
    by_prior = slow_cpu and settings.radio is None and not (trace and trace.upload_time is not None)
    sized = np.array([own.mean > 0 for own in catalogue.inputs]) | bool(trace and trace.input is not None)
    upload = (sent & sized & bool(slow_uplink(scenario))) | (offered & (by_prior and policy != "never"))
    download = sent & np.array([own.mean > 0 for own in catalogue.outputs]) & bool(slow_downlink(scenario))
    stays = by_prior or policy in ("never", "random")
    local = slow_cpu & (stays | ~held.all(axis=0)) & (catalogue.workload > 0)
    upload &= ~catalogue.drop
    return Unbounded(slow_cpu, upload, (upload | download | local) & ~catalogue.drop)
