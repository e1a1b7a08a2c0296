"""The kernel's main loop: it takes the next event, advances that event's task, and records each task that
ends."""

import math
from collections import namedtuple
from dataclasses import fields
from typing import Any

from mecnet.compiled import called, compiled, inlined
from mecnet.engines.fast import state as s
from mecnet.engines.fast.heaps import pop, push
from mecnet.engines.fast.interference import finish_upload, keep_gains, lacks_gains
from mecnet.engines.fast.network import share_out
from mecnet.engines.fast.path import arise, expire, fail, proceed
from mecnet.engines.fast.servers import finish_first, join, set_speed
from mecnet.engines.fast.state import (
    NONE,
    Core,
    HeapNode,
    JobRow,
    KernelState,
    Loop,
    Places,
    Radio,
    RouteTables,
    Signals,
    Table,
)
from mecnet.engines.order import ARRIVALS, SPLIT
from mecnet.engines.presence import next_presence
from mecnet.model.records import OUTCOME_TYPES, PENDING
from mecnet.workload.tasks import Tasks

_tuple: Any = namedtuple
Drawn = _tuple("Drawn", [column.name for column in fields(Tasks)], module=__name__)
Written = _tuple("Written", [*OUTCOME_TYPES, "late"], module=__name__)
"""The arrays to which the kernel writes outcomes. Each has a row for every task of the present block, and
then rows for tasks of earlier blocks that end during this one. `late` has the numbers of those earlier
tasks."""

# The most rows that one event can add to the table of logged messages, of requests and misses, or of load
# reports. The kernel returns `FULL` when any of them has fewer rows free.
ROOM = 8
_next_presence = inlined(next_presence)


@inlined
def _read(tasks: Any, row: int, job: JobRow) -> None:
    job.station, job.device, job.program = tasks.station[row], tasks.device[row], tasks.program[row]
    job.workload, job.theta, job.tie = tasks.workload[row], tasks.theta[row], tasks.tie[row]
    job.local_time, job.local_energy = tasks.local_time[row], tasks.local_energy[row]
    job.upload_time, job.download_time = tasks.upload_time[row], tasks.download_time[row]
    job.input, job.output, job.link_offset = tasks.input[row], tasks.output[row], tasks.link_offset[row]
    job.power, job.sinr, job.band_time = tasks.power[row], tasks.snr[row], tasks.band_time[row]
    job.overhead = job.device_wait = job.channel_wait = job.transfer_time = job.way_there = 0.0
    job.upload_energy = job.compute_energy = job.wasted_from = job.wasted_until = 0.0
    job.edge_delay, job.sent, job.hit = math.nan, False, False


@inlined
def _write(run: KernelState, out: Any, job: JobRow) -> None:
    row = job.number - run.first
    if row < 0:
        row, out.late[run.late] = run.rows + run.late, job.number
        run.late += 1
    out.arrival[row], out.theta[row], out.sinr[row] = job.arrival, job.theta, job.sinr
    out.upload_time[row], out.download_time[row] = job.upload_time, job.download_time
    out.status[row] = job.status
    out.sent[row] = job.sent
    out.server[row] = job.server
    out.price[row] = job.price
    out.overhead[row] = job.overhead
    out.device_wait[row] = job.device_wait
    out.channel_wait[row] = job.channel_wait
    out.hit[row] = job.hit
    out.transfer_time[row], out.way_there[row] = job.transfer_time, job.way_there
    out.wasted_from[row], out.wasted_until[row] = job.wasted_from, job.wasted_until
    out.edge_delay[row], out.delay[row] = job.edge_delay, job.delay
    out.upload_energy[row], out.compute_energy[row] = job.upload_energy, job.compute_energy


@inlined
def _take_job(run: KernelState, jobs: Table[JobRow]) -> int:
    taken, run.free = run.free, jobs[run.free].next
    return taken


@inlined
def _wake_at(run: KernelState, nodes: Table[HeapNode], loop: Loop, device: int, wake: float) -> None:
    """Sets the timer that ends a device's think time, its pause between tasks in a closed stream. Until then
    the device counts as a task in progress."""
    if wake < run.duration:
        loop.wake[device] = wake
        run.in_flight += 1
        run.timers = push(nodes, run.timers, device, wake, ARRIVALS + device)


@inlined
def _rest(core: Core, places: Places, loop: Loop, device: int, free: float) -> None:
    wake = _next_presence(loop.first, loop.start, loop.end, device, free) + places.devices[device].think
    _wake_at(core.run[0], core.nodes, loop, device, wake)


@inlined
def _wake(core: Core, places: Places, loop: Loop, device: int) -> int:
    """Ends a device's think time in a closed stream. Returns the row of `Supply.tasks` that holds the
    device's new task, or NONE if the device is absent now."""
    run = core.run[0]
    run.in_flight -= 1
    loop.wake[device], places.devices[device].think = math.inf, loop.think[device, loop.thought[device]]
    loop.thought[device] += 1
    if _next_presence(loop.first, loop.start, loop.end, device, run.now) > run.now:
        _rest(core, places, loop, device, run.now)
        return NONE
    loop.rows[run.row] = device * run.depth + loop.used[device]
    loop.used[device] += 1
    return int(loop.rows[run.row])


