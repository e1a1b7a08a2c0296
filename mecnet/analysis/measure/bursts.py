"""How many tasks miss their deadlines together, judged without having seen any of them miss.

A long backlog makes all the tasks behind it late, so rare misses come in bursts, and a run may meet none.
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

# If n tasks' delays vary together as one does, a burst has at least n over this many tasks. In M/M/1 the
# ratio is near 3.5; this is higher, since n is noisy and an overestimate would widen many intervals.
_TASKS_A_MISS = 5


def _in_line(setup: Setup, loads: Loads) -> float:
    """Returns the largest burst of a queue that serves in turn: 1/(1 - ρ)² tasks, as in M/M/1."""
    rule, kinds = setup.model.cpu.scheduler, [*r.ON_DEVICES]
    kinds += [r.STATION] * (rule.ranked and not rule.by_work_left) + [r.UPLINK] * bool(setup.model.channels)
    queues = loads.resources.of(*kinds) & (loads.mean < 1)
    work, squares = (sums.sum(axis=0)[queues] for sums in (loads.work, loads.squares))
    tasks = ratio(work * work, squares, 0.0) / max(loads.replications, 1)
    return float(np.minimum(1 / (1 - loads.mean[queues]) ** 2, tasks).max(initial=0))


def bursts_of(
    setup: Setup, loads: Loads, variances: Floats, sample: Callable[[int, str], Sample | None]
) -> Floats:
    """Returns a size for each program, and last for all. `variances` are those of `Histograms.variances`."""
    catalogue, groups = setup.scenario.catalogue, Groups.of(setup.scenario)
    # A task that is dropped leaves its queue, which ends a burst early.
    stays = ~np.isnan(catalogue.deadline) & ~catalogue.drop
    together, tasks = np.zeros((2, groups.programs))
    for program in np.flatnonzero(stays).tolist():
        for delay, variance in zip(("edge_delay", "delay"), variances[program], strict=True):
            mean = sample(groups.program(program), delay)
            # The histogram cannot tell a spread of less than 1% from none.
            if mean and mean.error and variance > (0.01 * mean.mean) ** 2:
                as_one = mean.size * mean.error**2 / variance
                together[program] = max(together[program], (as_one - 1) / _TASKS_A_MISS)
            tasks[program] = mean.size if mean else 0
    everyone = sample(groups.whole, "delay")
    in_line = _in_line(setup, loads) * tasks / (everyone.size if everyone else 1)
    return np.append(np.maximum(together, in_line), max(together.sum(), in_line.sum()))
