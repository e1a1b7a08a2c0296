"""What became of each task. Both engines write these same records."""

from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.workload.tasks import Tasks

# A task falls back either before it has uploaded, or after. Stored results do not tell the two apart.
PENDING, LOCAL, EDGE, TURNED_AWAY, CUT_OFF, DROPPED = range(-1, 5)
STATUS_NAMES = ("local", "edge", "fallback", "fallback", "dropped")


@dataclass(frozen=True, eq=False)
class Records(Tasks):
    """`price` is what the device saw, NaN if the program was not on offer; `theta` is what it decided by.

    `sent` is 1 if the device chose to offload, whatever became of the task. `overhead` is the time spent on
    the protocol, or else all the time lost by a task that fell back or was dropped, other than its two
    waits. `edge_delay` is NaN unless the task finished at the edge. `download_time` is 0 unless its result
    was downloaded, and `energy` is what its device spent.
    """

    status: Ints
    sent: Ints
    price: Floats
    overhead: Floats
    device_wait: Floats
    channel_wait: Floats
    edge_delay: Floats
    upload_energy: Floats
    compute_energy: Floats

    @property
    def edge_start(self) -> Floats:
        start = self.arrival + (self.overhead + self.device_wait + self.channel_wait + self.upload_time)
        return np.where(self.status == EDGE, start, np.nan)

    @property
    def delay(self) -> Floats:
        """A sum of stages, not a difference of clock readings, which lose short tasks late in a run."""
        remote = self.upload_time + self.edge_delay + self.download_time
        running = np.where(self.status == EDGE, remote, self.local_time * (self.status != DROPPED))
        return self.overhead + self.device_wait + self.channel_wait + running

    @property
    def energy(self) -> Floats:
        return self.upload_energy + self.compute_energy

    @property
    def payment(self) -> Floats:
        return np.where(self.status == EDGE, self.price * self.workload, 0.0)
