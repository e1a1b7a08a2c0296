"""What an upload must hold before it may start: its device's transmitter, and a channel of its station."""

from collections import OrderedDict, defaultdict

from simpy import Interrupt

from mecnet.arrays import Floats
from mecnet.engines.clock import Clock, Moment, Steps
from mecnet.engines.order import TASKS
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task


class Gate:
    """A resource with `room` places, first come, first served.

    Unlike SimPy's `Resource`, it hands a place over in the tasks' fixed order, and costs no event while
    there is room.
    """

    def __init__(self, clock: Clock, room: int) -> None:
        self.holders: set[Task] = set()
        self._clock, self._room = clock, room
        self._waiting: OrderedDict[Task, Moment] = OrderedDict()

    def request(self, task: Task) -> Moment | None:
        """Returns the event of its getting a place, or None if it has got one at once."""
        if len(self.holders) < self._room:
            self.holders.add(task)
            return None
        self._waiting[task] = turn = Moment(self._clock)
        return turn

    def release(self, task: Task) -> Task | None:
        """Gives up a place, or the wait for one. Returns the task that has got a place by that, if any."""
        if task not in self.holders:
            self._waiting.pop(task, None)
            return None
        self.holders.remove(task)
        if not self._waiting:
            return None
        successor, turn = self._waiting.popitem(last=False)
        self.holders.add(successor)
        self._clock.at(self._clock.now, TASKS + successor.number, turn)
        return successor


class Channels:
    """Each station has `count` of them."""

    def __init__(self, clock: Clock, count: int) -> None:
        self._clock = clock
        self._gates: defaultdict[int, Gate] = defaultdict(lambda: Gate(clock, count))

    def acquire(self, task: Task) -> Steps:
        if turn := self._gates[task.station].request(task):
            asked = self._clock.now
            try:
                yield turn
            finally:
                task.channel_wait += self._clock.now - asked

    def release(self, task: Task) -> None:
        self._gates[task.station].release(task)


class Transmitters:
    """Each device has one, and a real client brings its own.

    `free` is when a device expects to have sent all that it has taken on. That is the very time where nothing
    else holds an upload up, and is otherwise corrected as each one ends.
    """

    def __init__(self, clock: Clock, sites: list[Site], patience: Floats) -> None:
        self.free: defaultdict[int, float] = defaultdict(float)
        self._clock, self._sites, self._patience = clock, sites, patience.tolist()
        self._gates: defaultdict[int, Gate] = defaultdict(lambda: Gate(clock, 1))
        self._expected_end: dict[int, float] = {}
        """By device, of the upload that holds its transmitter."""

    def acquire(self, task: Task) -> Steps:
        if (device := task.device) < 0:
            return
        now, turn = self._clock.now, self._gates[device].request(task)
        start = max(now, self.free[device]) if turn else now
        span = task.upload_time * self._sites[task.station].stretch[0]
        task.expected_upload = max(min(span, task.arrival + self._patience[task.program] - start), 0.0)
        self.free[device] = start + task.expected_upload
        if not turn:
            self._expected_end[device] = now + task.expected_upload
            return
        try:
            yield turn
        except Interrupt:
            if not turn.triggered:
                self.free[device] -= task.expected_upload
            raise
        finally:
            task.device_wait += self._clock.now - now

    def release(self, task: Task) -> None:
        device, now = task.device, self._clock.now
        if task in (gate := self._gates[device]).holders:
            self.free[device] += now - self._expected_end[device]
        if successor := gate.release(task):
            self._expected_end[device] = now + successor.expected_upload
