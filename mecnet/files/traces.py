"""Traces: a row for each task."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.clock import Clock
from mecnet.files.columns import Table
from mecnet.files.grid import matching
from mecnet.files.headers import Columns, Field, Layout, choose, header_unit, is_unit
from mecnet.files.names import in_natural_order, read_groups, read_names, reorder
from mecnet.files.numbers import read_numbers
from mecnet.files.source import Hints, Source
from mecnet.files.table import read_table
from mecnet.files.times import TIME_FIELDS, read_times
from mecnet.units import parse_quantity

_FIELDS = TIME_FIELDS | {
    "program": Field(
        None, "program_name program_id programme service service_name service_id function application"
    ),
    "device": Field(None, "device_id device_name user user_id client client_id ue ue_id"),
    "workload": Field("cycles", "cycles cpu_cycles work"),
    "input": Field("data", "input_size input_data data_size"),
    "upload_time": Field("time", "upload"),
}
_END = {"end": Field("time", "end_time finish finish_time stop_time")}
# The columns by which the public formats are known.
_FUNCTIONS = {
    "app": Field(None),
    "func": Field(None),
    "end_timestamp": Field("time"),
    "duration": Field("time"),
}
_LLM = {"context_tokens": Field("number"), "generated_tokens": Field("number")}
_SCALE = "arrivals.workload_scale"


@dataclass(frozen=True)
class Trace:
    """Tasks in order of arrival, from time 0. `program` and `device` index the names beside them."""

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
    clock: Clock = field(default_factory=Clock)


def read_trace(source: Source, hints: Hints, columns: Columns, workload_scale: float | None) -> Trace:
    chosen = choose(columns, _FIELDS | _END, "arrivals.columns", _FIELDS | _END)
    if "end" in chosen and "workload" in chosen:
        raise InputError("arrivals.columns: 'end' and 'workload' both give the workload; remove one")
    layout = Layout(
        _FIELDS | (_END if "end" in chosen else {}),
        needs=(("time",), ("date",), tuple(_FUNCTIONS)),
        chosen=chosen,
        setting="arrivals.columns",
        signs=_FUNCTIONS | _LLM | (_END if workload_scale and "end" not in chosen else {}),
    )
    table = read_table(source, hints, layout)
    if "end" in chosen:
        table.columns.pop("workload", None)
    elif "workload" in table:
        table.columns.pop("end", None)
    form = _recognise(table, workload_scale)
    table.drop_empty("program", "device", "workload", "input", "upload_time")
    table.skip_incomplete(*table.columns)
    time, clock = _arrivals(table)
    order = np.argsort(time, kind="stable")

    program = None
    programs: tuple[str, ...] = ()
    if named := _programs(table):
        limits.check(table.name, len(named[0]), limits.PROGRAMS, "programs")
        which = named[1][order]
        programs, program = reorder(
            named[0], which, np.argsort(np.unique(which, return_index=True)[1]).tolist()
        )
    devices, device = in_natural_order(*read_groups(table, "device")) if "device" in table else ((), None)
    if "end" in table and "workload" not in table:
        workload: Floats | None = _lengths(table, time, clock, workload_scale)
    else:
        workload = _workload(table, workload_scale)
    input_, upload_time = (
        read_numbers(table, name)[order] if name in table else None for name in ("input", "upload_time")
    )
    return Trace(
        time=time[order],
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
    )


def _recognise(table: Table, scale: float | None) -> str:
    """Names the format, and lets its columns stand in for those that the table lacks."""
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
    table.columns = {name: column for name, column in table.columns.items() if name in _FIELDS | _END}
    if app and all(column.header != app.header for column in table.columns.values()):
        table.columns.setdefault("program", app)
    table.warn_of_unused()
    return "table"


def _arrivals(table: Table) -> tuple[Floats, Clock]:
    end, time = table.columns.get("end_timestamp"), table.columns.get("time")
    if end is None or "duration" not in table or (time and time.header != end.header):
        times = read_times(table)
        return times.elapsed, times.clock
    if time:
        table.warnings.append(
            f"{table.name}: '{end.header}' is when a task ended, so it arrives its duration earlier"
        )
    table.columns["time"] = replace(time or end, unit=(time or end).unit or "s")
    ends = read_times(table)
    # Small times are used as they are: a shift first would round them, and could part tasks that tie.
    end_times, zero = (
        (ends.elapsed, ends.clock.zero) if ends.given is None or ends.clock.dated else (ends.given, 0)
    )
    start = end_times - read_numbers(table, "duration")
    return start - start.min(), replace(ends.clock, zero=zero + float(start.min()))


def _lengths(table: Table, start: Floats, clock: Clock, scale: float | None) -> Floats:
    """Workloads from how long the tasks ran."""
    end = table.columns["end"]
    if scale is None:
        raise InputError(
            f"{table.name}: a workload is '{end.header}' less the start; "
            f"set {_SCALE} to the cycles per second of it, such as 1e9"
        )
    if "time" in table:
        table.columns["end"] = replace(end, unit=end.unit or table.columns["time"].unit)
    ends = read_times(table, "end")
    if not ends.clock.compares_with(clock):
        raise InputError(
            f"{table.name}: '{end.header}' is in {ends.clock.kind}, but the start is in {clock.kind}; "
            "write both alike"
        )
    # What is below these digits is rounding, which would give a task of no length a negative one.
    lengths = np.round(ends.elapsed - start + (ends.clock.zero - clock.zero), 6 if clock.dated else 9)
    table.refuse(lengths < 0, "end", "{} is before the task's start; mend or delete the row")
    return (lengths + 0.0) * scale


def _programs(table: Table) -> tuple[list[str], Ints] | None:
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
    """Hashes by their first digits, where those tell them apart."""
    short = [name[:8] if re.fullmatch("[0-9a-f]{32,}", name) else name for name in names]
    return short if len(set(short)) == len(names) else names


def _workload(table: Table, scale: float | None) -> Floats | None:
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
    table.refuse(~np.isfinite(workload), "workload", f"{{}} is too large once scaled; lower {_SCALE}")
    return workload
