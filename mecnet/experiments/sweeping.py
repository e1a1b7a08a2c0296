"""A batch of scenarios. Each finished point is stored at once, so the same command resumes it."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w
from filelock import FileLock, Timeout

from mecnet.analysis.estimates import Json
from mecnet.analysis.folders import (
    PARTIAL,
    make_folder,
    own_files,
    read_stored,
    staged,
    to_json,
    write_atomically,
)
from mecnet.analysis.result import SweepResult
from mecnet.analysis.rows import write_results
from mecnet.analysis.summary import versions
from mecnet.emulation.policies import Controller, Policy
from mecnet.errors import InputError
from mecnet.experiments.fingerprint import fingerprint, fingerprint_logic, for_travel
from mecnet.experiments.progress import Progress, silent
from mecnet.experiments.running import make_job
from mecnet.experiments.workers import open_pool
from mecnet.scenario.document import Document, Overrides, parse_overrides, plain
from mecnet.scenario.loading import ScenarioSource, naming, open_document
from mecnet.scenario.sweeps import Axis, Point, describe_point, expand, read_axes
from mecnet.version import FORMAT

_MOST_WARNINGS = 12


@contextmanager
def _claimed(folder: Path) -> Iterator[Path]:
    """The folder of points, locked. The operating system lifts the lock if this process is killed."""
    make_folder(folder)
    points = folder / "points"
    ours = points.is_dir() or (folder / "sweep.json").is_file()
    if not ours and any(not path.name.startswith(PARTIAL) for path in folder.iterdir()):
        raise InputError(f"--out {folder}: not empty, and holds no sweep; choose another folder")
    make_folder(points)
    try:
        held = FileLock(points / "lock", timeout=0).acquire()
    except Timeout:
        raise InputError(f"--out {folder}: another sweep is using this folder; wait for it to end") from None
    with held:
        yield points


def _stored(path: Path) -> Json | None:
    """A damaged point is simply run again."""
    try:
        point = read_stored(path)
    except InputError:
        return None
    return point if "rows" in point and "warnings" in point else None


def _warnings(points: list[Point], outcomes: list[Json | str]) -> list[str]:
    where: dict[str, list[Point]] = {}
    for point, outcome in zip(points, outcomes, strict=True):
        for warning in [] if isinstance(outcome, str) else outcome["warnings"]:
            where.setdefault(warning, []).append(point)
    lines = [
        warning
        if len(own) == len(points)
        else f"At {describe_point(own[0].values)}{f' and {len(own) - 1} more' * (len(own) > 1)}: {warning}"
        for warning, own in where.items()
    ]
    more = [f"{len(lines) - _MOST_WARNINGS} more warnings are in the column 'warnings'."]
    return lines if len(lines) <= _MOST_WARNINGS else lines[:_MOST_WARNINGS] + more


def _write(
    folder: Path, points: list[Point], outcomes: list[Json | str], summary: Json, tables: Json, draw: bool
) -> None:
    rows = [
        point.values | row | {"warnings": " ".join(outcome["warnings"])}
        for point, outcome in zip(points, outcomes, strict=True)
        if not isinstance(outcome, str)
        for row in outcome["rows"]
    ]
    with staged(folder, force=True, sweep=True) as staging:
        write_results(staging, list(points[0].values), rows)
        (staging / "scenario.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
        (staging / "sweep.json").write_text(to_json(summary), encoding="utf-8")
        if draw:
            from mecnet.analysis.report import draw_sweep

            draw_sweep(staging, staging)


def _restated(document: Document, changes: Json) -> Json:
    """The sweep's tables with its overrides. Those of a catalogue's programs become axes of one value."""
    listed = isinstance(document.tables.get("programs"), list)
    late = {
        key: [plain(value)] for key, value in changes.items() if key.startswith("programs.") and not listed
    }
    return document.changed({key: value for key, value in changes.items() if key not in late}).tables | {
        "sweep": late
    }


def _summary(
    axes: tuple[Axis, ...], units: dict[str, str], points: list[Point], outcomes: list[Json | str]
) -> Json:
    verdicts = Counter(outcome["rows"][0]["verdict"] for outcome in outcomes if not isinstance(outcome, str))
    return {
        "format": FORMAT,
        "points": len(points),
        "axes": [list(axis.keys) for axis in axes],
        "units": units,
        "verdicts": {name: verdicts[name] for name in ("held", "failed", "undecided")},
        "failures": [
            {"point": describe_point(point.values), "reason": outcome}
            for point, outcome in zip(points, outcomes, strict=True)
            if isinstance(outcome, str)
        ],
        "warnings": _warnings(points, outcomes),
        "versions": dict(versions()),
        "inputs": {
            name: source.sha256 for point in points for name, source in point.scenario.sources.items()
        },
    }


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
    scratch = TemporaryDirectory(prefix="mecnet-") if out is None else None
    folder = Path(scratch.name if scratch else out or "")
    with open_pool(jobs, scheduler) as pool, _claimed(folder) as store:
        done: dict[str, Json | str] = {
            key: found for key in keys if (found := _stored(store / f"{key}.json"))
        }
        missing = {key: for_travel(job) for key, job in zip(keys, work, strict=True) if key not in done}
        reused = sum(key in done for key in keys)
        if missing and "sweep.json" in own_files(folder):
            (folder / "sweep.json").unlink(
                missing_ok=True
            )  # Until this sweep ends, the folder is unfinished.
        progress("Sweeping", 0, len(missing))
        for count, (key, outcome) in enumerate(pool(missing), 1):
            if not isinstance(outcome, str):
                write_atomically(store / f"{key}.json", to_json(outcome))
            done[key] = outcome
            progress("Sweeping", count, len(missing))
        outcomes = [done[key] for key in keys]
        summary = _summary(axes, units, points, outcomes) | {"reused": reused}
        swept = {
            ", ".join(a.keys): [list(step) if len(step) > 1 else step[0] for step in a.steps] for a in axes
        }
        tables = _restated(document, changes)
        tables["sweep"] |= swept
        _write(folder, points, outcomes, summary, tables, draw=scratch is None)
    return SweepResult(summary, folder.resolve(), scratch)
