"""A program's tasks in classes that take equally long over the backhaul, for each of their cycles."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints, stable_order
from mecnet.game.network.curves import Curve
from mecnet.game.numeric import ratio, rows_by

_KNOTS, _GAPS = 48, 8


class Classes(NamedTuple):
    """Each class's share of the program's tasks, its mean cycles and bits, the variance of its cycles over
    their squared mean, and its demand curve."""

    share: Floats
    workload: Floats
    bits: Floats
    spread: Floats
    curves: list[Curve]

    def with_mean(self, mean: float) -> "Classes":
        """Returns the classes corrected to the known mean workload, which a sample misses, most of all in a
        heavy tail.

        Classes of equal tasks keep their workloads and change their shares. A whole class can be tied between
        two places, and the least change in its workload would send the real tasks all one way.
        """
        sampled = float(self.share @ self.workload)
        offset = self.workload - sampled
        if self.spread.max() < 1e-20 and (variance := self.share @ offset**2) > 1e-20 * sampled**2:
            tilt = offset * (mean - sampled) / variance
            if np.abs(tilt).max() < 1:
                return self._replace(share=self.share * (1 + tilt))
        return self._replace(workload=self.workload * mean / sampled)


def whole(workload: float, bits: float, curve: Curve) -> Classes:
    """Returns a single class that holds all of a program's tasks."""
    return Classes(np.ones(1), np.array([workload]), np.array([bits]), np.zeros(1), [curve])


def _cells(traits: Floats, count: int) -> list[Ints]:
    """Groups tasks by their traits, and returns the rows of each group.

    If there are at most `count` kinds of task, each kind is a group. Otherwise the tasks are halved again and
    again, along the trait that varies most, into `count` groups of equal size.
    """
    key = traits[0] + 1j * traits[-1]
    kinds = np.unique(key[:: max(key.size // (8 * count), 1)])
    if kinds.size <= count and (kinds := np.unique(key)).size <= count:
        return rows_by(kinds.searchsorted(key), kinds.size)
    size = max(1 << (key.size - 1).bit_length(), count)
    cells = (np.arange(size) * key.size // size)[None]
    while len(cells) < count:
        values = traits[:, cells]
        widest = values[values.std(axis=2).argmax(axis=0), np.arange(len(cells))]
        cells = np.take_along_axis(cells, stable_order(widest), axis=1).reshape(2 * len(cells), -1)
    return list(cells)


def _curve(theta: Floats, workload: Floats, continuous: bool) -> Curve:
    """Returns a sample's demand curve. A `continuous` one is interpolated, most finely at high θ. Others keep
    their atoms."""
    order = stable_order(np.nan_to_num(theta, neginf=-1.0))[::-1]
    theta, cycles = np.nan_to_num(theta[order], neginf=-1.0), np.append(0.0, workload[order].cumsum())
    if continuous:
        ranks = np.unique(np.append(0, theta.size * np.linspace(0, 1, _KNOTS) ** 2).round().astype(np.int64))
        # No line may cross a gap between two clusters, where it would put tasks that do not exist.
        span = theta[theta.size // 10] - theta[-1 - theta.size // 10]
        gaps = 1 + np.flatnonzero(theta[:-1] - theta[1:] > span * max(16 / theta.size, 0.05))
        gaps = gaps[
            stable_order(-(theta[gaps - 1] - theta[gaps]) * np.minimum(gaps, theta.size - gaps))[:_GAPS]
        ]
        ranks = np.setdiff1d(ranks, gaps)
        knots = (theta[np.maximum(ranks - 1, 0)] + theta[np.minimum(ranks, theta.size - 1)]) / 2
        ranks = np.sort(np.concatenate([ranks, gaps, gaps]))
        knots = np.sort(np.concatenate([knots, theta[gaps - 1], theta[gaps]]))[::-1]
    else:
        edges = np.flatnonzero(np.concatenate([[True], theta[1:] != theta[:-1], [True]]))
        ranks, knots = np.repeat(edges, 2)[1:-1], np.repeat(theta[edges[:-1]], 2)
    count = ranks / theta.size
    work, mean = (
        (cycles[ranks] / cycles[-1], theta @ workload[order] / cycles[-1]) if cycles[-1] else (count, 0)
    )
    return Curve(knots[::-1], count[::-1], work[::-1], float(mean))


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
    """Divides equally likely tasks into at most `count` classes. `count` must be a power of 2.

    `theta` is each task's, or one curve if θ is independent of a task's sizes. `delayed` says whether its
    workload alone matters, as it does where a route has a delay, and `limited` whether its bits do.
    """
    cycles = np.maximum(workload, 1e-9 * workload.mean())
    traits = [np.log(cycles)] * delayed
    if (limited and bits.any()) or not delayed:
        traits.append(np.log(np.maximum(bits, 1e-9 * bits.mean() or 1.0) / cycles).round(12))
    cells = _cells(np.array(traits), count)
    sizes = np.array([len(cell) for cell in cells], dtype=float)
    return Classes(
        sizes / sizes.sum(),
        ratio(np.array([workload[cell].sum() for cell in cells]), sizes, 0.0),
        ratio(np.array([bits[cell].sum() for cell in cells]), sizes, 0.0),
        np.array([workload[cell].var() / (workload[cell].mean() ** 2 or 1.0) for cell in cells]),
        [theta if isinstance(theta, Curve) else _curve(theta[c], workload[c], continuous) for c in cells],
    )
