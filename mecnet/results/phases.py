"""Builds the summary's `phases`: the measurements and predictions for each period between two of a stream's
events."""

import math

from mecnet.analysis.judge.phases import JudgedPhase
from mecnet.analysis.measure.estimates import Estimate, error_of, sample_of, share_interval
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.measure.units import N, X
from mecnet.game.theory.formulas import FORMULAS
from mecnet.results.programs import PhaseProgram
from mecnet.results.shapes import PhaseResult


def _program(measured: Measurements, means: Means, phase: JudgedPhase, j: int) -> PhaseProgram:
    catalogue, group, moments = measured.setup.scenario.catalogue, measured.tally.program(j), phase.moments
    edge_delay = means.delay(sample_of(moments(group, "edge_delay")), j, "edge_delay")
    predicted = phase.period.predictions.of(j, None)

    def share(ratio: str, applies: bool, burst: float = 0.0) -> Estimate | None:
        return (
            share_interval(sample_of(moments(group, ratio)), clustered=True, burst=burst) if applies else None
        )

    burst, drops, runs = measured.tally.burst(j), bool(catalogue.drop[j]), bool(measured.tally.runs)
    return {
        "name": catalogue.names[j],
        "tasks": int(moments(group, "offload_probability")[N]),
        "offloaded": int(moments(group, "offload_probability")[X]),
        "offload_probability": share_interval(sample_of(moments(group, "offload_probability"))),
        "edge_delay": edge_delay,
        "delay": means.delay(sample_of(moments(group, "delay")), j, "delay"),
        "missed_deadlines": share("missed", not math.isnan(catalogue.deadline[j]), burst),
        "dropped": share("dropped", drops or runs or moments(group, "dropped")[X] > 0, burst * drops),
        "split": share_interval(sample_of(moments(group, "split"))) if runs else None,
        "predicted": predicted,
        "error": {name: error_of(predicted[name], edge_delay) for name in FORMULAS},
    }


def describe_phase(measured: Measurements, means: Means, phase: JudgedPhase) -> PhaseResult:
    return {
        "start": phase.period.start,
        "end": phase.period.end,
        "settled": phase.settled,
        "measured_from": phase.measured_from,
        "predictions": phase.labels,
        "verdicts": phase.verdicts,
        "programs": [_program(measured, means, phase, j) for j in range(measured.tally.programs)],
    }
