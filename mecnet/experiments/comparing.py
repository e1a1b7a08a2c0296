"""`mecnet.compare`: runs users' policies, protocols or controllers and the built-in ones on the same
tasks."""

import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mecnet.analysis.judge.cautions import WORSE_OFF
from mecnet.analysis.measure.estimates import Estimate
from mecnet.analysis.measure.paired import difference, paired_difference
from mecnet.errors import InputError, suggest
from mecnet.experiments.entrants import (
    Entrant,
    Entries,
    Entry,
    check_names,
    enter,
    recipe_for,
    shared_state_warnings,
)
from mecnet.experiments.overriding import built_in, chosen, refuse_arguments
from mecnet.experiments.result import Comparison
from mecnet.experiments.trials import EntrantRun, run_trial
from mecnet.model.views import Controller, Policy
from mecnet.notes import notes_in, warnings_in
from mecnet.progress import Progress, silent, tracked
from mecnet.protocols import SHIPPED
from mecnet.results.contests import MEASURES, PERCENTILES, Contest, EntrantResult, measure_of, write_contest
from mecnet.results.folders import staged
from mecnet.results.summary import versions
from mecnet.results.writing import input_hashes, write_scenario
from mecnet.scenario.document import Overrides, parse_overrides
from mecnet.scenario.loading import ScenarioSource, open_document
from mecnet.scenario.model import Scenario
from mecnet.scenario.sweeps import Scenarios
from mecnet.version import FORMAT
from mecnet.workers.parcels import Parcel
from mecnet.workers.pools import open_pool

__all__ = ["Comparison", "compare"]


def _named(role: str, given: object) -> dict[str, Entrant]:
    """Returns the policies, controllers or protocols that the user has `given`, by name and ready to run.
    `role` says which of the three they are. An object is named after its class, unless a dict gives it
    another name."""
    if isinstance(given, Mapping):
        check_names(role, given)
        return {name: enter(recipe_for(role, one), {}) for name, one in given.items()}
    named: dict[str, Entrant] = {}
    for one in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        entrant = enter(recipe_for(role, one), {})
        name = one if isinstance(one, str) else entrant.name if isinstance(entrant, Parcel) else "usual"
        if name in named:
            raise InputError(f'{role}: two have the same name; pass a dict, as in {{"slow": …, "quick": …}}')
        named[name] = entrant
    return named


def _serving_all(named: Mapping[str, Mapping[str, Entrant]]) -> str | None:
    """Decides what is held fixed when a comparison is given both controllers and protocols. `named` has the
    given objects by role ("policy", "controller" or "protocol") and then by name. It returns the role that
    has only one object; every run uses that object, and the other role's objects are compared.

    It returns None unless both roles are given, and raises `InputError` for combinations that need a sweep.
    """
    if named["policy"] and named["controller"]:
        raise InputError("compare takes policies or controllers, not both; a sweep can cross the two")
    if not (named["controller"] and named["protocol"]):
        return None
    if single := next((role for role in ("controller", "protocol") if len(named[role]) == 1), None):
        return single
    raise InputError(
        "compare takes several protocols or several controllers, not both; a sweep can cross them"
    )


