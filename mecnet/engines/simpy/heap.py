"""A priority queue from which any item can be taken out, at O(log n) amortised."""

from heapq import heapify, heappop, heappush
from itertools import count
from typing import Any, Generic, TypeVar

T = TypeVar("T")
Entry = list[Any]
"""A heap's entry: its key, a number that breaks ties, a serial number, and its item, which is None once
removed."""

_serials = count()


class Heap(Generic[T]):
    """A min-heap with lazy deletion: a removed entry may stay in `entries` until it reaches the top.
    `entries[0]` is never a removed entry, and `size` does not count them."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.size = 0

    def push(self, key: float, order: int, item: T) -> Entry:
        heappush(self.entries, entry := [key, order, next(_serials), item])
        self.size += 1
        return entry

    def remove(self, entry: Entry) -> None:
        entries, entry[3] = self.entries, None
        self.size -= 1
        while entries and entries[0][3] is None:
            heappop(entries)
        if len(entries) > 2 * self.size + 64:
            entries[:] = [entry for entry in entries if entry[3] is not None]
            heapify(entries)

    def shift(self, by: float) -> None:
        """Adds `by` to every entry's key."""
        for entry in self.entries:
            entry[0] += by

    def items(self) -> list[T]:
        return [entry[3] for entry in self.entries if entry[3] is not None]
