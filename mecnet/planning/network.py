"""Plans the stations' caches and prices, and the devices' routing, when tasks may run at other stations or in
the cloud."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.market import Market, Plan
from mecnet.game.network import Routing
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.cells import CellStates
from mecnet.game.network.competition import Competition
from mecnet.game.network.model import PriceTable
from mecnet.game.network.responses import Rules
from mecnet.game.network.solve import against_cloud, horizon, judged, offer_of, settle
from mecnet.game.theory.formulas import belief_named
from mecnet.model.model import Model
from mecnet.planning.best_plan import best_plan
from mecnet.planning.evictions import Eviction, eviction_of
from mecnet.planning.network_model import build_game, class_count, lanes_of, with_held
from mecnet.planning.price_lists import held_shares, installation_times, price_list
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario
from mecnet.workload.identity import station_keys

# Roughly the most classes of similar size for a program's tasks at a station: in the final plan, and in
# searches, which solve for the devices' equilibrium many times.
_CLASSES, COARSE_CLASSES = 1024, 16
# Unless `game.gap` is set, a competing station counts as unable to gain if it can add at most this share to
# its profit.
_TOLERANCE = 1e-3


class _Games:
    """A network's game with its tasks grouped into many classes of similar size (`fine`) or into few
    (`coarse`), which is quicker to solve. Each is built on first use, and they are one object if the two
    numbers of classes are equal."""

    def __init__(self, scenario: Scenario, cells: CellStates, held: Floats | None) -> None:
        self._build = cache(lambda classes: build_game(scenario, cells, classes, held))
        self._fine = class_count(scenario, _CLASSES if held is None else 4 * COARSE_CLASSES)
        self._coarse = class_count(scenario, COARSE_CLASSES)

    @property
    def fine(self) -> NetworkGame:
        return self._build(self._fine)

    @property
    def rough(self) -> NetworkGame:
        """The network's game with its tasks in a few classes of similar size, made from a small sample."""
        return self._build(self._coarse)

    @property
    def coarse(self) -> NetworkGame:
        """The most exact version of the network's game that is still quick to solve: `fine` if no program's
        tasks need dividing by size, and otherwise `rough`, which divides them into only a few classes."""
        return self.rough if self.rough.network.selective else self.fine


class _Proposal(NamedTuple):
    """The plans whose caches and prices the stations offer, and their competition, if they compete."""

    plans: Sequence[Plan]
    competition: Competition | None = None
    settled: bool = True
    """Whether the competition ended because no station could gain."""
    price: Floats | None = None
    """All servers' prices, in place of the plans'."""


def rules_of(scenario: Scenario) -> Rules:
    """Returns the scenario's rules for competing stations: what each may change, how it plans, and when they
    stop."""
    game = Model(scenario).game
    rough = replace(game, gap=1e-3, budget=200, belief=belief_named(game.belief).formula.title)
    return Rules(
        plan=lambda market: best_plan(market, rough, scenario.known.names),
        uniform=game.pricing == "uniform",
        recache=game.solver not in ("popular", "random"),
        tolerance=_TOLERANCE if game.gap is None else game.gap,
        sweeps=game.budget,
    )


def _in_business(scenario: Scenario, markets: Sequence[Market]) -> Bools:
    """Returns a mask of the stations that can sell: those that have a route over which to download programs,
    and that some device can reach."""
    leads = lanes_of(destinations_of(scenario))[0]
    peopled = [market.devices > 0 for market in markets[: leads.shape[1]]]
    wanted = np.isin(np.arange(len(peopled)), leads[:, peopled])
    return scenario.layout.routes.reachable & wanted


def players_of(scenario: Scenario, game: NetworkGame) -> list[int]:
    """Returns the competing stations in the order of their turns. Who moves first can matter, so that order
    does not depend on how a file lists them."""
    order = station_keys(scenario).argsort(kind="stable")
    players: list[int] = order[_in_business(scenario, game.markets)[order]].tolist()
    return players


def cell_states(
    scenario: Scenario, markets: tuple[Market, ...], plans: Sequence[Plan], belief: str
) -> CellStates:
    """Returns the cells' initial state, in which devices expect the stretches, δ and prices of these plans,
    and an idle cloud if the scenario has a cloud."""
    cloud, lanes = Model(scenario).cloud, lanes_of(destinations_of(scenario))
    return CellStates.of(markets, plans, belief, lanes, cloud.price + 1 / cloud.cpu if cloud else np.inf)


