"""What a reader should be warned of in a run's samples, its devices and its plan."""

import math
from collections.abc import Iterator

import numpy as np

from mecnet.results.means import Means
from mecnet.results.predicted import Predictions
from mecnet.results.radio import radio_cautions
from mecnet.scenario.distributions import variance
from mecnet.scenario.limits import some
from mecnet.statistics.accumulate import CPU
from mecnet.statistics.estimates import FEWEST_TASKS, student
from mecnet.statistics.measurements import Measurements

_NOTABLE_OVERLAP = 0.05
_CLASS_SHARE = 0.03
"""Of a network's profit: the most that is put down to the plan's classes of tasks."""
_LEAST_GAP = 1e-3


def no_intervals(measured: Measurements) -> str | None:
    """Why a run has no intervals at all, if it has none."""
    tally = measured.tally
    if tally.count(tally.whole, "profit") > 1 or tally.batches:
        return None
    if measured.setup.scenario.process == "rounds":
        return "one round gives no intervals"
    why = f", and batch means would be unsound, since {tally.no_batches}" if tally.no_batches else ""
    return f"one replication gives no intervals{why}"


def _sample_sizes(measured: Measurements, means: Means) -> Iterator[str]:
    scenario, tally = measured.setup.scenario, measured.tally
    if not tally.count(tally.whole, "offload_probability"):
        yield "No task arrived after the warm-up, so there are no statistics of delay."
    units, rounds = tally.count(tally.whole, "profit"), scenario.process == "rounds"
    unit, key = ("round", "arrivals.rounds") if rounds else ("replication", "run.replications")
    if reason := no_intervals(measured):
        mend = "its means describe this trace alone" if scenario.trace else f"raise {key}"
        yield f"{reason[0].upper()}{reason[1:]}; {mend}."
    elif 1 < units < 5:
        yield f"Intervals from {units} {unit}s are rough; raise {key}."
    names = np.array(scenario.catalogue.names)
    offloaded, finished = (
        np.array([tally.count(tally.program(j), ratio) for j in range(tally.programs)])
        for ratio in ("edge_delay", "delay")
    )
    if few := names[(offloaded > 0) & (offloaded < FEWEST_TASKS)].tolist():
        yield f"Too few tasks were offloaded for an interval or sound percentiles: {some(few)}."
    if few := names[(offloaded >= FEWEST_TASKS) & (offloaded < 500)].tolist():
        yield f"Fewer than 500 tasks were offloaded, so intervals and p99 are rough: {some(few)}."
    sampled = np.where(offloaded > 0, offloaded, finished)
    if (heavy := (sampled > 0) & (sampled < means.needed)).any():
        yield (
            f"Heavy-tailed workloads need about {means.needed[heavy].max():.1g} tasks for a sound interval, "
            f"and these have fewer: {some(names[heavy].tolist())}. Their means tend to come out low; their "
            "intervals are widened upwards, but these and the other programs' may cover less than 95%."
        )
    if scenario.trace and units > 1:
        yield "Every replication replays the same trace, so intervals cover only what is drawn at random."


def _overlaps(measured: Measurements) -> Iterator[str]:
    loads = measured.tally.loads
    parts = zip(("local runs", "uploads"), ("CPU", "transmitter"), loads.overlaps, loads.uses, strict=True)
    shares = [
        f"{overlaps / uses:.0%} of {tasks} began while their device's {part} was busy"
        for tasks, part, overlaps, uses in parts
        if overlaps >= max(_NOTABLE_OVERLAP * uses, 3)
    ]
    if shares and not measured.setup.scenario.settings.devices.queue:
        yield (
            f"Tasks overlap on their devices: {', and '.join(shares)}. Each still got its full speed, so "
            "end-to-end delays are too low; set devices.queue = true to make them wait."
        )


def _all_local(measured: Measurements) -> Iterator[str]:
    loads = measured.tally.loads
    over, peak = loads.all_local.overloaded()
    # A CPU that is overloaded in the run itself has a warning of its own.
    if (over & ~loads.devices[CPU].overloaded()[0]).any():
        yield (
            f"If everything ran locally, {over.sum():,} of {len(over):,} devices could not keep up (a load "
            f"reached {peak:.3g}), so cost_all_local and saving grow with the duration, and have no interval."
        )


def _plan_assumptions(measured: Measurements) -> Iterator[str]:
    """Each of these explains why the measured profit may not be the planned one."""
    setup, scenario = measured.setup, measured.setup.scenario
    priced = scenario.settings.game.pricing != "none"
    if priced and (setup.policy is not None or scenario.settings.game.policy != "threshold"):
        yield "The plan assumes the threshold policy, so measured profit is not expected to match it."
    if scenario.changes or setup.controlled:
        yield (
            "Steady-state predictions hold only between events and a controller's changes. Those given are "
            "for the opening settings, while measured means cover the whole run"
            + (
                "; the phases compare like with like."
                if measured.tally.phases and not setup.controlled
                else "."
            )
        )
    elif priced and scenario.process != "rounds" and measured.journal and max(measured.journal.installed_at):
        yield "Tasks run locally until their program is installed, which the planned profit leaves out."


