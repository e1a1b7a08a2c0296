"""The SimPy engine's tasks, one object each, and the book that turns them into the ledger's columns."""

import math
from collections.abc import Iterator
from inspect import signature
from itertools import chain, starmap
from operator import attrgetter
from struct import Struct
from typing import TYPE_CHECKING

import numpy as np

from mecnet.engines.clock import Timer
from mecnet.engines.ledger import Ledger
from mecnet.model.offers import NO_OFFER
from mecnet.model.records import NOWHERE, OUTCOME_TYPES, PENDING, Outcomes
from mecnet.workload.tasks import Tasks

if TYPE_CHECKING:
    from mecnet.engines.simpy.heap import Entry
    from mecnet.engines.simpy.stage import Stage


class Task:
    """The drawn columns that stages need, the columns of `Outcomes`, and where the task now is.

    The fields that are only declared are set by the stage that needs them.
    """

    __slots__ = (
        "admitted", "arrival", "attempt", "cell", "channel_wait", "compute_energy", "delay", "device",
        "device_wait", "download_time", "edge_delay", "entry", "hit", "input", "joined_elapsed",
        "joined_origin", "left", "link_offset", "local_energy", "local_time", "missed", "number", "offer",
        "outages", "output", "overhead", "pace", "power", "price", "program", "rank", "refused", "round",
        "route", "sent", "server", "since", "sinr", "span", "stage", "standby", "station", "status", "theta",
        "tie", "timer", "transfer_time", "turn", "until", "upload_energy", "upload_time", "way_there",
        "workload",
    )  # fmt: skip

    stage: "Stage"
    until: float
    """When its timer is due."""
    left: float
    joined_origin: float
    joined_elapsed: float
    turn: int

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
        self.status, self.server, self.offer = PENDING, NOWHERE, NO_OFFER
        self.price = self.edge_delay = math.nan
        self.sent = self.hit = self.refused = self.route = self.outages = self.attempt = self.cell = 0
        self.overhead = self.device_wait = self.channel_wait = self.transfer_time = self.way_there = 0.0
        self.delay = self.upload_energy = self.compute_energy = self.rank = self.pace = self.span = 0.0
        self.admitted = self.missed = False
        self.since = 0.0
        """When it entered its stage or was last asked about."""
        self.timer: Timer | None = None
        self.entry: Entry | None = None
        """Its place in a queue, or among the jobs that a server is running."""
        self.standby: Entry | None = None
        """Its place among those that a server could displace."""


_DRAWN = list(signature(Task).parameters)[1:]
# Task objects that are turned into arrays this soon never reach the garbage collector's notice.
FEW = 500
_OUTCOME, _PACK = attrgetter(*OUTCOME_TYPES), Struct(f"{len(OUTCOME_TYPES)}d").pack


def outcomes_of(tasks: list[Task]) -> Outcomes:
    rows = np.frombuffer(b"".join(starmap(_PACK, map(_OUTCOME, tasks)))).reshape(-1, len(OUTCOME_TYPES))
    return Outcomes(*(own.astype(kind) for own, kind in zip(rows.T, OUTCOME_TYPES.values(), strict=True)))


class Book:
    """Numbers the tasks as they arise, and hands them to the ledger a few hundred at a time."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.tasks: list[Task] = []
        self.late: list[Task] = []
        """Those that ended after the ledger got them."""
        self._sources: list[tuple[Tasks, list[int]]] = []
        self._source: Tasks | None = None
        self._rows: list[int] = []

    def enter(self, task: Task, source: Tasks, row: int) -> None:
        if source is not self._source:
            self._source, self._rows = source, []
            self._sources.append((source, self._rows))
        self._rows.append(row)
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
            self._source = None


def each_task(tasks: Tasks) -> Iterator[Task]:
    """Until a book enters it, a task's number is its row. A few at a time stay in the processor's cache."""
    columns = [getattr(tasks, name) for name in _DRAWN]
    return chain.from_iterable(
        map(Task, range(start, len(tasks)), *(own[start : start + FEW].tolist() for own in columns))
        for start in range(0, len(tasks), FEW)
    )


def one_task(tasks: Tasks, row: int) -> Task:
    return Task(row, *[getattr(tasks, name).item(row) for name in _DRAWN])


def blank_task() -> Task:
    """One that nothing was drawn for, and to which nothing has happened."""
    return Task(*[0] * (1 + len(_DRAWN)))
