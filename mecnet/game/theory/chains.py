"""Birth–death chains for the number of tasks that share a CPU, with P(n) ∝ Π a/φ(k) for k ≤ n.

The chains hold for any distribution of workloads, unless a limit on concurrency makes tasks wait. `load` is
the offered work a, in cores, and φ(k) the speed-up with k tasks. A congestion c means that a cycle takes 1 +
c times as long as on a core of its own.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.speedup import Speedup

# Above this many admission slots, uploads are taken to fill a fixed number of them, their mean, unless that
# is over half.
_MOST_PLACES = 10_000
# A speed-up curve that rises for ever is taken as constant beyond this many tasks.
_MOST_STATES = 10**6
# The most weights of states that one array holds. More loads are solved in several parts, to save memory.
_ENTRIES = 1 << 22


class SteadyState(NamedTuple):
    """What a task meets on arriving at a CPU: the congestion (its slowdown there, minus 1), and its chance of
    being refused."""

    congestion: float
    refused: float = 0.0
    in_line: float = 0.0
    """The part of `congestion` that is a wait under the limit on concurrency."""


def erlang_c(cores: int, load: Floats) -> Floats:
    """Returns the probability that all cores of an M/M/c queue are busy, at each offered load in cores. It is
    1 at a load of `cores` or more."""
    load = np.minimum(load, cores)
    if cores == 1:
        return load
    from scipy.special import gammaincc, xlogy

    lost = np.exp(xlogy(cores, load) - load - math.lgamma(cores + 1)) / gammaincc(cores + 1, load)
    return np.asarray(lost / (1 - load / cores * (1 - lost)))


def congestions(speedup: Speedup, load: Floats, places: float = math.inf) -> Floats:
    """Returns the congestion (a task's mean slowdown, minus 1) of a CPU with Poisson arrivals and `places`
    admission slots, at each offered load in cores. With unlimited slots each load must be below the capacity,
    and on plain cores the result is ErlangC/(cores - load)."""
    if places == math.inf and (speedup.linear or speedup.cores):
        waiting = load if speedup.linear else erlang_c(int(speedup.capacity), load)
        return waiting / (speedup.capacity - load)
    if not places:
        return np.zeros(load.shape)
    parts = np.array_split(
        load.ravel(), 1 + int(load.size * min(speedup.knee, places, _MOST_STATES) / _ENTRIES)
    )
    return np.concatenate([_chain(speedup, part, places)[0] for part in parts]).reshape(load.shape)


def load_causing(cores: int, congestion: float) -> float:
    """Returns the load, in cores, at which Poisson arrivals with unlimited admission meet this `congestion`
    (a task's mean slowdown, minus 1), which must be positive and finite. It is the inverse of ErlangC/(cores
    - load).

    It uses Newton's method on log congestion, as a function of log(load/(cores - load)). That function is
    concave, and the first guess is too low, so every step rises towards the root.
    """
    odds = cores * congestion
    if cores > 1:
        from scipy.special import gammaincc

        step = math.inf
        while step > 1e-8:
            load, free = cores * odds / (1 + odds), cores / (1 + odds)
            # The logarithms of Erlang B and C, which would underflow at a low load on many cores.
            lost = cores * math.log(load) - load - math.lgamma(cores + 1)
            lost -= math.log(gammaincc(cores + 1, load))
            busy = lost - math.log((free + load * math.exp(lost)) / cores)
            step = (math.log(congestion * free) - busy) * cores / (free**2 + load * (2 - math.exp(busy)))
            odds *= math.exp(step)
    return cores * odds / (1 + odds)


def marginal_congestion(speedup: Speedup, load: float) -> float:
    """Returns the derivative of the mean number of tasks at the CPU with respect to the load. The speed-up
    must be linear, or that of plain cores: only then is that number known to be convex."""
    if speedup.linear:
        return 1 / (1 - load / speedup.capacity) ** 2
    assert speedup.cores
    busy, free = float(erlang_c(speedup.cores, np.array(load))), speedup.cores - load
    return 1 + busy * (1 + 1 / free + load * (2 - busy) / free**2)


# The delay, the refusals and a shared band's load each need the same steady state, so the latest are kept.
@lru_cache(maxsize=4)
def poisson(speedup: Speedup, load: float, places: int | None = None, uploading: float = 0.0) -> SteadyState:
    """Returns the congestion (the mean slowdown, minus 1) and the chance of refusal, as a `SteadyState`, of
    Poisson arrivals that offer a CPU `load` cores of work. They are refused when `places` tasks are at the
    CPU or uploading. Without such a limit, the slowdown is infinite under overload.

    `uploading` is the mean number of tasks that would be uploading if none were refused.
    """
    if places is None:
        if load >= speedup.capacity:
            return SteadyState(math.inf)
        if speedup.concurrency == math.inf:
            return SteadyState(float(congestions(speedup, np.float64(load))))  # type: ignore[arg-type]
    elif places == 0 or load <= 0:
        return SteadyState(float(speedup.slowdown(1)) - 1, float(places == 0))
    elif uploading > 0 and (places <= _MOST_PLACES or uploading > places / 2):
        return _behind_uploads(speedup, load, places, uploading)
    # Uploads are absent, or the admission slots are so many that the uploads' mean number can stand for their
    # random number.
    room = math.inf if places is None else places - round(uploading)
    return SteadyState(*map(float, _chain(speedup, np.array(load), room)))


@lru_cache(maxsize=64)
def _head(speedup: Speedup, states: int) -> tuple[Ints, Floats, Floats]:
    """Precomputes the terms of the CPU's birth–death chain that do not depend on the load. Returns three
    arrays over the number of tasks n, from `states` - 1 down to 0: `states` - n, the sum of log speedup(k)
    for n < k ≤ `states`, and the slowdown minus 1 of a task that finds n others."""
    count = np.arange(states, 0, -1)
    return count[::-1], np.log(speedup(count)).cumsum(), speedup.slowdown(count) - 1


def _chain(speedup: Speedup, load: Floats, places: float) -> tuple[Floats, Floats, Floats]:
    """Solves the birth–death chain of a CPU with Poisson arrivals and `places` admission slots. Returns, at
    each load, the mean slowdown minus 1, the chance of refusal, and the part of the first that is a wait
    under the limit on concurrency.

    The states' weights are kept as logarithms, relative to the state at which the speed-up stops changing
    (its knee). Above that state they are geometric.
    """
    knee, capacity = int(min(speedup.knee, places, _MOST_STATES)), speedup.capacity
    (steps, rates, met), log_load = _head(speedup, knee), np.log(np.maximum(load, 1e-300))
    head, growth = rates - np.multiply.outer(log_load, steps), log_load - math.log(capacity)
    tail, beyond = _geometric(growth, places - knee)
    admitted = np.logaddexp(np.logaddexp.reduce(head, axis=-1), tail)
    congestion = np.exp(head - admitted[..., None]) @ met
    congestion += np.exp(tail - admitted) * ((knee - capacity + 1 + beyond) / capacity)
    refused = in_line = 0 * congestion
    if places < math.inf:
        refused = np.exp(-np.logaddexp(admitted - (places - knee) * growth, 0))
    if speedup.concurrency < places:
        waiting, ahead = _geometric(growth, places - speedup.concurrency)
        in_line = np.exp((speedup.concurrency - knee) * growth + waiting - admitted) * (1 + ahead) / capacity
    return congestion, refused, in_line


def _geometric(growth: Floats, terms: float) -> tuple[Floats, Floats]:
    """Returns the logarithm of Σ exp(growth·j) for j below `terms`, and the mean of j under those weights."""
    if terms == 0:
        return growth - np.inf, 0 * growth
    fall = -np.maximum(np.abs(growth), 1e-100)
    first = np.expm1(fall)
    if terms == math.inf:
        return -np.log(-first), -np.exp(fall) / first
    whole, rises = np.expm1(fall * terms), growth > 0
    mean = terms * np.exp(fall * terms) / whole - np.exp(fall) / first
    mean = np.where(fall * terms > -1e-4, (terms - 1) / 2 + fall * (terms**2 - 1) / 12, mean)
    return np.log(whole / first) + rises * growth * (terms - 1), np.where(rises, terms - 1 - mean, mean)


def _behind_uploads(speedup: Speedup, load: float, places: int, uploading: float) -> SteadyState:
    """Returns the steady state of a CPU with Poisson arrivals, when tasks that are still uploading take
    admission slots too. Uploads and the CPU are two independent queues whose total length is at most
    `places`.

    An admitted task sees the steady state of a station with one slot fewer.
    """
    count, work, factorials, meets = _slots(speedup, places)
    at_cpu, on_air = count * math.log(load) - work, count * math.log(uploading) - factorials
    met = at_cpu[:-1] + np.logaddexp.accumulate(on_air[:-1])[::-1]
    admitted, full = np.logaddexp.reduce(met), np.logaddexp.reduce(at_cpu + on_air[::-1])
    congestion, in_line = (meets @ np.exp(met - admitted)).tolist()
    return SteadyState(congestion, math.exp(full - np.logaddexp(admitted, full)), in_line)


def other_uploads(speedup: Speedup, load: float, places: int, band: float) -> float:
    """Returns the mean number of other uploads that an admitted upload meets on a shared band, when uploads
    and tasks at the CPU share `places` admission slots.

    `load` is offered to the CPU, and `band` to the band. The state of n uploads and k tasks at the CPU has
    the weight bandⁿ·loadᵏ/(speedup(1)···speedup(k)), and an arriving upload sees the steady state of a
    station with one slot fewer.
    """
    count, work, *_ = _slots(speedup, places - 1)
    at_cpu = np.logaddexp.accumulate(count * math.log(max(load, 1e-300)) - work)
    logs = count * math.log(max(band, 1e-300)) + at_cpu[::-1]
    weights = np.exp(logs - logs.max())
    return float(count @ weights / weights.sum())


@lru_cache(maxsize=8)
def _slots(speedup: Speedup, places: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Precomputes the terms of a chain with `places` admission slots that do not depend on the load. Returns
    the numbers of tasks n from 0 to `places`, the sums of log speedup(k) and of log k for k ≤ n, and a table.
    Its two rows give the slowdown minus 1 of a task that finds n < `places` others, and the part of that
    which is a wait under the limit on concurrency."""
    count = np.arange(1.0, places + 1)
    work, factorials = (np.append(0.0, np.log(each).cumsum()) for each in (speedup(count), count))
    in_line = np.maximum(count - speedup.concurrency, 0) / speedup.capacity
    return np.append(0.0, count), work, factorials, np.array([speedup.slowdown(count) - 1, in_line])


@lru_cache(maxsize=4)
def closed(
    speedup: Speedup, others: int, service: float, away: float, places: int | None = None
) -> SteadyState:
    """Returns the steady state that a task meets in a closed stream with `others` other devices. Each device
    alternates between `service` seconds of work for the CPU and `away` seconds elsewhere. A task is refused
    if it finds `places` tasks at the CPU.

    The result equals that of mean value analysis, but is summed directly over the number of tasks present.
    For plain cores, the sum covers only ten standard deviations on either side of the most likely number. Any
    other speed-up curve may make higher numbers likely, so the sum then has no upper cut-off.
    """
    most = others if places is None else min(places, others)
    if service <= 0 or away <= 0:
        present, weights = np.array([most if service > 0 else 0]), np.ones(1)
    else:
        returning = (speedup.cores or speedup.peak) * away / service
        mode = min(max(others * service / (service + away), others - returning), most)
        reach = 10 * math.sqrt(min(others, returning)) + 30
        last = min(int(mode + reach), most) if speedup.cores else most
        present = np.arange(max(int(mode - reach), 0), last + 1)
        births = (others - present[:-1]) / speedup(present[1:])
        logs = np.append(0.0, (np.log(births) + math.log(service) - math.log(away)).cumsum())
        weights = np.exp(logs - logs.max())
    admitted = weights if places is None else weights * (present < places)
    total = float(admitted.sum())
    count, chances, in_line = present + 1, admitted / (total or 1.0), 0.0
    if speedup.concurrency < count[-1]:
        in_line = float(chances @ np.maximum(count - speedup.concurrency, 0)) / speedup.capacity
    congestion = float(chances @ (speedup.slowdown(count) - 1))
    return SteadyState(congestion, 1 - total / float(weights.sum()), in_line)


def regularity(devices: int, utilisation: float, variance: float) -> float:
    """Returns the factor by which periodic arrivals shorten the queueing delay, compared with Poisson
    arrivals at the same load. Each device has its own random phase.

    `variance` is the variance of the work that a device sends in one period, divided by that work's mean
    square. At 0 the result is that of Eckberg's nD/D/1 queue. At 1 it is that of Poisson arrivals, corrected
    for a task not waiting behind its own device. In between it is interpolated linearly.
    """
    if utilisation >= 1 or utilisation <= 0:
        return 1.0
    others = np.arange(devices - 1, max(devices - 30 - 10 * math.isqrt(devices), 0), -1)
    steady = float((others * (utilisation / devices)).cumprod().sum()) * (1 - utilisation) / utilisation
    return variance * (1 - (1 - utilisation) / devices) + (1 - variance) * steady
