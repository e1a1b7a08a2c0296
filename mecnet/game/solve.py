"""Solves a market for its plan, by the method that fits the pricing and the belief."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.errors import InputError, suggest
from mecnet.game.beliefs import Game, Outcome, SearchResult
from mecnet.game.consulted import ConsultedGame
from mecnet.game.devices.memory import remembered
from mecnet.game.devices.prices import QueuedGame
from mecnet.game.equilibrium import equilibrium
from mecnet.game.market import Market, Plan
from mecnet.game.pricing.methods import METHODS, SMALL_CATALOGUE, StageOne
from mecnet.game.pricing.paper import algorithm_1
from mecnet.game.pricing.plans import irregularity, plan_of
from mecnet.game.stretch import Solvers, settle_band
from mecnet.game.theory.formulas import BELIEFS, belief_named
from mecnet.progress import stage

PRICINGS = ("differentiated", "uniform", "uniform-paper", "fixed")
# Under a belief whose formula is slow, the search starts from the plans of these quicker beliefs.
_STARTS = ("expected-m", "queueing")
# The default limit on the evaluations of a slow formula in one search.
_EVALUATIONS = 1000
# The relative distances from the optimum to prove for a plan that only starts another search. _START_GAP is
# for a plan that may be kept unchanged, and _ROUGH_GAP for a plan of many programs that the search will
# change anyway.
_START_GAP, _ROUGH_GAP = 1e-4, 1e-3
_TRYING = "Trying prices on devices with queues"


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
    names: Sequence[str] | None = None,
    notes: bool = True,
) -> Plan:
    """Returns the station's cache and prices, with the devices' equilibrium at them.

    `prices` is for fixed pricing, and is nan for an uncached program. `gap` is the relative distance to the
    optimum to prove, and `budget` the most steps to take. `seed` is for the random methods, and the programs'
    `names` are used only in warnings. `notes=False` leaves out the note that some priors break the paper's
    Assumption 1.
    """
    _check(pricing, belief, method, prices)
    if belief_named(belief).measured:
        raise InputError(f"the belief '{belief}' needs an emulation, and so a scenario; use mecnet.solve")
    if (gap is not None and not gap >= 0) or (budget is not None and budget < 1):
        raise InputError("the gap must not be negative, and the budget must be at least 1")
    game = Game(market, belief)
    if prices is not None:
        _check_prices(market, prices)
    again = partial(solve, pricing=pricing, belief=belief, prices=prices, method=method, names=names)
    again = partial(again, gap=gap, budget=budget, seed=seed)
    rough = _START_GAP if market.size.size <= SMALL_CATALOGUE else _ROUGH_GAP
    if market.has_queues:

        def with_queues() -> Plan:
            with stage(_TRYING) as trials:
                queued = QueuedGame(market, belief, trials, uniform=pricing != "differentiated")
                if prices is not None:
                    return queued.equilibrium(prices)
                blind = partial(again, _unqueued(market), belief=_quick_belief(game, belief), notes=False)
                start = blind(gap=rough)
                if (start.gap or 0.0) > _START_GAP and queued.leaves_alone(start):
                    start = blind(gap=_START_GAP)
                return queued.optimum(start, method, seed)

        arguments = pricing, belief, prices, method, budget, seed if method in ("gibbs", "random") else None
        return remembered(market, arguments, with_queues)
    if _unsettled_band(game):
        slow = game.formula.costly
        start = again(market, belief="queueing") if slow else again(_unshared(market), gap=rough, notes=False)
        solvers = _solvers(again, pricing, belief, budget)
        return settle_band(market, start, solvers._replace(price=None) if slow else solvers, pricing, belief)
    aim = 1e-4 if prices is None else 1e-6
    consulted = ConsultedGame(game, budget or _EVALUATIONS, aim) if game.formula.costly else None

    if market.devices == 0:
        return plan_of(game, SearchResult(game.idle(), 0.0), pricing)
    if prices is not None:
        cached = ~np.isnan(prices)
        if consulted:
            return plan_of(game, consulted.equilibrium(cached, prices), pricing)
        return plan_of(game, SearchResult(equilibrium(game, cached, prices), steps=1), pricing)

    stage_one = StageOne(pricing == "uniform", method, gap, budget, seed)
    if pricing == "uniform-paper":
        solution = algorithm_1(market)
    elif consulted:
        theory = replace(stage_one, budget=None)
        solution = consulted.optimum(
            [again(market, belief=start, budget=None) for start in _STARTS],
            lambda game: theory.run(game).outcome,
            uniform=stage_one.uniform,
            recache=method == "certified",
        )
    else:
        solution = stage_one.run(game)
    if method not in ("popular", "random"):
        solution = replace(solution, outcome=_without_unused(market, solution.outcome))
    irregular = irregularity(market, names) if notes else ()
    return plan_of(game, replace(solution, warnings=(*solution.warnings, *irregular)), pricing)


def price_cache(
    market: Market, cached: Bools, *, pricing: str = "differentiated", belief: str = "expected-m"
) -> Plan:
    """Returns the best prices for a given cache. Every program stays cached and is paid for, used or not."""
    if pricing not in ("differentiated", "uniform") or belief_named(belief).measured:
        raise InputError(
            "a given cache is priced as 'differentiated' or 'uniform', under a belief that is a formula, "
            f"not as '{pricing}' under '{belief}'"
        )
    game = Game(market, belief)
    if market.has_queues:

        def with_queues() -> Plan:
            blind = price_cache(
                _unqueued(market), cached, pricing=pricing, belief=_quick_belief(game, belief)
            )
            with stage(_TRYING) as trials:
                return QueuedGame(market, belief, trials, uniform=pricing == "uniform").optimum(blind, None)

        return remembered(market, (pricing, belief, cached), with_queues)
    if not _unsettled_band(game):
        return plan_of(game, StageOne(pricing == "uniform").price(game, cached.copy()), pricing)

    def again(market: Market) -> Plan:
        return price_cache(market, cached, pricing=pricing, belief=belief)

    return settle_band(
        market, again(_unshared(market)), _solvers(again, pricing, belief, None), pricing, belief
    )


def _solvers(plan: Callable[[Market], Plan], pricing: str, belief: str, budget: int | None) -> Solvers:
    return Solvers(
        plan,
        lambda market, cached: price_cache(market, cached, pricing=pricing, belief=belief),
        lambda market, prices: solve(market, pricing="fixed", belief=belief, prices=prices, budget=budget),
    )


def _unsettled_band(game: Game) -> bool:
    """Whether the market has a shared band that the devices' belief allows for, and whose stretch is still to
    be found."""
    market = game.market
    shared = (market.uplink or market.downlink) and market.uploads and market.devices
    return bool(shared) and not game.formula.blind and not market.detour


def _unqueued(market: Market) -> Market:
    """Returns the market without device queues or shared bands. Its plan starts the search with device
    queues."""
    return replace(_unshared(market), queues=None)


def _quick_belief(game: Game, belief: str) -> str:
    return "queueing" if game.formula.costly else belief


def _unshared(market: Market) -> Market:
    return replace(market, uplink=None, downlink=None)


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
            f"the programs with a price take {market.size[cached].sum():,.15g} of storage, and there is only "
            f"{market.storage:,.15g}"
        )


def _without_unused(market: Market, outcome: Outcome) -> Outcome:
    unused = outcome.cached & (outcome.offload * market.popularity == 0)
    return replace(
        outcome,
        cached=outcome.cached & ~unused,
        offload=outcome.offload * ~unused,
        profit=outcome.profit + float(market.cost @ unused),
    )
