"""The compiled loop that adds a block of records to the sums, with a short cut for ordinary tasks.

A stream's task is ordinary if it arrives and ends between the warm-up and the run's duration, runs on its
device or at its own station, and waits for nothing but that device and that station's CPU. It is added to one
short row of sums, from which the full sums follow. The processor cannot predict whether a task was offloaded,
so the short cut avoids branching on that. It also reads what it can of a task before it writes, which is
measurably quicker.
"""

import math

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure import units as u
from mecnet.analysis.measure.accumulate import (
    Block,
    Pages,
    Row,
    RunFacts,
    Sums,
    add_task,
    add_use,
    bin_of,
    count_delay,
)
from mecnet.analysis.measure.energy import close_round
from mecnet.analysis.measure.units import fold_unit
from mecnet.arrays import Floats
from mecnet.compiled import compiled, inlined
from mecnet.model.records import EDGE, LOCAL

# The columns of `Sums.ordinary`. Those from EDGE_DELAY on are meaningless in the rows for local tasks.
(
    TASKS, DELAY, MISSED, HITS, UPLOAD_ENERGY, COMPUTE_ENERGY, DEVICE_WAIT, LOCAL_DELAY, LOCAL_ENERGY,
    LOCAL_DROPS, EDGE_DELAY, UPLOAD, PAID, WORK, LAST_FINISH, PAST_WARMUP, REGRETS, REGRET_GAIN,
    ORDINARY,
) = range(19)  # fmt: skip
# The relative tolerance between a task's delay and the sum of its stages, which engines add in different
# orders.
_ROUNDING = 5e-16


@inlined
def _only(kept: bool, value: float) -> float:
    """Returns `value` if `kept`, and else 0. It masks the bits, because a condition would compile to a
    branch, and multiplying by 0 would keep a NaN."""
    return float(np.int64(np.float64(value).view(np.int64) & -np.int64(kept)).view(np.float64))


@inlined
def _is_ordinary(block: Block, row: Row, terms: RunFacts) -> bool:
    status, arrival, delay = block.status[row], block.arrival[row], block.delay[row]
    at_home = (status == EDGE) & (block.server[row] == block.station[row])
    wait = block.device_wait[row] if terms.device_queues else 0.0
    at_edge = at_home & (
        abs(wait + block.upload_time[row] + block.edge_delay[row] - delay) <= _ROUNDING * delay
    )
    local = (status == LOCAL) & (delay == wait + block.local_time[row])
    return bool((at_edge | local) & (arrival >= terms.warmup) & (arrival + delay < terms.end))


@inlined
def _add_ordinary(sums: Sums, pages: Pages, block: Block, row: Row, section: int, terms: RunFacts) -> None:
    program, edge = block.program[row], block.status[row] == EDGE
    cell, work = block.station[row] * len(terms.late_after) + program, block.workload[row]
    arrival, delay, edge_delay = block.arrival[row], block.delay[row], block.edge_delay[row]
    short, left, paid = sums.ordinary[Row(cell), Row(edge)], arrival + delay, block.price[row] * work
    edge_bin, whole_bin = bin_of(pages, 2 * cell, edge_delay, edge), bin_of(pages, 2 * cell + 1, delay, True)
    pace, wait = terms.bins_a_second, 0.0
    number = min(int(arrival * pace), len(sums.series) - 1)
    at, missed, upload = (
        sums.series[Row(number)],
        delay > terms.late_after[Row(program)],
        block.upload_time[row],
    )
    gain = a.gain_by_staying(block, row, paid, terms) if terms.regret else 0.0
    local_delay, local_energy, dropped = a.all_local(sums, block, row, terms)
    if terms.device_queues:
        wait = block.device_wait[row]
        short[DEVICE_WAIT] += wait
        at[a.AT_WAIT] += wait
    add_use(sums, block, row, edge, arrival + wait, terms)
    if terms.drops:
        short[LOCAL_DROPS] += dropped
    if terms.hits:
        short[HITS] += block.hit[row]
    if terms.energy:
        short[UPLOAD_ENERGY] += block.upload_energy[row]
        short[COMPUTE_ENERGY] += block.compute_energy[row]
        short[LOCAL_ENERGY] += local_energy
    short[LOCAL_DELAY] += local_delay
    short[REGRETS] += gain > 0
    short[REGRET_GAIN] += gain
    short[TASKS] += 1
    short[DELAY] += delay
    short[MISSED] += missed
    short[EDGE_DELAY] += edge_delay
    short[UPLOAD] += upload
    short[PAID] += paid
    short[WORK] += work
    # Only a window with no fixed end, as under a trace, lasts until the last task leaves.
    if terms.end == math.inf:
        short[LAST_FINISH] = max(short[LAST_FINISH], left)
    if delay > terms.warmup:
        short[PAST_WARMUP] += edge_delay * (delay - terms.warmup)
    at_edge = _only(edge, edge_delay)
    at[a.AT_TASKS] += 1
    at[a.AT_DELAY] += delay
    at[a.AT_OFFLOADED] += edge
    at[a.AT_EDGE_DELAY] += at_edge
    at[a.AT_PAYMENT] += _only(edge, paid)
    beyond = _only(edge, left) * pace >= number + 1
    at[a.AT_PART] += 0.0 if beyond else at_edge * pace
    if beyond:
        a.occupy(sums.series, (left - at_edge) * pace, 1.0)
        a.occupy(sums.series, left * pace, -1.0)
    count_delay(pages, edge_bin, section, edge_delay)
    count_delay(pages, whole_bin, section, delay)


