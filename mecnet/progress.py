"""Lets long-running work report what it is doing and how far it has come.

Any code may open a `stage`, or loop over `tracked` items. Stages nest, and are not passed as arguments. A
user interface opens `watching`, and reads its list of open stages whenever it likes.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

Progress = Callable[[str, float, float], None]
"""A user's callback. It gets the name of a stage, how much of it is done, and its total."""

_MARK_SECONDS = 0.1
"""The least time in seconds between two samples of a stage's progress."""
_LEAST_SECONDS, _LEAST_MARKS = 1.0, 4
"""The time left is estimated only after a stage's progress was sampled for this long, and this many times."""
_STEADY = 1.5
"""A stage counts as steady if the speeds of its earlier and later halves differ by less than this factor."""


def silent(stage: str, done: float, total: float) -> None:
    """The default progress callback, which does nothing."""


class OpenStage:
    """A piece of work that has begun. `total` is None if its length is unknown."""

    def __init__(
        self, name: str, total: float | None, callback: Progress, clock: Callable[[], float], once: bool
    ) -> None:
        self.name, self.total, self.done, self.once = name, total, 0.0, once
        self._callback, self._clock, self._start = callback, clock, clock()
        self.excluded = 0.0
        """The seconds spent in one-off nested stages, such as compiling. Estimates of the time left ignore
        them."""
        self.gauge: Callable[[], float] | None = None
        """A function that tells how many steps are complete, for work that can go long without reporting.
        The user interface calls it from another thread, so it must only read."""
        self._marks: list[tuple[float, float]] = []

    @property
    def elapsed(self) -> float:
        return self._clock() - self._start

    def advance(self, steps: float = 1) -> None:
        self.reach(self.done + steps)

    def reach(self, done: float, total: float | None = None) -> None:
        """Records that `done` steps are complete, updates the total if one is given, and calls the
        callback."""
        self._record(done)
        self.total = total or self.total
        self._callback(self.name, done, self.total or 0)

    def read_gauge(self) -> None:
        if gauge := self.gauge:
            self._record(max(gauge(), self.done))

    def _record(self, done: float) -> None:
        now = self.elapsed - self.excluded
        then, before = self._marks[-1] if self._marks else (-_MARK_SECONDS, 0.0)
        if done > max(before, self.done) and now - then >= _MARK_SECONDS:
            self._marks.append((now, done))
        self.done = done

    def seconds_left(self) -> float | None:
        """Estimates the time left, or returns None unless the pace has been steady up to now.

        The first step does not count, since it bears the costs of starting.
        """
        marks, now = self._marks[:], self.elapsed - self.excluded
        if not self.total or len(marks) < _LEAST_MARKS or marks[-1][0] - marks[0][0] < _LEAST_SECONDS:
            return None
        (start, first), (middle, half), (latest, done) = marks[0], marks[len(marks) // 2], marks[-1]
        earlier, later = (middle - start) / (half - first), (latest - middle) / (done - half)
        stalled = now - latest > 3 * (latest - start) / (len(marks) - 1)
        left = (self.total - done) * later - (now - latest)
        steady = 1 / _STEADY < later / earlier < _STEADY
        return left if steady and not stalled and left > 0 else None


_watch: ContextVar[tuple[list[OpenStage], Callable[[], float]]] = ContextVar("watch")


@contextmanager
def watching(clock: Callable[[], float] = time.monotonic) -> Iterator[list[OpenStage]]:
    """Yields a list that always holds this thread's open stages, the outermost first."""
    stages: list[OpenStage] = []
    token = _watch.set((stages, clock))
    try:
        yield stages
    finally:
        _watch.reset(token)


@contextmanager
def stage(
    name: str, total: float | None = None, callback: Progress = silent, *, once: bool = False
) -> Iterator[OpenStage]:
    """Marks a block, or as a decorator a function, as a stage of the work.

    Args:
        name: What is being done, such as "Solving".
        total: The number of steps, if it is known. A mere limit on them would give a false estimate.
        callback: Is told of the start and of every step.
        once: The work will not recur, like compiling, so it says nothing of the pace of the stages around it.
    """
    stages, clock = _watch.get(([], time.monotonic))
    stages.append(opened := OpenStage(name, total, callback, clock, once))
    try:
        opened.reach(0)
        yield opened
    finally:
        stages.remove(opened)
        if once and not any(outer.once for outer in stages):
            for outer in stages:
                outer.excluded += opened.elapsed


def tracked(
    items: Iterable[T], name: str, total: float | None = None, callback: Progress = silent
) -> Iterator[T]:
    """Yields the items as the steps of a stage. The total is their number by default, if they have one."""
    with stage(name, len(items) if total is None and isinstance(items, Sized) else total, callback) as opened:
        for item in items:
            yield item
            opened.advance()
