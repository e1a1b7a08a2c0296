"""What went where in a network: running sums by route."""

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.emulation.records import Records
from mecnet.emulation.setup import Journal
from mecnet.scenario.destinations import Destinations, destinations_of
from mecnet.scenario.model import Scenario

TASKS, PAID, WORK, COUNTED, TRANSFER, EDGE_DELAY, SUMS = range(7)


def on_links(routes: Destinations, bits: Floats) -> Floats:
    """From the bits on the first routes to those on each link."""
    crossings = np.diff(routes.link_first[: bits.size + 1])
    links = routes.links[: routes.link_first[bits.size]]
    return np.bincount(links, np.repeat(bits, crossings), routes.capacity.size).astype(float)


class Traffic:
    """`sums` is by kind and route, over the tasks that ran away from their device and were delivered.

    `TASKS`, `PAID` and `WORK` cover whole replications, and the rest the tasks that arose after the warm-up.
    `carried` is the bits on each route, programs' downloads included.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._replications = scenario, 0
        self._routes = routes = destinations_of(scenario)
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
        self._replications += 1
        if journal.carried:
            self.carried += journal.carried

    def absorb(self, other: "Traffic") -> None:
        self.sums += other.sums
        self.carried += other.carried
        self._replications += other._replications

    @property
    def link_use(self) -> Floats:
        """In a stream: the bits that each link was given, over what it can carry in the duration."""
        seconds = self._replications * self._scenario.duration
        return on_links(self._routes, self.carried) / (self._routes.capacity * seconds)

    @property
    def cloud_load(self) -> float | None:
        """In a stream: the work that the cloud was given over what its cores can do, if they are limited."""
        cloud, seconds = self._scenario.settings.cloud, self._replications * self._scenario.duration
        if not (cloud and cloud.cores and seconds):
            return None
        work = self.sums[WORK, self._routes.first[1:] - 1].sum()
        return float(work / (cloud.cpu * cloud.cores * seconds))

    @property
    def overloaded(self) -> tuple[Ints, bool]:
        """The links that a stream gave more than they can carry, the worst first, and whether it did so to
        the cloud. Where every task is dropped at its deadline, no queue can grow."""
        if self._scenario.catalogue.drop.all():
            return np.zeros(0, np.int64), False
        use = self.link_use
        return np.argsort(-use, kind="stable")[: np.count_nonzero(use >= 1)], (self.cloud_load or 0.0) >= 1
