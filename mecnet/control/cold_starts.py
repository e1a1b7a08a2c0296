"""Predicts the prices, hit ratios and installation costs of stations that install a program when a task finds
it missing (`controller.on_miss`)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.offering import belief_of
from mecnet.control.regimes import Regime
from mecnet.game.market import Market, Plan
from mecnet.game.theory.claims import Label, absent, approximation, exact
from mecnet.game.theory.delays import predict
from mecnet.model.setup import Setup
from mecnet.planning.evictions import Eviction, eviction_of
from mecnet.planning.price_lists import held_shares, installation_times, installing, long_run, price_list

# A station installs one program at a time. If it would be installing for more than this share of the time,
# the queue of installations decides what it holds, and no hit ratio is predicted.
_BUSY = 0.5
_BIAS = 0.005
"""A predicted hit ratio is labelled exact only if the opening cache shifts it by at most this much."""


class Hits(NamedTuple):
    """Each program's predicted long-run hit ratio. `shares` is None if there is no prediction, and `label`
    says why."""

    shares: Floats | None
    label: Label


@lru_cache(maxsize=4)
def opening_prices(setup: Setup) -> tuple[Plan, ...]:
    """Returns each station's opening plan. A station that installs a program whenever a task misses it may
    come to hold any program, so its plan has a price for every program that fits its storage."""
    if setup.routing:
        return setup.routing.price_lists or setup.plans
    model, plans = setup.model, list(setup.plans)
    if rule := eviction_of(model):
        for station in filter(setup.controls, range(len(plans))):
            market, times = setup.markets[station], installation_times(setup.scenario, station).tolist()
            plans[station] = price_list(market, rule, tuple(times), model.game.pricing, belief_of(model))
    return tuple(plans)


def with_misses(setup: Setup, regimes: Sequence[Regime], rule: type[Eviction]) -> tuple[list[Regime], Floats]:
    """Returns each station's regime with its price list as the plan, and with devices whose queues also get
    the tasks that miss their program. The array has, by station and program, the chance of a hit."""
    held = held_shares(setup.scenario, [regime.market for regime in regimes], rule)
    markets: dict[object, Market] = {}
    listed = []
    for regime, plan, hits in zip(regimes, opening_prices(setup), held, strict=True):
        market = regime.market
        if (key := (market, hits.tobytes())) not in markets:
            markets[key] = (
                replace(market, queues=replace(market.queues, on_offer=hits)) if market.queues else market
            )
        listed.append(regime._replace(market=markets[key], plan=plan))
    return listed, held


def installation_costs(
    setup: Setup, station: int, market: Market, rule: type[Eviction], tasks: Floats
) -> float:
    """Returns the expected cost of the installations that misses cause in one replication, beyond the cost of
    the opening cache. `tasks` is each program's number of tasks."""
    times = installation_times(setup.scenario, station)
    held = long_run(market, rule, times)[0]
    misses = tasks * (1 - held) * (held > 0)
    full = installing(misses / setup.scenario.duration, held, times)[1]
    only_once = (held == 1) & ~setup.plans[station].cached
    return float(market.cost @ (misses * (1 - full) + only_once))


def _opening_bias(setup: Setup, station: int, held: Floats, rate: Floats, orders: Floats) -> float:
    """Estimates the largest error in any program's measured hit ratio that comes from the initial contents of
    the cache, which the long-run prediction ignores.

    `held` is each program's long-run probability of being cached, and `orders` its installations a second.
    The initial difference from `held` is taken to decay exponentially, at the program's task `rate` or at the
    rate at which misses replace the cache, whichever is higher. The difference is averaged over the time
    after the warm-up.
    """
    scenario, control = setup.scenario, setup.model.control
    opening = setup.plans[station].cached & (not (control and control.start_empty))
    turnover = float(orders.sum()) / max(float(held.sum()), 1.0)
    pace, surplus = np.maximum(rate, turnover)[rate > 0], np.abs(opening - held)[rate > 0]
    bias = surplus * np.exp(-pace * scenario.warmup) / (pace * (scenario.duration - scenario.warmup))
    return float(bias.max(initial=0.0))


def predict_hits(setup: Setup, station: int) -> Hits:
    """Predicts each program's hit ratio at a station: the share of time that the eviction rule holds it, less
    the share in which it is still waiting to be installed."""
    scenario, market, rule = setup.scenario, setup.markets[station], eviction_of(setup.model)
    if rule is None:
        return Hits(None, absent("no program is installed at a miss"))
    if not market.devices or not scenario.layout.routes.reachable[station]:
        return Hits(np.zeros(len(market.size)), exact("the station installs nothing"))
    times, model = installation_times(scenario, station), setup.model
    held, is_exact = long_run(market, rule, times)
    rate = predict(market, setup.plans[station].offload).tasks / scenario.duration * market.popularity
    orders = rate * (1 - held) * (market.size <= market.room)
    if (busy := float(orders @ times)) > _BUSY:
        return Hits(None, absent("misses come too fast for the station's installations to keep up"))
    wait = float(orders @ times**2) / (2 * (1 - busy))  # Pollaczek and Khinchine.
    reasons = {
        "a trace is treated as independent requests": scenario.trace,
        "the prediction is for the settings before the first event": scenario.changes,
        "the protocol may delay or lose messages": model.signalling,
        "other stations' tasks keep programs in the cache too": model.forwarding,
        "tasks arise at the same instant": model.arrivals.aligned,
        "installation takes time": times.any(),
        "each program is taken to stay for one fixed time after its last task, or for good": not is_exact,
        "the run is too short for the opening cache to wear off; raise arrivals.warmup": (
            _opening_bias(setup, station, held, rate, orders) > _BIAS
        ),
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    label = approximation(reason) if reason else exact("independent requests and instant installation")
    return Hits(np.maximum(held - orders * (times + wait), 0.0), label)
