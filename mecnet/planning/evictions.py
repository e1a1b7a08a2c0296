"""Caches that install a program at every miss: which program they evict, and which they hold in the long
run."""

import math
from abc import ABC, abstractmethod

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.model.model import Model
from mecnet.model.offers import HeardTasks

# LRU's shares are integrated exactly while the number of programs times the cache's slots is at most this.
_EXACT = 5000


def _equal(values: Floats) -> bool:
    return bool((values == values[:1]).all())


def _integrated(rate: Floats, places: int) -> Floats:
    """Returns the exact share of the time that an LRU cache of `places` equal slots holds each program.

    That is the chance that the time since its last request, exponential at its rate r, is among the `places`
    shortest: ∫ r·exp(-r·t)·P(fewer than `places` of the others are younger than t) dt, by trapezoids in log
    t.
    """
    step = 0.25 / math.sqrt(places)
    age = np.exp(np.arange(math.log(1e-9 / rate.sum()), math.log(30 / rate.min()), step))
    young = -np.expm1(-np.outer(rate, age))

    def counts(chances: Floats) -> Floats:
        """Returns a table whose entry [j, k, t] is the probability that exactly k of the programs listed
        before j were requested within the last `age[t]`. `chances[j, t]` is the probability that program j
        was."""
        table = np.zeros((len(chances), places, len(age)))
        table[0, 0] = 1
        for j, chance in enumerate(chances[:-1]):
            table[j + 1] = table[j] * (1 - chance)
            table[j + 1, 1:] += table[j, :-1] * chance
        return table

    fewer = (counts(young) * counts(young[::-1])[::-1].cumsum(axis=1)[:, ::-1]).sum(axis=1)
    shares: Floats = step * (np.outer(rate, age) * (1 - young) * fewer).sum(axis=1)
    return shares


def _stay(rate: Floats, size: Floats, room: float) -> float:
    """Returns the characteristic time of Che's approximation: if every program stays cached for that long
    after its last request, the cached programs' mean total size is `room`."""
    from scipy.optimize import brentq

    ends = math.log(1e-12 / rate.max()), math.log(50 / rate.min())
    return math.exp(brentq(lambda log_time: size @ -np.expm1(-rate * math.exp(log_time)) - room, *ends))


