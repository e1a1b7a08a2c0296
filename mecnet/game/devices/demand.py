"""Approximates the demand of devices with queues by a fixed sample of θ, for the solvers that need a prior.

A task's θ includes its device's backlog, and the backlog depends on what offloading costs. A sample taken at
the present costs therefore predicts too little offloading at higher costs, where backlogs would be longer. To
correct this, the sampled θs are rescaled so that the sample also predicts the offloaded cycles when all costs
are multiplied by a common factor. A θ that equals its task's present cost is left unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.devices.histories import Outlets
from mecnet.game.devices.response import Responder, Surroundings
from mecnet.game.market import Market
from mecnet.game.numeric import ratio
from mecnet.game.priors.prior import TIE
from mecnet.game.transient.samples import TaskSample

# The factors on all costs at which the backlogs are worked out again, going away from 1.
_LOWER, _HIGHER = (0.85, 0.7, 0.5, 1 / 4, 1 / 16), (1.2, 1.5, 2, 3, 5, 10, 30, 100, 1000)
# The priors are kept if the queues change no more decisions than this share of the number of tasks offloaded.
_NEGLIGIBLE = 3e-3
_LARGEST = 1 << 17


class QueuedDemand(NamedTuple):
    """The demand of a station's devices with queues, at the present costs of the places that they can offload
    to."""

    samples: list[TaskSample] | None
    """Each program's sampled tasks, whose θ includes the queueing delays at the device but not the stretch of
    a shared band. None if the queues make no difference."""
    wait: Floats
    """By program, the mean wait of a task on its device."""
    saving: Floats
    """By program, the mean time that offloading saves a task, allowing for the stretch but not for queueing
    at the device. A task that stays local counts as 0."""
    mean_theta: Floats
    """By program, the mean of θ weighted by cycles, allowing for the stretch but not for queueing at the
    device."""


def _break_even(gains: Callable[[float], Floats], cycles: Floats) -> Floats:
    """Returns, for each task, the factor on all costs at which a task of its rank would just offload.

    `gains` gives each task's θ divided by its present cost, with the backlogs that arise when all costs are
    multiplied by a factor. A gain that is the same at every factor, as without a backlog, is kept.
    """
    order = (now := gains(1.0)).argsort()
    even, below = now.copy(), np.empty(now.size)
    below[order] = cycles[order].cumsum() - cycles[order] / 2
    # Tasks are picked in proportion to their cycles, so that a rank stands for a share of the cycles.
    step = cycles.sum() / now.size or 1.0
    picked = cycles.cumsum().searchsorted((np.arange(now.size) + 0.5) * step).clip(max=now.size - 1)
    rank = (below / step).astype(np.int64).clip(max=now.size - 1)
    for side, factors in ((1, _HIGHER), (-1, _LOWER)):
        tasks = np.flatnonzero((now - 1) * side > 0)
        last, margin = 1.0, now[tasks] - 1
        for factor in factors:
            if not tasks.size:
                break
            new = np.sort(gains(factor)[picked])[rank[tasks]] - factor
            going = new * side > 0
            even[tasks] = factor + new
            even[tasks[~going]] = last + (factor - last) * margin[~going] / (margin - new)[~going]
            tasks, last, margin = tasks[going], factor, new[going]
    return even


def queued_demand(market: Market, places: Outlets, around: Surroundings) -> QueuedDemand:
    """Returns the demand of a station's devices with queues, at the costs in `places`. The result replaces
    the priors, so it uses a large sample."""
    assert market.queues is not None
    responder = Responder(market, max(min(market.queues.finest // 4, _LARGEST), market.queues.size))
    drawn, held = responder.histories, market.queues.held
    cost, counted = places.least_cost(drawn), drawn.time >= 0
    # A task whose θ is tied with its cost offloads, whatever the rounding.
    least = (cost if held is None else places.least_cost(drawn, held)) * (1 - TIE)
    theta, wait = responder.seen(least, around)
    theta = np.where(np.isclose(theta, cost, rtol=TIE, atol=0), cost, theta)
    covered = np.isfinite(drawn.upload_time + drawn.download_time)
    lost = (around.stretch - 1) * np.where(covered, drawn.band_time, 0.0)
    lost = ratio(
        lost + (around.downlink_stretch - 1) * np.where(covered, drawn.download_time, 0), drawn.workload, 0.0
    )
    leaves = theta >= least
    changed = np.count_nonzero(leaves != (drawn.theta - lost >= least))
    programs = market.popularity.size
    gained = np.where(covered & counted, drawn.theta - lost, 0.0) * drawn.workload
    cycles = np.bincount(drawn.program, drawn.workload * counted, programs).astype(float)
    saving, mean_theta = (
        ratio(np.bincount(drawn.program, terms, programs).astype(float), cycles, 0.0)
        for terms in (gained * leaves, gained)
    )
    means = wait, saving * market.workload, mean_theta
    if np.isfinite(cost).any() and changed <= _NEGLIGIBLE * leaves.sum():
        return QueuedDemand(None, *means)

    offered = np.isfinite(cost) & covered & counted
    if offered.any():

        def gains(factor: float) -> Floats:
            seen = theta if factor == 1 else responder.seen(least * factor, around)[0]
            return np.asarray(seen[offered] / cost[offered])

        moved = theta.copy()
        moved[offered] = cost[offered] * _break_even(gains, drawn.workload[offered])
        # After a miss a dearer place is the cheapest, so no θ may be moved past any place's cost.
        for other in () if held is None else places.costs(drawn):
            moved = np.where((moved >= other) == (theta >= other), moved, theta)
        theta = moved
    columns = (
        theta + lost,
        drawn.upload_time,
        drawn.workload,
        drawn.download_time,
        drawn.bits,
        drawn.band_time,
    )
    return QueuedDemand(
        [TaskSample(*(column[rows] for column in columns)) for rows in responder.rows], *means
    )
