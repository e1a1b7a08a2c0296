"""What an upload must hold before it may start, first come, first served: a transmitter, and a channel."""

from abc import abstractmethod
from collections import defaultdict

from mecnet.arrays import Floats
from mecnet.engines.clock import Clock
from mecnet.engines.simpy.heap import Heap
from mecnet.engines.simpy.stage import Site, Stage
from mecnet.engines.simpy.task import Task


class Gate(Stage):
    """Lets `room` tasks of each owner through at a time, until they are released."""

    def __init__(self, clock: Clock, room: int) -> None:
        super().__init__(clock)
        self._room, self._turns = room, 0
        self._held: defaultdict[int, int] = defaultdict(int)
        self._waiting: defaultdict[int, Heap] = defaultdict(Heap)
        self._holders: set[Task] = set()

    @abstractmethod
    def _owner(self, task: Task) -> int: ...

    @abstractmethod
    def _waited(self, task: Task, wait: float) -> None: ...

    def enter(self, task: Task) -> None:
        if self._held[owner := self._owner(task)] < self._room:
            self._held[owner] += 1
            self._holders.add(task)
            self.following(task)
            return
        self._turns += 1
        task.stage, task.since = self, self.clock.now
        task.entry = self._waiting[owner].push(0.0, self._turns, task)

    def release(self, task: Task) -> None:
        """If the task holds a place, that goes to the next in line."""
        if task not in self._holders:
            return
        self._holders.remove(task)
        waiting = self._waiting.get(owner := self._owner(task))
        if waiting is None or not waiting.size:
            self._held[owner] -= 1
            return
        successor: Task = waiting.entries[0][3]
        waiting.remove(successor.entry)
        self._holders.add(successor)
        self._waited(successor, self.clock.now - successor.since)
        self.wait(successor, self.clock.now, self.following)

    def abandon(self, task: Task) -> None:
        if task not in self._holders:
            self._waiting[self._owner(task)].remove(task.entry)
            self._waited(task, self.clock.now - task.since)


class Channels(Gate):
    """A station's."""

    def _owner(self, task: Task) -> int:
        return task.station

    def _waited(self, task: Task, wait: float) -> None:
        task.channel_wait += wait


class Transmitters(Gate):
    """Each device has one. `free` is when it expects to have sent all that it has taken on: the very time
    where nothing else holds an upload up, and otherwise corrected as each one ends."""

    def __init__(self, clock: Clock, sites: list[Site], patience: Floats) -> None:
        super().__init__(clock, 1)
        self.free: defaultdict[int, float] = defaultdict(float)
        self._sites, self._patience = sites, patience.tolist()
        self._expected_end: dict[int, float] = {}

    def _owner(self, task: Task) -> int:
        # A real client brings a transmitter of its own.
        return task.device if task.device >= 0 else -1 - task.number

    def _waited(self, task: Task, wait: float) -> None:
        task.device_wait += wait
        if task in self._holders:
            self._expected_end[task.device] = self.clock.now + task.span
        else:
            self.free[task.device] -= task.span

    def enter(self, task: Task) -> None:
        now, device = self.clock.now, self._owner(task)
        start = max(now, self.free[device]) if self._held[device] else now
        span = task.upload_time * self._sites[task.station].stretch[0]
        task.span = max(min(span, task.arrival + self._patience[task.program] - start), 0.0)
        self.free[device] = start + task.span
        if not self._held[device]:
            self._expected_end[device] = now + task.span
        super().enter(task)

    def release(self, task: Task) -> None:
        if task in self._holders:
            device = self._owner(task)
            self.free[device] += self.clock.now - self._expected_end[device]
            super().release(task)
