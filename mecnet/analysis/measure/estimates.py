"""Means with 95% intervals.

Means are per task, but tasks are not independent: rounds and replications are. So each mean is a ratio of
two sums over those units, and its interval is Student's, on the ratio's residuals.
"""

import math
from functools import lru_cache
from typing import NamedTuple, TypedDict

import numpy as np

from mecnet.analysis.measure.units import FILLED, NN, NOT_ALL, SOME, XN, XX, N, X
from mecnet.arrays import Floats

FEWEST_TASKS = 20
_FEWEST_SIGHTINGS = 10
_Z = 1.959963984540054


class Estimate(TypedDict):
    """A mean and its 95% interval. An end that is unknown or infinite is None."""

    mean: float
    low: float | None
    high: float | None


class Sample(NamedTuple):
    """A ratio Σx/Σn, whose `size` is Σn, and its standard `error`, which one unit cannot give.

    Of the `units`, `some` had x > 0 and `not_all` had x < n.
    """

    mean: float
    size: float
    error: float | None
    units: int
    some: int
    not_all: int


def number(value: float | None) -> float | None:
    """For JSON, which has no NaN or infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


@lru_cache(maxsize=1024)
def student(units: int, risk: float = 0.05) -> float:
    """How many standard errors a mean of this many units strays by, to either side, with this chance."""
    from scipy.special import stdtrit

    return float(-stdtrit(units - 1, risk / 2))


def moments_of(x: Floats, n: Floats) -> Floats:
    """The moments of the ratio Σx/Σn, from each unit's two sums."""
    units = [np.count_nonzero(which) for which in (n, x > 0, x < n)]
    return np.array([x.sum(), n.sum(), x @ x, x @ n, n @ n, *units], dtype=float)


def sample_of(moments: Floats) -> Sample | None:
    """None where there is nothing to average."""
    own = moments.tolist()
    if not own[N] or not math.isfinite(own[X]):
        return None
    mean, units = own[X] / own[N], int(own[FILLED])
    residual = max(own[XX] - 2 * mean * own[XN] + mean * mean * own[NN], 0.0)
    error = math.sqrt(residual * units / (units - 1)) / own[N] if units > 1 else None
    return Sample(mean, own[N], error, units, int(own[SOME]), int(own[NOT_ALL]))


def interval(
    found: Sample | None, *, tasks: float = math.inf, least: float = 0.0, most: float = math.inf
) -> Estimate | None:
    """Student's, within what is possible. There is none from one unit, or from too few `tasks`."""
    if found is None:
        return None
    mean = min(found.mean, most)
    if found.error is None or tasks < FEWEST_TASKS:
        return {"mean": mean, "low": None, "high": None}
    half = student(found.units) * found.error
    return {"mean": mean, "low": number(max(mean - half, least)), "high": number(min(mean + half, most))}


def skewed_interval(found: Sample | None, variation: float, risk: float = 0.05) -> Estimate | None:
    """For a positive mean per task, whose sample may have missed the tail that holds much of it.

    Such a sample is both low and narrow. So the upper end takes the standard error to grow in proportion to
    the true mean, and to be no less than that of independent tasks with this coefficient of `variation`.
    Both ends also allow for a kind of task too rare to have been seen, with twice the delay or none.
    """
    if found is None or found.error is None or found.size < FEWEST_TASKS or not found.mean:
        return interval(found, tasks=found.size if found else 0)
    reach, error = student(found.units, risk), found.error / found.mean
    unseen = math.log(2 / risk) / found.size
    below = 1 - reach * error - unseen
    above = 1 - reach * max(error, variation / math.sqrt(found.size)) - unseen
    return {
        "mean": found.mean,
        "low": found.mean * max(below, 0.0),
        "high": found.mean / above if above > 0 else None,
    }


def _wilson(successes: float, trials: float) -> tuple[float, float]:
    centre = (successes + _Z**2 / 2) / (trials + _Z**2)
    half = _Z * math.sqrt(successes * (1 - successes / trials) + _Z**2 / 4) / (trials + _Z**2)
    return centre - half, centre + half


def share_interval(sample: Sample | None, *, clustered: bool = False) -> Estimate | None:
    """For a probability. A rare outcome shows too little spread, and none if it was never seen, so its
    interval is widened to hold Wilson's.

    A `clustered` outcome, such as a missed deadline, strikes many tasks of a unit at once. If few units saw
    it, all that can be said is that it is no commoner among tasks than among units.
    """
    found = interval(sample, most=1.0)
    if sample is None or found is None or found["low"] is None or found["high"] is None:
        return found
    ends, successes = [found["low"], found["high"]], found["mean"] * sample.size
    if round(min(successes, sample.size - successes)) < FEWEST_TASKS:
        ends += _wilson(successes, sample.size)
    if clustered and sample.some < min(sample.units, _FEWEST_SIGHTINGS):
        ends.append(_wilson(sample.some, sample.units)[1])
    if clustered and sample.not_all < min(sample.units, _FEWEST_SIGHTINGS):
        ends.append(1 - _wilson(sample.not_all, sample.units)[1])
    return {"mean": found["mean"], "low": max(min(ends), 0.0), "high": min(max(ends), 1.0)}


def estimate(moments: Floats, *, tasks: float = math.inf, least: float = 0.0) -> Estimate | None:
    """A mean and its interval, straight from its moments."""
    return interval(sample_of(moments), tasks=tasks, least=least)


def share(moments: Floats, *, clustered: bool = False) -> Estimate | None:
    """A probability and its interval, straight from its moments."""
    return share_interval(sample_of(moments), clustered=clustered)


def error_of(predicted: float | None, measured: Estimate | None) -> Estimate | None:
    """(predicted - measured)/measured, over the measured mean's interval."""
    if predicted is None or measured is None or not measured["mean"]:
        return None
    low, high = (predicted / end - 1 if end else None for end in (measured["high"], measured["low"]))
    if measured["high"] is None and measured["low"] is not None:
        low = -1.0
    return {"mean": predicted / measured["mean"] - 1, "low": low, "high": high}


def relative_width(found: Estimate | None) -> float:
    """Half the interval over the mean; infinite without an interval."""
    if found is None or found["high"] is None:
        return math.inf
    return float((found["high"] - found["mean"]) / found["mean"]) if found["mean"] else 0.0