class _Entrants:
    """The policies, protocols or controllers that are compared (the entrants). `skipped` gives the reason for
    each built-in policy or controller that cannot run on the scenario.

    Protocols and policies both decide where tasks run, so they are compared in one table, as separate
    entrants.
    """

    def __init__(
        self, scenarios: Scenarios, changes: dict[str, Any], given: Mapping[str, object], against: list[str]
    ) -> None:
        named = {role: _named(role, one) for role, one in given.items()}
        self._changes, self._sole, self.notes = changes, dict[str, Entrant](), list[str]()
        if role := _serving_all(named):
            name, self._sole[role] = named[role].popitem()
            self.notes.append(f"All run with the {role} {name}.")
        self.rivals = "controller" if named["controller"] else "policy"
        for name in against if self.rivals == "policy" else ():
            if name in SHIPPED:
                entrant = named["protocol"].setdefault(name, enter(recipe_for("protocol", name), {}))
                if not (isinstance(entrant, Parcel) and type(entrant.original) is SHIPPED[name]):
                    raise InputError(f"protocol: '{name}' is the name of a shipped one; give yours another")
        self.role = "protocol" if named["protocol"] else self.rivals
        if both := named["policy"].keys() & named["protocol"].keys():
            raise InputError(f"a policy and a protocol are both named '{min(both)}'; give one another name")
        self.by_name = {name: (role, one) for role in reversed(named) for name, one in named[role].items()}
        self.parcels = {name: one for name, (_, one) in self.by_name.items() if isinstance(one, Parcel)}
        everyone = (*self.by_name.values(), *self._sole.items())
        own = [(role, one) for role, one in everyone if isinstance(one, Parcel)]
        self.own = [parcel for _, parcel in own]
        self.entries = Entries(scenarios, None, own)
        self.scenario = self.entries.scenario(changes)
        self.skipped: dict[str, str] = {}
        run = self.scenario.settings.run
        for key, used in (("run.precision", run.precision), ("run.compare", run.compare != "none")):
            if used:
                raise InputError(
                    f"{key}: a comparison runs each on the same fixed tasks; remove it (--set {key}=)"
                )
        for name in self.parcels:
            self.entry(name)
        if self.role == "controller" and not self.scenario.settings.controller and self.parcels:
            # The built-in controllers get the same `period` as the user's first controller.
            period = getattr(next(iter(self.parcels.values())).original, "period", None)
            self._changes = changes | {"controller.kind": "none", "controller.period": period}
        for name in self.by_name.keys() - self.parcels.keys():
            self.entry(name)

    def entry(self, name: str) -> Entry:
        role, entrant = self.by_name[name]
        return self.entries.make(self._changes, self._sole, {role: entrant})

    def add_built_in(self, name: str, *, needed: bool) -> None:
        if name not in (known := built_in(self.rivals)):
            known += SHIPPED if self.rivals == "policy" else ()
            raise InputError(f"'{name}' is not a built-in {self.rivals}; {suggest(name, known)}")
        if self.by_name.setdefault(name, (self.rivals, name))[1] != name:
            raise InputError(f"{self.role}: '{name}' is the name of a built-in one; give yours another")
        try:
            self.entry(name)
        except InputError as error:
            if needed:
                raise
            del self.by_name[name]
            self.skipped[name] = str(error).splitlines()[0].removeprefix(f"{self.scenario.document.label}: ")

    def fill(self, against: list[str] | None, baseline: str | None) -> str:
        """Adds the built-in policies or controllers named in `against`, or all that can run if it is None.
        Returns the name of the baseline, from which differences are taken: `baseline` if given, and else the
        scenario's policy or controller."""
        usual = chosen(self.scenario, self.rivals)
        given = {name: usual if one is None else one for name, (_, one) in self.by_name.items()}
        for name in built_in(self.rivals) if against is None else against:
            if name not in (given.values() if against is None else SHIPPED.keys() & given.keys()):
                self.add_built_in(name, needed=against is not None)
        if baseline is None:
            baseline = next((name for name, one in given.items() if one == usual), usual)
        elif baseline not in (known := [*self.by_name, *built_in(self.rivals)]):
            raise InputError(f"baseline: there is no '{baseline}'; {suggest(baseline, known)}")
        if baseline not in self.by_name:
            self.add_built_in(baseline, needed=True)
        if len(self.by_name) < 2:
            raise InputError(f"{self.role}: there is nothing to compare '{baseline}' with; name another")
        return baseline


def _warnings(entrants: _Entrants, trials: Mapping[str, EntrantRun], baseline: str) -> Iterator[str]:
    if trials[baseline].count < 2:
        yield (
            "One replication of this scenario gives no intervals for differences; "
            "set run.replications to 10 or more."
        )
    yield from shared_state_warnings(entrants.own)
    who: dict[str, list[str]] = {}
    for name, trial in trials.items():
        rival = name != baseline and name not in entrants.parcels
        for warning in trial.warnings:
            # If a built-in policy or controller, other than the baseline, leaves devices worse off, that is a
            # result of the comparison and needs no warning.
            if not (rival and WORSE_OFF in warning):
                who.setdefault(warning, []).append(name)
    for warning, names in who.items():
        yield warning if len(names) == len(trials) else type(warning)(f"With {', '.join(names)}: {warning}")


def _unseen(trial: EntrantRun, measure: str) -> tuple[float, float]:
    """Returns the margins (below, above) by which the confidence interval of a run's mean `measure` extends
    beyond the plain Student's t interval. The margins allow for rare tasks that the run may not have sampled.
    Both are 0 if there is no interval."""
    mean, units = trial.means[measure], trial.units[measure]
    student = paired_difference(units, units._replace(x=0 * units.x), trial.widening)
    if not mean or not student or mean["low"] is None or mean["high"] is None or student["high"] is None:
        return 0.0, 0.0
    half = student["high"] - student["mean"]
    return max(mean["mean"] - mean["low"] - half, 0.0), max(mean["high"] - mean["mean"] - half, 0.0)


def _same_delays(first: EntrantRun, second: EntrantRun) -> bool:
    """Whether two runs' delays agree in every independent sample (a group of consecutive rounds, an interval
    of time, or a replication), so that their percentiles cannot differ either."""
    return all(
        np.allclose(first.units[name], second.units[name], 1e-9, 0) for name in ("delay", *PERCENTILES)
    )


