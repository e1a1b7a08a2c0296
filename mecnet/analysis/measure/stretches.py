"""The load on a stream's queues from one event to the next, since a whole run's mean can hide an overload."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.loads import FALSE_ALARMS, Load, time_to_settle
from mecnet.analysis.measure.phases import phase_starts
from mecnet.analysis.measure.queues import DOWNLINK, IN_CLOUD, LINK, STATION, UPLINK, Queues
from mecnet.arrays import Floats, Ints
from mecnet.game.numeric import ratio
from mecnet.model.records import Records
from mecnet.scenario.model import Scenario

# Those whose load over the whole window is measured nowhere else.
_BEYOND_THE_CELL = (DOWNLINK, LINK, IN_CLOUD)
_SHARED = (UPLINK, *_BEYOND_THE_CELL)
_MOST_STRETCHES = 400
_MOST_SUMS = 2_000_000


class Overload(NamedTuple):
    """Some servers of a kind were given more than they could do. The times and load are of the worst."""

    kind: str
    servers: Ints
    start: float
    end: float
    load: float


class Stretches:
    """`edges` are the times of the events, or some of very many, and of the window.

    `loads` has the whole window's, for the kinds of queue that `Loads` leaves out.
    """

    def __init__(self, scenario: Scenario, queues: Queues) -> None:
        warmup, duration = scenario.warmup, scenario.duration
        self._kinds = [kind for kind in queues.kinds if scenario.changes or kind in _SHARED]
        whole = {kind: queues.capacity(kind, warmup, duration) for kind in self._kinds}
        self.loads = {
            kind: Load(own, duration - warmup) for kind, own in whole.items() if kind in _BEYOND_THE_CELL
        }
        starts, most = phase_starts(scenario), _MOST_SUMS // max(sum(map(len, whole.values())), 1)
        step = -(-len(starts) // min(max(most, 1), _MOST_STRETCHES))
        self.edges = np.array([*sorted({*starts[::step], warmup}), duration])
        self._first, self._replications = int(self.edges.searchsorted(warmup)), 0
        shapes = {kind: (len(self.edges) - 1, 2, len(own)) for kind, own in whole.items()}
        self._current, self._sums = ({kind: np.zeros(own) for kind, own in shapes.items()} for _ in range(2))

    def add(self, queues: Queues, records: Records) -> None:
        if not self._kinds:
            return
        for kind, (rows, server, amount) in zip(self._kinds, queues.work(self._kinds, records), strict=True):
            cuts = [0, *records.arrival[rows].searchsorted(self.edges[1:-1]).tolist(), len(rows)]
            for sums, (start, stop) in zip(self._current[kind], pairwise(cuts), strict=True):
                if start < stop:
                    sums += queues.sums(kind, server[start:stop], amount[start:stop], sums.shape[1])

    def end_replication(self) -> None:
        self._replications += 1
        for kind, load in self.loads.items():
            load.add(*self._current[kind][self._first :].sum(axis=0))
        for kind, own in self._current.items():
            self._sums[kind] += own
            own[:] = 0

    def absorb(self, other: "Stretches") -> None:
        self._replications += other._replications
        for kind, load in self.loads.items():
            load.absorb(other.loads[kind])
        for kind, own in self._sums.items():
            own += other._sums[kind]

    def _capacities(self, queues: Queues, kind: str) -> Floats:
        """By stretch and server, over all replications."""
        spans = pairwise(self.edges.tolist())
        return self._replications * np.array([queues.capacity(kind, *span) for span in spans])

    def overloads(self, queues: Queues) -> list[Overload]:
        """Each run of stretches in which a server's backlog grew by more than chance, in order of time."""
        found = (own for kind in self._sums for own in self._overloads(kind, self._capacities(queues, kind)))
        return sorted(found, key=lambda own: own.start)

    def _overloads(self, kind: str, capacity: Floats) -> Iterator[Overload]:
        """Finds where backlogs grew most, and then looks before and after the worst server's."""
        from scipy.special import ndtri

        sums, servers = self._sums[kind], np.arange(capacity.shape[1])
        score = -ndtri(FALSE_ALARMS / (len(servers) * len(sums) * (len(sums) + 1) / 2))
        running = [_running(own) for own in (sums[:, 0] - capacity, sums[:, 1], capacity)]
        waiting = [(0, len(sums))]
        while waiting:
            low, high = waiting.pop()
            backlog = running[0][low : high + 1]
            last = (backlog - np.minimum.accumulate(backlog)).argmax(axis=0)
            first = np.where(np.arange(len(backlog))[:, None] <= last, backlog, np.inf).argmin(axis=0)
            first, last = first + low, last + low
            excess, variance, room = (own[last, servers] - own[first, servers] for own in running)
            if (over := excess > score * np.sqrt(np.maximum(variance, 0)) + 1e-9 * room).any():
                worst = servers[over][excess[over].argmax()]
                grown, _, possible = (own[first[worst] : last[worst] + 1, worst] for own in running)
                # The variance is that of a load of 1, since a stretch with no tasks shows none of its own.
                if lull := _lull(grown, possible * variance[worst] / (excess + room)[worst], score):
                    waiting += pairwise([low, *(int(first[worst]) + edge for edge in lull), high])
                    continue
                start, end = self.edges[[first[worst], last[worst]]].tolist()
                then = over & (first < last[worst]) & (first[worst] < last)
                yield Overload(kind, servers[then], start, end, float(1 + excess[worst] / room[worst]))
                waiting += [(low, int(first[worst])), (int(last[worst]), high)]

    def _around(self, start: float, end: float) -> slice:
        return slice(int(self.edges.searchsorted(start, "right")) - 1, int(self.edges.searchsorted(end)))

    def time_to_settle(self, queues: Queues, start: float, end: float) -> float:
        """That of the slowest queue beyond the stations' CPUs, under the load between two times."""
        which, longest, count = self._around(start, end), 0.0, self._replications
        start, end = self.edges[[which.start, which.stop]].tolist()
        for kind in self._sums.keys() - {STATION}:
            work, squares = self._sums[kind][which].sum(axis=0)
            capacity = count * queues.capacity(kind, start, end)
            longest = time_to_settle(work, squares, capacity, count * (end - start)).max(initial=longest)
        return float(longest)

    def times_to_drain(self, queues: Queues, spans: list[tuple[float, float]]) -> list[float]:
        """In each of these spans, for its spare capacity to work off what earlier overloads have left.

        That is in the replications where they left most, taken as three standard deviations above the mean.
        """
        longest = [0.0] * len(spans)
        for kind, sums in self._sums.items():
            excess = _running(sums[:, 0] - self._capacities(queues, kind))
            backlog, variance = excess - np.minimum.accumulate(excess), _running(sums[:, 1])
            since_empty = variance - np.maximum.accumulate(variance * (backlog == 0))
            backlog += 3 * np.sqrt(self._replications * since_empty)
            for number, which in enumerate(self._around(*span) for span in spans):
                left, length = backlog[which.start], self.edges[which.stop] - self.edges[which.start]
                times = ratio(left * length, excess[which.start] - excess[which.stop], np.inf)
                longest[number] = float(times[left > 0].max(initial=longest[number]))
        return longest


def _lull(backlog: Floats, variance: Floats, score: float) -> tuple[int, int] | None:
    """The edges between which a backlog shrank most, if by more than so many standard deviations."""
    last = int((np.maximum.accumulate(backlog) - backlog).argmax())
    first = int(backlog[: last + 1].argmax())
    chance = score * np.sqrt(max(variance[last] - variance[first], 0.0))
    return (first, last) if backlog[first] - backlog[last] > chance else None


def _running(values: Floats) -> Floats:
    """By edge, the sum over the stretches before it."""
    return np.vstack([0 * values[:1], values.cumsum(axis=0)])
