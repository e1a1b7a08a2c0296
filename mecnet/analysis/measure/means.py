"""Chooses the kind of confidence interval that suits each of a run's means."""

import math

from mecnet.analysis.measure.estimates import Estimate, Sample, interval, skewed_interval
from mecnet.analysis.measure.tails import tails_of, unbounded
from mecnet.analysis.measure.tally import Tally
from mecnet.model.setup import Setup


def profit_of(tally: Tally, station: int | None = None) -> Estimate | None:
    """Estimates a station's profit, or that of all, per round or per replication of a stream."""
    return interval(tally.sample(tally.station(station), "profit"), least=-math.inf)


def per_task(sample: Sample | None, *, least: float = 0.0, infinite: bool = False) -> Estimate | None:
    """Returns a mean per task with Student's 95% interval, whose lower end is at least `least`. There is no
    interval if the tasks are too few, or if the true mean is known to be `infinite`."""
    return interval(sample, tasks=0 if infinite or not sample else sample.size, least=least)


class Means:
    """Estimates programs' mean delays, allowing for those that have a heavy tail or an infinite mean."""

    def __init__(self, setup: Setup) -> None:
        self.unbounded, self.tails = unbounded(setup), tails_of(setup)

    def infinite(self, program: int, ratio: str) -> bool:
        which = {"delay": self.unbounded.delay, "uplink_delay": self.unbounded.upload}
        return ratio in which and bool(which[ratio][program])

    def delay(self, sample: Sample | None, program: int, ratio: str) -> Estimate | None:
        """Estimates a program's mean of the delay that `ratio` names, such as "edge_delay", with an interval
        that allows for a heavy tail."""
        infinite, tail = self.infinite(program, ratio), self.tails[ratio]
        if sample and not infinite and sample.size < tail.needed[program]:
            return skewed_interval(sample, float(tail.variation[program]))
        return per_task(sample, infinite=infinite)
