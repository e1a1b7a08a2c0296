"""Defines `Market`, which is the solver's input, and `Plan`, which is its result."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.devices.histories import QueuedDevices
from mecnet.game.priors import Prior
from mecnet.game.priors.prior import BAND
from mecnet.game.theory.workloads import Workload
from mecnet.game.transient.samples import Uploads
from mecnet.speedup import ONE_CORE, Speedup


@dataclass(frozen=True)
class Rounds:
    """Every device gets one task at the same moment, as in the paper."""


@dataclass(frozen=True)
class Open:
    """An open stream: each device gets `rate` tasks a second for `duration` seconds, whatever becomes of
    them."""

    rate: float
    duration: float


@dataclass(frozen=True)
class Poisson(Open):
    """An open stream with exponential gaps."""


@dataclass(frozen=True)
class Periodic(Open):
    """An open stream in which a device gets a task every `period`, with probability `rate` × `period`."""

    period: float
    aligned: bool = False
    """Whether all devices get their tasks at the same moments. Otherwise each has a random phase."""


@dataclass(frozen=True)
class Closed:
    """A closed stream: each device thinks for `think_time` seconds on average between one task's end and its
    next task."""

    think_time: float
    duration: float


class Detour(Protocol):
    """Delay that offloaded tasks meet outside the CPU, as on a shared band, and that grows with the number of
    offloaded tasks."""

    time: float
    """The approximate delay outside the CPU, in seconds per task, averaged over offloaded and local tasks."""

    def __call__(self, offload: Floats) -> Floats:
        """Returns what the delay outside the CPU adds to each program's δ, at these offloading probabilities.
        It is infinite under overload."""
        ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Market:
    """One station and its devices, in SI units. Arrays have one entry for each program."""

    devices: int
    """The number of devices."""
    cpu: float
    """The speed of one core, in cycles a second (the paper's fᶜ)."""
    storage: float
    """The station's storage for programs, in the unit of `size` (the paper's C)."""
    popularity: Floats
    """Each program's share of the tasks (the paper's q). The shares sum to 1."""
    workload: Floats
    """The mean cycles of a task (the paper's L)."""
    size: Floats
    """The storage that a program takes (the paper's c)."""
    cost: Floats
    """The cost of caching a program (the paper's r)."""
    priors: tuple[Prior, ...]
    process: Rounds | Open | Closed = field(default_factory=Rounds)
    local_time: Floats | None = None
    """The mean time of a task on its own device. A closed process needs it."""
    workloads: tuple[Workload, ...] | None = None
    """The distribution of each program's cycles, or None if all are constant. Each is rescaled to the mean in
    `workload`."""
    speedup: Speedup = ONE_CORE
    """The CPU's cores or curve of speed-up, and its limit on concurrency."""
    sharing: str = "processor"
    """The name of the CPU's scheduler, as in `station.sharing`."""
    priority: Floats | None = None
    """Programs of higher priority run first. None if all are equal."""
    deadline: Floats | None = None
    """Each program's deadline, infinite if it has none. None if no program has one."""
    admission: int | None = None
    """The most tasks that the station admits at once, or None if there is no limit."""
    uplink: str | None = None
    """How devices share the band that they send on: "time", "frequency" or "slots". None if they do not."""
    downlink: str | None = None
    """How devices share the band that results come back on, such as "time". None if they do not."""
    uploads: Uploads | None = None
    """Samples of each program's tasks, drawn when they are first asked for."""
    queues: QueuedDevices | None = None
    """A model of the devices' own queues, or None if tasks never wait for their device. With such queues,
    `priors` describe only the tasks that find their device idle."""
    detour: Detour | None = None
    """The delay on a shared band, which the solver sets while it plans for one."""
    precedence: Ints | None = None
    """Each program's rank for breaking ties in the choice of a cache, the lowest first. None means the order
    in which they are listed."""

    @property
    def room(self) -> float:
        """The storage, with enough slack for rounding that 0.1 and 0.2 fit in 0.3."""
        return self.storage * (1 + 1e-12)

    @property
    def has_queues(self) -> bool:
        """Whether devices queue their own tasks, and an open stream gives them any tasks to queue."""
        return bool(self.queues and self.devices and isinstance(self.process, Open) and self.process.rate)

    def fits(self, cached: Bools) -> bool:
        return bool(self.size[cached].sum() <= self.room)


class Piloted(NamedTuple):
    """What the pilot run measured at a station under its plan. The counts are per round, or per replication
    of a stream."""

    arisen: float
    """The number of tasks that arose on the station's own devices."""
    sent: float
    paid: float
    """The number of tasks that the station was paid for, out of the number `sent` to it."""
    workload: Floats
    """By program, the mean cycles of a task that it was paid for; nan if there was none."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What the station caches and charges, and how much devices then offload. Arrays have one entry for each
    program."""

    cached: Bools
    """Whether the station caches the program (the paper's x)."""
    price: Floats
    """The price, in seconds per cycle (the paper's π). It is NaN for an uncached program."""
    delta: Floats
    """δ, the edge delay per cycle that devices believe in."""
    threshold: Floats
    """The θ at which a task offloads, δ + price. It is infinite for an uncached program. If it falls on an
    atom of the prior, it is exactly the atom's value."""
    tie: Floats
    """The probability that a task offloads when its θ equals δ + price. It is 1 if hardly any task has that
    θ."""
    offload: Floats
    """The probability that a task offloads."""
    profit: float
    """Expected payments less costs, per round or per replication of a stream."""
    gap: float | None
    """No plan earns more than `profit` + `gap` × |`profit`|. None when nothing was proven."""
    converged: bool
    steps: int
    warnings: tuple[str, ...]
    stretch: float = 1.0
    """The factor by which devices expect a shared band to lengthen their uploads."""
    downlink_stretch: float = 1.0
    """The factor by which devices expect a shared band to lengthen their downloads."""
    band: float = BAND
    """The relative distance within which a θ counts as equal to δ + price, for a task that has only one place
    to offload to."""
    piloted: Piloted | None = None
    """What the pilot run measured, under the belief `measured`. `profit` then comes from that run too."""
