"""Finds a station's cache and prices by local search, for the beliefs to which branch and bound does not
apply.

The search follows the tolls, which say what each program's tasks cost the station at the margin. They show
which prices to move towards, and which changes of the cache to try first.
"""

import math
from collections.abc import Iterator

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game, Outcome, SearchResult, Tolls, best_of
from mecnet.game.equilibrium import settle
from mecnet.game.numeric import between, peak
from mecnet.game.pricing.knapsack import by_density, fill
from mecnet.game.pricing.one_price import one_price
from mecnet.game.priors import Point
from mecnet.progress import stage
from mecnet.ranking import highest_first

# Changes of single programs drop one of the _MARGIN least valuable cached programs, or add one of the _MARGIN
# most valuable others. The search ends when the _TRIALS most promising changes all fail.
_MARGIN = 8
_TRIALS = 16
# Up to this many programs, prices are also refined one program at a time, and smaller gains are pursued.
_POLISHED = 12


def best_prices(game: Game, cached: Bools, *, uniform: bool, beat: float = -math.inf) -> Outcome:
    """Returns the best prices found for a cache. Work that could not bring the profit above `beat` is
    skipped."""
    outcome = _ascend(game, cached, beat)
    if game.multimodal and cached.sum() <= _POLISHED:
        outcome = _polish(game, outcome)
    if not uniform:
        return outcome
    # A uniform price earns no more than a price for each program.
    return one_price(game, outcome, beat) if outcome.profit > beat else game.idle(cached)


def search(game: Game, *, uniform: bool, budget: int) -> SearchResult:
    """Prices one promising cache after another, until none is better or `budget` of them have been priced."""
    best = game.idle()
    seen = {best.cached.tobytes()}

    def improves(cached: Bools) -> bool:
        nonlocal best
        if cached.tobytes() in seen or len(seen) > budget:
            return False
        seen.add(cached.tobytes())
        trying.reach(len(seen) - 2)
        outcome = best_prices(game, cached, uniform=uniform, beat=best.profit)
        # With many programs, tiny gains could keep the search going for very long, so they do not count.
        enough = outcome.profit > best.profit * (1 + (1e-9 if cached.size <= _POLISHED else 1e-5))
        best = best_of(best, outcome)
        return enough

    with stage("Trying caches") as trying:
        while any(improves(cached) for cached in rivals(game, best, uniform=uniform)):
            pass
    return SearchResult(best, None, len(seen) - 1, len(seen) <= budget and best.settled)


def rivals(game: Game, outcome: Outcome, *, uniform: bool) -> Iterator[Bools]:
    """Yields caches that may earn more than the outcome's: first large moves towards the cache that would be
    best at the present marginal costs of congestion, then changes of single programs."""
    size, room, cached = game.market.size, game.market.room, outcome.cached
    point = game.demand.at(outcome.offload)
    tolls, tasks = game.tolls(point), game.queue.tasks(game.queue.totals(point))
    if uniform and outcome.offload.any():
        threshold = outcome.delta + outcome.price.max()
        offer = game.demand.at(np.where(cached, outcome.offload, game.demand.share(threshold)))
        offer = offer._replace(threshold=threshold)
    else:
        offer = _answer(game, tolls, point)
    worth = game.worth(offer, tolls.per_cycle, tolls.per_task, tasks)
    worth += tasks * tolls.rebate * game.queue.cycles * game.demand.saving(offer.offload)
    useful = (game.respond(game.floor, 0.0).work * game.queue.cycles > 0) & (size <= room)
    wanted = by_density(worth * useful, size)
    density = worth / (size + 1e-9 * size.max()) if room < size.sum() else worth
    ranked = np.argsort(-density, kind="stable")
    ranked = ranked[(useful | cached)[ranked]]

    target = fill(np.zeros_like(cached), wanted, size, room)
    joining, leaving = ranked[(target & ~cached)[ranked]], ranked[(cached & ~target)[ranked]][::-1]
    stride = max(joining.size, leaving.size)
    while stride:
        kept = cached.copy()
        kept[leaving[:stride]] = False
        yield fill(kept, joining[:stride], size, room)
        stride //= 2

    inside, outside = ranked[cached[ranked]], ranked[~cached[ranked]]
    changes: dict[bytes, Bools] = {}
    for dropped in (None, *inside[-_MARGIN:]):
        staying = inside[inside != dropped]
        kept = fill(np.zeros_like(cached), staying, size, room)
        trials = [kept, fill(kept, wanted[wanted != dropped], size, room)]
        for added in outside[:_MARGIN]:
            trials.append(fill(np.zeros_like(cached), np.append(added, staying), size, room))
        changes.update((trial.tobytes(), trial) for trial in trials)
    changes.pop(cached.tobytes(), None)
    yield from sorted(changes.values(), key=lambda trial: -float(worth @ trial))[:_TRIALS]


