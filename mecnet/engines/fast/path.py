"""A task from its decision to its end, as in `simpy.devices` and `simpy.cpu`."""

import math

from mecnet.compiled import called, inlined
from mecnet.deadlines import with_slack
from mecnet.engines.fast import state as s
from mecnet.engines.fast.deciders import choose, decide, learn, look
from mecnet.engines.fast.heaps import push, remove
from mecnet.engines.fast.network import hand_over, share_out, transfer
from mecnet.engines.fast.places import admit, release, sight
from mecnet.engines.fast.protocol import request
from mecnet.engines.fast.radio import abandon_upload, download, upload
from mecnet.engines.fast.servers import join_inlined, leave, wait
from mecnet.engines.fast.state import NONE, Core, JobRow, KernelState, Places, Radio, RouteTables, Signals
from mecnet.engines.order import DROPS, GRACE, SPLIT, TASKS
from mecnet.model.records import CLOUD, CUT_OFF, DROPPED, EDGE, LOCAL, NOWHERE
from mecnet.model.rules import LEARNING

_with_slack = inlined(with_slack)


@inlined
def arise(core: Core, places: Places, signals: Signals, network: RouteTables, job: JobRow) -> None:
    """Has a new task's device decide, and sets `job.stage` to the first step of the path that it chose."""
    run = core.run[0]
    job.stage, job.status, job.server, job.price = s.RUN_LOCALLY, LOCAL, NOWHERE, math.nan
    if job.upload_time + job.download_time == math.inf:
        return
    home_sheet = sheet = look(run, places, signals, job)
    job.hit = home_sheet != NONE
    if run.forwards:
        job.route = choose(core, places, signals, network, job, home_sheet)
        if job.route != NONE:
            job.server, sheet = network.routes[job.route].server, network.routes[job.route].sheet
    elif home_sheet != NONE and decide(
        run, places.devices[job.device], job, places.offers[home_sheet, job.program]
    ):
        job.server = job.station
    if places.sites[job.station].alert and home_sheet != NONE and job.server != job.station:
        job.probability = places.offers[home_sheet, job.program].probability
        sight(run, places, job.station, job, True)
    if job.server == NOWHERE:
        return
    offer = places.offers[sheet, job.program]
    job.price, job.delta, job.probability = offer.price, offer.delta, offer.probability
    job.sent, job.cell, job.attempt, job.stage = True, job.station, 0, s.ASK
    if not run.protocol or job.server == run.stations:
        admit(run, places, job)
        sight(run, places, job.server, job, True)
        job.stage = s.ACCESS
    patience = places.programs[job.program].patience
    if patience < math.inf:
        job.doomed = True
        run.timers = push(
            core.nodes, run.timers, job.node + s.DEADLINE, job.arrival + patience, DROPS + job.number
        )


@inlined
def _compute(core: Core, places: Places, job: JobRow) -> bool:
    run, site = core.run[0], places.sites[job.server]
    if job.stage <= s.COMPUTE:
        if site.outages + places.sites[job.station].outages != job.outages:
            job.status, job.stage = CUT_OFF, s.FALL_BACK
            return True
        if run.static and job.server < run.stations:
            job.stage = s.TAKE_PART
            wait(run, core.nodes, job, run.now, SPLIT)
        else:
            job.rank = (
                places.programs[job.program].rank + run.by_arrival * job.arrival + run.by_joining * run.now
            )
            job.stage, job.since = s.COMPUTED, run.now
            join_inlined(core, job.server, job, job.workload)
        return False
    if job.stage == s.TAKE_PART:
        cpu, job.since = core.servers[job.server], run.now
        job.spent, job.stage = job.workload * max(site.admissions / cpu.capacity, 1.0) / cpu.speed, s.COMPUTED
        wait(run, core.nodes, job, run.now + job.spent, TASKS)
        return False
    job.edge_delay, job.stage = job.spent, s.RETURN
    release(run, places, job, True)
    return True


@inlined
def _deliver(run: KernelState, places: Places, job: JobRow) -> None:
    job.status, job.end = CLOUD if job.server == run.stations else EDGE, run.now
    waits = job.overhead + job.device_wait + job.channel_wait
    job.delay = waits + (job.upload_time + job.transfer_time + job.edge_delay + job.download_time)
    places.sites[job.server].revenue += job.price * job.workload
    if run.rule == LEARNING and job.workload:
        learn(run, places.devices[job.device], job)


