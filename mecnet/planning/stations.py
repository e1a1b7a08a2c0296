"""Stage I for every station of a scenario."""

from dataclasses import replace

from mecnet.arrays import Floats
from mecnet.game.market import Market, Plan
from mecnet.game.solve import solve as solve_game
from mecnet.game.theory.formulas import belief_named
from mecnet.model.model import Model
from mecnet.model.setup import Setup
from mecnet.planning.best_plan import best_plan
from mecnet.planning.markets import build_markets
from mecnet.progress import Progress, silent
from mecnet.scenario.loading import naming
from mecnet.scenario.model import Scenario
from mecnet.threads import one_thread


def _solve_station(
    scenario: Scenario, market: Market, station: int, belief: str, prices: Floats | None
) -> Plan:
    if not scenario.layout.routes.reachable[station] or not market.devices:
        return solve_game(replace(market, devices=0))
    measure, names = None, scenario.known.names
    if belief_named(belief).measured:
        from mecnet.planning.pilot import PilotRun

        measure = PilotRun(scenario, station)
    if prices is not None:
        return solve_game(market, pricing="fixed", prices=prices, belief=belief, measure=measure, names=names)
    return best_plan(market, replace(Model(scenario).game, belief=belief), names, measure)


def solve_stations(
    scenario: Scenario,
    markets: tuple[Market, ...],
    belief: str,
    prices: list[Floats] | None,
    progress: Progress = silent,
) -> tuple[Plan, ...]:
    """Returns each station's best plan under a belief, or its devices' equilibrium at the given `prices`."""
    reachable = scenario.layout.routes.reachable.tolist()
    games = [
        (market, reachable[i], prices[i].tobytes() if prices else b"") for i, market in enumerate(markets)
    ]
    stations = {game: station for station, game in reversed(list(enumerate(games)))}
    plans: dict[tuple[Market, bool, bytes], Plan] = {}
    with naming(scenario.document.label):
        for game, station in stations.items():
            progress("Solving", len(plans), len(stations))
            plans[game] = _solve_station(
                scenario, game[0], station, belief, prices[station] if prices else None
            )
    progress("Solving", len(plans), len(stations))
    return tuple(plans[game] for game in games)


@one_thread()
def make_setup(scenario: Scenario, progress: Progress = silent) -> Setup:
    markets, model = build_markets(scenario), Model(scenario)
    plans = solve_stations(scenario, markets, model.game.belief, scenario.given_prices(), progress)
    if not model.forwards:
        return Setup(scenario, markets, plans)
    from mecnet.planning.network import solve_network

    with naming(scenario.document.label):
        plans, routing = solve_network(scenario, markets, plans)
    return Setup(scenario, markets, plans, routing=routing)
