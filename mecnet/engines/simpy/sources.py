"""The processes that hand tasks to devices."""

import math
from collections.abc import Iterable

from mecnet.engines.clock import Clock, Moment, Steps
from mecnet.engines.order import ARRIVALS, AT_ONCE
from mecnet.engines.presence import next_presence
from mecnet.engines.simpy.devices import Devices
from mecnet.engines.simpy.task import each_task, one_task
from mecnet.engines.supply import Supply
from mecnet.workload.tasks import Tasks


def known_tasks(clock: Clock, blocks: Iterable[Tasks], devices: Devices, *, rounds: bool) -> Steps:
    """Hands tasks that were drawn in advance to their devices, each at its time. A round starts once the
    previous one has ended."""
    now, current_round, enter, arise = -1.0, -1, devices.book.enter, devices.arise
    for block in blocks:
        for task in each_task(block):
            if rounds and task.round != current_round:
                if devices.in_flight:
                    yield devices.all_ended()
                devices.deadlines.clear()
                clock.restart(task.round)
                now, current_round = -1.0, task.round
            # Simultaneous tasks arise one at a time. Each waits until the events that earlier tasks have
            # scheduled for this instant have happened.
            if task.arrival > now or clock.peek() <= now:
                now = task.arrival
                yield clock.at(now, ARRIVALS)
            enter(task, block, task.number)
            arise(task)
            if devices.undecided:
                yield clock.at(now, AT_ONCE)


class ClosedLoop:
    """A process for each device of a closed stream. `active` counts the devices that may get another task."""

    def __init__(self, clock: Clock, supply: Supply, devices: Devices, duration: float) -> None:
        self._clock, self._supply, self._devices, self._duration = clock, supply, devices, duration
        self.active = len(supply.wake)
        for device in range(self.active):
            clock.process(self._live(device))

    def _live(self, device: int) -> Steps:
        """The process of one device in a closed stream. The device pauses for a think time, gets a task,
        waits for the task's end, and repeats."""
        clock, supply, devices = self._clock, self._supply, self._devices
        now = supply.wake.item(device)
        while now < self._duration:
            supply.wake[device] = now
            yield clock.at(now, ARRIVALS + device)
            if not supply.ready(device, now):
                devices.book.hand_over()
                supply.refill(now)
            supply.wake[device], think = math.inf, supply.think.item(device, supply.thought[device])
            supply.thought[device] += 1
            if next_presence(*supply.presence, device, now) <= now:
                row = device * supply.depth + supply.used.item(device)
                supply.used[device] += 1
                task = one_task(supply.tasks, row)
                task.arrival, task.ended = now, (ended := Moment(clock))
                devices.book.enter(task, supply.tasks, row)
                devices.arise(task)
                now = yield ended
            now = next_presence(*supply.presence, device, now) + think
        self.active -= 1
