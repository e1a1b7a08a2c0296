"""A process that sleeps until a time which other processes keep changing."""

import math
from abc import ABC, abstractmethod

from simpy import Interrupt

from mecnet.engines.clock import Clock, Moment, Steps


class Sleeper(ABC):
    """A process that sleeps until the time `due`, and then calls `_act`. A subclass sets that time with
    `_wake_at`, which `_act` may call too.

    A scheduled wake-up can be moved only while it is first in the clock's queue. Otherwise, if `due` becomes
    earlier the process is interrupted, and if `due` becomes later the process wakes at the old time and
    sleeps again.
    """

    def __init__(self, clock: Clock, priority: int) -> None:
        self.due = math.inf
        self._clock, self._priority = clock, priority
        self._alarm: Moment | None = Moment(clock)
        """The event that the process is waiting for. It is None while the process is awake or has been
        interrupted."""
        self._process = clock.process(self._live())
        clock.on_restart.append(self._shift)

    @abstractmethod
    def _act(self) -> None: ...

    def _shift(self, elapsed: float) -> None:
        """Takes the last round's length off the time due, as a new round begins at 0. A subclass extends this
        for any other times that it keeps."""
        self.due -= elapsed
        if self._alarm:
            self._alarm.due -= elapsed

    def _live(self) -> Steps:
        clock, alarm = self._clock, self._alarm or Moment(self._clock)
        while True:
            try:
                yield alarm
            except Interrupt:
                pass
            else:
                self._alarm = None
                if self.due == alarm.due:
                    self._act()
            alarm = clock.at(self.due, self._priority) if self.due < math.inf else Moment(clock)
            self._alarm = alarm

    def _wake_at(self, due: float) -> None:
        self.due, alarm = due, self._alarm
        if alarm is None or alarm.due == due:
            return
        if alarm.due == math.inf:
            self._clock.at(due, self._priority, alarm)
        elif due == math.inf or (not self._clock.move(alarm, due) and due < alarm.due):
            self._alarm = None
            self._process.interrupt()