def most_recent(rate: Floats, size: Floats, room: float) -> tuple[Floats, bool]:
    """Returns the share of the time that LRU holds each program under independent requests, and whether that
    is exact.

    It is exact for equal sizes, unless the cache is large. Otherwise it is Che's approximation: a program
    stays for one fixed time after its last request, such that the cache is full on average.
    """
    if size.sum() <= room:
        return np.ones(len(size)), True
    if _equal(size):
        places = int(room // size[0])
        if places * len(size) <= _EXACT:
            return _integrated(rate, places), True
        room = places * size[0]
    else:
        # Whole programs leave a gap, on average half of the one that does not fit.
        room = max(room - (size @ size / size.sum() - size.min()) / 2, size.min())
    return -np.expm1(-rate * _stay(rate, size, room)), False


class Eviction(ABC):
    """One station's rule for which program to evict. `penalty` is the cost of installing each program again,
    and `memory` is the time constant, in seconds, with which LFU forgets old tasks."""

    def __init__(self, size: Floats, penalty: Floats, memory: float) -> None:
        self._memory = memory
        self._score, self._last = np.full(len(size), -math.inf), np.zeros(len(size), np.int64)
        self._seen = 0

    def see(self, seen: HeardTasks) -> None:
        """Updates the programs' scores and recency with the next tasks that the station has heard of, in
        order."""
        np.maximum.at(self._last, seen.program, self._seen + 1 + np.arange(len(seen.program)))
        self._seen += len(seen.program)

    def victim(self, programs: Ints, rank: Ints) -> int:
        """Returns the program to evict among `programs`: the one with the lowest score. Ties go to the least
        recently requested, and then to the lowest `rank`."""
        for key in (self._score, self._last, rank):
            values = key[programs]
            programs = programs[values == values.min()]
        return int(programs[0])

    def replace(self, victims: list[int], program: int) -> None:  # noqa: B027
        """Notes that `program` has been installed in place of the `victims`."""

    @staticmethod
    @abstractmethod
    def held(rate: Floats, size: Floats, penalty: Floats, room: float) -> tuple[Floats, bool]:
        """Returns each program's share of the time in the cache, and whether that is exact. It assumes
        independent requests at these positive rates, and instant installation."""


class LeastRecent(Eviction):
    """LRU, which evicts the program that was wanted least recently."""

    @staticmethod
    def held(rate: Floats, size: Floats, penalty: Floats, room: float) -> tuple[Floats, bool]:
        return most_recent(rate, size, room)


class LeastFrequent(Eviction):
    """LFU, which counts a program's tasks whether or not it is cached. Old tasks are forgotten exponentially,
    with the time constant `memory`."""

    def see(self, seen: HeardTasks) -> None:
        super().see(seen)
        np.logaddexp.at(self._score, seen.program, seen.time / self._memory)

    @staticmethod
    def held(rate: Floats, size: Floats, penalty: Floats, room: float) -> tuple[Floats, bool]:
        """Returns each program's share of the time in an LFU cache, and whether that is exact. The most
        popular programs stay, as long as any other fits beside them. The rest share the room left, as under
        LRU."""
        if size.sum() <= room:
            return np.ones(len(size)), True
        order = np.argsort(-rate, kind="stable")
        largest = np.maximum.accumulate(size[order][::-1])[::-1]
        staying = int(np.count_nonzero(size[order].cumsum()[:-1] + largest[1:] <= room))
        rest, shares = order[staying:], np.ones(len(size))
        shares[rest] = most_recent(rate[rest], size[rest], room - size[order[:staying]].sum())[0]
        level = np.unique(np.column_stack([rate, size]), axis=0, return_inverse=True)[1].ravel()
        return (np.bincount(level, shares) / np.bincount(level))[level], False


def _credit(size: Floats, penalty: Floats) -> Floats:
    """Returns each program's `penalty`, the cost of installing it again, per unit of size. If no program has
    a penalty, each counts as 1."""
    return (penalty if penalty.any() else 1.0) / np.where(size > 0, size, 1.0)


class GreedyDual(Eviction):
    """GreedyDual-Size (Cao and Irani, 1997). A task sets its program's score to that of the last program
    evicted, plus the program's cost of installation divided by its size. With equal ratios it is LRU."""

    def __init__(self, size: Floats, penalty: Floats, memory: float) -> None:
        super().__init__(size, penalty, memory)
        self._credit, self._floor = _credit(size, penalty), 0.0
        self._score = self._credit.copy()

    def see(self, seen: HeardTasks) -> None:
        super().see(seen)
        self._score[seen.program] = self._floor + self._credit[seen.program]

    def replace(self, victims: list[int], program: int) -> None:
        self._floor = float(self._score[victims].max(initial=self._floor))
        self._score[program] = self._floor + self._credit[program]

    @staticmethod
    def held(rate: Floats, size: Floats, penalty: Floats, room: float) -> tuple[Floats, bool]:
        """Returns each program's share of the time in the cache, and whether that is exact.

        As in Che's approximation for LRU, a program is assumed to stay for a fixed time after its last
        request. Here that time has two parts. One is proportional to the program's `penalty` (its cost of
        installation) over its size. The other is common to all programs, because only a miss evicts, so even
        a program with no penalty stays until the next miss. The common part is the median time to the next
        miss, which fits emulations better than the mean.
        """
        from scipy.optimize import brentq

        credit, (shares, exact) = _credit(size, penalty), most_recent(rate, size, room)
        if _equal(credit) or size.sum() <= room:
            return shares, exact
        filled = float(size @ shares)

        def weighted(common: float) -> Floats:
            rates: Floats = rate * (common + (1 - common) * credit / credit.max())
            return rates

        def excess(common: float) -> float:
            """Returns the expected number of misses during the part of a program's time in the cache that is
            the same for all programs, minus ln 2. It is 0 when that part equals the median time to the next
            miss."""
            rates = weighted(common)
            stay = _stay(rates, size, filled)
            return common * stay * float(rate @ np.exp(-rates * stay)) - math.log(2)

        least = 1e-6
        common = 1.0 if excess(1.0) <= 0 else least if excess(least) >= 0 else brentq(excess, least, 1.0)
        return most_recent(weighted(common), size, room)[0], False


EVICTIONS: dict[str, type[Eviction]] = {"lru": LeastRecent, "lfu": LeastFrequent, "greedy-dual": GreedyDual}


def eviction_of(model: Model) -> type[Eviction] | None:
    """Returns the rule of eviction if programs are installed at a miss, and otherwise None."""
    return EVICTIONS[model.control.kind] if model.control and model.control.on_miss else None