class _NetworkPlanner:
    """Plans a network. Where programs are installed at a miss, `held` is the share of the time that each
    station caches each program."""

    def __init__(self, scenario: Scenario, held: Floats | None = None) -> None:
        self._scenario, self._model, self._held = scenario, Model(scenario), held
        self._cloud_price = self._model.cloud.price if self._model.cloud else np.inf

    def cells(self, markets: tuple[Market, ...], plans: Sequence[Plan]) -> CellStates:
        """Returns the cells' initial state, in which devices expect the stretches, δ and prices of these
        plans."""
        if self._held is not None:
            markets = with_held(self._scenario, markets, self._held)
        return cell_states(self._scenario, markets, plans, self._model.game.belief)

    def games(self, cells: CellStates) -> _Games:
        return _Games(self._scenario, cells, self._held)

    def _competition(
        self, game: NetworkGame, price: Floats, before: Competition | None = None
    ) -> Competition:
        players, span = players_of(self._scenario, game), horizon(game.markets[0])
        return Competition(
            game, price, players, rules_of(self._scenario), span, before.sweeps if before else 0
        )

    def propose(
        self, cells: CellStates, games: _Games, alone: Sequence[Plan], last: _Proposal | None = None
    ) -> _Proposal:
        """Returns the stations' offers, starting from the plans that they would make `alone`, with no other
        place. Competing stations go on from their `last` offers, if they have made any."""
        scenario, game, plans = self._scenario, self._model.game, alone
        if last and last.competition:
            competition = self._competition(games.coarse, last.competition.price, last.competition)
            return _Proposal(last.plans, competition, competition.take_turns())
        if (given := scenario.given_prices()) is not None:
            active = _in_business(scenario, cells.stations)
            plans = [
                replace(
                    plan,
                    price=np.where(on, price, np.nan),
                    tie=np.ones(price.size),
                    converged=True,
                    warnings=(),
                )
                for plan, price, on in zip(plans, given, active, strict=True)
            ]
        elif self._model.cloud:
            names = scenario.known.names
            plans = against_cloud(
                games.fine,
                games.coarse,
                cells,
                plans,
                self._cloud_price,
                lambda _, market: best_plan(market, game, names),
            )
        if not game.competing:
            return _Proposal(plans)
        competition = self._competition(games.coarse, offer_of(plans, self._cloud_price).price)
        return _Proposal(plans, competition, competition.take_turns())

    def settle(
        self, cells: CellStates, propose: Callable[[CellStates, _Games, _Proposal | None], _Proposal]
    ) -> tuple[tuple[Plan, ...], Routing]:
        """Returns the stations' final plans and the routing. `propose` makes the stations' offers from the
        cells' state, the games built for that state, and its own last proposal.

        If the offers change the devices' backlog or a band's stretch, the stations plan again, at most twice.
        Competing stations are then checked for what they could still gain.
        """
        proposal = None
        for _ in range(3 if cells.queued else 2):
            games, before = self.games(cells), cells
            proposal = propose(cells, games, proposal)
            cells = cells.settled(lambda each: self.games(each).rough, self._offer(proposal))
            if (near := cells.near(before)) or not (proposal.settled or self._model.game.budget):
                break
        assert proposal is not None
        unchanged = cells.stretches == before.stretches and not (cells.queued or before.queued)
        plans, routing = self.answer(cells, proposal, games if unchanged else None)
        if not (competition := proposal.competition):
            return plans, routing
        if not near:  # The cells have changed, and gains must be measured in the game that is returned.
            assert routing.game is not None
            competition = self._competition(routing.game, competition.price, competition)
        offers, kept = proposal.plans, None if cells.respond else games
        answers = {competition.price.tobytes(): (plans, routing)}

        def answer(price: Floats) -> tuple[tuple[Plan, ...], Routing]:
            return answers.get(price.tobytes()) or self.answer(cells, _Proposal(offers, price=price), kept)

        def profits(price: Floats) -> Floats:
            plans, routing = answer(price)
            return np.array([np.nan if routing.warnings else plan.profit for plan in plans])

        exact = not cells.respond and games.fine is games.coarse
        end = competition.end(profits, exact=exact, moving=proposal.settled, slow=cells.queued)
        return judged(
            *answer(end.price), end, rules_of(self._scenario).tolerance, self._scenario.layout.names
        )

    def _offer(self, proposal: _Proposal) -> PriceTable:
        if (price := proposal.competition.price if proposal.competition else proposal.price) is not None:
            return PriceTable(price, np.ones(price.shape, bool))
        return offer_of(proposal.plans, self._cloud_price)

    def answer(
        self, cells: CellStates, proposal: _Proposal, games: _Games | None = None
    ) -> tuple[tuple[Plan, ...], Routing]:
        """Returns the plans and routing at the devices' equilibrium under the proposal's caches and prices.
        `games` must have been built for `cells`. If it is None, the cells' stretches and backlogs are first
        solved for at those prices, and the games are built from the result."""
        scenario, offer = self._scenario, self._offer(proposal)
        if games is None:
            cells = cells.settled(lambda each: self.games(each).fine, offer)
            games = self.games(cells)
        coarse, policy = games.coarse.settled(offer), self._model.policy
        game = coarse if games.fine is games.coarse else games.fine.following(coarse, offer)
        lanes = np.diff(destinations_of(scenario).first)
        plans, routing = cells.published(
            *settle(game, proposal.plans, offer, lanes, policy.flows, policy.follows_plan)
        )
        if self._held is not None:
            # A controller sees which programs its neighbours cache at each moment. It needs the network with
            # all routes usable, and not the one that averages over their caches.
            whole = build_game(scenario, cells, COARSE_CLASSES)
            coarse, routing = whole.at_levels_of(coarse), replace(routing, network=whole.network)
        return plans, replace(routing, game=coarse)


