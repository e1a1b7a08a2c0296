"""The distributions that a scenario may give in place of a constant.

Each is drawn by its quantile function, so the same uniform draws pair two runs whose parameters differ.
"""

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np

from mecnet.arrays import Floats


@dataclass(frozen=True)
class Constant:
    mean: float

    def quantile(self, u: Floats) -> Floats:
        return np.full(len(u), self.mean)


@dataclass(frozen=True)
class Uniform:
    low: float
    high: float

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    def quantile(self, u: Floats) -> Floats:
        return self.low + (self.high - self.low) * u


@dataclass(frozen=True)
class Normal:
    """For a positive quantity it is conditioned on exceeding 0, which lifts its mean above `centre`."""

    centre: float
    std: float
    truncated: bool

    @property
    def _kept(self) -> float:
        return math.erfc(-self.centre / self.std / math.sqrt(2)) / 2 if self.truncated else 1.0

    @property
    def mean(self) -> float:
        if not self.truncated:
            return self.centre
        z = self.centre / self.std
        return self.centre + self.std * math.exp(-z * z / 2) / math.sqrt(2 * math.pi) / self._kept

    def quantile(self, u: Floats) -> Floats:
        from scipy.special import ndtri

        values: Floats = self.centre + self.std * ndtri(1 - self._kept + self._kept * u)
        return np.maximum(values, self.std * 1e-15) if self.truncated else values


@dataclass(frozen=True)
class Exponential:
    mean: float

    def quantile(self, u: Floats) -> Floats:
        return -self.mean * np.log1p(-u)


@dataclass(frozen=True)
class LogNormal:
    """`mean` and `std` are the variable's own, not its logarithm's."""

    mean: float
    std: float

    def quantile(self, u: Floats) -> Floats:
        from scipy.special import ndtri

        variance = math.log1p((self.std / self.mean) ** 2)
        values: Floats = self.mean * np.exp(math.sqrt(variance) * ndtri(u) - variance / 2)
        return values


@dataclass(frozen=True)
class Samples:
    """Equally likely values. Two are equal when their values are, wherever they were read from."""

    values: Floats = field(compare=False, repr=False)
    file: str | None = field(default=None, compare=False)
    column: str | None = field(default=None, compare=False)
    digest: str = field(init=False)
    mean: float = field(init=False)

    def __post_init__(self) -> None:
        values = np.sort(self.values)
        values.flags.writeable = False
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "digest", hashlib.sha256(values.tobytes()).hexdigest())
        object.__setattr__(self, "mean", float(values.mean()))

    def quantile(self, u: Floats) -> Floats:
        return self.values[(u * len(self.values)).astype(np.int64)]


Distribution = Constant | Uniform | Normal | Exponential | LogNormal | Samples


def midpoints(distribution: Distribution, count: int) -> Floats:
    """At most this many equally likely values that stand for a distribution."""
    if isinstance(distribution, Constant):
        return np.array([distribution.mean])
    if isinstance(distribution, Samples) and len(distribution.values) <= count:
        return distribution.values
    return distribution.quantile((np.arange(count) + 0.5) / count)


def variance(distribution: Distribution) -> float:
    """Close enough to judge a warm-up by. A lognormal's lies too far out in its tail for a grid to find."""
    return (
        distribution.std**2
        if isinstance(distribution, LogNormal)
        else float(midpoints(distribution, 4096).var())
    )
