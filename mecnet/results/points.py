"""Stores each finished point of a sweep, so that the sweep can resume, and writes its summary and tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NotRequired, TypedDict, cast

from mecnet.errors import InputError
from mecnet.files.source import Source
from mecnet.results.folders import (
    POINTS_MARK,
    is_empty,
    make_folder,
    own_files,
    read_stored,
    set_aside,
    staged_in,
    to_json,
    write_atomically,
)
from mecnet.results.locks import clear_scratch, locked
from mecnet.results.rows import Row, write_results
from mecnet.results.summary import versions
from mecnet.results.writing import input_hashes, store_inputs
from mecnet.scenario.sweeps import Axis, SweepPoint, describe_point
from mecnet.version import FORMAT

OUTDATED = "outdated"
_MOST_WARNINGS = 12


class Finished(TypedDict):
    """What is stored of one finished point of a sweep: its rows of the table of results, and its warnings and
    notes. `ignores_policy` says that a user's protocol steered the tasks and never called `task.choose`."""

    format: int
    rows: list[Row]
    warnings: list[str]
    notes: NotRequired[list[str]]
    readings: NotRequired[list[str]]
    ignores_policy: NotRequired[bool]


Outcome = Finished | str
"""A finished point, or the reason that it failed."""


class Store:
    """Keeps each finished point of a sweep in a file, named after the point's hash. `earlier` has the hashes
    of the points of the sweep that last finished in this folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.earlier: list[str] = []
        for place in (folder / OUTDATED, folder):
            with suppress(InputError):
                self.earlier = read_stored(place / "sweep.json").get("hashes", [])

    def begin(self) -> None:
        """Moves the previous sweep's tables and figures into the subfolder `outdated`, so that nobody takes
        them for this sweep's.

        The previous `scenario.toml` and input files stay, since the new sweep may be reading them.
        """
        results = {name for name in own_files(self._folder) if "/" not in name} - {"scenario.toml"}
        set_aside(self._folder, results | {"sweep.json"}, OUTDATED)

    def _path(self, key: str) -> Path:
        return (self._folder / POINTS_MARK).with_name(f"{key}.json")

    def get(self, key: str) -> Finished | None:
        """Returns the stored result of the sweep's point whose hash is `key`, or None if it is missing or
        damaged."""
        try:
            point = read_stored(self._path(key))
        except InputError:
            return None
        return cast(Finished, point) if "rows" in point and "warnings" in point else None

    def put(self, key: str, point: Finished) -> None:
        write_atomically(self._path(key), to_json(point))


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    make_folder(folder)
    with locked(folder):
        if not (is_empty(folder) or (folder / POINTS_MARK).is_file() or (folder / "sweep.json").is_file()):
            raise InputError(f"--out {folder}: not empty, and holds no sweep; choose another folder")
        make_folder((folder / POINTS_MARK).parent)
        (folder / POINTS_MARK).touch()
        clear_scratch((folder / POINTS_MARK).parent)
        yield Store(folder)


def _remarks(
    points: Sequence[SweepPoint], outcomes: Sequence[Outcome], kind: Literal["warnings", "notes"]
) -> list[str]:
    """Returns the warnings or the notes of a sweep's points, as `kind` says, each once."""
    where: dict[str, list[SweepPoint]] = {}
    for point, outcome in zip(points, outcomes, strict=True):
        for warning in [] if isinstance(outcome, str) else outcome.get(kind, []):
            where.setdefault(warning, []).append(point)
    lines = [
        warning
        if len(at) == len(points)
        else f"At {describe_point(at[0].values)}{f' and {len(at) - 1} more' * (len(at) > 1)}: {warning}"
        for warning, at in where.items()
    ]
    more = [f"{len(lines) - _MOST_WARNINGS} more {kind} are in the column '{kind}'."]
    return lines if len(lines) <= _MOST_WARNINGS else lines[:_MOST_WARNINGS] + more


def _counted(verdicts: Sequence[object]) -> dict[str, int]:
    return {name: verdicts.count(name) for name in ("held", "failed", "undecided")}


def summarise_sweep(
    axes: Sequence[Axis],
    units: Mapping[str, str],
    points: Sequence[SweepPoint],
    outcomes: Sequence[Outcome],
    sources: Mapping[str, Source],
) -> dict[str, Any]:
    finished = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    rows = [point["rows"][0] for point in finished]
    headlines: dict[str, list[object]] = {}
    for row in rows:
        headlines.setdefault(row["headline_about"], []).append(row["headline"])
    return {
        "format": FORMAT,
        "points": len(points),
        "axes": [list(axis.keys) for axis in axes],
        "units": dict(units),
        "headlines": {about: _counted(verdicts) for about, verdicts in headlines.items()},
        "failures": [
            {"point": describe_point(point.values), "reason": outcome}
            for point, outcome in zip(points, outcomes, strict=True)
            if isinstance(outcome, str)
        ],
        "warnings": _remarks(points, outcomes, "warnings"),
        "notes": _remarks(points, outcomes, "notes"),
        "readings": list(dict.fromkeys(line for point in finished for line in point.get("readings", []))),
        "versions": dict(versions()),
        "inputs": input_hashes(sources),
    }


def write_sweep(
    folder: Path,
    points: Sequence[SweepPoint],
    outcomes: Sequence[Outcome],
    sources: Mapping[str, Source],
    summary: Mapping[str, Any],
    toml: bytes,
    draw: Callable[[Path, Path], None] | None,
) -> None:
    rows = []
    for point, outcome in zip(points, outcomes, strict=True):
        if not isinstance(outcome, str):
            remarks = {"notes": " ".join(outcome.get("notes", [])), "warnings": " ".join(outcome["warnings"])}
            rows.append([point.values | outcome["rows"][0] | remarks, *outcome["rows"][1:]])
    with staged_in(folder) as staging:
        write_results(staging, list(points[0].values), rows)
        store_inputs(staging, sources)
        (staging / "scenario.toml").write_bytes(toml)
        (staging / "sweep.json").write_text(to_json(summary), encoding="utf-8")
        if draw:
            draw(staging, staging)
