"""The control protocol: announcements of prices, and requests to offload, either of which may be lost."""

from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
from simpy import Event

from mecnet.emulation.clock import DEVICES, STATIONS, Clock, Steps
from mecnet.emulation.ledger import Task
from mecnet.emulation.setup import Journal, Message
from mecnet.emulation.station import Offer, Station
from mecnet.scenario.schema import Protocol
from mecnet.workload.arrivals import Traffic

COUNTS = (
    "announcements", "announcements_lost", "requests", "requests_lost", "accepted", "refusals",
    "timeouts", "retries", "misses", "stale_decisions",
)  # fmt: skip

Offers = dict[int, Offer]


class Signalling:
    def __init__(
        self, clock: Clock, settings: Protocol, stations: list[Station], traffic: Traffic, journal: Journal
    ) -> None:
        self._clock, self._settings, self._stations = clock, settings, stations
        self._traffic, self._journal = traffic, journal
        self._chance = traffic.randomness.generator("request loss").random
        self._devices = np.arange(len(traffic.scenario.layout.home))
        # Without loss all devices know the same; with it, each keeps the last announcement it heard.
        self._common: list[Offers] = [{} for _ in stations]
        self._heard = np.full(len(self._devices), None, dtype=object)
        self._heard_from = np.full(len(self._devices), -1)
        self._attached = (-1.0, self._devices)
        if settings.period:
            clock.process(self._announce_every(settings.period))
        else:
            for station in stations:
                station.on_change = partial(self._announce, station)
                self._announce(station)

    def _note(self, event: str, station: int, task: Task | None = None, times: int = 1) -> None:
        self._journal.counts[event] += times
        if self._settings.log and times:
            about = (task.device, task.program) if task else (-1, -1)
            self._journal.messages.append(Message(self._clock.now, station, event, *about))

    def _announce_every(self, period: float) -> Steps:
        number = 0
        while number * period < self._traffic.scenario.duration:
            # After the stations' own doings at this instant, and before the devices'.
            yield self._clock.at(number * period, STATIONS + 1)
            for station in self._stations:
                self._announce(station)
            number += 1

    def _announce(self, station: Station) -> None:
        # With no period, a change always gets through, so that the defaults are the ideal channel.
        if station.up or not self._settings.period:
            self._note("announcements", station.number)
            arrival = self._clock.at(self._clock.now + self._settings.latency, STATIONS)
            arrival.callbacks.append(partial(self._deliver, station.number, station.offers))

    def _deliver(self, station: int, offers: Offers, _: Event) -> None:
        if not self._settings.loss:
            self._common[station] = offers
            return
        now = self._clock.now
        if self._attached[0] != now:
            self._attached = (now, self._traffic.stations(self._devices, np.full(len(self._devices), now)))
        listening = np.flatnonzero(self._attached[1] == station)
        draws = self._traffic.randomness.generator("announcement loss").random(len(listening))
        hearing = listening[draws >= self._settings.loss]
        self._heard[hearing], self._heard_from[hearing] = offers, station
        self._note("announcements_lost", station, times=len(listening) - len(hearing))

    def offer(self, task: Task, station: Station) -> Offer | None:
        """What the task's device last heard of its program."""
        if not self._settings.loss:
            offer = self._common[task.station].get(task.program)
        else:
            known = self._heard_from[task.device] == task.station
            offer = self._heard[task.device].get(task.program) if known else None
        true = station.offers.get(task.program)
        if (offer and offer.price) != (true and true.price):
            self._note("stale_decisions", task.station, task)
        return offer

    def _lost(self) -> bool:
        return bool(self._settings.request_loss) and self._chance() < self._settings.request_loss

    def report_miss(self, task: Task) -> bool:
        """A device tells a controlled station of a program that it missed. Whether the station hears."""
        self._note("misses", task.station, task)
        return not self._lost()

    def has_room(self, station: Station) -> bool:
        return self._settings.admission is None or station.load < self._settings.admission

    def request(self, task: Task, station: Station, offer: Offer) -> Generator[Event, Any, int | None]:
        """Asks until there is an answer. If admitted, returns the station's outages at that moment."""
        clock, settings, order = self._clock, self._settings, DEVICES + task.device
        for attempt in range(settings.retries + 1):
            sent = clock.now
            self._note("retries", task.station, task, times=bool(attempt))
            self._note("requests", task.station, task)
            if settings.latency:
                yield clock.at(sent + settings.latency, order)
            if self._lost() or not station.up:
                self._note("requests_lost", task.station, task)
                yield clock.at(sent + settings.timeout, order)
                self._note("timeouts", task.station, task)
                continue
            if station.on_demand:
                station.on_demand(task.program, offer)
            admitted = task.program in station.offers and self.has_room(station)
            self._note("accepted" if admitted else "refusals", task.station, task)
            if admitted:
                station.admit(task.program)
            outages = station.outages
            if settings.latency:
                yield clock.at(clock.now + settings.latency, order)
            return outages if admitted else None
        return None
