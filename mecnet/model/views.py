"""The interfaces of users' policies, controllers and protocols, and the read-only views that they are
given."""

import typing
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class OptionView:
    """A place that offers a task's program.

    Attributes:
        name: The station's name, or "cloud".
        price, delta: Its price, and the delay that devices are told to expect, in seconds per cycle.
        load: The tasks that it has admitted and not yet computed. Under `[protocol]`, a station's load is the
            last that the device heard announced.
        transfer_time: The seconds that the input and the result are expected to spend on the backhaul.

    >>> import mecnet
    >>> cloud = mecnet.OptionView(name="cloud", price=0, delta=1e-9, load=0, transfer_time=0.25)
    >>> (cloud.price + cloud.delta) * 2e9 + cloud.transfer_time  # What 2 Gcycles cost there.
    2.25
    """

    name: str
    price: float
    delta: float
    load: int
    transfer_time: float


@dataclass(frozen=True, slots=True, kw_only=True)
class TaskView:
    """A task whose program is on offer, as its device knows it. Times are in seconds.

    Attributes:
        time: When it arose.
        station, device, program: Its station's name, its device's number and its program's name.
        workload, input: Its cycles, and its bits to upload.
        theta: The seconds per cycle that offloading saves before the edge delay, given the two waits below.
        local_time, upload_time, download_time: How long each would take, with no wait.
        device_wait, transmitter_wait: The waits for its device's CPU, and for its transmitter.
        deadline: The seconds from `time` within which it should end; None if it has no deadline.
        options: An `OptionView` of each place that it may go to.
        price, delta: The price and δ of the first of `options`.
        load: The load of its own station, counted as in `OptionView`.

    Make one to test a policy by hand:

    >>> import mecnet
    >>> task = mecnet.TaskView(
    ...     time=0, station="north", device=0, program="maps", workload=1e9, theta=9e-10,
    ...     local_time=1, upload_time=0.1, price=4e-10, delta=2e-10,
    ... )
    >>> task.theta >= task.price + task.delta
    True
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


class Policy(typing.Protocol):
    """A user's offloading rule. Each replication works on its own copy, which serves all devices.

    It may also have `outcome(task, record)`, which is called when a task that it decided ends, anywhere.

    >>> import mecnet
    >>> class Sparing:
    ...     def decide(self, task):
    ...         return task.load < 3
    >>> scenario = mecnet.load("paper", {"arrivals.rounds": 5, "run.replications": 1})
    >>> mecnet.run(scenario, policy=Sparing()).summary["tasks"]["edge"]
    15
    """

    def decide(self, task: TaskView, /) -> bool | str:
        """Returns the name of one of the task's options, True for the first, or False to run it locally."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ProgramView:
    """A program as its station knows it.

    Attributes:
        size, cost, workload: The storage that it takes, the cost of getting it, and a task's mean cycles.
        price: None unless it is cached or on its way.
        requests, misses: Requests to offload, and tasks that found it not on offer, since the last review.
        last_seen: The time of the latest request or miss; None if there has been none.
        rate: The station's estimate of all its tasks a second, offloaded or not.

    >>> import mecnet
    >>> maps = mecnet.ProgramView(
    ...     size=1, cost=20, workload=2e9, price=None, requests=0, misses=90, last_seen=29.5, rate=3
    ... )
    >>> maps.rate * maps.workload  # The cycles a second that are in demand.
    6000000000.0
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
    """A station's state, as a controller's `review` is shown it.

    Attributes:
        time, name: The time in seconds, and the station's name.
        cpu, storage: Its speed in hertz, and its room for programs.
        load: The tasks admitted and not yet finished.
        revenue: All payments so far.
        programs: A `ProgramView` of each, by name.

    Make one to test a controller by hand:

    >>> import mecnet
    >>> mecnet.StationView(time=30, name="north", cpu=1e10, storage=2, load=0, revenue=0, programs={}).storage
    2
    """

    time: float
    name: str
    cpu: float
    storage: float
    load: int
    revenue: float
    programs: Mapping[str, ProgramView]


class Controller(typing.Protocol):
    """A user's rule for a station's cache and prices. Each station has its own copy in each replication.

    A station starts with the game's plan. If the controller has `opens = True`, it starts empty instead, and
    the first review is at time 0.

    >>> import mecnet
    >>> class Shut:
    ...     period, opens = 60, True
    ...     def review(self, station):
    ...         return {}
    >>> scenario = mecnet.load("shift", {"controller": None, "arrivals.rate": 0.01, "run.replications": 1})
    >>> mecnet.run(scenario, controller=Shut()).summary["tasks"]["edge"]
    0
    """

    @property
    def period(self) -> float:
        """Seconds between reviews."""

    def review(self, station: StationView, /) -> Mapping[str, float] | None:
        """Returns the programs to hold from now on, each with its price, or None to change nothing."""


class Protocol(typing.Protocol):
    """An object with any of five methods. Where one is missing, the scenario's own behaviour stands.

    `task(task)` is a SimPy generator that is started for each task. `device(device)` and `station(station)`
    are generators that are started once for each. `share_cpu(jobs, cpu)` and `share_uplink(jobs, band)`
    return each job's share. Each replication works on its own copy, which serves all nodes.

    >>> import mecnet
    >>> class Homebody:
    ...     def task(self, task):
    ...         yield task.run("local")
    >>> scenario = mecnet.load("paper", {"arrivals.rounds": 1, "run.replications": 1})
    >>> mecnet.run(scenario, protocol=Homebody()).summary["tasks"]["local"]
    100
    """
