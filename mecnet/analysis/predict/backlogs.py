"""Predicts what busy devices offload in each phase between events, from the backlogs that they inherit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.control.cold_starts import opening_prices, with_misses
from mecnet.control.regimes import Regime, regimes_at
from mecnet.game.band import Stretch
from mecnet.game.devices.histories import Histories, Outlets
from mecnet.game.devices.phases import follow
from mecnet.game.devices.response import Responder, Surroundings
from mecnet.game.devices.surroundings import Feedback, link_stretch
from mecnet.game.fixed_point import Attempt, fixed_point, mismatch
from mecnet.game.market import Market, Open
from mecnet.game.network.routing import Flows, Served
from mecnet.game.network.served import refused
from mecnet.game.numeric import ratio
from mecnet.game.priors.prior import TIE
from mecnet.game.transient.samples import TaskSample, Uploads
from mecnet.model.setup import Setup
from mecnet.planning.evictions import Eviction, eviction_of
from mecnet.planning.network_model import lanes_of, with_held
from mecnet.planning.price_lists import held_shares
from mecnet.scenario.destinations import destinations_of

# The relative error at which the search for a network's stretches and refusals stops, and its most passes.
_AGREED, _PASSES = 5e-3, 12


class Followed(NamedTuple):
    """A station in one phase between events. The devices of its `market` start with the backlogs that the
    earlier phases left."""

    market: Market
    leaving: Floats | None = None
    """In a network, the tasks, cycles and bits that are offloaded, and the seconds that this saves, each
    divided by the number of tasks that arise. It is indexed by those four, by route and by program."""
    wait: Floats | None = None
    """In a network, each program's mean wait in the devices' queues."""
    upload: Floats | None = None
    """In a network, the mean seconds that each program's offloaded tasks take to upload."""
    stretch: float | None = None
    """In a network, the stretch of the uplink that the offloaded tasks cause."""


def counted_from(regimes: Sequence[Regime], since: float) -> list[Regime]:
    """Returns each station's market and plan, with devices whose tasks count only from the time `since`."""
    markets = {
        market: replace(market, queues=replace(market.queues, since=since))
        for market in {regime.market for regime in regimes}
        if market.queues and since
    }
    return [regime._replace(market=markets.get(regime.market, regime.market)) for regime in regimes]


def _at_home(regimes: Sequence[Regime], times: Sequence[float], share: float | None) -> list[Followed] | None:
    """Carries the backlogs of a station's devices through the phases between events, if they can offload only
    to that station. They send a `share` of their tasks at random, or follow the plan's thresholds if `share`
    is None. Returns None if they carry no backlog that matters."""

    def play(number: int, market: Market) -> Floats:
        plan, up = regimes[number].plan, regimes[number].up
        threshold, tie = np.where(up, plan.threshold, np.inf), plan.tie
        if share is not None:
            assert market.queues is not None
            market = replace(market, queues=replace(market.queues, heed_backlog=False))
            tie = np.where(up & plan.cached, share, 0.0)
        responder = Responder(market)
        response = Feedback(responder, Stretch(plan.stretch, plan.downlink_stretch))(threshold, tie)
        responder(threshold, tie, response.surroundings)
        return responder.left

    phases = follow([regime.market for regime in regimes], times, play)
    return [Followed(market) for market in phases] if phases else None


def _chosen(
    drawn: Histories, places: Outlets, held: Floats | None, split: Floats, stay: Floats
) -> tuple[Floats, Iterator[Floats]]:
    """Returns the θ that each task needs to leave its device, and for each place the chance that each task
    goes there if it leaves.

    The θ is the cost per cycle of the task's cheapest place. That cost is moved slightly up or down, so that
    a θ equal to it leaves as often as the weights say. `split` has a row of `Routing.split` for each place,
    and `stay` is the station's `Routing.stay`.
    """
    least = places.least_cost(drawn, held)

    def options() -> Iterator[tuple[Bools, Floats]]:
        for weights, cost in zip(split, places.costs(drawn, held), strict=False):
            cheapest = cost <= least * (1 + TIE)
            yield cheapest, cheapest * weights[drawn.program]

    weight, tied = np.zeros((2, least.size))
    for cheapest, own in options():
        weight += own
        tied += cheapest
    leaves = drawn.draw < ratio(weight, weight + stay[drawn.program], tied / (tied + 1))
    chances = (ratio(own, weight, cheapest / tied.clip(1)) for cheapest, own in options())
    return least * np.where(leaves, 1 - TIE, 1 + TIE), chances


