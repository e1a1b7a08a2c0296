"""The backhaul: a task's input on its way to another place, its result on the way back, and handovers."""

from collections.abc import Callable
from itertools import pairwise

from simpy import Event

from mecnet.engines.order import SLIVER
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.servers import Server
from mecnet.engines.simpy.stage import Stage
from mecnet.engines.simpy.task import Task, blank_task
from mecnet.scenario.destinations import Destinations


class Links:
    """Shares links max-min fairly. Transfers on one route always get equal rates, so a route is a server,
    whose speed is set anew when a transfer starts or ends on any route that it is linked with."""

    def __init__(self, plane: DataPlane, routes: Destinations) -> None:
        self._plane, self._capacity = plane, routes.capacity.tolist()
        self.links = [routes.links[a:b].tolist() for a, b in pairwise(routes.link_first.tolist())]
        self.carried = [0.0] * len(self.links)
        self._servers: dict[int, Server] = {}
        self._active: list[set[int]] = [set() for _ in self._capacity]
        self._then: dict[Task, Callable[[Task, float], object]] = {}

    def carry(self, task: Task, bits: float, then: Callable[[Task, float], object]) -> None:
        if task.route not in self._servers:
            number = self._plane.equipment.first_route + task.route
            self._servers[task.route] = Server(self._plane.clock, number, (0.0, 0.0), self._done)
        self._then[task] = then
        self._servers[task.route].join(task, bits)
        self._share_out(task.route)

    def abandon(self, task: Task) -> None:
        del self._then[task]
        self._servers[task.route].leave(task)
        self.carried[task.route] -= task.left
        self._share_out(task.route)

    def due(self, task: Task) -> float:
        return self._servers[task.route].due

    def fetch(self, route: int, bits: float) -> Event:
        """A program's download, which is no task, travels as one."""
        download, done = blank_task(), self._plane.clock.event()
        download.number, download.route = -1, route
        self.carried[route] += bits
        self.carry(download, bits, lambda *_: done.succeed())
        return done

    def _done(self, task: Task, spent: float) -> None:
        self._share_out(task.route)
        self._then.pop(task)(task, spent)

    def _linked(self, route: int) -> tuple[list[int], dict[int, float]]:
        """The busy routes that a change on this one can affect, and how many transfers cross their links."""
        routes: dict[int, None] = {}
        links = list(self.links[route])
        crossing = dict.fromkeys(links, 0.0)
        for link in links:
            for other in sorted(self._active[link] - routes.keys()):
                routes[other] = None
                for crossed in self.links[other]:
                    if crossed not in crossing:
                        links.append(crossed)
                    crossing[crossed] = crossing.get(crossed, 0.0) + self._servers[other].present
        return list(routes), crossing

    def _share_out(self, route: int) -> None:
        """All rates rise together, and stop as the links that they cross fill."""
        for link in self.links[route]:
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
                [r for r in rising if full.intersection(self.links[r])],
                [r for r in rising if full.isdisjoint(self.links[r])],
            )
            for server, links in ((self._servers[r], self.links[r]) for r in stopped):
                if (speed := level * server.present) != server.speed:
                    server.set_speed(speed)
                for link in links:
                    spare[link] -= speed
                    crossing[link] -= server.present


class Transfer(Stage):
    """The bits cross the route's links, and then its delay passes: the input's, or `back` the result's."""

    def __init__(self, plane: DataPlane, routes: Destinations, links: Links, *, back: bool) -> None:
        super().__init__(plane.clock)
        self._delay, self._links, self._back = routes.delay.tolist(), links, back

    def enter(self, task: Task) -> None:
        bits = task.output if self._back else task.input
        if task.server != task.station:
            self._links.carried[task.route] += bits
        if bits and self._links.links[task.route]:
            task.stage = self
            self._links.carry(task, bits, self._propagate)
        else:
            self._propagate(task, 0.0)

    def _propagate(self, task: Task, spent: float) -> None:
        task.transfer_time += spent + (delay := self._delay[task.route])
        if not self._back:
            task.way_there = task.transfer_time
        if delay:
            self.wait(task, self.clock.now + delay, self.following)
        else:
            self.following(task)

    def abandon(self, task: Task) -> None:
        if not task.timer:
            self._links.abandon(task)

    def due(self, task: Task) -> float:
        return task.until if task.timer else self._links.due(task)


class Handover(Stage):
    """A result follows a device that has changed cell, or is lost."""

    def __init__(self, plane: DataPlane, lose: Callable[[Task], None]) -> None:
        super().__init__(plane.clock)
        self._plane, self._lose = plane, lose

    def enter(self, task: Task) -> None:
        now, detour = self.clock.now, 0.0
        if task.device >= 0:
            task.cell, detour = self._plane.follow(task.station, task.device, task.output, now)
        if detour == float("inf"):
            self._lose(task)
        elif detour:
            task.transfer_time += detour
            self.wait(task, now + detour, self.following)
        else:
            self.following(task)
