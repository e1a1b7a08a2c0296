"""Which of several equilibria the devices settle on: the one that earns the station most.

Tasks whose θ equals δ + price are indifferent. Where several programs have such tasks, any split among them
that causes the same delays is an equilibrium. The solvers that choose the prices choose that split too, so
the same prices must lead back to it.
"""

from collections.abc import Callable

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game, Outcome
from mecnet.game.numeric import between, crossing

# The relative distance from δ + price within which a θ counts as tied. It is well within the engines'
# tolerance for ties, and covers the rounding in a price that was computed as a value of θ minus δ.
_BAND = 5e-13


def in_stations_favour(game: Game, outcome: Outcome) -> Outcome:
    """Returns the most profitable equilibrium that has the same prices and δ as `outcome`. Such equilibria
    differ in which of the indifferent tasks, whose θ equals δ + price, offload."""
    demand, price, workload = game.demand, outcome.price, game.market.workload
    if not demand.steep or not np.isfinite(outcome.profit):
        return outcome
    # If each program has its own δ, the solver finds it less precisely, so the tolerance is wider.
    band, threshold = _BAND if game.common else 1e-10, outcome.delta + price
    least = demand.share(threshold * (1 + band), 0.0) * outcome.cached
    most = demand.share(threshold * (1 - band)) * outcome.cached
    tied = (most - least > 1e-7) & (game.queue.cycles > 0)
    if tied.sum() < 2:
        return outcome
    least, most = np.where(tied, least, outcome.offload), np.where(tied, most, outcome.offload)
    marginal = workload * (demand.at(most).work - demand.at(least).work) / np.where(tied, most - least, 1.0)

    # Delays depend either on the number of tasks or on their cycles. The best split therefore favours the
    # programs that pay most per task, or those that pay most per cycle. Both orders are tried.
    trials = []
    for merit in (price * marginal, price):
        offload = outcome.offload
        for group in _rivals(game, outcome, tied):
            offload = _refill(game, offload, group, least, most, merit)
        trials.append(game.outcome(outcome.cached, offload, price))
    for trial in trials:
        same = np.allclose(trial.delta[outcome.cached], outcome.delta[outcome.cached], rtol=1e-9, atol=0)
        if same and trial.profit - outcome.profit > 1e-9 * abs(outcome.profit):
            outcome = trial
    return outcome


def _rivals(game: Game, outcome: Outcome, tied: Bools) -> list[Bools]:
    """Returns masks of the groups of programs that share one δ, so that their tasks can replace one another.
    Only programs marked in `tied` count: those with tasks that are indifferent to offloading."""
    if game.common:
        return [tied]
    _, kind, counts = np.unique(np.log(outcome.delta).round(9)[tied], return_inverse=True, return_counts=True)
    programs = np.flatnonzero(tied)
    return [np.isin(np.arange(tied.size), programs[kind == k]) for k in np.flatnonzero(counts > 1)]


def _refill(game: Game, offload: Floats, group: Bools, least: Floats, most: Floats, merit: Floats) -> Floats:
    """Returns the offloading probabilities after the CPU time that a `group` of programs uses has been
    reassigned among their indifferent tasks (θ = δ + price), in favour of the programs with the highest
    `merit`.

    Each program starts at its probability `least`. In falling order of merit, programs are raised towards
    `most` until the group's δ is back at its value under `offload`. Programs of equal merit are raised
    together.
    """
    rank = np.unique(-(merit / (merit[group].max() or 1.0)).round(12)[group], return_inverse=True)[1]

    def filled(length: float) -> Floats:
        trial = offload.copy()
        trial[group] = between(least[group], most[group], (length - rank).clip(0, 1))
        return trial

    def delta(trial: Floats) -> float:
        return float(game.delta(game.demand.at(trial))[group].mean())

    before = delta(offload)
    return filled(_last(lambda length: 1 - before / delta(filled(length)), float(rank.max() + 1)))


def _last(rising: Callable[[float], float], end: float) -> float:
    """Returns the furthest point, up to `end`, at which a rising function has not passed 0."""
    return end if rising(end) <= 0 else crossing(lambda at: rising(at) - 1e-15, 0.0, end, 1e-14)[0]
