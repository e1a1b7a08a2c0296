"""The compiled loop that adds records to running sums, so that memory does not grow with a run.

Sums are kept for the current unit, a round or a replication. When it ends they are folded into the
moments that a ratio estimator needs. A group is a station and program (a cell), a program, a station,
or the whole, numbered in that order.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled
from mecnet.emulation.records import CUT_OFF, EDGE

(
    SEEN, TASKS, OFFLOADED, EDGE_DELAY, DELAY, MISSED, COST, LOCAL_TIME, UPLOADING, COMPUTING, ALL_COMPUTING,
    PROFIT, DONE, WORK_DONE, WORK_SENT, LAST_FINISH, SAVING, SPAN, CAPACITY, UNITS, SUMS,
) = range(21)  # fmt: skip
X, N, XX, XN, NN, FILLED, SOME, NOT_ALL, MOMENTS = range(9)
AT_TASKS, AT_OFFLOADED, AT_EDGE_DELAY, AT_DELAY, AT_PAYMENT, AT_FALLBACK, AT_PART, AT_STEP, SERIES = range(9)

# A delay's histogram bin is its float's exponent and leading mantissa bits: 128 bins to an octave, from
# 2**-64 s up. An octave gets a page of bins only once a delay falls in it.
BINS = OCTAVES = 128
_LOWEST_BIN = (1023 - 64) * BINS


class Sums(NamedTuple):
    current: Floats
    moments: Floats
    ratios: Ints
    touched: Ints  # How many cells this unit has touched, then those cells.
    statuses: Ints
    offloaders: Ints
    series: Floats
    page_of: NDArray[np.int32]
    page_keys: Ints  # How many pages are in use, then the key of each.
    pages: Floats


class Block(NamedTuple):
    round: Ints
    station: Ints
    program: Ints
    status: Ints
    arrival: Floats
    workload: Floats
    local_time: Floats
    upload_time: Floats
    device_cpu: Floats
    price: Floats
    edge_delay: Floats
    delay: Floats
    edge_bits: Ints
    delay_bits: Ints


@compiled
def _fold(current: Floats, moments: Floats, ratios: Ints, group: int) -> None:
    current[group, UNITS], current[group, SAVING] = 1, current[group, LOCAL_TIME] - current[group, COST]
    for ratio in range(len(ratios)):
        x, n = current[group, ratios[ratio, 0]], current[group, ratios[ratio, 1]]
        if n:
            own = moments[group, ratio]
            own[X] += x
            own[N] += n
            own[XX] += x * x
            own[XN] += x * n
            own[NN] += n * n
            own[FILLED] += 1
            own[SOME] += x > 0
            own[NOT_ALL] += x < n
    for column in range(SUMS):
        current[group, column] = 0


@compiled
def _merge(current: Floats, part: int, whole: int) -> None:
    for column in range(LAST_FINISH):
        current[whole, column] += current[part, column]
    current[whole, LAST_FINISH] = max(current[whole, LAST_FINISH], current[part, LAST_FINISH])


@compiled
def end_unit(sums: Sums, cost: Floats, cpu: Floats, span: float) -> None:
    """`cost` and `cpu` are per station. A `span` of 0 means until each station's last task ends."""
    current, moments, ratios, touched = sums.current, sums.moments, sums.ratios, sums.touched
    stations = len(cost)
    programs = (len(current) - stations - 1) // (stations + 1)
    first_program, first_station, whole = stations * programs, len(current) - stations - 1, len(current) - 1
    for cell in touched[1 : touched[0] + 1]:
        _merge(current, cell, first_program + cell % programs)
        _merge(current, cell, first_station + cell // programs)
        _fold(current, moments, ratios, cell)
    for cell in touched[1 : touched[0] + 1]:
        if current[first_program + cell % programs, SEEN]:
            _fold(current, moments, ratios, first_program + cell % programs)
    touched[0] = 0
    for station in range(stations):
        own = current[first_station + station]
        if len(sums.offloaders) and own[SEEN]:
            sums.offloaders[int(own[OFFLOADED])] += 1
        own[PROFIT] -= cost[station]
        own[SPAN] = span or own[LAST_FINISH]
        own[CAPACITY] = own[SPAN] * cpu[station]
        current[whole, CAPACITY] += own[CAPACITY]
        _merge(current, first_station + station, whole)
        _fold(current, moments, ratios, first_station + station)
    current[whole, SPAN] = span or current[whole, LAST_FINISH]
    _fold(current, moments, ratios, whole)


@compiled
def _bin(
    page_of: NDArray[np.int32], keys: Ints, pages: Floats, histogram: int, value: float, bits: int
) -> None:
    position = min(max((bits >> 45) - _LOWEST_BIN, 0), OCTAVES * BINS - 1)
    key = histogram * OCTAVES + (position >> 7)
    if not page_of[key]:
        keys[0] += 1
        page_of[key], keys[keys[0]] = keys[0], key
    page = page_of[key]
    pages[page, position & (BINS - 1), 0] += 1
    pages[page, position & (BINS - 1), 1] += value


@compiled
def _occupy(series: Floats, time: float, sign: float) -> None:
    """A task joins or leaves the CPU, at a time counted in bins."""
    if time < len(series):
        series[int(time), AT_PART] += sign * (int(time) - time)
        series[int(time), AT_STEP] += sign


@compiled
def add_block(
    sums: Sums, block: Block, start: int, deadline: Floats, cost: Floats, cpu: Floats,
    warmup: float, end: float, bins_a_second: float,
) -> int:  # fmt: skip
    """Adds the rows from `start`, and returns the row that it stopped at, for want of pages or at the end."""
    current, touched, series, statuses = sums.current, sums.touched, sums.series, sums.statuses
    page_of, keys, pages = sums.page_of, sums.page_keys, sums.pages
    for row in range(start, len(block.status)):
        if keys[0] + 2 >= len(keys):
            return row
        if row and block.round[row] != block.round[row - 1]:
            end_unit(sums, cost, cpu, 0.0)
        station, program, status = block.station[row], block.program[row], block.status[row]
        arrival, work, delay = block.arrival[row], block.workload[row], block.delay[row]
        cell, edge, edge_delay = station * len(deadline) + program, status == EDGE, block.edge_delay[row]
        own, finish = current[cell], arrival + delay
        if not own[SEEN]:
            touched[0] += 1
            touched[touched[0]] = cell
        own[SEEN] += 1
        statuses[station, status] += 1
        payment = block.price[row] * work if edge else 0.0
        if edge:
            own[PROFIT] += payment
            own[LAST_FINISH] = max(own[LAST_FINISH], finish - warmup)
            if warmup <= finish < end:
                own[DONE] += 1
                own[WORK_DONE] += work
        if bins_a_second:
            at = series[min(int(arrival * bins_a_second), len(series) - 1)]
            at[AT_TASKS] += 1
            at[AT_DELAY] += delay
            if edge:
                at[AT_OFFLOADED] += 1
                at[AT_EDGE_DELAY] += edge_delay
                at[AT_PAYMENT] += payment
                _occupy(series, (finish - edge_delay) * bins_a_second, 1.0)
                _occupy(series, finish * bins_a_second, -1.0)
            elif status > EDGE:
                at[AT_FALLBACK] += 1
        if arrival < warmup:
            continue
        local = block.local_time[row]
        computing = work * block.device_cpu[row] ** 2
        own[TASKS] += 1
        own[DELAY] += delay
        own[MISSED] += delay > deadline[program]
        own[COST] += delay + payment
        own[LOCAL_TIME] += local
        own[ALL_COMPUTING] += computing
        _bin(page_of, keys, pages, 2 * cell + 1, delay, block.delay_bits[row])
        if edge or status == CUT_OFF:
            own[UPLOADING] += block.upload_time[row]
        if edge:
            own[OFFLOADED] += 1
            own[EDGE_DELAY] += edge_delay
            own[WORK_SENT] += work
            _bin(page_of, keys, pages, 2 * cell, edge_delay, block.edge_bits[row])
        else:
            own[COMPUTING] += computing
    return len(block.status)
