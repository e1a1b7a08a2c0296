"""The metrics that a user's protocol records.

A protocol's values may depend on one another in any way, so only whole replications are independent.
"""

import math
from collections.abc import Iterable

import numpy as np

from mecnet.analysis.measure.estimates import Estimate, Sample, interval, share_interval
from mecnet.analysis.measure.paired import Units
from mecnet.model.setup import Reading
from mecnet.scenario.model import Scenario


class MetricEstimate(Estimate):
    """The estimated mean of a protocol's metric. `count` is the number of values recorded, and `replications`
    the number of replications that recorded any."""

    count: int
    replications: int


class Metrics:
    """Keeps the sum and count of each metric of a user's protocol, for each replication. Only values recorded
    between the warm-up and the duration count."""

    def __init__(self, scenario: Scenario) -> None:
        self._window = scenario.window
        self._current: dict[str, list[float]] = {}
        self._replications: list[dict[str, list[float]]] = []
        self._graded: set[str] = set()
        """The metrics that had a value other than 0 and 1."""

    def add(self, readings: Iterable[Reading]) -> None:
        warmup, end = self._window
        for _, time, name, value in readings:
            sums = self._current.setdefault(name, [0.0, 0.0])
            if warmup <= time <= end:
                sums[0] += value
                sums[1] += 1
                if value not in (0, 1):
                    self._graded.add(name)

    def end_replication(self) -> None:
        self._replications.append(self._current)
        self._current = {}

    def absorb(self, other: "Metrics") -> None:
        self._replications += other._replications
        self._graded |= other._graded

    def units(self, name: str) -> Units:
        """Returns a metric's sum and count in each replication, which are 0 where it was not recorded."""
        return Units(*np.array([sums.get(name, [0.0, 0.0]) for sums in self._replications]).T)

    def _estimate(self, name: str) -> MetricEstimate | None:
        totals, counts = self.units(name)
        size, units = float(counts.sum()), int(np.count_nonzero(counts))
        if not size or not math.isfinite(mean := sum(totals.tolist()) / size):
            return None
        # Moments would lose the spread of values that lie far from 0, such as readings of a clock.
        spread = math.hypot(*(totals - mean * counts))
        sample = Sample(
            mean, size, spread * math.sqrt(units / (units - 1)) / size if units > 1 else None, units
        )
        estimate = interval(sample, least=-math.inf) if name in self._graded else share_interval(sample)
        assert estimate is not None
        return {**estimate, "count": int(size), "replications": units}

    def summary(self) -> dict[str, MetricEstimate | None]:
        """Estimates the mean of each metric. A metric with only 0s and 1s is treated as a probability, so its
        interval allows for an outcome that was never seen."""
        return {name: self._estimate(name) for name in sorted(set().union(*self._replications))}
