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


class Piece(Task):
    """A run as the engine carries it: a task with amounts of its own, and its task's number and arrival."""

    __slots__ = (
        "completes", "cycles", "download_alone", "end", "event", "loudness", "own_power", "reason", "share",
        "start", "tag",
    )  # fmt: skip

    event: "Run"
    """Set until the run ends."""
    end: float

    def __init__(self, task: Task, share: float, now: float, server: int, route: int, tag: object) -> None:
        """Takes a share of the task's amounts. Without coverage, any share's upload is endless."""
        if server == NOWHERE:
            upload = download = bits_up = bits_down = 0.0
        else:
            upload, download = share * task.upload_time if task.upload_time < math.inf else math.inf, 0.0
            bits_up, bits_down = share * task.input, share * task.output
            if task.download_time:
                download = share * task.download_time if task.download_time < math.inf else math.inf
        Task.__init__(
            self, task.number, task.station, task.device, task.program, task.arrival, share * task.workload,
            task.theta, share * task.local_time, upload, task.tie, bits_up, bits_down, download,
            share * task.local_energy, task.power, task.sinr, task.link_offset, task.round,
        )  # fmt: skip
        self.share, self.start, self.overhead = share, now, now - task.arrival
        self.server, self.route, self.tag, self.loudness, self.reason = server, route, tag, 1.0, DONE
        self.cycles = self.download_alone = 0.0
        self.completes = self.own_power = False

    def interrupt(self, status: int) -> None:
        """An outage has emptied the CPU that it was at."""
        if self.status == PENDING:
            self.event._steering.stop(self, OUTAGE)


_pack = Struct("".join("q" if RUN_ROW[name] == np.int64 else "d" for name in RUN_ROW.names or ())).pack


def rows_of(runs: list[Piece]) -> NDArray[np.void]:
    """Turns runs into rows of `RUN_ROW`."""
    packed = [
        _pack(
            r.number, r.status, r.sent, r.server, r.reason, r.completes, r.share, r.start, r.end, r.cycles,
            r.workload, r.input, r.output, r.local_time, r.local_energy, r.power, r.loudness, r.upload_time,
            r.download_alone, r.download_time, r.price, r.overhead, r.device_wait, r.channel_wait,
            r.transfer_time, r.way_there, r.wasted_from, r.wasted_until, r.edge_delay, r.delay,
            r.upload_energy, r.compute_energy, r.sinr,
        )
        for r in runs
    ]  # fmt: skip
    return np.frombuffer(b"".join(packed), RUN_ROW)


class RunBook(Book):
    """Also hands the ledger the `runs` of the tasks that have ended."""

    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger)
        self.runs: list[Piece] = []

    def hand_over(self) -> None:
        super().hand_over()
        if self.runs:
            self.ledger.add_runs(rows_of(self.runs))
            self.runs.clear()


class RunView:
    """What a protocol sees of a run. It is the value of the run's event, which has the same attributes.

    Attributes:
        place, share, tag: As they were given to `run`.
        done: Whether it has finished, and its result is on the device.
        reason: Why it ended unfinished. It is None if it is done, or still in progress.
        delay: The seconds from its start to its end.
        energy: The device's joules for it; None if the scenario does not give them.
        cycles, payment: The cycles that it used, and what it paid.

    The last four are None while it is in progress.
    """

    def __init__(self, piece: Piece, place: str) -> None:
        self._piece, self.place = piece, place

    @property
    def share(self) -> float:
        return self._piece.share

    @property
    def tag(self) -> object:
        return self._piece.tag

    @property
    def done(self) -> bool:
        return self._piece.status in (LOCAL, EDGE, CLOUD)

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

    def __repr__(self) -> str:
        state = "done" if self.done else self.reason or "in progress"
        return f"<run of {self.share:g} at {self.place}: {state}>"

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        """A protocol that has kept a run comes back from a worker with the run's description."""
        return str, (repr(self),)

    def __deepcopy__(self, memo: object) -> "RunView":
        return self


class Run(RunView, Moment):
    """The event that a run has ended, whether or not it is done. Its value is a `RunView`."""

    def __init__(self, steering: "Steering", piece: Piece, place: str) -> None:
        self.env, self.callbacks = steering.clock, []
        self._steering, self._piece, self.place = steering, piece, place
        piece.event = self

    def cancel(self) -> None:
        """Stops the run, and frees what it holds at once. It does nothing to a run that has ended."""
        if self._piece.status == PENDING:
            self._steering.stop(self._piece, CANCELLED)
