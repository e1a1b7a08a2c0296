"""Priors made from samples."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from mecnet.arrays import Bools, Floats, Ints, stable_order
from mecnet.errors import InputError
from mecnet.game.priors.prior import ATOM_WIDTH, Prior
from mecnet.game.theory.workloads import Workload, discrete, thinned

# The rows (knots) of a continuous prior's table are evenly spaced in the log-odds of offloading, except among
# the first `_FIRST` samples and the last share `_LAST` of them. At even odds, neighbouring knots are `_CELL`
# samples apart, since closer ones would show only noise. The step in log-odds is never over `_WIDEST`.
_CELL, _WIDEST, _FIRST, _LAST = 1024, 0.03, 32, 1e-3
# Where samples are so dense that rounding alone makes some equal, a value counts as an atom only if this
# share of all samples has it.
_DENSE_ATOM = 0.002
# A value of θ that a continuous model's sample has this many times is taken to be an atom.
_ATOM_POINTS = 4
# Samples of θ within this relative distance differ only by rounding.
_ROUNDING = 1e-14
# If θ depends on the workload, tasks are divided into at most `_BANDS` ranges of θ, each with a distribution
# of workloads on at most `_BAND_POINTS` values. `_BAND_ENDS` has the offloading probability at each range's
# end.
_BANDS, _BAND_POINTS = 64, 192
_BAND_ENDS = np.append(np.geomspace(1e-4, 0.1, _BANDS // 2), np.linspace(0.125, 1, _BANDS // 2))
_NO_EDGES = np.empty(0)
_Bands = tuple[Workload, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Empirical(Prior):
    """A prior given as a table, whose rows (its knots) run from the highest θ to the lowest. A knot has a
    `threshold` of θ, the shares of the tasks (`offload`) and of the cycles (`work`) that offload at it, and
    the time that this saves (`saving`).

    Between two knots `offload`, `work`, `saving` and the product of `work` and `threshold` are all linear, so
    revenue minus any linear cost peaks at a knot. An atom is two knots with one threshold, and a gap in the
    support is two knots with one `offload`.
    """

    offload: Floats
    work: Floats
    threshold: Floats
    saving: Floats
    """For each row of the table, the mean time that offloading saves a task, divided by the mean workload. A
    task that stays local counts as 0."""
    samples: int
    band_edges: Floats
    """The offloading probabilities that divide the tasks into bands of similar θ, each with its own
    distribution of workloads. It is empty unless θ depends on the workload."""
    banding: _Bands | Callable[[], "Empirical"]
    """The distribution of workloads in each range of θ, or a function that rebuilds this prior with those
    distributions, so that they are made only on demand."""
    weights_digest: bytes = b""
    """A hash of the samples' workloads, which tells apart priors that differ only in how workloads are
    distributed within each range of θ."""

    def __post_init__(self) -> None:
        for column in self.columns:
            column.flags.writeable = False

    @property
    def columns(self) -> tuple[Floats, ...]:
        return self.offload, self.work, self.threshold, self.saving

    @cached_property
    def bands(self) -> _Bands:
        """The distribution of workloads in each range of θ that `band_edges` marks off, divided by the mean
        workload of all tasks."""
        return self.banding().bands if callable(self.banding) else self.banding

    def rescaled(self, shift: float, scale: float) -> "Empirical":
        """Returns the prior of `shift` + `scale`·θ, for a positive scale."""
        return replace(
            self, threshold=shift + scale * self.threshold, saving=shift * self.work + scale * self.saving
        )

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(str(self.samples).encode() + self.weights_digest)
        for column in self.columns:
            digest.update(column.data)
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and self._digest == other._digest

    def __repr__(self) -> str:
        return (
            f"Empirical({self.samples} samples, θ from {self.threshold[-1]:.3g} to {self.threshold[0]:.3g})"
        )

    @property
    def dependent(self) -> bool:
        """Whether θ depends on the workload."""
        return self.band_edges.size > 0

    @cached_property
    def atoms(self) -> tuple[Floats, Floats]:
        """The positive values of θ that have a probability of their own, and those probabilities."""
        threshold = self.threshold[1:]
        (flat,) = ((threshold == self.threshold[:-1]) & (threshold > 0)).nonzero()
        return threshold[flat], self.offload[flat + 1] - self.offload[flat]

    def hull(self) -> Ints:
        """Returns the rows of the table that are corners of the concave hull of revenue against offloaded
        cycles. The first row is always a corner, and a later row can be one only if its θ is positive."""
        from mecnet.game.priors.hull import upper_hull

        corners = np.empty(self.work.size, np.int64)
        return corners[: upper_hull(self.work, self.threshold, corners)]

    @cached_property
    def regular(self) -> bool:
        """Whether the prior is regular (the paper's Assumption 1) over the prices that could be optimal: no
        single θ has a large probability, and revenue is concave in the offloaded cycles to within sampling
        noise."""
        if np.any(self.atoms[1] > 0.02):
            return False
        takings = self.work * self.threshold
        rising = slice(1, int(takings.argmax()) + 1)
        hull = self.hull()
        ironed = np.interp(self.work[rising], self.work[hull], takings[hull])
        noise = 4 / np.sqrt(self.samples * self.offload[rising])
        return bool(np.all(takings[rising] >= ironed * (1 - noise)))


def from_samples(
    theta: Floats,
    workload: Floats | None = None,
    *,
    continuous: bool = False,
    again: Callable[[], Empirical] | None = None,
) -> Empirical:
    """Builds a prior from equally likely samples of θ. If θ depends on the workload, pass each sample's
    `workload` too.

    By default the samples are the exact, discrete distribution. With `continuous` they are draws from a
    smooth one: they are thinned to a few hundred or thousand knots, and only a value that recurs stays an
    atom.

    `Empirical.bands`, the distribution of workloads in each range of θ, takes far more time and memory than
    the rest, and few formulas read it. To build it only on demand, pass as `again` a function that repeats
    this call without `again`.
    """
    theta = np.asarray(theta, dtype=float)
    if theta.ndim != 1 or theta.size == 0 or not np.isfinite(theta).all():
        raise InputError("a prior needs at least one sample of theta, and every sample must be finite")
    least, most = (workload.min(), workload.max()) if workload is not None and workload.size else (0.0, 0.0)
    if workload is not None and not (workload.shape == theta.shape and 0 <= least <= most < np.inf):
        raise InputError("a prior's workloads must be finite, not negative, and one for each sample of theta")

    if workload is None or least == most:
        theta, weight = -np.sort(-theta), None
    else:
        order = stable_order(theta)[::-1]
        theta, weight = theta[order], workload[order] / workload.mean()
    theta, edges, sharp = _cells(theta, continuous)

    def running(values: Floats) -> Floats:
        return np.append(0.0, np.cumsum(np.add.reduceat(values, edges[:-1]) / theta.size))

    saving = running(theta if weight is None else theta * weight)
    above, below = theta[np.maximum(edges - 1, 0)], theta[np.minimum(edges, theta.size - 1)]
    thresholds = np.column_stack([np.where(sharp, above, (above + below) / 2), below])
    # Revenue starts from 0, so it is linear between the first two knots only if they have the same threshold.
    thresholds[0] = thresholds[1, 0]
    edge, side = np.nonzero(np.column_stack([np.ones_like(sharp), sharp & (above > below)]))
    offload, columns = edges[edge] / theta.size, (thresholds[edge, side] + 0.0, saving[edge], theta.size)
    if weight is None:
        return Empirical(offload, offload, *columns, _NO_EDGES, ())
    work, cuts = running(weight), _band_cuts(edges)
    bands = again or tuple(thinned(discrete(weight[a:b]), _BAND_POINTS) for a, b in pairwise(cuts))
    digest = hashlib.sha256(weight).digest()
    return Empirical(offload, work[edge] / work[-1], *columns, cuts / theta.size, bands, digest)


@lru_cache(maxsize=8)
def _grid(samples: int) -> Ints:
    """Returns the ranks at which to cut this many sorted samples of a continuous distribution into intervals,
    whose ends become the rows of a prior's table."""
    first = min(_FIRST / samples, _LAST)
    low, high = math.log(first / (1 + _LAST)), math.log((1 + first) / _LAST)
    odds = np.exp(np.linspace(low, high, math.ceil((high - low) / min(4 * _CELL / samples, _WIDEST)) + 1))
    shares = (1 + first + _LAST) * odds / (1 + odds) - first
    return np.union1d((shares * samples).round().astype(np.int64), [0, 1, samples - 1, samples])


def _cells(theta: Floats, continuous: bool) -> tuple[Floats, Ints, Bools]:
    """Chooses the points at which to tabulate the distribution of a sample of θ, which is sorted in falling
    order. Returns the sample, the points as indices into it, and a mask of those at either end of a point
    mass.

    Samples that differ only by rounding are made equal, unless a chain of them spans more than `ATOM_WIDTH`.
    If θ is `continuous`, equal samples count as a point mass only if there are at least `_ATOM_POINTS`, and
    more within such a chain, since rounding alone makes some equal.
    """
    apart = theta[:-1] - theta[1:] > _ROUNDING * np.abs(theta[1:])
    if continuous and apart.all():
        return theta, _grid(theta.size), np.zeros(_grid(theta.size).size, bool)
    starts = np.flatnonzero(np.append(True, apart))
    counts, top = np.diff(starts, append=theta.size), theta[starts]
    dense = np.repeat(top - theta[starts + counts - 1] > ATOM_WIDTH * np.abs(top), counts)
    theta = np.where(dense, theta, np.repeat(top, counts))
    runs = np.flatnonzero(np.concatenate([[True], theta[1:] != theta[:-1], [True]]))
    if not continuous:
        return theta, runs, np.ones(runs.size, bool)
    atoms = np.diff(runs) >= np.maximum(dense[runs[:-1]] * _DENSE_ATOM * theta.size, _ATOM_POINTS)
    sharp = np.append(atoms, False) | np.append(False, atoms)
    kept = sharp.copy()
    kept[runs.searchsorted(_grid(theta.size))] = True
    return theta, runs[kept], sharp[kept]


def _band_cuts(edges: Ints) -> Ints:
    """Returns the ranks that divide the sampled tasks into groups of similar θ. They are chosen from `edges`,
    the ranks of the rows of the prior's table, and are all of those if there are few."""
    return (
        edges if edges.size <= _BANDS else np.union1d([0], edges[edges.searchsorted(_BAND_ENDS * edges[-1])])
    )
