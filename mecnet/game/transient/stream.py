"""The `transient` formula through time: a stream's edge delay and load while its settings change."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Closed, Market, Rounds
from mecnet.game.theory.queues import Queue
from mecnet.game.transient import chain
from mecnet.game.transient.field import Field, Sharing
from mecnet.game.transient.grid import Interpolation, sizes_of
from mecnet.game.transient.samples import offloaded
from mecnet.game.transient.twin import at_sizes, corrected_waits

_POISSON = 1e8  # So many devices that their binomial number is a Poisson one.
_MOST_CHANGES = 40  # Beyond this many, changes get no cells of their own.
_WIDENING = 1.25  # The ratio of neighbouring cells, where they may widen.
_LOOKS = 4  # Moments in each bin at which the tasks present are counted.


class Segment(NamedTuple):
    """A station's settings from `start` until the next segment. A station that goes down loses all its
    tasks."""

    start: float
    market: Market
    offload: Floats
    up: bool = True


class Course(NamedTuple):
    """A stream's predicted tasks, edge delays and CPU occupancy, in each bin of time."""

    tasks: Floats
    """The number of tasks that arise in the bin and end on the station's CPU."""
    delay: Floats
    """The sum of their edge delays."""
    present: Floats
    """The mean number of tasks on the CPU."""


class _Flow(NamedTuple):
    """A sample of the tasks offered to the CPU between two times. `rate` is the arrival rate that each
    sampled task stands for when the CPU is empty."""

    start: float
    end: float
    market: Market
    upload: Floats
    cycles: Floats
    rate: Floats


