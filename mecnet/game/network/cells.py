"""The state of each cell in a network: the stretch of its bands and its devices' backlog, which depend on all
that the devices send to any place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.band import Stretch, as_seen
from mecnet.game.devices.demand import QueuedDemand, queued_demand
from mecnet.game.devices.histories import Outlets, QueuedDevices
from mecnet.game.devices.response import Surroundings
from mecnet.game.fixed_point import Attempt, mismatch, shown_fixed_point
from mecnet.game.market import Market, Plan
from mecnet.game.network.bands import by_gain, caused_stretch
from mecnet.game.network.beliefs import ROUGH, NetworkGame
from mecnet.game.network.choices import blurred
from mecnet.game.network.model import PriceTable, cloud_alone
from mecnet.game.network.routing import Routing
from mecnet.game.network.served import refused, served
from mecnet.game.numeric import ratio
from mecnet.game.theory.formulas import belief_named
from mecnet.game.transient.samples import TaskSample
from mecnet.progress import tracked

# The most iterations of the cells' fixed point.
_PASSES = 20
# Relative errors of that fixed point: the error at which the iteration stops, and the error above which
# stations plan again or a warning is given.
_AGREED, _NOTABLE = 3e-3, 0.03
FEWEST_TASKS = 16
"""The fewest tasks of a program that the sample from the simulation of devices' queues must have. A program
with fewer keeps its usual prior, which ignores the queues."""

Lanes = tuple[Ints, Floats, Floats]
"""The routes from each station, as three arrays by the route's number at its station and by station: the
server that it leads to, the round-trip delay, and the time per bit."""


def _sample_of(samples: list[TaskSample], usual: Callable[[int], TaskSample], program: int) -> TaskSample:
    return samples[program] if samples[program].theta.size >= FEWEST_TASKS else usual(program)


@dataclass(eq=False)
class CellStates:
    """What happens within each cell: the stretch that its devices expect, and the backlog in their queues."""

    stations: tuple[Market, ...]
    """Each station's market as the scenario has it."""
    stretches: tuple[Stretch, ...]
    belief: str
    lanes: Lanes
    asked: Floats
    """By server and program, the cost of a cycle (δ plus the price) at which the devices' backlog is worked
    out."""
    refused: Floats
    """By station, the share of its devices' offloaded tasks that is refused, and so runs on the device after
    all."""
    off: float = 0.0
    """The relative error of the fixed point, in the stretches or in the costs that the backlog was worked out
    at."""

    @classmethod
    def of(
        cls, markets: tuple[Market, ...], plans: Sequence[Plan], belief: str, lanes: Lanes, cloud: float
    ) -> "CellStates":
        """Builds the cells' initial state from the stations' plans. Devices expect the stretches in their
        station's plan, and a cycle at a station costs δ plus the price in that plan. `cloud` is the cost of a
        cycle in the cloud."""
        stretches = tuple(Stretch(plan.stretch, plan.downlink_stretch) for plan in plans)
        asked = np.array([*(plan.threshold for plan in plans), np.full(plans[0].threshold.size, cloud)])
        return cls(markets, stretches, belief, lanes, asked, np.zeros(len(markets)))

    def places(self, station: int, asked: Floats) -> Outlets:
        """Returns the places that a station's devices can send tasks to, when a cycle costs `asked` at each
        server."""
        leads, delay, per_bit = self.lanes
        return Outlets(asked[leads[:, station]], delay[:, station], per_bit[:, station])

    @cached_property
    def demands(self) -> tuple[QueuedDemand | None, ...]:
        """For each station, what its devices offload given the backlog in their own queues, or None where
        devices have no queues."""
        known: dict[object, QueuedDemand] = {}

        def demand(station: int, market: Market) -> QueuedDemand:
            places, (up, down) = self.places(station, self.asked), self.stretches[station]
            around = Surroundings(up, down, up, refused=float(self.refused[station]))
            if (key := (market, around, *(column.tobytes() for column in places))) not in known:
                known[key] = queued_demand(market, places, around)
            return known[key]

        stations = enumerate(tracked(self.stations, "Following the devices' queues"))
        return tuple(demand(i, market) if market.has_queues else None for i, market in stations)

    def expecting(self, stretches: tuple[Stretch, ...], lanes: Lanes) -> "CellStates":
        """Returns a copy with other stretches and routes. It keeps the devices' backlog, which is slow to
        work out."""
        cells = replace(self, stretches=stretches, lanes=lanes)
        cells.demands = self.demands
        return cells

    def queues_beside(self, station: int, asked: Floats) -> QueuedDevices | None:
        """Returns a station's `QueuedDevices`, set up so that they can also offload to the other servers
        within reach. `asked` is the cost of a cycle by server and program. Returns None if the devices'
        queues make no difference."""
        queues, demand = self.stations[station].queues, self.demands[station]
        if not (queues and demand and demand.samples):
            return None
        return replace(queues, elsewhere=self.places(station, asked), fixed_stretch=self.stretches[station])

    @property
    def queued(self) -> bool:
        """Whether the queues of some devices matter."""
        return any(demand and demand.samples for demand in self.demands)

    @cached_property
    def markets(self) -> tuple[Market, ...]:
        """The stations' markets, with the devices' backlog included in their samples of θ."""

        def plain(market: Market, demand: QueuedDemand | None) -> Market:
            if not (demand and demand.samples and market.uploads):
                return market
            samples, usual = demand.samples, market.uploads.sample
            sample = partial(_sample_of, samples, usual)
            return replace(market, uploads=replace(market.uploads, sample=sample, one_transmitter=True))

        return tuple(map(plain, self.stations, self.demands))

    @cached_property
    def seen(self) -> tuple[Market, ...]:
        """The stations' markets with the θ that devices decide by, which includes stretch and backlog. They
        have no shared band or device queues of their own."""
        unshared = cache(
            lambda market, stretch: replace(as_seen(market, stretch), uplink=None, downlink=None, queues=None)
        )
        return tuple(map(unshared, self.markets, self.stretches))

    def caused_by(self, game: NetworkGame, offer: PriceTable) -> "CellStates":
        """Returns the cells with the costs, refusals and stretches that the devices' equilibrium at these
        prices leads to.

        Refusals, and the task rates of a closed stream, allow for every place that a cell's tasks go to, and
        not only its own station.
        """
        network, state = game.network, game.equilibrium(offer, ROUGH)
        sent, full = network.share * state.flow("tasks"), np.zeros(len(network.cpu))
        if self.markets[0].admission is not None:
            servers = served(network, game.markets, blurred(state), state.delta)
            full[: len(servers)] = list(map(refused, servers))
        asking = network.by_origin(sent.sum(axis=0))
        turned_away = network.by_origin((sent * full[network.server]).sum(axis=0))
        caused = replace(
            self,
            asked=offer.price + state.delta,
            refused=ratio(turned_away.sum(axis=1), asking.sum(axis=1), 0.0),
        )
        if not self._knows_band:
            return caused
        leaving = ratio(asking, network.by_origin(network.share), 0.0).clip(0, 1)
        usable = np.isfinite(network.transfer)
        transfers = network.by_lane(
            np.where(usable, network.transfer, 0.0) * network.share * network.workload
        )
        shares = network.by_lane(usable * network.share)
        asked = np.where(shares > 0, caused.asked[network.leads], np.inf)
        markets = map(
            by_gain, self.markets, asked.swapaxes(0, 1), ratio(transfers, shares, 0.0).swapaxes(0, 1)
        )
        kept = 1 - ratio(turned_away, asking, 0.0)
        return replace(
            caused,
            stretches=tuple(
                map(caused_stretch, markets, self.stretches, leaving, kept, network.rate.tolist())
            ),
        )

    @property
    def _knows_band(self) -> bool:
        shared = any((market.uplink or market.downlink) and market.uploads for market in self.stations)
        return shared and not belief_named(self.belief).formula.blind

    @property
    def respond(self) -> bool:
        """Whether the cells' stretches or backlog change with the stations' offers."""
        return self._knows_band or self.queued

    def _values(self, offered: Bools) -> Floats:
        """Packs the unknowns of the cells' fixed-point iteration into one array of positive numbers: the
        stretches, the costs of the `offered` programs, and 1 plus the refused shares."""
        queued = (self.asked[offered], 1 + self.refused) if offered.any() else ()
        return np.concatenate([np.ravel(self.stretches), *queued])

    def _with_values(self, values: Floats, offered: Bools) -> "CellStates":
        count = len(self.stations)
        stretches = tuple(Stretch(*pair) for pair in values[: 2 * count].reshape(-1, 2).tolist())
        if not offered.any():
            return replace(self, stretches=stretches)
        asked = np.full(offered.shape, np.inf)
        asked[offered] = values[2 * count : -count]
        return replace(self, stretches=stretches, asked=asked, refused=values[-count:] - 1)

    def settled(self, build: Callable[["CellStates"], NetworkGame], offer: PriceTable) -> "CellStates":
        """Returns the cells at their fixed point under the prices in `offer`, where the stretches and the
        backlog that devices expect are those that they cause. `build` makes the network's game for a state of
        the cells."""
        offered = np.isfinite(offer.price) & any(market.has_queues for market in self.stations)
        if not (self._knows_band or offered.any()):
            return self

        def attempt(values: Floats) -> Attempt[CellStates]:
            cells = self._with_values(values, offered)
            caused = cells.caused_by(build(cells).settled(offer, 4), offer)._values(offered)
            return Attempt(caused, mismatch(values, caused), cells)

        start = self
        if offered.any():  # `self.asked` may date from other caches and prices than those of `offer`.
            start = replace(self.caused_by(build(self).settled(offer, 4), offer), stretches=self.stretches)
            if not (self._knows_band or self.queued or start.queued):
                return start
        _, off, cells = shown_fixed_point(
            "Settling the cells", attempt, start._values(offered), _AGREED, _PASSES
        )
        # `replace` would forget the demands, which are slow to work out.
        cells.off = off
        return cells

    def near(self, other: "CellStates") -> bool:
        """Whether the stretches, and the costs that determine the devices' backlog, are so close to those of
        `other` that stations need not plan again."""
        same_backlog = not (self.queued or other.queued) or np.allclose(
            self.asked, other.asked, rtol=_NOTABLE, atol=0
        )
        return bool(same_backlog and np.allclose(self.stretches, other.stretches, rtol=_NOTABLE))

    def published(self, plans: Sequence[Plan], routing: Routing) -> tuple[tuple[Plan, ...], Routing]:
        """Returns the plans and routing with the stretches and the queueing delays at the devices added, and
        a warning if those did not converge."""
        agreed = self.off <= _NOTABLE
        warning = (
            f"The stretch of a shared band did not converge: the one that devices expect is {self.off:.0%} "
            "from the one that they cause. Tasks that are all alike go or stay together, so give "
            "devices.cpu or a program's input a spread."
            if self._knows_band
            else f"The devices' backlog did not converge: it was worked out at costs {self.off:.0%} from "
            "those that it leads to."
        )
        waits = np.array(
            [demand.wait if demand else np.zeros(self.asked.shape[1]) for demand in self.demands]
        )
        assert routing.planned is not None
        saving = routing.planned.saving.copy()
        for station, demand in enumerate(self.demands):
            if demand and demand.samples:  # The game's θ includes the waits, and a saving must not.
                saving[station] = routing.planned.generated[station] * demand.saving
        planned = replace(routing.planned, device_wait=waits, saving=saving)
        expected = planned if routing.expected is routing.planned else routing.expected
        routing = replace(routing, planned=planned, expected=expected)
        if routing.beside_cloud:
            only_cloud = cloud_alone(len(plans), self.asked[-1])
            queues = tuple(self.queues_beside(station, only_cloud) for station in range(len(plans)))
            routing = replace(routing, beside_cloud=replace(routing.beside_cloud, queues=queues))
        return tuple(
            replace(plan, stretch=up, downlink_stretch=down, converged=plan.converged and agreed)
            for plan, (up, down) in zip(plans, self.stretches, strict=True)
        ), replace(routing, warnings=routing.warnings if agreed else (*routing.warnings, warning))
