"""A device's side of the built-in control protocol: what it has heard of a station's offers, and its request
to offload."""

import math

from mecnet.engines import losses
from mecnet.engines.clock import Steps
from mecnet.engines.losses import COUNTS, KEYS, chance, last_due
from mecnet.engines.order import TASKS
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.loads import LoadReports
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.model.mechanisms.stations import Signalling
from mecnet.model.offers import Offer, Offers
from mecnet.model.setup import Message


class Handshake:
    """Carries the built-in control protocol's messages between devices and stations. The cloud needs no
    messages, and admits every task."""

    def __init__(self, plane: DataPlane, settings: Signalling, sites: list[Site]) -> None:
        self._clock, self._journal, self._settings, self._sites = plane.clock, plane.journal, settings, sites
        self._admission = plane.equipment.model.admission
        if plane.equipment.announces_loads:
            for site in sites[: plane.equipment.stations]:
                site.load_reports = LoadReports(plane.clock, settings)
        self._keys = (plane.traffic.device_keys * KEYS).astype(int).tolist() if settings.loss else []
        end = math.nextafter(plane.equipment.scenario.duration, 0.0)
        self._last = last_due(end, settings.period, 0.0) if settings.period else 0

    def note(self, event: int, station: int, task: Task) -> None:
        self._journal.counts[COUNTS[event]] += 1
        if self._settings.log:
            self._journal.messages.append(
                Message(self._clock.now, station, COUNTS[event], task.device, task.program)
            )

    def _last_heard(self, task: Task, site: Site) -> tuple[int, Offers]:
        """The number and the offers of the last of a station's announcements that a task's device heard."""
        now, period, loss = self._clock.now, self._settings.period, self._settings.loss
        number = min(last_due(now, period, self._settings.latency), self._last) if period else 1 << 62
        for change in reversed(site.announcements if loss < 1 else ()):
            if change.delivered <= now and not change.silent:
                for repeat in range(number if period else change.since, change.since - 1, -1):
                    if not loss or chance(self._keys[task.device], repeat) >= loss:
                        return repeat, change.offers
            number = min(number, change.since - 1)
        return 0, {}

    def heard_offer(self, task: Task, site: Site) -> Offer | None:
        return self._last_heard(task, site)[1].get(task.program)

    def heard_load(self, task: Task, site: Site) -> int:
        """Returns a place's load as a task's device last heard it. The cloud's is always known exactly."""
        if site.load_reports is None:
            return site.load
        key = self._keys[task.device] if self._keys else 0
        return site.load_reports.heard(key, self._last_heard(task, site)[0])

    def lost(self, task: Task, number: int) -> bool:
        """Whether one of a task's messages to a station is lost. `number` is a request's attempt, counted
        from 0, or `MISS_REPORT`."""
        loss = self._settings.request_loss
        return bool(loss and chance(int(task.tie * KEYS), number) < loss)

    def has_room(self, site: Site) -> bool:
        return self._admission is None or site.load < self._admission.places

    def request(self, task: Task) -> Steps:
        """Sends a task's request to the station that is to run it, and retries after each timeout, up to
        `protocol.retries` times. `task.admitted` then says whether the station accepted it."""
        clock, settings, turn = self._clock, self._settings, TASKS + task.number
        site, home = self._sites[task.server], self._sites[task.station]
        for attempt in range(settings.retries + 1):
            asked = clock.now
            if attempt:
                self.note(losses.RETRIES, task.server, task)
            self.note(losses.REQUESTS, task.server, task)
            if settings.latency:
                yield clock.at(asked + settings.latency, turn)
            if site.up and home.up and not self.lost(task, attempt):
                break
            self.note(losses.REQUESTS_LOST, task.server, task)
            yield clock.at(asked + settings.timeout, turn)
            self.note(losses.TIMEOUTS, task.server, task)
        else:
            return
        site.sight(clock.now, task.program, task.offer)
        if task.program in site.offers and self.has_room(site):
            site.admit(task, home)
        self.note(losses.ACCEPTED if task.admitted else losses.REFUSALS, task.server, task)
        if settings.latency:
            yield clock.at(clock.now + settings.latency, turn)
        task.overhead = clock.now - task.arrival
