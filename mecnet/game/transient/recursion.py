"""The recursion for a first-come-first-served queue in front of a limited number of slots that share a
processor.

With as many cores as slots it is Kiefer and Wolfowitz's recursion for several servers, and with unlimited
slots it is plain processor sharing.
"""

import math

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined


@inlined
def _push(heap: Ints, size: int, key: Floats, task: int) -> None:
    while size and key[heap[(size - 1) // 2]] > key[task]:
        heap[size], size = heap[(size - 1) // 2], (size - 1) // 2
    heap[size] = task


@inlined
def _pop(heap: Ints, size: int, key: Floats) -> None:
    """Removes the task with the lowest key from the heap. `size` is the number of tasks that remain."""
    at = 0
    last = heap[size]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and key[heap[child + 1]] < key[heap[child]]:
            child += 1
        if key[heap[child]] >= key[last]:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = last


@compiled
def serve(
    arrival: Floats, work: Floats, follower: Ints, places: int, crowding: Floats, times: Floats, rows: Ints
) -> None:
    """Simulates a first-come-first-served queue in front of `places` slots that share a processor. Writes
    when each task joins, starts and ends to the first three rows of `times`.

    `arrival` must rise. `follower[i]` is a later task that may join only once task i has ended, or -1 if
    there is none. `crowding` has the time that a unit of work takes with each number of tasks in service. The
    last row of `times` and the three `rows`, which must be 0, are working space.
    """
    joined, start, end, finish_tag = times[0], times[1], times[2], times[3]
    line, heap, held_back = rows[0], rows[1], rows[2]
    count, arrived, first, last, serving = len(arrival), 0, 0, 0, 0
    now = served = 0.0
    while arrived < count or serving:
        speed = 1 / crowding[serving]
        due = now + (finish_tag[heap[0]] - served) / speed if serving else math.inf
        joining = -1
        if arrived < count and arrival[arrived] < due:
            served = served + (arrival[arrived] - now) * speed if serving else 0.0
            now, joining = arrival[arrived], -1 if held_back[arrived] else arrived
            if follower[arrived] >= 0:
                held_back[follower[arrived]] = 1
            arrived += 1
        else:
            task, serving = heap[0], serving - 1
            now, served, end[task] = due, finish_tag[task], due
            _pop(heap, serving, finish_tag)
            if follower[task] >= 0:
                held_back[follower[task]] = 0
                joining = follower[task] if follower[task] < arrived else -1
        if joining >= 0:
            line[last], joined[joining], last = joining, now, last + 1
        if first < last and serving < places:
            task, first = line[first], first + 1
            start[task], finish_tag[task] = now, served + work[task]
            _push(heap, serving, finish_tag, task)
            serving += 1
