"""What one station would earn with another cache or other prices, at the devices' new equilibrium."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.market import Open
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.choices import blurred
from mecnet.game.network.laws import Refusing
from mecnet.game.network.locality import Locality, workspace_for
from mecnet.game.network.model import PriceTable
from mecnet.game.network.routing import TIE
from mecnet.game.network.served import places_held, refused, served
from mecnet.game.network.tables import behind_uploads, tabulate
from mecnet.game.network.wardrop import SHARP, equilibrium
from mecnet.game.numeric import ratio, rows_by
from mecnet.game.theory.chains import poisson

BLUR = 1e-6
"""The smoothing under which offers are compared: the relative difference in cost within which places share
the tasks."""
WHOLE = 12
"""The most stations for which the whole network's equilibrium is solved again when one station changes its
offer. In a larger network, δ changes only at the servers that share customers with that station."""

# The fixed amount that each call of the compiled solver adds to `PresentOffers.effort`, on top of the amount
# for each evaluation of the devices' choices.
_CALL = 1500
# Before two profits are compared, the simple model of congestion is rescaled to match the belief's formula.
# These are the most iterations for that, and the relative error in δ at which they stop.
_CLOSELY = 12, 1e-5


class Tried(NamedTuple):
    """An offer of one station, with what it earns. The profit is -inf if no equilibrium was found."""

    price: Floats
    """The price of each program. It is infinite for one that the station does not cache."""
    profit: float
    takings: Floats
    """The revenue from each program."""
    gradient: Floats
    """The derivative of the profit by each price."""
    level: Floats
    drift: Floats
    """The derivative of each server's load, or other measure of congestion, by each price."""


def _favoured(price: Floats) -> PriceTable:
    return PriceTable(price, np.ones(price.shape, bool))


class PresentOffers:
    """All servers' offers as they stand, with the devices' equilibrium at them."""

    def __init__(self, game: NetworkGame, price: Floats, horizon: float) -> None:
        self.price, self.horizon = price.copy(), horizon
        self.effort = 0.0
        """The work spent on trying other offers so far, counted in pairs of a route and a group of tasks that
        were evaluated."""
        network, self._plain = game.network, tabulate(game.law(game.network))
        origins = np.flatnonzero(network.devices > 0)
        self._customers = [
            np.unique(origins[lanes % origins.size])
            for lanes in rows_by(network.leads[:, origins].ravel(), len(network.cpu))
        ]
        self._classes = rows_by(network.origin, len(network.devices))
        self._localities: dict[int, tuple[Ints, Ints, Locality]] = {}
        self.settle(game)

    def settle(self, game: NetworkGame) -> None:
        """Finds and stores the devices' equilibrium in the whole network at the present prices. `game`
        replaces the stored game, from which it may differ in its congestion scale factors.

        There may be several equilibria. To agree with the final plans, the search starts as theirs does: from
        an idle network, with devices preferring their own station in a tie.
        """
        state = game.equilibrium(_favoured(self.price), BLUR)
        state = equilibrium(state.law, PriceTable.unfavoured(self.price), BLUR, state.level)
        self.game, self._law, self._burdens = game, state.law, game.burdens(state)
        self.level, self.delta = state.level.reshape(len(self.price), -1), state.delta
        refusing = game.markets[0].admission is not None and isinstance(game.markets[0].process, Open)
        self.places_held = places_held(game.network, blurred(state)) if refusing else None
        self._table, network = self._plain, game.network
        if self.places_held is not None and isinstance(self._law, Refusing):
            cycles = network.by_server(network.cycles * (state.flow("work") + 1e-9))
            mean = ratio((cycles * self.places_held).sum(axis=1), cycles.sum(axis=1), 0.0)
            held = mean * np.nan_to_num(network.cpu, posinf=0.0) * network.speedups.capacity
            self._table = behind_uploads(self._plain, self._law, state.level, held)

    @property
    def exact(self) -> bool:
        """Whether the profit that a `Deviation` computes for a changed offer is the game's true profit.

        It is only an approximation in three cases: the simple model of δ must be rescaled to match the
        belief; the network is so large that only the station's neighbourhood is solved again; or devices have
        one task at a time and can reach another place with no transfer time. In the last case δ depends on
        which of the tied tasks stay with their own station, which a `Deviation` ignores.
        """
        network = self.game.network
        elsewhere = (network.transfer[1:] < TIE / network.cpu[:-1].max()).any()
        return self.game.plain and len(network.devices) <= WHOLE and not (self._law.finite and elsewhere)

    def profits(self, price: Floats) -> Floats:
        """Returns the stations' profits in this game at other prices, where devices break ties for their own
        station."""
        game = self.game.settled(PriceTable.unfavoured(price), *_CLOSELY)
        network, state = game.network, game.equilibrium(_favoured(price), SHARP)
        choices, held, count = blurred(state), price < np.inf, len(network.devices)
        sold = network.by_server(network.cycles * choices.work)
        takings = self.horizon * (sold * np.where(held, price, 0.0)).sum(axis=1)[:count]
        if game.markets[0].admission is not None:
            takings *= [
                1 - refused(each) for each in served(network, game.markets, choices, state.delta)[:count]
            ]
        return np.asarray(takings - held[:count] @ game.markets[0].cost)

    def _origins(self, servers: Ints) -> Ints:
        return np.unique(np.concatenate([self._customers[server] for server in servers]))

    def _locality(self, station: int) -> tuple[Ints, Ints, Locality]:
        network, law = self.game.network, self._law
        free = np.arange(len(network.cpu))
        if len(network.devices) > WHOLE:
            # The cloud, which comes last, is too large for one station to move.
            free = np.setdiff1d(network.leads[:, self._customers[station]], free[-1])
        free = np.append(station, free[(free != station) & np.isfinite(network.cpu[free])])
        origins = self._origins(free)
        rows = np.concatenate([self._classes[origin] for origin in origins])
        servers = np.append(free, np.setdiff1d(network.leads[:, origins], free))
        order = servers.argsort()
        first, last = network.curves.ends(network.curve[rows])
        theta, share, area = network.curves.knots(law.measure)
        _, work_share, work_area = network.curves.knots("work")
        locality = Locality(
            origin=origins.searchsorted(network.origin[rows]),
            program=network.program[rows],
            cycles=network.cycles[rows],
            transfer=network.transfer.T[rows].copy(),
            weight=np.broadcast_to(law.weight, network.transfer.shape).T[rows].copy(),
            leads=order[servers[order].searchsorted(network.leads.T[origins])].copy(),
            one_device=law.finite / network.devices[origins],
            asked=self.price[servers],
            cpu=network.cpu[free],
            scale=network.scale[free],
            limit=np.broadcast_to(law.limit, network.cpu.shape)[free] - 1e-10,
            overlap=np.ascontiguousarray(law.overlap),
            table=self._table.row[free],
            nodes=self._table.nodes,
            cubics=self._table.cubics,
            first_knot=first,
            last_knot=last,
            theta=theta,
            share=share,
            area=area,
            work_share=work_share,
            work_area=work_area,
        )
        return servers, rows, locality

    def around(self, station: int) -> tuple[Ints, Ints, Locality]:
        """Returns the part of the network that responds to a station's offer: the competing servers and all
        their customers. The result is the servers' indices in the whole network, the indices of the
        customers' classes of similar tasks, and that part's arrays for the compiled solver."""
        if station not in self._localities:
            self._localities[station] = self._locality(station)
        servers, rows, locality = self._localities[station]
        free, asked = len(locality.cpu), self.price[servers]
        asked[free:] += self.delta[servers[free:]]
        network = self.game.network
        locality = locality._replace(
            asked=asked,
            weight=locality.weight * self._burdens.take(network.cell[:, rows]).T.copy(),
            scale=network.scale[servers[:free]],
            table=self._table.row[servers[:free]],
            cubics=self._table.cubics,
        )
        return servers, rows, locality


