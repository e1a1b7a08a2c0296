"""The compiled form of transmitters, channels, uploads and downloads, as in `simpy.gates` and
`simpy.radio`."""

from mecnet.compiled import called, inlined
from mecnet.engines.fast import state as s
from mecnet.engines.fast.heaps import push, remove
from mecnet.engines.fast.interference import join_air, leave_air
from mecnet.engines.fast.servers import join, join_band, leave, leave_band, wait
from mecnet.engines.fast.state import NONE, Core, DeviceRow, JobRow, KernelState, Places, Radio, Table
from mecnet.engines.order import TASKS


@inlined
def _through(core: Core, radio: Radio, number: int, job: JobRow) -> bool:
    """Gives a job a free transmitter or channel and returns True, or queues the job and returns False.
    `number` says which device's transmitter or which station's channels."""
    run, gate = core.run[0], radio.gates[number]
    if gate.room:
        gate.room -= 1
        return True
    run.turns += 1
    job.gate, job.since = number, run.now
    gate.waiting = push(core.nodes, gate.waiting, job.node + s.QUEUED, 0.0, run.turns)
    return False


@called
def _leave_queue(core: Core, devices: Table[DeviceRow], radio: Radio, job: JobRow, granted: bool) -> None:
    run, gate = core.run[0], radio.gates[job.gate]
    gate.waiting = remove(core.nodes, gate.waiting, job.node + s.QUEUED)
    if job.gate >= run.first_channel:
        job.channel_wait += run.now - job.since
        job.has_channel = granted
    else:
        job.device_wait += run.now - job.since
        job.has_transmitter = granted
        if granted:
            devices[job.device].expected_end = run.now + job.span
        else:
            devices[job.device].transmitter_free -= job.span
    job.gate = NONE


@called
def _open(core: Core, devices: Table[DeviceRow], radio: Radio, number: int) -> None:
    run, gate = core.run[0], radio.gates[number]
    if gate.waiting == NONE:
        gate.room += 1
    else:
        successor = core.jobs[core.nodes[gate.waiting].owner]
        _leave_queue(core, devices, radio, successor, True)
        wait(run, core.nodes, successor, run.now, TASKS)


@called
def _release_gates(core: Core, devices: Table[DeviceRow], radio: Radio, job: JobRow) -> None:
    run = core.run[0]
    if job.has_transmitter:
        devices[job.device].transmitter_free += run.now - devices[job.device].expected_end
        _open(core, devices, radio, job.device)
    if job.has_channel:
        _open(core, devices, radio, run.first_channel + job.station)
    job.has_transmitter = job.has_channel = False


@inlined
def transmitter_wait(run: KernelState, device: DeviceRow) -> float:
    if not run.access_delay:
        return max(device.transmitter_free - run.now, 0.0)
    asks, coming = run.now + run.access_delay, device.coming
    return max(device.transmitter_free + coming - asks, min(device.coming_end - asks, coming), 0.0)


@inlined
def _span(places: Places, job: JobRow, start: float) -> float:
    span = job.band_time * places.sites[job.station].uplink_stretch
    return max(min(span, job.arrival + places.programs[job.program].patience - start), 0.0)


@called
def _announce(core: Core, places: Places, job: JobRow) -> None:
    run, device = core.run[0], places.devices[job.device]
    start = run.now + run.access_delay + transmitter_wait(run, device)
    job.span = _span(places, job, start)
    device.coming, device.coming_end = device.coming + job.span, start + job.span


@inlined
def _withdraw(run: KernelState, devices: Table[DeviceRow], job: JobRow) -> None:
    if job.stage == s.TRANSMITTER and run.queues and run.access_delay and job.upload_time > job.band_time:
        devices[job.device].coming -= job.span


