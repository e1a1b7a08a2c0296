"""The mechanisms that let a task run elsewhere than at its own station: forwarding and the cloud."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from mecnet.game.network.routing import TIE, Routing
from mecnet.model.mechanisms.base import Mechanism, Stage, with_key
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


def _with_fewer_places(setup: "Setup", key: str, value: object) -> "Setup":
    """Returns the setup with a scenario key changed so that some routes are gone. The remaining routes keep
    the weights by which tasks divide among places of equal cost."""
    fewer, routing = with_key(setup, key, value), setup.routing
    assert routing is not None
    if not fewer.model.forwards:
        return replace(fewer, plans=tuple(replace(plan, band=TIE) for plan in setup.plans), routing=None)
    routes = destinations_of(setup.scenario)
    server, cloud = routes.server[: routes.first[-1]], len(setup.plans)
    left = (server == routes.origin) | (server == cloud) if fewer.model.cloud else server != cloud
    # After the tasks' routes comes one route for each station's downloads of programs. Those are all kept.
    stretch = np.broadcast_to(routing.stretch, routes.rate.shape)[np.append(left, [True] * cloud)]
    kept = Routing(
        split=routing.split[: len(left)][left],
        stay=routing.stay,
        cloud_delta=routing.cloud_delta,
        stretch=stretch,
        price_lists=routing.price_lists,
    )
    return replace(fewer, routing=kept)


@dataclass(frozen=True, eq=False)
class Forwarding(Mechanism):
    """A task may cross the backhaul to one of the nearest other stations."""

    key, stage = "network.reach", Stage.BACKHAUL
    effect = "tasks may go to other stations"
    off = "no task goes to another station"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        network = scenario.settings.network
        return cls() if network and network.reach else None

    def without(self, setup: "Setup") -> "Setup":
        return _with_fewer_places(setup, self.key, 0)


@dataclass(frozen=True, eq=False)
class RemoteCloud(Mechanism):
    """A distant place that holds every program. With `cores` of None, each task has a core of its own."""

    key, stage = "cloud", Stage.BACKHAUL
    effect = "tasks may go to the cloud"
    off = "there is no cloud"

    cpu: float
    cores: int | None
    price: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        table = scenario.settings.cloud
        return cls(table.cpu, table.cores, table.price) if table else None

    def without(self, setup: "Setup") -> "Setup":
        return _with_fewer_places(setup, self.key, None)
