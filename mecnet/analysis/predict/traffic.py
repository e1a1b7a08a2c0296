"""Predicts a network's traffic over a whole run, from the flows in each phase between its events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.flows import Forecast
from mecnet.analysis.predict.labels import Doubts, under_own_code
from mecnet.analysis.predict.links import LinkForecast
from mecnet.analysis.predict.predicted import Predictions
from mecnet.arrays import Floats
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Label, absent, approximation, exact, weakest
from mecnet.scenario.destinations import destinations_of


class TrafficForecast(NamedTuple):
    """A network's predicted traffic. Like the measured ones, counts are for a whole round or replication, and
    mean times for the tasks that arise after the warm-up. What is unknown is nan."""

    tasks: Floats
    """By route, the tasks that its place admits."""
    transfer_time: Floats
    """By route, a task's mean time on the backhaul."""
    bits: Floats
    """By backhaul link, the bits that it carries."""
    cloud_delay: float
    labels: dict[str, Label]


def _labels(measured: Measurements, flows: Forecast) -> dict[str, Label]:
    """Says whether each of these predictions is exact, and if not why: the tasks sent between places, their
    transfer times and the delay in the cloud."""
    model, journal = measured.setup.model, measured.journal
    doubts = Doubts(measured, flows, phase=bool(model.events))
    changing = "each phase between events is taken to be in its steady state" if model.events else None
    refusals = "a full station refuses tasks, and what is left is no Poisson stream"
    refused = refusals if flows.refused.any() else None
    late = not model.arrivals.rounds and journal and max(journal.installed_at) > 0
    counts = doubts.dependence(instant=False) or changing or refused
    counts = counts or ("it leaves out the time until programs are installed" if late else None)
    labels = {
        "tasks": approximation(counts) if counts else exact("each task chooses its place independently"),
        "transfer_time": LinkForecast(flows).label(doubts.dependence() or changing or refused),
    }
    if model.cloud and model.cloud.cores:
        conditions = doubts.at_servers()[-1]
        conditions = conditions._replace(dependence=conditions.dependence or changing)
        labels["cloud_delay"] = flows.servers[-1].label(flows.cloud_formula, conditions)
    elif model.cloud:
        reason = doubts.dependence(instant=False) or changing
        labels["cloud_delay"] = approximation(reason) if reason else exact("each task has a core of its own")
    return under_own_code(model, labels)


def predict_traffic(
    measured: Measurements, phases: Sequence[tuple[float, float, Predictions]]
) -> TrafficForecast:
    """Sums the traffic of the `phases`, each given by its start, its end and its predictions. There are none
    if the run has too many events to follow."""
    scenario, routes = measured.setup.scenario, destinations_of(measured.setup.scenario)
    tasks, counted, transfer = np.zeros((3, routes.first[-1]))
    bits, in_cloud, cloud_time = np.zeros(routes.capacity.size), 0.0, 0.0
    reasons = [each.flows.missing for *_, each in phases] or ["the run has too many events to follow"]
    if reason := next(filter(None, reasons), None):
        names = ["tasks", "transfer_time", *["cloud_delay"] * bool(measured.setup.model.cloud)]
        absences = dict.fromkeys(names, absent(reason))
        return TrafficForecast(tasks * np.nan, transfer * np.nan, bits * np.nan, np.nan, absences)
    for start, end, predictions in phases:
        whole, flows = predictions.flows, predictions.counted
        backhaul, admitted = LinkForecast(flows), flows.admitted
        share = late = 1.0
        if scenario.duration:
            share, late = (
                (end - since) / scenario.duration for since in (start, max(start, scenario.warmup))
            )
        tasks += share * whole.admitted.sum(axis=1)
        bits += share * LinkForecast(whole).bits
        if late > 0:
            counted += late * admitted.sum(axis=1)
            transfer += late * (admitted * backhaul.seconds).sum(axis=1)
            if (mix := late * flows.by_server(admitted)[-1]).any():
                in_cloud, cloud_time = in_cloud + mix.sum(), cloud_time + mix @ flows.cloud_delays
    labels = [_labels(measured, each.counted) for *_, each in phases]
    return TrafficForecast(
        tasks,
        ratio(transfer, counted, np.nan),
        bits,
        cloud_time / in_cloud if in_cloud else np.nan,
        {name: weakest([each[name] for each in labels]) for name in labels[0]},
    )