@called
def _take_gates(core: Core, places: Places, radio: Radio, job: JobRow) -> bool:
    run = core.run[0]
    _withdraw(run, places.devices, job)
    if job.stage == s.TRANSMITTER and run.queues:
        device, idle = places.devices[job.device], radio.gates[job.device].room > 0
        start = run.now if idle else max(run.now, device.transmitter_free)
        job.span = _span(places, job, start)
        device.transmitter_free, job.stage = start + job.span, s.CHANNEL
        if not _through(core, radio, job.device, job):
            return False
        device.expected_end, job.has_transmitter = run.now + job.span, True
    job.stage = s.UPLOAD
    if run.channels:
        job.has_channel = _through(core, radio, run.first_channel + job.station, job)
        return job.has_channel
    return True


@inlined
def _on_air(run: KernelState, core: Core, job: JobRow, spent: float, alone: float) -> None:
    """Records the energy of an upload on a shared band, and adds the time lost to other uploads to its
    `channel_wait`."""
    divided = core.servers[run.uplinks].rule == s.DIVIDED
    job.channel_wait += max(spent - alone, 0.0)
    job.upload_energy = job.power * (spent if divided else alone)


@inlined
def upload(core: Core, places: Places, radio: Radio, job: JobRow) -> bool:
    run = core.run[0]
    if job.stage == s.ACCESS:
        job.stage = s.TRANSMITTER
        if run.access_delay and job.upload_time > job.band_time:
            if run.queues:
                _announce(core, places, job)
            wait(run, core.nodes, job, run.now + run.access_delay, TASKS)
            return False
    gated = run.queues | run.channels
    if gated and job.stage < s.UPLOAD and not _take_gates(core, places, radio, job):
        return False
    if job.stage <= s.UPLOAD and run.measured_link and run.now > job.arrival:
        job.stage, run.paused = s.MEASURED, core.nodes[job.node].owner
        return False
    if job.stage < s.UPLOADED and job.band_time:
        job.since, job.stage = run.now, s.UPLOADED
        if run.uplinks == NONE:
            wait(run, core.nodes, job, run.now + job.band_time, TASKS)
        elif run.interferes:
            join_air(core, radio, job)
        elif core.servers[run.uplinks].rule == s.DIVIDED:
            join_band(core, radio.rates, run.uplinks + job.station, job)
        else:
            join(core, run.uplinks + job.station, job, job.band_time)
        return False
    if run.uplinks == NONE or not job.band_time:
        job.upload_energy = job.power * job.band_time
    elif not run.interferes:
        _on_air(run, core, job, job.spent, job.band_time)
    if gated:
        _release_gates(core, places.devices, radio, job)
    job.stage = s.FORWARD
    return True


@called
def abandon_upload(core: Core, devices: Table[DeviceRow], radio: Radio, job: JobRow) -> None:
    run = core.run[0]
    _withdraw(run, devices, job)
    if job.gate != NONE:
        _leave_queue(core, devices, radio, job, False)
    elif job.at != NONE and run.interferes:
        leave_air(core, radio, job)
    elif job.at != NONE:
        if core.servers[job.at].rule == s.DIVIDED:
            leave_band(core, radio.rates, job, run.now - core.servers[job.at].origin)
        else:
            leave(core, job)
        _on_air(run, core, job, run.now - job.since, job.band_time - job.left)
    elif job.stage == s.UPLOADED:
        job.upload_energy = job.power * (run.now - job.since)
    _release_gates(core, devices, radio, job)


@inlined
def download(core: Core, job: JobRow) -> bool:
    run = core.run[0]
    if job.stage <= s.DOWNLOAD and job.download_time:
        if run.downlinks == NONE:
            job.stage = s.DELIVER
            wait(run, core.nodes, job, run.now + job.download_time, TASKS)
        else:
            job.stage = s.DOWNLOADED
            join(core, run.downlinks + job.cell, job, job.download_time)
        return False
    if job.stage == s.DOWNLOADED:
        job.download_time = job.spent
    job.stage = s.DELIVER
    return True
