"""Predicts the flows: the share of each station's tasks that takes each route. All other predictions start
here.

A route leads from a station's cell to a server, which is a station or the cloud. The cloud is numbered after
the last station. Without forwarding or a cloud, each cell has one route, to its own station.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mecnet.analysis.predict.backlogs import (
    Followed,
    counted_from,
    demand_in,
    followed_at,
    served_in,
    with_backlogs,
)
from mecnet.analysis.predict.cells import Cell
from mecnet.arrays import Bools, Floats, Ints
from mecnet.control.cold_starts import with_misses
from mecnet.control.demand import coverage
from mecnet.control.regimes import Regime, regimes_at
from mecnet.game.market import Market, Piloted
from mecnet.game.network.bands import by_gain
from mecnet.game.network.routing import Flows
from mecnet.game.numeric import ratio
from mecnet.game.priors.families import IRRELEVANT
from mecnet.game.theory.delays import Prediction, predict
from mecnet.model.setup import Setup
from mecnet.planning.evictions import Eviction, eviction_of
from mecnet.scenario.destinations import destinations_of

NEGLIGIBLE_SHARE = 1e-4
"""A route that brings less than this share of a server's tasks is taken to change no delay there."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """The predicted flows of tasks in a round or a replication, if each station kept the market and plan in
    `regimes` throughout.

    Arrays have a column for each program, and a row for each route (from a station to a place that runs its
    tasks) unless they say otherwise.
    """

    setup: Setup
    regimes: Sequence[Regime]
    cells: Sequence[Cell]
    servers: Sequence[Prediction]
    """The theory of each station's CPU, and then of the cloud's if its cores are limited."""
    origin: Ints
    server: Ints
    generated: Floats
    """By station, the expected number of tasks that arise on its devices."""
    share: Floats
    """The share of the origin station's tasks that is sent on each route, before any is refused."""
    workload: Floats
    bits: Floats
    """The mean bits that a task sent on the route puts on the backhaul. `workload` has such a task's mean
    cycles."""
    saving: Floats
    """By station, the mean time that offloading saves a task, before any queueing. A task that stays local
    counts as 0."""
    paid: Floats
    """The share of the admitted cycles that is not dropped, where theory gives it."""
    device_wait: Floats | None = None
    """By station, the mean wait in devices' queues, if a network's theory gives it, or NaN or None."""
    doubt: str | None = None
    """A reason why `share` is not exact, other than the reasons that the model's mechanisms give, or None."""
    measured: bool = False
    """Whether the offloaded shares were measured in the run, because no formula gives them."""
    missing: str | None = None
    """The reason why neither a formula nor measured shares give the flows, or None. If it is set, only
    `generated` and `regimes` are valid."""

    @cached_property
    def sent(self) -> Floats:
        """The expected number of tasks sent on each route from a station to a place that runs its tasks."""
        sent: Floats = self.generated[self.origin] * self.share
        return sent

    @cached_property
    def refused(self) -> Floats:
        """For each route from a station to a place, the share of the tasks that find that place full."""
        return np.array([*(theory.refused for theory in self.servers[: len(self.cells)]), 0.0])[self.server]

    @cached_property
    def admitted(self) -> Floats:
        """For each route from a station to a place, the expected number of tasks that the place admits."""
        return self.sent * (1 - self.refused[:, None])

    def by_origin(self, values: Floats) -> Floats:
        """Sums `values`, given for each route from a station to a place, by the station at which the route
        starts."""
        return np.asarray(np.add.reduceat(values, self.origin.searchsorted(np.arange(len(self.cells)))))

    def by_server(self, values: Floats) -> Floats:
        """Sums `values`, given for each route from a station to a place, by that place. The cloud comes last,
        even if there is none."""
        sums = np.zeros((len(self.cells) + 1, *values.shape[1:]))
        np.add.at(sums, self.server, values)
        return sums

    @cached_property
    def used(self) -> Bools:
        """A mask of the routes, each from a station to a place, that bring more than a negligible share of
        that place's tasks."""
        tasks = self.sent.sum(axis=1)
        return np.asarray(tasks > NEGLIGIBLE_SHARE * self.by_server(tasks)[self.server])

    @property
    def cloud_formula(self) -> str:
        """The name of the formula for the delay in a cloud with limited cores. It allows for a round's tasks
        reaching the cloud at different times."""
        model = self.setup.model
        return "transient" if model.arrivals.rounds and not model.channels else "queueing"

    @property
    def cloud_delays(self) -> Floats:
        """Each program's mean time on the cloud's CPUs."""
        if len(self.servers) > len(self.cells):
            return self.servers[-1].delay(self.cloud_formula)
        cloud, cycles = self.setup.model.cloud, self.by_server(self.sent * self.workload)[-1]
        return ratio(cycles, self.by_server(self.sent)[-1], 0.0) / (cloud.cpu if cloud else np.inf)


