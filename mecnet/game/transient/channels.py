"""Queueing delays of uploads that wait for one of a few channels, and at the CPU that they reach next. The
module also covers a round in which the CPU runs only a limited number of tasks at once.

Channels space the tasks out, so arrivals at the CPU are far from independent, as the mean-field model would
need. Both queues are therefore simulated task by task, over a fixed sample of the prior's tasks.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.market import Closed, Market, Periodic, Rounds
from mecnet.game.numeric import pooled_ratio, ratio
from mecnet.game.transient.recursion import serve
from mecnet.ranking import highest_first
from mecnet.speedup import Speedup

# The number of tasks simulated is this many times `Uploads.points`.
_TASKS_A_POINT = 16
# Periodic devices get new phases after this many periods, so that the sample covers many sets of phases.
_PERIODS = 32
# With many devices, the sample grows to cover `_FEWEST_ROUNDS` rounds or periods, but not beyond
# `_MOST_TASKS` tasks.
_FEWEST_ROUNDS, _MOST_TASKS = 16, 1 << 20


class ChannelWaits(NamedTuple):
    """The queueing delays where channels are limited, as means over each program's offloaded tasks."""

    transmitter: Floats
    """The wait for the device's own earlier uploads."""
    uplink: Floats
    """The wait for a channel, and the time lost to the others on a shared band."""
    congestion: Floats
    """The queueing delay at the CPU, divided by the time that the work takes on a core of its own."""


@lru_cache(maxsize=8)
def _uniforms(purpose: int, count: int) -> Floats:
    """Returns `count` evenly spaced values between 0 and 1, in a random order that `purpose` seeds."""
    return (np.random.default_rng(purpose).permutation(count) + 0.5) / count


def _served(arrival: Floats, work: Floats, follower: Ints, speedup: Speedup) -> Floats:
    times, places = np.empty((4, arrival.size)), int(min(speedup.concurrency, arrival.size))
    crowding = speedup.crowding(np.arange(places + 1))
    serve(arrival, work, follower, places, crowding, times, np.zeros((3, arrival.size), np.int64))
    return times[:3]


def _arrivals(market: Market, offload: Floats, rate: float, count: int) -> tuple[Ints, Floats, Ints, Floats]:
    """Draws a sample of offloaded tasks, in order of arrival. Returns four arrays: each task's program, its
    rank by θ within that program (0 for the highest, up to 1), its device, and its arrival time or round
    number."""
    process, devices = market.process, market.devices
    order = highest_first(market.popularity * (1 + market.workload), market.precedence)
    ticking = isinstance(process, Rounds | Periodic)
    count = (
        max(count // devices, min(_FEWEST_ROUNDS, _MOST_TASKS // devices), 1) * devices if ticking else count
    )
    weights = (market.popularity * (1 if ticking else offload))[order].cumsum()
    program = order[(weights[:-1] / weights[-1]).searchsorted(_uniforms(0, count))]
    if not ticking:
        time = -np.log(_uniforms(2, count)).cumsum() / (rate * weights[-1])
        device = (_uniforms(3, count) * devices).astype(np.int64)
        return program, _uniforms(1, count) * offload[program], device, time
    (tick, device), rank = np.divmod(np.arange(count), devices), _uniforms(1, count)
    sent, time = rank < offload[program], tick.astype(float)
    if isinstance(process, Periodic):
        chance = min(rate / devices * process.period, 1.0)
        sent &= _uniforms(2, count) < chance
        phase = 0.0 if process.aligned else _uniforms(3, count)[tick // _PERIODS * devices + device]
        time = (time + phase) * chance * devices / rate
    rows = np.flatnonzero(sent)
    rows = rows[time[rows].argsort(kind="stable")]
    return program[rows], rank[rows], device[rows], time[rows]


@lru_cache(maxsize=4)
def _follow(market: Market, shares: bytes, workloads: bytes, rate: float) -> ChannelWaits:
    offload, workload, uploads = np.frombuffer(shares), np.frombuffer(workloads), market.uploads
    assert uploads is not None
    nothing = np.zeros(offload.size)
    if not rate * (market.popularity @ offload):
        return ChannelWaits(nothing, nothing, nothing)
    program, rank, device, time = _arrivals(market, offload, rate, _TASKS_A_POINT * uploads.points)
    upload, work = np.empty((2, program.size))
    alone = ratio(uploads.seconds(offload, on_band=True), offload, 0.0)
    for j in np.unique(program).tolist():
        sample, here = uploads.sample(j), program == j
        rows = sample.by_theta[(rank[here] * sample.theta.size).astype(np.int64)]
        # The sampled times are scaled to their known means. Near a load of 1, a small error in a mean would
        # be a large error in the waits.
        for column, drawn, mean in (
            (upload, np.nan_to_num(sample.band_time[rows], posinf=0.0), alone[j]),
            (work, sample.workload[rows], workload[j] / market.cpu),
        ):
            column[here] = drawn * (mean / drawn.mean()) if drawn.any() else mean
    if isinstance(market.process, Rounds):
        # Each round starts when the one before has surely ended.
        number, slowest = time.astype(np.int64), market.speedup(np.arange(1, market.devices + 1)).min()
        time = np.append(0.0, np.bincount(number, 2 * (upload + work / slowest)).cumsum())[number]
    follower, nobody = np.full((2, program.size), -1)
    if uploads.one_transmitter or isinstance(market.process, Closed):
        order = device.argsort(kind="stable")
        follower[order[:-1]] = np.where(np.diff(device[order]) == 0, order[1:], -1)
    band = Speedup.of_cores(1 if market.uplink else None, uploads.channels)
    joined, _, sent = _served(time, upload, follower, band)
    order = sent.argsort(kind="stable")
    ended = np.empty(sent.size)
    ended[order] = _served(sent[order], work[order], nobody, market.speedup)[2]

    def mean_of(values: Floats, per: Floats) -> Floats:
        """Returns each program's sum of `values` divided by its sum of `per`. A program too rare to be in the
        sample gets that of all tasks."""
        sums, counts = (np.bincount(program, terms, offload.size).astype(float) for terms in (values, per))
        return np.maximum(pooled_ratio(sums, counts), 0.0)

    each = np.ones(program.size)
    return ChannelWaits(
        mean_of(joined - time, each),
        mean_of(sent - joined - upload, each),
        mean_of(ended - sent - work, work),
    )


def channel_waits(market: Market, offload: Floats, workload: Floats, rate: float) -> ChannelWaits:
    """Returns the queueing delays for the transmitter, a channel and the CPU, when the share `offload` of
    each program's tasks with the highest θ is sent. `workload` is the mean cycles of those tasks.

    `rate` is the tasks a second of all devices, sent or not. In rounds any positive value will do.
    """
    return _follow(market, offload.astype(float).tobytes(), workload.astype(float).tobytes(), rate)
