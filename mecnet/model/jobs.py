"""The read-only views that a protocol's `share_cpu` and `share_uplink` receive, and the shared band that
`share_uplink` needs."""

import math
from dataclasses import dataclass, replace
from typing import Any

from mecnet.errors import InputError
from mecnet.scenario.model import Scenario


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class JobView:
    """Work at a CPU, or an upload on a band. A rule sees the same object until the job leaves.

    Attributes:
        amount, left: Its cycles or bits in all, and those that are still to do.
        joined: The time at which it came to this CPU or band.
        program: Its program's name; None for a message.
        device: Its device's number.
        deadline: The time by which its task should end; infinite if there is none.
        tag: What `task.run` was given as `tag`.
        rate: The bits a second of an upload that has the band to itself; None at a CPU.

    Make some to test a rule by hand:

    >>> import mecnet
    >>> jobs = [mecnet.JobView(amount=3e9, left=1e9), mecnet.JobView(amount=2e9, left=2e9)]
    >>> min(jobs, key=lambda job: job.left).amount
    3000000000.0
    """

    amount: float
    left: float
    joined: float = 0.0
    program: str | None = None
    device: int = 0
    deadline: float = math.inf
    tag: Any = None
    rate: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class CpuView:
    """A station's CPU, as `share_cpu` is shown it.

    Attributes:
        time, station: The time in seconds, and the station's name.
        speed, cores: One core's present speed in hertz, and the number of cores.

    >>> import mecnet
    >>> cpu = mecnet.CpuView(time=1, station="north", speed=2e9, cores=4)
    >>> job = mecnet.JobView(amount=1e9, left=1e9, deadline=3)
    >>> job.left / (job.deadline - cpu.time) / cpu.speed  # The share that just meets the deadline.
    0.25
    """

    time: float
    station: str
    speed: float
    cores: int


@dataclass(frozen=True, slots=True, kw_only=True)
class BandView:
    """A cell's uplink, as `share_uplink` is shown it.

    Attributes:
        time, station: The time in seconds, and the name of the cell's station.
        sharing: "time" if shares are of the time on air, or "frequency" if they are of the bandwidth.

    >>> import mecnet
    >>> mecnet.BandView(time=0, station="north").sharing
    'time'
    """

    time: float
    station: str
    sharing: str = "time"


def with_shared_band(scenario: Scenario, protocol: object) -> Scenario:
    """Returns the scenario with a band for the protocol's `share_uplink` to divide, if it has that method.

    Dedicated uplinks are replaced by one time-shared band in each cell, and the plan then allows for that
    band.
    """
    if getattr(protocol, "share_uplink", None) is None or scenario.settings.mac:
        return scenario
    rule, settings, trace = f"{type(protocol).__name__}.share_uplink", scenario.settings, scenario.trace
    if not (radio := settings.radio):
        raise InputError(
            f"radio: missing, so {rule} has no band to divide. Give [radio] in place of devices.theta, "
            'such as radio.rate = "10 Mbit/s", and each program an input'
        )
    if radio.trace:
        raise InputError(
            f"radio.trace: is what one device got, with its cell's sharing in it, so {rule} has no band to "
            "divide; give radio.rate"
        )
    if trace and trace.upload_time is not None and not scenario.catalogue.moments[0][1].any():
        raise InputError(f"arrivals.file: gives upload times but no input, and {rule} is shown bits")
    if radio.sharing != "dedicated":
        return scenario
    warning = f"{rule} divides one band in each cell, so radio.sharing is 'time' here, and not 'dedicated'."
    return replace(scenario.with_key("radio.sharing", "time"), warnings=(*scenario.warnings, warning))
