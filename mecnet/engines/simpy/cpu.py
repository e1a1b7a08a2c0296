"""The CPUs of the stations and of the cloud."""

from collections.abc import Callable

from mecnet.engines.order import SPLIT
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.servers import RankedServer, Server
from mecnet.engines.simpy.stage import Site, Stage
from mecnet.engines.simpy.task import Task
from mecnet.model.records import CUT_OFF


class Cpu(Stage):
    """A task that meets an outage, here or on its way here, falls back."""

    def __init__(self, plane: DataPlane, sites: list[Site], fall_back: Callable[[Task, int], None]) -> None:
        super().__init__(plane.clock)
        equipment, clock, window = plane.equipment, plane.clock, plane.equipment.scenario.window
        self._sites, self._fall_back, self._stations = sites, fall_back, equipment.stations
        self._rule = rule = equipment.scheduler
        self._ranks = rule.by_program(equipment.scenario.catalogue).tolist()
        self.servers = [
            RankedServer(clock, number, window, self._done, speed, cores, rule.by_work_left)
            if rule.ranked and number < equipment.stations
            else Server(clock, number, window, self._done, speed, cores)
            for number, (speed, cores) in enumerate(
                zip(equipment.speed.tolist(), equipment.cores.tolist(), strict=True)
            )
        ]

    def enter(self, task: Task) -> None:
        rule = self._rule
        if self._sites[task.server].outages + self._sites[task.station].outages != task.outages:
            self._cut_off(task)
        elif rule.static and task.server < self._stations:
            self.wait(task, self.clock.now, self._take_part, SPLIT)
        else:
            if rule.ranked:
                task.rank = (
                    self._ranks[task.program]
                    + rule.by_arrival * task.arrival
                    + rule.by_joining * self.clock.now
                )
            task.stage = self
            self.servers[task.server].join(task, task.workload)

    def _take_part(self, task: Task) -> None:
        server = self.servers[task.server]
        task.left = (
            task.workload * max(self._sites[task.server].admissions / server.cores, 1.0) / server.speed
        )
        self.wait(task, self.clock.now + task.left, lambda task: self._done(task, task.left))

    def _done(self, task: Task, spent: float) -> None:
        task.edge_delay = spent
        self._sites[task.server].release(task)
        self.following(task)

    def _cut_off(self, task: Task) -> None:
        self._fall_back(task, CUT_OFF)

    def fail(self, station: int) -> None:
        for task in (server := self.servers[station]).jobs():
            server.leave(task)
            self.wait(task, self.clock.now, self._cut_off)

    def abandon(self, task: Task) -> None:
        if not task.timer:
            self.servers[task.server].leave(task)

    def due(self, task: Task) -> float:
        return task.until if task.timer else self.servers[task.server].due
