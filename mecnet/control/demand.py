"""Estimates a station's demand from the requests and misses that reach it."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.control.demand_changes import SteadyRates
from mecnet.game.demand import demand_of
from mecnet.game.market import Closed, Market, Open
from mecnet.game.numeric import ratio
from mecnet.game.theory.delays import Prediction, at_random, predict, predict_at
from mecnet.model.offers import HeardTasks, Offers
from mecnet.model.setup import Setup
from mecnet.planning.markets import build_markets
from mecnet.scenario.distributions import Exponential
from mecnet.scenario.programs import as_of

# A sighting is a request or a miss that the station hears. A task's time at the CPU and the devices' load are
# averaged over at least about this many sightings.
_RECENT = 30
# If a station expects to hear of less than this share of a program's tasks, hearing of none leaves the
# estimated rate unchanged.
_BLIND = 1e-3
# A CPU speed within this relative distance of the planned speed needs no new plan.
_SAME_CPU = 1e-3
# The distributions of a trace's task sizes are estimated again once this share of a period's tasks belongs to
# programs that the last estimate had not seen.
_NEW = 0.05
# The factor by which the task rate is raised, to measure how devices' queues change the offloaded share.
_STEP = 1.25
# The relative error that is allowed for in a planned offloading share, if the plan sampled devices' queues.
_SAMPLING_ERROR = 0.02
# Requests are no measure of demand if devices' backlogs take more than this share of the review period to
# build up. Once they have built up, the share is of the whole run.
_FILLING = 0.1
# Under a user's controller, the test for a change in demand gives false alarms this many times less often.
# That controller is shown the raw rates, so an alarm would only change δ, and make its run differ from a
# baseline with the same prices.
_RARER_ALARMS = 1000


class Pull(NamedTuple):
    """The requests that a station in a network can expect for each program during a review period, divided by
    the number of such tasks that its own devices have. Dividing the observed requests by this ratio estimates
    its own devices' demand."""

    offered: Floats
    """The requests from all cells' devices, averaged over the time that the program was on offer."""
    forwarded: Floats
    """The requests from other stations' devices, averaged over the whole period."""
    looks: float
    """How many readings of the stations' loads these averages rest on; infinite if they follow from the
    offers alone."""


def at_speed(market: Market, cpu: float) -> Market:
    """Returns the market with this CPU speed, or the same object if the difference is too small to need a new
    plan."""
    return market if abs(cpu / market.cpu - 1) <= _SAME_CPU else replace(market, cpu=cpu)


def coverage(setup: Setup, market: Market) -> Floats:
    """Returns the share of each program's tasks that is in radio coverage. No station hears of the others."""
    patchy = setup.model.may_lack_coverage and market.uploads
    return _covered(market) if patchy else np.ones(market.popularity.size)


@lru_cache(maxsize=1024)
def _covered(market: Market) -> Floats:
    """Returns the share of each program's tasks that is in radio coverage. Tasks out of coverage all have the
    lowest θ of the program's prior, so this is the probability of a θ above that value."""
    assert market.uploads is not None
    demand, ones = demand_of(market.priors), np.ones(market.popularity.size)
    lacking = [not np.isfinite(market.uploads.sample(program).theta).all() for program in range(ones.size)]
    return np.where(lacking, demand.share(demand.at(ones).threshold, 0.0), 1.0)


@lru_cache(maxsize=256)
def _elasticity(market: Market, thresholds: tuple[float, ...]) -> Floats:
    """Returns, for each program, the elasticity e of the share of tasks that offloads with respect to the
    task rate.

    More tasks lengthen the queues at devices' CPUs, which makes offloading more attractive. Multiplying the
    rate by u multiplies the offloaded share by about u^e.
    """
    assert isinstance(market.process, Open)
    busier = replace(market, process=replace(market.process, rate=market.process.rate * _STEP))
    low, high = (predict_at(one, np.array(thresholds)).offload for one in (market, busier))
    growth: Floats = np.log(ratio(high, low, 1.0).clip(1, _STEP**4))
    return growth / math.log(_STEP)


