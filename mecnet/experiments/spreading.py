"""Spreads one run over several cores or a cluster. The result has the same bytes as on one core.

Workers measure a stream's replications themselves. For rounds they send back records, which the main process
measures.
"""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from mecnet.analysis.measure.measurements import Measurements
from mecnet.errors import InputError, writing_to
from mecnet.experiments.emulating import Emulator
from mecnet.model.hooks import HOOKS
from mecnet.model.records import Records
from mecnet.model.setup import Journal, Setup
from mecnet.progress import silent, tracked
from mecnet.scenario.model import Scenario
from mecnet.workers.parcels import Parcel, opened, pack, read_back, send_back, without_code
from mecnet.workers.pools import Pool, open_pool
from mecnet.workload.tasks import BLOCK

# A run is cut into up to this many pieces for each worker, so that the workers finish at about the same time.
_PIECES_A_WORKER = 16

Share = tuple[range, range]
"""A worker's part of a run: a range of replications, and the range of rounds to run in each."""


def _rounds_stand_alone(scenario: Scenario, own_code: bool) -> bool:
    """Whether rounds are independent: no state passes between them, such as what a user's code has learnt or
    the traffic that a link has carried."""
    return not (own_code or scenario.settings.forwards)


def why_one_core(scenario: Scenario, engine: str, own_code: bool) -> str | None:
    """Says why this run cannot gain from more workers, or returns None if it can."""
    precision = scenario.settings.run.precision
    if scenario.process != "rounds":
        alone = scenario.replications == 1 and not precision
        return "a stream's one replication cannot be split; raise run.replications" if alone else None
    if engine == "fast":
        return "the fast engine plays rounds sooner than workers could send them back"
    if not _rounds_stand_alone(scenario, own_code) and (scenario.replications == 1 or precision):
        return "its rounds must follow each other; give it several run.replications and no run.precision"
    return None


@dataclass(frozen=True)
class _Forwarder:
    """Stands in on a worker for the writer of `tasks.parquet`, and sends each block of records back to the
    main process to be stored."""

    send: Callable[[object], None]

    def add(self, records: Records, journal: Journal, replication: int) -> None:
        self.send((records, journal, replication))


@dataclass(frozen=True)
class _Piece:
    """A part of a run that one worker emulates when it calls this object. `share` has the range of
    replications and the range of rounds. The pickled results go to the file `spool`, or are returned as bytes
    if `spool` is None. An `InputError` is returned and not raised."""

    setup: Setup
    engine: str
    parcels: dict[str, Parcel]
    share: Share
    recorded: bool
    spool: Path | None

    def __call__(self) -> bytes | InputError:
        with writing_to(self.spool or "memory"), ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(self.spool.open("wb") if self.spool else io.BytesIO())
            try:
                code = stack.enter_context(opened(self.parcels))
                emulator = Emulator(replace(self.setup, **code), self.engine)
                for replication in self.share[0]:
                    self._play(emulator, replication, lambda item: send_back(item, file, self.parcels))
            except InputError as error:
                return error
            return file.getvalue() if isinstance(file, io.BytesIO) else b""

    def _play(self, emulator: Emulator, replication: int, send: Callable[[object], None]) -> None:
        emulator.recorder = _Forwarder(send) if self.recorded else None
        if self.setup.scenario.process == "rounds":
            records_of, journal = emulator.start(replication)
            for records in records_of(self.share[1]):
                send((records, journal.take_block()))
            send(journal)
        else:
            journal = emulator.replicate(
                measured := Measurements(emulator.setup, first=replication), replication
            )
            send((measured.part(), journal))


@dataclass(frozen=True)
class Workers:
    """The processes that share a run. `count` is their number, or a fixed guess for a cluster. `spool` is a
    folder in which local workers write their results, and is None for a cluster."""

    pool: Pool
    count: int
    spool: Path | None


