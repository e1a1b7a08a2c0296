"""The devices' equilibrium across servers: every task goes to a cheapest place, and each server's δ is the
delay that those choices cause.

The choice is first smoothed: places whose cost is within a small relative distance of the least, called the
blur, divide the tasks. Atoms of θ are smoothed likewise. Newton's method solves that smooth problem, and
follows its solution as the blur shrinks to well within what devices count as a tie.
"""

from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.network.curves import Measure
from mecnet.game.network.laws import Law
from mecnet.game.network.locality import ATOM_WIDTH, FIRST_BLUR
from mecnet.game.network.model import PriceTable, totals
from mecnet.game.network.routing import TIE
from mecnet.progress import stage

SHARP = 0.03 * TIE
"""The smoothing of the final equilibrium: the relative difference in cost within which places share the
tasks. It is well within what devices count as a tie."""

_HOME = 12.0  # The log-odds by which indifferent devices stay with a station that favours them.
# The most Newton steps at one width of the smoothing, and the total after which the smoothing is narrowed
# quickly, even without convergence.
_STEPS_A_STAGE, _STEPS = 25, 1500
# Dense matrices are quicker than sparse ones for up to `_DENSE` unknown levels of congestion, if the levels
# times the classes of tasks are at most `_DENSE_ENTRIES`.
_DENSE, _DENSE_ENTRIES = 100, 200_000


@dataclass(frozen=True, eq=False)
class State:
    """The devices' choices when they believe the servers to have the loads (or other levels of congestion)
    `level`. Places whose costs differ by about the share `blur` or less share the tasks."""

    law: Law
    level: Floats
    blur: float
    cost: Floats
    choice: Floats
    """By route and class of similar tasks, the share of the class's offloaded tasks that takes the route."""
    threshold: Floats
    """For each class of similar tasks, the smoothed least cost of a cycle, which a task's θ must reach for it
    to offload."""
    offload: Floats
    slope: Floats
    """The derivative of `offload`, each class's offloaded share, by the logarithm of the threshold."""
    excess: Floats
    """The residual: the loads (or other levels of congestion) that these choices cause, minus those that
    devices believe."""

    def flow(self, measure: Measure) -> Floats:
        """Returns, for each class of similar tasks, the share of its tasks or cycles (as `measure` says) that
        takes each route."""
        network = self.law.network
        return (
            self.choice
            * network.curves.blurred(network.curve, self.threshold, ATOM_WIDTH * self.blur, measure)[0]
        )

    @property
    def delta(self) -> Floats:
        """δ for each server and program."""
        return self.law.delta(self.level)

    def error_at(self, level: Floats) -> float:
        """Returns how far this state is from equilibrium: the sum of the squared differences between the
        caused and the believed loads, each divided by 1 + `level`. Passing the same `level` for two states
        makes their errors comparable."""
        return float(((self.excess / (1 + level)) ** 2).sum())


