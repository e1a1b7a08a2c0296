"""The compiled form of uploads that interfere between cells, as in `simpy.interference`. The next end of an
upload in any cell is scheduled on the first uplink's server."""

import math

from mecnet.compiled import called, inlined
from mecnet.engines import air
from mecnet.engines.fast.servers import count_busy, set_due
from mecnet.engines.fast.state import DIVIDED, NONE, Core, JobRow, KernelState, Radio
from mecnet.engines.order import GAIN, TICK


@inlined
def lacks_gains(run: KernelState, row: int) -> bool:
    """Whether the kernel must return so that Python can work out how strongly each station receives the
    upload of the task in this row."""
    if run.interferes and not run.heard_from <= row < run.heard_to:
        run.subject = row
        return True
    return False


@inlined
def keep_gains(run: KernelState, radio: Radio, row: int, slot: int) -> None:
    for station in range(run.stations):
        radio.gains[slot, station] = radio.heard[row - run.heard_from, station]


@inlined
def _time_passed(run: KernelState) -> float:
    """Returns the seconds since any upload last started or ended, and restarts that count from now."""
    if run.now == run.air_then and run.on_air:
        return 0.0
    elapsed = max(run.now - run.air_then - run.air_ahead, 0.0)
    run.air_then, run.air_ahead = run.now, 0.0
    return elapsed


@called
def _changed(core: Core, radio: Radio, cell: int, change: int) -> None:
    """Adds `change` to a cell's number of uploads, works out all rates anew, and schedules the next upload to
    end."""
    run, due = core.run[0], math.inf
    band = core.servers[run.uplinks + cell]
    count_busy(run, band)
    band.present, run.on_air = band.present + change, run.on_air + change
    if run.on_air:
        run.air_first, run.air_wait = air.set_rates(
            radio.uploads, run.on_air, radio.cells, radio.rates, run.gap, band.rule == DIVIDED
        )
        due = run.now + (run.air_ahead + run.air_wait)
        if due <= run.now:
            first = core.jobs[int(radio.uploads[air.LINE, run.air_first])]
            due = run.now + run.now * TICK if run.air_wait > GAIN * first.band_time else run.now
    set_due(core, run.uplinks, due)


@called
def _stop(core: Core, radio: Radio, elapsed: float, place: int, complete: bool) -> int:
    """Removes the upload at index `place`, and records its lost time, energy and SINR. Returns its job's
    index."""
    run, slot = core.run[0], int(radio.uploads[air.LINE, place])
    job, divided = core.jobs[slot], core.servers[run.uplinks].rule == DIVIDED
    spent, on_air, left, job.sinr = air.stop(
        radio.uploads, run.on_air, radio.cells, radio.gains, divided, elapsed, place
    )
    alone = job.band_time * (1.0 if complete or left <= 0 else 1 - left / job.left)
    if abs(spent - alone) > GAIN * alone:
        job.channel_wait += spent - alone
    job.upload_energy, job.at = job.power * on_air, NONE
    _changed(core, radio, job.station, -1)
    return slot


@called
def join_air(core: Core, radio: Radio, job: JobRow) -> None:
    run = core.run[0]
    job.at, job.left = run.uplinks, air.start(
        radio.uploads, run.on_air, radio.cells, radio.gains, radio.rates, run.gap,
        core.servers[run.uplinks].rule == DIVIDED, _time_passed(run), job.station, core.nodes[job.node].owner,
        job.sinr, job.band_time,
    )  # fmt: skip
    _changed(core, radio, job.station, 1)


@inlined
def leave_air(core: Core, radio: Radio, job: JobRow) -> None:
    """Takes an unfinished upload off the air, and records its lost time, energy and SINR so far."""
    place = 0
    while radio.uploads[air.LINE, place] != core.nodes[job.node].owner:
        place += 1
    _stop(core, radio, _time_passed(core.run[0]), place, False)


@inlined
def finish_upload(core: Core, radio: Radio) -> int:
    """Ends the upload that is due, and returns its job's index in `core.jobs`."""
    run = core.run[0]
    run.air_then, run.air_ahead = run.now, (run.air_then - run.now) + (run.air_ahead + run.air_wait)
    return _stop(core, radio, run.air_wait, run.air_first, True)
