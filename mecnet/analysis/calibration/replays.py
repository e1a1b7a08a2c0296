"""Replays a log's tasks at a candidate station, to compare their delays there with the measured ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.engines.fast.replay import edge_delays
from mecnet.files.logs import ServerLog
from mecnet.speedup import Speedup

# The least number of tasks in each stretch of an excerpt.
_STRETCH = 1500


class FittedStation(NamedTuple):
    """The keys of a `[station]` table that a log can tell."""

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
        """Returns the keys that differ from their defaults, as a scenario has them."""
        keys = {
            "cpu": self.cpu,
            "cores": self.cores if self.cores > 1 else None,
            "speedup": None if self.contention is None else {"contention": self.contention},
            "concurrency": self.concurrency,
        }
        return {key: value for key, value in keys.items() if value is not None}


@dataclass(frozen=True, eq=False)
class LogReplay:
    """A log's tasks. All are replayed, and those in the rows `judged` are compared with their measured
    delays."""

    time: Floats
    delay: Floats
    workload: Floats
    judged: Ints

    @classmethod
    def of(cls, log: ServerLog) -> "LogReplay":
        """Takes all of a log's tasks. One with no delay or no work has no relative error, and is not
        judged."""
        return cls(log.time, log.delay, log.workload, np.flatnonzero((log.delay > 0) & (log.workload > 0)))

    def emulated(self, station: FittedStation) -> Floats:
        """Returns the delays of the judged tasks at this station."""
        return edge_delays(self.time, self.workload, station.cpu, station.speedup)[self.judged]

    @cached_property
    def measured(self) -> Floats:
        return self.delay[self.judged]

    def misses(self, station: FittedStation) -> Floats:
        """Returns the logarithm of each judged task's emulated delay over its measured one."""
        misses: Floats = np.log(np.maximum(self.emulated(station) / self.measured, 1e-12))
        return misses

    @cached_property
    def crowds(self) -> Ints:
        """How many tasks the log has at the server as each one joins, itself included."""
        gone = np.searchsorted(np.sort(self.time + self.delay * (1 - 1e-6)), self.time, "right")
        crowds: Ints = np.maximum(np.arange(1, len(self.time) + 1) - gone, 1)
        return crowds

    @cached_property
    def _time_by_crowd(self) -> Floats:
        """For how long the log has 1, 2, … tasks at the server."""
        moments = np.concatenate([self.time, self.time + self.delay])
        order = np.argsort(moments, kind="stable")
        crowd = np.cumsum(np.where(order < len(self.time), 1, -1))[:-1]
        return np.bincount(crowd, np.diff(moments[order]))[1:].astype(float)

    def balanced(self, station: FittedStation) -> FittedStation:
        """Gives a station the speed at which it would do just the log's work, with as many tasks on it at
        each moment as the log shows. That is the true speed if its other keys are true, so a search needs no
        first guess."""
        times = self._time_by_crowd
        speedup = station.speedup(np.arange(1, len(times) + 1))
        return station._replace(cpu=float(self.workload.sum() / (times @ speedup)))

    def _part(self, played: Bools, judged: Ints) -> "LogReplay":
        rows = np.flatnonzero(played)
        return LogReplay(self.time[rows], self.delay[rows], self.workload[rows], rows.searchsorted(judged))

    def earlier_half(self) -> "LogReplay":
        """Judges only the earlier half. Later tasks are still replayed where they meet those."""
        judged = self.judged[: len(self.judged) // 2]
        return self._part(self.time <= (self.time + self.delay)[judged].max(), judged)

    @cached_property
    def excerpt(self) -> "LogReplay":
        """The start, the middle and the busiest stretch of a long log, on which a search is much quicker.

        Each begins at a calm moment, since the replay lacks the backlog that the server had then. A task is
        judged if it joins after most of that backlog has gone, and ends within the stretch.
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
