"""The resources that an upload must acquire before it starts: its device's transmitter, and a channel of its
station."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable

from mecnet.engines.clock import Clock, Moment
from mecnet.engines.order import TASKS
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.model.equipment import Equipment


class Gate:
    """A resource that `room` tasks can hold at once, first come, first served. `waited` is called with a task
    and its waiting time whenever a wait ends.

    Unlike SimPy's `Resource`, it resumes waiting tasks in the engine's fixed order of events, and costs no
    event while it is not full.
    """

    def __init__(self, clock: Clock, room: int, waited: Callable[[Task, float], None]) -> None:
        self.holders: set[Task] = set()
        self._clock, self._room, self._waited = clock, room, waited
        self._waiting: OrderedDict[Task, tuple[Moment, float]] = OrderedDict()

    def request(self, task: Task) -> Moment | None:
        """Asks for the resource. Returns None if the task gets it at once, and otherwise an event that
        happens when the task gets it."""
        if len(self.holders) < self._room:
            self.holders.add(task)
            return None
        self._waiting[task] = (turn := Moment(self._clock)), self._clock.now
        return turn

    def release(self, task: Task) -> None:
        """Frees the resource if the task holds it, or takes the task out of the queue if it is waiting."""
        now = self._clock.now
        if task in self.holders:
            self.holders.remove(task)
            if self._waiting:
                successor, (turn, asked) = self._waiting.popitem(last=False)
                self.holders.add(successor)
                self._waited(successor, now - asked)
                self._clock.at(now, TASKS + successor.number, turn)
        elif task in self._waiting:
            self._waited(task, now - self._waiting.pop(task)[1])


class Channels:
    """The stations' upload channels. Each station has `count`, and an upload must queue for one if all are in
    use."""

    def __init__(self, clock: Clock, count: int) -> None:
        self._gates: defaultdict[int, Gate] = defaultdict(lambda: Gate(clock, count, self._waited))

    def request(self, task: Task) -> Moment | None:
        return self._gates[task.station].request(task)

    def release(self, task: Task) -> None:
        self._gates[task.station].release(task)

    def _waited(self, task: Task, wait: float) -> None:
        task.channel_wait += wait


class Transmitters:
    """The devices' transmitters, each of which sends one upload at a time. A real client of the live server
    uses no transmitter.

    `free` has the time at which each device expects to have sent its queued uploads. That estimate is exact
    if nothing else delays an upload, and is otherwise corrected as each upload ends. Uploads that are still
    in NR's access delay are not in `free`, but the method `wait` includes them.
    """

    def __init__(self, clock: Clock, equipment: Equipment, sites: list[Site]) -> None:
        self.free: defaultdict[int, float] = defaultdict(float)
        self._clock, self._sites, self._has_channels = clock, sites, bool(equipment.model.channels)
        self._patience: list[float] = equipment.patience.tolist()
        self._gates: defaultdict[int, Gate] = defaultdict(lambda: Gate(clock, 1, self._waited))
        self._expected_end: dict[int, float] = {}
        """For each device whose transmitter is in use, the time at which the upload that uses it is expected
        to end."""
        self._access = access.seconds if (access := equipment.model.access_delay) else 0.0
        self._announced: dict[Task, float] = {}
        self._coming: defaultdict[int, tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
        """For each device, two values about its uploads that are still in NR's access delay: the total
        seconds for which they are expected to use the transmitter, and the time at which the last is expected
        to end."""

    def _span(self, task: Task, start: float) -> float:
        """How long an upload that gets the transmitter at `start` is expected to hold it."""
        span = task.band_time * self._sites[task.station].stretch[0]
        return max(min(span, task.arrival + self._patience[task.program] - start), 0.0)

    def announce(self, task: Task) -> None:
        """Notes an upload that is starting NR's access delay and will then ask for the transmitter, so that
        `wait` includes it."""
        start = self._clock.now + self._access + self.wait(task.device)
        span = self._announced[task] = self._span(task, start)
        self._coming[task.device] = self._coming[task.device][0] + span, start + span

    def _withdraw(self, task: Task) -> None:
        seconds, end = self._coming[task.device]
        self._coming[task.device] = seconds - self._announced.pop(task), end

    def request(self, task: Task) -> Moment | None:
        device = task.device
        if task in self._announced:
            self._withdraw(task)
        if device < 0 or not (task.upload_time or self._has_channels or device in self._expected_end):
            return None
        now, turn = self._clock.now, self._gates[device].request(task)
        start = max(now, self.free[device]) if turn else now
        task.expected_upload = self._span(task, start)
        self.free[device] = start + task.expected_upload
        if not turn:
            self._expected_end[device] = now + task.expected_upload
        return turn

    def wait(self, device: int) -> float:
        """Returns the seconds that a task arising now should expect to queue for a device's transmitter, not
        counting NR's access delay."""
        wait = self.free[device] - self._clock.now
        if self._access:
            (seconds, end), asks = self._coming[device], self._clock.now + self._access
            wait = max(self.free[device] + seconds - asks, min(end - asks, seconds))
        return wait if wait > 0.0 else 0.0

    def release(self, task: Task) -> None:
        if task in self._announced:
            self._withdraw(task)
        if (device := task.device) in self._expected_end:
            if task in (gate := self._gates[device]).holders:
                self.free[device] += self._clock.now - self._expected_end.pop(device)
            gate.release(task)

    def _waited(self, task: Task, wait: float) -> None:
        task.device_wait += wait
        if task in self._gates[task.device].holders:
            self._expected_end[task.device] = self._clock.now + task.expected_upload
        else:
            self.free[task.device] -= task.expected_upload


class OwnTransmitters(Transmitters):
    """The transmitters under a user's protocol, in a scenario where a device's tasks do not queue behind one
    another. The runs and messages of a single task must still upload one at a time.

    In rounds and closed streams a device has one task at a time, so each device has one transmitter. In other
    streams each task has its own transmitter, and each device has another for its own messages. Most
    transmitters never have a queue, so a `Gate` is made only when a second upload asks for one that is in
    use.
    """

    def __init__(self, clock: Clock, equipment: Equipment, sites: list[Site]) -> None:
        super().__init__(clock, equipment, sites)
        self._by_device = equipment.model.arrivals.rounds or equipment.model.arrivals.closed
        self._alone: dict[int, Task] = {}

    def announce(self, task: Task) -> None:
        """Does nothing, since these devices do not estimate the wait for their transmitter."""

    def _whose(self, task: Task) -> int:
        return task.device if self._by_device else getattr(task, "sender", task.number)

    def request(self, task: Task) -> Moment | None:
        if not (task.upload_time or self._has_channels or self._alone or self._gates):
            return None
        if (number := self._whose(task)) in self._alone:
            self._gates[number].request(self._alone.pop(number))
        if number in self._gates:
            return self._gates[number].request(task)
        if task.upload_time or self._has_channels:
            self._alone[number] = task
        return None

    def release(self, task: Task) -> None:
        if not (self._alone or self._gates):
            return
        if self._alone.get(number := self._whose(task)) is task:
            del self._alone[number]
        elif gate := self._gates.get(number):
            gate.release(task)
            if not gate.holders:
                del self._gates[number]

    def _waited(self, task: Task, wait: float) -> None:
        task.device_wait += wait
