"""The next tasks and think times of each device in a closed stream, drawn in blocks for either engine."""

import math

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.workload.arrivals import Traffic
from mecnet.workload.tasks import BLOCK


class Supply:
    """Holds each device's next tasks and think times in a closed stream, drawn ahead of their use.

    Device d's next task is row d·`depth` + `used[d]` of `tasks`, and must be drawn again from the time
    `expires[d]` on. The device's next think time is `think[d, thought[d]]`. `wake[d]` is when the device
    stops thinking, or infinite if it is not thinking. If a task's values depend on when it arises, `depth` is
    1, and the task is drawn for the time at which its device wakes.
    """

    def __init__(self, traffic: Traffic) -> None:
        scenario, self._traffic = traffic.scenario, traffic
        count = len(scenario.layout.home)
        everyone, self._drawn, self._thoughts = np.arange(count), np.zeros(count, int), np.zeros(count, int)
        ahead = int(max(min(2 * BLOCK / count, scenario.expected_tasks() / count + 2), 8))
        self.depth = 1 if traffic.time_varying else ahead
        self.presence = traffic.presence()
        self.think = traffic.think_times(everyone, self._thoughts, ahead).reshape(count, ahead).copy()
        self.thought, self.used = np.ones(count, np.int64), np.zeros(count, np.int64)
        first, start, _ = self.presence
        appears = np.where(np.diff(first) > 0, np.append(start, math.inf)[first[:-1]], math.inf)
        self.wake = np.maximum(appears, 0.0) + self.think[:, 0]
        self.wake[self.wake >= scenario.duration] = math.inf
        self._shifts = [c.at for c in scenario.changes if c.what == "popularity"]
        self.expires = np.empty(count)
        drawn = traffic.next_tasks(everyone, self._drawn, self.depth, self._when(everyone, 0.0))
        self.tasks = drawn.take(np.arange(len(drawn)))  # A copy, since `refill` writes to it.

    def _when(self, devices: Ints, now: float) -> Floats | float:
        """Returns the time for which to draw these devices' next tasks, and notes when those draws expire."""
        if self._traffic.time_varying:
            wake = np.nan_to_num(self.wake[devices], posinf=0.0)
            self.expires[devices] = np.nextafter(wake, math.inf)
            return wake
        self.expires[devices] = next((shift for shift in self._shifts if shift > now), math.inf)
        return now

    def ready(self, device: int, now: float) -> bool:
        return bool(
            self.used[device] < self.depth
            and now < self.expires[device]
            and self.thought[device] < self.think.shape[1]
        )

    def refill(self, now: float) -> None:
        """Draws more tasks and think times for every device that is running short. Used rows of `tasks` may
        be overwritten."""
        ahead = self.think.shape[1]
        if self.thought.max() == ahead:
            devices = np.flatnonzero(self.thought > ahead // 2)
            self._thoughts[devices] += self.thought[devices]
            self.thought[devices] = 0
            self.think[devices] = self._traffic.think_times(devices, self._thoughts[devices], ahead).reshape(
                -1, ahead
            )
        if self._traffic.time_varying:
            short = ((self.used > 0) | (self.expires <= self.wake)) & (self.wake < math.inf)
        else:
            short = (self.used > self.depth // 2) | (self.expires <= now)
        if len(devices := np.flatnonzero(short)):
            self._drawn[devices] += self.used[devices]
            self.used[devices] = 0
            drawn = self._traffic.next_tasks(
                devices, self._drawn[devices], self.depth, self._when(devices, now)
            )
            for name, column in vars(drawn).items():
                getattr(self.tasks, name).reshape(-1, self.depth)[devices] = column.reshape(-1, self.depth)
