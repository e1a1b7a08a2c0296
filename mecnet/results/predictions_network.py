"""Predictions from the routed flows, where tasks may run beyond their own station."""

from dataclasses import replace

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.emulation.setup import Setup
from mecnet.game.claims import Conditions, Label, absent, weakest
from mecnet.game.delays import Prediction, predict
from mecnet.game.demand import demand_of
from mecnet.game.formulas import FORMULAS
from mecnet.game.network.routing import Flows
from mecnet.game.numeric import ratio
from mecnet.results.labels import dependence, is_instant
from mecnet.results.predicted import Predictions
from mecnet.results.predictions_links import Transfers
from mecnet.scenario.destinations import destinations_of
from mecnet.statistics.measurements import Measurements

_ROUTED = ("cloud", "network.reach", "game.policy")
_TRACE = 1e-4  # A smaller share of a server's tasks changes no delay.


def expected_flows(setup: Setup) -> Flows | None:
    """None if the policy has no formula."""
    return setup.routing.expected if setup.routing and setup.policy is None else None


def flow_dependence(measured: Measurements, flows: Flows, *, phase: bool = False) -> str | None:
    """Why the flows, or the tasks in them, are not what the formulas assume."""
    scenario = measured.setup.scenario
    reasons = {
        "tasks choose their place by their sizes, which are known only from a sample": flows.selective,
        "devices of a closed stream divide their time among places": scenario.process == "closed",
    }
    own = next((reason for reason, holds in reasons.items() if holds), None)
    return dependence(measured, phase=phase, apart=_ROUTED) or own


def _by_server(setup: Setup, values: Floats) -> Floats:
    """From values by route; the cloud comes last."""
    found = np.zeros((len(setup.plans) + 1, values.shape[1]))
    np.add.at(found, destinations_of(setup.scenario).server[: len(values)], values)
    return found


def _conditions(measured: Measurements, flows: Flows, alone: Predictions, phase: bool) -> list[Conditions]:
    """By server."""
    setup, scenario = measured.setup, measured.setup.scenario
    routes, tasks, stations = destinations_of(scenario), flows.tasks.sum(axis=1), len(setup.plans)
    server, origin = routes.server[: tasks.size], routes.origin
    used = tasks > _TRACE * np.bincount(server, tasks)[server]
    leaving = ratio(np.add.reduceat(flows.tasks, routes.first[:-1]), flows.generated, 0.0).clip(0, 1)
    if scenario.settings.game.policy != "threshold":
        leaving = np.ceil(leaving)
    markets = list(zip(setup.markets, leaving, strict=True))
    slow = np.array([not is_instant(scenario, market, own) for market, own in markets])
    sampled = np.array([demand_of(market.priors).dependent.any() for market in setup.markets])

    def count(holds: Bools) -> Ints:
        return np.bincount(server[used & holds], minlength=stations + 1)

    origins, staggered = count(used), count(slow[origin] | flows.transfer.any(axis=1))
    insensitive = scenario.process == "poisson" and scenario.settings.station.sharing == "processor"
    common = flow_dependence(measured, flows, phase=phase) or Transfers(scenario, flows).dependence
    if np.nan_to_num(alone.band_load).max() >= 1:
        common = "a band is overloaded, and holds tasks back from the CPU"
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


def _end_to_end(setup: Setup, flows: Flows, theories: list[Prediction], delays: dict[str, Floats]) -> Floats:
    """The local time, less what offloading saves, plus the time on the backhaul and at the server."""
    scenario, routes = setup.scenario, destinations_of(setup.scenario)
    settings, server = scenario.settings, routes.server[: len(flows.tasks)]
    at_stations = delays["believed" if settings.game.policy == "threshold" else "queueing"]
    tasks, cycles = _by_server(setup, flows.tasks), _by_server(setup, flows.cycles)
    pace = ratio(np.vstack([at_stations, cloud_delays(setup, flows)]) * tasks, cycles, 0.0)
    away = np.where(flows.tasks > 0, flows.cycles * pace[server] + Transfers(scenario, flows).seconds, 0.0)
    gained = flows.saving - np.add.reduceat(away, routes.first[:-1])
    found: Floats = np.array([market.local_time for market in setup.markets])
    found -= ratio(gained, flows.generated, 0.0)
    refusals = np.array([*(theory.refused > _TRACE for theory in theories), False])
    band = any(market.uplink or market.downlink for market in setup.markets)
    unknown = refusals[server] | band | bool(settings.devices.energy_weight)
    found[np.add.reduceat(flows.tasks * unknown[:, None], routes.first[:-1]) > 0] = np.nan
    found[:, scenario.catalogue.drop] = np.nan
    return found


def _admitted(setup: Setup, flows: Flows, refused: Floats) -> Floats:
    """The offloading that, less its own station's share of refusals, is what all stations admit."""
    routes = destinations_of(setup.scenario)
    kept = np.append(1 - refused, 0.0)[routes.server[: len(flows.tasks)], None]
    admitted = np.add.reduceat(flows.tasks * kept, routes.first[:-1])
    return ratio(admitted, flows.generated * (1 - refused)[:, None], 0.0)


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
    if (flows := expected_flows(setup)) is None:
        return _unpredicted(alone, "this policy's flows between places have no formula")
    routes, stations = destinations_of(scenario), len(setup.plans)
    theories = [predict(*own) for own in flows.served[:stations]]
    served, workload = _by_server(setup, flows.tasks), np.array([theory.workload for theory in theories])
    delays = {"believed": workload * [plan.delta for plan in setup.plans]}
    delays |= {name: np.array([theory.delay(name) for theory in theories]) for name in FORMULAS}
    conditions = _conditions(measured, flows, alone, start is not None)
    busy = np.flatnonzero(served[:-1].any(axis=1)).tolist() or [0]
    labels = {name: weakest([theories[s].label(name, conditions[s]) for s in busy]) for name in FORMULAS}

    edge = (routes.server[: len(flows.tasks)] < stations)[:, None]
    offload = ratio(np.add.reduceat(flows.tasks * edge, routes.first[:-1]), flows.generated, 0.0).clip(0, 1)
    refused = np.array([theory.refused for theory in theories])
    # A device's own stages were found from the tasks that it sends to stations.
    whole = not served[-1].any() and np.allclose(offload, alone.offload, rtol=1e-9, atol=0)
    base = (
        alone if whole else _unpredicted(alone, "it has no formula where tasks go to the cloud, or at random")
    )
    side_labels: dict[str, Label] = dict(base.side_labels)
    if "refused" in side_labels:
        side_labels["refused"] = weakest([theories[s].refusal_label(conditions[s]) for s in busy])
    return replace(
        base,
        offload=offload if not refused.any() else _admitted(setup, flows, refused),
        tasks=flows.generated,
        served=served[:-1] * (1 - refused)[:, None],
        workload=workload,
        delays=delays,
        end_to_end=_end_to_end(setup, flows, theories, delays) + base.stages.get("device_wait", 0.0),
        load=np.array([theory.load for theory in theories]),
        blocking=refused if "refused" in side_labels else alone.blocking,
        labels=labels,
        side_labels=side_labels,
    )