def _among(
    setup: Setup,
    station: int,
    regimes: Sequence[Regime],
    times: Sequence[float],
    places: Outlets,
    met: Floats,
) -> list[Followed] | None:
    """Carries the backlogs of a station's devices through the phases between events, in a network where each
    task chooses among `places`. `met` has a row for each phase, as `_met` describes. Returns None if the
    devices carry no backlog that matters."""
    routing, routes, plan = setup.routing, destinations_of(setup.scenario), opening_prices(setup)[station]
    assert routing is not None
    ties = routing.split[slice(*routes.first[station : station + 2])], routing.stay[station]
    played: dict[int, Followed] = {}

    def play(number: int, market: Market) -> Floats:
        responder, programs = Responder(market), market.popularity.size
        drawn, (stretch, refusals) = responder.histories, met[number].tolist()
        around = Surroundings(plan.stretch, plan.downlink_stretch, stretch, refused=1 - 1 / refusals)
        assert market.queues is not None
        cost, chances = _chosen(drawn, places, market.queues.held, *ties)
        (theta, wait), counted = responder.seen(cost, around), drawn.time >= responder.since
        gone = (theta >= cost) & counted & np.isfinite(drawn.upload_time + drawn.download_time)
        cycles, tasks = drawn.workload[gone], np.bincount(drawn.program, counted, programs).clip(1)
        stretched = (around.stretch - 1) * drawn.band_time[gone]
        stretched += (around.downlink_stretch - 1) * drawn.download_time[gone]
        terms = 1.0, cycles, drawn.bits[gone], drawn.theta[gone] * cycles - stretched

        def by_program(values: Floats) -> Floats:
            return np.asarray(np.bincount(drawn.program[gone], values, programs) / tasks)

        leaving = np.stack([[by_program(chance[gone] * each) for each in terms] for chance in chances], 1)
        sent = leaving[0].sum(axis=0)
        band, upload = (
            ratio(by_program(each[gone]), sent, 0.0) for each in (drawn.band_time, drawn.upload_time)
        )
        caused = link_stretch(market, 0, band, sent / refusals) if market.uplink else stretch
        played[number] = Followed(market, leaving, wait, upload + (caused - 1) * band, caused)
        return responder.left

    phases = follow([regime.market for regime in regimes], times, play)
    return [played.get(i, Followed(market)) for i, market in enumerate(phases)] if phases else None


def _places(setup: Setup) -> list[Outlets]:
    """Returns the places that each station's devices can send tasks to, at the costs that they expect."""
    assert setup.routing is not None
    cloud = setup.routing.cloud_delta + (setup.model.cloud.price if setup.model.cloud else np.inf)
    asked = np.array([*(plan.threshold for plan in opening_prices(setup)), cloud])
    lanes = (each.T for each in lanes_of(destinations_of(setup.scenario), setup.routing.stretch))
    return [Outlets(asked[leads], delay, per_bit) for leads, delay, per_bit in zip(*lanes, strict=True)]


def _met(setup: Setup, tasks: Floats, full: Floats, stretches: Sequence[float]) -> Floats:
    """Returns a row for each station, with what its devices' offloaded tasks meet: the real stretch of the
    uplink, and 1/(1 - the share refused). `tasks` is by route, and `full` is the share that each server
    refuses."""
    routes = destinations_of(setup.scenario)
    sent = tasks.sum(axis=1)
    turned = sent * full[routes.server[: sent.size]]
    share = ratio(np.add.reduceat(turned, routes.first[:-1]), np.add.reduceat(sent, routes.first[:-1]), 0.0)
    return np.column_stack([stretches, 1 / (1 - share).clip(1e-3)])