@called
def _give_up(run: KernelState, places: Places, job: JobRow) -> None:
    """Ends a failed offload: takes the task off its place's load, and records the time lost as overhead. The
    task then falls back to its device, or is dropped."""
    if job.admitted:
        release(run, places, job, False)
    lost = places.programs[job.program].patience if job.stage == s.DROP else run.now - job.arrival
    if not math.isnan(job.edge_delay):
        job.wasted_from = job.overhead + job.device_wait + job.channel_wait + job.upload_time + job.way_there
        job.wasted_until = job.wasted_from + job.edge_delay
    job.overhead, job.delay = max(lost - job.device_wait - job.channel_wait, 0.0), lost
    job.transfer_time = job.way_there = job.download_time = 0.0
    job.edge_delay = math.nan
    if job.stage == s.FALL_BACK:
        job.server, job.stage = NOWHERE, s.RUN_LOCALLY
    else:
        job.status, job.end = DROPPED, run.now


@inlined
def _run_locally(run: KernelState, places: Places, job: JobRow) -> None:
    patience, lost = places.programs[job.program].patience, run.now - job.arrival
    wait = max(places.devices[job.device].cpu_free - run.now, 0.0) if run.queues else 0.0
    ran, job.download_time = job.local_time, 0.0
    if lost + wait + ran <= _with_slack(patience, job.arrival):
        job.compute_energy, job.end = job.local_energy, run.now + wait + ran
        job.device_wait += wait
        job.delay = job.overhead + job.device_wait + job.channel_wait + ran
    else:
        wait = max(min(wait, patience - lost), 0.0)
        ran, job.end = max(patience - lost - wait, 0.0), max(job.arrival + patience, run.now)
        job.status, job.delay = DROPPED, patience
        job.compute_energy = job.local_energy * ran / job.local_time if ran else 0.0
        job.device_wait += wait
        job.overhead += ran
    if run.queues and ran:
        places.devices[job.device].cpu_free = job.end


@inlined
def proceed(
    core: Core, places: Places, radio: Radio, signals: Signals, network: RouteTables, job: JobRow
) -> bool:
    """Takes a task through the steps of its path, from `job.stage` on, until it must wait or has ended.
    Returns whether it has ended."""
    run = core.run[0]
    if job.stage < s.ACCESS and not request(run, core.nodes, places, signals, job):
        return False
    if job.stage < s.FORWARD and not upload(core, places, radio, job):
        return False
    if job.stage < s.COMPUTE and run.forwards and not transfer(core, network, job):
        return False
    if job.stage < s.RETURN and not _compute(core, places, job):
        return False
    if job.stage < s.HANDOVER and run.forwards and not transfer(core, network, job):
        return False
    if job.stage < s.DOWNLOAD and run.handover and not hand_over(core, job):
        return False
    if job.stage < s.DELIVER and not download(core, job):
        return False
    if job.stage == s.DELIVER:
        _deliver(run, places, job)
    elif job.stage < s.RUN_LOCALLY:
        _give_up(run, places, job)
    if job.stage == s.RUN_LOCALLY:
        _run_locally(run, places, job)
    if job.doomed:
        job.doomed, run.timers = False, remove(core.nodes, run.timers, job.node + s.DEADLINE)
    return True


@called
def expire(core: Core, places: Places, radio: Radio, network: RouteTables, job: JobRow) -> bool:
    """Handles a job's deadline, and returns whether the job is to be dropped. If so, the job is taken out of
    the timer, queue or server that it waits at.

    If the job's present wait ends within rounding error of the deadline, the job may still be in time. The
    deadline is then checked again once that wait has ended.
    """
    run, nodes = core.run[0], core.nodes
    due = nodes[job.node + s.TIMER].key if job.timed else math.inf if job.at == NONE else core.times[job.at]
    job.doomed = due <= job.arrival + _with_slack(places.programs[job.program].patience, job.arrival)
    if job.doomed:
        run.timers = push(nodes, run.timers, job.node + s.DEADLINE, due, GRACE + job.number)
        return False
    if job.timed:
        job.timed, run.timers = False, remove(nodes, run.timers, job.node + s.TIMER)
    if job.stage == s.COMPUTED:
        job.edge_delay = run.now - job.since
    if job.stage < s.FORWARD:
        abandon_upload(core, places.devices, radio, job)
    elif job.at != NONE:
        on_links = job.at >= run.first_route
        leave(core, job)
        if on_links:
            network.routes[job.route].carried -= job.left
            share_out(core, network, job.route)
    job.stage = s.DROP
    return True


@called
def fail(core: Core, station: int) -> None:
    """Cuts off every job at a station's CPU as an outage begins, so that each falls back to its device."""
    run, cpu = core.run[0], core.servers[station]
    while cpu.present:
        job = core.jobs[core.nodes[cpu.finishing if cpu.waiting == NONE else cpu.waiting].owner]
        leave(core, job)
        job.status, job.stage, job.edge_delay = CUT_OFF, s.FALL_BACK, run.now - job.since
        wait(run, core.nodes, job, run.now, TASKS)
