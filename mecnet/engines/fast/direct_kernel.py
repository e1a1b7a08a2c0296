"""The compiled loops of `DirectPlane`: an offloaded task waits for its upload, and then shares its station's
CPU.

No station affects another and no decision depends on a station's CPU. So one pass decides a whole block of
tasks, and then each station is simulated separately.

The heaps here are arrays with a row for each task: a sort key, the task's number, and two values. Rows with
equal keys may leave a heap in any order, except where a station limits how many tasks it serves at once.
There the order of joining decides which tasks wait, so the task number breaks ties. numba compiles `serve`
separately for that case, in which its queue `line` is not None.
"""

import math

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined
from mecnet.engines.order import REBASE
from mecnet.engines.paces import CONCURRENCY, pace
from mecnet.model.records import NOWHERE

PRICE, LOW, HIGH, CHANCE = range(4)
SPEED, BUSY, EARLY_BUSY, ORIGIN, ELAPSED, VIRTUAL, RUNNING, WAITING, UPLOADING, STATE = range(10)
PACES = 32
# While a CPU has no more tasks than this, they are kept in a sorted list, which is quicker than a heap.
_FEW = 24
# Indices are cast to this unsigned type, so that numba leaves out its test for a negative index.
_Row = np.uint64
_curve_at = inlined(pace)


@inlined
def _advised(offer: Floats, theta: float, tie: float) -> bool:
    return bool((theta > offer[HIGH]) | ((theta >= offer[LOW]) & (tie < offer[CHANCE])))


@compiled
def queue_up(
    terms: Floats, start: int, stop: int, station: Ints, program: Ints, theta: Floats, tie: Floats,
    upload_time: Floats, device: Ints, arrival: Floats, work: Floats, local_time: Floats, free: Floats,
    device_wait: Floats, choices: Floats,
) -> None:  # fmt: skip
    """Simulates the queues at the devices for the tasks from row `start` up to `stop`.

    Each task's θ is adjusted for its device's backlog. Its `device_wait` is then its queueing delay at the
    transmitter if it offloads, and otherwise at the CPU. `free` has the times at which each device's CPU and
    transmitter become idle, which are known in advance because no band is shared and no task is dropped.
    `choices` is scratch space: both outcomes are computed and one is indexed, which is quicker than a branch.
    """
    for number in range(start, stop):
        row = _Row(number)
        ready, now, covered = free[_Row(device[row])], arrival[row], upload_time[row] < math.inf
        for_cpu, for_transmitter = max(ready[0] - now, 0.0), max(ready[1] - now, 0.0)
        if covered and work[row]:
            theta[row] += (for_cpu - for_transmitter) / work[row]
        sent = _Row(covered & _advised(terms[_Row(station[row]), _Row(program[row])], theta[row], tie[row]))
        choices[0, 0] = for_cpu
        choices[0, 1] = now + for_cpu + local_time[row] if local_time[row] else ready[0]
        choices[1, 0], choices[1, 1] = for_transmitter, max(ready[1], now) + upload_time[row]
        device_wait[row], ready[sent] = choices[sent, 0], choices[sent, 1]


@compiled
def decide(
    terms: Floats, start: int, stop: int, station: Ints, program: Ints, theta: Floats, tie: Floats,
    upload_time: Floats, price: Floats, sent: Ints, server: Ints, hit: Ints, chosen: Ints, count: int,
) -> int:  # fmt: skip
    """Decides whether each task from row `start` up to `stop` offloads. Those that do are appended to
    `chosen`, which has `count` entries, and the new count is returned."""
    for number in range(start, stop):
        row = _Row(number)
        home, covered = station[row], upload_time[row] < math.inf
        offer = terms[_Row(home), _Row(program[row])]
        taken = covered & _advised(offer, theta[row], tie[row])
        price[row] = offered = offer[PRICE] if covered else math.nan
        # A condition here would become a branch, which cannot be predicted.
        sent[row], server[row], hit[row] = taken, NOWHERE + (home - NOWHERE) * taken, not math.isnan(offered)
        chosen[_Row(count)] = number
        count += taken
    return count


@compiled
def upload_energies(sent: Ints, power: Floats, band_time: Floats, out: Floats) -> None:
    """Writes each task's upload energy to `out`, several times as quickly as `np.where`."""
    for row in range(len(sent)):
        joules = power[row] * band_time[row]
        out[row] = joules if sent[row] else 0.0


