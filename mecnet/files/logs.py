"""Reads a real server's log: a trace of tasks that also says when each task ended."""

from dataclasses import dataclass, replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files.source import Hints, Source
from mecnet.files.tables.headers import Columns, ColumnSpec, TableSpec, choose
from mecnet.files.tables.numbers import read_numbers
from mecnet.files.tables.reading import read_table
from mecnet.files.tables.table import TextTable
from mecnet.files.tables.times import TIME_FIELDS, read_times, warn_of_cut_times
from mecnet.files.traces import END, FIELDS, read_lengths, read_workload
from mecnet.files.wording import counted, describe_span

_COLUMNS = {
    **TIME_FIELDS,
    "end": ColumnSpec("time", f"{END['end'].synonyms} end_timestamp"),
    "duration": ColumnSpec("time", "delay latency response_time"),
    "workload": FIELDS["workload"],
}
# The columns that identify a request log of the vLLM server, and the field that each is read as.
_VLLM = {"queued_ts": "time", "last_token_ts": "end", "output_toks": "workload"}
_SETTING = "arrivals.columns"


@dataclass(frozen=True)
class ServerLog:
    """A server's tasks in order of arrival. Each has its arrival `time` in seconds from the first, its
    `delay` in seconds until it ended, and its `workload`."""

    time: Floats
    delay: Floats
    workload: Floats
    warnings: tuple[str, ...] = ()
    reading: str = ""


def read_log(source: Source, hints: Hints, columns: Columns, workload_scale: float | None) -> ServerLog:
    """Reads a server's log: a table with each task's workload and two of its arrival time, end and duration.

    `workload_scale`, if given, multiplies the workloads. Tasks with equal times arrive in the order of their
    rows, which matters under a limit on concurrency.
    """
    chosen = choose(columns, _COLUMNS, _SETTING, FIELDS | _COLUMNS)
    spec = TableSpec(
        _COLUMNS,
        needs=(("time",), ("date",), ("end", "duration"), tuple(_VLLM)),
        chosen=chosen,
        setting=_SETTING,
        signs={sign: ColumnSpec(_COLUMNS[name].kind) for sign, name in _VLLM.items()},
    )
    table = read_table(source, hints, spec)
    if all(sign in table for sign in _VLLM):
        table.columns |= {name: table.columns[sign] for sign, name in _VLLM.items() if name not in chosen}
    for needed, names in (("each task's work", ["workload"]), ("when each task ended", ["end", "duration"])):
        if not any(name in table for name in names):
            raise InputError(
                f"{table.name} does not say {needed}; head a column {' or '.join(map(repr, names))}, or name "
                f"one in {_SETTING}.{names[0]}"
            )
    if "duration" in chosen and "end" not in chosen and ("time" in table or "date" in table):
        table.columns.pop("end", None)
    return table.convert(lambda rows: _to_log(rows, workload_scale))


def _to_log(table: TextTable, workload_scale: float | None) -> ServerLog:
    joins = "time" in table or "date" in table
    times = read_times(table, "time" if joins else "end")
    if joins:
        warn_of_cut_times(table, times, "tasks", even_seconds=True)
    if joins and "end" in table:
        delay = read_lengths(table, times.elapsed, times.clock)
    else:
        # A duration without a unit takes the unit of the column of arrival times, or else of end times.
        duration, beside = table.columns["duration"], table.columns.get("time" if joins else "end")
        table.columns["duration"] = replace(duration, unit=duration.unit or (beside.unit if beside else ""))
        delay = read_numbers(table, "duration")
    time = times.elapsed if joins else times.elapsed - delay
    # A workload may be in any unit, such as tokens, and the server's speed is then in that unit a second. The
    # warning that the values are too small for cycles is therefore discarded.
    workload = read_workload(replace(table, warnings=[]), workload_scale)
    assert workload is not None
    order = np.argsort(time, kind="stable")
    time = time[order] - time.min()
    content = f"{counted(len(time), 'task')} over {describe_span(time[-1])}"
    warnings = tuple(dict.fromkeys(table.warnings))
    return ServerLog(time, delay[order], workload[order], warnings, table.describe(content))
