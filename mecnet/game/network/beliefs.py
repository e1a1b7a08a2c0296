"""The devices' equilibrium in a network, under a belief.

A simple formula from a server's load to its δ (see `laws`) gives δ exactly for expected-m, and for Poisson
streams under processor sharing. Elsewhere that formula is scaled, server by server, until it agrees with the
belief's own formula at the tasks that the server is sent. The rates of a closed-loop stream are found in the
same passes.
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
from mecnet.game.theory.formulas import ExpectedM, Formula, Queueing, Transient
from mecnet.game.theory.queues import Queue

ROUGH = 1e-4
"""The smoothing of every equilibrium but the final one: the relative difference in cost within which places
share the tasks."""

# The most iterations in solving for the congestion's scale factors or a closed stream's task rates.
_PASSES = 40
# A cycle of any program adds at least this share of the congestion that a cycle of the worst program adds.
# Without that floor, a program whose uploads fill the admission slots could seem to lower congestion.
_LEAST_BURDEN = 0.02
# The most numbers in an array that the congestion model `Overlapping` may need. Larger networks are refused.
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
    Transient: _queueing_law,
}


@dataclass(frozen=True, eq=False)
class NetworkGame:
    """The offloading game among all stations and the cloud, under one belief. `markets` are the stations',
    followed by the cloud's if its cores are limited."""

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
    def plain(self) -> bool:
        """Whether the simple formula from a server's load to its δ (`law`) gives the belief's δ exactly, so
        that it needs no scaling."""
        if self.formula is ExpectedM:
            return True
        return all(self.formula(Queue(market)).certificate for market in set(self.markets))

    def with_overlaps(self) -> "NetworkGame":
        """Returns the game with `Network.overlap` filled in: for each pair of programs, how much a task of
        the one slows a task of the other in a round. Only the congestion model `Overlapping` needs that, and
        under any other the game is returned unchanged."""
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
        """Returns each cell's tasks a second in a closed stream, where a device gets its next task one think
        time after its last task has ended."""
        away = np.array([_time_alone(market) for market in self.markets[: len(network.devices)]])
        remote = network.by_entry(delta) + np.where(choices.work > 0, network.transfer, 0.0)
        extra = network.share * network.workload * ((choices.work * remote).sum(axis=0) - choices.saving)
        return ratio(network.devices, away + network.by_origin(extra).sum(axis=1), 0.0)

    def paced(self, network: Network, choices: Choices) -> tuple[Network, Floats]:
        """Solves for the task rates of a closed stream, which depend on the delays that the devices'
        `choices` cause. Returns the network at those rates, and δ by queueing theory, whatever devices
        believe. For other arrival processes it returns the network unchanged, with the δ of idle servers."""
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
        """Returns three arrays: the factors that make the simple congestion model match the belief's formula
        under the devices' `choices`, each cell's task rate, and each server's present relative error in δ or
        rate."""
        network = paced = state.law.network
        if self.closed:
            paced = replace(network, rate=self._rates(network, choices, state.delta))
        plain = state.law.plain(state.level)[0] + np.zeros(network.scale.shape)
        caused = self._congestion(paced, choices, state.delta, self.formula)
        caused = np.where(np.isnan(caused), network.scale * plain, caused)
        load = network.by_server(network.cycles * choices.work)
        off = np.abs(caused - network.scale * plain) / (1 + network.scale * plain)
        off = np.where(load > 1e-3 * load.sum(axis=1, keepdims=True), off, 0.0).max(axis=1)
        off[:-1] = np.maximum(off[:-1], np.abs(ratio(paced.rate, network.rate, 1.0) - 1))
        return np.where(plain > 1e-100, ratio(caused, plain, 1.0), network.scale), paced.rate, off

    def mismatch(self, state: State, choices: Choices) -> float:
        """Returns the largest relative difference between a server's δ and the belief's formula for the tasks
        that the devices' `choices` send there."""
        return 0.0 if self.plain else float(self._correction(state, choices)[2].max())

    def burdens(self, state: State) -> Floats:
        """Returns, by server and program, how much one more cycle adds to a stream's congestion, relative to
        the server's average cycle. Under `fcfs`, a cycle of a long task adds more than one of a short task.
        """
        network, law, rise = self.network, state.law, np.ones(self.network.scale.shape)
        if self.plain or law.finite or network.programs == 1:
            return rise
        choices, faint = blurred(state), 1e-9 * np.isfinite(network.transfer)
        load = network.by_server(network.cycles * (choices.work + faint))
        step = 1e-2 * load.sum(axis=1, keepdims=True) * np.minimum(law.limit - state.level, 1)[:, None]
        growth = network.by_entry(ratio(step + 0 * load, load, 0.0))

        def met(more: Floats) -> Floats:
            tasks, work = ((flow + faint) * (1 + more) for flow in (choices.tasks, choices.work))
            sent = choices._replace(tasks=tasks, work=work)
            return np.asarray((load * self._congestion(network, sent, state.delta, self.formula)).sum(axis=1))

        before = met(0 * growth)
        for program in range(network.programs):
            rise[:, program] = met(growth * (network.program == program)) - before
        rise = np.maximum(rise, _LEAST_BURDEN * rise.max(axis=1, keepdims=True))
        mean = ratio((rise * load).sum(axis=1), load.sum(axis=1), 0.0)[:, None]
        burdens = np.ones(rise.shape)
        np.divide(rise, mean, out=burdens, where=np.isfinite(mean) & (mean > 0))
        return burdens

    def settled(self, offer: PriceTable, passes: int = _PASSES, tolerance: float = 0.0) -> "NetworkGame":
        """Returns the game with its simple model of each server's δ rescaled to agree with the belief's
        formula at the prices in `offer`. In a closed-loop stream, the task rates are solved for too."""
        if self.plain:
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
        """Returns this game with the congestion scale factors and task rates of `other`, so that they need
        not be solved for again. `other` is the same network with its tasks grouped more finely or more
        coarsely."""
        return replace(
            self, network=replace(self.network, scale=other.network.scale, rate=other.network.rate)
        )

    def following(self, coarse: "NetworkGame", offer: PriceTable) -> "NetworkGame":
        """Returns the game with its model of each server's δ rescaled to agree with the belief's formula at
        these prices. To save iterations it starts from `coarse`, a version with fewer groups of tasks that
        has been rescaled already."""
        return self.at_levels_of(coarse).settled(offer, _PASSES // 4, 0.01)

    def equilibrium(self, offer: PriceTable, blur: float) -> State:
        """Returns the devices' equilibrium at the prices in `offer`, without rescaling the congestion model
        or the task rates. Places whose costs differ by about the share `blur` or less share the tasks."""
        return equilibrium(self.law(self.network), offer, blur)


def _time_alone(market: Market) -> float:
    assert isinstance(market.process, Closed) and market.local_time is not None
    return market.process.think_time + float(market.popularity @ market.local_time)


def rate_alone(market: Market) -> float:
    """Returns the number of a station's tasks per round or per second, if none is offloaded."""
    if isinstance(market.process, Closed):
        return market.devices / max(_time_alone(market), 1 / market.cpu)
    return market.devices * (market.process.rate if isinstance(market.process, Open) else 1.0)
