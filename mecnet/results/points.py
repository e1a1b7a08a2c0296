"""A sweep's folder: the store of its finished points, and the files that sum them up."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from mecnet.errors import InputError
from mecnet.files.source import Source
from mecnet.results.folders import (
    POINTS_MARK,
    is_empty,
    locked,
    make_folder,
    read_stored,
    staged_in,
    to_json,
    write_atomically,
)
from mecnet.results.rows import write_results
from mecnet.results.summary import versions
from mecnet.results.writing import store_inputs
from mecnet.scenario.sweeps import Axis, Point, describe_point
from mecnet.scenario.writing import stored_names
from mecnet.statistics.estimates import Json
from mecnet.version import FORMAT

Outcome = Json | str
"""A point's rows and warnings, or the reason that it failed."""

_MOST_WARNINGS = 12


class Store:
    """`earlier` is the points of the sweep that last finished here."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            self.earlier = set(read_stored(folder / "sweep.json").get("hashes", ()))
        except InputError:
            self.earlier = set()

    def _path(self, key: str) -> Path:
        return (self._folder / POINTS_MARK).with_name(f"{key}.json")

    def get(self, key: str) -> Json | None:
        """A damaged point counts as missing."""
        try:
            point = read_stored(self._path(key))
        except InputError:
            return None
        return point if "rows" in point and "warnings" in point else None

    def put(self, key: str, point: Json) -> None:
        (self._folder / "sweep.json").unlink(missing_ok=True)  # Until this sweep ends, it is unfinished.
        write_atomically(self._path(key), to_json(point))


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    make_folder(folder)
    with locked(folder):
        if not (is_empty(folder) or (folder / POINTS_MARK).is_file() or (folder / "sweep.json").is_file()):
            raise InputError(f"--out {folder}: not empty, and holds no sweep; choose another folder")
        make_folder((folder / POINTS_MARK).parent)
        (folder / POINTS_MARK).touch()
        yield Store(folder)


def _warnings(points: Sequence[Point], outcomes: Sequence[Outcome]) -> list[str]:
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


def sources_of(points: Sequence[Point]) -> dict[str, Source]:
    return {name: source for point in points for name, source in point.scenario.sources.items()}


def summarise_sweep(
    axes: Sequence[Axis], units: Mapping[str, str], points: Sequence[Point], outcomes: Sequence[Outcome]
) -> Json:
    verdicts = Counter(outcome["rows"][0]["verdict"] for outcome in outcomes if not isinstance(outcome, str))
    sources = sources_of(points)
    return {
        "format": FORMAT,
        "points": len(points),
        "axes": [list(axis.keys) for axis in axes],
        "units": dict(units),
        "verdicts": {name: verdicts[name] for name in ("held", "failed", "undecided")},
        "failures": [
            {"point": describe_point(point.values), "reason": outcome}
            for point, outcome in zip(points, outcomes, strict=True)
            if isinstance(outcome, str)
        ],
        "warnings": _warnings(points, outcomes),
        "versions": dict(versions()),
        "inputs": {stored: sources[name].sha256 for name, stored in stored_names(sources).items()},
    }


def write_sweep(
    folder: Path,
    points: Sequence[Point],
    outcomes: Sequence[Outcome],
    summary: Json,
    toml: bytes,
    draw: Callable[[Path, Path], None] | None,
) -> None:
    rows = [
        point.values | row | {"warnings": " ".join(outcome["warnings"])}
        for point, outcome in zip(points, outcomes, strict=True)
        if not isinstance(outcome, str)
        for row in outcome["rows"]
    ]
    with staged_in(folder) as staging:
        write_results(staging, list(points[0].values), rows)
        store_inputs(staging, sources_of(points))
        (staging / "scenario.toml").write_bytes(toml)
        (staging / "sweep.json").write_text(to_json(summary), encoding="utf-8")
        if draw:
            draw(staging, staging)
