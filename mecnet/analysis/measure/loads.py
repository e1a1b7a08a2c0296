"""Measures loads: the work that each resource was given in each interval of time, against its capacity.

Work counts only where its queue can grow without bound. That leaves out programs that are dropped at their
deadline, and work that a station's admission limit bounds. A cancelled run of a user's protocol counts with
the work that was done on it.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from mecnet.analysis.measure import resources as r
from mecnet.analysis.measure.accumulate import Row
from mecnet.analysis.measure.phases import phase_starts
from mecnet.analysis.measure.runs import worked
from mecnet.analysis.measure.traffic import Routes, on_links
from mecnet.arrays import Bools, Floats, Ints
from mecnet.compiled import compiled, inlined
from mecnet.game.numeric import ratio
from mecnet.model.records import CLOUD, DROPPED, EDGE, Records, Runs
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import destinations_of

# The chance that a test for overload reports one in a kind of resource that has none.
FALSE_ALARMS = 1e-3
_MOST_INTERVALS, _MOST_CELLS = 400, 2_000_000


@inlined
def _bring(sums: Floats, first: int, number: int, amount: float, counts: bool) -> None:
    """Adds an amount of work, and its square, to the sums of resource `number` of the kind that starts at row
    `first`. If `counts` is false they go to the unused row 0, which is quicker than an unpredictable branch.
    """
    if first:
        row = Row((first + number) * counts)
        sums[row, 0] += amount
        sums[row, 1] += amount * amount


@compiled
def _add(
    table: Floats, edges: Floats, firsts: tuple[int, ...], drops: Bools, limited: bool,
    numbers: tuple[Ints, ...], amounts: tuple[Floats, ...],
) -> None:  # fmt: skip
    """Adds each task's work to the resources that it used, in the interval of `table` in which it arrived.

    `firsts` has the first row of each kind of resource, in the order of `KINDS`, or 0 if the kind is absent.
    """
    cpu, uplink, downlink, cloud, device_cpu, transmitter, all_local, routes = firsts
    program, status, station, server, device, route = numbers
    arrival, workload, local_time, upload, sending, download, sent_bits, returned_bits = amounts
    start, cpu_alone = 0, not (uplink | downlink | cloud | device_cpu | all_local | routes)
    for interval in range(len(table)):
        sums = table[interval]
        stop = np.searchsorted(arrival, edges[interval + 1]) if interval + 1 < len(table) else len(arrival)
        if cpu and cpu_alone and len(sums) == 2:  # A lone CPU's sums can stay in registers.
            work, squares = sums[cpu, 0], sums[cpu, 1]
            for number in range(start, stop):
                row = Row(number)
                amount = workload[row] * ((status[row] == EDGE) & (not drops[Row(program[row])]))
                work, squares = work + amount, squares + amount * amount
            sums[cpu, 0], sums[cpu, 1], start = work, squares, stop
        for number in range(start, stop):
            row = Row(number)
            if drops[Row(program[row])]:
                continue
            at_edge, in_cloud = status[row] == EDGE, status[row] == CLOUD
            served, unbounded = at_edge | in_cloud, in_cloud | (at_edge & (not limited))
            _bring(sums, cpu, server[row], workload[row], at_edge)
            if cpu_alone:
                continue
            _bring(sums, uplink, station[row], upload[row], unbounded)
            _bring(sums, downlink, station[row], download[row], served)
            _bring(sums, cloud, 0, workload[row], in_cloud)
            # A real client of the live server has a negative number, and is none of the scenario's devices.
            if (device_cpu | transmitter | all_local) and device[row] >= 0:
                _bring(
                    sums, device_cpu, device[row], local_time[row], (not served) & (status[row] != DROPPED)
                )
                _bring(sums, transmitter, device[row], sending[row], unbounded)
                _bring(sums, all_local, device[row], local_time[row], True)
            if routes:
                _bring(sums, routes, route[row], sent_bits[row] + returned_bits[row], unbounded)
        start = stop


def _as_queues(work: Floats, variance: Floats, capacity: Floats, seconds: float) -> tuple[Floats, Floats]:
    """Returns the mean waits and the relaxation times, in seconds, of M/G/1 queues. Over a period of
    `seconds`, each queue was given a total `work` with this `variance`, and could have served `capacity`.

    Each load is capped at one standard error below 1.
    """
    variance = np.maximum(variance, 0)
    load = np.maximum(np.minimum(work, capacity * (1 - 1e-9) - np.sqrt(variance)), 0) / capacity
    residual = variance * seconds / (2 * np.where(work > 0, work, 1.0) * capacity)
    return residual * load / (1 - load), residual / (1 - np.sqrt(load)) ** 2


def running(values: Floats) -> Floats:
    """Returns cumulative sums of `values` over consecutive intervals of time, with a row of zeros first: one
    row for each boundary."""
    return np.vstack([0 * values[:1], values.cumsum(axis=0)])


class Loads:
    """The work that a stream's tasks brought to each resource, from which loads and overloads follow.

    `work`, its `squares` and `capacity` are indexed by interval of time and resource, and summed over the
    replications. `edges` has the intervals' boundaries: 0, the warm-up, the duration and the events' times,
    which are thinned out if there are very many.
    """

    def __init__(self, setup: Setup) -> None:
        scenario, model = setup.scenario, setup.model
        self.resources = resources = r.Resources(setup)
        self._scenario, self._limited = scenario, model.admission is not None
        self._slots = model.slots.link.pattern.uplink_share if model.slots else 0.0
        starts, most = phase_starts(scenario), _MOST_CELLS // max(resources.count, 1)
        step = math.ceil(len(starts) / min(max(most, 1), _MOST_INTERVALS))
        self.edges = np.array([*sorted({*starts[::step], scenario.warmup}), scenario.duration])
        self._window = slice(int(self.edges.searchsorted(scenario.warmup)), None)
        self._span, self.replications = scenario.duration - scenario.warmup, 0
        self.work, self.squares = np.zeros((2, len(self.edges) - 1, resources.count))
        self._capacity_once = resources.capacity(self.edges)
        self._room = self._capacity_once[self._window].sum(axis=0)
        # With periodic arrivals a device gets at most one task a period, so its work varies less than with
        # Poisson arrivals.
        period = model.arrivals.period or 0.0
        self._per_tick = resources.of(*r.ON_DEVICES, r.ALL_LOCAL) * period / (self._span or 1.0)
        self._peak_work, self._peak_score = np.zeros((2, resources.count))
        self._device_delays = np.zeros(2)
        self._routes = Routes(scenario) if r.LINK in resources.columns else None
        self._firsts = tuple(resources.columns.get(kind, slice(-1, 0)).start + 1 for kind in r.KINDS)
        # Transfers are first summed by route, in the rows where the links would be. The end of each
        # replication adds each route's sums to its links.
        rows = self._firsts[-1] + destinations_of(scenario).first[-1] if self._routes else 1 + resources.count
        self._current = np.zeros((len(self.work), rows, 2))

    def __getstate__(self) -> dict[str, Any]:
        """Pickles only the sums, so the copy is good only for passing to `absorb`."""
        kept = ("replications", "work", "squares", "_peak_work", "_peak_score", "_device_delays")
        return {name: vars(self)[name] for name in kept}

    def add(self, records: Records, runs: Runs | None) -> None:
        """Adds the work of a block of tasks. Under a user's protocol the work is that of the `runs`, and the
        tasks give only the load that devices would have if nothing were offloaded."""
        if not self.resources.count:
            return
        if runs is None:
            self._add(records, self._firsts)
            return
        of_tasks = np.array(r.KINDS) == r.ALL_LOCAL
        self._add(worked(runs, len(self._scenario.layout.names)), tuple((self._firsts * ~of_tasks).tolist()))
        self._add(records, tuple((self._firsts * of_tasks).tolist()))

    def _add(self, records: Records, firsts: tuple[int, ...]) -> None:
        route = records.server
        if self._routes and firsts[-1]:
            route, served = np.zeros_like(route), np.flatnonzero(records.served)
            route[served] = self._routes.of(records, served)
        # On the slotted uplink a device can send one block in each uplink slot, whatever that block's width.
        sending = records.upload_energy / (records.power * self._slots) if self._slots else records.band_time
        _add(
            self._current, self.edges, firsts, self._scenario.catalogue.drop, self._limited,
            (records.program, records.status, records.station, records.server, records.device, route),
            (records.arrival, records.workload, records.local_time, records.band_time, sending,
             records.download_alone, records.input, records.output),
        )  # fmt: skip

    def end_replication(self) -> None:
        sums = np.moveaxis(self._current[:, 1:], 2, 0)
        if self._routes:
            first, routes = self._firsts[-1] - 1, destinations_of(self._scenario)
            links = [[on_links(routes, row[first:]) for row in table] for table in sums]
            sums = np.concatenate([sums[..., :first], links], axis=2)
        self.work += sums[0]
        self.squares += sums[1]
        self.replications += 1
        work, squares = sums[:, self._window].sum(axis=1)
        variance = squares - work * work * self._per_tick
        if (work > self._room).any():
            self._keep_peak(work, self._score(work, variance, 1))
        if (devices := self.resources.of(*r.ON_DEVICES) & (work > 0)).any():
            wait, settling = _as_queues(work[devices], variance[devices], self._room[devices], self._span)
            waited, slow = wait * work[devices], settling > (warmup := self._scenario.warmup)
            lacking = np.minimum(settling[slow] * np.exp(-warmup / settling[slow]) / self._span, 1)
            self._device_delays += waited[slow] @ lacking, waited.sum() + squares[devices].sum()
        self._current[:] = 0

    def absorb(self, other: "Loads") -> None:
        self.work += other.work
        self.squares += other.squares
        self.replications += other.replications
        self._device_delays += other._device_delays
        self._keep_peak(other._peak_work, other._peak_score)

    def _keep_peak(self, work: Floats, score: Floats) -> None:
        self._peak_work = np.where(score > self._peak_score, work, self._peak_work)
        self._peak_score = np.maximum(score, self._peak_score)

    def _score(self, work: Floats, variance: Floats, replications: int) -> Floats:
        """Returns each resource's z-score for overload: its work less its capacity, over the standard
        deviation of the work.

        The standard deviation is increased by a tolerance for rounding. For a device with periodic arrivals
        it is also increased by one period's capacity, since the window may hold one task more than its
        average.
        """
        room = replications * self._room
        scores: Floats = (work - room) / (np.sqrt(np.maximum(variance, 0)) + room * (self._per_tick + 1e-9))
        return scores

    @property
    def capacity(self) -> Floats:
        return max(self.replications, 1) * self._capacity_once

    @property
    def mean(self) -> Floats:
        """Each resource's load after the warm-up: the work that it was given, over its capacity."""
        loads: Floats = self.work[self._window].sum(axis=0) / (max(self.replications, 1) * self._room)
        return loads

    @property
    def stable(self) -> bool:
        """Whether every resource that devices share had a load below 1 after the warm-up."""
        return bool((self.mean[self.resources.of(*r.SHARED)] < 1).all())

    def overloaded(self, kind: str) -> Floats:
        """Returns, for each resource of a kind, its load after the warm-up if it was overloaded, and else 0.

        A stable queue's load can pass 1 by chance in a short window, so only a statistically significant
        excess counts. It is tested over all replications together, and in each alone, since each may draw
        other devices and so have its own load.
        """
        from scipy.special import ndtri

        columns, count = self.resources.columns.get(kind, slice(0)), max(self.replications, 1)
        work, squares = self.work[self._window].sum(axis=0), self.squares[self._window].sum(axis=0)
        variance, mean = squares - work * work * self._per_tick / count, self.mean
        fixed = self.resources.of(kind)
        risk = FALSE_ALARMS / max(fixed.sum(), 1)
        always = self._score(work, variance, count) > -ndtri(risk)
        # Each resource's excess of work may be too small to be significant, while the total excess is.
        if (work - count * self._room)[fixed].sum() > 3 * math.sqrt(abs(variance[fixed].sum())):
            always |= mean > 1 + self._per_tick + 1e-9
        once = self._peak_score > -ndtri(risk / count)
        return np.where(fixed, np.where(always, mean, once * self._peak_work / self._room), 0.0)[columns]

    @property
    def unsettled_on_devices(self) -> float:
        """An upper bound on the relative bias of the mean delay on devices. Their queues start empty, so the
        measured delay is below that of the steady state."""
        lacking, whole = self._device_delays.tolist()
        return float(lacking / whole) if whole else 0.0

    def around(self, start: float, end: float) -> slice:
        """Returns the slice of the time intervals, in which work is summed, that overlap the time from
        `start` to `end`."""
        return slice(int(self.edges.searchsorted(start, "right")) - 1, int(self.edges.searchsorted(end)))

    def time_to_settle(self, kinds: tuple[str, ...], start: float, end: float) -> float:
        """The longest relaxation time of these kinds of resource, under their load between two times."""
        rows, marked = self.around(start, end), self.resources.of(*kinds)
        if not marked.any():
            return 0.0
        work, squares, capacity = (
            table[rows].sum(axis=0)[marked] for table in (self.work, self.squares, self.capacity)
        )
        seconds = max(self.replications, 1) * float(self.edges[rows.stop] - self.edges[rows.start])
        return float(_as_queues(work, squares, capacity, seconds)[1].max())

    @cached_property
    def _backlogs(self) -> tuple[Floats, Floats]:
        """Two arrays, indexed by boundary between time intervals and by resource. The first has the
        cumulative work less the cumulative capacity. The second has a high estimate of the backlog: its mean
        plus three standard deviations, to cover the worst replications."""
        marked = self.resources.of(*r.SHARED, *r.ON_DEVICES)
        excess, variance = running((self.work - self.capacity)[:, marked]), running(self.squares[:, marked])
        backlog = excess - np.minimum.accumulate(excess)
        since_empty = variance - np.maximum.accumulate(variance * (backlog == 0))
        return excess, backlog + 3 * np.sqrt(self.replications * since_empty)

    def time_to_drain(self, start: float, end: float) -> float:
        """Returns the seconds needed to clear the backlog that earlier overloads left at `start`, with the
        spare capacity that there is between `start` and `end`. The slowest resource decides."""
        (excess, backlog), rows = self._backlogs, self.around(start, end)
        left, length = backlog[rows.start], self.edges[rows.stop] - self.edges[rows.start]
        times = ratio(left * length, excess[rows.start] - excess[rows.stop], np.inf)
        return float(times[left > 0].max(initial=0.0))