def _flow(segment: Segment, end: float) -> _Flow:
    market, offload = segment.market, segment.offload
    queue = Queue(market)
    point = queue.demand.at(offload)
    workload = queue.workload(point)
    assert not isinstance(market.process, Rounds)
    rates = queue.tasks(queue.totals(point), 0.0) / market.process.duration * market.popularity * offload
    if not (programs := np.flatnonzero(rates * workload > 0)).size:
        return _Flow(segment.start, end, market, *np.zeros((3, 0)))
    assert market.uploads
    uploads = replace(market.uploads, points=market.uploads.points // 8)
    tasks = offloaded(uploads, programs, offload[programs], rates[programs], workload[programs])
    return _Flow(segment.start, end, market, tasks.joining, tasks.work, tasks.weight)


def places(market: Market) -> float:
    """Returns the most tasks that can be at the CPU at once, given the admission limit and a closed stream's
    number of devices. If that is finite, predicting a stream takes time in proportion to it."""
    devices = market.devices if isinstance(market.process, Closed) else np.inf
    return devices if market.admission is None else min(devices, market.admission)


def _gate(flow: _Flow, count: Floats) -> Floats:
    """Returns the share of the tasks offered that are admitted when `count` are on the CPU. It is exact in a
    steady state."""
    market, gate = flow.market, np.ones(len(count))
    if isinstance(market.process, Closed):
        gate *= np.maximum(1 - count / max(market.devices, 1), 0)
    if market.admission is not None:
        # Tasks that are still uploading count towards the admission limit too. The room that the tasks at the
        # CPU leave free is therefore an Erlang loss system for uploads.
        uploading, refused = float(flow.rate @ flow.upload), [1.0]
        while len(refused) <= market.admission and refused[-1] > 1e-12:
            refused.append(uploading * refused[-1] / (len(refused) + uploading * refused[-1]))
        gate *= 1 - np.interp(market.admission - count, np.arange(len(refused)), refused)
    return gate


def _cell_edges(flows: list[_Flow], width: float) -> Floats:
    """Returns the boundaries of time steps about `width` long, but shorter after each change of the station's
    settings, up to the end of the last upload."""
    start, end = flows[0].start, flows[-1].end
    even = np.linspace(start, end, int(np.ceil((end - start) / width)) + 1)
    if len(flows) == 1:  # Without a change, the course has no kink, and is flatter away from its two ends.
        steps = np.ceil(_WIDENING ** np.arange(np.log(len(even) / 2) / np.log(_WIDENING))).astype(np.int64)
        even = even[np.concatenate([[0, len(even) // 2, -1], steps, -1 - steps])]
    changes = np.array([flow.start for flow in flows[: len(flows) if len(flows) <= _MOST_CHANGES else 1]])
    after = changes[:, None] + width * np.array([0, 1 / 16, 1 / 4, 1 / 2])
    longest = min(max(flow.upload.max(initial=0.0) for flow in flows), end - start)
    edges = np.unique(
        np.concatenate([even, after[after < end], end + longest * np.array([1 / 16, 1 / 4, 1])])
    )
    return np.asarray(edges[np.append(True, np.diff(edges) > 1e-4 * width)])


class _Spell:
    """The prediction for one period in which a station is up, from an empty CPU until it goes down at `stop`.
    Time is counted in one core's cycles."""

    def __init__(self, flows: list[_Flow], width: float, stop: float) -> None:
        self._flows, self._stop, self._edges = flows, stop, _cell_edges(flows, width)
        self._starts = np.array([flow.start for flow in flows])
        self._cpu = np.array([flow.market.cpu for flow in flows])
        self._marks = np.append(0.0, (np.diff(self._starts) * self._cpu[:-1]).cumsum())
        self._sizes = sizes_of(np.concatenate([flow.cycles for flow in flows]))
        self._middles = (self._edges[1:] + self._edges[:-1]) / 2

        offered = np.zeros((len(self._middles), len(self._sizes)))
        for flow in flows:
            points = len(flow.rate)
            rates = Interpolation(np.arange(points), flow.cycles, self._sizes).tabulate(flow.rate, points)
            arisen = (self._edges[:, None] - flow.upload).clip(flow.start, flow.end)
            offered += np.diff(arisen, axis=0) @ rates
        self._admitted, self._waits = self._solve(offered)
        self._joined = np.vstack([0 * self._sizes, (offered * self._admitted[:, None]).cumsum(axis=0)])

    def _cycles(self, time: Floats) -> Floats:
        flow = np.searchsorted(self._starts[1:], time, side="right")
        return np.asarray(self._marks[flow] + (time - self._starts[flow]) * self._cpu[flow])

    def _time(self, cycles: Floats) -> Floats:
        flow = np.searchsorted(self._marks[1:], cycles, side="right")
        return np.asarray(self._starts[flow] + (cycles - self._marks[flow]) / self._cpu[flow])

    def _solve(self, offered: Floats) -> tuple[Floats, Floats]:
        """Returns the share of the `offered` tasks that is admitted in each time step, and their queueing
        delay in one core's cycles, by time step and task size."""
        market, count = self._flows[0].market, offered.sum(axis=1)
        unit = float((offered @ self._sizes).sum() / count.sum())
        duration, sizes = np.diff(self._cycles(self._edges)) / unit, self._sizes / unit
        if np.isinf(most := max(places(flow.market) for flow in self._flows)):
            field = Field(duration, sizes, offered, Sharing(_POISSON, market.speedup))
            return np.ones(len(count)), corrected_waits(field) * unit
        # Fewer tasks join as the CPU fills, which the mean-field model cannot represent. So the birth-death
        # chain for tasks of exponential size is used alone.
        gates = np.array([_gate(flow, np.arange(most + 3.0)) for flow in self._flows])
        gate = gates[np.searchsorted(self._starts[1:], self._middles, side="right")]
        work = offered @ sizes
        scale = (offered @ sizes**2 / 2 + 1e-9) / (work + 1e-9)
        admitted, waits = chain.solve(duration / scale, work / scale, gate, market.speedup)
        slowdown = at_sizes(np.maximum(waits.real, 0) / chain.PROBES, sizes / scale[:, None])
        return admitted.real.clip(0, 1), slowdown * self._sizes

    def _waits_at(self, time: Floats) -> Floats:
        return np.column_stack([np.interp(time, self._middles, column) for column in self._waits.T])

    def present(self, time: Floats) -> Floats:
        """Returns the expected number of tasks on the CPU: those that have joined, less those that have
        left."""
        leaving = self._time(self._cycles(self._edges)[:, None] + self._sizes + self._waits_at(self._edges))
        present = np.interp(time, self._edges, self._joined.sum(axis=1))
        for times, joined in zip(np.maximum.accumulate(leaving).T, self._joined.T, strict=True):
            present -= np.interp(time, times, joined)
        return np.where(time < self._stop, np.maximum(present, 0), 0.0)

    def arising(self, edges: Floats) -> tuple[Floats, Floats]:
        """Returns the expected number of served tasks that arise in each bin of time between `edges`, and the
        sum of their edge delays."""
        tasks, delays = np.zeros((2, len(edges) - 1))
        for flow in self._flows:
            inside = edges.clip(flow.start, flow.end)
            bins = np.flatnonzero(np.diff(inside))
            width = np.diff(inside)[bins, None]
            # Each sampled task arises at a different moment within a bin.
            joining = (
                inside[bins, None] + width * ((np.arange(len(flow.rate)) + 0.5) * 2**0.5 % 1) + flow.upload
            )
            cell = np.interp(joining, self._middles, np.arange(len(self._middles)))
            before = np.minimum(cell.astype(np.int64), len(self._middles) - 2)
            early, late = (
                Interpolation(row, flow.cycles, self._sizes).read(self._waits) for row in (before, before + 1)
            )
            end = self._time(self._cycles(joining) + flow.cycles + early + (cell - before) * (late - early))
            served = (
                width * flow.rate * np.interp(joining, self._middles, self._admitted) * (end < self._stop)
            )
            tasks[bins] += served.sum(axis=1)
            delays[bins] += (served * (end - joining)).sum(axis=1)
        return tasks, delays


def follow(segments: Sequence[Segment], edges: Floats, cells: int = 120) -> Course:
    """Predicts a stream under processor sharing from an empty CPU, and returns its tasks, delays and
    occupancy in the bins of time between `edges`.

    No task arises after the last edge. `cells` is the number of time steps for the whole stream.
    """
    course = Course(*np.zeros((3, len(edges) - 1)))
    looks = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_LOOKS) + 0.5) / _LOOKS
    last = float(edges[-1])
    spans = zip(segments, [*(segment.start for segment in segments[1:]), last], strict=True)
    kept = [(segment, min(end, last)) for segment, end in spans if segment.start < min(end, last)]
    for up, spell in groupby(kept, key=lambda span: span[0].up):
        flows = [_flow(segment, end) for segment, end in spell] if up else []
        if any(flow.rate.size for flow in flows):
            stop = flows[-1].end if flows[-1].end < last else np.inf
            solved = _Spell(flows, (last - segments[0].start) / cells, stop)
            for total, part in zip(
                course, (*solved.arising(edges), solved.present(looks).mean(axis=1)), strict=True
            ):
                total += part
    return course
