"""Priors in which θ is uniform, exponential, normal or lognormal, in closed form. Every method works element
by element."""

import math
from abc import abstractmethod
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.game.numeric import ratio
from mecnet.game.priors.prior import Point, Prior

# Standard scores beyond which a normal tail rounds to 1 or to 0.
_LOWEST, _HIGHEST = -8.2, 37.0
_SCORES = np.linspace(_LOWEST, _HIGHEST, 2048)


@dataclass(frozen=True)
class Family(Prior):
    """A prior with a density, independent of the workload."""

    def _require(self, holds: bool, rule: str) -> None:
        if not (holds and all(map(math.isfinite, astuple(self)))):
            raise InputError(f"{self}: the parameters must be finite, with {rule}")

    @property
    def regular(self) -> bool:
        return self.constant is None

    @abstractmethod
    def quantile(self, offload: Floats) -> Floats:
        """Returns the value that θ reaches or exceeds in the share `offload` of the tasks. It is always
        finite."""

    @abstractmethod
    def survival(self, threshold: Floats) -> Floats:
        """Returns the share of the tasks whose θ is at least the threshold."""

    @abstractmethod
    def density(self, threshold: Floats) -> Floats:
        """Returns the probability density of θ at the threshold."""

    @abstractmethod
    def markup(self, threshold: Floats) -> Floats:
        """Returns the inverse hazard rate of θ at the threshold: the survival function over the density. It
        is infinite below the support, and 0 above it."""

    @abstractmethod
    def saving(self, offload: Floats) -> Floats:
        """Returns the mean of θ over all tasks, counting as 0 those outside the share `offload` with the
        highest θ."""

    @abstractmethod
    def _monopoly(self, toll: Floats) -> Floats:
        """Returns the threshold of θ for offloading that earns the station most, when each cycle costs it
        `toll`. There θ minus its inverse hazard rate equals `toll`, unless that point lies outside the
        support."""

    def at(self, offload: Floats) -> Point:
        return Point(offload, offload, self.quantile(offload))

    def share(self, threshold: Floats, tie: Floats | float) -> Floats:
        return self.survival(threshold)

    def best(self, per_cycle: Floats, per_task: Floats) -> Point:
        threshold = self._monopoly(per_cycle + per_task)
        offload = self.survival(threshold)
        return Point(offload, offload, threshold)


@dataclass(frozen=True)
class UniformPrior(Family):
    """θ is uniform, as in the paper."""

    low: float
    high: float

    def __post_init__(self) -> None:
        self._require(self.low <= self.high, "low ≤ high")

    @property
    def constant(self) -> float | None:
        return self.low if self.low == self.high else None

    def quantile(self, offload: Floats) -> Floats:
        return self.high - offload * (self.high - self.low)

    def survival(self, threshold: Floats) -> Floats:
        return np.minimum(np.maximum((self.high - threshold) / (self.high - self.low), 0.0), 1.0)

    def density(self, threshold: Floats) -> Floats:
        return ((self.low <= threshold) & (threshold <= self.high)) / (self.high - self.low)

    def markup(self, threshold: Floats) -> Floats:
        return np.where(threshold < self.low, np.inf, np.maximum(self.high - threshold, 0.0))

    def saving(self, offload: Floats) -> Floats:
        return offload * self.quantile(offload / 2)

    def _monopoly(self, toll: Floats) -> Floats:
        return np.minimum(np.maximum((self.high + toll) / 2, self.low), self.high)


IRRELEVANT = UniformPrior(0.0, 1e-30)
"""The prior of a market in which it is already settled who offloads, so that θ plays no part."""


@dataclass(frozen=True)
class ExponentialPrior(Family):
    """θ is exponential."""

    mean: float

    def __post_init__(self) -> None:
        self._require(self.mean >= 0, "mean ≥ 0")

    @property
    def constant(self) -> float | None:
        return None if self.mean else 0.0

    def quantile(self, offload: Floats) -> Floats:
        return -self.mean * np.log(np.maximum(offload, 1e-300))

    def survival(self, threshold: Floats) -> Floats:
        return np.exp(-np.maximum(threshold, 0.0) / self.mean)

    def density(self, threshold: Floats) -> Floats:
        return (threshold >= 0) * self.survival(threshold) / self.mean

    def markup(self, threshold: Floats) -> Floats:
        return np.where(threshold < 0, np.inf, self.mean)

    def saving(self, offload: Floats) -> Floats:
        return offload * (self.quantile(offload) + self.mean)

    def _monopoly(self, toll: Floats) -> Floats:
        return np.maximum(toll + self.mean, 0.0)


