"""Shared bands in a network: a cell's stretch follows from all that its devices send, wherever it goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Stretch, as_seen, band_of
from mecnet.game.market import Market, Plan
from mecnet.game.network.beliefs import ROUGH, Damping, NetworkGame
from mecnet.game.network.choices import blurred
from mecnet.game.network.model import Offer
from mecnet.game.network.routing import Routing
from mecnet.game.network.served import refused, served
from mecnet.game.numeric import ratio
from mecnet.game.theory.formulas import belief_named
from mecnet.game.transient.samples import Sample

_PASSES = 20
_AGREED, _NOTABLE = 3e-3, 0.03


def by_gain(market: Market, asked: Floats, seconds: Floats) -> Market:
    """The market with its sample of tasks ranked by what they gain at their cheapest place, as they leave.

    By lane and program, a cycle costs `asked` there, and a transfer takes `seconds`, which weigh less on
    a large task.
    """
    uploads, offered = market.uploads, np.isfinite(asked)
    if uploads is None or market.workloads is None or not seconds[offered].any():
        return market

    def sample(program: int) -> Sample:
        own, lanes = uploads.sample(program), offered[:, program]
        if not lanes.any():
            return own
        price, time = asked[lanes, program, None], seconds[lanes, program, None]
        cost = (price - price.min() + time / np.maximum(own.workload, 1.0)).min(axis=0)
        return replace(own, theta=own.theta - cost)

    return replace(market, uploads=replace(uploads, sample=cache(sample)))


def _caused(market: Market, expected: Stretch, leaving: Floats, kept: Floats, rate: float) -> Stretch:
    """By devices that have `rate` tasks a second in all, and send these shares of them."""
    if not leaving.any():
        return Stretch()
    band, found = band_of(market, expected), [1.0, 1.0]
    for link in band.links:
        queue = band.queue(leaving, link, market.devices / rate)
        caused = band.caused(queue, *band.waits(queue, leaving, link, kept))
        found[link] = 4 * expected[link] if np.isinf(caused) else caused
    return Stretch(*found)


@dataclass(frozen=True, eq=False)
class Bands:
    """Each station's market, and the stretch that its devices expect. `off` is by how much that is wrong."""

    markets: tuple[Market, ...]
    stretches: tuple[Stretch, ...]
    belief: str
    off: float = 0.0

    @classmethod
    def of(cls, markets: tuple[Market, ...], plans: Sequence[Plan], belief: str) -> "Bands":
        """As these plans expect them."""
        return cls(markets, tuple(Stretch(plan.stretch, plan.downlink_stretch) for plan in plans), belief)

    @cached_property
    def seen(self) -> tuple[Market, ...]:
        """The markets with the θ that devices decide by, and no band left to allow for."""
        unshared = cache(lambda market, own: replace(as_seen(market, own), uplink=None, downlink=None))
        return tuple(map(unshared, self.markets, self.stretches))

    def _all_caused(self, game: NetworkGame, offer: Offer) -> Floats:
        """Refusals, and the pace of a closed stream, are those of the places that tasks really go to."""
        network, state = game.network, game.equilibrium(offer, ROUGH)
        sent, full = network.share * state.flow("tasks"), np.zeros(len(network.cpu))
        if self.markets[0].admission is not None:
            servers = served(network, game.markets, blurred(state), state.delta)
            full[: len(servers)] = list(map(refused, servers))
        asking = network.by_origin(sent.sum(axis=0))
        leaving = ratio(asking, network.by_origin(network.share), 0.0).clip(0, 1)
        kept = ratio(network.by_origin((sent * (1 - full[network.server])).sum(axis=0)), asking, 1.0)
        usable = np.isfinite(network.transfer)
        transfers = network.by_lane(
            np.where(usable, network.transfer, 0.0) * network.share * network.workload
        )
        shares = network.by_lane(usable * network.share)
        asked = np.where(shares > 0, (offer.price + state.delta)[network.leads], np.inf)
        markets = map(
            by_gain, self.markets, asked.swapaxes(0, 1), ratio(transfers, shares, 0.0).swapaxes(0, 1)
        )
        return np.array(list(map(_caused, markets, self.stretches, leaving, kept, network.rate.tolist())))

    def settled(self, build: Callable[["Bands"], NetworkGame], offer: Offer) -> "Bands":
        """At the stretches that devices cause under this offer, where their belief knows of a band."""
        shared = any((market.uplink or market.downlink) and market.uploads for market in self.markets)
        if not shared or belief_named(self.belief).formula.blind:
            return self
        bands, damped, tried = self, Damping(), []
        for _ in range(_PASSES):
            caused = bands._all_caused(build(bands).settled(offer, 4), offer)
            expected = np.array(bands.stretches)
            tried.append((float(np.abs(caused / expected - 1).max()), bands.stretches))
            if tried[-1][0] <= _AGREED:
                break
            bands = replace(
                bands, stretches=tuple(Stretch(*own) for own in damped(expected, caused).tolist())
            )
        off, stretches = min(tried)
        return replace(self, stretches=stretches, off=off)

    def near(self, other: "Bands") -> bool:
        return bool(np.allclose(self.stretches, other.stretches, rtol=_NOTABLE))

    def published(self, plans: Sequence[Plan], routing: Routing) -> tuple[tuple[Plan, ...], Routing]:
        """With the stretches, and a warning unless they are what devices cause."""
        agreed = self.off <= _NOTABLE
        warning = (
            f"The stretch of a shared band did not converge: the one that devices expect is {self.off:.0%} "
            "from the one that they cause. Tasks that are all alike go or stay together, so give "
            "devices.cpu or a program's input a spread."
        )
        return tuple(
            replace(plan, stretch=up, downlink_stretch=down, converged=plan.converged and agreed)
            for plan, (up, down) in zip(plans, self.stretches, strict=True)
        ), replace(routing, warnings=routing.warnings if agreed else (*routing.warnings, warning))
