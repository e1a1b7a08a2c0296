"""What became of each task. Both engines write these same records, and this file declares their columns.

A column whose type carries a unit is stored in `tasks.parquet`, and so is a property that returns one.
"""

from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Bools, Floats, Ints
from mecnet.scenario.model import Scenario
from mecnet.workload.tasks import Columns, Cycles, Decibels, Joules, Seconds, SecondsPerCycle, Tasks, filled

# A task's statuses. A task falls back to its device either before its upload (`TURNED_AWAY`) or later
# (`CUT_OFF`). Stored results call both "fallback".
PENDING, LOCAL, EDGE, TURNED_AWAY, CUT_OFF, DROPPED, CLOUD, SPLIT = range(-1, 7)
STATUS_NAMES = ("local", "edge", "fallback", "fallback", "dropped", "cloud", "split")
# The `server` of a task that went to no place.
NOWHERE = -1
# How a protocol's run ended. `DOWN`, `FULL`, `NO_PROGRAM` and `NO_COVERAGE` are refusals, which end a run
# before it uploads.
DONE, DOWN, FULL, NO_PROGRAM, NO_COVERAGE, OUTAGE, LOST, CANCELLED, DEADLINE = range(9)
REASONS = (None, "down", "full", "no program", "no coverage", "outage", "lost", "cancelled", "deadline")


@dataclass(frozen=True, eq=False)
class Outcomes(Columns):
    """The columns that an engine works out for each task. The first four replace the values drawn in
    `Tasks`."""

    arrival: Seconds
    theta: SecondsPerCycle
    """The θ that the device decided by, adjusted for its own queues and for the stretch that it expected."""
    upload_time: Seconds
    download_time: Seconds
    """The time that the result's download really took, or 0 if no result was delivered."""
    status: Ints
    sent: Ints
    """1 if the device chose to offload, whatever became of the task."""
    hit: Ints
    """1 if the device found the program on offer at its own station."""
    server: Ints
    """The place that the task ran at or was on its way to. The cloud's number follows the last station's."""
    price: Floats
    """The price at the place chosen, or else at the device's own station; NaN if the program was not on
    offer."""
    overhead: Seconds
    """The time spent on the protocol's messages. For a task that fell back or was dropped, it is all the time
    lost, apart from `device_wait` and `channel_wait`."""
    device_wait: Seconds
    channel_wait: Seconds
    transfer_time: Seconds
    way_there: Floats
    """The seconds of `transfer_time` that the input spent on the backhaul, before the task joined a CPU."""
    wasted_from: Floats
    wasted_until: Floats
    """`wasted_from` and `wasted_until` are when a task that later fell back or was dropped joined and left a
    place's CPU, in seconds after its arrival. Both are 0 if it never joined one, or its result was delivered.
    """
    edge_delay: Seconds
    """The time from joining a place's CPU to leaving it. NaN unless the task's result was delivered from
    there."""
    delay: Seconds
    """The time from the task's arrival to its end. It is summed over the stages, since a difference of clock
    readings would lose the digits of a short task late in a run."""
    upload_energy: Floats
    compute_energy: Floats
    sinr: Floats
    """The upload's linear SINR over the whole band. Interference, if there is any, is averaged over the
    upload."""


@dataclass(frozen=True, eq=False)
class SlottedOutcomes(Outcomes):
    """`Outcomes` with the parts of an upload's time on the slotted uplink, which are NaN if a task did not
    use it.

    The waits for a chance to request, for grants and for retransmissions, with `air_time` and
    `mac.processing`, add up to `upload_time`. Time lost to other uploads is in `channel_wait`.
    """

    occasion_wait: Seconds
    grant_wait: Seconds
    """The wait for the grants that answer the device's scheduling request and buffer reports, and for the
    pattern's next uplink slot."""
    retransmission_wait: Seconds
    air_time: Seconds
    """The time of the slots in which the upload's blocks were first sent. If other uploads made a block
    smaller, only that fraction of its slot counts, and the rest is a wait."""
    band_time: Floats
    """The task's `band_time` as drawn. On the slotted uplink it counts the resource blocks that were really
    used."""


SLOT_COLUMNS = tuple(SlottedOutcomes.__annotations__)[:-1]


