"""The number of tasks on c cores that they share: birth–death chains, whatever the workloads.

`load` is the work offered in cores, a. A congestion n means that a cycle takes 1 + n times as long as alone.
"""

import math
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats

_MOST_PLACES = 10_000


class SteadyState(NamedTuple):
    """What an arriving task meets."""

    congestion: float
    refused: float = 0.0


def erlang_c(cores: int, load: Floats) -> Floats:
    """Returns the probability that all cores are busy. It is 1 at a load of `cores` or more."""
    load = np.minimum(load, cores)
    if cores == 1:
        return load
    from scipy.special import gammaincc, xlogy

    lost = np.exp(xlogy(cores, load) - load - math.lgamma(cores + 1)) / gammaincc(cores + 1, load)
    return np.asarray(lost / (1 - load / cores * (1 - lost)))


def unlimited(cores: int, load: float) -> float:
    """Returns the congestion under Poisson arrivals, ErlangC/(c - a). It is infinite under overload."""
    if load >= cores:
        return math.inf
    return (load if cores == 1 else float(erlang_c(cores, np.array(load)))) / (cores - load)


def marginal_congestion(cores: int, load: float) -> float:
    """Returns the derivative by the load of the mean number of tasks present, a·(1 + n)."""
    if cores == 1:
        return 1 / (1 - load) ** 2
    busy, free = float(erlang_c(cores, np.array(load))), cores - load
    return 1 + busy * (1 + 1 / free + load * (2 - busy) / free**2)


def limited(cores: int, load: float, places: int, uploading: float = 0.0) -> SteadyState:
    """Returns the steady state of Poisson arrivals that are refused when `places` tasks are at the CPU or on
    their way.

    `uploading` is the mean number that would be on their way if none were refused.
    """
    if places == 0 or load <= 0:
        return SteadyState(0.0, float(places == 0))
    if uploading > 0 and (places <= _MOST_PLACES or uploading > places / 2):
        return _behind_uploads(cores, load, places, uploading)
    places -= round(uploading)  # Among so many places, chance in the uploads' number hardly counts.
    servers = min(cores, places)
    # Weights are logarithms, relative to that of the state in which every core has just one task.
    idle = float(np.logaddexp.reduce(np.log(np.arange(servers, 0, -1) / load).cumsum()))
    growth, waiting = math.log(load / cores), places - servers
    busy, extra = _geometric(growth, waiting)
    admitted = float(np.logaddexp(idle, busy))
    refused = math.exp(waiting * growth - np.logaddexp(admitted, waiting * growth))
    return SteadyState(math.exp(busy - admitted) * (1 + extra) / cores, refused)


def _behind_uploads(cores: int, load: float, places: int, uploading: float) -> SteadyState:
    """Returns `limited` when uploads hold places too, as two independent queues whose sum must fit.

    A task that is admitted meets the steady state of one place fewer.
    """
    count = np.arange(1, places + 1)
    at_cpu = np.append(0.0, np.log(load / np.minimum(count, cores)).cumsum())
    on_air = np.append(0.0, np.log(uploading / count).cumsum())
    met = at_cpu[:-1] + np.logaddexp.accumulate(on_air[:-1])[::-1]
    admitted, full = np.logaddexp.reduce(met), np.logaddexp.reduce(at_cpu + on_air[::-1])
    beyond = float(np.exp(met - admitted) @ np.maximum(count - cores, 0)) / cores
    return SteadyState(beyond, math.exp(full - np.logaddexp(admitted, full)))


def _geometric(growth: float, terms: int) -> tuple[float, float]:
    """Returns the logarithm of the sum of the weights exp(growth·j), for j below `terms`, and the mean of
    j."""
    if terms == 0:
        return -math.inf, 0.0
    if abs(growth * terms) < 1e-4:
        middle = (terms - 1) / 2
        return math.log(terms) + growth * middle, middle + growth * (terms**2 - 1) / 12
    fall = -abs(growth)
    total = math.log(math.expm1(fall * terms) / math.expm1(fall))
    mean = terms * math.exp(fall * terms) / math.expm1(fall * terms) - math.exp(fall) / math.expm1(fall)
    return (total, mean) if growth < 0 else (total + growth * (terms - 1), terms - 1 - mean)


def closed(
    others: int, service: float, away: float, cores: int = 1, places: int | None = None
) -> SteadyState:
    """Returns what a device meets among `others`, who each leave for `away` seconds between their visits.

    This is what mean value analysis gives, without its pass over every population: only the states within
    ten standard deviations of the mode count.
    """
    most = others if places is None else min(places, others)
    if service <= 0 or away <= 0:
        present, weights = np.array([most if service > 0 else 0]), np.ones(1)
    else:
        mode = min(max(others * service / (service + away), others - cores * away / service), most)
        reach = 10 * math.sqrt(min(others, cores * away / service)) + 30
        present = np.arange(max(int(mode - reach), 0), min(int(mode + reach), most) + 1)
        births = (others - present[:-1]) / np.minimum(present[1:], cores)
        logs = np.append(0.0, (np.log(births) + math.log(service) - math.log(away)).cumsum())
        weights = np.exp(logs - logs.max())
    admitted = weights if places is None else weights * (present < places)
    beyond = float(admitted @ np.maximum(present + 1 - cores, 0)) / cores
    total = float(admitted.sum())
    return SteadyState(beyond / total if total else 0.0, 1 - total / float(weights.sum()))


def regularity(devices: int, utilisation: float, variance: float) -> float:
    """Returns the wait among periodic devices of random phase, divided by that in a Poisson stream of equal
    load.

    `variance` is that of the work at a tick, over its mean square. At 0 this is Eckberg's nD/D/1 queue,
    and at 1 a Poisson stream less a device's own share; in between it interpolates.
    """
    if utilisation >= 1 or utilisation <= 0:
        return 1.0
    others = np.arange(devices - 1, max(devices - 30 - 10 * math.isqrt(devices), 0), -1)
    steady = float((others * (utilisation / devices)).cumprod().sum()) * (1 - utilisation) / utilisation
    return variance * (1 - (1 - utilisation) / devices) + (1 - variance) * steady
