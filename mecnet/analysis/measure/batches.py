"""Batch means: intervals for a stream's only replication, from equal stretches of its window."""

import math
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure import units as u
from mecnet.analysis.measure.loads import Loads
from mecnet.analysis.measure.resources import ON_DEVICES, SHARED
from mecnet.analysis.measure.series import TIME_BINS, TimeBins
from mecnet.arrays import Floats
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import Constant
from mecnet.scenario.model import Scenario

BATCHES = 16
_FEWEST_TASKS = 20 * BATCHES
_MOST_CORRELATION = 0.35
# A batch must last so many relaxation times of the slowest queue, at the load that was measured.
_RELAXATIONS = 8


class Batches:
    """`cuts` are the times at which the warm-up and each batch but the last end."""

    def __init__(self, scenario: Scenario, groups: u.Groups, cycles: Floats) -> None:
        self._cycles, self._length = cycles, (scenario.duration - scenario.warmup) / BATCHES
        self.cuts = [scenario.warmup + number * self._length for number in range(BATCHES)]
        self.moments, self.passed = u.Moments(groups), 0
        self.totals: list[Floats] = []
        self._before = np.zeros((groups.whole + 1, u.SUMS))

    def cut(self, current: Floats) -> None:
        """Ends a batch, given the replication's sums so far."""
        now = current[a.INSIDE] + current[a.LATE]
        if self.passed:
            batch = now - self._before
            batch[:, u.SEEN] = now[:, u.SEEN]
            self.totals.append(self.moments.fold(batch, 0 * self._cycles, self._cycles, self._length))
        self._before, self.passed = now, self.passed + 1


def _traits_drawn(setup: Setup) -> bool:
    """Whether a stream's devices keep a CPU, place, shadowing or power that each replication draws anew."""
    scenario, uplink = setup.scenario, setup.model.uplink
    drawn: list[object] = [None if scenario.lists_every("cpu") else scenario.device_cpu]
    if uplink and (radio := uplink.link).rate is None:
        placed = scenario.layout.distance is not None or setup.model.mobility
        if radio.shadowing or not (placed or isinstance(radio.distance, Constant)):
            return True
        drawn.append(radio.power)
    return any(not isinstance(value, Constant | float | None) for value in drawn)


class Soundness(NamedTuple):
    """The `obstacle` to batch means, if there is one, or else the factor that widens their intervals."""

    obstacle: str | None = None
    widening: float = 1.0


def _time_to_settle_if_bounded(groups: u.Groups, moments: u.Moments) -> float:
    """Returns about the relaxation time of the slowest CPU that sheds tasks, whose work `Loads` leaves out.

    A bound that is seldom reached leaves M/M/1's time. Each loss shortens it: with K places at a load of 1,
    this gives K²/4 task times, where the true time is about K²/10.
    """

    def mean(group: int, ratio: str) -> float:
        sums = moments(group, ratio)
        return float(sums[u.X] / sums[u.N]) if sums[u.N] else 0.0

    slowest, dropped = 0.0, mean(groups.whole, "dropped")
    for station in map(groups.station, range(groups.stations)):
        busy, finished = min(mean(station, "utilisation"), 1.0), mean(station, "throughput")
        slack = 1 - math.sqrt(busy) + 1.5 * (dropped + mean(station, "refused"))
        slowest = max(slowest, busy / finished / max(slack, 1e-6) ** 2 if finished else 0.0)
    return slowest


def soundness(setup: Setup, moments: u.Moments, series: TimeBins, loads: Loads) -> Soundness:
    """Judges whether a replication's batches are independent samples of one steady stream.

    Three of the tests look at the run's own data. Where few runs pass them, those that do are the unusually
    calm ones, whose means are low and whose batches agree too well. Such a run passes narrowly, so intervals
    are widened by 1 + 2r⁴, where r ≤ 1 is the closest ratio of a test's figure to its limit.
    """
    scenario, model, groups = setup.scenario, setup.model, u.Groups.of(setup.scenario)
    tasks = int(moments(groups.whole, "offload_probability")[u.N])
    if model.events or model.control:
        return Soundness("events or a controller change the stream as it runs")
    if setup.policy is not None:
        return Soundness("your own policy may remember earlier batches")
    out_of_step = model.arrivals.period and not model.arrivals.aligned and len(scenario.layout.home) > 1
    if _traits_drawn(setup) or out_of_step:
        return Soundness(
            "devices keep what is drawn for them, such as their CPU or place, for a whole replication"
        )
    if any(loads.overloaded(kind).any() for kind in SHARED + ON_DEVICES):
        return Soundness("an overloaded queue has no steady state")
    if tasks < _FEWEST_TASKS:
        return Soundness(f"it has fewer than {_FEWEST_TASKS} tasks after the warm-up")
    if scenario.warmup > scenario.duration * (1 - 3 * BATCHES / TIME_BINS):
        return Soundness("most of it is warm-up")
    if (correlation := series.correlation()) > _MOST_CORRELATION:
        return Soundness(
            f"its load or delays vary too slowly for its length (a correlation of {correlation:.2f})"
        )
    # A run that happens to have no long busy period passes that test, and its means are low.
    needed, window = 0.0, scenario.duration - scenario.warmup
    if model.arrivals.poisson or model.arrivals.traced:
        slowest = loads.time_to_settle(SHARED + ON_DEVICES, scenario.warmup, scenario.duration)
        if model.drops or model.admission:
            slowest = max(slowest, _time_to_settle_if_bounded(groups, moments))
        needed = BATCHES * _RELAXATIONS * slowest
    if needed > window:
        return Soundness(
            f"its queues vary too slowly for its length, and need about {needed:.2g} s after the warm-up"
        )
    closest = max(_FEWEST_TASKS / tasks, correlation / _MOST_CORRELATION, needed / window)
    return Soundness(None, 1 + 2 * closest**4)
