"""The SimPy processes that hand tasks to devices."""

import math
from collections.abc import Iterable

from mecnet.engines.clock import Clock, Steps, Timer
from mecnet.engines.order import ARRIVALS, RESUME
from mecnet.engines.presence import next_presence
from mecnet.engines.simpy.devices import Devices
from mecnet.engines.simpy.task import FEW, Task, each_task, one_task
from mecnet.engines.supply import Supply
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import Tasks


def known_tasks(clock: Clock, blocks: Iterable[Tasks], devices: Devices, *, rounds: bool) -> Steps:
    """Tasks come at their own times, whatever became of the earlier ones. A round waits for the last."""
    now, current, enter, arise = -1.0, -1, devices.book.enter, devices.arise
    entered, skip_to = devices.book.tasks, clock.skip_to
    for block in blocks:
        for task in each_task(block):
            if rounds and task.round != current:
                if devices.in_flight:
                    devices.on_empty = clock.event()
                    yield devices.on_empty
                clock.restart()
                now, current = -1.0, task.round
            if task.arrival > now or clock.peek() <= now:
                now = task.arrival
                # Only between two steps can the book be handed over.
                if len(entered) >= FEW or not skip_to(now):
                    yield clock.at(now, ARRIVALS)
            enter(task, block, task.number)
            arise(task)
            if devices.undecided:
                yield clock.at(now, RESUME)


class ClosedLoop:
    """Each device thinks, gets a task, waits for its end, and thinks again. `thinking` counts them."""

    def __init__(self, clock: Clock, traffic: Traffic, devices: Devices) -> None:
        self._clock, self._devices, self._duration = clock, devices, traffic.scenario.duration
        self._supply, self.thinking = Supply(traffic), 0
        self._think = [0.0] * len(self._supply.wake)
        devices.on_end = self._ended
        for device, wake in enumerate(self._supply.wake.tolist()):
            self._wake_at(device, wake)

    def _wake_at(self, device: int, wake: float) -> None:
        if wake < self._duration:
            self._supply.wake[device] = wake
            self.thinking += 1
            self._clock.call_at(wake, ARRIVALS + device, self._wake, device)

    def _rest(self, device: int, free: float) -> None:
        self._wake_at(device, next_presence(*self._supply.presence, device, free) + self._think[device])

    def _ended(self, task: Task, when: float) -> None:
        if task.device >= 0:
            self._rest(task.device, when)

    def _wake(self, timer: Timer) -> None:
        device, supply, now = timer.value, self._supply, self._clock.now
        if not supply.ready(device, now):
            self._devices.book.hand_over()
            supply.refill(now)
        self.thinking -= 1
        supply.wake[device], self._think[device] = math.inf, supply.think.item(device, supply.thought[device])
        supply.thought[device] += 1
        if next_presence(*supply.presence, device, now) > now:
            self._rest(device, now)
            return
        row = device * supply.depth + supply.used.item(device)
        supply.used[device] += 1
        task = one_task(supply.tasks, row)
        task.arrival = now
        self._devices.book.enter(task, supply.tasks, row)
        self._devices.arise(task)
