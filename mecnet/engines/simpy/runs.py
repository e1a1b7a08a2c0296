"""A run: the part of a task's work that a user's protocol starts at one place."""

import math
from struct import Struct
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mecnet.engines.clock import Moment
from mecnet.engines.ledger import Ledger
from mecnet.engines.simpy.task import Book, Task
from mecnet.model.records import (
    CANCELLED,
    CLOUD,
    DONE,
    EDGE,
    LOCAL,
    NOWHERE,
    OUTAGE,
    PENDING,
    REASONS,
    RUN_ROW,
)

if TYPE_CHECKING:
    from mecnet.engines.simpy.steering import Steering

_DONE = frozenset({LOCAL, EDGE, CLOUD})


class Piece(Task):
    """The engine's state of a run, the piece of work that one call of `task.run` starts. It is a `Task` with
    the run's cycles, bits and times, but with the whole task's number and arrival time."""

    __slots__ = (
        "completes", "cycles", "download_alone", "end", "event", "loudness", "own_power", "reason",
        "revised", "share", "start", "tag",
    )  # fmt: skip

    event: "Run"
    """The event that the protocol waits for. It is cleared when the run ends."""
    end: float
    revised: bool
    """Whether the run's cycles, bits, speed or power may differ from its task's."""

    def __init__(self, task: Task, now: float, server: int, route: int, tag: object) -> None:
        """Makes a run of the whole task. It does not call `Task.__init__`, which would make this constructor
        twice as slow."""
        self.number, self.station, self.device = task.number, task.station, task.device
        self.program, self.arrival, self.round = task.program, task.arrival, task.round
        self.theta, self.tie, self.hit = task.theta, task.tie, task.hit
        self.workload, self.input, self.output = task.workload, task.input, task.output
        self.local_time, self.local_energy, self.price = task.local_time, task.local_energy, task.price
        self.upload_time, self.band_time, self.download_alone = (
            task.upload_time,
            task.band_time,
            task.download_time,
        )
        self.power, self.sinr, self.link_offset = task.power, task.sinr, task.link_offset
        self.server, self.route, self.tag = server, route, tag
        self.start, self.overhead = now, now - task.arrival
        self.status, self.reason, self.edge_delay = PENDING, DONE, math.nan
        self.share = self.loudness = 1.0
        self.device_wait = self.channel_wait = self.transfer_time = self.way_there = self.cycles = 0.0
        self.upload_energy = self.compute_energy = self.wasted_from = self.wasted_until = 0.0
        self.download_time, self.sent = 0.0, 0
        self.occasion_wait = self.grant_wait = self.retransmission_wait = self.air_time = math.nan
        self.admitted = self.completes = self.own_power = self.revised = False

    def take_share(self, share: float) -> None:
        """Scales the run's cycles, bits, times and energy to a share of its task, and leaves NR's access
        delay out of the upload time. An upload time that is infinite for lack of coverage stays infinite."""
        self.share, self.revised = share, True
        self.workload, self.input, self.output = (
            share * self.workload,
            share * self.input,
            share * self.output,
        )
        self.local_time, self.local_energy = share * self.local_time, share * self.local_energy
        self.download_alone *= share
        if self.upload_time < math.inf:
            self.upload_time = self.band_time = self.band_time * share

    def interrupt(self, status: int) -> None:
        """Ends the run as cut off, because an outage has emptied the CPU that it was at."""
        if self.status == PENDING:
            self.event._steering.stop(self, OUTAGE)


_pack = Struct("".join("q" if RUN_ROW[name] == np.int64 else "d" for name in RUN_ROW.names or ())).pack


def rows_of(runs: list[Piece]) -> NDArray[np.void]:
    """Turns the runs of a user's protocol into a numpy array with one row of the type `RUN_ROW` for each."""
    packed = [
        _pack(
            r.number, r.status, r.sent, r.server, r.reason, r.completes, r.share, r.start, r.end, r.cycles,
            r.workload, r.input, r.output, r.local_time, r.local_energy, r.power, r.loudness, r.upload_time,
            r.download_alone, r.download_time, r.price, r.overhead, r.device_wait, r.channel_wait,
            r.transfer_time, r.way_there, r.wasted_from, r.wasted_until, r.edge_delay, r.delay,
            r.upload_energy, r.compute_energy, r.sinr, r.occasion_wait, r.grant_wait,
            r.retransmission_wait, r.air_time, r.band_time,
        )
        for r in runs
    ]  # fmt: skip
    return np.frombuffer(b"".join(packed), RUN_ROW)


