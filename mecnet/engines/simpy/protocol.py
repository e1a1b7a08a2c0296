"""A device's side of the protocol: what it has heard of a station's offers, and its request to offload."""

import math
from collections.abc import Callable

from mecnet.engines import losses
from mecnet.engines.losses import COUNTS, KEYS, chance, last_due
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.stage import Site, Stage
from mecnet.engines.simpy.task import Task
from mecnet.model.offers import Offer
from mecnet.model.records import TURNED_AWAY
from mecnet.model.setup import Message
from mecnet.scenario.schema import Protocol


class Request(Stage):
    """Asks the station that is to run a task until there is an answer. The cloud takes every task."""

    def __init__(
        self, plane: DataPlane, settings: Protocol, sites: list[Site], fall_back: Callable[[Task, int], None]
    ) -> None:
        super().__init__(plane.clock)
        self._settings, self._sites, self._fall_back = settings, sites, fall_back
        self._journal = plane.journal
        self._keys = (plane.traffic.device_keys * KEYS).astype(int).tolist() if settings.loss else []
        end = math.nextafter(plane.equipment.scenario.duration, 0.0)
        self._last = last_due(end, settings.period, 0.0) if settings.period else 0

    def note(self, event: int, station: int, task: Task) -> None:
        self._journal.counts[COUNTS[event]] += 1
        if self._settings.log:
            self._journal.messages.append(
                Message(self.clock.now, station, COUNTS[event], task.device, task.program)
            )

    def heard(self, task: Task, site: Site) -> Offer | None:
        """The offer for a task's program in the last of a station's announcements that its device heard."""
        now, period, loss = self.clock.now, self._settings.period, self._settings.loss
        number = min(last_due(now, period, self._settings.latency), self._last) if period else 1 << 62
        for change in reversed(site.announcements if loss < 1 else ()):
            if change.delivered <= now and not change.silent:
                for repeat in range(number if period else change.since, change.since - 1, -1):
                    if not loss or chance(self._keys[task.device], repeat) >= loss:
                        return change.offers.get(task.program)
            number = min(number, change.since - 1)
        return None

    def lost(self, task: Task, number: int) -> bool:
        """Whether a task's message of this number is lost."""
        loss = self._settings.request_loss
        return bool(loss and chance(int(task.tie * KEYS), number) < loss)

    def has_room(self, site: Site) -> bool:
        return self._settings.admission is None or site.load < self._settings.admission

    def enter(self, task: Task) -> None:
        if task.admitted:
            self.following(task)
            return
        task.since = self.clock.now
        if task.attempt:
            self.note(losses.RETRIES, task.server, task)
        self.note(losses.REQUESTS, task.server, task)
        self._after_latency(task, self._arrive)

    def _after_latency(self, task: Task, then: Callable[[Task], None]) -> None:
        if self._settings.latency:
            self.wait(task, self.clock.now + self._settings.latency, then)
        else:
            then(task)

    def _arrive(self, task: Task) -> None:
        site, home = self._sites[task.server], self._sites[task.station]
        if self.lost(task, task.attempt) or not (site.up and home.up):
            self.note(losses.REQUESTS_LOST, task.server, task)
            self.wait(task, task.since + self._settings.timeout, self._time_out)
            return
        site.sight(self.clock.now, task.program, task.offer)
        if task.program in site.offers and self.has_room(site):
            site.admit(task, home)
        self.note(losses.ACCEPTED if task.admitted else losses.REFUSALS, task.server, task)
        self._after_latency(task, self._answered)

    def _time_out(self, task: Task) -> None:
        self.note(losses.TIMEOUTS, task.server, task)
        task.attempt += 1
        if task.attempt <= self._settings.retries:
            self.enter(task)
        else:
            self._turn_away(task)

    def _answered(self, task: Task) -> None:
        if task.admitted:
            task.overhead = self.clock.now - task.arrival
            self.following(task)
        else:
            self._turn_away(task)

    def _turn_away(self, task: Task) -> None:
        task.refused = 1
        self._fall_back(task, TURNED_AWAY)
