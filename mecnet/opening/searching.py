"""The search for caches and prices under beliefs that no quick formula gives, for stations that do not
compete.

Each trial costs a pilot run or two, so a formula, scaled to the measured delays, first proposes the cache and
prices. Line searches then correct them, for all stations in the same trials. Every trial has the same tasks,
and replaces the best so far only if it gains more than chance explains.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game
from mecnet.game.network.model import cloud_alone
from mecnet.game.network.residual import residual
from mecnet.game.numeric import ratio
from mecnet.game.pricing.methods import StageOne
from mecnet.game.pricing.plans import plan_of
from mecnet.game.theory.schedulers import scheduler_named
from mecnet.opening.learning import AGREED, Learned, Learner
from mecnet.ranking import highest_first

# A gain in profit counts only if it exceeds `_ERRORS` standard errors plus the share `_LEAST_GAIN` of the
# revenue.
_ERRORS, _LEAST_GAIN = 1.5, 5e-4
# Upper limits on: the formula's proposals, the sweeps of line searches over all programs, the trials in one
# line search, and the groups of programs whose prices move together.
_PROPOSALS, _SWEEPS, _TRIALS_A_LINE, _PROGRAM_GROUPS = 6, 3, 4, 4
# The first step of a line search, in the logarithm of a price. It halves with each sweep.
_STEP = 0.16


def gain(trial: Floats, base: Floats) -> tuple[Floats, Floats]:
    """Returns the mean of paired differences over the batches in the first axis, and its standard error."""
    gains = trial - base
    return gains.mean(axis=0), gains.std(axis=0) / max(len(gains) - 1, 1) ** 0.5


def net_worth(learner: Learner, learned: Learned) -> Floats:
    """Returns each station's profit in each independent batch of a trial, corrected for errors in the
    devices' beliefs. Devices that met less delay than they expected would have paid the difference too, so it
    is added to the revenue. Extra delay is likewise subtracted."""
    costs = [market.cost @ plan.cached for market, plan in zip(learner.markets, learned.plans, strict=True)]
    return learned.met.worth - np.array(costs)


def _next_step(steps: Floats, profits: Floats, least: float) -> float | None:
    """Returns the next step for a line search to try, given the profits at the `steps` so far. Returns None
    if it expects to gain no more than `least`."""
    steps, rows = np.unique(steps, return_index=True)
    profits, best = profits[rows], int(profits[rows].argmax())
    if best in (0, steps.size - 1):
        inner = steps[1 if best == 0 else -2]
        flat = steps.size > 2 and abs(profits[best] - profits[1 if best == 0 else -2]) <= least
        return None if flat else float(steps[best] + (steps[best] - inner) * min(steps.size - 1, 2))
    curve = np.polyfit(steps[best - 1 : best + 2], profits[best - 1 : best + 2], 2)
    peak = -curve[1] / (2 * curve[0]) if curve[0] < 0 else steps[best]
    return float(peak) if np.polyval(curve, peak) - profits[best] > least else None


class PriceSearch:
    """Searches for each station's own cache and prices. The function `learn` measures the delays and revenue
    at some prices, which is one trial, starting from the beliefs of an earlier trial. It returns None once
    `game.budget` is spent.

    Stations with the same market form a group, which has one plan and pools its measurements.
    """

    def __init__(self, learner: Learner, learn: Callable[[Floats, Learned], Learned | None]) -> None:
        self._learner, self._learn, game = learner, learn, learner.model.game
        method = "certified" if game.solver == "enumeration" else game.solver
        self._stage = StageOne(game.pricing != "differentiated", method, seed=game.seed)
        self._recaches = game.solver not in ("popular", "random")
        reachable, labels = learner.scenario.layout.routes.reachable.tolist(), dict[object, int]()
        kinds = zip(learner.markets, reachable, strict=True)
        self._group = np.array([labels.setdefault(kind, len(labels)) for kind in kinds])
        self._leaders: list[int] = np.unique(self._group, return_index=True)[1].tolist()

    def _pooled(self, by_station: Floats) -> Floats:
        """Sums the last axis, which runs over stations, by group of identical stations."""
        sums = np.zeros((len(self._leaders), *by_station.shape[:-1]))
        np.add.at(sums, self._group, by_station.T)
        return sums.T

    def _least(self, learned: Learned) -> Floats:
        return _LEAST_GAIN * self._pooled(learned.met.revenue.sum(axis=1))

    def _gains(self, trial: Learned, base: Learned) -> Floats:
        """Returns the gain in profit of each group of identical stations from `base` to `trial` if it is
        significant, and otherwise 0. A group's gain also counts if that of all groups together is
        significant."""
        if trial.error > max(AGREED, base.error):
            return np.zeros(len(self._leaders))
        new, old = (self._pooled(net_worth(self._learner, each)) for each in (trial, base))
        moved = ~np.isclose(trial.prices, base.prices, 1e-12, 0, equal_nan=True)[self._leaders].all(axis=1)
        (gained, error), least = gain(new, old), self._least(base)
        total, chance = gain(new @ moved, old @ moved)
        together = total > _ERRORS * chance + least @ moved
        counts = (gained > _ERRORS * error + least) | (together & (gained > 0))
        return np.where(counts & moved, gained, 0.0)

    def best_of(self, base: Learned, trials: Sequence[Learned]) -> Learned:
        """Picks, for each group of identical stations, the prices that earned it most among `base` and
        `trials`, and returns a trial of that combination. A combination not yet tried is run now. If the
        budget is spent, it returns the existing trial with the greatest total gain."""
        gains = np.array([np.zeros(len(self._leaders)), *(self._gains(trial, base) for trial in trials)])
        options, chosen = [base, *trials], gains.argmax(axis=0)[self._group]
        prices = np.array([option.prices for option in options])[chosen, np.arange(chosen.size)]
        tried = (option for option in options if np.array_equal(option.prices, prices, equal_nan=True))
        nearest = options[int(gains.sum(axis=1).argmax())]
        return next(tried, None) or self._learn(prices, nearest) or nearest

    def _proposal(self, learned: Learned, station: int) -> Floats:
        """Returns a station's best prices by a queueing formula, whose congestion is scaled to the delays
        measured in the trial `learned`. It returns the present prices if the formula expects almost no gain.
        """
        learner, plan, game = self._learner, learned.plans[station], learned.fit.game
        market, network, cloud = game.markets[station], game.network, learner.model.cloud
        if not (market.devices and learner.scenario.layout.routes.reachable[station]):
            return plan.price
        if cloud or learned.fit.cells.queued:
            asked = (
                learned.routing.cloud_delta + cloud.price
                if cloud and learned.routing
                else plan.delta + np.inf
            )
            rows = np.flatnonzero(network.origin == station)
            cost = network.cost(cloud_alone(len(learned.plans), asked))
            market = residual(network, market, cost, 0 * rows, rows, 1 << 14)
        formula = Game(market, scheduler_named(market.sharing).belief)
        expected = formula.scaled(formula.scale).delta(formula.demand.at(plan.offload)) - formula.floor
        # If nothing is sold, the reason may be only that the formula overstates the delays, so its congestion
        # is then scaled far down.
        scale = ratio(plan.delta - formula.floor, expected * plan.offload.any(), 1e-3).clip(1e-9)
        formula = formula.scaled(scale)
        best = plan_of(
            formula, self._stage.run(formula), "uniform" if self._stage.uniform else "differentiated"
        )
        present = formula.outcome(plan.cached, plan.offload, np.nan_to_num(plan.price)).profit
        if best.profit - present <= _LEAST_GAIN * (best.profit + formula.cost(best.cached)):
            return plan.price
        return np.where((best.offload * market.popularity > 0) | (not self._recaches), best.price, np.nan)

    def _proposed(self, best: Learned) -> Learned:
        """Repeatedly scales a queueing formula to the latest trial's measured delays, and tries the prices
        that it then proposes. Stops once two proposals have failed to improve on `best`, or the prices no
        longer change. Returns the best trial."""
        latest, failures = best, 0
        for _ in range(_PROPOSALS):
            prices = np.array([self._proposal(latest, station) for station in self._leaders])[self._group]
            if np.array_equal(prices, latest.prices, equal_nan=True):
                break
            if not (trial := self._learn(prices, latest)):
                break
            before, latest, best = best, trial, self.best_of(best, [trial])
            if (failures := failures + (best is before)) == 2:
                break
        return best

    def _along(self, base: Learned, programs: Bools, step: float) -> Learned:
        """Returns the best trial of a line search that multiplies these programs' prices by one factor for
        each group of identical stations."""
        trials, least = [base], self._least(base)
        selling = self._pooled(base.met.revenue @ programs) > 0
        steps, ahead = [0.0 * selling], step * selling
        while len(trials) <= _TRIALS_A_LINE:
            prices = base.prices * np.exp(np.outer(ahead[self._group], programs))
            if not (trial := self._learn(prices, base)):
                break
            trials, steps = [*trials, trial], [*steps, ahead]
            profits = np.array([self._pooled(net_worth(self._learner, each)).mean(axis=0) for each in trials])
            lines = zip(np.transpose(steps), profits.T, least, selling, strict=True)
            wanted = [_next_step(x, y, float(slight)) if sells else None for x, y, slight, sells in lines]
            if all(each is None for each in wanted):
                break
            peaks = np.array(steps)[profits.argmax(axis=0), np.arange(selling.size)]
            ahead = np.array(
                [peak if each is None else each for each, peak in zip(wanted, peaks, strict=True)]
            )
        return self.best_of(base, trials[1:])

    def _directions(self, learned: Learned) -> list[Bools]:
        """Returns a mask of programs for each line search, which scales their prices together. The first has
        all programs. Unless pricing is uniform, the others are groups of programs that sell and have similar
        workloads."""
        market, sold = self._learner.markets[0], learned.met.revenue.sum(axis=0) > 0
        programs = highest_first(self._learner.scenario.known.workload, market.precedence)
        programs, everything = programs[sold[programs]], [np.ones(sold.size, bool)] * bool(sold.any())
        if self._stage.uniform or programs.size < 2:
            return everything
        parts = np.array_split(programs, min(programs.size, _PROGRAM_GROUPS))
        return [*everything, *(np.isin(np.arange(sold.size), part) for part in parts)]

    def _pruned(self, best: Learned) -> Learned:
        """Tries removing from the caches the programs that earn less than they cost. Returns the trial
        `best`, with the removals that raised the profit."""
        costs = np.array([market.cost for market in self._learner.markets])
        losing = (self._pooled((best.met.revenue - costs).T) < 0).T[self._group] & ~np.isnan(best.prices)
        trial = self._recaches and losing.any() and self._learn(np.where(losing, np.nan, best.prices), best)
        return self.best_of(best, [trial]) if trial else best

    def improved(self, start: Learned) -> Learned:
        """Searches for better caches and prices than those of the trial `start`. Returns the best trial,
        which is `start` unless another was measured to earn more."""
        best = self._proposed(start)
        for sweep in range(_SWEEPS):
            before = best
            for programs in self._directions(best):
                best = self._along(best, programs, _STEP / 2**sweep)
            best = self._pruned(best)
            gained = (net_worth(self._learner, best) - net_worth(self._learner, before)).mean(axis=0).sum()
            if gained <= 10 * self._least(best).sum():
                break
        return best
