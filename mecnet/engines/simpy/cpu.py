"""The CPUs of the stations and of the cloud."""

from simpy import Interrupt

from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import SPLIT, TASKS
from mecnet.engines.simpy.servers import RankedServer, Server
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.model.equipment import Equipment
from mecnet.model.records import CUT_OFF


class Cpus:
    """Has a server for each place. Stations follow the scenario's scheduler, and the cloud shares equally."""

    def __init__(self, clock: Clock, equipment: Equipment, sites: list[Site]) -> None:
        self._clock, self._sites, self._rule = clock, sites, equipment.scheduler
        self._split_stations = equipment.stations if self._rule.static else 0
        self._ranks = self._rule.by_program(equipment.scenario.catalogue).tolist()
        window, rank = equipment.scenario.window, None if self._rule.by_work_left else self._rank
        self.servers = [
            RankedServer(clock, number, window, speed, cores, rank)
            if self._rule.ranked and number < equipment.stations
            else Server(clock, number, window, speed, cores)
            for number, (speed, cores) in enumerate(
                zip(equipment.speed.tolist(), equipment.cores.tolist(), strict=True)
            )
        ]

    def _rank(self, task: Task) -> float:
        rule = self._rule
        return float(
            self._ranks[task.program] + rule.by_arrival * task.arrival + rule.by_joining * self._clock.now
        )

    def compute(self, task: Task) -> Steps:
        if task.server < self._split_stations:
            yield from self._compute_on_fixed_share(task)
            return
        joined, job = self._clock.now, self.servers[task.server].submit(task.workload, task.number, task)
        try:
            task.edge_delay = yield job
        except Interrupt:
            job.cancel()
            task.edge_delay = self._clock.now - joined
            raise

    def _compute_on_fixed_share(self, task: Task) -> Steps:
        """Waits until the whole round has decided, and then keeps its share though others finish."""
        clock, server = self._clock, self.servers[task.server]
        yield clock.at(clock.now, SPLIT + task.number)
        crowding = max(self._sites[task.server].admissions / server.cores, 1.0)
        joined, task.edge_delay = clock.now, task.workload * crowding / server.speed
        try:
            yield clock.at(joined + task.edge_delay, TASKS + task.number)
        except Interrupt:
            task.edge_delay = clock.now - joined
            raise

    def fail(self, station: int) -> None:
        """An outage empties the CPU now. Its tasks are interrupted in their turn at this instant."""
        for job in self.servers[station].jobs():
            job.cancel()
            self._clock.process(self._cut_off(job.owner))

    def _cut_off(self, task: Task) -> Steps:
        yield self._clock.at(self._clock.now, TASKS + task.number)
        task.interrupt(CUT_OFF)
