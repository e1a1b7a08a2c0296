"""The kernel's short cut for the paper's own path: a wait for the upload, then processor sharing.

There no station affects another and no decision depends on an earlier task, so a block is decided in one
pass and each station then served in a loop of its own. A heap is an array with a row for each task: its key,
its number, and two values. Equal keys may leave in any order: under processor sharing that changes nothing.
"""

import math

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined
from mecnet.emulation.order import REBASE
from mecnet.emulation.records import NOWHERE

PRICE, LOW, HIGH, CHANCE, TERMS = range(5)
SPEED, CORES, BUSY, ORIGIN, ELAPSED, VIRTUAL, RUNNING, UPLOADING, STATE = range(9)


@compiled
def decide(
    terms: Floats, start: int, stop: int, station: Ints, program: Ints, theta: Floats, tie: Floats,
    upload_time: Floats, price: Floats, sent: Ints, server: Ints, chosen: Ints, count: int,
) -> int:  # fmt: skip
    """Decides these rows, adds those that offload to the `count` in `chosen`, and returns the new count."""
    for row in range(start, stop):
        own, covered = terms[station[row], program[row]], upload_time[row] < math.inf
        taken = covered & ((theta[row] > own[HIGH]) | ((theta[row] >= own[LOW]) & (tie[row] < own[CHANCE])))
        price[row] = own[PRICE] if covered else math.nan
        sent[row], server[row] = taken, station[row] if taken else NOWHERE
        chosen[count] = row
        count += taken
    return count


@inlined
def _push(heap: Floats, hole: int, key: float, number: float, one: float, other: float) -> None:
    while hole:
        parent = (hole - 1) >> 1
        if heap[parent, 0] <= key:
            break
        for column in range(4):
            heap[hole, column] = heap[parent, column]
        hole = parent
    heap[hole, 0], heap[hole, 1], heap[hole, 2], heap[hole, 3] = key, number, one, other


@inlined
def _pop(heap: Floats, last: int) -> None:
    """Moves the hole at the top down to a leaf, and lets the last row rise from there."""
    hole, child = 0, 1
    while child < last:
        child += heap[child + 1, 0] < heap[child, 0]
        for column in range(4):
            heap[hole, column] = heap[child, column]
        hole, child = child, 2 * child + 1
    if hole < last:
        _push(heap, hole, heap[last, 0], heap[last, 1], heap[last, 2], heap[last, 3])


@compiled
def serve(
    state: Floats, cpu: Floats, uploads: Floats, rows: Ints, round_: Ints, arrival: Floats, upload: Floats,
    work: Floats, first: int, until: float, opens: float, closes: float, edge_delay: Floats, delay: Floats,
    late: Floats, lates: int,
) -> int:  # fmt: skip
    """Takes one station's `rows` of a block whose first task is number `first`, and runs on to `until`.

    A task of an earlier block leaves its number and delays in the next row of `late`; returns their count.
    """
    speed, cores, busy, origin = state[SPEED], state[CORES], state[BUSY], state[ORIGIN]
    elapsed, virtual = state[ELAPSED], state[VIRTUAL]
    running, uploading, cycle = int(state[RUNNING]), int(state[UPLOADING]), 1 / speed
    place, current = 0, round_[rows[0]] if len(rows) else 0
    while True:
        # The next task to join the CPU, or else the time up to which none will.
        row, joins = rows[place] if place < len(rows) else -1, True
        arises = row >= 0 and round_[row] == current
        now = arrival[row] if arises else until if row < 0 else math.inf
        number = amount = sending = 0.0
        if uploading and uploads[0, 0] <= now:
            now, number, amount, sending = uploads[0, 0], uploads[0, 1], uploads[0, 2], uploads[0, 3]
            uploading -= 1
            _pop(uploads, uploading)
        elif arises:
            number, amount, sending, place = float(first + row), work[row], upload[row], place + 1
            if now + sending > now:
                _push(uploads, uploading, now + sending, number, amount, sending)
                uploading += 1
                continue
        else:
            joins = False
        reach = max(now - origin, elapsed)
        while running:
            crowding = running if cores == 1 else max(running / cores, 1.0)
            due = elapsed + max(cpu[0, 0] - virtual, 0.0) * (crowding * cycle)
            if due > reach and not joins:
                break
            end = min(due, reach)
            within = min(end, closes - origin) - max(elapsed, opens - origin)
            busy += max(within, 0.0) * (1.0 if running >= cores else running / cores)
            if due > reach:
                virtual, elapsed = virtual + (reach - elapsed) * (speed / crowding), reach
                break
            virtual, elapsed, spent = max(virtual, cpu[0, 0]), due, due - cpu[0, 2]
            own = int(cpu[0, 1]) - first
            if own >= 0:
                edge_delay[own], delay[own] = spent, cpu[0, 3] + spent
            else:
                late[lates, 0], late[lates, 1], late[lates, 2] = cpu[0, 1], spent, cpu[0, 3] + spent
                lates += 1
            running -= 1
            _pop(cpu, running)
        if joins:
            if not running or virtual > REBASE * amount > 0:
                for task in range(running):
                    cpu[task, 0] -= virtual
                    cpu[task, 2] -= elapsed
                origin, elapsed, virtual = now, 0.0, 0.0
            _push(cpu, running, virtual + amount, number, elapsed, sending)
            running += 1
        elif row < 0:
            break
        else:
            current = round_[row]
    state[BUSY], state[ORIGIN], state[ELAPSED], state[VIRTUAL] = busy, origin, elapsed, virtual
    state[RUNNING], state[UPLOADING] = running, uploading
    return lates
