"""Measures regret: what a device would have gained by deciding otherwise, with all other decisions fixed.

A gain counts time, payment and weighted energy, as θ does. The local cost of an offloaded task is known, so
the regret of offloading is summed over all tasks. A task that stayed local must be replayed on the station's
CPU, under its scheduler, among the tasks that really ran there. That is costly, so the regret of staying
local is measured on a sample.
"""

import math
from abc import ABC, abstractmethod
from typing import TypedDict

import numpy as np

from mecnet.analysis.measure.estimates import (
    FEWEST_TASKS,
    Estimate,
    estimate,
    moments_of,
    number,
    share,
    share_interval,
)
from mecnet.analysis.measure.means import per_task
from mecnet.analysis.measure.regret_replays import Jobs, replay_for
from mecnet.analysis.measure.tally import Tally
from mecnet.arrays import Floats, Ints
from mecnet.game.theory.delays import predict
from mecnet.model.mechanisms.base import Assumption
from mecnet.model.records import EDGE, LOCAL, Records
from mecnet.model.setup import Setup

# The regret of staying local is measured on about `_SAMPLE` tasks: from at least `_FEWEST_ROUNDS` rounds, or
# in a stream from windows of `_WINDOW` consecutive tasks. In rounds the sample shrinks if the replays would
# together involve more than `_REPLAYED_TASKS` tasks.
_SAMPLE = 10_000
_FEWEST_ROUNDS = 30
_WINDOW = 200
_REPLAYED_TASKS = 1e6
_GOLDEN = (math.sqrt(5) - 1) / 2


class RegretSummary(TypedDict):
    """A run's regret: what devices would have gained by deciding otherwise.

    `share` is the share of all tasks that have regret. It is the sum of `share_offloaded` and `share_local`,
    the shares of all tasks that regret offloading and staying local. `per_task` is the mean gain in seconds
    over all tasks, and `per_regret` over those with regret. The regret of staying local is measured on
    `sampled` tasks. `unknown` says why figures are missing, if the scenario prevents measuring them.
    """

    sampled: int
    share: Estimate | None
    share_offloaded: Estimate | None
    share_local: Estimate | None
    per_task: Estimate | None
    per_regret: Estimate | None
    unknown: str | None


