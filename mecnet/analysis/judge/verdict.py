"""Judges whether each formula predicted the mean edge delay to within 5%, for every program at every station.

Each such pair is a case. One case is enough for "failed", so the risk of a false failure is divided among the
cases (Bonferroni). "Held" needs every case to pass, so each one's own 95% interval is enough: a false pass
needs the worst case's interval to miss.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, NotRequired

from typing_extensions import TypedDict

from mecnet.analysis.measure.estimates import FEWEST_TASKS, Estimate, Sample, error_of, skewed_interval
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.units import Groups
from mecnet.analysis.predict.predicted import Predictions
from mecnet.digits import error_percent
from mecnet.game.theory.claims import Label, approximation
from mecnet.game.theory.formulas import FORMULAS
from mecnet.scenario.model import Scenario

TOLERANCE = 0.05
RISK = 0.05
"""The greatest chance that a verdict of "failed", or of "held", is wrong."""

EXPLAIN = "`mecnet explain` measures what each of the scenario's mechanisms adds to the delay."
"""The advice that follows a failed verdict, since a run alone does not measure why a prediction failed."""

Outcome = Literal["held", "failed", "undecided"]


class Quoted(TypedDict):
    """The mean edge delay that a verdict quotes. `name` is the program's, with any station and phase."""

    name: str
    predicted: float | None
    measured: Estimate | None


class Verdict(TypedDict):
    """Whether a prediction held: the `outcome`, a sentence that states it, and in `case` the program and
    delay that the sentence quotes."""

    outcome: Outcome
    text: str
    case: NotRequired[Quoted]


class Headline(TypedDict):
    """A run's main finding: the verdict on the formula named in `prediction`. If `outcome` is None, `text`
    reports the tasks' measured delay, missed deadlines and energy instead."""

    prediction: str
    outcome: Outcome | None
    text: str
    case: NotRequired[Quoted]


class Doubt(NamedTuple):
    """The reasons why a run cannot test a formula; each is None if it does not apply.

    `unsettled` says why the run had no steady state. The expected-m approximation ignores time and needs no
    steady state, so `outdated` applies to it instead, and says why the stations' offers differed from the
    plan.
    """

    unsettled: str | None = None
    outdated: str | None = None

    def of(self, key: str) -> str | None:
        """Says why the run cannot test the formula named `key`, or returns None if it can."""
        return self.outdated if key in FORMULAS and FORMULAS[key].blind else self.unsettled


class Case(NamedTuple):
    """One program's mean edge delay at a station, as each formula predicts it and as it was measured.

    `variation` is the coefficient of variation of one task's edge delay. A case that is `pooled` over all
    stations can show a failure for which each station alone has too few tasks. `doubt` has any reasons why
    the case cannot test a formula.
    """

    name: str
    predicted: Mapping[str, float | None]
    measured: Sample | None
    variation: float
    pooled: bool
    doubt: Doubt


def cases_of(
    scenario: Scenario,
    predictions: Predictions,
    sample: Callable[[int, str], Sample | None],
    means: Means,
    doubt: Doubt,
    when: str = "",
) -> list[Case]:
    """Returns the predicted and measured mean edge delay (a `Case`) of every program at every station, and of
    each program over all stations."""
    groups, names = Groups.of(scenario), scenario.layout.names
    places: dict[int | None, str] = {None: ""}
    places |= {station: f" at {name}" for station, name in enumerate(names) if len(names) > 1}
    cases = []
    for station, where in places.items():
        for j, name in enumerate(scenario.catalogue.names):
            measured = sample(groups.program(j, station), "edge_delay")
            if measured or station is None or predictions.served[station, j] > 0:
                pooled, predicted = station is None and len(names) > 1, predictions.of(j, station)
                variation = means.tails["edge_delay"].variation[j]
                cases.append(Case(name + where + when, predicted, measured, variation, pooled, doubt))
    return cases


def judge(error: Estimate | None) -> Outcome:
    """Returns "held" if a relative error's whole interval lies within ±5%, "failed" if it lies wholly
    outside, and otherwise "undecided"."""
    if error is None or error["low"] is None:
        return "undecided"
    low, high = error["low"], math.inf if error["high"] is None else error["high"]
    if low > TOLERANCE or high < -TOLERANCE:
        return "failed"
    return "held" if low >= -TOLERANCE and high <= TOLERANCE else "undecided"


def subject(key: str) -> str:
    """Returns the phrase by which verdicts name the prediction `key`, such as "the queueing formula"."""
    if key not in FORMULAS:
        return "the measured belief"
    return f"the {FORMULAS[key].title} {'approximation' if FORMULAS[key].blind else 'formula'}"


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _doubt(key: str, case: Case, error: Estimate | None, no_intervals: str | None) -> str:
    """Says why the run cannot tell whether the formula named `key` held for one program's mean edge delay,
    `case`."""
    if case.predicted[key] is None:
        return f"it makes no prediction for {case.name}"
    if reason := case.doubt.of(key):
        return reason
    if no_intervals:
        return no_intervals
    if case.measured is None:
        return f"no task of {case.name} was offloaded"
    if case.measured.size < FEWEST_TASKS or error is None or error["low"] is None:
        return f"too few tasks of {case.name} were offloaded"
    return (
        f"the run was too short to tell for {case.name}, whose error is about {error_percent(error['mean'])}"
    )