@compiled
def sort_by_station(station: Ints, rows: Ints, ends: Ints, ordered: Ints) -> None:
    """Sorts the task indices `rows` by station into `ordered`, stably. `ends` must be all zeros, with one
    more entry than there are stations. Afterwards, `ends[s]` is the index in `ordered` just past station s's
    tasks."""
    for row in rows:
        ends[_Row(station[_Row(row)] + 1)] += 1
    for number in range(1, len(ends)):
        ends[number] += ends[number - 1]
    for row in rows:
        place = _Row(station[_Row(row)])
        ordered[_Row(ends[place])] = row
        ends[place] += 1


@inlined
def _move(heap: Floats, to: int, source: int) -> None:
    a, b = heap[_Row(to)], heap[_Row(source)]
    a[0], a[1], a[2], a[3] = b[0], b[1], b[2], b[3]


@inlined
def _before(key: float, number: float, row: Floats, numbered: bool) -> bool:
    """Whether an entry with this key and number sorts before a heap's `row`. If `numbered`, the lower number
    wins a tie."""
    return bool((key < row[0]) | (numbered & (key == row[0]) & (number < row[1])))


@inlined
def _push(
    heap: Floats, hole: int, top: int, key: float, number: float, one: float, other: float, numbered: bool
) -> None:
    """Inserts the row (key, number, one, other) into a priority queue, starting at the free index `hole` and
    moving it forward to its place. The queue is a binary heap if `top` is negative, and otherwise a sorted
    list that begins at index `top`."""
    while hole > max(top, 0):
        parent = (hole - 1) >> 1 if top < 0 else hole - 1
        if not _before(key, number, heap[_Row(parent)], numbered):
            break
        _move(heap, hole, parent)
        hole = parent
    entry = heap[_Row(hole)]
    entry[0], entry[1], entry[2], entry[3] = key, number, one, other


@inlined
def _pop(heap: Floats, last: int, numbered: bool) -> None:
    """Removes the smallest row of a binary heap whose final row has the index `last`. The gap is moved down
    to a leaf, and the final row is inserted from there."""
    hole, child = 0, 1
    while child < last:
        right = heap[_Row(child + 1)]
        child += _before(right[0], right[1], heap[_Row(child)], numbered)
        _move(heap, hole, child)
        hole, child = child, 2 * child + 1
    if hole < last:
        entry = heap[_Row(last)]
        _push(heap, hole, -1, entry[0], entry[1], entry[2], entry[3], numbered)


@inlined
def _to_front(heap: Floats, top: int, count: int) -> None:
    """Moves the `count` rows that begin at index `top` to the front of their array, where sorted rows are a
    valid heap. It does nothing if `top` is 0 or less."""
    for row in range(count if top > 0 else 0):
        _move(heap, row, top + row)


@inlined
def _start(
    cpu: Floats, top: int, running: int, point: float, number: float, joined: float, sending: float
) -> int:
    """Adds a task to the priority queue `cpu`, which holds `running` tasks, keyed by its virtual finishing
    time `point`.

    A short queue is kept as a sorted list that begins at index `top`, and a long one as a heap, for which
    `top` is -1. Returns the new `top`.
    """
    if running >= _FEW:
        _to_front(cpu, top, running)
    top = 0 if not running else -1 if running >= _FEW else top
    _push(cpu, max(top, 0) + running, top, point, number, joined, sending, False)
    return top


@inlined
def _pace(curve: Floats, running: int, speed: float) -> tuple[float, float, float]:
    """Returns a task's seconds per cycle and cycles per second, and the share of the CPU that is busy."""
    crowding, share = _curve_at(curve, 0, running)
    return crowding * (1 / speed), speed / crowding, share


