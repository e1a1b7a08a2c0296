"""Batch means, which give confidence intervals to a stream that has only one replication.

The time after the warm-up is cut into equal batches, which are treated as independent samples.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure import units as u
from mecnet.analysis.measure.energy import PER_CYCLE, energy_terms
from mecnet.analysis.measure.loads import Loads
from mecnet.analysis.measure.resources import ON_DEVICES, SHARED
from mecnet.analysis.measure.series import TIME_BINS, TimeBins
from mecnet.arrays import Floats
from mecnet.digits import rounded
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import Constant
from mecnet.scenario.model import Scenario

BATCHES = 16
_FEWEST_TASKS = 20 * BATCHES
_MOST_CORRELATION = 0.35
# A batch must last this many relaxation times of the slowest queue, at the measured load.
_RELAXATIONS = 8


class Batches:
    """Keeps the sums for the method of batch means, which cuts a stream's only replication into intervals of
    time. `cuts` has the batches' start times."""

    def __init__(self, scenario: Scenario, groups: u.Groups, cycles: Floats) -> None:
        self._cycles, self._length = cycles, (scenario.duration - scenario.warmup) / BATCHES
        self.cuts = [scenario.warmup + number * self._length for number in range(BATCHES)]
        self.moments, self.passed = u.Moments(groups), 0
        self.totals: list[Floats] = []
        self._per_cycle = energy_terms(scenario)[PER_CYCLE]
        self._before = np.zeros((groups.whole + 1, u.SUMS))

    def cut(self, current: Floats) -> None:
        """Marks a boundary between batches, given the replication's `current` sums. The first call, at the
        end of the warm-up, starts the first batch. Each later call adds the sums since the previous call as
        one sample."""
        now = current[a.INSIDE] + current[a.LATE]
        if self.passed:
            batch = now - self._before
            batch[:, u.SEEN] = now[:, u.SEEN]
            # Idle power is the same in every batch, so only the energy of the work affects the interval.
            stations = batch[len(batch) - 1 - len(self._per_cycle) : -1]
            stations[:, u.STATION_ENERGY] = self._per_cycle * stations[:, u.WORK_DONE]
            self.totals.append(self.moments.fold(batch, 0 * self._cycles, self._cycles, self._length))
        self._before, self.passed = now, self.passed + 1


def _traits_drawn(setup: Setup) -> bool:
    """Whether a stream's devices have a CPU speed, position, shadowing, power or slot offset that is drawn
    once for each replication. The batches of one replication cannot show how those vary."""
    scenario, uplink = setup.scenario, setup.model.uplink
    drawn: list[object] = [None if scenario.lists_every("cpu") else scenario.device_cpu]
    if uplink and (radio := uplink.link).rate is None:
        placed = scenario.layout.distance is not None or setup.model.mobility
        if radio.shadowing or not (placed or isinstance(radio.distance, Constant)):
            return True
        drawn.append(radio.power)
    if (slots := setup.model.slots) and not isinstance(slots.link.offset, Constant):
        return True
    return any(not isinstance(value, Constant | float | None) for value in drawn)


class Soundness(NamedTuple):
    """Whether batch means may be used. `obstacle` says why not; if it is None, `widening` is the factor by
    which to widen their intervals."""

    obstacle: str | None = None
    widening: float = 1.0


class _Queue(NamedTuple):
    """A queue as a run measured it: the seconds that a task takes alone, the load, and the share of tasks
    that were dropped or turned away."""

    task_time: float
    load: float
    lost: float


def _queues(groups: u.Groups, moments: u.Moments, waits: Floats, shared: Floats) -> Iterator[_Queue]:
    """Describes a run's queues from its measurements, so that their relaxation times can be estimated. It
    yields one queue for each station's CPU, and one average queue for each other stage, such as the uplink.

    Those other stages' loads are inferred from M/M/1, as ρ = 1 - (time alone)/(measured time). `waits` has
    the seconds spent by program, whether offloaded, and stage. `shared` has, for each shared band, link or
    cloud, the seconds spent there and those needed with no other task present.
    """

    def mean(group: int, ratio: str) -> float:
        sums = moments(group, ratio)
        return float(sums[u.X] / sums[u.N]) if sums[u.N] else 0.0

    dropped = mean(groups.whole, "dropped")
    for station in map(groups.station, range(groups.stations)):
        busy, finished = min(mean(station, "utilisation"), 1.0), mean(station, "throughput")
        if busy and finished:
            yield _Queue(busy / finished, busy, dropped + mean(station, "refused"))
    (delay, finished), (uplink, uploaded), (edge, _), (for_band, _) = (
        moments(groups.whole, ratio)[[u.X, u.N]].tolist()
        for ratio in ("delay", "uplink_delay", "edge_delay", "uplink_wait")
    )
    for_cpu, for_transmitter = waits[:, :, a.DEVICE_WAIT].sum(axis=0)
    upload = uplink - for_band
    local = delay - upload - edge - waits.sum()
    stages = [(local + for_cpu, local, finished - uploaded), (uplink + for_transmitter, upload, uploaded)]
    for time, alone, tasks in [*stages, *((*times, uploaded) for times in shared)]:
        if tasks and time > alone > 0:
            yield _Queue(alone / tasks, 1 - alone / time, dropped + mean(groups.whole, "refused"))


