"""Stage I and the devices' answer when tasks may run beyond their own station."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.control.controllers import KINDS
from mecnet.control.evictions import Eviction
from mecnet.control.misses import installation_times, long_run, price_list
from mecnet.game.market import Market, Plan
from mecnet.game.network import Routing
from mecnet.game.network.bands import Bands
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.competition import Rules, Standing, compete
from mecnet.game.network.model import Offer
from mecnet.game.network.solve import against_cloud, horizon, judged, offer_of, settle
from mecnet.game.solve import solve as solve_game
from mecnet.planning.network_model import build_game
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario
from mecnet.workload.identity import station_keys

# Searches solve the equilibrium many times over, so they take the tasks in fewer classes.
_CLASSES, _COARSE_CLASSES = 1024, 16
_TOLERANCE = 1e-3


class _Games(NamedTuple):
    """One network's game, at two levels of detail."""

    fine: NetworkGame
    coarse: NetworkGame


class _Offers(NamedTuple):
    """What the stations offer, the plans that it came from, and how their competition ended."""

    offer: Offer
    plans: list[Plan]
    standing: Standing | None = None


def _fine(scenario: Scenario, bands: Bands, held: Floats | None) -> NetworkGame:
    return build_game(scenario, bands, _CLASSES if held is None else 4 * _COARSE_CLASSES, held)


def _games(scenario: Scenario, bands: Bands, held: Floats | None = None) -> _Games:
    fine = _fine(scenario, bands, held)
    return _Games(
        fine, build_game(scenario, bands, _COARSE_CLASSES, held) if fine.network.selective else fine
    )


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


def _rules(scenario: Scenario) -> Rules:
    game = scenario.settings.game
    return Rules(
        plan=_planner(scenario, 1e-3, 200),
        uniform=game.pricing == "uniform",
        recache=game.solver not in ("popular", "random"),
        tolerance=_TOLERANCE if game.gap is None else game.gap,
        sweeps=game.budget,
    )


def _in_business(scenario: Scenario, game: NetworkGame) -> Bools:
    """The stations that can get programs, and that some device can reach."""
    network = game.network
    wanted = np.isin(np.arange(network.devices.size), network.leads[:, network.devices > 0])
    return scenario.layout.routes.reachable & wanted


def _offers(scenario: Scenario, games: _Games, alone: tuple[Plan, ...]) -> _Offers:
    settings, cloud, plans = scenario.settings.game, scenario.settings.cloud, list(alone)
    active = _in_business(scenario, games.fine)
    if (given := scenario.given_prices()) is not None:
        plans = [
            replace(
                plan, price=np.where(own, price, np.nan), tie=np.ones(price.size), converged=True, warnings=()
            )
            for plan, price, own in zip(plans, given, active, strict=True)
        ]
    elif cloud:
        best = _planner(scenario, settings.gap, settings.budget)
        plans = against_cloud(*games, plans, cloud.price, lambda _, market: best(market))
    offer = offer_of(plans, cloud.price if cloud else np.inf)
    if settings.stations == "alone":
        return _Offers(offer, plans)
    # Who moves first can matter, so it must not follow from the order of a file.
    order = station_keys(scenario).argsort(kind="stable")
    players, span = order[active[order]].tolist(), horizon(games.fine.markets[0])
    standing = compete(games.coarse, offer.price, players, _rules(scenario), span)
    return _Offers(Offer(standing.price, np.ones(standing.price.shape, bool)), plans, standing)


class _ColdStarts:
    """Stations that install a program at a miss offer every one, each for a share of the time."""

    def __init__(self, scenario: Scenario, markets: tuple[Market, ...], rule: type[Eviction]) -> None:
        self._scenario, self._markets, self._rule = scenario, markets, rule
        self._times = [installation_times(scenario, station) for station in range(len(markets))]
        self._loads = scenario.layout.routes.reachable & [market.devices > 0 for market in markets]
        self.held = np.ones((len(markets), len(scenario.catalogue.names)))
        for station in np.flatnonzero(self._loads):
            self.held[station] = long_run(markets[station], rule, self._times[station])[0]

    def _price(self, station: int, market: Market) -> Plan:
        game, times = self._scenario.settings.game, tuple(self._times[station].tolist())
        return price_list(market, self._rule, times, game.pricing, str(game.belief))

    def offers(self, bands: Bands, games: _Games, opening: list[Plan]) -> _Offers:
        """A station without devices hears of no miss, and keeps its opening cache."""
        scenario, cloud = self._scenario, self._scenario.settings.cloud
        plans = [
            self._price(station, market) if self._loads[station] else opening[station]
            for station, market in enumerate(self._markets)
        ]
        if cloud and scenario.settings.game.pricing != "none":
            whole = build_game(scenario, bands, _CLASSES)
            plans = against_cloud(whole, games.coarse, plans, cloud.price, self._price)
        return _Offers(offer_of(plans, cloud.price if cloud else np.inf), plans)


def _equilibrium(
    scenario: Scenario, bands: Bands, offering: Callable[[Bands, _Games], _Offers], held: Floats | None = None
) -> tuple[tuple[Plan, ...], Routing]:
    for _ in range(2):  # Stations plan again if routing changes what a shared band does to their devices.
        games, before = _games(scenario, bands, held), bands
        offer, plans, standing = offering(bands, games)
        bands = bands.settled(lambda own: build_game(scenario, own, _COARSE_CLASSES, held), offer)
        if bands.near(before):
            break
    if games.fine.network.share.size > games.coarse.network.share.size:
        bands = bands.settled(lambda own: _fine(scenario, own, held), offer)
    games = games if bands.stretches == before.stretches else _games(scenario, bands, held)
    game, lanes = games.fine.following(games.coarse, offer), np.diff(destinations_of(scenario).first)
    found = bands.published(*settle(game, plans, offer, lanes, scenario.settings.game.policy))
    return judged(*found, standing, _rules(scenario).tolerance, scenario.layout.names) if standing else found


def _opening(market: Market, listed: Plan, cached: Bools) -> Plan:
    """A price list's offers for the first cache. The profit is the long run's, less that cache's cost."""
    cached = cached & listed.cached
    return replace(
        listed,
        cached=cached,
        price=np.where(cached, listed.price, np.nan),
        threshold=np.where(cached, listed.threshold, np.inf),
        profit=listed.profit + float(market.cost @ (listed.cached & ~cached)),
    )


def solve_network(
    scenario: Scenario, markets: tuple[Market, ...], alone: tuple[Plan, ...]
) -> tuple[tuple[Plan, ...], Routing]:
    """The stations' plans and the routing, from the plans that they would make with no other place."""
    bands, controller = (
        Bands.of(markets, alone, str(scenario.settings.game.belief)),
        scenario.settings.controller,
    )
    if not (controller and controller.on_miss and (rule := KINDS[controller.kind].eviction)):
        return _equilibrium(scenario, bands, lambda _, games: _offers(scenario, games, alone))
    cold, first = (
        _ColdStarts(scenario, markets, rule),
        _offers(scenario, _games(scenario, bands), alone).plans,
    )
    lists, routing = _equilibrium(
        scenario, bands, lambda own, games: cold.offers(own, games, first), cold.held
    )
    plans = map(_opening, markets, lists, (~np.isnan(plan.price) for plan in first))
    # A controller sees which programs its neighbours hold, so it needs every lane open.
    whole = build_game(scenario, bands, _COARSE_CLASSES).network
    return tuple(plans), replace(routing, price_lists=lists, network=whole)
