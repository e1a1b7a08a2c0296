"""Batch means: intervals for a stream's only replication, from equal stretches of its window."""

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure import units as u
from mecnet.analysis.measure.loads import Load
from mecnet.analysis.measure.series import TIME_BINS, Series
from mecnet.arrays import Floats
from mecnet.game.theory.delays import predict
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import Constant
from mecnet.scenario.model import Scenario

BATCHES = 16
_FEWEST_TASKS = 20 * BATCHES
_MOST_CORRELATION = 0.35
# A batch must last so many relaxation times of the slowest queue, at its measured load and at the planned.
# The second asks more, since a test of the run itself passes above all the runs that came out low.
_RELAXATIONS, _PLANNED_RELAXATIONS = 8, 11


class Batches:
    """`cuts` are the times at which the warm-up and each batch but the last end."""

    def __init__(self, scenario: Scenario, groups: u.Groups, cycles: Floats) -> None:
        self._cycles, self._length = cycles, (scenario.duration - scenario.warmup) / BATCHES
        self.cuts = [scenario.warmup + number * self._length for number in range(BATCHES)]
        self.moments, self.passed = u.Moments(groups), 0
        self.wholes: list[Floats] = []
        self._before = np.zeros((groups.whole + 1, u.SUMS))

    def cut(self, current: Floats) -> None:
        """Ends a batch, given the replication's sums so far."""
        now = current[a.INSIDE] + current[a.LATE]
        if self.passed:
            batch = now - self._before
            batch[:, u.SEEN] = now[:, u.SEEN]
            self.wholes.append(self.moments.fold(batch, 0 * self._cycles, self._cycles, self._length))
        self._before, self.passed = now, self.passed + 1


def traits_drawn(scenario: Scenario) -> bool:
    """Whether a stream's devices keep a CPU, place, shadowing or power that each replication draws anew."""
    settings, layout, radio = scenario.settings, scenario.layout, scenario.settings.radio
    listed = (
        layout.listed is not None and layout.listed.cpu is not None and not np.isnan(layout.listed.cpu).any()
    )
    drawn: list[object] = [None if listed else settings.devices.cpu]
    if radio and radio.rate is None:
        placed = layout.distance is not None or settings.mobility is not None
        if radio.shadowing or not (placed or isinstance(radio.distance, Constant)):
            return True
        drawn.append(radio.power)
    return any(not isinstance(value, Constant | float | None) for value in drawn)


def _planned_load(setup: Setup) -> Floats:
    """On each station's CPU; 0 where the plan does not tell."""
    scenario, policy = setup.scenario, setup.scenario.settings.game.policy
    if (
        policy not in ("threshold", "always")
        or setup.policy
        or scenario.settings.forwards
        or scenario.device_queues
    ):
        return np.zeros(len(setup.plans))
    shares = (plan.offload if policy == "threshold" else plan.cached.astype(float) for plan in setup.plans)
    return np.nan_to_num([predict(*own).load for own in zip(setup.markets, shares, strict=True)])


def obstacle(setup: Setup, tasks: int, series: Series, shared: list[Load], own: list[Load]) -> str | None:
    """Why batches of this replication are not independent samples of one steady stream, if they are not.

    `shared` and `own` are the loads on the queues that devices share, CPUs first, and on their own.
    """
    scenario = setup.scenario
    if scenario.changes or setup.controlled:
        return "events or a controller change the stream as it runs"
    if traits_drawn(scenario) or (
        scenario.settings.arrivals.phase == "random" and len(scenario.layout.home) > 1
    ):
        return "devices keep what is drawn for them, such as their CPU or place, for a whole replication"
    if scenario.process != "closed" and any(load.overloaded()[0].any() for load in (*shared, *own)):
        return "an overloaded queue has no steady state"
    if tasks < _FEWEST_TASKS:
        return f"it has fewer than {_FEWEST_TASKS} tasks after the warm-up"
    if scenario.warmup > scenario.duration * (1 - 3 * BATCHES / TIME_BINS):
        return "most of it is warm-up"
    if (correlation := series.correlation()) > _MOST_CORRELATION:
        return f"its load or delays vary too slowly for its length (a correlation of {correlation:.2f})"
    # A run that happens to have no long busy period passes that test, and its means are low.
    protocol = scenario.settings.protocol
    bounded = scenario.catalogue.drop.any() or (protocol and protocol.admission is not None)
    if scenario.process in ("poisson", "trace") and not bounded:
        planned = _PLANNED_RELAXATIONS * shared[0].time_to_settle(_planned_load(setup))
        needed = BATCHES * max(planned, *(_RELAXATIONS * load.time_to_settle() for load in (*shared, *own)))
        if needed > scenario.duration - scenario.warmup:
            return (
                f"its queues vary too slowly for its length, and need about {needed:.2g} s after the warm-up"
            )
    return None
