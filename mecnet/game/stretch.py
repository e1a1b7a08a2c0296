"""Solves the game on a shared band, where devices must expect both the δ and the stretch that they cause.

A stretch lowers θ most for tasks with long transfers, so it reorders the tasks and changes the prior. The
solver therefore iterates. Each pass builds the priors at the previous pass's stretch, and models a change
from that stretch as an addition to δ: the extra transfer time per cycle of a task at the program's threshold.
That is right to first order. The passes end when the expected stretch equals the one caused.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.band import Band, Stretch, mean_stretch
from mecnet.game.beliefs import Game, SearchResult
from mecnet.game.demand import demand_of
from mecnet.game.fixed_point import Attempt, mismatch, shown_fixed_point
from mecnet.game.market import Closed, Market, Plan, Rounds
from mecnet.game.pricing.plans import plan_of
from mecnet.game.theory.queues import Queue

# The most passes that choose prices, and the most that then solve only for the stretch.
_SEARCHES, _PASSES = 8, 30
# The stretch of an overloaded band. It is finite so that differences of stretches stay defined.
_OVERLOADED = 1e30
# Tolerances for the relative difference between the expected stretch and the one caused. Within _ROUGH the
# cache is searched for, and within _NEAR the prices stop being chosen anew. The passes end within _AIM, or
# within _NEAR if the belief's formula is slow. Within _AGREED a plan counts as converged.
_ROUGH, _NEAR, _AIM, _AGREED = 0.05, 5e-3, 1e-4, 1e-2
# A uniform price is chosen anew if keeping it at a new stretch loses more than this share of the revenue.
_LOSS = 1e-3


class Solvers(NamedTuple):
    """The solvers that each iteration of the search for a shared band's stretch calls. Each takes a market in
    which the band's delay is an addition to δ."""

    plan: Callable[[Market], Plan]
    """Finds the best cache and prices."""
    price: Callable[[Market, Bools], Plan] | None
    """Finds the best prices for a given cache. None if the belief is too slow for that."""
    equilibrium: Callable[[Market, Floats], Plan]
    """Finds the devices' equilibrium at given prices."""


class _Pass:
    """One iteration of the search for the stretch: the shared band, linearised at one stretch and one set of
    offloading probabilities. Calling it gives what the band adds to each program's δ, so it serves as the
    market's `Detour`."""

    def __init__(
        self, market: Market, stretch: Stretch, offload: Floats, last: "_Pass | None", among: Bools | None
    ) -> None:
        self._band = band = Band(market, stretch, among)
        self.stretch, self._margins = stretch, band.margins(offload)
        self._lift = (np.array(stretch) - 1) @ self._margins
        self.market = replace(band.seen(self._lift), detour=self)
        queue, cycle = Queue(self.market), 0.0
        self._cpu, point = queue, queue.demand.at(offload)
        self.time = float(queue.cycles * point.work @ self._lift)
        if isinstance(market.process, Closed):
            cycle = market.devices * market.process.duration / queue.tasks(queue.totals(point)) + self.time
        self._queues = {link: band.queue(offload, link, cycle) for link in band.links}
        in_rounds = self._queues if isinstance(market.process, Rounds) else {}
        self._crowds = {link: band.crowd(shared, offload, link) for link, shared in in_rounds.items()}
        self._relief: Floats = np.zeros(2)
        """For the uplink and the downlink, how far the caused stretch falls when the expected stretch rises
        by 1. It falls because devices then offload tasks with shorter transfers."""
        if last and not queue.bursts:
            step, fall = (
                np.array(stretch) - last.stretch,
                self._caused(last._band, offload) - self.caused(offload),
            )
            clear = (np.abs(step) > _NEAR * np.array(stretch)) & (np.abs(fall) < _OVERLOADED**0.5)
            self._relief = np.divide(fall, step, out=last._relief.copy(), where=clear).clip(0, None)

    def _caused(self, band: Band, offload: Floats) -> Floats:
        stretch = np.ones(2)
        for link, queue in self._queues.items():
            if link in self._crowds:
                stretch[link] += self._crowds[link](offload)
                continue
            factor = mean_stretch(queue, *band.admitted(queue, offload, link, self._cpu))
            stretch[link] = min(factor, _OVERLOADED)
        return stretch

    def caused(self, offload: Floats) -> Floats:
        """Returns the stretch that these offloading probabilities cause on each link."""
        return self._caused(self._band, offload)

    def settled(self, offload: Floats) -> Floats:
        """Estimates the stretch that these offloading probabilities cause on each link, once devices expect
        that same stretch and choose which tasks to send accordingly."""
        return (self.caused(offload) + self._relief * self.stretch) / (1 + self._relief)

    def __call__(self, offload: Floats) -> Floats:
        extra = self.settled(offload) - 1
        return offload + np.inf if extra.max() > _OVERLOADED**0.5 else extra @ self._margins

    def _lowered(self, threshold: Floats, tie: Floats) -> tuple[Floats, Floats]:
        """Converts a plan's thresholds of θ, and its chances of offloading at exactly the threshold, to the θ
        that devices decide by, so that the same tasks offload.

        The plan was solved with `_lift`, the band's delay per cycle, added to both θ and δ, so it is
        subtracted here. The range of θ that counts as a tie is proportional to the threshold, so the chances
        have to be worked out again. Returns the new thresholds and chances.
        """
        lowered, demand, finite = threshold - self._lift, self._cpu.demand, np.isfinite(threshold)
        if not self._lift.any():
            return lowered, tie
        offload = demand.offloading(threshold, tie)
        if not (crowded := finite & demand.crowded(offload, threshold)).any():
            return lowered, tie
        anew = demand_of(self._band.seen().priors).decision(offload, np.where(finite, lowered, 0.0))
        return np.where(crowded, anew[0], lowered), np.where(crowded, anew[1], tie)

    def published(self, plan: Plan) -> Plan:
        """Returns the plan as it is announced: δ covers only the CPU, and the stretch covers the band."""
        threshold, tie = self._lowered(plan.threshold, plan.tie)
        return replace(
            plan,
            delta=plan.delta - self(plan.offload),
            threshold=threshold,
            tie=tie,
            stretch=self.stretch.uplink,
            downlink_stretch=self.stretch.downlink,
        )

    def holding(self, plan: Plan, belief: str) -> Plan:
        """Returns a plan with the same offloading and edge delay as `plan`, repriced so that devices offload
        that much when they expect `self.stretch`."""
        game = Game(self.market, belief)
        outcome = game.outcome(plan.cached, plan.offload, delta=plan.delta + self(plan.offload))
        solution = SearchResult(
            game.without_losses(outcome), None, plan.steps, plan.converged, plan.warnings, explained=True
        )
        return plan_of(game, solution, "differentiated")


