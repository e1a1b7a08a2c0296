"""The classes that hold the results of a run, a sweep and a comparison, whether just computed or read from a
folder."""

import hashlib
import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from shutil import copyfile
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, cast

from mecnet.errors import InputError
from mecnet.experiments.findings import Calibration, Explanation, open_finding
from mecnet.results import contests
from mecnet.results.folders import MANIFEST, holds_sweep, own_files, staged
from mecnet.results.shapes import Summary
from mecnet.results.stored import read_contest, read_summary, read_sweep, read_table, reading

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Copies:
    """The copies of a user's policy, controller and protocol that ran, kept so that the user can inspect
    them."""

    policies: list[Any] = field(default_factory=list)
    controllers: list[Any] = field(default_factory=list)
    protocols: list[Any] = field(default_factory=list)


class Result:
    """What `mecnet.run` returns. Unless the run was given `out`, the result's files are in a temporary
    folder, which is deleted when this object is. `save` stores them for good.

    In a notebook it shows its headline, its table and its main figure.

    Attributes:
        summary: The statistics, as a dict with the keys of `summary.json`.
        policies, controllers, protocols: The copies of your policy, controller or protocol that ran, in order
            of replication and then of station. They are not saved in the result's folder.

    >>> import mecnet
    >>> result = mecnet.run(mecnet.load("paper", {"arrivals.rounds": 5}))
    >>> result.summary["rounds"], len(result.tasks)
    (5, 500)
    >>> result.tasks.attrs["units"]["workload"]
    'cycles'
    """

    def __init__(
        self,
        summary: Mapping[str, Any],
        folder: "Path | TemporaryDirectory[str]",
        copies: Copies | None = None,
        complete: Callable[[], None] | None = None,
    ) -> None:
        copies, self._complete = copies or Copies(), complete
        self.policies = copies.policies
        self.controllers = copies.controllers
        self.protocols = copies.protocols
        self.summary, self._home = cast(Summary, summary), folder
        self._seal = self._stamp()

    def __repr__(self) -> str:
        from mecnet.report.phrases import setting

        return f"<Result of {setting(self.summary)}>"

    def _repr_html_(self) -> str:
        from mecnet.report.notebook import run_cell

        return run_cell(self.summary)

    @property
    def _folder(self) -> Path:
        return self._home if isinstance(self._home, Path) else Path(self._home.name)

    def _stamp(self) -> bytes | None:
        path = self._folder / "summary.json"
        if not path.exists():
            return None
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    def _file(self, name: str) -> Path:
        if self._stamp() != self._seal:
            raise InputError(f"{self._folder}: the result there has been moved or replaced; open it again")
        return self._folder / name

    def _files(self) -> dict[str, Path]:
        folder = self._file("")
        if self._complete:
            self._complete()
            self._complete = None
        everything = (path.relative_to(folder).as_posix() for path in folder.rglob("*"))
        names = own_files(folder) - {MANIFEST} or everything
        return {name: folder / name for name in names if (folder / name).is_file()}

    def __reduce__(self) -> tuple[Any, ...]:
        """Puts the result's files into a pickle or a copy, since its temporary folder may not outlive it."""
        try:
            copies = pickle.dumps(Copies(self.policies, self.controllers, self.protocols))
        # Instances of a local class, for example, cannot be pickled. The result is kept without the copies.
        except Exception:
            copies = None
        return _unpack, (
            self.summary,
            {name: path.read_bytes() for name, path in self._files().items()},
            copies,
        )

    @cached_property
    def tasks(self) -> "pd.DataFrame":
        """A table with one row for each task, including the warm-up. `attrs["units"]` has each column's
        unit."""
        return read_table(self._file("tasks.parquet"), "tasks are kept only if run.record is true")

    @cached_property
    def runs(self) -> "pd.DataFrame":
        """A table with one row for each call of `task.run` by your protocol."""
        mend = "runs are kept only for a protocol with a method 'task', and if run.record is true"
        return read_table(self._file("runs.parquet"), mend)

    @cached_property
    def blocks(self) -> "pd.DataFrame":
        """A table with one row for each transport block and each scheduling request on the slotted uplink."""
        mend = "blocks are kept only under [mac], and if run.record is true"
        return read_table(self._file("blocks.parquet"), mend)

    @cached_property
    def messages(self) -> "pd.DataFrame":
        """A table of the logged messages, both the built-in ones and your protocol's."""
        return read_table(self._file("messages.parquet"), "events are logged only if protocol.log is true")

    def save(self, folder: str | os.PathLike[str], *, force: bool = False, pdf: bool = False) -> Path:
        """Writes the result folder, with its figures and report, and returns its path.

        Args:
            folder: An empty or new folder.
            force: Replaces an earlier result there.
            pdf: Also saves each figure as PDF.
        """
        from mecnet.report.pages import draw_run

        files = self._files()
        with staged(Path(folder), force=force) as staging:
            for name, path in files.items():
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                copyfile(path, staging / name)
            draw_run(staging, staging, pdf=pdf)
        return Path(folder)


