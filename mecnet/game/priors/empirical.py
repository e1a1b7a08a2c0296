"""Priors made from samples."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mecnet.arrays import Bools, Floats, Ints, stable_order
from mecnet.errors import InputError
from mecnet.game.priors.prior import ATOM_WIDTH, Prior
from mecnet.game.theory.workloads import Workload, discrete, thinned

# Neighbouring knots differ by this fraction of the offloading probability, down to a probability of _RARE.
_SPACING = 0.002
_RARE = 1e-3
# A value of θ that a continuous model's sample has this many times is taken to be an atom.
_ATOM_POINTS = 4
_ROUNDING = 1e-14
_BANDS, _BAND_POINTS = 64, 192


@dataclass(frozen=True, eq=False, repr=False)
class Empirical(Prior):
    """A prior given by knots, from the highest θ to the lowest.

    Between two knots `offload`, `work`, `saving` and the product of `work` and `threshold` are all linear,
    so takings at any linear toll peak at a knot. An atom is two knots with one threshold, and a gap in the
    support is two knots with one `offload`.
    """

    offload: Floats
    work: Floats
    threshold: Floats
    saving: Floats
    """E[θ·L; offloaded] over the mean workload."""
    samples: int
    band_edges: Floats
    """Offloading probabilities that cut the tasks into bands. Empty unless θ depends on the workload."""
    bands: tuple[Workload, ...]
    """Each band's workloads, over the mean workload of all tasks."""

    def __post_init__(self) -> None:
        for column in self._columns:
            column.flags.writeable = False

    @property
    def _columns(self) -> tuple[Floats, ...]:
        bands = (column for band in self.bands for column in (band.values, band.weights))
        return self.offload, self.work, self.threshold, self.saving, self.band_edges, *bands

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(str(self.samples).encode())
        for column in self._columns:
            digest.update(column.tobytes())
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
        flat = (np.diff(self.threshold) == 0) & (self.threshold[1:] > 0)
        return self.threshold[1:][flat], np.diff(self.offload)[flat]

    @cached_property
    def hull(self) -> Ints:
        """The corners of the concave hull of revenue as a function of work, among the knots of positive θ."""
        from mecnet.game.priors.hull import upper_hull

        takings = self.work * self.threshold
        knots = np.flatnonzero(
            np.diff(self.work[: np.count_nonzero(self.threshold > 0) or 1], prepend=-1.0) > 0
        )
        if knots.size < 3:
            return knots
        corners = np.empty_like(knots)
        return knots.take(corners[: upper_hull(self.work[knots], takings[knots], corners)])

    @cached_property
    def regular(self) -> bool:
        """Whether Assumption 1 holds wherever a price could fall, allowing for sampling noise."""
        if np.any(self.atoms[1] > 0.02):
            return False
        takings = self.work * self.threshold
        rising = slice(1, int(takings.argmax()) + 1)
        ironed = np.interp(self.work[rising], self.work[self.hull], takings[self.hull])
        noise = 4 / np.sqrt(self.samples * self.offload[rising])
        return bool(np.all(takings[rising] >= ironed * (1 - noise)))


