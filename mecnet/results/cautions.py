"""What a reader should be warned of in a run's samples, its devices and its plan."""

from collections.abc import Iterator

import numpy as np

from mecnet.analysis.judge.profit_gap import profit_gap
from mecnet.analysis.measure.accumulate import CPU
from mecnet.analysis.measure.estimates import FEWEST_TASKS
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.predicted import Predictions
from mecnet.results.radio import radio_cautions
from mecnet.scenario.limits import some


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
    sampled, needed = np.where(offloaded > 0, offloaded, finished), means.tails["delay"].needed
    if (heavy := (sampled > 0) & (sampled < needed)).any():
        own = (sampled < means.tails["workload"].needed)[heavy].all()
        mixed = (sampled < means.tails["edge_delay"].needed)[heavy].all()
        what = "workloads" if own else "workloads, as rare programs make them," if mixed else "delays"
        yield (
            f"Heavy-tailed {what} need about {needed[heavy].max():.1g} tasks for a sound interval, "
            f"and these have fewer: {some(names[heavy].tolist())}. Their means tend to come out low; their "
            "intervals are widened upwards, but these and the other programs' may cover less than 95%."
        )
    if scenario.trace and units > 1:
        yield "Every replication replays the same trace, so intervals cover only what is drawn at random."


def _all_local(measured: Measurements) -> Iterator[str]:
    loads = measured.tally.loads
    over, peak = loads.all_local.overloaded()
    # A CPU that is overloaded in the run itself has a warning of its own.
    if (over & ~loads.devices[CPU].overloaded()[0]).any():
        yield (
            f"If everything ran locally, {over.sum():,} of {len(over):,} devices could not keep up (a load "
            f"reached {peak:.3g}), so cost_all_local and saving grow with the duration, and have no interval."
        )


def _follows_the_plan(measured: Measurements) -> bool:
    return measured.setup.policy is None and measured.setup.scenario.settings.game.policy == "threshold"


def _plan_assumptions(measured: Measurements) -> Iterator[str]:
    """Why the measured profit may not be the planned one."""
    setup, scenario = measured.setup, measured.setup.scenario
    priced = scenario.settings.game.pricing != "none"
    if priced and not _follows_the_plan(measured):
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


def _idle_events(measured: Measurements) -> Iterator[str]:
    setup, changes = measured.setup, measured.setup.scenario.changes
    if setup.controlled or any(change.replan == "plan" for change in changes):
        return
    offered = np.any([plan.cached for plan in setup.plans], axis=0)
    if idle := [c.key for c in changes if c.what == "price" and not offered[c.program]]:
        yield f"Events that price a program that is not cached change nothing: {some(idle)}."


def cautions(measured: Measurements, predictions: Predictions, means: Means, unsteady: bool) -> list[str]:
    """`unsteady` says that the run has already been warned of as far from its steady state."""
    scenario, assumptions = measured.setup.scenario, list(_plan_assumptions(measured))
    explained = not _follows_the_plan(measured) or (unsteady and scenario.process == "closed")
    if not explained and scenario.settings.game.pricing != "none":
        assumptions += profit_gap(measured, predictions, means)
    return [
        *_sample_sizes(measured, means),
        *_all_local(measured),
        *radio_cautions(measured),
        *assumptions,
        *_idle_events(measured),
    ]