def _within(score: Floats) -> Floats:
    return np.minimum(np.maximum(score, _LOWEST), _HIGHEST)


def _tail(score: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(-score))


def _score_of(tail: Floats) -> Floats:
    from scipy.special import ndtri

    return _within(-ndtri(tail))


def _bell(score: Floats) -> Floats:
    return np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)


def _mills(score: Floats) -> Floats:
    """Returns Mills' ratio, the standard normal's tail over its density, without underflow."""
    from scipy.special import erfcx

    return np.asarray(math.sqrt(math.pi / 2) * erfcx(np.maximum(score, -30.0) / math.sqrt(2)))


@dataclass(frozen=True)
class _Gaussian(Family):
    """A prior in which θ is a rising function of a standard normal score."""

    mean: float
    std: float

    @property
    def constant(self) -> float | None:
        return None if self.std else self.mean

    @abstractmethod
    def _value(self, score: Floats) -> Floats: ...

    @abstractmethod
    def _score(self, value: Floats) -> Floats: ...

    @abstractmethod
    def _stretch(self, score: Floats) -> tuple[Floats | float, float]:
        """Returns the derivative of θ with respect to the normal score, and that derivative's relative rate
        of growth."""

    def quantile(self, offload: Floats) -> Floats:
        return self._value(_score_of(offload))

    def survival(self, threshold: Floats) -> Floats:
        return _tail(self._score(threshold))

    def density(self, threshold: Floats) -> Floats:
        score = self._score(threshold)
        return _bell(score) / self._stretch(score)[0]

    def markup(self, threshold: Floats) -> Floats:
        score = self._score(threshold)
        return _mills(score) * self._stretch(score)[0]

    def _virtual(self, score: Floats) -> tuple[Floats, Floats]:
        """Returns the virtual value (θ minus its inverse hazard rate) at a standard normal score, and its
        derivative with respect to that score."""
        mills = _mills(score)
        stretch, growth = self._stretch(score)
        return self._value(score) - mills * stretch, stretch * (2 - mills * (score + growth))

    @cached_property
    def _virtuals(self) -> Floats:
        # The virtual value of a wide lognormal falls in places, but only where it is negative. The certified
        # solver never looks there, so the running maximum does no harm.
        return np.maximum.accumulate(self._virtual(_SCORES)[0])

    def _monopoly(self, toll: Floats) -> Floats:
        score = np.interp(toll, self._virtuals, _SCORES)
        for _ in range(2):  # Newton's method, from a start that is right to four digits
            virtual, slope = self._virtual(score)
            score = _within(score + ratio(toll - virtual, slope, 0.0).clip(-0.1, 0.1))
        return self._value(score)


@dataclass(frozen=True)
class NormalPrior(_Gaussian):
    """θ is normal, and so may be negative."""

    def __post_init__(self) -> None:
        self._require(self.std >= 0, "std ≥ 0")

    def _value(self, score: Floats) -> Floats:
        return self.mean + self.std * score

    def _score(self, value: Floats) -> Floats:
        return (value - self.mean) / self.std

    def _stretch(self, score: Floats) -> tuple[float, float]:
        return self.std, 0.0

    def saving(self, offload: Floats) -> Floats:
        return self.mean * offload + self.std * _bell(_score_of(offload)) * (offload > 0)


@dataclass(frozen=True)
class LogNormalPrior(_Gaussian):
    """θ is lognormal. `mean` and `std` are those of θ, not of its logarithm."""

    def __post_init__(self) -> None:
        self._require(self.std == 0 or min(self.mean, self.std) > 0, "mean > 0 and std ≥ 0")

    @cached_property
    def _sigma(self) -> float:
        return math.sqrt(math.log1p((self.std / self.mean) ** 2))

    @property
    def regular(self) -> bool:
        return self.constant is None and bool(np.all(self._virtual(_SCORES)[1] > 0))

    def _value(self, score: Floats) -> Floats:
        return self.mean * np.exp(self._sigma * (score - self._sigma / 2))

    def _score(self, value: Floats) -> Floats:
        return np.log(np.maximum(value / self.mean, 1e-200)) / self._sigma + self._sigma / 2

    def _stretch(self, score: Floats) -> tuple[Floats, float]:
        return self._sigma * self._value(score), self._sigma

    def saving(self, offload: Floats) -> Floats:
        return self.mean * _tail(_score_of(offload) - self._sigma) * (offload > 0)
