"""The backhaul, which carries a task's input to another place, its result back, and programs to stations."""

from collections.abc import Generator
from itertools import pairwise
from typing import Any

from simpy import Event, Interrupt

from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import SLIVER, TASKS
from mecnet.engines.simpy.servers import Server
from mecnet.engines.simpy.task import Task
from mecnet.scenario.destinations import Destinations


class SharedLinks:
    """Shares links max-min fairly. Transfers on one route always get equal rates, so a route is a server,
    whose speed is set anew when a transfer starts or ends on any route that it is linked with.

    `carried` counts each route's bits.
    """

    def __init__(self, clock: Clock, routes: Destinations, first_server: int) -> None:
        self._clock, self._first_server = clock, first_server
        self._capacity, self._delay = routes.capacity.tolist(), routes.delay.tolist()
        self._links = [routes.links[a:b].tolist() for a, b in pairwise(routes.link_first.tolist())]
        self.carried = [0.0] * len(self._links)
        self._servers: dict[int, Server] = {}
        self._active: list[set[int]] = [set() for _ in self._capacity]

    def carry(self, task: Task, bits: float) -> Steps:
        """Takes a task's input or result along its route: the bits cross the links, then the delay passes."""
        spent, delay = 0.0, self._delay[task.route]
        if bits and self._links[task.route]:
            spent = yield from self.transfer(task.route, bits, task.number)
        else:
            self.carried[task.route] += bits
        task.transfer_time += spent + delay
        if delay:
            yield self._clock.at(self._clock.now + delay, TASKS + task.number)

    def transfer(self, route: int, bits: float, number: int = -1) -> Generator[Event, Any, float]:
        """Sends anyone's bits over a route's links, and returns the time taken. `number` breaks ties."""
        if route not in self._servers:
            self._servers[route] = Server(self._clock, self._first_server + route, (0.0, 0.0))
        job = self._servers[route].submit(bits, number)
        self.carried[route] += bits
        self._share_out(route)
        try:
            spent: float = yield job
        except Interrupt:
            job.cancel()
            self.carried[route] -= job.left
            self._share_out(route)
            raise
        self._share_out(route)
        return spent

    def _linked(self, route: int) -> tuple[list[int], dict[int, float]]:
        """The busy routes that a change on this one can affect, and how many transfers cross their links."""
        routes: dict[int, None] = {}
        links = list(self._links[route])
        crossing = dict.fromkeys(links, 0.0)
        for link in links:
            for other in sorted(self._active[link] - routes.keys()):
                routes[other] = None
                for crossed in self._links[other]:
                    if crossed not in crossing:
                        links.append(crossed)
                    crossing[crossed] = crossing.get(crossed, 0.0) + self._servers[other].present
        return list(routes), crossing

    def _share_out(self, route: int) -> None:
        """Sets the linked routes' speeds. All rates rise together, and each stops at a full link."""
        for link in self._links[route]:
            (self._active[link].add if self._servers[route].present else self._active[link].discard)(route)
        rising, crossing = self._linked(route)
        spare = {link: self._capacity[link] for link in crossing}
        while rising:
            level = min(spare[link] / count for link, count in crossing.items() if count)
            full = {
                link
                for link, count in crossing.items()
                if count and spare[link] / count <= level * (1 + SLIVER)
            }
            stopped, rising = (
                [r for r in rising if full.intersection(self._links[r])],
                [r for r in rising if full.isdisjoint(self._links[r])],
            )
            for server, links in ((self._servers[r], self._links[r]) for r in stopped):
                if (speed := level * server.present) != server.speed:
                    server.set_speed(speed)
                for link in links:
                    spare[link] -= speed
                    crossing[link] -= server.present
