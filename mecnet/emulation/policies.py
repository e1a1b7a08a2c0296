"""What users implement to bring their own logic, and the read-only views that it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True, slots=True, kw_only=True)
class TaskView:
    """A task whose program is on offer, as its device knows it. Times are in seconds, work in cycles.

    `price` and `delta`, the delay that the game tells devices to expect, are in seconds per cycle.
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


class Policy(Protocol):
    """The devices' decision. Each replication works on its own copy, which serves all devices.

    If it also has a method `observe(task, edge_delay)`, that is called when an offloaded task ends.
    """

    def decide(self, task: TaskView, /) -> bool:
        """Whether to offload."""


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
