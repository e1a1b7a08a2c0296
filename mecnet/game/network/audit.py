"""Checks how much each competing station could gain by changing its offer, by computing the network's full
plan for every offer tried.

The search for best responses uses a fast model that can mislead. That model holds the congestion's scale
factors and the cells' stretches and backlogs fixed, groups similar tasks into a few classes, and splits tied
tasks among stations where a full plan keeps them at their own. This check therefore uses the model's best
prices only as a starting point, and compares all prices by the profit of their full plans.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mecnet.arrays import Bools, Floats, Ints

Profits = Callable[[Floats], Floats]
"""A function that takes the prices by server and program, and returns each station's profit, or nan if the
devices' equilibrium is not found."""

# The changes in the logarithm of the prices that are tried first: for all programs together, and for one.
_TOGETHER, _APART = (-0.2, -0.05, 0.05, 0.2), (-0.05, 0.05)
# The most refinements of one line search, and the most passes over all of a station's prices.
_REFINEMENTS, _ROUNDS = 8, 3
FEWEST_PLANS = len(_TOGETHER) + 1
"""Roughly the fewest full plans of the network that it takes to check one station's possible gain."""


class _Spent(Exception):
    """Raised when the check has used up its budget of full plans of the network."""


class Audit:
    """Searches for the profit that a station could gain by changing its prices alone. Each call of `profits`
    computes a full plan of the network, and `plans` is the number of calls left in the budget. The
    programs' prices are varied one at a time, in this `order`."""

    def __init__(self, profits: Profits, plans: int, tolerance: float, uniform: bool, order: Ints) -> None:
        self._profits, self.plans, self._tolerance, self._uniform = profits, plans, tolerance, uniform
        self._order = order
        self._known: dict[bytes, Floats] = {}

    def profit(self, price: Floats, station: int, own: Floats) -> float:
        """Returns a station's profit if it alone changes to its `own` prices, or -inf if that is unknown."""
        price = price.copy()
        price[station] = own
        if (key := price.tobytes()) not in self._known:
            self._known[key], self.plans = self._profits(price), self.plans - 1
        return float(np.nan_to_num(self._known[key][station], nan=-np.inf))

    def best(self, price: Floats, station: int, proposed: Floats) -> tuple[Floats, float, bool]:
        """Searches for a station's most profitable prices, near its present prices and the `proposed` ones.
        Returns the best prices found, the profit that they add, and whether the search finished within the
        budget."""
        present = self.profit(price, station, price[station])
        best, most, finished = price[station].copy(), present, False

        def tried(own: Floats) -> float:
            nonlocal best, most
            if self.plans <= 0:
                raise _Spent
            if (profit := self.profit(price, station, own)) > most:
                best, most = own, profit
            return profit

        def negligible() -> float:
            return max(self._tolerance * abs(present) / 8, (most - present) / 100)

        with suppress(_Spent):
            tried(proposed)
            if not np.array_equal(best, price[station]):
                _along(tried, price[station], np.isfinite(price[station]), _TOGETHER, negligible)
            for round_ in range(_ROUNDS):
                before, held = most, np.isfinite(best)
                _along(tried, best, held, _APART if round_ else _TOGETHER, negligible)
                if self._uniform or held.sum() < 2:
                    break
                for program in self._order[held[self._order]]:
                    _along(tried, best, np.arange(held.size) == program, _APART, negligible)
                if most - before <= 8 * negligible():
                    break
            finished = True
        return best, most - present, finished


def _along(
    profit: Callable[[Floats], float],
    start: Floats,
    moved: Bools,
    steps: tuple[float, ...],
    negligible: Callable[[], float],
) -> None:
    """Runs a line search on a common factor of the `moved` prices. It tries the factor exp(step) for each of
    the `steps`, and refines the best by parabolic interpolation until the expected gain is negligible.
    Nothing is returned, since the function `profit` records the best prices that it is given."""
    seen = {step: profit(start * np.exp(step * moved)) for step in (0.0, *steps)}
    for _ in range(_REFINEMENTS):
        grid = sorted(seen)
        place = grid.index(top := max(seen, key=seen.__getitem__))
        if place in (0, len(grid) - 1):
            step = 2 * top
        else:
            low, high = grid[place - 1], grid[place + 1]
            rise, fall = (seen[top] - seen[low]) / (top - low), (seen[top] - seen[high]) / (high - top)
            if not 0 < (bend := (rise + fall) / (high - low)) < np.inf:
                return
            step = (low + top + rise / bend) / 2
            if bend * (step - top) ** 2 <= negligible():
                return
        seen[step] = profit(start * np.exp(step * moved))
