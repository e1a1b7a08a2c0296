"""Reads the rows of a stored run that fall in an interval of time, and leaves the rest on the disk."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow.compute as pc
import pyarrow.dataset as ds

from mecnet.errors import InputError
from mecnet.results.stored import read_summary, reading
from mecnet.results.stories import Row

# An excerpt with no given end stops after `USUAL_TASKS` tasks or `USUAL_BLOCKS` transport blocks. One that
# needs more than `MOST_ROWS` rows of any table is refused.
USUAL_TASKS, USUAL_BLOCKS, MOST_ROWS = 2_000, 20_000, 100_000


class Excerpt(NamedTuple):
    """The rows of a stored run for the tasks and messages that were under way at any time from `start` to
    `end`.

    `runs` is None unless a user's protocol steered the tasks.
    """

    start: float
    end: float
    tasks: list[Row]
    runs: list[Row] | None
    messages: list[Row]
    blocks: list[Row]
    """The slotted uplink's transport blocks and scheduling requests."""


def _rows(file: Path, wanted: Any) -> list[Row]:
    if not file.exists():
        return []
    table = ds.dataset(file).head(MOST_ROWS + 1, filter=wanted)
    if len(table) > MOST_ROWS:
        raise InputError(
            f"The time span has more than {MOST_ROWS:,} rows of {file.name}; choose a shorter one with --to"
        )
    rows: list[Row] = table.to_pylist()
    return rows


def _end_of_usual_blocks(folder: Path, wanted: Any) -> float:
    if not (file := folder / "blocks.parquet").exists():
        return math.inf
    starts = ds.dataset(file).head(USUAL_BLOCKS + 1, ["start"], wanted)["start"]
    return float(starts[USUAL_BLOCKS].as_py()) if len(starts) > USUAL_BLOCKS else math.inf


def read_excerpt(folder: Path, start: float, end: float, replication: int, round: int) -> Excerpt:
    """Reads the rows of one replication and round of a stored run, from `start` to `end`.

    If `end` is infinite, the excerpt stops after `USUAL_TASKS` tasks or `USUAL_BLOCKS` transport blocks.
    """
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder}: holds no run; name a folder that 'mecnet run' has written")
    if not (file := folder / "tasks.parquet").exists():
        raise InputError(f"{folder}: this result has no tasks.parquet; run it again with run.record = true")
    if not 0 <= start < end:
        raise InputError("--from must be 0 or more, and --to must come after it")
    if not 0 <= replication < (count := read_summary(folder)["replications"]):
        raise InputError(f"--replication {replication}: this run's are numbered from 0 to {count - 1}")
    field = pc.field
    its_replication = field("replication") == replication
    its_round = its_replication & (field("round") == round)
    with reading(folder):
        if end == math.inf:
            later = its_round & (field("arrival") >= start)
            arrivals = ds.dataset(file).head(USUAL_TASKS + 1, ["arrival"], later)["arrival"].to_pylist()
            end = arrivals[USUAL_TASKS - 1] if len(arrivals) > USUAL_TASKS else end
            end = min(end, _end_of_usual_blocks(folder, its_round & (field("start") >= start)))
        tasks = _rows(file, its_round & (field("arrival") <= end) & (field("finish") >= start))
        if not tasks:
            mend = f"it has no round {round}, or none then" if round else "choose another with --from"
            raise InputError(f"{folder}: no task is under way in that time span; {mend}")
        runs = None
        if (folder / "runs.parquet").exists():
            theirs = field("task").isin([task["task"] for task in tasks])
            runs = _rows(folder / "runs.parquet", its_round & theirs)
        log, wanted = folder / "messages.parquet", its_replication & (field("time") <= end)
        if log.exists() and "delivered" in ds.dataset(log).schema.names:
            wanted &= field("round").is_null() | (field("round") == round)
            wanted &= pc.coalesce(field("delivered"), field("time")) >= start
        else:
            wanted &= field("time") >= start
        messages = _rows(log, wanted)
        end = end if end < math.inf else max(task["finish"] for task in tasks)
        blocks = _rows(
            folder / "blocks.parquet", its_round & (field("end") > start) & (field("start") <= end)
        )
    return Excerpt(start, end, tasks, runs, messages, blocks)
