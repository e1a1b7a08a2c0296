"""The baseline methods of choosing a cache, which papers in this field compare against. Pricing is left to
the caller."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from mecnet.arrays import Bools
from mecnet.game.beliefs import Outcome
from mecnet.game.market import Market
from mecnet.game.pricing.knapsack import fill
from mecnet.ranking import highest_first


def most_popular(market: Market) -> Bools:
    """Fills the cache in order of popularity, passing over programs that no longer fit."""
    order = highest_first(market.popularity, market.precedence)
    return fill(np.zeros(order.size, dtype=bool), order, market.size, market.room)


def random_cache(market: Market, seed: int) -> Bools:
    """Fills the cache in random order, passing over programs that no longer fit."""
    order = np.random.default_rng(seed).permutation(market.size.size)
    return fill(np.zeros(order.size, dtype=bool), order, market.size, market.room)


def gibbs_sampling(market: Market, price: Callable[[Bools], Outcome], seed: int) -> Iterator[Outcome]:
    """Yields an endless random walk over caches, each priced by `price`. It starts from the most popular
    programs.

    A step picks a program and chooses between the cache with it and the cache without it, in proportion to
    exp(profit / temperature). Other programs are evicted at random to make room. The temperature starts at
    the revenue of an average program, or lower in a large catalogue, and falls with every step.
    """
    rng = np.random.default_rng(seed)
    count = market.size.size
    yield (present := price(most_popular(market)))
    warmth = (
        (present.profit + float(market.cost @ present.cached)) / count or float(market.cost.mean()) or 1.0
    )
    step = 0
    while True:
        program, cached = int(rng.integers(count)), present.cached.copy()
        if cached[program]:
            cached[program] = False
        else:
            order = np.append(program, rng.permutation(np.flatnonzero(cached)))
            cached = fill(np.zeros_like(cached), order, market.size, market.room)
        yield (other := price(cached))
        step += 1
        temperature = warmth / (1 + step / count) * min(1, 12 / count)
        if rng.random() < (1 + math.tanh((other.profit - present.profit) / temperature / 2)) / 2:
            present = other
