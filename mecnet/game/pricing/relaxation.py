"""Upper bounds on the profit. Tolls, which are fixed charges per cycle and per task, replace congestion, so
that each program can be optimised on its own.

Congestion costs the station δ times the cycles it serves. In a Poisson stream that is a convex function of
one load, ρ. Under expected-m it contains the product of two sums, the offloaded tasks S and cycles V. That
product is P² - D², where P = (S + V)/2 is called the load and D = (S - V)/2 the tilt. Replacing the convex
part by any tangent can only raise the profit, and what remains is a knapsack. The caller branches on the
tilt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mecnet.arrays import Bools, Floats
from mecnet.game.beliefs import Game
from mecnet.game.numeric import between, crossing, ratio
from mecnet.game.pricing.knapsack import fractional
from mecnet.game.priors import Point
from mecnet.game.theory import chains
from mecnet.game.theory.queues import Totals

Seller = Callable[[float, float], Point]
"""Maps a charge for congestion per cycle and one per task to the point on each program's demand curve that
then earns the station most."""


class CrowdingCost:
    """The station's cost of congestion under expected-m, which is `curvature` × (load² - tilt²). The load is
    half the sum of the offloaded tasks and work, and the tilt half their difference. Work is counted in units
    of a typical task's workload."""

    def __init__(self, game: Game, tasks: float, typical: float) -> None:
        self._floor, self._typical = game.floor, typical
        self._slope = game.floor * game.queue.others / game.market.speedup.capacity
        self.curvature = tasks * self._slope * typical
        self.tilts = (-float(game.queue.cycles.sum()) / typical / 2, 0.5) if self.curvature else ()

    def load(self, totals: Totals) -> float:
        return (totals.offload + totals.work / self._typical) / 2

    def tilt(self, totals: Totals) -> float:
        return totals.offload - self.load(totals)

    def tolls(self, load: float, tilt: float) -> tuple[float, float]:
        return self._floor + self._slope * (load + tilt), self._slope * self._typical * (load - tilt)

    def cost(self, load: float) -> float:
        return self.curvature * load**2

    def marginal(self, load: float) -> float:
        return 2 * self.curvature * load

    def load_at(self, marginal: float) -> float:
        return marginal / (2 * self.curvature)

    def towards(self, load: float, target: float) -> float:
        return target


class QueueingCost:
    """The station's cost of congestion in a Poisson stream under processor sharing. It is proportional to the
    mean number of tasks at the CPU, and depends only on the load."""

    curvature = 0.0
    tilts = ()

    def __init__(self, game: Game, duration: float) -> None:
        self._floor, self._speedup = game.floor, game.market.speedup
        self._time = duration * self._speedup.capacity
        self.load = game.queue.load

    def tilt(self, totals: Totals) -> float:
        return 0.0

    def _slope(self, load: float) -> float:
        return chains.marginal_congestion(self._speedup, self._speedup.capacity * load)

    def tolls(self, load: float, tilt: float) -> tuple[float, float]:
        return self._floor * self._slope(load), 0.0

    def cost(self, load: float) -> float:
        return (
            self._time * load * (1 + chains.poisson(self._speedup, self._speedup.capacity * load).congestion)
        )

    def marginal(self, load: float) -> float:
        return self._time * self._slope(load)

    def load_at(self, marginal: float) -> float:
        if self._speedup.linear:
            return 1 - math.sqrt(self._time / max(marginal, self._time))
        return crossing(lambda load: 1 - marginal / self.marginal(load), 0, 1 - 1e-12, 1e-14)[0]

    def towards(self, load: float, target: float) -> float:
        """Returns a step from `load` towards a higher `target` that stops well short of overload."""
        return min(target, (1 + load) / 2, 1 - 1e-12)


class Answer(NamedTuple):
    """The station's best fractional cache and offloading when congestion is replaced by fixed charges (tolls)
    per cycle and per task. The tolls are the marginal costs of congestion at the load `assumed`, and `load`
    is the load that this choice really causes."""

    assumed: float
    taken: Floats
    """How much of each program is cached, from 0 to 1."""
    point: Point
    worth: Floats
    totals: Totals
    load: float
    gross: float
    """The profit before the cost of congestion at `load` is subtracted."""


@dataclass(frozen=True)
class Relaxed:
    """The optimum of the relaxed problem, with the upper `bound` on the profit that it proves. The bound
    holds for one tilt, which is (offloaded tasks - offloaded work)/2, with work counted in typical tasks.

    The load of the station's best choice jumps as the charge for congestion changes, so the optimum is a
    weighted mean of two choices. `heavy` has the higher load and the weight `weight`, and `light` has the
    rest of the weight.
    """

    bound: float
    outward: float
    """An upper bound on the profit that also holds for every tilt, (offloaded tasks - offloaded work)/2,
    further from 0 than this solution's. It is infinite if none was found."""
    light: Answer
    heavy: Answer
    weight: float
    latest: Answer

    def mix(self, light: float, heavy: float) -> float:
        return light + self.weight * (heavy - light)

    @cached_property
    def taken(self) -> Floats:
        return between(self.light.taken, self.heavy.taken, self.weight)

    @cached_property
    def offload(self) -> Floats:
        """Each program's offloading probability, averaged over the two solutions `light` and `heavy` by how
        much of the program each caches."""
        weight = ratio(self.weight * self.heavy.taken, self.taken, self.weight)
        return between(self.light.point.offload, self.heavy.point.offload, weight)