def _cells(
    setup: Setup, regimes: Sequence[Regime], markets: Sequence[Market], shares: Sequence[Floats | None]
) -> list[Cell]:
    keys = [
        (market, regime.plan, None if share is None else share.tobytes())
        for regime, market, share in zip(regimes, markets, shares, strict=True)
    ]
    distinct = {key: Cell(setup, key[0], key[1], share) for key, share in zip(keys, shares, strict=True)}
    return [distinct[key] for key in keys]


def _at_home(setup: Setup, regimes: Sequence[Regime], seen: Floats | None) -> Forecast:
    """Predicts how many tasks go to each place if every offloaded task goes to its own station. `seen`, if
    given, has the measured share that was offloaded, by station and program."""
    policy, markets = setup.model.policy, [regime.market for regime in regimes]
    covered = {} if policy.share is None else {market: coverage(setup, market) for market in set(markets)}

    def shares(station: int, regime: Regime) -> Floats | None:
        if not regime.up:
            return np.zeros(regime.plan.offload.size)
        if seen is not None:
            return np.asarray(seen[station])
        return None if policy.share is None else policy.shares(regime.plan) * covered[regime.market]

    cells = _cells(setup, regimes, markets, [shares(*each) for each in enumerate(regimes)])
    theories, stations = [cell.theory for cell in cells], np.arange(len(cells))
    share, doubt = np.array([theory.offload for theory in theories]), None
    if seen is not None:
        who = "a user's protocol" if setup.model.protocol else "this policy"
        doubt = f"{who} has no formula, so the shares that it sent are taken from the run"
    elif policy.share and any((covered[m][row > 0] < 1).any() for m, row in zip(markets, share, strict=True)):
        doubt = "the share of tasks that have a link is known only from a sample"
    return Forecast(
        setup=setup,
        regimes=regimes,
        cells=cells,
        servers=theories,
        origin=stations,
        server=stations,
        generated=np.array([cell.theory.tasks * cell.market.popularity for cell in cells]),
        share=share,
        workload=np.array([theory.workload for theory in theories]),
        bits=0 * share,
        saving=np.array([theory.saving for theory in theories]),
        paid=np.array([theory.paid for theory in theories]),
        doubt=doubt,
        measured=seen is not None,
    )


def with_workloads(flows: Forecast, workloads: Floats) -> Forecast:
    """Returns an open stream's predicted traffic (`flows`) with the measured mean `workloads`, by station and
    program, in place of the predicted ones.

    This is for flows built from measured offloading shares. Given only a share, theory assumes that the tasks
    of highest θ were offloaded, and those may have larger workloads than the tasks that really were.
    """

    def server(cell: Cell, measured: Floats, share: Floats) -> Prediction:
        market, workload = cell.market, np.where(np.isnan(measured), cell.market.workload, measured)
        priors = (IRRELEVANT,) * workload.size
        return predict(replace(market, workload=workload, priors=priors, queues=None, uploads=None), share)

    servers = list(map(server, flows.cells, workloads, flows.share))
    return replace(flows, servers=servers, workload=np.array([theory.workload for theory in servers]))


def _with_cold_starts(setup: Setup, regimes: Sequence[Regime], rule: type[Eviction]) -> Forecast:
    """Predicts how many tasks go to each place, if stations install programs on demand and evict them by
    `rule`. Each program is on offer, at its listed price, for the share of the time that it is cached."""
    regimes, held = with_misses(setup, regimes, rule)
    warm = _at_home(setup, regimes, None)
    # A prediction from sampled devices has already left out the tasks that miss.
    held[[cell.heeds_backlog for cell in warm.cells]] = 1.0
    cold = _at_home(setup, regimes, warm.share * held)
    return replace(
        cold,
        workload=warm.workload,
        saving=warm.saving * held,
        paid=warm.paid,
        doubt=warm.doubt,
        measured=False,
    )


def _by_gain(setup: Setup, regimes: Sequence[Regime]) -> list[Market]:
    """Returns each station's market with θ adjusted for the cost of each task's cheapest place, backhaul
    included. Ranking tasks by that θ ranks them by their gain from offloading, so the highest are those that
    the threshold policy offloads."""
    assert setup.routing is not None
    routes, cloud, catalogue = destinations_of(setup.scenario), setup.model.cloud, setup.scenario.catalogue
    in_cloud = setup.routing.cloud_delta + (cloud.price if cloud else np.inf)
    asked = np.array([*(plan.threshold for plan in setup.plans), in_cloud])[routes.server]
    seconds = 2 * routes.delay[:, None] + catalogue.moments[0][1:].sum(axis=0) / routes.rate[:, None]
    return [
        by_gain(regime.market, asked[first:last], seconds[first:last])
        for regime, (first, last) in zip(regimes, pairwise(routes.first), strict=True)
    ]