class RunBook(Book):
    """Numbers the tasks under a user's protocol, and passes ended tasks to the ledger along with their
    `runs`.

    A single run that carried its whole task is left out, since `with_runs` rebuilds it from the task's
    record.
    """

    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger)
        self.runs: list[Piece] = []

    def hand_over(self) -> None:
        super().hand_over()
        if self.runs:
            self.ledger.add_runs(rows_of(self.runs))
            self.runs.clear()


class RunView:
    """The value of a `Run` event, which a protocol gets from `yield`. It has the attributes that `Run`
    describes."""

    __slots__ = ("_piece", "place")

    _piece: Piece
    place: str

    @property
    def share(self) -> float:
        return self._piece.share

    @property
    def tag(self) -> object:
        return self._piece.tag

    @property
    def done(self) -> bool:
        return self._piece.status in _DONE

    @property
    def reason(self) -> str | None:
        return REASONS[self._piece.reason]

    @property
    def delay(self) -> float | None:
        piece = self._piece
        if not self.done:
            return None if piece.status == PENDING else piece.end - piece.start
        if piece.server == NOWHERE:
            return piece.device_wait + piece.local_time
        away = piece.upload_time + piece.transfer_time + piece.edge_delay + piece.download_time
        return piece.device_wait + piece.channel_wait + away

    @property
    def energy(self) -> float | None:
        energy = self._piece.upload_energy + self._piece.compute_energy
        return None if self._piece.status == PENDING or math.isnan(energy) else energy

    @property
    def cycles(self) -> float | None:
        return None if self._piece.status == PENDING else self._piece.cycles

    @property
    def payment(self) -> float | None:
        piece = self._piece
        if piece.status in (EDGE, CLOUD):
            return piece.price * piece.workload
        return None if piece.status == PENDING else 0.0

    def cancel(self) -> None:
        """Stops the run, and frees what it holds at once. It does nothing to a run that has ended."""
        if (piece := self._piece).status == PENDING:
            piece.event._steering.stop(piece, CANCELLED)

    def __repr__(self) -> str:
        state = "done" if self.done else self.reason or "in progress"
        return f"<run of {self.share:g} at {self.place}: {state}>"

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """Pickles a run as its description, so that a protocol that has kept one can return from a worker."""
        return str, (repr(self),)

    def __deepcopy__(self, memo: object) -> "RunView":
        return self


class Run(RunView, Moment):
    """The event of a run's end, whether the run succeeded or failed. The event and its value both have:

    Attributes:
        place, share, tag: As they were given to `task.run`.
        done: Whether it has finished, and its result is on the device.
        reason: Why it ended unfinished: "down", "full", "no program", "no coverage", "outage", "lost",
            "cancelled" or "deadline". It is None if the run is done, or still in progress.
        delay: The seconds from its start to its end.
        energy: The device's joules for it; None if the scenario does not give them.
        cycles, payment: The cycles that it used, and what it paid.

    `delay`, `energy`, `cycles` and `payment` are None while the run is in progress.

    >>> import mecnet
    >>> class Impatient:
    ...     def task(self, task):
    ...         run = task.run("local")
    ...         yield run | task.env.timeout(task.local_time / 2)
    ...         run.cancel()
    ...         self.last = run.done, run.reason, round(run.cycles / task.workload, 6)
    >>> scenario = mecnet.load("paper", {"arrivals.rounds": 1, "run.replications": 1})
    >>> mecnet.run(scenario, protocol=Impatient()).protocols[0].last
    (False, 'cancelled', 0.5)
    """

    __init__ = object.__init__  # `TaskNode.run` sets the attributes itself, to save a call for each run.
    _steering: "Steering"
