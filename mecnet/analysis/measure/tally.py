"""The running statistics of a run: sums, histograms and time series, in memory that does not grow with it.

Every sum of floats starts from 0 in each replication, and is added to the run's when the replication ends.
The results are therefore the same, bit for bit, whichever process measured each replication.
"""

import math
from functools import cached_property
from operator import attrgetter
from typing import Any, Literal

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure import units as u
from mecnet.analysis.measure.batches import BATCHES, Batches, Soundness, soundness
from mecnet.analysis.measure.blocks import ORDINARY, add_block, hand_on
from mecnet.analysis.measure.bursts import bursts_of
from mecnet.analysis.measure.cycles import cycles_given, with_lost_cycles
from mecnet.analysis.measure.ends import Ends, SharedStages
from mecnet.analysis.measure.energy import PER_CYCLE, energy_terms, stream_energy
from mecnet.analysis.measure.estimates import (
    FEWEST_TASKS,
    Estimate,
    Sample,
    number,
    sample_of,
    share_interval,
)
from mecnet.analysis.measure.histograms import Histograms, Quantiles
from mecnet.analysis.measure.links import Links
from mecnet.analysis.measure.loads import Loads
from mecnet.analysis.measure.paired import Units
from mecnet.analysis.measure.phases import Phases
from mecnet.analysis.measure.runs import RunSums, interleaved
from mecnet.analysis.measure.series import TIME_BINS, TimeBins
from mecnet.analysis.measure.takings import Takings
from mecnet.analysis.measure.traffic import RouteSums
from mecnet.analysis.measure.upload_parts import UploadParts
from mecnet.analysis.measure.usage import Usage
from mecnet.arrays import Bools, Floats, Ints
from mecnet.deadlines import with_slack
from mecnet.model.mechanisms.base import Assumption
from mecnet.model.records import STATUS_NAMES, Records, Runs, counts_energy, with_unknown_energy
from mecnet.model.setup import Journal, Setup

_COLUMNS = attrgetter(*a.Block._fields[:-2])
# A run's rounds are cut into about this many consecutive groups, the samples for paired differences.
_STRETCHES = 40


