"""Measures each phase of a stream, which is the time from one of the scenario's events to the next.

How long a phase takes to settle is known only afterwards, so each is measured from several start times. An
offloaded task counts in the phase in which it ends, since the next event would affect tasks that arrive just
before it.
"""

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure import units as u
from mecnet.arrays import Floats
from mecnet.compiled import compiled
from mecnet.model.records import CLOUD, DROPPED, EDGE, NOWHERE, SPLIT
from mecnet.scenario.model import Scenario

SKIPPED = (0.0, 0.125, 0.25, 0.5)
"""The times from which each phase (the time between two events) is measured, as shares of its length. The
judge later picks the earliest at which the phase is in a steady state."""
_STARTS = len(SKIPPED)
_MOST_PHASES = 200
_MOST_GROUPS = 30_000


def phase_starts(scenario: Scenario) -> list[float]:
    """Returns the start times of a stream's phases, the times between events: 0, and the time of each event
    within the run."""
    return sorted({0.0, *(float(change.at) for change in scenario.changes if change.at < scenario.duration)})


@compiled
def _add(sums: Floats, edges: Floats, block: a.Block, late_after: Floats) -> None:
    """Adds a block of tasks to `sums`, which is indexed by phase (the time between two events), part of the
    phase, group of tasks and quantity.

    `edges` has the times at which the parts begin, and then the run's duration. A task whose `server` is a
    station counts in the part in which it ends, and any other in the part in which it arrives. Each phase has
    one extra part, last, for all the tasks that arrived in the phase.
    """
    programs, stretches, arrived, runs = len(late_after), len(edges) - 1, 0, len(block.is_run) > 0
    for row in range(len(block.status)):
        arrival, delay, status = block.arrival[row], block.delay[row], block.status[row]
        while arrived < stretches - 1 and arrival >= edges[arrived + 1]:
            arrived += 1
        by_end = block.server[row] != NOWHERE and status != CLOUD
        when, ended = arrival + delay if by_end else arrival, arrived
        while ended < stretches and when >= edges[ended + 1]:
            ended += 1
        for phase, stretch, counts in (
            (arrived // _STARTS, _STARTS, arrival >= edges[0]),
            (ended // _STARTS, ended % _STARTS, when >= edges[0] and ended < stretches),
        ):
            if not counts:
                continue
            if not runs or not block.is_run[row]:
                cell = sums[phase, stretch, block.station[row] * programs + block.program[row]]
                cell[u.SEEN] = 1
                cell[u.TASKS] += 1
                cell[u.OFFLOADED] += status == EDGE
                cell[u.SPLITS] += status == SPLIT
                cell[u.DROPS] += status == DROPPED
                cell[u.DELAY] += 0.0 if status == DROPPED else delay
                if late_after[block.program[row]] < np.inf:
                    cell[u.TIMED] += 1
                    cell[u.MISSED] += status == DROPPED or delay > late_after[block.program[row]]
            if status == EDGE and (not runs or block.is_run[row]):
                cell = sums[phase, stretch, block.server[row] * programs + block.program[row]]
                cell[u.SEEN] = 1
                cell[u.SERVED] += 1
                cell[u.EDGE_DELAY] += block.edge_delay[row]


class Phases:
    """The sums of each phase of a stream (the time between two events), measured from several start times.

    `cuts` has those times for each phase; none is in the warm-up. `settled` returns a phase's moments from
    one of them on, and `arrived` the moments of all the tasks that arrived in the phase.
    """

    def __init__(self, scenario: Scenario, groups: u.Groups) -> None:
        self.starts = phase_starts(scenario)
        self.ends = [*self.starts[1:], scenario.duration]
        first, last = np.maximum([self.starts, self.ends], scenario.warmup)
        self.cuts = first[:, None] + np.outer(last - first, SKIPPED)
        self._edges = np.append(self.cuts, scenario.duration)
        self._sums = np.zeros((len(first), _STARTS + 1, groups.whole + 1, u.SUMS))
        self._moments = [[u.Moments(groups) for _ in range(_STARTS + 1)] for _ in first]
        self._nothing = np.zeros(groups.stations)

    @staticmethod
    def fit(scenario: Scenario, groups: u.Groups) -> bool:
        """Whether to measure a scenario by phases, the times between events. It must have events, and few
        enough phases for each to have its own sums."""
        count = len(phase_starts(scenario))
        return bool(scenario.changes) and count <= min(_MOST_PHASES, _MOST_GROUPS // groups.whole)

    def settled(self, phase: int, cut: int) -> u.Moments:
        return self._moments[phase][cut]

    def arrived(self, phase: int) -> u.Moments:
        return self._moments[phase][_STARTS]

    def add(self, block: a.Block, late_after: Floats) -> None:
        _add(self._sums, self._edges, block, late_after)

    def end_replication(self) -> None:
        for stretch in reversed(range(_STARTS - 1)):
            self._sums[:, stretch] += self._sums[:, stretch + 1]
        for phase, sums in zip(self._moments, self._sums, strict=True):
            for moments, stretch_sums in zip(phase, sums, strict=True):
                moments.fold(stretch_sums, self._nothing, self._nothing, 1.0)

    def absorb(self, other: "Phases") -> None:
        for phase, theirs in zip(self._moments, other._moments, strict=True):
            for moments, more in zip(phase, theirs, strict=True):
                moments.values += more.values