@dataclass(frozen=True, eq=False)
class Records(SlottedOutcomes, Tasks):
    """Tasks and their outcomes."""

    download_alone: Floats
    """The time that the download would take with the band to itself, which is the `download_time` that was
    drawn."""

    @classmethod
    def of(cls, tasks: Tasks, outcomes: Outcomes) -> "Records":
        no_slots: dict[str, Any] = dict.fromkeys(SLOT_COLUMNS, filled(len(tasks), np.nan))
        return cls(**vars(tasks) | no_slots | vars(outcomes), download_alone=tasks.download_time)

    @property
    def served(self) -> Bools:
        served: Bools = (self.status == EDGE) | (self.status == CLOUD)
        return served

    @property
    def edge_start(self) -> Seconds:
        start = self.arrival + (self.overhead + self.device_wait + self.channel_wait + self.upload_time)
        return np.where(self.served, start + self.way_there, np.nan)

    @property
    def finish(self) -> Seconds:
        return self.arrival + self.delay

    @property
    def payment(self) -> Seconds:
        return np.where(self.served, self.price * self.workload, 0.0)

    @property
    def energy(self) -> Joules:
        return self.upload_energy + self.compute_energy

    @property
    def sinr_db(self) -> Decibels:
        """The upload's SINR in dB, or NaN if the scenario has no link budget."""
        level: Floats = np.where(self.sinr > 0, self.sinr, np.nan)
        np.log10(level, out=level, where=self.sinr > 0)
        return 10 * level


@dataclass(frozen=True, eq=False)
class SteeredRecords(Records):
    """The records of tasks that a user's protocol carried out by calls of `task.run`. Unknown energy is
    already NaN.

    Payment and energy are sums over all of a task's runs. The times of its stages are those of the run that
    completed it, and `overhead` is the rest of its delay. For a task that was split among runs, those times
    are NaN.
    """

    paid: Floats
    joined: Floats
    """The time at which the run that completed the task joined a station's or the cloud's CPU."""

    @property
    def edge_start(self) -> Seconds:
        return np.where(self.served, self.joined, np.nan)

    @property
    def payment(self) -> Seconds:
        return self.paid


@dataclass(frozen=True, eq=False)
class Runs(Records):
    """A record for each `task.run` of a user's protocol, as if that run were a task with its own cycles and
    bits.

    A run's `arrival` is that of its task. Its `delay` is counted from that arrival, and the time between the
    arrival and the run's `start` counts as `overhead`. `server` is the place that was asked to do the run,
    even if that place refused. Unknown energy is NaN, and so is the time of a stage that the run never
    reached.
    """

    task: Ints
    share: Annotated[Floats, "1"]
    start: Seconds
    end: Seconds
    cycles: Cycles
    """The cycles that the run really used. They equal its `workload` if it finished."""
    reason: Ints
    completes: Ints
    """1 for the run that completed its task, by bringing the total `share` of the finished runs to 1."""

    @property
    def done(self) -> Bools:
        done: Bools = self.reason == DONE
        return done

    @property
    def upload_start(self) -> Seconds:
        """The time at which the run got its device's transmitter. It may then still have waited for a
        channel."""
        start = self.start + self.device_wait
        on_air = (self.sent > 0) & (self.status != TURNED_AWAY) & (self.done | self._before_end(start))
        return np.where(on_air, start, np.nan)

    @property
    def upload_end(self) -> Seconds:
        end: Floats = np.minimum(self.upload_start + self.channel_wait + self.upload_time, self.end)
        return end

    @property
    def cpu_start(self) -> Seconds:
        on_device = np.where(self.done | (self.cycles > 0), self.start + self.device_wait, np.nan)
        wasted = np.where(self.wasted_until > 0, self.arrival + self.wasted_from, np.nan)
        return np.where(self.sent > 0, np.where(self.served, self.edge_start, wasted), on_device)

    @property
    def cpu_end(self) -> Seconds:
        spent = np.where(self.served, self.edge_delay, self.wasted_until - self.wasted_from)
        end: Floats = np.minimum(self.cpu_start + np.where(self.sent > 0, spent, np.inf), self.end)
        return end

    def _before_end(self, time: Floats) -> Bools:
        """Returns, for each run, whether its entry in `time` is earlier than its end by more than rounding
        error."""
        return time < self.end * (1 - 1e-14)


_WHOLE_NUMBERS = ("task", "status", "sent", "server", "reason", "completes")
_AMOUNTS = (
    "share", "start", "end", "cycles", "workload", "input", "output", "local_time", "local_energy", "power",
    "loudness", "upload_time", "download_alone", "download_time", "price", "overhead", "device_wait",
    "channel_wait", "transfer_time", "way_there", "wasted_from", "wasted_until", "edge_delay", "delay",
    "upload_energy", "compute_energy", "sinr", *SLOT_COLUMNS, "band_time",
)  # fmt: skip
RUN_ROW = np.dtype([(name, np.int64) for name in _WHOLE_NUMBERS] + [(name, float) for name in _AMOUNTS])
"""The columns that an engine records for a run. The other columns of `Runs` are copied from the run's
task."""

