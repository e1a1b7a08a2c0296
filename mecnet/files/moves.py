"""Reads how devices move, from a mobility file in any supported format."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.errors import InputError
from mecnet.files.archives import members
from mecnet.files.clock import FileClock
from mecnet.files.positions import Area, Positions
from mecnet.files.source import Hints, Source, decode, glimpse
from mecnet.files.tables.headers import Columns
from mecnet.files.tables.names import in_natural_order
from mecnet.files.tables.times import coarse_step
from mecnet.files.tracks.bonnmotion import is_bonnmotion, read_bonnmotion
from mecnet.files.tracks.fixes import Fixes
from mecnet.files.tracks.folders import read_logs
from mecnet.files.tracks.logs import move_spec, read_log
from mecnet.files.tracks.ns2 import NS2_SIGN, read_ns2
from mecnet.files.tracks.sumo import is_fcd_xml, read_fcd_xml, stream_fcd_csv
from mecnet.files.visits import DevicePaths, Visits, cut_paths, whole_stays
from mecnet.files.wording import counted, describe_span
from mecnet.notes import Note
from mecnet.units import in_full

_LONG_GAP = 3600
_METRES_IN_A_DEGREE = 111_195


@dataclass(frozen=True)
class Moves:
    """The devices' positions over time, sorted by device and then by time. `device` indexes `names`.

    `begins` is the time of the file's first row, even if that row lies outside `network.area`.
    """

    names: tuple[str, ...]
    device: Ints
    time: Floats
    positions: Positions
    visits: Visits
    begins: float
    warnings: tuple[str, ...]
    clock: FileClock = field(default_factory=FileClock)
    reading: str = ""

    @property
    def presence(self) -> Floats:
        """An array with a row for each device: the first and the last time at which it exists. The first is
        -inf if the device exists before the file starts, and the last is inf if it exists after the file
        ends."""
        return self.visits.whole

    def from_time(self, start: float) -> "Moves":
        """Returns the same moves, with their times counted from `start`."""
        clock, visits = replace(self.clock, zero=self.clock.zero + start), self.visits.from_time(start)
        return replace(self, time=self.time - start, visits=visits, begins=self.begins - start, clock=clock)


def _read_fixes(source: Source, hints: Hints, columns: Columns, area: Area | None) -> Fixes:
    if (files := members(source)) is not None:
        return read_logs(source.name, files, hints, columns, area)
    start, spec = glimpse(source), move_spec(columns)
    fixes = None
    if is_fcd_xml(start):
        fixes = read_fcd_xml(source, hints)
    elif re.search(NS2_SIGN, start):
        fixes = read_ns2(source.name, decode(source, hints), hints)
    elif not spec.numbered and is_bonnmotion(start):
        fixes = read_bonnmotion(source.name, decode(source, hints), hints)
    elif not spec.numbered and not any(wanted in start for wanted in spec.chosen.values()):
        fixes = stream_fcd_csv(source, hints, start)
    return fixes or read_log(source, hints, columns, area)


def _in_order(fixes: Fixes) -> tuple[tuple[str, ...], DevicePaths]:
    """Returns the devices' names and their paths, sorted by device and time. Of a device's fixes (recorded
    positions) that share a time, only the first is kept."""
    names, device = in_natural_order(fixes.names, fixes.device)
    # Simulators write their rows in order of time, so a stable sort by device is then enough.
    if (np.diff(fixes.time) >= 0).all():
        order = np.argsort(device.astype(np.uint16) if len(names) <= 2**16 else device, kind="stable")
    else:
        order = np.lexsort((fixes.time, device))
    device, time = device[order], fixes.time[order]
    repeats = (np.diff(device) == 0) & (np.diff(time) == 0)
    if repeats.any():
        _check_repeats(fixes, order, repeats)
        kept = np.append(True, ~repeats)
        order, device, time = order[kept], device[kept], time[kept]
    if len(names) == len(time) > 2 and np.ptp(time) and not fixes.steps:
        fixes.warnings.append(
            f"{fixes.name}: every row has another device, so none moves; "
            "if those are the rows' own numbers, name the devices' column in network.columns"
        )
    return names, DevicePaths(device, time, fixes.positions.points[order])


def read_moves(source: Source, hints: Hints, columns: Columns, area: Area | None = None) -> Moves:
    fixes = _read_fixes(source, hints, columns, area)
    names, paths = _in_order(fixes)
    visits, begins = whole_stays(paths, fixes.steps, fixes.lasting), float(paths.time.min())
    if area:
        whole = replace(fixes.positions, points=paths.points)
        inside = area.contains(fixes.name, whole)
        if not (cut := cut_paths(paths, visits, area, inside)):
            raise area.missed(fixes.name, whole)
        paths, visits = cut
        left, device = np.unique(visits.device, return_inverse=True)
        if not inside.all():
            fixes.warnings.append(
                Note(
                    f"{fixes.name}: {len(left):,} of {len(names):,} devices come into network.area, "
                    "and exist only while they are in it"
                )
            )
        names, visits = tuple(names[code] for code in left.tolist()), replace(visits, device=device)
        paths = paths._replace(device=np.searchsorted(left, paths.device))
    if fixes.clock.kind != "seconds":
        _check_gaps(fixes, paths, visits)
    positions, warnings = replace(fixes.positions, points=paths.points), tuple(dict.fromkeys(fixes.warnings))
    units = fixes.units or f"times in s, positions in {'degrees' if positions.geographic else 'm'}"
    reading = (
        f"{fixes.name}: {counted(len(paths.time), 'position')} of {counted(len(names), 'device')} "
        f"over {describe_span(float(np.ptp(paths.time)))}; {units}"
    )
    return Moves(names, paths.device, paths.time, positions, visits, begins, warnings, fixes.clock, reading)


def _check_gaps(fixes: Fixes, paths: DevicePaths, visits: Visits) -> None:
    """Warns if devices spend much of their time in gaps of over an hour between fixes (recorded positions),
    as when a GPS receiver is off at night. A device moves in a straight line during a gap."""
    gaps = np.where(np.diff(paths.device) == 0, np.diff(paths.time), 0)
    rows = np.flatnonzero(gaps > _LONG_GAP)
    rows = rows[visits.cover(paths.device[rows], paths.time[rows] + gaps[rows] / 2)]
    if 0 < len(rows) < len(gaps) / 10:
        share = gaps[rows].sum() / visits.seconds(paths.time.min(), paths.time.max()).sum()
        if share > 0.1:
            fixes.warnings.append(
                f"{fixes.name}: devices spend {share:.0%} of their time in gaps of over an hour "
                "between rows, where they move straight on and send tasks"
            )


def _check_repeats(fixes: Fixes, order: Ints, repeats: Bools) -> None:
    """Warns of fixes (recorded positions) that have the same device and time, as when a GPS receiver logs
    twice in a second. `order` sorts the fixes by device and time, and `repeats[i]` marks that sorted fix i +
    1 repeats fix i.

    If many such fixes lie far apart, they must belong to different devices, and the file is refused.
    """
    earlier, later = order[:-1][repeats], order[1:][repeats]
    points = fixes.positions.points
    offset = points[later] - points[earlier]
    if fixes.positions.geographic:
        offset[:, 1] = ((offset[:, 1] + 180) % 360 - 180) * np.cos(np.radians(points[later, 0]))
        offset *= _METRES_IN_A_DEGREE
    apart = np.hypot(*offset.T)

    def where(index: int) -> str:
        return f"{in_full(fixes.time[index])} s" if fixes.rows is None else f"row {fixes.rows[index]}"

    step = coarse_step(fixes.time + fixes.clock.zero) if fixes.clock.kind != "seconds" else None
    cut = (
        f". The timestamps are whole {step[1]}, as if a spreadsheet had cut them"
        if step and step[0] > 1
        else ""
    )
    measured = fixes.positions.geographic or fixes.clock.kind != "seconds"
    # A real GPS log has a few fixes that are far off, but not one in a hundred. A simulated log has none.
    far = apart > ((1000 if fixes.attributed else 100) if measured else 0)
    if not fixes.published and far.sum() > (len(order) / 100 if measured else 0):
        one, other = int(earlier[far.argmax()]), int(later[far.argmax()])
        mend = "delete one of the rows or change its time"
        if not fixes.attributed:
            mend = (
                "if the rows are of several devices, head their column 'device' or name it in network.columns"
            )
        raise InputError(
            f"{fixes.name}, {where(other)}: '{fixes.names[fixes.device[one]]}' is elsewhere at the same time"
            + ("" if fixes.rows is None else f" in {where(one)}")
            + f"; {mend}{cut}"
        )
    at = int(later[apart.argmax()])
    spread = f", up to {apart.max():,.0f} m away" if apart.any() else ""
    fixes.warnings.append(
        f"{fixes.name}: {len(later):,} row(s) repeat a device's time{spread}, and the first of each counts; "
        f"one is of '{fixes.names[fixes.device[at]]}' at {where(at)}{cut}"
    )
