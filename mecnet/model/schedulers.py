"""The rules by which a station's CPU may serve its tasks. Both engines and regret follow this table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario.model import Catalogue


def _equal(catalogue: Catalogue) -> Floats:
    return np.zeros(len(catalogue.names))


@dataclass(frozen=True, kw_only=True)
class Scheduler:
    """A rule for a station's CPU. Unless it is `ranked`, the tasks in service share it equally.

    If it is, each core runs one task, and those of least rank run. A task that is displaced keeps its work,
    and of equals the one that joined first runs.

    A task's rank is its work left, or else `by_program` + `by_arrival`·arrival + `by_joining`·joining time.
    """

    ranked: bool = True
    by_program: Callable[[Catalogue], Floats] = _equal
    by_arrival: float = 0.0
    by_joining: float = 0.0
    by_work_left: bool = False
    static: bool = False
    """Whether each task of a round keeps its share to its end, though others finish."""


SCHEDULERS = {
    "processor": Scheduler(ranked=False),
    "static": Scheduler(ranked=False, static=True),
    "fcfs": Scheduler(),
    "priority": Scheduler(by_program=lambda catalogue: -catalogue.priority),
    "edf": Scheduler(
        by_program=lambda catalogue: np.nan_to_num(catalogue.deadline, nan=np.inf), by_arrival=1
    ),
    "srpt": Scheduler(by_work_left=True),
}
