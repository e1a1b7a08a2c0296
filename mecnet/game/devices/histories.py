"""The input of the theory of device queues: sampled devices, each with its tasks in order of arrival."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.numeric import ratio


@dataclass(frozen=True, eq=False, kw_only=True)
class Histories:
    """The tasks of sampled devices, device by device and in order of arrival. The local and transfer times
    include no queueing."""

    gap: Floats
    """The time since the device's previous task; infinite for its first."""
    time: Floats
    """When the task arises. It is negative for a task that only builds up the backlog, and is not counted."""
    program: Ints
    workload: Floats
    theta: Floats
    local_time: Floats
    upload_time: Floats
    """The time to upload the task. It is infinite out of coverage."""
    band_time: Floats
    """The part of `upload_time` that occupies the device's transmitter, and that a shared band stretches."""
    narrow_time: Floats
    """The extra seconds for which the upload occupies the transmitter on a slotted uplink, because a device
    with a weak signal can use only a part of the band."""
    download_time: Floats
    bits: Floats
    """The task's input and output bits together."""
    draw: Floats
    """A uniform draw from 0 to 1. It decides whether a task whose θ equals the threshold offloads, and its
    later digits decide other chances, such as a refusal."""
    overload: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """Extrapolates the backlogs of busy devices that are followed for only a part of the run. It has a row
    for each device, or no rows if all are followed to the end.

    A row gives the longest backlog that chance alone explains, and the factor by which a longer one would
    have grown in the whole run.
    """
    backlog: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """The seconds of work that a device's first task finds in its CPU and its transmitter. It has a row for
    each device, or no rows if all start empty."""

    def with_misses(self, on_offer: Floats) -> "Histories":
        """Returns these histories with the share 1 - `on_offer` of each program's tasks made unable to leave
        their devices, like tasks out of coverage."""
        missed = self.draw * 2**20 % 1 >= on_offer[self.program]
        return replace(
            self,
            theta=np.where(missed, -np.inf, self.theta),
            upload_time=np.where(missed, np.inf, self.upload_time),
            band_time=np.where(missed, np.inf, self.band_time),
        )


class PhaseDemand(NamedTuple):
    """The demand of a station's devices between two events."""

    start: float
    end: float
    rate: float
    """A device's mean tasks a second."""
    popularity: tuple[float, ...]
    present: float
    """The number of devices, as a share of the most that the station has in any phase."""


class PhaseSample(NamedTuple):
    """The tasks of sampled devices in one phase between events. The devices are the same in all phases."""

    histories: Histories
    device: Ints
    """The indices of the sampled devices that have tasks in the phase, in the order of `histories`."""
    lead: Floats
    """For each device in `device`, the seconds from the start of the phase to its first task."""
    tail: Floats
    """For every sampled device, the seconds from its last task to the end of the phase, or the phase's length
    if it has no task. Like `lead`, it is scaled down if the sample covers only a part of the run."""
    pace: float
    """The phase's number of tasks, divided by the number that it would have if the run's tasks were spread
    evenly in time. It is 1 unless tasks come from a trace, or a mobility file has devices come and go."""


class Outlets(NamedTuple):
    """Where a station's devices can send a task: a row for each place, and a column for each program."""

    asked: Floats
    """The cost of a cycle, δ plus the price. It is infinite where the program is not on offer."""
    delay: Floats
    """By place, the fixed delay of the round trip, in seconds."""
    per_bit: Floats
    """By place, the transfer time of one bit, in seconds."""

    def costs(self, histories: Histories, held: Floats | None = None) -> Iterator[Floats]:
        """Yields, for each place, what a cycle of each task costs there. With `held`, as in `QueuedDevices`,
        the cost is infinite for the tasks that miss their program."""
        program, per_cycle = histories.program, ratio(np.ones(histories.gap.size), histories.workload, 0.0)
        for place, (asked, delay, per_bit) in enumerate(zip(*self, strict=True)):
            cost = np.full(program.size, np.inf)
            if np.isfinite(delay):
                cost = asked[program] + (delay + per_bit * histories.bits) * per_cycle
            if held is not None:
                cost[np.random.default_rng(place).random(program.size) >= held[place, program]] = np.inf
            yield cost

    def least_cost(self, histories: Histories, held: Floats | None = None) -> Floats:
        """Returns what a cycle of each task costs at its cheapest place."""
        return reduce(np.minimum, self.costs(histories, held))


@dataclass(frozen=True, eq=False)
class QueuedDevices:
    """A station's devices in an open stream, each with one CPU and one transmitter."""

    histories: Callable[[Floats, float, int], Histories] = field(compare=False)
    """Draws a sample from the popularities, a device's mean rate and a number of tasks. Equal arguments give
    equal samples."""
    phases: Callable[[Sequence[PhaseDemand], int], list[Callable[[], PhaseSample]]] = field(compare=False)
    """Takes the demand in each phase between events, and the number of tasks to sample over the whole run.
    Returns a function for each phase that draws its sample. The list is empty if the devices carry too little
    backlog from phase to phase to matter, or if only a part of their trace is known."""
    source: Hashable | None = field(compare=False)
    """A key that is equal only for devices whose `histories` are equal. None if there is no such key."""
    rate: float
    """A device's mean tasks a second when the run starts."""
    drops: Bools
    """The programs whose tasks are abandoned at their deadline."""
    size: int
    """The number of tasks in the sample that the search for prices uses."""
    finest: int
    """The most tasks to sample for the figures that a plan reports, if the market's rate is `rate`. At any
    other rate the limit is at most twice `size`, to be quick."""
    heed_backlog: bool = True
    """False if devices offload at random, whatever their θ and their queues."""
    elsewhere: Outlets | None = None
    """The places other than the station, whose costs are taken as fixed."""
    fixed_stretch: tuple[float, float] = (1.0, 1.0)
    """The stretch of the uplink and the downlink, where the network's solver has fixed it and the market has
    no shared band of its own."""
    on_offer: Floats | None = None
    """By program, the chance that a task finds it installed, if the station installs programs at a miss. A
    task that misses runs on its device. None if tasks never miss."""
    held: Floats | None = None
    """A network's form of `on_offer`, with a row for each of the devices' `Outlets`. A task that misses at
    one place may still go to another."""
    since: float = 0.0
    """Tasks that arise before this time add to the backlogs, but are left out of shares and means."""
    inherits: bool = False
    """Whether `histories` covers one phase between events, and starts with the backlogs of earlier phases."""
