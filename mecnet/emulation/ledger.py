"""The SimPy engine's tasks, one object each, and the ledger that turns finished ones into records."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import count
from operator import attrgetter

import numpy as np

from mecnet.emulation.records import CUT_OFF, EDGE, LOCAL, PENDING, Records
from mecnet.workload.tasks import Tasks

_WHOLE = ("round", "station", "device", "program", "status", "sent")


@dataclass(slots=True, eq=False)
class Task:
    """One row of `Records`, and its number in order of arrival."""

    round: int
    station: int
    device: int
    program: int
    arrival: float
    workload: float
    theta: float
    local_time: float
    upload_time: float
    tie: float
    device_cpu: float
    input: float = 0.0
    output: float = 0.0
    download_time: float = 0.0
    local_energy: float = 0.0
    power: float = 0.0
    number: int = 0
    device_wait: float = 0.0
    status: int = PENDING
    price: float = math.nan
    overhead: float = 0.0
    channel_wait: float = 0.0
    edge_delay: float = math.nan

    @property
    def sent(self) -> int:
        return int(self.status > LOCAL)

    @property
    def upload_energy(self) -> float:
        return self.power * self.upload_time * (self.status in (EDGE, CUT_OFF))

    @property
    def compute_energy(self) -> float:
        return self.local_energy * (self.status != EDGE)

    def fall_back(self, status: int, now: float) -> None:
        """It runs locally from `now`, having lost the time so far."""
        self.status, self.overhead = status, max(now - self.arrival - self.channel_wait, 0.0)


def each_task(tasks: Tasks) -> Iterator[Task]:
    return map(Task, *(getattr(tasks, column.name).tolist() for column in fields(Tasks)))


def to_records(tasks: list[Task]) -> Records:
    return Records(
        **{
            name: np.fromiter(map(attrgetter(name), tasks), np.int64 if name in _WHOLE else float, len(tasks))
            for name in (column.name for column in fields(Records))
        }
    )


class Ledger:
    """Tasks wait here until all that arose before them have ended, so records stay in order of arrival."""

    def __init__(self) -> None:
        self.tasks: list[Task] = []
        self._numbers = count()

    def enter(self, task: Task) -> None:
        task.number = next(self._numbers)
        self.tasks.append(task)

    def close(self) -> Records:
        """Takes out the tasks up to the first that has not ended."""
        end = next((i for i, task in enumerate(self.tasks) if task.status == PENDING), len(self.tasks))
        ended = self.tasks[:end]
        del self.tasks[:end]
        return to_records(ended)
