"""The devices' equilibrium at given prices, under any belief: the offloading that causes the δ that devices
expect. It is the paper's Stage II and Theorem 1."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mecnet.arrays import Bools, Floats, stable_order
from mecnet.game.beliefs import Game, Outcome
from mecnet.game.numeric import between, crossing, ratio
from mecnet.game.ties import in_stations_favour

# The most steps of Newton's method, and the number of steps between attempts to solve one program at a time.
_NEWTON_STEPS, _PATIENCE = 200, 12
# Up to this many programs, the Jacobian is computed in full. With more, GMRES finds Newton's step.
_DENSE = 30
# The search for the equilibrium's slowdown looks no higher than this.
_HIGHEST_LEVEL = 1e60
# The Jacobian is reused while no offloading probability or δ has moved by more than this share of itself.
_NEARBY = 1e-3
# A Newton step is not taken if even this share of it would overload a queue.
_SLIVER = 1e-6
# The most steps of Anderson acceleration, and the number of earlier steps that each one combines.
_MIXING_STEPS, _MIXED = 16, 5


def equilibrium(game: Game, cached: Bools, price: Floats, start: Floats | None = None) -> Outcome:
    """Returns the outcome in which a task offloads if θ ≥ δ + price, and δ is what those decisions cause.

    Indifferent tasks do what earns the station most. `start` is a guess at the offloading probabilities.
    """
    price = np.where(cached, price, 0.0)

    def respond(delta: Floats) -> Floats:
        # If the price was set to an atom of θ minus δ, rounding must not lift δ + price above that atom.
        return game.demand.share((delta + price) * (1 - 1e-15)) * cached

    settled = True
    if not game.common:
        nearby = None if start is None else _nearby(game, price, respond, start * cached)
        offload, settled = _descend(game, cached, price, respond, start) if nearby is None else (nearby, True)
    else:
        offload = settle(
            lambda slowdown: respond(game.floor * (1 + game.scale * (slowdown - 1))),
            lambda offload: 1 + game.contention(game.queue.totals(game.demand.at(offload))),
            1e-14,
        )
    outcome = game.outcome(cached, offload, price)
    if settled and _at_a_loss(game, outcome):
        # δ jumps at this offloading, so there is no equilibrium: with slightly less, more tasks would want to
        # offload.
        return replace(game.outcome(cached, offload * (1 - 1e-9), price), settled=False)
    return replace(in_stations_favour(game, outcome), settled=settled)


def _at_a_loss(game: Game, outcome: Outcome) -> bool:
    """Whether some tasks offload although their θ is below δ + price, by more than rounding explains."""
    if math.isinf(outcome.delta[0]):
        return True
    willing = game.demand.share((outcome.delta + outcome.price) * (1 - 1e-3))
    return bool(np.any((outcome.offload > willing + 1e-9) & (game.queue.cycles > 0)))


def settle(respond: Callable[[float], Floats], cause: Callable[[Floats], float], tolerance: float) -> Floats:
    """Returns the offloading probabilities that are the best response to the congestion that they cause.

    Congestion is measured by one number that is 1 on an idle CPU, such as the slowdown. `respond` maps that
    number to probabilities, and `cause` maps probabilities to that number. If the response jumps at the
    equilibrium, as it does at an atom of θ, the result is a mixture of the responses on both sides.
    """

    def surplus(level: float, offload: Floats) -> float:
        return level / cause(offload) - 1

    low, high = 1.0, 4.0
    while surplus(high, respond(high)) < 0 and high < _HIGHEST_LEVEL:
        low, high = high, high * 4
    low, high = crossing(lambda level: surplus(level, respond(level)), low, high, tolerance)
    most, least = respond(low), respond(high)
    if np.all(most - least <= 100 * tolerance * most):
        return most
    _, weight = crossing(lambda weight: -surplus(high, between(least, most, weight)), 0, 1, tolerance)
    return between(least, most, weight)


def _nearby(game: Game, price: Floats, respond: Callable[[Floats], Floats], start: Floats) -> Floats | None:
    """Returns the equilibrium's offloading probabilities if demand is smooth near `start`, and otherwise
    None.

    It uses Anderson acceleration on δ. Programs interact through only a few queues, so a few steps suffice,
    whereas a Jacobian by finite differences would take one step for each program.
    """
    believed: list[Floats] = []
    errors: list[Floats] = []
    delta, last = game.delta(game.demand.at(start)), start
    for _ in range(_MIXING_STEPS):
        if not np.all((delta > 0) & (delta < math.inf)):
            return None
        offload = respond(delta)
        error = game.delta(game.demand.at(offload)) - delta
        if np.all(np.abs(error) <= 1e-11 * (price + delta)):
            return offload
        # Where more offloading makes offloading more attractive, the iteration could end at an unstable
        # equilibrium, so it gives up.
        if math.isinf(error[0]) or (
            errors and game.queue.cycles * (offload - last) @ (error - errors[-1]) < 0
        ):
            return None
        believed, errors, last = [*believed[-_MIXED:], delta], [*errors[-_MIXED:], error], offload
        moves, changes = np.diff(believed, axis=0), np.diff(errors, axis=0)
        delta = delta + error - np.linalg.lstsq(changes.T, error, rcond=1e-10)[0] @ (moves + changes)
    return None


def _descend(
    game: Game,
    cached: Bools,
    price: Floats,
    respond: Callable[[Floats], Floats],
    start: Floats | None,
    *,
    reverses: bool = True,
) -> tuple[Floats, bool]:
    """Returns the equilibrium's offloading probabilities when each program has its own δ, and whether the
    search converged.

    It uses Newton's method, with each demand curve replaced by its secant from the present point to the best
    response. A tangent would have a slope of zero or infinity on an atom of θ, or in a gap between atoms.

    Where tasks delay one another equally, the equilibrium minimises a convex potential function, and every
    step lowers that function. Elsewhere Newton's method may cycle or be blocked by an overload, and the
    search then solves for one program at a time. If that changes nothing either, the search gives up: where δ
    jumps to infinity there may be no equilibrium.

    With `reverses`, a step that seems to lead uphill to a saddle point is taken in the opposite direction.
    Without a potential function that is only a guess, so a search that then fails is repeated without
    reversing.
    """
    market, demand = game.market, game.demand
    mutual = game.mutual and not demand.dependent.any()
    offload = np.zeros(price.size) if start is None else start * cached
    secant, reversed_ = _Secant(game), False

    @lru_cache(maxsize=4)
    def evaluate(offload: bytes) -> tuple[Floats, Floats]:
        point = demand.at(np.frombuffer(offload))
        delta = game.delta(point)
        return point.threshold - price - delta, delta

    def gain(offload: Floats) -> tuple[Floats, Floats]:
        """Returns what the marginal task of each program (the offloaded one of lowest θ) gains per cycle by
        offloading, and each program's δ."""
        return evaluate(offload.tobytes())

    def overloads(offload: Floats) -> bool:
        return math.isinf(gain(offload)[1][0])

    def newton(offload: Floats, delta: Floats, pull: Floats, distance: Floats, moving: Bools) -> Floats:
        nonlocal reversed_
        weight = game.queue.cycles / game.scale * moving
        stiffness = np.divide(pull, distance, out=np.ones(pull.size), where=moving)
        saddle = False
        if mutual:
            crowding, sizes = game.floor * game.queue.others * game.scale, game.queue.sizes(offload)
            step = _conjugate_gradients(
                lambda step: (stiffness * step + crowding * sizes.overlap(market.popularity * step)) * moving,
                pull * moving,
                weight,
                stiffness + crowding * market.popularity,
            )
        else:
            step = secant.step(offload, delta, stiffness, pull, moving)
            clipped = (offload + step).clip(0, 1) - offload
            if overloads((offload + clipped).clip(0, 1)):
                # The step replaces one program's load by another's, so it is cut short where the first
                # program's offloading reaches 0.
                part = min(ratio(offload * (1 + 1e-9), -step * (offload > 0), 1.0).min(), 1.0)
                if moving.sum() <= _DENSE or overloads((offload + part * clipped).clip(0, 1)):
                    step *= part
            elif saddle := reverses and weight * pull @ clipped < 0:
                # The step leads uphill to a saddle point. Downhill is the opposite direction, in which the
                # step may have to be far longer.
                step *= -max(float(np.abs(distance[moving]).max() / np.abs(step).max()), 1.0)
                reversed_ = True
        step = (offload + step).clip(0, 1) - offload
        if weight * pull @ step <= 0:
            step = distance * moving

        def slope(length: float) -> float:
            gained, delta = gain((offload + length * step).clip(0, 1))
            return math.inf if math.isinf(delta[0]) else -float(weight * step @ gained)

        if math.isinf(slope(1)) and math.isinf(slope(_SLIVER)):
            return offload
        short, length = crossing(slope, 0, 1, 0.01) if slope(1) > 0.1 * (weight * pull @ step) else (1.0, 1.0)
        length = short if saddle or not (mutual or math.isfinite(slope(length))) else length
        willing = moving & (step * pull > 0)
        if length < 1e-3 and willing.any() and np.any(willing != moving):
            # The step moves some program away from its best response, into a gap between atoms of its θ. That
            # stops the line search for all programs, so the step is redone without such programs.
            return newton(offload, delta, pull, distance, willing)
        return (offload + length * step).clip(0, 1)

    def alone(offload: Floats, program: int) -> Floats:
        """Returns the offloading probabilities with one program at its equilibrium, and the others
        unchanged."""

        def at(share: float) -> Floats:
            return np.where(np.arange(offload.size) == program, share, offload)

        def excess(share: float) -> float:
            return share - float(respond(gain(at(share))[1])[program])

        low, high = crossing(excess, 0, 1, 1e-13)
        # Where all the tasks of an atom of θ offload, the best response jumps, and only one side of the jump
        # is an equilibrium.
        best = float(respond(gain(at(high))[1])[program])
        return at(best if low <= best <= high and not overloads(at(best)) else low)

    if overloads(offload):
        offload = np.zeros(price.size)
    earlier, blocked = offload + 1, False
    for turn in range(1, _NEWTON_STEPS + 1):
        _, delta = gain(offload)
        wanted, response = price + delta, respond(delta)
        low, high = demand.bracket(offload)
        # An unbounded prior's extreme quantiles would make the secant far too steep.
        pull = (np.minimum(np.maximum(wanted, low), high) - wanted).clip(-10 * wanted, 10 * wanted)
        distance = response - offload
        content = np.abs(pull) <= 1e-11 * wanted
        arrived = np.abs(distance) <= 1e-11 * np.maximum(offload, 1 / (1 + game.queue.others))
        moving = cached & (game.queue.cycles > 0) & ~arrived & (pull * distance > 0)
        if not np.any(moving & ~content):
            last = np.where(moving | (content & ~arrived), offload, response)
            # A lone device that is indifferent offloads, unless its own tasks then queue behind one another.
            if not game.queue.others and np.allclose(gain(response)[1], delta, rtol=1e-9, atol=0):
                last = response
            return (last, True) if mutual or not overloads(last) else (offload, False)
        if mutual or (turn % _PATIENCE and not blocked):
            before, offload = offload, newton(offload, delta, pull, distance, moving)
            blocked = np.array_equal(before, offload)
        elif np.abs(offload - earlier).max() <= 1e-12:
            break
        else:
            earlier, blocked = offload, False
            for program in stable_order(-np.abs(pull) * moving)[: min(moving.sum(), _DENSE)].tolist():
                offload = alone(offload, program)
    settled = bool(np.all((np.abs(pull) <= 1e-6 * wanted)[moving]))
    if reversed_ and not settled:
        return _descend(game, cached, price, respond, start, reverses=False)
    return offload, settled


