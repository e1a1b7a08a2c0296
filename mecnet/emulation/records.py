"""What became of each task. Both engines write these same records."""

from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.workload.tasks import Tasks

# A task falls back either before it has uploaded, or after. Stored results do not tell the two apart.
PENDING, LOCAL, EDGE, TURNED_AWAY, CUT_OFF = -1, 0, 1, 2, 3
STATUS_NAMES = ("local", "edge", "fallback")


@dataclass(frozen=True, eq=False)
class Records(Tasks):
    """`price` is what the device saw, NaN if the program was not on offer.

    `overhead` is the time spent on the protocol, or all the time that a task lost before it fell back,
    other than its wait for a channel. `edge_delay` is NaN unless the task finished at the edge.
    """

    status: Ints
    price: Floats
    overhead: Floats
    channel_wait: Floats
    edge_delay: Floats

    @property
    def edge_start(self) -> Floats:
        start = self.arrival + (self.overhead + self.channel_wait + self.upload_time)
        return np.where(self.status == EDGE, start, np.nan)

    @property
    def delay(self) -> Floats:
        """A sum of stages, not a difference of clock readings, which lose short tasks late in a run."""
        running = np.where(self.status == EDGE, self.upload_time + self.edge_delay, self.local_time)
        return self.overhead + self.channel_wait + running

    @property
    def payment(self) -> Floats:
        return np.where(self.status == EDGE, self.price * self.workload, 0.0)
