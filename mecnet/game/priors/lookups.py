"""Compiled look-ups in the tables of many programs' sampled priors, which are concatenated into one array.

That array, `knots`, has a row for each quantity, such as the threshold of θ, and a column for each tabulated
point (a knot). `spans` gives each program's first and last columns. Each function reads its inputs from the
first rows of `values` and writes its results to the remaining rows. `values` has a column for each program,
and may repeat that set of columns to make several queries at once.
"""

from mecnet.arrays import Bools, Floats, Ints
from mecnet.compiled import compiled, inlined

OFFLOAD, WORK, THRESHOLD, SAVING = range(4)


@inlined
def _first(knots: Floats, row: int, sign: float, low: int, high: int, value: float, beyond: bool) -> int:
    """Finds by bisection the first index from `low` to `high` at which `knots[row]` reaches `value`, or
    strictly passes it if `beyond` is set. Returns `high` + 1 if there is none. `sign` is 1 for a rising row
    and -1 for a falling one."""
    high += 1
    while low < high:
        middle = (low + high) >> 1
        if sign * knots[row, middle] < sign * value or (beyond and knots[row, middle] == value):
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _between(knots: Floats, row: int, end: int, fraction: float) -> float:
    """Interpolates `knots[row]` linearly, `fraction` of the way from column `end` - 1 to column `end`. It is
    exact at both ends."""
    before, after = knots[row, end - 1], knots[row, end]
    return float(after if fraction >= 1 else before + fraction * (after - before))


@compiled
def points_at(knots: Floats, spans: Ints, values: Floats) -> None:
    """Interpolates the priors' tables, `knots`, at each offloading probability in the first row of `values`.
    Writes to the other rows the share of the cycles offloaded, the lowest θ offloaded, the time saved per
    cycle, and the first column of `knots` that reaches the probability. `spans` has each program's first and
    last columns."""
    for i in range(values.shape[1]):
        first, last, offload = spans[i % len(spans), 0], spans[i % len(spans), 1], values[OFFLOAD, i]
        reached = _first(knots, OFFLOAD, 1.0, first, last, offload, False)
        end = min(max(reached, first + 1), last)
        fraction = (offload - knots[OFFLOAD, end - 1]) / (knots[OFFLOAD, end] - knots[OFFLOAD, end - 1])
        work = _between(knots, WORK, end, fraction)
        fall = fraction * knots[WORK, end] / work if work > 0 and knots[WORK, end - 1] > 0 else fraction
        values[WORK, i], values[THRESHOLD, i] = work, _between(knots, THRESHOLD, end, fall)
        values[SAVING, i], values[SAVING + 1, i] = _between(knots, SAVING, end, fraction), reached


@compiled
def sums_at(knots: Floats, spans: Ints, programs: Ints, values: Floats) -> None:
    """Interpolates each listed program's table at its offloading probability, which is in the first row of
    `values`. The tables lie side by side in `knots`, and `spans[i]` gives the first and last columns of
    `programs[i]`. Every further row of `knots` is interpolated into the same row of `values`. Other programs'
    values are left unchanged."""
    for i, j in enumerate(programs):
        first, last, offload = spans[i, 0], spans[i, 1], max(values[OFFLOAD, j], 0.0)
        end = min(max(_first(knots, OFFLOAD, 1.0, first, last, offload, False), first + 1), last)
        fraction = (offload - knots[OFFLOAD, end - 1]) / (knots[OFFLOAD, end] - knots[OFFLOAD, end - 1])
        for row in range(1, len(knots)):
            values[row, j] = _between(knots, row, end, fraction)


@inlined
def _reaching(knots: Floats, first: int, last: int, threshold: float, ties: bool) -> float:
    """Returns the share of a program's tasks whose θ is above the threshold, or with `ties` at least equal to
    it. The program's prior is tabulated in the columns `first` to `last` of `knots`."""
    end = min(max(_first(knots, THRESHOLD, -1.0, first, last, threshold, ties), first + 1), last)
    top, bottom = knots[THRESHOLD, end - 1], knots[THRESHOLD, end]
    if top > bottom:
        fall = min(max((top - threshold) / (top - bottom), 0.0), 1.0)
    else:
        fall = 1.0 if threshold < top or (ties and threshold == top) else 0.0
    before, after = knots[WORK, end - 1], knots[WORK, end]
    fraction = fall * before / (fall * before + (1 - fall) * after) if before > 0 else fall
    return _between(knots, OFFLOAD, end, fraction)


