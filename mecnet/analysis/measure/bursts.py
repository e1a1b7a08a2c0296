"""Estimates how many tasks would miss their deadlines together, even if the run saw no miss.

A long backlog makes all the tasks behind it late, so rare misses come in bursts, and a run may meet none.
Tasks that arise at one instant and share a CPU also miss together.
"""

from collections.abc import Callable

import numpy as np

from mecnet.analysis.measure import resources as r
from mecnet.analysis.measure.estimates import Sample
from mecnet.analysis.measure.loads import Loads
from mecnet.analysis.measure.units import Groups
from mecnet.arrays import Floats
from mecnet.game.numeric import ratio
from mecnet.model.setup import Setup

# If correlation inflates the variance of a mean delay n times, a burst of misses is taken to have at least n
# - 1 tasks divided by this number. In M/M/1 the right divisor is near 3.5. This one is higher, since n is
# noisy and an overestimate would widen many intervals.
_TASKS_A_MISS = 5


def _in_line(setup: Setup, loads: Loads) -> float:
    """Estimates how many tasks one long backlog makes late, in the worst of the stable queues that serve
    tasks in order.

    The estimate is 1/(1 - ρ)² at a load of ρ, as in M/M/1, capped at the number of tasks that the queue gets
    in a replication.
    """
    rule, kinds = setup.model.cpu.scheduler, [*r.ON_DEVICES]
    kinds += [r.STATION] * (rule.ranked and not rule.by_work_left) + [r.UPLINK] * bool(setup.model.channels)
    queues = loads.resources.of(*kinds) & (loads.mean < 1)
    work, squares = (sums.sum(axis=0)[queues] for sums in (loads.work, loads.squares))
    tasks = ratio(work * work, squares, 0.0) / max(loads.replications, 1)
    return float(np.minimum(1 / (1 - loads.mean[queues]) ** 2, tasks).max(initial=0))


def _instants(setup: Setup, units: float) -> float:
    """Returns the number of instants at which all devices got a task at once, in `units` rounds or
    replications. It is 0 if arrivals are not synchronised."""
    scenario, arrivals = setup.scenario, setup.model.arrivals
    if arrivals.period and arrivals.aligned:
        return units * (scenario.duration - scenario.warmup) / arrivals.period
    return units * arrivals.rounds


def bursts_of(
    setup: Setup, loads: Loads, variances: Floats, sample: Callable[[int, str], Sample | None]
) -> dict[str, Floats]:
    """Returns, under "missed" and "dropped", how many of each program's tasks are likely to miss their
    deadlines or be dropped in one burst.

    `variances` has the variance of one task's edge delay and end-to-end delay, by program.
    """
    catalogue, groups = setup.scenario.catalogue, Groups.of(setup.scenario)
    profit, everyone = sample(groups.whole, "profit"), sample(groups.whole, "delay")
    crowds = groups.stations * _instants(setup, profit.size if profit else 0)
    in_line = _in_line(setup, loads) / (everyone.size if everyone else 1)
    bursts = np.zeros(groups.programs)
    for program in np.flatnonzero(~np.isnan(catalogue.deadline)).tolist():
        # A task that is dropped leaves its queue, which ends a backlog early.
        sizes, stays = [0.0], not catalogue.drop[program]
        for delay, variance in zip(("edge_delay", "delay"), variances[program], strict=True):
            if (mean := sample(groups.program(program), delay)) is None:
                continue
            sizes.append(stays * in_line * mean.size)
            # The histogram cannot tell a spread of less than 1% from none.
            if mean.error and variance > (0.01 * mean.mean) ** 2:
                as_one = mean.size * mean.error**2 / variance
                sizes.append(stays * (as_one - 1) / _TASKS_A_MISS)
                # A crowd is the tasks that arise at one instant at one station. The more their delays are
                # correlated, the more of them miss together.
                if crowds:
                    crowd = mean.size / crowds
                    sizes.append(crowd * min(as_one / crowd, 1) ** 2)
        bursts[program] = max(sizes)
    return {"missed": bursts, "dropped": bursts * catalogue.drop}
