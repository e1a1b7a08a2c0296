"""Replays a log's tasks at a candidate station, to compare their delays there with the measured ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.engines.fast.replay import edge_delays
from mecnet.files.logs import ServerLog
from mecnet.speedup import Speedup

# The least number of consecutive tasks in each of the three parts of `LogReplay.excerpt`.
_STRETCH = 1500


class FittedStation(NamedTuple):
    """The settings of a `[station]` table that can be fitted to a server's log."""

    cpu: float = 1.0
    cores: int = 1
    contention: float | None = None
    concurrency: int | None = None

    @property
    def speedup(self) -> Speedup:
        if self.contention is None:
            return Speedup.of_cores(self.cores, self.concurrency)
        return Speedup.of_contention(self.contention, self.concurrency)

    def table(self) -> dict[str, Any]:
        """Returns the station as a scenario's `[station]` table: `cpu`, and the other keys that differ from
        their defaults."""
        keys = {
            "cpu": self.cpu,
            "cores": self.cores if self.cores > 1 else None,
            "speedup": None if self.contention is None else {"contention": self.contention},
            "concurrency": self.concurrency,
        }
        return {key: value for key, value in keys.items() if value is not None}


@dataclass(frozen=True, eq=False)
class LogReplay:
    """The tasks of a server's log, ready to replay at a candidate station. All are replayed, but only the
    rows in `judged` are compared with their measured delays."""

    time: Floats
    delay: Floats
    workload: Floats
    judged: Ints

    @classmethod
    def of(cls, log: ServerLog) -> "LogReplay":
        """Returns the replay of a whole log. A task with no delay or no work has no relative error, so it is
        replayed but left out of the fit."""
        return cls(log.time, log.delay, log.workload, np.flatnonzero((log.delay > 0) & (log.workload > 0)))

    def emulated(self, station: FittedStation) -> Floats:
        """Replays the log at this station, and returns the delays of the tasks that count in the fit."""
        return edge_delays(self.time, self.workload, station.cpu, station.speedup)[self.judged]

    @cached_property
    def measured(self) -> Floats:
        return self.delay[self.judged]

    def misses(self, station: FittedStation) -> Floats:
        """Returns the residual of each task that counts in the fit, at this station: log(emulated delay /
        measured delay)."""
        misses: Floats = np.log(np.maximum(self.emulated(station) / self.measured, 1e-12))
        return misses

    @cached_property
    def crowds(self) -> Ints:
        """For each task of the log, the number of tasks at the server when it arrives, itself included."""
        gone = np.searchsorted(np.sort(self.time + self.delay * (1 - 1e-6)), self.time, "right")
        crowds: Ints = np.maximum(np.arange(1, len(self.time) + 1) - gone, 1)
        return crowds

    @cached_property
    def _time_by_crowd(self) -> Floats:
        """The total seconds for which the log has 1, 2, … tasks at the server."""
        moments = np.concatenate([self.time, self.time + self.delay])
        order = np.argsort(moments, kind="stable")
        crowd = np.cumsum(np.where(order < len(self.time), 1, -1))[:-1]
        return np.bincount(crowd, np.diff(moments[order]))[1:].astype(float)

    def balanced(self, station: FittedStation) -> FittedStation:
        """Returns the station with its CPU speed estimated by conservation of work.

        The log shows how many tasks were present at each moment, and the station's speed-up curve says how
        fast that many are served. The estimate is the speed at which the work served adds up to the log's
        total workload. It is the true speed if the station's other settings are right, so the search starts
        from it.
        """
        times = self._time_by_crowd
        speedup = station.speedup(np.arange(1, len(times) + 1))
        return station._replace(cpu=float(self.workload.sum() / (times @ speedup)))

    def _part(self, played: Bools, judged: Ints) -> "LogReplay":
        rows = np.flatnonzero(played)
        return LogReplay(self.time[rows], self.delay[rows], self.workload[rows], rows.searchsorted(judged))

    def earlier_half(self) -> "LogReplay":
        """Returns a replay in which only the earlier half of the tasks count in the fit. Later tasks that
        overlap those are still replayed."""
        judged = self.judged[: len(self.judged) // 2]
        return self._part(self.time <= (self.time + self.delay)[judged].max(), judged)

    @cached_property
    def excerpt(self) -> "LogReplay":
        """Returns a shorter replay, to speed up the search: three parts of a long log, from its start, its
        middle and its busiest time. A short log is returned whole.

        The replay of a part lacks the tasks that the real server already had. So each part begins when few
        tasks were present, and a task is compared with its measured delay only if it arrives after 90% of
        those earlier tasks had left, and ends within the part.
        """
        ends, crowds = self.time + self.delay, self.crowds[: self.judged[-1] + 1]
        few = int(np.quantile(crowds, 0.1))
        if len(self.time) < 4 * (length := max(_STRETCH, 4 * few)):
            return self
        calm, (played, judged) = np.flatnonzero(crowds <= few), np.zeros((2, len(self.time)), bool)
        for row in (0, len(crowds) // 2, max(int(crowds.argmax()) - length // 2, 0)):
            first = int(calm[calm.searchsorted(row, "right") - 1])
            stretch, backlog = slice(first, first + length), ends[:first][ends[:first] > self.time[first]]
            time, cleared = self.time[stretch], np.quantile(backlog, 0.9) if len(backlog) else 0.0
            played[stretch] = True
            judged[stretch] |= (time >= cleared) & (ends[stretch] <= time[-1])
        chosen = self.judged[judged[self.judged]]
        return self._part(played, chosen) if len(chosen) > _STRETCH // 10 else self
