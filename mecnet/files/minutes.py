"""Reads the Azure Functions 2019 trace, which counts each function's calls in each minute of a day."""

from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.tables.headers import ColumnSpec
from mecnet.files.tables.numbers import read_numbers
from mecnet.files.tables.table import TextTable

MINUTE_SIGNS = {"hash_function": ColumnSpec(None)}


def has_minute_counts(table: TextTable) -> bool:
    timed = "time" in table or "date" in table
    return "hash_function" in table and not timed and any(name.isdecimal() for name in table.columns)


def spread_counts(table: TextTable) -> tuple[Floats, Ints]:
    """Turns the calls per minute into tasks. It returns their sorted times, in seconds from the start of
    minute 1, and the table row that each task comes from.

    All the tasks of a minute are evenly spaced, with the functions taking turns. If each function were spread
    alone, all those with one call would arrive at one instant, in a burst that is not in the data.
    """
    times, rows, total = [], [], 0
    for minute in sorted((name for name in table.columns if name.isdecimal()), key=int):
        # Each minute's column is read from a table of its own. Otherwise, reading it would search all 1,440
        # columns for decimal commas.
        counts = read_numbers(replace(table, columns={minute: table.columns[minute]}), minute)
        table.reject_rows(counts % 1 > 0, minute, "{} is not a number of calls; write a whole number")
        if (total := total + counts.sum()) > limits.ROWS:
            raise InputError(
                f"{table.name}: in minute {minute} it passes {limits.ROWS:,} tasks, which is the limit; keep "
                "fewer functions' rows or fewer minutes' columns. Of a published file, "
                "`cut -d, -f1-4,605-614 FILE > part.csv` keeps minutes 601 to 610"
            )
        row = np.repeat(np.arange(len(table)), counts.astype(np.int64))
        share_of_minute = (np.arange(len(row)) - np.searchsorted(row, row) + 0.5) / counts[row]
        rows.append(row[np.argsort(share_of_minute, kind="stable")])
        times.append(60 * (int(minute) - 1 + (np.arange(len(row)) + 0.5) / max(len(row), 1)))
    if not total:
        raise InputError(f"{table.name}: every count is 0, so it has no tasks")
    table.warnings.append(
        f"{table.name} counts calls by the minute, so the tasks of each minute are spaced evenly, "
        "and queue less than real ones would"
    )
    if "program" not in table:
        table.warnings.append(
            f"{table.name}: its tasks get programs by popularity; to keep each function as a program, set "
            f'arrivals.columns = {{ program = "{table.columns["hash_function"].header}" }} and list them'
        )
    return np.concatenate(times), np.concatenate(rows)