def _misses_plan(measured: Measurements, predictions: Predictions, means: Means, station: int | None) -> bool:
    """Whether measured profit is further from the planned than chance or the solver's rounding explains."""
    tally, plans = measured.tally, measured.setup.plans
    where = slice(None) if station is None else slice(station, station + 1)
    if (found := tally.sample(tally.station(station), "profit")) is None:
        return False
    tasks = predictions.served[where]
    payments = np.nan_to_num(predictions.workload[where] * [plan.price for plan in plans[where]])
    revenue, gap = float(np.sum(tasks * payments)), found.mean - math.fsum(p.profit for p in plans[where])
    # As for a Poisson number of payments: what a run must fall back on with one unit or few tasks.
    by_theory = math.sqrt(np.sum(tasks * payments**2 * (1 + means.variation**2)) / found.size)
    tests = 1 if station is None else len(plans)
    reach = min(student(max(found.units, 2), 1e-3 / tests), student(10**6, 1e-4 / tests))
    if found.error is None:
        chance = reach * by_theory
    else:
        chance = max(reach, student(found.units, 1e-2 / tests)) * found.error
        if (tasks.sum(axis=0) * found.size < np.maximum(means.needed, FEWEST_TASKS))[tasks.any(axis=0)].any():
            chance = max(chance, reach * by_theory)
    return abs(gap) > max(chance, _LEAST_GAP * revenue, 1e-9 * abs(found.mean))


def _cause_of_gap(measured: Measurements, gap: float) -> str:
    scenario, lost = measured.setup.scenario, measured.tally.lost
    if lost > _LEAST_GAP:
        return f"{lost:.1%} of the tasks that were sent fell back or were dropped, and paid nothing"
    if (protocol := scenario.settings.protocol) and protocol.loss:
        return "a device that misses an announcement (protocol.loss) has old offers, or none"
    if protocol and protocol.admission is not None and scenario.process == "periodic":
        return "the plan allows for refusals (protocol.admission) by a formula for Poisson arrivals"
    if scenario.settings.devices.queue and scenario.process not in ("rounds", "closed"):
        return "devices count the waits in their own queues (devices.queue), which the plan leaves out"
    if scenario.settings.mobility:
        return "devices move, and each station plans for its average crowd"
    catalogue, whole = scenario.catalogue, measured.tally.sample(measured.tally.whole, "profit")
    varied = any(map(variance, (*catalogue.workloads, *catalogue.inputs, *catalogue.outputs)))
    if scenario.settings.forwards and varied and whole and gap < _CLASS_SHARE * abs(whole.mean):
        return "the plan routes whole classes of tasks of like sizes, and each real task goes by its own"
    return "the plan rests on an assumption that this run does not meet"


def _profit_gap(measured: Measurements, predictions: Predictions, means: Means) -> Iterator[str]:
    tally, setup = measured.tally, measured.setup
    places = [None, *(range(tally.stations) if tally.stations > 1 else ())]
    for station in places:
        if _misses_plan(measured, predictions, means, station):
            found = tally.sample(tally.station(station), "profit")
            plans = setup.plans if station is None else [setup.plans[station]]
            where = "" if station is None else f" at {setup.scenario.layout.names[station]}"
            earned, planned = found.mean if found else 0.0, math.fsum(plan.profit for plan in plans)
            shown = ",.0f" if max(abs(earned), abs(planned)) >= 1000 else ".4g"
            yield (
                f"The measured profit{where} ({earned:{shown}}) differs from the planned ({planned:{shown}}) "
                f"by more than chance explains: {_cause_of_gap(measured, abs(earned - planned))}."
            )
            return


def _idle_events(measured: Measurements) -> Iterator[str]:
    setup, changes = measured.setup, measured.setup.scenario.changes
    if setup.controlled or any(change.replan == "plan" for change in changes):
        return
    offered = np.any([plan.cached for plan in setup.plans], axis=0)
    if idle := [c.key for c in changes if c.what == "price" and not offered[c.program]]:
        yield f"Events that price a program that is not cached change nothing: {some(idle)}."


def cautions(measured: Measurements, predictions: Predictions, means: Means, unsteady: bool) -> list[str]:
    """`unsteady` says that the run has already been warned of as far from its steady state."""
    assumptions = list(_plan_assumptions(measured))
    explained = assumptions or (unsteady and measured.setup.scenario.process == "closed")
    if not explained and measured.setup.scenario.settings.game.pricing != "none":
        assumptions += _profit_gap(measured, predictions, means)
    return [
        *_sample_sizes(measured, means),
        *_overlaps(measured),
        *_all_local(measured),
        *radio_cautions(measured),
        *assumptions,
        *_idle_events(measured),
    ]
