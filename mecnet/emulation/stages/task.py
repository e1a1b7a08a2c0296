"""The SimPy engine's tasks, one object each, and the book that turns them into the ledger's columns."""

import math
from collections.abc import Iterator
from inspect import signature
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np
from simpy import Event

from mecnet.emulation.ledger import Ledger
from mecnet.emulation.offers import NO_OFFER
from mecnet.emulation.records import NOWHERE, OUTCOME_TYPES, PENDING, Outcomes
from mecnet.workload.tasks import Tasks

if TYPE_CHECKING:
    from mecnet.emulation.stages.heap import Entry
    from mecnet.emulation.stages.stage import Stage


class Task:
    """The drawn columns that stages need, the columns of `Outcomes`, and where the task now is.

    What is not yet known is read from the class, so a task pays only for the stages that it meets.
    """

    status, sent, server, price = PENDING, 0, NOWHERE, math.nan
    hit = refused = 0
    overhead = device_wait = channel_wait = transfer_time = way_there = 0.0
    edge_delay, delay, upload_energy, compute_energy = math.nan, 0.0, 0.0, 0.0

    offer, route, admitted, outages, attempt, cell = NO_OFFER, 0, False, 0, 0, 0
    stage: "Stage"
    timer: Event | None = None
    since = until = 0.0
    """When it entered its stage or was last asked about, and when its timer is due."""
    entry: "Entry | None" = None
    """Its place in a queue, or among the jobs that a server is running."""
    standby: "Entry | None" = None
    """Its place among those that a server could displace."""
    left = rank = joined_origin = joined_elapsed = pace = span = 0.0
    turn, missed = 0, False

    def __init__(
        self, number: int, station: int, device: int, program: int, arrival: float, workload: float,
        theta: float, local_time: float, upload_time: float, tie: float, input: float, output: float,
        download_time: float, local_energy: float, power: float, snr: float, link_offset: float, round: int,
    ) -> None:  # fmt: skip
        self.number, self.station, self.device, self.program = number, station, device, program
        self.arrival, self.workload, self.theta, self.local_time = arrival, workload, theta, local_time
        self.upload_time, self.tie, self.input, self.output = upload_time, tie, input, output
        self.download_time, self.local_energy, self.power = download_time, local_energy, power
        self.sinr, self.link_offset, self.round = snr, link_offset, round


_DRAWN = list(signature(Task).parameters)[1:]
# Task objects that are turned into arrays this soon never reach the garbage collector's notice.
FEW = 500


def outcomes_of(tasks: list[Task]) -> Outcomes:
    return Outcomes(
        **{
            name: np.fromiter(map(attrgetter(name), tasks), kind, len(tasks))
            for name, kind in OUTCOME_TYPES.items()
        }
    )


class Book:
    """Numbers the tasks as they arise, and hands them to the ledger a few hundred at a time."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.tasks: list[Task] = []
        self.late: list[Task] = []
        """Those that ended after the ledger got them."""
        self._sources: list[tuple[Tasks, list[int]]] = []

    def enter(self, task: Task, source: Tasks, row: int) -> None:
        if not self._sources or self._sources[-1][0] is not source:
            self._sources.append((source, []))
        self._sources[-1][1].append(row)
        task.number = self.ledger.entered + len(self.tasks)
        self.tasks.append(task)

    def hand_over(self) -> None:
        if self.late:
            self.ledger.amend(np.array([task.number for task in self.late]), vars(outcomes_of(self.late)))
            self.late.clear()
        if self.tasks:
            drawn = [source.take(np.array(rows)) for source, rows in self._sources]
            self.ledger.add(drawn[0] if len(drawn) == 1 else Tasks.join(drawn), outcomes_of(self.tasks))
            self.tasks.clear()
            self._sources.clear()


def each_task(tasks: Tasks) -> Iterator[Task]:
    """Until a book enters it, a task's number is its row."""
    return map(Task, range(len(tasks)), *(getattr(tasks, name).tolist() for name in _DRAWN))


def one_task(tasks: Tasks, row: int) -> Task:
    return Task(row, *[getattr(tasks, name).item(row) for name in _DRAWN])
