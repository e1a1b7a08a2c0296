"""What devices meet when they act on some plans: by a pilot run, or by a formula too slow to search over."""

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
"""The share of the tasks that is held back to see how congestion depends on load."""

# A formula's answer counts as that of so many tasks, since it has no sampling error to allow for.
_EXACT = 1e12


@dataclass(frozen=True, eq=False, kw_only=True)
class Experience:
    """The places are the stations and then the cloud. The links are each cell's uplink and downlink, and
    then the routes."""

    tasks: Floats
    cycles: Floats
    delay: Floats
    """By place and program: the number of tasks that were served, and the sums of their cycles and of their
    edge delays."""
    transfers: Floats
    stretch: Floats
    """By link: the number of tasks, and the time that they took over their time alone."""
    asked: float
    """The cycles that were sent away, for each task that arose."""
    revenue: Floats
    """By station and program, in a round or a replication."""
    worth: Floats
    """By independent batch and station: the revenue, plus the time that its customers expected and did not
    spend. They would have paid that too, so beliefs that are slightly off do not flatter or wrong a price."""
    paid: Floats
    """By station, the share of the cycles sent to it that were paid for."""
    revenue_error: float = 0.0
    delay_error: float = 0.0
    place_errors: Floats | float = 0.0
    """The standard errors of all the revenue, of all the edge delay and, as a column, of each place's, as
    shares of them."""
    piloted: tuple[Piloted, ...] = ()

    def congestion(self, speed: Floats) -> Floats:
        """Returns each place's n over all programs, where a cycle takes (1 + n)/`speed`."""
        return np.maximum(ratio(self.delay.sum(axis=1) * speed, self.cycles.sum(axis=1), 1.0) - 1, 0.0)


class Witness(Protocol):
    """Tells what devices meet under some plans. If `thinned`, the share `THINNING` of tasks is held back."""

    def __call__(
        self, plans: Sequence[Plan], routing: Routing | None, *, thinned: bool = False
    ) -> Experience: ...


class TransientRounds:
    """What the `transient` formula expects of a round, at the tasks that each place is sent."""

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
