"""How long tasks that start together share a processor: for E[min(L_j, L_k)] cycles of each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.demand import Demand
from mecnet.game.market import Market
from mecnet.game.numeric import ratio

# Workloads that vary are tabulated exactly up to this many numbers, and on a grid beyond.
_EXACT_ENTRIES = 1_000_000
_LEAST_NODES = 512


class Overlap(NamedTuple):
    """The overlap among the offloaded tasks."""

    workload: Floats
    """Each program's mean workload, L_j."""
    of: Callable[[Floats], Floats]
    """From expected numbers of other tasks y_k to Σ y_k·E[min(L_j, L_k)] / L_j."""


def overlap(market: Market, demand: Demand) -> Callable[[Floats], Overlap]:
    """The overlap as a function of the offloading probabilities, which pick out the tasks concerned."""
    points = market.workload_points or ()
    if demand.dependent.any() or any(values.min() < values.max() for values in points):
        return _Spread(market, demand).at
    shared = _constant(market.workload)
    return lambda offload: shared


def _constant(workload: Floats) -> Overlap:
    order = np.argsort(workload)
    rising, lighter = workload[order], np.searchsorted(workload[order], workload)

    def of(tasks: Floats) -> Floats:
        tasks = tasks[order]
        finished = np.concatenate([[0.0], (tasks * rising).cumsum()])
        outlasting: Floats = tasks[::-1].cumsum()[::-1]
        return ratio(finished[lighter], workload, 0.0) + outlasting[lighter]

    return Overlap(workload, of)


class _Spread:
    """E[min(L_j, L_k)] is the integral over x of P(L_j > x)·P(L_k > x), taken cell by cell."""

    def __init__(self, market: Market, demand: Demand) -> None:
        given = market.workload_points or tuple(market.workload[:, None])
        self._edges = {
            program: table.band_edges for program, table in demand.tables.items() if table.dependent
        }
        bands = [
            demand.tables[program].band_workloads * mean
            if program in self._edges
            else np.sort(values)[None] * (mean / values.mean() if values.any() else 0.0)
            for program, (values, mean) in enumerate(zip(given, market.workload, strict=True))
        ]
        nodes = _nodes(bands)
        self._widths = np.diff(nodes)
        cells = [np.array([_cycles_by_cell(values, nodes) for values in rows]) for rows in bands]
        self._plain = np.array([rows[0] for rows in cells])
        self._running = {
            program: np.cumsum(np.insert(cells[program] * np.diff(edges)[:, None], 0, 0.0, axis=0), axis=0)
            for program, edges in self._edges.items()
        }

    def at(self, offload: Floats) -> Overlap:
        cells = self._plain.copy() if self._edges else self._plain
        for program, edges in self._edges.items():
            share = offload[program] or 1.0
            end = int(edges.searchsorted(share))
            before, after = self._running[program][end - 1 : end + 1]
            fraction = (share - edges[end - 1]) / (edges[end] - edges[end - 1])
            cells[program] = (before + fraction * (after - before)) / share
        workload = cells.sum(axis=1)

        def of(tasks: Floats) -> Floats:
            shared = cells @ (tasks @ cells / self._widths)
            return ratio(shared, workload, tasks.sum())

        return Overlap(workload, of)


def _nodes(bands: list[Floats]) -> Floats:
    values = np.unique(np.concatenate([[0.0], *(rows.ravel() for rows in bands)]))
    count = max(_EXACT_ENTRIES // sum(map(len, bands)), _LEAST_NODES)
    if values.size <= count:
        return values
    # Quantiles follow the bulk of the values, and a geometric grid their tails.
    quantiles = values[np.linspace(0, values.size - 1, count // 2).astype(np.int64)]
    return np.union1d(quantiles, np.geomspace(quantiles[1], values[-1], count // 2))


def _cycles_by_cell(rising: Floats, nodes: Floats) -> Floats:
    """The mean number of a task's cycles that fall between one node and the next."""
    lighter = np.searchsorted(rising, nodes)
    capped: Floats = np.append(0.0, np.cumsum(rising))[lighter] + nodes * (rising.size - lighter)
    return (capped[1:] - capped[:-1]) / rising.size