@called
def _obey(core: Core, network: RouteTables, loop: Loop) -> None:
    run = core.run[0]
    if run.command == s.SET_SPEED:
        set_speed(core, run.subject, run.argument)
    elif run.command == s.FAIL:
        fail(core, run.subject)
    elif run.command == s.START_LOOP:
        for device in range(len(loop.wake)):
            _wake_at(run, core.nodes, loop, device, loop.wake[device])
    else:
        job = core.jobs[_take_job(run, core.jobs)]
        job.number, job.stage, job.station = -1, s.PROGRAM_FETCHED, run.subject
        job.route = network.first[run.stations] + run.subject
        network.routes[job.route].carried += run.argument
        join(core, run.first_route + job.route, job, run.argument)
        share_out(core, network, job.route)
    run.command = s.NOTHING


@inlined
def _next_arrival(run: KernelState, places: Places, tasks: Any) -> float:
    """Returns when the next task arises. A round begins, at time 0, only once the previous round has
    ended."""
    if run.closed or run.row == run.rows:
        return math.inf
    if run.rounds and tasks.round[run.row] != run.round:
        if run.in_flight:
            return math.inf
        run.round, run.now = tasks.round[run.row], 0.0
        for device in range(len(places.devices) * run.queues):
            places.devices[device].cpu_free = places.devices[device].transmitter_free = 0.0
    return float(tasks.arrival[run.row])


@compiled
def advance(
    core: Core, places: Places, radio: Radio, signals: Signals, network: RouteTables, loop: Loop, tasks: Any,
    out: Any, control: float,
) -> int:  # fmt: skip
    """Advances the tasks up to the time `control` of the stations' next event, or until Python is needed.
    Returns the reason for stopping, such as `state.CONTROL`. If `run.command` is set, it carries out only
    that command."""
    run, jobs, nodes = core.run[0], core.jobs, core.nodes
    if run.command != s.NOTHING:
        _obey(core, network, loop)
        return s.FINISHED
    moved, run.paused, run.reason = run.paused, NONE, NONE
    while True:
        if moved == NONE:
            if run.row == run.rows and (
                run.until == s.AT_LAST_ARRIVAL or (run.until == s.AT_LAST_END and not run.in_flight)
            ):
                return s.FINISHED
            if run.closed and run.until == s.AT_LAST_ARRIVAL and not run.in_flight:
                return s.FINISHED
            if (
                run.free == NONE
                or run.sightings + ROOM > len(places.sightings)
                or run.reports + ROOM > len(places.reports)
                or run.messages + ROOM > len(signals.messages)
            ):
                return s.FULL
            arrival, server, timer = _next_arrival(run, places, tasks), core.tree[1], run.timers
            alarm, row = math.inf if timer == NONE else nodes[timer].key, NONE
            due = core.times[server]
            if due <= min(arrival, alarm, control) and due < math.inf:
                run.now = due
                if run.interferes and server == run.uplinks:
                    moved = finish_upload(core, radio)
                else:
                    moved = finish_first(core, radio.rates, server)
            elif control <= min(arrival, alarm):
                return s.CONTROL
            elif arrival < alarm or (arrival == alarm and nodes[timer].order >= SPLIT):
                if lacks_gains(run, run.row):
                    return s.GAINS
                run.now, row = arrival, run.row
            else:
                run.now, order = alarm, nodes[timer].order
                woken = ARRIVALS <= order < SPLIT
                if woken and not (
                    loop.used[timer] < run.depth
                    and alarm < loop.expires[timer]
                    and loop.thought[timer] < loop.think.shape[1]
                ):
                    return s.SUPPLY
                if woken and lacks_gains(run, timer * run.depth + loop.used[timer]):
                    return s.GAINS
                run.timers, owner = pop(nodes, timer), nodes[timer].owner
                if woken:
                    row = _wake(core, places, loop, timer)
                elif timer == jobs[owner].node + s.TIMER:
                    moved, jobs[owner].timed = owner, False
                elif expire(core, places, radio, network, jobs[owner]):
                    moved = owner
            if row != NONE:
                moved = _take_job(run, jobs)
                job = jobs[moved]
                job.number, job.arrival, out.status[run.row] = run.first + run.row, run.now, PENDING
                run.row, run.in_flight = run.row + 1, run.in_flight + 1
                _read(tasks, row, job)
                if run.interferes:
                    keep_gains(run, radio, row, moved)
                arise(core, places, signals, network, job)
            if moved == NONE:
                continue
        job = jobs[moved]
        if job.stage == s.PROGRAM_FETCHED:
            share_out(core, network, job.route)
            job.next, run.free, run.reason, run.subject = run.free, moved, s.FETCHED, job.station
        elif proceed(core, places, radio, signals, network, job):
            _write(run, out, job)
            job.next, run.free, run.in_flight = run.free, moved, run.in_flight - 1
            if run.closed:
                _rest(core, places, loop, job.device, job.end)
        if run.reason != NONE or run.paused != NONE:
            return run.reason if run.reason != NONE else s.PAUSED
        moved = NONE
