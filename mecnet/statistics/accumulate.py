"""The compiled loop that adds records to running sums, so that memory does not grow with a run.

A stream's statistics cover a window, from the warm-up to the duration. An offloaded task may straddle one of
its ends, so sums are kept in three layers: `INSIDE` the window, ending `LATE`, and arriving `EARLY`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled, inlined
from mecnet.emulation.records import DROPPED, EDGE, LOCAL, TURNED_AWAY
from mecnet.statistics import units as u
from mecnet.statistics.units import N, X, fold_unit

__all__ = ["N", "X"]

CLOUD = 5
INSIDE, LATE, EARLY, LAYERS = range(4)
(
    AT_TASKS, AT_OFFLOADED, AT_EDGE_DELAY, AT_FINISHED, AT_DELAY, AT_WAIT, AT_PAYMENT, AT_FALLBACK,
    AT_DROPPED, AT_PART, AT_STEP, SERIES,
) = range(12)  # fmt: skip
STAGES = ("overhead", "device_wait", "channel_wait", "upload", "transfer", "server", "download", "local")
_OVERHEAD, _DEVICE_WAIT, _CHANNEL_WAIT, _UPLOAD, _TRANSFER, _SERVER, _DOWNLOAD, _LOCAL, STAGED = range(9)
# By station: the work and the uploads offered in the window, each with its sum of squares; then the edge
# delay that lies past the duration, and that weighted by how far its task outlasts the warm-up.
WORK, WORK_SQUARES, UPLOAD, UPLOAD_SQUARES, PAST_END, PAST_WARMUP, LOADS = range(7)
# By device, for its CPU and its transmitter.
CPU, TRANSMITTER = range(2)
FREE_AT, USE, USE_SQUARES, USES, OVERLAPS, USAGE = range(6)

# A delay's histogram bin is its float's exponent and leading mantissa bits: 128 bins to an octave, from
# 2**-64 s up. An octave gets a page of bins only once a delay falls in it.
BINS = OCTAVES = 128
LOWEST_BIN, BIN_SHIFT = (1023 - 64) * BINS, 45


class Pages(NamedTuple):
    """Histograms of delay. `counts` is by page, section of the run and bin; `values` by page and bin."""

    page_of: NDArray[np.int32]
    keys: Ints  # How many pages are in use, then the key of each.
    counts: NDArray[np.uint32]
    values: Floats


class Sums(NamedTuple):
    """All that the loop adds to."""

    current: Floats  # By layer, group and sum.
    moments: Floats
    touched: Ints  # How many cells this round has touched, then those cells.
    statuses: Ints
    offloaders: Ints
    stages: Floats  # By layer, program, whether it ran remotely, and stage; the last entry counts tasks.
    series: Floats
    loads: Floats
    devices: Floats


class Terms(NamedTuple):
    """What the loop needs to know of a run. `late_after` is each program's deadline with its slack."""

    late_after: Floats
    cycles: Floats
    warmup: float
    end: float
    bins_a_second: float


class Block(NamedTuple):
    """The columns of `Records` that are measured."""

    round: Ints
    station: Ints
    server: Ints
    device: Ints
    program: Ints
    status: Ints
    sent: Ints
    arrival: Floats
    workload: Floats
    price: Floats
    local_time: Floats
    overhead: Floats
    device_wait: Floats
    channel_wait: Floats
    upload_time: Floats
    transfer_time: Floats
    edge_delay: Floats
    download_time: Floats
    delay: Floats
    upload_energy: Floats
    compute_energy: Floats
    local_energy: Floats


@inlined
def _bin(pages: Pages, histogram: int, section: int, value: float) -> None:
    bits = int(np.float64(value).view(np.int64))
    position = min(max((bits >> BIN_SHIFT) - LOWEST_BIN, 0), OCTAVES * BINS - 1)
    key, within = np.uint64(histogram * OCTAVES + (position >> 7)), np.uint64(position & (BINS - 1))
    if not pages.page_of[key]:
        pages.keys[0] += 1
        pages.page_of[key], pages.keys[pages.keys[0]] = pages.keys[0], key
    page = np.uint64(pages.page_of[key])
    pages.counts[page, np.uint64(section), within] += 1
    pages.values[page, within] += value


@inlined
def _occupy(series: Floats, time: float, sign: float) -> None:
    """A task joins or leaves the CPU, at a time counted in bins."""
    if time < len(series):
        at = series[np.uint64(max(time, 0.0))]
        at[AT_PART] += sign * (int(time) - time)
        at[AT_STEP] += sign


@inlined
def _use(usage: Floats, start: float, length: float, counted: bool) -> None:
    """A device's CPU or transmitter takes a task, which overlaps if an earlier one has not ended."""
    if counted and length > 0:
        usage[USE] += length
        usage[USE_SQUARES] += length * length
        usage[USES] += 1
        usage[OVERLAPS] += usage[FREE_AT] > start + 1e-6 * length
    usage[FREE_AT] = max(usage[FREE_AT], start + length)


@inlined
def _touch(sums: Sums, cell: int) -> None:
    own = sums.current[INSIDE, np.uint64(cell)]
    if not own[u.SEEN]:
        own[u.SEEN] = 1
        sums.touched[0] += 1
        sums.touched[sums.touched[0]] = cell


