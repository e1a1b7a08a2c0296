"""A market under one belief about edge delay, and what any offloading probabilities earn in it."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.errors import InputError
from mecnet.game.market import Market, Open
from mecnet.game.numeric import ratio
from mecnet.game.priors import Point
from mecnet.game.priors.stack import Spans
from mecnet.game.theory.formulas import belief_named
from mecnet.game.theory.queues import Queue, Totals

# Above this load, a game that is scaled to match measured delays lets δ grow linearly, so that δ stays finite
# under overload.
_BUSY = 0.95
# Marginal costs of congestion that have no formula are found by finite differences, one for each of at most
# this many groups of programs.
_GROUPS = 12


@dataclass(frozen=True, eq=False)
class Outcome:
    """A cache and prices, with the devices' equilibrium at them."""

    cached: Bools
    offload: Floats
    price: Floats
    """Each program's price. It means nothing for a program that is not cached."""
    delta: Floats
    profit: float
    settled: bool = True
    """False if the search for the equilibrium gave up."""


def best_of(*outcomes: Outcome) -> Outcome:
    """Returns the most profitable outcome, or the first of several that earn the same."""
    return max(outcomes, key=lambda outcome: outcome.profit)


@dataclass(frozen=True)
class SearchResult:
    """The best cache and prices that a search found, with their profit, and how the search ended."""

    outcome: Outcome
    bound: float | None = None
    """A proven upper bound on the profit of any outcome, or None if nothing was proven."""
    steps: int = 0
    converged: bool = True
    warnings: tuple[str, ...] = ()
    explained: bool = False
    """Whether `warnings` already says why the search did not converge."""


class Tolls(NamedTuple):
    """The marginal cost to the station, through congestion, of one more offloaded cycle and one more
    offloaded task."""

    per_cycle: Floats
    per_task: float = 0.0
    rebate: float = 0.0
    """The station's gain from each second that a device saves, which in a closed stream brings its next task
    sooner."""


