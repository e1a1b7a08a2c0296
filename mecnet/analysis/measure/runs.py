"""Measures the runs of a user's protocol. A run is one `task.run`: a piece of work on a device or at a place.

End-to-end figures, such as delay and missed deadlines, are measured from the tasks. Figures of a station or
the cloud, such as edge delay and load, are measured from the runs. A run counts in the round, or the interval
of a stream, in which its task arose.
"""

from dataclasses import fields, replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.numeric import ratio
from mecnet.model.records import (
    CANCELLED,
    CLOUD,
    DROPPED,
    EDGE,
    LOCAL,
    NOWHERE,
    REASONS,
    SPLIT,
    Records,
    Runs,
)
from mecnet.model.setup import Setup

PLACES = ("local", "edge", "cloud")
STARTED, DONE, CYCLES, WASTED, SUMS = range(5)
PATHS = ("offloaded", "split", "local")
STAGES = (
    "overhead", "device_wait", "channel_wait", "upload", "transfer", "edge", "cloud", "download", "local",
)  # fmt: skip


def _sends(tasks: Records, runs: Runs, owner: Ints) -> Ints:
    """Returns how many of each task's runs were sent to a station or the cloud."""
    return np.bincount(owner[runs.sent > 0], minlength=len(tasks))


def interleaved(tasks: Records, runs: Runs, owner: Ints) -> tuple[Records, Floats, Ints]:
    """Merges a protocol's tasks and runs into one table, in which each task is followed by its runs. Returns
    the table, the CPU cycles used by each row, and a column that is 1 for a run.

    `owner` has the row of each run's task. A task's row has a workload of 1 and its whole payment as the
    price. Its `server` is 0 if it sent any run, so that the sums treat it as an offloaded task, and otherwise
    `NOWHERE`.
    """
    server = np.where(_sends(tasks, runs, owner), 0, NOWHERE)
    tasks = replace(tasks, price=tasks.payment, workload=np.ones(len(tasks)), server=server)
    order = np.argsort(np.concatenate([np.arange(len(tasks)), owner]), kind="stable")
    names = [field.name for field in fields(Records)]
    rows = Records(**{name: np.concatenate([vars(tasks)[name], vars(runs)[name]])[order] for name in names})
    cycles = np.concatenate([np.zeros(len(tasks)), runs.cycles])[order]
    return rows, cycles, (order >= len(tasks)).astype(np.int64)


def worked(runs: Runs, cloud: int) -> Runs:
    """Returns the runs that reached a CPU, in order of start, rewritten as finished runs whose workload is
    the cycles that they used.

    `cloud` is the cloud's number as a server. A run that did not finish has no output.
    """
    runs = runs.take(runs.done | (runs.cycles > 0) | (runs.wasted_until > 0))
    runs = runs.take(np.argsort(runs.start, kind="stable"))
    part = np.divide(runs.cycles, runs.workload, out=np.ones(len(runs)), where=runs.workload > 0)
    return replace(
        runs,
        arrival=runs.start,
        status=np.select([runs.sent == 0, runs.server == cloud], [LOCAL, CLOUD], EDGE),
        workload=runs.cycles,
        local_time=runs.local_time * part,
        output=np.where(runs.done, runs.output, 0.0),
        download_alone=np.where(runs.done, runs.download_alone, 0.0),
    )


def _waited_for(tasks: Records, runs: Runs, owner: Ints) -> Ints:
    """Returns the rows of the runs on each task's critical path.

    Those are the task's last run to finish, the last to finish before that one started, and so on.
    """
    done = np.flatnonzero(runs.done & (tasks.status[owner] != DROPPED))
    done = done[np.lexsort((runs.start[done], -runs.end[done], owner[done]))]
    rows, current, since = [], -1, 0.0
    columns = (done, owner[done], runs.start[done], runs.end[done])
    for row, task, start, end in zip(*(column.tolist() for column in columns), strict=True):
        if task != current or end <= since * (1 + 1e-12):
            rows.append(row)
            current, since = task, start
    return np.array(rows, np.int64)


