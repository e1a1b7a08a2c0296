"""The emulation behind `measured` beliefs: the same tasks, run again and again at other thresholds."""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from mecnet.arrays import Floats
from mecnet.emulation import kernels as k
from mecnet.emulation.fast import idle_stations, run_closed, run_open
from mecnet.emulation.records import EDGE
from mecnet.emulation.setup import tie_band
from mecnet.scenario.model import Scenario
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks

_USE = "belief"
_TASKS = 1_500_000
_FEWEST_TASKS = 100_000
_CLOSED_TASKS = 300_000
_MOST_REPLICATIONS = 400
_FEWEST_OFFLOADED = 30


class PilotRun:
    """One station in its opening settings, with programs installed and devices on the threshold policy.

    Its tasks come from a stream of their own, so that no plan is fitted to the run that tests it.
    """

    def __init__(self, scenario: Scenario, station: int) -> None:
        settings, layout = scenario.settings, scenario.layout
        game = settings.game.model_copy(update={"policy": "threshold"})
        # In a trace or under mobility, a station's tasks can be found only among the whole network's.
        if not scenario.trace and not settings.mobility:
            layout = layout.only(station)
        own = replace(
            scenario, settings=settings.model_copy(update={"game": game}), layout=layout, changes=()
        )
        wanted = _CLOSED_TASKS if own.process == "closed" else _TASKS
        wanted = max(wanted // len(layout.names), _FEWEST_TASKS)
        if not own.trace and own.process != "rounds" and (excess := own.expected_tasks() / (4 * wanted)) > 1:
            own = replace(own, duration=own.duration / excess, warmup=own.warmup / excess)
        self._scenario, self._station = own, station
        units = math.ceil(wanted / max(own.expected_tasks() / own.rounds, 1))
        self._units = units if own.process == "rounds" else min(units, _MOST_REPLICATIONS)
        self._tasks = None if own.process == "closed" else self._draw()

    def _draw(self) -> list[Tasks]:
        """Only the tasks that some threshold could offload; each replication stands as one round."""
        own, station, parts = self._scenario, self._station, []
        rounds = own.process == "rounds"
        for replication in range(1 if rounds else self._units):
            for block in Traffic(own, replication, _USE).blocks(range(self._units)):
                kept = block.take((block.station == station) & (block.theta * own.layout.cpu[station] > 0.99))
                parts.append(kept if rounds else replace(kept, round=np.full(len(kept), replication)))
        return [tasks] if parts and len(tasks := Tasks.join(parts)) else []

    def __call__(self, threshold: Floats, tie: Floats) -> Floats:
        """Each program's mean edge delay per offloaded cycle; NaN where too few were offloaded."""
        own, programs = self._scenario, len(threshold)
        terms = np.zeros((len(own.layout.names), programs, 5))
        terms[..., k.LOW], terms[..., k.HIGH] = tie_band(threshold)
        terms[..., k.CHANCE] = tie
        flat = terms.reshape(-1, 5)
        if self._tasks is None:
            runs = [
                run_closed(Traffic(own, replication, _USE), flat, idle_stations(own))
                for replication in range(self._units)
            ]
        else:
            runs = [run_open(own, flat, idle_stations(own), self._tasks, separate=True)]
        sums = np.zeros((3, programs))
        for records in chain.from_iterable(runs):
            rows = np.flatnonzero((records.status == EDGE) & (records.arrival >= own.warmup))
            for total, values in zip(
                sums, (None, records.edge_delay[rows], records.workload[rows]), strict=True
            ):
                total += np.bincount(records.program[rows], values, programs)
        enough = (sums[0] >= _FEWEST_OFFLOADED) & (sums[2] > 0)
        measured: Floats = np.divide(sums[1], sums[2], out=np.full(programs, np.nan), where=enough)
        return measured
