"""A task's path in the SimPy engine. Its device decides, and an offloaded task is the process
`Devices.offload`."""

import math
from collections.abc import Callable

from simpy import Event, Interrupt

from mecnet.deadlines import with_slack
from mecnet.engines.clock import PromptProcess, Steps
from mecnet.engines.order import AT_ONCE, TASKS
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.backhaul import SharedLinks
from mecnet.engines.simpy.cpu import Cpus
from mecnet.engines.simpy.custom import Custom
from mecnet.engines.simpy.deadlines import Deadlines
from mecnet.engines.simpy.deciders import DECIDERS, Option, Threshold
from mecnet.engines.simpy.gates import Channels, OwnTransmitters, Transmitters
from mecnet.engines.simpy.outlook import Outlook
from mecnet.engines.simpy.protocol import Handshake
from mecnet.engines.simpy.radio import Downlink, uplink_of
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Book, Task
from mecnet.model.offers import Offer
from mecnet.model.records import CLOUD, CUT_OFF, DROPPED, EDGE, LOCAL, NOWHERE, TURNED_AWAY


class Devices:
    """All devices, and the radio, backhaul and CPUs that their tasks use. A part that the scenario lacks is
    None.

    `away` has the offloaded tasks in progress, by number, and `in_flight` counts the processes that the
    emulation must wait for. `on_end` is called with each task as soon as its outcome is known. If `defers` is
    set, each new task waits in `undecided`, and the code that steps the clock must pass it to `act` before
    the next step.
    """

    def __init__(self, plane: DataPlane, sites: list[Site]) -> None:
        clock, equipment, model = plane.clock, plane.equipment, plane.equipment.model
        routes, policy = equipment.destinations, equipment.setup.policy
        self._plane, self._clock, self._sites, self._cloud = plane, clock, sites, equipment.stations
        signalling = None if model.arrivals.rounds else model.signalling
        self.handshake = Handshake(plane, signalling, sites) if signalling else None
        self._access = model.access_delay.seconds if model.access_delay else 0.0
        self.channels = Channels(clock, model.channels.count) if model.channels else None
        self.uplink = uplink_of(plane, sites)
        self.downlink = Downlink(plane, self.uplink)
        self.backhaul = SharedLinks(clock, routes, equipment.first_route) if routes else None
        self.cpus, self.deadlines = Cpus(plane, sites), self._watch_deadlines()
        self._queues = bool(model.device_queues)
        # On the slotted uplink, a device's uploads queue in its buffer and not for its transmitter.
        gated = not model.slots and (self._queues or model.protocol)
        kind = Transmitters if self._queues else OwnTransmitters
        self.transmitters = kind(clock, equipment, sites) if gated else None
        queue = (self.transmitters or self.uplink).wait if self._queues else None
        self.outlook = Outlook(plane, sites, self.cpus.servers, queue, self.handshake)
        self.policy: Threshold = (
            DECIDERS[model.advice.rule](equipment)
            if policy is None
            else Custom(plane, policy, self.outlook, sites)
        )
        if model.arrivals.rounds and model.protocol and not (model.protocol.task or self.policy.outcome):
            # A round lasts until `policy.outcome` has been called for each task, at the task's end. Setting
            # one that does nothing keeps the protocol's processes running until the last local task ends.
            self.policy.outcome = lambda task: None
        self._room = model.admission.places if model.admission else math.inf
        self.book, self.in_flight = Book(plane.ledger), 0
        self.away: dict[int, Task] = {}
        self.on_end: Callable[[Task], None] | None = None
        self.defers = False
        self.undecided: tuple[Task, list[Option]] | None = None
        self._ledger = plane.ledger
        self._hands_over = equipment.handover_matters
        self._patience: list[float] = equipment.patience.tolist()
        self._all_ended: Event | None = None

    def _watch_deadlines(self) -> Deadlines:
        return Deadlines(self._clock)

    def arise(self, task: Task) -> None:
        """A device gets a task, and decides where to run it."""
        if self.backhaul or self.policy.sees_options:
            options = self.outlook.options(task)
            if self.defers:
                self.undecided = task, options
            else:
                self.act(task, self.policy.choose(task, options) if options else None)
        elif (offer := self.outlook.home_offer(task)) and self.policy.decide(task, offer):
            self.send(task, task.station, offer)
        else:
            self.act(task, None)

    def act(self, task: Task, option: Option | None) -> None:
        """Sends a task to the place that was chosen, or runs it locally if none was."""
        home = self._sites[task.station]
        if home.alert and task.hit and not (option and option.server == task.station):
            home.sight(self._clock.now, task.program, task.offer)
        if option:
            task.route = option.route
            self.send(task, option.server, option.offer)
            if task.missed:
                self._clock.process(self._report_miss(task))
        else:
            self._run_locally(task, LOCAL)
            if task.missed:
                self._plane.on_miss(task.station)

    def send(self, task: Task, server: int, offer: Offer) -> None:
        """Offloads a task to the place `server`: starts its process, and watches its deadline if it can be
        dropped."""
        task.sent, task.server, task.cell = 1, server, task.station
        task.offer, task.price = offer, offer.price
        # A real client of the live server, whose device is -1, skips the handshake: its request has already
        # arrived.
        if not self.handshake or server == self._cloud or task.device < 0:
            site = self._sites[server]
            if site.load >= self._room and not self.handshake and server != self._cloud:
                return self._fall_back(task, TURNED_AWAY)
            site.admit(task, self._sites[task.station])
            if site.sightings is not None:
                site.sight(self._clock.now, task.program, offer)
        self.in_flight += 1
        self.away[task.number] = task
        task.process = process = PromptProcess(self._clock, self.offload(task))
        if (patience := self._patience[task.program]) < math.inf:
            self.deadlines.watch(task, patience)
        process.begin()

    def offload(self, task: Task) -> Steps:
        """The process of an offloaded task. A drop can interrupt any wait, and an outage the computing."""
        site, home = self._sites[task.server], self._sites[task.station]
        try:
            # It asks for admission, unless `send` has admitted it, as for the cloud.
            if self.handshake and not task.admitted:
                yield from self.handshake.request(task)
                if not task.admitted:
                    return self._fall_back(task, TURNED_AWAY)

            # It uploads. A real client, whose device is -1, needs no 5G access delay.
            if self._access and task.upload_time > task.band_time and task.device >= 0:
                if self.transmitters:
                    self.transmitters.announce(task)  # Its device's later tasks expect to wait for it.
                yield self._clock.at(self._clock.now + self._access, TASKS + task.number)
            if self.transmitters and (turn := self.transmitters.request(task)):
                yield turn
            if self.channels and (turn := self.channels.request(task)):
                yield turn
            if task.upload_time:
                yield from self.uplink.upload(task)
            if self.transmitters or self.channels:
                self._release_radio(task)

            # It travels to its place, is computed and travels back. `carry` adds to `transfer_time`.
            if self.backhaul and site is not home:
                yield from self.backhaul.carry(task, task.input)
                task.way_there = task.transfer_time
            if site.outages + home.outages != task.outages:  # An outage began since its admission.
                return self._fall_back(task, CUT_OFF)
            task.edge_delay = yield self.cpus.compute(task)
            site.release(task)  # Its admission ends.
            if self.backhaul and site is not home:
                yield from self.backhaul.carry(task, task.output)

            # Its result follows a device that has changed cell. With no way there, the detour is infinite.
            if self._hands_over and task.device >= 0:
                now = self._clock.now
                task.cell, detour = self._plane.follow(task.station, task.device, task.output, now)
                if detour == math.inf:
                    return self._drop(task, now - task.arrival)
                if detour:
                    task.transfer_time += detour
                    yield self._clock.at(now + detour, TASKS + task.number)
            if task.download_time:
                yield from self.downlink.download(task)
        except Interrupt as interrupt:
            self.cpus.abandon(task)
            self._release_radio(task)
            if interrupt.cause == DROPPED:
                return self._drop(task, self._patience[task.program])
            return self._fall_back(task, CUT_OFF)

        site.revenue += task.price * task.workload
        self._deliver(task)

    def all_ended(self) -> Event:
        """Returns an event that happens once `in_flight` has fallen to 0."""
        self._all_ended = self._clock.event()
        return self._all_ended

    def _report_miss(self, task: Task) -> Steps:
        """Tells a task's own station that the task's program was not on offer there. This is a process so
        that the station reacts only after the task has set out for another place."""
        self._plane.on_miss(task.station)
        yield from ()

    def _release_radio(self, task: Task) -> None:
        if self.transmitters:
            self.transmitters.release(task)
        if self.channels:
            self.channels.release(task)

    def _deliver(self, task: Task) -> None:
        task.status = CLOUD if task.server == self._cloud else EDGE
        waits = task.overhead + task.device_wait + task.channel_wait
        task.delay = waits + (task.upload_time + task.transfer_time + task.edge_delay + task.download_time)
        if self.policy.learn:
            self.policy.learn(task)
        self._end(task, self._clock.now)

    def _give_up(self, task: Task, lost: float) -> None:
        """Ends a failed offload: takes the task off its place's load, and records the seconds `lost` so far
        as overhead."""
        if task.admitted:
            self._sites[task.server].release(task, finished=False)
        if not math.isnan(task.edge_delay):
            waits = task.overhead + task.device_wait + task.channel_wait
            task.wasted_from = waits + task.upload_time + task.way_there
            task.wasted_until = task.wasted_from + task.edge_delay
        task.overhead, task.delay = max(lost - task.device_wait - task.channel_wait, 0.0), lost
        task.transfer_time = task.way_there = task.download_time = 0.0
        task.edge_delay = math.nan

    def _drop(self, task: Task, lost: float) -> None:
        self._give_up(task, lost)
        task.status = DROPPED
        self._end(task, self._clock.now)

    def _fall_back(self, task: Task, status: int) -> None:
        self._give_up(task, self._clock.now - task.arrival)
        task.server = NOWHERE
        self._run_locally(task, status)

    def _run_locally(self, task: Task, status: int) -> None:
        """Runs a task on its device, and ends it with `status` unless it is dropped at its deadline. The
        device's CPU is first come, first served, so the end is known at once."""
        now, free, patience = self._clock.now, self.outlook.cpu_free, self._patience[task.program]
        queues = self._queues and task.device >= 0
        lost, wait = now - task.arrival, max(free[task.device] - now, 0.0) if queues else 0.0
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
        if queues and ran:
            free[task.device] = end
        self._end(task, end)

    def _end(self, task: Task, when: float, /) -> None:
        """Reports a task whose outcome is now known. It ends at `when`, which for a local run may be in the
        future."""
        if task.number < self._ledger.entered:
            self.book.late.append(task)
        if self.on_end:
            self.on_end(task)
        if task.ended:
            self._clock.at(self._clock.now, AT_ONCE, task.ended, when)
            task.ended = None  # A policy may keep the task's record, which must not refer to the clock.
        if self.policy.outcome:
            self.in_flight += 1
            self._clock.process(self._tell_policy(self.policy.outcome, task, when))
        if task.number in self.away:
            del self.away[task.number], task.process
            self.in_flight -= 1
            if self._all_ended:
                self._check_all_ended()

    def _tell_policy(self, outcome: Callable[[Task], None], task: Task, when: float) -> Steps:
        yield self._clock.at(when, TASKS + task.number)
        outcome(task)
        self.in_flight -= 1
        self._check_all_ended()

    def _check_all_ended(self) -> None:
        if not self.in_flight and self._all_ended:
            self._all_ended.succeed()
            self._all_ended = None
