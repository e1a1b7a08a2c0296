"""The game's input, a market, and its answer, a plan."""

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
    """Each device gets `rate` tasks a second for `duration` seconds, whatever becomes of them."""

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
    """Whether all devices tick together. Otherwise each has a random phase."""


@dataclass(frozen=True)
class Closed:
    """Each device thinks for `think_time` seconds on average between one task's end and the next."""

    think_time: float
    duration: float


class Detour(Protocol):
    """Time that offloaded tasks lose away from the CPU, and that grows with their number."""

    time: float
    """The rough size of that loss, in seconds per task, averaged over offloaded and local tasks."""

    def __call__(self, offload: Floats) -> Floats:
        """Returns what the detour adds to each program's δ. It is infinite under overload."""
        ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Market:
    """One station and its devices, in SI units. Arrays have one entry for each program."""

    devices: int
    """The number of devices, M."""
    cpu: float
    """fᶜ, the speed of one core."""
    storage: float
    """The room for programs, C, in the unit of `size`."""
    popularity: Floats
    """Each program's share of the tasks, q. The shares sum to 1."""
    workload: Floats
    """The mean cycles of a task, L."""
    size: Floats
    """The storage that a program takes, c."""
    cost: Floats
    """The cost of caching a program, r."""
    priors: tuple[Prior, ...]
    process: Rounds | Open | Closed = field(default_factory=Rounds)
    local_time: Floats | None = None
    """The mean time of a task on its own device. A closed process needs it."""
    workloads: tuple[Workload, ...] | None = None
    """Each workload's distribution, or None if they are all constants. `workload` overrules its mean."""
    speedup: Speedup = ONE_CORE
    """The CPU's cores or curve of speed-up, and its limit on concurrency."""
    sharing: str = "processor"
    """The scheduler's name."""
    priority: Floats | None = None
    """Programs of higher priority run first. None if all are equal."""
    deadline: Floats | None = None
    """Each program's deadline, infinite if it has none. None if no program has one."""
    admission: int | None = None
    """The most tasks that the station holds at once."""
    uplink: str | None = None
    """How devices share the band that they send on: "time", "frequency" or "slots". None if they do not."""
    downlink: str | None = None
    """How devices share the band that results come back on, with the same values as `uplink`."""
    uploads: Uploads | None = None
    """Samples of each program's tasks, drawn when they are first asked for."""
    queues: QueuedDevices | None = None
    """Set if each device queues its own tasks. `priors` then describe only tasks that find it idle."""
    detour: Detour | None = None
    """Set by the solver while it plans for a shared band."""
    precedence: Ints | None = None
    """Breaks ties between programs in the choice of a cache: the lowest goes first. None: as listed."""

    @property
    def room(self) -> float:
        """The storage, with enough slack for rounding that 0.1 and 0.2 fit in 0.3."""
        return self.storage * (1 + 1e-12)

    @property
    def has_queues(self) -> bool:
        """Whether there are tasks, and they can wait for their own device."""
        return bool(self.queues and self.devices and isinstance(self.process, Open) and self.process.rate)

    def fits(self, cached: Bools) -> bool:
        return bool(self.size[cached].sum() <= self.room)


class Piloted(NamedTuple):
    """What the pilot run measured at a station under its plan, in a round or a replication."""

    arisen: float
    """The tasks of its own devices."""
    sent: float
    paid: float
    """The tasks that were sent to it, and those of them that it was paid for."""
    workload: Floats
    """By program, the mean cycles of a task that it was paid for; nan if there was none."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What the station caches and charges, and how devices answer. Arrays have one entry for each program."""

    cached: Bools
    """Whether the station holds the program, x."""
    price: Floats
    """π, in seconds per cycle; nan if uncached."""
    delta: Floats
    """δ, the edge delay per cycle that devices believe in."""
    threshold: Floats
    """δ + π; infinite if uncached. On an atom it is exactly the atom's value."""
    tie: Floats
    """The probability that a task offloads when its θ ties with the threshold; 1 where hardly any does."""
    offload: Floats
    """s, the probability that a task offloads."""
    profit: float
    """Expected payments less costs, per round or per replication of a stream."""
    gap: float | None
    """No plan earns more than `profit` + `gap` × |`profit`|. None when nothing was proven."""
    converged: bool
    steps: int
    warnings: tuple[str, ...]
    stretch: float = 1.0
    """u, the factor by which devices expect a shared band to lengthen their uploads."""
    downlink_stretch: float = 1.0
    """v, the factor by which they expect a shared band to lengthen their downloads."""
    band: float = BAND
    """A θ within this share of the threshold ties with it, where a task has no other place to go."""
    piloted: Piloted | None = None
    """Set under measured beliefs, whose `profit` is the pilot run's too."""
