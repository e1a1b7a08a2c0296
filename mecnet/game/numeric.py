"""Numerical tools: helpers for arrays, and searches along functions that may jump, kink or be infinite."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats, Ints

_GOLDEN = (3 - math.sqrt(5)) / 2


def ratio(top: Floats, bottom: Floats, otherwise: Floats | float) -> Floats:
    """Returns `top`/`bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    result = np.empty(bottom.shape)
    result[...] = otherwise
    np.divide(top, bottom, out=result, where=bottom > 0)
    return result


def pooled_ratio(sums: Floats, counts: Floats) -> Floats:
    """Returns each group's mean, `sums`/`counts`. An empty group gets the mean over all groups."""
    return ratio(sums, counts, sums.sum() / (counts.sum() or 1.0))


def rows_by(label: Ints, count: int) -> list[Ints]:
    """Returns, for each label from 0 to `count` - 1, the rising indices at which `label` has that value."""
    order = np.argsort(label, kind="stable")
    return np.split(order, label[order].searchsorted(np.arange(1, count)))


def pairs(table: Ints, value: Floats) -> NDArray[np.complex128]:
    """Returns sort keys that order entries by `table` number and then by `value`, so that one `searchsorted`
    can search many concatenated tables. The keys are complex numbers, which NumPy sorts by the real part
    first."""
    keys = np.empty(np.broadcast(table, value).shape, dtype=np.complex128)
    keys.real, keys.imag = table, value
    return keys


def between(start: Floats, end: Floats, fraction: Floats | float) -> Floats:
    """Interpolates linearly from `start` to `end`. It is exact at both ends, where a rounding error could
    move a threshold across an atom."""
    return np.where(fraction >= 1, end, start + fraction * (end - start))


def crossing(
    rising: Callable[[float], float], low: float, high: float, tolerance: float
) -> tuple[float, float]:
    """Returns a bracket of relative width `tolerance` in which a rising function passes 0 (Illinois method).

    If the function does not change sign, both ends are whichever of `low` and `high` is nearer to a root.
    """
    below = rising(low)
    if below >= 0:
        return low, low
    above = rising(high)
    if above <= 0:
        return high, high
    side, widths = 0, [math.inf] * 3
    while (width := high - low) > tolerance * high and len(widths) < 400:
        # The secant method is slow at a jump, so the search bisects if three steps have not halved the
        # bracket.
        secant = width < widths[-3] / 2 and math.isfinite(above - below)
        step = width * below / (below - above) if secant else width / 2
        margin = tolerance * (low + step) / 2
        middle = low + min(max(step, margin), width - margin)
        widths.append(width)
        value = rising(middle)
        if value == 0:
            return middle, middle
        if value < 0:
            low, below, above, side = middle, value, above / 2 if side < 0 else above, -1
        else:
            high, above, below, side = middle, value, below / 2 if side > 0 else below, 1
    return low, high


def bisect(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Returns the point at which each element of a rising function passes 0, to about 1e-14 of the
    bracket."""
    for _ in range(46):
        middle = (low + high) / 2
        under = rising(middle) < 0
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return (low + high) / 2


def peak(
    function: Callable[[float], float],
    grid: Sequence[float],
    tolerance: float,
    hopeless: Callable[[float, float], bool] | None = None,
) -> float:
    """Returns the point at which a function is highest. It takes the best point of a rising grid, and refines
    it between the grid points on either side.

    The refinement ends at `tolerance` times the distance between those two, or as soon as `hopeless` returns
    True for the bracket's ends.
    """
    values = [float(function(point)) for point in grid]
    top = int(np.argmax(values))
    left, right = max(top - 1, 0), min(top + 1, len(grid) - 1)
    (low, at_low), (best, at_best), (high, at_high) = ((grid[i], values[i]) for i in (left, top, right))
    least = tolerance * (high - low)
    widths = [math.inf] * 2
    while high - low > 3 * least and not (hopeless and hopeless(low, high)):
        wider = high - best if high - best > best - low else low - best
        step = _GOLDEN * wider
        rise, fall = (best - low) * (at_best - at_high), (high - best) * (at_best - at_low)
        if best in (low, high) and len(widths) == 3:
            step = 0.0  # The grid's end is still best, so try the point just inside it.
        elif 0 < rise + fall < math.inf and high - low < widths[-2] * 0.7:
            step = ((high - best) * fall - (best - low) * rise) / (2 * (rise + fall))  # a parabola's top
        widths.append(high - low)
        point = best + (step if abs(step) > least else math.copysign(least, wider))
        if not low < point < high:
            break
        value = float(function(point))
        if value > at_best:
            point, value, best, at_best = best, at_best, point, value
        if point < best:
            low, at_low = point, value
        else:
            high, at_high = point, value
    return best
