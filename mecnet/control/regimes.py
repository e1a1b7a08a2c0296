"""Each station's market and plan after each of a scenario's events, as they would be without a controller."""

from dataclasses import replace
from functools import lru_cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.offering import belief_of
from mecnet.control.swaps import Waits, best_in_time
from mecnet.game.band import Stretch
from mecnet.game.market import Market, Open, Plan, Rounds
from mecnet.game.solve import solve
from mecnet.game.theory.delays import predict_at
from mecnet.model.setup import Setup
from mecnet.planning.price_lists import installation_times
from mecnet.scenario.events import Change


class Regime(NamedTuple):
    """A station's market and plan from `start` until the next event.

    `replanned` says whether the event at `start` asked for a new plan or δ. `ready` is the time by which each
    program is installed, and is None before the first new plan.
    """

    start: float
    market: Market
    plan: Plan
    up: bool = True
    replanned: bool = False
    ready: Floats | None = None


def regimes_at(setup: Setup, time: float) -> list[Regime]:
    """Returns each station's market and plan after all the events up to and including this time."""
    return [next(regime for regime in reversed(past) if regime.start <= time) for past in _histories(setup)]


@lru_cache(maxsize=4)
def _histories(setup: Setup) -> list[list[Regime]]:
    scenario, layout = setup.scenario, setup.scenario.layout
    named = {change.station for change in scenario.changes}
    replans = any(change.replan == "plan" for change in scenario.changes)
    known: dict[object, list[Regime]] = {}
    histories = []
    for station, (name, market, plan) in enumerate(
        zip(layout.names, setup.markets, setup.plans, strict=True)
    ):
        key = (
            market,
            plan,
            name if name in named else None,
            layout.counts[station],
            layout.routes.reachable[station],
            installation_times(scenario, station).tobytes() if replans else None,
        )
        if key not in known:
            known[key] = past = [Regime(0.0, market, plan)]
            for time, changes in groupby(scenario.changes, lambda change: change.at):
                if time < scenario.duration:
                    local = [change for change in changes if change.station in (None, name)]
                    past.append(_after(setup, station, past[-1]._replace(start=time, replanned=False), local))
        histories.append(known[key])
    return histories


def _after(setup: Setup, station: int, regime: Regime, changes: list[Change]) -> Regime:
    scenario = setup.scenario
    for change in changes:
        if change.what == "up":
            regime = regime._replace(up=bool(change.value))
        elif change.what == "price":
            regime = regime._replace(plan=_repriced(regime, change))
        else:
            regime = regime._replace(market=_changed(setup, station, regime.market, change))
    asked = {change.replan for change in changes} - {"none"}
    process = regime.market.process
    demand = regime.market.devices * (process.rate if isinstance(process, Open) else 1)
    if not (asked and demand and scenario.layout.routes.reachable[station]):
        return regime
    return _replanned(setup, station, regime, anew="plan" in asked)._replace(replanned=True)


def _changed(setup: Setup, station: int, market: Market, change: Change) -> Market:
    """Returns a station's market after a change. The station's share of the network's demand stays the
    same."""
    scenario, opening = setup.scenario, setup.markets[station]
    phase = [phase for phase in scenario.phases() if phase.start <= change.at][-1]
    if change.what == "cpu":
        return replace(market, cpu=change.value)
    if change.what == "popularity":
        return replace(market, popularity=phase.weights / phase.weights.sum())
    if change.what == "count":
        part = opening.devices / scenario.layout.counts.mean() if setup.model.mobility else 1.0
        return replace(market, devices=round(change.value * part))
    assert change.what == "rate" and isinstance(market.process, Open) and isinstance(opening.process, Open)
    everyone = replace(phase, devices=scenario.layout.present(None))
    before = float(scenario.rates(replace(everyone, rate=setup.model.arrivals.rate or 0.0)).sum())
    rate = opening.process.rate * float(scenario.rates(everyone).sum()) / before if before else phase.rate
    return replace(market, process=replace(market.process, rate=rate if opening.devices else phase.rate))


def _repriced(regime: Regime, change: Change) -> Plan:
    """Returns the plan after an event has changed a price. δ stays the same, so the threshold moves with the
    price."""
    plan = regime.plan
    moved = plan.cached & (np.arange(plan.price.size) == change.program)
    threshold = plan.threshold + np.where(moved, change.value - plan.price, 0.0)
    stretch, market = Stretch(plan.stretch, plan.downlink_stretch), regime.market
    shares = predict_at(market, threshold, plan.tie, stretch).offload
    offload = np.where(moved | market.has_queues, shares, plan.offload)
    return replace(
        plan, price=np.where(moved, change.value, plan.price), threshold=threshold, offload=offload
    )


def _replanned(setup: Setup, station: int, regime: Regime, *, anew: bool) -> Regime:
    """Returns a station's market and plan, `regime`, with a new δ or, if `anew`, a new plan for the time
    left. Programs that are already paid for cost nothing more."""
    scenario, game, belief = setup.scenario, setup.model.game, belief_of(setup.model)
    market, plan = regime.market, regime.plan
    if not anew:
        return regime._replace(plan=solve(market, pricing="fixed", prices=plan.price, belief=belief))
    assert not isinstance(market.process, Rounds)
    left = market.process.duration * (1 - regime.start / scenario.duration)
    waits, ready = _waits(setup, station, regime)
    process = replace(market.process, duration=left)
    market = replace(market, cost=market.cost * np.isinf(ready), process=process)
    best = partial(
        solve,
        pricing=game.pricing,
        belief=belief,
        method=game.solver,
        gap=game.gap,
        budget=game.budget,
        seed=scenario.seed,
    )
    new = best_in_time(market, waits, plan.cached, belief, best)
    ordered = new.cached & np.isinf(ready)
    done = regime.start + (waits.busy + np.cumsum(waits.times * ordered)) * (scenario.duration - regime.start)
    return regime._replace(plan=new, ready=np.where(ordered, done, ready))


def _waits(setup: Setup, station: int, regime: Regime) -> tuple[Waits, Floats]:
    """Describes a station's installations at the event that starts `regime`, before it plans again.

    The first result says how long the installation in progress still needs, and how long each other program
    would take. The second is the time at which each program was or will be installed. It is infinite for a
    program that is neither installed nor being installed.
    """
    scenario = setup.scenario
    now, cached, times = regime.start, regime.plan.cached, installation_times(scenario, station)
    if (ready := regime.ready) is None:
        ready = np.where(cached, np.cumsum(times * cached) * bool(setup.model.installation), np.inf)
    installed, next_ready = cached & (ready <= now), float(ready[ready > now].min(initial=np.inf))
    ready = np.where(installed | (ready == next_ready), ready, np.inf)
    busy, left = next_ready - now if next_ready < np.inf else 0.0, scenario.duration - now
    return Waits(busy / left, times * np.isinf(ready) / left, ~installed), ready
