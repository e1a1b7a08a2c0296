"""The paper's own methods: Algorithm 1, which finds a uniform price and a cache, and Algorithm 2, which finds
a price for each program and is run on every cache that fits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.errors import InputError
from mecnet.game.beliefs import Game, SearchResult
from mecnet.game.equilibrium import equilibrium
from mecnet.game.market import Closed, Market, Rounds
from mecnet.game.numeric import bisect
from mecnet.game.pricing.certified import certify
from mecnet.game.pricing.knapsack import knapsack, subsets

# The most programs for which every cache is tried.
ENUMERATION_LIMIT = 12
# The default limit on the iterations of Algorithm 2.
ITERATIONS = 1000


def algorithm_1(market: Market) -> SearchResult:
    """Solves the paper's uniform-pricing problem (P2). It finds the price at which the profit's derivative
    (the paper's ω_u) is 0, and then the cache as a knapsack.

    δ counts the devices of every program, cached or not, which makes the price independent of the cache.
    """
    if not isinstance(market.process, Rounds):
        raise InputError("pricing 'uniform-paper' is defined only for rounds; use 'uniform'")
    if market.speedup.cores != 1:
        raise InputError("pricing 'uniform-paper' is defined only for one core; use 'uniform'")
    if len(set(market.priors)) > 1:
        raise InputError("pricing 'uniform-paper' needs one prior common to all programs; use 'uniform'")
    one, none = np.ones(1), np.zeros(1)
    mean = float(market.popularity @ market.workload) or 1.0
    pooled = Market(
        devices=market.devices,
        cpu=market.cpu,
        storage=0.0,
        popularity=one,
        workload=one * mean,
        size=none,
        cost=none,
        priors=market.priors[:1],
    )
    game = Game(pooled, "expected-m")
    if game.demand.stack:
        # The profit's derivative ω_u needs a density, which a sampled prior lacks. The profit is then
        # maximised directly.
        single = certify(game, uniform=False, gap=1e-9, budget=10_000, cache=one > 0).outcome
    else:

        def omega(offload: Floats) -> Floats:
            threshold = game.demand.at(offload).threshold
            crowding = game.floor * (2 * game.queue.others * offload + 1)
            return threshold - game.demand.markup(threshold) - crowding

        offload = bisect(lambda offload: -omega(offload), none, one)
        single = game.outcome(one > 0, offload * (game.demand.share(one * game.floor) > 0))

    worth = single.profit * market.popularity * market.workload / mean - market.cost
    cached, bound = knapsack(worth, market.size, market.room)
    everywhere = np.ones(cached.size)
    outcome = replace(
        single,
        cached=cached,
        offload=single.offload * cached,
        price=single.price * everywhere,
        delta=single.delta * everywhere,
        profit=float(worth @ cached),
    )
    return SearchResult(outcome, bound, 1)


class Iterated(NamedTuple):
    """The result of the paper's iteration for each program's price (Algorithm 2), with a row for each
    cache."""

    price: Floats
    profit: Floats
    iterations: Floats
    converged: Bools


def algorithm_2(market: Market, caches: Bools, iterations: int = ITERATIONS) -> Iterated:
    """Prices each row of `caches` by the paper's Algorithm 2. In an iteration, each price is set so that the
    profit's derivative by it (the paper's ω_d) is 0, at the previous prices and δ.

    Nothing guarantees convergence, so it stops after `iterations` and reports which caches converged.
    """
    game = Game(market, "expected-m")
    demand, others, popularity = game.demand, game.queue.others, market.popularity
    if demand.stack:
        raise InputError(
            "Algorithm 2 needs priors with a density (uniform, normal, exponential or lognormal), not "
            "samples, a radio model or identical devices; use the solver 'certified'"
        )
    if market.speedup.cores != 1:
        raise InputError("Algorithm 2 is defined only for one core; use the solver 'certified'")
    if isinstance(market.process, Closed):
        raise InputError("Algorithm 2 needs a fixed number of tasks, which a closed process lacks")

    def believed(price: Floats, cached: Bools) -> Floats:
        def excess(delta: Floats) -> Floats:
            load = (demand.share(delta + price) * cached) @ popularity
            return delta - game.floor * (1 + others * load[:, None])

        idle = np.full((len(price), 1), game.floor)
        return bisect(excess, idle, idle * (1 + others))

    def update(price: Floats, cached: Bools) -> Floats:
        delta = believed(price, cached)
        sensitivity = others * popularity * demand.density(delta + price) * cached
        rest: Floats = market.cpu + sensitivity.sum(axis=1, keepdims=True) - sensitivity
        takings = sensitivity * price * market.workload
        spillover: Floats = (takings.sum(axis=1, keepdims=True) - takings) / np.maximum(
            market.workload, 1e-100
        )

        def omega(asked: Floats) -> Floats:
            """Returns the paper's first-order condition ω_d at the `asked` prices, which is 0 at the best
            price. It is divided by the program's popularity, the number of devices and the program's
            workload."""
            threshold = delta + asked
            own_effect: Floats = others * popularity * demand.share(threshold)
            return rest * (demand.markup(threshold) - asked) + own_effect + spillover

        high = np.maximum(price, game.floor)
        for _ in range(100):
            if not np.any(short := omega(high) > 0):
                break
            high = np.where(short, 2 * high, high)
        return bisect(lambda asked: -omega(asked), 0 * high, high)

    alone = np.maximum(game.respond(game.floor, 0.0).threshold - game.floor, 0)
    price, counts = np.tile(alone, (len(caches), 1)), np.zeros(len(caches))
    moving = caches.sum(axis=1) > 0
    for _ in range(iterations):
        if not moving.any():
            break
        old, new = price[moving], update(price[moving], caches[moving])
        price[moving], counts[moving] = new, counts[moving] + 1
        moving[moving] = np.any(
            (np.abs(new - old) > 1e-8 * old + 1e-12 * game.floor) & caches[moving], axis=1
        )

    offload = demand.share(believed(price, caches) + price) * caches
    tasks = game.queue.tasks(game.queue.totals(demand.at(np.zeros(demand.count))))
    profit = tasks * (offload * price) @ game.queue.cycles - caches @ market.cost
    return Iterated(np.where(caches, price, np.nan), profit, counts, ~moving)


def enumeration(market: Market, iterations: int = ITERATIONS) -> SearchResult:
    """Solves the paper's problem with a price for each program (P3), by running its iteration for the prices
    (Algorithm 2) on every cache that fits and taking the best."""
    if market.size.size > ENUMERATION_LIMIT:
        raise InputError(
            f"the solver 'enumeration' takes at most {ENUMERATION_LIMIT} programs, not {market.size.size}; "
            "use 'certified' or 'gibbs'"
        )
    caches = subsets(market.size, market.room)
    result = algorithm_2(market, caches, iterations)
    best = int(result.profit.argmax())
    outcome = equilibrium(Game(market, "expected-m"), caches[best], result.price[best])
    stuck = int(np.sum(~result.converged))
    warning = (
        f"Algorithm 2 did not converge in {iterations} iterations for {stuck} of the {len(caches)} caches, "
        "so a better plan may exist."
    )
    return SearchResult(
        outcome, None, int(result.iterations.sum()), not stuck, (warning,) if stuck else (), explained=True
    )
