"""The schedulers of a station's CPU. Both engines and the calculation of regret read this table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario.model import Catalogue


def _equal(catalogue: Catalogue) -> Floats:
    return np.zeros(len(catalogue.names))


@dataclass(frozen=True, kw_only=True)
class Scheduler:
    """A rule for a station's CPU. Unless it is `ranked`, the tasks in service share the CPU equally.

    If it is ranked, each core runs one task, and the tasks of least rank run. A preempted task keeps its
    progress, and ties go to the task that joined first. A task's rank is its remaining work if `by_work_left`
    is set, and otherwise `by_program` + `by_arrival`·arrival + `by_joining`·joining time.
    """

    ranked: bool = True
    by_program: Callable[[Catalogue], Floats] = _equal
    by_arrival: float = 0.0
    by_joining: float = 0.0
    by_work_left: bool = False
    static: bool = False
    """Whether each task of a round keeps its first share of the CPU, even after other tasks have finished."""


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
