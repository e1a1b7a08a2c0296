"""Stations that answer one another's caches and prices, in turn, until none can gain or the budget ends.

A best response is searched for, not proven. It starts from the station's own offer, from its best plan were
its rivals' delays fixed, and from caches that differ by one program; each is then moved along its prices.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.market import Market, Plan
from mecnet.game.network.beliefs import NetworkGame
from mecnet.game.network.deviations import Deviations, customers, neighbourhood
from mecnet.game.network.model import Network, PriceTable
from mecnet.game.network.residual import residual
from mecnet.ranking import highest_first

_SWEEPS = 25
_EFFORT = 4_000_000  # Entries solved for, after which no sweep starts unless a budget asks for it.
_NOTHING = 1e-9
_PROGRAMS_A_STEP, _CACHES = 4, 12


@dataclass(frozen=True)
class Rules:
    """What a station may change. `plan` is its best plan in a market that it has to itself."""

    plan: Callable[[Market], Plan]
    uniform: bool
    recache: bool
    tolerance: float
    sweeps: int | None


class CompetitionEnd(NamedTuple):
    """The stations' final prices, the largest gain that each could still make, and the number of sweeps."""

    price: Floats
    gain: Floats
    sweeps: int


def _turns(network: Network, players: list[int]) -> list[list[int]]:
    """Returns groups of stations that share no customer, and so can move at the same time."""
    turns: list[tuple[list[int], Bools]] = []
    for station in players:
        reached = customers(network, station)
        turn = next((turn for turn in turns if not (turn[1] & reached).any()), None)
        if turn is None:
            turns.append(turn := ([], np.zeros(reached.size, bool)))
        turn[0].append(station)
        turn[1][reached] = True
    return [stations for stations, _ in turns]


class ResponseSearch:
    """Searches for best responses to one set of offers. Each move tries `rungs` step lengths."""

    def __init__(self, game: NetworkGame, price: Floats, rules: Rules, horizon: float, rungs: int) -> None:
        self._game, self._price, self.rules, self._rungs = game, price, rules, rungs
        self.deviations = Deviations(game, price, horizon)
        self._cost = game.network.cost(price + self.deviations.delta)

    def residual(self, station: int) -> Market:
        """Returns the market that is left to a station if its rivals' prices and delays stay fixed."""
        network = self._game.network
        lanes, rows = np.nonzero((network.server == station) & np.isfinite(network.transfer))
        return residual(network, self._game.markets[station], self._cost, lanes, rows, 1 << 12)

    def _starts(self, station: int, sweep: int) -> list[Floats]:
        market, present = self._game.markets[station], self._price[station]
        plan = self.rules.plan(self.residual(station))
        starts = [present, np.nan_to_num(plan.price, nan=np.inf)]
        known = np.concatenate([start[np.isfinite(start)] for start in starts])
        if self.rules.recache and self._rungs > 4:
            usual = known[0] if self.rules.uniform and known.size else known.mean() if known.size else 0.0
            starts += islice(_other_caches(market, present, usual or 1 / market.cpu, sweep), _CACHES)
        return starts

    def _moves(self, station: int, price: Floats, before: Floats, step: int) -> Floats:
        """Returns nearby offers: all prices shifted, one price changed, one program dropped, or the last move
        repeated."""
        held = np.flatnonzero(np.isfinite(price))
        if not held.size:
            return price[None]
        unit = np.maximum(price[held], 0.01 * self.deviations.delta[station, held])
        chosen = np.roll(np.arange(held.size), -step * _PROGRAMS_A_STEP)[:_PROGRAMS_A_STEP]
        single = (np.arange(held.size) == chosen[:, None]).astype(float)
        directions = [np.full((1, held.size), unit.mean())]
        if held.size > 1 and not self.rules.uniform:
            directions.append(single * unit)
        spacing = min(3 * self._rungs, 18) / self._rungs
        lengths = 2.0 ** (-spacing * (np.arange(self._rungs) + (0.1 + 0.38 * step) % 1))
        shifts = (np.append(lengths, -lengths)[:, None, None] * np.vstack(directions)).reshape(-1, held.size)
        if np.array_equal(np.isfinite(before), np.isfinite(price)):
            shifts = np.vstack([shifts, np.outer([0.5, 1, 3], price[held] - before[held])])
        if self.rules.recache:
            shifts = np.vstack([shifts, np.where(single > 0, np.inf, 0.0)])
        moves = np.tile(price, (len(shifts), 1))
        moves[:, held] = np.maximum(price[held] + shifts, 0.0)
        return moves

    def best(
        self, stations: list[int], sweep: int, starts: list[tuple[int, Floats]] | None = None
    ) -> Iterator[tuple[int, Floats, float, float]]:
        """Yields each station with its best offer, its present profit, and what that offer would add.

        `starts` are the offers to search from, by rising station, each station's present one first.
        """
        starts = starts or [
            (station, start) for station in stations for start in self._starts(station, sweep)
        ]
        owner, prices = np.array([station for station, _ in starts]), np.array([start for _, start in starts])
        profit = self.deviations.profits(owner.tolist(), prices)
        now = profit[owner.searchsorted(stations)]
        trail, idle, active = [prices.copy()] * 2, np.zeros(owner.size), np.arange(owner.size)
        for step in range(self._rungs):
            moves = [self._moves(owner[i], prices[i], trail[-2][i], sweep + step) for i in active]
            trail.append(prices.copy())
            sizes = [len(offers) for offers in moves]
            earned = self.deviations.profits(np.repeat(owner[active], sizes).tolist(), np.vstack(moves))
            for i, offers, earnings in zip(
                active, moves, np.split(earned, np.cumsum(sizes)[:-1]), strict=True
            ):
                so_far = abs(profit[i] - now[stations.index(owner[i])])
                if (rise := earnings.max() - profit[i] if earnings.max() > profit[i] else 0.0) > 0:
                    prices[i], profit[i] = offers[earnings.argmax()], earnings.max()
                idle[i] = idle[i] + 1 if rise <= 0.02 * so_far + _NOTHING * abs(profit[i]) else 0
            if not (active := np.flatnonzero(idle < 2)).size:
                break
        for station, present in zip(stations, now, strict=True):
            best = np.where(owner == station, np.maximum(profit, -1e300), -np.inf).argmax()
            yield station, prices[best], present, profit[best] - present if present > -np.inf else np.nan


