"""A CPU's speed-up curve: how much work it does with n tasks on it. A number of cores is a special case."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mecnet.arrays import Floats, Ints

MOST_LISTED, MOST_CONCURRENT = 1024, 100_000
"""The limits on the length of a listed speed-up curve and on `station.concurrency`. The formulas take time in
proportion to both."""
# The number of cores that stands for no limit. It is finite so that a number of tasks divided by it keeps its
# precision.
_ENDLESS = 2.0**40

Hinges = tuple[tuple[float, float], ...]
"""Pairs of a number of tasks p and a weight w, which stand for the function Σ w·max(n − p, 0) of n."""


@dataclass(frozen=True)
class Speedup:
    """A CPU's speed-up curve φ. With n tasks in service, the CPU does φ(n) cores' worth of work, which they
    share equally. At most `concurrency` tasks are in service.

    `listed` holds φ(1), φ(2), …. Beyond that list, φ(n) is the lesser of `top` and n/(1 + `contention`·(n −
    1)). Make a curve with `of_cores`, `of_list` or `of_contention`. The default is one core.

    A task never has more than one core, so φ(n) ≤ n. A user's list that exceeds this limit is divided by the
    factor `unit`, and the caller must multiply the speed of a core by `unit`.
    """

    top: float = 1.0
    listed: tuple[float, ...] = ()
    contention: float = 0.0
    concurrency: float = math.inf
    unit: float = 1.0
    given: bool = False
    """Whether the user gave a curve, and not a number of cores. The curve may still be min(n, c) for a whole
    number c."""

    @classmethod
    def of_cores(cls, cores: float | None, concurrency: float | None = None) -> Self:
        """Makes the curve φ(n) = min(n, `cores`). If `cores` is None, every task in service has its own
        core."""
        return cls(float(cores or _ENDLESS), concurrency=concurrency or math.inf)

    @classmethod
    def of_list(cls, values: Sequence[float], concurrency: float | None = None) -> Self:
        """Makes the curve from its values φ(1), φ(2), …. The last value holds for any more tasks."""
        unit = max(value / n for n, value in enumerate(values, 1))
        listed = [min(value / unit, n) for n, value in enumerate(values, 1)]
        while len(listed) > 1 and listed[-1] == listed[-2]:
            listed.pop()
        cores = listed == list(range(1, len(listed) + 1))
        return cls(
            float(listed[-1]), () if cores else tuple(listed), 0.0, concurrency or math.inf, unit, True
        )

    @classmethod
    def of_contention(cls, contention: float, concurrency: float | None = None) -> Self:
        """Makes the curve of Amdahl's law, φ(n) = n/(1 + `contention`·(n − 1))."""
        if contention == 1:
            return cls.of_list([1.0], concurrency)
        return cls(
            _ENDLESS, (), contention * (contention * _ENDLESS > 1), concurrency or math.inf, given=True
        )

    def crowding(self, present: Floats | Ints | float) -> Floats:
        """Returns n/φ(n), the seconds that a task in service needs for one core-second of work.

        n is the number of the tasks `present` that are in service. Between whole numbers the result is
        linear.
        """
        n = np.minimum(np.maximum(present, 1.0), self.concurrency)
        beyond: Floats = np.maximum(n / self.top, 1 + self.contention * (n - 1))
        if not self.listed:
            return beyond
        return np.where(n < len(self.listed), np.interp(n, *self._crowdings), beyond)

    @cached_property
    def _crowdings(self) -> tuple[Floats, Floats]:
        counts = np.arange(1.0, len(self.listed) + 1)
        return counts, counts / self.listed

    def slowdown(self, present: Floats | Ints | float) -> Floats:
        """Returns the mean seconds that a task needs for one core-second of work: the number of tasks
        `present`, divided by the work that the CPU then does, in cores. Tasks that wait under the limit on
        concurrency count too."""
        if cores := self.cores:
            return np.asarray(np.maximum(present / cores, 1.0))
        return self.crowding(present) * np.maximum(present / self.concurrency, 1.0)

    def __call__(self, present: Floats | Ints | float) -> Floats:
        """Returns the work that the CPU does with so many tasks present, in cores."""
        if cores := self.cores:
            return np.asarray(np.minimum(present, float(cores)))
        return np.asarray(np.minimum(present, self.concurrency) / self.crowding(present))

    def in_use(self, present: Ints) -> Floats:
        """Returns the cores' worth of the CPU that is busy with n tasks `present`: the highest φ up to n.

        A CPU that does less work because it has too many tasks thus counts as no less busy.
        """
        n = np.minimum(present, min(self.concurrency, len(self.listed) or math.inf))
        if self.listed:
            return np.asarray(np.maximum.accumulate([0.0, *self.listed])[n.astype(np.int64)])
        return np.asarray(np.minimum(n / (1 + min(self.contention, 1.0) * np.maximum(n - 1, 0)), self.peak))

    @cached_property
    def knee(self) -> float:
        """The number of tasks beyond which the CPU's total work stays the same. It may be infinite."""
        return min(len(self.listed) or (math.inf if self.contention else self.top), self.concurrency)

    @cached_property
    def capacity(self) -> float:
        """The work that the CPU does under an endless backlog, in cores. A stream's load must be lower to be
        stable."""
        return float(self(self.knee)) if self.knee < math.inf else 1 / self.contention

    @cached_property
    def peak(self) -> float:
        """The highest speed-up φ, in cores, at which the CPU counts as fully busy. Amdahl's law has no
        highest value, so it is then φ at the limit on concurrency, or φ's asymptote if there is none, and at
        least 1."""
        return max(self.capacity, 1.0) if self.top == _ENDLESS else max(self.listed, default=self.top)

    @cached_property
    def cores(self) -> int | None:
        """The number c such that n tasks get min(n, c) cores, or None if the curve has another shape."""
        return None if self.listed or self.contention else int(self.knee)

    @property
    def linear(self) -> bool:
        """Whether each further task adds the same to `slowdown`, which is then 1 + (n − 1)/`capacity`."""
        return self.cores == 1 or self.knee == math.inf

    @property
    def falls(self) -> bool:
        """Whether the CPU's total work can fall when it has more tasks."""
        return self.contention > 1 or list(self.listed) != sorted(self.listed)

    @property
    def superlinear(self) -> bool:
        """Whether one more task can make each of the others faster."""
        return bool((np.diff(self._crowdings[1]) < -1e-12).any())

    def hinges(self, *, waiting: bool = True) -> Hinges:
        """Returns slowdown(n) − slowdown(1) as a sum of terms w·max(n − p, 0), by their pairs (p, w). If
        `waiting` is false, the tasks that wait under the limit on concurrency are not counted in the
        slowdown."""
        points = np.unique([1, *range(2, len(self.listed)), self.knee, self.concurrency])
        points = points[np.isfinite(points) & (points <= self.concurrency)]
        last = 1 / self.capacity if waiting or self.concurrency == math.inf else 0.0
        weights = np.diff([0.0, *np.diff(self.slowdown(points)) / np.diff(points), last])
        return tuple((p, w) for p, w in zip(points.tolist(), weights.tolist(), strict=True) if abs(w) > 1e-14)

    @property
    def convex(self) -> bool:
        """Whether `slowdown` is convex and never falls as tasks are added. Tasks are then delayed most when
        they all start together."""
        return all(weight > 0 for _, weight in self.hinges())


