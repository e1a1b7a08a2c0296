"""Reads traces of tasks: tables with a row for each task, and the public Azure traces."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.clock import FileClock
from mecnet.files.minutes import MINUTE_SIGNS, has_minute_counts, spread_counts
from mecnet.files.source import Hints, Source
from mecnet.files.tables.grid import matching
from mecnet.files.tables.headers import Columns, ColumnSpec, TableSpec, choose, header_unit, is_unit
from mecnet.files.tables.names import in_natural_order, read_groups, read_names, reorder
from mecnet.files.tables.numbers import read_numbers
from mecnet.files.tables.reading import read_table
from mecnet.files.tables.table import TextTable
from mecnet.files.tables.times import TIME_FIELDS, read_times, warn_of_cut_times
from mecnet.files.wording import counted, describe_span
from mecnet.units import in_full, parse_quantity

FIELDS = TIME_FIELDS | {
    "program": ColumnSpec(
        None, "program_name program_id programme service service_name service_id function application"
    ),
    "device": ColumnSpec(None, "device_id device_name user user_id client client_id ue ue_id"),
    "workload": ColumnSpec("cycles", "cycles cpu_cycles work"),
    "input": ColumnSpec("data", "input_size input_data data_size"),
    "upload_time": ColumnSpec("time", "upload"),
}
END = {"end": ColumnSpec("time", "end_time finish finish_time stop_time")}
# The columns that identify the Azure Functions 2021 trace and the Azure LLM trace.
_FUNCTIONS = {
    "app": ColumnSpec(None),
    "func": ColumnSpec(None),
    "end_timestamp": ColumnSpec("time"),
    "duration": ColumnSpec("time"),
}
_LLM = {"context_tokens": ColumnSpec("number"), "generated_tokens": ColumnSpec("number")}
_MINUTES = "Azure Functions 2019"
_SCALE = "arrivals.workload_scale"


@dataclass(frozen=True)
class Trace:
    """A trace's tasks in order of arrival, from time 0. `program` indexes `programs`, and `device` indexes
    `devices`. Times are in seconds, workloads in cycles and inputs in bits. A column that the file lacks is
    None."""

    time: Floats
    program: Ints | None
    programs: tuple[str, ...]
    device: Ints | None
    devices: tuple[str, ...]
    workload: Floats | None
    input: Floats | None
    upload_time: Floats | None
    format: str
    warnings: tuple[str, ...]
    clock: FileClock = field(default_factory=FileClock)
    reading: str = ""


def read_trace(source: Source, hints: Hints, columns: Columns, workload_scale: float | None) -> Trace:
    chosen = choose(columns, FIELDS | END, "arrivals.columns", FIELDS | END)
    if "end" in chosen and "workload" in chosen:
        raise InputError("arrivals.columns: 'end' and 'workload' both give the workload; remove one")
    spec = TableSpec(
        FIELDS | (END if "end" in chosen else {}),
        needs=(("time",), ("date",), tuple(_FUNCTIONS), tuple(MINUTE_SIGNS)),
        chosen=chosen,
        setting="arrivals.columns",
        signs=_FUNCTIONS | _LLM | MINUTE_SIGNS | (END if workload_scale and "end" not in chosen else {}),
        series_sign="hash_function",
    )
    table = read_table(source, hints, spec)
    if "end" in chosen:
        table.columns.pop("workload", None)
    elif "workload" in table:
        table.columns.pop("end", None)
    return table.convert(lambda rows: _to_trace(rows, workload_scale))


def _to_trace(table: TextTable, workload_scale: float | None) -> Trace:
    form = _recognise(table, workload_scale)
    table.drop_empty("program", "device", "workload", "input", "upload_time")
    # `order` has each task's row, with the tasks in order of arrival.
    if form == _MINUTES:
        arrivals, order = spread_counts(table)
        clock, time = FileClock(zero=float(arrivals[0])), arrivals - arrivals[0]
    else:
        starts, clock = _arrivals(table)
        order = np.argsort(starts, kind="stable")
        time = starts[order]

    program = None
    programs: tuple[str, ...] = ()
    if named := _programs(table):
        limits.check(table.name, len(named[0]), limits.PROGRAMS, "programs")
        # Programs are numbered as their first tasks arrive. One without a task is left out.
        codes, first, which = np.unique(named[1][order], return_index=True, return_inverse=True)
        programs, program = reorder([named[0][code] for code in codes], which, np.argsort(first).tolist())
    devices, device = in_natural_order(*read_groups(table, "device")) if "device" in table else ((), None)
    if "end" in table and "workload" not in table and form != _MINUTES:
        workload: Floats | None = _lengths(table, starts, clock, workload_scale)
    else:
        workload = read_workload(table, workload_scale)
    input_, upload_time = (
        read_numbers(table, name)[order] if name in table else None for name in ("input", "upload_time")
    )
    content = f"{counted(len(time), 'task')} over {describe_span(time[-1])}"
    return Trace(
        time=time,
        program=program,
        programs=programs,
        device=None if device is None else device[order],
        devices=devices,
        workload=None if workload is None else workload[order],
        input=input_,
        upload_time=upload_time,
        format=form,
        clock=clock,
        warnings=tuple(dict.fromkeys(table.warnings)),
        reading=table.describe(content if form == "table" else f"{content}, as {form}"),
    )


def _recognise(table: TextTable, scale: float | None) -> str:
    """Returns the name of a trace's format. If an Azure trace has no `workload` column, its durations or
    generated tokens are put in `table` as the workload. `scale` is `arrivals.workload_scale`, which is then
    required."""
    if has_minute_counts(table):
        return _MINUTES
    for form, signs, work, example in (
        ("Azure Functions 2021", _FUNCTIONS, "duration", "cycles per second of it, such as 1e9"),
        ("Azure LLM", _LLM, "generated_tokens", "cycles per token, such as 1e6"),
    ):
        if all(name in table for name in signs):
            column = table.columns.setdefault("workload", table.columns[work])
            if scale is None and any(column.header == table.columns[name].header for name in signs):
                raise InputError(
                    f"{table.name} is an {form} trace, whose workload comes from '{column.header}'; "
                    f"set {_SCALE} to the {example}"
                )
            return form
    app = table.columns.get("app")
    table.columns = {name: column for name, column in table.columns.items() if name in FIELDS | END}
    if app and all(column.header != app.header for column in table.columns.values()):
        table.columns.setdefault("program", app)
    if "time" not in table and "date" not in table:
        raise InputError(
            f"{table.name} has no times; of Azure Functions 2019, the trace is invocations_per_function_md"
        )
    table.warn_of_unused()
    return "table"


def _arrivals(table: TextTable) -> tuple[Floats, FileClock]:
    """Returns each row's arrival time, in seconds after the earliest, and the file's clock. In Azure
    Functions 2021, an arrival is the end less the duration."""
    end, time = table.columns.get("end_timestamp"), table.columns.get("time")
    if end is None or "duration" not in table or (time and time.header != end.header):
        times = read_times(table)
        warn_of_cut_times(table, times, "tasks", even_seconds=True)
        return times.elapsed, times.clock
    if time:
        table.warnings.append(
            f"{table.name}: '{end.header}' is when a task ended, so it arrives its duration earlier"
        )
    table.columns["time"] = replace(time or end, unit=(time or end).unit or "s")
    ends = read_times(table)
    # Times that are not dates or Unix times are not shifted to start at 0 before the durations are
    # subtracted, since the rounding would separate simultaneous arrivals.
    end_times, zero = (
        (ends.elapsed, ends.clock.zero) if ends.given is None or ends.clock.dated else (ends.given, 0)
    )
    start = end_times - read_numbers(table, "duration")
    return start - start.min(), replace(ends.clock, zero=zero + float(start.min()))


def _lengths(table: TextTable, start: Floats, clock: FileClock, scale: float | None) -> Floats:
    """Returns each task's workload in cycles: the seconds from its start to its end, times `scale`."""
    end = table.columns["end"]
    if scale is None:
        raise InputError(
            f"{table.name}: a workload is '{end.header}' less the start; "
            f"set {_SCALE} to the cycles per second of it, such as 1e9"
        )
    lengths = read_lengths(table, start, clock)
    table.units[table.columns["end"].header] += f" at {in_full(scale)} cycles a second"
    return lengths * scale


