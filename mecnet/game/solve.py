"""From a market to a plan: chooses the method that fits the pricing and the belief, and reports on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.errors import InputError, suggest
from mecnet.game.baselines import gibbs_sampling, most_popular, random_cache
from mecnet.game.beliefs import Found, Game, Outcome, best_of
from mecnet.game.certified import certify
from mecnet.game.equilibrium import equilibrium
from mecnet.game.formulas import BELIEFS, belief_named
from mecnet.game.market import Market, Plan
from mecnet.game.measured import Measure, MeasuredGame, consulting
from mecnet.game.paper import ITERATIONS, algorithm_1, enumeration
from mecnet.game.plans import irregularity, plan_of
from mecnet.game.search import best_prices, search
from mecnet.game.stretch import settle_band
from mecnet.game.uniform import scan

PRICINGS = ("differentiated", "uniform", "uniform-paper", "fixed")
METHODS = ("certified", "enumeration", "gibbs", "popular", "random")

# The beliefs whose plans a measured search starts from.
_STARTS = ("expected-m", "queueing")

SMALL_CATALOGUE = 12
_EXACT_GAP, _LARGE_GAP, _LEAST_GAP = 1e-7, 1e-3, 1e-9
# Default budgets: relaxations, caches priced by local search, Gibbs steps, emulations, and evaluations of a
# costly formula.
_RELAXATIONS, _CACHES, _SAMPLES, _EMULATIONS, _EVALUATIONS = 20_000, 400, 500, 300, 1000


def solve(
    market: Market,
    *,
    pricing: str = "differentiated",
    belief: str = "expected-m",
    prices: Floats | None = None,
    method: str = "certified",
    gap: float | None = None,
    budget: int | None = None,
    seed: int = 0,
    measure: Measure | None = None,
    names: Sequence[str] | None = None,
) -> Plan:
    """The station's cache and prices, and the devices' equilibrium at them.

    `prices` goes with fixed pricing, and is nan for an uncached program. `gap` is the relative distance to
    the optimum to prove, and `budget` the most steps to take. `measure` goes with the measured belief, `seed`
    with the random methods, and `names` only into warnings.
    """
    _check(pricing, belief, method, prices)
    emulated = belief_named(belief).measured
    if emulated and measure is None:
        raise InputError(f"the belief '{belief}' needs an emulation to measure")
    if (gap is not None and not gap >= 0) or (budget is not None and budget < 1):
        raise InputError("the gap must not be negative, and the budget must be at least 1")
    game = Game(market, belief)
    if _unsettled_band(game):

        def solver(
            market: Market, measure: Measure | None, given: Floats | None, belief: str = belief
        ) -> Plan:
            if given is not None:
                return solve(
                    market, pricing="fixed", belief=belief, prices=given, budget=budget, measure=measure
                )
            return solve(
                market,
                pricing=pricing,
                belief=belief,
                method=method,
                gap=gap,
                budget=budget,
                seed=seed,
                measure=measure,
                names=names,
            )

        slow = emulated or game.formula.costly
        start = solver(market if slow else _unshared(market), None, prices, "queueing" if slow else belief)
        return settle_band(market, start, solver, pricing, belief, measure, 5e-3 if slow else 1e-7)
    measured = MeasuredGame(market, measure, budget or _EMULATIONS) if measure and emulated else None
    if game.formula.costly:
        aim = 1e-4 if prices is None else 1e-6
        measured = MeasuredGame(market, consulting(game), budget or _EVALUATIONS, aim)

    if prices is not None:
        _check_prices(market, prices)
    if market.devices == 0:
        return plan_of(game, Found(game.idle(), 0.0), pricing)
    if prices is not None:
        cached = ~np.isnan(prices)
        if measured:
            return plan_of(game, measured.equilibrium(cached, prices), pricing)
        return plan_of(game, Found(equilibrium(game, cached, prices), steps=1), pricing)

    stage = _StageOne(pricing == "uniform", method, gap, budget, seed)
    if pricing == "uniform-paper":
        found = algorithm_1(market)
    elif measured:
        theory = replace(stage, budget=None)
        found = measured.optimum(
            [
                solve(market, pricing=pricing, belief=start, method=method, gap=gap, seed=seed)
                for start in _STARTS
            ],
            lambda game: theory.run(game).outcome,
            uniform=stage.uniform,
            recache=method == "certified",
        )
    else:
        found = stage.run(game)
    if method not in ("popular", "random"):
        found = replace(found, outcome=_without_unused(market, found.outcome))
    return plan_of(game, replace(found, warnings=(*found.warnings, *irregularity(market, names))), pricing)


def price_cache(
    market: Market, cached: Bools, *, pricing: str = "differentiated", belief: str = "expected-m"
) -> Plan:
    """The best prices for a given cache. All of it stays cached and is paid for, used or not."""
    if pricing not in ("differentiated", "uniform") or belief_named(belief).measured:
        raise InputError(
            "a given cache is priced as 'differentiated' or 'uniform', under a belief that is a formula, "
            f"not as '{pricing}' under '{belief}'"
        )
    game = Game(market, belief)
    if not _unsettled_band(game):
        return plan_of(game, _StageOne(pricing == "uniform").price(game, cached.copy()), pricing)

    def solver(market: Market, measure: Measure | None, given: Floats | None) -> Plan:
        if given is None:
            return price_cache(market, cached, pricing=pricing, belief=belief)
        return solve(market, pricing="fixed", belief=belief, prices=given)

    return settle_band(market, solver(_unshared(market), None, None), solver, pricing, belief, None, 1e-7)


def _unsettled_band(game: Game) -> bool:
    """Whether devices know of a shared band whose stretch is still to be found."""
    market = game.market
    shared = (market.uplink or market.downlink) and market.uploads and market.devices
    return bool(shared) and not game.formula.blind and not market.detour


def _unshared(market: Market) -> Market:
    return replace(market, uplink=None, downlink=None)


@dataclass(frozen=True)
class _StageOne:
    """How to choose a cache and prices, under any belief that a formula gives."""

    uniform: bool
    method: str = "certified"
    gap: float | None = None
    budget: int | None = None
    seed: int = 0

    def run(self, game: Game) -> Found:
        market = game.market
        if self.method == "enumeration":
            return enumeration(market, self.budget or ITERATIONS)
        if self.method == "popular":
            return self.price(game, most_popular(market))
        if self.method == "random":
            return self.price(game, random_cache(market, self.seed))
        if self.method == "gibbs":
            return self._gibbs(game)
        if not game.ceiling.any():
            return Found(game.idle(), 0.0)
        if game.certifiable:
            return self._certify(game, None)
        return self._by_envelope(game, None) or search(
            game, uniform=self.uniform, budget=self.budget or _CACHES
        )

    def price(self, game: Game, cached: Bools) -> Found:
        if game.market.devices == 0 or not game.queue.cycles[cached].any():
            return Found(game.idle(cached))
        if game.certifiable:
            return replace(self._certify(game, cached), bound=None)
        if found := self._by_envelope(game, cached):
            return replace(found, bound=None)
        return Found(best_prices(game, cached, uniform=self.uniform), steps=1)

    def _by_envelope(self, game: Game, cache: Bools | None) -> Found | None:
        """A certified plan from a simpler game whose δ is nowhere higher, if it is the same at that plan."""
        for market, copies in () if game.imitates or game.market.detour else game.formula.envelope():
            simpler = Game(market, game.formula.title)
            if cache is None and not simpler.ceiling.any():
                continue
            found = self._certify(simpler, cache)
            real = game.outcome(found.outcome.cached, found.outcome.offload)
            if found.bound is not None and math.isclose(
                real.profit, copies * found.outcome.profit, rel_tol=1e-12
            ):
                return replace(
                    found, outcome=real, bound=real.profit + copies * (found.bound - found.outcome.profit)
                )
        return None

    def _certify(self, game: Game, cache: Bools | None) -> Found:
        small = (game.scale.size if cache is None else cache.sum()) <= SMALL_CATALOGUE
        gap = (_EXACT_GAP if small else _LARGE_GAP) if self.gap is None else max(self.gap, _LEAST_GAP)
        budget = self.budget or _RELAXATIONS
        if self.uniform and (small or cache is not None):
            return scan(game, gap=gap, budget=budget, cache=cache)
        return certify(game, uniform=self.uniform, gap=gap, budget=budget, cache=cache)

    def _gibbs(self, game: Game) -> Found:
        rough = replace(self, gap=1e-4, budget=None)
        priced: dict[bytes, Outcome] = {}

        def price(cached: Bools) -> Outcome:
            if cached.size > SMALL_CATALOGUE:  # the chain will hardly ever return
                return rough.price(game, cached).outcome
            if cached.tobytes() not in priced:
                priced[cached.tobytes()] = rough.price(game, cached).outcome
            return priced[cached.tobytes()]

        steps = self.budget or _SAMPLES
        chain = islice(gibbs_sampling(game.market, price, self.seed), steps)
        best = reduce(best_of, chain, game.idle())
        return replace(replace(self, budget=None).price(game, best.cached), steps=steps)


def _check(pricing: str, belief: str, method: str, prices: Floats | None) -> None:
    for kind, word, known in (
        ("pricing", pricing, PRICINGS),
        ("belief", belief, BELIEFS),
        ("solver", method, METHODS),
    ):
        if word not in known:
            raise InputError(f"unknown {kind} '{word}'; {suggest(word, known)}")
    if (pricing == "fixed") != (prices is not None):
        raise InputError("pricing 'fixed' needs prices, and no other pricing takes them")
    if pricing in ("fixed", "uniform-paper") and method != "certified":
        raise InputError(
            f"pricing '{pricing}' settles the cache itself, so the solver '{method}' does not apply"
        )
    if pricing == "uniform-paper" and belief != "expected-m":
        raise InputError("pricing 'uniform-paper' is defined only for the belief 'expected-m'; use 'uniform'")
    if method == "enumeration" and (pricing, belief) != ("differentiated", "expected-m"):
        raise InputError(
            "the solver 'enumeration' runs Algorithm 2, which needs pricing 'differentiated' and the belief "
            "'expected-m'; use 'certified'"
        )


def _check_prices(market: Market, prices: Floats) -> None:
    cached = ~np.isnan(prices)
    if prices.shape != market.size.shape or not np.all(np.isfinite(prices[cached]) & (prices[cached] >= 0)):
        raise InputError(
            "each program needs a fixed price that is finite and not negative, or nan if uncached"
        )
    if not market.fits(cached):
        raise InputError(
            f"the programs with a price take {market.size[cached].sum():g} of storage, and there is only "
            f"{market.storage:g}"
        )


def _without_unused(market: Market, outcome: Outcome) -> Outcome:
    unused = outcome.cached & (outcome.offload * market.popularity == 0)
    return replace(
        outcome,
        cached=outcome.cached & ~unused,
        offload=outcome.offload * ~unused,
        profit=outcome.profit + float(market.cost @ unused),
    )
