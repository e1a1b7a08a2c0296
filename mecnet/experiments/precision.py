"""Implements `run.precision`: works out how many more rounds or replications a run needs, or why it cannot
reach that precision."""

import math

import numpy as np

from mecnet.analysis.measure.estimates import relative_width
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.scenario.model import Scenario

DEFAULT_MAX_TASKS = 20_000_000
# A run needs at least this many independent samples (rounds or replications) to count as precise enough.
_FEWEST_UNITS = 10
# A run stops trying for `run.precision` after this many replications in which no task arrived.
_MOST_EMPTY_UNITS = 100


def _can_arrive(scenario: Scenario) -> bool:
    """Whether the demand is ever above 0 after the warm-up."""
    if scenario.process == "rounds" or scenario.trace:
        return True
    return any(
        end > scenario.warmup and len(phase.devices) and (phase.rate or scenario.process == "closed")
        for phase, end in scenario.periods()
    )


def _widest(measured: Measurements) -> float:
    """Returns the largest relative width among the confidence intervals of the programs' mean delays.

    It is infinite while a program that the plan expects to be offloaded has too few tasks for an interval.
    """
    setup, tally, means = measured.setup, measured.tally, Means(measured.setup)
    scenario = setup.scenario
    as_planned = setup.model.policy.follows_plan
    # Events, a controller or a protocol can keep a planned program from ever being offloaded.
    as_planned &= not (scenario.changes or setup.controlled or setup.model.signalling or setup.model.protocol)
    planned = np.sum([plan.offload for plan in setup.plans], axis=0) * scenario.catalogue.weights
    planned *= as_planned & ~scenario.catalogue.drop
    if measured.journal and scenario.process != "rounds":
        planned *= max(measured.journal.installed_at) < scenario.duration
    widths = [
        relative_width(means.delay(sample, j, ratio))
        for j in range(tally.programs)
        for ratio in ("edge_delay", "delay")
        if ((sample := tally.sample(tally.program(j), ratio)) or planned[j] > 0)
        and not means.infinite(j, ratio)
    ]
    return max(widths, default=0.0)


def more_units(measured: Measurements) -> tuple[int, str | None]:
    """Returns how many rounds or replications to add in order to reach `run.precision`, and a warning or
    None. The number is 0 if the precision is met or not set, or if it cannot be reached; only the last has a
    warning."""
    scenario, tally = measured.setup.scenario, measured.tally
    precision, cap = scenario.settings.run.precision, scenario.settings.run.max_tasks or DEFAULT_MAX_TASKS
    if not precision:
        return 0, None
    units, widest = tally.unit_count, _widest(measured)
    unmet = f"run.precision (±{precision:.2%}) was not reached"
    if not tally.count(tally.whole, "offload_probability"):
        if not _can_arrive(scenario):
            return 0, f"{unmet}, since no task can arrive after the warm-up."
        if units >= _MOST_EMPTY_UNITS:
            return 0, f"{unmet}, since no task arrived after the warm-up in {units:,} replications."
        widest = math.inf
    # A few samples may agree by chance, so a narrow interval from so few does not end the run.
    if widest <= precision and units >= _FEWEST_UNITS:
        return 0, None
    tasks = max(int(tally.sums.statuses.sum()), units)
    growth = min(max(1.1 * (widest / precision) ** 2, 1.25), 4.0)
    more = min(math.ceil(units * (growth - 1)), (cap - tasks) * units // tasks)
    if more <= 0 and widest > precision:
        reached = f"±{widest:.2%}" if widest < math.inf else "unknown"
        return 0, f"{unmet} within run.max_tasks ({cap:,}); the widest interval is {reached}."
    return max(more, 0), None
