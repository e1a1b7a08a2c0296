"""Predictions from the routed flows, where tasks may run beyond their own station."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.cells import Cells, predict_cells
from mecnet.analysis.predict.labels import dependence, is_instant, some_uncovered
from mecnet.analysis.predict.links import Transfers
from mecnet.analysis.predict.predicted import Predictions
from mecnet.arrays import Bools, Floats, Ints
from mecnet.control.regimes import regimes_at
from mecnet.game.demand import demand_of
from mecnet.game.market import Open
from mecnet.game.network.routing import Flows
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Conditions, Label, absent, approximation, exact, weakest
from mecnet.game.theory.delays import predict
from mecnet.game.theory.formulas import FORMULAS
from mecnet.model.mechanisms.base import Mechanism
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import destinations_of

_TRACE = 1e-4  # A smaller share of a server's tasks changes no delay.


def why_no_flows(measured: Measurements) -> str | None:
    """Why the flows between places have no prediction, if they have none."""
    setup = measured.setup
    if setup.routing is None or setup.routing.expected is None or setup.policy is not None:
        return "this policy's flows between places have no formula"
    if setup.scenario.settings.game.policy not in ("threshold", "never") and some_uncovered(measured):
        return "tasks out of coverage stay local, and this policy's flows would count them"
    return None


def expected_flows(measured: Measurements) -> Flows | None:
    """What is sent, before any is refused."""
    routing = measured.setup.routing
    return routing.expected if routing and not why_no_flows(measured) else None


def admitted(setup: Setup, flows: Flows) -> Flows:
    """What goes on to cross the backhaul and run."""
    kept = 1 - flows.refused[destinations_of(setup.scenario).server[: len(flows.tasks)], None]
    thinned = {name: getattr(flows, name) * kept for name in ("tasks", "cycles", "bits", "transfer")}
    return replace(flows, **thinned)


def flow_dependence(
    measured: Measurements, flows: Flows, *, phase: bool = False, apart: Collection[Mechanism | None] = ()
) -> str | None:
    """Why the flows, or the tasks in them, are not what the formulas assume."""
    scenario = measured.setup.scenario
    reasons = {
        "tasks choose their place by their sizes, which are known only from a sample": flows.selective,
        "devices of a closed stream divide their time among places": scenario.process == "closed",
    }
    own = next((reason for reason, holds in reasons.items() if holds), None)
    model = measured.setup.model
    return (
        dependence(measured, phase=phase, apart=(model.cloud, model.forwarding, model.policy, *apart)) or own
    )


def _by_origin(setup: Setup, values: Floats) -> Floats:
    """From values by route."""
    return np.asarray(np.add.reduceat(values, destinations_of(setup.scenario).first[:-1]))


def _leaving(setup: Setup, flows: Flows) -> Floats:
    """By station and program: the share of tasks that are sent anywhere."""
    return ratio(_by_origin(setup, flows.tasks), flows.generated, 0.0).clip(0, 1)


def _cells(measured: Measurements, flows: Flows, phase: bool) -> Cells:
    reason = flow_dependence(measured, flows, phase=phase, apart=(measured.setup.model.shared_uplink,))
    return predict_cells(measured, _leaving(measured.setup, flows), reason, phase=phase)


def _by_server(setup: Setup, values: Floats) -> Floats:
    """From values by route; the cloud comes last."""
    found = np.zeros((len(setup.plans) + 1, values.shape[1]))
    np.add.at(found, destinations_of(setup.scenario).server[: len(values)], values)
    return found


def _conditions(measured: Measurements, flows: Flows, cells: Cells, phase: bool) -> list[Conditions]:
    """By server."""
    setup, scenario = measured.setup, measured.setup.scenario
    routes, tasks, stations = destinations_of(scenario), flows.tasks.sum(axis=1), len(setup.plans)
    server, origin = routes.server[: tasks.size], routes.origin
    used = tasks > _TRACE * np.bincount(server, tasks)[server]
    leaving = _leaving(setup, flows)
    if scenario.settings.game.policy != "threshold":
        leaving = np.ceil(leaving)
    markets = list(zip(setup.markets, leaving, strict=True))
    slow = np.array([not is_instant(scenario, market, own) for market, own in markets])
    sampled = np.array([demand_of(market.priors).dependent.any() for market in setup.markets])

    def count(holds: Bools) -> Ints:
        return np.bincount(server[used & holds], minlength=stations + 1)

    origins, staggered = count(used), count(slow[origin] | flows.transfer.any(axis=1))
    insensitive = scenario.process == "poisson" and scenario.settings.station.sharing == "processor"
    common = (
        flow_dependence(measured, flows, phase=phase)
        or Transfers(scenario, admitted(setup, flows)).dependence
    )
    if np.nan_to_num(cells.band_load).max() >= 1:
        common = "a band's load is 1 or more, so it holds tasks back from the CPU"
    found = []
    for place, (served, picked) in enumerate(
        zip(_by_server(setup, flows.tasks), count(sampled[origin]), strict=True)
    ):
        reason = common
        if origins[place] > 1 and scenario.process != "poisson":
            reason = reason or "several stations' devices meet at a server, and are taken to be alike"
        if picked and not insensitive:
            reason = reason or "which workloads are offloaded depends on θ"
        found.append(Conditions(served > 0, reason, not staggered[place], not staggered[place]))
    return found


def cloud_delays(setup: Setup, flows: Flows) -> Floats:
    """Each program's mean time on the cloud's CPUs."""
    if len(flows.served) > len(setup.plans):
        return predict(*flows.served[-1]).delay("queueing")
    cloud, (tasks, cycles) = (
        setup.scenario.settings.cloud,
        (_by_server(setup, v)[-1] for v in (flows.tasks, flows.cycles)),
    )
    return ratio(cycles, tasks, 0.0) / (cloud.cpu if cloud else np.inf)


def cloud_label(measured: Measurements, flows: Flows) -> Label:
    """How far `cloud_delays` can be trusted."""
    if len(flows.served) > len(measured.setup.plans):
        conditions = _conditions(measured, flows, _cells(measured, flows, False), False)[-1]
        return predict(*flows.served[-1]).label("queueing", conditions)
    reason = flow_dependence(measured, flows)
    return approximation(reason) if reason else exact("each task has a core of its own")


def loads_from(measured: Measurements, start: float) -> tuple[Floats, Floats] | None:
    """The load of each server and of each link, after the events up to `start`.

    Devices keep their δ, so flows follow demand. None once a price, an outage or a controller may move them.
    """
    setup, scenario, flows = measured.setup, measured.setup.scenario, expected_flows(measured)
    moved = any(change.what in ("price", "up") and change.at <= start for change in scenario.changes)
    if flows is None or moved or setup.controlled or not isinstance(setup.markets[0].process, Open):
        return None
    markets, cloud = [regime.market for regime in regimes_at(setup, start)], scenario.settings.cloud
    demand = [m.devices * m.process.rate * m.popularity for m in markets if isinstance(m.process, Open)]
    each_second = ratio(np.array(demand), flows.generated, 0.0)[destinations_of(scenario).origin]
    capacity = [m.cpu * m.cores for m in markets] + [
        cloud.cpu * cloud.cores if cloud and cloud.cores else np.inf
    ]
    links = Transfers(scenario, replace(flows, bits=flows.bits * each_second * scenario.duration))
    return _by_server(setup, flows.cycles * each_second).sum(axis=1) / capacity, links.load


def _end_to_end(setup: Setup, flows: Flows, delays: dict[str, Floats]) -> Floats:
    """The local time, less what offloading saves, plus the time on the backhaul and at the server."""
    scenario, routes = setup.scenario, destinations_of(setup.scenario)
    settings, server = scenario.settings, routes.server[: len(flows.tasks)]
    at_stations = delays["believed" if settings.game.policy == "threshold" else "queueing"]
    tasks, cycles = _by_server(setup, flows.tasks), _by_server(setup, flows.cycles)
    pace = ratio(np.vstack([at_stations, cloud_delays(setup, flows)]) * tasks, cycles, 0.0)
    away = np.where(flows.tasks > 0, flows.cycles * pace[server] + Transfers(scenario, flows).seconds, 0.0)
    gained = flows.saving - _by_origin(setup, away)
    found: Floats = np.array([market.local_time for market in setup.markets])
    found -= ratio(gained, flows.generated, 0.0)
    unknown = (flows.refused[server] > _TRACE) | bool(settings.devices.energy_weight)
    found[_by_origin(setup, flows.tasks * unknown[:, None]) > 0] = np.nan
    found[:, scenario.catalogue.drop] = np.nan
    return found


def _unpredicted(alone: Predictions, reason: str) -> Predictions:
    def blank(values: Floats) -> Floats:
        return np.full(values.shape, np.nan)

    return replace(
        alone,
        delays={name: blank(values) for name, values in alone.delays.items()},
        stages={name: blank(values) for name, values in alone.stages.items()},
        labels={name: absent(reason) for name in alone.labels},
        side_labels={name: absent(reason) for name in alone.side_labels},
        end_to_end=blank(alone.end_to_end),
        load=blank(alone.load),
        band_load=blank(alone.band_load),
        blocking=blank(alone.blocking),
    )


def rerouted(measured: Measurements, alone: Predictions, start: float | None = None) -> Predictions:
    """The predictions that take each station `alone`, with every task at the place that it goes to.

    They are for the whole run, or for the phase from `start`.
    """
    setup, scenario = measured.setup, measured.setup.scenario
    if any(change.at <= (-1.0 if start is None else start) for change in scenario.changes):
        blank = _unpredicted(alone, "the flows between places are known only before the first event")
        return replace(blank, offload=alone.offload * np.nan)
    if (flows := expected_flows(measured)) is None:
        return _unpredicted(alone, why_no_flows(measured) or "")
    routes, stations = destinations_of(scenario), len(setup.plans)
    theories = [predict(*own) for own in flows.served[:stations]]
    served, workload = _by_server(setup, flows.tasks), np.array([theory.workload for theory in theories])
    delays = {"believed": workload * [plan.delta for plan in setup.plans]}
    delays |= {name: np.array([theory.delay(name) for theory in theories]) for name in FORMULAS}
    cells = _cells(measured, flows, start is not None)
    conditions = _conditions(measured, flows, cells, start is not None)
    busy = np.flatnonzero(served[:-1].any(axis=1)).tolist() or [0]
    labels = {name: weakest([theories[s].label(name, conditions[s]) for s in busy]) for name in FORMULAS}

    # Refusals count against the station that a task comes from, wherever it was turned away.
    ran, edge = admitted(setup, flows).tasks, routes.server[: len(flows.tasks), None] < stations
    sent = _by_origin(setup, flows.tasks).sum(axis=1)
    blocking = 1 - ratio(_by_origin(setup, ran).sum(axis=1), sent, 1.0)
    side_labels: dict[str, Label] = dict(cells.labels)
    if limited := "refused" in alone.side_labels:
        side_labels["refused"] = weakest([theories[s].refusal_label(conditions[s]) for s in busy])
    return replace(
        alone,
        offload=ratio(_by_origin(setup, ran * edge), flows.generated * (1 - blocking[:, None]), 0.0),
        leaving=_leaving(setup, flows),
        tasks=flows.generated,
        served=_by_server(setup, ran)[:-1],
        workload=workload,
        delays=delays,
        stages=cells.stages,
        end_to_end=_end_to_end(setup, flows, delays) + cells.unforeseen,
        load=np.array([theory.load for theory in theories]),
        band_load=cells.band_load,
        blocking=blocking if limited else alone.blocking,
        labels=labels,
        side_labels=side_labels,
    )
