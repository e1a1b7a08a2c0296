"""A summary's part on the network: where tasks went, what the links carried, and the cloud."""

from typing import TypedDict

import numpy as np

from mecnet.analysis.judge.judgement import Judgement
from mecnet.analysis.judge.steadiness import in_doubt
from mecnet.analysis.measure import traffic as t
from mecnet.analysis.measure.estimates import number
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.runs import CYCLES, PLACES
from mecnet.analysis.measure.traffic import RouteSums
from mecnet.analysis.predict.predicted import Predictions
from mecnet.analysis.predict.traffic import predict_traffic
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Label
from mecnet.scenario.destinations import CLOUD, destinations_of


class Flow(TypedDict):
    """The tasks that arose at one `station` and ran at one `server`, a station or the cloud. Counts and
    payments are per round or replication, and times are means per task."""

    station: str
    server: str
    tasks: float
    predicted_tasks: float | None
    payments: float
    transfer_time: float | None
    predicted_transfer_time: float | None


class LinkUse(TypedDict):
    """The bits that a backhaul link carried per round or replication. In a stream, `use` is their share of
    its capacity."""

    name: str
    ends: list[str | None]
    capacity: float
    bits: float
    predicted_bits: float | None
    use: float | None


class CloudResult(TypedDict):
    """The cloud's tasks and revenue per round or replication, and a task's mean time on its CPUs (`delay`).

    `load` is the cycles that the cloud was given, divided by the cycles that its cores could run. It is None
    in rounds, or if the cores are unlimited.
    """

    tasks: float
    predicted_tasks: float | None
    revenue: float
    delay: float | None
    predicted_delay: float | None
    load: float | None


class NetworkResult(TypedDict):
    """The summary's `network`: the flows between places, the links and the cloud. `forwarded` counts the
    tasks of the whole run that ran at a station other than their own."""

    forwarded: int
    flows: list[Flow]
    links: list[LinkUse]
    cloud: CloudResult | None
    predictions: dict[str, Label]


class Handovers(TypedDict):
    """Counts the tasks whose device changed station before the result came back, over the whole run. The
    result either `followed` the device or was `lost`."""

    followed: int
    lost: int


def handovers(measured: Measurements) -> Handovers | None:
    """Returns the run's counts of handovers, or None unless devices move among several stations."""
    if not measured.setup.model.mobility or measured.tally.stations == 1:
        return None
    return {"followed": measured.counts["handovers"], "lost": measured.counts["handovers_lost"]}


def _cloud_load(measured: Measurements, traffic: RouteSums) -> float | None:
    """Returns the cloud's load. Runs that a user's protocol cancelled there count with the cycles that they
    used."""
    runs, cloud, load = measured.tally.runs, measured.setup.model.cloud, traffic.cloud_load
    if load is None or not (runs and cloud and cloud.cores):
        return load
    seconds = measured.replications * measured.setup.scenario.duration
    return float(runs.places[PLACES.index("cloud"), CYCLES] / (cloud.cpu * cloud.cores * seconds))


def _phases(measured: Measurements, judgement: Judgement) -> list[tuple[float, float, Predictions]]:
    """Returns the start, the end and the predictions of each phase between the run's events."""
    opening = judgement.predictions
    if opening.flows.missing or not measured.setup.model.events:
        return [(0.0, measured.setup.scenario.duration, opening)]
    return [phase.period for phase in judgement.phases]


def describe_network(measured: Measurements, traffic: RouteSums, judgement: Judgement) -> NetworkResult:
    """Returns the summary's `network`. It leaves out links that carried nothing, and flows that no task took
    and none was expected to take."""
    setup, scenario, tally = measured.setup, measured.setup.scenario, measured.tally
    predicted = predict_traffic(measured, _phases(measured, judgement))
    routes, names = destinations_of(scenario), (*scenario.layout.names, CLOUD)
    units, sums = tally.count(tally.whole, "profit"), traffic.counted(by_ends=tally.by_ends)
    origin, server, expected = routes.origin, routes.server[: routes.first[-1]], predicted.tasks
    taken = ratio(sums[t.TRANSFER], sums[t.COUNTED], np.nan)
    bits = traffic.link_bits / units
    use = traffic.link_use if scenario.duration else bits * np.nan
    cloud: CloudResult | None = None
    if setup.model.cloud:
        far = server == len(setup.plans)
        totals = sums[:, far].sum(axis=1)
        cloud = {
            "tasks": float(totals[t.TASKS] / units),
            "predicted_tasks": number(expected[far].sum()),
            "revenue": float(totals[t.PAID] / units),
            "delay": float(totals[t.EDGE_DELAY] / totals[t.COUNTED]) if totals[t.COUNTED] else None,
            "predicted_delay": number(predicted.cloud_delay),
            "load": _cloud_load(measured, traffic),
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
                "predicted_transfer_time": number(predicted.transfer_time[route]),
            }
            for route in np.flatnonzero((sums[t.TASKS] > 0) | (expected * units >= 1))
        ],
        "links": [
            {
                "name": routes.link_names[link],
                "ends": [names[end] if end >= 0 else None for end in routes.link_ends[link]],
                "capacity": float(routes.capacity[link]),
                "bits": float(bits[link]),
                "predicted_bits": number(predicted.bits[link]),
                "use": number(use[link]),
            }
            for link in np.flatnonzero(bits)
        ],
        "cloud": cloud,
        "predictions": in_doubt(predicted.labels, judgement.unsteady),
    }
