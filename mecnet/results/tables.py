"""`tasks.parquet`, `runs.parquet`, `messages.parquet` and `blocks.parquet`, written as the records come."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from mecnet.arrays import Bools, Ints
from mecnet.model.records import (
    BLOCK_KINDS,
    BLOCK_ROW,
    NOWHERE,
    REASONS,
    RUN_UNITS,
    STATUS_NAMES,
    UNITS,
    Records,
    Runs,
    with_unknown_energy,
)
from mecnet.model.setup import Delivery, Journal, Message, Setup
from mecnet.scenario.destinations import CLOUD
from mecnet.scenario.model import Scenario

_TEXT = pa.dictionary(pa.int32(), pa.string())
_STATUSES = tuple(dict.fromkeys(STATUS_NAMES))
_STATUS_CODES = np.array([_STATUSES.index(name) for name in STATUS_NAMES])
_WHOLE, _REAL = pa.int64(), pa.float64()
_ORIGINS = {
    "replication": _WHOLE, "round": _WHOLE, "task": _WHOLE, "station": _TEXT, "device": _WHOLE,
    "program": _TEXT,
}  # fmt: skip
TASK_SCHEMA = pa.schema(_ORIGINS | {"status": _TEXT, "server": _TEXT} | dict.fromkeys(UNITS, _REAL))
RUN_SCHEMA = pa.schema(
    _ORIGINS | {"place": _TEXT, "done": pa.bool_(), "reason": _TEXT} | dict.fromkeys(RUN_UNITS, _REAL)
)
MESSAGE_COLUMNS = {
    "replication": _WHOLE, "time": _REAL, "station": pa.string(), "event": pa.string(), "device": _WHOLE,
    "program": pa.string(),
}  # fmt: skip
LOG_SCHEMA = pa.schema(MESSAGE_COLUMNS | {
    "round": _WHOLE, "to_station": pa.string(), "to_device": _WHOLE, "delivered": _REAL, "bits": _REAL,
    "task": _WHOLE, "text": pa.string(),
})  # fmt: skip
"""The columns of `messages.parquet` under a user's protocol."""
BLOCK_SCHEMA = pa.schema({
    "replication": _WHOLE, "round": _WHOLE, "start": _REAL, "end": _REAL, "station": _TEXT, "device": _WHOLE,
    "task": _WHOLE, "resource_blocks": _WHOLE, "bits": _WHOLE, "kind": _TEXT,
})  # fmt: skip


