"""Aligns the times of a task trace and a mobility file with the run's clock."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mecnet.files.moves import Moves
from mecnet.files.traces import Trace
from mecnet.scenario.inputs import Inputs
from mecnet.scenario.layout import Layout
from mecnet.scenario.schema import MobilityTable

_OFFSET = "set mobility.offset to how long after the moves' first row the run starts"


def _start_of_run(moves: Moves, trace: Trace | None, offset: float | None, warnings: list[str]) -> float:
    """Returns the time on the clock of `moves` at which the run starts. If `offset` (`mobility.offset`) is
    given, the run starts that long after the mobility file's first row. Otherwise it starts at the arrival of
    the trace's first task, or at 0 if there is no trace on a comparable clock."""
    first, last = moves.begins, float(moves.time.max())
    if offset is not None:
        return first + offset
    if trace is None or first == last:
        return 0.0
    if not trace.clock.compares_with(moves.clock):
        warnings.append(
            f"The trace is in {trace.clock.kind} and the moves are in {moves.clock.kind}, "
            f"so each starts on its own; to choose otherwise, {_OFFSET}."
        )
        return 0.0
    start = trace.clock.zero - moves.clock.zero
    if moves.clock.dated and max(start - last, first - start - float(trace.time[-1])) > 86400:
        warnings.append(
            "The trace and the moves are days apart, so each starts on its own; "
            f"to choose otherwise, {_OFFSET}."
        )
        return 0.0
    if trace.clock.kind != moves.clock.kind:
        warnings.append(
            "Of the trace and the moves, only one has a time zone; the other is taken to be in UTC."
        )
    return start


def on_one_clock(
    layout: Layout, trace: Trace | None, mobility: MobilityTable | None, inputs: Inputs
) -> Layout:
    """Returns the layout with the times of its devices' moves and presence counted from the run's start."""
    if (given := layout.moves) is None or mobility is None:
        return layout
    start = _start_of_run(given, trace, mobility.offset, inputs.warnings)
    moves = inputs.derived(given, start, lambda: given.from_time(start)) if start else given
    listed = mobility.presence == "listed" and bool(np.isfinite([moves.visits.start, moves.visits.end]).any())
    return replace(layout, moves=moves, presence=moves.presence if listed else None)


def clock_warnings(layout: Layout, trace: Trace | None, duration: float) -> Iterator[str]:
    """Yields warnings if the run, or a trace's tasks, cover times for which `mobility.file` has no
    positions."""
    if layout.moves is None or len(layout.moves.time) == len(layout.home):
        return
    first, last = float(layout.moves.time.min()), float(layout.moves.time.max())
    if first >= duration or last <= 0:
        yield (
            f"The moves are from {first:,.0f} to {last:,.0f} s of a run of {duration:,.0f} s, "
            f"so nothing moves in it; {_OFFSET}."
        )
    elif first > duration / 10 and np.isinf(layout.moves.presence[:, 0]).any():
        yield f"The moves start at {first:,.0f} s, and until then their first devices stand still; {_OFFSET}."
    elif layout.presence is not None and last < 0.9 * duration and np.isinf(layout.presence[:, 1]).any():
        yield f"The moves end at {last:,.0f} s, and their last devices stay on where they are."
    if trace is not None and trace.device is not None and layout.visits:
        absent = int((~layout.visits.cover(trace.device, trace.time)).sum())
        if absent:
            yield (
                f"{absent:,} of the trace's tasks come before their device's first row in the moves, after "
                "its last, or while it is outside network.area; they are kept all the same."
            )
