"""The results of a run and of a sweep, fresh or opened from a folder."""

import os
import shutil
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from mecnet.analysis.estimates import Json
from mecnet.analysis.folders import own_files, read_stored, staged, to_json
from mecnet.errors import InputError
from mecnet.scenario.model import Scenario
from mecnet.scenario.writing import stored_names, to_toml

if TYPE_CHECKING:
    import pandas as pd


def _read_table(path: Path, absent: str) -> "pd.DataFrame":
    import pandas as pd

    if not path.exists():
        raise InputError(absent)
    return pd.read_parquet(path)


def write_run(folder: Path, scenario: Scenario, summary: Json, details: Json) -> None:
    """All of a result folder but its records, figures and report."""
    for name, stored in stored_names(scenario).items():
        (folder / stored).parent.mkdir(exist_ok=True)
        (folder / stored).write_bytes(scenario.sources[name].data)
    (folder / "scenario.toml").write_text(to_toml(scenario), encoding="utf-8")
    (folder / "details.json").write_text(to_json(details), encoding="utf-8")
    (folder / "summary.json").write_text(to_json(summary), encoding="utf-8")


@dataclass(eq=False)
class Result:
    """What `mecnet.run` returns. Until it is saved, its files lie in a temporary folder that goes with it."""

    summary: Json = field(repr=False)
    _folder: Path
    _keep: object = field(default=None, repr=False)

    @cached_property
    def tasks(self) -> "pd.DataFrame":
        """One row a task, warm-up included."""
        return _read_table(
            self._folder / "tasks.parquet", "no tasks were recorded, since run.record is false"
        )

    @cached_property
    def messages(self) -> "pd.DataFrame":
        """The protocol's event log."""
        return _read_table(
            self._folder / "messages.parquet", "there is no event log; set protocol.log = true"
        )

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> Path:
        """Writes the result folder, with its figures and report. `force` replaces an earlier result there."""
        from mecnet.analysis.report import draw_run

        with staged(Path(folder), force=force) as staging:
            if self._keep is not None:
                shutil.copytree(self._folder, staging, dirs_exist_ok=True, copy_function=shutil.copyfile)
            for name in own_files(self._folder) - {"manifest.json"}:
                if (self._folder / name).is_file():
                    (staging / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(self._folder / name, staging / name)
            draw_run(staging, staging)
        return Path(folder)


@dataclass(eq=False)
class SweepResult:
    """What `mecnet.sweep` returns. `summary` is its `sweep.json`."""

    summary: Json = field(repr=False)
    _folder: Path
    _keep: object = field(default=None, repr=False)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """One row for each point and program."""
        return _read_table(self._folder / "results.parquet", f"{self._folder}: results.parquet is missing")

    @property
    def failures(self) -> list[Json]:
        """The `point` and `reason` of each point that failed."""
        return list(self.summary["failures"])


def open_result(folder: str | os.PathLike[str]) -> Result | SweepResult:
    """A stored run or sweep."""
    path = Path(folder).resolve()
    if (path / "sweep.json").exists():
        return SweepResult(read_stored(path / "sweep.json"), path)
    if not (path / "summary.json").exists():
        raise InputError(f"{folder}: no finished run or sweep is here (no summary.json or sweep.json)")
    return Result(read_stored(path / "summary.json"), path)
