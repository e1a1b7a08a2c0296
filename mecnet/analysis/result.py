"""The results of a run and of a sweep, fresh or opened from a folder."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from shutil import copyfile
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from mecnet.analysis.estimates import Json
from mecnet.analysis.folders import MANIFEST, POINTS_MARK, own_files, read_stored, staged, to_json
from mecnet.emulation.setup import Setup
from mecnet.errors import InputError
from mecnet.scenario.files.source import Source
from mecnet.scenario.writing import stored_names, to_toml

if TYPE_CHECKING:
    import pandas as pd


def _read_table(path: Path, mend: str) -> "pd.DataFrame":
    import pandas as pd

    if not path.exists():
        raise InputError(f"this result has no {path.name}; {mend}")
    return pd.read_parquet(path)


def store_inputs(folder: Path, sources: Mapping[str, Source]) -> None:
    for name, stored in stored_names(sources).items():
        (folder / stored).parent.mkdir(exist_ok=True)
        (folder / stored).write_bytes(sources[name].data)


def own_logic_note(*logic: object) -> str:
    """The head of a stored scenario that was run with objects that a file cannot hold."""
    names = " and ".join(type(own).__name__ for own in logic if own is not None)
    return names and f"# This was run from Python with {names}; pass that again to repeat the result.\n\n"


def write_run(folder: Path, setup: Setup, summary: Json, details: Json) -> None:
    """All of a result folder but its records, figures and report."""
    store_inputs(folder, setup.scenario.sources)
    toml = own_logic_note(setup.policy, setup.controller) + to_toml(setup.scenario)
    (folder / "scenario.toml").write_text(toml, encoding="utf-8")
    (folder / "details.json").write_text(to_json(details), encoding="utf-8")
    (folder / "summary.json").write_text(to_json(summary), encoding="utf-8")


class Result:
    """What `mecnet.run` returns. Until it is saved, its files lie in a temporary folder that goes with it."""

    def __init__(self, summary: Json, folder: "Path | TemporaryDirectory[str]") -> None:
        self.summary, self._home = summary, folder
        self._seal = self._stamp()

    @property
    def _folder(self) -> Path:
        return self._home if isinstance(self._home, Path) else Path(self._home.name)

    def _stamp(self) -> int | None:
        path = self._folder / "summary.json"
        return hash(path.read_bytes()) if path.exists() else None

    def _file(self, name: str) -> Path:
        if self._stamp() != self._seal:
            raise InputError(f"{self._folder}: the result there has been moved or replaced; open it again")
        return self._folder / name

    def _files(self) -> dict[str, Path]:
        folder = self._file("")
        everything = (path.relative_to(folder).as_posix() for path in folder.rglob("*"))
        names = own_files(folder) - {MANIFEST} or everything
        return {name: folder / name for name in names if (folder / name).is_file()}

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy carries the files, since the folder may not outlive this object."""
        return _unpack, (self.summary, {name: path.read_bytes() for name, path in self._files().items()})

    @cached_property
    def tasks(self) -> "pd.DataFrame":
        """One row a task, warm-up included."""
        return _read_table(self._file("tasks.parquet"), "tasks are kept only if run.record is true")

    @cached_property
    def messages(self) -> "pd.DataFrame":
        """The protocol's event log."""
        return _read_table(self._file("messages.parquet"), "events are logged only if protocol.log is true")

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> Path:
        """Writes the result folder, with its figures and report. `force` replaces an earlier result there."""
        from mecnet.analysis.report import draw_run

        files = self._files()
        with staged(Path(folder), force=force) as staging:
            for name, path in files.items():
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                copyfile(path, staging / name)
            draw_run(staging, staging)
        return Path(folder)


def _unpack(summary: Json, files: dict[str, bytes]) -> Result:
    scratch = TemporaryDirectory(prefix="mecnet-")
    for name, data in files.items():
        Path(scratch.name, name).parent.mkdir(parents=True, exist_ok=True)
        Path(scratch.name, name).write_bytes(data)
    return Result(summary, scratch)


@dataclass(frozen=True, eq=False)
class SweepResult:
    """What `mecnet.sweep` returns: its `sweep.json`, and a table with a row for each point and program."""

    summary: Json = field(repr=False)
    table: "pd.DataFrame" = field(repr=False)

    @property
    def failures(self) -> list[Json]:
        """The `point` and `reason` of each point that failed."""
        return list(self.summary["failures"])


def open_sweep(folder: Path) -> SweepResult:
    table = _read_table(folder / "results.parquet", "run the sweep again")
    return SweepResult(read_stored(folder / "sweep.json"), table)


def open_result(folder: str | os.PathLike[str]) -> Result | SweepResult:
    """A stored run or sweep."""
    path = Path(folder).resolve()
    if (path / "sweep.json").exists():
        return open_sweep(path)
    if (path / POINTS_MARK).exists():
        raise InputError(f"{folder}: this sweep is unfinished; the same sweep command resumes it")
    if not (path / "summary.json").exists():
        raise InputError(f"{folder}: no finished run or sweep is here (no summary.json or sweep.json)")
    return Result(read_stored(path / "summary.json"), path)
