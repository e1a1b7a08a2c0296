"""What went where in a network: running sums by route."""

import numpy as np

from mecnet.arrays import Floats
from mecnet.emulation.records import Records
from mecnet.emulation.setup import Journal
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario

TASKS, PAID, WORK, COUNTED, TRANSFER, EDGE_DELAY, SUMS = range(7)


class Traffic:
    """`sums` is by kind and route, over the tasks that ran away from their device and were delivered.

    `TASKS`, `PAID` and `WORK` cover whole replications, and the rest the tasks that arose after the warm-up.
    `carried` is the bits on each route, programs' downloads included.
    """

    def __init__(self, scenario: Scenario) -> None:
        routes = destinations_of(scenario)
        count, self._places, self._warmup = routes.first[-1], len(routes.first), scenario.warmup
        keys = routes.origin * self._places + routes.server[:count]
        self._order = keys.argsort()
        self._keys = keys[self._order]
        self.sums: Floats = np.zeros((SUMS, count))
        self.carried: Floats = np.zeros(routes.server.size)
        self._current = np.zeros_like(self.sums)

    def add(self, records: Records) -> None:
        rows = np.flatnonzero(records.served)

        route = self._order[
            self._keys.searchsorted(records.station[rows] * self._places + records.server[rows])
        ]
        counted = (records.arrival[rows] >= self._warmup).astype(float)
        # One at a time, so that the sums do not depend on where blocks of records were cut.
        for kind, values in (
            (TASKS, 1.0),
            (PAID, records.price[rows] * records.workload[rows]),
            (WORK, records.workload[rows]),
            (COUNTED, counted),
            (TRANSFER, counted * records.transfer_time[rows]),
            (EDGE_DELAY, counted * records.edge_delay[rows]),
        ):
            np.add.at(self._current[kind], route, values)

    def end_replication(self, journal: Journal) -> None:
        self.sums += self._current
        self._current[:] = 0
        if journal.carried:
            self.carried += journal.carried

    def absorb(self, other: "Traffic") -> None:
        self.sums += other.sums
        self.carried += other.carried
