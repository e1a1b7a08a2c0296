"""The CPUs of the stations and of the cloud."""

import math

from mecnet.engines.clock import Clock, Steps
from mecnet.engines.order import SPLIT, TASKS
from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.ruled_cpu import RuledCpu
from mecnet.engines.simpy.servers import RankedServer, Server, ServerJob
from mecnet.engines.simpy.site import Site
from mecnet.engines.simpy.task import Task
from mecnet.model.records import CUT_OFF
from mecnet.speedup import Speedup


class FixedShares(Server):
    """A CPU under `static` sharing: each task of a round keeps its first share, even after other tasks have
    finished."""

    def __init__(
        self, clock: Clock, number: int, window: tuple[float, float], speed: float, speedup: Speedup,
        site: Site,
    ) -> None:  # fmt: skip
        super().__init__(clock, number, window, speed, speedup)
        self._site = site

    def submit(self, amount: float, number: int, owner: object = None) -> ServerJob:
        job = ServerJob(self._clock, self, amount, number, owner, self._clock.now, 0.0)
        self._clock.process(self._serve(job))
        return job

    def withdraw(self, job: ServerJob) -> None:
        """Does nothing, since the other jobs keep their shares."""

    def end_for(self, job: ServerJob) -> float:
        return job.due if job.triggered else self._clock.now

    def _serve(self, job: ServerJob) -> Steps:
        """Waits until every task of the round has decided where to run, which fixes the CPU's shares, and
        then schedules the job's end."""
        yield self._clock.at(self._clock.now, SPLIT + job.number)
        self._site.divided = True
        spent = job.left * self._paces[self._site.admissions][0] / self.speed
        self._clock.at(self._clock.now + spent, TASKS + job.number, job, spent)


class Cpus:
    """The CPUs of all places. A station's CPU follows a user's `share_cpu`, or else the scenario's scheduler.
    The cloud's uses processor sharing."""

    def __init__(self, plane: DataPlane, sites: list[Site]) -> None:
        clock, equipment, protocol = plane.clock, plane.equipment, plane.equipment.model.protocol
        self._clock, self._rule = clock, equipment.scheduler
        self._ranks: list[float] = self._rule.by_program(equipment.scenario.catalogue).tolist()
        self.servers: list[Server] = []
        for site, speed, speedup in zip(sites, equipment.speed.tolist(), equipment.speedups, strict=True):
            shape = clock, site.number, equipment.scenario.window, speed, speedup
            if protocol and protocol.share_cpu and site.number < equipment.stations:
                self.servers.append(RuledCpu(plane, site.number))
            elif speedup.concurrency < math.inf:  # Under processor sharing, all ranks are equal.
                self.servers.append(RankedServer(*shape, None if self._rule.by_work_left else self._rank))
            elif site.number < equipment.stations and self._rule.static:
                self.servers.append(FixedShares(*shape, site))
            else:
                self.servers.append(Server(*shape))

    def _rank(self, task: Task) -> float:
        rule, now = self._rule, self._clock.now
        return float(self._ranks[task.program] + rule.by_arrival * task.arrival + rule.by_joining * now)

    def compute(self, task: Task) -> ServerJob:
        return self.servers[task.server].submit(task.workload, task.number, task)

    def abandon(self, task: Task) -> None:
        """Removes an interrupted task from its CPU, if it is at one, and records the time that it spent
        there."""
        job = task.process.target
        if isinstance(job, ServerJob) and job.server is self.servers[task.server]:
            job.cancel()
            task.edge_delay = self._clock.now - (job.joined_origin + job.joined_elapsed)

    def fail(self, station: int) -> None:
        """Empties a station's CPU as an outage begins. Its tasks are interrupted at this instant, in order of
        their numbers."""
        for job in self.servers[station].jobs():
            job.cancel()
            self._clock.process(self._cut_off(job.owner))

    def _cut_off(self, task: Task) -> Steps:
        yield self._clock.at(self._clock.now, TASKS + task.number)
        task.interrupt(CUT_OFF)
