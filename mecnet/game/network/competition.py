"""Stations that answer one another's caches and prices, in turn, until none can gain or the budget ends."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.deviations import PresentOffers
from mecnet.game.network.model import PriceTable
from mecnet.game.network.responses import QUICK, THOROUGH, ResponseSearch, Rules
from mecnet.progress import stage, tracked

# Without a budget, no sweep starts after so many, or after this much effort, which is about half a minute.
_SWEEPS, _EFFORT = 40, 1e9
# The turns are taken to cycle when so many sweeps have not cut the sum of the gains by a fifth.
_PATIENCE = 5
# Relative gains: one too small to move for, and one at which the turns have converged.
_NOTHING, _CONVERGED = 1e-9, 1e-7


class CompetitionEnd(NamedTuple):
    """The stations' final prices, the largest gain that each could still make, and the number of sweeps."""

    price: Floats
    gain: Floats
    sweeps: int


def _stalled(gains: list[float], patience: int) -> bool:
    return len(gains) > patience and min(gains[-patience:]) > 0.8 * min(gains[:-patience])


class Competition:
    """The `players` respond to one another, from these prices on. A profit covers `horizon` rounds or
    seconds. `sweeps` counts the turns that each has had already."""

    def __init__(
        self,
        game: NetworkGame,
        price: Floats,
        players: list[int],
        rules: Rules,
        horizon: float,
        sweeps: int = 0,
    ) -> None:
        self._players, self._rules = players, rules
        self._offers = PresentOffers(game.settled(PriceTable.unfavoured(price), 4), price, horizon)
        self._search = ResponseSearch(self._offers, rules)
        self._gain: Floats | None = None
        self.price, self.sweeps = self._offers.price, sweeps

    def _sweep(self, *, moving: bool, thorough: bool) -> tuple[Floats, float]:
        """Finds each player's best response. Returns the gains, and the largest relative to its profit. A
        gain is nan if the devices' equilibrium at the present offers was not found."""
        gain, worst, offers = np.zeros(len(self.price)), 0.0, self._offers
        for station in tracked(self._players, "Finding the stations' best responses"):
            deviation, best = self._search.answer(station, THOROUGH if thorough else QUICK, self.sweeps)
            present = deviation.present.profit
            gain[station] = best.profit - present if present > -np.inf else np.nan
            share = gain[station] / max(abs(best.profit), abs(present), 1e-300) if present > -np.inf else 1.0
            worst = max(worst, share)
            if moving and share > _NOTHING:
                deviation.adopt(best)
        if moving:
            self.sweeps += 1
            offers.settle(offers.game.settled(PriceTable.unfavoured(self.price), 4))
        self._gain = None if moving else gain
        return gain, worst

    def take_turns(self) -> bool:
        """Lets the players move until none can gain, which makes the result true, or until they cycle or
        the budget is spent."""
        budget, tolerance, thorough = self._rules.sweeps, self._rules.tolerance, False
        gains: list[float] = []
        with stage("Competing stations take turns") as turns:
            for _ in range(_SWEEPS if budget is None else budget):
                gain, worst = self._sweep(moving=True, thorough=thorough)
                gains.append(float(np.nansum(gain)))
                turns.advance()
                if worst < _CONVERGED or (worst < tolerance and _stalled(gains, 2)):
                    if self._sweep(moving=False, thorough=True)[1] <= max(tolerance, _CONVERGED):
                        return True
                    if thorough and _stalled(gains, 2):
                        break
                    gains, thorough = gains if thorough else [], True
                elif budget is None and (_stalled(gains, _PATIENCE) or self._offers.effort > _EFFORT):
                    break
        return False

    def end(self) -> CompetitionEnd:
        """Returns the prices that stand, and what a thorough search finds that each player could gain."""
        gain = self._sweep(moving=False, thorough=True)[0] if self._gain is None else self._gain
        return CompetitionEnd(self.price, gain, self.sweeps)


def compete(
    game: NetworkGame, price: Floats, players: list[int], rules: Rules, horizon: float
) -> CompetitionEnd:
    """Returns the end of a `Competition`."""
    competition = Competition(game, price, players, rules, horizon)
    competition.take_turns()
    return competition.end()
