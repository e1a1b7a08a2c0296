"""Cuts a round into intervals (cells) of time, and workloads into a few sizes. The unit of time is a task's
mean time on a core of its own."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints, stable_order

# About how many task sizes the grid has.
_SIZES = 32
# The most long gaps between arrivals that get cells of their own.
_MOST_GAPS = 8
# Where a long gap between arrivals is cut, as shares of its length. A queue drains fastest just after tasks
# stop joining, so the cuts are closest there.
_GAP_CUTS = np.array([0, 1 / 64, 1 / 16, 0.15, 0.3, 0.5, 0.75, 1])


class TimeCells(NamedTuple):
    """A round cut into intervals (cells) of time, with each task assigned to its cell. A task on the border
    of two cells has a piece in each. `duration` has an entry for each cell, and the other arrays have one for
    each piece."""

    duration: Floats
    task: Ints
    cell: Ints
    part: Floats
    """The share of its task that each piece holds, where a task is split between intervals of time."""


def cut(joining: Floats, turn: Floats, mass: Floats, count: int) -> TimeCells:
    """Divides a round into about `count` intervals (cells) of time, and assigns the tasks to them. `joining`
    is when each task reaches the CPU, and `mass` is its weight. Cells hold similar weights, but less at the
    start and the end, where the arrival rate changes most.

    A long gap between arrivals gets empty cells, since the model spreads a cell's tasks over its whole
    length. Simultaneous tasks may fill several cells. They are sorted by `turn`, a random rank, so that each
    of those cells gets an even mix of programs, in whatever order the programs are listed.
    """
    order = stable_order(joining)
    if not np.diff(joining[order]).all():
        order = np.lexsort((mass, turn, joining))
    times, mass = joining[order], mass[order] / mass.sum()
    total = mass.cumsum()
    even = np.linspace(0, 1, count + 1)
    levels = (even + 1.5 * (1 - np.cos(np.pi * even))) / 4
    edges = np.interp(levels, total - mass / 2, times)

    gaps = np.diff(times)
    around = np.diff(edges)[(np.searchsorted(levels, total[:-1]) - 1).clip(0, count - 1)]
    long = np.flatnonzero(gaps > np.maximum(around / 2, 1e-2))
    long = long[stable_order(-gaps[long])[:_MOST_GAPS]]
    levels = np.sort(np.append(levels, np.repeat(total[long], len(_GAP_CUTS))))
    edges = np.sort(np.append(edges, times[long, None] + gaps[long, None] * _GAP_CUTS))

    borders = np.sort(np.append(total[:-1], levels), kind="stable")
    middles = (borders[1:] + borders[:-1]) / 2
    task = np.minimum(np.searchsorted(total, middles), len(times) - 1)
    cell = (np.searchsorted(levels, middles) - 1).clip(0, len(levels) - 2)
    return TimeCells(np.diff(edges), order[task], cell, np.diff(borders) / mass[task])


def sizes_of(work: Floats) -> Floats:
    """Returns a rising grid of sizes from 0 that spans the workloads. If there are few distinct workloads,
    the grid is 0 and those workloads."""
    distinct = np.unique(work[work > 0])
    if len(distinct) <= _SIZES:
        return np.append(0.0, distinct)
    # Quantiles follow the bulk of the values, and a geometric grid their tails.
    bulk = distinct[np.linspace(0, len(distinct) - 1, _SIZES // 2 + 1).astype(np.int64)[1:-1]]
    tails = np.geomspace(bulk[0] / 4, distinct[-1], _SIZES // 2 + 4)
    return np.unique(np.concatenate([[0.0], bulk, tails]))


class Interpolation:
    """Linear interpolation between tasks' values and a table by interval of time (cell) and grid node. Each
    value is split between the two nodes around it."""

    def __init__(self, cell: Ints, values: Floats, nodes: Floats) -> None:
        position = np.interp(values, nodes, np.arange(len(nodes)))
        below = np.minimum(position.astype(np.int64), len(nodes) - 2)
        self._entry, self._upper, self._width = cell * len(nodes) + below, position - below, len(nodes)

    def tabulate(self, weights: Floats, cells: int) -> Floats:
        """Sums the tasks' weights into a table by interval of time and grid node. Each interval keeps its
        total weight and its mean value."""
        size, upper = cells * self._width, weights * self._upper
        table = np.bincount(self._entry, weights - upper, size) + np.bincount(self._entry + 1, upper, size)
        return table.reshape(cells, self._width).astype(float)

    def read(self, table: Floats) -> Floats:
        lower, upper = table.take(self._entry), table.take(self._entry + 1)
        return lower + self._upper * (upper - lower)
