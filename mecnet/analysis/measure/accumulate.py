"""The running sums that keep a run's memory bounded, and the compiled code that adds a record to them.

A stream's statistics cover a window of time, from the warm-up to the duration. An offloaded task may straddle
an end of that window, so the sums are kept in three sets, called layers: for tasks `INSIDE` the window, for
those that end after it (`LATE`), and for those that arrive before it (`EARLY`).

A record tells both what the user saw of a task and what happened at the place that ran it. Under a user's
protocol these are separate rows: one for the task, and one for each of its runs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mecnet.analysis.measure import units as u
from mecnet.arrays import Floats, Ints
from mecnet.compiled import inlined
from mecnet.model.records import CLOUD, CUT_OFF, DROPPED, EDGE, LOCAL, NOWHERE, SPLIT, TURNED_AWAY

Row = np.uint64
INSIDE, LATE, EARLY, LAYERS = range(4)
(
    AT_TASKS, AT_OFFLOADED, AT_EDGE_DELAY, AT_DELAY, AT_WAIT, AT_PAYMENT, AT_FALLBACK,
    AT_DROPPED, AT_PART, AT_STEP, SERIES,
) = range(11)  # fmt: skip
# The columns of `Sums.waits`: the stages of a task's delay that most tasks skip.
OVERHEAD, DEVICE_WAIT, CHANNEL_WAIT, TRANSFER, DOWNLOAD, IN_CLOUD, WAITS = range(7)
# The columns of `Sums.loads`, which sums over each station's tasks that arrived after the warm-up. WORK is
# their cycles, and PAST_END their seconds at the CPU after the run's duration. PAST_WARMUP sums each task's
# edge delay times the seconds by which its end-to-end delay exceeds the length of the warm-up.
WORK, PAST_END, PAST_WARMUP, LOADS = range(4)
# The indices of `Sums.devices`. Each device's CPU and transmitter has the time at which it is next free, and
# counts of its uses and of those that overlapped an earlier one. ALL_LOCAL_FREE_AT is when the CPU would be
# free if the device ran all its tasks itself.
CPU, TRANSMITTER = range(2)
FREE_AT, USES, OVERLAPS, ALL_LOCAL_FREE_AT, USAGE = range(5)

# A delay's histogram bin is its float's exponent and leading mantissa bits: 128 bins to an octave, from
# 2**-64 s up. The bins of all histograms are numbered in one sequence, with `SPAN` to a histogram.
LOWEST_BIN, BIN_SHIFT, SPAN = (1023 - 64) * 128, 45, 128 * 128
# Spreads the keys over the hash table. It is 2**26 over the golden ratio, so that no product overflows.
_SCATTER = 41_475_559


class Pages(NamedTuple):
    """Sparse histograms of delay. A page holds 2**`shift` consecutive bins, and is created when a delay first
    falls in one of them.

    `counts` is indexed by page, section (a subset of the run's rounds, replications or batches) and bin.
    `values` sums the delays, by page and bin. A page's key identifies its histogram and range of bins. Page 0
    has the key 0, belongs to no histogram, and is never read. `slots` gives the page of a key, or 0 if it has
    none. It is indexed by the key itself, or where pages are single bins, it is a hash table.
    """

    shift: int
    last: Ints  # A single entry: the number of the last page in use.
    slots: NDArray[np.int32]
    keys: Ints
    counts: NDArray[np.uint32]
    values: Floats


class Sums(NamedTuple):
    """The arrays of running sums to which the compiled loop adds each record."""

    # The sums of the round or replication in progress, by layer (`INSIDE`, `LATE` or `EARLY`), group of tasks
    # and quantity. `units.py` numbers the groups and the quantities.
    current: Floats
    moments: Floats
    # The number of pairs of station and program that had a task in this round, and then those pairs' numbers.
    touched: Ints
    statuses: Ints
    offloaders: Ints
    # Seconds in the stages that most tasks skip, by layer, program, whether the task ran remotely, and stage.
    waits: Floats
    series: Floats
    loads: Floats
    devices: Floats
    # The sums of a stream's tasks that take the short cut in `blocks.py`, until `hand_on` moves them to
    # `current`. Indexed by pair of station and program, whether the task ran at the edge, and quantity.
    ordinary: Floats


class RunFacts(NamedTuple):
    """The constants of a run that the compiled loop needs to measure its records.

    By program, `late_after` is the deadline plus a tolerance for rounding, and `drop_after` is the deadline
    if late tasks are dropped, or else infinity. `device_queues` says that a device's tasks can wait for one
    another. `cycles` is each station's peak capacity in cycles a second, and `station_energy` is from
    `energy_terms`. `bins_a_second` is the timeline's resolution, and 0 in rounds. `section_step` is 1 if each
    round goes to the next of the subsamples (sections) that give percentiles their confidence intervals, and
    else 0. `runs` says that a user's protocol steers the tasks. The other flags say which quantities to
    measure.
    """

    late_after: Floats
    drop_after: Floats
    device_queues: bool
    cycles: Floats
    warmup: float
    end: float
    bins_a_second: float
    energy: bool
    hits: bool
    drops: bool
    regret: bool
    runs: bool
    energy_weight: float
    section_step: int
    station_energy: Floats


class Block(NamedTuple):
    """The columns of `Records` that the compiled loop reads, followed by `cycles` and `is_run`.

    `cycles` is the number of cycles that a CPU spent on each row. `is_run` is 1 where a row is a run of a
    user's protocol, and is empty if there are no runs.
    """

    round: Ints
    station: Ints
    server: Ints
    device: Ints
    program: Ints
    status: Ints
    sent: Ints
    hit: Ints
    arrival: Floats
    workload: Floats
    price: Floats
    local_time: Floats
    overhead: Floats
    device_wait: Floats
    channel_wait: Floats
    upload_time: Floats
    transfer_time: Floats
    way_there: Floats
    edge_delay: Floats
    download_time: Floats
    delay: Floats
    upload_energy: Floats
    compute_energy: Floats
    local_energy: Floats
    wasted_from: Floats
    wasted_until: Floats
    cycles: Floats
    is_run: Ints


@inlined
def page_of(pages: Pages, key: int) -> Row:
    """Returns the number of the page, a group of consecutive histogram bins, that `key` identifies. It
    creates the page if there is none."""
    slot = key
    if not pages.shift:
        mask = len(pages.slots) - 1
        slot = (key * _SCATTER >> 13) & mask
        while pages.slots[Row(slot)] and pages.keys[Row(pages.slots[Row(slot)])] != key:
            slot = (slot + 1) & mask
    if pages.slots[Row(slot)] < (key > 0):
        pages.last[0] += 1
        pages.slots[Row(slot)], pages.keys[pages.last[0]] = pages.last[0], key
    return Row(pages.slots[Row(slot)])


@inlined
def bin_of(pages: Pages, histogram: int, value: float, counts: bool) -> tuple[Row, Row]:
    """Returns the page (a group of consecutive bins) that holds a delay's bin in a histogram, and the bin's
    place in that page. If `counts` is false, the page is the unused page 0, which avoids a branch."""
    bits = int(np.float64(value).view(np.int64))
    number = histogram * SPAN + min(max((bits >> BIN_SHIFT) - LOWEST_BIN, 0), SPAN - 1)
    return page_of(pages, ((number >> pages.shift) + 1) * counts), Row(number & ((1 << pages.shift) - 1))


@inlined
def count_delay(pages: Pages, bin_: tuple[Row, Row], section: int, value: float) -> None:
    """Adds a delay to the histogram bin that `bin_of` found for it, in the subsample of the run numbered
    `section`."""
    page, within = bin_
    pages.counts[page, Row(section), within] += 1
    pages.values[page, within] += value


@inlined
def occupy(series: Floats, time: float, sign: float) -> None:
    """Records in a stream's time series that a task joins a CPU (`sign` is 1) or leaves it (-1). `time` is
    measured in widths of a time bin."""
    if time < len(series):
        at = series[Row(max(time, 0.0))]
        at[AT_PART] += sign * (int(time) - time)
        at[AT_STEP] += sign


@inlined
def _touch(sums: Sums, cell: int) -> None:
    group = sums.current[INSIDE, Row(cell)]
    if not group[u.SEEN]:
        group[u.SEEN] = 1
        sums.touched[0] += 1
        sums.touched[sums.touched[0]] = cell


@inlined
def _add_served(sums: Sums, block: Block, row: Row, place: int, left: float, terms: RunFacts) -> None:
    """Adds a task that a station's CPU finished at the time `left` to that station's sums, even if it arrived
    in the warm-up."""
    group, work = sums.current[INSIDE, Row(place)], block.workload[row]
    group[u.PROFIT] += block.price[row] * work
    group[u.LAST_FINISH] = max(group[u.LAST_FINISH], left - terms.warmup)
    if terms.warmup <= left < terms.end:
        group[u.DONE] += 1
        group[u.WORK_DONE] += block.cycles[row]
    if terms.bins_a_second and block.arrival[row] >= terms.warmup:
        load, edge_delay = sums.loads[Row(block.server[row])], block.edge_delay[row]
        load[WORK] += work
        if left > terms.end:
            load[PAST_END] += min(left - terms.end, edge_delay)
        if block.delay[row] > terms.warmup:
            load[PAST_WARMUP] += edge_delay * (min(block.delay[row], terms.end) - terms.warmup)


@inlined
def add_use(sums: Sums, block: Block, row: Row, remote: bool, begun: float, terms: RunFacts) -> None:
    """Counts how often a device's tasks overlap, in a stream whose devices have no queues.

    From the time `begun`, the task uses its device's transmitter if it is `remote`, and otherwise the
    device's CPU. That use is an overlap if an earlier task is still using the same transmitter or CPU.
    """
    upload, local, after = block.upload_time[row], block.local_time[row], block.arrival[row] >= terms.warmup
    length = upload if remote else local
    if not terms.device_queues and length > 0 and Row(block.device[row]) < Row(len(sums.devices)):
        usage = sums.devices[Row(block.device[row]), Row(remote)]
        if after:
            usage[USES] += 1
            usage[OVERLAPS] += usage[FREE_AT] > begun + 1e-6 * length
        usage[FREE_AT] = max(usage[FREE_AT], begun + length)


@inlined
def _add_task_in_time(series: Floats, block: Block, row: Row, pace: float) -> None:
    """Adds a task's outcome and delay to the timeline, in the bin of its arrival. `pace` is bins a second."""
    at, status = series[Row(min(int(block.arrival[row] * pace), len(series) - 1))], block.status[row]
    at[AT_TASKS] += 1
    if status == DROPPED:
        at[AT_DROPPED] += 1
    else:
        at[AT_DELAY] += block.delay[row]
        at[AT_FALLBACK] += (status == TURNED_AWAY) | (status == CUT_OFF)


@inlined
def _add_run_in_time(
    sums: Sums, block: Block, row: Row, remote: bool, plain: bool, left: float, terms: RunFacts
) -> None:
    """Adds a task's waits, edge delay and payment to a stream's timeline, and counts its use of its device's
    CPU or transmitter. `left` is the time at which it left the station's CPU. `plain` says that its delay was
    only a local computation, or only an upload and an edge delay."""
    series, pace, status, arrival = sums.series, terms.bins_a_second, block.status[row], block.arrival[row]
    number = min(int(arrival * pace), len(series) - 1)
    at, begun = series[Row(number)], arrival
    if not plain:
        wait = block.device_wait[row] + block.channel_wait[row]
        at[AT_WAIT] += wait
        begun += block.overhead[row] + block.device_wait[row]
        if block.wasted_until[row] and block.server[row] < len(sums.loads):
            occupy(series, (arrival + block.wasted_from[row]) * pace, 1.0)
            occupy(series, (arrival + block.wasted_until[row]) * pace, -1.0)
        if status == DROPPED:
            return
    if status == EDGE:
        edge_delay = block.edge_delay[row]
        at[AT_OFFLOADED] += 1
        at[AT_EDGE_DELAY] += edge_delay
        at[AT_PAYMENT] += block.price[row] * block.workload[row]
        if left * pace < number + 1:
            at[AT_PART] += edge_delay * pace
        else:
            occupy(series, (left - edge_delay) * pace, 1.0)
            occupy(series, left * pace, -1.0)
    if not terms.runs:  # Runs do not come in the order in which they begin.
        add_use(sums, block, row, remote, begun, terms)


@inlined
def _all_local_wait(sums: Sums, block: Block, row: Row, terms: RunFacts) -> float:
    """How long a task would wait for its device's CPU if the device ran all its tasks itself."""
    if not 0 <= block.device[row] < len(sums.devices):
        return 0.0
    usage, arrival = sums.devices[Row(block.device[row]), CPU], block.arrival[row]
    start: float = max(usage[ALL_LOCAL_FREE_AT], arrival)
    end = min(start + block.local_time[row], arrival + terms.drop_after[Row(block.program[row])])
    usage[ALL_LOCAL_FREE_AT] = max(start, end)
    return start - float(arrival)


@inlined
def all_local(sums: Sums, block: Block, row: Row, terms: RunFacts) -> tuple[float, float, bool]:
    """Returns the delay and energy that a task would have if no task were offloaded, and whether it would
    then be dropped.

    The delay of a dropped task is given as 0, since it counts in no mean.
    """
    wait = _all_local_wait(sums, block, row, terms) if terms.device_queues else 0.0
    length, energy = block.local_time[row], block.local_energy[row] if terms.energy else 0.0
    if terms.drops:
        patience = terms.drop_after[Row(block.program[row])]
        if wait + length > max(patience, terms.late_after[Row(block.program[row])]):
            return 0.0, energy * max(patience - wait, 0.0) / length if length else 0.0, True
    return wait + length, energy, False


@inlined
def gain_by_staying(block: Block, row: Row, paid: float, terms: RunFacts) -> float:
    """Returns the regret of an offloaded task: the seconds of delay, payment and weighted energy that it
    would have saved by running on its device, or 0 if it would have saved none."""
    gain = block.delay[row] + paid - block.local_time[row]
    if terms.energy_weight:
        spent = block.upload_energy[row] + block.compute_energy[row]
        gain += terms.energy_weight * (spent - block.local_energy[row])
    return float(gain * (gain > 1e-9 * block.local_time[row]))


@inlined
def _add_alternatives(sums: Sums, block: Block, row: Row, remote: bool, terms: RunFacts) -> None:
    """Adds a task to two kinds of sum: its delay, energy and drop if no task were offloaded, and its regret
    if it was offloaded. Only tasks that arrived after the warm-up count, whenever they end."""
    delay, energy, dropped = all_local(sums, block, row, terms)
    if block.arrival[row] >= terms.warmup:
        total = sums.current[INSIDE, Row(sums.current.shape[1] - 1)]
        total[u.ARISEN] += 1
        total[u.LOCAL_DELAY] += delay
        total[u.LOCAL_ENERGY] += energy
        total[u.LOCAL_DROPS] += dropped
        if terms.regret and block.sent[row]:
            gain = gain_by_staying(
                block, row, block.price[row] * block.workload[row] if remote else 0.0, terms
            )
            total[u.REGRETS] += gain > 0
            total[u.REGRET_GAIN] += gain


@inlined
def _add_waits(stages: Floats, block: Block, row: Row, status: int) -> None:
    stages[OVERHEAD] += block.overhead[row]
    stages[DEVICE_WAIT] += block.device_wait[row]
    stages[CHANNEL_WAIT] += block.channel_wait[row]
    if (status == EDGE) | (status == CLOUD):
        stages[TRANSFER] += block.transfer_time[row]
        stages[DOWNLOAD] += block.download_time[row]
        stages[IN_CLOUD] += block.edge_delay[row] if status == CLOUD else 0.0


@inlined
def _add_at_place(
    sums: Sums, pages: Pages, block: Block, row: Row, layer: int, section: int, terms: RunFacts
) -> None:
    """Adds a record's upload and waits to the sums of its device's station, and its edge delay and payment to
    those of the station that ran it."""
    current, programs = sums.current, len(terms.late_after)
    cells = len(sums.statuses) * programs
    first_station = current.shape[1] - 1 - len(sums.statuses)
    station, program, status = block.station[row], block.program[row], block.status[row]
    arrival, delay = block.arrival[row], block.delay[row]
    left, remote = arrival + delay, (status == EDGE) | (status == CLOUD)
    # Most tasks wait for nothing but the CPU, and their other stages need not be read.
    if status == EDGE:
        server, edge_delay = block.server[row], block.edge_delay[row]
        plain, served = delay == block.upload_time[row] + edge_delay, server * programs + program
        if not plain:
            left -= block.download_time[row] + block.transfer_time[row] - block.way_there[row]
        if server != station:
            _touch(sums, served)
        _add_served(sums, block, row, first_station + server, left, terms)
        if layer < LAYERS:
            group = current[layer, Row(served)]
            group[u.SERVED] += 1
            group[u.EDGE_DELAY] += edge_delay
            bin_ = bin_of(pages, 2 * (layer * cells + served), edge_delay, True)
            count_delay(pages, bin_, section, edge_delay)
    else:
        plain = status == LOCAL and delay == block.local_time[row]
        if not plain and block.wasted_until[row] and 0 <= block.server[row] < len(sums.statuses):
            place = current[INSIDE, Row(first_station + block.server[row])]
            place[u.WORK_DONE] += block.cycles[row]
            place[u.LAST_FINISH] = max(place[u.LAST_FINISH], arrival + block.wasted_until[row] - terms.warmup)
    if terms.bins_a_second:
        _add_run_in_time(sums, block, row, remote, plain, left, terms)
    if layer == LAYERS:
        return
    if remote:
        group, wait = (
            current[layer, Row(station * programs + program)],
            0.0 if plain else block.channel_wait[row],
        )
        group[u.UPLOADED] += 1
        group[u.UPLINK_DELAY] += block.upload_time[row] + wait
        group[u.UPLINK_WAIT] += wait
    elif status > EDGE and block.sent[row]:
        place = current[layer, Row(first_station + station)]
        place[u.LOST] += 1
        # A refused task may then be dropped on its device, and its status then shows only the drop.
        on_device = status == DROPPED and block.server[row] == NOWHERE and not block.wasted_until[row]
        place[u.REFUSED] += status == TURNED_AWAY or on_device
    if not plain and status != DROPPED:
        _add_waits(sums.waits[layer, Row(program), Row(remote)], block, row, status)


@inlined
def _add_for_user(
    sums: Sums, pages: Pages, block: Block, row: Row, layer: int, section: int, terms: RunFacts
) -> None:
    """Adds what the user saw of a task to the sums: its outcome, end-to-end delay, energy and payment."""
    current, programs = sums.current, len(terms.late_after)
    station, program, status = block.station[row], block.program[row], block.status[row]
    delay, cell, remote = block.delay[row], station * programs + program, (status == EDGE) | (status == CLOUD)
    sums.statuses[Row(station), Row(status)] += 1
    if terms.bins_a_second:
        _add_task_in_time(sums.series, block, row, terms.bins_a_second)
    _add_alternatives(sums, block, row, remote, terms)
    if layer == LAYERS:
        return
    group, total = current[layer, Row(cell)], current[layer, Row(current.shape[1] - 1)]
    late_after = terms.late_after[Row(program)]
    timed = late_after < np.inf
    group[u.TASKS] += 1
    group[u.TIMED] += timed
    group[u.OFFLOADED] += status == EDGE
    if terms.runs:
        group[u.SPLITS] += status == SPLIT
    if terms.hits:
        group[u.HITS] += block.hit[row]
    if terms.energy:
        group[u.ENERGY] += block.upload_energy[row] + block.compute_energy[row]
        total[u.UPLOAD_ENERGY] += block.upload_energy[row]
        total[u.COMPUTE_ENERGY] += block.compute_energy[row]
    if status == DROPPED:
        group[u.DROPS] += 1
        group[u.MISSED] += timed
    else:
        group[u.DELAY] += delay
        group[u.MISSED] += delay > late_after
        bin_ = bin_of(pages, 2 * (layer * len(sums.statuses) * programs + cell) + 1, delay, True)
        count_delay(pages, bin_, section, delay)
        if remote or terms.runs:
            total[u.PAID] += block.price[row] * block.workload[row]


@inlined
def add_task(sums: Sums, pages: Pages, block: Block, row: Row, section: int, terms: RunFacts) -> None:
    """Adds one record, of any kind, to the running sums. `blocks._add_ordinary` is a quicker path for the
    commonest kind. `section` is the subsample of the run in which the histograms count the record's delays.

    Indices are unsigned throughout, so that numba need not test each for a negative value.
    """
    arrival = block.arrival[row]
    left, layer = arrival + block.delay[row], INSIDE if arrival >= terms.warmup else LAYERS
    if (layer == LAYERS or left >= terms.end) and block.server[row] != NOWHERE:
        layer = LATE if layer == INSIDE else EARLY if terms.warmup <= left < terms.end else LAYERS
    _touch(sums, block.station[row] * len(terms.late_after) + block.program[row])
    if not terms.runs or block.is_run[row]:
        _add_at_place(sums, pages, block, row, layer, section, terms)
    if not terms.runs or not block.is_run[row]:
        _add_for_user(sums, pages, block, row, layer, section, terms)
