"""Works out when each device exists, and cuts devices' paths to the part inside an area."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.files.positions import Area


@dataclass(frozen=True)
class Visits:
    """The time intervals in which devices exist, sorted by device and then by time. An open end is infinite.

    Each interval is called a visit. A device has one, or several if it leaves `network.area` and returns.
    """

    device: Ints
    start: Floats
    end: Floats

    @property
    def returns(self) -> bool:
        """Whether any device has more than one visit."""
        return len(self.device) > int(self.device[-1]) + 1

    @cached_property
    def whole(self) -> Floats:
        """A row for each device: the start of its first visit, and the end of its last."""
        first, last = _ends(self.device)
        return np.column_stack([self.start[first], self.end[last]])

    def from_time(self, start: float) -> "Visits":
        return replace(self, start=self.start - start, end=self.end - start)

    @cached_property
    def _starts(self) -> np.ndarray[tuple[int, ...], np.dtype[np.complex128]]:
        return _pairs(self.device, self.start)

    def cover(self, device: Ints, time: Floats) -> Bools:
        """Whether each `device[i]` exists at `time[i]`."""
        visit = np.searchsorted(self._starts, _pairs(device, time), "right") - 1
        there: Bools = (visit >= 0) & (self.device[visit] == device) & (time <= self.end[visit])
        return there

    def seconds(self, start: float, end: float) -> Floats:
        """Returns the seconds for which each device exists between `start` and `end`."""
        return np.bincount(self.device, self._lengths(start, end)).astype(np.float64)

    def partway(self, device: Ints, share: Floats, start: float, end: float) -> Floats:
        """Maps fractions to times at which devices exist, skipping their absences. Entry i is the time by
        which `device[i]` has spent the fraction `share[i]` of all the time that it exists between `start` and
        `end`."""
        first, last = (rows[device] for rows in _ends(self.device))
        passed = np.append(0.0, np.cumsum(self._lengths(start, end)))
        at = passed[first] + share * (passed[last + 1] - passed[first])
        visit = np.clip(np.searchsorted(passed, at, "right") - 1, first, last)
        time: Floats = np.clip(self.start[visit], start, end) + (at - passed[visit])
        return time

    def _lengths(self, start: float, end: float) -> Floats:
        lengths: Floats = np.maximum(np.minimum(self.end, end) - np.maximum(self.start, start), 0)
        return lengths


def _pairs(device: Ints, time: Floats) -> np.ndarray[tuple[int, ...], np.dtype[np.complex128]]:
    """Packs each device and time into a complex number. numpy sorts and searches those by the real part (the
    device) and then by the imaginary part (the time)."""
    pairs = device.astype(np.complex128)
    pairs.imag = time
    return pairs


def _ends(groups: Ints) -> tuple[Ints, Ints]:
    """Returns the first and the last index of each run of equal numbers."""
    first = np.flatnonzero(np.append(True, groups[1:] != groups[:-1]))
    return first, np.append(first[1:], len(groups)) - 1


class DevicePaths(NamedTuple):
    """Where devices are and when, sorted by device and then by time."""

    device: Ints
    time: Floats
    points: Floats


def whole_stays(paths: DevicePaths, steps: tuple[float, float] | None, lasting: bool) -> Visits:
    """Returns the interval of time in which each device exists, which is from its first recorded position to
    its last.

    An interval that reaches the file's start or end is extended to infinity on that side; `steps` has those
    two times if the file is a simulation's. A device exists at all times if the format says so (`lasting`),
    or if it has a single position and there are no `steps`.
    """
    first, last = (paths.time[rows] for rows in _ends(paths.device))
    begins, ends = steps or (first.min(), last.max())
    # A device with a single position stands there at all times, unless the file lists a simulation's time
    # steps.
    stays = lasting | ((first == last) & (steps is None))
    start = np.where(stays | (first <= begins), -np.inf, first)
    end = np.where(stays | (last >= ends), np.inf, last)
    return Visits(np.arange(len(first)), start, end)


def _crossings(paths: DevicePaths, area: Area, inside: Bools) -> tuple[Ints, Floats]:
    """Finds where paths cross the area's boundary. `inside` marks the rows of `paths` that lie in the area.
    It returns two arrays with an entry for each crossing: the row before it, and the fraction of the way from
    that row to the next."""
    points = paths.points
    below, above = points < area.low, points > area.high
    beside = ((below[:-1] & below[1:]) | (above[:-1] & above[1:])).any(axis=1)
    rows = np.flatnonzero((np.diff(paths.device) == 0) & ~(inside[:-1] & inside[1:]) & ~beside)
    step = points[rows + 1] - points[rows]
    with np.errstate(all="ignore"):
        sides = (np.array([area.low, area.high])[:, None] - points[rows]) / step
    enters = np.where(step == 0, 0, sides.min(axis=0)).max(axis=1, initial=0)
    leaves = np.where(step == 0, 1, sides.max(axis=0)).min(axis=1, initial=1)
    # A step across the date line goes the short way round the globe, not through the area.
    through = (enters < leaves) & ~(area.geographic & (abs(step[:, 1]) > 180))
    entering, leaving = through & ~inside[rows], through & ~inside[rows + 1]
    return np.append(rows[entering], rows[leaving]), np.append(enters[entering], leaves[leaving])


def cut_paths(
    paths: DevicePaths, stays: Visits, area: Area, inside: Bools
) -> tuple[DevicePaths, Visits] | None:
    """Cuts paths at the area's boundary. It returns the parts inside the area, and the time intervals that
    devices spend there, or None if no path touches the area.

    `stays` has the one interval in which each device exists, and `inside` marks the rows of `paths` that lie
    in the area.
    """
    crossed, along = _crossings(paths, area, inside)
    rows = np.append(np.flatnonzero(inside), crossed)
    if not len(rows):
        return None
    along = np.append(np.zeros(len(rows) - len(crossed)), along)
    order = np.argsort(rows, kind="stable")
    rows, along = rows[order], along[order]
    after = rows + (along > 0)
    device = paths.device[rows]
    time = paths.time[rows] + along * (paths.time[after] - paths.time[rows])
    points = paths.points[rows] + along[:, None] * (paths.points[after] - paths.points[rows])

    visit = np.cumsum(~inside | np.append(True, np.diff(paths.device) != 0))[rows]
    first, last = _ends(visit)
    visitor, (first_row, last_row) = device[first], _ends(paths.device)
    start = np.where(
        inside[rows[first]] & (rows[first] == first_row[visitor]), stays.start[visitor], time[first]
    )
    end = np.where(rows[last] == last_row[visitor], stays.end[visitor], time[last])
    fresh = np.append(True, (np.diff(device) != 0) | (np.diff(time) > 0))
    kept = DevicePaths(device[fresh], time[fresh], np.clip(points[fresh], area.low, area.high))
    return kept, Visits(visitor, start, end)