def _in_network(
    setup: Setup, flows: Flows, phases: Sequence[Sequence[Regime]], times: Sequence[float]
) -> list[list[Followed] | None]:
    """Carries the backlogs of a network's devices through the phases between events. The backlogs, the
    uplinks' real stretches and the refusals depend on each other, so it searches for their fixed point."""
    places, stretches = _places(setup), [plan.stretch for plan in opening_prices(setup)]

    def attempt(met: Floats) -> Attempt[list[list[Followed] | None]]:
        stations = [
            _among(setup, station, regimes, times, places[station], met[:, station])
            for station, regimes in enumerate(zip(*phases, strict=True))
        ]
        caused, followed = met.copy(), [bool(each) for each in stations]
        for number, regimes in enumerate(phases if any(followed) else ()):
            now = _in_phase(stations, number, regimes)
            phase, full = with_backlogs(setup, flows, now), 0 * flows.refused
            if setup.model.admission:
                full[:-1] = list(map(refused, served_in(setup, phase, now)[: len(now)]))
            real = [each.stretch or usual for each, usual in zip(now, stretches, strict=True)]
            caused[number, followed] = _met(setup, phase.tasks, full, real)[followed]
        return Attempt(caused, mismatch(met, caused), stations)

    opening = np.array([_met(setup, flows.tasks, flows.refused, stretches)] * len(phases))
    return fixed_point(attempt, opening, _AGREED, _PASSES).result


def _in_phase(
    stations: Sequence[list[Followed] | None], number: int, regimes: Sequence[Regime]
) -> list[Followed]:
    return [
        phases[number] if phases else Followed(regime.market)
        for phases, regime in zip(stations, regimes, strict=True)
    ]


def _missing(setup: Setup, regimes: Sequence[Regime], rule: type[Eviction]) -> list[Regime]:
    """Returns each station's market and plan, with devices whose tasks may miss their program."""
    if not setup.routing:
        return with_misses(setup, regimes, rule)[0]
    markets = [regime.market for regime in regimes]
    held = with_held(setup.scenario, markets, held_shares(setup.scenario, markets, rule))
    return [regime._replace(market=market) for regime, market in zip(regimes, held, strict=True)]


@lru_cache(maxsize=2)
def _stations(setup: Setup, since: float) -> tuple[list[float], list[list[Followed] | None]]:
    """Returns the start of each phase between events, and for each station a list with its state in each
    phase. A station has None if its devices' backlogs are not carried from phase to phase."""
    scenario, model, routing = setup.scenario, setup.model, setup.routing
    starts = sorted({0.0, *(change.at for change in scenario.changes if change.at < scenario.duration)})
    predictable = model.policy.follows_plan or (model.policy.share is not None and not routing)
    if not (model.device_queues and predictable and (scenario.changes or since)):
        return starts, [None] * len(setup.markets)
    times = [*starts, scenario.duration]
    known: dict[object, list[Followed] | None] = {}
    phases = [counted_from(regimes_at(setup, start), since) for start in starts]
    if rule := eviction_of(model):
        phases = [_missing(setup, regimes, rule) for regimes in phases]
    if routing and routing.expected:
        return starts, _in_network(setup, routing.expected, phases, times)
    stations = []
    for regimes in zip(*phases, strict=True):
        if (key := tuple((each.market, each.plan, each.up) for each in regimes)) not in known:
            known[key] = _at_home(regimes, times, model.policy.share)
        stations.append(known[key])
    return starts, stations


def followed_at(setup: Setup, time: float, since: float) -> list[Followed]:
    """Returns each station's state in the phase between events that includes this time. If a station's
    devices carry no backlog from phase to phase, its market is the one that `regimes_at` gives. Tasks
    count from the time `since`."""
    starts, stations = _stations(setup, since)
    number = int(np.searchsorted(starts, time, "right")) - 1
    return _in_phase(stations, number, counted_from(regimes_at(setup, time), since))


