"""The kernel's servers and timers. They do the arithmetic of `simpy.servers`, step for step."""

import math

from mecnet.arrays import Floats
from mecnet.compiled import called, inlined
from mecnet.engines.fast import state as s
from mecnet.engines.fast.heaps import pop, push, remove, shift
from mecnet.engines.fast.state import NONE, Core, HeapNode, JobRow, KernelState, ServerRow, Table
from mecnet.engines.order import REBASE, SLIVER, TICK
from mecnet.engines.paces import pace

_pace = inlined(pace)


@inlined
def wait(run: KernelState, nodes: Table[HeapNode], job: JobRow, until: float, order: int) -> None:
    """Makes a job wait until the time `until`. Among simultaneous events, its priority is `order` plus its
    task's number."""
    job.timed = True
    run.timers = push(nodes, run.timers, job.node + s.TIMER, until, order + job.number)


@inlined
def _pass_time(run: KernelState, server: ServerRow, elapsed: float) -> None:
    since, opens = server.elapsed, run.opens - server.origin
    if since < opens:
        server.early_busy += (min(elapsed, opens) - since) * server.share
        since = opens
    server.busy += max(min(elapsed, run.closes - server.origin) - since, 0.0) * server.share
    server.elapsed = elapsed


@inlined
def _catch_up(run: KernelState, server: ServerRow) -> None:
    elapsed = run.now - server.origin
    if not server.running:
        server.origin, server.elapsed, server.virtual = run.now, 0.0, 0.0
    elif elapsed > server.elapsed:
        server.virtual += (elapsed - server.elapsed) * server.speed / server.crowding
        _pass_time(run, server, elapsed)


@inlined
def count_busy(run: KernelState, server: ServerRow) -> None:
    """Brings a server's busy time up to date. It is for interfering uplinks, whose uploads are advanced by
    `engines.air` and not by the server."""
    if server.present:
        _pass_time(run, server, run.now - server.origin)
    else:
        server.origin, server.elapsed = run.now, 0.0


@inlined
def _expect(core: Core, number: int, wait: float) -> None:
    """Schedules the end of a server's next job for `wait` seconds after the server's last update."""
    server, now = core.servers[number], core.run[0].now
    server.finishes = server.elapsed + wait
    due = server.origin + server.finishes
    if due <= now:
        due = now + now * TICK if wait > 1e-9 * server.finishes else now
    set_due(core, number, due)


@inlined
def set_due(core: Core, number: int, due: float) -> None:
    """Sets the time at which a server's next job ends, and updates the tournament tree that finds the
    earliest server."""
    times, tree = core.times, core.tree
    times[number] = due
    node = (len(times) + number) >> 1
    while node:
        left, right = tree[2 * node], tree[2 * node + 1]
        tree[node] = right if times[right] < times[left] else left
        node >>= 1


@inlined
def _look_ahead(core: Core, number: int) -> None:
    server, wait = core.servers[number], math.inf
    if server.running:
        server.crowding, server.share = _pace(core.curves, server.curve, server.running)
        left = core.nodes[server.finishing].key - server.virtual
        wait = left * server.crowding / server.speed if left > 0 else 0.0
    _expect(core, number, wait)


@inlined
def _start(nodes: Table[HeapNode], server: ServerRow, job: JobRow) -> None:
    job.started = True
    server.running += 1
    server.finishing = push(
        nodes, server.finishing, job.node + s.QUEUED, server.virtual + job.left, job.number
    )


@called
def _stop(nodes: Table[HeapNode], server: ServerRow, job: JobRow) -> None:
    job.left, job.started = nodes[job.node + s.QUEUED].key - server.virtual, False
    server.running -= 1
    server.finishing = remove(nodes, server.finishing, job.node + s.QUEUED)
    if server.rule == s.RANKED:
        server.worst = remove(nodes, server.worst, job.node + s.STANDBY)


@called
def _queue(run: KernelState, nodes: Table[HeapNode], server: ServerRow, job: JobRow) -> None:
    job.started, rank = False, job.left if run.by_work_left else job.rank
    server.waiting = push(nodes, server.waiting, job.node + s.QUEUED, rank, job.turn)


@called
def _rebalance(run: KernelState, jobs: Table[JobRow], nodes: Table[HeapNode], server: ServerRow) -> None:
    while server.waiting != NONE:
        first = server.waiting
        if server.running >= server.concurrency:
            worst = jobs[nodes[server.worst].owner]
            point = nodes[worst.node + s.QUEUED].key
            sliver = SLIVER * point + 4 * TICK * run.now * server.speed
            to_beat = point - server.virtual - sliver if run.by_work_left else worst.rank
            if nodes[server.finishing].key - server.virtual <= sliver or nodes[first].key >= to_beat:
                return
            _stop(nodes, server, worst)
            _queue(run, nodes, server, worst)
        best = jobs[nodes[first].owner]
        server.waiting = remove(nodes, server.waiting, first)
        _start(nodes, server, best)
        rank = server.virtual + best.left if run.by_work_left else best.rank
        server.worst = push(nodes, server.worst, best.node + s.STANDBY, -rank, -best.turn)


