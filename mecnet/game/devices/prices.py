"""The best cache and prices, and the devices' equilibrium, when devices have queues.

A higher price lengthens the backlog on the devices, which sends more tasks back to the station, so no fixed
prior describes the demand. The devices' response depends only on the thresholds (δ plus price, which θ must
reach), so the search runs over those, and each price is its threshold minus δ. Nothing is proven, so the
plans have no optimality gap.
"""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import islice
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.band import Stretch
from mecnet.game.beliefs import Game, Outcome, best_of
from mecnet.game.consulted import AGREED
from mecnet.game.devices.response import Responder, Response
from mecnet.game.devices.surroundings import Feedback
from mecnet.game.fixed_point import Attempt, fixed_point
from mecnet.game.market import Market, Plan
from mecnet.game.numeric import crossing, peak, ratio
from mecnet.game.pricing.baselines import gibbs_sampling
from mecnet.game.pricing.knapsack import by_density, fill
from mecnet.game.pricing.plans import UNSETTLED
from mecnet.game.priors.prior import BAND
from mecnet.game.theory.queues import Queue
from mecnet.game.theory.schedulers import scheduler_named
from mecnet.progress import OpenStage
from mecnet.ranking import highest_first

# The prices made without queues are kept if devices would wait for less than this share of what they pay.
_LIGHT = 0.005
# The search moves at most this many groups of programs one by one. A group has programs of similar workload.
_GROUPS = 8
_SWEEPS, _RIVAL_CACHES, _GIBBS_STEPS = 4, 12, 100
# A step of the search must add this share of the revenue for the search to go on.
_WORTHWHILE = 2e-3
# Shares of the best plan's revenue. Repricing another cache is expected to gain at most `_HOPEFUL`, and its
# prices are refined only if its profit comes within `_NEAR` of the best plan's.
_HOPEFUL, _NEAR = 0.25, 0.05
# No task pays a threshold this many times the largest θ that the sample has, waits included.
_PROHIBITIVE = 1e3


class Candidate(NamedTuple):
    """A plan under trial: the devices' response to some thresholds (the θ that a task needs to offload), with
    the resulting δ, prices and profit."""

    response: Response
    cached: Bools
    delta: Floats
    price: Floats
    revenue: Floats
    """The revenue from each program."""
    profit: float


def _best(*trials: Candidate) -> Candidate:
    return max(trials, key=lambda trial: trial.profit)


