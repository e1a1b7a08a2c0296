"""The sums over one independent unit (a round, a replication or a batch), and the moments over all units.

Each group of tasks has a row of sums. The groups are numbered in this order: each pair of station and program
(a cell), each program over several stations, each station, and the whole run. When a unit ends, its rows are
folded (added) into the moments that a ratio estimator needs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.compiled import called, compiled
from mecnet.scenario.model import Scenario

# The columns of a group's row of sums. Those before PROFIT are kept for each pair of station and program,
# those from PROFIT to SENT for each station, and those from PAID on only for the whole run. TIMED counts the
# tasks that have a deadline. ARISEN counts the tasks that arose after the warm-up; TASKS differs from it
# where offloaded tasks are counted by when they end. The LOCAL_ sums are what the same tasks would give if
# none were offloaded.
(
    SEEN, TASKS, OFFLOADED, SERVED, EDGE_DELAY, FINISHED, DELAY, TIMED, MISSED, DROPS, HITS, ENERGY,
    UPLOADED, UPLINK_DELAY, UPLINK_WAIT, SPLITS,
    PROFIT, DONE, WORK_DONE, CAPACITY, LOST, REFUSED, UPLINK_BUSY, DOWNLINK_BUSY, AIRTIME, STATION_ENERGY,
    SPAN, LAST_FINISH, UNITS, SENT,
    PAID, COST, UPLOAD_ENERGY, COMPUTE_ENERGY,
    ARISEN, LOCAL_FINISHED, LOCAL_DROPS, LOCAL_DELAY, LOCAL_ENERGY, REGRETS, REGRET_GAIN, SUMS,
) = range(42)  # fmt: skip
# The moments of a ratio Σx/Σn over units: five sums, and the number of units with n > 0.
X, N, XX, XN, NN, FILLED, MOMENTS = range(7)

# The means that are measured, each with the columns of its numerator and its denominator.
PROGRAM_RATIOS = {
    "offload_probability": (OFFLOADED, TASKS),
    "edge_delay": (EDGE_DELAY, SERVED),
    "delay": (DELAY, FINISHED),
    "uplink_delay": (UPLINK_DELAY, UPLOADED),
    "uplink_wait": (UPLINK_WAIT, UPLOADED),
    "missed": (MISSED, TIMED),
    "dropped": (DROPS, TASKS),
    "split": (SPLITS, TASKS),
    "hits": (HITS, TASKS),
    "energy": (ENERGY, TASKS),
}
STATION_RATIOS = {
    "profit": (PROFIT, UNITS),
    "station_energy": (STATION_ENERGY, UNITS),
    "throughput": (DONE, SPAN),
    "utilisation": (WORK_DONE, CAPACITY),
    "refused": (REFUSED, SENT),
    "uplink_use": (UPLINK_BUSY, AIRTIME),
    "downlink_use": (DOWNLINK_BUSY, AIRTIME),
}
DEVICE_RATIOS = {
    "cost": (COST, FINISHED),
    "upload_energy": (UPLOAD_ENERGY, TASKS),
    "compute_energy": (COMPUTE_ENERGY, TASKS),
    "local_delay": (LOCAL_DELAY, LOCAL_FINISHED),
    "local_drops": (LOCAL_DROPS, ARISEN),
    "local_energy": (LOCAL_ENERGY, ARISEN),
    "regrets": (REGRETS, ARISEN),
    "regret_gain": (REGRET_GAIN, ARISEN),
}
_RATIOS = PROGRAM_RATIOS | STATION_RATIOS | DEVICE_RATIOS
_COLUMNS = np.array(list(_RATIOS.values()))
_NUMBERS = {name: number for number, name in enumerate(_RATIOS)}
_OF_PROGRAM, _OF_STATION = len(PROGRAM_RATIOS), len(STATION_RATIOS)

Lookup = Callable[[int, str], Floats]
"""A function that takes a group's number and a ratio's name, and returns that ratio's moments."""


class Groups(NamedTuple):
    """Numbers the groups of tasks that have their own sums: pairs of station and program (`cells`), programs,
    stations, and last the `whole` run."""

    stations: int
    programs: int

    @classmethod
    def of(cls, scenario: Scenario) -> "Groups":
        return cls(len(scenario.layout.names), len(scenario.catalogue.names))

    @property
    def cells(self) -> int:
        return self.stations * self.programs

    @property
    def whole(self) -> int:
        return self.cells + self.programs * (self.stations > 1) + self.stations

    def program(self, program: int, station: int | None = None) -> int:
        """Returns the number of the group of a program's tasks at `station`, or at all stations if that is
        None. If there is only one station, both are the same group."""
        if station is None:
            return program + (self.cells if self.stations > 1 else 0)
        return station * self.programs + program

    def station(self, station: int | None) -> int:
        return self.whole if station is None else self.whole - self.stations + station


@called
def _fold(sums: Floats, moments: Floats, row: int, first: int, count: int) -> None:
    sums[FINISHED], sums[SENT] = sums[TASKS] - sums[DROPS], sums[UPLOADED] + sums[LOST]
    for ratio in range(count):
        x, n = sums[_COLUMNS[first + ratio, 0]], sums[_COLUMNS[first + ratio, 1]]
        if n:
            moment = moments[row + ratio]
            moment[X] += x
            moment[N] += n
            moment[XX] += x * x
            moment[XN] += x * n
            moment[NN] += n * n
            moment[FILLED] += 1


