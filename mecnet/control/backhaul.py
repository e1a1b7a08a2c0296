"""Downloads of programs from the provider, which share the links on their paths max-min fairly."""

import numpy as np
from simpy import Event

from mecnet.arrays import Floats, Ints
from mecnet.engines.clock import Steps
from mecnet.engines.order import STATIONS
from mecnet.engines.plane import DataPlane


def fair_rates(flow: Ints, link: Ints, capacity: Floats) -> Floats:
    """Returns each flow's max-min fair rate, by progressive filling. Flow `flow[k]` crosses link `link[k]`.

    The rates of all flows rise together from 0. When a link's capacity is used up, the flows that cross it
    are fixed at their present rate, and the other flows keep rising.
    """
    rates = np.full(len(capacity), np.inf)
    spare = capacity.copy()
    while len(flow):
        level = spare[link] / np.bincount(link, minlength=len(spare))[link]
        rates[flow] = np.inf
        np.minimum.at(rates, flow, level)
        waits = np.bincount(link, rates[flow] < level, len(spare)) > 0
        stopped = (np.bincount(flow, ~waits[link], len(spare)) > 0)[flow]
        spare -= np.bincount(link[stopped], rates[flow[stopped]], len(spare))
        flow, link = flow[~stopped], link[~stopped]
    return rates


class Backhaul:
    """Carries stations' downloads of programs. A station has one download at a time, so flows are numbered by
    station.

    If tasks or a protocol's messages cross the links too, the engine divides the links' capacity instead.
    """

    def __init__(self, plane: DataPlane) -> None:
        routes = plane.equipment.scenario.layout.routes
        self._plane, self._clock, self._routes = plane, plane.clock, routes
        protocol = plane.equipment.model.protocol
        self._shared = plane.equipment.shared_links or bool(
            protocol and (protocol.station or protocol.device)
        )
        self._flows: dict[int, tuple[Ints, Event]] = {}
        self._left = np.zeros(len(routes.rate))
        self._rates = np.zeros(len(routes.rate))
        self._since = 0.0
        self._timer: Event | None = None
        self._clock.on_restart.append(self._shift)

    def download(self, station: int, bits: float) -> Steps:
        if not bits:
            return
        if (path := self._routes.path(station)) and self._shared:
            yield self._plane.fetch(station, bits)
        elif path:
            self._progress()
            self._left[station] = bits
            self._flows[station] = (np.array(path), done := self._clock.event())
            self._set_timer(self._clock.now)  # Flows that start together are shared out once.
            yield done
        yield self._clock.timeout(float(self._routes.delay[station]))

    def _shift(self, elapsed: float) -> None:
        self._since -= elapsed

    def _progress(self) -> None:
        self._left -= self._rates * (self._clock.now - self._since)
        self._since = self._clock.now

    def _set_timer(self, when: float) -> None:
        self._timer = self._clock.at(when, STATIONS)
        self._timer.callbacks.append(self._ring)

    def _ring(self, timer: Event) -> None:
        if timer is not self._timer:
            return
        self._progress()
        sliver = self._rates * self._clock.now * 1e-12
        for station in np.flatnonzero((self._rates > 0) & (self._left <= sliver)).tolist():
            self._flows.pop(station)[1].succeed()
        self._rates[:] = 0
        if self._flows:
            active, paths = np.array(list(self._flows)), [path for path, _ in self._flows.values()]
            flow = np.repeat(active, [len(path) for path in paths])
            self._rates[active] = fair_rates(flow, np.concatenate(paths), self._routes.rate)[active]
            self._set_timer(self._clock.now + float((self._left[active] / self._rates[active]).min()))
