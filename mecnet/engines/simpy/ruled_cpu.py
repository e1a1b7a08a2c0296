"""A station's CPU under a user's `share_cpu`."""

import math
from itertools import islice
from typing import Any

from mecnet.engines.plane import DataPlane
from mecnet.engines.simpy.servers import ServerJob
from mecnet.engines.simpy.sharing import RuledServer
from mecnet.model.jobs import CpuView, JobView


class RuledCpu(RuledServer):
    """A station's CPU, divided among its jobs by a user's `share_cpu`. Jobs over the station's limit on
    concurrency wait in order, and `share_cpu` does not see them.

    If the CPU is given by a speed-up curve φ, `share_cpu` is told that it has one core. While k jobs have a
    share above 0, a job with share x runs at x·φ(k) times the CPU's speed, but never faster than that speed.
    Equal shares therefore give processor sharing on any station.
    """

    method = "share_cpu"

    def __init__(self, plane: DataPlane, station: int) -> None:
        curve = plane.equipment.scenario.layout.speedups[station]
        super().__init__(plane, station, station, plane.equipment.speed.item(station), curve)
        self._cores = int(curve.top) if curve.cores else 1
        self._most_shown = int(curve.concurrency) if curve.concurrency < math.inf else None

    def _view(self, job: ServerJob, **fields: Any) -> JobView:
        return JobView(amount=job.left, left=job.left, **fields)

    def _reshare(self) -> None:
        jobs = list(islice(self._views, self._most_shown))
        cpu = CpuView(time=self._clock.now, station=self._station, speed=self.speed, cores=self._cores)
        shares = self._ask(jobs, cpu, self._cores)
        serving = len(shares) - shares.count(0.0)
        crowding, busy = self._paces[serving]
        work = serving / crowding
        gain = work / min(serving, self._cores) if serving else 0.0
        cores = [min(share * gain, 1.0) for share in shares]
        for job, got in zip(jobs, cores, strict=True):
            job.pace = got * self.speed
        self._count_busy(busy * math.fsum(cores) / work if serving else 0.0)
