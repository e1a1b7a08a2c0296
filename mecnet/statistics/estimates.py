"""Means with 95% intervals.

Means are per task, but tasks are not independent: rounds and replications are. So each mean is a ratio of
two sums over those units, and its interval is Student's, on the ratio's residuals.
"""

import math
from typing import Any, TypedDict

import numpy as np

from mecnet.arrays import Floats
from mecnet.statistics.accumulate import FILLED, NN, NOT_ALL, SOME, XN, XX, N, X

Json = dict[str, Any]


class Estimate(TypedDict):
    """A mean and its 95% interval. An end that is unknown or infinite is None."""

    mean: float
    low: float | None
    high: float | None


FEWEST_TASKS = 20
_FEWEST_SIGHTINGS = 10
_Z = 1.959963984540054


def number(value: float | None) -> float | None:
    """For JSON, which has no NaN or infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


def moments_of(x: Floats, n: Floats) -> Floats:
    """The moments of the ratio Σx/Σn, from each unit's two sums."""
    units = [np.count_nonzero(which) for which in (n, x > 0, x < n)]
    return np.array([x.sum(), n.sum(), x @ x, x @ n, n @ n, *units], dtype=float)


def estimate(
    moments: Floats, *, tasks: float = math.inf, least: float = 0.0, scale: float = 1.0
) -> Estimate | None:
    """None where there is nothing to average. No interval from one unit, or from too few `tasks`."""
    from scipy.special import stdtrit

    own = moments.tolist()
    if not own[N] or not math.isfinite(own[X]):
        return None
    mean, units = own[X] / own[N], own[FILLED]
    if units < 2 or tasks < FEWEST_TASKS:
        return {"mean": scale * mean, "low": None, "high": None}
    residual = max(own[XX] - 2 * mean * own[XN] + mean * mean * own[NN], 0.0)
    half = float(stdtrit(units - 1, 0.975)) * math.sqrt(residual * units / (units - 1)) / own[N]
    low, high = max(mean - half, least), mean + half
    return {"mean": scale * mean, "low": number(scale * low), "high": number(scale * high)}


def _wilson(successes: float, trials: float) -> tuple[float, float]:
    centre = (successes + _Z**2 / 2) / (trials + _Z**2)
    half = _Z * math.sqrt(successes * (1 - successes / trials) + _Z**2 / 4) / (trials + _Z**2)
    return centre - half, centre + half


def share(moments: Floats, *, clustered: bool = False) -> Estimate | None:
    """An estimate of a probability. A rare outcome shows too little spread, and none if it was never seen,
    so its interval is widened to hold Wilson's.

    A `clustered` outcome, such as a missed deadline, strikes many tasks of a unit at once. If few units saw
    it, all that can be said is that it is no commoner among tasks than among units.
    """
    found = estimate(moments)
    if found is None or found["low"] is None or found["high"] is None:
        return found
    own = moments.tolist()
    ends = [found["low"], found["high"]]
    if min(own[X], own[N] - own[X]) < FEWEST_TASKS:
        ends += _wilson(own[X], own[N])
    if clustered and own[SOME] < min(own[FILLED], _FEWEST_SIGHTINGS):
        ends.append(_wilson(own[SOME], own[FILLED])[1])
    if clustered and own[NOT_ALL] < min(own[FILLED], _FEWEST_SIGHTINGS):
        ends.append(1 - _wilson(own[NOT_ALL], own[FILLED])[1])
    return {"mean": found["mean"], "low": max(min(ends), 0.0), "high": min(max(ends), 1.0)}


def error_of(predicted: float | None, measured: Estimate | None) -> Estimate | None:
    """(predicted - measured)/measured, over the measured mean's interval."""
    if predicted is None or measured is None or not measured["mean"]:
        return None
    low, high = (predicted / end - 1 if end else None for end in (measured["high"], measured["low"]))
    return {"mean": predicted / measured["mean"] - 1, "low": low, "high": high}


def relative_width(found: Estimate | None) -> float:
    """Half the interval over the mean; infinite without an interval."""
    if found is None or found["high"] is None:
        return math.inf
    return float((found["high"] - found["mean"]) / found["mean"]) if found["mean"] else 0.0
