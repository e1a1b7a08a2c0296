"""Turns the stations' offers into final plans and a routing, by finding where devices send their tasks when
they can choose among all places."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.fixed_point import Attempt, mismatch, shown_fixed_point
from mecnet.game.market import Market, Plan, Rounds
from mecnet.game.network.beliefs import ROUGH, NetworkGame
from mecnet.game.network.cells import CellStates
from mecnet.game.network.choices import Choices, Chooser, Ties
from mecnet.game.network.competition import CompetitionEnd
from mecnet.game.network.model import Network, PriceTable, cloud_alone
from mecnet.game.network.residual import BesideCloud, residual, sample_size
from mecnet.game.network.routing import Flows, Routing
from mecnet.game.network.served import refused, served
from mecnet.game.network.wardrop import SHARP
from mecnet.game.numeric import ratio
from mecnet.progress import tracked
from mecnet.speedup import UNLIMITED

Planner = Callable[[int, Market], Plan]
"""A function that takes a station's number and a market that the station has to itself, and returns its best
plan."""

# The most iterations for the δ of a cloud with limited cores, and the relative error at which they stop.
_CLOUD_PASSES, _CLOUD_AGREED = 8, 8e-3
# The devices' equilibrium counts as not reached if its relative error is this large.
_NOTABLE = 0.03


def horizon(market: Market) -> float:
    """Returns the span that a station's profit is counted over: 1 round, or a stream's duration in
    seconds."""
    return 1.0 if isinstance(market.process, Rounds) else market.process.duration


def offer_of(plans: Sequence[Plan], cloud_price: float) -> PriceTable:
    """Returns the plans' prices as a table. The cloud comes last, at `cloud_price`, which is infinite if
    there is no cloud."""
    price = np.array([*(plan.price for plan in plans), np.full(plans[0].price.size, cloud_price)])
    favoured = np.array([*(plan.tie > 1 - 1e-4 for plan in plans), np.zeros(price.shape[1], bool)])
    return PriceTable(np.where(np.isnan(price), np.inf, price), favoured)


def _against(
    game: NetworkGame, cells: CellStates, alone: Sequence[Plan], asked: Floats, plan: Planner
) -> list[Plan]:
    """Returns each station's best plan for its own devices, when the cloud's δ plus price is `asked`, by
    program. `alone` has the stations' best plans without a cloud."""
    network, plans = game.network, list(alone)
    only_cloud = cloud_alone(len(alone), asked)
    cost = network.cost(only_cloud)
    cloud, starts = cost.min(axis=0), network.origin.searchsorted(np.arange(len(alone) + 1))
    known: dict[object, Plan] = {}
    samples = sample_size(len(set(game.markets)), network.programs)
    stations = tracked(alone, "Solving stations beside the cloud")
    for station, (before, market) in enumerate(zip(stations, game.markets, strict=False)):
        rows = np.arange(starts[station], starts[station + 1])
        program, queues = network.program[rows], cells.queues_beside(station, only_cloud)
        # The cloud only takes demand away, so a plan that the cloud never undercuts is still the best. If
        # devices have queues, the cloud also shortens them by taking tasks of programs that the station does
        # not cache, so every program counts.
        undercut = ((before.offload > 0) | bool(queues))[program] & (before.threshold[program] > cloud[rows])
        if not undercut.any():
            continue
        if (key := (cells.stations[station], cells.stretches[station], cloud[rows].tobytes())) not in known:
            left = residual(network, market, cost, np.zeros(rows.size, np.int64), rows, samples)
            best = plan(station, replace(left, queues=queues))
            known[key] = replace(best, warnings=before.warnings if best.converged else best.warnings[:1])
        plans[station] = known[key]
    return plans


def against_cloud(
    game: NetworkGame,
    coarse: NetworkGame,
    cells: CellStates,
    alone: Sequence[Plan],
    price: float,
    plan: Planner,
) -> list[Plan]:
    """Returns each station's best plan for its own devices, when they can also offload to a cloud that
    charges `price`. `alone` has the best plans without a cloud.

    If the cloud's cores are limited, its δ depends on the plans. It is then found as a fixed point, using
    `coarse`, a version of `game` with fewer classes of tasks.
    """
    idle = np.full(game.network.programs, 1 / game.network.cpu[-1]) + price
    if game.network.speedups[-1] == UNLIMITED:
        return _against(game, cells, alone, idle, plan)

    def attempt(asked: Floats) -> Attempt[list[Plan]]:
        nonlocal coarse
        plans = _against(game, cells, alone, asked, plan)
        offer = offer_of(plans, price)
        coarse = coarse.settled(offer, 4)
        caused = coarse.equilibrium(offer, ROUGH).delta[-1] + price
        return Attempt(caused, mismatch(asked, caused), plans)

    return shown_fixed_point("Settling the cloud's delay", attempt, idle, _CLOUD_AGREED, _CLOUD_PASSES).result


def _used(network: Network, lanes: Ints) -> Bools:
    """Returns a mask, by station and route number, of the routes that exist. `lanes` is each station's number
    of routes."""
    return np.arange(len(network.leads)) < lanes[:, None]


def _by_route(network: Network, values: Floats, lanes: Ints) -> Floats:
    """Turns an array by route number, station and program into one with a row for each route that exists,
    station by station, and a column for each program. `lanes` is each station's number of routes."""
    return values.transpose(1, 0, 2)[_used(network, lanes)]


