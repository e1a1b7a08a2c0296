"""Users' policies or controllers against the built-in ones, on the same tasks."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mecnet.analysis.measure.estimates import Estimate
from mecnet.analysis.measure.paired import difference, paired_difference
from mecnet.errors import InputError, suggest
from mecnet.experiments.entrants import Entrant, Entry, enter_named, make_entry, shared_state_warnings
from mecnet.experiments.overriding import built_in, chosen, replicated
from mecnet.experiments.result import Comparison
from mecnet.experiments.trials import EntrantRun, run_trial
from mecnet.model.views import Controller, Policy
from mecnet.progress import Progress, silent
from mecnet.results.contests import MEASURES, Contest, EntrantResult, write_contest
from mecnet.results.folders import staged
from mecnet.results.summary import versions
from mecnet.results.writing import input_hashes, own_logic_note, store_inputs
from mecnet.scenario.document import Overrides, parse_overrides
from mecnet.scenario.loading import ScenarioSource, open_document
from mecnet.scenario.model import Scenario
from mecnet.scenario.sweeps import Scenarios
from mecnet.scenario.writing import to_toml
from mecnet.version import FORMAT
from mecnet.workers.parcels import Parcel
from mecnet.workers.pools import open_pool

__all__ = ["Comparison", "compare"]


def _named(role: str, given: object) -> dict[str, Entrant]:
    """Returns the user's objects by name, which is that of their class unless a dict gives another."""
    if isinstance(given, Mapping):
        return enter_named(role, given)
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    named = {one if isinstance(one, str) else type(one).__name__: one for one in listed}
    if len(named) < len(listed):
        raise InputError(f'{role}: two have the same name; pass a dict, as in {{"slow": …, "quick": …}}')
    return enter_named(role, named) if named else {}


class _Entrants:
    """The policies or controllers to compare. `skipped` has the built-in ones that cannot run, and why."""

    def __init__(self, scenarios: Scenarios, changes: dict[str, Any], role: str, given: object) -> None:
        self._scenarios, self._changes, self.role = scenarios, changes, role
        self.scenario = scenarios.make(changes)
        self.by_name = _named(role, given)
        self.parcels = {name: one for name, one in self.by_name.items() if isinstance(one, Parcel)}
        if self.parcels:
            self.scenario = replicated(self.scenario)
        self.skipped: dict[str, str] = {}
        run = self.scenario.settings.run
        for key, used in (("run.precision", run.precision), ("run.compare", run.compare != "none")):
            if used:
                raise InputError(
                    f"{key}: a comparison runs each on the same fixed tasks; remove it (--set {key}=)"
                )
        for name in self.by_name:
            self.entry(name)
        if role == "controller" and not self.scenario.settings.controller and self.parcels:
            # The built-in ones review as often as the user's.
            period = getattr(next(iter(self.parcels.values())).original, "period", None)
            self._changes = changes | {"controller.kind": "none", "controller.period": period}

    def entry(self, name: str) -> Entry:
        rivals = {self.role: self.by_name[name]}
        return make_entry(self._scenarios, self._changes, None, {}, rivals, bool(self.parcels))

    def add_built_in(self, name: str, *, needed: bool) -> None:
        if name not in (known := built_in(self.role)):
            raise InputError(f"'{name}' is not a built-in {self.role}; {suggest(name, known)}")
        if self.by_name.setdefault(name, name) != name:
            raise InputError(f"{self.role}: '{name}' is the name of a built-in one; give yours another")
        try:
            self.entry(name)
        except InputError as error:
            if needed:
                raise
            del self.by_name[name]
            self.skipped[name] = str(error).splitlines()[0].removeprefix(f"{self.scenario.document.label}: ")

    def fill(self, against: Iterable[str] | None, baseline: str | None) -> str:
        """Adds the built-in rivals, and returns the baseline's name."""
        usual = chosen(self.scenario, self.role)
        given = {name: usual if one is None else one for name, one in self.by_name.items()}
        against = [against] if isinstance(against, str) else against
        for name in built_in(self.role) if against is None else against:
            if against is not None or name not in given.values():
                self.add_built_in(name, needed=against is not None)
        if baseline is None:
            baseline = next((name for name, one in given.items() if one == usual), usual)
        elif baseline not in (known := [*self.by_name, *built_in(self.role)]):
            raise InputError(f"baseline: there is no '{baseline}'; {suggest(baseline, known)}")
        if baseline not in self.by_name:
            self.add_built_in(baseline, needed=True)
        if len(self.by_name) < 2:
            raise InputError(f"{self.role}: there is nothing to compare '{baseline}' with; name another")
        return baseline


def _warnings(entrants: _Entrants, trials: Mapping[str, EntrantRun], units: int) -> Iterator[str]:
    if units < 2:
        yield (
            "One replication of this scenario gives no intervals for differences; "
            "set run.replications to 10 or more."
        )
    yield from shared_state_warnings(entrants.parcels.values())
    who: dict[str, list[str]] = {}
    for name, trial in trials.items():
        for warning in trial.warnings:
            who.setdefault(warning, []).append(name)
    for warning, names in who.items():
        yield warning if len(names) == len(trials) else f"With {', '.join(names)}: {warning}"


