"""One replication: the stations' processes, and the engine that carries their tasks (the data plane)."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from mecnet.control.announcements import Announcer
from mecnet.control.controllers import start_controls
from mecnet.control.events import script
from mecnet.control.nodes import start_nodes
from mecnet.control.replans import start_replans
from mecnet.control.station import open_stations
from mecnet.engines.clock import Clock
from mecnet.engines.fast.choice import compiled_plane
from mecnet.engines.order import LAST
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.plane import MANY_LINES, SimpyPlane
from mecnet.model.equipment import Equipment
from mecnet.model.mechanisms.radio import SlottedUplink
from mecnet.model.records import Records, no_records
from mecnet.model.setup import Journal
from mecnet.scenario.model import Scenario
from mecnet.workload.arrivals import Traffic

OWN_POLICY, REAL_TIME = "a policy written in Python", "real time"
OWN_PROTOCOL, SLOTS = "a user's protocol", "the slotted uplink of [mac]"


@dataclass(frozen=True)
class Engine:
    """An engine: the constructor of the object that carries a replication's tasks (its data plane), and the
    features that it `lacks`."""

    plane: Callable[[Equipment, Traffic, Clock, Journal], DataPlane]
    lacks: tuple[str, ...] = ()


ENGINES = {
    "simpy": Engine(SimpyPlane),
    "fast": Engine(compiled_plane, (OWN_PROTOCOL, OWN_POLICY, REAL_TIME, SLOTS)),
}


def unsupported(
    engine: str, scenario: Scenario, *, own_policy: bool, paced: bool, own_protocol: bool = False
) -> str | None:
    """Returns a feature that this run needs and the engine lacks, or None if the engine can run it."""
    needs = {
        OWN_PROTOCOL: own_protocol,
        OWN_POLICY: own_policy,
        REAL_TIME: paced,
        SLOTS: SlottedUplink.of(scenario),
    }
    return next((lack for lack in ENGINES[engine].lacks if needs[lack]), None)


class World:
    """One replication: the stations, the processes that manage them, and the data plane that carries their
    tasks."""

    def __init__(
        self, equipment: Equipment, traffic: Traffic, engine: str = "simpy", clock: Clock | None = None
    ) -> None:
        setup, scenario = equipment.setup, equipment.scenario
        self.clock, self.journal = clock or Clock(), Journal.blank(equipment.stations)
        self.plane = ENGINES[engine].plane(equipment, traffic, self.clock, self.journal)
        self.stations = open_stations(self.plane)
        self._scenario, self._traffic, self._arrivals = scenario, traffic, setup.model.arrivals
        signalling = None if self._arrivals.rounds else setup.model.signalling
        self._announcer = signalling and Announcer(signalling, self.stations, self.plane)
        self._counts_handovers = (
            bool(traffic.tracks) and equipment.stations > 1 and not equipment.handover_matters
        )
        if scenario.changes:
            self.clock.process(script(self.clock, scenario.changes, self.stations))
        start_replans(self.clock, setup, self.stations)
        self.controls = start_controls(self.plane, self.stations)
        self.journal.controllers += [one.custom.controller for one in self.controls.values() if one.custom]
        self._own_plane = self.plane if isinstance(self.plane, SimpyPlane) and self.plane.post else None
        """The engine's data plane if it runs a user's protocol, and otherwise None."""
        self._opening_costs: list[float] = []
        self._costs: list[float] = []
        if not self._arrivals.rounds:
            self._start_nodes()

    def records(self, rounds: range | None = None) -> Iterator[Records]:
        """Runs the replication, and yields its records in blocks, in order of arrival. The messages in
        `journal`, the replication's log, are in order of time whenever a block is yielded."""
        if self._arrivals.rounds:
            yield from self._rounds(rounds)
            return
        for records in self.plane.stream():
            self._count_announcements()
            yield self._with_handovers_counted(records)
        for _ in self._finish_stream():
            self._count_announcements()
            yield no_records()
        for records in self.plane.ledger.ended(rest=True):
            yield self._with_handovers_counted(records)
        if self.journal.lines or self.journal.runs:
            yield no_records()

    def _rounds(self, rounds: range | None) -> Iterator[Records]:
        """Plays rounds and yields their records.

        Afterwards `journal`, the replication's log, has each station's cost of programs per round. The
        opening programs are charged in full to every round. Programs that a user's protocol installs later
        have their cost spread over the rounds played so far.
        """
        costs = self.journal.acquisitions
        if not self._opening_costs:
            self.finish_installing()
            self._opening_costs, self._costs = list(costs), list(costs)
            if self._own_plane:  # Its time begins with the first round.
                self.clock.restart()
                self.clock.epoch = 0.0
            self._start_nodes()
        costs[:] = self._costs
        for block in self._traffic.blocks(rounds):
            yield from self.plane.play(block)
        self.plane.close_books()
        self._costs, played = list(costs), self._scenario.rounds if rounds is None else max(rounds.stop, 1)
        costs[:] = [
            first + (paid - first) / played for first, paid in zip(self._opening_costs, costs, strict=True)
        ]

    def _start_nodes(self) -> None:
        if self._own_plane:
            reviews = {number: reviewer.look for number, reviewer in self.controls.items()}
            self.clock.process(start_nodes(self._own_plane, self.stations, reviews))

    def _finish_stream(self) -> Iterator[None]:
        """Runs the stations on from the last task to the end of the scenario's duration. It yields whenever a
        user's protocol has filled the journal, so that the caller can empty it."""
        own, journal = self._own_plane, self.journal
        with own.watchdog.listening() if own and own.watchdog else nullcontext():
            if not self._arrivals.traced:
                end, lines = self.clock.at(max(self._scenario.duration, self.clock.now), LAST), 0
                while not end.processed:
                    self.plane.step()
                    if own and journal.lines >= lines + MANY_LINES:
                        yield
                        lines = journal.lines
            self.close_books()
            if own and own.post:
                own.post.open = False
            self.clock.unpace()  # The rest is only to learn when the installation would end.
            self.finish_installing()

    def finish_installing(self) -> None:
        for station in self.stations:
            while station.installing:
                self.plane.step()

    def close_books(self) -> None:
        self.plane.close_books()
        self._count_announcements(last=True)

    def discard(self) -> None:
        """Frees the replication's tasks and tables now. Reference cycles would keep them until the next
        garbage collection."""
        vars(self.plane).clear()
        vars(self).clear()

    def _count_announcements(self, *, last: bool = False) -> None:
        if self._announcer:
            self._announcer.count(self.clock.now, last=last)

    def _with_handovers_counted(self, records: Records) -> Records:
        """Counts these records' handovers in the journal, and returns the records. It does so only if
        handovers cannot affect tasks, since the engines do not look for them then."""
        if self._counts_handovers:
            cells = self._traffic.stations(records.device, records.finish)
            self.journal.counts["handovers"] += int(
                np.count_nonzero((cells != records.station) & records.served)
            )
        return records
