"""Writes and reads a calibration's result: the station fitted to a server's log, and each task's delay at
that station."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, cast

from mecnet.analysis.calibration.choice import DelayErrors
from mecnet.results.folders import read_stored, to_json
from mecnet.results.stored import read_table

if TYPE_CHECKING:
    import pandas as pd

FILE, DELAYS = "calibration.json", "delays.parquet"


class FitErrors(DelayErrors):
    """The errors of a station fitted to the whole log. `held_out` has the errors on the log's later half, of
    a station fitted only to the earlier half."""

    held_out: DelayErrors


class KindResult(TypedDict):
    """The station of one `kind`, such as "processor sharing", that fits a server's log best, and its `error`
    on the whole log. `held_out` has the errors on the log's later half after a fit to the earlier half only;
    it is None if another kind fits far better."""

    kind: str
    station: dict[str, Any]
    error: DelayErrors
    held_out: DelayErrors | None


class StationFit(TypedDict):
    """The content of `calibration.json`. docs/servers.md gives the main keys' meanings.

    `tasks` counts the log's rows, and `most_at_once` is the largest number of tasks that were at the server
    together.
    """

    format: int
    kind: str
    station: dict[str, Any]
    error: FitErrors
    tasks: int
    most_at_once: int
    candidates: list[KindResult]
    notes: list[str]
    warnings: list[str]
    readings: list[str]
    versions: dict[str, str]
    inputs: dict[str, str]


def station_toml(fit: StationFit) -> str:
    """Returns the fitted station as a `[station]` table in TOML, ready to paste into a scenario."""
    lines = ["[station]"]
    for key, value in fit["station"].items():
        text = f"{{ contention = {value['contention']:.7g} }}" if key == "speedup" else f"{value:.7g}"
        lines.append(f"{key} = {text}")
    return "\n".join(lines) + "\n"


def write_fit(folder: Path, fit: StationFit, delays: "pd.DataFrame") -> None:
    delays.to_parquet(folder / DELAYS)
    (folder / "station.toml").write_text(station_toml(fit), encoding="utf-8")
    (folder / FILE).write_text(to_json(fit), encoding="utf-8")


def read_fit(folder: Path) -> tuple[StationFit, "pd.DataFrame"]:
    return cast(StationFit, read_stored(folder / FILE)), read_table(folder / DELAYS, "calibrate again")
