"""Predicts what busy devices offload in each phase between events, from the backlogs that they inherit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.cold_starts import opening_prices
from mecnet.control.regimes import Regime, regimes_at
from mecnet.game.band import Stretch
from mecnet.game.devices.histories import Outlets
from mecnet.game.devices.phases import follow
from mecnet.game.devices.response import Responder, Surroundings
from mecnet.game.devices.surroundings import Feedback
from mecnet.game.market import Market, Plan
from mecnet.game.network.routing import Flows
from mecnet.game.numeric import ratio
from mecnet.game.priors.prior import BAND
from mecnet.model.setup import Setup
from mecnet.planning.evictions import eviction_of
from mecnet.planning.network_model import lanes_of
from mecnet.scenario.destinations import destinations_of


class Followed(NamedTuple):
    """A station in one phase. The devices of its `market` start with the backlogs of the earlier phases."""

    market: Market
    pace: float = 1.0
    """As in `PhaseSample`: how many more tasks arise in the phase than the market's rate says."""
    leaving: Floats | None = None
    """In a network, what leaves the devices for each task that arises. It has rows for tasks, cycles, bits
    and seconds saved, and a column for each program."""


def _at_home(regimes: Sequence[Regime], times: Sequence[float]) -> list[Followed] | None:
    def play(number: int, market: Market) -> Floats:
        plan, responder = regimes[number].plan, Responder(market)
        threshold = np.where(regimes[number].up, plan.threshold, np.inf)
        response = Feedback(responder, Stretch(plan.stretch, plan.downlink_stretch))(threshold, plan.tie)
        responder(threshold, plan.tie, response.surroundings)
        return responder.left

    phases = follow([regime.market for regime in regimes], times, play)
    return [Followed(*phase) for phase in phases] if phases else None


def _among(
    regimes: Sequence[Regime], times: Sequence[float], places: Outlets, around: Surroundings
) -> list[Followed] | None:
    leaving: list[Floats | None] = [None] * len(regimes)

    def play(number: int, market: Market) -> Floats:
        responder, programs = Responder(market), market.popularity.size
        drawn = responder.histories
        cost = places.least_cost(drawn) * (1 - BAND)
        gone = (responder.seen(cost, around)[0] >= cost) & np.isfinite(
            drawn.upload_time + drawn.download_time
        )
        cycles, tasks = drawn.workload[gone], np.bincount(drawn.program, minlength=programs).clip(1)
        stretched = (around.stretch - 1) * drawn.band_time[gone]
        stretched += (around.downlink_stretch - 1) * drawn.download_time[gone]
        terms = None, cycles, drawn.bits[gone], drawn.theta[gone] * cycles - stretched
        leaving[number] = np.array(
            [np.bincount(drawn.program[gone], each, programs) / tasks for each in terms]
        )
        return responder.left

    phases = follow([regime.market for regime in regimes], times, play)
    return [Followed(*phase, gone) for phase, gone in zip(phases, leaving, strict=True)] if phases else None


def _places(setup: Setup) -> list[Outlets]:
    """Returns the places that each station's devices can send tasks to, at the costs that they expect."""
    assert setup.routing is not None
    cloud = setup.routing.cloud_delta + (setup.model.cloud.price if setup.model.cloud else np.inf)
    asked = np.array([*(plan.threshold for plan in opening_prices(setup)), cloud])
    lanes = (each.T for each in lanes_of(destinations_of(setup.scenario), setup.routing.stretch))
    return [Outlets(asked[leads], delay, per_bit) for leads, delay, per_bit in zip(*lanes, strict=True)]


def _surroundings(setup: Setup, flows: Flows, station: int, plan: Plan) -> Surroundings:
    routes = destinations_of(setup.scenario)
    own = slice(*routes.first[station : station + 2])
    sent = flows.tasks[own].sum(axis=1)
    refused = float(sent @ flows.refused[routes.server[own]] / (sent.sum() or 1.0))
    return Surroundings(plan.stretch, plan.downlink_stretch, plan.stretch, refused=refused)


@lru_cache(maxsize=1)
def _stations(setup: Setup) -> tuple[list[float], list[list[Followed] | None]]:
    """Returns the times at which phases start, and each station's phases, or None if it is not followed."""
    scenario, model, routing = setup.scenario, setup.model, setup.routing
    starts = sorted({0.0, *(change.at for change in scenario.changes if change.at < scenario.duration)})
    if not (model.device_queues and model.policy.follows_plan and starts[1:]):
        return starts, [None] * len(setup.markets)
    times, places = [*starts, scenario.duration], _places(setup) if routing else []
    known: dict[object, list[Followed] | None] = {}
    pasts = zip(*(regimes_at(setup, start) for start in starts), strict=True)
    stations = []
    for station, (past, listed) in enumerate(zip(pasts, opening_prices(setup), strict=True)):
        regimes = [each._replace(plan=listed) for each in past] if eviction_of(model) else past
        if routing and routing.expected:
            around = _surroundings(setup, routing.expected, station, listed)
            stations.append(_among(regimes, times, places[station], around))
            continue
        if (key := tuple((each.market, each.plan, each.up) for each in regimes)) not in known:
            known[key] = _at_home(regimes, times)
        stations.append(known[key])
    return starts, stations


def followed_at(setup: Setup, time: float) -> list[Followed]:
    """Returns each station in the phase that includes this time. One whose devices carry no backlog of note
    from phase to phase has the market that the events so far have left it."""
    starts, stations = _stations(setup)
    number = int(np.searchsorted(starts, time, "right")) - 1
    return [
        phases[number] if phases else Followed(regime.market)
        for phases, regime in zip(stations, regimes_at(setup, time), strict=True)
    ]


def with_backlogs(setup: Setup, flows: Flows, stations: Sequence[Followed]) -> Flows:
    """Returns a network's `flows` with the share of each station's tasks that leaves its devices in a phase.

    A program's tasks divide among the routes as they do in `flows`. If none leaves there, they take the route
    that is cheapest for their mean size.
    """
    if all(each.leaving is None for each in stations):
        return flows
    first, saving = destinations_of(setup.scenario).first, flows.saving.copy()
    sums = np.array([flows.tasks, flows.cycles, flows.bits])
    for station, (followed, places) in enumerate(zip(stations, _places(setup), strict=True)):
        if (leaving := followed.leaving) is None:
            continue
        own, totals = sums[:, first[station] : first[station + 1]], leaving * flows.generated[station]
        asked, delay, per_bit = (column[: own.shape[1]] for column in places)
        seconds = delay[:, None] * leaving[0] + per_bit[:, None] * leaving[2]
        cost = asked + seconds / np.where(leaving[1] > 0, leaving[1], 1.0)
        weights = np.where(own.any(axis=1, keepdims=True), own, cost == cost.min(axis=0))
        own[:] = weights * ratio(totals[:3], weights.sum(axis=1), 0.0)[:, None]
        saving[station] = totals[3]
    return replace(flows, tasks=sums[0], cycles=sums[1], bits=sums[2], saving=saving, device_wait=None)
