"""A market as a queue: its load, its number of tasks, and their queueing delays by theory."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.game.demand import demand_of
from mecnet.game.market import Closed, Market, Open, Periodic, Rounds
from mecnet.game.numeric import crossing, ratio
from mecnet.game.priors import Point
from mecnet.game.theory import chains
from mecnet.game.theory.schedulers import LIMITED_SHARING, scheduler_named
from mecnet.game.theory.sizes import Sizes, sizes_of
from mecnet.game.theory.waits import Offered, limited_steady
from mecnet.game.transient.channels import ChannelWaits, channel_waits

_Waits = TypeVar("_Waits", Floats, float)


class Totals(NamedTuple):
    """The means over all programs' tasks, offloaded or not, that determine the station's load and delay."""

    offload: float
    """The share of all programs' tasks that is offloaded."""
    work: float
    """The mean offloaded cycles per task. A task that stays local counts as 0."""
    saving: float
    """The mean seconds that offloading saves a task, before any queueing. It is worked out only for a closed
    stream, and is otherwise 0."""
    spread: float = 0.0
    """The mean square of the offloaded cycles per task, divided by `work`. It is worked out only for a
    periodic stream, and is otherwise 0."""
    upload: float = 0.0
    """The mean upload time per task, in seconds. It is worked out only for an open stream with a limit on
    admission, and is otherwise 0."""