def _difference(first: EntrantRun, second: EntrantRun, measure: str) -> Estimate | None:
    """Returns the `first` run's mean `measure` minus the `second` run's, with a paired confidence interval.
    It returns None unless both runs have that measure.

    Where a measure may rest on a few tasks, as missed deadlines do, the interval also allows for a rare burst
    of such tasks that neither run met.
    """
    if measure not in first.means or measure not in second.means:
        return None
    if measure in PERCENTILES and _same_delays(first, second):
        return _difference(first, second, "delay")
    paired = paired_difference(
        first.units[measure], second.units[measure], max(first.widening, second.widening)
    )
    change = difference(first.means[measure], second.means[measure], paired)
    ratio, _, unit = measure_of(measure)
    if change and change["high"] is not None and ratio in ("missed", "dropped", None):
        half, most = change["high"] - change["mean"], 1.0 if unit == "%" else math.inf
        ours, theirs = _unseen(first, measure), _unseen(second, measure)
        change["low"] = max(change["mean"] - half - math.hypot(ours[0], theirs[1]), -most)
        change["high"] = min(change["mean"] + half + math.hypot(ours[1], theirs[0]), most)
    return change


def _measures(scenario: Scenario, trials: Collection[EntrantRun]) -> list[str]:
    """Lists the names of the quantities to compare: first the built-in ones that apply to these runs, such as
    "delay", and then the metrics that users' protocols recorded."""
    beside_the_point = {
        "profit": not any(trial.priced for trial in trials),
        "split": not any(trial.units["split"].x.any() for trial in trials),
        "dropped": not (scenario.catalogue.drop.any() or any(one.units["dropped"].x.any() for one in trials)),
    }
    known = [name for name in MEASURES if any(trial.means[name] for trial in trials)]
    metrics = {name for trial in trials for name in trial.means} - MEASURES.keys()
    return [name for name in known if not beside_the_point.get(name)] + sorted(metrics)


def _judge(entrants: _Entrants, trials: dict[str, EntrantRun], baseline: str) -> Contest:
    scenario: Scenario = entrants.scenario
    # Parts of a replication are independent samples only under some policies. Pairing needs the same samples
    # in every run, so if the runs disagree, all use whole replications.
    if len({trial.unit for trial in trials.values()}) > 1:
        trials = {name: trial.by_replication(scenario.replications) for name, trial in trials.items()}
    first, measures = trials[baseline], _measures(scenario, trials.values())
    results: list[EntrantResult] = [
        {
            "name": name,
            "code": entrants.parcels[name].digest if name in entrants.parcels else None,
            "engine": trial.engine,
            "means": {measure: trial.means.get(measure) for measure in measures},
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
        "warnings": warnings_in(remarks := list(_warnings(entrants, trials, baseline))),
        "notes": [*entrants.notes, *entrants.entries.notes, *notes_in(remarks)],
        "readings": list(scenario.readings),
        "versions": dict(versions()),
        "inputs": input_hashes(scenario.sources),
    }


def compare(
    scenario: ScenarioSource,
    *,
    policy: Policy | Mapping[str, Policy | str | None] | None = None,
    controller: Controller | Mapping[str, Controller | str | None] | None = None,
    protocol: object | None = None,
    against: Iterable[str] | None = None,
    baseline: str | None = None,
    overrides: Overrides | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Comparison:
    """Runs your policies and protocols, or your controllers, and the built-in ones on the same tasks.

    Args:
        scenario: Anything that `load` takes.
        policy, controller, protocol: One object, or a dict of them by name. Protocols are compared with
            policies. A single controller that is given with protocols is used in every run, and so is a
            single protocol that is given with several controllers.
        against: Names of built-in policies or controllers, or of shipped protocols; by default, all the
            built-in policies or controllers that can run on the scenario.
        baseline: The name of the policy, protocol or controller that the figure and the LaTeX table take
            differences from; by default, the one that the scenario sets.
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
    refuse_arguments(changes := parse_overrides(overrides))
    rivals = None if against is None else [against] if isinstance(against, str) else list(against)
    given = {"policy": policy, "controller": controller, "protocol": protocol}
    entrants = _Entrants(Scenarios(open_document(scenario, changes)), changes, given, rivals or [])
    baseline = entrants.fill(rivals, baseline)
    with (
        open_pool(jobs, scheduler, progress) as pool,
        nullcontext() if out is None else staged(Path(out), force=force) as folder,
    ):
        names, ended = list(entrants.by_name), {}
        trial = partial(run_trial, by_replication=entrants.entries.has_own_code)
        outcomes = pool.map(names, lambda name: entrants.entry(name).work(trial))
        for name, outcome in tracked(outcomes, "Comparing", len(names), progress):
            if isinstance(outcome, str):
                raise InputError(f"the {entrants.by_name[name][0]} '{name}' failed: {outcome}")
            ended[name] = outcome
        contest = _judge(entrants, {name: ended[name] for name in names}, baseline)
        if folder is not None:
            from mecnet.report.contests import draw_contest

            write_scenario(folder, entrants.scenario, *(parcel.original for parcel in entrants.own))
            write_contest(folder, contest)
            draw_contest(contest, folder)
    return Comparison(contest)
