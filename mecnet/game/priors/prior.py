"""What all priors have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from mecnet.arrays import Floats

BAND = 2e-10
"""The relative distance within which a task's θ counts as equal to the threshold for offloading, δ + price.
The two are computed separately, so their last bits may differ."""
TIE = 1e-7
"""The relative difference within which the costs of several places count as equal. It is wider than `BAND`,
the tolerance for θ, since those costs are found less precisely."""
ATOM_WIDTH = BAND / 2
"""The relative spread within which the solvers treat values of θ as one atom. They find a threshold to about
1e-13, so they can divide any wider spread."""


class Point(NamedTuple):
    """A point on each program's demand curve: the tasks with the highest θ, which are those that offload."""

    offload: Floats
    """The share of the program's tasks that offloads."""
    work: Floats
    """The share of the program's cycles that is offloaded. It equals `offload` unless θ depends on the
    workload."""
    threshold: Floats
    """The lowest θ among the tasks that offload."""


class Prior(ABC):
    """A distribution of θ, in seconds per cycle. Immutable, and equal to another by value."""

    @property
    @abstractmethod
    def regular(self) -> bool:
        """Whether the prior is regular (the paper's Assumption 1): it has a density, and θ minus its inverse
        hazard rate rises with θ."""

    @property
    def constant(self) -> float | None:
        """The single value of θ if this is a parametric distribution, such as a uniform one, with no spread.
        Otherwise None."""
        return None
