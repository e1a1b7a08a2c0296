"""Sums the work of each station in a stream, and the use of each device's CPU and transmitter. The compiled
loop in `accumulate.py` fills the arrays."""

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.arrays import Floats
from mecnet.model.setup import Setup


class Usage:
    """Sums the stations' work. If devices have no queues, it also counts how often a device's tasks
    overlap."""

    def __init__(self, setup: Setup) -> None:
        scenario = setup.scenario
        # In rounds and in a closed stream a device has one task at a time.
        devices = len(scenario.layout.home) * setup.model.arrivals.open
        self.by_station, self._totals = np.zeros((2, len(scenario.layout.names), a.LOADS))
        self.by_device, self._usage = np.zeros((devices, 2, a.USAGE)), np.zeros((2, a.USAGE))
        self._span = scenario.duration - scenario.warmup

    def end_replication(self) -> None:
        self._totals += self.by_station
        self._usage += self.by_device.sum(axis=0)
        self.by_station[:], self.by_device[:] = 0, 0

    def absorb(self, other: "Usage") -> None:
        self._totals += other._totals
        self._usage += other._usage

    @property
    def uses(self) -> Floats:
        return self._usage[:, a.USES]

    @property
    def overlaps(self) -> Floats:
        return self._usage[:, a.OVERLAPS]

    @property
    def work(self) -> Floats:
        """The cycles that each station served for tasks that arrived after the warm-up, over all
        replications."""
        return self._totals[:, a.WORK]

    @property
    def past_end(self) -> float:
        """The seconds that tasks spent at stations' CPUs after the run's duration had ended, summed over the
        tasks that arrived after the warm-up."""
        return float(self._totals[:, a.PAST_END].sum())

    @property
    def past_warmup(self) -> float:
        """Estimates the seconds of edge delay, summed over the tasks after the warm-up, that are missing
        because the run started empty. In a steady state, tasks from before time 0 would still be at the CPU;
        the estimate comes from the tasks whose delay is longer than the warm-up."""
        return float(self._totals[:, a.PAST_WARMUP].sum()) / self._span
