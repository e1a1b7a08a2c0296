"""A market as a queue: its load, its number of tasks, and what queueing theory says that they wait."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.game.demand import demand_of
from mecnet.game.market import Closed, Market, Open, Rounds
from mecnet.game.numeric import ratio
from mecnet.game.overlap import Overlap, overlap
from mecnet.game.priors import Point


class Totals(NamedTuple):
    """What the average task, offloaded or not, brings to the station."""

    offload: float
    """Σ q·s."""
    work: float
    """Σ q·E[L; offloaded], in cycles."""
    saving: float
    """Σ q·E[θ·L; offloaded], in seconds. Only a closed process depends on it; 0 for the others."""


class Queue:
    """A market's formulas for the number of other tasks, n, that an offloaded cycle shares the CPU with.

    Each cycle then takes (1 + n)/fᶜ.
    """

    def __init__(self, market: Market) -> None:
        if isinstance(market.process, Closed) and market.local_time is None:
            raise InputError("a closed process needs the mean local time of each program's tasks")
        self.market = market
        self.demand = demand_of(market.priors)
        self.others = max(market.devices - 1, 0)
        self.cycles: Floats = market.popularity * market.workload

    @cached_property
    def overlap(self) -> Callable[[Floats], Overlap]:
        return overlap(self.market, self.demand)

    def totals(self, point: Point) -> Totals:
        closed = isinstance(self.market.process, Closed)
        return Totals(
            float(self.market.popularity @ point.offload),
            float(self.cycles @ point.work),
            float(self.cycles @ self.demand.saving(point.offload)) if closed else 0.0,
        )

    def workload(self, point: Point) -> Floats:
        """The mean workload of an offloaded task; that of any task where none offloads."""
        return self.market.workload * ratio(point.work, point.offload, 1.0)

    def rounds(self, offload: Floats) -> Floats:
        """Processor sharing among tasks that start together."""
        return self.overlap(offload).of(self.others * self.market.popularity * offload)

    def stream(self, totals: Totals) -> float:
        """Processor sharing in a steady stream; infinite under overload."""
        if isinstance(self.market.process, Open):
            load = self.load(totals)
            return load / (1 - load) if load < 1 else math.inf
        return mean_queue(self.others, totals.work / self.market.cpu, self._away(totals))

    def _away(self, totals: Totals) -> float:
        """The time per task that a device of a closed process spends thinking, computing or uploading."""
        market = self.market
        assert isinstance(market.process, Closed) and market.local_time is not None
        return market.process.think_time + max(
            float(market.popularity @ market.local_time) - totals.saving, 0
        )

    def tasks(self, totals: Totals, edge_time: float | None = None) -> float:
        """Tasks per round or replication. In a closed process they depend on the mean time at the CPU."""
        market, process = self.market, self.market.process
        if isinstance(process, Rounds):
            return market.devices
        if isinstance(process, Open):
            return market.devices * process.rate * process.duration
        if edge_time is None:
            edge_time = totals.work * (1 + self.stream(totals)) / market.cpu
        return market.devices * process.duration / max(self._away(totals) + edge_time, 1 / market.cpu)

    def load(self, totals: Totals) -> float:
        market, process = self.market, self.market.process
        if isinstance(process, Rounds):
            return math.nan
        if isinstance(process, Open):
            return market.devices * process.rate * totals.work / market.cpu
        return min(self.tasks(totals) / process.duration * totals.work / market.cpu, 1.0)


def mean_queue(customers: int, service: float, away: float) -> float:
    """The mean number at a shared processor whose customers each leave for `away` seconds between visits.

    This is what mean value analysis gives, without its pass over every population: the number who are away
    is Poisson cut off at `customers`, and only the terms within ten standard deviations of its mode count.
    """
    if customers == 0 or service <= 0:
        return 0.0
    if away <= 0:
        return customers
    mode = min(away / service, customers)
    reach = 10 * math.sqrt(mode) + 30
    absent = np.arange(min(int(mode + reach), customers), max(int(mode - reach), 0) - 1, -1)
    logs = np.concatenate([[0.0], (np.log(absent[:-1]) + math.log(service) - math.log(away)).cumsum()])
    weights = np.exp(logs - logs.max())
    return float(weights @ (customers - absent) / weights.sum())
