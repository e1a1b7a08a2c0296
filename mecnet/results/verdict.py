"""Whether each prediction held: for every program at every station, by intervals that hold together."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mecnet.game.claims import Label
from mecnet.game.formulas import FORMULAS
from mecnet.results.shapes import Outcome, Verdict
from mecnet.statistics.estimates import FEWEST_TASKS, Estimate, Sample, error_of, skewed_interval

TOLERANCE = 0.05
RISK = 0.05
"""The chance that any of a verdict's intervals misses its mean."""


class Case(NamedTuple):
    """A mean edge delay that predictions answer for, and the `variation` of its tasks' workloads.

    One that is `pooled` over stations can show a failure that each has too few tasks for. A case that was
    not in its steady state has the reason in `unsettled`, and then says nothing of a formula for that state.
    """

    name: str
    predicted: Mapping[str, float | None]
    measured: Sample | None
    variation: float
    pooled: bool = False
    unsettled: str | None = None


def judge(error: Estimate | None) -> Outcome:
    """Held if the error's whole interval lies within ±5%, failed if it lies wholly outside."""
    if error is None or error["low"] is None:
        return "undecided"
    low, high = error["low"], math.inf if error["high"] is None else error["high"]
    if low > TOLERANCE or high < -TOLERANCE:
        return "failed"
    return "held" if low >= -TOLERANCE and high <= TOLERANCE else "undecided"


def subject(key: str) -> str:
    """A prediction in prose."""
    if key not in FORMULAS:
        return "the measured belief"
    return f"the {FORMULAS[key].title} {'approximation' if FORMULAS[key].blind else 'formula'}"


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _doubt(key: str, case: Case, error: Estimate | None, no_intervals: str | None) -> str:
    """Why a case is undecided."""
    if case.predicted[key] is None:
        return f"it makes no prediction for {case.name}"
    if case.unsettled:
        return case.unsettled
    if no_intervals:
        return no_intervals
    if case.measured is None:
        return f"no task of {case.name} was offloaded"
    if case.measured.size < FEWEST_TASKS or error is None or error["low"] is None:
        return f"too few tasks of {case.name} were offloaded"
    return f"the run was too short to tell for {case.name}, whose error is about {error['mean']:+,.1%}"


def verdict(key: str, cases: Sequence[Case], label: Label | None, no_intervals: str | None) -> Verdict:
    """On the prediction of this `key`. `no_intervals` is why the run has none, if so."""
    who = subject(key)
    if not any(case.measured for case in cases):
        text = f"no task was offloaded, so there is no delay to hold {who} against"
        return {"outcome": "undecided", "text": _sentence(text)}
    # A program that should have been offloaded and never was leaves the question open; no work has no error.
    cases = [
        case
        for case in cases
        if case.predicted[key] != 0
        and (case.measured or (case.predicted[key] and case.predicted["offload_probability"]))
    ]
    if all(case.predicted[key] is None for case in cases):
        why = f": {label['reason']}" if label and label["status"] is None else ""
        text = f"{who} makes no prediction for the tasks that were offloaded{why}"
        return {"outcome": "undecided", "text": _sentence(text)}
    if key in FORMULAS and FORMULAS[key].blind:
        cases = [case._replace(unsettled=None) for case in cases]
    risk = RISK / max(sum(case.measured is not None for case in cases), 1)
    errors = [
        error_of(case.predicted[key], skewed_interval(case.measured, case.variation, risk)) for case in cases
    ]
    judged = [
        (case, error, "undecided" if case.unsettled else judge(error))
        for case, error in zip(cases, errors, strict=True)
    ]
    doubts = [(case, error) for case, error, outcome in judged if outcome != "held" and not case.pooled]
    if not doubts:
        return {
            "outcome": "held",
            "text": _sentence(f"{who} held: every program's mean edge delay is within 5% of it"),
        }
    if failed := [(case, error["mean"]) for case, error, outcome in judged if error and outcome == "failed"]:
        case, size = max(failed, key=lambda pair: (not pair[0].pooled, abs(pair[1])))
        how = (
            f"{'over' if size > 0 else 'under'}states the mean edge delay of {case.name} by {abs(size):,.0%}"
        )
        return {"outcome": "failed", "text": _sentence(f"{who} failed: it {how}")}
    text = f"it is undecided whether {who} held to within 5%: {_doubt(key, *doubts[0], no_intervals)}"
    return {"outcome": "undecided", "text": _sentence(text)}


def headline(verdicts: Mapping[str, Verdict], about: Verdict, rounds: bool) -> Verdict:
    """The verdict that a run is `about`. In rounds it goes on to say which of the other formulas held."""
    others = {key: found["outcome"] for key, found in verdicts.items() if found is not about}
    held = [FORMULAS[key].title for key, outcome in others.items() if outcome == "held"]
    if not rounds or (not held and about["outcome"] != "failed"):
        return about.copy()
    if held:
        too = " too" * (about["outcome"] == "held")
        more = f"the {' and '.join(held)} formula{'s' * (len(held) > 1)} held{too}"
    else:
        more = "no other formula " + (
            "held" if set(others.values()) == {"failed"} else "is shown to have held"
        )
    return {"outcome": about["outcome"], "text": f"{about['text']} {_sentence(more)}"}
