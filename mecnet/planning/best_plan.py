"""Calls the solver with a scenario's settings for the game."""

from collections.abc import Sequence

from mecnet.game.market import Market, Plan
from mecnet.game.solve import solve
from mecnet.model.mechanisms.stations import PricingGame


def best_plan(market: Market, game: PricingGame, names: Sequence[str]) -> Plan:
    """Returns the best cache and prices of a station that has this market to itself."""
    pricing = "differentiated" if game.pricing in ("fixed", "none") else game.pricing
    # `uniform-paper` is the paper's Algorithm 1, which needs the belief `expected-m`. Under any other belief,
    # `uniform` finds the single price.
    if pricing == "uniform-paper" and game.belief != "expected-m":
        pricing = "uniform"
    return solve(
        market,
        pricing=pricing,
        belief=game.belief,
        method=game.solver,
        gap=game.gap,
        budget=game.budget,
        seed=game.seed,
        names=names,
    )