def _other_caches(market: Market, price: Floats, usual: float, sweep: int) -> Iterator[Floats]:
    """Yields offers that add one program, alone or in place of another. The most demanded programs come
    first."""
    held = np.isfinite(price)
    wanted = highest_first(market.popularity * market.workload, market.precedence)
    for added in np.roll(wanted[~held[wanted]], -sweep):
        more = np.where(np.arange(price.size) == added, usual, price)
        if market.fits(np.isfinite(more)):
            yield more
        for dropped in wanted[held[wanted]][::-1][:3]:
            if market.fits(np.isfinite(other := np.where(np.arange(price.size) == dropped, np.inf, more))):
                yield other


def compete(
    game: NetworkGame, price: Floats, players: list[int], rules: Rules, horizon: float
) -> CompetitionEnd:
    """Lets the `players` respond in turn, starting from these prices. A profit covers `horizon` rounds or
    seconds."""
    price, gain, profit = price.copy(), np.zeros(len(price)), np.zeros(len(price))
    turns = _turns(game.network, players)
    entries = sum(neighbourhood(game.network, station).network.transfer.size for station in players)
    rungs = int(np.clip(20_000 // max(entries, 1), 3, 12))
    effort, last = 0, np.inf
    for sweep in count():
        worst = float((np.nan_to_num(gain) / np.maximum(np.abs(profit + gain), 1e-300)).max())
        settled = sweep > 0 and (worst < 100 * _NOTHING or last / 2 < worst < rules.tolerance)
        spent = sweep >= _SWEEPS or effort > _EFFORT if rules.sweeps is None else sweep >= rules.sweeps
        last = worst if sweep else last
        game = game.settled(PriceTable(price, np.zeros(price.shape, bool)), 4)
        # The last sweep moves nobody, so that every gain is against the offers that stand.
        for stations in map(sorted, [players] if settled or spent else turns):
            search = ResponseSearch(game, price.copy(), rules, horizon, rungs)
            for station, offer, profit[station], gain[station] in search.best(stations, sweep):
                if not (settled or spent) and not gain[station] <= _NOTHING * abs(profit[station]):
                    price[station] = offer
            effort += search.deviations.effort
        if settled or spent:
            break
    return CompetitionEnd(price, gain, sweep)
