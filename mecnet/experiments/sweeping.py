"""Runs a sweep. Each finished point is stored at once, so the same command resumes an interrupted sweep."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mecnet.analysis.judge.cautions import unasked
from mecnet.checksum import require_unchanged, require_unchanged_imports
from mecnet.errors import InputError
from mecnet.experiments.entrants import Entrant, Entries, Entry, check_names, shared_state_warnings
from mecnet.experiments.lineup import Lineup
from mecnet.experiments.overriding import ROLES, refuse_arguments, refuse_changes, refuse_keys
from mecnet.experiments.recipes import Maker
from mecnet.experiments.result import SweepResult, open_sweep
from mecnet.experiments.running import Job, perform
from mecnet.files.source import Source
from mecnet.migrations import stored_format
from mecnet.model.views import Controller, Policy
from mecnet.progress import Progress, silent, stage, tracked
from mecnet.results.points import Finished, Outcome, open_store, summarise_sweep, write_sweep
from mecnet.results.rows import point_rows
from mecnet.results.titles import name_comment
from mecnet.results.writing import own_logic_note
from mecnet.scenario.document import Document, Overrides, parse_overrides
from mecnet.scenario.keys import argument_of
from mecnet.scenario.loading import ScenarioSource, naming, open_document
from mecnet.scenario.sweeps import (
    Axis,
    Scenarios,
    SweepPoint,
    checking_order,
    describe_point,
    expand,
    read_axes,
)
from mecnet.scenario.writing import sweep_to_toml
from mecnet.version import FORMAT
from mecnet.workers.fingerprint import fingerprint
from mecnet.workers.parcels import Parcel
from mecnet.workers.pools import open_pool


def _run_point(job: Job) -> Finished:
    summary, _ = perform(job)
    require_unchanged_imports()
    return {
        "format": FORMAT,
        "rows": point_rows(summary),
        "warnings": summary["warnings"],
        "notes": summary["notes"],
        "readings": summary["readings"],
        "ignores_policy": bool(summary["runs"] and not summary["runs"]["choices"]),
    }


class _Batch:
    """A sweep's points, each validated and hashed. `keys` has the hash under which each point's result is
    stored. `logic` maps "policy", "controller" and "protocol" to what the user passed to `sweep` in those
    arguments."""

    def __init__(
        self,
        document: Document,
        over: Mapping[str, Any] | None,
        changes: Mapping[str, Any],
        engine: str | None,
        logic: Mapping[str, object],
    ) -> None:
        self._document, self._changes = document, changes
        named = {role: given for role, given in logic.items() if isinstance(given, Mapping)}
        for role, given in named.items():
            check_names(role, given)
        more = tuple(Axis((role,), tuple((name,) for name in names)) for role, names in named.items())
        self.axes = read_axes(document, over, more)
        self._scenario_axes = self.axes[: len(self.axes) - len(more)]
        self.points, self.units = expand(self.axes)
        swept = [key for axis in self._scenario_axes for key in axis.keys]
        self._lineups = [Lineup(role, given, swept) for role, given in logic.items()]
        self._entrants = {lineup.role: lineup.make_all(self.points) for lineup in self._lineups}
        own = [(role, one) for role in logic for one in self._entrants[role] if isinstance(one, Parcel)]
        self.parcels = [parcel for _, parcel in own]
        self._check_keys(swept)
        self.names_policy = any(isinstance(one, str) for one in self._entrants["policy"]) or any(
            key in (ROLES["policy"].choice, *ROLES["policy"].tuning) for key in swept
        )
        self.has_protocol = any(role == "protocol" for role, _ in own)
        self.entries = Entries(Scenarios(document), engine, own)
        self.keys = [""] * len(self.points)
        sources = {}
        for i in tracked(checking_order(self.axes), "Checking the points", len(self.points)):
            entry = self.entry(self.points[i])
            hashes = {role: parcel.fingerprint for role, parcel in entry.parcels.items()}
            self.keys[i] = fingerprint(entry.job.scenario, entry.job.engine, hashes)
            sources[i] = entry.job.scenario.sources
        self.sources: dict[str, Source] = {k: v for i in sorted(sources) for k, v in sources[i].items()}

    def _check_keys(self, swept: list[str]) -> None:
        if both := next((key for key in swept if key in self._changes), None):
            raise InputError(f"--set {both}: this key is swept; set sweep.{both}=[…] to change its values")
        protocols = self._entrants["protocol"]
        policies_named = any(isinstance(one, str) for one in protocols)
        if policies_named and any(self._entrants["policy"]):
            raise InputError(
                "protocol: names a built-in policy, and so does policy; use None for no protocol"
            )
        with naming(self._document.label):
            for role in ROLES:
                entrants = self._entrants[role]
                if any(isinstance(entrant, Parcel) for entrant in entrants):
                    refuse_keys(swept, role, "sweep.")
                if all(isinstance(entrant, Parcel) for entrant in entrants):
                    refuse_changes(self._changes, role)
                if (any(entrants) or (role == "policy" and policies_named)) and ROLES[role].choice in swept:
                    raise InputError(f"sweep.{ROLES[role].choice}: the {role} is named already; remove one")

    def entry(self, point: SweepPoint) -> Entry:
        sole: dict[str, Entrant] = {}
        rivals: dict[str, Entrant] = {}
        for lineup in self._lineups:
            (rivals if lineup.named else sole)[lineup.role] = lineup.at(point)
        changes = {k: v for k, v in point.changes.items() if k not in rivals and not argument_of(k)}
        try:
            return self.entries.make({**self._changes, **changes}, sole, rivals)
        except InputError as error:
            raise InputError(f"{error}\nat the sweep's point {describe_point(point.changes)}") from None

    def to_toml(self) -> bytes:
        named = [name for entrants in self._entrants.values() for name in entrants if isinstance(name, str)]
        note = own_logic_note(*(parcel.original for parcel in self.parcels), *named) + name_comment(
            self._document
        )
        return (
            note + sweep_to_toml(self._document, self._changes, self._scenario_axes, self.sources)
        ).encode()


def _draw(source: Path, target: Path, *, pdf: bool) -> None:
    from mecnet.report.pages import draw_sweep

    draw_sweep(source, target, pdf=pdf)


def sweep(
    scenario: ScenarioSource,
    over: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overrides: Overrides | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    engine: str | None = None,
    policy: Policy | Maker | str | Mapping[str, Policy | Maker | str | None] | None = None,
    controller: Controller | Maker | str | Mapping[str, Controller | Maker | str | None] | None = None,
    protocol: object | None = None,
    progress: Progress = silent,
    pdf: bool = False,
) -> SweepResult:
    """Runs a scenario at many points. A point that fails raises nothing: see the result's `failures`.

    Args:
        scenario: Anything that `load` takes.
        over: Shaped like a `[sweep]` table, which it replaces. The key `protocol.args.NAME` varies an
            argument of your protocol's constructor, and likewise `policy.args.NAME` and
            `controller.args.NAME`.
        out: A folder. Points are stored there as they end, and only the missing ones are run.
        overrides: As in `load`, for every point.
        jobs: The number of local processes; by default, all cores.
        scheduler: The address of a Dask scheduler, to run there instead.
        engine: "simpy" or "fast"; by default "fast" at every point that it supports.
        policy, controller, protocol: Your object, used at every point. To sweep its constructor's arguments,
            it is best to pass its class or a `functools.partial`. A dict makes one more axis, each of whose
            values is such an object, the name of a built-in or shipped one, or None for the behaviour that
            the scenario sets.
        progress: Called as work goes on, with the current stage's name, the amount done and the total.
        pdf: Draws each figure in `out` as a PDF too.

    >>> import mecnet
    >>> policies = {"none": "never", "usual": None}
    >>> swept = mecnet.sweep("paper", {"arrivals.rounds": [2]}, policy=policies, engine="simpy", jobs=1)
    >>> (swept.table.groupby("policy").offloaded.sum() > 0).to_dict()
    {'none': False, 'usual': True}
    """
    require_unchanged()
    refuse_arguments(changes := parse_overrides(overrides))
    document = open_document(scenario, changes)
    with naming(document.label):
        document = document.changed(
            {key: changes.pop(key) for key in list(changes) if key.split(".")[0] == "sweep"}
        )
    logic = {"policy": policy, "controller": controller, "protocol": protocol}
    batch = _Batch(document, over, changes, engine, logic)
    points, keys, toml = batch.points, batch.keys, batch.to_toml()
    with (
        open_pool(jobs, scheduler, progress) as pool,
        TemporaryDirectory(prefix="mecnet-") if out is None else nullcontext(out) as place,
        open_store(folder := Path(place)) as store,
    ):
        # If the scenario being swept is the output folder's `scenario.toml`, the user may have edited it, so
        # its text is kept. It is rewritten only if it has an earlier format, in which keys had other
        # defaults.
        stored = folder / "scenario.toml"
        in_place = stored.exists() and stored.resolve() == Path(document.label).resolve()
        if in_place and stored_format(stored) in (None, FORMAT):
            toml = stored.read_bytes()
        done: dict[str, Outcome] = {key: point for key in keys if (point := store.get(key))}
        missing = {key: point for key, point in zip(keys, points, strict=True) if key not in done}
        reused = sum(key in done for key in keys)
        if missing or store.earlier != keys:
            store.begin()
        ended = pool.map(list(missing), lambda key: batch.entry(missing[key]).work(_run_point))
        for key, outcome in tracked(ended, "Sweeping", len(missing), progress):
            if not isinstance(outcome, str):
                store.put(key, outcome)
            done[key] = outcome
        outcomes = [done[key] for key in keys]
        summary = summarise_sweep(batch.axes, batch.units, points, outcomes, batch.sources)
        own_code = list(dict.fromkeys(parcel.name for parcel in batch.parcels))
        summary.update(own_code=own_code, own_protocol=batch.has_protocol, reused=reused, hashes=keys)
        summary["warnings"] += shared_state_warnings(batch.parcels)
        summary["notes"] = [*summary.get("notes", []), *batch.entries.notes]
        if batch.names_policy and any(not isinstance(one, str) and one["ignores_policy"] for one in outcomes):
            summary["warnings"].append(unasked("At some points or all, the choice of a policy"))
        if store.earlier and {*store.earlier}.isdisjoint(keys):
            summary["warnings"].append(
                "These results replace those of a different sweep in this folder. Its points are kept, "
                "so its own command restores them at once."
            )
        with stage("Storing"):
            write_sweep(
                folder,
                points,
                outcomes,
                batch.sources,
                summary,
                toml,
                None if out is None else partial(_draw, pdf=pdf),
            )
        return open_sweep(folder)
