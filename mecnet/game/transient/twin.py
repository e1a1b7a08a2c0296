"""The twin of a round: the same work at the same times, in tasks of exponential size.

Its number of tasks present is a birth-death chain, which can be solved as it is and as a mean field. Their
ratio says how far the round's own mean field errs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats
from mecnet.game.transient.field import Field, Sharing

PROBES = np.array([1 / 8, 0.35, 1, 3, 8])
"""The mean sizes of the tasks whose waits are compared, where the others' is 1."""

_SIZES = np.append(0.0, np.geomspace(0.02, 40, 36))
_MOST_TASKS = 1024
_GAMMA = 1 - 0.5**0.5
Vector = NDArray[Any]


def _exponential(mean: float) -> Floats:
    """The distribution on `_SIZES` that has the exponential's E min(size, x) at each of them."""
    larger = -np.diff(np.exp(-_SIZES / mean)) * mean / np.diff(_SIZES)
    return -np.diff(np.concatenate([[1.0], larger, [0.0]]))


_OTHERS = _exponential(1.0)
_PROBED = np.array([_exponential(mean) for mean in PROBES]).T


def _solver(below: Vector, diagonal: Vector, above: Vector) -> Callable[[Vector], Vector]:
    from scipy.linalg.lapack import zgttrf, zgttrs

    factors = zgttrf(below, diagonal, above)[:5]
    return lambda target: np.asarray(zgttrs(*factors, target)[0])


def _advance(state: Vector, below: Vector, diagonal: Vector, above: Vector, source: Vector | float) -> Vector:
    """One step of y' = A·y + source, given the tridiagonal I - γ·A and γ·source.

    The method is the L-stable two-stage one of second order, so a step may be far longer than a task.
    """
    solve = _solver(below, diagonal, above)
    start = state + source
    return solve(start + (1 - _GAMMA) / _GAMMA * (solve(start) - state))


def exact_waits(duration: Floats, joining: Floats, sharing: Sharing) -> Floats:
    """By edge and probe, the mean wait of a task that joins there, among tasks of mean size 1.

    The chain has Poisson arrivals, while a round has a binomial number. The mean of a function of m trials is
    a contour integral of its Poisson mean, and the two-point Gauss rule for that integral, which is exact for
    cubics, has its nodes at (m - 1 ± i·√(m - 1))/m times the rate. So the chain runs at that complex rate.
    """
    root = max(sharing.others - 1, 1e-6) ** 0.5
    births = _GAMMA * joining * (root**2 + 1j * root) / (root**2 + 1)
    steps, total = _GAMMA * duration, joining.sum()
    count = np.arange(int(total + 6 * total**0.5 + 12))
    room = count < count[-1]

    up, down = np.outer(births, room), np.outer(steps + 0j, np.minimum(count, sharing.cores))
    found = [(count == 0) + 0j]
    for rise, fall, stay in zip(-up, -down, 1 + up + down, strict=True):
        found.append(_advance(found[-1], rise[:-1], stay, fall[1:], 0.0))

    # Backwards in time: the wait still to come for a probe that has `count` others with it. The probes'
    # chains are laid end to end, as nothing leaves one at either end.
    speed = np.minimum(1, sharing.cores / (count + 1)) + 0j
    leaving, lag = np.tile(count * speed, len(PROBES)), np.tile(1 - speed, len(PROBES))
    ending = leaving + np.outer(1 / PROBES, speed).ravel()
    ahead = [_solver(-leaving[1:], ending, 0 * leaving[1:])(lag)]
    room = np.tile(room, len(PROBES))
    for birth, step in zip(births[::-1], steps[::-1], strict=True):
        rise = -birth * room
        ahead.append(
            _advance(ahead[-1], -step * leaving[1:], 1 + step * ending - rise, rise[:-1], step * lag)
        )

    waits = np.einsum("en,epn->ep", found, np.reshape(ahead[::-1], (len(found), len(PROBES), -1)))
    return np.asarray(np.maximum(waits.real + waits.imag / root, 0))


def twin_sizes(field: Field, sizes: Floats, tasks: Floats, cores: int) -> Floats:
    """The twin's mean size in each cell: E L²/(2·E L), at which its work is as variable as the round's.

    The mean is over the work that joins and the work still present. A twin of very many tasks is coarsened.
    """
    halves = (tasks @ sizes**2 / 2).tolist()
    size, means = sum(halves) / field.work.sum(), []
    for half, work, held in zip(halves, field.work.tolist(), (field.backlog + 1e-4).tolist(), strict=True):
        means.append(size := (size * held + half) / (held + work))
    scale: Floats = np.array(means)
    scale *= max((field.work / scale).sum() / max(_MOST_TASKS, 16 * cores), 1.0)
    return scale


def correction(duration: Floats, joining: Floats, sharing: Sharing) -> Floats:
    """By cell and probe, the twin's exact wait over that of its mean field."""
    company = Sharing(max(sharing.others, joining.sum()), sharing.cores)
    exact = exact_waits(duration, joining, sharing if sharing.cores == 1 else company)
    mean_field = Field(duration, _SIZES, np.outer(joining, _OTHERS), company).waits @ _PROBED
    # Where next to nobody waits, the ratio is of no consequence and goes to 1.
    ratio: Floats = ((exact[1:] + exact[:-1]) / 2 + 1e-3 * PROBES) / (mean_field + 1e-3 * PROBES)
    return ratio
