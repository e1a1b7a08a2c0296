"""Running sums of the tasks, payments and bits on each route from a station to the place that runs its
tasks."""

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.model.records import Records
from mecnet.model.setup import Journal, Setup
from mecnet.scenario.destinations import Destinations, destinations_of
from mecnet.scenario.model import Scenario

TASKS, PAID, WORK, COUNTED, TRANSFER, EDGE_DELAY, BY_ENDS = range(7)
_TIMED = BY_ENDS - COUNTED


def on_links(routes: Destinations, bits: Floats) -> Floats:
    """Returns the bits on each backhaul link, given those on each route from a station to a place that runs
    its tasks."""
    crossings = np.diff(routes.link_first[: bits.size + 1])
    links = routes.links[: routes.link_first[bits.size]]
    return np.bincount(links, np.repeat(bits, crossings), routes.capacity.size).astype(float)


class Routes:
    """Finds a task's route: the pair of its device's station and the place that ran it."""

    def __init__(self, scenario: Scenario) -> None:
        routes = destinations_of(scenario)
        self._places = len(routes.first)
        keys = routes.origin * self._places + routes.server[: routes.first[-1]]
        self._order = keys.argsort()
        self._keys = keys[self._order]

    def of(self, records: Records, rows: Ints) -> Ints:
        """Returns the route (from its station to the place that ran it) of each of these rows, whose tasks
        must have been served."""
        return self._order[
            self._keys.searchsorted(records.station[rows] * self._places + records.server[rows])
        ]


class RouteSums:
    """Sums the offloaded tasks that were delivered, by route from a station to the place that ran them.
    `sums` is indexed by quantity and route.

    `TASKS`, `PAID` and `WORK` cover whole replications. `COUNTED`, `TRANSFER` and `EDGE_DELAY` cover the
    tasks that arose after the warm-up, and are repeated from row `BY_ENDS` on for the tasks that ended
    between the warm-up and the duration. Under a user's protocol, `sums` is over the finished runs. `carried`
    has the bits on each route, programs' downloads included.
    """

    def __init__(self, setup: Setup) -> None:
        scenario, self._cloud = setup.scenario, setup.model.cloud
        self._scenario, self._replications = scenario, 0
        self._routes = routes = destinations_of(scenario)
        self._finder = Routes(scenario)
        self.sums: Floats = np.zeros((BY_ENDS + _TIMED, routes.first[-1]))
        self.carried: Floats = np.zeros(routes.server.size)
        self._message_bits: Floats = np.zeros(routes.capacity.size)
        self._current = np.zeros_like(self.sums)

    def add(self, records: Records) -> None:
        rows = np.flatnonzero(records.served)
        route, (warmup, end) = self._finder.of(records, rows), self._scenario.window
        arrival, work, transfer, edge_delay = (
            column[rows]
            for column in (records.arrival, records.workload, records.transfer_time, records.edge_delay)
        )
        finish = arrival + records.delay[rows]
        values: list[Floats] = [np.ones(len(rows)), records.price[rows] * work, work]
        for counted in (arrival >= warmup, (finish >= warmup) & (finish < end)):
            values += [counted.astype(float), counted * transfer, counted * edge_delay]
        # Tasks are added one at a time, so that rounding does not depend on where blocks of records were cut.
        for sums, amounts in zip(self._current, values, strict=True):
            np.add.at(sums, route, amounts)

    def counted(self, *, by_ends: bool) -> Floats:
        """Returns six rows of sums, with a column for each route from a station to a place: the tasks,
        payments and work of whole replications, then the number, transfer time and edge delay of the measured
        tasks. Those arose between the warm-up and the duration, or with `by_ends` ended then."""
        return np.vstack([self.sums[:COUNTED], self.sums[BY_ENDS:]]) if by_ends else self.sums[:BY_ENDS]

    def end_replication(self, journal: Journal) -> None:
        self.sums += self._current
        self._current[:] = 0
        self._replications += 1
        if journal.carried:
            self.carried += journal.carried
        if journal.link_bits:
            self._message_bits += journal.link_bits

    def absorb(self, other: "RouteSums") -> None:
        self.sums += other.sums
        self.carried += other.carried
        self._message_bits += other._message_bits
        self._replications += other._replications

    @property
    def link_bits(self) -> Floats:
        """The bits sent over each backhaul link in all replications, a protocol's messages included."""
        return on_links(self._routes, self.carried) + self._message_bits

    @property
    def link_use(self) -> Floats:
        """Each backhaul link's load in a stream: the bits sent over it, divided by the bits that it could
        carry in the run's duration."""
        seconds = self._replications * self._scenario.duration
        return self.link_bits / (self._routes.capacity * seconds)

    @property
    def cloud_load(self) -> float | None:
        """The cloud's load in a stream: the cycles of its tasks, divided by the cycles that its cores could
        run in the run's duration. None in rounds, or unless there is a cloud with limited cores."""
        cloud, seconds = self._cloud, self._replications * self._scenario.duration
        if not (cloud and cloud.cores and seconds):
            return None
        work = self.sums[WORK, self._routes.first[1:] - 1].sum()
        return float(work / (cloud.cpu * cloud.cores * seconds))
