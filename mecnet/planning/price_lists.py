"""The prices of a station that installs a program at every cache miss, and how long installations take."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Closed, Market, Plan
from mecnet.game.network.beliefs import rate_alone
from mecnet.game.solve import price_cache, solve
from mecnet.planning.evictions import Eviction
from mecnet.scenario.model import Scenario

# A program is priced as if it had at least this share of the tasks, since it needs a price before it has any.
_RARE = 1e-6


def installation_times(scenario: Scenario, station: int) -> Floats:
    """Returns the time to download and install each program at a station, with the backhaul to itself."""
    routes, catalogue = scenario.layout.routes, scenario.catalogue
    rate = routes.rate[routes.path(station)].min(initial=math.inf)
    download = np.where(catalogue.bits > 0, catalogue.bits / rate + routes.delay[station], 0.0)
    return catalogue.install_time + download


def long_run(market: Market, rule: type[Eviction], times: Floats) -> tuple[Floats, bool]:
    """Returns the long-run share of the time that each program is cached or being installed under an eviction
    rule, and whether that is exact. `times` are the installation times."""
    shares, wanted = np.zeros(len(times)), (market.popularity > 0) & (market.size <= market.room)
    shares[wanted & (market.size == 0)] = 1.0
    if not (rivals := wanted & (market.size > 0)).any():
        return shares, True
    columns = (column[rivals] for column in (market.popularity, market.size, market.cost + times))
    rate, size, penalty = columns
    shares[rivals], exact = rule.held(rate, size, penalty, market.room)
    return shares.clip(0, 1), exact


def installing(misses: Floats, held: Floats, times: Floats) -> tuple[float, float]:
    """Returns the mean number of programs that are being installed, and the share of cache misses that
    install nothing.

    `misses` is each program's rate of misses. Installations are modelled as an M/M/1 queue with one slot for
    each program that the cache holds, since a program that is being installed is never evicted.
    """
    if not (load := float(misses @ times)):
        return 0.0, 0.0
    lengths = np.arange(max(round(held.sum()), 1) + 1)
    logs = lengths * math.log(load)
    chances = np.exp(logs - logs.max())
    return float(chances @ lengths / chances.sum()), float(chances[-1] / chances.sum())


def _on_offer(market: Market, held: Floats, times: Floats) -> Floats:
    """Returns the share of the time that each program is installed and usable. That is `held`, the share for
    which it has room in the cache, minus the share that it spends being installed.

    The total time spent installing is divided among the programs in proportion to their miss rate times their
    installation time, `times`. If a program's part exceeds its `held` share, the excess is taken from the
    other programs.
    """
    misses = rate_alone(market) * market.popularity * (1 - held) * (held > 0)
    lost = installing(misses, held, times)[0] * misses * times / (float(misses @ times) or 1.0)
    left: Floats = np.maximum(held - lost, 0.0)
    return left * max(1 - float(np.maximum(lost - held, 0.0).sum()) / (float(left.sum()) or 1.0), 0.0)


def held_shares(scenario: Scenario, markets: Sequence[Market], rule: type[Eviction]) -> Floats:
    """Returns, by station and program, the share of the time that the program is on offer. All of a station's
    shares are 1 if it has no devices, or no route over which to download programs."""
    held = np.ones((len(markets), len(scenario.catalogue.names)))
    for station, market in enumerate(markets):
        if market.devices and scenario.layout.routes.reachable[station]:
            times = installation_times(scenario, station)
            held[station] = _on_offer(market, long_run(market, rule, times)[0], times)
    return held


@lru_cache(maxsize=16)
def price_list(
    market: Market, rule: type[Eviction], times: tuple[float, ...], pricing: str, belief: str
) -> Plan:
    """Returns a price and δ for every program that fits, at a station that installs programs at a miss.

    The cache changes too often to be priced each time. So the prices and δ are those for the tasks that are
    expected to find their program installed.
    """
    held, process = long_run(market, rule, np.array(times))[0], market.process
    if isinstance(process, Closed) and market.local_time is not None:
        missing = float(market.popularity * (1 - held) @ market.local_time)
        process = replace(process, think_time=process.think_time + missing)
    fitting, served = market.size <= market.room, np.maximum(market.popularity * held, _RARE)
    market = replace(market, popularity=served, storage=math.inf, cost=np.zeros(len(held)), process=process)
    if pricing == "none":
        return solve(market, pricing="fixed", prices=np.where(fitting, 0, np.nan), belief=belief)
    return price_cache(market, fitting, pricing=pricing, belief=belief)
