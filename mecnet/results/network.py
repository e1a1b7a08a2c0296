"""A summary's part on the network: where tasks went, what the links carried, and the cloud."""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from mecnet.analysis.measure import traffic as t
from mecnet.analysis.measure.estimates import number
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.traffic import Traffic, on_links
from mecnet.analysis.predict.links import Transfers
from mecnet.analysis.predict.network import (
    admitted,
    cloud_delays,
    cloud_label,
    expected_flows,
    flow_dependence,
    why_no_flows,
)
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Label, absent, approximation, exact
from mecnet.scenario.destinations import CLOUD, destinations_of
from mecnet.scenario.limits import some

_CROWDED = 0.5


class Flow(TypedDict):
    """The tasks of one station's devices that ran at one place, in a round or a replication."""

    station: str
    server: str
    tasks: float
    predicted_tasks: float | None
    payments: float
    transfer_time: float | None
    predicted_transfer_time: float | None


class LinkUse(TypedDict):
    """A link's bits in a round or a replication. In a stream, `use` is their share of what it can carry."""

    name: str
    ends: list[str | None]
    capacity: float
    bits: float
    predicted_bits: float | None
    use: float | None


class CloudResult(TypedDict):
    """The cloud's tasks and takings in a round or a replication, and the mean time on its CPUs.

    In a stream, `load` is the work that it was given over what its cores can do, if they are limited.
    """

    tasks: float
    predicted_tasks: float | None
    revenue: float
    delay: float | None
    predicted_delay: float | None
    load: float | None


class NetworkResult(TypedDict):
    """`forwarded` counts the tasks that ran at another station than their own, over the whole run."""

    forwarded: int
    flows: list[Flow]
    links: list[LinkUse]
    cloud: CloudResult | None
    predictions: dict[str, Label]


class Handovers(TypedDict):
    """Results whose device had changed station, over the whole run."""

    followed: int
    lost: int


def handovers(measured: Measurements) -> Handovers | None:
    """None unless devices move among several stations."""
    scenario = measured.setup.scenario
    if scenario.settings.mobility is None or len(scenario.layout.names) == 1:
        return None
    return {"followed": measured.counts["handovers"], "lost": measured.counts["handovers_lost"]}


def _labels(measured: Measurements, transfers: Transfers | None) -> dict[str, Label]:
    scenario, flows = measured.setup.scenario, expected_flows(measured)
    cloud = ("cloud_delay",) if scenario.settings.cloud else ()
    if flows is None or transfers is None:
        return dict.fromkeys(("tasks", "transfer_time", *cloud), absent(why_no_flows(measured) or ""))
    late = scenario.process != "rounds" and measured.journal and max(measured.journal.installed_at) > 0
    reason = flow_dependence(measured, flows) or (
        "a full station refuses tasks, and what is left is no Poisson stream" if flows.refused.any() else None
    )
    counts = reason or ("it leaves out the time until programs are installed" if late else None)
    return {
        "tasks": approximation(counts) if counts else exact("each task chooses its place independently"),
        "transfer_time": transfers.label(reason),
    } | {name: cloud_label(measured, flows) for name in cloud}


def describe_network(measured: Measurements, traffic: Traffic) -> NetworkResult:
    """Flows that no task took and none was expected to, and links that carried nothing, are left out."""
    setup, scenario = measured.setup, measured.setup.scenario
    routes, sent, names = destinations_of(scenario), expected_flows(measured), (*scenario.layout.names, CLOUD)
    flows = admitted(setup, sent) if sent else None
    units = (
        measured.tally.count(measured.tally.whole, "profit")
        if scenario.process == "rounds"
        else measured.replications
    )
    sums = traffic.counted(by_ends=measured.tally.by_ends)
    transfers = Transfers(scenario, flows) if flows else None
    origin, server, unknown = routes.origin, routes.server[: routes.first[-1]], traffic.sums[t.TASKS] * np.nan
    expected = flows.tasks.sum(axis=1) if flows else unknown
    seconds = ratio(transfers.seconds.sum(axis=1), expected, np.nan) if transfers else unknown
    taken = ratio(sums[t.TRANSFER], sums[t.COUNTED], np.nan)
    bits = on_links(routes, traffic.carried) / units
    use = traffic.link_use if scenario.duration else bits * np.nan
    cloud: CloudResult | None = None
    if scenario.settings.cloud:
        far = server == len(setup.plans)
        own, mix = sums[:, far].sum(axis=1), flows.tasks[far].sum(axis=0) if flows else np.zeros(0)
        cloud = {
            "tasks": float(own[t.TASKS] / units),
            "predicted_tasks": number(expected[far].sum()),
            "revenue": float(own[t.PAID] / units),
            "delay": float(own[t.EDGE_DELAY] / own[t.COUNTED]) if own[t.COUNTED] else None,
            "predicted_delay": number(mix @ cloud_delays(setup, flows) / mix.sum())
            if flows and mix.any()
            else None,
            "load": traffic.cloud_load,
        }
    return {
        "forwarded": int(sums[t.TASKS, (server != origin) & (server < len(setup.plans))].sum()),
        "flows": [
            {
                "station": names[origin[route]],
                "server": names[server[route]],
                "tasks": float(sums[t.TASKS, route] / units),
                "predicted_tasks": number(expected[route]),
                "payments": float(sums[t.PAID, route] / units),
                "transfer_time": number(taken[route]),
                "predicted_transfer_time": number(seconds[route]),
            }
            for route in np.flatnonzero((sums[t.TASKS] > 0) | (expected * units >= 1))
        ],
        "links": [
            {
                "name": routes.link_names[link],
                "ends": [names[end] if end >= 0 else None for end in routes.link_ends[link]],
                "capacity": float(routes.capacity[link]),
                "bits": float(bits[link]),
                "predicted_bits": float(transfers.bits[link]) if transfers else None,
                "use": number(use[link]),
            }
            for link in np.flatnonzero(bits)
        ],
        "cloud": cloud,
        "predictions": _labels(measured, transfers),
    }


def network_warnings(measured: Measurements, network: NetworkResult) -> list[str]:
    """Where what devices or stations take for granted is far from what happened."""
    settings, found = measured.setup.scenario.settings, []
    use = {link["name"]: link["use"] for link in network["links"] if link["use"]}
    busiest = sorted(use, key=lambda name: -use[name])
    if settings.game.policy == "threshold" and (busy := [name for name in busiest if use[name] > _CROWDED]):
        found.append(
            f"Links were in use up to {min(use[busy[0]], 1):.0%} of the time ({some(busy)}), and devices "
            "choose as if they had a link to themselves, so transfers take longer than they expect."
        )
    reviews = measured.setup.controller or (settings.controller and settings.controller.period)
    return found + (list(_blind_spots(measured)) if reviews and measured.setup.controlled else [])


def _blind_spots(measured: Measurements) -> Iterator[str]:
    """What a controller's new plan leaves out."""
    settings, markets = measured.setup.scenario.settings, measured.setup.markets
    if settings.network and settings.network.reach:
        yield (
            "Once a controller changes a station's offers, it sets prices and δ as if there were no other "
            "station, so it may lose its tasks to a neighbour, or be sent more than it announced for."
        )
    if settings.cloud:
        kept = {
            "the cloud's δ": settings.cloud.cores,
            "a shared band's stretch": any(market.uplink or market.downlink for market in markets),
        }
        if stale := [what for what, holds in kept.items() if holds]:
            yield (
                f"Controllers and devices take {' and '.join(stale)} from the opening plan, however demand "
                "and prices change."
            )
