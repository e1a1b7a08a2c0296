"""The compiled engine's inner loops. They do the arithmetic of `cpu.SharedCpu`, step for step.

A heap is rows `base` to `base + size` of an array with three columns: a key, the task's number, which
breaks ties, and a value. A station's state is one row of `STATE` numbers.
"""

import math

from mecnet.arrays import Bools, Floats, Ints
from mecnet.compiled import compiled
from mecnet.emulation.cpu import REBASE

FREQUENCY, OPENS, CLOSES, BUSY, ORIGIN, ELAPSED, VIRTUAL, RUNNING, UPLOADING, HELD, STATE = range(11)
UNFINISHED = -1.0

# The columns of a closed stream's supply of tasks, and of the terms of an offer.
THINK, PROGRAM, WORK, THETA, LOCAL_TIME, UPLOAD, TIE, DEVICE_CPU = range(8)
SUPPLY = 13
PRICE, LOW, HIGH, CHANCE, READY = range(5)


@compiled
def _push(heap: Floats, base: int, size: int, key: float, number: float, value: float) -> None:
    hole = size
    while hole:
        parent = base + ((hole - 1) >> 1)
        if heap[parent, 0] < key or (heap[parent, 0] == key and heap[parent, 1] < number):
            break
        for column in range(3):
            heap[base + hole, column] = heap[parent, column]
        hole = parent - base
    heap[base + hole, 0], heap[base + hole, 1], heap[base + hole, 2] = key, number, value


@compiled
def _pop(heap: Floats, base: int, size: int) -> None:
    """Moves the hole at the top down to a leaf, and lets the last row rise from there."""
    last, hole = base + size - 1, base
    while 2 * hole - base + 1 < last:
        child = 2 * hole - base + 1
        if child + 1 < last:
            left, right = heap[child, 0], heap[child + 1, 0]
            child += (right < left) | ((right == left) & (heap[child + 1, 1] < heap[child, 1]))
        for column in range(3):
            heap[hole, column] = heap[child, column]
        hole = child
    if size > 1:
        _push(heap, base, hole - base, heap[last, 0], heap[last, 1], heap[last, 2])


@compiled
def _due(state: Floats, heap: Floats, base: int) -> float:
    left = heap[base, 0] - state[VIRTUAL]
    due: float = state[ELAPSED] + left * state[RUNNING] / state[FREQUENCY] if left > 0 else state[ELAPSED]
    return due


@compiled
def _finish_first(state: Floats, heap: Floats, base: int, delays: Floats, first: int) -> int:
    """Writes the first task's edge delay, and returns its row of `delays`."""
    row, due = int(heap[base, 1]) - first, _due(state, heap, base)
    delays[row] = due - heap[base, 2]
    state[ELAPSED], state[VIRTUAL] = due, max(state[VIRTUAL], heap[base, 0])
    _pop(heap, base, int(state[RUNNING]))
    state[RUNNING] -= 1
    return row


@compiled
def busy_time(state: Floats) -> float:
    within = min(state[ELAPSED], state[CLOSES] - state[ORIGIN]) - max(state[OPENS] - state[ORIGIN], 0.0)
    busy: float = state[BUSY] + max(within, 0.0)
    return busy


@compiled
def _admit(
    state: Floats, heap: Floats, base: int, now: float, elapsed: float, work: float, number: float
) -> None:
    running = int(state[RUNNING])
    if running:
        state[VIRTUAL] += (elapsed - state[ELAPSED]) * state[FREQUENCY] / running
        state[ELAPSED] = elapsed
    if not running or state[VIRTUAL] > REBASE * work > 0:
        for row in range(base, base + running):
            heap[row, 0] -= state[VIRTUAL]
            heap[row, 2] -= state[ELAPSED]
        state[BUSY] = busy_time(state)
        state[ORIGIN], state[ELAPSED], state[VIRTUAL] = now, 0.0, 0.0
    _push(heap, base, running, state[VIRTUAL] + work, number, state[ELAPSED])
    state[RUNNING] += 1


@compiled
def _start_upload(state: Floats, held: Floats, base: int, channels: int, now: float, upload: float) -> float:
    """Takes the channel that is free first, and returns when that is."""
    if not channels:
        return now
    if state[HELD] == channels or (state[HELD] and held[base, 0] <= now):
        now = max(now, held[base, 0])
        _pop(held, base, int(state[HELD]))
        state[HELD] -= 1
    _push(held, base, int(state[HELD]), now + upload, 0.0, 0.0)
    state[HELD] += 1
    return now


@compiled
def _join(
    state: Floats, cpu: Floats, now: float, work: float, number: float, delays: Floats, first: int
) -> None:
    elapsed = max(now - state[ORIGIN], state[ELAPSED])
    while state[RUNNING] and _due(state, cpu, 0) <= elapsed:
        _finish_first(state, cpu, 0, delays, first)
    _admit(state, cpu, 0, now, elapsed, work, number)


@compiled
def _land(state: Floats, cpu: Floats, uploads: Floats, until: float, delays: Floats, first: int) -> None:
    while state[UPLOADING] and uploads[0, 0] <= until:
        _join(state, cpu, uploads[0, 0], uploads[0, 2], uploads[0, 1], delays, first)
        _pop(uploads, 0, int(state[UPLOADING]))
        state[UPLOADING] -= 1


