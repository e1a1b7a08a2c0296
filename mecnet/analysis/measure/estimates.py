"""Means with 95% intervals.

Means are per task, but tasks are not independent: rounds and replications are. So each mean is a ratio of
two sums over those units, and its interval is Student's, on the ratio's residuals.
"""

import math
from functools import lru_cache
from typing import NamedTuple, TypedDict

import numpy as np

from mecnet.analysis.measure.units import FILLED, NN, XN, XX, N, X
from mecnet.arrays import Floats

FEWEST_TASKS = 20
BURST = 15.0
"""The least size of a burst of missed deadlines, drops or refusals that an interval allows to be unseen.

With it, the upper limit is 55 events where none was seen, and about 65 where 10 came one by one.
"""
_Z = 1.959963984540054


class Estimate(TypedDict):
    """A mean and its 95% interval. An end that is unknown or infinite is None."""

    mean: float
    low: float | None
    high: float | None


class Sample(NamedTuple):
    """A ratio Σx/Σn over some `units`. Its `size` is Σn, and one unit gives no standard `error`."""

    mean: float
    size: float
    error: float | None
    units: int


def number(value: float | None) -> float | None:
    """Returns the value as a float, or None for NaN and infinity, which JSON cannot hold."""
    return float(value) if value is not None and math.isfinite(value) else None


def percent(share: float) -> str:
    """Writes a share with one decimal, or with as many as show two digits of its distance from 0% or 100%."""
    distance = min(abs(share), abs(1 - share))
    decimals = max(-1 - math.floor(math.log10(distance) + 0.002), 1) if distance > 1e-12 else 1
    return f"{share:.{decimals}%}"


@lru_cache(maxsize=1024)
def student(units: int, risk: float = 0.05) -> float:
    """How many standard errors a mean of this many units strays by, to either side, with this chance."""
    from scipy.special import stdtrit

    return float(-stdtrit(units - 1, risk / 2))


def moments_of(x: Floats, n: Floats) -> Floats:
    """The moments of the ratio Σx/Σn, from each unit's two sums."""
    return np.array([x.sum(), n.sum(), x @ x, x @ n, n @ n, np.count_nonzero(n)], dtype=float)


def sample_of(moments: Floats) -> Sample | None:
    """Returns a ratio's mean and standard error, or None if there is nothing to average."""
    sums = moments.tolist()
    if not sums[N] or not math.isfinite(sums[X]):
        return None
    mean, units = sums[X] / sums[N], int(sums[FILLED])
    residual = max(sums[XX] - 2 * mean * sums[XN] + mean * mean * sums[NN], 0.0)
    error = math.sqrt(residual * units / (units - 1)) / sums[N] if units > 1 else None
    return Sample(mean, sums[N], error, units)


def interval(
    sample: Sample | None, *, tasks: float = math.inf, least: float = 0.0, most: float = math.inf
) -> Estimate | None:
    """Returns Student's interval, cut to `least` and `most`. One unit, or too few `tasks`, give no ends."""
    if sample is None:
        return None
    mean = min(sample.mean, most)
    if sample.error is None or tasks < FEWEST_TASKS:
        return {"mean": mean, "low": None, "high": None}
    half = student(sample.units) * sample.error
    return {"mean": mean, "low": number(max(mean - half, least)), "high": number(min(mean + half, most))}


def skewed_interval(sample: Sample | None, variation: float, risk: float = 0.05) -> Estimate | None:
    """Estimates a positive mean per task, whose sample may have missed the tail that holds much of it.

    Such a sample is both low and narrow. So the upper end takes the standard error to grow in proportion to
    the true mean, and to be no less than that of independent tasks with this coefficient of `variation`.
    Both ends also allow for a kind of task too rare to have been seen, with twice the delay or none.
    """
    if sample is None or sample.error is None or sample.size < FEWEST_TASKS or not sample.mean:
        return interval(sample, tasks=sample.size if sample else 0)
    reach, error = student(sample.units, risk), sample.error / sample.mean
    unseen = math.log(2 / risk) / sample.size
    below = 1 - reach * error - unseen
    above = 1 - reach * max(error, variation / math.sqrt(sample.size)) - unseen
    return {
        "mean": sample.mean,
        "low": sample.mean * max(below, 0.0),
        "high": sample.mean / above if above > 0 else None,
    }


def _count_limits(count: float, variance: float, burst: float) -> tuple[float, float]:
    """Returns 95% limits for the expectation of a count of events that come in bursts of about this size.

    Each limit is a quantile of the gamma distribution with the count's mean and variance. For the upper one,
    one more burst is added to both. With single events these are the exact limits for a Poisson count.
    """
    from scipy.special import gammaincinv

    def quantile(mean: float, variance: float, level: float) -> float:
        if variance <= 1e-12 * mean * mean:
            return mean
        return float(gammaincinv(mean * mean / variance, level)) * variance / mean

    burst = max(burst, variance / count) if count else burst
    return min(quantile(count, variance, 0.025), count), quantile(count + burst, variance + burst**2, 0.975)


def share_interval(sample: Sample | None, *, clustered: bool = False, burst: float = 0.0) -> Estimate | None:
    """Estimates a probability, from limits on the count of whichever outcome is rarer.

    A `clustered` outcome, such as a missed deadline, strikes many tasks at once, so a run may have seen none
    of its large bursts. The interval allows for one of `BURST` tasks, or of `burst` if that is more.
    """
    if sample is None or sample.error is None:
        return interval(sample, most=1.0)
    mean, size = min(sample.mean, 1.0), sample.size
    count = min(mean, 1 - mean) * size
    variance = (student(sample.units) / _Z * sample.error * size) ** 2
    if round(count) < FEWEST_TASKS:  # So few events can be spread evenly over the units by chance.
        variance = max(variance, count * (1 - count / size))
    burst = min(max(BURST, burst), size / sample.units) if clustered else 1.0
    low, high = (min(limit / size, 1.0) for limit in _count_limits(count, variance, max(burst, 1.0)))
    if mean > 0.5:
        low, high = 1 - high, 1 - low
    return {"mean": mean, "low": min(low, mean), "high": max(high, mean)}


def estimate(moments: Floats, *, tasks: float = math.inf, least: float = 0.0) -> Estimate | None:
    """A mean and its interval, straight from its moments."""
    return interval(sample_of(moments), tasks=tasks, least=least)


def share(moments: Floats, *, clustered: bool = False) -> Estimate | None:
    """A probability and its interval, straight from its moments."""
    return share_interval(sample_of(moments), clustered=clustered)


def error_of(predicted: float | None, measured: Estimate | None) -> Estimate | None:
    """Returns (predicted - measured)/measured, with the interval that the measured mean's gives it."""
    if predicted is None or measured is None or not measured["mean"]:
        return None
    low, high = (predicted / end - 1 if end else None for end in (measured["high"], measured["low"]))
    if measured["high"] is None and measured["low"] is not None:
        low = -1.0
    return {"mean": predicted / measured["mean"] - 1, "low": low, "high": high}


def relative_width(mean: Estimate | None) -> float:
    """Returns the interval's upper side as a share of the mean, or infinity if it has no upper end."""
    if mean is None or mean["high"] is None:
        return math.inf
    return float((mean["high"] - mean["mean"]) / mean["mean"]) if mean["mean"] else 0.0
