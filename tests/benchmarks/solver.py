"""The certified solver beside enumeration and Gibbs sampling: python tests/benchmarks/solver.py

Times are CPU times. Memory is the peak of what the solver allocates, measured in a second run because
tracing it is slow.
"""

import statistics
import sys
import time
import tracemalloc
from pathlib import Path

from mecnet.game.market import Closed, Poisson
from mecnet.game.pricing.baselines import gibbs_sampling
from mecnet.game.pricing.paper import ENUMERATION_LIMIT
from mecnet.game.solve import price_cache, solve

# Ciw installs a package called `tests`, which would hide ours.
sys.path.insert(0, str(Path(__file__).parents[1] / "game"))
from markets import catalogue, fig_7, radio_cell


def timed(market, repeats=3, **options):
    """The plan, and the median of its times in milliseconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        plan = solve(market, **options)
        times.append(1e3 * (time.process_time() - start))
    return plan, statistics.median(times)


def megabytes(market, **options):
    tracemalloc.start()
    solve(market, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def gibbs(market, limits):
    """The best profit that the chain has reached by each of these times, in milliseconds."""
    chain = gibbs_sampling(market, lambda cached: price_cache(market, cached), seed=0)
    start, best = time.process_time(), 0.0
    for limit in limits:
        best = max(best, next(chain).profit)
        while 1e3 * (time.process_time() - start) < limit:
            best = max(best, next(chain).profit)
        yield best


def by_size():
    print("| Programs | Time | Memory | Proven gap | Enumeration | Gibbs, same time | Gibbs, 5 s |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    for count in (10, 100, 1_000, 10_000):
        market = catalogue(count)
        plan, spent = timed(market)
        enumerated = "too large"
        if count <= ENUMERATION_LIMIT:
            other, its_time = timed(market, method="enumeration")
            enumerated = f"{other.profit / plan.profit - 1:+.2%} in {its_time:.0f} ms"
        sampled = " | ".join(f"{profit / plan.profit - 1:+.2%}" for profit in gibbs(market, (spent, 5000)))
        memory = megabytes(market)
        print(f"| {count:,} | {spent:.0f} ms | {memory:.2g} MB | {plan.gap:.0e} | {enumerated} | {sampled} |")


def by_kind():
    markets = {
        "3 programs (Fig. 7)": fig_7,
        "8 radio tables": lambda **settings: radio_cell(samples=2**20, **settings),
        "1,000 programs": lambda **settings: catalogue(1000, **settings),
    }
    kinds = {
        "Rounds, expected-m": ("expected-m", {}),
        "Poisson, queueing": ("queueing", {"process": Poisson(0.1, 100)}),
        "Rounds, queueing": ("queueing", {}),
        "Closed, queueing": ("queueing", {"process": Closed(10, 100)}),
    }
    print(f"| Differentiated / uniform | {' | '.join(kinds)} |")
    print("|---|" + "--:|" * len(kinds))
    for name, build in markets.items():
        cells = []
        for belief, settings in kinds.values():
            market = build(**settings)
            times = (timed(market, belief=belief, pricing=way)[1] for way in ("differentiated", "uniform"))
            cells.append(" / ".join(f"{spent:.0f}" for spent in times) + " ms")
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    by_size()
    print()
    by_kind()
