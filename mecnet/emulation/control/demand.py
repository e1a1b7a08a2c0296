"""What a station can tell of demand from the requests and misses that reach it."""

import math
from dataclasses import replace

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.emulation.control.demand_changes import SteadyRates
from mecnet.emulation.offers import Sightings
from mecnet.emulation.setup import Setup
from mecnet.game.delays import predict
from mecnet.game.market import Closed, Market, Open
from mecnet.game.numeric import ratio
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.distributions import Exponential

# The offloading probability of the policies that ignore the plan's.
_REGARDLESS = {"always": 1.0, "never": 0.0}
# The time at the CPU is averaged over about this many sightings, or over the period if it has more.
_RECENT = 30


def _pull(setup: Setup, station: int, *, sees_all: bool, regardless: float | None) -> Floats:
    """By program: the requests that a station expects in a network, over those that it would infer alone."""
    plan, routing = setup.plans[station], setup.routing
    if routing is None or (flows := routing.expected or routing.planned) is None:
        return np.ones(plan.offload.size)
    routes = destinations_of(setup.scenario)
    requests = flows.tasks[routes.server[: len(flows.tasks)] == station].sum(axis=0)
    own = flows.generated[station]
    if sees_all:
        return 1 + ratio(requests - flows.tasks[routes.first[station]], own, 0.0)
    alone = own * (plan.offload if regardless is None else regardless)
    return np.where(plan.cached, ratio(requests, alone, 0.0), 1.0)


class DemandEstimate:
    """A station hears of every task of a program that is not on offer, but only of the share s of an
    offered program's tasks that offload. All of these but the raw counts allow for that, unless it
    `sees_all` tasks."""

    def __init__(self, setup: Setup, station: int, period: float, memory: float, *, sees_all: bool) -> None:
        scenario, market = setup.scenario, setup.markets[station]
        settings, programs = scenario.settings, len(market.popularity)
        self._market, self._period, self._kept = market, period, math.exp(-period / memory)
        self._regardless = _REGARDLESS.get(settings.game.policy) if setup.policy is None else None
        lost, retries = (p.request_loss, p.retries) if (p := settings.protocol) else (0.0, 0)
        self._miss_heard, self._request_heard = 1 - lost, 1 - lost ** (retries + 1)
        self._sees_all, self._hindsight = sees_all, scenario.trace is not None
        self._pull = _pull(setup, station, sees_all=sees_all, regardless=self._regardless)

        self.requests, self.misses = np.zeros(programs, int), np.zeros(programs, int)
        """Counted in the last period."""
        self.last_seen = np.full(programs, -math.inf)
        self.idle = np.full(programs, math.inf)
        """The time since a program was last seen, each second weighed by the chance of seeing a task in it.
        For Poisson arrivals this is distributed as the time since its last task, seen or not."""
        tasks = predict(market, setup.plans[station].offload).tasks
        self.rate: Floats = market.popularity * (tasks / scenario.duration)
        """Tasks a second, with old periods forgotten exponentially."""

        opening, cycle = self.rate, 0.0
        if isinstance(market.process, Closed):
            # A closed stream's rate follows the prices and the delay. What is steady is its population.
            self._presence = market.process.duration / scenario.duration
            opening = market.popularity * market.devices * self._presence
            if not isinstance(settings.arrivals.think_time, Exponential):
                cycle = market.devices * market.process.duration / tasks
        elif scenario.process == "periodic":
            cycle = settings.arrivals.period or 0.0
        # Devices that keep in step come in waves, and a window must hold several.
        self._waves = 4 * cycle
        self._steady = SteadyRates(opening, scenario.duration / period, max(memory, self._waves) / period)
        self._at_cpu = self._tasks = 0.0

    def _offloading(self, probability: Floats) -> Floats:
        return probability if self._regardless is None else np.full(probability.shape, self._regardless)

    def _visibility(self, offered: Bools, probability: Floats, pull: Floats) -> Floats:
        """How many tasks the station hears of, for each of its own devices'."""
        if self._sees_all:
            return pull
        return np.where(offered, self._offloading(probability) * pull * self._request_heard, self._miss_heard)

    def update(self, now: float, seen: Sightings, before: Floats, after: Floats, at_cpu: float) -> None:
        """Takes in the period that ends `now`.

        `before` and `after` are the offloading probabilities on offer at its two ends, NaN where there was
        no offer. `at_cpu` is the mean number of tasks at the CPU, which only a closed stream needs.
        """
        programs = len(self.rate)
        self.requests = np.bincount(seen.program[seen.request], minlength=programs)
        self.misses = np.bincount(seen.program[~seen.request], minlength=programs)
        chance = self._visibility(seen.request, seen.probability, self._pull[seen.program])
        implied = np.bincount(seen.program, ratio(np.ones(len(chance)), chance, 1.0), programs).astype(float)
        self.rate = self._kept * self.rate + (1 - self._kept) * implied / self._period

        first, last = (self._visibility(~np.isnan(offers), offers, self._pull) for offers in (before, after))
        np.maximum.at(self.last_seen, seen.program, seen.time)
        sighted = self.requests + self.misses > 0
        self.idle[sighted] = 0.0
        self.idle += last * np.where(sighted, now - self.last_seen, self._period)

        # The implied tasks, scaled down to a count that is no noisier than a Poisson one.
        visible = np.minimum(first, last)
        pace = self._pace(len(chance), implied, visible > 0, after, at_cpu)
        self._steady.add(implied * visible, visible * self._period * pace, test=now >= self._waves)

    def _pace(self, sightings: int, implied: Floats, visible: Bools, offers: Floats, at_cpu: float) -> float:
        """The tasks a second of one device of a closed stream, by Little's law; 1 for an open stream."""
        market = self.market
        if not isinstance(market.process, Closed):
            return 1.0
        assert market.local_time is not None
        kept = math.exp(-sightings / _RECENT)
        self._at_cpu = kept * self._at_cpu + at_cpu * self._period
        self._tasks = kept * self._tasks + implied.sum() / (market.popularity @ visible or 1.0)
        saving = predict(market, np.where(np.isnan(offers), 0.0, self._offloading(offers))).saving
        away = market.process.think_time + max(float(market.popularity @ (market.local_time - saving)), 0.0)
        return 1 / max(away + self._at_cpu / max(self._tasks, 1.0), 1 / market.cpu)

    @property
    def changed(self) -> bool:
        """Whether demand has been seen to differ from that of the opening plan."""
        return self._steady.changed

    @property
    def frequency(self) -> Floats:
        """In proportion to how often each program is wanted. A trace's opening rates are made of its own
        future, so there only what was counted counts."""
        return self._steady.counted if self._hindsight else self._steady.rates

    @property
    def market(self) -> Market:
        """The opening market, with the demand that there now seems to be."""
        market, rates = self._market, self._steady.rates
        if not self.changed or not (total := float(rates.sum())):
            return market
        market = replace(market, popularity=rates / total)
        if isinstance(market.process, Open):
            return replace(market, process=replace(market.process, rate=total / market.devices))
        return replace(market, devices=max(round(total / self._presence), 1))