def with_backlogs(setup: Setup, flows: Flows, stations: Sequence[Followed]) -> Flows:
    """Returns a network's `flows`, changed so that each station's devices send on each route what `stations`
    says for one phase between events."""
    if all(each.leaving is None for each in stations):
        return flows
    first, saving = destinations_of(setup.scenario).first, flows.saving.copy()
    sums = np.array([flows.tasks, flows.cycles, flows.bits])
    waits = np.nan * saving if flows.device_wait is None else flows.device_wait.copy()
    for station, followed in enumerate(stations):
        if followed.leaving is not None:
            totals = followed.leaving * flows.generated[station]
            sums[:, first[station] : first[station + 1]] = totals[:3]
            saving[station], waits[station] = totals[3].sum(axis=0), followed.wait
    return replace(flows, tasks=sums[0], cycles=sums[1], bits=sums[2], saving=saving, device_wait=waits)


def demand_in(market: Market) -> Floats:
    """Returns each program's expected number of tasks in a whole run of an open stream."""
    assert isinstance(market.process, Open)
    return market.devices * market.process.rate * market.process.duration * market.popularity


def _under_demand(server: Served, tasks: Floats, cycles: Floats, senders: int, cpu: float) -> Served:
    """Returns a server of an open stream with the speed `cpu`, if it is sent these `tasks` and `cycles` of
    each program in a whole run. If the plan sends it nothing, they are taken to come evenly from `senders`
    devices."""
    market, total = replace(server.market, cpu=cpu), float(tasks.sum())
    assert isinstance(market.process, Open)
    if not total:
        return Served(market, 0 * tasks)
    devices = market.devices if server.offload.any() else senders
    market = replace(
        market,
        devices=devices,
        process=replace(market.process, rate=total / (devices * market.process.duration)),
        popularity=tasks / total,
        workload=ratio(cycles, tasks, market.workload),
    )
    return Served(market, np.ones(tasks.size))


def served_in(setup: Setup, flows: Flows, stations: Sequence[Followed]) -> tuple[Served, ...]:
    """Returns the tasks that each of a network's servers is sent in one phase between events, as a market of
    its own. `flows` is what `with_backlogs` gives for these `stations`."""
    routes, markets = destinations_of(setup.scenario), [each.market for each in stations]
    used = slice(routes.first[-1])
    tasks = flows.tasks * ratio(np.array(list(map(demand_in, markets))), flows.generated, 0.0)[routes.origin]
    # A task holds its admission slot on the way to the CPU, and busy devices also send their slow uploads.
    way = np.array([np.nan * tasks[0] if each.upload is None else each.upload for each in stations])
    inputs = setup.scenario.catalogue.moments[0][1]
    way = way[routes.origin] + routes.delay[used, None] + inputs / routes.rate[used, None]
    known = np.where(np.isfinite(way), tasks, 0.0)
    sums = np.zeros((len(markets) + 1, 4, tasks.shape[1]))
    terms = tasks, tasks * ratio(flows.cycles, flows.tasks, 0.0), known, known * np.nan_to_num(way)
    devices = np.array([market.devices for market in markets])[routes.origin]
    senders = np.bincount(routes.server[used], devices * tasks.any(axis=1), len(sums))
    np.add.at(sums, routes.server[used], np.stack(terms, axis=1))
    speeds, served = [*(market.cpu for market in markets), flows.served[-1].market.cpu], []
    for server, own, count, cpu in zip(flows.served, sums, senders, speeds, strict=False):
        now, cycles, timed, seconds = own
        market, offload = _under_demand(server, now, cycles, int(count), cpu)
        if market.admission is not None and timed.any():
            sample = TaskSample(np.zeros(1), np.array([seconds.sum() / timed.sum()]), np.ones(1))
            market = replace(market, uploads=Uploads(([sample] * now.size).__getitem__))
        served.append(Served(market, offload))
    return tuple(served)
