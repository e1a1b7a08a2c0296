"""Buffers each task's record until all earlier tasks have ended, so that records are passed on in order of
arrival."""

import pickle
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats, Ints
from mecnet.engines.spool import append_whole
from mecnet.errors import writing_to
from mecnet.model.records import PENDING, RUN_ROW, Outcomes, Records, Runs, with_runs
from mecnet.workload.tasks import BLOCK, Tasks

# The number of tasks whose records may wait in memory. Further records wait on disk, so that one very slow
# task cannot fill the memory.
HELD = 8 * BLOCK
# Allocating and freeing one large array makes glibc keep the memory of smaller arrays for reuse. Otherwise
# every block's columns go back to the system and are faulted in again, which costs the compiled engine a
# sixth of its time.
np.empty(16 << 20, np.uint8)
_Kept = TypeVar("_Kept")


@dataclass
class _Block:
    """Consecutive tasks' records, and how many of those tasks have yet to end."""

    first: int
    pending: int
    records: Records | slice
    """The records, or the range of their bytes in the temporary file."""
    late: list[Floats] = field(default_factory=list)
    """The outcomes of tasks that ended after the block was entered, as rows that start with the task's
    number."""
    runs: list[NDArray[np.void] | slice] = field(default_factory=list)
    """Under a user's protocol, the runs of the block's tasks: arrays of `RUN_ROW`, or the ranges of their
    bytes in the temporary file."""


class Ledger:
    """Buffers tasks' records, which `ended` yields in order of arrival once the tasks have ended. `entered`
    is the number of tasks so far, which is also the next task's number."""

    def __init__(self) -> None:
        self.entered = self.pending = 0
        self.room: float = HELD
        """How many tasks may wait in memory."""
        self.runs: list[Runs] | None = None
        """Under a user's protocol, a list whose one item is the runs of the tasks that `ended` last yielded.
        It is None if tasks have no runs."""
        self._amended: tuple[str, ...] = ()
        self._blocks: list[_Block] = []
        self._ended: list[Records] = []
        self._ended_runs: list[NDArray[np.void]] = []
        self._left = 0
        self._held = 0
        self._spool: IO[bytes] | None = None

    def add(self, tasks: Tasks, outcomes: Outcomes, pending: int | None = None) -> None:
        """Enters the records of the next tasks. `pending` is how many of these tasks have not ended, by
        default the number whose status is `PENDING`. `amend` fills in their outcomes later."""
        if not (count := len(tasks)):
            return
        records = Records.of(tasks, outcomes)
        if pending is None:
            pending = int(np.count_nonzero(outcomes.status == PENDING))
        block = _Block(self.entered, pending, records)
        if self._held < self.room:
            self._held += count
        else:
            block.records = self._put_on_disk(records)
        self._blocks.append(block)
        self.entered, self.pending = self.entered + count, self.pending + pending

    def _put_on_disk(self, records: Records | NDArray[np.void]) -> slice:
        """Appends records to the temporary file, and returns the range of their bytes. A full disk raises
        `OSError` and changes nothing."""
        with writing_to(gettempdir()):
            self._spool = self._spool or TemporaryFile(buffering=0)  # noqa: SIM115
            start = self._spool.seek(0, 2)
            return slice(
                start, append_whole(self._spool, start, pickle.dumps(records, pickle.HIGHEST_PROTOCOL))
            )

    def amend(self, numbers: Ints, columns: dict[str, Any]) -> None:
        """Fills in the outcomes of the pending tasks that have these `numbers`. `columns` maps a column's
        name to a value for each of those tasks. Every call must give the same columns."""
        self.pending, self._amended = self.pending - len(numbers), tuple(columns)
        order = np.argsort(numbers)
        rows = np.column_stack([numbers, *columns.values()])[order]
        for block, part in self._by_block(numbers[order]):
            block.late.append(rows[part])
            block.pending -= part.stop - part.start

    def add_runs(self, rows: NDArray[np.void]) -> None:
        """Enters the runs (pieces of work that a user's protocol started) of the tasks that have ended since
        `ended` was last called. `rows` has the numpy type `RUN_ROW`."""
        if (rows["task"][1:] < rows["task"][:-1]).any():
            rows = rows[np.argsort(rows["task"], kind="stable")]
        for block, part in self._by_block(rows["task"]):
            block.runs.append(
                self._put_on_disk(rows[part]) if isinstance(block.records, slice) else rows[part]
            )

    def _by_block(self, numbers: Ints) -> Iterator[tuple[_Block, slice]]:
        """Yields each block that holds some of these sorted task numbers, with the slice of `numbers` that it
        holds."""
        start = 0
        while start < len(numbers):
            after = bisect_right(self._blocks, int(numbers[start]), key=lambda block: block.first)
            bound = self._blocks[after].first if after < len(self._blocks) else self.entered
            yield self._blocks[after - 1], slice(start, start := int(numbers.searchsorted(bound)))

    def _fetch(self, kept: _Kept | slice) -> _Kept:
        if not isinstance(kept, slice):
            return kept
        assert self._spool is not None
        self._spool.seek(kept.start)
        read: _Kept = pickle.loads(self._spool.read(kept.stop - kept.start))
        return read

    def _complete(self, block: _Block) -> Records:
        records: Records = self._fetch(block.records)
        self._held -= len(records) * (records is block.records)
        self._ended_runs += [self._fetch(rows) for rows in block.runs]
        if block.late:
            numbers, *columns = np.concatenate(block.late).T
            rows = numbers.astype(np.int64) - block.first
            for name, column in zip(self._amended, columns, strict=True):
                getattr(records, name)[rows] = column
        return records

    def ended(self, *, rest: bool = False, whole: bool = False) -> Iterator[Records]:
        """Yields, in order of arrival, the records of the tasks that have ended and have no unfinished task
        before them.

        Records are collected into batches of at least half a `BLOCK`. A last, smaller batch is kept for the
        next call unless `rest` is set. Setting both `rest` and `whole` yields all the records as a single
        batch.
        """
        count = sum(map(len, self._ended))
        while self._blocks and not self._blocks[0].pending:
            self._ended.append(self._complete(self._blocks.pop(0)))
            if (count := count + len(self._ended[-1])) >= BLOCK // 2 and not whole:
                yield self._joined()
                count = 0
        if rest and self._ended:
            yield self._joined()
        if self._spool and not self._blocks:
            self._spool.close()
            self._spool = None

    def _joined(self) -> Records:
        parts, self._ended = self._ended, []
        records = parts[0] if len(parts) == 1 else Records.join(parts)
        first, self._left = self._left, self._left + len(records)
        if self.runs is not None:
            rows, self._ended_runs = np.concatenate([np.empty(0, RUN_ROW), *self._ended_runs]), []
            records, runs = with_runs(records, first, rows)
            self.runs[:] = [runs]
        return records
