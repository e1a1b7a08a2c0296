"""The formulas for each of the CPU's schedulers, and the conditions under which each is exact or a bound."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError, suggest
from mecnet.game.market import Market
from mecnet.game.theory import waits
from mecnet.game.theory.claims import Conditions, Label, approximation, bound, exact
from mecnet.game.theory.waits import Offered

Claim = Callable[[Market, Conditions], Label]


def _unrelated(market: Market, conditions: Conditions) -> Label:
    return approximation(f"it supposes that tasks share the CPU, and station.sharing is '{market.sharing}'")


@dataclass(frozen=True)
class SchedulerTheory:
    """A scheduler's formulas for each program's queueing delay, in cycles, and the labels that say how exact
    they are for independent tasks.

    A formula that is not given is taken from processor sharing, and labelled as an approximation.
    """

    together: Callable[[Offered], Floats] = waits.shared_together
    """The formula for the queueing delays in a round whose tasks all join the CPU at once. `in_rounds` labels
    it."""
    in_rounds: Claim = _unrelated
    steady: Callable[[Offered], Floats] | None = None
    """The formula for the queueing delays under Poisson arrivals. It is None if tasks share the CPU equally,
    which slows every task alike in any stream. `in_streams` labels the prediction in both cases."""
    in_streams: Claim = _unrelated
    expected_m: Claim = _unrelated
    """Labels the paper's expected-m formula for a round under this scheduler."""
    belief: str = "queueing"
    """The belief whose formula describes this scheduler best. A search for a plan uses it in place of pilot
    runs and slow formulas."""


def _shared_round(market: Market, conditions: Conditions) -> Label:
    if conditions.simultaneous:
        return exact("all of a round's tasks start together")
    if not market.speedup.convex:
        return approximation("it takes a round's tasks to start together, and uploads end at different times")
    return bound("an upper", "uploads end at different times")


def _shared_expected_m(market: Market, conditions: Conditions) -> Label:
    if market.speedup.cores is None and not market.speedup.linear:
        return approximation("it takes the speed-up at the mean number of tasks")
    if not market.speedup.linear:
        return approximation("it takes the mean number of tasks, though only those beyond the cores wait")
    return bound(
        "an upper",
        "under processor sharing no task fares worse than "
        + ("fᶜ/m" if market.speedup.cores else "fᶜ·φ(m)/m"),
    )


def _static_expected_m(market: Market, conditions: Conditions) -> Label:
    if market.speedup.capacity > 1:
        return bound("a lower", "a round with idle cores does not make up for a crowded one")
    return exact("each of the m tasks keeps its part of the CPU to its end")


def _ordered_round(market: Market, conditions: Conditions) -> Label:
    if not conditions.simultaneous:
        return approximation("it takes a round's tasks to start together, and uploads end at different times")
    if market.speedup.capacity > 1:
        return approximation("it divides the work ahead of a task evenly among the cores")
    return exact("all of a round's tasks start together, and each waits for those ahead of it")


def _one_core(formula: str) -> Claim:
    def claim(market: Market, conditions: Conditions) -> Label:
        if market.speedup.capacity > 1:
            return approximation(f"{formula} is for one core, and is scaled to several by Erlang C")
        return exact(f"it is {formula}")

    return claim


def _memoryless(market: Market, conditions: Conditions) -> bool:
    """Whether all the workloads that are offloaded follow one exponential distribution."""
    used = np.flatnonzero(conditions.used)
    exponential = market.workloads is not None and all(market.workloads[j].exponential for j in used)
    return exponential and np.unique(market.workload[used]).size <= 1


def _limited_stream(market: Market, conditions: Conditions) -> Label:
    if _memoryless(market, conditions):
        return exact("it is the product form, and all workloads follow one exponential distribution")
    return approximation("under station.concurrency the product form is exact only for exponential workloads")


def _first_come(market: Market, conditions: Conditions) -> Label:
    if market.speedup.capacity > 1 and _memoryless(market, conditions):
        return exact("it is Erlang C, and all workloads follow one exponential distribution")
    return _one_core("the Pollaczek–Khinchine formula")(market, conditions)


def _arrival_order(market: Market) -> Floats:
    return np.zeros(market.workload.size)


def _priority_order(market: Market) -> Floats:
    return _arrival_order(market) if market.priority is None else -market.priority


def _deadlines(market: Market) -> Floats:
    return _arrival_order(market) + np.inf if market.deadline is None else market.deadline


def _by_priority(market: Market, conditions: Conditions) -> Label:
    if np.unique(_priority_order(market)[conditions.used]).size <= 1:
        return _first_come(market, conditions)
    return _one_core("the preemptive-resume formula")(market, conditions)


def _by_deadline(market: Market, conditions: Conditions) -> Label:
    deadlines = np.unique(_deadlines(market)[conditions.used])
    timed = np.isfinite(deadlines).sum()
    if timed > 1:
        return approximation("it lies between first come, first served and priority by deadline")
    if timed and not conditions.simultaneous:
        return approximation("a task whose upload took longer overtakes others")
    return (_one_core("the preemptive-resume formula") if deadlines.size > 1 else _first_come)(
        market, conditions
    )


SCHEDULERS = {
    "processor": SchedulerTheory(
        waits.shared_together,
        _shared_round,
        in_streams=lambda market, conditions: exact("it is the steady state of processor sharing"),
        expected_m=_shared_expected_m,
    ),
    "static": SchedulerTheory(
        waits.shared_together,
        lambda market, conditions: bound("a lower", "a static split leaves freed parts of the CPU idle"),
        expected_m=_static_expected_m,
        belief="expected-m",
    ),
    "fcfs": SchedulerTheory(
        lambda offered: waits.ranked_together(offered, _arrival_order(offered.market)),
        _ordered_round,
        lambda offered: waits.ranked_steady(offered, _arrival_order(offered.market)),
        _first_come,
    ),
    "priority": SchedulerTheory(
        lambda offered: waits.ranked_together(offered, _priority_order(offered.market)),
        _ordered_round,
        lambda offered: waits.ranked_steady(offered, _priority_order(offered.market)),
        _by_priority,
    ),
    "edf": SchedulerTheory(
        lambda offered: waits.ranked_together(offered, _deadlines(offered.market)),
        _ordered_round,
        lambda offered: waits.deadline_steady(offered, _deadlines(offered.market)),
        _by_deadline,
    ),
    "srpt": SchedulerTheory(
        waits.shortest_together,
        _ordered_round,
        waits.shortest_steady,
        _one_core("Schrage and Miller's formula"),
    ),
}

LIMITED_SHARING = SchedulerTheory(
    waits.limited_together,
    lambda market, conditions: approximation(
        "it adds a wait in line to the slowdown of the tasks in service"
    ),
    in_streams=_limited_stream,
    expected_m=lambda market, conditions: approximation("it supposes that no task waits for its turn"),
)
"""The formulas for processor sharing when more tasks can be present than `station.concurrency` lets run, so
that some wait."""


def scheduler_named(name: str) -> SchedulerTheory:
    """Returns the delay formulas of the scheduler with this name, or raises an error that suggests the known
    names."""
    if name not in SCHEDULERS:
        raise InputError(f"no theory is known for the scheduler '{name}'; {suggest(name, SCHEDULERS)}")
    return SCHEDULERS[name]