class QueuedGame:
    """Solves a market with device queues under one belief. With `uniform`, all programs have one price.

    Each set of offloading thresholds tried advances the progress stage `trials`.
    """

    def __init__(self, market: Market, belief: str, trials: OpenStage, *, uniform: bool) -> None:
        self._market, self._trials, self._uniform = market, trials, uniform
        self._formula = Game(market, belief).formula
        # If the belief's formula is slow, the search uses a quick one, scaled to agree at the latest trial.
        self._consults = self._formula.costly
        self._belief = scheduler_named(market.sharing).belief if self._consults else belief
        self._game, self._scale = Game(market, self._belief), np.ones(market.popularity.size)
        self._respond = Feedback(Responder(market), Stretch() if self._formula.blind else None)
        self._floor, self._ones = 1 / market.cpu, np.ones(market.popularity.size)
        self._idle = self._trial(self._ones * np.inf, self._ones)
        drawn = self._respond.responder.histories
        theta = self._respond.responder.seen(
            np.full(drawn.gap.size, np.inf), self._idle.response.surroundings
        )[0]
        self._top = float(theta.max(initial=2 * self._floor))
        """The highest threshold that any sampled task would pay."""
        willing = theta[theta > self._floor]
        self._usual = float(np.median(willing[:: willing.size // 1024 + 1])) if willing.size else self._top
        """A threshold to start a search from."""

    def _believing(self, response: Response) -> tuple[Game, Floats]:
        """Returns a game that models the station's CPU without device queues, and the δ that it gives when
        devices send the tasks of `response`."""
        game, point = self._game, response.point
        if not game.common:
            sent = self._respond.responder.sent_market(response, sampled=False)
            game, point = Game(sent, self._belief), point._replace(work=point.offload)
        game = game.scaled(self._scale) if self._consults else game
        return game, game.delta(point)

    def _trial(self, threshold: Floats, tie: Floats, price: Floats | None = None) -> Candidate:
        """Returns the trial plan, with its δ and profit, in which a task offloads if its θ reaches its
        program's `threshold`. Without a `price`, each program's price is its threshold minus δ, or the mean
        of those under uniform pricing."""
        self._trials.advance()
        response, cached = self._respond(threshold, tie), np.isfinite(threshold)
        game, delta = self._believing(response)
        if math.isinf(delta[0]):
            return Candidate(response, cached, delta, 0 * self._ones, 0 * self._ones, -math.inf)
        cycles = self._game.queue.cycles * response.work * response.paid
        if price is None:
            price = np.where(cached, threshold - delta, 0.0)
            if self._uniform and cycles.any():
                price = cached * float(cycles @ price / cycles.sum())
        refused = 0.0 if self._formula.blind else response.surroundings.refused
        revenue = game.queue.tasks(game.queue.totals(response.point)) * (1 - refused) * cycles * price
        profit = float(revenue.sum() - self._market.cost @ cached)
        return Candidate(response, cached, delta, price, revenue, profit if price.min() >= 0 else -math.inf)

    def _moved(self, start: Candidate, moved: Bools, factor: float) -> Candidate:
        """Returns the trial plan in which the offloading thresholds (δ plus price) of the `moved` programs
        are those of `start` times `factor`. Under a uniform price, only the lowest of them is multiplied, and
        the others shift by the same amount."""
        threshold = start.response.threshold
        shift = (factor - 1) * (threshold[moved].min() if self._uniform else threshold[moved])
        threshold = threshold.copy()
        threshold[moved] += shift
        return self._trial(threshold, np.where(moved, 1.0, start.response.tie))

    def _along(
        self, start: Candidate, moved: Bools, step: float, tolerance: float, *, far: bool = False
    ) -> Candidate:
        """Returns the most profitable plan found by multiplying the `moved` programs' offloading thresholds
        (δ plus price) by one factor.

        It steps down and up by the factor `step` while the profit rises, and then refines the peak. With
        `far` it continues upwards past a dip, to the high prices that overloaded devices would pay.
        """
        trials, least = {0.0: start}, float(start.response.threshold[moved].min())

        def profit(log: float) -> float:
            if log not in trials:
                trials[log] = self._moved(start, moved, math.exp(log))
            return trials[log].profit

        for stride in (-math.log(step), math.log(step)):
            log = 0.0
            while self._floor < least * math.exp(log + stride) < self._top * step:
                last, log = trials[log], log + stride
                # The search goes on down while nothing is sold, and on up while the CPU is overloaded.
                sold = last.response.offload[moved].any()
                lost = not sold if stride < 0 else last.profit == -math.inf
                if profit(log) <= last.profit and not lost and not (far and stride > 0 and sold):
                    break
        peak(profit, sorted(trials), tolerance)
        return _best(*trials.values())

    def _groups(self, cached: Bools) -> Iterator[Bools]:
        programs = highest_first(self._market.workload, self._market.precedence)
        programs = programs[(cached & (self._game.queue.cycles > 0))[programs]]
        if not self._uniform and programs.size > 1:
            for part in np.array_split(programs, min(programs.size, _GROUPS)):
                yield np.isin(np.arange(cached.size), part)

    def _climbed(self, best: Candidate, sweeps: int = _SWEEPS) -> Candidate:
        """Improves a trial plan by rescaling the offloading thresholds (δ plus price) of one group of
        programs after another, and then of all together, until that gains little."""
        for sweep in range(sweeps * bool(best.cached.any())):
            before = best.profit
            for group in self._groups(best.cached):
                best = self._along(best, group, 1.2 if sweep else 1.6, 0.2)
            best = self._along(best, best.cached, 1.15, 0.05)
            if best.profit - before <= _WORTHWHILE * best.revenue.sum():
                break
        return best

    def _priced(self, cached: Bools, *, differ: bool = True) -> Candidate:
        """Returns the best plan for a cache from up to two line searches. In the first, all programs have the
        same offloading threshold (δ plus price) per cycle. In the second they have the same threshold per
        task, which is tried only if `differ` is set, prices may differ by program, and the workloads are far
        apart."""
        if not cached.any():
            return self._idle
        workload = self._market.workload
        shapes = [self._ones]
        if differ and not self._uniform and workload[cached].max() > 1.5 * workload[cached].min():
            shapes.append(ratio(workload[cached].max() * self._ones, workload, 1.0))
        starts = (self._trial(np.where(cached, self._usual * shape, np.inf), self._ones) for shape in shapes)
        return _best(*(self._along(start, cached, 2.5, 0.1, far=True) for start in starts))

    def _rivals(self, best: Candidate, everything: Candidate) -> Iterator[Candidate]:
        """Yields trial plans whose caches differ from `best`'s by a program or two, each at roughly its best
        prices, the most promising first.

        `everything` is a plan with all programs on offer, which says what an uncached one might earn.
        """
        market, cached = self._market, best.cached
        worth = np.where(cached, best.revenue, everything.revenue) - market.cost
        ranked = highest_first(worth, market.precedence)
        inside, outside = ranked[cached[ranked]], ranked[(everything.cached & ~cached)[ranked]]
        empty, caches = np.zeros_like(cached), {}
        for dropped in (None, *inside[::-1][:_GROUPS]):
            staying = inside[inside != dropped]
            for order in (staying, *(np.append(added, staying) for added in outside[:_GROUPS])):
                rival = fill(empty, order, market.size, market.room)
                caches[rival.tobytes()] = rival
        caches.pop(cached.tobytes(), None)
        threshold = np.where(cached, best.response.threshold, everything.response.threshold)
        if self._uniform and cached.any():
            threshold = best.delta + best.price.max()
        for rival in sorted(caches.values(), key=lambda rival: -float(worth @ rival))[:_RIVAL_CACHES]:
            trial = self._trial(np.where(rival, threshold, np.inf), self._ones)
            hopeful = rival.any() and trial.profit + self._repricing_gain(best, trial) > best.profit
            yield self._along(trial, rival, 1.4, 0.3) if hopeful else trial

    def _repricing_gain(self, best: Candidate, rival: Candidate) -> float:
        """Estimates how much more the cache of `rival` could earn at prices of its own, to decide whether
        searching for them is worth while.

        `rival` was tried at the offloading thresholds of `best`, which are optimal for a similar cache.
        Profit is flat near an optimum, so the gain is about the revenue times the square of the relative
        difference between the two plans' sales and δ.
        """
        cycles = self._game.queue.cycles * best.response.work
        if not cycles.any() or rival.profit == -math.inf:
            return 0.0
        sales = float(
            self._game.queue.cycles @ np.abs(rival.response.work - best.response.work) / cycles.sum()
        )
        delay = float(cycles @ np.abs(rival.delta - best.delta) / (cycles @ best.price or self._floor))
        return min(_HOPEFUL, (sales + delay) ** 2) * float(best.revenue.sum())

    def _recached(self, best: Candidate) -> Candidate:
        """Returns the most profitable plan found by changing which programs `best` caches."""
        market = self._market
        useful = (self._game.queue.cycles > 0) & (market.size <= market.room)
        if useful.sum() == 1:
            return _best(self._idle, best if best.cached.any() else self._climbed(self._priced(useful)))
        everything = best if (best.cached == useful).all() else self._priced(useful, differ=False)
        wanted = by_density((everything.revenue - market.cost) * useful, market.size)
        packed = fill(np.zeros_like(useful), wanted, market.size, market.room)
        if (packed != best.cached).any():
            rival = self._priced(packed)
            best = _best(
                best,
                self._climbed(rival) if rival.profit > best.profit - _NEAR * best.revenue.sum() else rival,
            )
        for _ in range(_SWEEPS):
            rival = _best(self._idle, *self._rivals(best, everything))
            if rival.profit < best.profit - _NEAR * best.revenue.sum():
                break
            before, best = best.profit, _best(best, self._climbed(rival))
            if best.profit - before <= _WORTHWHILE * best.revenue.sum():
                break
        return _best(self._idle, best)

    def _sampled_cache(self, seed: int) -> Candidate:
        """Returns the best cache that Gibbs sampling visits, with its prices refined."""
        trials: dict[bytes, Candidate] = {}

        def price(cached: Bools) -> Outcome:
            if cached.tobytes() not in trials:
                trials[cached.tobytes()] = self._priced(cached)
            trial = trials[cached.tobytes()]
            return Outcome(cached, trial.response.offload, trial.price, trial.delta, trial.profit)

        best = reduce(best_of, islice(gibbs_sampling(self._market, price, seed), _GIBBS_STEPS))
        return _best(self._idle, self._climbed(trials[best.cached.tobytes()]))

    def _consulted(self, trial: Candidate) -> tuple[Floats, float]:
        """Evaluates the belief's slow formula once. Returns the scale that makes the search's quick formula
        agree with it, and the quick formula's present relative error in δ."""
        response = trial.response
        queue = Queue(self._respond.responder.sent_market(response))
        delta = self._floor * (1 + type(self._formula)(queue).congestion(queue.demand.at(response.offload)))
        cycles = self._game.queue.cycles * response.work * np.isfinite(delta)
        if not cycles.any():
            return self._scale, 0.0
        waited, expected = (
            np.maximum(np.where(cycles > 0, delta, 0) - self._floor, 0),
            trial.delta - self._floor,
        )
        pooled = float(cycles @ waited / (cycles @ expected)) if cycles @ expected > 0 else 1.0
        error = float(cycles @ np.abs(waited - expected) / (cycles @ (self._floor + waited)))
        return np.maximum(self._scale * ratio(waited, expected * (cycles > 0), pooled), 1e-9), error

    def _agreed(self, solve: Callable[[], Candidate], passes: int) -> tuple[Candidate, bool]:
        """Repeats `solve`, rescaling the search's quick formula until its δ matches that of the belief's own,
        slow formula. Returns the result, and whether the two agree."""
        if not self._consults:
            return solve(), True

        def attempt(scale: Floats) -> Attempt[tuple[Floats, Candidate]]:
            self._scale = scale
            trial = solve()
            return Attempt(*self._consulted(trial), (scale, trial))

        _, error, (self._scale, trial) = fixed_point(attempt, self._scale, AGREED / 5, passes)
        return trial, error <= AGREED

    def _equilibrium(self, price: Floats, near: Candidate | None) -> Candidate:
        """Returns the equilibrium at these prices, in which each threshold is the price plus the δ that
        results. A price of NaN means that the program is not on offer."""
        cached, price = ~np.isnan(price), np.nan_to_num(price)
        shape = self._ones * self._floor

        def at(level: float, tie: float = 1.0) -> Candidate:
            delta = self._floor + (level - 1) * shape
            return self._trial(np.where(cached, price + delta, np.inf), self._ones * tie, price)

        def level_of(trial: Candidate) -> float:
            return 1 + float(weights @ (trial.delta - self._floor) / (weights @ shape))

        def surplus(level: float) -> float:
            return level / level_of(at(level)) - 1

        weights = self._game.queue.cycles * cached + 1e-300
        trial = near or at(1.0)
        for _ in range(1 if self._game.common and not self._consults else 3):
            if np.isfinite(trial.delta[0]) and (excess := trial.delta - self._floor).any():
                shape = excess * (self._floor / excess.max())
            guess = min(level_of(trial), 1e3)
            low, high = (max(guess / 1.05, 1.0), guess * 1.05) if near else (1.0, guess)
            while low > 1 and surplus(low) > 0:
                low, high = max(low / 2, 1.0), low
            while surplus(high) < 0:
                low, high = high, 4 * high
            low, high = crossing(surplus, low, high, 1e-4)
            near = trial = at(high)
        if high / level_of(trial) - 1 > AGREED / 2:
            # Many tasks share one θ here, and δ is what it is only if some of them offload.
            high = crossing(surplus, low, high, BAND / 20)[1]
            threshold = float((price + self._floor + (high - 1) * shape)[cached].min())
            high -= BAND * threshold / float(shape[cached].max())
            trial = at(high, crossing(lambda tie: 1 - high / level_of(at(high, tie)), 0.0, 1.0, 1e-4)[0])
        return trial

    def _reported(self, solve: Callable[[Candidate], Candidate], rough: Candidate) -> Plan:
        """Makes the final plan. It refines the `rough` plan with `solve`, until any quick formula used in the
        search agrees with the belief's own, and checks that each offloading threshold equals the price plus
        δ."""
        trial, agreed = self._agreed(lambda: solve(rough), 12)
        response, cached = trial.response, trial.cached
        cycles = self._game.queue.cycles * response.work
        off = np.abs(np.where(cached, response.threshold, 0.0) - trial.price - trial.delta) / trial.delta
        converged = agreed and bool(cycles @ off <= 2 * AGREED * cycles.sum())
        # Devices are told the δ that they decide by, so that δ + π is the threshold to the last digit.
        delta = np.where(cached, response.threshold - trial.price, trial.delta)
        return Plan(
            cached=cached,
            price=np.where(cached, trial.price, np.nan),
            delta=delta,
            threshold=response.threshold,
            tie=response.tie,
            offload=response.offload,
            profit=trial.profit + 0.0,
            gap=None,
            converged=converged,
            steps=round(self._trials.done),
            warnings=() if converged else (UNSETTLED,),
            stretch=response.surroundings.stretch,
            downlink_stretch=response.surroundings.downlink_stretch,
        )

    def equilibrium(self, price: Floats) -> Plan:
        """Returns the devices' equilibrium at prices that are NaN for the programs not on offer."""
        rough = self._equilibrium(price, None)
        self._respond = self._respond.finer(rough.response)
        return self._reported(lambda near: self._equilibrium(price, near), rough)

    def _is_light(self, trial: Candidate) -> bool:
        waits = self._market.popularity @ (self._idle.response.cpu_wait + trial.response.transmitter_wait)
        payment = self._game.queue.cycles * trial.response.work @ trial.price
        plain = trial.response.surroundings == self._idle.response.surroundings
        return bool(plain and waits <= _LIGHT * payment and trial.profit > -math.inf)

    def leaves_alone(self, blind: Plan) -> bool:
        """Whether `optimum` would keep the plan `blind`, made without queues, because devices would hardly
        queue under it."""
        return self._is_light(self._trial(blind.threshold, blind.tie))

    def optimum(self, blind: Plan, method: str | None, seed: int = 0) -> Plan:
        """Returns the best cache and prices found, starting from the `blind` plan made without queues.

        `method` names the solver. The cache of `blind` is kept if `method` is None, "popular" or "random".
        """
        keeps_cache = method in (None, "popular", "random")
        best = self._trial(blind.threshold, blind.tie)
        if not self._is_light(best):
            if best.cached.any():
                best = self._climbed(_best(best, self._priced(best.cached)))
            if not keeps_cache:
                best = self._sampled_cache(seed) if method == "gibbs" else self._recached(best)

        def again() -> Candidate:
            nonlocal best
            best = self._climbed(self._trial(best.response.threshold, best.response.tie), 2)
            return best

        if self._consults:
            best = self._agreed(again, 3)[0]
        searched, self._respond = self._respond.responder, self._respond.finer(best.response)
        if self._respond.responder.histories.gap.size > 4 * searched.histories.gap.size:
            # The search's sample was far too small for this plan, so its prices may be off too.
            best = self._along(
                self._trial(best.response.threshold, best.response.tie), best.cached, 1.15, 0.3
            )
        unused = best.cached & (best.response.offload * self._market.popularity == 0)
        idle_threshold = _PROHIBITIVE * self._top if keeps_cache else np.inf
        if self._uniform and (best.cached & ~unused).any():
            price = np.where(best.cached & ~(unused & (not keeps_cache)), best.price.max(), np.nan)
            return self._reported(lambda near: self._equilibrium(price, near), best)
        threshold = np.where(unused, idle_threshold, best.response.threshold)
        return self._reported(lambda near: self._trial(threshold, near.response.tie), best)