@compiled
def add_block(
    sums: Sums, pages: Pages, block: Block, start: int, stop: int, unit: int, cost: Floats, terms: Terms
) -> int:
    """Adds these rows, and returns the row that it stopped at: `stop`, unless it ran out of pages.

    `unit` numbers the replication's first unit. In rounds, each round is folded as it ends.
    """
    current, series, touched, warmup, end = sums.current, sums.series, sums.touched, terms.warmup, terms.end
    programs, stations, pace = len(terms.late_after), len(cost), terms.bins_a_second
    cells, whole = stations * programs, np.uint64(current.shape[1] - 1)
    first_station, last_section = cells + programs, pages.counts.shape[1] - 1
    # Indices are unsigned throughout, which spares each one numba's test for a negative.
    for number in range(start, stop):
        if pages.keys[0] + 2 >= len(pages.keys):
            return number
        row, section = np.uint64(number), (unit + block.round[np.uint64(number)]) & last_section
        station, program, status = block.station[row], block.program[row], block.status[row]
        arrival, work, delay = block.arrival[row], block.workload[row], block.delay[row]
        cell, finish, after = station * programs + program, arrival + delay, arrival >= warmup
        remote, dropped = (status == EDGE) | (status == CLOUD), status == DROPPED
        wait = block.device_wait[row] + block.channel_wait[row]
        at = series[np.uint64(min(int(arrival * pace), len(series) - 1))]
        layer = INSIDE
        if block.sent[row] and not (after and finish < end):
            layer = LATE if after else EARLY if warmup <= finish < end else LAYERS
        elif not after:
            layer = LAYERS
        _touch(sums, cell)
        sums.statuses[np.uint64(station), np.uint64(status)] += 1
        payment = block.price[row] * work if remote else 0.0
        if status == EDGE:
            server, edge_delay = block.server[row], block.edge_delay[row]
            served = server * programs + program
            if server != station:
                _touch(sums, served)
            place = current[INSIDE, np.uint64(first_station + server)]
            left = finish - block.download_time[row] - block.transfer_time[row] / 2
            place[u.PROFIT] += payment
            place[u.LAST_FINISH] = max(place[u.LAST_FINISH], left - warmup)
            if warmup <= left < end:
                place[u.DONE] += 1
                place[u.WORK_DONE] += work
            if pace:
                at[AT_OFFLOADED] += 1
                at[AT_EDGE_DELAY] += edge_delay
                at[AT_PAYMENT] += payment
                _occupy(series, (left - edge_delay) * pace, 1.0)
                _occupy(series, left * pace, -1.0)
                if after:
                    load = sums.loads[np.uint64(server)]
                    load[WORK] += work
                    load[WORK_SQUARES] += work * work
                    load[PAST_END] += min(max(left - end, 0.0), edge_delay)
                    load[PAST_WARMUP] += edge_delay * min(max(delay - warmup, 0.0), end - warmup)
            if layer < LAYERS:
                current[layer, np.uint64(cell), u.OFFLOADED] += 1
                own = current[layer, np.uint64(served)]
                own[u.SERVED] += 1
                own[u.EDGE_DELAY] += edge_delay
                _bin(pages, 2 * (layer * cells + served), section, edge_delay)
        if pace:
            at[AT_TASKS] += 1
            at[AT_WAIT] += wait
            at[AT_FINISHED] += not dropped
            at[AT_DELAY] += 0.0 if dropped else delay
            if status != LOCAL and not remote:
                at[AT_DROPPED if dropped else AT_FALLBACK] += 1
            if remote and after:
                load, upload = sums.loads[np.uint64(station)], block.upload_time[row]
                load[UPLOAD] += upload
                load[UPLOAD_SQUARES] += upload * upload
            if not dropped and 0 <= block.device[row] < len(sums.devices):
                length = block.upload_time[row] if remote else block.local_time[row]
                begun = arrival + block.overhead[row] + wait
                _use(sums.devices[np.uint64(block.device[row]), np.uint64(remote)], begun, length, after)
        if layer < LAYERS:
            own, total = current[layer, np.uint64(cell)], current[layer, whole]
            own[u.TASKS] += 1
            own[u.HITS] += not np.isnan(block.price[row])
            total[u.UPLOAD_ENERGY] += block.upload_energy[row]
            total[u.COMPUTE_ENERGY] += block.compute_energy[row]
            total[u.LOCAL_ENERGY] += block.local_energy[row]
            if block.sent[row]:
                place = current[layer, np.uint64(first_station + station)]
                place[u.SENT] += 1
                place[u.REFUSED] += status == TURNED_AWAY
            if dropped:
                own[u.DROPS] += 1
                own[u.MISSED] += 1
            else:
                own[u.FINISHED] += 1
                own[u.DELAY] += delay
                own[u.MISSED] += delay > terms.late_after[np.uint64(program)]
                total[u.COST] += delay + payment
                total[u.LOCAL_TIME] += block.local_time[row]
                _bin(pages, 2 * (layer * cells + cell) + 1, section, delay)
                stages = sums.stages[layer, np.uint64(program), np.uint64(remote)]
                stages[STAGED] += 1
                stages[_OVERHEAD] += block.overhead[row]
                stages[_DEVICE_WAIT] += block.device_wait[row]
                stages[_CHANNEL_WAIT] += block.channel_wait[row]
                if remote:
                    own[u.UPLOADED] += 1
                    own[u.UPLINK_DELAY] += block.channel_wait[row] + block.upload_time[row]
                    stages[_UPLOAD] += block.upload_time[row]
                    stages[_TRANSFER] += block.transfer_time[row]
                    stages[_SERVER] += block.edge_delay[row]
                    stages[_DOWNLOAD] += block.download_time[row]
                else:
                    stages[_LOCAL] += block.local_time[row]
        if not pace and (number + 1 == stop or block.round[np.uint64(number + 1)] != block.round[row]):
            used = touched[1 : touched[0] + 1]
            fold_unit(current[INSIDE], sums.moments, used, sums.offloaders, cost, terms.cycles, 0.0)
            touched[0] = 0
    return stop
