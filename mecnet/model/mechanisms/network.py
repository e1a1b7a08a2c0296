"""The places beyond its own station at which a task may run."""

from dataclasses import dataclass
from typing import Self

from mecnet.model.mechanisms.base import Mechanism, Stage
from mecnet.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Forwarding(Mechanism):
    """A task may cross the backhaul to one of the nearest other stations."""

    key, stage = "network.reach", Stage.BACKHAUL
    effect = "tasks may go to other stations"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        network = scenario.settings.network
        return cls() if network and network.reach else None


@dataclass(frozen=True, eq=False)
class RemoteCloud(Mechanism):
    """A distant place that holds every program. With `cores` of None, each task has a core of its own."""

    key, stage = "cloud", Stage.BACKHAUL
    effect = "tasks may go to the cloud"

    cpu: float
    cores: int | None
    price: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        table = scenario.settings.cloud
        return cls(table.cpu, table.cores, table.price) if table else None