def _stages(tasks: Records, runs: Runs, owner: Ints) -> Floats:
    """Returns the seconds that each task spent in each stage along its critical path of runs, with a row for
    each task and a column for each of `STAGES`. "overhead" is the part of the delay that the other stages do
    not account for."""
    rows = _waited_for(tasks, runs, owner)
    runs, remote = runs.take(rows), runs.served[rows]
    times = (
        runs.device_wait,
        runs.channel_wait,
        np.where(remote, runs.upload_time, 0.0),
        runs.transfer_time,
        np.where(runs.status == EDGE, runs.edge_delay, 0.0),
        np.where(runs.status == CLOUD, runs.edge_delay, 0.0),
        np.where(remote, runs.download_time, 0.0),
        np.where(remote, 0.0, runs.local_time),
    )
    stages = np.column_stack([np.bincount(owner[rows], time, len(tasks)) for time in times])
    rest = tasks.delay - stages.sum(axis=1)
    return np.column_stack([np.where(rest > 1e-12 * tasks.finish, rest, 0.0), stages])


class RunSums:
    """Sums the runs of a user's protocol.

    `places` has, for devices, stations and the cloud, the runs started and finished and the cycles used and
    wasted. `reasons` counts the runs by why they did not finish. Both include the warm-up. `whole` says that
    every offloaded task was sent in one piece, served once and never cancelled.
    """

    def __init__(self, setup: Setup) -> None:
        scenario = setup.scenario
        self._window, self._cloud, self._passed = scenario.window, len(scenario.layout.names), 0
        self.places, self._places = np.zeros((2, len(PLACES), SUMS))
        self._served, self._serving = np.zeros((2, self._cloud, len(scenario.catalogue.names), 2))
        self.reasons, self.whole = np.zeros(len(REASONS), np.int64), True
        self._paths, self._current = np.zeros(
            (2, 2, len(scenario.catalogue.names), len(PATHS), 1 + len(STAGES))
        )

    def add(self, tasks: Records, runs: Runs) -> Ints:
        """Adds a replication's next tasks with their runs, and returns the row of each run's task."""
        owner, self._passed = runs.task - self._passed, self._passed + len(tasks)
        place = (runs.sent > 0).astype(np.int64) + (runs.server == self._cloud)
        amounts = (np.ones(len(runs)), runs.done, runs.cycles, np.where(runs.done, 0.0, runs.cycles))
        np.add.at(self._places, place, np.column_stack(amounts))
        self.reasons += np.bincount(runs.reason, minlength=len(REASONS))
        sent, rows = runs.sent > 0, np.flatnonzero((runs.status == EDGE) & (runs.arrival >= self._window[0]))
        work = np.column_stack([np.ones(len(rows)), runs.workload[rows]])
        np.add.at(self._serving, (runs.server[rows], runs.program[rows]), work)
        self.whole = bool(
            self.whole
            and (runs.workload == tasks.workload[owner])[sent].all()
            and (runs.input == tasks.input[owner])[sent].all()
            and (runs.reason[sent] != CANCELLED).all()
            and (np.bincount(owner[runs.served], minlength=len(tasks)) == tasks.served).all()
        )
        self._add_paths(tasks, runs, owner)
        return owner

    def _add_paths(self, tasks: Records, runs: Runs, owner: Ints) -> None:
        warmup, end = self._window
        path = np.select([tasks.served, tasks.status == SPLIT], [0, 1], 2)
        values = np.column_stack([np.ones(len(tasks)), _stages(tasks, runs, owner)])
        arose, ended = tasks.arrival >= warmup, (tasks.finish >= warmup) & (tasks.finish < end)
        by_ends = np.where(_sends(tasks, runs, owner), ended, arose)
        for sums, counted in zip(self._current, (arose, by_ends), strict=True):
            rows = np.flatnonzero(counted & (tasks.status != DROPPED))
            np.add.at(sums, (tasks.program[rows], path[rows]), values[rows])

    def end_replication(self) -> None:
        self.places += self._places
        self._paths += self._current
        self._served += self._serving
        self._places[:], self._current[:], self._serving[:], self._passed = 0, 0, 0, 0

    def absorb(self, other: "RunSums") -> None:
        self.places += other.places
        self._paths += other._paths
        self._served += other._served
        self.reasons += other.reasons
        self.whole &= other.whole

    @property
    def workloads(self) -> Floats:
        """By station and program, the mean cycles of the runs done there after the warm-up; NaN if none."""
        return ratio(self._served[..., 1], self._served[..., 0], np.nan)

    def paths(self, *, by_ends: bool) -> Floats:
        """Returns sums over the tasks that finished, indexed by program, by `PATHS` (offloaded, split or
        local) and by column. Column 0 counts the tasks, and the others have their total seconds in each of
        `STAGES`.

        With `by_ends`, tasks that sent a run count if they end between the warm-up and the duration.
        Otherwise tasks count if they arrive after the warm-up.
        """
        paths: Floats = self._paths[int(by_ends)]
        return paths
