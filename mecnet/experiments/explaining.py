"""Runs a scenario's tasks with one mechanism switched off at a time, and measures each mechanism's effect.
Each such run is called a play.

In a closed stream, where a device's next task follows the end of its last, each device gets the same tasks in
the same order in every play, but at different times. The number of tasks can therefore differ between plays,
and so can a task's program near an event that changes popularities.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

from mecnet.analysis.measure.estimates import Estimate, percent, share_interval
from mecnet.analysis.measure.means import per_task, profit_of
from mecnet.analysis.measure.paired import UNIT_NAMES, Units, paired_sum, weighted_sum
from mecnet.analysis.measure.resources import ON_DEVICES, SHARED, UPLINK
from mecnet.analysis.measure.tails import unbounded
from mecnet.errors import InputError
from mecnet.experiments.emulating import Emulator, choose_engine
from mecnet.experiments.entrants import shared_state_warnings
from mecnet.experiments.findings import Explanation
from mecnet.experiments.overriding import replicated
from mecnet.experiments.running import make_job
from mecnet.experiments.switching import Switched, kept, switched_off
from mecnet.model.setup import Setup
from mecnet.model.views import Controller, Policy, Protocol
from mecnet.notes import Note, notes_in, warnings_in
from mecnet.progress import Progress, silent, tracked
from mecnet.results.explanations import ALL, MEASURES, Effect, Effects, Estimates, write_effects
from mecnet.results.folders import staged
from mecnet.results.summary import versions
from mecnet.results.writing import input_hashes, write_scenario
from mecnet.scenario.document import Overrides
from mecnet.scenario.loading import ScenarioSource, load
from mecnet.scenario.model import Scenario
from mecnet.threads import one_thread
from mecnet.version import FORMAT
from mecnet.workers.parcels import Parcel, opened, pack, without_code
from mecnet.workers.pools import Pool, open_pool

_AS_IT_IS = "as it is"
# The two engines' means agree to this relative error, so a smaller effect is rounding error, and is shown as
# 0.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Play:
    """The measurements from one run of a scenario's tasks, with some mechanisms switched off or none.

    `means` has each measure's mean and confidence interval. `units` has the sums behind each mean, for every
    independent sample, and `unit` says whether a sample is a group of rounds, an interval of time or a
    replication. `widening` is the factor by which intervals are wider than Student's t gives.

    `overloaded` names the kinds of resource at which work piled up. `endless` says that the mean delay is
    infinite.
    """

    means: Estimates
    unit: str
    units: dict[str, Units]
    widening: float
    overloaded: list[str]
    endless: bool


@one_thread()
def _play(bare: Setup, engine: str, parcels: Mapping[str, Parcel]) -> Play:
    with opened(parcels) as code:
        setup = replace(bare, **code)
        tally = Emulator(setup, engine).run().tally
    endless = bool(unbounded(setup).delay[setup.scenario.catalogue.weights > 0].any())
    means = {
        "delay": per_task(tally.sample(tally.whole, "delay"), infinite=endless),
        "edge_delay": per_task(tally.sample(tally.whole, "edge_delay")),
        "profit": profit_of(tally),
        "offload_probability": share_interval(tally.sample(tally.whole, "offload_probability")),
        "dropped": tally.share("dropped"),
    }
    bounded = (kind for kind in SHARED + ON_DEVICES if kind != UPLINK or not tally.loads.resources.elastic)
    overloaded = [kind for kind in bounded if tally.loads.overloaded(kind).any()]
    units = {measure: tally.units(measure) for measure in MEASURES}
    return Play(means, UNIT_NAMES[tally.unit], units, tally.widening, overloaded, endless)


def _contrast(terms: Sequence[tuple[float, Play]], measure: str, replications: int) -> Estimate | None:
    """Estimates a weighted sum of several runs' means of `measure`, such as a difference. `terms` has
    (weight, run) pairs, whose weights add up to 0. The confidence interval comes from pairing the runs'
    independent samples, such as their replications."""
    units = [(weight, play.units[measure]) for weight, play in terms]
    # Parts of a replication are independent samples only under some mechanisms. Pairing needs the same
    # samples in every run, so if the runs disagree, all use whole replications.
    if len({play.unit for _, play in terms}) > 1:
        units = [(weight, sums.joined(replications)) for weight, sums in units]
    means = [(weight, play.means[measure]) for weight, play in terms]
    effect = weighted_sum(means, paired_sum(units, max(play.widening for _, play in terms)))
    if effect and (low := effect["low"]) is not None and (high := effect["high"]) is not None:
        largest = max(abs(mean["mean"]) for _, mean in means if mean)
        if max(-low, high) < _ROUNDING * largest:
            return {"mean": 0.0, "low": 0.0, "high": 0.0}
    return effect


def _named(name: str) -> str:
    return {_AS_IT_IS: "as the scenario is", ALL: "with all off"}.get(name, f"without {name}")


def _warnings(plays: Mapping[str, Play], effects: Sequence[Effect]) -> Iterator[str]:
    for effect in effects:
        if effect["failure"]:
            name, reason = _named(effect["mechanism"]), effect["failure"]
            yield f"The play {name} failed, so that effect is unknown: {reason}"
    if len(plays[_AS_IT_IS].units["profit"].x) < 2:
        yield "One replication gives few intervals or none; set run.replications to 10 or more."
    dropped = {name: share["mean"] for name, play in plays.items() if (share := play.means["dropped"])}
    if any(dropped.values()):
        usual = dropped.pop(_AS_IT_IS, 0.0)
        others = [f", {percent(share)} {_named(name)}" for name, share in dropped.items() if share != usual]
        yield Note(
            "Mean delays leave out dropped tasks, so what drops more tasks can seem to shorten them. "
            f"Dropped: {percent(usual)} as the scenario is{''.join(others)}."
        )
    overloads: dict[str, list[str]] = {}
    for name, play in plays.items():
        for kind in play.overloaded:
            overloads.setdefault(kind, []).append(_named(name))
    for kind, names in overloads.items():
        yield (
            f"Work piles up at {kind} ({'; '.join(names)}). Those plays' delays grow with the length of the "
            "run, and so do their effects."
        )
    if endless := [_named(name) for name, play in plays.items() if play.endless]:
        yield f"The mean delay is infinite ({'; '.join(endless)}), so those effects on it have no interval."


class _Plays:
    """The runs that `explain` needs: the setup unchanged, with each mechanism switched off, and with all off.
    Unless an `engine` is given, each run uses the fast engine if that supports it, and else SimPy."""

    def __init__(self, setup: Setup, code: Mapping[str, object], engine: str | None) -> None:
        self.parcels = {role: pack(one) for role, one in code.items()}
        self._setups = {_AS_IT_IS: Switched(setup, "")} | switched_off(setup)
        self._engines = {
            name: choose_engine(
                one.scenario, engine, "fast", one.policy is not None, own_protocol=one.protocol is not None
            )
            for name, (one, _) in self._setups.items()
        }
        self._outcomes: dict[str, Play | str] = {}

    def _work(self, name: str) -> Callable[[], Play]:
        setup = self._setups[name].setup
        parcels = {role: one for role, one in self.parcels.items() if getattr(setup, role) is not None}
        return partial(_play, without_code(setup), self._engines[name], parcels)

    def play(self, pool: Pool, progress: Progress) -> None:
        names, outcomes = list(self._setups), self._outcomes
        plain = next(name for name in names if self._setups[name].setup is self._setups[ALL].setup)
        names = names if plain == ALL else names[:-1]
        for name, outcome in tracked(pool.map(names, self._work), "Explaining", len(names), progress):
            if isinstance(outcome, str) and name == _AS_IT_IS:
                raise InputError(f"the scenario could not be played: {outcome}")
            outcomes[name] = outcome
        outcomes[ALL] = outcomes[plain]

    def describe(self, warnings: Sequence[str]) -> Effects:
        setup = self._setups[_AS_IT_IS].setup
        plays = {name: one for name in self._setups if isinstance(one := self._outcomes[name], Play)}
        scenario, whole = setup.scenario, plays[_AS_IT_IS]

        def contrast(weights: Mapping[str, float]) -> Estimates:
            if not weights.keys() <= plays.keys():
                return dict.fromkeys(MEASURES)
            terms = [(weight, plays[name]) for name, weight in weights.items()]
            return {measure: _contrast(terms, measure, scenario.replications) for measure in MEASURES}

        def effect(name: str) -> Effect:
            outcome = self._outcomes[name]
            entry = {
                "mechanism": name,
                "off": self._setups[name].off,
                **contrast({_AS_IT_IS: 1, name: -1}),
                "without": outcome.means if isinstance(outcome, Play) else dict.fromkeys(MEASURES),
                "engine": self._engines[name],
                "failure": outcome if isinstance(outcome, str) else None,
            }
            return cast(Effect, entry)

        _, *single, _ = self._setups
        effects = [effect(name) for name in (*single, ALL)]
        remarks = [*warnings, *_warnings(plays, effects), *shared_state_warnings(self.parcels.values())]
        return {
            "format": FORMAT,
            "seed": scenario.seed,
            "unit": whole.unit,
            "units": len(whole.units["delay"].x),
            "profit_per": "round" if setup.model.arrivals.rounds else "replication",
            "priced": setup.model.game.charges,
            "engine": self._engines[_AS_IT_IS],
            "means": whole.means,
            "effects": effects,
            "interaction": contrast({_AS_IT_IS: 1 - len(single), ALL: -1} | dict.fromkeys(single, 1)),
            "kept": kept(setup),
            "warnings": warnings_in(remarks),
            "notes": notes_in(remarks),
            "readings": list(scenario.readings),
            "versions": dict(versions()),
            "inputs": input_hashes(scenario.sources),
        }


def _of_fixed_length(scenario: Scenario) -> Scenario:
    """Returns the scenario without `run.precision`, `run.max_tasks` and `run.compare`, so that its runs with
    different mechanisms have the same length and can be paired. A stream also gets several replications,
    unless it sets `run.replications`."""
    if scenario.run.precision:
        unused = "run.precision is not used, since every play must have the same tasks."
        scenario = replace(scenario.with_key("run.precision", None), warnings=(*scenario.warnings, unused))
    scenario = scenario.with_key("run.compare", "none").with_key("run.max_tasks", None)
    return scenario if scenario.process == "rounds" else replicated(scenario)


def explain(
    scenario: ScenarioSource,
    *,
    policy: Policy | None = None,
    controller: Controller | None = None,
    protocol: Protocol | None = None,
    overrides: Overrides | None = None,
    engine: str | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Explanation:
    """Measures each mechanism's effect, by running the same tasks and plan with one mechanism off at a
    time.

    Args:
        scenario: Anything that `load` takes.
        policy, controller, protocol: Your own, as in `run`. Each counts as a mechanism.
        engine: "simpy" or "fast"; by default, "fast" for each of the runs that it supports.
        out: A folder for the table and the figure.
        force: Replaces an earlier result there.
        overrides, jobs, scheduler, progress: As in `sweep`.

    >>> import mecnet
    >>> changes = {"arrivals.rounds": 40, "station.sharing": "fcfs"}
    >>> table = mecnet.explain("paper", overrides=changes, engine="simpy", jobs=1).table
    >>> list(table.index), float(table.profit["station.sharing"])
    (['station.sharing', 'all'], 0.0)
    """
    job = make_job(_of_fixed_length(load(scenario, overrides)), engine, "fast", policy, controller, protocol)
    with (
        open_pool(jobs, scheduler, progress) as pool,
        nullcontext() if out is None else staged(Path(out), force=force) as folder,
    ):
        setup = job.set_up()
        plays = _Plays(setup, job.code, engine)
        plays.play(pool, progress)
        planning = [warning for plan in (*setup.plans, setup.routing) if plan for warning in plan.warnings]
        effects = plays.describe(list(dict.fromkeys([*job.scenario.warnings, *planning])))
        if folder is not None:
            from mecnet.report.explanations import draw_effects

            write_scenario(folder, job.scenario, *job.code.values())
            write_effects(folder, effects)
            draw_effects(effects, folder)
    return Explanation(effects)
