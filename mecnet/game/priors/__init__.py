"""Priors: how θ, the time that offloading saves per cycle, is spread over a program's tasks."""

from mecnet.game.priors.empirical import Empirical, from_samples
from mecnet.game.priors.families import Exponential, Family, LogNormal, Normal, Uniform
from mecnet.game.priors.prior import Point, Prior

__all__ = [
    "Empirical",
    "Exponential",
    "Family",
    "LogNormal",
    "Normal",
    "Point",
    "Prior",
    "Uniform",
    "from_samples",
]
