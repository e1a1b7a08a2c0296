"""A device's story: get a task, look at the offers, decide, then run it or send it on its path, and pay."""

import math
from collections import defaultdict
from collections.abc import Callable

from simpy import Event

from mecnet.deadlines import with_slack
from mecnet.engines import losses
from mecnet.engines.clock import Timer
from mecnet.engines.order import DROPS, GRACE, TASKS
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.custom import Custom
from mecnet.engines.simpy.deciders import DECIDERS, Option, Threshold
from mecnet.engines.simpy.path import Path
from mecnet.engines.simpy.stage import Site
from mecnet.engines.simpy.task import Book, Task
from mecnet.model.offers import Offer
from mecnet.model.records import CLOUD, CUT_OFF, DROPPED, EDGE, LOCAL, NOWHERE, PENDING


class Devices:
    """`in_flight` counts the tasks that still need an event, and `on_empty` is called when none is left.

    `on_end` is told of each task and of when it ends, which for a local run is still to come. If it `defers`,
    each new task waits in `undecided`, and whoever steps the clock must `act` on it before the next step.
    """

    def __init__(self, plane: DataPlane, sites: list[Site]) -> None:
        equipment, policy = plane.equipment, plane.equipment.setup.policy
        self.book, self.in_flight = Book(plane.ledger), 0
        self.path = Path(plane, sites, self._deliver, self._fall_back, self._lose)
        self.policy: Threshold = (
            DECIDERS[equipment.model.policy.rule](equipment)
            if policy is None
            else Custom(plane, policy, self.backlog)
        )
        self.on_end: Callable[[Task, float], None] | None = None
        self.defers = False
        self.undecided: tuple[Task, list[Option]] | None = None
        self._sent: dict[int, Task] = {}
        self.on_empty: Event | None = None
        self._plane, self._clock, self._sites = plane, plane.clock, sites
        self._routes, self._cloud = equipment.destinations, equipment.stations
        self._patience: list[float] = equipment.patience.tolist()
        self._cpu_free: defaultdict[int, float] | None = (
            defaultdict(float) if equipment.device_queues else None
        )
        self._adjusts = equipment.device_queues or equipment.first_route > equipment.first_uplink

    def arise(self, task: Task) -> None:
        if self._routes or self.policy.sees_options:
            options = self.options(task)
            if self.defers:
                self.undecided = task, options
            else:
                self.act(task, self.policy.choose(task, options) if options else None)
        elif (offer := self._look(task)) and self.policy.decide(task, offer):
            self.offload(task, task.station, offer)
        else:
            self.act(task, None)

    def backlog(self, device: int) -> tuple[float, float]:
        """How long a task would now wait for a device's CPU, and for its transmitter."""
        if self._cpu_free is None or self.path.transmitters is None:
            return 0.0, 0.0
        now = self._clock.now
        return max(self._cpu_free[device] - now, 0.0), max(self.path.transmitters.free[device] - now, 0.0)

    def _look(self, task: Task, unseen: bool = False) -> Offer | None:
        """Its own station's offer, as the device knows it. θ takes in the waits that it foresees."""
        if task.upload_time + task.download_time == math.inf:
            return None
        site, request = self._sites[task.station], self.path.request
        if self._adjusts and task.workload:
            (up, down), (for_cpu, for_transmitter) = site.stretch, self.backlog(task.device)
            stretched = (up - 1) * task.upload_time + (down - 1) * task.download_time
            task.theta += (for_cpu - for_transmitter - stretched) / task.workload
        offer = true = site.offers.get(task.program)
        if request:
            offer = request.heard(task, site)
            if (offer and offer.price) != (true and true.price) and not unseen:
                request.note(losses.STALE, task.station, task)
        if offer:
            task.hit, task.price, task.offer = 1, offer.price, offer
        elif site.sightings is not None and not unseen:
            if request:
                request.note(losses.MISSES, task.station, task)
            if site.up and not (request and request.lost(task, losses.MISS_REPORT)):
                site.sight(self._clock.now, task.program, None)
                task.missed = site.alert
        return offer

    def options(self, task: Task, *, unseen: bool = False) -> list[Option]:
        """The places on offer: its own station, those within reach, the cloud.

        No station hears of a look that is `unseen`, and the journal does not count it.
        """
        own, routes, sites, request = self._look(task, unseen), self._routes, self._sites, self.path.request
        cpus, home = self.path.cpu.servers, task.station
        first = int(routes.first[home]) if routes else 0
        options = (
            [Option(first, home, own, 0.0, sites[home].load, cpus[home].speed * cpus[home].cores)]
            if own
            else []
        )
        if routes is None or not sites[home].up or task.upload_time + task.download_time == math.inf:
            return options
        for route in range(first + 1, routes.first[home + 1]):
            site = sites[routes.server.item(route)]
            offer = (
                request.heard(task, site)
                if request and site.number < self._cloud
                else site.offers.get(task.program)
            )
            if offer:
                transfer = 2 * routes.delay.item(route) + (task.input + task.output) / routes.rate.item(route)
                cpu = cpus[site.number]
                options.append(Option(route, site.number, offer, transfer, site.load, cpu.speed * cpu.cores))
        return options

    def act(self, task: Task, option: Option | None) -> None:
        home = self._sites[task.station]
        if home.alert and task.hit and not (option and option.server == task.station):
            home.sight(self._clock.now, task.program, task.offer)
        if option:
            task.route = option.route
            self.offload(task, option.server, option.offer)
        else:
            self._run_locally(task, LOCAL, 0.0)
        if task.missed:
            self._plane.on_miss(task.station)

    def offload(self, task: Task, server: int, offer: Offer) -> None:
        task.sent, task.server, task.cell = 1, server, task.station
        task.offer, task.price = offer, offer.price
        self.in_flight += 1
        self._sent[task.number] = task
        # A real client has no device number, and its request has already arrived.
        if not self.path.request or server == self._cloud or task.device < 0:
            site = self._sites[server]
            site.admit(task, self._sites[task.station])
            if site.sightings is not None:
                site.sight(self._clock.now, task.program, offer)
        if (patience := self._patience[task.program]) < math.inf:
            self._clock.call_at(task.arrival + patience, DROPS + task.number, self._expire, task)
        self.path.enter(task)

    def cut_off_all(self) -> int:
        """Every task on its way falls back at once. Returns how many did."""
        unfinished = list(self._sent.values())
        for task in reversed(unfinished):
            self.path.abandon(task)
            self._fall_back(task, CUT_OFF)
        return len(unfinished)

    def _deliver(self, task: Task) -> None:
        task.status = CLOUD if task.server == self._cloud else EDGE
        waits = task.overhead + task.device_wait + task.channel_wait
        task.delay = waits + (task.upload_time + task.transfer_time + task.edge_delay + task.download_time)
        self._sites[task.server].revenue += task.price * task.workload
        self.policy.observe(task)
        self._end(task, self._clock.now)

    def _expire(self, timer: Timer) -> None:
        task: Task = timer.value
        if task.status != PENDING:
            return
        patience = self._patience[task.program]
        # What ends at the deadline but for rounding has met it.
        if (due := task.stage.due(task)) <= task.arrival + with_slack(patience, task.arrival):
            self._clock.call_at(due, GRACE + task.number, self._expire, task)
            return
        self.path.abandon(task)
        self._give_up(task, patience)
        task.status = DROPPED
        self._end(task, self._clock.now)

    def _lose(self, task: Task) -> None:
        self._give_up(task, self._clock.now - task.arrival)
        task.status = DROPPED
        self._end(task, self._clock.now)

    def _give_up(self, task: Task, lost: float) -> None:
        """The time so far has bought the task nothing."""
        if task.admitted:
            self._sites[task.server].release(task)
        task.overhead, task.delay = max(lost - task.device_wait - task.channel_wait, 0.0), lost
        task.transfer_time = task.way_there = task.download_time = 0.0
        task.edge_delay = math.nan

    def _fall_back(self, task: Task, status: int) -> None:
        self._give_up(task, lost := self._clock.now - task.arrival)
        task.server = NOWHERE
        self._run_locally(task, status, lost)

    def _run_locally(self, task: Task, status: int, lost: float) -> None:
        """Its own CPU serves first come, first served, so a task's end is known when it joins."""
        now, free, patience = self._clock.now, self._cpu_free, self._patience[task.program]
        wait = max(free[task.device] - now, 0.0) if free is not None and task.device >= 0 else 0.0
        ran, task.download_time = task.local_time, 0.0
        if lost + wait + ran <= with_slack(patience, task.arrival):
            task.status, task.compute_energy, end = status, task.local_energy, now + wait + ran
            task.device_wait += wait
            task.delay = task.overhead + task.device_wait + task.channel_wait + ran
        else:
            wait = max(min(wait, patience - lost), 0.0)
            ran, end = max(patience - lost - wait, 0.0), max(task.arrival + patience, now)
            task.status, task.delay = DROPPED, patience
            task.compute_energy = task.local_energy * ran / task.local_time if ran else 0.0
            task.device_wait += wait
            task.overhead += ran
        if free is not None and ran:
            free[task.device] = end
        self._end(task, end)

    def _end(self, task: Task, when: float) -> None:
        if task.sent:
            del self._sent[task.number]
        if task.number < self.book.ledger.entered:
            self.book.late.append(task)
        if self.on_end:
            self.on_end(task, when)
        if self.policy.outcome:
            self.in_flight += not task.sent
            self._clock.call_at(when, TASKS + task.number, self._tell, task)
        elif task.sent:
            self._land()

    def _tell(self, timer: Timer) -> None:
        assert self.policy.outcome is not None
        self.policy.outcome(timer.value)
        self._land()

    def _land(self) -> None:
        self.in_flight -= 1
        if not self.in_flight and self.on_empty:
            self.on_empty.succeed()
            self.on_empty = None