def _column(values: NDArray[Any], missing: Bools | None = None) -> Any:
    """Makes an Arrow array from the values' bytes, since `pa.array` would import pandas."""
    known = None if missing is None else pa.py_buffer(~np.packbits(missing, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [known, data])


def _text(codes: Ints, names: Sequence[str]) -> Any:
    encoded = [name.encode() for name in names]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    words = pa.StringArray.from_buffers(len(names), pa.py_buffer(ends), pa.py_buffer(b"".join(encoded)))
    return pa.DictionaryArray.from_arrays(_column(codes.astype(np.int32), codes == NOWHERE), words)


def _quantities(records: Records, units: Mapping[str, str]) -> dict[str, Any]:
    return {name: _column(values := getattr(records, name), np.isnan(values)) for name in units}


def _origins(scenario: Scenario, records: Records, replication: int) -> dict[str, Any]:
    """Returns the columns that identify each record: its replication, round, station, device and program."""
    return {
        "replication": _column(np.full(len(records), replication)),
        "round": _column(records.round),
        "station": _text(records.station, scenario.layout.names),
        "device": _column(records.device),
        "program": _text(records.program, scenario.catalogue.names),
    }


def task_table(scenario: Scenario, records: Records, replication: int, first: int) -> Any:
    """Returns records as rows of `tasks.parquet`. `first` is the number of the first task within its
    replication."""
    records = with_unknown_energy(scenario, records)
    columns = _quantities(records, UNITS) | _origins(scenario, records, replication)
    columns |= {
        "task": _column(np.arange(first, first + len(records))),
        "status": _text(_STATUS_CODES[records.status], _STATUSES),
        "server": _text(records.server, (*scenario.layout.names, CLOUD)),
    }
    return pa.table([columns[name] for name in TASK_SCHEMA.names], schema=TASK_SCHEMA)


def run_table(scenario: Scenario, runs: Runs, replication: int) -> Any:
    """Returns a protocol's runs as rows of `runs.parquet`."""
    done = pa.py_buffer(np.packbits(runs.done, bitorder="little"))
    columns = _quantities(runs, RUN_UNITS) | _origins(scenario, runs, replication)
    columns |= {
        "task": _column(runs.task),
        "place": _text(runs.server - NOWHERE, ("local", *scenario.layout.names, CLOUD)),
        "done": pa.Array.from_buffers(pa.bool_(), len(runs), [None, done]),
        "reason": _text(runs.reason - 1, [reason for reason in REASONS if reason]),
    }
    return pa.table([columns[name] for name in RUN_SCHEMA.names], schema=RUN_SCHEMA)


def _named(numbers: Sequence[int], names: Sequence[str] | None = None) -> list[str | int | None]:
    """Turns indices into the values of a column: each index becomes its entry in `names`, or stays a number
    if there are no `names`. A negative index becomes None."""
    return [None if number < 0 else names[number] if names else number for number in numbers]


def _event_table(scenario: Scenario, events: Sequence[Message], replication: int) -> Any:
    time, station, event, device, program = zip(*events, strict=True)
    columns = [
        [replication] * len(time),
        time,
        _named(station, scenario.layout.names),
        event,
        _named(device),
        _named(program, scenario.catalogue.names),
    ]
    return pa.table(columns, schema=pa.schema(MESSAGE_COLUMNS))


def delivery_table(scenario: Scenario, deliveries: Sequence[Delivery], replication: int) -> Any:
    """Returns the messages of a user's protocol as rows of `messages.parquet`. The column `station` or
    `device` names the sender."""
    lines, count = dict(zip(Delivery._fields, zip(*deliveries, strict=True), strict=True)), len(deliveries)
    columns: dict[str, Any] = lines | {
        "replication": [replication] * count,
        "time": lines["sent"],
        "station": _named(lines["from_station"], scenario.layout.names),
        "event": ["message"] * count,
        "device": _named(lines["from_device"]),
        "program": [None] * count,
        "to_station": _named(lines["to_station"], scenario.layout.names),
        "to_device": _named(lines["to_device"]),
        "task": _named(lines["task"]),
    }
    return pa.table([columns[name] for name in LOG_SCHEMA.names], schema=LOG_SCHEMA)


def block_table(scenario: Scenario, blocks: bytearray, slot: float, replication: int) -> Any:
    """Returns the slotted uplink's transport blocks and requests as rows of `blocks.parquet`. `slot` is a
    slot's length in seconds."""
    rows = np.frombuffer(blocks, BLOCK_ROW)
    columns = [
        *map(_column, (np.full(len(rows), replication), rows["round"], rows["start"], rows["start"] + slot)),
        _text(rows["station"], scenario.layout.names),
        _column(rows["device"]),
        _column(rows["task"], rows["task"] < 0),
        _column(rows["width"]),
        _column(rows["bits"]),
        _text(rows["kind"], BLOCK_KINDS),
    ]
    return pa.table(columns, schema=BLOCK_SCHEMA)


def _writer(path: Path, schema: Any, units: Mapping[str, str]) -> Any:
    # Arrow's schema is not stored, so that dictionary-encoded columns are read back as plain text.
    text = [field.name for field in schema if field.type == _TEXT]
    writer = pq.ParquetWriter(path, schema, use_dictionary=text, store_schema=False)
    # pandas reads "PANDAS_ATTRS" into a DataFrame's `attrs`.
    writer.add_key_value_metadata({"units": json.dumps(units), "PANDAS_ATTRS": json.dumps({"units": units})})
    return writer


class Recorder:
    """Writes a run's Parquet files as it goes: tasks, a protocol's runs and transport blocks if `run.record`
    is set, and messages if `protocol.log` is."""

    def __init__(self, setup: Setup, folder: Path) -> None:
        scenario, protocol, signalling = setup.scenario, setup.model.protocol, setup.model.signalling
        self._scenario, self._replication, self._written = scenario, 0, 0
        self._tasks = self._runs = self._messages = self._blocks = None
        if scenario.run.record:
            self._tasks = _writer(folder / "tasks.parquet", TASK_SCHEMA, UNITS)
        if scenario.run.record and protocol and protocol.task:
            self._runs = _writer(folder / "runs.parquet", RUN_SCHEMA, RUN_UNITS)
        if scenario.run.record and (slots := setup.model.slots):
            self._slot, units = slots.link.pattern.slot, {"start": "s", "end": "s", "bits": "bit"}
            self._blocks = _writer(folder / "blocks.parquet", BLOCK_SCHEMA, units)
        if signalling and signalling.log:
            schema = LOG_SCHEMA if protocol else pa.schema(MESSAGE_COLUMNS)
            self._messages = pq.ParquetWriter(folder / "messages.parquet", schema)

    def add(self, records: Records, journal: Journal, replication: int) -> None:
        """Writes a replication's next tasks, and the runs and messages that `journal` logged meanwhile."""
        scenario = self._scenario
        if replication != self._replication:
            self._replication, self._written = replication, 0
        if self._tasks and len(records):
            self._tasks.write_table(task_table(scenario, records, replication, self._written))
            self._written += len(records)
        if self._runs and any(journal.runs):
            self._runs.write_table(run_table(scenario, Runs.join(journal.runs), replication))
        if self._messages and journal.messages:
            tables = [
                self._messages.schema.empty_table(),
                _event_table(scenario, journal.messages, replication),
            ]
            self._messages.write_table(pa.concat_tables(tables, promote_options="default"))
        if self._messages and journal.deliveries:
            self._messages.write_table(delivery_table(scenario, journal.deliveries, replication))
        if self._blocks and journal.blocks:
            self._blocks.write_table(block_table(scenario, journal.blocks, self._slot, replication))

    def close(self) -> None:
        for writer in (self._tasks, self._runs, self._messages, self._blocks):
            if writer:
                writer.close()