@inlined
def _has_room(pages: Pages) -> bool:
    return bool(pages.last[0] + 2 < len(pages.keys))


@compiled
def hand_on(sums: Sums, terms: RunFacts) -> None:
    """Moves into the main sums the separate, quicker sums kept for ordinary tasks: those that wait only for
    their device or their own station's CPU. They end up where `add_task` would have put them."""
    current, stations = sums.current[a.INSIDE], len(sums.statuses)
    total, cells = current[len(current) - 1], len(sums.ordinary)
    programs = cells // stations
    for cell in range(cells):
        station = cell // programs
        to, place, load = current[cell], current[len(current) - 1 - stations + station], sums.loads[station]
        for status in (LOCAL, EDGE):
            short = sums.ordinary[cell, status]
            if not short[TASKS]:
                continue
            sums.statuses[station, status] += int(short[TASKS])
            to[u.SEEN] = 1
            to[u.TASKS] += short[TASKS]
            to[u.DELAY] += short[DELAY]
            to[u.TIMED] += short[TASKS] * (terms.late_after[cell % programs] < math.inf)
            to[u.MISSED] += short[MISSED]
            to[u.HITS] += short[HITS]
            to[u.ENERGY] += short[UPLOAD_ENERGY] + short[COMPUTE_ENERGY]
            total[u.ARISEN] += short[TASKS]
            total[u.LOCAL_DELAY] += short[LOCAL_DELAY]
            total[u.LOCAL_DROPS] += short[LOCAL_DROPS]
            total[u.UPLOAD_ENERGY] += short[UPLOAD_ENERGY]
            total[u.COMPUTE_ENERGY] += short[COMPUTE_ENERGY]
            total[u.LOCAL_ENERGY] += short[LOCAL_ENERGY]
            sums.waits[a.INSIDE, cell % programs, int(status == EDGE), a.DEVICE_WAIT] += short[DEVICE_WAIT]
            if status == EDGE:
                for count in (u.OFFLOADED, u.SERVED, u.UPLOADED):
                    to[count] += short[TASKS]
                to[u.EDGE_DELAY] += short[EDGE_DELAY]
                to[u.UPLINK_DELAY] += short[UPLOAD]
                place[u.PROFIT] += short[PAID]
                place[u.DONE] += short[TASKS]
                place[u.WORK_DONE] += short[WORK]
                place[u.LAST_FINISH] = max(place[u.LAST_FINISH], short[LAST_FINISH] - terms.warmup)
                total[u.PAID] += short[PAID]
                total[u.REGRETS] += short[REGRETS]
                total[u.REGRET_GAIN] += short[REGRET_GAIN]
                load[a.WORK] += short[WORK]
                load[a.PAST_WARMUP] += short[PAST_WARMUP]
            for column in range(ORDINARY):
                short[column] = 0


@compiled
def add_block(
    sums: Sums, pages: Pages, block: Block, start: int, stop: int, unit: int, cost: Floats, terms: RunFacts
) -> int:
    """Adds the rows of `block` from `start` to `stop` to the sums, and returns the row that it stopped at.
    That is `stop`, unless the histograms ran out of room.

    `unit` is the number of the batch or replication, or of the replication's first round, and picks the
    subsample in which the histograms count the delays. In rounds, each round's sums are added to the run's
    moments as the round ends, and `cost`, what each station pays for its programs, is taken off its profit.
    """
    touched, last_section, stream = sums.touched, pages.counts.shape[1] - 1, terms.bins_a_second > 0
    short_cut, number = stream and not terms.runs, start
    while True:
        # In a loop of its own, the short cut does not compete with the general case for registers.
        while short_cut and number < stop and _has_room(pages) and _is_ordinary(block, Row(number), terms):
            _add_ordinary(sums, pages, block, Row(number), unit & last_section, terms)
            number += 1
        if number >= stop or not _has_room(pages):
            return number
        row, number = Row(number), number + 1
        add_task(
            sums, pages, block, row, (unit + terms.section_step * block.round[row]) & last_section, terms
        )
        if not stream and terms.station_energy.size:
            total = sums.current[a.INSIDE, -1]
            total[u.LAST_FINISH] = max(total[u.LAST_FINISH], block.arrival[row] + block.delay[row])
        if not stream and (number == stop or block.round[Row(number)] != block.round[row]):
            close_round(sums.current[a.INSIDE], terms.station_energy)
            used = touched[1 : touched[0] + 1]
            fold_unit(sums.current[a.INSIDE], sums.moments, used, sums.offloaders, cost, terms.cycles, 0.0)
            touched[0] = 0
