"""The distributions that a scenario may give in place of a constant.

Each is sampled through its quantile function, so two runs with different parameters can share the same
uniform random numbers, and their results are paired.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats
from mecnet.files.samples import Sampled


@dataclass(frozen=True)
class Constant:
    """A distribution that always gives the same value."""

    mean: float

    def quantile(self, u: Floats) -> Floats:
        return np.full(len(u), self.mean)


@dataclass(frozen=True)
class Uniform:
    """The uniform distribution between `low` and `high`."""

    low: float
    high: float

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    def quantile(self, u: Floats) -> Floats:
        return self.low + (self.high - self.low) * u


@dataclass(frozen=True)
class Normal:
    """The normal distribution. If `truncated`, it is conditioned on exceeding 0, so its mean is above
    `centre`."""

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
    """The exponential distribution with this mean."""

    mean: float

    def quantile(self, u: Floats) -> Floats:
        return -self.mean * np.log1p(-u)


@dataclass(frozen=True)
class LogNormal:
    """The log-normal distribution. `mean` and `std` are those of the variable, and not of its logarithm."""

    mean: float
    std: float

    def quantile(self, u: Floats) -> Floats:
        from scipy.special import ndtri

        variance = math.log1p((self.std / self.mean) ** 2)
        values: Floats = self.mean * np.exp(math.sqrt(variance) * ndtri(u) - variance / 2)
        return values


@dataclass(frozen=True)
class Samples:
    """The empirical distribution of some measured values. Two `Samples` are equal if their values are,
    whatever files they came from.

    Columns of one file may be sampled jointly, a whole row at a time, to keep their correlation. `by_row`
    then has this column's values in the row order that the columns share, and that order counts towards
    equality too.
    """

    values: Floats = field(compare=False, repr=False)
    file: str | None = field(default=None, compare=False)
    column: str | int | None = field(default=None, compare=False)
    unit: str | None = field(default=None, compare=False)
    origin: Sampled | None = field(default=None, compare=False, repr=False)
    by_row: Floats | None = field(default=None, compare=False, repr=False)
    digest: str = field(init=False)
    mean: float = field(init=False)

    def __post_init__(self) -> None:
        values = np.sort(self.values)
        values.flags.writeable = False
        object.__setattr__(self, "values", values)
        content = values.tobytes() if self.by_row is None else self.by_row.tobytes() + b"by row"
        object.__setattr__(self, "digest", hashlib.sha256(content).hexdigest())
        object.__setattr__(self, "mean", float(values.sum() / len(values)))

    @cached_property
    def variance(self) -> float:
        return float(np.square(self.values - self.mean).sum() / len(self.values))

    def quantile(self, u: Floats) -> Floats:
        return self.values[(u * len(self.values)).astype(np.int64)]


@dataclass(frozen=True)
class WeightedChoice:
    """A discrete distribution over distinct, sorted values, each with a weight above 0. Make one with the
    function `choice`, which sorts and merges the values."""

    values: tuple[float, ...]
    weights: tuple[float, ...]

    @cached_property
    def probabilities(self) -> Floats:
        return np.array(self.weights, dtype=np.float64) / math.fsum(self.weights)

    @cached_property
    def mean(self) -> float:
        return float(self.probabilities @ self.values)

    def quantile(self, u: Floats) -> Floats:
        values: Floats = np.array(self.values)
        return values[np.searchsorted(self.probabilities.cumsum()[:-1], u, side="right")]


@dataclass(frozen=True)
class Product:
    """The distribution of the product of two independent quantities. Only predictions use it: tasks draw the
    two factors separately.

    Its moments are exact, and its quantiles are approximated on a grid over both factors.
    """

    first: "Distribution"
    second: "Distribution"

    @property
    def mean(self) -> float:
        return self.first.mean * self.second.mean

    def quantile(self, u: Floats) -> Floats:
        grid = np.sort(np.outer(midpoints(self.first, 256), midpoints(self.second, 256)), axis=None)
        values: Floats = grid[(u * len(grid)).astype(np.int64)] * (self.mean / grid.mean())
        return values


Distribution = Constant | Uniform | Normal | Exponential | LogNormal | Samples | WeightedChoice | Product
Discrete = Constant | Samples | WeightedChoice


def paired(distribution: Distribution | None) -> Floats | None:
    """If a distribution is a file's column that is drawn jointly with other columns, a whole row at a time,
    this returns its values in the row order that those columns share. Otherwise it returns None."""
    return distribution.by_row if isinstance(distribution, Samples) else None


def choice(values: Iterable[float], weights: Iterable[float]) -> Constant | WeightedChoice:
    """Returns a distribution that gives each value with a probability in proportion to its weight. Equal
    values are merged, and the order in which values are listed has no effect."""
    totals: dict[float, float] = defaultdict(float)
    for value, weight in zip(values, weights, strict=True):
        totals[value] += weight
    kept = sorted(value for value, weight in totals.items() if weight)
    return (
        WeightedChoice(tuple(kept), tuple(totals[value] for value in kept)) if kept[1:] else Constant(kept[0])
    )


def atoms(distribution: Discrete) -> tuple[Floats, Floats]:
    """Returns a discrete distribution's distinct values in ascending order, and their probabilities."""
    if isinstance(distribution, WeightedChoice):
        return np.array(distribution.values), distribution.probabilities
    if isinstance(distribution, Constant):
        return np.array([distribution.mean]), np.ones(1)
    values = distribution.values
    starts = np.concatenate(([True], values[1:] != values[:-1], [True])).nonzero()[0]
    return values[starts[:-1]], (starts[1:] - starts[:-1]) / len(values)


