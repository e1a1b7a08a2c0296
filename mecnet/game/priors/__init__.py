"""Priors: how θ, the time that offloading saves per cycle, is spread over a program's tasks."""

from mecnet.game.priors.empirical import Empirical, from_samples
from mecnet.game.priors.families import ExponentialPrior, Family, LogNormalPrior, NormalPrior, UniformPrior
from mecnet.game.priors.prior import Point, Prior

__all__ = [
    "Empirical",
    "ExponentialPrior",
    "Family",
    "LogNormalPrior",
    "NormalPrior",
    "Point",
    "Prior",
    "UniformPrior",
    "from_samples",
]