@compiled
def shares_at(knots: Floats, spans: Ints, values: Floats) -> None:
    """Looks up offloading probabilities in the priors' tables, `knots`, and writes them to the third row of
    `values`. Its first row has thresholds of θ, and its second the chance that a task exactly at the
    threshold offloads."""
    for i in range(values.shape[1]):
        first, last = spans[i % len(spans), 0], spans[i % len(spans), 1]
        share = _reaching(knots, first, last, values[0, i], True)
        if values[1, i] < 1:
            above = _reaching(knots, first, last, values[0, i], False)
            share = above + values[1, i] * (share - above)
        values[2, i] = share


@inlined
def _takings(knots: Floats, knot: int, per_cycle: float, per_task: float) -> float:
    return float(knots[WORK, knot] * (knots[THRESHOLD, knot] - per_cycle) - per_task * knots[OFFLOAD, knot])


@compiled
def best_knots(
    knots: Floats, spans: Ints, hull: Ints, falls: Floats, hull_spans: Ints, dependent: Bools, values: Floats
) -> None:
    """Finds each program's most profitable point among its columns `spans` of the priors' tables, `knots`.
    The first two rows of `values` have the station's costs per offloaded cycle and task. Writes the point's
    shares of tasks and cycles offloaded, and its threshold of θ, to the other rows.

    `hull` has the corners of each revenue curve's concave hull, `falls` the negated slope after each, and
    `hull_spans` each program's first and last corners.
    """
    for j in range(len(spans)):
        low, high, per_cycle, per_task = spans[j, 0], spans[j, 1], values[0, j], values[1, j]
        # A cost per task can be treated as a cost per cycle only if θ does not depend on the workload.
        tilted = dependent[j] and per_task > 0
        toll = per_cycle if tilted else per_cycle + per_task
        corner = _first(falls, 0, 1.0, hull_spans[j, 0], hull_spans[j, 1], -toll, False)
        free = hull[corner]
        if tilted:
            # A cost per task can only move the best knot towards less offloading.
            high = min(high, free) if low <= free else high
        elif free < low:
            # The hull's best corner is outside the allowed columns. Profit falls from corner to corner away
            # from it, so the search can end at the nearest allowed corner.
            while corner < hull_spans[j, 1] and hull[corner] < low:
                corner += 1
            high = min(high, hull[corner]) if hull[corner] >= low else high
        elif free > high:
            while hull[corner] > high:
                corner -= 1
            low = max(low, hull[corner])
        else:
            low = high = free
        best = low
        for knot in range(low + 1, high + 1):
            if _takings(knots, knot, per_cycle, per_task) > _takings(knots, best, per_cycle, per_task):
                best = knot
        for row in (OFFLOAD, WORK, THRESHOLD):
            values[2 + row, j] = knots[row, best]


@compiled
def spans_between(knots: Floats, spans: Ints, values: Floats) -> None:
    """Finds each program's first and last columns of the priors' tables, `knots`, that lie between two points
    of its demand curve. If there is none, the last comes before the first.

    The first four rows of `values` give each point's offloading probability and threshold of θ, the point
    with less offloading first. The last two receive the result.
    """
    for j in range(len(spans)):
        first, last = spans[j, 0], spans[j, 1]
        values[4, j] = max(
            _first(knots, OFFLOAD, 1.0, first, last, values[0, j], False),
            _first(knots, THRESHOLD, -1.0, first, last, values[1, j], False),
        )
        values[5, j] = -1 + min(
            _first(knots, OFFLOAD, 1.0, first, last, values[2, j], True),
            _first(knots, THRESHOLD, -1.0, first, last, values[3, j], True),
        )
