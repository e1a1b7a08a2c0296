"""Reads the JSON documents and tables of a stored result, whichever version of mecnet wrote it. Keys that an
earlier version did not write are read as None."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from mecnet import migrations
from mecnet.errors import InputError
from mecnet.game.theory.formulas import FORMULAS
from mecnet.results import contests
from mecnet.results.details import Details
from mecnet.results.devices import DeviceResults
from mecnet.results.folders import read_stored
from mecnet.results.places import Place
from mecnet.results.programs import Causes, Delay, PhaseProgram, ProgramResult
from mecnet.results.shapes import Summary
from mecnet.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Turns errors from missing or malformed keys and files into an `InputError` that calls the stored result
    damaged."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder}: the stored result is incomplete or damaged ({error!r})") from error


def _fill(stored: dict[str, Any] | None, shape: type[Any]) -> None:
    if stored is not None:
        stored |= {key: None for key in shape.__annotations__ if key not in stored}


def read_summary(folder: Path) -> Summary:
    summary = migrations.upgrade_summary(read_stored(folder / "summary.json"))
    if summary["format"] < FORMAT:
        summary["metrics"] = {}
        _fill(summary, Summary)
        _fill(summary["devices"], DeviceResults)
        for program in (program for phase in summary["phases"] or [] for program in phase["programs"]):
            _fill(program, PhaseProgram)
        for place in (summary, *summary["stations"]):
            _fill(place, Place)
            for program in place["programs"]:
                _fill(program, ProgramResult)
                _fill(program["causes"], Causes)
                for kind in ("edge_delay", "delay"):
                    _fill(program[kind], Delay)
                for kind in ("predicted", "error"):
                    program[kind] = dict.fromkeys(FORMULAS) | program[kind]
    return cast(Summary, summary)


def read_details(folder: Path) -> Details:
    details = read_stored(folder / "details.json")
    _fill(details, Details)
    return cast(Details, details)


def read_table(path: Path, mend: str) -> "pd.DataFrame":
    """Reads a stored table. If there is none, the error ends with `mend`, which says how to get one."""
    import pandas as pd
    from pyarrow.fs import LocalFileSystem

    if not path.exists():
        raise InputError(f"this result has no {path.name}; {mend}")
    # pandas would hand Arrow's threads a Python file, and they can then abort the process as it exits.
    return pd.read_parquet(path.resolve(), filesystem=LocalFileSystem())


def read_sweep(folder: Path) -> tuple[dict[str, Any], "pd.DataFrame"]:
    table = read_table(folder / "results.parquet", "run the sweep again")
    return migrations.upgrade_sweep(read_stored(folder / "sweep.json"), table)


def read_contest(folder: Path) -> contests.Contest:
    return cast(contests.Contest, migrations.upgrade_comparison(read_stored(folder / contests.FILE)))