class Game:
    """A market under one belief, which gives the δ and the profit at any offloading probabilities.

    Devices believe that δ = (1 + `scale` × congestion) / the speed of one core. The belief's formula gives
    the congestion, which is the slowdown at the CPU minus 1.
    """

    def __init__(self, market: Market, belief: str) -> None:
        self.market = market
        self.queue = Queue(market)
        self.demand = self.queue.demand
        formula = belief_named(belief).formula
        self.formula = formula(self.queue)
        if self.formula.missing:
            raise InputError(f"the belief '{belief}' cannot be held here: {self.formula.missing}")
        self.floor = 1 / market.cpu
        """δ on an idle CPU."""
        self.scale: Floats = np.ones(market.popularity.size)
        self.imitates = False
        """Whether the game's queueing delays have been scaled to match measurements, or a slower formula."""
        self._per_cycle = ratio(self.scale, market.workload, 1.0)

    def scaled(self, scale: Floats) -> Self:
        """Returns a copy of the game in which each program's queueing delay at the CPU is multiplied by
        `scale`. The copy serves as a quick model of delays that were measured, or that a slower formula gave.
        """
        game = copy.copy(self)
        game.scale, game.imitates = scale, True
        return game

    @property
    def common(self) -> bool:
        """Whether the belief gives all programs the same slowdown, before any scaling to match
        measurements."""
        return self.formula.common and not self.market.detour

    @property
    def mutual(self) -> bool:
        """Whether all tasks start together, and any two delay each other equally."""
        return self.formula.mutual and not self.market.detour

    @property
    def certifiable(self) -> bool:
        """Whether branch and bound can prove a plan optimal. That needs a δ that depends on the offloading
        only through one sum over the programs, and a number of tasks that does not depend on it."""
        return self.formula.certificate is not None and not self.imitates and not self.market.detour

    @cached_property
    def multimodal(self) -> bool:
        """Whether the profit may have several peaks, because some sampled prior has few samples, a large atom
        or a revenue curve that is not concave."""
        return any(not table.regular or table.samples < 1000 for table in self.demand.tables.values())

    def _overshoot(self, totals: Totals) -> float:
        """Returns the load divided by `_BUSY`, a load just short of 1, or 1 if the load is lower. It is
        always 1 unless the game is scaled to match measured delays, in an open stream with unlimited
        admission.

        A run of finite length measures finite delays even under overload, where the formula's are infinite.
        To match such a run, the game lets the delay grow only linearly above the load `_BUSY`, along its
        tangent there.
        """
        unlimited = isinstance(self.market.process, Open) and self.queue.places is None
        return max(self.queue.load(totals) / _BUSY, 1.0) if self.imitates and unlimited else 1.0

    def contention(self, totals: Totals) -> float:
        """Returns the congestion (the slowdown at the CPU, minus 1), under a belief that makes it the same
        for all programs."""
        if (over := self._overshoot(totals)) == 1:
            return self.formula.contention(totals)
        return self.formula.contention(totals._replace(work=totals.work / over)) * _tangent(over)

    def delta(self, point: Point, totals: Totals | None = None) -> Floats:
        """Returns each program's δ when tasks offload in the shares that `point` gives. All are infinite
        under overload."""
        if self.common:
            return self.floor * (1 + self.scale * self.contention(totals or self.queue.totals(point)))
        # An unused program gets the δ of the first tasks that would offload. Otherwise δ would jump when its
        # offloading leaves 0.
        if not point.offload.all():
            point = self.demand.at(np.maximum(point.offload, 1e-100))
        formula, process, over = self.formula, self.market.process, 1.0
        if (
            self.imitates
            and isinstance(process, Open)
            and (over := self._overshoot(self.queue.totals(point))) > 1
        ):
            formula = type(formula)(
                Queue(replace(self.market, process=replace(process, rate=process.rate / over)))
            )
        congestion = self.scale * formula.congestion(point) * _tangent(over)
        if self.market.detour:
            congestion += self.market.detour(point.offload) / self.floor
        return self.floor * (1 + congestion + (math.inf if np.isinf(congestion).any() else 0.0))

    def paying(self, totals: Totals, edge_time: float) -> float:
        """Returns the number of tasks per round or replication, reduced by the share that the station
        refuses. `edge_time` is the time at the station's CPU, averaged over offloaded and local tasks."""
        if self.formula.blind:
            # Devices that hold the expected-m belief still wait as long as queueing theory says.
            return self.queue.tasks(totals)
        return self.queue.tasks(totals, edge_time) * (1 - self.queue.refused(totals))

    def outcome(
        self, cached: Bools, offload: Floats, price: Floats | None = None, delta: Floats | None = None
    ) -> Outcome:
        """Returns the outcome, with its profit, of this cache and these offloading probabilities. Without a
        `price`, it uses the highest prices at which devices offload that much."""
        point = self.demand.at(offload)
        totals = self.queue.totals(point)
        if delta is None:
            delta = self.delta(point, totals)
        if math.isinf(delta[0]):
            return Outcome(cached, offload, np.zeros(offload.size), delta, -math.inf)
        if price is None:
            price = point.threshold - delta
        cycles = self.queue.cycles * point.work
        tasks = self.paying(totals, float(cycles @ delta))
        return Outcome(cached, offload, price, delta, tasks * float(cycles @ price) - self.cost(cached))

    def without_losses(self, outcome: Outcome) -> Outcome:
        """Returns the outcome with no offloading for the programs whose price would have to be negative."""
        losing = (outcome.price < 0) & (outcome.offload > 0)
        return self.outcome(outcome.cached, outcome.offload * ~losing) if losing.any() else outcome

    def cost(self, cached: Bools) -> float:
        return float(self.market.cost @ cached)

    def idle(self, cached: Bools | None = None) -> Outcome:
        """Returns the outcome in which nobody offloads, and the station only pays for the `cached` programs,
        if any."""
        nothing = np.zeros(self.scale.size)
        return self.outcome(nothing > 0 if cached is None else cached, nothing, nothing)

    @cached_property
    def most_tasks(self) -> float:
        """An upper bound on the number of tasks per round or replication, whatever is offloaded."""
        return self.queue.tasks(Totals(0.0, 0.0, math.inf))

    @cached_property
    def ceiling(self) -> Floats:
        """An upper bound on what each program can add to the profit: its best profit on an idle CPU, or 0 if
        it does not fit in the storage."""
        worth = self.worth(self.respond(self.floor, 0.0), self.floor, 0.0, self.most_tasks)
        return np.where(self.market.size <= self.market.room, np.maximum(worth, 0.0), 0.0)

    @cached_property
    def interchangeable(self) -> Ints:
        """A label for each program. Programs share a label if they have the same prior, popularity, workload,
        size and cost."""
        market = self.market
        labels: dict[object, int] = {}
        columns = (market.popularity, market.workload, market.size, market.cost)
        rows = zip(market.priors, *(column.tolist() for column in columns), strict=True)
        return np.array([labels.setdefault(row, len(labels)) for row in rows])

    def tolls(self, point: Point, *, rough: bool = False) -> Tolls:
        """Returns the tolls: what one more offloaded cycle, and one more offloaded task, costs the station by
        lengthening delays, when tasks offload in the shares that `point` gives.

        Tolls without a formula are found by finite differences. With `rough`, one difference serves all
        programs, which is quicker but gets only the tolls' average right.
        """
        totals = self.queue.totals(point)
        delta = self.delta(point, totals)
        if self.mutual:
            return Tolls(2 * delta - self.floor)
        if totals.work <= 0 or math.isinf(delta[0]):
            return Tolls(delta)
        if not self.common or totals.upload:
            return Tolls(np.maximum(delta + self._burden(point, delta, rough), 0.0))
        cycles = self.queue.cycles * point.work
        takings, scale = float(cycles @ point.threshold), float(cycles @ self.scale) / totals.work

        def revenue(totals: Totals) -> tuple[float, float]:
            waiting = totals.work * self.floor * (1 + scale * self.contention(totals))
            tasks = self.paying(totals, waiting)
            return tasks * (takings - waiting), tasks

        now, tasks = revenue(totals)

        def loss(name: str) -> float:
            step = 1e-6 * getattr(totals, name)
            if step <= 0 or tasks <= 0:
                return 0.0
            less = totals._replace(**{name: getattr(totals, name) - step})
            return float((revenue(less)[0] - now) / (step * tasks))

        excess = delta - float(cycles @ delta) / totals.work
        per_task = loss("offload") if self.formula.blind else 0.0
        return Tolls(np.maximum(loss("work") + excess, self.floor), per_task, -loss("saving"))

    def _burden(self, point: Point, delta: Floats, rough: bool) -> Floats:
        """Returns the revenue that the station loses, through longer delays, for one more offloaded cycle of
        each program. It uses finite differences, and with `rough` a single one for all programs."""
        cycles, offload = self.queue.cycles, point.offload

        def revenue(at: Point, delta: Floats) -> tuple[float, float]:
            tasks = self.paying(self.queue.totals(at), float(cycles * at.work @ delta))
            return tasks * float(cycles * at.work @ (point.threshold - delta)), tasks

        now, tasks = revenue(point, delta)
        burden, typical = np.zeros(offload.size), float(self.market.popularity @ offload)
        steps = -offload if rough else np.where(offload > 0.5, -1.0, 1.0) * np.maximum(offload, typical)
        for group in np.array_split(
            np.argsort(delta, kind="stable"), 1 if rough else min(delta.size, _GROUPS)
        ):
            step = np.zeros(offload.size)
            step[group] = 1e-6 * (steps[group] if group.size == 1 or rough else np.abs(steps[group]))
            near = self.demand.at(np.minimum(offload + step, 1))
            added = cycles * (near.work - point.work)
            if added.any() and tasks > 0 and np.isfinite(slower := self.delta(near)).all():
                gained = (revenue(near, slower)[0] - now) / tasks
                burden[group] = (added @ (point.threshold - delta) - gained) / added.sum()
        return burden

    def respond(self, per_cycle: Floats | float, per_task: float, spans: Spans | None = None) -> Point:
        """Returns the point on each program's demand curve that earns the station most, if delay is replaced
        by fixed costs for each offloaded cycle and task. `spans` confines some sampled priors to a range of
        the points in their tables."""
        return self.demand.best(per_cycle + np.zeros(self.scale.size), per_task * self._per_cycle, spans)

    def worth(self, point: Point, per_cycle: Floats | float, per_task: float, tasks: float) -> Floats:
        """Returns what caching each program adds to the profit, if delay is replaced by fixed costs for each
        offloaded cycle and task. `tasks` is the number of tasks of all programs, and `point` gives the shares
        that offload."""
        takings = self.queue.cycles * point.work * (point.threshold - per_cycle)
        return tasks * (takings - per_task * self.market.popularity * point.offload) - self.market.cost


def _tangent(over: float) -> float:
    """Returns the factor by which the M/M/1 queueing delay grows from `_BUSY`, a load just short of 1, to
    `over` times that load, if it is extrapolated linearly from `_BUSY`."""
    return 1 + (over - 1) / (1 - _BUSY)
