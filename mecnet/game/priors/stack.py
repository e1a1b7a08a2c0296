"""The tables of many programs' sampled priors, concatenated so that one call looks up all of them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.priors import lookups
from mecnet.game.priors.empirical import Empirical
from mecnet.game.priors.prior import Point

Spans = Mapping[int, tuple[int, int]]
"""Limits the prices of some programs. For each, it has the first and last indices in the priors' concatenated
tables that may be chosen."""


def spans_of(lengths: list[int]) -> Ints:
    """Returns the first and last index of each piece, when pieces of these lengths are concatenated."""
    ends = np.cumsum(lengths)
    return np.column_stack([ends - lengths, ends - 1])


class Stack:
    """The sampled priors of several programs, in one table. The last axis of every argument runs over those
    programs."""

    def __init__(self, tables: Sequence[Empirical]) -> None:
        numbers = {table: number for number, table in enumerate(dict.fromkeys(tables))}
        self._tables, self._table = list(numbers), np.array([numbers[table] for table in tables])
        self._table_spans = spans_of([table.offload.size for table in numbers])
        self._spans = self._table_spans[self._table]
        self._dependent = np.array([table.dependent for table in tables])
        columns = zip(*(table.columns for table in numbers), strict=True)
        self._knots = np.array([np.concatenate(column) for column in columns])

    def _look_up(self, lookup: Callable[..., None], answers: int, *arguments: Floats | float) -> Floats:
        """Runs a compiled look-up on the priors' tables. Returns an array with a row for each of the
        `arguments`, and then `answers` rows of results."""
        values = np.empty((len(arguments) + answers, *np.shape(arguments[0])))
        for row, argument in enumerate(arguments):
            values[row] = argument
        lookup(self._knots, self._spans, values.reshape(len(values), -1))
        return values

    def at(self, offload: Floats) -> Point:
        values = self._look_up(lookups.points_at, 4, offload)
        return Point(offload, values[lookups.WORK], values[lookups.THRESHOLD])

    def saving(self, offload: Floats) -> Floats:
        saving: Floats = self._look_up(lookups.points_at, 4, offload)[lookups.SAVING]
        return saving

    def knots(self, offload: Floats) -> Ints:
        """Returns, for each program, the index of the first point of its prior that reaches this offloading
        probability. Indices count through the concatenated tables of all priors."""
        reached: Floats = self._look_up(lookups.points_at, 4, offload)[-1]
        return reached.astype(np.int64)

    def share(self, threshold: Floats, tie: Floats | float) -> Floats:
        share: Floats = self._look_up(lookups.shares_at, 1, threshold, tie)[-1]
        return share

    def span(self, program: int) -> tuple[int, int]:
        """Returns the first and last indices of a program's prior in the concatenated tables of all
        priors."""
        return int(self._spans[program, 0]), int(self._spans[program, 1])

    @cached_property
    def _hulls(self) -> tuple[Ints, Floats, Ints]:
        """The corners of the concave hulls of all priors' revenue curves, the negated slope after each
        corner, and each program's first and last corners."""
        hulls = [table.hull() for table in self._tables]
        lengths = [hull.size for hull in hulls]
        knots, spans = np.concatenate(hulls) + self._table_spans[:, 0].repeat(lengths), spans_of(lengths)
        work, falls = self._knots[lookups.WORK, knots], np.empty((1, knots.size))
        with np.errstate(divide="ignore", invalid="ignore"):
            falls[0, :-1] = -np.diff(work * self._knots[lookups.THRESHOLD, knots]) / np.diff(work)
        falls[0, spans[:, 1]] = np.inf
        return knots, falls, spans[self._table]

    def _best(self, per_cycle: Floats | float, per_task: Floats, spans: Ints) -> Point:
        values = np.empty((5, len(spans)))
        values[0], values[1] = per_cycle, per_task
        lookups.best_knots(self._knots, spans, *self._hulls, self._dependent, values)
        return Point(values[2], values[3], values[4])

    def best(self, per_cycle: Floats, per_task: Floats, spans: Spans) -> Point:
        """Returns the most profitable point of each program's tabulated demand curve, if the station bears
        these costs per offloaded cycle and task. `spans` confines some programs to a range of the table's
        indices."""
        allowed = self._spans.copy()
        for program, span in spans.items():
            allowed[program] = span
        return self._best(per_cycle, per_task, allowed)

    def best_between(self, few: Point, many: Point) -> Callable[[float, Floats], Point]:
        """Returns a function from the station's costs per offloaded cycle and task to each program's most
        profitable point between `few` and `many` on its demand curve, both included."""
        ends = few.offload, few.threshold, many.offload, many.threshold
        spans = np.ascontiguousarray(self._look_up(lookups.spans_between, 2, *ends)[4:].T, np.int64)
        empty, programs = spans[:, 0] > spans[:, 1], np.arange(len(spans))
        spans[empty] = self._spans[empty, :1]
        options = np.array([few, many, few])

        def best(per_cycle: float, per_task: Floats) -> Point:
            np.copyto(options[2], self._best(per_cycle, per_task, spans), where=~empty)
            takings = options[:, 1] * (options[:, 2] - per_cycle) - per_task * options[:, 0]
            return Point(*options[takings.argmax(axis=0), :, programs].T)

        return best
