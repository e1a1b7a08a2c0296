"""A batch of scenarios. Each finished point is stored at once, so the same command resumes it."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mecnet.emulation.policies import Controller, Policy
from mecnet.experiments.fingerprint import fingerprint, fingerprint_logic, for_travel
from mecnet.experiments.progress import Progress, silent
from mecnet.experiments.result import SweepResult, open_sweep
from mecnet.experiments.running import make_job
from mecnet.experiments.workers import open_pool
from mecnet.results.points import Outcome, open_store, sources_of, summarise_sweep, write_sweep
from mecnet.results.writing import own_logic_note
from mecnet.scenario.document import Overrides, parse_overrides
from mecnet.scenario.loading import ScenarioSource, naming, open_document
from mecnet.scenario.sweeps import expand, read_axes
from mecnet.scenario.writing import sweep_to_toml


def _draw(source: Path, target: Path) -> None:
    from mecnet.report.pages import draw_sweep

    draw_sweep(source, target)


def sweep(
    scenario: ScenarioSource,
    over: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overrides: Overrides | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    engine: str | None = None,
    policy: Policy | None = None,
    controller: Controller | None = None,
    progress: Progress = silent,
) -> SweepResult:
    """Runs every point of `over`, which is shaped like a `[sweep]` table, or else of the scenario's own.

    With `out`, points are stored there as they end, and only the missing ones are run. `jobs` is the number
    of local processes, all cores by default; `scheduler` is the address of a Dask scheduler. A point that
    fails raises nothing: see the result's `failures`. `progress` is called with (stage, done, total).
    """
    document, changes = open_document(scenario), parse_overrides(overrides)
    with naming(document.label):
        document = document.changed(
            {key: changes.pop(key) for key in list(changes) if key.split(".")[0] == "sweep"}
        )
    axes = read_axes(document, over)
    points, units = expand(document, axes, changes)
    logic = fingerprint_logic(policy) + "/" + fingerprint_logic(controller)
    work = [make_job(point.scenario, engine, "fast", policy, controller) for point in points]
    keys = [fingerprint(job, logic) for job in work]
    toml = own_logic_note(policy, controller) + sweep_to_toml(document, changes, axes, sources_of(points))
    with (
        open_pool(jobs, scheduler, progress) as pool,
        TemporaryDirectory(prefix="mecnet-") if out is None else nullcontext(out) as place,
        open_store(folder := Path(place)) as store,
    ):
        done: dict[str, Outcome] = {key: found for key in keys if (found := store.get(key))}
        missing = {key: for_travel(job) for key, job in zip(keys, work, strict=True) if key not in done}
        reused = sum(key in done for key in keys)
        progress("Sweeping", 0, len(missing))
        for count, (key, outcome) in enumerate(pool(missing), 1):
            if not isinstance(outcome, str):
                store.put(key, outcome)
            done[key] = outcome
            progress("Sweeping", count, len(missing))
        outcomes = [done[key] for key in keys]
        summary = summarise_sweep(axes, units, points, outcomes)
        summary.update(reused=reused, hashes=keys)
        if store.earlier and store.earlier.isdisjoint(keys):
            summary["warnings"].append(
                "These results replace those of a different sweep in this folder. Its points are kept, "
                "so its own command restores them at once."
            )
        # A user who edits the stored scenario and sweeps it in place keeps it as it is.
        stored = folder / "scenario.toml"
        in_place = stored.exists() and stored.resolve() == Path(document.label).resolve()
        write_sweep(
            folder,
            points,
            outcomes,
            summary,
            stored.read_bytes() if in_place else toml.encode(),
            None if out is None else _draw,
        )
        return open_sweep(folder)
