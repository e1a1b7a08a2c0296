"""Runs a setup's replications on an engine, and measures what comes out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from mecnet.analysis.measure.measurements import Measurements
from mecnet.control.station import Station
from mecnet.control.world import ENGINES, World, unsupported
from mecnet.engines.clock import PacedClock
from mecnet.errors import InputError, suggest
from mecnet.experiments.precision import more_units
from mecnet.experiments.result import Copies
from mecnet.model.equipment import Equipment
from mecnet.model.records import Records
from mecnet.model.setup import Journal, Setup
from mecnet.progress import OpenStage, stage
from mecnet.scenario.model import Scenario
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import BLOCK

Watch = Callable[[float, list[Station]], None]
# Limits on building replications in advance: how many are built at once, and their total size, counted as
# devices plus pairs of station and program.
_MOST_AHEAD, _SIZE_AHEAD = 16, 4096


class RecordSink(Protocol):
    """The interface of an object that stores a run's task records."""

    def add(self, records: Records, journal: Journal, replication: int) -> None:
        """Stores a replication's next block of task records, with the messages and `task.run` records that
        `journal` logged meanwhile."""


def choose_engine(
    scenario: Scenario,
    asked: str | None,
    default: str,
    own_policy: bool,
    paced: bool = False,
    own_protocol: bool = False,
) -> str:
    """Returns the engine asked for, or else the default, or SimPy if the default cannot run the scenario."""
    asked = asked or scenario.settings.run.engine
    if asked is not None and asked not in ENGINES:
        raise InputError(f"engine: '{asked}' is not a choice; {suggest(asked, ENGINES)}")
    engine = asked or default
    reason = unsupported(engine, scenario, own_policy=own_policy, paced=paced, own_protocol=own_protocol)
    if asked and reason:
        raise InputError(f"{scenario.document.label}: engine '{asked}' cannot serve {reason}; use 'simpy'")
    return "simpy" if reason else engine


@dataclass
class Emulator:
    """Emulates a setup's replications, and passes task records to any `recorder`.

    With a `speed` (emulated seconds per real second), it is paced by the wall clock, and calls `watch` with
    the time and the stations as it goes. `lag` is then the furthest that it fell behind that clock.
    """

    setup: Setup
    engine: str
    recorder: RecordSink | None = None
    speed: float | None = None
    watch: Watch | None = None
    lag: float = 0.0
    warnings: list[str] = field(default_factory=list)
    copies: Copies = field(default_factory=Copies)
    _replications: int = field(default=0, init=False)
    _stage: OpenStage | None = field(default=None, init=False)
    _ahead: dict[int, World] = field(default_factory=dict, init=False)

    @cached_property
    def _equipment(self) -> Equipment:
        return Equipment(self.setup)

    def _set_up_ahead(self, replication: int) -> None:
        """Builds the `World` (stations and engine) of each of several small replications of a stream in
        advance. Doing so in a row halves the time, since the CPU's caches stay warm.

        A setup with a controller is left out, so that a user's object is copied only as its replication
        starts.
        """
        setup, scenario = self.setup, self.setup.scenario
        if self._ahead or self.engine != "fast" or setup.controlled or scenario.process == "rounds":
            return
        if scenario.expected_tasks() > 2 * BLOCK:
            return
        size = len(scenario.layout.home) + len(scenario.layout.names) * len(scenario.catalogue.names)
        stop = min(replication + min(_SIZE_AHEAD // size, _MOST_AHEAD), self._replications)
        for number in range(replication, stop):
            traffic = Traffic(scenario, number)
            traffic.prepare()
            self._ahead[number] = World(self._equipment, traffic, self.engine)

    def start(self, replication: int) -> tuple[Callable[[range], Iterator[Records]], Journal]:
        def show(now: float) -> None:
            if self.watch:
                self.watch(now, world.stations)

        clock = PacedClock(self.speed, show) if self.speed else None
        ahead = self._ahead.pop(replication, None)
        world = ahead or World(self._equipment, Traffic(self.setup.scenario, replication), self.engine, clock)
        world.journal.keeps_blocks = self.recorder is not None and self.setup.scenario.run.record
        if self._stage and (duration := self.setup.scenario.duration):
            # In a stream, one block of records can take minutes if a controller or a protocol is busy.
            emulated = world.clock
            self._stage.gauge = lambda: replication + min(emulated.now / duration, 1.0)

        def records(rounds: range) -> Iterator[Records]:
            yield from world.records(rounds)
            self.lag = max(self.lag, clock.lag if clock else 0.0)
            if ahead:
                ahead.discard()

        return records, world.journal

    def take(self, measured: Measurements, records: Records, journal: Journal, replication: int) -> None:
        measured.add(records, block := journal.take_block())
        if self.recorder:
            self.recorder.add(records, block, replication)

    def keep(self, journal: Journal) -> None:
        """Adds to `copies` the copies of the user's policy, controller and protocol that ran in the
        replication whose `journal` this is."""
        self.copies.policies.extend([] if journal.policy is None else [journal.policy])
        self.copies.controllers.extend(journal.controllers)
        self.copies.protocols.extend([] if journal.protocol is None else [journal.protocol])

    def end(self, measured: Measurements, journal: Journal) -> None:
        measured.end_replication(journal)
        self.keep(journal)

    def replicate(self, measured: Measurements, replication: int) -> Journal:
        """Runs one replication, and adds it to `measured`. If rounds are independent, the last replication
        gets more rounds until `run.precision` is met."""
        scenario, (records_of, journal) = self.setup.scenario, self.start(replication)
        rounds, stretch = scenario.process == "rounds", range(scenario.rounds)
        while stretch:
            for records in records_of(stretch):
                self.take(measured, records, journal, replication)
                if len(records) and self._stage:
                    part = (
                        (records.round[-1] + 1) / stretch.stop
                        if rounds
                        else records.arrival[-1] / scenario.duration
                    )
                    self._stage.reach(replication + float(part), self._replications)
            open_ended = (
                rounds and measured.tally.unit == "round" and replication == scenario.replications - 1
            )
            stretch = range(stretch.stop, stretch.stop + (self.more(measured) if open_ended else 0))
        self.end(measured, journal)
        return journal

    def run(self, measured: Measurements | None = None) -> Measurements:
        scenario, measured = self.setup.scenario, measured or Measurements(self.setup)
        self._replications = scenario.replications
        with stage("Emulating", self._replications) as self._stage:
            while measured.replications < self._replications:
                self._set_up_ahead(measured.replications)
                self.replicate(measured, measured.replications)
                if measured.replications == self._replications and measured.tally.unit != "round":
                    self._replications += self.more(measured)
        return measured

    def more(self, measured: Measurements) -> int:
        """Returns how many more rounds or replications are needed to reach `run.precision`."""
        more, warning = more_units(measured)
        self.warnings += [warning] if warning else []
        return more
