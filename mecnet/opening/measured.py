"""Makes the plans of any scenario under `measured` beliefs, and of a network's rounds under `transient`.

The search starts from a formula's plan, and tries other prices on a short pilot run. A long pilot run, with
different tasks, then compares the best prices found with the formula's. It also measures the δ, the stretches
and the profit that the final plan states.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Market, Plan
from mecnet.game.network.competition import CompetitionEnd, compete
from mecnet.game.network.routing import Routing
from mecnet.game.network.solve import horizon, judged
from mecnet.game.numeric import ratio
from mecnet.game.pricing.plans import irregularity
from mecnet.game.theory.formulas import belief_named
from mecnet.game.theory.schedulers import scheduler_named
from mecnet.model.mechanisms.base import Assumption
from mecnet.model.model import Model
from mecnet.opening.experience import Experience, TransientRounds, Witness
from mecnet.opening.learning import AGREED, Learned, Learner
from mecnet.opening.pilot import PilotRun, needs_python
from mecnet.opening.searching import PriceSearch, gain, net_worth
from mecnet.planning.network import COARSE_CLASSES, players_of, rules_of
from mecnet.progress import OpenStage, stage
from mecnet.scenario.model import Scenario

Plans = tuple[tuple[Plan, ...], Routing | None]
ByFormula = Callable[[Scenario, str], Plans]
"""A function that plans a scenario under a named belief, which must be one that a formula gives."""

# The default `game.budget`: the most runs of the short pilot that the search for prices may use.
_BUDGET = 120
# Each pair has the relative error to which beliefs must match the measured delays, and the most passes of the
# iteration. In order, they are for the formula's plan, for one trial of the search, for the final plan on the
# long pilot run, and for the final plan on a lengthened pilot run.
_FIRST, _TRIAL, _FINAL, _LAST = (5e-3, 20), (5e-3, 6), (5e-3, 10), (1e-2, 6)
# Competing stations play best responses in a fitted model, for at most `_SWEEPS` turns each, and the model is
# then fitted again at their new prices. `_REFITS` has the most refits on the short pilot run and on the long
# one.
_REFITS, _SWEEPS = (6, 2), 5
# A revenue or a delay whose 95% interval is wider than this share of it carries a warning.
_VAGUE = 0.05
# The last pilot run is lengthened to bring the relative standard errors of the revenue and of the delay down
# to `_REVENUE_ERROR` and `_DELAY_ERROR`. `_LONGER` has the least factor worth lengthening by, and the
# greatest allowed.
_LONGER, _REVENUE_ERROR, _DELAY_ERROR = (1.5, 8.0), 0.005, 0.0125


def _doubts(met: Experience) -> list[str]:
    """Returns a warning for each of the revenue and the delay that the pilot run measured too imprecisely."""
    errors = {
        "The planned profit is known only to ±{:.0%} of the revenue": met.revenue_error,
        "The delay that devices expect is known only to ±{:.0%}": met.delay_error,
    }
    return [
        f"{words.format(2 * error)}, since the pilot's replications or rounds differ widely."
        for words, error in errors.items()
        if 2 * error > _VAGUE
    ]


def _crowding_cost(learned: Learned) -> Floats:
    """Returns, as a column by place, the revenue that one more cycle loses by making other tasks be dropped
    or refused."""
    cycles = learned.met.cycles[:-1]
    mean = ratio((np.nan_to_num(learned.prices) * cycles).sum(axis=1), cycles.sum(axis=1), 0.0)
    return np.append(learned.crowding_out * mean, 0.0)[:, None]


class _Counted:
    """Wraps the functions that measure plans, such as pilot runs, to count their calls as steps of the
    planning. A repeated call for the same plans reuses the result."""

    def __init__(self, planning: OpenStage) -> None:
        self.calls, self._planning = 0, planning

    def __call__(self, witness: Witness) -> Witness:
        latest: deque[tuple[Sequence[Plan], Experience]] = deque(maxlen=2 * _FINAL[1])

        def counting(plans: Sequence[Plan], routing: Routing | None, *, thinned: bool = False) -> Experience:
            if not thinned and (met := next((met for known, met in latest if known is plans), None)):
                return met
            met = witness(plans, routing, thinned=thinned)
            latest.extend([] if thinned else [(plans, met)])
            self.calls += 1
            self._planning.advance()
            return met

        return counting


class _Driver:
    """Plans one scenario by pilot runs or by the transient formula. With `fixed`, the prices that
    `by_formula` gives are kept, and only the beliefs are found."""

    def __init__(
        self,
        scenario: Scenario,
        markets: tuple[Market, ...],
        by_formula: ByFormula,
        planning: OpenStage,
        fixed: bool,
    ) -> None:
        self._scenario, self._markets, self._by_formula, self._fixed = scenario, markets, by_formula, fixed
        self._model = model = Model(scenario)
        self._emulates, self._budget = belief_named(model.game.belief).measured, model.game.budget or _BUDGET
        self._searching, self._checking = _Counted(planning), _Counted(planning)
        self._cut_short = False
        # The search starts from the plan of the belief that the scenario would have by default. Rounds
        # without forwarding or a cloud also try the plan of the scheduler's queueing formula, which is quick
        # there.
        self._starts = ["expected-m" if model.arrivals.rounds else "queueing"]
        if model.arrivals.rounds and not model.forwards:
            self._starts = list(dict.fromkeys([scheduler_named(model.cpu.sharing).belief, *self._starts]))

    def _learner(self, scenario: Scenario) -> Learner:
        return Learner(scenario, self._markets, emulated=self._emulates)

    def _witness(self, scenario: Scenario, *, long: bool, times: float = 1) -> Witness:
        counted = self._checking if long else self._searching
        if self._emulates:
            return counted(PilotRun(scenario, self._markets, long=long, times=times))
        return counted(TransientRounds(scenario, self._markets))

    def _spent(self) -> bool:
        self._cut_short = self._searching.calls >= self._budget
        return self._cut_short

    def _learned(self, scenario: Scenario, plans: Plans, long: Witness) -> Learned:
        """Returns the beliefs that agree with measurement at these plans' prices. Most passes of the
        iteration use the cheap, short pilot run, and the `long` one only refines the result."""
        learner = self._learner(scenario)
        rough = learner.starting_at(*plans, self._witness(scenario, long=False), *_FIRST)
        return self._final(learner, rough, long)

    def _final(self, learner: Learner, learned: Learned, long: Witness) -> Learned:
        """Refines the beliefs in `learned` on the `long` pilot run, and returns the trial whose plans will be
        announced. If that pilot's revenue or delays have too large a standard error, a still longer pilot is
        used, unless the scenario is slow to emulate."""
        met = long(learned.plans, learned.routing)
        times = max(met.revenue_error / _REVENUE_ERROR, met.delay_error / _DELAY_ERROR) ** 2
        if times < _LONGER[0] or needs_python(learner.scenario):
            return learner.again(learned, long, *_FINAL)
        # A delay that is noisy also rises steeply with the load. That slope is measured first, since the
        # iteration would otherwise overshoot.
        learned = learner.probed(replace(learned, met=met), long)
        longer = self._witness(learner.scenario, long=True, times=min(times, _LONGER[1]))
        return learner.again(learned, longer, *_LAST)

    def _searched(self, scenario: Scenario) -> tuple[Learned, Learned]:
        """Searches for prices on the short pilot run, for stations that ignore their neighbours. Returns the
        trial that the search starts from, which has the best prices that the formulas proposed, and the best
        trial that it finds."""
        learner, short = self._learner(scenario), self._witness(scenario, long=False)

        def learn(prices: Floats, near: Learned) -> Learned | None:
            return None if self._spent() else learner.at(prices, near, short, *_TRIAL)

        first, *others = (
            learner.starting_at(*self._by_formula(scenario, belief), short, *_FIRST)
            for belief in self._starts
        )
        search = PriceSearch(learner, learn)
        start = search.best_of(first, others)
        return start, search.improved(learner.probed(start, short))

    def _alone(self, scenario: Scenario) -> Learned:
        """Returns the final plans with their measured delays, when each station plans for its own devices and
        ignores its neighbours. The formula's prices are kept unless the stations earn more in all under the
        searched ones."""
        blind = scenario.with_key("network.reach", 0) if self._model.forwarding else scenario
        learner, long = self._learner(scenario), self._witness(scenario, long=True)
        if not (self._emulates or self._model.cloud):
            plans = self._by_formula(blind, self._model.game.belief)[0]
            return self._learned(scenario, (plans, None), long)
        start, best = self._searched(blind)
        moved = not np.array_equal(best.prices, start.prices, equal_nan=True)
        if blind is not scenario:
            short = self._witness(scenario, long=False)
            start = learner.starting_at(*self._by_formula(scenario, self._starts[0]), short, *_FIRST)
            best = learner.at(best.prices, start, short, *_FIRST) if moved else start
        if not (moved and self._emulates):
            return self._final(learner, best, long)
        # Beliefs need only be roughly right to compare the searched prices with the formula's.
        best, start = (learner.again(each, long, AGREED, _FINAL[1]) for each in (best, start))
        gained, error = gain(*(net_worth(learner, each).sum(axis=1) for each in (best, start)))
        better = gained > error and best.error <= max(AGREED, start.error)
        return self._final(learner, best if better else start, long)

    def _competing(self, scenario: Scenario) -> tuple[Learned, CompetitionEnd]:
        """Returns competing stations' final plans with their measured delays, and how their competition
        ended. They play best responses in a model of congestion fitted to measurements, which is measured
        again at their new prices, until none can gain or the refits are used up."""
        learner, short = self._learner(scenario), self._witness(scenario, long=False)
        model = learner.model
        # Solving the competition under the formula is slow, so it is done only if the formula's game
        # describes the scenario exactly. Otherwise each station starts from the plan that it would make
        # alone.
        rough = model.arrivals.rounds or model.why_not(Assumption.PLAN, [model.forwarding, model.cloud])
        opening = scenario.with_key("game.stations", "alone") if rough else scenario
        learned = learner.starting_at(*self._by_formula(opening, self._starts[0]), short, *_FIRST)
        rules = rules_of(scenario.with_key("game.belief", self._starts[0]))
        players, span, turns = players_of(scenario, learned.fit.game), horizon(self._markets[0]), 0

        costs: list[Floats] = []

        def answers(sweeps: int, cost: Floats) -> CompetitionEnd:
            # One more offloaded cycle makes other tasks be dropped or refused, and their lost payments are a
            # cost to the station. In the model, stations set their margin above that cost, and devices pay
            # both.
            game, price = learned.fit.applied(coarse), learner.offer(learned.plans).price
            cost, network = np.minimum(cost, price), game.network
            game = replace(game, network=replace(network, transfer=network.transfer + network.by_entry(cost)))
            end = compete(game, price - cost, players, replace(rules, sweeps=sweeps), span)
            return end._replace(price=end.price + cost)

        long = self._witness(scenario, long=True)
        for witness, refits in zip((short, long), _REFITS, strict=True):
            learned = learned if witness is short else learner.again(learned, witness, *_FINAL)
            for refit in range(refits + 1):
                learned, coarse = (
                    learner.probed(learned, witness),
                    learner.built(learned.fit.cells, COARSE_CLASSES),
                )
                costs.append(_crowding_cost(learned))
                standing, profit = answers(0, costs[-1]), net_worth(learner, learned).mean(axis=0)
                content = np.all(standing.gain[:-1] <= rules.tolerance / 4 * np.abs(profit))
                if content or refit == refits or (witness is short and self._spent()):
                    break
                # The lost payments swing with the load. Stations respond to their mean over all refits, since
                # a response to the latest value would overshoot.
                answered = answers(_SWEEPS, np.mean(costs, axis=0))
                prices, turns = answered.price[:-1], turns + answered.sweeps
                learned = learner.at(np.where(np.isinf(prices), np.nan, prices), learned, witness, *_FINAL)
        return self._final(learner, learned, long), standing._replace(sweeps=turns)

    def _warnings(self, learned: Learned) -> list[str]:
        source = "the pilot run measures" if self._emulates else "the transient formula gives"
        warnings = []
        if learned.error > AGREED:
            warnings.append(
                f"The devices' beliefs did not converge: a delay or a stretch that they expect is at least "
                f"{learned.error:.0%} from the one that {source}."
            )
        if self._cut_short:
            warnings.append(
                f"The search for prices stopped after {self._searching.calls} steps, before it had finished. "
                "This is the best plan that it found; a larger game.budget may find a better one."
            )
        return warnings

    def _published(self, learned: Learned, standing: CompetitionEnd | None) -> Plans:
        scenario, met, warnings = self._scenario, learned.met, self._warnings(learned)
        converged, doubts = not warnings, _doubts(met)
        routing = learned.routing if self._model.forwards else None
        plans = tuple(
            replace(
                plan,
                profit=float(met.revenue[station].sum() - market.cost @ plan.cached),
                gap=None,
                converged=converged,
                warnings=(
                    *(() if routing else warnings + doubts),
                    *(
                        ()
                        if self._fixed or not market.devices
                        else irregularity(market, scenario.known.names)
                    ),
                ),
                piloted=met.piloted[station] if met.piloted else None,
            )
            for station, (market, plan) in enumerate(zip(self._markets, learned.plans, strict=True))
        )
        if routing:
            coarse = learned.fit.applied(self._learner(scenario).built(learned.fit.cells, COARSE_CLASSES))
            routing = replace(routing, game=coarse, gain=None, equilibrium=None, warnings=tuple(warnings))
            if standing:
                plans, routing = judged(
                    plans, routing, standing, rules_of(scenario).tolerance, scenario.layout.names
                )
            routing = replace(routing, warnings=(*routing.warnings, *doubts))
        steps = self._searching.calls + self._checking.calls
        return tuple(replace(plan, steps=steps) for plan in plans), routing

    def plans(self) -> Plans:
        scenario, standing = self._scenario, None
        if self._fixed:
            start = self._by_formula(scenario, self._starts[0])
            learned = self._learned(scenario, start, self._witness(scenario, long=True))
        else:
            # Prices are set for devices that follow the threshold policy. The beliefs are then measured under
            # the scenario's own policy.
            heeding = scenario.with_key("game.policy", "threshold") if self._emulates else scenario
            learned, standing = (
                self._competing(heeding) if self._model.game.competing else (self._alone(heeding), None)
            )
            if heeding is not scenario:
                start = learned.plans, learned.routing
                learned = self._learned(scenario, start, self._witness(scenario, long=True))
        return self._published(learned, standing)


def measured_plans(
    scenario: Scenario, markets: tuple[Market, ...], by_formula: ByFormula, *, fixed: bool
) -> Plans:
    """Returns the stations' plans and the routing, with delays that pilot runs have measured. The search
    starts from the plans of `by_formula`. If prices are `fixed`, it keeps them and finds only the delays."""
    emulates = belief_named(Model(scenario).game.belief).measured
    with stage("Planning by pilot runs" if emulates else "Planning by the transient formula") as planning:
        return _Driver(scenario, markets, by_formula, planning, fixed).plans()
