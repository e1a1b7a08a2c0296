"""Queues of a stream that grow without end: by theory where there is some, and from the run's own loads."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure import queues
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.stretches import Overload
from mecnet.analysis.predict.devices import CANNOT_KEEP_UP
from mecnet.analysis.predict.network import loads_from
from mecnet.analysis.predict.predicted import Predictions
from mecnet.arrays import Bools, Floats
from mecnet.game.numeric import ratio
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.distributions import variance
from mecnet.scenario.limits import some
from mecnet.scenario.model import Scenario

_FULL = 0.99
_EFFECTS = {
    queues.DOWNLINK: "downloads pile up",
    queues.LINK: "transfers pile up",
    queues.IN_CLOUD: "its delays grow with the duration; raise cloud.cores",
}


class Foreseen(NamedTuple):
    """When theory expects a kind of queue to be overloaded."""

    kind: str
    start: float
    end: float


def lasting_load(scenario: Scenario, predictions: Predictions) -> Floats:
    """By station, the predicted load of the tasks that neither a limit on admission nor a deadline sheds."""
    protocol, work = scenario.settings.protocol, np.nan_to_num(predictions.served * predictions.workload)
    if protocol and protocol.admission is not None:
        return np.zeros(len(work))
    return np.nan_to_num(predictions.load) * ratio(work @ ~scenario.catalogue.drop, work.sum(axis=1), 0.0)


def _like_clockwork(scenario: Scenario, predictions: Predictions) -> Bools:
    """By station, whether it gets the same work in every period, so that it can keep up at a load of 1."""
    catalogue, used = scenario.catalogue, predictions.tasks > 0
    equal = len({(variance(own), own.mean) for own in catalogue.workloads}) == 1
    steady = scenario.settings.arrivals.probability == 1 and equal and not variance(catalogue.workloads[0])
    found: Bools = steady & ((predictions.offload == 1) | ~used).all(axis=1)
    return found & (scenario.process == "periodic")


def overloaded(scenario: Scenario, predictions: Predictions) -> Bools:
    """The stations whose queues theory expects to grow without end."""
    most = np.where(_like_clockwork(scenario, predictions), 1 + 1e-9, 1 - 1e-12)
    over: Bools = lasting_load(scenario, predictions) > most
    return over & (scenario.process != "closed")


def _of_stations(measured: Measurements, predictions: Predictions) -> Iterator[str]:
    scenario = measured.setup.scenario
    names = np.array(scenario.layout.names)
    if not measured.tally.phases and (over := overloaded(scenario, predictions)).any():
        yield (
            f"Overload at {some(names[over].tolist())}: the predicted load is "
            f"{predictions.load[over].max():.3g}, so there is no steady state and no queueing prediction, "
            "and delays grow with the duration."
        )
    elif (found := measured.tally.loads.cpus.overloaded())[0].any():
        yield (
            f"Overload at {some(names[found[0]].tolist())}: a replication's load reached {found[1]:.3g}, "
            "so its delays grow with the duration."
        )


def _of_the_way(measured: Measurements) -> Iterator[str]:
    """The bands, the links and the cloud."""
    tally, radio = measured.tally, measured.setup.scenario.settings.radio
    names, (over, peak) = np.array(measured.setup.scenario.layout.names), tally.loads.uplinks.overloaded()
    known = set()
    if over.any() and radio:
        what, key = "channels", "channels"
        if radio.sharing == "time":
            what, key = "band", "bandwidth" if radio.bandwidth else "rate"
        known.add(queues.UPLINK)
        yield (
            f"Overload of the {what} at {some(names[over].tolist())}: the load is {peak:.3g}, so uploads "
            f"pile up; raise radio.{key}."
        )
    for kind, load in tally.stretches.loads.items():
        over, peak = load.overloaded()
        if over.any():
            known.add(kind)
            where = tally.queues.name(kind, np.flatnonzero(over))
            yield f"Overload of {where}: the load is {peak:.3g}, so {_EFFECTS[kind]}."
    # Where a band's capacity depends on the crowd or on interference, only its use can tell.
    for kind, link in ((queues.UPLINK, "uplink"), (queues.DOWNLINK, "downlink")):
        uses = [tally.sample(tally.station(station), f"{link}_use") for station in range(tally.stations)]
        full = [name for name, use in zip(names.tolist(), uses, strict=True) if use and use.mean > _FULL]
        if full and kind not in known:
            yield f"Overload is likely on the {link} at {some(full)}: its band is almost never idle."


def _of_devices(measured: Measurements, predictions: Predictions) -> Iterator[str]:
    found = [load.overloaded() for load in measured.tally.loads.devices]
    for part, (over, peak) in zip(("CPU", "transmitter"), found, strict=True):
        if over.any():
            yield (
                f"Overload of the {part} of {over.sum():,} of {len(over):,} devices: a load reached "
                f"{peak:.3g}, so their queues (devices.queue) and delays grow with the duration."
            )
    label = predictions.side_labels.get("device_wait")
    if label and label["reason"] == CANNOT_KEEP_UP and not measured.tally.phases and not found[0][0].any():
        yield f"Overload of devices' CPUs (devices.queue): {CANNOT_KEEP_UP}, and grows with the duration."


def overloads(measured: Measurements, predictions: Predictions) -> list[str]:
    """The warnings of those that last for a whole run."""
    if measured.setup.scenario.process in ("rounds", "closed"):
        return []
    return [*_of_stations(measured, predictions), *_of_the_way(measured), *_of_devices(measured, predictions)]


def _in_the_network(measured: Measurements) -> tuple[list[str], list[Foreseen]]:
    """The stretches between events in which theory expects the routed flows to be too much."""
    scenario = measured.setup.scenario
    if not scenario.settings.forwards or measured.setup.markets[0].admission is not None:
        return [], []
    stations, links = scenario.layout.names, destinations_of(scenario).link_names
    names = np.array([*stations, queues.IN_CLOUD, *links])
    kinds = np.repeat([queues.STATION, queues.IN_CLOUD, queues.LINK], [len(stations), 1, len(links)])
    starts = sorted({change.at for change in scenario.changes if change.at < scenario.duration})
    foreseen, spans = list[Foreseen](), dict[str, list[tuple[float, float, float]]]()
    for start, end in pairwise([*starts, scenario.duration]):
        if (found := loads_from(measured, start)) and (load := np.concatenate(found)).max() >= 1:
            foreseen += [Foreseen(kind, start, end) for kind in set(kinds[load >= 1].tolist())]
            spans.setdefault(some(names[load >= 1].tolist()), []).append((start, end, float(load.max())))
    return [
        f"Overload at {where} {_when(own, 'the predicted load is')}" for where, own in spans.items()
    ], foreseen


def _when(spans: list[tuple[float, float, float]], load_is: str) -> str:
    """The end of a warning, from each overload's start, end and load. Those that adjoin are joined."""
    starts, ends = ({own[side] for own in spans} for side in (0, 1))
    joined = zip(sorted(starts - ends), sorted(ends - starts), strict=True)
    times = some([f"from {start:g} s to {end:g} s" for start, end in joined])
    loads = {f"{load:.3g}" for *_, load in spans}
    size = "up to " * (len(loads) > 1) + max(loads, key=float)
    return f"{times}: {load_is} {size}, so delays grow meanwhile."


def passing_overloads(measured: Measurements, foreseen: list[Foreseen]) -> list[str]:
    """The warnings of those from one event to a later one, but for the `foreseen`, which have their own."""
    tally, scenario = measured.tally, measured.setup.scenario
    if not scenario.changes or scenario.catalogue.drop.all():
        return []
    warnings, routed = _in_the_network(measured)
    spans: dict[str, list[Overload]] = {}
    for own in tally.stretches.overloads(tally.queues):
        if not any(
            own.kind == kind and own.start < end and start < own.end for kind, start, end in foreseen + routed
        ):
            spans.setdefault(own.kind, []).append(own)
    for kind, found in spans.items():
        where = tally.queues.name(kind, np.unique(np.concatenate([own.servers for own in found])))
        when = _when([(own.start, own.end, own.load) for own in found], "the load was")
        warnings.append(f"Overload of {where} {when}")
    return warnings
