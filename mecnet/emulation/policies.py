"""What users implement to bring their own logic, and the read-only views that it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True, slots=True, kw_only=True)
class OptionView:
    """A place that offers a task's program: a station, or "cloud".

    `load` is the tasks that it has admitted and not yet computed. `transfer_time` is the way there and back
    over links that carry nothing else.
    """

    name: str
    price: float
    delta: float
    load: int
    transfer_time: float


@dataclass(frozen=True, slots=True, kw_only=True)
class TaskView:
    """A task whose program is on offer, as its device knows it. Times are in seconds, work in cycles.

    `price` and `delta`, the delay that the game tells devices to expect, are in seconds per cycle, and are
    those of the first of the `options`. `load` is that of the device's own station. `device_wait` is the
    wait for the device's own CPU, and `transmitter_wait` for its transmitter; `theta` counts both.
    """

    time: float
    station: str
    device: int
    program: str
    workload: float
    theta: float
    local_time: float
    upload_time: float
    price: float
    delta: float
    input: float = 0.0
    deadline: float | None = None
    device_wait: float = 0.0
    transmitter_wait: float = 0.0
    download_time: float = 0.0
    load: int = 0
    options: tuple[OptionView, ...] = ()


class Policy(Protocol):
    """The devices' decision. Each replication works on its own copy, which serves all devices.

    It may also have `outcome(task, record)`, which is called when a task that it decided ends, wherever that
    is, and `observe(task, edge_delay)`, which is called when one ends at a station or in the cloud.
    """

    def decide(self, task: TaskView, /) -> bool | str:
        """The name of one of the task's options, True for the first of them, or False to run it locally."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ProgramView:
    """A program as its station knows it. `price` is None unless it is cached or on its way.

    `requests` to offload, and `misses` (tasks that found it not on offer), are counted since the last review.
    `rate` is the station's estimate of all its tasks a second, offloaded or not.
    """

    size: float
    cost: float
    workload: float
    price: float | None
    requests: int
    misses: int
    last_seen: float | None
    rate: float


@dataclass(frozen=True, slots=True, kw_only=True)
class StationView:
    """`load` is the tasks admitted and not yet finished, and `revenue` all payments so far."""

    time: float
    name: str
    cpu: float
    storage: float
    load: int
    revenue: float
    programs: Mapping[str, ProgramView]


class Controller(Protocol):
    """A station's decisions over time. Each station works on its own copy in each replication."""

    @property
    def period(self) -> float:
        """Seconds between reviews."""

    def review(self, station: StationView, /) -> Mapping[str, float] | None:
        """The programs to hold from now on, each with its price; None changes nothing."""