@contextmanager
def open_workers(jobs: int | None, scheduler: str | None, folder: Path) -> Iterator[Workers | None]:
    """Opens the workers of a run, or yields None if it has only this process.

    Local workers write their results to a temporary folder within the result's `folder`.
    """
    if jobs is None and scheduler is None:
        yield None
        return
    with (
        TemporaryDirectory(prefix="spool-", dir=folder, ignore_cleanup_errors=True) as spool,
        open_pool(jobs, scheduler, silent) as pool,
    ):
        if scheduler is not None:
            yield Workers(pool, _PIECES_A_WORKER, None)
        else:
            yield Workers(pool, jobs, Path(spool)) if jobs and jobs > 1 else None


class Spread:
    """Runs an emulator's replications or rounds on workers, and measures them in order."""

    def __init__(self, emulator: Emulator, workers: Workers) -> None:
        self._emulator, self._workers, setup = emulator, workers, emulator.setup
        self._scenario, self._measured = setup.scenario, Measurements(setup)
        self._parcels = {role: pack(one) for role in HOOKS if (one := getattr(setup, role)) is not None}
        self._setup = without_code(setup)

    def _cut(self, whole: range, step: int = 1) -> list[range]:
        size = step * math.ceil(len(whole) / step / (_PIECES_A_WORKER * self._workers.count))
        return [whole[first : first + size] for first in range(0, len(whole), size)]

    def _items(self, shares: Sequence[Share]) -> Iterator[Any]:
        """Has the workers emulate `shares`, each a part of the run's replications or rounds, and yields what
        they send back, in that order."""
        emulator, spool = self._emulator, self._workers.spool

        def piece(number: int) -> _Piece:
            file, recorded = spool and spool / str(number), emulator.recorder is not None
            return _Piece(self._setup, emulator.engine, self._parcels, shares[number], recorded, file)

        ended: dict[int, bytes] = {}
        due = 0
        for number, outcome in tracked(
            self._workers.pool.map(range(len(shares)), piece), "Emulating", len(shares)
        ):
            if isinstance(outcome, InputError):
                raise outcome
            if isinstance(outcome, str):
                raise ChildProcessError(f"part of the run failed: {outcome}")
            ended[number] = outcome
            while due in ended:
                sent = ended.pop(due)
                with (spool / str(due)).open("rb") if spool else io.BytesIO(sent) as file:
                    yield from read_back(file, self._parcels)
                if spool:
                    (spool / str(due)).unlink()
                due += 1

    def _stream(self) -> None:
        emulator, measured, more = self._emulator, self._measured, self._scenario.replications
        while more:
            due = range(measured.replications, measured.replications + more)
            for item in self._items([(some, range(0)) for some in self._cut(due)]):
                if emulator.recorder and isinstance(item[0], Records):
                    emulator.recorder.add(*item)
                else:
                    measured.absorb(item[0])
                    emulator.keep(item[1])
            more = emulator.more(measured)

    def _stretches(self, replication: int, rounds: range) -> list[Share]:
        """Splits a replication's `rounds` into parts for workers, or returns one part if the rounds depend on
        each other. Tasks are drawn in blocks of several rounds, and it cuts only between the blocks that a
        run on one core would draw."""
        step = max(BLOCK // len(self._scenario.layout.home), 1)
        free = _rounds_stand_alone(self._scenario, bool(self._parcels))
        return [
            (range(replication, replication + 1), part)
            for part in (self._cut(rounds, step) if free else [rounds])
        ]

    def _rounds(self) -> None:
        emulator, measured, scenario = self._emulator, self._measured, self._scenario
        last, rounds = scenario.replications - 1, range(scenario.rounds)
        shares = [share for number in range(last + 1) for share in self._stretches(number, rounds)]
        journal = Journal.blank(len(self._setup.plans))
        while shares:
            left = iter(shares)
            for item in self._items(shares):
                if isinstance(item, Journal):
                    journal, (replications, played) = item, next(left)
                    if replications[0] < last and played.stop == scenario.rounds:
                        emulator.end(measured, journal)
                else:
                    emulator.take(measured, item[0], item[1], measured.replications)
            rounds = range(rounds.stop, rounds.stop + emulator.more(measured))
            shares = self._stretches(last, rounds) if rounds else []
        emulator.end(measured, journal)

    def run(self) -> Measurements:
        if self._scenario.process == "rounds":
            self._rounds()
        else:
            self._stream()
        return self._measured
