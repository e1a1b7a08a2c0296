"""Encodes a station's state as an agent's observation, and decodes its actions into prices and a cache."""

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mecnet.envs.tasks import LIMIT, Observation, observation_of
from mecnet.errors import InputError
from mecnet.game.demand import Demand
from mecnet.game.pricing.knapsack import fill
from mecnet.game.theory.delays import predict
from mecnet.model.setup import Setup
from mecnet.model.views import StationView

_OF_STATION = ("elapsed", "cpu", "load")
_OF_PROGRAM = ("held", "price", "requests", "misses", "rate")
# Sets the highest price that an action can name: the price at which this share of a program's tasks would
# still offload if the station added no delay.
_LAST_BUYERS = 0.001


class StationCoder:
    """Turns a `StationView` into an agent's observation, and the agent's action into prices. Values are
    divided by typical values from the scenario, such as its CPU frequency and its rate of tasks.

    `ceilings` has the highest price that an action can name for each program. `plan` maps each program that
    the game's plan caches to its price.
    """

    def __init__(self, setup: Setup, station: int, period: float) -> None:
        scenario, market, self._plan = setup.scenario, setup.markets[station], setup.plans[station]
        self.station, self.programs = scenario.layout.names[station], scenario.catalogue.names
        self.stations = scenario.layout.names
        self.period, self._duration = period, scenario.duration
        self._cpu, self._devices = market.cpu, market.devices
        tasks = predict(market, self._plan.offload).tasks
        self._rate = float(tasks / scenario.duration) or 1 / period
        highest = Demand(market.priors).at(np.full(len(self.programs), _LAST_BUYERS)).threshold
        self.ceilings = np.fmax(np.maximum(highest, 1 / market.cpu), self._plan.price)
        self.features = (
            *_OF_STATION,
            *(f"{program}.{name}" for program in self.programs for name in _OF_PROGRAM),
        )
        self.plan = {self.programs[j]: float(self._plan.price[j]) for j in np.flatnonzero(self._plan.cached)}
        self._planned = self.planned()

    def spaces(self) -> tuple[spaces.Box, spaces.Box]:
        """Returns the spaces of observations and of actions."""
        return spaces.Box(0.0, LIMIT, (len(self.features),)), spaces.Box(-1.0, 1.0, (2 * len(self.programs),))

    def observe(self, station: StationView) -> Observation:
        if tuple(station.programs) != self.programs:
            raise InputError(
                f"the agent's environment has the programs {', '.join(self.programs)}; "
                "run it on a scenario with the same ones, in the same order"
            )
        values = [station.time / self._duration, station.cpu / self._cpu, station.load / self._devices]
        tasks = self._rate * self.period
        for program, ceiling in zip(station.programs.values(), self.ceilings.tolist(), strict=True):
            held, price = program.price is not None, (program.price or 0.0) / ceiling
            values += held, price, program.requests / tasks, program.misses / tasks, program.rate / self._rate
        return observation_of(values)

    def answer(self, action: object, station: StationView, *, as_planned: bool) -> dict[str, float] | None:
        """Turns an action into the prices of the programs to cache, by name.

        The action's first half has each program's price, scaled from -1 to 1, and its second half a score for
        caching each program. Programs that score above 0 are cached, highest score first, skipping any that
        does not fit.

        Returns None, which changes nothing, if the action is the one that `planned` gives and the station has
        run `as_planned` so far. The game's plan then stays in force, including its δ and its tie-breaking
        probabilities, which prices alone cannot express.
        """
        try:
            values = np.asarray(action, float).reshape(2, len(self.programs))
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if np.isnan(values).any():
            raise InputError(
                f"action: must be {2 * len(self.programs)} numbers from -1 to 1, a price for each program "
                f"and then a score for caching each, not {action!r:.200}"
            )
        if as_planned and np.array_equal(values.ravel(), self._planned):
            return None
        level, score = values.clip(-1, 1)
        order = np.argsort(-score, kind="stable")[: np.count_nonzero(score > 0)]
        sizes = np.array([program.size for program in station.programs.values()])
        held = fill(np.zeros(len(score), bool), order, sizes, station.storage * (1 + 1e-13))
        prices = (level + 1) / 2 * self.ceilings
        return {self.programs[j]: float(prices[j]) for j in np.flatnonzero(held)}

    def planned(self) -> NDArray[np.float32]:
        """Returns the action that encodes the game's plan. Prices are rounded down to float32: where many
        tasks have a θ exactly at the threshold, rounding up would stop them all from offloading."""
        level = 2 * np.nan_to_num(self._plan.price) / self.ceilings - 1
        below = np.maximum(np.nextafter(level.astype(np.float32), np.float32(-1)), -1)
        return np.concatenate([below, np.where(self._plan.cached, 1, -1)]).astype(np.float32)
