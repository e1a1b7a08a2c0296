"""What a device knows when it decides: its own backlog, and the offers that it has heard of."""

import math
from collections import defaultdict
from collections.abc import Callable

from mecnet.engines import losses
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.deciders import Option
from mecnet.engines.simpy.protocol import Handshake
from mecnet.engines.simpy.servers import Server
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.model.offers import Offer


class Outlook:
    """Works out what a device knows when it decides: its own queueing delays, and the offers and loads that
    it has heard of.

    If devices queue, `cpu_free` is when each device's CPU will have finished all its tasks.
    """

    def __init__(
        self, plane: DataPlane, sites: list[Site], cpus: list[Server],
        transmitter_wait: Callable[[int], float] | None, handshake: Handshake | None,
    ) -> None:  # fmt: skip
        equipment = plane.equipment
        self.cpu_free: defaultdict[int, float] = defaultdict(float)
        self._clock, self._sites, self._cpus = plane.clock, sites, cpus
        self._transmitter_wait, self._handshake = transmitter_wait, handshake
        self._routes, self._cloud = equipment.destinations, equipment.stations
        self._foresees_waits = equipment.device_queues or equipment.stretches
        self.rates: list[float] = []
        """For each backhaul route, the rate in bits a second that devices expect of it. `SimpyPlane.reroute`
        sets these."""

    def backlog(self, device: int) -> tuple[float, float]:
        """Returns the seconds that a task arising now would queue for a device's CPU, and those that it would
        queue for the device's transmitter."""
        if self._transmitter_wait is None:
            return 0.0, 0.0
        for_cpu = self.cpu_free[device] - self._clock.now
        return for_cpu if for_cpu > 0.0 else 0.0, self._transmitter_wait(device)

    def home_offer(self, task: Task, unseen: bool = False) -> Offer | None:
        """Returns the offer for a task's program at the task's own station, as its device knows it, or None.
        It also adjusts the task's θ for the device's queues and the expected stretch.

        With `unseen`, the look-up leaves no trace outside the task: no station hears of a miss, and the
        journal counts nothing.
        """
        if task.upload_time + task.download_time == math.inf:
            return None
        site, handshake = self._sites[task.station], self._handshake
        if self._foresees_waits and task.workload:
            (up, down), (for_cpu, for_transmitter) = site.stretch, self.backlog(task.device)
            stretched = (up - 1.0) * task.band_time + (down - 1.0) * task.download_time
            task.theta += (for_cpu - for_transmitter - stretched) / task.workload
        offer = current = site.offers.get(task.program)
        if handshake:
            offer = handshake.heard_offer(task, site)
            if (offer and offer.price) != (current and current.price) and not unseen:
                handshake.note(losses.STALE, task.station, task)
        if offer:
            task.hit, task.price, task.offer = 1, offer.price, offer
        elif site.sightings is not None and not unseen:
            if handshake:
                handshake.note(losses.MISSES, task.station, task)
            if site.up and not (handshake and handshake.lost(task, losses.MISS_REPORT)):
                site.sight(self._clock.now, task.program, None)
                task.missed = site.alert
        return offer

    def options(self, task: Task, *, unseen: bool = False) -> list[Option]:
        """Returns the places that offer a task's program, among its own station, the stations within reach
        and the cloud."""
        offer, routes, home = self.home_offer(task, unseen), self._routes, self._sites[task.station]
        first = int(routes.first[task.station]) if routes else 0
        options = [self._option(task, first, home, offer, 0.0)] if offer else []
        if routes is None or not home.up or task.upload_time + task.download_time == math.inf:
            return options
        for route in range(first + 1, routes.first[task.station + 1]):
            site = self._sites[routes.server.item(route)]
            if self._handshake and site.number < self._cloud:
                offer = self._handshake.heard_offer(task, site)
            else:
                offer = site.offers.get(task.program)
            if offer:
                transfer = 2 * routes.delay.item(route) + (task.input + task.output) / self.rates[route]
                options.append(self._option(task, route, site, offer, transfer))
        return options

    def load(self, task: Task, site: Site) -> int:
        """A place's load, as the task's device knows it."""
        return self._handshake.heard_load(task, site) if self._handshake else site.load

    def _option(self, task: Task, route: int, site: Site, offer: Offer, transfer_time: float) -> Option:
        cpu = self._cpus[site.number]
        capacity = cpu.speed * cpu.speedup.capacity
        return Option(route, site.number, offer, transfer_time, self.load(task, site), capacity)