class _Problem:
    """The devices' equilibrium at one set of offers."""

    def __init__(self, law: Law, offer: PriceTable) -> None:
        self.law, network = law, law.network
        self._base = network.cost(offer.price)
        self._home = _HOME * offer.favoured[network.server[0], network.program]
        self._knots = np.array([network.curves.ends(network.curve)[0]] * 2)
        self.steps = 0

    def state(self, level: Floats, blur: float) -> State:
        law, network = self.law, self.law.network
        cost = network.by_entry(law.delta(level)) + self._base
        least = cost.min(axis=0)
        score = np.log(least / cost) / blur
        score[0] += self._home / (1 + 100 * blur)
        score -= (best := score.max(axis=0))
        odds = np.exp(score, out=np.zeros(score.shape), where=score > -60.0)
        total = odds.sum(axis=0)
        threshold, choice = least * np.exp(-blur * (best + np.log(total))), odds / total
        offload, slope = network.curves.blurred(
            network.curve, threshold, ATOM_WIDTH * blur, law.measure, self._knots
        )
        excess = law.caused(offload * choice) - level
        return State(law, level, blur, cost, choice, threshold, offload, slope, excess)

    def _direction(self, state: State) -> Floats:
        """Returns Newton's step for the servers' loads (or other levels of congestion). It allows for a route
        that gets dearer losing tasks, some of which move to the other routes."""
        law, size, classes = self.law, state.level.size, state.offload.size
        flow = state.offload * state.choice
        used = np.flatnonzero(flow > 0)
        row, met, choice = used % classes, law.level.take(used), state.choice.take(used)
        rise = law.slope(state.level).take(law.network.cell.take(used)) / state.cost.take(used) * choice
        kept = state.offload[row] / state.blur
        levels, gradient = law.gradient(flow, used)
        lost, shared = gradient * (kept * rise), gradient * (choice * (kept + state.slope[row]))
        if size <= _DENSE and size * classes <= _DENSE_ENTRIES:
            matrix = totals(levels * size + met, lost, size * size).reshape(size, size) + np.eye(size)
            spread = totals(levels * classes + row, shared, size * classes).reshape(size, classes)
            matrix -= spread @ totals(row * size + met, rise, size * classes).reshape(classes, size)
            return np.asarray(np.linalg.solve(matrix, state.excess))
        from scipy.sparse import csr_array, eye_array
        from scipy.sparse.linalg import splu

        def by_level(values: Floats, columns: Ints, width: int) -> csr_array:
            return csr_array((values.ravel(), (levels.ravel(), np.tile(columns, len(levels)))), (size, width))

        dearer = csr_array((rise, (row, met)), (classes, size))
        sparse = by_level(lost, met, size) + eye_array(size) - by_level(shared, row, classes) @ dearer
        return np.asarray(splu(sparse.tocsc()).solve(state.excess))

    def within(self, start: Floats, level: Floats) -> Floats:
        """Clips the servers' new loads (or other levels of congestion) so that they stay at or above 0, and
        go at most 90% of the way from `start` to the level at which δ is infinite."""
        return level.clip(0.0, start + 0.9 * (self.law.limit * (1 - 1e-12) - start))

    def _moves(self, state: State, level: Floats) -> Floats:
        """Returns the relative change in each server's δ when its load (or other level of congestion) moves
        from that of `state` to `level`. The unit is the relative width over which the devices' choice is
        smoothed."""
        before, after = self.law.delta(state.level), self.law.delta(level)
        return np.asarray((np.abs(after - before) / np.maximum(before, 1e-300)).max(axis=1) / state.blur)

    def settle(self, state: State, tolerance: float, steps: int = _STEPS_A_STAGE) -> tuple[State, bool]:
        """Runs Newton's method towards the devices' equilibrium, with their choice smoothed as in `state`.
        Returns the last state, and whether it has converged: whether a step changes no δ by more than the
        share `tolerance`·`state.blur`."""
        done, start = False, state.level
        for _ in range(steps):
            self.steps += 1
            step, error = self._direction(state), state.error_at(start)
            moves = self._moves(state, (state.level + step).clip(0.0, self.law.limit * (1 - 1e-12)))
            done = not (moves > tolerance).any() or error < 1e-24
            for length in 0.4 ** np.arange(12):
                trial = self.state(self.within(state.level, state.level + length * step), state.blur)
                if done or not trial.error_at(start) > error * (1 - 0.1 * length):
                    break
            state = trial
            if done:
                break
        return state, done


def equilibrium(law: Law, offer: PriceTable, blur: float, guess: Floats | None = None) -> State:
    """Returns the devices' equilibrium at the prices in `offer`, when `law` gives each server's δ from its
    load. Places whose costs differ by about the share `blur` or less share the tasks. The result's `excess`
    is the remaining residual."""
    problem = _Problem(law, offer)
    if guess is not None:
        state, done = problem.settle(problem.state(guess, blur), 1e-3, _STEPS_A_STAGE // 2)
        if done:
            return state
    state = problem.state(np.zeros(law.server.size), FIRST_BLUR)
    for _ in range(4):
        state, done = problem.settle(state, 0.02)
        if done:
            break
    trend, factor = np.zeros(state.level.size), 3.0
    with stage("Routing the tasks") as sharpening:
        while state.blur > blur:
            sharpening.advance()
            finer, before = max(state.blur / factor, blur), problem.steps
            ahead = problem.within(state.level, state.level + trend * (finer - state.blur))
            trial, done = problem.settle(problem.state(ahead, finer), 0.02)
            if not done and factor > 1.2 and problem.steps < _STEPS:
                factor **= 0.5
                continue
            trend, state = (trial.level - state.level) / (finer - state.blur), trial
            taken = problem.steps - before
            factor = min(factor ** (1.5 if taken <= 4 else 1.0 if taken <= 10 else 0.8), 30.0)
            factor = max(factor, 1.2 if problem.steps < _STEPS else 10.0)
    return problem.settle(state, 1e-4)[0]
