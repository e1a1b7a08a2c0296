"""Devices' regret: who would have gained by deciding otherwise, the others' decisions held fixed.

A device that offloaded knows its local time. For one that stayed local, its task is replayed on the CPU
among those that really ran there. That is costly, so regret is measured on a sample of tasks.
"""

import math
from heapq import heapify, heappop, heappush

import numpy as np

from mecnet.analysis.estimates import Json, estimate, moments_of, share
from mecnet.arrays import Bools, Floats
from mecnet.emulation.records import EDGE, LOCAL, Records
from mecnet.emulation.setup import Setup
from mecnet.scenario.events import DEMAND

_SAMPLE = 10_000
_FEWEST_UNITS = 30
_WINDOW = 8_000  # The tasks after a replication's warm-up that its sample is spread over.
_REPLAYED_TASKS = 1e6
_GOLDEN = (math.sqrt(5) - 1) / 2


class Replay:
    """One CPU's history, and the edge delay that one more task would have met in it."""

    def __init__(self, ran: Records, cpu: float) -> None:
        order = np.argsort(ran.edge_start)
        self._cpu, self._start, self._work = cpu, ran.edge_start[order], ran.workload[order]
        self._finish = self._start + ran.edge_delay[order]
        times = np.concatenate([self._start, self._finish])
        order = np.argsort(times, kind="stable")
        present = np.maximum(np.where(order < len(ran), 1, -1).cumsum()[:-1], 1)
        self._times = times[order]
        # The cycles that a task would have had by each time, had it always been there.
        self._given = np.concatenate([[0.0], (np.diff(self._times) * cpu / present).cumsum()])
        self._points = np.interp(self._finish, self._times, self._given)

    def delay(self, now: float, work: float, patience: float) -> float:
        """Exact if it is below `patience`; otherwise some time that is not."""
        joined = int(np.searchsorted(self._start, now, side="right"))
        left = self._points[:joined][self._finish[:joined] > now] - np.interp(now, self._times, self._given)
        others: list[float] = left.tolist()
        heapify(others)
        clock = virtual = 0.0
        while clock < patience:
            joins = float(self._start[joined]) - now if joined < len(self._start) else math.inf
            pace, first = self._cpu / (len(others) + 1), min(others[0], work) if others else work
            if (ends := clock + (first - virtual) / pace) > joins:
                clock, virtual = joins, virtual + (joins - clock) * pace
                heappush(others, virtual + float(self._work[joined]))
                joined += 1
            elif first == work:
                return ends
            else:
                clock, virtual = ends, heappop(others)
        return clock


def _unknowable(setup: Setup) -> str | None:
    scenario = setup.scenario
    if scenario.channels:
        return "one more upload would change the others' wait for a channel"
    if scenario.settings.protocol or setup.controlled or any(c.what not in DEMAND for c in scenario.changes):
        return "the station or the protocol might have treated one more task in any way"
    return None


