"""Tasks of exponential size under processor sharing: a birth-death chain whose rates change with time.

The unit of time is the tasks' mean size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats
from mecnet.speedup import Speedup

PROBES = np.array([1 / 8, 0.35, 1, 3, 8])
"""The mean sizes of the probes: test tasks, of exponential size, whose queueing delays the chain works
out."""

# The coefficient γ of the two-stage implicit Runge-Kutta method in `_step`.
_GAMMA = 1 - 0.5**0.5
Vector = NDArray[Any]


class Solved(NamedTuple):
    """The birth-death chain's means over each interval (cell) of time. They are complex numbers, since the
    rates may be."""

    admitted: Vector
    """The share of the offered tasks that joins the CPU."""
    waits: Vector
    """By interval of time and size of test task, the time that an admitted task spends at the CPU beyond its
    own work."""


def _solver(below: Vector, diagonal: Vector, above: Vector) -> Callable[[Vector], Vector]:
    from scipy.linalg.lapack import zgttrf, zgttrs

    factors = zgttrf(below, diagonal, above)[:5]
    return lambda target: zgttrs(*factors, target)[0]


def _step(state: Vector, solve: Callable[[Vector], Vector], source: Vector | float) -> tuple[Vector, Vector]:
    """Returns the end value and the mean of y' = A·y + b over a unit of time, from y = `state`. With γ = 1 -
    1/√2, `source` is γ·b, and `solve` applies the inverse of I - γ·A.

    The method is the L-stable one of two stages and second order, so a step may be far longer than a task.
    """
    start = state + source
    first = solve(start)
    end = solve(start + (1 - _GAMMA) / _GAMMA * (first - state))
    return end, first + _GAMMA * (end - first)


def solve(duration: Floats, offered: Vector, gate: Floats, speedup: Speedup) -> Solved:
    """Follows the birth-death chain from an empty CPU to the last task's end, through intervals (cells) of
    these durations.

    `offered` is each cell's expected number of tasks, of which the share `gate[cell, n]` joins when n tasks
    are present. `speedup` gives the CPU's total speed with n tasks.
    """
    count, steps = np.arange(gate.shape[1]), _GAMMA * duration
    rising = -_GAMMA * offered[:, None] * gate * (count < count[-1]) + 0j
    falling = -np.outer(steps, speedup(count)) + 0j
    state, chances = (count == 0) + 0j, np.empty(gate.shape, complex)
    for cell, (rise, fall) in enumerate(zip(rising, falling, strict=True)):
        state, chances[cell] = _step(state, _solver(rise[:-1], 1 - rise - fall, fall[1:]), 0.0)
    chances *= gate

    # Solves backwards in time for the queueing delay still ahead of a probe (test task) that shares the CPU
    # with `count` others. All the probes' chains form one tridiagonal system, since no transition leads past
    # either end of a chain.
    speed = 1 / speedup.slowdown(count + 1) + 0j
    leaving, lag = np.tile(count * speed, len(PROBES)), np.tile(1 - speed, len(PROBES))
    ending = leaving + np.outer(1 / PROBES, speed).ravel()
    one_more = np.tile(np.minimum(count + 1, count[-1]), len(PROBES))
    ahead, waits = (
        _solver(-leaving[1:], ending, 0 * lag[1:])(lag),
        np.empty((len(gate), len(PROBES)), complex),
    )
    for cell in reversed(range(len(gate))):
        rise, step = rising[cell, one_more], steps[cell]
        ahead, mean = _step(
            ahead, _solver(-step * leaving[1:], 1 + step * ending - rise, rise[:-1]), step * lag
        )
        waits[cell] = mean.reshape(len(PROBES), -1) @ chances[cell]
    admitted = chances.sum(axis=1)
    return Solved(admitted, waits / np.where(admitted == 0, 1, admitted)[:, None])
