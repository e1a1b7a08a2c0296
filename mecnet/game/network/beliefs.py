"""The devices' equilibrium under a belief.

A plain law gives δ exactly for expected-m, and for Poisson streams under processor sharing. Elsewhere it is
scaled, server by server, until it agrees with the belief's own formula at the tasks that the server is sent.
The rates of a closed stream are found in the same passes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.game.fixed_point import Attempt, fixed_point, mismatch
from mecnet.game.market import Closed, Market, Open, Rounds
from mecnet.game.network import laws
from mecnet.game.network.choices import Choices, blurred
from mecnet.game.network.model import Network, PriceTable
from mecnet.game.network.served import congestion, served
from mecnet.game.network.wardrop import State, equilibrium
from mecnet.game.numeric import ratio
from mecnet.game.theory.formulas import ExpectedM, Formula, Queueing
from mecnet.game.theory.queues import Queue

ROUGH = 1e-4
"""A blur that serves for all but the last equilibrium."""

_PASSES = 40
_OVERLAPS = 20_000_000


def _queueing_law(market: Market) -> type[laws.Law]:
    if isinstance(market.process, Rounds):
        return laws.Overlapping
    if Queue(market).places is not None:
        return laws.Refusing if isinstance(market.process, Open) else laws.Filling
    return laws.Circulating if isinstance(market.process, Closed) else laws.Streaming


_LAWS: dict[type[Formula], Callable[[Market], type[laws.Law]]] = {
    ExpectedM: lambda market: laws.Expected,
    Queueing: _queueing_law,
}


@dataclass(frozen=True, eq=False)
class NetworkGame:
    """`markets` are the stations', and then the cloud's if it has a limited number of cores."""

    network: Network
    markets: tuple[Market, ...]
    formula: type[Formula]

    @cached_property
    def law(self) -> type[laws.Law]:
        if self.formula not in _LAWS:
            raise InputError(f"the belief '{self.formula.title}' takes each station alone")
        return _LAWS[self.formula](max(self.markets, key=lambda market: market.devices))

    @property
    def closed(self) -> bool:
        return isinstance(self.markets[0].process, Closed)

    @cached_property
    def _plain(self) -> bool:
        """Whether the law is the belief itself."""
        if self.formula is ExpectedM:
            return True
        return all(self.formula(Queue(market)).certificate for market in set(self.markets))

    def with_overlaps(self) -> "NetworkGame":
        """The game with what its law needs of the workloads."""
        if self.law is not laws.Overlapping:
            return self
        count = self.network.programs
        if count * max(count * len(self.network.cpu), self.network.transfer.size) > _OVERLAPS:
            raise InputError(
                "game.belief: 'queueing' in rounds weighs every pair of programs on every route, and these "
                "are too many with network.reach or [cloud]; use 'expected-m', or fewer programs"
            )
        sizes = Queue(max(self.markets, key=lambda market: market.devices)).sizes(np.ones(count))
        overlap = np.column_stack([sizes.overlap(one) for one in np.eye(count)])
        return replace(self, network=replace(self.network, overlap=overlap))

    def _congestion(
        self, network: Network, choices: Choices, delta: Floats, formula: type[Formula]
    ) -> Floats:
        by_server = np.zeros(network.scale.shape)
        for server, sent in enumerate(served(network, self.markets, choices, delta)):
            by_server[server] = congestion(sent, formula)
        return by_server

    def _rates(self, network: Network, choices: Choices, delta: Floats) -> Floats:
        """A closed stream's: each device has one task in the time that thinking and that task take."""
        away = np.array([_time_alone(market) for market in self.markets[: len(network.devices)]])
        remote = network.by_entry(delta) + np.where(choices.work > 0, network.transfer, 0.0)
        extra = network.share * network.workload * ((choices.work * remote).sum(axis=0) - choices.saving)
        return ratio(network.devices, away + network.by_origin(extra).sum(axis=1), 0.0)

    def paced(self, network: Network, choices: Choices) -> tuple[Network, Floats]:
        """A closed stream at the rates that these choices lead to, and the real δ. Others are as they are."""
        idle = np.ones(network.scale.shape) / network.cpu[:, None]
        if not self.closed:
            return network, idle

        def attempt(delta: Floats) -> Attempt[tuple[Network, Floats]]:
            paced = replace(network, rate=self._rates(network, choices, delta))
            caused = idle * (1 + self._congestion(paced, choices, delta, Queueing))
            return Attempt(caused, mismatch(delta, caused), (paced, delta))

        return fixed_point(attempt, idle, self._tolerance, _PASSES).result

    @property
    def _tolerance(self) -> float:
        return min(1e-4 * len(self.markets), 3e-3)

    def _correction(self, state: State, choices: Choices) -> tuple[Floats, Floats, Floats]:
        """The scales and rates that these choices call for, and by server how far δ or its rate is off."""
        network = paced = state.law.network
        if self.closed:
            paced = replace(network, rate=self._rates(network, choices, state.delta))
        plain = state.law.plain(state.level)[0] + np.zeros(network.scale.shape)
        caused = self._congestion(paced, choices, state.delta, self.formula)
        load = network.by_server(network.cycles * choices.work)
        off = np.abs(caused - network.scale * plain) / (1 + network.scale * plain)
        off = np.where(load > 1e-3 * load.sum(axis=1, keepdims=True), off, 0.0).max(axis=1)
        off[:-1] = np.maximum(off[:-1], np.abs(ratio(paced.rate, network.rate, 1.0) - 1))
        return np.where(plain > 1e-100, ratio(caused, plain, 1.0), network.scale), paced.rate, off

    def mismatch(self, state: State, choices: Choices) -> float:
        """The largest share by which a server's δ differs from the belief's formula at these choices."""
        return 0.0 if self._plain else float(self._correction(state, choices)[2].max())

    def settled(self, offer: PriceTable, passes: int = _PASSES, tolerance: float = 0.0) -> "NetworkGame":
        """The game with the scales and rates that suit this offer."""
        if self._plain:
            return self
        cells, level = self.network.scale.size, None

        def attempt(values: Floats) -> Attempt[Network]:
            nonlocal level
            scale = values[:cells].reshape(self.network.scale.shape)
            network = replace(self.network, scale=scale, rate=values[cells:])
            state = equilibrium(self.law(network), offer, ROUGH, level)
            (scale, rate, off), level = self._correction(state, blurred(state)), state.level
            return Attempt(np.append(scale, rate), float(np.linalg.norm(off)), network)

        start = np.append(self.network.scale, self.network.rate)
        return replace(self, network=fixed_point(attempt, start, tolerance or self._tolerance, passes).result)

    def at_levels_of(self, other: "NetworkGame") -> "NetworkGame":
        """The game with the scales and rates of another, which has the same tasks in other classes."""
        return replace(
            self, network=replace(self.network, scale=other.network.scale, rate=other.network.rate)
        )

    def following(self, coarse: "NetworkGame", offer: PriceTable) -> "NetworkGame":
        """The same as `settled`, in a few passes from a game in fewer classes that is settled already."""
        return self.at_levels_of(coarse).settled(offer, _PASSES // 4, 0.01)

    def equilibrium(self, offer: PriceTable, blur: float) -> State:
        """At the game's present scales and rates."""
        return equilibrium(self.law(self.network), offer, blur)


def _time_alone(market: Market) -> float:
    assert isinstance(market.process, Closed) and market.local_time is not None
    return market.process.think_time + float(market.popularity @ market.local_time)


def rate_alone(market: Market) -> float:
    """A station's tasks in a round or a second, if none is offloaded."""
    if isinstance(market.process, Closed):
        return market.devices / max(_time_alone(market), 1 / market.cpu)
    return market.devices * (market.process.rate if isinstance(market.process, Open) else 1.0)