def _unseen(trial: EntrantRun, measure: str) -> tuple[float, float]:
    """Returns how far a share's interval reaches below and above Student's, for bursts that it may lack."""
    share, units = trial.means[measure], trial.units[measure]
    student = paired_difference(units, units._replace(x=0 * units.x), trial.widening)
    if not share or not student or share["low"] is None or share["high"] is None or student["high"] is None:
        return 0.0, 0.0
    half = student["high"] - student["mean"]
    return max(share["mean"] - share["low"] - half, 0.0), max(share["high"] - share["mean"] - half, 0.0)


def _difference(first: EntrantRun, second: EntrantRun, measure: str) -> Estimate | None:
    """Returns the paired difference. For a share it also allows for a rare burst that neither run met."""
    paired = paired_difference(
        first.units[measure], second.units[measure], max(first.widening, second.widening)
    )
    change = difference(first.means[measure], second.means[measure], paired)
    if change and change["high"] is not None and measure in ("missed_deadlines", "dropped"):
        half = change["high"] - change["mean"]
        ours, theirs = _unseen(first, measure), _unseen(second, measure)
        change["low"] = max(change["mean"] - half - math.hypot(ours[0], theirs[1]), -1.0)
        change["high"] = min(change["mean"] + half + math.hypot(ours[1], theirs[0]), 1.0)
    return change


def _judge(entrants: _Entrants, trials: dict[str, EntrantRun], baseline: str) -> Contest:
    scenario: Scenario = entrants.scenario
    # Stretches are independent only under some policies, and all must be paired over the same units.
    if len({trial.unit for trial in trials.values()}) > 1:
        trials = {name: trial.by_replication(scenario.replications) for name, trial in trials.items()}
    first = trials[baseline]
    measures = [name for name in MEASURES if any(trial.means[name] for trial in trials.values())]
    drops = scenario.catalogue.drop.any() or any(trial.units["dropped"].x.any() for trial in trials.values())
    measures = [name for name in measures if drops or name != "dropped"]
    results: list[EntrantResult] = [
        {
            "name": name,
            "code": entrants.parcels[name].digest if name in entrants.parcels else None,
            "engine": trial.engine,
            "means": {measure: trial.means[measure] for measure in measures},
            "differences": {
                other: {measure: _difference(trial, rival, measure) for measure in measures}
                for other, rival in trials.items()
                if other != name
            },
        }
        for name, trial in trials.items()
    ]
    return {
        "format": FORMAT,
        "compared": entrants.role,
        "baseline": baseline,
        "seed": scenario.settings.seed,
        "unit": first.unit,
        "units": first.count,
        "profit_per": "round" if scenario.process == "rounds" else "replication",
        "measures": measures,
        "results": results,
        "skipped": entrants.skipped,
        "warnings": list(_warnings(entrants, trials, first.count)),
        "readings": list(scenario.readings),
        "versions": dict(versions()),
        "inputs": input_hashes(scenario.sources),
    }


def compare(
    scenario: ScenarioSource,
    *,
    policy: Policy | Mapping[str, Policy | str | None] | None = None,
    controller: Controller | Mapping[str, Controller | str | None] | None = None,
    against: Iterable[str] | None = None,
    baseline: str | None = None,
    overrides: Overrides | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Comparison:
    """Runs your policies, or your controllers, and the built-in ones on the same tasks.

    Args:
        scenario: Anything that `load` takes.
        policy, controller: One object, or a dict of them by name.
        against: Names of built-in ones; by default, all that can run on the scenario.
        baseline: The one that the figure and the LaTeX table take differences from; by default the
            scenario's own.
        out: A folder for the tables and the figure.
        force: Replaces an earlier result there.
        overrides, jobs, scheduler, progress: As in `sweep`.

    >>> import mecnet
    >>> class Eager:
    ...     def decide(self, task):
    ...         return True
    >>> short = {"arrivals.rounds": 1}
    >>> compared = mecnet.compare("paper", policy=Eager(), against=[], overrides=short, jobs=1)
    >>> bool(compared.differences.loc["Eager", "threshold", "cost"].difference_low > 0)
    True
    """
    if policy is not None and controller is not None:
        raise InputError("compare takes policies or controllers, not both; a sweep can cross the two")
    role, given = ("policy", policy) if controller is None else ("controller", controller)
    changes = parse_overrides(overrides)
    entrants = _Entrants(Scenarios(open_document(scenario, changes)), changes, role, given)
    baseline = entrants.fill(against, baseline)
    with (
        open_pool(jobs, scheduler, progress) as pool,
        nullcontext() if out is None else staged(Path(out), force=force) as folder,
    ):
        names, ended = list(entrants.by_name), {}
        progress("Comparing", 0, len(names))
        for name, outcome in pool.map(names, lambda name: entrants.entry(name).work(run_trial)):
            if isinstance(outcome, str):
                raise InputError(f"the {role} '{name}' failed: {outcome}")
            ended[name] = outcome
            progress("Comparing", len(ended), len(names))
        contest = _judge(entrants, {name: ended[name] for name in names}, baseline)
        if folder is not None:
            from mecnet.report.contests import draw_contest

            store_inputs(folder, entrants.scenario.sources)
            note = own_logic_note(*(parcel.original for parcel in entrants.parcels.values()))
            (folder / "scenario.toml").write_text(note + to_toml(entrants.scenario), encoding="utf-8")
            write_contest(folder, contest)
            draw_contest(contest, folder)
    return Comparison(contest)
