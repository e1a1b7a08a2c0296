"""The SimPy engine's tasks, one object each, and `Book`, which collects them and turns them into columns of
records."""

import math
from collections.abc import Iterator
from inspect import signature
from itertools import chain, repeat
from operator import attrgetter
from struct import Struct

import numpy as np
from simpy import Process

from mecnet.engines.clock import Moment
from mecnet.engines.ledger import Ledger
from mecnet.model.offers import NO_OFFER
from mecnet.model.records import NOWHERE, OUTCOME_TYPES, PENDING, SLOT_COLUMNS, SlottedOutcomes
from mecnet.workload.tasks import Tasks


class Task:
    """One task in the SimPy engine: its drawn values, the fields of `Outcomes`, and its state while it is in
    progress."""

    __slots__ = (
        "admitted", "air_time", "arrival", "band_time", "cell", "channel_wait", "compute_energy", "delay",
        "device", "device_wait", "download_time", "edge_delay", "ended", "expected_upload", "grant_wait",
        "hit", "input", "link_offset", "local_energy", "local_time", "missed", "number", "occasion_wait",
        "offer", "outages", "output", "overhead", "power", "price", "process", "program",
        "retransmission_wait", "round", "route", "sent", "server", "sinr", "station", "status", "theta",
        "tie", "totals", "transfer_time", "upload_energy", "upload_time", "wasted_from", "wasted_until",
        "way_there", "workload",
    )  # fmt: skip

    # The next four attributes are set only once the task leaves its device.
    process: Process
    cell: int
    """The station that sends the task's result down to its device."""
    outages: int
    """The number of outages that the task's own station and the place that runs it had had, added together,
    when the task was admitted. A higher sum later means that an outage has cut the task off."""
    expected_upload: float
    """The seconds for which the device expects the task to hold the transmitter."""

    totals: dict[str, float]
    """Under a user's protocol, the task's `payment`, `energy` and `edge_start`, worked out from its runs. It
    is set only if a user's policy has an `outcome` method to be given them."""

    # The next two attributes differ from these defaults only in a run of a user's protocol.
    tag: object = None
    """What the protocol's sharing rules see as `job.tag`."""
    loudness = 1.0
    """The task's transmit power divided by its device's usual power."""

    def __init__(
        self, number: int, station: int, device: int, program: int, arrival: float, workload: float,
        theta: float, local_time: float, upload_time: float, tie: float, input: float, output: float,
        download_time: float, local_energy: float, power: float, snr: float, link_offset: float, round: int,
        band_time: float,
    ) -> None:  # fmt: skip
        self.number, self.station, self.device, self.program = number, station, device, program
        self.arrival, self.workload, self.theta, self.local_time = arrival, workload, theta, local_time
        self.upload_time, self.tie, self.input, self.output = upload_time, tie, input, output
        self.download_time, self.local_energy, self.power = download_time, local_energy, power
        self.sinr, self.link_offset, self.round, self.band_time = snr, link_offset, round, band_time
        self.status, self.server, self.offer = PENDING, NOWHERE, NO_OFFER
        self.price = self.edge_delay = math.nan
        self.occasion_wait = self.grant_wait = self.retransmission_wait = self.air_time = math.nan
        self.sent = self.hit = self.route = 0
        self.overhead = self.device_wait = self.channel_wait = self.transfer_time = self.way_there = 0.0
        self.delay = self.upload_energy = self.compute_energy = self.wasted_from = self.wasted_until = 0.0
        self.admitted = self.missed = False
        self.ended: Moment | None = None
        """An event that a process sets here if it wants to wait for the task. The event happens as soon as
        the task's end time is known, and its value is that time."""

    def interrupt(self, status: int) -> None:
        """Interrupts an offloaded task's process, unless the task has ended. `status` is the cause: `CUT_OFF`
        for an outage, or `DROPPED` for its deadline."""
        if self.status == PENDING:
            self.process.interrupt(status)


_DRAWN = list(signature(Task).parameters)[1:]
_drawn_columns = attrgetter(*("sinr" if name == "snr" else name for name in _DRAWN))
# How many `Task` objects are made, or turned into arrays, at a time. With so few alive at once, they are
# freed before the garbage collector examines them.
FEW = 500
WRITTEN = OUTCOME_TYPES | dict.fromkeys((*SLOT_COLUMNS, "band_time"), float)
"""The type of each column that this engine writes."""
_ROW = np.dtype(list(WRITTEN.items()))
_pack = Struct("".join("q" if kind is np.int64 else "d" for kind in WRITTEN.values())).pack


def outcomes_of(tasks: list[Task]) -> SlottedOutcomes:
    """Returns the outcomes of task objects as columns. The fields are spelt out, in the order of `WRITTEN`,
    because that is twice as quick as `attrgetter`."""
    packed = [
        _pack(
            t.arrival, t.theta, t.upload_time, t.download_time, t.status, t.sent, t.hit, t.server, t.price,
            t.overhead, t.device_wait, t.channel_wait, t.transfer_time, t.way_there, t.wasted_from,
            t.wasted_until, t.edge_delay, t.delay, t.upload_energy, t.compute_energy, t.sinr,
            t.occasion_wait, t.grant_wait, t.retransmission_wait, t.air_time, t.band_time,
        )
        for t in tasks
    ]  # fmt: skip
    rows = np.frombuffer(b"".join(packed), _ROW)
    return SlottedOutcomes(**{name: rows[name].copy() for name in WRITTEN})


class Book:
    """Numbers the tasks as they arise, and hands them to the ledger a few hundred at a time."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.tasks: list[Task] = []
        self.late: list[Task] = []
        """The tasks that were passed to the ledger unfinished and have since ended. `hand_over` gives the
        ledger their outcomes."""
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
    """Yields a `Task` object for each row of a block of drawn tasks, and makes them a few at a time. A task's
    `number` is its row until it arises and gets its number in the replication."""
    columns = [getattr(tasks, name) for name in _DRAWN]
    constant = [(column == column[:1]).all() for column in columns]

    def some(start: int) -> Iterator[Task]:
        values = (
            repeat(column.item(0)) if same else column[start : start + FEW].tolist()
            for column, same in zip(columns, constant, strict=True)
        )
        return map(Task, range(start, min(start + FEW, len(tasks))), *values)

    return chain.from_iterable(map(some, range(0, len(tasks), FEW)))


def one_task(tasks: Tasks, row: int) -> Task:
    return Task(row, *[getattr(tasks, name).item(row) for name in _DRAWN])


def copy_of(task: Task, theta: float) -> Task:
    """Returns a fresh copy of a task, with its drawn values and this θ but no outcome."""
    copy = Task(task.number, *_drawn_columns(task))
    copy.theta = theta
    return copy


def blank_task() -> Task:
    """Returns a task whose drawn values are all 0, and whose outcome fields have their initial values."""
    return Task(*[0] * (1 + len(_DRAWN)))
