"""The devices and positions from which each station gets its tasks. Its priors are mixtures over these."""

import hashlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.scenario.model import Scenario
from mecnet.workload.identity import device_keys
from mecnet.workload.mobility import Tracks
from mecnet.workload.randomness import Randomness
from mecnet.workload.timetable import Owners

# About how many positions of moving devices are sampled.
_SIGHTINGS = 1 << 18


@dataclass(frozen=True, eq=False)
class Sightings:
    """A sample of where a station's tasks come from. Each entry has a device, the device's distance to the
    station, and the task's row in the trace.

    `distance` and `rows` are None if the scenario's files and mobility do not determine them, and any that
    are needed are then drawn later. `weight` is each entry's relative probability, or None if all are equally
    likely.
    """

    device: Ints
    distance: Floats | None = None
    rows: Ints | None = None
    weight: Floats | None = None

    def __len__(self) -> int:
        return len(self.device)

    def take(self, which: Ints | Bools) -> Self:
        return type(self)(
            **{name: column[which] for name, column in vars(self).items() if column is not None}
        )

    @property
    def total(self) -> float:
        return len(self) if self.weight is None else float(self.weight.sum())


@dataclass(frozen=True, eq=False)
class Crowd:
    """The devices of one station: their mean number, and their total `rate` of tasks in an open stream.

    `key` is a string for caching: two stations with the same key give the same samples of θ. It is empty if
    nothing tells the devices apart.
    """

    devices: float
    rate: float
    sightings: Sightings
    key: str


def _at_rest(scenario: Scenario) -> Sightings:
    layout, trace = scenario.layout, scenario.trace
    if trace and trace.device is not None:
        seen = Sightings(trace.device, rows=np.arange(len(trace.device)))
    elif scenario.same_demand:
        seen = Sightings(layout.present(None))
    else:
        seen = Sightings(layout.present(None), weight=scenario.rates(scenario.opening))
    return seen if layout.distance is None else replace(seen, distance=layout.distance[seen.device])


def _traced(scenario: Scenario, randomness: Randomness, most: int) -> tuple[Sightings, Floats]:
    """Samples about `most` of a trace's tasks, and returns them with their times. Rows are picked at random,
    since a fixed stride could miss a periodic pattern."""
    trace = scenario.trace
    assert trace is not None
    tasks = len(trace.time)
    if tasks > most:
        rows = ((np.arange(most) + randomness.uniforms("row", 0, most)) * (tasks / most)).astype(np.int64)
    else:
        rows = np.repeat(np.arange(tasks), 1 if trace.device is not None else most // tasks)
    time = trace.time[rows]
    if trace.device is not None:
        return Sightings(trace.device[rows], rows=rows), time
    return Sightings(Owners(scenario)(time, randomness.span(0, len(rows))), rows=rows), time


def _on_the_move(scenario: Scenario) -> tuple[Sightings, Ints, Floats]:
    """Samples the positions of moving devices. Returns the samples, each one's station, and each station's
    mean number of devices."""
    layout, randomness = scenario.layout, Randomness(0, 0, "prior")
    present = layout.present(None)
    stay = scenario.seconds(present, 0.0, scenario.duration)
    # Random waypoints differ between replications. So if there are few devices and few waypoints, positions
    # are sampled from several independent walks.
    track = Tracks(scenario, randomness)
    walks = 1 if layout.moves else max(1, min(64, 4096 // len(present), _SIGHTINGS // len(track)))
    each = max(_SIGHTINGS // walks // len(present), 4)
    jitter = randomness.keyed(device_keys(scenario)[present, None], np.arange(each))("time")
    everyone = np.repeat(present, each)
    if layout.visits:
        shares = ((np.arange(each) + jitter) / each).ravel()
        always = layout.visits.partway(everyone, shares, 0.0, scenario.duration)
    else:
        always = ((np.arange(each) + jitter) * (scenario.duration / each)).ravel()
    share = np.repeat(stay / scenario.duration, each)
    seen, time = Sightings(everyone), always
    if scenario.trace:
        seen, time = _traced(scenario, randomness, 4 * _SIGHTINGS // walks)
    elif not scenario.same_demand:
        rates = 1.0 if scenario.process == "closed" else np.repeat(scenario.rates(scenario.opening), each)
        seen = replace(seen, weight=share * rates)
    devices, located = np.zeros(len(layout.names)), []
    for walk in range(walks):
        track = Tracks(scenario, Randomness(0, walk, "prior")) if walk else track
        located.append(track.locate(seen.device, time))
        stations = track.locate(everyone, always)[0] if scenario.trace else located[-1][0]
        devices += np.bincount(stations, share, len(devices))
    station, distance = (np.concatenate(column) for column in zip(*located, strict=True))
    again = {name: np.tile(column, walks) for name, column in vars(seen).items() if column is not None}
    seen = Sightings(**again | {"distance": distance})
    return seen, station, devices / (each * walks)


def _mean_rate(scenario: Scenario) -> float:
    """Returns the mean number of tasks a second in the whole network, ignoring the scenario's events."""
    if scenario.trace:
        return len(scenario.trace.time) / scenario.duration
    phase = scenario.opening
    if scenario.layout.presence is None:
        return float(scenario.rates(phase).sum())
    seconds = scenario.seconds(phase.devices, 0.0, scenario.duration)
    return float(scenario.rates(phase) @ seconds) / scenario.duration


def _sorted_by(marks: list[Floats | Ints], station: Ints) -> Ints:
    """Returns the indices that sort by `station` and then by the keys in `marks`, last key first, as
    `np.lexsort([*marks, station])` does. Large inputs take a quicker path if `station` and the last key alone
    determine the order."""
    if marks and len(station) > _SIGHTINGS // 2 and 0 < (span := np.ptp(marks[-1])) < np.inf:
        from mecnet.workload.draws import in_order

        both = station + (marks[-1] - marks[-1].min()) * (0.999 / span)
        order = in_order(both, 0.0, station.max() + 1.0)
        tied = np.flatnonzero(np.diff(both.take(order)) == 0)
        if all((mark[order[tied]] == mark[order[tied + 1]]).all() for mark in marks):
            return order
    return np.lexsort([*marks, station])


def crowds(scenario: Scenario) -> list[Crowd]:
    """Returns, for each station, the devices from which it gets its tasks."""
    layout, radio = scenario.layout, scenario.settings.radio
    if scenario.settings.mobility:
        seen, station, devices = _on_the_move(scenario)
    else:
        seen = _at_rest(scenario)
        station, devices = layout.home[seen.device], layout.counts.astype(float)
    seen = seen if radio and radio.bandwidth else replace(seen, distance=None)
    listed = (getattr(layout.listed, name, None) for name in ("power", "cpu"))
    marks = [seen.rows, *(trait[seen.device] for trait in listed if trait is not None), seen.distance]
    told = [mark for mark in marks if mark is not None]
    # On the slotted uplink, a device's rate also decides how much of the band each of its uploads takes.
    told = [seen.weight, *told] if (told or scenario.settings.mac) and seen.weight is not None else told
    order = _sorted_by(told, station)
    order = order if seen.weight is None else order[seen.weight[order] > 0]
    rate, by_station = _mean_rate(scenario) / (seen.total or 1), []
    for which, mean in zip(
        np.split(order, np.searchsorted(station[order], range(1, len(devices)))), devices, strict=True
    ):
        here = seen.take(which)
        key = hashlib.sha256(b"".join(mark[which].tobytes() for mark in told)).hexdigest() if told else ""
        by_station.append(Crowd(float(mean), rate * here.total, here, key))
    return by_station
