"""The backhaul, which carries a task's input to another place, its result back, and programs to stations."""

from collections.abc import Generator
from functools import cached_property
from itertools import pairwise
from typing import Any

from simpy import Event, Interrupt

from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import MESSAGES, SLIVER, TASKS
from mecnet.engines.simpy.servers import Server
from mecnet.engines.simpy.task import Task
from mecnet.scenario.destinations import Destinations
from mecnet.scenario.paths import Hop


class SharedLinks:
    """Shares the backhaul's links max-min fairly among transfers.

    Transfers on one route get equal rates, so each route is a processor-sharing server. That server's speed
    is set again when a transfer starts or ends on any route that shares a link with it, directly or through
    other routes. `carried` counts each route's bits. The routes for messages between stations are added as
    needed, and numbered after the scenario's routes.
    """

    def __init__(self, clock: Clock, routes: Destinations, first_server: int) -> None:
        self._clock, self._first_server = clock, first_server
        self._capacity, self._delay = routes.capacity.tolist(), routes.delay.tolist()
        self._links = [routes.links[a:b].tolist() for a, b in pairwise(routes.link_first.tolist())]
        self.carried = [0.0] * len(self._links)
        self._servers: dict[int, Server] = {}
        self._active: list[set[int]] = [set() for _ in self._capacity]
        self._routes = routes
        self._relays: dict[tuple[int, int], int | None] = {}

    def carry(self, task: Task, bits: float) -> Steps:
        """Takes a task's input or result along its route: the bits cross the links, and then the route's
        fixed delay passes. Both times are added to `task.transfer_time`."""
        spent, delay = 0.0, self._delay[task.route]
        if bits and self._links[task.route]:
            spent = yield from self.transfer(task.route, bits, task.number)
        else:
            self.carried[task.route] += bits
        task.transfer_time += spent + delay
        if delay:
            yield self._clock.at(self._clock.now + delay, TASKS + task.number)

    def fetch(self, station: int, bits: float) -> Generator[Event, Any, float]:
        """Takes a program's bits from the provider to a station."""
        return self.transfer(int(self._routes.first[-1]) + station, bits)

    def relay(self, start: int, end: int, bits: float) -> Generator[Event, Any, bool]:
        """Takes a message from any station to any other, and returns False if no links join them."""
        if (start, end) not in self._relays:
            self._relays[start, end] = self._add_route(start, end)
        if (route := self._relays[start, end]) is None:
            return False
        if bits and self._links[route]:
            yield from self.transfer(route, bits)
        if delay := self._delay[route]:
            yield self._clock.at(self._clock.now + delay, MESSAGES)
        return True

    def relayed(self) -> list[float]:
        """Returns the bits of messages that have crossed each of the scenario's links."""
        bits = [0.0] * len(self._capacity)
        for route in range(len(self._routes.server), len(self._links)):
            for link in self._links[route]:
                bits[link] += self.carried[route]
        return bits[: len(self._routes.capacity)]

    @cached_property
    def _link_numbers(self) -> dict[Hop, int]:
        ends = zip(self._routes.link_ends.tolist(), self._capacity, strict=True)
        return {Hop(a, b, rate): link for link, ((a, b), rate) in enumerate(ends)}

    def _add_route(self, start: int, end: int) -> int | None:
        if (path := self._routes.paths.between(start, end)) is None:
            return None
        for hop in path.hops:
            if hop not in self._link_numbers:
                self._link_numbers[hop] = len(self._capacity)
                self._capacity.append(hop.rate)
                self._active.append(set())
        self._links.append([self._link_numbers[hop] for hop in path.hops])
        self._delay.append(path.delay)
        self.carried.append(0.0)
        return len(self._links) - 1

    def transfer(self, route: int, bits: float, number: int = -1) -> Generator[Event, Any, float]:
        """Sends bits over a route's links, and returns the seconds taken. `number` orders transfers that end
        together."""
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
        """Returns the busy routes whose rates a change on this route can affect, and the number of transfers
        on each of their links."""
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
        """Sets the max-min fair speeds of all routes that a change on `route` affects, by progressive
        filling: all transfers' rates rise together, and each stops rising when one of its links is full."""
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
            stopped = [r for r in rising if full.intersection(self._links[r])]
            rising = [r for r in rising if full.isdisjoint(self._links[r])]
            for server, links in ((self._servers[r], self._links[r]) for r in stopped):
                if (speed := level * server.present) != server.speed:
                    server.set_speed(speed)
                for link in links:
                    spare[link] -= speed
                    crossing[link] -= server.present