@compiled
def serve(
    state: Floats, curve: Floats, cpu: Floats, uploads: Floats, line: Floats | None, rows: Ints, round_: Ints,
    arrival: Floats, upload: Floats, work: Floats, first: int, until: float, opens: float, closes: float,
    edge_delay: Floats, delay: Floats, late: Floats, lates: int, paces: Floats,
) -> int:  # fmt: skip
    """Simulates one station's uploads and processor-sharing CPU up to the time `until`, and writes each
    finished task's `edge_delay` and `delay`.

    `rows` selects the station's tasks from a block whose first task has the number `first`. `line` queues the
    tasks that wait under a limit on concurrency. A task from an earlier block has no row in this one, so its
    number and delays are appended to `late`, which has `lates` rows; the new count is returned. `paces` is
    scratch space that caches `_pace`, since a division at every event would be slow.
    """
    speed, busy, early_busy, origin = state[SPEED], state[BUSY], state[EARLY_BUSY], state[ORIGIN]
    elapsed, virtual, limited = state[ELAPSED], state[VIRTUAL], line is not None
    running, uploading, ahead, behind = int(state[RUNNING]), int(state[UPLOADING]), 0, int(state[WAITING])
    for present in range(PACES):
        paces[present, 0], paces[present, 1], paces[present, 2] = _pace(curve, present, speed)
    top, place, current = -1, 0, round_[rows[0]] if len(rows) else 0
    while True:
        # Find the next task to join the CPU, and the time `now` at which it does. If there is none, `joins`
        # is false and `now` is the time up to which the CPU may be simulated.
        row, joins = rows[_Row(place)] if place < len(rows) else -1, True
        arises = row >= 0 and round_[_Row(row)] == current
        now = arrival[_Row(row)] if arises else until if row < 0 else math.inf
        number = amount = sending = 0.0
        if uploading and uploads[0, 0] <= now:
            now, number, amount, sending = uploads[0, 0], uploads[0, 1], uploads[0, 2], uploads[0, 3]
            uploading -= 1
            _pop(uploads, uploading, limited)
        elif arises:
            number, amount, sending, place = float(first + row), work[_Row(row)], upload[_Row(row)], place + 1
            if now + sending > now:
                _push(uploads, uploading, -1, now + sending, number, amount, sending, limited)
                uploading += 1
                continue
        else:
            joins = False
        reach = max(now - origin, elapsed)
        while running:
            head = cpu[_Row(max(top, 0))]
            if running < PACES:
                known = paces[_Row(running)]
                cycle, rate, share = known[0], known[1], known[2]
            else:
                cycle, rate, share = _pace(curve, running, speed)
            due = elapsed + max(head[0] - virtual, 0.0) * cycle
            if due > reach and not joins:
                break
            since, end = elapsed, min(due, reach)
            if since < opens - origin:
                early_busy, since = early_busy + (min(end, opens - origin) - since) * share, opens - origin
            busy += max(min(end, closes - origin) - since, 0.0) * share
            if due > reach:
                virtual, elapsed = virtual + (reach - elapsed) * rate, reach
                break
            virtual, elapsed, spent = max(virtual, head[0]), due, due - head[2]
            ended = int(head[1]) - first
            if ended >= 0:
                edge_delay[_Row(ended)], delay[_Row(ended)] = spent, head[3] + spent
            else:
                late[lates, 0], late[lates, 1], late[lates, 2] = head[1], spent, head[3] + spent
                lates += 1
            running -= 1
            if top < 0:
                _pop(cpu, running, False)
            else:
                top += 1
            if line is not None and ahead < behind:
                next_ = line[_Row(ahead)]
                top = _start(cpu, top, running, virtual + next_[0], next_[1], next_[2] - origin, next_[3])
                running, ahead = running + 1, ahead + 1
        if joins:
            if not running or virtual > REBASE * amount > 0:
                for task in range(max(top, 0), max(top, 0) + running):
                    cpu[task, 0] -= virtual
                    cpu[task, 2] -= elapsed
                origin, elapsed, virtual = now, 0.0, 0.0
            if line is not None and running >= curve[CONCURRENCY]:
                last, behind = line[_Row(behind)], behind + 1
                last[0], last[1], last[2], last[3] = amount, number, now, sending
            else:
                top = _start(cpu, top, running, virtual + amount, number, elapsed, sending)
                running += 1
        elif row < 0:
            break
        else:
            current = round_[row]
    _to_front(cpu, top, running)
    if line is not None:
        _to_front(line, ahead, behind - ahead)
    state[BUSY], state[EARLY_BUSY] = busy, early_busy
    state[ORIGIN], state[ELAPSED], state[VIRTUAL] = origin, elapsed, virtual
    state[RUNNING], state[WAITING], state[UPLOADING] = running, behind - ahead, uploading
    return lates
