"""Compares a run's predictions with its measurements, and gives its verdicts, profit factors and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass

from mecnet.analysis.judge.cautions import cautions, no_intervals
from mecnet.analysis.judge.overloads import Period, find_overloads
from mecnet.analysis.judge.phases import JudgedPhase, judge_phase, tail_warnings
from mecnet.analysis.judge.profit import ProfitIdentity, profit_identity
from mecnet.analysis.judge.steadiness import why_unsettled
from mecnet.analysis.judge.verdict import Doubt, Headline, Verdict, cases_of, headline, sequel, verdict
from mecnet.analysis.measure.means import Means
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.energy import EnergyForecast, predict_energy
from mecnet.analysis.predict.predicted import Predictions
from mecnet.analysis.predict.predictions import predict_run
from mecnet.game.theory.formulas import FORMULAS


@dataclass(frozen=True)
class Judgement:
    """A run's predictions, the verdicts on whether they held, and its warnings. `unsteady` says why the run
    had no steady state, and is None if it had one."""

    predictions: Predictions
    unsteady: str | None
    phases: list[JudgedPhase]
    verdicts: dict[str, Verdict]
    headline: Headline
    profit: ProfitIdentity
    warnings: list[str]
    energy: EnergyForecast | None = None


def _verdicts(
    measured: Measurements,
    predictions: Predictions,
    means: Means,
    phases: Sequence[JudgedPhase],
    doubt: Doubt,
) -> tuple[dict[str, Verdict], Headline]:
    """Returns the verdict on each formula, and the run's headline, its main finding. In rounds the headline
    is about the expected-m approximation, and in a stream about the delay that devices believed."""
    model, lacking, note = measured.setup.model, no_intervals(measured), ""
    if phases:
        cases = [case for phase in phases for case in phase.cases]
        sound = [case for case in cases if not case.doubt.unsettled]
        cases = sound if any(case.measured for case in sound) else cases
        count, settled = len(phases), sum(phase.settled for phase in phases)
        if settled and count > 1 and not doubt.unsettled:
            some = f"the {settled} of {count} phases that settled"
            note = f"this is over {f'each of the {count} phases' if settled == count else some}"
    else:
        changed = "events change the settings that it is for" if model.events else None
        doubt = Doubt(doubt.unsettled or changed, doubt.outdated or changed)
        cases = cases_of(measured.setup.scenario, predictions, measured.tally.sample, means, doubt)
    verdicts = {name: verdict(name, cases, predictions.labels[name], lacking) for name in FORMULAS}
    if model.arrivals.rounds:
        key = "expected_m"
        others = {
            name: verdicts[name] for name in FORMULAS if name != key and predictions.labels[name]["status"]
        }
        return verdicts, headline(key, verdicts[key], sequel(verdicts[key], others, cases))
    key = next((name for name, formula in FORMULAS.items() if formula.title == model.game.belief), "believed")
    about = verdicts.get(key) or verdict(key, cases, predictions.labels["queueing"], lacking)
    return verdicts, headline(key, about, note)


def judge_run(measured: Measurements, means: Means, *, predicted: bool) -> Judgement:
    """Works out what theory predicts for a run, and compares that with the measurements. Pass
    `predicted=False` if the run's tasks were not drawn from the scenario; all predictions are then
    withheld."""
    scenario, model, sums = measured.setup.scenario, measured.setup.model, measured.tally.phases
    predictions = predict_run(measured)
    outdated = "a controller changes the plan that it is for" if model.control else None
    if not predicted:
        predictions = predictions.withheld("the tasks were not those of the scenario")
        profit = profit_identity(measured, means, [Period(0.0, scenario.duration, predictions)])
        verdicts = _verdicts(measured, predictions, means, [], Doubt(outdated, outdated))
        return Judgement(predictions, None, [], *verdicts, profit, [])
    periods = [] if model.events else [Period(0.0, scenario.duration, predictions)]
    if sums:
        spans = zip(sums.starts, sums.ends, strict=True)
        periods = [Period(start, end, predict_run(measured, start)) for start, end in spans]
    overloads, unsteady = find_overloads(measured, periods), None
    warnings = [str(overload) for overload in overloads]
    if overloads and not sums:
        unsteady = "a queue is overloaded, so the run has no steady state"
    elif warning := why_unsettled(measured, predictions):
        unsteady = "the run had not settled into the steady state"
        warnings.append(
            f"{warning}, so means may be far from the steady state's; raise arrivals.warmup and duration."
        )
    doubt = Doubt(unsteady or outdated, outdated)
    phases = [judge_phase(measured, means, *each, overloads, doubt) for each in enumerate(periods) if sums]
    profit = profit_identity(measured, means, periods)
    warnings += [*tail_warnings(phases), *cautions(measured, predictions, means), *profit.warnings]
    verdicts = _verdicts(measured, predictions, means, phases, doubt)
    flows = [(period.start, period.end, period.predictions.flows) for period in periods]
    energy = predict_energy(measured, flows, profit.labels["paid"])
    return Judgement(predictions, unsteady, phases, *verdicts, profit, warnings, energy)
