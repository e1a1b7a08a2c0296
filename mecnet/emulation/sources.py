"""The SimPy processes that hand tasks to devices in a stream."""

import math
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from mecnet.emulation.clock import DEVICES, Clock, Steps
from mecnet.emulation.devices import Devices
from mecnet.emulation.ledger import Task, each_task
from mecnet.emulation.records import EDGE
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import BLOCK


def open_stream(clock: Clock, traffic: Traffic, devices: Devices) -> Steps:
    """Tasks come at their own times, whatever became of the earlier ones."""
    now = -1.0
    for block in traffic.blocks():
        for task in each_task(block):
            if task.arrival > now:
                now = task.arrival
                yield clock.at(now, DEVICES)
            if offer := devices.consider(task):
                clock.process(devices.offload(task, offer))


def _own_tasks(clock: Clock, traffic: Traffic, device: int, batch: int) -> Iterator[Task]:
    batch, start = 1 if traffic.depends_on_time else batch, 0
    while True:
        yield from each_task(traffic.next_tasks(np.array([device]), np.array([start]), batch, clock.now))
        start += batch


def _think_times(traffic: Traffic, device: int, batch: int) -> Iterator[float]:
    start = 0
    while True:
        yield from traffic.think_times(np.array([device]), np.array([start]), batch).tolist()
        start += batch


def _next_presence(traffic: Traffic, device: int, time: float) -> float:
    """The first moment from `time` on at which events count this device in."""
    current = bisect_right(traffic.phases, time, key=lambda phase: phase.start) - 1
    for phase in traffic.phases[current:]:
        place = int(np.searchsorted(phase.devices, device))
        if place < len(phase.devices) and phase.devices[place] == device:
            return max(phase.start, time)
    return math.inf


def closed_loop(clock: Clock, traffic: Traffic, devices: Devices, device: int) -> Steps:
    """One device: it thinks, gets a task, waits for its result, and thinks again."""
    scenario = traffic.scenario
    batch = min(max(2 * BLOCK // len(scenario.layout.home), 4), 512)
    tasks = _own_tasks(clock, traffic, device, batch)
    comes_and_goes = any(change.what == "count" for change in scenario.changes)
    free = 0.0
    for think in _think_times(traffic, device, batch):
        if comes_and_goes:
            free = _next_presence(traffic, device, free)
        if (arrival := free + think) >= scenario.duration:
            return
        if comes_and_goes and _next_presence(traffic, device, arrival) > arrival:
            free = arrival
            continue
        yield clock.at(arrival, DEVICES + device)
        task = next(tasks)
        task.arrival = arrival
        if offer := devices.consider(task):
            yield from devices.offload(task, offer)
        free = clock.now if task.status == EDGE else clock.now + task.local_time
