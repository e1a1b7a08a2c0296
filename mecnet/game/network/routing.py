"""How devices choose among places, beyond the stations' plans, and the flows of tasks that follow."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from mecnet.arrays import Floats
from mecnet.game.market import Market, Plan
from mecnet.game.network.model import Network
from mecnet.game.network.residual import BesideCloud
from mecnet.game.priors.prior import TIE as TIE

if TYPE_CHECKING:
    from mecnet.game.network.beliefs import NetworkGame


class Served(NamedTuple):
    """A lone station's market that stands for a server in a network. Its equal devices crowd the server as
    much as its real customers do, if they offload with probability `offload`."""

    market: Market
    offload: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Flows:
    """The tasks, cycles and bits that are expected under a policy, in a round or a replication.

    Arrays are by route and program, or where they say so by station and program.
    """

    tasks: Floats
    cycles: Floats
    bits: Floats
    transfer: Floats
    """The seconds that the tasks would spend on the backhaul, each alone."""
    generated: Floats
    """The tasks of a station's devices, by station."""
    saving: Floats
    """By station, the sum of θ·L over its devices' offloaded tasks."""
    served: tuple[Served, ...]
    """What each station is sent, followed by the cloud if its cores are limited."""
    refused: Floats
    """By station and then the cloud: the share of the tasks sent there that find it full."""
    selective: bool
    """Whether the place that a task takes depends on its sizes."""
    device_wait: Floats | None = None
    """By station, the mean wait of one task on its device. None under any policy but the threshold's."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Routing:
    """What devices need to choose a place. A cycle costs δ + π + transfer time/L by a route, and θ on the
    device. A task takes the cheapest, and among ties follows the weights, or draws evenly if all are 0."""

    split: Floats
    """The weight of each route, by route and program."""
    stay: Floats
    """The weight of running locally, by station and program."""
    cloud_delta: Floats
    """δ in the cloud, by program."""
    stretch: Floats | float = 1.0
    """By route, the factor by which devices expect crowded links to lengthen the time of their bits."""
    planned: Flows | None = None
    """The flows under the threshold policy, which the plans assume."""
    expected: Flows | None = None
    """The flows under the scenario's policy, if it has a formula."""
    gain: Floats | None = None
    """Among competing stations, the largest gain in profit that the search found for each."""
    equilibrium: bool | None = None
    """Among competing stations, whether no such gain is beyond the tolerance. None if that is unknown."""
    price_lists: tuple[Plan, ...] = ()
    """By station, where programs are installed at a miss: the offer for each program while it is held."""
    beside_cloud: BesideCloud | None = None
    """What a controller needs to plan beside the cloud. None without a cloud."""
    network: Network | None = None
    """For controllers: the classes of tasks, and the places that each may go to."""
    game: "NetworkGame | None" = None
    """For controllers: the game in few classes, settled at the plans' offers."""
    warnings: tuple[str, ...] = ()
