"""Fits a station to the log of a real server."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from mecnet.analysis.calibration.choice import FEWEST_TASKS, choose_station, doubts, errors_of, limits_of
from mecnet.analysis.calibration.replays import LogReplay
from mecnet.errors import InputError
from mecnet.experiments.findings import Calibration
from mecnet.files.frames import frame_file, is_frame
from mecnet.files.logs import ServerLog, read_log
from mecnet.files.source import Hints, Source, read_source
from mecnet.progress import Progress, silent
from mecnet.results.calibrations import KindResult, StationFit, write_fit
from mecnet.results.folders import staged
from mecnet.results.summary import versions
from mecnet.scenario.document import Document, Overrides, parse_overrides
from mecnet.scenario.messages import validate
from mecnet.scenario.schema import ArrivalsTable, FilesTable, Section
from mecnet.threads import one_thread
from mecnet.version import FORMAT

if TYPE_CHECKING:
    import pandas as pd

_KEYS = ("files.", "arrivals.columns", "arrivals.workload_scale")


class _LogKeys(Section):
    """The tables of a scenario that say how a log is read."""

    files: FilesTable = FilesTable()
    arrivals: ArrivalsTable = ArrivalsTable()


def _read(source: Source, overrides: Overrides | None) -> ServerLog:
    changes = parse_overrides(overrides)
    if other := next((key for key in changes if not key.startswith(_KEYS)), None):
        raise InputError(
            f"--set {other}: only files.*, arrivals.columns and arrivals.workload_scale apply to a log"
        )
    keys = validate(_LogKeys, Document({}, "", Path()).changed(changes).tables, None)
    hints = Hints(**keys.files.model_dump())
    return read_log(source, hints, keys.arrivals.columns or {}, keys.arrivals.workload_scale)


@one_thread()
def _fit(log: ServerLog, replay: LogReplay, source: Source, progress: Progress) -> Calibration:
    import pandas as pd

    chosen, candidates = choose_station(replay, progress)
    assert chosen.early is not None
    whole, held_out = errors_of(replay, chosen.station), errors_of(replay, chosen.early, later_half=True)
    results: list[KindResult] = [
        {
            "kind": kind.name,
            "station": station.table(),
            "error": errors_of(replay, station),
            "held_out": early and errors_of(replay, early, later_half=True),
        }
        for kind, station, early in candidates
    ]
    fit: StationFit = {
        "format": FORMAT,
        "kind": chosen.kind.name,
        "station": chosen.station.table(),
        "error": {**whole, "held_out": held_out},
        "tasks": len(log.time),
        "most_at_once": int(replay.crowds.max()),
        "candidates": results,
        "notes": list(limits_of(replay, chosen.station)),
        "warnings": [*log.warnings, *doubts(replay, whole, held_out)],
        "readings": [log.reading],
        "versions": dict(versions()),
        "inputs": {source.name: source.sha256},
    }
    delays = {
        "time": log.time[replay.judged],
        "workload": log.workload[replay.judged],
        "measured": replay.measured,
        "emulated": replay.emulated(chosen.station),
    }
    return Calibration(fit, pd.DataFrame(delays))


def calibrate(
    log: "str | os.PathLike[str] | pd.DataFrame",
    overrides: Overrides | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Calibration:
    """Fits the simplest station model that reproduces the delays in a real server's log.

    Args:
        log: A table's file or a DataFrame, with each task's `time`, `end` (or `duration`) and `workload`.
        overrides: As for `load`, but only for the keys that say how the log is read: `arrivals.columns`,
            `arrivals.workload_scale` and those of `[files]`.
        out: A folder for the table and the figure.
        force: Replaces an earlier result there.
        progress: As in `sweep`.

    Raises:
        InputError: The log cannot be read, or has fewer than 10 tasks.

    >>> import mecnet, pandas as pd
    >>> log = pd.DataFrame({"time": range(12), "end": range(2, 26, 2), "tokens": 100})
    >>> mecnet.calibrate(log, {"arrivals.columns.workload": "tokens"}).station
    {'cpu': 50.0, 'concurrency': 1}
    """
    if not (is_frame(log) or isinstance(log, str | os.PathLike)):
        raise InputError(f"calibrate takes a file's path or a DataFrame, not a {type(log).__name__}")
    source = frame_file(log).source if is_frame(log) else read_source(Path(log).expanduser())
    replay = LogReplay.of(tasks := _read(source, overrides))
    if len(replay.judged) < FEWEST_TASKS:
        raise InputError(
            f"{source.name}: too few rows to fit a station; it needs {FEWEST_TASKS} tasks that have work and "
            f"took time, and has {len(replay.judged)}"
        )
    with nullcontext() if out is None else staged(Path(out), force=force) as folder:
        calibration = _fit(tasks, replay, source, progress)
        if folder is not None:
            from mecnet.report.calibrations import draw_fit

            write_fit(folder, calibration.summary, calibration.delays)
            draw_fit(calibration.summary, calibration.delays, folder)
    return calibration
