"""Solves the game under a delay formula that is too slow to search over, such as `transient` in rounds.

The search runs on a stand-in: queueing theory, with each program's congestion scaled to match the slow
formula's latest value. The stand-in only proposes plans. They are compared and returned at the slow formula's
δ.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game, Outcome, SearchResult
from mecnet.game.equilibrium import equilibrium
from mecnet.game.fixed_point import Attempt, shown_fixed_point
from mecnet.game.market import Plan
from mecnet.game.numeric import ratio
from mecnet.game.pricing.search import best_prices, rivals
from mecnet.game.theory.schedulers import scheduler_named
from mecnet.progress import tracked

# The stand-in (scaled queueing theory) and the slow formula count as agreeing if their δs have at most this
# relative difference.
AGREED = 1e-2
# The most evaluations of the slow formula for one equilibrium of the devices.
_ITERATIONS = 20
# The most groups of programs whose prices the search changes separately.
_GROUPS = 8


class ConsultedGame:
    """Solves a game with at most `budget` evaluations of its slow delay formula. Queueing theory stands in
    for that formula, and is rescaled until their δs differ by at most the relative error `aim`, if possible.
    """

    def __init__(self, game: Game, budget: int, aim: float) -> None:
        self._slow, self._budget, self._aim, market = game.formula, budget, aim, game.market
        stand_in = Game(market, scheduler_named(market.sharing).belief)
        self._theory = stand_in.scaled(np.ones(market.popularity.size))
        self._steps = 0

    @property
    def _spent(self) -> bool:
        return self._steps >= self._budget

    def _calibrate(self, offload: Floats) -> tuple[Game, Floats, Bools]:
        """Evaluates the slow delay formula once, at these offloading probabilities. Returns a game whose
        quick formula is scaled to match it, that game's δ, and a mask of the programs for which the slow
        formula gave a δ."""
        theory, point = self._theory, self._theory.demand.at(offload)
        if np.isinf(theory.delta(point)[0]):
            return theory, theory.delta(point), offload < 0
        delays = np.full(offload.size, np.nan)
        if offload.any():
            self._steps += 1
            delays = theory.floor * (1 + self._slow.congestion(point))
        detour = theory.market.detour
        expected = theory.delta(point) - theory.floor - (detour(offload) if detour else 0.0)
        seen = np.isfinite(delays) & (offload > 0)
        waited = np.where(seen, np.maximum(delays - theory.floor, 0), 0.0)
        cycles = theory.queue.cycles * point.work * seen
        pooled = float(cycles @ waited / (cycles @ expected)) if cycles @ expected > 0 else 1.0
        scale = ratio(waited, expected * seen, pooled)
        # Programs that truly share one δ get one scale factor. Otherwise numerical error would decide whose
        # indifferent tasks offload, which is the station's choice.
        alike = cycles @ np.abs(waited - pooled * expected) <= AGREED * (cycles @ (theory.floor + waited))
        if alike and theory.common and theory.demand.atoms.size:
            scale = np.full(scale.size, pooled)
        game = theory.scaled(np.maximum(scale, 1e-9))
        return game, game.delta(point), seen

    def _settle(self, cached: Bools, price: Floats, game: Game) -> tuple[Outcome, Game]:
        """Returns the devices' equilibrium at these prices under the slow delay formula, and a game whose
        quick formula is scaled to match it there. `game` is such a game to start from."""
        latest: Floats | None = None

        def attempt(scale: Floats) -> Attempt[tuple[Outcome, Game]]:
            nonlocal latest
            scaled = game.scaled(scale)
            outcome = equilibrium(scaled, cached, price, latest)
            fitted, delta, seen = self._calibrate(latest := outcome.offload)
            cycles = game.queue.cycles * outcome.offload * seen
            error = float(cycles @ np.abs(outcome.delta / delta - 1) / cycles.sum()) if cycles.any() else 0.0
            return Attempt(fitted.scale, error, (outcome, scaled))

        passes = min(_ITERATIONS, self._budget - self._steps)
        _, error, (outcome, game) = shown_fixed_point(
            "Settling the delays", attempt, game.scale, self._aim, passes
        )
        return replace(outcome, settled=outcome.settled and error <= AGREED), game

    def _try(self, proposal: Outcome, game: Game, uniform: bool) -> tuple[Outcome, Game]:
        """Evaluates a proposed cache and prices under the slow delay formula. Returns the true outcome, and a
        game whose quick formula is scaled to agree with the slow one there.

        If each program has its own price, the proposal's offloading is kept, and each price becomes the
        lowest θ that offloads minus the true δ. A uniform price cannot be adjusted by program, so the price
        is kept and the devices' equilibrium is solved for.
        """
        if uniform and proposal.offload.any():
            return self._settle(proposal.cached, proposal.price, game)
        game, delta, _ = self._calibrate(proposal.offload)
        outcome = game.outcome(proposal.cached, proposal.offload, delta=delta)
        mended = game.without_losses(outcome)
        return (outcome, game) if mended is outcome else self._try(mended, game, uniform)

    def equilibrium(self, cached: Bools, price: Floats) -> SearchResult:
        """Returns the devices' equilibrium at these prices, under the slow delay formula."""
        outcome, _ = self._settle(cached, price, self._theory)
        return SearchResult(outcome, None, self._steps, outcome.settled)

    def optimum(
        self, starts: Sequence[Plan], propose: Callable[[Game], Outcome], *, uniform: bool, recache: bool
    ) -> SearchResult:
        """Returns the best cache and prices found, no worse than any of `starts`. `propose` optimises a game
        with a quick delay formula, and each proposal is checked with the slow one. `recache` also tries other
        caches."""

        def merit(trial: tuple[Outcome, Game]) -> tuple[bool, float]:
            return trial[0].settled, trial[0].profit

        trials = [self._settle(start.cached, start.price, self._theory) for start in starts]
        best, game = latest = max(trials, key=merit)

        def improves(proposal: Outcome, guess: Game) -> bool:
            nonlocal best, game, latest
            if self._spent:
                return False
            latest = self._try(proposal, guess, uniform)
            if merit(latest) <= merit((best, game)):
                return False
            best, game = latest
            return True

        if not best.offload.any():
            # Theory may see nothing worth caching only because it overstates the delays.
            hopeful = self._theory.scaled(self._theory.scale * 1e-3)
            improves(propose(hopeful), hopeful)
        for _ in tracked(iter(range(5)), "Proposing plans"):
            before = latest[0].profit
            improves(propose(latest[1]), latest[1])
            if abs(latest[0].profit - before) <= 1e-3 * abs(before):
                break

        for step in tracked(iter((0.2, 0.1, 0.05, 0.02)), "Refining the prices"):
            for group in tracked(self._groups(best, uniform), "Moving groups of programs"):
                for factor in (1 + step, 1 / (1 + step)):
                    moved = False
                    while improves(_scaled(game, best, np.where(group, factor, 1.0), uniform), game):
                        moved = True
                    if moved:
                        break
            if recache and step > 0.05 and not self._spent:
                for cached in islice(rivals(game, best, uniform=uniform), 6):
                    improves(best_prices(game, cached, uniform=uniform), game)
        return SearchResult(best, None, self._steps, best.settled and not self._spent)

    def _groups(self, outcome: Outcome, uniform: bool) -> list[Bools]:
        """Returns masks of the programs whose prices the search changes together: first all that are
        offloaded, then, unless the price is `uniform`, groups of similar workload."""
        active = np.flatnonzero(outcome.offload > 0)
        if active.size == 0:
            return []
        parts = [active]
        if not uniform and active.size > 1:
            rising = active[np.argsort(self._theory.market.workload[active], kind="stable")]
            parts += np.array_split(rising, min(active.size, _GROUPS))
        return [np.isin(np.arange(outcome.offload.size), part) for part in parts]


def _scaled(game: Game, outcome: Outcome, factor: Floats, uniform: bool) -> Outcome:
    """Returns a variation of `outcome` for the search to try, with its offloading probabilities multiplied by
    `factor`. Under a `uniform` price, the price is multiplied instead."""
    if uniform:
        return replace(outcome, price=outcome.price * factor.flat[np.abs(factor - 1).argmax()])
    return game.outcome(outcome.cached, np.minimum(outcome.offload * factor, 1))
