"""A station under a controller: it watches demand, and reviews its cache and prices every period."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from mecnet.arrays import Floats
from mecnet.emulation.clock import STATIONS, Clock, Steps
from mecnet.emulation.policies import ProgramView, StationView
from mecnet.emulation.setup import Setup
from mecnet.emulation.station import Offer, Station, offers_of
from mecnet.errors import InputError, suggest
from mecnet.game.delays import predict
from mecnet.game.knapsack import fill
from mecnet.game.market import Market, Poisson, Rounds
from mecnet.game.solve import price_cache, solve


@dataclass(frozen=True)
class Kind:
    """A built-in controller. It holds the programs of highest `score`, or without one the game's best."""

    score: "Callable[[Control], Floats] | None"


KINDS = {
    "adaptive": Kind(score=None),
    "lfu": Kind(score=lambda control: control._seen),
    "lru": Kind(score=lambda control: control._last_seen),
}


class Control:
    def __init__(self, clock: Clock, setup: Setup, station: Station) -> None:
        scenario, game = setup.scenario, setup.scenario.settings.game
        self._clock, self._station, self._scenario = clock, station, scenario
        self._market, self._own = setup.markets[station.number], copy.deepcopy(setup.controller)
        self._settings = settings = scenario.settings.controller
        self._period = self._own.period if self._own else settings.period if settings else math.inf
        self._memory = (settings and settings.memory) or self._period
        # A station cannot stop to emulate itself, so measured beliefs give way to queueing theory.
        self._belief = "expected-m" if game.belief == "expected-m" else "queueing"
        self._everyone = game.policy == "always" and setup.policy is None
        programs = len(scenario.catalogue.names)
        tasks = predict(self._market, setup.plans[station.number].offload).tasks
        self._rate = self._market.popularity * (tasks / scenario.duration)
        self._requests, self._misses = np.zeros(programs, int), np.zeros(programs, int)
        self._implied, self._seen = np.zeros(programs), np.zeros(programs)
        self._last_seen = np.full(programs, -math.inf)
        station.on_demand, station.on_install = self._count, self._advise
        clock.process(self._watch())

    def _count(self, program: int, offer: Offer | None) -> None:
        """A request stands for 1/s tasks, since only a share s of an offered program's tasks is seen."""
        if self._station.up:
            (self._requests if offer else self._misses)[program] += 1
            visible = offer.probability if offer and not self._everyone else 1.0
            self._implied[program] += 1 / (visible or 1.0)
            self._last_seen[program] = self._clock.now

    def _watch(self) -> Steps:
        station, number = self._station, 1
        kept = math.exp(-self._period / self._memory)
        while number * self._period < self._scenario.duration:
            was_up, outages = station.up, station.outages
            yield self._clock.at(number * self._period, STATIONS)
            # A period with an outage in it would read as a fall in demand.
            if was_up and station.outages == outages:
                self._rate = kept * self._rate + (1 - kept) * self._implied / self._period
                self._seen = kept * self._seen + self._requests + self._misses
                if (prices := self._review()) is not None:
                    station.order(self._offers(prices))
            for counter in (self._requests, self._misses, self._implied):
                counter[:] = 0
            number += 1

    def _estimate(self) -> Market:
        """The game as it now seems: programs in hand cost nothing more, and only the time left counts."""
        market, total = self._market, float(self._rate.sum())
        assert not isinstance(market.process, Rounds)
        left = max(self._scenario.duration - self._clock.now, self._period)
        left = min(left, (self._settings and self._settings.horizon) or left)
        process = replace(market.process, duration=market.process.duration * left / self._scenario.duration)
        if total > 0:
            market = replace(market, popularity=self._rate / total)
            if isinstance(process, Poisson):
                process = replace(process, rate=total / market.devices)
        cost = market.cost.copy()
        cost[[*self._station.wanted, *self._station.installed]] = 0
        return replace(market, cpu=self._station.cpu.frequency, cost=cost, process=process)

    def _review(self) -> Floats | None:
        """The new prices, with NaN for the programs not to hold."""
        if self._own is not None:
            answer = self._own.review(self._view())
            return None if answer is None else self._checked(answer)
        assert self._settings is not None
        market, game = self._estimate(), self._scenario.settings.game
        if (score := KINDS[self._settings.kind].score) is None:
            return solve(
                market, pricing=game.pricing, belief=self._belief, gap=game.gap, budget=game.budget
            ).price
        held = np.isin(np.arange(len(self._rate)), list(self._station.wanted))
        order = np.lexsort((~held, -score(self)))
        known = held | (self._seen > 0)
        cached = fill(np.zeros_like(held), order[known[order]], market.size, market.room)
        return price_cache(market, cached, pricing=game.pricing, belief=self._belief).price

    def _offers(self, prices: Floats) -> dict[int, Offer]:
        """With the devices' equilibrium among the programs that are installed by now."""
        market, wanted = self._estimate(), np.flatnonzero(~np.isnan(prices)).tolist()
        ready = np.where(np.isin(np.arange(len(prices)), list(self._station.installed)), prices, np.nan)
        offers = offers_of(solve(market, pricing="fixed", prices=ready, belief=self._belief))
        return {j: offers.get(j) or Offer(float(prices[j]), 0, math.inf, math.inf, 0, 0) for j in wanted}

    def _advise(self) -> None:
        prices = np.full(len(self._rate), np.nan)
        for j, offer in self._station.wanted.items():
            prices[j] = offer.price
        self._station.wanted = self._offers(prices)

    def _view(self) -> StationView:
        station, market = self._station, self._market
        programs = {
            name: ProgramView(
                size=float(market.size[j]),
                cost=float(market.cost[j]),
                workload=float(market.workload[j]),
                price=station.wanted[j].price if j in station.wanted else None,
                requests=int(self._requests[j]),
                misses=int(self._misses[j]),
                last_seen=float(self._last_seen[j]) if self._last_seen[j] >= 0 else None,
                rate=float(self._rate[j]),
            )
            for j, name in enumerate(self._scenario.catalogue.names)
        }
        return StationView(
            time=self._clock.now,
            name=station.name,
            cpu=station.cpu.frequency,
            storage=station.storage,
            load=station.load,
            revenue=station.revenue,
            programs=programs,
        )

    def _checked(self, answer: Mapping[str, float]) -> Floats:
        who = f"{type(self._own).__name__}.review at {self._clock.now:g} s"
        if not isinstance(answer, Mapping):
            raise InputError(f"{who}: must return a dict of program names and prices, or None")
        index = {name: j for j, name in enumerate(self._scenario.catalogue.names)}
        prices = np.full(len(index), np.nan)
        for name, price in answer.items():
            if name not in index:
                raise InputError(f"{who}: no program is named {name!r}; {suggest(str(name), index)}")
            if not isinstance(price, Real) or not 0 <= float(price) < math.inf:
                raise InputError(f"{who}: the price of '{name}' must be a number, 0 or more, not {price!r}")
            prices[index[name]] = price
        if (size := math.fsum(self._market.size[~np.isnan(prices)])) > self._market.room:
            raise InputError(f"{who}: these programs need {size:g} of a storage of {self._station.storage:g}")
        return prices