def _random_share(setup: Setup, loads: Loads, kind: str) -> float:
    """Returns the variance of the work that periodic arrivals bring to a kind of resource, over the variance
    that Poisson arrivals would bring. It is 1 unless arrivals are periodic."""
    scenario, period, marked = setup.scenario, setup.model.arrivals.period, loads.resources.of(kind)
    if not period or not (squares := loads.squares[:, marked].sum()):
        return 1.0
    ticks = len(scenario.layout.home) * scenario.duration / period
    return max(1 - float(loads.work[:, marked].sum() ** 2 / (ticks * squares)), 0.0)


def _time_to_settle(setup: Setup, loads: Loads, queues: Iterable[_Queue]) -> float:
    """Estimates the relaxation time of the slowest queue, in seconds, which sets how long a batch must be.

    Unbounded queues' times come from `loads`. `queues` describes those bounded by drops, admission or a
    closed stream, and for these a heuristic is used: the relaxation time of M/M/1, shortened as the share of
    lost tasks grows. The heuristic errs on the long side: for a queue with room for K tasks at a load of 1,
    it gives K²/4 service times, where the truth is about K²/10. In a closed stream, the rate of relaxation
    also gains 1/(mean think time).
    """
    model, window = setup.model, (setup.scenario.warmup, setup.scenario.duration)
    times = [
        loads.time_to_settle((kind,), *window) * _random_share(setup, loads, kind)
        for kind in SHARED + ON_DEVICES
    ]
    if not model.arrivals.period and (model.drops or model.admission or model.arrivals.closed):
        thinking = model.arrivals.think_time
        forgetting = 1 / max(thinking.mean if thinking else math.inf, 1e-12)
        for task_time, load, lost in queues:
            times.append(1 / (max(1 - math.sqrt(load) + 1.5 * lost, 1e-6) ** 2 / task_time + forgetting))
    return max(times)


def soundness(
    setup: Setup, moments: u.Moments, series: TimeBins, loads: Loads, waits: Floats, shared: Floats
) -> Soundness:
    """Decides whether batch means are valid for a replication, which needs its batches to be independent
    samples of one steady state. Returns the reason if they are not, and otherwise a factor by which to widen
    the confidence intervals.

    Three checks use the run's own data: its number of tasks, its autocorrelation and its relaxation time.
    That causes a selection bias near their limits, where only unusually calm runs pass, with low means and
    too little variance. The factor makes up for it. It is 1 + 2r⁴, where r ≤ 1 says how near the closest
    check came to failing.
    """
    scenario, model, groups = setup.scenario, setup.model, u.Groups.of(setup.scenario)
    tasks = int(moments(groups.whole, "offload_probability")[u.N])
    if model.events or model.control:
        return Soundness("events or a controller change the stream as it runs")
    if model.policy.custom or model.protocol:
        return Soundness(
            f"your own {'protocol' if model.protocol else 'policy'} may remember earlier batches"
        )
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
    # A run that by chance has no long busy period passes the test of correlation, and its means are too low.
    slowest = _time_to_settle(setup, loads, _queues(groups, moments, waits, shared))
    needed, window = BATCHES * _RELAXATIONS * slowest, scenario.duration - scenario.warmup
    if needed > window:
        return Soundness(
            "its queues vary too slowly for its length, "
            f"and need about {rounded(needed, 2)} s after the warm-up"
        )
    closest = max(_FEWEST_TASKS / tasks, correlation / _MOST_CORRELATION, needed / window)
    return Soundness(None, 1 + 2 * closest**4)
