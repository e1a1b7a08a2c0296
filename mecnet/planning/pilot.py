"""The emulation behind `measured` beliefs: the same tasks, run again and again at other thresholds."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.engines.clock import Clock
from mecnet.engines.fast.choice import compiled_plane
from mecnet.engines.plane import Announcement
from mecnet.model.equipment import Equipment
from mecnet.model.model import Model
from mecnet.model.offers import Offer, tie_band
from mecnet.model.records import EDGE, Records
from mecnet.model.setup import Journal, Setup
from mecnet.scenario.model import Scenario
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks

_USE = "belief"
# The tasks to emulate: for a lone station, for one whose streams must run whole, and in a network.
_TASKS, _WHOLE_TASKS, _NETWORK_TASKS = 1_500_000, 300_000, 100_000
_MOST_REPLICATIONS = 400
_FEWEST_OFFLOADED = 30


class PilotRun:
    """Emulates one station in its opening settings, with its programs and the threshold policy.

    Of the protocol it keeps only the limit on admission. Its tasks come from a stream of their own, so that
    no plan is fitted to the run that tests it.
    """

    def __init__(self, scenario: Scenario, station: int) -> None:
        pilot = scenario.as_planned()
        self._model = model = Model(pilot)
        # In a trace or under mobility, a station's tasks can be found only among the whole network's.
        if not model.arrivals.traced and not model.mobility:
            pilot = replace(pilot, layout=pilot.layout.only(station))
        # Where each task depends on its device's earlier ones, none can be left out, and streams run whole.
        whole, rounds = model.arrivals.closed or model.device_queues, model.arrivals.rounds
        wanted = _WHOLE_TASKS if whole else _TASKS
        wanted = _NETWORK_TASKS if len(scenario.layout.names) > 1 else wanted
        if not (model.arrivals.traced or rounds) and (excess := pilot.expected_tasks() / (4 * wanted)) > 1:
            pilot = replace(pilot, duration=pilot.duration / excess, warmup=pilot.warmup / excess)
        self._scenario, self._station, self._equipment = pilot, station, Equipment(Setup(pilot, (), ()))
        units = math.ceil(wanted / max(pilot.expected_tasks() / pilot.rounds, 1))
        self._units = units if rounds else min(units, _MOST_REPLICATIONS)
        self._tasks = None if whole else self._draw()

    def _draw(self) -> list[Tasks]:
        """Draws the tasks once, and keeps those that some threshold could offload. Each replication becomes
        one round."""
        pilot, station, rounds, parts = self._scenario, self._station, self._model.arrivals.rounds, []
        for replication in range(1 if rounds else self._units):
            for block in Traffic(pilot, replication, _USE).blocks(range(self._units)):
                wanted = (block.station == station) & (block.arrival < pilot.history)
                kept = block.take(wanted & (block.theta * pilot.layout.cpu[station] > 0.99))
                parts.append(kept if rounds else replace(kept, round=np.full(len(kept), replication)))
        return [tasks] if parts and len(tasks := Tasks.join(parts)) else []

    def _emulate(self, offers: dict[int, Offer], stretch: tuple[float, float]) -> Iterator[Records]:
        pilot, stations = self._scenario, len(self._scenario.layout.names)
        for replication in range(self._units if self._tasks is None else 1):
            traffic = Traffic(pilot, replication, _USE)
            plane = compiled_plane(self._equipment, traffic, Clock(), Journal.blank(stations))
            # A device brings its backlog from the cell that it has left, so there it meets the same offers.
            for station in range(stations) if self._model.device_queues else [self._station]:
                plane.publish(station, offers, stretch, set())
                if self._model.signalling:
                    plane.announce(Announcement(station, 0, 0.0, False, offers))
            if self._tasks is None:
                yield from plane.stream()
                yield from plane.ledger.ended(rest=True)
            for tasks in self._tasks or ():
                yield from plane.play(tasks)

    def __call__(
        self, threshold: Floats, tie: Floats, stretch: float = 1.0, downlink_stretch: float = 1.0
    ) -> Floats:
        """Returns each program's mean edge delay per offloaded cycle, or NaN where too few tasks were
        offloaded."""
        pilot, programs = self._scenario, len(threshold)
        terms = np.column_stack([*tie_band(threshold), tie]).tolist()
        offers = {
            program: Offer(0.0, 0.0, low, high, chance, 1.0)
            for program, (low, high, chance) in enumerate(terms)
        }
        sums = np.zeros((3, programs))
        for records in self._emulate(offers, (stretch, downlink_stretch)):
            timely = (records.arrival >= pilot.warmup) & (records.arrival < pilot.history)
            rows = np.flatnonzero((records.status == EDGE) & (records.station == self._station) & timely)
            for total, values in zip(
                sums, (None, records.edge_delay[rows], records.workload[rows]), strict=True
            ):
                total += np.bincount(records.program[rows], values, programs)
        enough = (sums[0] >= _FEWEST_OFFLOADED) & (sums[2] > 0)
        measured: Floats = np.divide(sums[1], sums[2], out=np.full(programs, np.nan), where=enough)
        return measured
