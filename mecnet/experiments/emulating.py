"""Runs a setup's replications on an engine, and measures what comes out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from mecnet.emulation.clock import PacedClock
from mecnet.emulation.control.station import Station
from mecnet.emulation.equipment import Equipment
from mecnet.emulation.records import Records
from mecnet.emulation.setup import Journal, Setup
from mecnet.emulation.world import ENGINES, World, unsupported
from mecnet.errors import InputError, suggest
from mecnet.experiments.precision import more_units
from mecnet.experiments.progress import Progress, silent
from mecnet.scenario.model import Scenario
from mecnet.statistics.measurements import Measurements
from mecnet.workload.arrivals import Traffic

if TYPE_CHECKING:
    from mecnet.results.tables import Recorder

Watch = Callable[[float, list[Station]], None]


def choose_engine(
    scenario: Scenario, asked: str | None, default: str, own_policy: bool, paced: bool = False
) -> str:
    """The engine that was asked for, which must be able to serve; or else the default, if it can."""
    asked = asked or scenario.settings.run.engine
    if asked is not None and asked not in ENGINES:
        raise InputError(f"engine: '{asked}' is not a choice; {suggest(asked, ENGINES)}")
    engine = asked or default
    reason = unsupported(engine, scenario, own_policy=own_policy, paced=paced)
    if asked and reason:
        raise InputError(f"{scenario.document.label}: engine '{asked}' cannot serve {reason}; use 'simpy'")
    return "simpy" if reason else engine


@dataclass
class Emulator:
    """With a `speed`, the emulation is paced by the wall clock, and `watch` is shown the stations."""

    setup: Setup
    engine: str
    recorder: "Recorder | None" = None
    progress: Progress = silent
    speed: float | None = None
    watch: Watch | None = None
    lag: float = 0.0
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def _equipment(self) -> Equipment:
        return Equipment(self.setup)

    def _start(self, replication: int) -> tuple[Callable[[range], Iterator[Records]], Journal]:
        def show(now: float) -> None:
            if self.watch:
                self.watch(now, world.stations)

        clock = PacedClock(self.speed, show) if self.speed else None
        world = World(self._equipment, Traffic(self.setup.scenario, replication), self.engine, clock)

        def records(rounds: range) -> Iterator[Records]:
            yield from world.records(rounds)
            self.lag = max(self.lag, clock.lag if clock else 0.0)

        return records, world.journal

    def run(self) -> Measurements:
        scenario, measured = self.setup.scenario, Measurements(self.setup)
        rounds, replications = scenario.process == "rounds", scenario.replications
        while (replication := measured.replications) < replications:
            records_of, journal = self._start(replication)
            last, stretch = replication == replications - 1, range(scenario.rounds)
            while stretch:
                for records in records_of(stretch):
                    measured.add(records, journal)
                    if self.recorder:
                        self.recorder.add(records, journal.messages, replication)
                    journal.messages.clear()
                    if len(records):
                        part = (
                            (records.round[-1] + 1) / stretch.stop
                            if rounds
                            else records.arrival[-1] / scenario.duration
                        )
                        self.progress("Emulating", replication + float(part), replications)
                stretch = range(stretch.stop, stretch.stop + (self._more(measured) if rounds and last else 0))
            measured.end_replication(journal)
            if last and not rounds:
                replications += self._more(measured)
        self.progress("Emulating", replications, replications)
        return measured

    def _more(self, measured: Measurements) -> int:
        """How many more rounds or replications `precision` calls for."""
        more, warning = more_units(measured)
        self.warnings += [warning] if warning else []
        return more
