"""Estimates of means, with 95% confidence intervals.

Means are per task, but tasks are not independent. Rounds, replications or batches are, and are called units.
Each mean is therefore a ratio of two sums over the units, with Student's interval on the ratio's residuals.
"""

import math
from functools import lru_cache
from typing import NamedTuple, TypedDict

import numpy as np

from mecnet.analysis.measure.units import FILLED, NN, XN, XX, N, X
from mecnet.arrays import Floats

# A mean per task gets no confidence interval if it is over fewer tasks than this.
FEWEST_TASKS = 20
BURST = 15.0
"""A confidence interval for a share of missed deadlines, drops or refusals allows for one unseen burst of at
least this many tasks.

The interval's upper limit, as a count, is then 55 tasks if none was seen, and about 65 if 10 were seen that
came independently.
"""
_Z = 1.959963984540054


class Estimate(TypedDict):
    """A mean and its 95% interval. An end that is unknown or infinite is None."""

    mean: float
    low: float | None
    high: float | None


class Sample(NamedTuple):
    """A mean estimated as a ratio of two sums over independent `units`, such as replications. `size` is the
    denominator, usually a number of tasks. `error` is the standard error, or None if there is only one unit.
    """

    mean: float
    size: float
    error: float | None
    units: int


def number(value: float | None) -> float | None:
    """Returns the value as a float, or None for NaN and infinity, which JSON cannot hold."""
    return float(value) if value is not None and math.isfinite(value) else None


def percent(share: float) -> str:
    """Formats a share as a percentage with one decimal, or more if they are needed to show two digits of its
    distance from 0% or 100%."""
    distance = min(abs(share), abs(1 - share))
    decimals = max(-1 - math.floor(math.log10(distance) + 0.002), 1) if distance > 1e-12 else 1
    return f"{share:.{decimals}%}"


@lru_cache(maxsize=1024)
def student(units: int, risk: float = 0.05) -> float:
    """Returns the two-sided critical value of Student's t for a mean of `units` samples, at the level
    `risk`."""
    from scipy.special import stdtrit

    return float(-stdtrit(units - 1, risk / 2))


def moments_of(x: Floats, n: Floats) -> Floats:
    """Returns the sums needed to estimate a ratio Σx/Σn: Σx, Σn, Σx², Σxn, Σn² and the number of samples with
    n > 0. For each independent sample, such as a replication, `x` is a total, such as of delay, and `n` a
    count, such as of tasks."""
    return np.array([x.sum(), n.sum(), x @ x, x @ n, n @ n, np.count_nonzero(n)], dtype=float)


def sample_of(moments: Floats) -> Sample | None:
    """Returns a ratio Σx/Σn and its standard error, from the sums that `moments_of` gives, or None if there
    is nothing to average."""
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
    """Returns a mean with Student's 95% interval, clipped to lie between `least` and `most`.

    The ends are None if the sample has only one round, replication or batch, or if `tasks` is below
    `FEWEST_TASKS`.
    """
    if sample is None:
        return None
    mean = min(sample.mean, most)
    if sample.error is None or tasks < FEWEST_TASKS:
        return {"mean": mean, "low": None, "high": None}
    half = student(sample.units) * sample.error
    return {"mean": mean, "low": number(max(mean - half, least)), "high": number(min(mean + half, most))}


def skewed_interval(sample: Sample | None, variation: float, risk: float = 0.05) -> Estimate | None:
    """Returns a mean per task with a confidence interval that allows for a heavy tail. The quantity must be
    positive, as a delay is.

    A sample that missed the tail underestimates both the mean and the variance, so Student's upper limit
    would be too low. This upper limit assumes that the standard error is proportional to the true mean, and
    is at least that of independent tasks with the coefficient of variation `variation`. Both limits are also
    widened for a class of tasks too rare to have been sampled, whose value could be anything from 0 to twice
    the mean.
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
    """Returns 95% limits for the expected count of events that come in bursts of about `burst` events.

    Each limit is a quantile of the gamma distribution with the count's mean and variance. For the upper
    limit, one more burst is added to the mean and the variance. With single events these are the exact limits
    for a Poisson count.
    """
    from scipy.special import gammaincinv

    def quantile(mean: float, variance: float, level: float) -> float:
        if variance <= 1e-12 * mean * mean:
            return mean
        return float(gammaincinv(mean * mean / variance, level)) * variance / mean

    burst = max(burst, variance / count) if count else burst
    return min(quantile(count, variance, 0.025), count), quantile(count + burst, variance + burst**2, 0.975)


def share_interval(sample: Sample | None, *, clustered: bool = False, burst: float = 0.0) -> Estimate | None:
    """Returns the share of tasks that had some outcome, with a 95% interval. The interval comes from
    confidence limits on the count of tasks with the outcome, or of those without it if they are fewer.

    Pass `clustered` for an outcome that strikes many tasks at once, such as a missed deadline. A run may have
    met no such burst by chance, so the interval then allows for one unseen burst of max(`BURST`, `burst`)
    tasks, but at most the mean number of tasks in a round, replication or batch.
    """
    if sample is None or sample.error is None:
        return interval(sample, most=1.0)
    mean, size = min(sample.mean, 1.0), sample.size
    count = min(mean, 1 - mean) * size
    variance = (student(sample.units) / _Z * sample.error * size) ** 2
    # So few events may by chance fall evenly among the samples, so the variance is at least the binomial one.
    if round(count) < FEWEST_TASKS:
        variance = max(variance, count * (1 - count / size))
    burst = min(max(BURST, burst), size / sample.units) if clustered else 1.0
    low, high = (min(limit / size, 1.0) for limit in _count_limits(count, variance, max(burst, 1.0)))
    if mean > 0.5:
        low, high = 1 - high, 1 - low
    return {"mean": mean, "low": min(low, mean), "high": max(high, mean)}


def estimate(moments: Floats, *, tasks: float = math.inf, least: float = 0.0) -> Estimate | None:
    """Returns a ratio of two sums, such as total delay over tasks, with its 95% interval. `moments` has their
    sums, squares and products over independent samples, from `moments_of`."""
    return interval(sample_of(moments), tasks=tasks, least=least)


def share(moments: Floats, *, clustered: bool = False) -> Estimate | None:
    """Returns the share of tasks with some outcome, with its 95% interval. `moments` has the counts' sums,
    squares and products, from `moments_of`. `clustered` says that the outcome strikes many tasks at once."""
    return share_interval(sample_of(moments), clustered=clustered)


def error_of(predicted: float | None, measured: Estimate | None) -> Estimate | None:
    """Returns a prediction's relative error, (predicted - measured)/measured, with an interval derived from
    that of the measured mean."""
    if predicted is None or measured is None or not measured["mean"]:
        return None
    low, high = (predicted / end - 1 if end else None for end in (measured["high"], measured["low"]))
    if measured["high"] is None and measured["low"] is not None:
        low = -1.0
    return {"mean": predicted / measured["mean"] - 1, "low": low, "high": high}


def relative_width(mean: Estimate | None) -> float:
    """Returns the relative half-width of an estimate, (high - mean)/mean, or infinity if its interval has no
    upper end."""
    if mean is None or mean["high"] is None:
        return math.inf
    return float((mean["high"] - mean["mean"]) / mean["mean"]) if mean["mean"] else 0.0
