"""Each station's game and plan as events change them, and the process that acts on `events.replan`."""

from bisect import bisect_right
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.emulation.clock import STATIONS, Clock, Steps
from mecnet.emulation.control.offering import Offering, belief_of
from mecnet.emulation.setup import Setup, tie_band
from mecnet.emulation.station import Station
from mecnet.errors import InputError
from mecnet.game.demand import demand_of
from mecnet.game.market import Closed, Market, Plan, Rounds
from mecnet.game.solve import solve
from mecnet.scenario.events import Change
from mecnet.scenario.model import Phase, Scenario


class Terms(NamedTuple):
    """A station's game, and the plan that its devices act on, from `start` on."""

    market: Market
    plan: Plan
    start: float = 0.0
    replanned: bool = False


_SCHEDULES: WeakKeyDictionary[Setup, dict[object, list[Terms]]] = WeakKeyDictionary()


def _with_demand(scenario: Scenario, market: Market, station: int, phase: Phase) -> Market:
    """The opening market under a phase's rate, devices and popularity."""
    layout, arrivals, process = scenario.layout, scenario.settings.arrivals, market.process
    assert not isinstance(process, Rounds)
    if not np.array_equal(phase.weights, scenario.catalogue.weights):
        market = replace(market, popularity=phase.weights / phase.weights.sum())
    # Devices that move are shared among the stations as they were.
    now, before = (
        len(devices) if scenario.settings.mobility else np.count_nonzero(layout.home[devices] == station)
        for devices in (phase.devices, layout.present(None))
    )
    mean = market.devices * now / before if before else market.devices
    devices = max(round(mean), 1) if mean else 0
    presence = mean / devices if devices else 1.0
    if isinstance(process, Closed):
        return replace(
            market, devices=devices, process=replace(process, duration=process.duration * presence)
        )
    opening = (arrivals.probability or 0.0) / arrivals.period if arrivals.period else arrivals.rate
    rate = process.rate * phase.rate / opening if opening else phase.rate or process.rate
    return replace(market, devices=devices, process=replace(process, rate=rate * presence))


def _repriced(market: Market, plan: Plan, change: Change) -> Plan:
    """Devices keep their δ, so the threshold moves with the price."""
    changed = plan.cached & (np.arange(len(plan.price)) == change.program)
    threshold = plan.threshold + np.where(changed, change.value - plan.price, 0.0)
    demand, (low, high) = demand_of(market.priors), tie_band(np.where(changed, threshold, 0.0))
    offload = plan.tie * demand.share(low) + (1 - plan.tie) * demand.share(high, 0.0)
    price, offload = np.where(changed, change.value, plan.price), np.where(changed, offload, plan.offload)
    return replace(plan, price=price, threshold=threshold, offload=offload)


def _planned(scenario: Scenario, market: Market, held: Plan, now: float) -> Plan:
    """Programs in hand cost nothing more, and a new one must pay for itself in the time left."""
    game, process = scenario.settings.game, market.process
    assert not isinstance(process, Rounds)
    left = replace(process, duration=process.duration * (1 - now / scenario.duration))
    return solve(
        replace(market, process=left, cost=np.where(held.cached, 0.0, market.cost)),
        pricing=game.pricing,
        belief=belief_of(scenario),
        method=game.solver,
        gap=game.gap,
        budget=game.budget,
        seed=scenario.settings.seed,
    )


def _schedule(setup: Setup, station: int, changes: list[Change]) -> list[Terms]:
    scenario, opening, plan = setup.scenario, setup.markets[station], setup.plans[station]
    terms, phases, cpu = [Terms(opening, plan)], list(scenario.phases()), opening.cpu
    for now, group in groupby(changes, lambda change: change.at):
        asked = set()
        for change in group:
            asked.add(change.replan if scenario.layout.routes.reachable[station] else "none")
            if change.what == "cpu":
                cpu = change.value
            elif change.what == "price":
                plan = _repriced(opening, plan, change)
        phase = phases[bisect_right(phases, now, key=lambda phase: phase.start) - 1]
        market = replace(_with_demand(scenario, opening, station, phase), cpu=cpu)
        if not market.devices:  # There is nobody to plan for, and the cache is worth keeping.
            asked = {"none"}
        elif "plan" in asked:
            plan = _planned(scenario, market, plan, now)
        elif "beliefs" in asked:
            plan = solve(market, pricing="fixed", prices=plan.price, belief=belief_of(scenario))
        terms.append(Terms(market, plan, now, asked != {"none"}))
    return terms


def schedule(setup: Setup, station: int) -> list[Terms]:
    """The opening terms, then those after each time at which events befall the station.

    They are the same in every replication. Outages and controllers are not in them.
    """
    scenario, name = setup.scenario, setup.scenario.layout.names[station]
    changes = [c for c in scenario.changes if c.station in (None, name) and c.at < scenario.duration]
    known = _SCHEDULES.setdefault(setup, {})
    if (key := (setup.markets[station], setup.plans[station], *changes)) not in known:
        known[key] = _schedule(setup, station, changes)
    return known[key]


def in_force(setup: Setup, station: int, time: float) -> Terms:
    """The terms after all events up to and including `time`."""
    terms = schedule(setup, station)
    return terms[bisect_right(terms, time, key=lambda own: own.start) - 1]


def start_replans(clock: Clock, setup: Setup, stations: list[Station]) -> None:
    """Has each station take up a new plan, or announce a new δ, at the events that ask for one."""
    if all(change.replan == "none" for change in setup.scenario.changes):
        return
    if setup.controlled:
        raise InputError("events.replan: a controller plans for itself; remove one of the two")
    for station in stations:
        clock.process(_replan(clock, setup, station))


def _replan(clock: Clock, setup: Setup, station: Station) -> Steps:
    for terms in schedule(setup, station.number):
        if terms.replanned:
            # Twice, so as to come after the event's own changes.
            yield clock.at(terms.start, STATIONS)
            yield clock.at(terms.start, STATIONS)
            offering = Offering(
                station,
                terms.plan,
                belief_of(setup.scenario),
                lambda: in_force(setup, station.number, clock.now).market,
            )
            offering.follow(terms.plan)
