"""The workloads of the offloaded tasks, as probabilities on one rising grid that all programs share."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.demand import Demand
from mecnet.game.market import Market
from mecnet.game.numeric import ratio
from mecnet.game.theory.workloads import Workload, discrete

# The grid has a node for every distinct workload, up to a limit. That limit keeps the table of all programs
# within _ENTRIES numbers, but is never below _LEAST_NODES or above _MOST_NODES.
_ENTRIES = 1_000_000
_LEAST_NODES, _MOST_NODES = 512, 4096


class Sizes(NamedTuple):
    """The distribution of each program's workload, in cycles, on one grid of values called `nodes`."""

    nodes: Floats
    mean: Floats
    square: Floats
    """The mean square of each program's workload."""
    mass: Callable[[Floats], Floats]
    """Maps a number of tasks of each program to the expected number of tasks with each workload in
    `nodes`."""
    average: Callable[[Floats], Floats]
    """Maps a quantity, given for each workload in `nodes`, to its mean over each program's tasks."""

    def overlap(self, tasks: Floats) -> Floats:
        """Returns, for each program, the mean number of other tasks that one of its cycles shares the CPU
        with, when all start together. `tasks` is the number of other tasks of each program.

        Each other task adds E[min(own workload, its workload)]/E[own workload].
        """
        outlasting = self.mass(tasks)[::-1].cumsum()[::-1]
        widths = self.nodes.copy()
        widths[1:] -= self.nodes[:-1]
        shared = (widths * outlasting).cumsum()
        return ratio(self.average(shared), self.mean, tasks.sum())


def sizes_of(market: Market, demand: Demand) -> Callable[[Floats], Sizes]:
    """Returns a function from the offloading probabilities to the distributions of the offloaded tasks'
    workloads."""
    if demand.dependent.any() or any(workload.values.size > 1 for workload in market.workloads or ()):
        return _table(market.workloads, tuple(market.workload.tolist()), demand).at
    nodes, place = np.unique(market.workload, return_inverse=True)
    constant = Sizes(
        nodes,
        market.workload,
        market.workload**2,
        lambda tasks: np.bincount(place, tasks).astype(float),
        lambda values: values[place],
    )
    return lambda offload: constant


class _Table:
    """The distributions of all programs' workloads on one grid of values. A program's row holds the
    probability of each grid value, and then the workload's mean square."""

    def __init__(self, given: tuple[Workload, ...] | None, means: tuple[float, ...], demand: Demand) -> None:
        self._edges = {
            program: table.band_edges for program, table in demand.tables.items() if table.dependent
        }
        bands = [
            [band.with_mean(band.mean * mean) for band in demand.tables[program].bands]
            if program in self._edges
            else [given[program].with_mean(mean) if given else discrete(np.array([mean]))]
            for program, mean in enumerate(means)
        ]
        self._nodes = _nodes([band for parts in bands for band in parts])
        rows = [np.array([_row(band, self._nodes) for band in parts]) for parts in bands]
        self._plain = np.array([first for first, *_ in rows])
        self._running = {
            program: np.cumsum(np.insert(rows[program] * np.diff(edges)[:, None], 0, 0.0, axis=0), axis=0)
            for program, edges in self._edges.items()
        }
        self._everyone = self._sizes(self._plain)

    def at(self, offload: Floats) -> Sizes:
        if not self._edges:
            return self._everyone
        rows = self._plain.copy()
        for program, edges in self._edges.items():
            share = offload[program] or 1.0
            end = int(edges.searchsorted(share))
            before, after = self._running[program][end - 1 : end + 1]
            fraction = (share - edges[end - 1]) / (edges[end] - edges[end - 1])
            rows[program] = before / share + fraction / share * (after - before)
        return self._sizes(rows)

    def _sizes(self, rows: Floats) -> Sizes:
        chances, nodes = rows[:, :-1], self._nodes
        return Sizes(
            nodes, chances @ nodes, rows[:, -1], lambda tasks: tasks @ chances, lambda at: chances @ at
        )


_table = lru_cache(maxsize=4)(_Table)


def _nodes(workloads: list[Workload]) -> Floats:
    values = np.unique(np.concatenate([[0.0], *(workload.values for workload in workloads)]))
    count = min(max(_ENTRIES // len(workloads), _LEAST_NODES), _MOST_NODES)
    if values.size <= count:
        return values if values.size > 1 else np.array([0.0, 1.0])
    # Quantiles follow the bulk of the values, and a geometric grid their tails.
    quantiles = values[np.linspace(0, values.size - 1, count // 2).astype(np.int64)]
    return np.union1d(quantiles, np.geomspace(quantiles[1], values[-1], count // 2))


def _row(workload: Workload, nodes: Floats) -> Floats:
    """Returns a workload's probability at each grid value in `nodes`, followed by its mean square. A value
    between two grid values is split between them so as to keep the mean."""
    above = nodes.searchsorted(workload.values).clip(1, nodes.size - 1)
    upper = workload.weights * ((workload.values - nodes[above - 1]) / (nodes[above] - nodes[above - 1]))
    chances = np.bincount(above, upper, nodes.size) + np.bincount(
        above - 1, workload.weights - upper, nodes.size
    )
    return np.append(chances, workload.square)
