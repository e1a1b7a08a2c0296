"""Runs a setup's replications on an engine, and measures what comes out."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, get_args

import numpy as np

from mecnet.arrays import Floats
from mecnet.emulation.clock import PacedClock
from mecnet.emulation.fast import install, run_fast, unsupported
from mecnet.emulation.records import Records
from mecnet.emulation.setup import Journal, Setup
from mecnet.emulation.station import Station
from mecnet.emulation.world import World
from mecnet.errors import InputError, suggest
from mecnet.experiments.progress import Progress, silent
from mecnet.results.summary import mean_of
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import Engine
from mecnet.statistics.estimates import relative_width
from mecnet.statistics.measurements import Measurements
from mecnet.workload.arrivals import Traffic

if TYPE_CHECKING:
    from mecnet.results.tables import Recorder

ENGINES = get_args(Engine)
DEFAULT_MAX_TASKS = 20_000_000

Watch = Callable[[float, list[Station]], None]


def choose_engine(
    scenario: Scenario, asked: str | None, default: str, own_logic: bool, paced: bool = False
) -> str:
    """The engine that was asked for, which must be able to serve; or else the default, if it can."""
    asked = asked or scenario.settings.run.engine
    if asked is not None and asked not in ENGINES:
        raise InputError(f"engine: '{asked}' is not a choice; {suggest(asked, ENGINES)}")
    reason = "real time" if paced else unsupported(scenario, own_logic)
    if asked == "fast" and reason:
        raise InputError(f"{scenario.document.label}: engine 'fast' cannot serve {reason}; use 'simpy'")
    return asked or ("simpy" if reason else default)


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
    def _installed(self) -> tuple[Floats, Journal]:
        return install(self.setup)

    def _start(self, replication: int) -> tuple[Callable[[range], Iterator[Records]], Journal]:
        traffic = Traffic(self.setup.scenario, replication)
        if self.engine == "fast":
            terms, journal = self._installed
            return partial(run_fast, traffic, terms, journal), journal

        def show(now: float) -> None:
            if self.watch:
                self.watch(now, world.stations)

        clock = PacedClock(self.speed, show) if self.speed else None
        world = World(self.setup, traffic, clock)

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
        run, tally = self.setup.scenario.settings.run, measured.tally
        if not run.precision:
            return 0
        threshold = self.setup.policy is None and self.setup.scenario.settings.game.policy == "threshold"
        planned = np.sum([plan.offload for plan in self.setup.plans], axis=0)
        widths = [
            relative_width(mean_of(tally, tally.program(j), ratio))
            for j in range(tally.programs)
            for ratio in ("edge_delay", "delay")
            if tally.count(tally.program(j), ratio) or (threshold and planned[j] > 0)
        ]
        units, widest = tally.count(tally.whole, "profit"), max(widths, default=0.0)
        # A few units may agree by chance, so they never end the run.
        if widest <= run.precision and units >= 10:
            return 0
        cap, tasks = run.max_tasks or DEFAULT_MAX_TASKS, max(int(tally.sums.statuses.sum()), units)
        growth = min(max(1.1 * (widest / run.precision) ** 2, 1.25), 4.0)
        more = min(math.ceil(units * (growth - 1)), (cap - tasks) * units // tasks)
        if more <= 0 and widest > run.precision:
            reached = f"±{widest:.2%}" if widest < math.inf else "unknown"
            self.warnings.append(
                f"run.precision (±{run.precision:.2%}) was not reached within run.max_tasks ({cap:,}); "
                f"the widest interval is {reached}."
            )
        return max(more, 0)
