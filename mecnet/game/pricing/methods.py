"""Picks the search for a station's cache and prices that suits the solver, the pricing and the game."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice

from mecnet.arrays import Bools
from mecnet.game.beliefs import Game, Outcome, SearchResult, best_of
from mecnet.game.pricing.baselines import gibbs_sampling, most_popular, random_cache
from mecnet.game.pricing.certified import certify
from mecnet.game.pricing.paper import ITERATIONS, enumeration
from mecnet.game.pricing.search import best_prices, search
from mecnet.game.pricing.uniform import scan
from mecnet.progress import tracked

METHODS = ("certified", "enumeration", "gibbs", "popular", "random")

# Up to this many programs, a search can afford to try every cache, or to prove a much smaller gap.
SMALL_CATALOGUE = 12
# Relative distances from the optimum to prove: the defaults for few and for many programs, and the least that
# a caller can ask for.
_EXACT_GAP, _LARGE_GAP, _LEAST_GAP = 1e-7, 1e-3, 1e-9
# The default limits on steps: relaxations solved by branch and bound, caches priced by local search, and
# steps of Gibbs sampling.
_RELAXATIONS, _CACHES, _SAMPLES = 20_000, 400, 500


@dataclass(frozen=True)
class StageOne:
    """The paper's Stage I, the station's choice of a cache and prices, under any belief that a formula gives.
    `run` chooses both, and `price` chooses the prices of a given cache."""

    uniform: bool
    method: str = "certified"
    gap: float | None = None
    budget: int | None = None
    seed: int = 0

    def run(self, game: Game) -> SearchResult:
        market = game.market
        if self.method == "enumeration":
            return enumeration(market, self.budget or ITERATIONS)
        if self.method == "popular":
            return self.price(game, most_popular(market))
        if self.method == "random":
            return self.price(game, random_cache(market, self.seed))
        if self.method == "gibbs":
            return self._gibbs(game)
        if not game.ceiling.any():
            return SearchResult(game.idle(), 0.0)
        if game.certifiable:
            return self._certify(game, None)
        return self._by_envelope(game, None) or search(
            game, uniform=self.uniform, budget=self.budget or _CACHES
        )

    def price(self, game: Game, cached: Bools) -> SearchResult:
        if game.market.devices == 0 or not game.queue.cycles[cached].any():
            return SearchResult(game.idle(cached))
        if game.certifiable:
            return replace(self._certify(game, cached), bound=None)
        if solution := self._by_envelope(game, cached):
            return replace(solution, bound=None)
        return SearchResult(best_prices(game, cached, uniform=self.uniform), steps=1)

    def _by_envelope(self, game: Game, cache: Bools | None) -> SearchResult | None:
        """Returns a certified plan found by solving a simpler game, or None if that fails.

        The simpler game's δ is never higher than this game's. Its best plan is therefore the best in this
        game too, if it earns the same in both.
        """
        for market, copies in () if game.imitates or game.market.detour else game.formula.envelope():
            simpler = Game(market, game.formula.title)
            if cache is None and not simpler.ceiling.any():
                continue
            solution = self._certify(simpler, cache)
            real = game.outcome(solution.outcome.cached, solution.outcome.offload)
            if solution.bound is not None and math.isclose(
                real.profit, copies * solution.outcome.profit, rel_tol=1e-12
            ):
                return replace(
                    solution,
                    outcome=real,
                    bound=real.profit + copies * (solution.bound - solution.outcome.profit),
                )
        return None

    def _certify(self, game: Game, cache: Bools | None) -> SearchResult:
        small = (game.scale.size if cache is None else cache.sum()) <= SMALL_CATALOGUE
        gap = (_EXACT_GAP if small else _LARGE_GAP) if self.gap is None else max(self.gap, _LEAST_GAP)
        budget = self.budget or _RELAXATIONS
        if self.uniform and (small or cache is not None):
            return scan(game, gap=gap, budget=budget, cache=cache)
        return certify(game, uniform=self.uniform, gap=gap, budget=budget, cache=cache)

    def _gibbs(self, game: Game) -> SearchResult:
        rough = replace(self, gap=1e-4, budget=None)
        priced: dict[bytes, Outcome] = {}

        def price(cached: Bools) -> Outcome:
            if cached.size > SMALL_CATALOGUE:  # The walk hardly ever revisits a cache, so none is stored.
                return rough.price(game, cached).outcome
            if cached.tobytes() not in priced:
                priced[cached.tobytes()] = rough.price(game, cached).outcome
            return priced[cached.tobytes()]

        steps = self.budget or _SAMPLES
        chain = islice(gibbs_sampling(game.market, price, self.seed), steps)
        best = reduce(best_of, tracked(chain, "Sampling caches", steps), game.idle())
        return replace(replace(self, budget=None).price(game, best.cached), steps=steps)