def _unpack(summary: Summary, files: dict[str, bytes], copies: bytes | None) -> Result:
    scratch = TemporaryDirectory(prefix="mecnet-")
    for name, data in files.items():
        Path(scratch.name, name).parent.mkdir(parents=True, exist_ok=True)
        Path(scratch.name, name).write_bytes(data)
    try:
        return Result(summary, scratch, pickle.loads(copies) if copies else None)
    except (ImportError, AttributeError):  # The classes of the user's objects cannot be imported here.
        return Result(summary, scratch)


@dataclass(frozen=True, eq=False)
class SweepResult:
    """What `mecnet.sweep` returns. In a notebook it shows its verdicts, its first rows and its main figure.

    Attributes:
        summary: Its `sweep.json`, as a dict.
        table: A row for each point and program, with the columns of `results.csv`.

    >>> import mecnet
    >>> swept = mecnet.sweep("paper", {"arrivals.rounds": [2, 3]}, engine="simpy", jobs=1)
    >>> swept.table.groupby("arrivals.rounds").tasks.sum().to_dict(), swept.failures
    ({2: 200, 3: 300}, [])
    """

    summary: dict[str, Any] = field(repr=False)
    table: "pd.DataFrame" = field(repr=False)

    @property
    def failures(self) -> list[dict[str, Any]]:
        """The `point` and `reason` of each point that failed."""
        return list(self.summary["failures"])

    def __repr__(self) -> str:
        keys, points = ", ".join(self.summary["units"]), self.summary["points"]
        return f"<SweepResult over {keys}: {points - len(self.failures):,} of {points:,} points finished>"

    def _repr_html_(self) -> str:
        from mecnet.report.notebook import sweep_cell

        return sweep_cell(self.summary, self.table)


def open_sweep(folder: Path) -> SweepResult:
    return SweepResult(*read_sweep(folder))


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `mecnet.compare` returns. In a notebook it shows its tables and its figure.

    Attributes:
        summary: Its `comparison.json`, as a dict.

    >>> import mecnet
    >>> compared = mecnet.compare("paper", against=["never"], overrides={"arrivals.rounds": 5}, jobs=1)
    >>> float(compared.table.loc["never", "offload_probability"])
    0.0
    """

    summary: contests.Contest = field(repr=False)

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A table of each measure's mean and confidence interval, with a row for each policy, controller or
        protocol, indexed by name."""
        import pandas as pd

        return (
            pd.DataFrame(contests.mean_rows(self.summary)).set_index(self.summary["compared"]).astype(float)
        )

    @cached_property
    def differences(self) -> "pd.DataFrame":
        """A table of the paired differences between the compared policies, controllers or protocols, with
        confidence intervals. It is indexed by (first name, second name, measure), and gives the first's mean
        minus the second's."""
        import pandas as pd

        keys = [self.summary["compared"], "against", "measure"]
        return pd.DataFrame(contests.difference_rows(self.summary)).set_index(keys).sort_index().astype(float)

    @property
    def latex(self) -> str:
        """The means, and the differences from the baseline, as a LaTeX table."""
        from mecnet.report.contests import latex_table

        return latex_table(self.summary)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(one['name'] for one in self.summary['results'])}>"

    def _repr_html_(self) -> str:
        from mecnet.report.notebook import contest_cell

        return contest_cell(self.summary)


def open_result(
    folder: str | os.PathLike[str],
) -> Result | SweepResult | Comparison | Explanation | Calibration:
    """Opens a stored run, sweep, comparison, explanation or calibration, of this or an earlier version.

    A result from an earlier version keeps its numbers and its `summary["format"]`. Its
    `summary["old_meanings"]` says which quantities had another meaning in that version.

    Args:
        folder: What `--out`, `out=` or `Result.save` wrote.

    Raises:
        InputError: The folder holds no result, or one that is damaged or of a later format.

    >>> import mecnet, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = mecnet.run(mecnet.load("paper", {"arrivals.rounds": 2, "game.policy": "never"}), out=folder)
    ...     mecnet.open_result(folder)
    <Result of 1 station, 100 devices, 2 rounds: 200 tasks, 0 at the edge>
    """
    path = Path(folder).resolve()
    with reading(path):
        if finding := open_finding(path):
            return finding
        if (path / contests.FILE).exists():
            return Comparison(read_contest(path))
        return open_sweep(path) if holds_sweep(Path(folder)) else Result(read_summary(path), path)
