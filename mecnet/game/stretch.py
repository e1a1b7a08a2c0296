"""The game on a shared band: devices expect their transfers to be stretched, and (δ, u) is one fixed point.

The stretch changes the order of the tasks, so no one prior describes them. Each pass ranks them at the last
pass's stretch, and adds to δ what the band costs a program's marginal task, which is right to first order.
The passes end when the stretch that devices expect is the one that they cause.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Band, Stretch
from mecnet.game.beliefs import Found, Game
from mecnet.game.market import Market, Plan, Rounds
from mecnet.game.measured import Measure
from mecnet.game.plans import plan_of
from mecnet.game.queues import Queue

Solver = Callable[[Market, Measure | None, Floats | None], Plan]
"""Solves a market that has a detour: at the given prices, or for its own if there are none."""

_SEARCHES, _PASSES = 6, 30
# Prices are sought again until the stretch moves by less than _NEAR. It has settled within _AGREED.
_NEAR, _AGREED = 5e-3, 1e-2


class _Pass:
    """The band around one stretch and one set of offloading probabilities. It is its market's `Detour`."""

    def __init__(self, market: Market, stretch: Stretch, offload: Floats) -> None:
        self._band = band = Band(market, stretch)
        self.stretch, self._margins = stretch, band.margins(offload)
        self._lift = (np.array(stretch) - 1) @ self._margins
        lifted = band.seen(self._lift)
        queue, self.time, cycle = Queue(lifted), 0.0, 0.0
        if not isinstance(market.process, Rounds):
            totals = queue.totals(point := queue.demand.at(offload))
            self.time = float(queue.cycles * point.work @ self._lift)
            cycle = market.devices * market.process.duration / (queue.tasks(totals) or 1.0) + self.time
        self._queues = {link: band.queue(offload, link, cycle) for link in band.links}
        self.market = replace(lifted, detour=self)

    def caused(self, offload: Floats) -> Stretch:
        """The mean time that transfers take, over their mean time alone."""
        stretch = [1.0, 1.0]
        for link, queue in self._queues.items():
            transfers, waits = self._band.waits(queue, offload, link)
            if alone := float(transfers @ queue.cycles):
                stretch[link] += (
                    np.inf
                    if np.isinf(waits[0])
                    else float(self.market.popularity * transfers @ waits) / alone
                )
        return Stretch(*stretch)

    def __call__(self, offload: Floats) -> Floats:
        extra = np.array(self.caused(offload)) - 1
        return offload + np.inf if np.isinf(extra).any() else extra @ self._margins

    def measuring(self, measure: Measure | None) -> Measure | None:
        """The emulation, taking this pass's thresholds."""
        up, down = self.stretch
        return measure and (
            lambda threshold, tie: measure(threshold - self._lift, tie, stretch=up, downlink_stretch=down)
        )

    def published(self, plan: Plan) -> Plan:
        """The plan as devices are told it: δ is the CPU's alone, and the band is in the stretch."""
        return replace(
            plan,
            delta=plan.delta - self(plan.offload),
            threshold=plan.threshold - self._lift,
            stretch=self.stretch.uplink,
            downlink_stretch=self.stretch.downlink,
        )

    def holding(self, plan: Plan, belief: str) -> Plan:
        """The published plan's own offloading and δ, at the prices that cause them in this pass."""
        game = Game(self.market, belief)
        outcome = game.outcome(plan.cached, plan.offload, delta=plan.delta + self(plan.offload))
        found = Found(
            game.without_losses(outcome), None, plan.steps, plan.converged, plan.warnings, explained=True
        )
        return plan_of(game, found, "differentiated")


def settle_band(
    market: Market,
    start: Plan,
    solver: Solver,
    pricing: str,
    belief: str,
    measure: Measure | None,
    tolerance: float,
) -> Plan:
    """The plan at which the stretch is a fixed point too, from a `start` that is near it or blind to it."""
    stretch, plan = Stretch(start.stretch, start.downlink_stretch), start
    chosen: Plan | None = start if pricing == "fixed" else None
    best: tuple[float, Plan] | None = None
    damping, previous = 1.0, np.inf
    for number in range(1, _PASSES + 1):
        own, before = _Pass(market, stretch, plan.offload), plan.offload
        if chosen is None:
            plan = solver(own.market, own.measuring(measure), None)
        elif pricing == "differentiated":
            plan = own.holding(plan, belief)
        else:
            plan = solver(own.market, own.measuring(measure), chosen.price)
            if chosen is not start:
                plan = replace(
                    plan,
                    steps=chosen.steps,
                    converged=plan.converged and chosen.converged,
                    warnings=chosen.warnings,
                )
        plan, caused = own.published(plan), np.array(own.caused(plan.offload))
        error = float(np.abs(caused / stretch - 1).max())
        # In a round, the stretch also depends on the mix of transfers that the pass began with.
        error = max(error, _NEAR * float(np.abs(plan.offload - before).max() / (before.max() or 1.0)))
        if chosen is None and (error <= _NEAR or number == _SEARCHES):
            chosen, previous = plan, np.inf
        if chosen is not None and (best is None or error < best[0]):
            best = error, plan
        if chosen is not None and error <= tolerance:
            break
        damping, previous = damping / 2 if error > previous else damping, error
        stretch = Stretch(*(np.array(stretch) + damping * (caused - stretch)).tolist())
    assert best
    if best[0] <= _AGREED:
        return best[1]
    warning = (
        f"The stretch of a shared band did not converge: the one that devices expect is {best[0]:.0%} from "
        "the one that they cause."
    )
    return replace(best[1], converged=False, warnings=(warning, *best[1].warnings))