class Tally:
    """Keeps a run's running statistics. Give `add` each replication's records in order, and then
    `end_replication` its `Journal`, the log of what else happened in it.

    `profits` has each replication's profit. `first` is the number of the first replication that the tally is
    given. With `by_replication`, percentiles' intervals come from replications even where rounds are
    independent, so that they can be paired with those of a run with a user's policy or protocol.
    """

    def __init__(self, setup: Setup, first: int = 0, *, by_replication: bool = False) -> None:
        scenario, layout, model = setup.scenario, setup.scenario.layout, setup.model
        self._setup, self._scenario, self._rounds = setup, scenario, model.arrivals.rounds
        # A user's code may remember earlier rounds, so only its replications are independent.
        self._by_rounds = self._rounds and not (model.policy.custom or model.protocol)
        self.groups = groups = u.Groups.of(scenario)
        self.stations, self.programs, self.whole = groups.stations, groups.programs, groups.whole
        self.program, self.station = groups.program, groups.station
        self.profits: list[float] = []
        self._first = first
        self._totals: list[tuple[Floats, Floats]] = []
        """The sums over all stations in each replication or group of consecutive rounds, twice: with tasks
        counted by when they arrive, and by when they end."""
        self._stretches = (
            min(math.ceil(_STRETCHES / scenario.replications), scenario.rounds) if self._by_rounds else 0
        )
        self._noted: list[Floats] = []
        """The running totals at the end of each group of rounds, in the replication in progress."""
        self.traffic = RouteSums(setup) if model.forwards else None
        self.runs = RunSums(setup) if model.protocol and model.protocol.task else None
        self.links = Links(setup) if model.uplink else None
        slots = model.slots
        self.upload_parts = slots and UploadParts(setup, slots.link.processing, by_rounds=self._by_rounds)
        self.phases = Phases(scenario, groups) if Phases.fit(scenario, groups) else None
        self.histograms, self.series, self.loads = Histograms(groups), TimeBins(setup), Loads(setup)
        self.usage, self._shared = Usage(setup), SharedStages(setup)
        self.takings, self._ends = Takings(setup), Ends(scenario)
        # In rounds, `_moments` has the finished replications and `_other` the one in progress. In a stream,
        # `_moments` counts offloaded tasks by when they arrive, and `_other` by when they end.
        self._moments, self._other = u.Moments(groups), u.Moments(groups)
        self._waits = np.zeros((a.LAYERS, groups.programs, 2, a.WAITS))
        self._terms = a.RunFacts(
            with_slack(scenario.catalogue.deadline, scenario.duration),
            np.where(scenario.catalogue.drop, scenario.catalogue.deadline, np.inf),
            scenario.device_queues,
            layout.cpu * layout.speedups.peak,
            float(scenario.warmup),
            float(scenario.window[1]),
            0.0 if self._rounds else TIME_BINS / scenario.duration,
            energy=counts_energy(scenario),
            hits=setup.controlled,
            drops=bool(model.drops),
            regret=not model.why_not(Assumption.OFFLOADED_REGRET),
            runs=self.runs is not None,
            energy_weight=float(model.energy_weight.weight if model.energy_weight else 0),
            station_energy=energy_terms(scenario),
            section_step=int(self._by_rounds and not by_replication),
        )
        self.sums = a.Sums(
            current=np.zeros((a.LAYERS, groups.whole + 1, u.SUMS)),
            moments=self._other.values,
            touched=np.zeros(groups.cells + 1, np.int64),
            statuses=np.zeros((groups.stations, len(STATUS_NAMES)), np.int64),
            offloaders=np.zeros(int(layout.counts.max()) + 1 if self._rounds else 0, np.int64),
            waits=np.zeros_like(self._waits),
            series=self.series.current,
            loads=self.usage.by_station,
            devices=self.usage.by_device,
            ordinary=np.zeros((0 if self._rounds else groups.cells, 2, ORDINARY)),
        )
        alone = not (self._rounds or scenario.replications > 1 or scenario.run.precision or first)
        self._batches = Batches(scenario, groups, self._terms.cycles) if alone else None

    def _rows(self, tasks: Records, runs: Runs | None) -> tuple[Records, Floats, Ints]:
        """Returns the records to measure: the tasks, each followed by its runs under a user's protocol. It
        also returns the CPU cycles spent on each record, and a column that is 1 for a run and empty if there
        is no protocol."""
        if self.runs and runs is not None:
            return interleaved(tasks, with_lost_cycles(self._setup, runs), self.runs.add(tasks, runs))
        uneven = self._rounds and (self._terms.drops or self._setup.model.speedup)
        cycles = cycles_given(self._setup, tasks) if uneven else tasks.workload
        return tasks, cycles, np.zeros(0, np.int64)

    def add(self, records: Records, cost: Floats, runs: Runs | None = None) -> None:
        """Adds the next tasks, which in rounds must be whole rounds, with the `runs` of a user's protocol.

        `cost` is what each station pays for its programs in a round. Under a protocol it is ignored, since
        the cost is known only when the replication ends.
        """
        records = with_unknown_energy(self._scenario, records) if self._terms.energy else records
        rows, cycles, is_run = self._rows(records, runs)
        block, start, batches = a.Block._make((*_COLUMNS(rows), cycles, is_run)), 0, self._batches
        cost, at_places = 0 * cost if self._setup.model.protocol else cost, records if runs is None else runs
        while batches and batches.passed < BATCHES and batches.cuts[batches.passed] <= block.arrival[-1]:
            stop = int(np.searchsorted(block.arrival, batches.cuts[batches.passed]))
            self._add(block, start, stop, cost)
            hand_on(self.sums, self._terms)
            batches.cut(self.sums.current)
            start = stop
        while self._stretches and (cut := self._next_stretch()) <= block.round[-1]:
            self._add(block, start, stop := int(np.searchsorted(block.round, cut)), cost)
            self._noted.append(self._other.totals())
            start = stop
        self._add(block, start, len(rows), cost)
        self.loads.add(records, runs)
        self.takings.add(rows, is_run)
        if self._shared.any and not self._changes_on_purpose:
            self._ends.add(self._shared, at_places)
        if self.links:
            self.links.add(records, runs)
        if self.upload_parts:
            self.upload_parts.add(at_places)
        if self.traffic:
            self.traffic.add(at_places)
        if self.phases:
            self.phases.add(block, self._terms.late_after)

    def _next_stretch(self) -> int:
        """Returns the number of the round at which the next group of rounds begins. A replication's rounds
        are cut into nearly equal groups, which are the samples for paired differences between two runs."""
        return -(-(len(self._noted) + 1) * self._scenario.rounds // self._stretches)

    def _add(self, block: a.Block, start: int, stop: int, cost: Floats) -> None:
        unit = (self._first + len(self.profits)) * (self._scenario.rounds if self._terms.section_step else 1)
        if self._batches:
            unit = self._batches.passed
        while (
            start := add_block(self.sums, self.histograms.pages, block, start, stop, unit, cost, self._terms)
        ) < stop:
            self.histograms.grow()

    def _count_busy_time(self, journal: Journal) -> None:
        """Corrects the stations' utilisation and energy in rounds from the busy times that the engine logged
        in `journal`. Under a user's rule for sharing the CPU, the tasks' records do not show how busy it was.
        """
        counted = [self._other(self.station(n), "utilisation")[u.X] for n in range(self.stations)]
        more = self._terms.cycles * journal.busy - counted
        joules = self._terms.station_energy[PER_CYCLE]
        for ratio, added in ("utilisation", more), ("station_energy", joules * more[: len(joules)]):
            for station, amount in enumerate(added):
                for group in self.station(station), self.whole:
                    self._other(group, ratio)[u.X] += amount

    def end_replication(self, journal: Journal) -> None:
        if self._rounds:
            costs = [*journal.acquisitions, math.fsum(journal.acquisitions)]
            for group, cost in enumerate(costs if self._setup.model.protocol else (), self.station(0)):
                profit = self._other(group, "profit")
                profit[u.X] -= cost * profit[u.N]
            if (protocol := self._setup.model.protocol) and protocol.share_cpu:
                self._count_busy_time(journal)
            self.profits.append(float(self._other(self.whole, "profit")[u.X]))
            running, self._noted = [*self._noted, self._other.totals()], []
            self._totals += [(totals, totals) for totals in np.diff(running, axis=0, prepend=0)]
            if not self._by_rounds:
                self._other.merge_units()
            self._moments.values += self._other.values
            self._other.values[:] = 0
        else:
            self._end_stream(journal)
        self.histograms.end_replication()
        self.takings.end_replication(journal.acquisitions)
        if self.runs:
            self.runs.end_replication()
        if self.links:
            self.links.end_replication()
        if self.upload_parts:
            self.upload_parts.end_replication()
        if self.traffic:
            self.traffic.end_replication(journal)
        self._waits += self.sums.waits
        self.sums.waits[:] = 0
        self._reconsider()

    def __getstate__(self) -> dict[str, Any]:
        """Leaves the setup out of a pickle, so the copy is good only for passing to `absorb`."""
        behind = ("_setup", "_scenario", "_shared")
        return {name: value for name, value in vars(self).items() if name not in behind}

    def absorb(self, other: "Tally") -> None:
        """Merges in a stream's next replication, which is the only one that `other` has measured. The result
        is as if this tally had measured it."""
        self.profits += other.profits
        self._totals += other._totals
        self._moments.values += other._moments.values
        self._other.values += other._other.values
        self._waits += other._waits
        self.sums.statuses[:] += other.sums.statuses
        self.histograms.absorb(other.histograms)
        self.series.absorb(other.series)
        self.loads.absorb(other.loads)
        self.usage.absorb(other.usage)
        self.takings.absorb(other.takings)
        self._ends.absorb(other._ends)
        if self.runs and other.runs:
            self.runs.absorb(other.runs)
        if self.links and other.links:
            self.links.absorb(other.links)
        if self.upload_parts and other.upload_parts:
            self.upload_parts.absorb(other.upload_parts)
        if self.traffic and other.traffic:
            self.traffic.absorb(other.traffic)
        if self.phases and other.phases:
            self.phases.absorb(other.phases)
        self._reconsider()

    def _reconsider(self) -> None:
        for conclusion in ("by_ends", "_soundness", "_bursts"):
            vars(self).pop(conclusion, None)

    def _end_stream(self, journal: Journal) -> None:
        scenario, current, cycles = self._scenario, self.sums.current, self._terms.cycles
        hand_on(self.sums, self._terms)
        while self._batches and self._batches.passed <= BATCHES:
            self._batches.cut(current)
        stations, span = current[a.INSIDE, self.station(0) : self.whole], scenario.duration - scenario.warmup
        if scenario.window[1] == math.inf:
            span = max(span, float(stations[:, u.LAST_FINISH].max()), *journal.busy)
        # A stream's utilisation is its CPUs' busy time, which also counts tasks that outlast the window.
        stations[:, u.WORK_DONE], cost = cycles * journal.busy, np.array(journal.acquisitions)
        stations[:, u.UPLINK_BUSY], stations[:, u.DOWNLINK_BUSY] = (
            journal.band_busy or 0,
            journal.downlink_busy or 0,
        )
        stations[:, u.STATION_ENERGY] = stream_energy(scenario, journal, scenario.warmup + span)
        self.profits.append(float((stations[:, u.PROFIT] - cost).sum()))
        current[a.LATE :] += current[a.INSIDE]
        arrived = self._moments.fold(current[a.LATE], cost, cycles, span)
        ended = self._other.fold(current[a.EARLY], cost, cycles, span)
        self._totals.append((arrived, ended))
        if self.phases:
            self.phases.end_replication()
        current[a.INSIDE], self.sums.touched[0] = 0, 0
        self.series.end_replication()
        self.loads.end_replication()
        self.usage.end_replication()
        self._ends.end_replication()

    @property
    def _changes_on_purpose(self) -> bool:
        return bool(self._scenario.changes) or self._setup.controlled

    @cached_property
    def _soundness(self) -> Soundness:
        if not self._batches:
            return Soundness()
        waits = self._waits[a.INSIDE] + self._waits[a.LATE]
        return soundness(self._setup, self._moments, self.series, self.loads, waits, self._ends.times)

    @property
    def no_batches(self) -> str | None:
        """The reason why a stream's only replication cannot use batch means. None if it can, or if the run
        does not need them."""
        return self._soundness.obstacle

    @property
    def widening(self) -> float:
        """The factor by which batch means' intervals are wider than Student's; 1 without batches."""
        return self._soundness.widening

    @property
    def unit(self) -> Literal["round", "replication", "batch"]:
        """What the confidence intervals treat as independent samples: rounds, replications or batches."""
        return "round" if self._by_rounds else "batch" if self.batches else "replication"

    @property
    def unit_count(self) -> int:
        """The number of independent rounds, replications or batches."""
        return self.count(self.whole, "profit") if self._by_rounds else self.batches or len(self.profits)

    @property
    def batches(self) -> int | None:
        """The number of batches behind the intervals, or None if the intervals do not come from batch
        means."""
        return BATCHES if self._batches and not self.no_batches else None

    def edge_effects(self) -> tuple[float, float, float]:
        """Estimates how much a stream's finite length biases its mean delays. Returns three fractions of the
        mean: the bias from starting with empty queues, the bias from the run's end, and the threshold below
        which a bias is negligible.

        The end lowers delays because the last tasks compete with no later arrivals.
        """
        sample, anywhere = (
            self._sample(self._moments, self.whole, ratio) for ratio in ("edge_delay", "delay")
        )
        if self._rounds or anywhere is None or not anywhere.mean:
            return 0.0, 0.0, 0.0
        start, end = self._ends.effects()
        if sample and sample.mean:
            total = sample.mean * sample.size
            contention = 1 - float((self.usage.work / self._scenario.layout.cpu).sum()) / total
            start = max(start, self.usage.past_warmup / total)
            end = max(end, contention * self.usage.past_end / total)
        else:
            sample = anywhere
        return start, end, 0.02 if sample.error is None else min(max(sample.error / sample.mean, 0.002), 0.05)

    @cached_property
    def by_ends(self) -> bool:
        """Whether the means are over the offloaded tasks that end in the measured time (from the warm-up to
        the duration), and not over those that arrive in it.

        In a steady state both choices have the same expectation. But the last tasks to arrive compete with no
        later ones, so their delays are too low. Tasks are therefore counted by their ends if the stream is
        stable and that bias is both notable and larger than the bias from the empty start.
        """
        if self._rounds or self._changes_on_purpose:
            return False
        start, end, negligible = self.edge_effects()
        stable = self._setup.model.arrivals.closed or self.loads.stable
        return bool(stable and end > max(start, negligible))

    def moments(self, group: int, ratio: str) -> Floats:
        if self._rounds:
            return self._moments(group, ratio) + self._other(group, ratio)
        return (self._other if self.by_ends else self._moments)(group, ratio)

    def cells_in_use(self) -> Bools:
        """Returns, by station and program, whether any task counts in a mean of that pair."""
        rows = self.groups.cells * len(u.PROGRAM_RATIOS)
        counted = (self._moments.values[:rows, u.N] != 0) | (self._other.values[:rows, u.N] != 0)
        return np.asarray(counted.reshape(self.stations, self.programs, -1).any(axis=2))

    def count(self, group: int, ratio: str) -> int:
        """Returns the denominator, usually a number of tasks, of the mean that `ratio` names, such as
        "delay". `group` is the number of a program, a station, a pair of those, or the whole run."""
        return int(self.moments(group, ratio)[u.N])

    def counts(self, ratio: str) -> Ints:
        """Returns the denominator, usually a number of tasks, of the mean that `ratio` names, for each
        program over all stations."""
        return np.array([self.count(self.program(program), ratio) for program in range(self.programs)])

    def total(self, group: int, ratio: str) -> float:
        """Returns the numerator of the mean that `ratio` names, such as the sum of the tasks' delays. `group`
        is the number of a program, a station, a pair of those, or the whole run."""
        return float(self.moments(group, ratio)[u.X])

    def sample(self, group: int, ratio: str) -> Sample | None:
        """Returns the mean that `ratio` names, such as "delay", for a `group` of tasks such as one program's,
        with its standard error over rounds, replications or batches. None if there is nothing to average."""
        return self._sample(self.moments, group, ratio)

    def _sample(self, moments: u.Lookup, group: int, ratio: str) -> Sample | None:
        sample = sample_of(moments(group, ratio))
        if sample is None or not self._batches or self.no_batches:
            return sample
        if (
            (batched := sample_of(self._batches.moments(group, ratio))) is None
            or batched.error is None
            or ratio.endswith("link_use")
        ):
            return sample
        # Profit and energy are totals over a replication, warm-up included, so a batch's error is scaled up.
        scenario = self._scenario
        total = BATCHES * math.sqrt(scenario.duration / (scenario.duration - scenario.warmup))
        error = self.widening * batched.error * (total if ratio in ("profit", "station_energy") else 1)
        return batched._replace(mean=sample.mean, size=sample.size, error=error)

    def units(self, ratio: str) -> Units:
        """Returns the numerator and denominator of the mean that `ratio` names, such as "delay", over all
        stations, in each replication, batch or group of consecutive rounds."""
        if self._batches and self.batches and ratio not in u.STATION_RATIOS:
            return Units(*u.split(self._batches.totals, ratio))
        return Units(*u.split([totals[self.by_ends] for totals in self._totals], ratio))

    @cached_property
    def _bursts(self) -> dict[str, Floats]:
        return bursts_of(self._setup, self.loads, self.histograms.variances(self._layer), self.sample)

    def burst(self, program: int) -> float:
        """How many of a program's tasks are likely to miss their deadlines together."""
        return float(self._bursts["missed"][program])

    def share(self, ratio: str, program: int | None = None, station: int | None = None) -> Estimate | None:
        """Estimates the share of tasks that missed their deadline (`ratio` is "missed") or were dropped
        ("dropped"). It is for one `program`, at one `station` or at all, or for the whole run if `program` is
        None."""
        bursts = self._bursts[ratio]
        group = self.whole if program is None else self.program(program, station)
        burst = float(bursts.sum() if program is None else bursts[program])
        return share_interval(self.sample(group, ratio), clustered=True, burst=burst)

    @property
    def _layer(self) -> int:
        return a.EARLY if self.by_ends else a.LATE

    def quantiles(self, levels: Floats, pools: Ints) -> Quantiles:
        """Returns the percentiles of delay at the probabilities in `levels`, for groups (pools) of tasks.
        `pools` has the pool of each program, or of each pair of station and program, with -1 to leave it
        out."""
        quantiles = self.histograms.quantiles(levels, self._layer, pools, self.widening)
        unknown = np.full_like(quantiles.value, np.nan)
        return quantiles._replace(low=unknown, high=unknown) if self.no_batches else quantiles

    def percentile(self, level: float) -> Estimate | None:
        """Estimates the quantile of the end-to-end delay at the probability `level`, such as 0.95, over all
        programs' tasks that finished."""
        ends = self.quantiles(np.array([level]), np.zeros(1, np.int64))
        value, low, high = (number(end[0, 1, 0]) for end in ends)
        if self.count(self.whole, "delay") < FEWEST_TASKS:
            low = high = None
        return None if value is None else {"mean": value, "low": low, "high": high}

    def percentile_units(self, level: float) -> Units:
        """Expresses a percentile of the end-to-end delay as a ratio of sums over independent samples, for a
        paired comparison with another run of the same tasks. See `Histograms.percentile_units`."""
        return self.histograms.percentile_units(level, self._layer)

    @property
    def waits(self) -> Floats:
        """The total time that finished tasks spent in the stages that most tasks skip, such as waiting for a
        channel. It is indexed by program, whether the task was offloaded, and stage."""
        waits: Floats = self._waits[a.INSIDE] + self._waits[self._layer]
        return waits
