"""Finds the overloaded resources of an open stream, from both the predicted and the measured loads."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure import resources as r
from mecnet.analysis.measure.loads import FALSE_ALARMS, running
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.predicted import Predictions
from mecnet.arrays import Bools, Floats
from mecnet.game.numeric import ratio
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import variance
from mecnet.scenario.limits import some

# An uplink whose capacity is not fixed counts as overloaded if it is in use for more than the share `_FULL`
# of the time, or if tasks wait more than `_PILED_UP` times as long as their uploads would take alone.
_FULL, _PILED_UP = 0.99, 20


class Period(NamedTuple):
    """A phase between two events, or a whole run that has no events, with the predictions for it."""

    start: float
    end: float
    predictions: Predictions


class Overload(NamedTuple):
    """An overload of one `kind` of resource, such as stations' CPUs. `where` names the overloaded resources,
    and `spans` has the start and end of each overloaded period, in seconds. `load` and `predicted` are the
    highest measured and predicted loads."""

    kind: str
    where: str
    spans: list[tuple[float, float]]
    load: float
    predicted: float | None

    def during(self, start: float, end: float) -> bool:
        return any(first < end and start < last for first, last in self.spans)

    def __str__(self) -> str:
        when = some([f"from {start:g} s to {end:g} s" for start, end in self.spans])
        theory = f" (predicted: {self.predicted:.3g})" if self.predicted else ""
        return f"Overload of {self.where} {when}: the load reached {self.load:.3g}{theory}, so delays grow."


def lasting_load(setup: Setup, predictions: Predictions) -> Floats:
    """Returns each station's predicted load from work that cannot be shed, which decides whether its queue
    can grow without bound.

    Programs that are dropped at their deadline are left out. The result is 0 under an admission limit or a
    user's protocol, which may shed any work. A load of 1 or more also becomes 0 if it was worked out from
    measured offloading shares, since it may be an artefact of those. In these cases only the run's
    measurements can show an overload.
    """
    work = np.nan_to_num(predictions.served * predictions.workload)
    kept = ratio(work @ ~setup.scenario.catalogue.drop, work.sum(axis=1), 0.0)
    load, protocol = np.nan_to_num(predictions.loads[r.STATION]) * kept, setup.model.protocol
    if setup.model.admission or (protocol and protocol.task):
        return 0 * load
    return np.where(predictions.flows.measured & (load >= 1), 0.0, load)


def _like_clockwork(setup: Setup, predictions: Predictions) -> Bools:
    """Returns, for each station, whether both its arrivals and its tasks' workloads are deterministic. Such a
    queue is stable even at a load of exactly 1."""
    sizes = {(variance(cycles), cycles.mean) for cycles in setup.scenario.catalogue.workloads}
    steady = setup.model.arrivals.probability == 1 and len(sizes) == 1 and not sizes.pop()[0]
    regular: Bools = steady & ((predictions.offload == 1) | (predictions.tasks == 0)).all(axis=1)
    return regular


def _predicted(measured: Measurements, periods: Sequence[Period], kind: str) -> Floats:
    """Returns the overloads that theory predicts for the resources of this `kind`, indexed by interval of
    time and resource. An entry is the predicted load where the resource is overloaded, and 0 elsewhere."""
    setup, loads = measured.setup, measured.tally.loads
    table = np.zeros(loads.work[:, loads.resources.columns[kind]].shape)
    for start, end, predictions in periods:
        if kind not in predictions.loads or predictions.flows.measured:
            continue
        load, most = np.nan_to_num(predictions.loads[kind]), np.array(1 - 1e-12)
        if kind == r.STATION:
            load = lasting_load(setup, predictions)
            most = np.where(_like_clockwork(setup, predictions), 1 + 1e-9, most)
        elif (
            setup.model.drops or setup.model.admission
        ):  # Theory does not say how much work drops and admission limits take off the other resources.
            continue
        elif kind == r.DEVICE_CPU:
            load = load[setup.scenario.layout.home]
        table[(loads.edges[:-1] >= start) & (loads.edges[1:] <= end)] = load * (load > most)
    return table


def _lull(backlog: Floats, spread: Floats, score: float) -> tuple[int, int] | None:
    """Looks for a significant fall in a backlog, which would separate two overloads. Returns the indices at
    which the largest fall starts and ends, or None if it is within `score` standard deviations.

    `backlog` has the backlog at successive times, and `spread` the cumulative variance of the work that had
    arrived by those times.
    """
    last = int((np.maximum.accumulate(backlog) - backlog).argmax())
    first = int(backlog[: last + 1].argmax())
    chance = score * np.sqrt(max(spread[last] - spread[first], 0.0))
    return (first, last) if backlog[first] - backlog[last] > chance else None


def _surges(work: Floats, squares: Floats, capacity: Floats) -> Iterator[tuple[slice, Bools, float]]:
    """Finds the periods of overload, in which some resource was given significantly more work than its
    capacity. The arguments are indexed by interval of time and resource; `squares` sums the squares of the
    tasks' work.

    For each period it yields a slice of the intervals, a mask of the overloaded resources, and the load of
    the resource with the most excess work. It finds the period of largest excess first, and then searches the
    time before and after that period.
    """
    from scipy.special import ndtri

    count, resources = len(work), np.arange(work.shape[1])
    score = -ndtri(FALSE_ALARMS / (len(resources) * count * (count + 1) / 2))
    totals, waiting = [running(table) for table in (work - capacity, squares, capacity)], [(0, count)]
    while waiting:
        low, high = waiting.pop()
        backlog = totals[0][low : high + 1]
        last = (backlog - np.minimum.accumulate(backlog)).argmax(axis=0)
        first = np.where(np.arange(len(backlog))[:, None] <= last, backlog, np.inf).argmin(axis=0)
        first, last = first + low, last + low
        excess, spread, room = (table[last, resources] - table[first, resources] for table in totals)
        if not (over := excess > score * np.sqrt(np.maximum(spread, 0)) + 1e-9 * room).any():
            continue
        worst = resources[over][excess[over].argmax()]
        start, stop = int(first[worst]), int(last[worst])
        grown, _, possible = (table[start : stop + 1, worst] for table in totals)
        # The variance is taken as that at a load of 1, since an interval with no tasks measures none.
        if lull := _lull(grown, possible * spread[worst] / (excess + room)[worst], score):
            waiting += pairwise([low, start + lull[0], start + lull[1], high])
        else:
            yield slice(start, stop), over & (first < stop) & (start < last), 1 + excess[worst] / room[worst]
            waiting += [(low, start), (stop, high)]


def _saturated(measured: Measurements) -> Floats:
    """Returns, for each station, the share of the time that its uplink was in use if that exceeds `_FULL`,
    and otherwise 0."""
    tally = measured.tally
    uses = (tally.sample(tally.station(station), "uplink_use") for station in range(tally.stations))
    return np.array([use.mean if use and use.mean > _FULL else 0.0 for use in uses])


def _overload(measured: Measurements, periods: Sequence[Period], kind: str) -> Overload | None:
    model, loads = measured.setup.model, measured.tally.loads
    columns, edges = loads.resources.columns[kind], loads.edges.tolist()
    work, squares, capacity = (table[:, columns] for table in (loads.work, loads.squares, loads.capacity))
    predicted, seen = _predicted(measured, periods, kind), np.zeros(work.shape)
    elastic = kind == r.UPLINK and loads.resources.elastic
    if elastic:
        offered = work / capacity * (work >= capacity)
        waiting = [measured.tally.series.waiting(start, end) for start, end in pairwise(edges)]
        seen = offered * (waiting > _PILED_UP * offered.sum(axis=1))[:, None]
        predicted *= seen > 0
    elif model.events:
        for rows, which, load in _surges(work, squares, capacity):
            seen[rows, which] = load
    if not (seen.any() or (model.events and predicted.any())):
        seen[:] = loads.overloaded(kind)
    if kind == r.UPLINK and (elastic or model.interference) and not seen.any():
        seen[:] = _saturated(measured)
    if not (over := (seen > 0) | (predicted > 0)).any():
        return None
    bounds = np.flatnonzero(np.diff(over.any(axis=1), prepend=False, append=False)).reshape(-1, 2)
    foreseen = ratio((work * (predicted > 0)).sum(axis=0), (capacity * (predicted > 0)).sum(axis=0), 0.0)
    # The prediction is for the slowest device that could be drawn, so only measurements can name devices.
    named = (seen if kind in r.ON_DEVICES else seen + predicted).max(axis=0) > 0
    return Overload(
        kind,
        loads.resources.name(kind, named),
        [(edges[first], edges[last]) for first, last in bounds],
        float(max(seen.max(), foreseen.max())),
        float(predicted.max()) or None,
    )


def find_overloads(measured: Measurements, periods: Sequence[Period]) -> list[Overload]:
    """Returns at most one overload for each kind of resource, in order of time."""
    kinds = [kind for kind in measured.tally.loads.resources.columns if kind != r.ALL_LOCAL]
    overloads = filter(None, (_overload(measured, periods, kind) for kind in kinds))
    return sorted(overloads, key=lambda overload: overload.spans[0])
