"""The formulas for the mean edge delay (`FORMULAS`), and the beliefs that devices may hold (`BELIEFS`).

Every run reports each formula's prediction, with a label and a verdict. Each formula is also a belief, named
by the formula's `title`.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError, suggest
from mecnet.game.market import Closed, Market, Open, Periodic, Poisson, Rounds
from mecnet.game.numeric import ratio
from mecnet.game.priors import Point
from mecnet.game.theory.claims import Conditions, Label, approximation, exact
from mecnet.game.theory.queues import Queue, Totals
from mecnet.game.transient import rounds
from mecnet.speedup import ONE_CORE

Certificate = Literal["crowding", "queueing"]
"""The kinds of relaxation with which branch and bound can prove an upper bound on the profit: "crowding"
under expected-m, and "queueing" in a Poisson stream."""

_UNCROWDED = exact("every device has a core to itself")


def _uncrowded(market: Market) -> bool:
    return (market.speedup.cores or 0) >= market.devices


class Formula(ABC):
    """A formula for each program's congestion: an offloaded cycle takes 1 + congestion times as long, on
    average, as on an idle core.

    A subclass needs a `title`, `congestion` and `label`. Plans under it are then found by local search. The
    other attributes declare properties of the formula that allow faster methods.
    """

    title: ClassVar[str]
    """The formula's name in prose, and as a belief."""
    blind: ClassVar[bool] = False
    """Whether the formula is only what devices believe, and ignores the real queues. The profit then takes
    the number of tasks from queueing theory's delay, and the plan ignores shared bands and refusals."""
    common = False
    """Whether the CPU slows all programs by the same factor, which is 1 + `contention`."""
    mutual = False
    """Whether all tasks start together and any two delay each other equally. A cycle's slowdown is then 1
    plus the mean number of other tasks that it shares the CPU with."""
    certificate: Certificate | None = None
    costly = False
    """Whether the formula is too slow to use in the search for a plan. The search then uses a quicker
    formula, scaled to match this one."""
    missing: str | None = None
    """Why the formula does not apply to this market, or None if it does."""

    def __init__(self, queue: Queue) -> None:
        self.queue, self.market = queue, queue.market

    @abstractmethod
    def congestion(self, point: Point) -> Floats:
        """Returns each program's congestion (its slowdown at the CPU, minus 1) when tasks offload in the
        shares that `point` gives. It is infinite under overload."""

    @abstractmethod
    def label(self, conditions: Conditions) -> Label:
        """Says whether the formula is exact, a bound or an approximation under these conditions, and why."""

    def contention(self, totals: Totals) -> float:
        """Returns the congestion (the slowdown at the CPU, minus 1), for a formula under which it is the same
        for all programs."""
        raise NotImplementedError(f"{self.title} has no common congestion")

    def envelope(self) -> list[tuple[Market, int]]:
        """Returns simpler markets whose best profit can be certified, each with a factor. Such a profit times
        its factor is an upper bound on this market's."""
        return []

    def delays(self, point: Point) -> Floats:
        """Returns each program's mean edge delay in seconds, or NaN under overload."""
        congestion = self.congestion(point)
        slowdown: Floats = 1 + np.where(np.isinf(congestion), np.nan, congestion)
        return self.queue.workload(point) * slowdown / self.market.cpu


class ExpectedM(Formula):
    """The paper's formula (Theorem 1), in which every other offloaded task shares the CPU throughout, however
    short it is."""

    title = "expected-m"
    blind = common = True

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        linear = self.market.speedup.linear and not isinstance(self.market.process, Closed)
        self.certificate = "crowding" if linear else None

    def contention(self, totals: Totals) -> float:
        others, speedup = self.queue.others * totals.offload, self.market.speedup
        return others / speedup.capacity if speedup.linear else float(speedup.slowdown(1 + others)) - 1

    def envelope(self) -> list[tuple[Market, int]]:
        """Returns two simpler markets, each with the factor that scales its profit to this market's: one with
        a single core as fast as all the cores, and one with a single device. This market's δ is the larger of
        their two δs. The list is empty for a closed stream, or a speed-up other than plain cores."""
        market, cores = replace(self.market, speedup=ONE_CORE), self.market.speedup.cores
        if isinstance(market.process, Closed) or not cores:
            return []
        alone = replace(market, devices=1, cost=market.cost / market.devices)
        return [(replace(market, cpu=market.cpu * cores), 1), (alone, market.devices)]

    def congestion(self, point: Point) -> Floats:
        return np.full(point.offload.size, self.contention(self.queue.totals(point)))

    def label(self, conditions: Conditions) -> Label:
        if not isinstance(self.market.process, Rounds):
            return approximation("it is the formula for rounds, blind to the rate of tasks")
        if conditions.dependence:
            return approximation(conditions.dependence)
        if 1 < (self.market.speedup.cores or 0) >= self.market.devices:
            return _UNCROWDED
        return self.queue.scheduler.expected_m(self.market, conditions)