class Deviation:
    """Tries offers of one station while the other stations keep theirs. Its present offer is evaluated with
    the devices' choice smoothed by `blur`, the relative difference in cost within which places share the
    tasks."""

    def __init__(self, offers: PresentOffers, station: int, blur: float = BLUR) -> None:
        from mecnet.game.network.kernel import settle  # Only competing stations wait for numba.

        self._settle, self._blur = settle, blur
        self._offers, self._station, self.market = offers, station, offers.game.markets[station]
        servers, self.classes, self._net = offers.around(station)
        self._work, self._free = workspace_for(self._net), servers[: len(self._net.cpu)]
        size, programs = self._work.level.size, offers.price.shape[1]
        self._pass = self._net.transfer.size * len(self._net.overlap) + size**2 * (size / 3 + programs) / 30
        none, level = np.zeros(programs), offers.level[self._free].ravel()
        start = Tried(offers.price[station].copy(), 0.0, none, none, level, np.zeros((size, programs)))
        self.present = self.at(start.price, blur, start)

    def _admitted(self, sold: Floats) -> tuple[float, Floats | float]:
        """Returns the share of the tasks that the station admits when it is sent `sold` cycles a second of
        each program, and the derivative of that share by each entry of `sold`."""
        if self._offers.places_held is None:
            return 1.0, 0.0
        market, held = self.market, self._offers.places_held[self._station]
        load, coming = float(sold.sum()) / market.cpu + 1e-12, float(sold @ held)

        def admitted(load: float, coming: float) -> float:
            return 1 - poisson(market.speedup, load, market.admission, coming).refused

        share = admitted(load, coming)
        slope = (admitted(load * (1 + 1e-6), coming) - share) / (1e-6 * load * market.cpu)
        if coming > 0:
            return share, slope + held * (admitted(load, coming * (1 + 1e-6)) - share) / (1e-6 * coming)
        return share, slope

    def at(self, price: Floats, blur: float, near: Tried) -> Tried:
        """Returns what the station earns at these prices. The search for the devices' equilibrium starts from
        that of the offer `near`."""
        work, held, size = self._work, price < np.inf, near.level.size
        asked = np.where(held, price, 0.0)
        self._net.asked[0], work.before_stage[:] = price, near.level
        work.level[:] = near.level + near.drift @ np.where(
            held & (near.price < np.inf), asked - near.price, 0.0
        )
        found = self._settle(self._net, work, blur)
        self._offers.effort += work.passes[0] * self._pass + _CALL
        work.passes[0] = 0
        if not found:
            return near._replace(price=price, profit=-np.inf, gradient=0 * asked)
        drift, (admitted, slope) = work.matrix[:, size + 1 :].copy(), self._admitted(work.sold)
        worth = asked * admitted + (asked @ work.sold) * slope
        gradient = admitted * work.sold + worth * work.by_price + (worth @ work.by_level) @ drift
        takings = self._offers.horizon * admitted * asked * work.sold
        profit = float(takings.sum() - self.market.cost @ held)
        return Tried(price, profit, takings, self._offers.horizon * gradient, work.level.copy(), drift)

    def adopt(self, tried: Tried) -> None:
        """Stores `tried` as the station's present offer. δ is updated only at the servers whose equilibrium
        this `Deviation` solves for."""
        offers, free = self._offers, self._free
        offers.price[self._station] = tried.price
        if self.at(tried.price, self._blur, tried).profit > -np.inf:
            offers.level[free] = self._work.level.reshape(free.size, -1)
            offers.delta[free] = self._work.delta[: free.size]
