"""A market under one belief about edge delay, and what any offloading probabilities earn in it."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.formulas import belief_named
from mecnet.game.market import Market, Open
from mecnet.game.numeric import ratio
from mecnet.game.priors import Point
from mecnet.game.priors.stack import Spans
from mecnet.game.queues import Queue, Totals

_BUSY = 0.95


@dataclass(frozen=True, eq=False)
class Outcome:
    """A cache and prices, with the devices' equilibrium at them."""

    cached: Bools
    offload: Floats
    price: Floats
    """Meaningful for cached programs only."""
    delta: Floats
    profit: float
    settled: bool = True
    """False if the search for the equilibrium gave up."""


def best_of(*outcomes: Outcome) -> Outcome:
    """The most profitable; the first, among equals."""
    return max(outcomes, key=lambda outcome: outcome.profit)


@dataclass(frozen=True)
class Found:
    """The best outcome of a search, and how the search ended."""

    outcome: Outcome
    bound: float | None = None
    """A proven limit on the profit of any outcome."""
    steps: int = 0
    converged: bool = True
    warnings: tuple[str, ...] = ()
    explained: bool = False
    """Whether `warnings` already says why the search did not converge."""


class Tolls(NamedTuple):
    """What more offloading costs the station at the margin."""

    per_cycle: Floats
    per_task: float = 0.0
    rebate: float = 0.0
    """For each second that a device saves: in a closed process it comes back sooner with another task."""


class Game:
    """Devices believe that a cycle takes δ = (1 + scale·n)/fᶜ, with n from the belief's formula."""

    def __init__(self, market: Market, belief: str) -> None:
        self.market = market
        self.queue = Queue(market)
        self.demand = self.queue.demand
        self.formula = belief_named(belief).formula(self.queue)
        self.floor = 1 / market.cpu
        """δ on an idle CPU."""
        self.scale: Floats = np.ones(market.popularity.size)
        self._scaled = False
        self._per_cycle = ratio(self.scale, market.workload, 1.0)

    def scaled(self, scale: Floats) -> Self:
        """The same game with each program's congestion multiplied, to imitate measurements."""
        game = copy.copy(self)
        game.scale, game._scaled = scale, True
        return game

    @property
    def common(self) -> bool:
        """Whether one n serves every program."""
        return self.formula.common

    @property
    def certifiable(self) -> bool:
        """Whether one δ follows from one sum over the programs, and the number of tasks is fixed."""
        return self.formula.certificate is not None and not self._scaled

    @cached_property
    def multimodal(self) -> bool:
        """Whether some table has atoms or dents big enough to give the profit several peaks."""
        return any(not table.regular or table.samples < 1000 for table in self.demand.tables.values())

    def contention(self, totals: Totals) -> float:
        """The common n."""
        if self._scaled and isinstance(self.market.process, Open):
            # A run of finite length measures finite delays even under overload, so follow the tangent.
            load = self.queue.load(totals)
            if load > _BUSY:
                return (_BUSY + (load - _BUSY) / (1 - _BUSY)) / (1 - _BUSY)
        return self.formula.contention(totals)

    def delta(self, point: Point, totals: Totals | None = None) -> Floats:
        if not self.common:
            # An unused program's δ is that of the first tasks that would offload, or it would jump at 0.
            if not point.offload.all():
                point = self.demand.at(np.maximum(point.offload, 1e-200))
            return self.floor * (1 + self.scale * self.formula.congestion(point))
        return self.floor * (1 + self.scale * self.contention(totals or self.queue.totals(point)))

    def outcome(
        self, cached: Bools, offload: Floats, price: Floats | None = None, delta: Floats | None = None
    ) -> Outcome:
        """What these probabilities earn: at the given prices, or else at the highest that cause them."""
        point = self.demand.at(offload)
        totals = self.queue.totals(point)
        if delta is None:
            delta = self.delta(point, totals)
        if math.isinf(delta[0]):
            return Outcome(cached, offload, np.zeros(offload.size), delta, -math.inf)
        if price is None:
            price = point.threshold - delta
        cycles = self.queue.cycles * point.work
        # Devices that hold the expected-m belief still wait as long as queueing theory says.
        tasks = self.queue.tasks(totals, None if self.formula.blind else float(cycles @ delta))
        return Outcome(cached, offload, price, delta, tasks * float(cycles @ price) - self.cost(cached))

    def without_losses(self, outcome: Outcome) -> Outcome:
        """The outcome with no offloading where it would take a negative price."""
        losing = (outcome.price < 0) & (outcome.offload > 0)
        return self.outcome(outcome.cached, outcome.offload * ~losing) if losing.any() else outcome

    def cost(self, cached: Bools) -> float:
        return float(self.market.cost @ cached)

    def idle(self, cached: Bools | None = None) -> Outcome:
        """Nobody offloads."""
        nothing = np.zeros(self.scale.size)
        return self.outcome(nothing > 0 if cached is None else cached, nothing, nothing)

    @cached_property
    def ceiling(self) -> Floats:
        """The most that each program could add to the profit: its worth on an idle CPU, if it fits at all."""
        tasks = self.queue.tasks(Totals(0.0, 0.0, math.inf))
        worth = self.worth(self.respond(self.floor, 0.0), self.floor, 0.0, tasks)
        return np.where(self.market.size <= self.market.room, np.maximum(worth, 0.0), 0.0)

    @cached_property
    def interchangeable(self) -> Ints:
        """A label for each program, shared by those that are interchangeable."""
        market = self.market
        labels: dict[object, int] = {}
        columns = (market.popularity, market.workload, market.size, market.cost)
        rows = zip(market.priors, *(column.tolist() for column in columns), strict=True)
        return np.array([labels.setdefault(row, len(labels)) for row in rows])

    def tolls(self, point: Point) -> Tolls:
        totals = self.queue.totals(point)
        delta = self.delta(point, totals)
        if self.formula.mutual:
            # Overlap is mutual: a task delays the others by as much as they delay it.
            return Tolls(2 * delta - self.floor)
        if totals.work <= 0 or math.isinf(delta[0]):
            return Tolls(delta)
        cycles = self.queue.cycles * point.work
        takings, scale = float(cycles @ point.threshold), float(cycles @ self.scale) / totals.work

        def revenue(totals: Totals) -> tuple[float, float]:
            waiting = totals.work * self.floor * (1 + scale * self.contention(totals))
            tasks = self.queue.tasks(totals, None if self.formula.blind else waiting)
            return tasks * (takings - waiting), tasks

        now, tasks = revenue(totals)

        def loss(name: str) -> float:
            step = 1e-6 * getattr(totals, name)
            if step <= 0 or tasks <= 0:
                return 0.0
            less = totals._replace(**{name: getattr(totals, name) - step})
            return float((revenue(less)[0] - now) / (step * tasks))

        own = delta - float(cycles @ delta) / totals.work
        per_task = loss("offload") if self.formula.blind else 0.0
        return Tolls(np.maximum(loss("work") + own, self.floor), per_task, -loss("saving"))

    def respond(self, per_cycle: Floats | float, per_task: float, spans: Spans | None = None) -> Point:
        """What the station would sell of each program, if its tasks cost these tolls and nothing else."""
        return self.demand.best(per_cycle + np.zeros(self.scale.size), per_task * self._per_cycle, spans)

    def worth(self, point: Point, per_cycle: Floats | float, per_task: float, tasks: float) -> Floats:
        """What caching each program adds to the profit, if its tasks cost the station these tolls."""
        takings = self.queue.cycles * point.work * (point.threshold - per_cycle)
        return tasks * (takings - per_task * self.market.popularity * point.offload) - self.market.cost
