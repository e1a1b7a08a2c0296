"""Formulas for a task's queueing delay under each scheduler: its edge delay minus its own work, in cycles of
one core.

Functions named `*_together` are for tasks that all join at once, and `*_steady` for Poisson arrivals.
docs/queueing.md has the equations and says where each is exact.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.market import Market
from mecnet.game.numeric import ratio
from mecnet.game.theory.binomial import mean_of
from mecnet.game.theory.chains import SteadyState, erlang_c
from mecnet.game.theory.sizes import Sizes
from mecnet.speedup import Hinges

# Up to this many binomial means are computed directly. More are interpolated from a table, which is quicker.
_DIRECT = 64
# Under earliest deadline first, at least this share of the work is given a deadline other than the main one.
_TRICKLE = 1e-7
# A task's wait is averaged over these positions in its priority class, as fractions of the class.
_POSITIONS = (np.arange(8) + 0.5) / 8


class Offered(NamedTuple):
    """The tasks that are offloaded to a station: the distributions of their workloads, and how many there are
    of each program."""

    market: Market
    sizes: Sizes
    tasks: Floats
    """How many tasks each program offers. In a round it is the probability that a device offloads one, and in
    a stream the arrivals in the time that one cycle takes."""

    @property
    def cores(self) -> int:
        """The number of tasks that run at once under a scheduler that serves them in some order, such as by
        priority. Only processor sharing allows a speed-up other than whole cores."""
        return int(self.market.speedup.capacity)


class _Levels(NamedTuple):
    """The offered tasks, cycles and squared cycles of each priority class, in the order in which the
    scheduler serves the classes."""

    tasks: Floats
    work: Floats
    square: Floats


def shared_together(offered: Offered, *, waiting: bool = True) -> Floats:
    """Returns a round's queueing delays under processor sharing. All tasks are served equally, so the number
    still present is binomial. With `waiting=False`, the result leaves out the wait under the limit on
    concurrency, and is only the slowing of service."""
    market, sizes, tasks = offered
    others, speedup = max(market.devices - 1, 0), market.speedup
    if speedup.linear and waiting:
        return sizes.mean * sizes.overlap(others * tasks) / speedup.capacity
    outlasting = sizes.mass(tasks)[::-1].cumsum()[::-1]
    crowding = speedup.slowdown(1) - 1 + _excess(others, speedup.hinges(waiting=waiting), outlasting)
    return sizes.average((np.diff(sizes.nodes, prepend=0.0) * crowding).cumsum())


def limited_together(offered: Offered) -> Floats:
    """Returns a round's queueing delays under a limit on concurrency. A task first waits as in a queue with
    that many servers, and then shares the CPU with the others in service."""
    market, limit = offered.market, int(offered.market.speedup.concurrency)
    levels = _by_rank(offered, np.zeros(offered.tasks.size))[1]
    in_line = _in_turn(market.devices, limit, levels)[0] * market.speedup.crowding(limit)
    return np.asarray(in_line + shared_together(offered, waiting=False))


def limited_steady(offered: Offered, crowd: SteadyState) -> Floats:
    """Returns a stream's queueing delays under a limit on concurrency. `crowd` is the steady state for
    exponential workloads.

    Service is slowed as in that steady state. The wait in line is the same for every program, and is
    proportional to the mean residual work of a task in service, as in the Pollaczek–Khinchine formula.
    """
    sizes, work = offered.sizes, float(offered.tasks @ offered.sizes.mean)
    residual = float(offered.tasks @ sizes.square) / (2 * work) if work else 0.0
    return sizes.mean * (crowd.congestion - crowd.in_line) + residual * crowd.in_line


def ranked_together(offered: Offered, rank: Floats) -> Floats:
    """Returns each program's queueing delay, in cycles, when a round's tasks all join the CPU at once.
    Programs of lower `rank` are served first, and tasks of equal rank in random order."""
    place, levels = _by_rank(offered, rank)
    return _in_turn(offered.market.devices, offered.cores, levels)[place]


def shortest_together(offered: Offered) -> Floats:
    """Returns each program's queueing delay, in cycles, when a round's tasks all join the CPU at once and the
    shortest is served first."""
    return offered.sizes.average(_in_turn(offered.market.devices, offered.cores, _by_size(offered)))


def ranked_steady(offered: Offered, rank: Floats) -> Floats:
    """Returns a stream's queueing delays under preemptive-resume priority, the lowest rank first. With one
    rank this is the Pollaczek–Khinchine formula."""
    place, levels = _by_rank(offered, rank)
    cores = offered.cores
    ahead, through = _loads(levels, cores)
    free = _free(ahead)
    queued = levels.square.cumsum() / (2 * cores * free * _free(through))
    waits = (offered.sizes.mean * (ahead / free)[place] + queued[place]) * _pooling(cores, through)[place]
    return np.where(through[place] < 1, waits, np.inf)


def shortest_steady(offered: Offered) -> Floats:
    """Returns each program's queueing delay, in cycles, for Poisson arrivals under shortest remaining time
    first (Schrage and Miller). Equally long tasks are served in order of arrival."""
    sizes, cores, levels = offered.sizes, offered.cores, _by_size(offered)
    ahead, through = _loads(levels, cores)
    longer = np.append(levels.tasks[:0:-1].cumsum()[::-1], 0.0)
    queued = (levels.square.cumsum() + longer * sizes.nodes**2) / (2 * cores * _free(ahead) * _free(through))
    interrupted = (np.diff(sizes.nodes, prepend=0.0) * ahead / _free(ahead)).cumsum()
    waits = sizes.average((queued + interrupted) * _pooling(cores, through))
    return np.where(sizes.average((through >= 1).astype(float)) > 0, np.inf, waits)


def deadline_steady(offered: Offered, deadline: Floats) -> Floats:
    """Returns a stream's queueing delays under earliest deadline first, as a mixture of two limiting cases.

    Where deadlines differ by much less than the delays it is first come, first served, and where they differ
    by much more it is priority by deadline. In between, a deadline one second later adds about a second of
    delay.
    """
    timed = np.isfinite(deadline)

    def limits(offered: Offered) -> tuple[Floats, Floats, Floats]:
        """Returns each program's offered work, and its queueing delays under first come, first served and
        under priority by deadline. Tasks without a deadline go last, and their work counts as 0."""
        work = offered.tasks * offered.sizes.mean * timed
        return work, ranked_steady(offered, 1.0 * ~timed), ranked_steady(offered, deadline)

    work, alike, apart = columns = limits(offered)
    others = timed & (deadline != deadline[np.argmax(work)])
    if not work.any() or not others.any() or not np.isfinite(alike[timed]).all():
        return alike
    if (lacking := _TRICKLE * work.sum() - work[others].sum()) > 0:
        # If all the work has one deadline, the mixture's weight is 0/0. Its limit is found by adding a tiny
        # load at the other deadlines.
        trickle = ratio(others * lacking / others.sum(), offered.sizes.mean, 0.0)
        columns = limits(offered._replace(tasks=offered.tasks + trickle))
    work, first, second = (column[timed] for column in columns)
    if not np.isfinite(first + second + apart[timed]).all():
        return alike
    gaps = np.abs(deadline[timed] - np.average(deadline[timed], weights=work)) * offered.market.cpu
    if reach := float(work @ np.abs(second - first)):
        alike[timed] += (apart[timed] - alike[timed]) * np.tanh(float(work @ gaps) / reach)
    return alike


@lru_cache(maxsize=8)
def _places(rank: bytes) -> Ints:
    return np.unique(np.frombuffer(rank), return_inverse=True)[1]


def _by_rank(offered: Offered, rank: Floats) -> tuple[Ints, _Levels]:
    place, sizes = _places(rank.astype(float).tobytes()), offered.sizes
    sums = (
        np.bincount(place, offered.tasks * each).astype(float) for each in (1.0, sizes.mean, sizes.square)
    )
    return place, _Levels(*sums)


def _by_size(offered: Offered) -> _Levels:
    tasks, nodes = offered.sizes.mass(offered.tasks), offered.sizes.nodes
    return _Levels(tasks, tasks * nodes, tasks * nodes**2)


def _loads(levels: _Levels, cores: int) -> tuple[Floats, Floats]:
    """Returns two utilisations for each priority class: that due to the classes served before it, and the
    same with the class itself added."""
    through = levels.work.cumsum() / cores
    return np.append(0.0, through[:-1]), through


def _free(utilisation: Floats) -> Floats:
    return np.maximum(1 - utilisation, 1e-30)


def _pooling(cores: int, utilisation: Floats) -> Floats:
    """Returns the factor that turns a single core's queueing delay into that of `cores` such cores with a
    common queue, at the same utilisation. It is the ratio of the M/M/c wait to the M/M/1 wait."""
    if cores == 1:
        return 1 / np.maximum(utilisation, 1.0)
    return ratio(erlang_c(cores, cores * utilisation), cores * utilisation, 0.0)


def _in_turn(devices: int, cores: int, levels: _Levels) -> Floats:
    """Returns each priority class's mean queueing delay, in cycles, when a round's tasks all join at once and
    are served in order of class. On c cores, the first c tasks do not wait."""
    others = max(devices - 1, 0)
    if cores == 1:
        return np.asarray(others * (levels.work.cumsum() - levels.work / 2))
    tasks, work, square = (column.cumsum() - column * _POSITIONS[:, None] for column in levels)
    mean = ratio(work, tasks, 0.0)
    # Equally long tasks free all cores at the same moment. The next task then waits longer than if cores were
    # freed one by one.
    evenness = np.maximum(2 - ratio(square, work * mean, 1.0), 0)
    excess = _excess(others, ((cores, 1.0),), tasks)
    blocked = excess - _excess(others, ((cores + 1, 1.0),), tasks)
    waits: Floats = (mean * (excess + blocked * evenness * (cores - 1) / 2)).mean(axis=0) / cores
    return waits


def _excess(others: int, hinges: Hinges, chance: Floats) -> Floats:
    """Returns the mean of Σ weight·max(n - point, 0) over the pairs in `hinges`, where n is one task plus a
    binomial count of `others` with probability `chance`. For the single pair (cores, 1), that is the mean
    number of tasks in excess of the cores."""
    if chance.size <= _DIRECT:
        return mean_of(hinges, others, chance.clip(0, 1))
    return np.interp(chance, *_excess_table(others, hinges))


@lru_cache(maxsize=16)
def _excess_table(others: int, hinges: Hinges) -> tuple[Floats, Floats]:
    chances = np.append(0.0, np.geomspace(1e-3 / max(others, 1), 1, 16384))
    return chances, mean_of(hinges, others, chances)
