"""Groups a program's tasks into classes that have about the same backhaul time per cycle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints, stable_order
from mecnet.game.network.curves import Curve
from mecnet.game.network.routing import TIE
from mecnet.game.numeric import ratio, rows_by

# A demand curve made from a sample has about `_KNOTS` knots, and two more for each of up to `_GAPS` wide gaps
# between sampled values of θ.
_KNOTS, _GAPS = 48, 8
# Tasks whose sizes have at most this relative difference count as identical. Their costs differ by less than
# devices can tell apart.
_ALIKE = TIE / 10
# A lump is a cluster of nearly equal sizes. `_WIDTHS` are the relative widths of a lump that are tried, and
# `_LUMP_TASKS` is the fewest tasks that the average lump must have.
_WIDTHS, _LUMP_TASKS = (_ALIKE, 1e-6, 1e-4, 1e-2), 16


class Classes(NamedTuple):
    """A program's tasks in classes of similar size. Each class has its share of the tasks, its mean cycles
    and bits, the squared coefficient of variation of its cycles (`spread`), and its demand curve."""

    share: Floats
    workload: Floats
    bits: Floats
    spread: Floats
    curves: list[Curve]

    def with_mean(self, mean: float) -> "Classes":
        """Returns these classes of similar tasks, adjusted so that their mean workload is the program's true
        `mean`. They were made from a sample, whose mean is a little off, most of all with a heavy tail.

        Usually the workloads are rescaled. If some class holds identical tasks, the classes' shares are
        adjusted instead, where possible. Such a class can be tied between two places, and a tie worked out
        for a slightly wrong workload would not hold for the real tasks, which would then all go to one place.
        """
        sampled = float(self.share @ self.workload)
        offset = self.workload - sampled
        if self.spread.min() < _ALIKE**2 and (variance := self.share @ offset**2) > (_ALIKE * sampled) ** 2:
            tilt = offset * (mean - sampled) / variance
            if np.abs(tilt).max() < 1:
                return self._replace(share=self.share * (1 + tilt))
        return self._replace(workload=self.workload * mean / sampled)


def whole(workload: float, bits: float, curve: Curve) -> Classes:
    """Returns a program's tasks as one undivided group, with this mean workload, mean bits and demand
    curve."""
    return Classes(np.ones(1), np.array([workload]), np.array([bits]), np.zeros(1), [curve])


def _lumped(traits: Floats, most: int) -> Floats | None:
    """Returns `traits` with each lump (a cluster of nearly equal values) replaced by its lowest value.
    `traits` has a row for each logarithm of a size, and a column for each task.

    A lump spans at most some width, and is more than that width from its neighbours. The least of `_WIDTHS`
    is used at which every row falls into at most `most` lumps. Returns None if there is no such width.
    """
    ordered = np.sort(traits)
    gaps = np.diff(ordered)
    for width in _WIDTHS:
        lumped = []
        for trait, values, apart in zip(traits, ordered, gaps > width, strict=True):
            if np.count_nonzero(apart) < most:
                low, high = values[np.append(True, apart)], values[np.append(apart, True)]
                if (high - low).max() <= width:
                    lumped.append(low[high.searchsorted(trait)])
        if len(lumped) == len(traits):
            return np.array(lumped)
    return None


def _tables(sizes: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Lets consecutive groups of these `sizes` be processed as arrays. For each distinct size, it yields the
    numbers of the groups of that size, and a table with a row of positions for each of those groups."""
    starts = sizes.cumsum() - sizes
    for size in np.unique(sizes).tolist():
        groups = np.flatnonzero(sizes == size)
        yield groups, starts[groups, None] + np.arange(size)


