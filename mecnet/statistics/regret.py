"""Devices' regret: who would have gained by deciding otherwise, the others' decisions held fixed.

A device that offloaded knows its local time. For one that stayed local, its task is replayed on the CPU
among those that really ran there. That is costly, so regret is measured on a sample of tasks.
"""

import math
from abc import ABC, abstractmethod
from heapq import heapify, heappop, heappush

import numpy as np

from mecnet.arrays import Floats
from mecnet.emulation.records import EDGE, LOCAL, Records
from mecnet.emulation.setup import Setup
from mecnet.game.delays import predict
from mecnet.scenario.events import DEMAND
from mecnet.statistics.estimates import FEWEST_TASKS, Json, estimate, moments_of, share

_SAMPLE = 10_000
_FEWEST_ROUNDS = 30
_WINDOW = 200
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
        if len(left) > 100 and (work + np.minimum(left, work).sum()) / self._cpu >= patience:
            return patience  # Those present are enough to hold it up that long.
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


class Regret(ABC):
    """Judges sampled tasks, and sums them up by round or replication. Subclasses choose the sample."""

    def __init__(self, setup: Setup) -> None:
        self._scenario, self._unknowable = setup.scenario, _unknowable(setup)
        self.units: list[Floats] = []
        self._passed = 0

    @abstractmethod
    def add(self, records: Records) -> None: ...

    @abstractmethod
    def end_replication(self) -> None: ...

    def _patience(self, tasks: Records) -> Floats:
        """The edge delay below which a task that stayed local would have gained; 0 if none can be."""
        patience = tasks.local_time - tasks.upload_time - tasks.price * tasks.workload
        alone = tasks.workload / self._scenario.layout.cpu[tasks.station]
        return np.where((tasks.status == LOCAL) & (patience > alone) & (not self._unknowable), patience, 0.0)

    def _settle(self, sample: Records, ran: Records) -> Floats:
        """By round: the tasks sampled, those that regret offloading and staying, and their gains."""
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
        return np.column_stack([np.bincount(unit, column) for column in columns]).astype(float)

    def summary(self) -> Json | None:
        if not self.units:
            return None
        tasks, offloaded, stayed, gain = np.array(self.units).T
        known, regrets = self._unknowable is None, float((offloaded + stayed).sum())
        return {
            "sampled": int(tasks.sum()),
            "share": share(moments_of(offloaded + stayed, tasks), clustered=True) if known else None,
            "share_offloaded": share(moments_of(offloaded, tasks), clustered=True),
            "share_local": share(moments_of(stayed, tasks), clustered=True) if known else None,
            "per_task": estimate(moments_of(gain, tasks), tasks=regrets) if known else None,
            "per_regret": estimate(moments_of(gain, offloaded + stayed), tasks=regrets) if known else None,
            "unknown": None if known else f"The regret of staying local is unknown: {self._unknowable}.",
        }


class RoundRegret(Regret):
    """Rounds are all alike, so the first ones are sampled."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        scenario, devices = setup.scenario, len(setup.scenario.layout.home)
        self._usual = max(_SAMPLE // devices, _FEWEST_ROUNDS)
        self._chance = min(
            _SAMPLE / (devices * min(self._usual, scenario.replications * scenario.rounds)), 1.0
        )
        self._regretted = 0

    def add(self, records: Records) -> None:
        # Ten times as many rounds while regret has been seen in too few of them to bound it closely.
        rare = len(self.units) >= self._usual and self._regretted < FEWEST_TASKS
        if (room := self._usual * (10 if rare else 1) - len(self.units)) <= 0:
            return
        wanted = records.take(slice(0, room * len(self._scenario.layout.home)))
        ran = wanted.take(wanted.status == EDGE)
        if not self._passed and len(ran):
            crowd = float(np.bincount(ran.station[ran.round == ran.round[0]]).max())
            self._chance *= min(_REPLAYED_TASKS / (_SAMPLE * crowd), 1.0)
        # An even spread that no device's number can fall in step with.
        picked = (np.arange(self._passed, self._passed + len(wanted)) * _GOLDEN) % 1 < self._chance
        self._passed += len(wanted)
        rounds = self._settle(wanted.take(picked), ran)
        self.units += list(rounds)
        self._regretted += int(rounds[:, 1:3].any(axis=1).sum())

    def end_replication(self) -> None:
        """Its rounds have been settled as they came."""


class StreamRegret(Regret):
    """A stream may change as it goes, so windows of consecutive tasks are spread over each replication.

    `first` is the number of the first replication that it is given.
    """

    def __init__(self, setup: Setup, first: int = 0) -> None:
        super().__init__(setup)
        scenario, self._replication = setup.scenario, first
        tasks = scenario.expected_tasks()
        if scenario.process == "closed" and not scenario.changes:
            tasks = sum(
                predict(m, plan.offload).tasks for m, plan in zip(setup.markets, setup.plans, strict=True)
            )
        wanted = max(_SAMPLE // scenario.replications, 20)
        self._window = min(wanted, _WINDOW)
        self._period = max(
            int(self._window * tasks * (1 - scenario.warmup / scenario.duration) / wanted), self._window
        )
        self._waiting: list[tuple[Records, float]] = []
        self._history: list[tuple[Records, Floats]] = []
        self._sums = np.zeros(4)

    def add(self, records: Records) -> None:
        counted = records.take(slice(int(np.searchsorted(records.arrival, self._scenario.warmup)), None))
        offset = (self._passed + int((self._replication + 1) * _GOLDEN % 1 * self._period)) % self._period
        self._passed += len(counted)
        for start in range(-offset, len(counted), self._period):
            if len(window := counted.take(slice(max(start, 0), max(start + self._window, 0)))):
                patience = self._patience(window)
                ends = (window.arrival + window.upload_time + patience)[patience > 0]
                self._waiting.append((window, float(ends.max(initial=-math.inf))))
        if not self._unknowable:
            self._history.append((records, records.arrival + records.edge_delay + records.upload_time))
        self._settle_until(float(records.arrival[-1]))

    def _settle_until(self, now: float) -> None:
        """A window is settled once every task that its replays could meet has been seen."""
        for window, until in self._waiting:
            if until < now:
                met = [
                    block.take((finish >= window.arrival[0]) & (block.arrival <= until))
                    for block, finish in self._history
                    if until >= block.arrival[0]
                ]
                self._sums += self._settle(window, Records.join(met) if met else window.take(slice(0)))[0]
        self._waiting = [(window, until) for window, until in self._waiting if until >= now]
        needed = min((window.arrival[0] for window, _ in self._waiting), default=now)
        self._history = [(block, finish) for block, finish in self._history if (finish >= needed).any()]

    def end_replication(self) -> None:
        self._settle_until(math.inf)
        self.units += [self._sums] if self._sums[0] else []
        self._sums, self._passed, self._replication = np.zeros(4), 0, self._replication + 1