def read_lengths(table: TextTable, start: Floats, clock: FileClock) -> Floats:
    """Returns the seconds from each row's start to the time in its `end` column. `start` is in seconds since
    `clock.zero`."""
    end = table.columns["end"]
    if "time" in table:
        table.columns["end"] = replace(end, unit=end.unit or table.columns["time"].unit)
    ends = read_times(table, "end")
    if not ends.clock.compares_with(clock):
        raise InputError(
            f"{table.name}: '{end.header}' is in {ends.clock.kind}, but the start is in {clock.kind}; "
            "write both alike"
        )
    # Digits below a nanosecond, or a microsecond for dates, are rounding errors. They could make a length of
    # 0 negative.
    lengths = np.round(ends.elapsed - start + (ends.clock.zero - clock.zero), 6 if clock.dated else 9)
    table.reject_rows(lengths < 0, "end", "{} is before the task's start; mend or delete the row")
    return lengths + 0.0


def _programs(table: TextTable) -> tuple[list[str], Ints] | None:
    if "program" in table:
        return read_groups(table, "program")
    if "app" not in table or "func" not in table:
        return None
    (apps, app), (functions, function) = read_names(table, "app"), read_names(table, "func")
    apps, functions = _shorten(apps), _shorten(functions)
    pairs, which = np.unique(app * len(functions) + function, return_inverse=True)
    return [
        f"{apps[pair // len(functions)]}/{functions[pair % len(functions)]}" for pair in pairs.tolist()
    ], which


