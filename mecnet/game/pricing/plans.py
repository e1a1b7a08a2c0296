"""Turns the result of a search for prices into a plan that devices can act on, with its warnings."""

from collections.abc import Sequence

import numpy as np

from mecnet.game.beliefs import Game, SearchResult
from mecnet.game.market import Market, Plan
from mecnet.notes import Note

UNSETTLED = (
    "The devices' equilibrium did not converge, so the delays they believe in differ from those that their "
    "decisions cause."
)


def plan_of(game: Game, solution: SearchResult, pricing: str) -> Plan:
    outcome = solution.outcome
    cached, offload, delta, price = outcome.cached, outcome.offload, outcome.delta, outcome.price
    if pricing != "fixed":
        # A program that stays cached though it is best left unused gets a price that no task would pay.
        top = game.demand.at(np.zeros(offload.size)).threshold
        prohibitive = 2 * np.maximum(top, delta) - delta
        used = offload > 0
        if pricing == "differentiated":
            price = np.where(used, price, prohibitive)
        else:
            price = np.full(offload.size, price[used].max() if used.any() else prohibitive.max())
    threshold, tie = game.demand.decision(offload, delta + price)
    gap = _gap(solution)
    converged = solution.converged and outcome.settled
    return Plan(
        cached=cached,
        price=np.where(cached, price, np.nan),
        delta=delta,
        threshold=np.where(cached, threshold, np.inf),
        tie=np.where(cached, tie, 1.0),
        offload=offload,
        profit=outcome.profit + 0.0,
        gap=gap,
        converged=converged,
        steps=solution.steps,
        warnings=solution.warnings
        if converged or solution.explained
        else (_shortfall(solution, gap), *solution.warnings),
    )


def _gap(solution: SearchResult) -> float | None:
    profit = solution.outcome.profit
    if solution.bound is None or (profit == 0 and solution.bound > 0):
        return None
    return max(solution.bound - profit, 0.0) / abs(profit) if profit else 0.0


def _shortfall(solution: SearchResult, gap: float | None) -> str:
    if not solution.outcome.settled:
        return UNSETTLED
    proven = "" if gap is None else f", proven within {100 * gap:.2g}% of the optimum"
    return (
        f"The solver stopped after {solution.steps} steps, before it had finished. This is the best plan it "
        f"found{proven}; a larger game.budget may find a better one."
    )


def irregularity(market: Market, names: Sequence[str] | None) -> tuple[str, ...]:
    """Returns a note that names the programs whose priors break the paper's Assumption 1 of regularity: they
    have atoms, or a virtual value that falls somewhere. The tuple is empty if there are none."""
    broken = {prior for prior in set(market.priors) if not prior.regular}
    if not broken:
        return ()
    demanded = np.flatnonzero(market.popularity * market.workload > 0).tolist()
    programs = [program for program in demanded if market.priors[program] in broken]
    if not programs:
        return ()
    listed = [f"'{names[program]}'" if names else f"program {program + 1}" for program in programs[:3]]
    which = ", ".join(listed) + (f" and {len(programs) - 3} more" if len(programs) > 3 else "")
    if len(programs) == len(demanded):
        which = "every program"
    return (
        Note(
            f"The distribution of theta breaks the paper's Assumption 1 for {which} (it has atoms, or its "
            "virtual value falls somewhere), so the paper's propositions need not hold; the plan does not "
            "rely on them."
        ),
    )
