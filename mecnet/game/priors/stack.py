"""Many programs' tables laid end to end, so that one array operation serves them all."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats, Ints
from mecnet.game.numeric import between, pairs, ratio
from mecnet.game.priors.empirical import Empirical
from mecnet.game.priors.prior import Point

Spans = Mapping[int, tuple[int, int]]
"""For some of a stack's programs, the first and last knots that they may choose."""


class Stack:
    """The tables of several programs. The last axis of every argument runs over those programs."""

    def __init__(self, tables: Sequence[Empirical]) -> None:
        numbers = {table: number for number, table in enumerate(dict.fromkeys(tables))}
        self._tables = list(numbers)
        self._table = np.array([numbers[table] for table in tables])
        lengths = [table.offload.size for table in numbers]
        self._starts = np.append(0, np.cumsum(lengths))
        self._first, self._last = self._starts[self._table], self._starts[self._table + 1] - 1
        self._dependent = np.array([table.dependent for table in tables])
        self._offload = np.concatenate([table.offload for table in numbers])
        self._work = np.concatenate([table.work for table in numbers])
        self._threshold = np.concatenate([table.threshold for table in numbers])
        self._saving = np.concatenate([table.saving for table in numbers])
        owner = np.repeat(np.arange(len(lengths)), lengths)
        self._by_offload, self._by_threshold = pairs(owner, self._offload), pairs(owner, -self._threshold)

    def _segment(self, knot: Ints) -> tuple[Ints, Ints]:
        end = np.minimum(np.maximum(knot, self._first + 1), self._last)
        return end - 1, end

    def _locate(self, offload: Floats) -> tuple[Ints, Ints, Floats]:
        start, end = self._segment(self.knots(offload))
        return start, end, (offload - self._offload[start]) / (self._offload[end] - self._offload[start])

    def at(self, offload: Floats) -> Point:
        start, end, fraction = self._locate(offload)
        work = between(self._work[start], self._work[end], fraction)
        fall = ratio(fraction * self._work[end], work * (self._work[start] > 0), fraction)
        return Point(offload, work, between(self._threshold[start], self._threshold[end], fall))

    def saving(self, offload: Floats) -> Floats:
        start, end, fraction = self._locate(offload)
        return between(self._saving[start], self._saving[end], fraction)

    def share(self, threshold: Floats, tie: Floats) -> Floats:
        if np.all(tie == 1):
            return self._reaching(threshold, "right")
        return between(self._reaching(threshold, "left"), self._reaching(threshold, "right"), tie)

    def _reaching(self, threshold: Floats, side: Literal["left", "right"]) -> Floats:
        """Returns the share of the tasks above the threshold ("left"), or at or above it ("right")."""
        start, end = self._segment(self._by_threshold.searchsorted(pairs(self._table, -threshold), side))
        top = self._threshold[start]
        passed = threshold < top if side == "left" else threshold <= top
        fall = ratio(top - threshold, top - self._threshold[end], passed.astype(float)).clip(0, 1)
        before, after = self._work[start], self._work[end]
        fraction = ratio(fall * before, (fall * before + (1 - fall) * after) * (before > 0), fall)
        return between(self._offload[start], self._offload[end], fraction)

    @cached_property
    def _hulls(self) -> tuple[Ints, NDArray[np.complex128]]:
        """Every hull's knots, each keyed by the slope that follows it."""
        hulls = [table.hull() for table in self._tables]
        owner = np.repeat(np.arange(len(hulls)), [hull.size for hull in hulls])
        knots = np.concatenate(hulls) + self._starts[owner]
        work, inner, falls = self._work[knots], owner[1:] == owner[:-1], np.full(knots.size, np.inf)
        np.divide(-np.diff(work * self._threshold[knots]), np.diff(work), out=falls[:-1], where=inner)
        return knots, pairs(owner, falls)

    def best(self, per_cycle: Floats, per_task: Floats, spans: Spans) -> Point:
        """Returns each program's most profitable knot at these tolls."""
        hull, slopes = self._hulls
        # A toll per task is a toll per cycle only when the workload says nothing about θ.
        tilted = self._dependent & (per_task > 0)
        toll = np.where(tilted, per_cycle, per_cycle + per_task)
        knots = hull[slopes.searchsorted(pairs(self._table, -toll))]
        for program in {*spans, *np.flatnonzero(tilted).tolist()}:
            low, high = spans.get(program) or self.span(program)
            free = int(knots[program])
            if tilted[program]:
                # A toll per task can only move the best knot up the table.
                high = min(high, free) if low <= free else high
            elif free < low:
                # Takings fall from one hull knot to the next on either side of the best.
                beyond = hull[hull.searchsorted(low) :][:1]
                high = min(high, int(beyond[0])) if beyond.size else high
            elif free > high:
                low = max(low, int(hull[hull.searchsorted(high, "right") - 1]))
            else:
                continue
            scan = slice(low, high + 1)
            takings = self._work[scan] * (self._threshold[scan] - per_cycle[program])
            knots[program] = low + (takings - per_task[program] * self._offload[scan]).argmax()
        return Point(self._offload[knots], self._work[knots], self._threshold[knots])

    def span(self, program: int) -> tuple[int, int]:
        """A program's first and last knots."""
        return int(self._first[program]), int(self._last[program])

    def knots(self, offload: Floats) -> Ints:
        """Returns the first knot at which each program reaches this offloading probability."""
        return self._by_offload.searchsorted(pairs(self._table, offload))