class _Secant:
    """Takes Newton steps with finite differences of δ in place of its derivatives."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._origin: Floats = np.full(2 * game.scale.size, np.inf)
        self._columns: dict[int, Floats] = {}
        """For each program tried so far, the derivative of every δ with respect to its offloading
        probability, near the point `_origin`."""

    def step(self, offload: Floats, delta: Floats, stiffness: Floats, pull: Floats, moving: Bools) -> Floats:
        """Returns the Newton step in the `moving` programs' offloading probabilities.

        `pull` is what each program's marginal task gains per cycle by offloading, and `stiffness` is how fast
        the marginal task's θ falls as more tasks offload. The step makes the gain zero to first order:
        stiffness·step + (the change of δ with that step) = pull.
        """
        game, programs = self._game, np.flatnonzero(moving)
        size = 1e-7 * max(float(offload.max()), 1 / (1 + game.queue.others))

        def response(direction: Floats) -> Floats:
            """Returns the change of δ along a direction. Probabilities that rise and those that fall are
            perturbed separately, so that all stay between 0 and 1."""
            change = np.zeros(offload.size)
            length = size / (float(np.abs(direction).max()) or 1.0)
            inward = np.where(offload[programs] > 0.5, -1.0, 1.0) * direction > 0
            for part, sign in ((direction * inward, 1.0), (direction * ~inward, -1.0)):
                if part.any():
                    near = offload.copy()
                    near[programs] += sign * length * part
                    change += sign * (game.delta(game.demand.at(near)) - delta) / length
                    if not np.isfinite(change).all():
                        return np.zeros(offload.size)
            return change

        step, diagonal = np.zeros(offload.size), stiffness[programs]
        if programs.size <= _DENSE:
            here = np.append(offload, delta)
            if np.any(np.abs(here - self._origin) > _NEARBY * here):
                self._origin, self._columns = here, {}
            for program in set(programs.tolist()) - self._columns.keys():
                self._columns[program] = response(1.0 * (programs == program))
            matrix = np.column_stack([self._columns[j][programs] for j in programs.tolist()]) + np.diag(
                diagonal
            )
            step[programs] = np.linalg.lstsq(matrix / game.floor, pull[programs] / game.floor, rcond=1e-14)[0]
            return step
        from scipy.sparse.linalg import LinearOperator, gmres

        scale = diagonal + np.abs(response(np.ones(programs.size))[programs]) / programs.size
        operator = LinearOperator(
            (diagonal.size,) * 2, lambda x: (diagonal * x + response(x)[programs]) / scale, dtype=float
        )
        step[programs] = gmres(operator, pull[programs] / scale, rtol=1e-4, restart=_DENSE, maxiter=1)[0]
        return step


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], target: Floats, weight: Floats, diagonal: Floats
) -> Floats:
    """Solves apply(x) = target by conjugate gradients, with `diagonal` as the preconditioner. The linear map
    `apply` must be symmetric and positive definite once its rows are multiplied by `weight`."""
    solution, residual = np.zeros(target.size), target
    direction = residual / diagonal
    first = size = float(weight * residual @ direction)
    for _ in range(min(2 * int(np.count_nonzero(weight)), 200)):
        image = apply(direction)
        curvature = float(weight * direction @ image)
        if size <= 1e-12 * first or curvature <= 0:
            break
        solution, residual = solution + size / curvature * direction, residual - size / curvature * image
        previous, size = size, float(weight * residual @ (residual / diagonal))
        direction = residual / diagonal + size / previous * direction
    return solution
