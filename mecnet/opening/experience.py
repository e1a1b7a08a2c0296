"""The delays, stretches and revenue that result from some plans. They come from a pilot run, or from the
`transient` formula, which in a network is likewise too slow to use inside a solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Market, Piloted, Plan
from mecnet.game.network.routing import Routing
from mecnet.game.network.served import congestion
from mecnet.game.network.solve import offer_of
from mecnet.game.numeric import ratio
from mecnet.game.theory.formulas import Transient
from mecnet.model.model import Model
from mecnet.planning.network import cell_states
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.model import Scenario

THINNING = 0.1
"""The share of the tasks that a thinned pilot run keeps on their devices, to measure how congestion depends
on load."""

# A formula's prediction counts as a measurement of this many tasks, since it has no sampling error.
_EXACT = 1e12


@dataclass(frozen=True, eq=False, kw_only=True)
class Experience:
    """The delays, stretches and revenue that were measured or predicted under some plans.

    Arrays by place have the stations and then the cloud. Arrays by link have each cell's uplink and downlink,
    and then the routes.
    """

    tasks: Floats
    cycles: Floats
    delay: Floats
    """By place and program, the total edge delay of the tasks served. `tasks` has their number, and `cycles`
    their total cycles."""
    transfers: Floats
    stretch: Floats
    """By link, the time that transfers took divided by their time on an idle link. `transfers` has their
    number."""
    asked: float
    """The cycles sent for offloading, divided by the number of all tasks that arose."""
    revenue: Floats
    """The revenue by station and program, in a round or a replication."""
    worth: Floats
    """By independent batch (of rounds, or one replication) and station: the revenue, plus the delay that the
    station's tasks expected, minus the delay that they met. Devices would have paid that difference too, so
    slightly wrong beliefs do not bias the comparison of prices."""
    paid: Floats
    """By station, the share of the cycles sent to it that were paid for."""
    revenue_error: float = 0.0
    delay_error: float = 0.0
    place_errors: Floats | float = 0.0
    """The relative standard error of each place's total edge delay, as a column. `revenue_error` and
    `delay_error` are those of the revenue and the edge delay of all places."""
    piloted: tuple[Piloted, ...] = ()

    def congestion(self, speed: Floats) -> Floats:
        """Returns each place's congestion over all programs: the tasks' queueing delay, divided by their time
        on a core of their own that runs `speed` cycles a second."""
        return np.maximum(ratio(self.delay.sum(axis=1) * speed, self.cycles.sum(axis=1), 1.0) - 1, 0.0)


class Witness(Protocol):
    """Gives the delays and revenue that result from some plans, as a pilot run does. If `thinned`, the share
    `THINNING` of the tasks stays on the devices."""

    def __call__(
        self, plans: Sequence[Plan], routing: Routing | None, *, thinned: bool = False
    ) -> Experience: ...


class TransientRounds:
    """Stands in for a pilot run: it predicts the delays and revenue of a network's round by the `transient`
    formula, from the tasks that each place is sent."""

    def __init__(self, scenario: Scenario, markets: tuple[Market, ...]) -> None:
        self._scenario, self._markets, self._routes = scenario, markets, destinations_of(scenario)

    def __call__(
        self, plans: Sequence[Plan], routing: Routing | None, *, thinned: bool = False
    ) -> Experience:
        assert routing and routing.planned and routing.game
        flows, cloud, kept = routing.planned, Model(self._scenario).cloud, 1 - THINNING * thinned
        offer, speed = offer_of(plans, cloud.price if cloud else np.inf), routing.game.network.cpu[:, None]
        cycles, crowd = np.zeros((2, *offer.price.shape))
        np.add.at(cycles, self._routes.server[: len(flows.cycles)], flows.cycles * kept)
        for place, server in enumerate(flows.served):
            crowd[place] = congestion(server._replace(offload=server.offload * kept), Transient)
        delay = cycles * (1 + np.nan_to_num(crowd)) / speed
        cells = cell_states(self._scenario, self._markets, plans, "queueing")
        bands = np.ravel(cells.caused_by(routing.game, offer).stretches)
        stretch = np.append(bands, np.ones(self._routes.rate.size))
        revenue = cycles[:-1] * np.nan_to_num(offer.price[:-1], posinf=0.0)
        spared = cycles[:-1] * [plan.delta for plan in plans] - delay[:-1]
        return Experience(
            tasks=_EXACT * ratio(cycles, cycles.sum(axis=1, keepdims=True) + 0 * cycles, 0.0).round(6),
            cycles=cycles,
            delay=delay,
            transfers=np.full(stretch.size, _EXACT),
            stretch=stretch,
            asked=float(cycles.sum()),
            revenue=revenue,
            paid=np.ones(len(plans)),
            worth=(revenue + spared).sum(axis=1)[None],
        )