ONE_CORE, UNLIMITED = Speedup(), Speedup.of_cores(None)


@dataclass(frozen=True, eq=False)
class Speedups:
    """The speed-up curves of many CPUs. Each different curve is stored once in `distinct`, and `kind` gives
    each CPU's index there."""

    distinct: tuple[Speedup, ...]
    kind: Ints

    @classmethod
    def of(cls, speedups: Iterable[Speedup]) -> Self:
        numbers: dict[Speedup, int] = {}
        kind = [numbers.setdefault(speedup, len(numbers)) for speedup in speedups]
        return cls(tuple(numbers), np.array(kind, np.int64))

    def __getitem__(self, cpu: int) -> Speedup:
        return self.distinct[int(self.kind[cpu])]

    def __iter__(self) -> Iterator[Speedup]:
        return map(self.distinct.__getitem__, self.kind.tolist())

    def each(self, figure: Callable[[Speedup], float]) -> Floats:
        """Returns `figure(curve)` for each CPU."""
        return np.array([figure(speedup) for speedup in self.distinct], dtype=float)[self.kind]

    @cached_property
    def capacity(self) -> Floats:
        return self.each(lambda speedup: speedup.capacity)

    @cached_property
    def peak(self) -> Floats:
        return self.each(lambda speedup: speedup.peak)

    def at(self, function: Callable[..., Floats], cpu: Ints, values: Floats | Ints) -> Floats:
        """Returns `function(curve, value)` for each pair of a CPU and a value. `function` is called once for
        each distinct curve, with an array of values."""
        if len(self.distinct) == 1:
            return function(self.distinct[0], values)
        kind, results = self.kind[cpu], np.empty(values.shape)
        for number in np.unique(kind).tolist():
            results[kind == number] = function(self.distinct[number], values[kind == number])
        return results
