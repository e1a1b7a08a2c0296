"""Competing stations, which take turns to choose their best cache and prices until none can gain or the
budget ends."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.network.audit import FEWEST_PLANS, Audit, Profits
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.deviations import BLUR, PresentOffers
from mecnet.game.network.model import PriceTable
from mecnet.game.network.responses import QUICK, THOROUGH, ResponseSearch, Rules, Stages
from mecnet.progress import OpenStage, stage, tracked
from mecnet.ranking import highest_first

# A sweep is one turn for each station. Without `game.budget`, no sweep starts after `_SWEEPS` of them, or
# once `PresentOffers.effort` exceeds `_EFFORT`, which takes about half a minute.
_SWEEPS, _EFFORT = 100, 1e9
# Best responses count as cycling when this many sweeps have not cut the sum of the gains by a fifth.
_PATIENCE = 4
# The relative widths over which the devices' choice is smoothed in the successive stages of `_price_war`.
_WAR_BLURS = (0.1, 0.02, 4e-3, 8e-4)
# Gains as shares of a station's profit. Below `_NOTHING` the station keeps its offer, below `_CONVERGED` the
# turns have converged, and below `_SLIGHT` a better offer is not worth checking by a full plan.
_NOTHING, _CONVERGED, _SLIGHT = 1e-9, 1e-7, 1e-4
# The final check of the stations' gains may compute `_CHECKS` full plans of the network, divided by the
# number of stations. Once it has shown that there is no equilibrium, at most `_FURTHER_CHECKS` remain,
# divided likewise.
_CHECKS, _FURTHER_CHECKS = 3000, 300
# The most sweeps in which profits come from full plans of the network.
_CHECKED_SWEEPS = 6


class CompetitionEnd(NamedTuple):
    """The result of a competition: the stations' final prices, the most that each could still gain by
    changing its offer, and the number of sweeps (a turn for each station). An unknown gain is nan."""

    price: Floats
    gain: Floats
    sweeps: int


class _Response(NamedTuple):
    """A station's best prices, with the gain that the search expects from them, also as a `share` of the
    profit. The gain is nan if the devices' equilibrium at the present offers was not found."""

    price: Floats
    gain: float
    share: float


def _worst(responses: list[_Response]) -> float:
    return max((response.share for response in responses), default=0.0)


def _stalled(gains: list[float], patience: float) -> bool:
    """Returns whether the competition has stopped converging: in none of the last `patience` sweeps (a turn
    for each station) was the gain at least 20% below the lowest gain before them. `gains` has the players'
    total gain in each sweep."""
    return len(gains) > patience and min(gains[-int(patience) :]) > 0.8 * min(gains[: -int(patience)])