def _shorten(names: list[str]) -> list[str]:
    """Cuts hashes to their first eight digits, if those tell them apart."""
    short = [name[:8] if re.fullmatch("[0-9a-f]{32,}", name) else name for name in names]
    return short if len(set(short)) == len(names) else names


def read_workload(table: TextTable, scale: float | None) -> Floats | None:
    """Reads the workload column as cycles, or returns None if there is no such column. If `scale`
    (`arrivals.workload_scale`) is given, the cells must be plain numbers, and are multiplied by it."""
    if "workload" not in table:
        if scale is not None:
            raise InputError(
                f"{table.name} has no workload column for {_SCALE} to apply to; "
                "name one in arrivals.columns, or remove the scale"
            )
        return None
    column = table.columns["workload"]
    where = f"{table.name}, column '{column.header}'"
    in_cycles = is_unit(column.unit, "cycles")
    if scale is None:
        if not in_cycles and (unit := column.unit or header_unit(column.header, "time")):
            raise InputError(f"{where} is not in cycles; set {_SCALE} to the cycles per '{unit}'")
        workload = read_numbers(table, "workload")
        if workload.mean() < 10_000:
            table.warnings.append(
                f"{where} is read as cycles, and is very small; if it has another unit, set {_SCALE}"
            )
        return workload
    if in_cycles and parse_quantity(f"1 {column.unit}", "cycles") not in (1, scale):
        raise InputError(f"{where} has a unit that disagrees with {_SCALE}; remove one of them")
    table.refuse(
        matching(column.cells, r"^[-+.,\d].*[^\d.]$"), "workload", f"{{}} has a unit; remove it or {_SCALE}"
    )
    table.columns["workload"] = replace(column, unit="", kind="number")
    with np.errstate(over="ignore"):
        workload = read_numbers(table, "workload") * scale
    table.units[column.header] = f"times {in_full(scale)} cycles"
    table.refuse(~np.isfinite(workload), "workload", f"{{}} is too large once scaled; lower {_SCALE}")
    return workload
