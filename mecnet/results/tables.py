"""`tasks.parquet` and `messages.parquet`, written block by block."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from mecnet.arrays import Bools, Ints
from mecnet.model.mechanisms.stations import Signalling
from mecnet.model.records import NOWHERE, STATUS_NAMES, UNITS, Records, with_unknown_energy
from mecnet.model.setup import Message
from mecnet.scenario.destinations import CLOUD
from mecnet.scenario.model import Scenario

_TEXT = pa.dictionary(pa.int32(), pa.string())
_STATUSES = tuple(dict.fromkeys(STATUS_NAMES))
_STATUS_CODES = np.array([_STATUSES.index(name) for name in STATUS_NAMES])
_WHOLE, _REAL = pa.int64(), pa.float64()
_LABELS = {
    "replication": _WHOLE, "round": _WHOLE, "task": _WHOLE, "station": _TEXT, "device": _WHOLE,
    "program": _TEXT, "status": _TEXT, "server": _TEXT,
}  # fmt: skip
TASK_SCHEMA = pa.schema([*_LABELS.items(), *((name, _REAL) for name in UNITS)])
MESSAGE_COLUMNS = {
    "replication": _WHOLE, "time": _REAL, "station": pa.string(), "event": pa.string(), "device": _WHOLE,
    "program": pa.string(),
}  # fmt: skip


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


def task_table(scenario: Scenario, records: Records, replication: int, first: int) -> Any:
    """Records as the rows that users see. `first` is the first one's number in its replication."""
    records = with_unknown_energy(scenario, records)
    columns = {name: _column(values := getattr(records, name), np.isnan(values)) for name in UNITS}
    columns |= {
        "replication": _column(np.full(len(records), replication)),
        "round": _column(records.round),
        "task": _column(np.arange(first, first + len(records))),
        "station": _text(records.station, scenario.layout.names),
        "device": _column(records.device),
        "program": _text(records.program, scenario.catalogue.names),
        "status": _text(_STATUS_CODES[records.status], _STATUSES),
        "server": _text(records.server, (*scenario.layout.names, CLOUD)),
    }
    return pa.table([columns[name] for name in TASK_SCHEMA.names], schema=TASK_SCHEMA)


class Recorder:
    """Writes the records and messages that a scenario asks to keep."""

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        self._scenario, self._replication, self._written = scenario, 0, 0
        self._tasks = self._messages = None
        if scenario.run.record:
            # Without Arrow's own schema, the coded columns read back as plain text.
            text = [name for name, kind in _LABELS.items() if kind == _TEXT]
            self._tasks = pq.ParquetWriter(
                folder / "tasks.parquet", TASK_SCHEMA, use_dictionary=text, store_schema=False
            )
            # pandas reads the second into a frame's `attrs`.
            self._tasks.add_key_value_metadata(
                {"units": json.dumps(UNITS), "PANDAS_ATTRS": json.dumps({"units": UNITS})}
            )
        if (signalling := Signalling.of(scenario)) and signalling.log:
            self._messages = pq.ParquetWriter(folder / "messages.parquet", pa.schema(MESSAGE_COLUMNS))

    def add(self, records: Records, messages: list[Message], replication: int) -> None:
        if replication != self._replication:
            self._replication, self._written = replication, 0
        if self._tasks and len(records):
            self._tasks.write_table(task_table(self._scenario, records, replication, self._written))
            self._written += len(records)
        if self._messages and messages:
            time, station, event, device, program = zip(*messages, strict=True)
            columns = [
                [replication] * len(time),
                time,
                [self._scenario.layout.names[s] for s in station],
                event,
                [None if d < 0 else d for d in device],
                [None if j < 0 else self._scenario.catalogue.names[j] for j in program],
            ]
            self._messages.write_table(pa.table(columns, schema=pa.schema(MESSAGE_COLUMNS)))

    def close(self) -> None:
        for writer in (self._tasks, self._messages):
            if writer:
                writer.close()
