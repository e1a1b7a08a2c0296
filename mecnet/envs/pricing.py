"""`mecnet/Pricing-v0`: an agent sets one station's prices and cache, period by period."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from mecnet.envs.episodes import NOT_RUNNING, Episode, Series, check_render_mode
from mecnet.envs.stations import StationCoder
from mecnet.envs.tasks import Observation
from mecnet.errors import InputError, suggest
from mecnet.model.views import StationView
from mecnet.scenario.document import Overrides
from mecnet.scenario.loading import ScenarioSource, load


@dataclass
class _IdleController:
    """A controller that changes nothing. It runs the stations other than the agent's."""

    period: float
    opens = True

    def review(self, station: StationView) -> None:
        return None


class _Reviews(Episode):
    """An episode that pauses at each of one station's periodic reviews of its prices and cache. `view` is the
    station's state at the latest review."""

    def __init__(self, series: Series, station: int) -> None:
        super().__init__(series, station)
        self._scenario, self._number, self._control = series.scenario, station, self.world.controls[station]
        assert self._control.custom is not None
        self._custom, self._control.defers, self._profit = self._control.custom, True, 0.0
        self.as_planned, self._traced = True, series.setup.model.arrivals.traced
        self._next()

    def _lingers(self) -> bool:
        """Whether the episode must go on although no task is left: a program is still installing, or a stream
        other than a trace has not reached its duration. As in a run, stations may buy programs in that
        time."""
        timed = not self._traced and self.clock.peek() < self._scenario.duration
        return timed or any(station.installing for station in self.world.stations)

    def _next(self) -> None:
        self._control.undecided = None
        self.run(lambda: self._control.undecided, self._lingers)
        if self._control.undecided:
            self.view: StationView = self._control.undecided

    def _step(self, action: Mapping[str, float] | None) -> float:
        """Answers the station's pending review with `action`: the prices of the programs to cache, by name,
        or None to keep the plan. Returns the station's profit from then until the next review."""
        station, before = self.world.stations[self._number], self._profit
        self.as_planned = action is None
        if action is not None:
            self._control.charge(self._custom.prices(self.clock.now, action))
        elif not self.clock.now:
            self._control.open_as_planned()
        self._next()
        self._profit = station.revenue - self.world.journal.acquisitions[self._number]
        return self._profit - before


class Pricing(gymnasium.Env):  # type: ignore[misc]
    """A Gymnasium environment in which an agent sets one station's prices and cache. A step is one
    `controller.period`, and an episode is one replication, whose rewards add up to the station's profit.

    `scenario` and `overrides` are as in `mecnet.load`. Where there are several stations, `station` names the
    agent's, and the others keep the game's plans.

    An action is a price for each of the `programs`, from -1 (free) to 1 (its entry in `ceilings`), followed
    by a score for each, from -1 to 1. Programs that score above 0 are cached, highest first, if they fit.
    `features` names the observation's entries, and `solution` is the scenario's plan, as from `mecnet.solve`.
    `render_mode` must be None, since nothing is drawn.

    >>> import gymnasium, mecnet.envs
    >>> env = gymnasium.make("mecnet/Pricing-v0", scenario="shift")
    >>> env.unwrapped.programs
    ('maps', 'speech', 'replays', 'tickets')
    >>> observation, info = env.reset(seed=1)
    >>> observation, reward, terminated, truncated, info = env.step([0, 0, 0, 0, 1, -1, 0.5, -1])
    >>> list(info["prices"])
    ['maps', 'replays']
    """

    def __init__(
        self,
        scenario: ScenarioSource = "shift",
        overrides: Overrides | None = None,
        *,
        station: str | None = None,
        render_mode: None = None,
    ) -> None:
        check_render_mode(render_mode)
        loaded = load(scenario, overrides)
        label, settings, names = loaded.document.label, loaded.settings.controller, loaded.layout.names
        if loaded.process == "rounds":
            raise InputError(
                f"{label}: Pricing needs a stream, since rounds share no clock; set arrivals.process"
            )
        if not (settings and settings.period):
            raise InputError(
                f"{label}: controller.period: missing; it is the length of a step, as in "
                "overrides={'controller.period': '30 s'}"
            )
        if station is None and len(names) > 1:
            raise InputError(f"station: name the one that the agent runs; {suggest('', names)}")
        name = names[0] if station is None else station
        if name not in names:
            raise InputError(f"station: there is no {station!r}; {suggest(str(station), names)}")
        self.series = Series(loaded, controller=_IdleController(settings.period))
        self._station = names.index(name)
        if not self.series.setup.controls(self._station):
            raise InputError(f"station: '{name}' has no devices, or no way to get programs")
        self.coder = StationCoder(self.series.setup, self._station, settings.period)
        self.programs = self.coder.programs
        self.ceilings = self.coder.ceilings
        self.features = self.coder.features
        self.solution = self.series.solution
        self.observation_space, self.action_space = self.coder.spaces()
        self._episode: _Reviews | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begins an episode, with nothing cached at the station. With a `seed`, it is that seed's first
        replication; without, it is the replication after the previous episode's."""
        super().reset(seed=seed)
        which = self.series.advance(seed, self.np_random)
        self._episode = _Reviews(self.series, self._station)
        return self.coder.observe(self._episode.view), which

    def step(self, action: object) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Sets the prices and the cache, and runs on to the next review. At the episode's end, the last
        observation is repeated."""
        if (episode := self._episode) is None:
            raise gymnasium.error.ResetNeeded(NOT_RUNNING)
        answer = self.coder.answer(action, episode.view, as_planned=episode.as_planned)
        profit, prices = episode.step(copy(answer)), dict(self.coder.plan) if answer is None else answer
        if episode.over:
            self._episode = None
        return self.coder.observe(episode.view), profit, False, episode.over, {"prices": prices}

    def baseline_action(self) -> NDArray[np.float32]:
        """Returns the action that keeps the cache and the prices of the game's plan."""
        return self.coder.planned()