class Regret(ABC):
    """Measures the regret of staying local on a sample of tasks, and sums it by round or replication.
    Subclasses choose the sample."""

    def __init__(self, setup: Setup) -> None:
        self._scenario, model = setup.scenario, setup.model
        self._unknown = model.why_not(Assumption.OFFLOADED_REGRET)
        """Why regret cannot be measured at all in this scenario, or None if it can."""
        self._local_unknown = self._unknown or model.why_not(Assumption.LOCAL_REGRET)
        """Why the regret of staying local cannot be measured, or None if it can."""
        self.units: list[Floats] = []
        self._passed, self._sums = 0, np.zeros(3)
        self._scheduler = model.cpu.scheduler
        self._rule = replay_for(self._scheduler)
        self._ranks = self._scheduler.by_program(setup.scenario.catalogue)

    def add(self, records: Records) -> None:
        """Samples a replication's next tasks for the estimate of regret."""
        if not self._local_unknown:
            self._sample(records)

    @abstractmethod
    def _sample(self, records: Records) -> None: ...

    def end_replication(self) -> None:
        self.units += [self._sums] if self._sums[0] else []
        self._sums = np.zeros(3)

    def _jobs(self, records: Records, rows: Ints, numbers: Ints) -> Jobs:
        """Returns the tasks in `rows` as jobs on their station's CPU, for a replay. A task that stayed local
        gets the start time that it would have had if offloaded: its arrival plus its upload time."""
        layout, station = self._scenario.layout, records.station[rows]
        rule, arrival = self._scheduler, records.arrival[rows]
        start = arrival + records.upload_time[rows]
        return Jobs(
            cpu=records.round[rows] * len(layout.cpu) + station,
            number=numbers,
            start=start,
            finish=start + records.edge_delay[rows],
            work=records.workload[rows] / layout.cpu[station],
            rank=self._ranks[records.program[rows]] + rule.by_arrival * arrival + rule.by_joining * start,
        )

    def _patience(self, tasks: Records) -> Floats:
        """Returns, for each task that stayed local, the edge delay below which offloading would have paid. It
        is 0 for other tasks, and where even an idle CPU would be too slow."""
        patience = (tasks.theta - tasks.price) * tasks.workload
        alone = tasks.workload / self._scenario.layout.cpu[tasks.station]
        return np.where((tasks.status == LOCAL) & (patience > alone), patience, 0.0)

    def _replay(self, asked: Jobs, patience: Floats, ran: Jobs) -> Floats:
        """Returns the edge delay that each job in `asked` would have had, if it alone had been added to the
        jobs that really `ran`."""
        speedups, delays = self._scenario.layout.speedups, asked.work.copy()
        order = np.argsort(ran.cpu, kind="stable")
        cpus = ran.cpu[order]
        for cpu in sorted(set(asked.cpu.tolist()).intersection(cpus.tolist())):
            rows = np.flatnonzero(asked.cpu == cpu)
            columns = [
                column[rows] for column in (asked.start, asked.work, asked.rank, asked.number, patience)
            ]
            others = ran.take(order[slice(*cpus.searchsorted([cpu, cpu + 1]))])
            until = float((columns[0] + columns[-1]).max())
            replay = self._rule(others, speedups[cpu % len(speedups.kind)], until)
            delays[rows] = list(map(replay.delay, *(column.tolist() for column in columns)))
        return delays

    def _settle(self, sample: Records, numbers: Ints, ran: Jobs | None) -> Floats:
        """Replays the sampled local tasks as if each had been offloaded, and returns a row for each round:
        the number sampled, the number that regret staying local, and the sum of their gains."""
        patience, gain = self._patience(sample), np.zeros(len(sample))
        if len(rows := np.flatnonzero(patience)):
            asked = self._jobs(sample, rows, numbers[rows])
            delays = asked.work if ran is None else self._replay(asked, patience[rows], ran)
            gain[rows] = patience[rows] - delays
        gains = gain > 1e-9 * sample.local_time
        unit = (sample.round != np.append(sample.round[:1], sample.round[:-1])).cumsum()
        columns = (np.ones(len(sample)), gains, gain * gains)
        return np.column_stack([np.bincount(unit, column) for column in columns]).astype(float)

    def summary(self, tally: Tally) -> RegretSummary | None:
        """Returns the run's regret of offloading and of staying local, or None if there was no task to
        judge."""
        regrets = tally.sample(tally.whole, "regrets")
        if regrets is None and not self._unknown:
            return None
        tasks, stayed, gain = np.array(self.units).reshape(-1, 3).T
        offloaded = None if self._unknown else share_interval(regrets, clustered=True)
        local = share(moments_of(stayed, tasks), clustered=True)
        either = _sum(offloaded, local, most=1.0)
        mean_gain = _sum(
            per_task(tally.sample(tally.whole, "regret_gain")), estimate(moments_of(gain, tasks))
        )
        if mean_gain and tally.total(tally.whole, "regrets") + stayed.sum() < FEWEST_TASKS:
            mean_gain["low"] = mean_gain["high"] = None
        subject = "Regret" if self._unknown else "The regret of staying local"
        return {
            "sampled": int(tasks.sum()),
            "share": either,
            "share_offloaded": offloaded,
            "share_local": local,
            "per_task": mean_gain,
            "per_regret": _quotient(mean_gain, either),
            "unknown": f"{subject} is unknown: {self._local_unknown}." if self._local_unknown else None,
        }


