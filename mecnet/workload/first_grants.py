"""Estimates how many of a device's uploads share one first grant (the grant that answers a scheduling
request) on the slotted uplink, assuming that the device offloads all its tasks.

A device can request a grant every `gap` seconds. The first transport block is sent `lag` seconds after the
request, and carries the uploads that have arrived by then. Only an upload that arrives after that block
causes a new request.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario.model import Scenario
from mecnet.workload.slotted import SlottedLink

_KNOWN: WeakKeyDictionary[Scenario, Floats] = WeakKeyDictionary()


def _in_streams(scenario: Scenario, gap: float, lag: float) -> Floats:
    """Returns each device's mean uploads per uplink grant when there is no trace: its task rate at the start
    of the run, times the mean time between its requests, and at least 1.

    A device can request a grant every `gap` seconds, and first sends `lag` seconds later. In rounds and
    closed streams a device has one upload at a time, so the result is 1.
    """
    rate, opening = np.full(len(scenario.layout.home), scenario.opening.rate), scenario.opening
    rate[opening.devices] = scenario.rates(opening)
    rate, soonest = np.maximum(rate, 1e-9), gap * (math.floor(lag / gap + 1e-9) + 1)
    unused = np.exp(-rate * (soonest - lag)) / -np.expm1(-rate * gap)
    between = soonest + gap * unused * (scenario.process == "poisson")
    return np.asarray(np.maximum(rate * between, 1.0))


def _in_trace(scenario: Scenario, gap: float, lag: float) -> Floats:
    """Returns each device's mean uploads per grant, by replaying the trace up to `arrivals.history` and
    counting the scheduling requests that the device's uploads would cause. A device with no task in that part
    gets the mean over all devices."""
    trace, devices = scenario.trace, len(scenario.layout.home)
    assert trace is not None
    rows, random = np.flatnonzero(trace.time < scenario.history), np.random.default_rng(0)
    owner = random.integers(devices, size=rows.size) if trace.device is None else trace.device[rows]
    order = owner.argsort(kind="stable")
    owner, time = owner[order], trace.time[rows[order]]
    leaves = time + (gap / 2 - time) % gap + lag
    # Complex numbers sort by their real part first. So this finds, for each row, the same device's first row
    # after that row's transport block is sent.
    after = np.searchsorted(owner + 1j * time, owner + 1j * leaves, "right").tolist()
    asks, row = np.zeros(rows.size), 0
    while row < rows.size:
        asks[row], row = 1, after[row]
    per_grant = np.full(devices, rows.size / asks.sum() if rows.size else 1.0)
    if trace.device is not None:
        requests = np.bincount(owner, asks, devices)
        np.divide(np.bincount(owner, minlength=devices), requests, out=per_grant, where=requests > 0)
    return per_grant


def uploads_per_grant(scenario: Scenario, link: SlottedLink) -> Floats:
    """Returns, for each device, the mean number of its uploads that share the uplink grant that answers one
    scheduling request. The result is cached for each scenario."""
    if scenario not in _KNOWN:
        _KNOWN[scenario] = (_in_trace if scenario.trace else _in_streams)(scenario, *link.request_cycle)
    return _KNOWN[scenario]