class Regret:
    def __init__(self, setup: Setup) -> None:
        self._scenario, self._unknowable = setup.scenario, _unknowable(setup)
        self._rounds = self._scenario.process == "rounds"
        tasks = math.ceil(self._scenario.expected_tasks() / self._scenario.rounds) or 1
        tasks = tasks if self._rounds else min(tasks, _WINDOW)
        planned = self._scenario.replications * self._scenario.rounds
        self._most_units = max(_SAMPLE // tasks, _FEWEST_UNITS)
        self._chance = min(_SAMPLE / (tasks * min(self._most_units, planned)), 1.0)
        self._units: list[Floats] = []
        self._passed = 0
        self._start_replication()

    def _start_replication(self) -> None:
        self._sampled: list[Records] = []
        self._ran: list[Records] = []
        self._counted, self._needed_until = 0, -math.inf

    def _pick(self, count: int) -> Bools:
        """An even spread that no device's number can fall in step with."""
        self._passed += count
        return (np.arange(self._passed - count, self._passed) * _GOLDEN) % 1 < self._chance

    def _patience(self, tasks: Records) -> Floats:
        """The edge delay below which a task that stayed local would have gained; 0 if none can be."""
        patience = tasks.local_time - tasks.upload_time - tasks.price * tasks.workload
        alone = tasks.workload / self._scenario.layout.cpu[tasks.station]
        return np.where((tasks.status == LOCAL) & (patience > alone) & (not self._unknowable), patience, 0.0)

    def add(self, records: Records) -> None:
        if not len(records) or (room := self._most_units - len(self._units)) <= 0:
            return
        if self._rounds:
            wanted = records.take(slice(0, room * len(self._scenario.layout.home)))
            ran = wanted.take(wanted.status == EDGE)
            if not self._units and len(ran):
                crowd = float(np.bincount(ran.station[ran.round == ran.round[0]]).max())
                self._chance *= min(_REPLAYED_TASKS / (_SAMPLE * crowd), 1.0)
            self._settle(wanted.take(self._pick(len(wanted))), ran)
            return
        warmup = self._scenario.warmup
        if self._counted < _WINDOW:
            first = int(np.searchsorted(records.arrival, warmup))
            window = records.take(slice(first, first + _WINDOW - self._counted))
            self._counted += len(window)
            self._sampled.append(sample := window.take(self._pick(len(window))))
            patience = self._patience(sample)
            ends = (sample.arrival + sample.upload_time + patience)[patience > 0]
            self._needed_until = float(ends.max(initial=self._needed_until))
        until = math.inf if self._counted < _WINDOW else self._needed_until
        if records.arrival[0] <= until:
            matters = (records.arrival <= until) & (records.arrival + records.delay >= warmup)
            self._ran.append(records.take(matters & (records.status == EDGE)))

    def end_replication(self) -> None:
        if self._sampled:
            sample = Records.join(self._sampled)
            self._settle(sample, Records.join(self._ran or [sample.take(slice(0))]))
        self._start_replication()

    def _settle(self, sample: Records, ran: Records) -> None:
        cpu = self._scenario.layout.cpu
        local, patience = sample.status == LOCAL, self._patience(sample)
        gain = np.where(local, 0.0, sample.delay + sample.payment - sample.local_time)
        games, ran_in = sample.round * len(cpu) + sample.station, ran.round * len(cpu) + ran.station
        order = np.argsort(ran_in, kind="stable")
        ran_in = ran_in[order]
        for game in np.unique(games[patience > 0]):
            others = order[slice(*np.searchsorted(ran_in, [game, game + 1]))]
            rows, frequency = np.flatnonzero((games == game) & (patience > 0)), float(cpu[game % len(cpu)])
            if self._scenario.settings.station.sharing == "static" or not len(others):
                delays = sample.workload[rows] * (len(others) + 1) / frequency
            else:
                joins = sample.arrival[rows] + sample.upload_time[rows]
                asked = (column.tolist() for column in (joins, sample.workload[rows], patience[rows]))
                delays = np.fromiter(map(Replay(ran.take(others), frequency).delay, *asked), float)
            gain[rows] = patience[rows] - delays
        gains = gain > 1e-9 * sample.local_time
        unit = np.unique(sample.round, return_inverse=True)[1]
        columns = (np.ones(len(sample)), gains & ~local, gains & local, gain * gains)
        self._units += list(np.column_stack([np.bincount(unit, column) for column in columns]))

    def summary(self) -> Json | None:
        if not self._units:
            return None
        tasks, offloaded, stayed, gain = np.array(self._units).T
        known, regrets = self._unknowable is None, float((offloaded + stayed).sum())
        return {
            "sampled": int(tasks.sum()),
            "share": share(moments_of(offloaded + stayed, tasks)) if known else None,
            "share_offloaded": share(moments_of(offloaded, tasks)),
            "share_local": share(moments_of(stayed, tasks)) if known else None,
            "per_task": estimate(moments_of(gain, tasks), tasks=regrets) if known else None,
            "per_regret": estimate(moments_of(gain, offloaded + stayed), tasks=regrets) if known else None,
            "unknown": None if known else f"The regret of staying local is unknown: {self._unknowable}.",
        }