def _reach(first: Estimate, second: Estimate) -> Floats:
    """Returns a row for each of two estimates, with the distances from its mean to the lower and the upper
    end of its interval. A missing end gives NaN."""
    ends = np.array([[one["low"], one["high"]] for one in (first, second)], float)
    reach: Floats = np.abs(ends - [[first["mean"]], [second["mean"]]])
    return reach


def _sum(first: Estimate | None, second: Estimate | None, most: float = math.inf) -> Estimate | None:
    """Adds two estimates of regret as if they were independent. Congestion raises the regret of offloading
    and lowers that of staying local, so the interval errs on the wide side."""
    if first is None or second is None:
        return None
    mean, (below, above) = min(first["mean"] + second["mean"], most), np.hypot(*_reach(first, second))
    return {
        "mean": mean,
        "low": number(np.maximum(mean - below, 0)),
        "high": number(np.minimum(mean + above, most)),
    }


def _quotient(gain: Estimate | None, regrets: Estimate | None) -> Estimate | None:
    """Estimates the mean regret among only the tasks that have some. That is `gain`, the mean regret over all
    tasks, divided by `regrets`, the share of tasks with regret.

    The interval treats the two estimates as independent. They are in fact positively correlated, so it errs
    on the wide side.
    """
    if gain is None or regrets is None or not regrets["mean"] or not gain["mean"]:
        return None
    mean, (of_gain, of_regrets) = gain["mean"] / regrets["mean"], _reach(gain, regrets)
    below, above = np.hypot(of_gain / gain["mean"], of_regrets[::-1] / regrets["mean"])
    return {"mean": mean, "low": number(mean * np.maximum(1 - below, 0)), "high": number(mean * (1 + above))}


class RoundRegret(Regret):
    """Samples regret in rounds. Rounds are statistically identical, so the sample comes from the first ones.

    Under a user's policy they may differ. The sample is then spread over all rounds, and summed by
    replication.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        scenario, devices = setup.scenario, len(setup.scenario.layout.home)
        self._alike, rounds = setup.policy is None, scenario.replications * scenario.rounds
        self._rounds_left = max(_SAMPLE // devices, _FEWEST_ROUNDS) if self._alike else rounds
        self._chance = min(_SAMPLE / (devices * min(self._rounds_left, rounds)), 1.0)

    def _sample(self, records: Records) -> None:
        devices = len(self._scenario.layout.home)
        if not self._rounds_left:
            return
        wanted = records.take(slice(0, self._rounds_left * devices))
        self._rounds_left -= len(wanted) // devices
        edge = np.flatnonzero(wanted.status == EDGE)
        if not self._passed and len(edge):
            crowd = float(
                np.bincount(wanted.station[edge][wanted.round[edge] == wanted.round[edge[0]]]).max()
            )
            self._chance *= min(_REPLAYED_TASKS / (_SAMPLE * crowd), 1.0)
        # Multiples of the golden ratio pick tasks evenly, with no period that could favour some devices.
        picked = np.flatnonzero((self._passed + np.arange(len(wanted))) * _GOLDEN % 1 < self._chance)
        self._passed += len(wanted)
        rounds = self._settle(wanted.take(picked), picked, self._jobs(wanted, edge, edge))
        if self._alike:
            self.units += list(rounds)
        else:
            self._sums += rounds.sum(axis=0)


def _numbers(numbers: Ints | int, rows: Ints) -> Ints:
    return numbers + rows if isinstance(numbers, int) else numbers[rows]


def _unfinished(block: Records, ended: float, since: float, until: float) -> Ints:
    """Returns the rows of a block whose tasks may have been at a CPU between `since` and `until`. `ended` is
    a time by which all of the block's tasks have ended."""
    arrival = block.arrival
    start = int(arrival.searchsorted(since - (ended - arrival[-1]) * (1 + 1e-9) - 1e-9 * since))
    near = slice(start, int(arrival.searchsorted(until, "right")))
    return start + np.flatnonzero(arrival[near] + block.edge_delay[near] + block.upload_time[near] >= since)


