"""Collects everything that is measured from a run's records, block by block, before they are discarded."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.first_tasks import FirstTasks
from mecnet.analysis.measure.metrics import Metrics
from mecnet.analysis.measure.regret import RoundRegret, StreamRegret
from mecnet.analysis.measure.tally import Tally
from mecnet.arrays import Floats
from mecnet.model.records import EDGE, Records, Runs
from mecnet.model.setup import Journal, Setup


class Part(NamedTuple):
    """One replication's measurements, as a worker process sends them back. The `Setup` is left out."""

    tally: Tally
    regret: list[Floats]
    metrics: Metrics
    first_tasks: FirstTasks
    journal: Journal


class Measurements:
    """Measures a run: its running sums (`tally`), its regret, and the single tasks that figures show.

    `example` holds the offloaded tasks of one round at one station, and `journal` logs what happened at the
    stations in the first replication. One replication of a stream can be measured separately, with its number
    as `first`, and merged with `absorb`.
    """

    def __init__(self, setup: Setup, first: int = 0, *, by_replication: bool = False) -> None:
        self.setup, self.tally = setup, Tally(setup, first, by_replication=by_replication)
        self.metrics, self.first_tasks = Metrics(setup.scenario), FirstTasks()
        self.regret = RoundRegret(setup) if setup.model.arrivals.rounds else StreamRegret(setup, first)
        self.journal: Journal | None = None
        self.example: Records | None = None
        self.counts: Counter[str] = Counter()
        self.unawaited: Counter[str] = Counter()
        self.acquisitions = self.message_bits = self.message_energy = 0.0
        self._starts = (math.inf, -math.inf)

    @property
    def replications(self) -> int:
        return len(self.tally.profits)

    @property
    def simultaneous(self) -> bool:
        """Whether the time from a round's start until an offloaded task joined its CPU was the same for all
        tasks, in all rounds and at all stations."""
        return 0 <= self._starts[1] <= self._starts[0] * (1 + 1e-9)

    def add(self, records: Records, journal: Journal) -> None:
        """Adds the next block of tasks. `journal` logs what else happened during the block, such as a
        protocol's runs and metrics."""
        self.metrics.add(journal.metrics)
        if not len(records):
            return
        runs = Runs.join(journal.runs) if self.tally.runs else None
        self.tally.add(records, np.array(journal.acquisitions), runs)
        self.regret.add(records)
        if self.journal is None and self.setup.model.protocol:
            self.first_tasks.add(records, runs)
        if runs is None and self.setup.model.arrivals.rounds and (edge := records.status == EDGE).any():
            starts = (records.channel_wait + records.upload_time + records.way_there)[edge]
            self._starts = (min(self._starts[0], starts.min()), max(self._starts[1], starts.max()))
            if self.example is None:
                self.example = _typical_round(records.take(edge))

    def end_replication(self, journal: Journal) -> None:
        self.tally.end_replication(journal)
        self.regret.end_replication()
        self.metrics.end_replication()
        self._note(journal)

    def part(self) -> Part:
        """Returns the measurements of a stream's single replication, for `absorb` of another
        `Measurements`."""
        assert self.journal is not None and self.replications == 1
        return Part(self.tally, self.regret.units, self.metrics, self.first_tasks, self.journal)

    def absorb(self, part: Part) -> None:
        """Merges in a stream's next replication, which was measured separately. The result is the same, bit
        for bit, as if this object had measured that replication."""
        self.tally.absorb(part.tally)
        self.metrics.absorb(part.metrics)
        self.first_tasks = self.first_tasks if self.journal else part.first_tasks
        units = self.regret.units + part.regret
        self.regret = StreamRegret(self.setup, self.replications)
        self.regret.units = units
        self._note(part.journal)

    def _note(self, journal: Journal) -> None:
        self.acquisitions += math.fsum(journal.acquisitions)
        self.counts += journal.counts
        self.unawaited += journal.unawaited
        self.message_bits += journal.message_bits
        self.message_energy += journal.message_energy
        self.journal = self.journal or journal


def _typical_round(offloaded: Records) -> Records:
    """Returns the tasks of a round that has the median number of offloaders, at the busiest station."""
    tasks = offloaded.take(offloaded.station == np.bincount(offloaded.station).argmax())
    rounds, m = np.unique(tasks.round, return_counts=True)
    return tasks.take(tasks.round == rounds[np.argsort(m, kind="stable")[len(m) // 2]])
