"""Stage II: the devices' equilibrium at given prices (the paper's Theorem 1, under any belief)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game, Outcome
from mecnet.game.numeric import between, crossing
from mecnet.game.ties import in_stations_favour

_NEWTON_STEPS = 200


def equilibrium(game: Game, cached: Bools, price: Floats, start: Floats | None = None) -> Outcome:
    """Each task offloads if θ ≥ δ + π, and δ is what those decisions lead devices to believe.

    Ties go the station's way. `start` is a guess at the offloading probabilities.
    """
    price = np.where(cached, price, 0.0)

    def respond(delta: Floats) -> Floats:
        # A price set as an atom less δ must find that atom again, whatever the rounding.
        return game.demand.share((delta + price) * (1 - 1e-15)) * cached

    if not game.common:
        offload, settled = _descend(game, cached, price, respond, start)
        return replace(in_stations_favour(game, game.outcome(cached, offload, price)), settled=settled)
    offload = settle(
        lambda slowdown: respond(game.floor * (1 + game.scale * (slowdown - 1))),
        lambda offload: 1 + game.contention(game.queue.totals(game.demand.at(offload))),
        1e-14,
    )
    return in_stations_favour(game, game.outcome(cached, offload, price))


def settle(respond: Callable[[float], Floats], cause: Callable[[Floats], float], tolerance: float) -> Floats:
    """The offloading probabilities that answer the level of congestion (1 or more) that they cause.

    Where the answer jumps across that level, as it does at an atom, it is a mixture of the two sides.
    """

    def surplus(level: float, offload: Floats) -> float:
        return level / cause(offload) - 1

    low, high = 1.0, 4.0
    while surplus(high, respond(high)) < 0:
        low, high = high, high * 4
    low, high = crossing(lambda level: surplus(level, respond(level)), low, high, tolerance)
    most, least = respond(low), respond(high)
    if np.all(most - least <= 100 * tolerance * most):
        return most
    _, weight = crossing(lambda weight: -surplus(high, between(least, most, weight)), 0, 1, tolerance)
    return between(least, most, weight)


def _descend(
    game: Game, cached: Bools, price: Floats, respond: Callable[[Floats], Floats], start: Floats | None
) -> tuple[Floats, bool]:
    """The equilibrium when each program has its own δ, and whether it was reached.

    Overlap is symmetric, so the equilibrium is the minimum of a convex potential. Newton's method finds it,
    with each demand curve replaced by its secant from the present point to the best response. Unlike a
    tangent, that secant is informative on atoms and in the gaps between them.
    """
    market, demand = game.market, game.demand
    crowding = game.floor * game.queue.others * game.scale
    offload = np.zeros(price.size) if start is None else start * cached

    def gain(offload: Floats) -> tuple[Floats, Floats]:
        """What the marginal task of each program gains per cycle by offloading, and δ."""
        point = demand.at(offload)
        delta = game.delta(point)
        return point.threshold - price - delta, delta

    def newton(offload: Floats, pull: Floats, distance: Floats, moving: Bools) -> Floats:
        shared = game.queue.overlap(offload)
        weight = market.popularity * shared.workload / game.scale * moving
        stiffness = np.divide(pull, distance, out=np.ones(pull.size), where=moving)
        diagonal = stiffness + crowding * market.popularity
        step = _conjugate_gradients(
            lambda step: (stiffness * step + crowding * shared.of(market.popularity * step)) * moving,
            pull * moving,
            weight,
            diagonal,
        )
        step = (offload + step).clip(0, 1) - offload
        if weight * pull @ step <= 0:
            step = pull * moving / diagonal

        def slope(length: float) -> float:
            return -float(weight * step @ gain((offload + length * step).clip(0, 1))[0])

        length = crossing(slope, 0, 1, 0.01)[1] if slope(1) > 0.1 * (weight * pull @ step) else 1.0
        willing = moving & (step * pull > 0)
        if length < 1e-3 and willing.any() and np.any(willing != moving):
            # A program is being pushed backwards into a gap between its atoms, which blocks all the others.
            return newton(offload, pull, distance, willing)
        return (offload + length * step).clip(0, 1)

    for _ in range(_NEWTON_STEPS):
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
            return np.where(moving | (content & ~arrived & (game.queue.others > 0)), offload, response), True
        offload = newton(offload, pull, distance, moving)
    # Where θ depends on the workload, the overlap shifts with each step and the last digits come slowly.
    return offload, bool(np.all((np.abs(pull) <= 1e-5 * wanted)[moving]))


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], target: Floats, weight: Floats, diagonal: Floats
) -> Floats:
    """Solves apply(x) = target, for a map that is symmetric and positive once its rows are weighted."""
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