class StreamRegret(Regret):
    """Samples regret in a stream, in windows of consecutive tasks that are spread over each replication.

    Replications are statistically identical, so only as many as fill the sample are used. `first` is the
    number of the first replication that this object is given.
    """

    def __init__(self, setup: Setup, first: int = 0) -> None:
        super().__init__(setup)
        scenario, self._replication = setup.scenario, first
        tasks = scenario.expected_tasks()
        if setup.model.arrivals.closed and not scenario.changes:
            tasks = sum(
                predict(m, plan.offload).tasks for m, plan in zip(setup.markets, setup.plans, strict=True)
            )
        tasks *= 1 - scenario.warmup / scenario.duration
        self._sampled = math.ceil(_SAMPLE / min(max(tasks, 1), _WINDOW))
        wanted = max(_SAMPLE // scenario.replications, _WINDOW)
        self._period = max(int(_WINDOW * tasks / wanted), _WINDOW)
        self._waiting: list[tuple[Records, int, float]] = []
        self._history: list[tuple[Records, Ints | int, float]] = []
        """The past blocks that replays may still need. Each comes with its tasks' numbers (only the first,
        if they are consecutive) and a time by which all its tasks have ended."""
        self._numbered = 0

    def _sample(self, records: Records) -> None:
        if self._replication >= self._sampled:
            return
        early = int(np.searchsorted(records.arrival, self._scenario.warmup))
        offset = (self._passed + int((self._replication + 1) * _GOLDEN % 1 * self._period)) % self._period
        self._passed += len(records) - early
        for start in range(early - offset, len(records), self._period):
            first = max(start, early)
            if min(start + _WINDOW, len(records)) > first:
                window = records.take(slice(first, start + _WINDOW))
                patience = self._patience(window)
                ends = (window.arrival + window.upload_time + patience)[patience > 0]
                self._waiting.append((window, self._numbered + first, float(ends.max(initial=-math.inf))))
        self._remember(records, self._numbered)
        self._numbered += len(records)
        self._settle_until(float(records.arrival[-1]))

    def _remember(self, records: Records, numbers: Ints | int) -> None:
        self._history.append((records, numbers, records.arrival[-1] + records.delay.max()))

    def _met(self, since: float, until: float) -> Jobs | None:
        """Returns the tasks that may have been at a station's CPU between `since` and `until`, or None if
        there are none."""
        parts = []
        for block, numbers, ended in self._history:
            if len(rows := _unfinished(block, ended, since, until)):
                parts.append(self._jobs(block, rows, _numbers(numbers, rows)))
        return Jobs.join(parts) if parts else None

    def _settle_until(self, now: float) -> None:
        """Measures the regret of the windows (groups of consecutive sampled tasks) that are ready, and
        discards the records that no other window needs.

        A task's replay depends on the tasks that arrive after it. A window is therefore ready only when `now`
        has passed the last time that any of its replays could reach.
        """
        for window, first, until in self._waiting:
            if until < now:
                met = self._met(window.arrival[0], until)
                self._sums += self._settle(window, first + np.arange(len(window)), met)[0]
        self._waiting = [waiting for waiting in self._waiting if waiting[2] >= now]
        needed = min((window.arrival[0] for window, *_ in self._waiting), default=now)
        history, self._history = [kept for kept in self._history if kept[2] >= needed], []
        for block, numbers, ended in history:
            if block is history[-1][0] or len(block) <= _WINDOW:
                self._history.append((block, numbers, ended))
            # One long task must not keep its whole block in memory.
            elif len(rows := _unfinished(block, ended, needed, math.inf)):
                self._remember(block.take(rows), _numbers(numbers, rows))

    def end_replication(self) -> None:
        self._settle_until(math.inf)
        super().end_replication()
        self._passed, self._replication = 0, self._replication + 1