def _halved(traits: Floats, tasks: Ints, count: int) -> tuple[Ints, Ints]:
    """Divides the `tasks` into at most `count` groups, by splitting each group again and again at the median
    of the trait that varies most in it. `traits` has a row for each logarithm of a size, and `tasks` are
    indices of its columns. Returns the tasks in order of their groups, and the groups' sizes."""
    tasks, sizes = tasks.copy(), np.array([tasks.size])
    for _ in range(count.bit_length() - 1):
        for groups, positions in _tables(sizes):
            values = traits.take(cells := tasks[positions], axis=1)
            # If all tasks have the same bits, both traits vary equally, and rounding must not choose.
            spread = values.std(axis=2)
            widest = values[
                (spread >= spread.max(axis=0) * (1 - 1e-4)).argmax(axis=0), np.arange(groups.size)
            ]
            tasks[positions] = np.take_along_axis(cells, stable_order(widest), axis=1)
        sizes = np.column_stack([sizes // 2, sizes - sizes // 2]).ravel()
        sizes = sizes[sizes > 0]
    return tasks, sizes


def _cells(traits: Floats, cycles: Floats, count: int) -> tuple[Ints, Ints]:
    """Divides tasks into about `count` groups, and at most twice as many, by their `traits` (the logarithms
    of their cycles or bits per cycle). Returns the tasks' indices in order of their groups, and the groups'
    sizes.

    Tasks with nearly equal traits are of one kind, and all choose the same place. The mean of two kinds is a
    task that does not exist, and may choose another place than either. So no group mixes kinds if there is
    room for all, and otherwise each kind with at least 1/`count` of the `cycles` is kept apart. A kind is
    divided further if its tasks differ enough to choose different places.
    """
    lumped = _lumped(traits, max(count, cycles.size // _LUMP_TASKS))
    alike = traits if lumped is None else lumped
    _, kind, members = np.unique(alike[0] + 1j * alike[-1], return_inverse=True, return_counts=True)
    apart = (members >= _LUMP_TASKS) & (np.bincount(kind, cycles) * count >= cycles.sum())
    apart |= lumped is not None and members.size <= 2 * count
    kinds, varied = int(apart.sum()), (traits - alike).max(axis=0) > _ALIKE
    *own, rest = rows_by(np.where(apart, apart.cumsum() - 1, kinds)[kind], kinds + 1)
    parts = [_halved(traits, rows, count // kinds if varied[rows].any() else 1) for rows in own]
    parts += [_halved(alike, rest, count)] if rest.size else []
    order, sizes = map(np.concatenate, zip(*parts, strict=True))
    return order, sizes


def _knots(theta: Floats) -> tuple[Ints, Floats, Ints]:
    """Chooses the knots of a piecewise-linear demand curve for each row of `theta`, a sample in falling
    order. Returns the knots' ranks in the sample, their θ, and the number of knots that each row uses.

    The knots are densest at high θ. Interpolating across a gap between two clusters of θ would invent tasks
    in the gap, so the widest gaps get a knot at each end.
    """
    rows, size = theta.shape
    usual = np.unique(np.append(0, size * np.linspace(0, 1, _KNOTS) ** 2).round().astype(np.int64))
    knots = (theta[:, np.maximum(usual - 1, 0)] + theta[:, np.minimum(usual, size - 1)]) / 2
    span, falls = theta[:, size // 10] - theta[:, -1 - size // 10], theta[:, :-1] - theta[:, 1:]
    row, gap = np.nonzero(falls > span[:, None] * max(16 / size, 0.05))
    order = np.lexsort((-falls[row, gap] * np.minimum(gap + 1, size - gap - 1), row))
    row, gap = row[order], gap[order] + 1
    place = np.arange(row.size) - row.searchsorted(row)
    row, gap, place = (each[place < _GAPS] for each in (row, gap, place))
    # Unused places have a rank and a θ that sort after all others.
    ranks = np.hstack([np.tile(usual, (rows, 1)), np.full((rows, 2 * _GAPS), size + 1)])
    knots = np.hstack([knots, np.full((rows, 2 * _GAPS), -np.inf)])
    at = usual.searchsorted(gap)
    replaced = row[usual[at] == gap], at[usual[at] == gap]
    ranks[replaced], knots[replaced] = size + 1, -np.inf
    for end in (0, 1):
        added = row, usual.size + 2 * place + end
        ranks[added], knots[added] = gap, theta[row, gap - end]
    return np.minimum(np.sort(ranks), size), np.sort(knots)[:, ::-1], (ranks <= size).sum(axis=1)


def _atoms(theta: Floats) -> tuple[Ints, Floats, Ints]:
    """Returns the knots of a demand curve for each row of `theta`, a sample in falling order, with a knot at
    each end of every run of equal θ. The result is the knots' ranks in the sample, their θ, and the number of
    knots that each row uses."""
    last = np.column_stack([theta[:, 1:] != theta[:, :-1], np.ones(len(theta), bool)])
    runs = last.sum(axis=1)
    ends = stable_order(~last)[:, : runs.max()]
    ranks = np.column_stack([0 * runs, np.repeat(ends + 1, 2, axis=1)[:, :-1]])
    return ranks, np.repeat(np.take_along_axis(theta, ends, axis=1), 2, axis=1), 2 * runs


def _curves(theta: Floats, workload: Floats, continuous: bool) -> list[Curve]:
    """Returns a demand curve (the share of the tasks whose θ reaches each cost) for each row of sampled
    tasks. It is interpolated between the sampled θs if `continuous`, and is otherwise a step function."""
    theta = np.nan_to_num(theta, neginf=-1.0)
    order = stable_order(theta)[:, ::-1]
    theta, workload = (np.take_along_axis(each, order, axis=1) for each in (theta, workload))
    ranks, knots, counts = _knots(theta) if continuous else _atoms(theta)
    cycles = np.column_stack([np.zeros(len(theta)), workload.cumsum(axis=1)])
    tasks, total = ranks / theta.shape[1], cycles[:, -1]
    work = np.take_along_axis(cycles, ranks, axis=1) / np.where(total > 0, total, 1.0)[:, None]
    work[total == 0] = tasks[total == 0]
    means = ratio((theta * workload).sum(axis=1), total, 0.0).tolist()
    return [
        Curve(knots[row, last::-1], tasks[row, last::-1], work[row, last::-1], means[row])
        for row, last in enumerate((counts - 1).tolist())
    ]


def classify(
    workload: Floats,
    bits: Floats,
    theta: Floats | Curve,
    *,
    count: int,
    delayed: bool,
    limited: bool,
    continuous: bool,
) -> Classes:
    """Divides equally likely tasks into about `count` classes, and at most twice as many. `count` must be a
    power of 2.

    `theta` is each task's θ, or one demand curve if θ is independent of a task's sizes. With `delayed`, as
    where a route has a delay, tasks are grouped by workload. With `limited`, as where a link's rate is
    finite, they are grouped by bits per cycle.
    """
    cycles = np.maximum(workload, 1e-9 * workload.mean())
    traits = [np.log(cycles)] * delayed
    if (limited and bits.any()) or not delayed:
        traits.append(np.log(np.maximum(bits, 1e-9 * bits.mean() or 1.0) / cycles))
    order, sizes = _cells(np.array(traits), cycles, count)
    mean, variance, mean_bits = np.empty((3, sizes.size))
    curves: dict[int, Curve] = {}
    for groups, positions in _tables(sizes):
        own = workload[rows := order[positions]]
        mean[groups], variance[groups] = own.mean(axis=1), own.var(axis=1)
        mean_bits[groups] = bits[rows].mean(axis=1)
        made = [theta] * groups.size if isinstance(theta, Curve) else _curves(theta[rows], own, continuous)
        curves.update(zip(groups.tolist(), made, strict=True))
    spread = ratio(variance, mean**2, 0.0)
    return Classes(sizes / order.size, mean, mean_bits, spread, [curves[i] for i in range(sizes.size)])
