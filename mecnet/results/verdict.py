"""Whether the expected-m approximation held, and what a reader should be warned of."""

import math
from collections.abc import Iterator

import numpy as np

from mecnet.results.predictions import Predictions
from mecnet.results.shapes import Outcome, ProgramResult, Verdict
from mecnet.scenario.distributions import variance
from mecnet.scenario.limits import some
from mecnet.statistics.estimates import FEWEST_TASKS, Estimate
from mecnet.statistics.measurements import Measurements

TOLERANCE = 0.05


def judge(error: Estimate | None) -> Outcome:
    """Held if the error's whole interval lies within ±5%, failed if it lies wholly outside."""
    if error is None or error["low"] is None:
        return "undecided"
    low, high = error["low"], math.inf if error["high"] is None else error["high"]
    if low > TOLERANCE or high < -TOLERANCE:
        return "failed"
    return "held" if low >= -TOLERANCE and high <= TOLERANCE else "undecided"


def verdict(programs: list[ProgramResult]) -> Verdict:
    # A program that should have been offloaded and never was leaves the question open; no work has no error.
    relevant = [
        p
        for p in programs
        if p["predicted"]["expected_m"] and (p["edge_delay"] or p["predicted"]["offload_probability"])
    ]
    outcomes = [judge(program["error"]["expected_m"]) for program in relevant]
    if "failed" in outcomes:
        errors = ((program["name"], program["error"]["expected_m"]) for program in relevant)
        failed = ((name, found["mean"]) for name, found in errors if found and judge(found) == "failed")
        worst, error = max(failed, key=lambda pair: abs(pair[1]))
        text = (
            f"The expected-m approximation failed: it {'over' if error > 0 else 'under'}states the mean "
            f"edge delay of {worst} by {abs(error):,.0%}."
        )
        return {"outcome": "failed", "text": text}
    if set(outcomes) == {"held"}:
        text = "The expected-m approximation held: every program's mean edge delay is within 5% of it."
        return {"outcome": "held", "text": text}
    text = "The run was too short to say whether the expected-m approximation held to within 5%."
    if not any(program["edge_delay"] for program in programs):
        text = "No task was offloaded, so there is no delay to hold the expected-m approximation against."
    elif not relevant:
        text = "The expected-m approximation makes no prediction for the tasks that were offloaded."
    return {"outcome": "undecided", "text": text}


def _sample_sizes(measured: Measurements) -> Iterator[str]:
    scenario, tally = measured.setup.scenario, measured.tally
    if not tally.count(tally.whole, "delay"):
        yield "No task arrived after the warm-up, so there are no statistics of delay."
    if (units := tally.count(tally.whole, "profit")) < 5:
        unit, key = (
            ("round", "arrivals.rounds")
            if scenario.process == "rounds"
            else ("replication", "run.replications")
        )
        yield (
            f"One {unit} gives no intervals; raise {key}."
            if units == 1
            else f"Intervals from {units} {unit}s are rough; raise {key}."
        )
    counts = [tally.count(tally.program(j), "edge_delay") for j in range(tally.programs)]
    named = list(zip(scenario.catalogue.names, counts, strict=True))
    if few := [name for name, count in named if 0 < count < FEWEST_TASKS]:
        yield f"Too few tasks were offloaded for an interval or sound percentiles: {some(few)}."
    if few := [name for name, count in named if FEWEST_TASKS <= count < 500]:
        yield f"Fewer than 500 tasks were offloaded, so intervals and p99 are rough: {some(few)}."
    if scenario.trace and units > 1:
        yield "Every replication replays the same trace, so intervals cover only what is drawn at random."


def _overload(measured: Measurements, predictions: Predictions) -> str | None:
    names, load, peak = (
        np.array(measured.setup.scenario.layout.names),
        predictions.load,
        measured.tally.peak_load,
    )
    if (over := load >= 1).any():
        return (
            f"Overload at {some(names[over].tolist())}: the predicted load is {load[over].max():.3g}, so "
            "there is no steady state and no queueing prediction, and delays grow with the duration."
        )
    if (over := peak >= 1).any():
        return (
            f"Overload at {some(names[over].tolist())}: a replication's load reached "
            f"{peak.max():.3g}, so its delays grow with the duration."
        )
    return None


def _settling_time(measured: Measurements, predictions: Predictions) -> float:
    """Roughly how long a stream remembers its start."""
    scenario = measured.setup.scenario
    if think := scenario.settings.arrivals.think_time:
        cycle = scenario.duration * float(scenario.layout.counts.sum() / predictions.tasks.sum())
        # Devices start in step, and a spread σ² a cycle damps that by exp(-2π²σ²/cycle²) each time round.
        spread = variance(think) / cycle**2
        return cycle * max(2, 4 / (2 * math.pi**2 * spread) if spread else 0)
    # The relaxation time of an M/G/1 queue with the same load, for the slowest program that is offloaded.
    workloads, used = scenario.catalogue.workloads, predictions.offload.sum(axis=0)
    residual = [
        (w.mean + variance(w) / w.mean) / 2 if w.mean and on else 0
        for w, on in zip(workloads, used, strict=True)
    ]
    service = ((predictions.offload > 0) * residual).max(axis=1) / scenario.layout.cpu
    return float((service / (1 - np.sqrt(predictions.load)) ** 2).max())


def _steadiness(measured: Measurements, predictions: Predictions) -> Iterator[str]:
    scenario = measured.setup.scenario
    if scenario.process == "rounds":
        return
    if scenario.process != "closed" and (overload := _overload(measured, predictions)):
        yield overload
        if (predictions.load >= 1).any():
            return
    if scenario.trace or scenario.changes or measured.setup.controlled:
        return
    if scenario.warmup < (settling := _settling_time(measured, predictions)):
        yield (
            f"The warm-up ({scenario.warmup:.3g} s) is shorter than the time to settle (about "
            f"{settling:.3g} s), so means may be biased by the start; raise arrivals.warmup and duration."
        )


def _plan_assumptions(measured: Measurements) -> Iterator[str]:
    setup, scenario = measured.setup, measured.setup.scenario
    if setup.policy is not None or scenario.settings.game.policy != "threshold":
        yield "The plan assumes the threshold policy, so measured profit is not expected to match it."
    if scenario.changes or setup.controlled:
        yield (
            "Steady-state predictions hold only between events and a controller's changes. Those given are "
            "for the opening settings, while measured means cover the whole run."
        )
    elif scenario.process != "rounds" and measured.journal and max(measured.journal.installed_at):
        yield "Tasks run locally until their program is installed, which the planned profit leaves out."
    if setup.controlled:
        return
    offered = np.any([plan.cached for plan in setup.plans], axis=0)
    if idle := [c.key for c in scenario.changes if c.what == "price" and not offered[c.program]]:
        yield f"Events that price a program that is not cached change nothing: {some(idle)}."


def cautions(measured: Measurements, predictions: Predictions) -> list[str]:
    return [*_steadiness(measured, predictions), *_sample_sizes(measured), *_plan_assumptions(measured)]