def from_samples(theta: Floats, workload: Floats | None = None, *, continuous: bool = False) -> Prior:
    """Returns the prior of equally likely samples of θ. Give each its `workload` if the two are dependent.

    The samples are the distribution itself, unless `continuous` says that they are points of a smooth
    model. Those are thinned to a few thousand knots, and only a value that recurs stays an atom.
    """
    theta = np.asarray(theta, dtype=float)
    if theta.ndim != 1 or theta.size == 0 or not np.isfinite(theta).all():
        raise InputError("a prior needs at least one sample of theta, and every sample must be finite")
    if workload is not None and (
        workload.shape != theta.shape or not np.all(np.isfinite(workload) & (workload >= 0))
    ):
        raise InputError("a prior's workloads must be finite, not negative, and one for each sample of theta")

    if workload is None or workload.min() == workload.max():
        theta, weight = np.sort(theta)[::-1], None
    else:
        order = stable_order(theta)[::-1]
        theta, weight = theta[order], workload[order] / workload.mean()
    theta, dense = _merged(theta)
    edges, sharp = _cells(theta, dense, continuous)

    def running(values: Floats) -> Floats:
        return np.append(0.0, np.cumsum(np.add.reduceat(values, edges[:-1]) / theta.size))

    offload = edges / theta.size
    work = offload if weight is None else running(weight)
    saving = running(theta if weight is None else theta * weight)
    above, below = theta[np.maximum(edges - 1, 0)], theta[np.minimum(edges, theta.size - 1)]
    thresholds = np.column_stack([np.where(sharp, above, (above + below) / 2), below])
    # Takings start from nothing, so they are linear in the first cell only if the threshold is level there.
    thresholds[0] = thresholds[1, 0]
    edge, side = np.nonzero(np.column_stack([np.ones_like(sharp), sharp & (above > below)]))
    bands = (np.empty(0), ()) if weight is None else _bands(weight, edges)
    return Empirical(
        offload[edge], work[edge] / work[-1], thresholds[edge, side] + 0.0, saving[edge], theta.size, *bands
    )


def _merged(theta: Floats) -> tuple[Floats, Bools]:
    """Merges falling samples that differ only by rounding into one atom, as devices see them.

    A chain of such neighbours may span more than devices take for a tie. It is left as it is, and marked in
    the second array returned.
    """
    starts = np.flatnonzero(np.append(True, theta[:-1] - theta[1:] > _ROUNDING * np.abs(theta[1:])))
    counts, top = np.diff(starts, append=theta.size), theta[starts]
    dense = np.repeat(top - theta[starts + counts - 1] > ATOM_WIDTH * np.abs(top), counts)
    return np.where(dense, theta, np.repeat(top, counts)), dense


def _cells(theta: Floats, dense: Bools, continuous: bool) -> tuple[Ints, Bools]:
    """Returns the ranks at which falling samples are cut into cells, and which of those cuts border an atom.

    Where points are `dense`, rounding alone makes some equal, so an atom takes more of them.
    """
    runs = np.flatnonzero(np.concatenate([[True], theta[1:] != theta[:-1], [True]]))
    if not continuous:
        return runs, np.ones(runs.size, dtype=bool)
    atoms = np.flatnonzero(
        np.diff(runs) >= np.maximum(dense[runs[:-1]] * _SPACING * theta.size, _ATOM_POINTS)
    )
    borders = np.union1d(runs[atoms], runs[atoms + 1])
    rare = _RARE * theta.size
    steps = math.ceil(-math.log(_RARE) / _SPACING)
    grid = np.append(np.arange(0, rare, rare * _SPACING), np.geomspace(rare, theta.size, steps))
    # No threshold is negative, so a coarser grid serves there.
    positive = np.count_nonzero(theta > 0)
    grid = np.concatenate([grid[grid < positive], grid[::8], [1, positive, theta.size - 1, theta.size]])
    edges = np.union1d(runs[np.searchsorted(runs, grid.astype(np.int64))], borders)
    return edges, np.isin(edges, borders)


def _bands(weight: Floats, edges: Ints) -> tuple[Floats, tuple[Workload, ...]]:
    """Cuts the tasks into bands by rank, at every edge if they are few, and sums up each band's workloads."""
    cuts = edges
    if edges.size > _BANDS:
        ranks = np.append(np.geomspace(1e-4, 0.1, _BANDS // 2), np.linspace(0.125, 1, _BANDS // 2))
        cuts = np.union1d([0], edges[np.searchsorted(edges, ranks * weight.size)])
    bands = (thinned(discrete(weight[start:stop]), _BAND_POINTS) for start, stop in pairwise(cuts))
    return cuts / weight.size, tuple(bands)
