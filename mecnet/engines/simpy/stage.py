"""What all stages have in common, and the state of each place that they share."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable

from mecnet.engines.clock import Clock, Timer
from mecnet.engines.order import TASKS
from mecnet.engines.plane import Announcement
from mecnet.engines.simpy.task import Task
from mecnet.model.offers import Offer, Offers

Step = Callable[[Task], None]


class Stage(ABC):
    """One step on an offloaded task's way. A subclass takes a task in `enter`, sets itself as the task's
    `stage` if it keeps it for any time, and passes it to `following` when it is done with it."""

    following: Step

    def __init__(self, clock: Clock) -> None:
        self.clock = clock

    @abstractmethod
    def enter(self, task: Task) -> None:
        """A task comes from the stage before."""

    def abandon(self, task: Task) -> None:
        """A task that this stage keeps is dropped."""
        return

    def due(self, task: Task) -> float:
        """The earliest that a task which it keeps could move on by itself."""
        return task.until if task.timer else math.inf

    def wait(self, task: Task, until: float, then: Step, order: int = TASKS) -> None:
        task.stage, task.until = self, until
        task.timer = self.clock.call_at(until, order + task.number, _ring, (task, then))


def _ring(timer: Timer) -> None:
    task, then = timer.value
    if task.timer is timer:
        task.timer = None
        then(task)


class Site:
    """A station or the cloud, as tasks find it. `sightings` is None unless a controller wants them."""

    def __init__(self, number: int, on_idle: Callable[[int], None]) -> None:
        self.number, self._on_idle = number, on_idle
        self.offers: Offers = {}
        self.announcements: list[Announcement] = []
        self.stretch = (1.0, 1.0)
        self.up, self.outages, self.alert = True, 0, False
        self.load, self.revenue = 0, 0.0
        self.admissions = 0
        """Since it was last empty."""
        self.running: defaultdict[int, int] = defaultdict(int)
        self.leaving: set[int] = set()
        self.sightings: list[tuple[float, int, bool, float]] | None = None

    def sight(self, now: float, program: int, offer: Offer | None) -> None:
        """It hears a request that answers an offer, or of a miss."""
        if self.sightings is not None and self.up:
            self.sightings.append((now, program, offer is not None, offer.probability if offer else 1.0))

    def admit(self, task: Task, home: "Site") -> None:
        self.admissions = self.admissions + 1 if self.load else 1
        self.load += 1
        self.running[task.program] += 1
        task.admitted, task.outages = True, self.outages + home.outages

    def release(self, task: Task) -> None:
        task.admitted = False
        self.load -= 1
        self.running[task.program] -= 1
        if task.program in self.leaving and not self.running[task.program]:
            self._on_idle(self.number)