def settle_band(market: Market, start: Plan, solvers: Solvers, pricing: str, belief: str) -> Plan:
    """Returns a plan under which the stretch that devices expect is the one that they cause. `start` is a
    first guess, which may ignore the band.

    The first passes choose the cache and prices. The later ones keep those, and only solve for the stretch,
    unless a uniform price then earns clearly less than when it was chosen.
    """
    plan, error, passes = start, np.inf, 0
    last: _Pass | None = None
    searched: Plan | None = None

    def attempt(stretch: Floats, among: Bools | None, solve: Callable[[_Pass], Plan]) -> Attempt[Plan]:
        nonlocal plan, error, last
        last, before = _Pass(market, Stretch(*stretch.tolist()), plan.offload, last, among), plan.offload
        plan = solve(last)
        if searched:
            converged, warnings = plan.converged and searched.converged, searched.warnings or plan.warnings
            plan = replace(plan, gap=None, steps=searched.steps, converged=converged, warnings=warnings)
        plan = last.published(plan)
        # In a round, the stretch also depends on which tasks were offloaded when the pass began, so a change
        # in the offloading counts towards the error.
        shift = _NEAR * float(np.abs(plan.offload - before).max() / (before.max() or 1.0))
        error = max(mismatch(stretch, last.caused(plan.offload)), shift)
        return Attempt(last.settled(plan.offload), error, plan)

    def search(band: _Pass) -> Plan:
        nonlocal searched
        searched = solvers.plan(band.market)
        return searched

    def choosing(stretch: Floats) -> Attempt[Plan]:
        """Runs a pass that chooses prices at this stretch. One such pass, when the stretch is roughly right,
        also searches for the cache. Without a quick solver for prices alone, every pass does."""
        nonlocal passes
        passes += 1
        due = searched is None and (error <= _ROUGH or passes == _SEARCHES // 2 or not plan.cached.any())
        if due or not (price := solvers.price):
            return attempt(stretch, None, search)
        priced = attempt(stretch, plan.cached, lambda band: price(band.market, plan.cached))
        return priced if searched else priced._replace(error=np.inf)

    def keeping(band: _Pass) -> Plan:
        if pricing == "differentiated":
            return band.holding(plan, belief)
        aimed = chosen.result
        kept = solvers.equilibrium(band.market, aimed.price)
        revenue = aimed.profit + float(market.cost @ aimed.cached)
        if pricing == "fixed" or not solvers.price or kept.profit >= aimed.profit - _LOSS * revenue:
            return kept
        # The best price can lie just below a sudden drop in sales, and that drop moves with the stretch.
        repriced = solvers.price(band.market, aimed.cached)
        return max(kept, repriced, key=lambda option: (option.converged, option.profit))

    aim = _AIM if solvers.price else _NEAR
    best = chosen = Attempt(np.array([start.stretch, start.downlink_stretch]), np.inf, start)
    if pricing != "fixed":
        near = _NEAR if solvers.price else _ROUGH
        best = chosen = shown_fixed_point(
            "Pricing for the shared band", choosing, chosen.caused, near, _SEARCHES
        )
    if best.error > aim:
        plan = chosen.result
        kept = shown_fixed_point(
            "Settling the shared band",
            lambda stretch: attempt(stretch, plan.cached, keeping),
            chosen.caused,
            aim,
            _PASSES,
        )
        best = kept if kept.error <= best.error else best
    if best.error <= _AGREED:
        return best.result
    warning = (
        f"The stretch of a shared band did not converge: the one that devices expect is {best.error:.0%} "
        "from the one that they cause."
    )
    return replace(best.result, converged=False, warnings=(warning, *best.result.warnings))