class Competition:
    """The stations in `players` take turns to play their best response, starting from these prices.

    A profit covers `horizon` rounds or seconds. `sweeps` counts the turns that each has had already.
    """

    def __init__(
        self,
        game: NetworkGame,
        price: Floats,
        players: list[int],
        rules: Rules,
        horizon: float,
        sweeps: int = 0,
    ) -> None:
        self._players, self._rules, self._first = players, rules, sweeps
        self._offers = PresentOffers(game.settled(PriceTable.unfavoured(price), 4), price, horizon)
        self._search = ResponseSearch(self._offers, rules)
        self._standing: list[_Response] | None = None
        """Each player's best response to the present prices by the `THOROUGH` search, or None if the prices
        have changed since that search."""
        self.price, self.sweeps = self._offers.price, sweeps

    def _responses(self, stages: Stages, *, moving: bool) -> list[_Response]:
        """Finds each competing station's best response, its most profitable cache and prices. With `moving`,
        each station adopts its response before the next one searches."""
        responses = []
        for station in tracked(self._players, "Finding the stations' best responses"):
            deviation, best = self._search.answer(station, stages, self.sweeps)
            present = deviation.present.profit
            gain = best.profit - present if present > -np.inf else np.nan
            share = gain / max(abs(best.profit), abs(present), 1e-300) if present > -np.inf else 1.0
            responses.append(_Response(best.price, gain, share))
            if moving and share > _NOTHING:
                deviation.adopt(best)
        self._standing = None if moving else responses
        return responses

    def _settle(self) -> None:
        self._offers.settle(self._offers.game.settled(PriceTable.unfavoured(self.price), 4))

    def _sweeps(
        self, stages: Stages, patience: float, shown: OpenStage
    ) -> Iterator[tuple[float, list[float]]]:
        """Gives every competing station a turn, repeatedly, until the budget is spent or `patience` such
        sweeps bring no progress. Yields the largest relative gain of each sweep, and the total gain of every
        sweep so far."""
        gains: list[float] = []
        while not (self._spent or _stalled(gains, patience)):
            responses = self._responses(stages, moving=True)
            gains.append(float(np.nansum([response.gain for response in responses])))
            self.sweeps += 1
            shown.advance()
            if stages[-1][0] == BLUR:
                self._settle()
            yield _worst(responses), gains

    @property
    def _spent(self) -> bool:
        if self._rules.sweeps is None:
            return self.sweeps >= self._first + _SWEEPS or self._offers.effort > _EFFORT
        return self.sweeps >= self._first + self._rules.sweeps

    def _converge(self, patience: float, shown: OpenStage) -> bool:
        """Lets the players take turns until none can gain, and returns whether that was reached. The turns
        use the quick search for best responses, and the thorough search checks the result. If the check finds
        a gain, the turns go on with the thorough search."""
        tolerance = max(self._rules.tolerance, _CONVERGED)
        for stages in (QUICK, THOROUGH):
            if not any(
                worst < _CONVERGED or (worst < tolerance and _stalled(gains, 2))
                for worst, gains in self._sweeps(stages, patience, shown)
            ):
                break
            if _worst(self._responses(THOROUGH, moving=False)) <= tolerance:
                return True
        return False

    def _price_war(self, shown: OpenStage) -> None:
        """Speeds up a price war, in which stations undercut each other by tiny amounts and would need
        thousands of turns to reach an equilibrium at much lower prices.

        The players first take turns with the devices' choice heavily smoothed, so that only a deep price cut
        wins customers. The smoothing is then reduced in stages. If the turns fail to converge at any stage,
        the original prices are restored.
        """
        before = self.price.copy()
        for blur in _WAR_BLURS:
            sweeps = self._sweeps(((blur, 3, 8),), 3, shown)
            if not any(worst < blur / 10 for worst, _ in sweeps):
                self.price[:] = before
                break
        self._settle()

    def take_turns(self) -> bool:
        """Lets the competing stations change their offers in turn until none can gain, and returns whether
        that was reached. Without `game.budget`, they give up when their gains stop falling."""
        with stage("Competing stations take turns") as shown:
            if (converged := self._converge(_PATIENCE, shown)) or self._spent:
                return converged
            before = self.price.copy()
            self._price_war(shown)
            if self._rules.sweeps is None:
                return not np.array_equal(before, self.price) and self._converge(_PATIENCE, shown)
            return self._converge(np.inf, shown)

    def end(
        self, planned: Profits | None = None, *, exact: bool = True, moving: bool = False, slow: bool = False
    ) -> CompetitionEnd:
        """Returns the final prices, and the most that each competing station was found able to gain by
        changing its offer.

        Gains are measured by the function `planned`, or by default by the game's own profits. `exact` says
        that the two agree. With `moving`, the stations take further turns on any gains that the search had
        missed. A gain is nan if the network is too large to check it.

        If `planned` is `slow`, it is called less often, and not at all once the proposed offers have
        disproved the equilibrium.
        """
        rules, exact = self._rules, exact and self._offers.exact
        gain, count = np.zeros(len(self.price)), len(self._offers.game.network.devices)
        tolerance = max(rules.tolerance, _CONVERGED)
        plans, further = (_CHECKS // 4, 0) if slow else (_CHECKS, _FURTHER_CHECKS)
        market = self._offers.game.markets[0]
        order = highest_first(np.zeros(market.workload.size), market.precedence)
        audit = Audit(planned or self._offers.profits, plans // count, tolerance, rules.uniform, order)
        if audit.plans < FEWEST_PLANS * len(self._players):
            gain[self._players] = np.nan
            return CompetitionEnd(self.price, gain, self.sweeps)
        if moving and not exact:
            self._checked_turns(audit, tolerance)
        responses = self._standing or self._responses(THOROUGH, moving=False)
        offers = [
            response.price if response.share > _SLIGHT else self.price[station]
            for station, response in zip(self._players, responses, strict=True)
        ]

        def gaining(station: int) -> bool:
            return bool(
                gain[station] > tolerance * abs(audit.profit(self.price, station, self.price[station]))
            )

        for station, response, offer in zip(
            tracked(self._players, "Checking the gains"), responses, offers, strict=True
        ):
            if exact and not response.share > _SLIGHT:
                gain[station] = response.gain
            elif (present := audit.profit(self.price, station, self.price[station])) > -np.inf:
                gain[station] = max(audit.profit(self.price, station, offer) - present, 0.0)
            else:
                gain[station] = np.nan
        doubted = [
            (station, offer)
            for station, response, offer in zip(self._players, responses, offers, strict=True)
            if not np.isnan(gain[station]) and not (exact and gain[station] >= response.gain * (1 - 1e-2))
        ]
        for station, offer in tracked(doubted, "Planning other offers"):
            if any(map(gaining, self._players)):
                audit.plans = min(audit.plans, further // count)
            _, found, finished = audit.best(self.price, station, offer)
            gain[station] = max(gain[station], found)
            if not (finished or gaining(station)):
                gain[station] = np.nan
        return CompetitionEnd(self.price, gain, self.sweeps)

    def _checked_turns(self, audit: Audit, tolerance: float) -> None:
        """Lets the competing stations take further turns, with profits from the `audit`'s full plans of the
        network in place of the search's fast approximation. The new prices are adopted only if they converge
        within `_CHECKED_SWEEPS` turns each, and about a third of the audit's remaining budget."""
        price, reserve = self.price.copy(), 2 * audit.plans // 3
        with stage("Competing stations take turns on their plans") as shown:
            for sweep in range(_CHECKED_SWEEPS):
                last = price.copy()
                for station in self._players:
                    present = audit.profit(price, station, price[station])
                    if self._spent or audit.plans < reserve or present == -np.inf:
                        return
                    best, gain, _ = audit.best(price, station, price[station])
                    if gain > tolerance / 2 * abs(present):
                        price[station] = best
                    shown.advance()
                if np.array_equal(last, price):
                    if sweep:
                        self.price[:], self._standing = price, None
                        self._settle()
                    return
                self.sweeps += 1


def compete(
    game: NetworkGame, price: Floats, players: list[int], rules: Rules, horizon: float
) -> CompetitionEnd:
    """Lets the stations in `players` take turns to choose their most profitable cache and prices, starting
    from `price`, until none can gain or the budget in `rules` ends. Returns the final prices, and the profit
    that each station could still add over `horizon` rounds or seconds."""
    competition = Competition(game, price, players, rules, horizon)
    competition.take_turns()
    return competition.end()
