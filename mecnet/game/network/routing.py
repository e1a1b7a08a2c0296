"""The routing of a network: how devices choose among places, and the flows of tasks that result."""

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
    """One server of a network, as a lone station's market that the delay formulas can read. If its identical
    devices offload with probability `offload`, they congest the server as much as its real customers do."""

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
    """The total seconds that the tasks would spend on an idle backhaul."""
    generated: Floats
    """By station and program, the number of tasks that arise on its devices."""
    saving: Floats
    """By station and program, the total time that offloading saves its devices' tasks, before any
    queueing."""
    served: tuple[Served, ...]
    """The tasks that each station is sent, as a market of its own. The cloud comes last if its cores are
    limited."""
    refused: Floats
    """By station and then the cloud: the share of the tasks sent there that find it full."""
    selective: bool
    """Whether a task's cycles or bits can affect which place it goes to."""
    device_wait: Floats | None = None
    """By station and program, a task's mean queueing delay at its device. None under any policy but
    `threshold`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Routing:
    """The part of a network's plan that is not in the stations' own plans: how devices break ties between
    places, the δ and stretches that they expect in the cloud and on routes, and the flows that result.

    Offloading a task of L cycles costs δ + price + transfer time/L per cycle, and keeping it costs θ. A
    device takes the cheapest option. Among tied options it draws by the weights `split` and `stay`, or
    uniformly if all of those are 0.
    """

    split: Floats
    """The weight of each route in a tie between places, by route and program."""
    stay: Floats
    """The weight of running locally in a tie, by station and program."""
    cloud_delta: Floats
    """δ in the cloud, by program."""
    stretch: Floats | float = 1.0
    """By route, the factor by which devices expect the sharing of backhaul links to lengthen the time per
    bit."""
    planned: Flows | None = None
    """The flows under the threshold policy, which the plans assume."""
    expected: Flows | None = None
    """The flows under the scenario's policy, if it has a formula."""
    gain: Floats | None = None
    """Among competing stations, the most profit that the search found each could still gain by changing its
    offer."""
    equilibrium: bool | None = None
    """Among competing stations, whether none could gain more than the tolerance by changing its offer. None
    if that is unknown."""
    price_lists: tuple[Plan, ...] = ()
    """Where programs are installed at a miss, each station's offer for every program, which applies while
    that program is cached."""
    beside_cloud: BesideCloud | None = None
    """What a controller needs to plan beside the cloud. None without a cloud."""
    network: Network | None = None
    """For controllers: the tasks in classes of similar size, and the places that each class may go to."""
    game: "NetworkGame | None" = None
    """The network's game with its tasks in a few classes of similar size, calibrated at the plans' prices.
    Controllers plan with it."""
    warnings: tuple[str, ...] = ()
