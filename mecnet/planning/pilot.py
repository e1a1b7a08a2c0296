"""The emulation behind `measured` beliefs: the same tasks, run again and again at other thresholds."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.world import compiled_plane
from mecnet.engines.clock import Clock
from mecnet.engines.plane import Announcement
from mecnet.model.equipment import Equipment
from mecnet.model.offers import Offer, tie_band
from mecnet.model.records import EDGE, Records
from mecnet.model.setup import Journal, Setup
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import Protocol
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks

_USE = "belief"
_TASKS = 1_500_000
_FEWEST_TASKS = 100_000
_CLOSED_TASKS = 300_000
_MOST_REPLICATIONS = 400
_FEWEST_OFFLOADED = 30


class PilotRun:
    """One station in its opening settings, with its programs and the threshold policy.

    Of the protocol it keeps only the limit on admission. Its tasks come from a stream of their own, so that
    no plan is fitted to the run that tests it.
    """

    def __init__(self, scenario: Scenario, station: int) -> None:
        settings, layout = scenario.settings, scenario.layout
        game = settings.game.model_copy(update={"policy": "threshold"})
        admission = settings.protocol.admission if settings.protocol else None
        protocol = None if admission is None else Protocol(admission=admission)
        # In a trace or under mobility, a station's tasks can be found only among the whole network's.
        if not scenario.trace and not settings.mobility:
            layout = layout.only(station)
        own = replace(
            scenario,
            settings=settings.model_copy(update={"game": game, "protocol": protocol, "controller": None}),
            layout=layout,
            changes=(),
        )
        wanted = _CLOSED_TASKS if own.process == "closed" else _TASKS
        wanted = max(wanted, _FEWEST_TASKS) if settings.network is None else _FEWEST_TASKS
        if not own.trace and own.process != "rounds" and (excess := own.expected_tasks() / (4 * wanted)) > 1:
            own = replace(own, duration=own.duration / excess, warmup=own.warmup / excess)
        self._scenario, self._station, self._equipment = own, station, Equipment(Setup(own, (), ()))
        units = math.ceil(wanted / max(own.expected_tasks() / own.rounds, 1))
        self._units = units if own.process == "rounds" else min(units, _MOST_REPLICATIONS)
        self._tasks = None if own.process == "closed" else self._draw()

    def _draw(self) -> list[Tasks]:
        """Only the tasks that some threshold could offload; each replication stands as one round."""
        own, station, parts = self._scenario, self._station, []
        rounds, history = own.process == "rounds", own.settings.arrivals.history or math.inf
        for replication in range(1 if rounds else self._units):
            for block in Traffic(own, replication, _USE).blocks(range(self._units)):
                wanted = (block.station == station) & (block.arrival < history)
                # A task that stays local matters only to the queue on its own device.
                if not self._equipment.device_queues:
                    wanted &= block.theta * own.layout.cpu[station] > 0.99
                kept = block.take(wanted)
                parts.append(kept if rounds else replace(kept, round=np.full(len(kept), replication)))
        return [tasks] if parts and len(tasks := Tasks.join(parts)) else []

    def _emulate(self, offers: dict[int, Offer], stretch: tuple[float, float]) -> Iterator[Records]:
        own = self._scenario
        for replication in range(self._units if self._tasks is None else 1):
            journal = Journal.blank(len(own.layout.names))
            plane = compiled_plane(self._equipment, Traffic(own, replication, _USE), Clock(), journal)
            plane.publish(self._station, offers, stretch, set())
            if own.settings.protocol:
                plane.announce(Announcement(self._station, 0, 0.0, False, offers))
            if self._tasks is None:
                yield from plane.stream()
                yield from plane.ledger.ended(rest=True)
            for tasks in self._tasks or ():
                yield from plane.play(tasks)

    def __call__(
        self, threshold: Floats, tie: Floats, stretch: float = 1.0, downlink_stretch: float = 1.0
    ) -> Floats:
        """Each program's mean edge delay per offloaded cycle; NaN where too few were offloaded."""
        own, programs = self._scenario, len(threshold)
        terms = np.column_stack([*tie_band(threshold), tie]).tolist()
        offers = {
            program: Offer(0.0, 0.0, low, high, chance, 1.0)
            for program, (low, high, chance) in enumerate(terms)
        }
        sums = np.zeros((3, programs))
        for records in self._emulate(offers, (stretch, downlink_stretch)):
            rows = np.flatnonzero((records.status == EDGE) & (records.arrival >= own.warmup))
            for total, values in zip(
                sums, (None, records.edge_delay[rows], records.workload[rows]), strict=True
            ):
                total += np.bincount(records.program[rows], values, programs)
        enough = (sums[0] >= _FEWEST_OFFLOADED) & (sums[2] > 0)
        measured: Floats = np.divide(sums[1], sums[2], out=np.full(programs, np.nan), where=enough)
        return measured