def can_be_zero(distribution: Distribution) -> bool:
    """Whether a quantity that is never negative is exactly 0 with a probability above 0."""
    if isinstance(distribution, Product):
        return can_be_zero(distribution.first) or can_be_zero(distribution.second)
    if isinstance(distribution, Samples):
        return not distribution.values[0]
    return isinstance(distribution, Discrete) and not distribution.quantile(np.zeros(1))[0]


def _scaled(distribution: Distribution, factor: float) -> Distribution:
    match distribution:
        case Constant(mean):
            return Constant(mean * factor)
        case Uniform(low, high):
            return Uniform(low * factor, high * factor)
        case Normal(centre, std, truncated):
            return Normal(centre * factor, std * factor, truncated)
        case Exponential(mean):
            return Exponential(mean * factor)
        case LogNormal(mean, std):
            return LogNormal(mean * factor, std * factor)
        case Samples(values):
            return Samples(values * factor)
        case WeightedChoice(values, weights):
            return choice((value * factor for value in values), weights)
        case Product(first, second):
            return Product(_scaled(first, factor), second)


def product(first: Distribution, second: Distribution) -> Distribution:
    """Returns the distribution of the product of two quantities that are never negative.

    They are taken as independent, unless both are columns drawn from the same rows of a file.
    """
    if (one := paired(first)) is not None and (other := paired(second)) is not None:
        return Samples(one * other)
    if not first.mean or not second.mean:
        return Constant(0.0)
    if isinstance(first, Constant):
        return _scaled(second, first.mean)
    if isinstance(second, Constant):
        return _scaled(first, second.mean)
    if isinstance(first, Discrete) and isinstance(second, Discrete):
        (a, p), (b, q) = atoms(first), atoms(second)
        if len(a) * len(b) <= 4096:
            return choice(np.outer(a, b).ravel().tolist(), np.outer(p, q).ravel().tolist())
    return Product(first, second)


def midpoints(distribution: Distribution, count: int) -> Floats:
    """Returns at most `count` equally likely values that approximate a distribution. They represent it
    exactly if it is discrete and that many values suffice."""
    if isinstance(distribution, Constant):
        return np.array([distribution.mean])
    if isinstance(distribution, Samples) and len(distribution.values) <= count:
        return distribution.values
    if isinstance(distribution, WeightedChoice):
        sizes = np.arange(1, count + 1)
        for chance in np.unique(distribution.probabilities):
            sizes = sizes[np.abs(sizes * chance / np.maximum(np.rint(sizes * chance), 1) - 1) < 1e-12]
        count = int(sizes[0]) if len(sizes) else count
    return distribution.quantile((np.arange(count) + 0.5) / count)


def variance(distribution: Distribution) -> float:
    """Returns a distribution's exact variance, including what lies far out in its tail."""
    match distribution:
        case Constant():
            return 0.0
        case Uniform(low, high):
            return (high - low) ** 2 / 12
        case Normal(centre, std):
            return std**2 - distribution.mean * (distribution.mean - centre)
        case Exponential(mean):
            return mean**2
        case LogNormal(_, std):
            return std**2
        case Samples():
            return distribution.variance
        case WeightedChoice(values):
            return float(distribution.probabilities @ (np.array(values) - distribution.mean) ** 2)
        case Product(first, second):
            a, b = variance(first), variance(second)
            return a * b + a * second.mean**2 + b * first.mean**2