@inlined
def _enter(
    run: KernelState, nodes: Table[HeapNode], server: ServerRow, number: int, job: JobRow, amount: float
) -> None:
    if server.virtual > REBASE * amount > 0:
        shift(nodes, server.finishing, -server.virtual)
        if run.by_work_left:
            shift(nodes, server.worst, server.virtual)
        server.origin, server.elapsed, server.virtual = run.now, 0.0, 0.0
    job.at, job.left, job.joined_origin, job.joined_elapsed = number, amount, server.origin, server.elapsed
    server.present += 1


@inlined
def join_inlined(core: Core, number: int, job: JobRow, amount: float) -> None:
    run, nodes, server = core.run[0], core.nodes, core.servers[number]
    _catch_up(run, server)
    _enter(run, nodes, server, number, job, amount)
    if server.rule == s.SHARED:
        _start(nodes, server, job)
    else:
        job.turn = run.turns = run.turns + 1
        _queue(run, nodes, server, job)
        _rebalance(run, core.jobs, nodes, server)
    _look_ahead(core, number)


@called
def join(core: Core, number: int, job: JobRow, amount: float) -> None:
    """Submits a job to a server. Unlike `join_inlined`, it is compiled as a function call, which keeps the
    code of rarely used callers small."""
    join_inlined(core, number, job, amount)


@called
def leave(core: Core, job: JobRow) -> None:
    """Takes a job out of its server before its end."""
    run, number, server = core.run[0], job.at, core.servers[job.at]
    _catch_up(run, server)
    server.present, job.at = server.present - 1, NONE
    if job.started:
        _stop(core.nodes, server, job)
        _rebalance(run, core.jobs, core.nodes, server)
    else:
        server.waiting = remove(core.nodes, server.waiting, job.node + s.QUEUED)
    _look_ahead(core, number)


@called
def set_speed(core: Core, number: int, speed: float) -> None:
    _catch_up(core.run[0], core.servers[number])
    core.servers[number].speed = speed
    _look_ahead(core, number)


@inlined
def finish_first(core: Core, rates: Floats, number: int) -> int:
    """Ends the job that is due at a server, and returns the job's index."""
    run, nodes, server = core.run[0], core.nodes, core.servers[number]
    if server.rule == s.DIVIDED:
        ended = server.finishing
        leave_band(core, rates, core.jobs[ended], server.finishes)
    else:
        first = nodes[server.finishing]
        ended = first.owner
        _pass_time(run, server, server.finishes)
        server.virtual = max(server.virtual, first.key)
        server.present, core.jobs[ended].at = server.present - 1, NONE
        if server.rule == s.SHARED:
            server.running -= 1
            server.finishing = pop(nodes, server.finishing)
        else:
            _stop(nodes, server, core.jobs[ended])
            _rebalance(run, core.jobs, nodes, server)
        _look_ahead(core, number)
    job = core.jobs[ended]
    job.spent = (server.origin - job.joined_origin) + (server.elapsed - job.joined_elapsed)
    return ended


# The functions below are for a band divided in frequency. Its server uses no heaps: `waiting` is the first
# job of a linked list of its uploads, and `finishing` is the job that will end first.


@inlined
def _rate(rates: Floats, sinr: float) -> float:
    if not rates.shape[1]:
        return math.log1p(sinr)
    step, beyond = 0, rates.shape[1]
    while beyond - step > 1:
        middle = (step + beyond) // 2
        step, beyond = (step, middle) if rates[0, middle] > sinr else (middle, beyond)
    return float(rates[1, step])


@called
def _send(run: KernelState, jobs: Table[JobRow], server: ServerRow, elapsed: float) -> None:
    if elapsed > server.elapsed:
        each = server.waiting
        while each != NONE:
            jobs[each].left -= (elapsed - server.elapsed) * jobs[each].pace
            each = jobs[each].next
        _pass_time(run, server, elapsed)


@called
def _divide(core: Core, rates: Floats, number: int) -> None:
    server, least, first = core.servers[number], math.inf, 0
    each = server.waiting
    while each != NONE:
        job, n = core.jobs[each], server.present
        job.pace = min(_rate(rates, n * job.sinr) / (n * _rate(rates, job.sinr)), 1.0)
        wait = job.left / job.pace
        if wait < least or (wait == least and job.number < first):
            least, first, server.finishing = wait, job.number, each
        each = job.next
    _expect(core, number, max(least, 0.0))


@called
def join_band(core: Core, rates: Floats, number: int, job: JobRow) -> None:
    run, server, slot = core.run[0], core.servers[number], core.nodes[job.node].owner
    if server.present:
        _send(run, core.jobs, server, run.now - server.origin)
        core.jobs[server.waiting].previous = slot
    else:
        server.origin, server.elapsed = run.now, 0.0
    _enter(run, core.nodes, server, number, job, job.band_time)
    job.next, job.previous, server.waiting = server.waiting, NONE, slot
    _divide(core, rates, number)


@called
def leave_band(core: Core, rates: Floats, job: JobRow, elapsed: float) -> None:
    number, server = job.at, core.servers[job.at]
    _send(core.run[0], core.jobs, server, elapsed)
    if job.previous == NONE:
        server.waiting = job.next
    else:
        core.jobs[job.previous].next = job.next
    if job.next != NONE:
        core.jobs[job.next].previous = job.previous
    server.present, job.at = server.present - 1, NONE
    _divide(core, rates, number)
