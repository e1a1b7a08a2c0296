"""A device's side of the built-in control protocol, in compiled form as in `simpy.protocol`: the
announcements that it has heard, and its request to offload."""

import math

from mecnet.compiled import called, inlined
from mecnet.engines import losses
from mecnet.engines.fast import state as s
from mecnet.engines.fast.places import admit, sight
from mecnet.engines.fast.servers import wait
from mecnet.engines.fast.state import NONE, HeapNode, JobRow, KernelState, Places, Signals, Table
from mecnet.engines.order import TASKS
from mecnet.model.records import TURNED_AWAY

_chance, _last_due = inlined(losses.chance), inlined(losses.last_due)


@called
def note(run: KernelState, signals: Signals, event: int, station: int, job: JobRow) -> None:
    signals.counts[event] += 1
    if run.log:
        message = signals.messages[run.messages]
        message.time, message.station, message.event = run.now, station, event
        message.device, message.program = job.device, job.program
        run.messages += 1


@called
def heard(run: KernelState, places: Places, signals: Signals, station: int, device: int) -> int:
    """Returns the row of `places.offers` for the last of a station's announcements that a device received, or
    NONE."""
    number = (
        min(_last_due(run.now, run.period, run.latency), run.last_announcement) if run.period else 1 << 62
    )
    row = places.sites[station].announced if run.loss < 1 else NONE
    while row != NONE:
        change = signals.announcements[row]
        if change.delivered <= run.now and not change.silent:
            for repeat in range(number if run.period else change.since, change.since - 1, -1):
                if _chance(places.devices[device].key, repeat) >= run.loss:
                    places.sites[station].heard = repeat
                    return len(places.sites) + row
        number, row = min(number, change.since - 1), change.previous
    return NONE


@called
def heard_load(run: KernelState, places: Places, station: int, device: int) -> int:
    """Returns a station's load according to the latest report that a device has received, or 0 if it has
    received none. Call `heard` for the same station and device first, since this uses the announcement number
    that it stores."""
    site = places.sites[station]
    row = site.reported
    while row != NONE:
        report = places.reports[row]
        if run.period:
            known = report.sent <= site.heard * run.period
        else:
            luck = _chance(places.devices[device].key, losses.LOAD_REPORT + report.number)
            known = report.sent + run.latency <= run.now and luck >= run.loss
        if known:
            return report.load
        row = report.previous
    return 0


@inlined
def lost(run: KernelState, job: JobRow, number: int) -> bool:
    return bool(_chance(int(job.tie * losses.KEYS), number) < run.request_loss)


@called
def request(run: KernelState, nodes: Table[HeapNode], places: Places, signals: Signals, job: JobRow) -> bool:
    """Advances a job's request for admission to a station, with its retries. Returns False if the job must
    wait, and True once it has been admitted or turned away."""
    if job.stage == s.TIMED_OUT:
        note(run, signals, losses.TIMEOUTS, job.server, job)
        job.attempt += 1
        job.stage = s.ASK if job.attempt <= run.retries else s.ANSWERED
    if job.stage == s.ASK:
        job.since, job.stage = run.now, s.HEARD
        if job.attempt:
            note(run, signals, losses.RETRIES, job.server, job)
        note(run, signals, losses.REQUESTS, job.server, job)
        if run.latency:
            wait(run, nodes, job, run.now + run.latency, TASKS)
            return False
    if job.stage == s.HEARD:
        site = places.sites[job.server]
        if lost(run, job, job.attempt) or not (site.up and places.sites[job.station].up):
            note(run, signals, losses.REQUESTS_LOST, job.server, job)
            job.stage = s.TIMED_OUT
            wait(run, nodes, job, job.since + run.timeout, TASKS)
            return False
        sight(run, places, job.server, job, True)
        if not math.isnan(places.offers[job.server, job.program].price) and site.load < run.admission:
            admit(run, places, job)
        note(run, signals, losses.ACCEPTED if job.admitted else losses.REFUSALS, job.server, job)
        job.stage = s.ANSWERED
        if run.latency:
            wait(run, nodes, job, run.now + run.latency, TASKS)
            return False
    if job.admitted:
        job.overhead, job.stage = run.now - job.arrival, s.ACCESS
    else:
        job.status, job.stage = TURNED_AWAY, s.FALL_BACK
    return True
