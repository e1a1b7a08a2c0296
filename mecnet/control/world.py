"""One replication: the control plane's processes, above the data plane of either engine."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mecnet.control.announcements import Announcer
from mecnet.control.controllers import start_controls
from mecnet.control.events import script
from mecnet.control.replans import start_replans
from mecnet.control.station import open_stations
from mecnet.engines.clock import Clock
from mecnet.engines.fast.choice import compiled_plane
from mecnet.engines.order import LAST
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.plane import SimpyPlane
from mecnet.model.equipment import Equipment
from mecnet.model.mechanisms.radio import Interference
from mecnet.model.records import Records, no_records
from mecnet.model.setup import Journal
from mecnet.scenario.model import Scenario
from mecnet.workload.arrivals import Traffic

OWN_POLICY, REAL_TIME, INTERFERENCE = "a policy written in Python", "real time", "radio.interference"


@dataclass(frozen=True)
class Engine:
    """A data plane, and what it cannot serve."""

    plane: Callable[[Equipment, Traffic, Clock, Journal], DataPlane]
    lacks: tuple[str, ...] = ()


ENGINES = {
    "simpy": Engine(SimpyPlane),
    "fast": Engine(compiled_plane, (OWN_POLICY, REAL_TIME, INTERFERENCE)),
}


def unsupported(engine: str, scenario: Scenario, *, own_policy: bool, paced: bool) -> str | None:
    """Why an engine cannot run a scenario, or None if it can."""
    needs = {OWN_POLICY: own_policy, REAL_TIME: paced, INTERFERENCE: Interference.of(scenario)}
    return next((lack for lack in ENGINES[engine].lacks if needs[lack]), None)


class World:
    """The stations, the processes that manage them, and the plane that carries their tasks."""

    def __init__(
        self, equipment: Equipment, traffic: Traffic, engine: str = "simpy", clock: Clock | None = None
    ) -> None:
        setup, scenario = equipment.setup, equipment.scenario
        self.clock, self.journal = clock or Clock(), Journal.blank(equipment.stations)
        self.plane = ENGINES[engine].plane(equipment, traffic, self.clock, self.journal)
        self.stations = open_stations(self.plane)
        self._scenario, self._traffic, self._arrivals = scenario, traffic, setup.model.arrivals
        signalling = setup.model.signalling
        self._announcer = signalling and Announcer(signalling, self.stations, self.plane)
        self._counts_handovers = (
            bool(traffic.tracks) and equipment.stations > 1 and not equipment.handover_matters
        )
        if scenario.changes:
            self.clock.process(script(self.clock, scenario.changes, self.stations))
        start_replans(self.clock, setup, self.stations)
        self.controls = start_controls(self.plane, self.stations)
        self.journal.controllers += [one.custom.controller for one in self.controls.values() if one.custom]

    def records(self, rounds: range | None = None) -> Iterator[Records]:
        """In order of arrival. The journal's messages are in order of time whenever one is yielded."""
        if self._arrivals.rounds:
            self.finish_installing()
            for block in self._traffic.blocks(rounds):
                yield from self.plane.play(block)
            self.plane.close_books()
            return
        for records in self.plane.stream():
            self._count_announcements()
            yield self._with_handovers_counted(records)
        self.finish_stream()
        for records in self.plane.ledger.ended(rest=True):
            yield self._with_handovers_counted(records)
        if self.journal.messages:
            yield no_records()

    def finish_stream(self) -> None:
        """After the last task, the stations carry on to the end of the duration."""
        if not self._arrivals.traced:
            end = self.clock.at(max(self._scenario.duration, self.clock.now), LAST)
            while not end.processed:
                self.plane.step()
        self.close_books()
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
        """Frees its tasks and tables, which cycles would keep until the garbage collector's next visit."""
        vars(self.plane).clear()
        vars(self).clear()

    def _count_announcements(self, *, last: bool = False) -> None:
        if self._announcer:
            self._announcer.count(self.clock.now, last=last)

    def _with_handovers_counted(self, records: Records) -> Records:
        """Where a handover changes nothing, no stage looks for it."""
        if self._counts_handovers:
            cells = self._traffic.stations(records.device, records.finish)
            self.journal.counts["handovers"] += int(
                np.count_nonzero((cells != records.station) & records.served)
            )
        return records
