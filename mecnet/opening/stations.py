"""Makes the opening plan of every station of a scenario: its cache, its prices and the δ that it
announces."""

from dataclasses import replace

from mecnet.arrays import Floats
from mecnet.game.market import Market, Plan
from mecnet.game.network.routing import Routing
from mecnet.game.solve import solve as solve_game
from mecnet.game.theory.formulas import Transient, belief_named
from mecnet.model.model import Model
from mecnet.model.setup import Setup
from mecnet.planning.best_plan import best_plan
from mecnet.planning.evictions import eviction_of
from mecnet.planning.markets import build_markets
from mecnet.progress import tracked
from mecnet.scenario.loading import naming
from mecnet.scenario.model import Scenario
from mecnet.threads import one_thread

_NO_PILOT = (
    "With controller.on_miss every offer comes from the controller, which cannot stop to emulate, so devices "
    "believe the queueing formula and no measurement."
)


def _solve_station(
    scenario: Scenario, market: Market, station: int, belief: str, prices: Floats | None
) -> Plan:
    if not scenario.layout.routes.reachable[station] or not market.devices:
        return solve_game(replace(market, devices=0))
    names = scenario.known.names
    if prices is not None:
        return solve_game(market, pricing="fixed", prices=prices, belief=belief, names=names)
    return best_plan(market, replace(Model(scenario).game, belief=belief), names)


def solve_stations(
    scenario: Scenario,
    markets: tuple[Market, ...],
    belief: str,
    prices: list[Floats] | None,
) -> tuple[Plan, ...]:
    """Returns each station's best plan under a formula, or its devices' equilibrium at the given `prices`."""
    reachable = scenario.layout.routes.reachable.tolist()
    games = [
        (market, reachable[i], prices[i].tobytes() if prices else b"") for i, market in enumerate(markets)
    ]
    stations = {game: station for station, game in reversed(list(enumerate(games)))}
    plans: dict[tuple[Market, bool, bytes], Plan] = {}
    with naming(scenario.document.label):
        for game, station in tracked(stations.items(), "Solving stations"):
            plans[game] = _solve_station(
                scenario, game[0], station, belief, prices[station] if prices else None
            )
    return tuple(plans[game] for game in games)


def _by_formula(
    scenario: Scenario, markets: tuple[Market, ...], prices: list[Floats] | None
) -> tuple[tuple[Plan, ...], Routing | None]:
    model = Model(scenario)
    plans = solve_stations(scenario, markets, model.game.belief, prices or scenario.given_prices())
    if not model.forwards:
        return plans, None
    from mecnet.planning.network import devices_answer, solve_network

    with naming(scenario.document.label):
        return (devices_answer if prices else solve_network)(scenario, markets, plans)


def plan_under(
    scenario: Scenario,
    markets: tuple[Market, ...],
    belief: str,
    prices: list[Floats] | None = None,
) -> Setup:
    """Plans a scenario under the named belief, in place of its own `game.belief`. If each station's `prices`
    are given, it finds only the devices' equilibrium at those prices."""
    believing, model = scenario.with_key("game.belief", belief), Model(scenario)
    formula, measured = belief_named(belief)
    by_formula = scenario.with_key("game.belief", formula.title)
    followed = formula is Transient and model.forwards and model.arrivals.rounds
    if not ((measured or followed) and any(market.devices for market in markets)):
        plans, routing = _by_formula(by_formula, markets, prices)
    elif eviction_of(model):
        plans, routing = _by_formula(by_formula, markets, prices)
        plans = tuple(replace(plan, steps=0, warnings=(*plan.warnings, _NO_PILOT)) for plan in plans)
    else:
        from mecnet.opening.measured import measured_plans

        def start(variant: Scenario, belief: str) -> tuple[tuple[Plan, ...], Routing | None]:
            variant = variant.with_key("game.belief", belief).with_key("game.budget", None)
            if model.game.solver == "enumeration":  # The paper's method serves only the paper's belief.
                variant = variant.with_key("game.solver", "certified")
            return _by_formula(variant, markets, prices)

        fixed = bool(prices or scenario.given_prices())
        plans, routing = measured_plans(believing, markets, start, fixed=fixed)
    return Setup(believing, markets, plans, routing=routing)


@one_thread()
def make_setup(scenario: Scenario) -> Setup:
    return plan_under(scenario, build_markets(scenario), Model(scenario).game.belief)