class Queueing(Formula):
    """The formula for edge delay that queueing theory gives for the market's arrival process and
    scheduler."""

    title = "queueing"

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        market, self._shared = self.market, queue.scheduler.steady is None and not queue.lined
        self.common = self._shared and not queue.bursts
        self.mutual = self._shared and isinstance(market.process, Rounds) and market.speedup.cores == 1
        steady = self.common and isinstance(market.process, Poisson) and queue.places is None
        convex = steady and (market.speedup.linear or market.speedup.cores)
        self.certificate = "queueing" if convex else None

    def contention(self, totals: Totals) -> float:
        return self.queue.stream(totals)

    def congestion(self, point: Point) -> Floats:
        queue, market = self.queue, self.market
        if self.common:
            return np.full(point.offload.size, self.contention(queue.totals(point)))
        sizes = queue.sizes(point.offload)
        if self.mutual:
            return sizes.overlap(queue.others * market.popularity * point.offload)
        return ratio(queue.waits(point), sizes.mean, 0.0)

    def delays(self, point: Point) -> Floats:
        if self._shared:
            return super().delays(point)
        # A task of no cycles can wait too, so the wait is added to the workload, and is not a factor on it.
        waits = self.queue.waits(point)
        return (self.queue.workload(point) + np.where(np.isinf(waits), np.nan, waits)) / self.market.cpu

    def label(self, conditions: Conditions) -> Label:
        market, scheduler = self.market, self.queue.scheduler
        if reason := conditions.dependence or self._departure(conditions):
            return approximation(reason)
        if not isinstance(market.process, Rounds):
            claim = scheduler.in_streams(market, conditions)
            limited = self.queue.places is not None and claim["status"] == "exact"
            return exact("it is processor sharing's steady state, cut off at the limit") if limited else claim
        return _UNCROWDED if _uncrowded(market) else scheduler.in_rounds(market, conditions)

    def _departure(self, conditions: Conditions) -> str | None:
        """Returns why the formula is only an approximation here, even if it is normally exact or a bound for
        this scheduler. Returns None if there is no such reason."""
        queue, process, used = self.queue, self.market.process, conditions.used
        closed, limited = isinstance(process, Closed), queue.places is not None
        smallest = np.array(
            [workload.values[0] for workload in self.market.workloads or ()] or self.market.workload
        )
        scaled = queue.scheduler.steady and (closed or limited)
        reasons = {
            "periodic arrivals have no exact formula": isinstance(process, Periodic),
            "limited channels space the tasks out": queue.channels is not None,
            "a refused device stays away for longer than the formula allows": closed and limited,
            "a task holds its place on its way to the CPU, for a time that is known only in part": limited
            and not conditions.instant,
            "this scheduler's waits are scaled from a Poisson stream with unlimited room": scaled,
            "the workloads of the tasks that offload are known only from a sample": not self.common
            and queue.demand.dependent[used].any(),
            "some tasks have no work": not self._shared and not smallest[used].all(),
        }
        return next((reason for reason, holds in reasons.items() if holds), None)


class Transient(Queueing):
    """The formula that follows tasks through time, as their uploads end and they join the CPU. In a stream
    without a limit on channels it equals `Queueing`."""

    title = "transient"

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        market = self.market
        self._gated = queue.channels is not None or (queue.lined and isinstance(market.process, Rounds))
        self.costly, self.mutual = self._gated or isinstance(market.process, Rounds), False
        if self._gated:
            self.common, self.certificate = False, None
        if market.sharing != "processor":
            self.missing = f"it is a formula for processor sharing, and station.sharing is '{market.sharing}'"
        elif self.costly and market.devices and not market.uploads:
            self.missing = "it needs a sample of the tasks' upload times"

    def congestion(self, point: Point) -> Floats:
        market, queue, followed = self.market, self.queue, None
        if self._gated:
            followed = queue.behind_channels(point).congestion
            if queue.lined and isinstance(market.process, Rounds) and queue.places is None:
                return followed
            # Channels only space tasks out, so the steady state without them caps the delay. The sample of
            # tasks that is followed through the channels ignores limits on devices and admission, and is too
            # short to show that a CPU is overloaded.
            steady = Queueing(queue).congestion(point)
            if not isinstance(market.process, Open) or queue.places is not None:
                return np.minimum(followed, steady)
            return steady if np.isinf(steady[0]) and queue.channel_load(point) < 1 else followed
        if self.costly and market.uploads:
            followed = rounds.congestion(market, market.uploads, point.offload, queue.workload(point))
        return Queueing(queue).congestion(point) if followed is None else followed

    def delays(self, point: Point) -> Floats:
        return Formula.delays(self, point) if self._gated else super().delays(point)

    def label(self, conditions: Conditions) -> Label:
        if self._gated:
            way = "the channels" if self.queue.channels else "the line at the CPU"
            return approximation(conditions.dependence or f"it follows a sample of tasks through {way}")
        if not self.costly or conditions.simultaneous or _uncrowded(self.market):
            return super().label(conditions)
        if self.market.uplink and not conditions.dependence:
            return approximation(
                "it is a corrected mean field, with each upload at its mean time on the band"
            )
        return approximation(conditions.dependence or "it is a corrected mean field, seldom off by over 5%")


FORMULAS: dict[str, type[Formula]] = {"expected_m": ExpectedM, "queueing": Queueing, "transient": Transient}
"""The formulas for edge delay, by their names in `summary.json`."""


class Belief(NamedTuple):
    """Where the δ that devices decide by comes from."""

    formula: type[Formula]
    """The formula that gives δ. Under a measured belief, it is used wherever a pilot run is not possible."""
    measured: bool = False
    """Whether δ comes from an emulation."""


BELIEFS = {formula.title: Belief(formula) for formula in FORMULAS.values()} | {
    "measured": Belief(Queueing, measured=True)
}


def belief_named(name: str) -> Belief:
    """Returns the belief with this name, or raises an error that suggests the known names."""
    if name not in BELIEFS:
        raise InputError(f"unknown belief '{name}'; {suggest(name, BELIEFS)}")
    return BELIEFS[name]
