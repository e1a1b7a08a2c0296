"""The SimPy engine's state of each station and of the cloud: its offers, its load and its outages."""

from collections.abc import Callable

from mecnet.engines.plane import Announcement
from mecnet.engines.simpy.loads import LoadReports
from mecnet.engines.simpy.task import Task
from mecnet.model.offers import Offer, Offers


class Site:
    """The data plane's state of a station or the cloud. `load` counts the tasks admitted and not yet
    computed. `sightings` lists the requests and misses that the station has heard, and is None unless a
    controller or a protocol observes the station."""

    def __init__(self, number: int, on_idle: Callable[[int], None]) -> None:
        self.number, self._on_idle = number, on_idle
        self.offers: Offers = {}
        self.announcements: list[Announcement] = []
        self.stretch = (1.0, 1.0)
        self.up, self.outages, self.alert = True, 0, False
        self.load, self.revenue = 0, 0.0
        self.admissions = 0
        """How many tasks the place has admitted since its `load` was last 0."""
        self.divided = False
        """Whether `static` sharing has fixed the CPU's shares for the tasks that `admissions` counts."""
        self.running: dict[int, int] = {}
        """For each program, the number of its tasks that are admitted and not yet computed."""
        self.load_reports: LoadReports | None = None
        self.leaving: set[int] = set()
        self.sightings: list[tuple[float, int, bool, float]] | None = None

    def sight(self, now: float, program: int, offer: Offer | None) -> None:
        """Records in `sightings` a request that a device made in answer to `offer`, or a miss if `offer` is
        None. Nothing is recorded unless the station is observed and up."""
        if self.sightings is not None and self.up:
            self.sightings.append((now, program, offer is not None, offer.probability if offer else 1.0))

    def admit(self, task: Task, home: "Site") -> None:
        if self.load:
            self.admissions += 1
        else:
            self.admissions, self.divided = 1, False
        self.load += 1
        self.running[task.program] = self.running.get(task.program, 0) + 1
        task.admitted, task.outages = True, self.outages + home.outages
        if self.load_reports:
            self.load_reports.note(self.load, finished=False)

    def release(self, task: Task, finished: bool = True) -> None:
        """Takes a task off the place's `load`. `finished` is true if the task has been computed, and false if
        its offload has failed."""
        task.admitted = False
        self.load -= 1
        self.running[task.program] -= 1
        if self.load_reports:
            self.load_reports.note(self.load, finished=finished)
        if task.program in self.leaving and not self.running[task.program]:
            self._on_idle(self.number)
