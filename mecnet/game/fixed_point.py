"""Damped fixed-point iteration: assume some values, work out the values that they cause, and step towards
those."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.numeric import ratio
from mecnet.progress import stage

Result = TypeVar("Result")

# One pass changes a value by at most this factor.
_LONGEST_STEP = 20.0
# The first step covers at least this share of the distance to the caused values, even if an earlier search
# passed on shorter steps in `lengths`.
_SHORTEST_START = 0.1
# The search gives up when this many passes have not cut the error by a fifth.
_PATIENCE = 6


class Attempt(NamedTuple, Generic[Result]):
    """One pass of a fixed-point iteration: the values that the assumed ones caused, the error between the
    two, and the pass's result."""

    caused: Floats
    error: float
    result: Result


def mismatch(believed: Floats, caused: Floats) -> float:
    """Returns the largest relative difference between the believed values, all positive, and the caused
    ones."""
    return float(np.abs(ratio(caused, believed, 1.0) - 1).max())


def fixed_point(
    attempt: Callable[[Floats], Attempt[Result]],
    start: Floats,
    tolerance: float,
    passes: int,
    *,
    secant: bool = False,
    lengths: Floats | None = None,
) -> Attempt[Result]:
    """Searches for positive values that cause themselves, by damped iteration from `start`. It calls
    `attempt` until the error is within `tolerance`, the error stops falling, or `passes` are used up, and
    returns the attempt with the least error.

    In each pass, every value moves a fraction of the way to the value that was caused, on a logarithmic
    scale. That fraction halves when the value changes direction, and otherwise grows back towards 1. With
    `secant`, which suits expensive passes, the secant method sets the fraction from the value's last two
    steps instead. `lengths` holds the initial fractions. It is updated in place, so that a similar problem
    can start from it.
    """
    believed, last_step = start, np.zeros(start.shape)
    length = np.ones(start.shape) if lengths is None else lengths
    best = latest = attempt(believed)
    errors = [latest.error]
    while len(errors) < passes and latest.error > tolerance:
        if min(errors[-_PATIENCE:]) > 0.8 * min(errors[:-_PATIENCE], default=np.inf):
            break
        step = np.log(ratio(latest.caused, believed, 1.0).clip(1 / _LONGEST_STEP, _LONGEST_STEP))
        factor = np.where(step * last_step < 0, 0.5, 1.25)
        if secant:
            factor = ratio(last_step**2, last_step * (last_step - step), 1.25).clip(0.2, 2.0)
        length[:] = np.minimum(factor * length, 1) if len(errors) > 1 else np.maximum(length, _SHORTEST_START)
        believed, last_step = believed * np.exp(length * step), step
        latest = attempt(believed)
        errors.append(latest.error)
        best = latest if latest.error < best.error else best
    return best


def shown_fixed_point(
    name: str, attempt: Callable[[Floats], Attempt[Result]], start: Floats, tolerance: float, passes: int
) -> Attempt[Result]:
    """Runs `fixed_point`, and reports each pass as a step of a progress stage called `name`."""

    def shown(believed: Floats) -> Attempt[Result]:
        latest = attempt(believed)
        opened.advance()
        return latest

    with stage(name) as opened:
        return fixed_point(shown, start, tolerance, passes)