@called
def _move(current: Floats, part: int, whole: int, columns: int) -> None:
    for column in range(columns):
        current[whole, column] += current[part, column]


@called
def fold_unit(
    current: Floats, moments: Floats, cells: Ints, offloaders: Ints, cost: Floats, cycles: Floats, span: float
) -> None:
    """Closes one independent unit (a round, a replication or a batch): adds its sums, `current`, to the run's
    `moments`, and clears them. The sums of programs, stations and the whole run are first totalled from those
    of `cells`, the pairs of station and program that had tasks.

    `cost` has what each station pays for its programs, and `cycles` each station's capacity in cycles a
    second. `span` is the unit's length in seconds. It is 0 for a round, which at each station lasts until the
    last task ends. If `span` is not 0, the whole run's row of `current` is not cleared, so that the caller
    can read it. `offloaders`, unless it is empty, is a histogram that gains each station's number of
    offloaded tasks.
    """
    stations, whole = len(cost), len(current) - 1
    programs = (whole - stations) // (stations + (stations > 1))
    first_program, first_station = stations * programs * (stations > 1), whole - stations
    for cell in cells:
        if stations > 1:
            _move(current, cell, first_program + cell % programs, PROFIT)
        _move(current, cell, first_station + cell // programs, PROFIT)
    for cell in cells:
        for group in (cell, first_program + cell % programs):
            if current[group, SEEN]:
                _fold(current[group], moments, group * _OF_PROGRAM, 0, _OF_PROGRAM)
                for column in range(PROFIT):
                    current[group, column] = 0
    total, row = current[whole], first_station * _OF_PROGRAM
    for station in range(stations):
        sums = current[first_station + station]
        if len(offloaders) and sums[TASKS]:
            offloaders[int(sums[OFFLOADED])] += 1
        sums[PROFIT] -= cost[station]
        sums[SPAN], sums[UNITS] = span or sums[LAST_FINISH], 1
        sums[CAPACITY], sums[AIRTIME] = sums[SPAN] * cycles[station], span
        total[SPAN] = max(total[SPAN], sums[SPAN])
        _move(current, first_station + station, whole, SPAN)
        _fold(sums, moments, row + station * _OF_STATION, _OF_PROGRAM, _OF_STATION)
        for column in range(PAID):
            sums[column] = 0
    total[UNITS], total[COST] = 1, total[DELAY] + total[PAID]
    total[LOCAL_FINISHED] = total[ARISEN] - total[LOCAL_DROPS]
    _fold(total, moments, row + stations * _OF_STATION, 0, len(_COLUMNS))
    for column in range(0 if span else SUMS):
        total[column] = 0


@compiled
def _fold_all(
    current: Floats, moments: Floats, cells: Ints, cost: Floats, cycles: Floats, span: float
) -> None:
    fold_unit(current, moments, cells, cells[:0], cost, cycles, span)


class Moments:
    """Keeps the sums, squares and products, over independent rounds, replications or batches, that give each
    mean and its standard error. `values` has a row for each mean of each group of tasks, such as a program's.
    """

    def __init__(self, groups: Groups) -> None:
        self._groups, self._first_station = groups, groups.station(0)
        rows = self._first_station * _OF_PROGRAM + groups.stations * _OF_STATION + len(_RATIOS)
        self.values = np.zeros((rows, MOMENTS))

    def row(self, group: int, ratio: str) -> int:
        if group < self._first_station:
            return group * _OF_PROGRAM + _NUMBERS[ratio]
        first = self._first_station * _OF_PROGRAM + (group - self._first_station) * _OF_STATION
        return first + _NUMBERS[ratio] - (0 if group == self._groups.whole else _OF_PROGRAM)

    def __call__(self, group: int, ratio: str) -> Floats:
        """Returns the sums, squares and products behind the mean that `ratio` names, for a `group` of tasks.
        A program, at one station or all, has the `PROGRAM_RATIOS`, a station has the `STATION_RATIOS`, and
        the whole run has every mean."""
        moments: Floats = self.values[self.row(group, ratio)]
        return moments

    def totals(self) -> Floats:
        """Returns the numerator and denominator of each of the whole run's means, summed over the rounds,
        replications or batches so far."""
        return self.values[-len(_RATIOS) :, [X, N]]

    def merge_units(self) -> None:
        """Treats all the rounds, replications or batches added so far as a single sample, for when they are
        not independent."""
        x, n = self.values[:, X], self.values[:, N]
        self.values[:, XX:] = np.column_stack([x * x, x * n, n * n, n > 0])

    def fold(self, sums: Floats, cost: Floats, cycles: Floats, span: float) -> Floats:
        """Adds the `sums` of a replication, a batch or the time between two events as one independent sample,
        and clears them. Returns that sample's numerator and denominator of each mean, over all stations."""
        _fold_all(sums, self.values, sums[: self._groups.cells, SEEN].nonzero()[0], cost, cycles, span)
        totals: Floats = sums[-1][_COLUMNS]
        sums[-1] = 0
        return totals


def split(totals: Sequence[Floats], ratio: str) -> Floats:
    """Returns the numerators and denominators of the mean that `ratio` names, as two rows with a column for
    each independent sample, such as a replication. `totals` has each sample's `Moments.totals`."""
    return np.array(totals)[:, _NUMBERS[ratio]].T