class Relaxation:
    """The station's problem, relaxed so that programs can be cached in part. The `forced` programs are
    cached, and the `free` ones may be."""

    def __init__(
        self,
        game: Game,
        congestion: CrowdingCost | QueueingCost,
        sell: Seller,
        forced: Bools,
        free: Bools,
        room: float,
    ) -> None:
        self._game, self._congestion, self._sell = game, congestion, sell
        self._forced, self._free, self._room = forced, free, room
        self._tasks = game.queue.tasks(Totals(0.0, 0.0, 0.0))

    def _answer(self, assumed: float, tilt: float) -> Answer:
        tolls = self._congestion.tolls(assumed, tilt)
        point = self._sell(*tolls)
        worth = self._game.worth(point, *tolls, self._tasks)
        taken = self._forced + fractional(worth * self._free, self._game.market.size, self._room)
        return self._taking(taken, assumed, point, worth)

    def _taking(self, taken: Floats, assumed: float, point: Point, worth: Floats) -> Answer:
        totals = self._game.queue.totals(Point(point.offload * taken, point.work * taken, point.threshold))
        load = self._congestion.load(totals)
        gross = float(worth @ taken) + self._congestion.marginal(assumed) * load
        return Answer(assumed, taken, point, worth, totals, load, gross)

    def _value(self, gross: float, load: float, tilt: float, tangent: float | None = None) -> float:
        """Returns the relaxed profit: the `gross` profit minus the cost of congestion at this load and tilt.
        Under expected-m, those are half the sum and half the difference of the offloaded tasks and work.

        The cost's convex part is replaced by its tangent at the load `tangent`. By default that is `load`,
        raised to |tilt| if it is lower: no real plan has a load below |tilt|, and a tangent there would make
        a charge for congestion negative.
        """
        congestion = self._congestion
        at = max(load, abs(tilt)) if tangent is None else tangent
        cost = congestion.cost(at) + (congestion.marginal(at) * (load - at) if load != at else 0.0)
        return gross - cost - congestion.curvature * tilt**2

    def rounded(self, relaxed: Relaxed, cached: Bools, tilt: float) -> float:
        """Returns the relaxed profit when the cache of whole programs, `cached`, replaces the fractional
        one."""
        latest = relaxed.latest
        answer = self._taking(cached.astype(float), latest.assumed, latest.point, latest.worth)
        return self._value(answer.gross, answer.load, tilt)

    def solve(self, tilt: float, guess: float, precision: Callable[[float], float]) -> Relaxed:
        """Solves the relaxation at one `tilt`, which is (offloaded tasks - offloaded work)/2. It searches
        from the load `guess` for the tangent to the cost of congestion that gives the lowest bound on the
        profit, and stops within `precision(bound)` of that bound."""
        congestion, least = self._congestion, abs(tilt)
        assumed, bound, outward = max(guess, least), math.inf, math.inf
        light: Answer | None = None
        heavy: Answer | None = None
        for step in range(80):
            answer = self._answer(assumed, tilt)
            value = self._value(answer.gross, answer.load, tilt, tangent=assumed)
            bound, outward = min(bound, value), value if assumed == least else outward
            light, heavy = (light, answer) if answer.load > assumed else (answer, heavy)
            relaxed = Relaxed(bound, outward, answer, answer, 0.0, answer)
            if bound - self._value(answer.gross, answer.load, tilt) <= precision(bound):
                break
            if light is None:
                assumed = congestion.towards(assumed, answer.load)
            elif heavy is None:
                assumed = max(answer.load, least)
            elif heavy.load <= light.load:
                assumed = answer.load
            else:
                spread = heavy.load - light.load
                even = congestion.load_at((heavy.gross - light.gross) / spread)
                load = min(max(min(max(even, heavy.assumed), light.assumed), light.load), heavy.load)
                relaxed = Relaxed(bound, outward, light, heavy, (load - light.load) / spread, answer)
                if bound - self._value(relaxed.mix(light.gross, heavy.gross), load, tilt) <= precision(bound):
                    break
                # The next load to assume alternates between the mixture's load, which is exact at a kink, and
                # the secant's root, which is better where the load changes smoothly.
                over, under = heavy.load - heavy.assumed, light.assumed - light.load
                secant = heavy.assumed + (light.assumed - heavy.assumed) * over / (over + under)
                assumed = secant if step % 2 else load
            if assumed == answer.assumed:
                break
        return relaxed