class Queue:
    """Queueing theory for one market's CPU. Its congestions are slowdowns minus 1, relative to an idle core.
    Its queueing delays are in cycles of one core."""

    def __init__(self, market: Market) -> None:
        process = market.process
        if isinstance(process, Closed) and market.local_time is None:
            raise InputError("a closed process needs the mean local time of each program's tasks")
        self.market, self.scheduler = market, scheduler_named(market.sharing)
        self.demand = demand_of(market.priors)
        self.others = max(market.devices - 1, 0)
        self.cycles: Floats = market.popularity * market.workload
        self.bursts = isinstance(process, Rounds) or (isinstance(process, Periodic) and process.aligned)
        """Whether devices get their tasks at the same moments."""
        roomy = not isinstance(process, Open) and (market.admission or 0) >= market.devices
        self.places = None if roomy else market.admission
        """The most tasks that the station admits at once. None if there is no limit, or too few devices to
        reach it."""
        most = min(math.inf if isinstance(process, Open) else market.devices, self.places or math.inf)
        self.lined = market.sharing == "processor" and market.speedup.concurrency < most
        """Whether tasks that share the CPU can have to wait in line, under its limit on concurrency."""
        if self.lined:
            self.scheduler = LIMITED_SHARING
        uploads = market.uploads
        single = not isinstance(process, Open) or (uploads is not None and uploads.one_transmitter)
        channels = uploads.channels if uploads else None
        self.channels = None if single and (channels or 0) >= market.devices else channels
        """The most uploads that can run at once. None if there is no limit, or too few devices to reach
        it."""

    @cached_property
    def sizes(self) -> Callable[[Floats], Sizes]:
        """A function from offloading probabilities to the distributions of the offloaded tasks' workloads."""
        return sizes_of(self.market, self.demand)

    @cached_property
    def _ticks(self) -> tuple[Market, float]:
        """An equivalent market in which no device of a periodic stream gets more than one task a period, and
        the probability that a device gets a task in a period.

        The market's rate can exceed one task a period, as when other stations send it tasks. The excess is
        modelled as more devices. Their work is still random, so the wait still grows without limit as the
        load nears 1.
        """
        market, process = self.market, self.market.process
        assert isinstance(process, Periodic)
        chance = process.rate * process.period
        return replace(market, devices=round(market.devices * max(chance, 1.0))), min(chance, 1.0)

    def totals(self, point: Point) -> Totals:
        market, work = self.market, float(self.cycles @ point.work)
        saving = spread = upload = 0.0
        if isinstance(market.process, Closed):
            saving = float(self.cycles @ self.demand.saving(point.offload))
        if isinstance(market.process, Periodic) and work > 0:
            spread = float(market.popularity * point.offload @ self.sizes(point.offload).square) / work
        if isinstance(market.process, Open) and self.places and market.uploads:
            upload = float(market.popularity @ market.uploads.seconds(point.offload))
        return Totals(float(market.popularity @ point.offload), work, saving, spread, upload)

    def workload(self, point: Point) -> Floats:
        """Returns each program's mean cycles per offloaded task, or per task if none offloads."""
        return self.market.workload * ratio(point.work, point.offload, 1.0)

    def crowd(self, totals: Totals) -> chains.SteadyState:
        """Returns the congestion (the mean slowdown, minus 1) and the chance of refusal that a task meets
        under processor sharing, in a Poisson or closed stream."""
        market = self.market
        if isinstance(market.process, Closed):
            service, away = totals.work / market.cpu, self._away(totals)
            away += market.detour.time if market.detour else 0.0
            return chains.closed(market.speedup, self.others, service, away, self.places)
        rate = market.devices * market.process.rate if isinstance(market.process, Open) else 0.0
        load = self.load(totals) * market.speedup.capacity
        return chains.poisson(market.speedup, load, self.places, rate * totals.upload)

    def stream(self, totals: Totals) -> float:
        """Returns the congestion (a task's mean slowdown, minus 1) under processor sharing, in a stream whose
        devices do not get their tasks at the same moments. It is infinite under overload."""
        return self._regular(self.crowd(totals).congestion, totals, 1.0)

    def refused(self, totals: Totals) -> float:
        """Returns the share of the offloaded tasks that find the station full."""
        return 0.0 if self.places is None else self.crowd(totals).refused

    def _admitted_rate(self, point: Point) -> float:
        """Returns the tasks of all devices per second or round, less the share that the station would
        refuse."""
        totals, process = self.totals(point), self.market.process
        span = 1.0 if isinstance(process, Rounds) else process.duration
        return self.tasks(totals) / span * (1 - self.refused(totals))

    def behind_channels(self, point: Point) -> ChannelWaits:
        """Returns the offloaded tasks' queueing delays at the transmitter, on the uplink and at the CPU, when
        a limited number of channels lets only so many upload at once."""
        return channel_waits(self.market, point.offload, self.workload(point), self._admitted_rate(point))

    def channel_load(self, point: Point) -> float:
        """Returns the load that a stream offers to each channel, or to the band if the channels share one."""
        market = self.market
        assert market.uploads is not None and self.channels
        seconds = float(market.popularity @ market.uploads.seconds(point.offload, on_band=True))
        return self._admitted_rate(point) * seconds / (1 if market.uplink else self.channels)

    def waits(self, point: Point) -> Floats:
        """Returns each program's mean queueing delay at the CPU, in cycles, under the market's scheduler and
        arrival process."""
        market, process, totals = self.market, self.market.process, self.totals(point)
        offered = Offered(market, self.sizes(point.offload), market.popularity * point.offload)
        if isinstance(process, Rounds):
            return self.scheduler.together(offered)
        if not isinstance(process, Periodic) or not process.aligned:
            return self._regular(self._steady(offered, totals), totals, offered.sizes.mean)
        # Each period's tasks are a round, which also waits for the work left from earlier periods. That work
        # follows Kingman's formula, with Krämer and Langenbach-Belz's correction.
        ticking, chance = self._ticks
        admitted = offered.tasks * (chance * (1 - self.refused(totals)))
        burst = self.scheduler.together(Offered(ticking, offered.sizes, admitted))
        load, variance = self.load(totals), self._variance(totals)
        left = variance if load < 1 else 1.0
        if 0 < load < 1 and variance > 0:
            left *= math.exp(-2 * (1 - load) * ticking.devices * (1 - variance) / (3 * load * variance))
        left = self._filling(left, load, variance)
        return burst + left * self._steady(offered, totals) if left else burst

    def _steady(self, offered: Offered, totals: Totals) -> Floats:
        market, steady, mean = self.market, self.scheduler.steady, offered.sizes.mean
        if isinstance(market.process, Open) and self.places is None and steady:
            return steady(
                offered._replace(tasks=offered.tasks * market.devices * market.process.rate / market.cpu)
            )
        crowd = self.crowd(totals)
        if (congestion := crowd.congestion) < 1e-14 or math.isinf(congestion) or not (steady or self.lined):
            return np.full(mean.size, np.inf) if math.isinf(congestion) else mean * congestion
        if steady is None:
            waits = limited_steady(offered, crowd)
            if (isinstance(market.process, Open) and self.places is None) or not totals.work:
                return waits
        else:
            # With finitely many devices or admission slots, the scheduler's formula is applied to the
            # unlimited Poisson stream that has the same congestion under processor sharing.
            load = chains.load_causing(offered.cores, congestion)
            waits = steady(offered._replace(tasks=offered.tasks * load / float(offered.tasks @ mean)))
        gain = float(offered.tasks @ waits) / (congestion * float(offered.tasks @ mean))
        return waits * (self._damped(gain, congestion, totals) / gain) if gain > 0 else waits

    def _damped(self, gain: float, congestion: float, totals: Totals) -> float:
        """Returns the ratio of the scheduler's mean wait to that of processor sharing, when the number of
        devices or of admission slots is finite. `gain` is that ratio for an unlimited Poisson stream.

        The result tends to 1 as the station saturates, since the scheduler then cannot change the mean wait.
        """
        market, cores = self.market, self.market.speedup.capacity
        if isinstance(market.process, Open):
            return float(gain ** (1 - congestion * cores / max((self.places or 0) - cores, 1)))
        # A shorter wait w brings a device's next task sooner. With service time s, this solves w =
        # gain·s·ρ/(1 - ρ), where the utilisation ρ ∝ 1/(time away from the CPU + s + w).
        share = self.others / cores
        slack = self._away(totals) * market.cpu / totals.work + 1 - share

        def wait(gain: float) -> float:
            root = math.sqrt(slack**2 + 4 * gain * share / cores)
            return (root - slack) / 2 if slack < 0 else 2 * gain * share / cores / (root + slack)

        return wait(gain) / wait(1.0)

    def _variance(self, totals: Totals) -> float:
        """Returns the variance of the work that a device of a periodic stream offloads in one period, divided
        by that work's mean square."""
        even = self._ticks[1] * totals.work / totals.spread if totals.spread else 0.0
        return max(1 - even, 0.0)

    def _regular(self, waits: _Waits, totals: Totals, work: _Waits) -> _Waits:
        """Converts `waits`, the queueing delays under Poisson arrivals, into those of the market's stream, if
        that is periodic. `work` is the tasks' own service time, in the unit of `waits`."""
        if not isinstance(self.market.process, Periodic):
            return waits
        load, variance = self.load(totals), self._variance(totals)
        share = self._filling(chains.regularity(self._ticks[0].devices, load, variance), load, variance)
        return waits * share + (1 - share) * work * self._even_congestion(load)

    def _even_congestion(self, load: float) -> float:
        """Returns a task's slowdown, minus 1, in a perfectly regular stream, in which tasks pile up only
        until the CPU's speed-up matches the load. It is 0 on plain cores, which each run one task at full
        speed."""
        speedup = self.market.speedup
        if speedup.cores or load >= 1:
            return 0.0
        work, most = load * speedup.capacity, min(speedup.knee, 1e12)
        present = crossing(lambda n: float(speedup(math.exp(n))) - work, 0, math.log(most), 1e-9)[0]
        return float(speedup.slowdown(math.exp(present))) - 1

    def _filling(self, share: float, load: float, variance: float) -> float:
        """Corrects `share`, the ratio of a periodic stream's wait to a Poisson stream's, for a limit on
        admission.

        As the load nears 1, any `variance` in the work makes the queue's length wander over all the admission
        slots, just as it does in a Poisson stream. The corrected ratio therefore tends to 1.
        """
        if not self.places or load >= 1 or load * variance < 1e-100:
            return share
        return share + (1 - share) * math.exp(-2 * self.places * (1 - load) / (load * variance))

    def _away(self, totals: Totals) -> float:
        """Returns the time per task that a device of a closed stream spends thinking, computing or
        uploading."""
        market = self.market
        assert isinstance(market.process, Closed) and market.local_time is not None
        return market.process.think_time + max(
            float(market.popularity @ market.local_time) - totals.saving, 0
        )

    def tasks(self, totals: Totals, edge_time: float | None = None) -> float:
        """Returns the number of tasks per round or replication. In a closed stream it depends on `edge_time`,
        the seconds at the CPU averaged over offloaded and local tasks, which by default are those of
        processor sharing."""
        market, process = self.market, self.market.process
        if isinstance(process, Rounds):
            return market.devices
        if isinstance(process, Open):
            return market.devices * process.rate * process.duration
        if edge_time is None:
            edge_time = totals.work * (1 + self.stream(totals)) / market.cpu
        if totals.work > 0 and (refused := self.refused(totals)):
            edge_time += refused * (totals.saving - edge_time)
        return market.devices * process.duration / max(self._away(totals) + edge_time, 1 / market.cpu)

    def load(self, totals: Totals) -> float:
        """Returns the work offered over the CPU's capacity. In a closed stream it is the utilisation, and in
        rounds NaN."""
        market, process = self.market, self.market.process
        if isinstance(process, Rounds):
            return math.nan
        if isinstance(process, Open):
            return market.devices * process.rate * (totals.work / market.cpu / market.speedup.capacity)
        seconds = totals.work / market.cpu / market.speedup.peak
        return min(self.tasks(totals) / process.duration * seconds * (1 - self.refused(totals)), 1.0)