@compiled
def settle(state: Floats, heaps: Floats, until: float, delays: Floats, first: int) -> None:
    """Runs a station on to `until`, before which no more tasks arise."""
    cpu = heaps[0]
    _land(state, cpu, heaps[1], until, delays, first)
    while state[RUNNING] and state[ORIGIN] + _due(state, cpu, 0) < until:
        _finish_first(state, cpu, 0, delays, first)
    if until == math.inf:
        state[HELD] = 0


@compiled
def serve(
    state: Floats, heaps: Floats, channels: int, rows: Ints, round_: Ints, arrival: Floats, upload: Floats,
    work: Floats, number: int, waits: Floats, delays: Floats, first: int,
) -> None:  # fmt: skip
    """Takes one station's offloaded `rows` of a block, whose first task is `number`.

    `heaps` are the CPU's, the uploads' and the channels'. Task n's edge delay goes to `delays[n - first]`.
    """
    cpu, uploads, held = heaps[0], heaps[1], heaps[2]
    current = round_[rows[0]]
    for row in rows:
        if round_[row] != current:
            settle(state, heaps, math.inf, delays, first)
            current = round_[row]
        now = arrival[row]
        if state[UPLOADING]:
            _land(state, cpu, uploads, now, delays, first)
        start = _start_upload(state, held, 0, channels, now, upload[row]) if channels else now
        waits[row] = start - now
        if start + upload[row] == now:
            _join(state, cpu, now, work[row], float(number + row), delays, first)
        else:
            _push(uploads, 0, int(state[UPLOADING]), start + upload[row], float(number + row), work[row])
            state[UPLOADING] += 1


@compiled
def _takes(terms: Floats, cell: int, theta: float, tie: float) -> bool:
    tied = (theta >= terms[cell, LOW]) & (tie < terms[cell, CHANCE])
    taken: bool = (theta > terms[cell, HIGH]) | tied
    return taken


@compiled
def decide(
    terms: Floats, programs: int, station: Ints, program: Ints, arrival: Floats, theta: Floats, tie: Floats,
    price: Floats, offloaded: Bools,
) -> None:  # fmt: skip
    """Fills in the price that each task sees, and its decision. `terms` has a row a station and program."""
    for row in range(len(station)):
        cell = station[row] * programs + program[row]
        offered = arrival[row] >= terms[cell, READY]
        price[row] = terms[cell, PRICE] if offered else math.nan
        offloaded[row] = offered & _takes(terms, cell, theta[row], tie[row])


@compiled
def schedule(times: Floats, tree: Ints, who: int, when: float) -> None:
    """Sets a player's next time in a tournament tree whose root is the earliest, the lowest on a tie."""
    times[who] = when
    node = (len(times) + who) >> 1
    while node:
        left, right = tree[2 * node], tree[2 * node + 1]
        tree[node] = right if times[right] < times[left] else left
        node >>= 1


@compiled
def circulate(
    states: Floats, heaps: Floats, bases: Ints, channels: int, home: Ints, terms: Floats, duration: float,
    times: Floats, tree: Ints, supply: Floats, used: Ints, flight: Floats,
    out: Floats, number: int, delays: Floats, owners: Ints, first: int,
) -> int:  # fmt: skip
    """Runs a closed stream until a device's `supply` of tasks is used up, `out` is full, or it ends.

    The players are the devices, then the CPUs. A device's row of `flight` holds the number (-1 if none) and
    work of the task that it is uploading, and its next think time. Each task that arises takes a column of
    `out`: its device, slot of the supply, arrival, price, wait and decision. Returns how many did.
    """
    devices, count, programs = len(home), 0, len(terms) // len(states)
    cpu, held = heaps[0], heaps[1]
    while times[tree[1]] < math.inf:
        who, now = tree[1], times[tree[1]]
        station = home[who] if who < devices else who - devices
        state, base = states[station], bases[station]
        if who < devices and flight[who, 0] < 0:
            if now >= duration:
                schedule(times, tree, who, math.inf)
                continue
            slot = used[who]
            if slot + 1 == supply.shape[1] or count == out.shape[1]:
                break
            task, row = supply[who, slot], number + count - first
            cell = station * programs + int(task[PROGRAM])
            offered = now >= terms[cell, READY]
            taken = offered and _takes(terms, cell, task[THETA], task[TIE])
            start = _start_upload(state, held, base, channels, now, task[UPLOAD]) if taken else now
            out[0, count], out[1, count], out[2, count] = who, slot, now
            out[3, count] = terms[cell, PRICE] if offered else math.nan
            out[4, count], out[5, count] = start - now, taken
            delays[row], owners[row] = UNFINISHED if taken else math.nan, who
            used[who], count = slot + 1, count + 1
            think = supply[who, slot + 1, THINK]
            if not taken:
                schedule(times, tree, who, now + task[LOCAL_TIME] + think)
                continue
            flight[who, 0], flight[who, 1], flight[who, 2] = first + row, task[WORK], think
            if start + task[UPLOAD] > now:
                schedule(times, tree, who, start + task[UPLOAD])
                continue
        elapsed = max(now - state[ORIGIN], state[ELAPSED])
        while state[RUNNING] and (_due(state, cpu, base) <= elapsed or who >= devices):
            owner = owners[_finish_first(state, cpu, base, delays, first)]
            schedule(times, tree, owner, now + flight[owner, 2])
            if who >= devices:
                break
        if who < devices:
            _admit(state, cpu, base, now, elapsed, flight[who, 1], flight[who, 0])
            flight[who, 0] = -1
            schedule(times, tree, who, math.inf)
        following = max(state[ORIGIN] + _due(state, cpu, base), now) if state[RUNNING] else math.inf
        schedule(times, tree, devices + station, following)
    return count
