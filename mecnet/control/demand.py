"""What a station can tell of demand from the requests and misses that reach it."""

import math
from dataclasses import replace

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.control.catchment import Pull
from mecnet.control.demand_changes import SteadyRates
from mecnet.control.shares import coverage, sending_of
from mecnet.game.market import Closed, Market, Open
from mecnet.game.numeric import ratio
from mecnet.game.theory.delays import Prediction, at_random, predict
from mecnet.model.offers import Sightings
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import Exponential

# The time at the CPU is averaged over about this many sightings, or over the period if it has more.
_RECENT = 30
# A station that would hear of a smaller share of a program's tasks learns nothing from hearing of none.
_BLIND = 1e-3


class DemandEstimate:
    """A station hears of every task in coverage of a program that is not on offer, but only of the share s
    of an offered program's tasks that the policy sends it. All of these but the raw counts allow for that,
    unless it `sees_all` tasks in coverage."""

    def __init__(self, setup: Setup, station: int, period: float, memory: float, *, sees_all: bool) -> None:
        scenario, market = setup.scenario, setup.markets[station]
        settings, programs = scenario.settings, len(market.popularity)
        self._market, self._period, self._kept = market, period, math.exp(-period / memory)
        self._regardless = sending_of(setup).alone
        self._covered = coverage(setup, station)
        lost, retries = (p.request_loss, p.retries) if (p := settings.protocol) else (0.0, 0)
        self._miss_heard, self._request_heard = 1 - lost, 1 - lost ** (retries + 1)
        self._sees_all, self._hindsight = sees_all, scenario.trace is not None

        self.requests, self.misses = np.zeros(programs, int), np.zeros(programs, int)
        """Counted in the last period."""
        self.last_seen = np.full(programs, -math.inf)
        self.idle = np.full(programs, math.inf)
        """The time since a program was last seen, each second weighed by the chance of seeing a task in it.
        For Poisson arrivals this is distributed as the time since its last task, seen or not."""
        plan = setup.plans[station]
        tasks = self._predict(market, np.where(plan.cached | (plan.offload > 0), plan.offload, np.nan)).tasks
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

    def _offloading(self, probability: Floats, program: Ints | slice = slice(None)) -> Floats:
        return probability if self._regardless is None else self._regardless * self._covered[program]

    def _predict(self, market: Market, offers: Floats) -> Prediction:
        """Under the policy, where `offers` are the planned probabilities, and NaN for no offer."""
        market = market if self._regardless is None else at_random(market, self._covered)
        return predict(market, np.where(np.isnan(offers), 0.0, self._offloading(offers)))

    def _visibility(self, program: Ints, offered: Bools, probability: Floats, pull: Pull | None) -> Floats:
        """How many tasks the station hears of, for each of its own devices'."""
        covered = self._covered[program]
        if self._sees_all:
            return covered + pull.forwarded[program] if pull else covered
        sent = pull.offered[program] if pull else self._offloading(probability, program)
        return np.where(offered, sent * self._request_heard, covered * self._miss_heard)

    def update(
        self, now: float, seen: Sightings, before: Floats, after: Floats, at_cpu: float, pull: Pull | None
    ) -> None:
        """Takes in the period that ends `now`.

        `before` and `after` are the offloading probabilities on offer at its two ends, NaN where there was
        no offer. `at_cpu` is the mean number of tasks at the CPU, which only a closed stream needs.
        Where tasks have other places to go, `pull` replaces those probabilities.
        """
        programs = len(self.rate)
        self.requests = np.bincount(seen.program[seen.request], minlength=programs)
        self.misses = np.bincount(seen.program[~seen.request], minlength=programs)
        chance = self._visibility(seen.program, seen.request, seen.probability, pull)
        implied = np.bincount(seen.program, ratio(np.ones(len(chance)), chance, 1.0), programs).astype(float)

        every = np.arange(programs)
        first, last = (self._visibility(every, ~np.isnan(own), own, pull) for own in (before, after))
        kept = np.where((np.maximum(first, last) < _BLIND) & (implied == 0), 1.0, self._kept)
        self.rate = kept * self.rate + (1 - kept) * implied / self._period
        np.maximum.at(self.last_seen, seen.program, seen.time)
        sighted = self.requests + self.misses > 0
        self.idle[sighted] = 0.0
        self.idle += last * np.where(sighted, now - self.last_seen, self._period)

        # The implied tasks, scaled down to a count that is no noisier than a Poisson one.
        visible = np.minimum(first, last)
        if pull:
            visible /= 1 + self.requests / pull.looks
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
        saving = self._predict(market, offers).saving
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