def devices_answer(
    scenario: Scenario, markets: tuple[Market, ...], plans: Sequence[Plan], held: Floats | None = None
) -> tuple[tuple[Plan, ...], Routing]:
    """Returns the devices' equilibrium in these markets, at the caches and prices of these plans."""
    planner = _NetworkPlanner(scenario, held)
    return planner.answer(planner.cells(markets, plans), _Proposal(plans))


def _opening(market: Market, listed: Plan, cached: Bools) -> Plan:
    """Returns a station's opening plan: its price list `listed`, restricted to the programs `cached` at the
    start. The profit is the long-run revenue minus that cache's cost."""
    cached = cached & listed.cached
    return replace(
        listed,
        cached=cached,
        price=np.where(cached, listed.price, np.nan),
        threshold=np.where(cached, listed.threshold, np.inf),
        profit=listed.profit + float(market.cost @ (listed.cached & ~cached)),
    )


def _with_cold_starts(
    scenario: Scenario, cells: CellStates, first: Sequence[Plan], rule: type[Eviction]
) -> tuple[tuple[Plan, ...], Routing]:
    """Plans for stations that install a program at a cache miss, and so offer each one for a share of the
    time.

    `first` has the plans whose caches the stations start with, and `rule` says what they evict. A station
    without devices hears of no miss, and keeps that first cache.
    """
    model, markets = Model(scenario), cells.stations
    times = [installation_times(scenario, station) for station in range(len(markets))]
    loads = scenario.layout.routes.reachable & [market.devices > 0 for market in markets]
    held = held_shares(scenario, markets, rule)

    def price(station: int, market: Market) -> Plan:
        return price_list(market, rule, tuple(times[station].tolist()), model.game.pricing, model.game.belief)

    def propose(cells: CellStates, games: _Games, _: _Proposal | None) -> _Proposal:
        plans = [price(i, market) if loads[i] else first[i] for i, market in enumerate(markets)]
        if model.cloud and model.game.charges:
            whole = build_game(scenario, cells, _CLASSES)
            plans = against_cloud(whole, games.coarse, cells, plans, model.cloud.price, price)
        return _Proposal(plans)

    cells = replace(cells, stations=with_held(scenario, markets, held))
    lists, routing = _NetworkPlanner(scenario, held).settle(cells, propose)
    plans = map(_opening, markets, lists, (~np.isnan(plan.price) for plan in first))
    return tuple(plans), replace(routing, price_lists=lists)


def solve_network(
    scenario: Scenario, markets: tuple[Market, ...], alone: tuple[Plan, ...]
) -> tuple[tuple[Plan, ...], Routing]:
    """Returns the stations' plans and the routing, starting from the plans that they would make `alone`."""
    planner = _NetworkPlanner(scenario)
    cells = planner.cells(markets, alone)
    if rule := eviction_of(Model(scenario)):
        return _with_cold_starts(
            scenario, cells, planner.propose(cells, planner.games(cells), alone).plans, rule
        )
    return planner.settle(cells, lambda cells, games, last: planner.propose(cells, games, alone, last))