BLOCK_ROW = np.dtype([
    ("start", float),
    *((name, np.int64) for name in ("round", "station", "device", "task", "width", "bits", "kind")),
])  # fmt: skip
"""The record of one transport block or scheduling request on the slotted uplink. `task` is the first task
that it serves, or -1 for a message."""
BLOCK_KINDS = ("block", "block, failed", "retransmission", "retransmission, failed", "request")
# A block's `kind` is a sum of these flags, and an index into `BLOCK_KINDS`.
FAILED, RESENT, REQUEST = 1, 2, 4


def with_runs(records: Records, first: int, rows: NDArray[np.void]) -> tuple[SteeredRecords, Runs]:
    """Returns the records of consecutive tasks, numbered from `first`, and the records of their runs.

    `rows` has the type `RUN_ROW`. A task that one run carried from its arrival to its end needs no row, since
    the task's record serves as the run's.
    """
    count, row = len(records), rows["task"] - first
    whole = records.status != DROPPED
    whole[row] = False
    source = np.concatenate([np.flatnonzero(whole), row])
    order = np.argsort(source, kind="stable")
    row, noted = source[order], np.flatnonzero(order >= len(source) - len(rows))
    columns = vars(records.take(row)) | {"task": row + first, "share": np.ones(len(row))}
    columns |= {"loudness": np.ones(len(row)), "reason": 0 * row, "completes": 0 * row + 1}
    columns |= {"start": records.arrival[row], "end": records.finish[row], "cycles": records.workload[row]}
    rows = rows[order[noted] - (len(source) - len(rows))]
    for name in _WHOLE_NUMBERS + _AMOUNTS:
        columns[name][noted] = rows[name]
    columns["snr"] *= columns.pop("loudness")
    on_device = np.flatnonzero(columns["sent"] == 0)
    for name in ("input", "output", "upload_time", "band_time", "download_alone"):
        columns[name][on_device] = 0.0
    runs = Runs(**columns)
    joined, completing = np.full(count, np.nan), runs.completes > 0
    joined[row[completing]] = runs.edge_start[completing]
    paid = np.bincount(row, runs.payment, count).astype(float)
    return SteeredRecords(**vars(records), paid=paid, joined=joined), runs


def counts_energy(scenario: Scenario) -> bool:
    """Whether the scenario gives the energy of uploads, of local runs or of both."""
    return scenario.knows_power or scenario.kappa is not None


def with_unknown_energy(scenario: Scenario, records: Records) -> Records:
    """Puts NaN wherever a task spent energy that the scenario does not give. The engines write 0 there."""
    if isinstance(records, SteeredRecords | Runs):
        return records
    if not counts_energy(scenario):
        return replace(records, compute_energy=filled(len(records), np.nan))
    if not scenario.knows_power:
        on_air = (records.sent > 0) & (records.status != TURNED_AWAY) & (records.upload_time > 0)
        return replace(records, upload_energy=_nan_where(on_air))
    if scenario.kappa is None:
        return replace(records, compute_energy=_nan_where((records.server < 0) & (records.local_time > 0)))
    return records


def _nan_where(unknown: Bools) -> Floats:
    """Returns NaN where `unknown` is true, and 0 elsewhere. Multiplying bit patterns is several times as
    quick as `np.where` on a random mask."""
    values: Floats = (unknown * np.float64(np.nan).view(np.int64)).view(np.float64)
    return values


def no_records() -> Records:
    return Records(
        **{one.name: np.zeros(0, np.int64 if one.type is Ints else float) for one in fields(Records)}
    )


def _column_units(table: type[Records]) -> dict[str, str]:
    hints = get_type_hints(table, include_extras=True)
    for name, member in (vars(Records) | vars(table)).items():
        if isinstance(member, property):
            hints[name] = get_type_hints(member.fget, include_extras=True)["return"]
    return {name: get_args(hint)[1] for name, hint in hints.items() if hasattr(hint, "__metadata__")}


UNITS = _column_units(Records)
"""The unit of each column of `tasks.parquet` that has one."""
_OF_RUNS = (
    "share", "start", "end", "cycles", "workload", "input", "output", "upload_start", "upload_end",
    "cpu_start", "cpu_end", "payment", "energy", *SLOT_COLUMNS,
)  # fmt: skip
RUN_UNITS = dict(zip(_OF_RUNS, map(_column_units(Runs).__getitem__, _OF_RUNS), strict=True))
"""The unit of each column of `runs.parquet` that has one."""
OUTCOME_TYPES = {name: np.int64 if hint is Ints else float for name, hint in Outcomes.__annotations__.items()}
