"""What all priors have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from mecnet.arrays import Floats

BAND = 2e-10
"""A θ within this share of the threshold is a tie. The two are computed apart, so last bits may differ."""
TIE = 1e-7
"""The same among several places, whose costs are found less precisely."""
ATOM_WIDTH = BAND / 2
"""Values of θ that all lie within this share of one another are planned for as one. The solvers
find a threshold to about 1e-13, so they can divide any wider spread."""


class Point(NamedTuple):
    """The tasks with the highest θ, up to some share of all tasks. One entry for each program."""

    offload: Floats
    """Their share of the tasks (s)."""
    work: Floats
    """Their share of the cycles, which equals `offload` unless θ depends on the workload."""
    threshold: Floats
    """The lowest θ among them."""


class Prior(ABC):
    """A distribution of θ (F), in seconds per cycle. Immutable, and equal to another by value."""

    @property
    @abstractmethod
    def regular(self) -> bool:
        """Whether the paper's Assumption 1 holds: there is a density, and θ - (1 - F)/f rises."""

    @property
    def constant(self) -> float | None:
        """The only value of a named distribution that has no spread."""
        return None
