"""The formulas for the mean edge delay, and the beliefs that devices may hold: one table of each.

A formula in `FORMULAS` is predicted, labelled and judged in every run, and is a belief under its title.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError, suggest
from mecnet.game.claims import Conditions, Label, approximation, bound, exact
from mecnet.game.market import Closed, Open, Rounds
from mecnet.game.priors import Point
from mecnet.game.queues import Queue, Totals

Certificate = Literal["crowding", "queueing"]
"""The relaxations that can bound a profit."""


class Formula(ABC):
    """Gives each program's congestion n, such that an offloaded cycle takes (1 + n)/fᶜ on average.

    A subclass needs a `title`, `congestion` and `label`. Plans under it are then found by local search;
    the other attributes promise more, and open faster methods.
    """

    title: ClassVar[str]
    """Its name in prose, and as a belief."""
    blind: ClassVar[bool] = False
    """Whether it makes no claim to be the real delay, which queueing theory then gives for the profit."""
    common = False
    """Whether one n, `contention`, serves every program."""
    mutual = False
    """Whether n is the overlap of tasks that start together, by which each delays the other equally."""
    certificate: Certificate | None = None

    def __init__(self, queue: Queue) -> None:
        self.queue, self.market = queue, queue.market

    @abstractmethod
    def congestion(self, point: Point) -> Floats:
        """n, when these tasks offload; infinite under overload."""

    @abstractmethod
    def label(self, conditions: Conditions) -> Label:
        """How far it can be trusted."""

    def contention(self, totals: Totals) -> float:
        """The common n."""
        raise NotImplementedError(f"{self.title} has no common congestion")

    def delays(self, point: Point) -> Floats:
        """Each program's mean edge delay; nan where there is none."""
        congestion = self.congestion(point)
        slowdown: Floats = 1 + np.where(np.isinf(congestion), np.nan, congestion)
        return self.queue.workload(point) * slowdown / self.market.cpu


class ExpectedM(Formula):
    """The paper's Theorem 1: every other offloader counts in full, however short its task."""

    title = "expected-m"
    blind = common = True

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        self.certificate = None if isinstance(self.market.process, Closed) else "crowding"

    def contention(self, totals: Totals) -> float:
        return self.queue.others * totals.offload

    def congestion(self, point: Point) -> Floats:
        return np.full(point.offload.size, self.contention(self.queue.totals(point)))

    def label(self, conditions: Conditions) -> Label:
        if not isinstance(self.market.process, Rounds):
            return approximation("it is the formula for rounds, blind to the rate of tasks")
        if conditions.dependence:
            return approximation(conditions.dependence)
        if self.market.sharing == "static":
            return exact("each of the m tasks keeps its part of the CPU to its end")
        return bound("an upper", "under processor sharing no task fares worse than fᶜ/m")


class Queueing(Formula):
    """Queueing theory for the market's own process and scheduler."""

    title = "queueing"

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        self.mutual = isinstance(self.market.process, Rounds)
        self.common = not self.mutual
        self.certificate = "queueing" if isinstance(self.market.process, Open) else None

    def contention(self, totals: Totals) -> float:
        return self.queue.stream(totals)

    def congestion(self, point: Point) -> Floats:
        if self.common:
            return np.full(point.offload.size, self.contention(self.queue.totals(point)))
        return self.queue.rounds(point.offload)

    def label(self, conditions: Conditions) -> Label:
        if conditions.dependence:
            return approximation(conditions.dependence)
        if self.common:
            return exact("it is the steady state of processor sharing")
        if self.market.sharing == "static":
            return bound("a lower", "a static split leaves freed parts of the CPU idle")
        if self.queue.demand.dependent.any():
            return approximation("which workloads are offloaded depends on θ")
        if conditions.simultaneous:
            return exact("all of a round's tasks start together")
        return bound("an upper", "uploads end at different times")


FORMULAS: dict[str, type[Formula]] = {"expected_m": ExpectedM, "queueing": Queueing}
"""By their keys in a summary."""


class Belief(NamedTuple):
    """Where the δ that devices decide by comes from."""

    formula: type[Formula]
    """What gives it, or stands in where nothing can be emulated."""
    measured: bool = False
    """Whether an emulation has the last word."""


BELIEFS = {formula.title: Belief(formula) for formula in FORMULAS.values()} | {
    "measured": Belief(Queueing, measured=True)
}


def belief_named(name: str) -> Belief:
    """The entry of `BELIEFS`, or an error that lists them."""
    if name not in BELIEFS:
        raise InputError(f"unknown belief '{name}'; {suggest(name, BELIEFS)}")
    return BELIEFS[name]