def _weight(case: Case, error: Estimate | None) -> float:
    """Returns the sort key that picks which program to quote when a formula neither clearly held nor failed:
    the absolute relative error, or 0 if the program has too few tasks or no confidence interval."""
    sound = case.measured and case.measured.size >= FEWEST_TASKS and error and error["low"] is not None
    return abs(error["mean"]) if sound and error else 0.0


def verdict(key: str, cases: Sequence[Case], label: Label | None, no_intervals: str | None) -> Verdict:
    """Says whether the formula named `key` held, failed or is undecided, from each program's predicted and
    measured delay in `cases`. `no_intervals` says why the run has no confidence intervals, if it has none."""
    who = subject(key)
    if not any(case.measured for case in cases):
        text = f"no task was offloaded to a station, so there is no delay to hold {who} against"
        return {"outcome": "undecided", "text": _sentence(text)}
    # A program that was expected to be offloaded, and never was, stays in and prevents "held". One with a
    # predicted delay of 0 has no relative error, and is left out.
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
    shared_risk = RISK / max(sum(case.measured is not None for case in cases), 1)

    def error(case: Case, risk: float = RISK) -> Estimate | None:
        return error_of(case.predicted[key], skewed_interval(case.measured, case.variation, risk))

    def quoting(case: Case, outcome: Outcome, text: str) -> Verdict:
        measured = skewed_interval(case.measured, case.variation)
        quoted: Quoted = {"name": case.name, "predicted": case.predicted[key], "measured": measured}
        return {"outcome": outcome, "text": _sentence(text), "case": quoted}

    errors = [(case, error(case)) for case in cases]
    unproven = [(case, one) for case, one in errors if case.doubt.of(key) or judge(one) != "held"]
    if not (doubts := [(case, one) for case, one in unproven if not case.pooled]):
        text = f"{who} held: every program's mean time at the CPU is within 5% of it"
        return {"outcome": "held", "text": _sentence(text)}
    if failed := [
        (case, one["mean"])
        for case, one in unproven
        if one and not case.doubt.of(key) and judge(one) == "failed" == judge(error(case, shared_risk))
    ]:
        # A mean over all stations is quoted first, since the largest of many stations' errors is partly luck.
        case, size = max(failed, key=lambda pair: (pair[0].pooled, abs(pair[1])))
        how = f"{'over' if size > 0 else 'under'}states the mean time at the CPU by {error_percent(size)[1:]}"
        return quoting(case, "failed", f"{who} failed: it {how} for {case.name}")
    worst = max(doubts, key=lambda doubt: _weight(*doubt))
    text = f"it is undecided whether {who} held to within 5%: {_doubt(key, *worst, no_intervals)}"
    if _weight(*worst) and not (worst[0].doubt.of(key) or no_intervals):
        return quoting(worst[0], "undecided", text)
    return {"outcome": "undecided", "text": _sentence(text)}


def beside(labels: Mapping[str, Label], verdicts: Mapping[str, Verdict]) -> dict[str, Label]:
    """Returns the predictions' labels (exact, bound or approximation, with a reason), with a caveat added to
    each approximation whose verdict is "failed". The caveat tells readers that the label's reason for being
    approximate was not measured to be the cause of the error."""
    failed = {name for name, one in verdicts.items() if one["outcome"] == "failed"}
    return {
        name: approximation(f"{label['reason']}; this is not a measured cause of its error")
        if name in failed and label["status"] == "approximation"
        else label
        for name, label in labels.items()
    }


def _largest_error(key: str, cases: Sequence[Case]) -> float:
    pairs = [
        (case.predicted[key], case.measured.mean) for case in cases if case.measured and case.measured.mean
    ]
    return max(
        (math.inf if value is None else abs(value / mean - 1) for value, mean in pairs), default=math.inf
    )


def sequel(about: Verdict, others: Mapping[str, Verdict], cases: Sequence[Case]) -> str:
    """Returns the second sentence of a run's headline (its main finding), which names the other formulas that
    held. `about` is the verdict on the headline's formula, and `others` has the verdicts on the rest.

    If none of the rest held and the headline's formula failed, the sentence names the undecided formula with
    the least error, or says that no other held. Otherwise it is empty.
    """
    if held := [FORMULAS[name].title for name, other in others.items() if other["outcome"] == "held"]:
        too = " too" * (about["outcome"] == "held")
        return f"the {' and '.join(held)} formula{'s' * (len(held) > 1)} held{too}"
    if not others or about["outcome"] != "failed":
        return ""
    undecided = [name for name, other in others.items() if other["outcome"] == "undecided"]
    error, nearest = min(((_largest_error(name, cases), name) for name in undecided), default=(math.inf, ""))
    if error == math.inf:
        return "no other formula held"
    near = f"within {math.ceil(100 * error)}% of every mean"
    return f"{subject(nearest)} is {near}; a longer run would tell whether it holds"


def headline(key: str, about: Verdict, more: str) -> Headline:
    """Returns a run's main finding: the verdict `about` the formula `key`, followed by the sentence `more` if
    there is one."""
    sentences = (about["text"], more and _sentence(more), EXPLAIN * (about["outcome"] == "failed"))
    lead: Headline = {
        "prediction": key,
        "outcome": about["outcome"],
        "text": " ".join(filter(None, sentences)),
    }
    if "case" in about:
        lead["case"] = about["case"]
    return lead