def _routed(setup: Setup, regimes: Sequence[Regime], flows: Flows, phase: Flows | None) -> Forecast:
    """Turns `flows`, the tasks that each station sends to each place at the network's equilibrium, into a
    `Forecast`.

    For the time between two events, `phase` has the flows that allow for the devices' backlogs then;
    otherwise it is None. The equilibrium is not solved again, since devices still expect the same δ. Each
    route takes the share of its station's tasks that it has in `phase`, at the demand in `regimes`.
    """
    routes, model = destinations_of(setup.scenario), setup.model
    origin, server, generated = routes.origin, routes.server[: routes.first[-1]], flows.generated
    flows = phase or flows
    share, served = ratio(flows.tasks, generated[origin], 0.0), flows.served
    if phase:
        generated = np.array([demand_in(regime.market) for regime in regimes])
    markets = _by_gain(setup, regimes) if model.policy.follows_plan else [each.market for each in regimes]
    leaving = np.add.reduceat(share, routes.first[:-1]).clip(0, 1)
    reasons = {
        "tasks choose their place by their sizes, which are known only from a sample": flows.selective,
        "devices of a closed stream divide their time among places": model.arrivals.closed,
    }
    return Forecast(
        setup=setup,
        regimes=regimes,
        cells=_cells(setup, regimes, markets, list(leaving)),
        servers=[predict(*each) for each in served],
        origin=origin,
        server=server,
        generated=generated,
        share=share,
        workload=ratio(flows.cycles, flows.tasks, 0.0),
        bits=ratio(flows.bits, flows.tasks, 0.0),
        saving=ratio(flows.saving, flows.generated, 0.0),
        paid=np.ones(share.shape),
        device_wait=flows.device_wait,
        doubt=next((reason for reason, holds in reasons.items() if holds), None),
    )


def piloted(setup: Setup) -> list[Piloted]:
    """Returns what the pilot run, a short emulation made while planning, measured at each station. The list
    is empty if there was none, or if a user's policy or protocol makes devices decide differently."""
    pilots = [plan.piloted for plan in setup.plans if plan.piloted]
    return [] if setup.model.policy.custom or setup.model.protocol else pilots


def why_no_formula(setup: Setup, start: float | None = None) -> str | None:
    """Returns the reason why theory does not predict how many tasks go to each place, or None if it does. The
    answer is for the opening settings, or for the time after the events up to `start`."""
    model, policy, routing = setup.model, setup.model.policy, setup.routing
    if model.protocol and (model.protocol.task or model.protocol.station):
        return "a user's protocol decides where tasks run or what is on offer"
    if routing is None:
        return None if policy.follows_plan or policy.share is not None else "this policy has no formula"
    if routing.expected is None or policy.flows is None:
        return "this policy's flows between places have no formula"
    if policy.blind and any((coverage(setup, market) < 1).any() for market in set(setup.markets)):
        return "this policy's flows between places have no formula where a task can be out of coverage"
    changes = [change for change in setup.scenario.changes if start is not None and change.at <= start]
    if start is not None and changes:
        if not model.arrivals.open or any(change.what in ("price", "up") for change in changes):
            return "the flows between places are not known after this event"
        demand = np.array([demand_in(regime.market) for regime in regimes_at(setup, start)])
        if demand[routing.expected.generated == 0].any():
            return "an event brings tasks that the flows between places were not worked out for"
    return None


def forecast(
    setup: Setup, start: float | None = None, seen: Floats | None = None, since: float = 0.0
) -> Forecast:
    """Predicts the share of each station's tasks that goes to each place, under the opening settings, or
    after all events up to and including `start`.

    Where there is no formula, `seen` must give the measured share that was offloaded, by station and program.
    Devices' queues start empty, so shares and means depend on `since`, the time from which tasks count.
    """
    if start is None and since and setup.routing and not setup.scenario.changes:
        start = 0.0  # A network's equilibrium counts all tasks, so its devices are followed as in a phase.
    if start is None:
        regimes = [Regime(0.0, market, plan) for market, plan in zip(setup.markets, setup.plans, strict=True)]
        return _forecast(setup, None, seen, counted_from(regimes, since), [])
    regimes = regimes_at(setup, start)
    if why_no_formula(setup, start):
        return _forecast(setup, start, seen, counted_from(regimes, since), [])
    stations = followed_at(setup, start, since)
    regimes = [regime._replace(market=each.market) for regime, each in zip(regimes, stations, strict=True)]
    return _forecast(setup, start, seen, regimes, stations)


def _forecast(
    setup: Setup, start: float | None, seen: Floats | None, regimes: list[Regime], stations: list[Followed]
) -> Forecast:
    if setup.routing is None:
        rule = eviction_of(setup.model) if seen is None else None
        return _with_cold_starts(setup, regimes, rule) if rule else _at_home(setup, regimes, seen)
    if reason := why_no_formula(setup, start):
        return replace(_at_home(setup, regimes, seen), missing=reason)
    expected = setup.routing.expected
    assert expected is not None
    changed = start is not None and any(change.at <= start for change in setup.scenario.changes)
    phase = with_backlogs(setup, replace(expected, device_wait=None) if changed else expected, stations)
    if phase is expected:
        return _routed(setup, regimes, expected, None)
    return _routed(setup, regimes, expected, replace(phase, served=served_in(setup, phase, stations)))
