"""Keeps the task records of `mecnet serve` in a temporary file until the result is saved, or in memory while
the disk is full."""

from collections import deque
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from tempfile import NamedTemporaryFile

import numpy as np
import pyarrow as pa

from mecnet.engines.spool import append_whole
from mecnet.model.records import UNITS, Records, no_records
from mecnet.results.tables import task_table
from mecnet.scenario.model import Scenario

_FIELDS = {field.name: field.name if field.name in UNITS else f"_{field.name}" for field in fields(Records)}
"""The name of the column that stores each field of `Records` in the temporary file. The name starts with "_"
if `tasks.parquet` lacks the field, or has it only as text."""


class Archive:
    """Writes the rows of `tasks.parquet` to an Arrow stream file, which stays readable if the server is
    killed.

    Records wait in memory until `flush` has written them.
    """

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        self._file = NamedTemporaryFile(  # noqa: SIM115
            buffering=0, prefix="unsaved-", suffix=".arrows", dir=folder, delete=False
        )
        self.path, self.written = Path(self._file.name), 0
        """`written` counts the tasks in the file."""
        self._scenario, self._end = scenario, 0
        self._unwritten: deque[Records] = deque()

    def add(self, records: Records) -> None:
        self._unwritten.append(records)

    def flush(self) -> None:
        """Writes the waiting records. If the disk is full it raises `OSError`, loses nothing, and can be
        retried."""
        while self._unwritten:
            batch = self._batch(self._unwritten[0])
            head = b"" if self._end else batch.schema.serialize().to_pybytes()
            self._end = append_whole(self._file, self._end, head + batch.serialize().to_pybytes())
            self.written += len(self._unwritten.popleft())

    def _batch(self, records: Records) -> pa.RecordBatch:
        table = task_table(self._scenario, records, 0, self.written)
        columns = {name: table[name].combine_chunks() for name in table.column_names}
        columns |= {
            name: one.cast(pa.string()) for name, one in columns.items() if pa.types.is_dictionary(one.type)
        }
        hidden = {column: getattr(records, name) for name, column in _FIELDS.items() if column not in columns}
        return pa.record_batch(columns | hidden)

    def records(self) -> Iterator[Records]:
        """Yields all task records in blocks, in the order added. The last block is empty, so that there is
        always at least one block."""
        if self._end:
            with self.path.open("rb") as file:
                for batch in pa.ipc.open_stream(file):
                    yield Records(**{name: np.array(batch[column]) for name, column in _FIELDS.items()})
        yield from self._unwritten
        yield no_records()

    def close(self, *, keep: bool) -> None:
        self._file.close()
        if not (keep and self.written):
            self.path.unlink(missing_ok=True)
