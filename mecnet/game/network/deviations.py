"""What one station would earn by another cache or other prices, once devices have settled again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.market import Open
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.choices import blurred
from mecnet.game.network.model import Network, PriceTable, side_by_side
from mecnet.game.network.served import on_the_way
from mecnet.game.network.wardrop import equilibrium
from mecnet.game.theory.chains import poisson

BLUR = 1e-6
WHOLE = 12
"""Up to this many stations, the whole network responds to a deviation. Beyond it, only the station's rivals
do."""

_BATCH = 100_000


class Neighbourhood(NamedTuple):
    """The part of a network that responds to one station's offer. `servers` are their numbers in the whole
    network."""

    network: Network
    servers: Ints
    fixed: Bools
    """The servers at the edge of this part, whose δ is held fixed."""
    station: int
    """The number, in this part, of the station that deviates."""


def customers(network: Network, station: int) -> Bools:
    """Returns which origins have devices that can reach the station."""
    return np.asarray((network.leads == station).any(axis=0) & (network.devices > 0))


def neighbourhood(network: Network, station: int) -> Neighbourhood:
    """Returns the station, the stations that share customers with it, and all their customers."""
    free = np.ones(len(network.cpu), bool)
    if len(network.devices) > WHOLE:
        free = np.isin(np.arange(free.size), network.leads[:, customers(network, station)])
        free[-1] = False  # The cloud is too large for one station to move.
    part, servers = network.part(free[network.leads].any(axis=0) & (network.devices > 0))
    fixed = ~free[servers]
    part = replace(part, cpu=np.where(fixed, np.inf, part.cpu))
    return Neighbourhood(part, servers, fixed, int(servers.searchsorted(station)))


class Deviations:
    """Tries offers of single stations against the others' present ones. Many are solved side by side."""

    def __init__(self, game: NetworkGame, price: Floats, horizon: float) -> None:
        self._game, self._price, self._horizon = game, price.copy(), horizon
        self.delta = game.equilibrium(PriceTable(price, np.zeros(price.shape, bool)), BLUR).delta
        self._around: dict[int, tuple[Neighbourhood, Floats]] = {}
        self.effort = 0
        """The total size of the equilibria solved so far, in entries."""

    def _near(self, station: int) -> tuple[Neighbourhood, Floats]:
        if station not in self._around:
            near = neighbourhood(self._game.network, station)
            asked = self._price[near.servers] + self.delta[near.servers] * near.fixed[:, None]
            self._around[station] = near, asked
        return self._around[station]

    def profits(self, stations: Sequence[int], prices: Floats) -> Floats:
        """Returns each station's profit at its row of `prices`, which are infinite for programs that it does
        not hold."""
        sizes = np.cumsum([self._near(station)[0].network.transfer.size for station in stations])
        self.effort += int(sizes[-1])
        batches = np.split(np.arange(sizes.size), np.flatnonzero(np.diff(sizes // _BATCH)) + 1)
        return np.concatenate([self._solve([stations[i] for i in batch], prices[batch]) for batch in batches])

    def _solve(self, stations: list[int], prices: Floats) -> Floats:
        parts = [self._near(station) for station in stations]
        network = side_by_side([near.network for near, _ in parts])
        asked = np.concatenate([asked for _, asked in parts])
        deviating = network.group.searchsorted(np.arange(len(parts)))
        deviating += np.array([near.station for near, _ in parts])
        asked[deviating] = prices
        state = equilibrium(self._game.law(network), PriceTable(asked, np.zeros(asked.shape, bool)), BLUR)
        cycles, held = network.by_server(network.cycles * state.flow("work"))[deviating], np.isfinite(prices)
        takings = self._horizon * (cycles * np.where(held, prices, 0.0)).sum(axis=1)
        if np.isfinite(places := network.places[deviating]).all() and isinstance(
            self._game.markets[0].process, Open
        ):
            choices = blurred(state)
            coming = network.by_server(network.tasks * choices.tasks).sum(axis=1) * on_the_way(
                network, choices
            )
            queues = zip(
                [network.speedups[server] for server in deviating],
                cycles.sum(axis=1) / network.cpu[deviating],
                places,
                coming[deviating],
                strict=True,
            )
            takings *= [1 - poisson(cpu, load, int(room), held).refused for cpu, load, room, held in queues]
        costs = (held * np.array([self._game.markets[station].cost for station in stations])).sum(axis=1)
        return np.where(state.errors < 1e-12, takings - costs, -np.inf)