def _flows(game: NetworkGame, choices: Choices, lanes: Ints) -> Flows:
    network, delta = game.paced(game.network, choices)
    spans = np.array([horizon(market) for market in game.markets[: lanes.size]])
    tasks = network.tasks * spans[network.origin]
    transfer = np.where(np.isfinite(network.transfer), network.transfer, 0.0)

    def routed(values: Floats) -> Floats:
        return _by_route(network, network.by_lane(tasks * values), lanes)

    servers = served(network, game.markets, choices, delta)
    return Flows(
        tasks=routed(choices.tasks),
        cycles=routed(network.workload * choices.work),
        bits=routed(network.bits * choices.tasks),
        transfer=routed(network.workload * transfer * choices.tasks),
        generated=network.by_origin(tasks),
        saving=network.by_origin(tasks * network.workload * choices.saving),
        served=tuple(servers),
        refused=np.array([*map(refused, servers[: lanes.size]), 0.0]),
        selective=network.selective,
    )


def settle(
    game: NetworkGame,
    plans: Sequence[Plan],
    offer: PriceTable,
    lanes: Ints,
    policy: Chooser | None,
    follows_plan: bool,
) -> tuple[tuple[Plan, ...], Routing]:
    """Finds the devices' equilibrium at the prices in `offer`. Returns `plans` updated with the resulting δ,
    offloading and profit, and the routing. `lanes` is each station's number of routes.

    The plans assume the threshold policy. If devices follow another (`follows_plan` is False), the function
    `policy` gives their choices for `Routing.expected`. It is None if no formula gives those choices.
    """
    network, state = game.network, game.equilibrium(offer, SHARP)
    delta, cost = state.delta, network.cost(offer.price + state.delta)
    weights = (ties := Ties(network, cost)).fit(state)
    choices = ties.choices(weights)
    excess = np.abs(state.law.caused(getattr(choices, state.law.measure)) - state.level) / (1 + state.level)
    planned = _flows(game, choices, lanes)
    expected: Flows | None = planned
    if not follows_plan:
        expected = _flows(game, policy(network, cost, weights), lanes) if policy else None
    server, sold = network.leads.T[_used(network, lanes)], np.zeros(delta.shape)
    np.add.at(sold, server, planned.cycles)
    at_stations = np.add.reduceat(planned.tasks * (server < lanes.size)[:, None], lanes.cumsum() - lanes)
    offload = ratio(at_stations, planned.generated, 0.0).clip(0, 1)
    tie = ties.going(weights)
    off = max(game.mismatch(state, choices), float(excess.max()))
    converged = off < _NOTABLE

    def finished(station: int, plan: Plan) -> Plan:
        cached, market = np.isfinite(offer.price[station]), game.markets[station]
        takings = float(sold[station, cached] @ offer.price[station, cached])
        return replace(
            plan,
            cached=cached,
            price=np.where(cached, offer.price[station], np.nan),
            delta=delta[station],
            threshold=delta[station] + offer.price[station],
            tie=tie[station],
            offload=offload[station],
            profit=takings * (1 - float(planned.refused[station])) - float(market.cost @ cached),
            gap=None,
            converged=plan.converged and converged,
        )

    warning = (
        "The devices' equilibrium across stations was not reached: the congestion that they believe in "
        f"differs from what their choices cause by up to {off:.0%}."
    )
    return tuple(finished(station, plan) for station, plan in enumerate(plans)), Routing(
        split=_by_route(network, weights.split, lanes),
        stay=weights.stay,
        cloud_delta=delta[-1],
        planned=planned,
        expected=expected,
        beside_cloud=BesideCloud(replace(network), network.cost(cloud_alone(len(plans), asked)).min(axis=0))
        if np.isfinite(asked := delta[-1] + offer.price[-1]).any()
        else None,
        network=replace(network),
        warnings=() if converged else (warning,),
    )


def judged(
    plans: Sequence[Plan], routing: Routing, standing: CompetitionEnd, tolerance: float, names: Sequence[str]
) -> tuple[tuple[Plan, ...], Routing]:
    """Marks each competing station's plan as converged or not, and warns if some station could still gain
    more than the share `tolerance` of its profit by changing its offer, or if that is unknown. Returns the
    updated plans and routing."""
    gain, profit = standing.gain[: len(plans)], np.array([plan.profit for plan in plans])
    content = gain <= tolerance * np.abs(profit) + 1e-9 * np.abs(profit).max()
    warnings = routing.warnings
    if (gaining := ~content & ~np.isnan(gain)).any():
        worst = int(np.where(gaining, gain, -1.0).argmax())
        warnings += (
            f"This is no equilibrium among the stations: after {standing.sweeps} turns each, "
            f"{np.count_nonzero(gaining)} could still gain by another cache or other prices. "
            f"'{names[worst]}' could add {gain[worst]:.3g} to its profit of {profit[worst]:.3g}. Best "
            "responses may cycle, as when each undercuts the other; if not, raise game.budget.",
        )
    elif not (content.all() or warnings):
        warnings += (
            "This may be no equilibrium among the stations: the search could not tell what "
            f"'{names[int(content.argmin())]}' would gain by another cache or other prices. Gains are "
            "checked by planning the whole network again, which is too slow for many stations.",
        )
    settled = not routing.warnings
    known = gaining.any() or (settled and content.all())
    return tuple(
        replace(plan, converged=bool(settled and stays), steps=standing.sweeps, warnings=())
        for plan, stays in zip(plans, content, strict=True)
    ), replace(routing, gain=gain, equilibrium=not gaining.any() if known else None, warnings=warnings)
