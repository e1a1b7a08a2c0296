"""All that is kept of a run's records as they pass."""

import math
from collections import Counter

import numpy as np

from mecnet.emulation.records import EDGE, Records
from mecnet.emulation.setup import Journal, Setup
from mecnet.statistics.regret import RoundRegret, StreamRegret
from mecnet.statistics.tally import Tally


class Measurements:
    """`example` is the offloaded tasks of one round at one station, and `journal` the first replication's."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.tally = setup, Tally(setup)
        self.regret = RoundRegret(setup) if setup.scenario.process == "rounds" else StreamRegret(setup)
        self.journal: Journal | None = None
        self.example: Records | None = None
        self.counts: Counter[str] = Counter()
        self.acquisitions = 0.0
        self._starts = (math.inf, -math.inf)

    @property
    def replications(self) -> int:
        return len(self.tally.profits)

    @property
    def simultaneous(self) -> bool:
        """Whether all the offloaded tasks of every round joined the CPU at once."""
        return 0 <= self._starts[1] <= self._starts[0] * (1 + 1e-9)

    def add(self, records: Records, journal: Journal) -> None:
        if not len(records):
            return
        self.tally.add(records, np.array(journal.acquisitions))
        self.regret.add(records)
        if self.setup.scenario.process == "rounds" and (edge := records.status == EDGE).any():
            starts = (records.channel_wait + records.upload_time)[edge]
            self._starts = (min(self._starts[0], starts.min()), max(self._starts[1], starts.max()))
            if self.example is None:
                self.example = _typical_round(records.take(edge))

    def end_replication(self, journal: Journal) -> None:
        self.tally.end_replication(journal)
        self.regret.end_replication()
        self.acquisitions += math.fsum(journal.acquisitions)
        self.counts += journal.counts
        self.journal = self.journal or journal


def _typical_round(offloaded: Records) -> Records:
    """At the busiest station, a round with the median number of offloaders."""
    own = offloaded.take(offloaded.station == np.bincount(offloaded.station).argmax())
    rounds, m = np.unique(own.round, return_counts=True)
    return own.take(own.round == rounds[np.argsort(m, kind="stable")[len(m) // 2]])
