"""Stage I and the devices' answer when tasks may run beyond their own station."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.experiments.network_model import build_game
from mecnet.game.market import Market, Plan
from mecnet.game.network import Routing
from mecnet.game.network.competition import Rules, compete
from mecnet.game.network.model import Offer
from mecnet.game.network.solve import against_cloud, horizon, judged, offer_of, settle
from mecnet.game.solve import solve as solve_game
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario

_CLASSES, _COARSE_CLASSES = 1024, 16
_TOLERANCE = 1e-3


def _planner(scenario: Scenario, gap: float | None, budget: int | None) -> Callable[[Market], Plan]:
    game = scenario.settings.game
    return lambda market: solve_game(
        market,
        pricing=game.pricing,
        belief=str(game.belief),
        method=game.solver,
        gap=gap,
        budget=budget,
        seed=scenario.settings.seed,
        names=scenario.catalogue.names,
    )


def _in_business(scenario: Scenario, markets: tuple[Market, ...]) -> Bools:
    """The stations that can get programs, and that some device can reach."""
    routes, devices = destinations_of(scenario), np.array([market.devices for market in markets])
    wanted = np.bincount(routes.server[: routes.first[-1]], devices[routes.origin], len(markets) + 1)
    return scenario.layout.routes.reachable & (wanted[:-1] > 0)


def solve_network(
    scenario: Scenario, markets: tuple[Market, ...], alone: tuple[Plan, ...]
) -> tuple[tuple[Plan, ...], Routing]:
    """The stations' plans and the routing, from the plans that they would make with no other place."""
    settings, belief, cloud = (
        scenario.settings.game,
        str(scenario.settings.game.belief),
        scenario.settings.cloud,
    )
    game, competing = build_game(scenario, markets, belief, _CLASSES), settings.stations == "competing"
    # Searches solve the equilibrium many times over, so they take the tasks in fewer classes.
    coarse = build_game(scenario, markets, belief, _COARSE_CLASSES) if game.network.selective else game
    plans, open_to_tasks = list(alone), _in_business(scenario, markets)
    if (given := scenario.given_prices()) is not None:
        nothing: Floats = np.full(len(scenario.catalogue.names), np.nan)
        plans = [
            replace(
                plan, price=price if active else nothing, tie=np.ones(price.size), converged=True, warnings=()
            )
            for plan, price, active in zip(plans, given, open_to_tasks, strict=True)
        ]
    elif cloud:
        plans = against_cloud(
            game, coarse, plans, cloud.price, _planner(scenario, settings.gap, settings.budget)
        )
    offer = offer_of(plans, cloud.price if cloud else np.inf)
    lanes = np.diff(destinations_of(scenario).first)
    if not competing:
        return settle(game.following(coarse.settled(offer)), plans, offer, lanes, settings.policy)
    rules = Rules(
        plan=_planner(scenario, 1e-3, 200),
        uniform=settings.pricing == "uniform",
        recache=settings.solver not in ("popular", "random"),
        tolerance=_TOLERANCE if settings.gap is None else settings.gap,
        sweeps=settings.budget,
    )
    standing = compete(
        coarse, offer.price, np.flatnonzero(open_to_tasks).tolist(), rules, horizon(markets[0])
    )
    offer = Offer(standing.price, np.ones(standing.price.shape, bool))
    found = settle(game.following(coarse.settled(offer)), plans, offer, lanes, settings.policy)
    return judged(*found, standing, rules.tolerance, scenario.layout.names)