def _ascend(game: Game, cached: Bools, beat: float) -> Outcome:
    """Finds a price for each program, by repeated steps towards the prices that would be best at the present
    marginal costs of congestion."""
    best = game.idle(cached)
    if not game.queue.cycles[cached].any():
        return best
    for _ in range(30):
        step = _toward(game, best, _target(game, best))
        gain, best = step.profit - best.profit, step
        if gain <= 1e-8 * (best.profit + game.cost(cached)) or best.profit + 10 * gain < beat:
            break
    return game.without_losses(best)


def _answer(game: Game, tolls: Tolls, present: Point) -> Point:
    """Returns the offloading that earns the station most at these `tolls`, the marginal costs of congestion
    per cycle and per task.

    In a closed stream the station also gains `tolls.rebate` for each second that a device saves. That gain is
    deducted from the toll per cycle, taking the time saved by one more cycle to be the program's `present`
    threshold of θ.
    """
    answer = game.respond(tolls.per_cycle, tolls.per_task)
    if not tolls.rebate:
        return answer
    saved = np.where(present.offload > 0, present.threshold, answer.threshold)
    return game.respond(tolls.per_cycle - tolls.rebate * saved, tolls.per_task)


def _target(game: Game, outcome: Outcome) -> Floats:
    """Returns the offloading probabilities that the price search should step towards from `outcome`.

    The station's best response to the present tolls (the marginal costs of congestion) would overshoot, since
    the tolls rise with offloading. So the tolls' part due to congestion is multiplied by one common factor,
    chosen so that the best response causes the same mean toll as it assumed.
    """
    cached, cycles = outcome.cached, game.queue.cycles * outcome.cached
    trickle = 1e-3 * game.respond(game.floor, 0.0).offload * cached
    point = game.demand.at(outcome.offload if outcome.offload.any() else trickle)
    present = game.tolls(point)

    def level(tolls: Tolls) -> float:
        """Returns the mean marginal cost of a cycle to the station, divided by its value on an idle CPU."""
        if math.isinf(tolls.per_cycle[0]):
            return math.inf
        total = float(cycles @ tolls.per_cycle) + tolls.per_task * float(game.market.popularity @ cached)
        return max(total / float(cycles.sum()) / game.floor, 1.0)

    excess = level(game.tolls(point, rough=True)) - 1
    excess = excess if excess > 1e-7 else 0.0  # Less is the rounding of the tolls' finite differences.

    def respond(wanted: float) -> Floats:
        scale = (wanted - 1) / excess if excess else 1.0
        per_cycle = game.floor + scale * (present.per_cycle - game.floor)
        return (
            _answer(game, Tolls(per_cycle, scale * present.per_task, present.rebate), point).offload * cached
        )

    if not excess:
        return respond(1.0)
    tolerance = 1e-5 if game.common or game.mutual else 3e-3
    return settle(respond, lambda offload: level(game.tolls(game.demand.at(offload), rough=True)), tolerance)


def _toward(game: Game, outcome: Outcome, target: Floats) -> Outcome:
    def along(length: float) -> Outcome:
        return game.outcome(outcome.cached, between(outcome.offload, target, length))

    return along(peak(lambda length: along(length).profit, [0, 0.5, 1], 1e-3))


def _polish(game: Game, best: Outcome) -> Outcome:
    """Improves an outcome by searching over one program's offloaded share at a time. Where revenue is not
    concave in that share, following the marginal cost of congestion can miss the optimum.

    The order of the programs decides which peak is found, so it does not follow their order in the file.
    """
    most = game.respond(game.floor, 0.0).offload
    order = highest_first(game.market.workload, game.market.precedence)
    for _ in range(6):
        before = best.profit
        for program in order[(best.cached & (most > 0))[order]]:
            best = _move(game, best, int(program), float(most[program]))
        if best.profit - before <= 1e-6 * (best.profit + game.cost(best.cached)):
            break
    return best


def _move(game: Game, outcome: Outcome, program: int, most: float) -> Outcome:
    def at(share: float) -> Outcome:
        offload = outcome.offload.copy()
        offload[program] = share
        return game.outcome(outcome.cached, offload)

    present = float(outcome.offload[program])
    shares = np.minimum(np.append(present * np.array([0.7, 1, 1.4]), np.linspace(0, most, 4)), 1)
    # Revenue peaks at the shares where all the tasks of an atom of θ have just offloaded.
    rows = np.repeat(shares[:, None], outcome.offload.size, axis=1)
    thresholds = game.demand.at(rows).threshold
    edges = [game.demand.share(thresholds, tie)[:, program] for tie in (0.0, 1.0)]
    grid = np.unique(np.concatenate(edges))
    if grid.size < 2:
        return outcome
    grid = np.union1d(grid, grid[:-1] + np.diff(grid) * np.array([[0.4], [0.8]]))
    moved = at(peak(lambda share: at(share).profit, grid.tolist(), 1e-3))
    return best_of(outcome, game.without_losses(moved))