@lru_cache(maxsize=8)
def _surveyed(setup: Setup, time: float) -> tuple[Market, ...]:
    """Returns the stations' markets as built from only the trace's rows before this time."""
    return build_markets(as_of(setup.scenario, time))


class DemandEstimate:
    """One station's estimate of the rate at which its own devices get tasks of each program.

    The station observes only some tasks. If a program is not on offer, it hears of each task in coverage as a
    miss. If a program is on offer, it hears only of the tasks that are offloaded to it, except that a station
    that installs programs at a miss hears of them all. `requests` and `misses` are raw counts, and the
    estimates are scaled up for the tasks that go unobserved.
    """

    def __init__(self, setup: Setup, station: int, period: float, memory: float) -> None:
        scenario, model, market = setup.scenario, setup.model, setup.markets[station]
        programs, self._setup, self._station = len(market.popularity), setup, station
        self._market, self._period, self._kept = market, period, math.exp(-period / memory)
        self._regardless, self._covered = model.advice.share, coverage(setup, market)
        self._overruled = False
        """Whether a protocol has sent requests although the policy sends none. Each request then counts as
        one task, since nothing tells what share of the tasks is sent."""
        lost, retries = (p.request_loss, p.retries) if (p := model.signalling) else (0.0, 0)
        self._miss_heard, self._request_heard = 1 - lost, 1 - lost ** (retries + 1)
        self._sees_all = bool(model.control and model.control.on_miss)
        self._surveyed_at = scenario.history

        self.requests, self.misses = np.zeros(programs, int), np.zeros(programs, int)
        """By program, the requests to offload and the misses that the station heard in the last review
        period."""
        self.last_seen = np.full(programs, -math.inf)
        self.idle = np.full(programs, math.inf)
        """By program, the seconds since the station last heard of a task, with each second weighted by the
        chance of hearing of a task that arose in it. For Poisson arrivals, this has the distribution of the
        time since the program's last task, heard of or not."""
        plan = setup.plans[station]
        tasks = self._predict(market, np.where(plan.cached | (plan.offload > 0), plan.offload, np.nan)).tasks
        self.rate: Floats = market.popularity * (tasks / scenario.duration)
        """By program, the estimated tasks a second at the station's devices, as an exponential moving
        average."""

        opening, cycle = self.rate, model.arrivals.period or 0.0
        if isinstance(market.process, Closed):
            # A closed stream's task rate changes with prices and delays, so its number of devices is
            # estimated instead.
            self._presence = market.process.duration / scenario.duration
            opening = market.popularity * market.devices * self._presence
            if not isinstance(model.arrivals.think_time, Exponential):
                cycle = market.devices * market.process.duration / tasks
        # Synchronised devices send tasks in waves, and the test for a change must span several waves.
        self._waves = 4 * cycle
        self._queued = market.has_queues and self._regardless is None and not self._sees_all
        self.market, self._estimated = market, opening
        """The market to plan for. It is that of the opening plan until a change in demand is detected. After
        that it is replaced whenever the estimates move by more than their noise."""
        self._work = np.zeros(2)
        self._offers: Offers = {}
        self._offered_for = market
        shortest = max(memory, self._waves) / period
        tests = scenario.duration / period * (1 if setup.controller is None else _RARER_ALARMS)
        self._steady = SteadyRates(opening, tests, shortest, self._doubt(plan.offload))
        self._at_cpu = self._tasks = 0.0

    def _doubt(self, planned: Floats) -> Floats:
        """Returns, for each program, how uncertain the `planned` offloading share is, as a variance divided
        by the share's square. The test for a change in demand allows for this much error.

        If each device keeps one drawn CPU speed or position, the devices are a finite sample of the
        distribution that the plan assumed. The variance is that of the worst case, in which a device offloads
        either all its tasks or none. Device queues add a fixed error, since the plan estimates their effect
        by sampling.
        """
        drawn = self._setup.model.unequal_devices and self._setup.scenario.theta is None
        by_theta = self._regardless is None and not self._sees_all
        sample = ratio(1 - planned, planned * self._market.devices, 0.0) * bool(drawn and by_theta)
        return sample + self._queued * _SAMPLING_ERROR**2

    def offered(self, offers: Offers, market: Market) -> None:
        """Notes the offers in force, and the market that their offloading probabilities are for."""
        self._offers, self._offered_for = offers, market

    def _without_backlog(self, implied: Floats, visible: Bools, sightings: int) -> Floats:
        """Corrects each program's estimated number of tasks for the effect of queues at the devices.

        `implied` is the requests scaled up by the planned offloading share. When demand is higher than
        planned, devices have longer queues and offload a larger share, so `implied` is too high. With lower
        demand it is too low.
        """
        market = self._offered_for
        if not (self._queued and self._offers and market.has_queues and isinstance(market.process, Open)):
            return implied
        thresholds = np.full(len(implied), np.inf)
        thresholds[[*self._offers]] = [offer.price + offer.delta for offer in self._offers.values()]
        elasticity = _elasticity(market, tuple(thresholds.tolist()))
        planned = market.popularity * market.devices * market.process.rate * self._period * visible
        if not (work := float(planned @ market.workload)):
            return implied
        self._work = math.exp(-sightings / _RECENT) * self._work + [implied @ market.workload, work]
        mean = float(planned * elasticity @ market.workload) / work
        load = max(self._work[0] / self._work[1], 1e-3) ** (1 / (1 + mean))
        corrected: Floats = implied / min(max(load, 0.25), 4.0) ** elasticity
        return corrected

    def _backlogs_are_filling(self, now: float) -> bool:
        """Whether overloaded devices take so long to build up their queues that this period's requests are no
        measure of demand.

        An overloaded device offloads more as its CPU's queue grows. The planned offloading share is a mean
        over the whole run, so it does not describe a single period if that growth is slow.
        """
        market = self._offered_for
        if not (self._queued and self._offers and isinstance(market.process, Open)):
            return False
        assert market.local_time is not None
        service = float(market.popularity @ market.local_time)
        backlog = max((offer.price + offer.delta) * market.workload[j] for j, offer in self._offers.items())
        if (load := market.process.rate * service) <= 1 or not 0 < backlog < math.inf:
            return False
        # A backlog grows by its drift, and by chance where that is small.
        seconds = backlog / (load - 1 + load * service / backlog)
        span = self._period if now <= self._period + seconds else self._setup.scenario.duration
        return bool(seconds > _FILLING * span)

    def _offloading(self, probability: Floats, program: Ints | slice = slice(None)) -> Floats:
        return probability if self._regardless is None else self._regardless * self._covered[program]

    def _predict(self, market: Market, offers: Floats) -> Prediction:
        """Predicts a market's outcome under the policy in use. `offers` are the planned offloading
        probabilities, with NaN for a program that is not on offer."""
        market = replace(market, queues=None)  # Device queues do not change the number of tasks.
        market = market if self._regardless is None else at_random(market, self._covered)
        return predict(market, np.where(np.isnan(offers), 0.0, self._offloading(offers)))

    def _visibility(self, program: Ints, offered: Bools, probability: Floats, pull: Pull | None) -> Floats:
        """Returns, for each entry of `program`, the expected number of tasks that the station observes for
        each task that its own devices have.

        In a network, `pull` has the expected requests for each such task, and the result can exceed 1 if
        other stations' devices send tasks here.
        """
        covered = self._covered[program]
        if self._sees_all:
            return covered + pull.forwarded[program] if pull else covered
        sent = pull.offered[program] if pull else self._offloading(probability, program)
        return np.where(offered, sent * self._request_heard, covered * self._miss_heard)

    def update(
        self, now: float, seen: HeardTasks, before: Floats, after: Floats, at_cpu: float, pull: Pull | None
    ) -> None:
        """Updates the estimate with the tasks `seen` in the period that ends `now`.

        `before` and `after` are the offers' offloading probabilities at the period's start and end, with NaN
        where there was no offer. `at_cpu` is the mean number of tasks at the CPU, which only a closed stream
        needs. Where tasks have other places to go, `pull` replaces those probabilities.
        """
        if self._regardless == 0 and not self._sees_all and seen.request.any():
            self._regardless, self._overruled = 1.0, True
        programs, pull = len(self.rate), None if self._overruled else pull
        self.requests = np.bincount(seen.program[seen.request], minlength=programs)
        self.misses = np.bincount(seen.program[~seen.request], minlength=programs)
        chance = self._visibility(seen.program, seen.request, seen.probability, pull)
        implied = np.bincount(seen.program, ratio(np.ones(len(chance)), chance, 1.0), programs).astype(float)

        every = np.arange(programs)
        first, last = (self._visibility(every, ~np.isnan(end), end, pull) for end in (before, after))
        implied = self._without_backlog(implied, np.minimum(first, last) > 0, len(chance))
        kept = np.where((np.maximum(first, last) < _BLIND) & (implied == 0), 1.0, self._kept)
        self.rate = kept * self.rate + (1 - kept) * implied / self._period
        np.maximum.at(self.last_seen, seen.program, seen.time)
        sighted = self.requests + self.misses > 0
        self.idle[sighted] = 0.0
        self.idle += last * np.where(sighted, now - self.last_seen, self._period)

        # The implied tasks, scaled down to a count that is no noisier than a Poisson one.
        visible = np.minimum(first, last)
        if self._backlogs_are_filling(now):
            visible[[*self._offers]] = 0.0
        if pull:
            visible /= 1 + self.requests / pull.looks
        pace = self._pace(len(chance), implied, visible > 0, after, at_cpu)
        self._steady.add(implied * visible, visible * self._period * pace, test=now >= self._waves)
        if self.changed and now > self._surveyed_at:
            self._survey(now, implied)
        if self.changed and (self._surveyed_at == now or self._steady.departs_from(self._estimated)):
            self._estimate()

    def _survey(self, now: float, tasks: Floats) -> None:
        """Re-estimates the distributions of task sizes from the trace's rows up to `now`, if that is due.

        It is due when the elapsed time has doubled since the last estimate, or when programs unseen at the
        last estimate make up more than the share `_NEW` of this period's `tasks`.
        """
        new = float(tasks @ (self._market.popularity == 0))
        if now >= 2 * self._surveyed_at or new > _NEW * tasks.sum():
            market = _surveyed(self._setup, now)[self._station]
            self._market, self._surveyed_at = replace(market, devices=self._market.devices), now

    def _pace(self, sightings: int, implied: Floats, visible: Bools, offers: Floats, at_cpu: float) -> float:
        """Estimates the tasks a second of one device in a closed stream: 1 / (think time + mean task delay),
        with the delay at the CPU found by Little's law.

        Dividing task counts by this rate gives the number of devices, which stays steady when prices change.
        For an open stream it returns 1, since there the task rate itself is steady.
        """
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
        """Each program's estimated rate of tasks, up to a common factor.

        With a trace, the opening plan's rates may come from rows that are still in the future. To avoid that
        look-ahead, only the tasks counted so far are then used.
        """
        return self._steady.counted if self._setup.model.arrivals.traced else self._steady.rates

    def _estimate(self) -> None:
        """Updates `market` with the present estimates of each program's popularity and of total demand: the
        task rate in an open stream, or the number of devices in a closed one."""
        market, self._estimated = self._market, self._steady.rates
        if not (total := float(self._estimated.sum())):
            return
        market = replace(market, popularity=self._estimated / total)
        if isinstance(market.process, Open):
            self.market = replace(market, process=replace(market.process, rate=total / market.devices))
        else:
            self.market = replace(market, devices=max(round(total / self._presence), 1))
