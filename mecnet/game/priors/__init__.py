"""Priors: how θ, the time that offloading saves per cycle, is spread over a program's tasks."""

from mecnet.game.priors.families import Exponential, Family, LogNormal, Normal, Uniform
from mecnet.game.priors.prior import Point, Prior
from mecnet.game.priors.table import Table, from_samples

__all__ = [
    "Exponential",
    "Family",
    "LogNormal",
    "Normal",
    "Point",
    "Prior",
    "Table",
    "Uniform",
    "from_samples",
]
