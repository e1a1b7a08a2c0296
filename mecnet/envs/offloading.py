"""`mecnet/Offloading-v0`: one agent decides where every task runs."""

from typing import Any

import gymnasium

from mecnet.envs.decisions import Decisions, DeviceProblem
from mecnet.envs.episodes import NOT_RUNNING, check_render_mode
from mecnet.envs.tasks import Mask, Observation
from mecnet.model.views import TaskView
from mecnet.scenario.document import Overrides
from mecnet.scenario.examples import DEFAULT
from mecnet.scenario.loading import ScenarioSource, load


class Offloading(gymnasium.Env):  # type: ignore[misc]
    """A Gymnasium environment in which one agent decides where each task runs. A step is one task, and an
    episode is one replication, whose rewards add up to minus its tasks' costs.

    `scenario` and `overrides` are as in `mecnet.load`. A task costs its delay and its payment, in seconds,
    plus `energy_weight` for each joule, plus `drop_penalty` if it is dropped. By default the weight is the
    scenario's, and the penalty is so high that no way of finishing the task would have cost more.

    `places` names the actions and `features` the observation's entries, whose times are multiples of
    `time_unit` seconds. `solution` is the scenario's plan, as from `mecnet.solve`, and `task` is the
    `TaskView` of the task to decide. `render_mode` must be None, since nothing is drawn.

    >>> import gymnasium, mecnet.envs
    >>> env = gymnasium.make("mecnet/Offloading-v0", scenario="paper", overrides={"arrivals.rounds": 5})
    >>> env.unwrapped.places
    ('local', 'station')
    >>> observation, info = env.reset(seed=1)
    >>> observation, reward, terminated, truncated, info = env.step(0)
    >>> reward == -info["ended"][0][1] < 0
    True
    """

    def __init__(
        self,
        scenario: ScenarioSource = DEFAULT,
        overrides: Overrides | None = None,
        *,
        drop_penalty: float | None = None,
        energy_weight: float | None = None,
        render_mode: None = None,
    ) -> None:
        check_render_mode(render_mode)
        self._problem = DeviceProblem(load(scenario, overrides), drop_penalty, energy_weight)
        self.coder, self.series = self._problem.coder, self._problem.series
        self.solution = self.series.solution
        self.places, self.features = self.coder.places, self.coder.features
        self.time_unit = self.coder.time_unit
        self.observation_space, self.action_space = self.coder.spaces()
        self.task: TaskView | None = None
        self._actions: list[int] = []
        self._episode: Decisions | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begins an episode. With a `seed`, it is that seed's first replication; without, it is the
        replication after the previous episode's."""
        super().reset(seed=seed)
        which = self.series.advance(seed, self.np_random)
        self._episode, self.task, self._actions = Decisions(self.series, self._problem), None, []
        return self._observe(self._episode), {"action_mask": self.action_masks(), **which}

    def step(self, action: object) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Sends the current task to the chosen place, and runs on to the next task. If the action is masked,
        the task runs locally."""
        if (episode := self._episode) is None:
            raise gymnasium.error.ResetNeeded(NOT_RUNNING)
        place = self.coder.checked(action)
        bill = episode.step((place,) if episode.choice else ())
        reward, ended = 0.0 - sum(bill.owed.values()), tuple(bill.ended)
        if episode.over:
            self._episode = None
        observation = self._observe(episode)
        return observation, reward, False, episode.over, {"action_mask": self.action_masks(), "ended": ended}

    def _observe(self, episode: Decisions) -> Observation:
        """Returns the observation of the task to decide. At the episode's end it repeats the last task's
        observation, which gives the learner a typical state from which to estimate the value of the truncated
        future."""
        if choice := episode.choice:
            self.task, self._actions = choice.view, choice.actions
        return self.coder.observe(self.task, self._actions)

    def action_masks(self) -> Mask:
        """Returns a mask with 1 for each action that is available to the current task, and 0 for the
        others."""
        return self.coder.mask(self._actions)

    def baseline_action(self) -> int:
        """Returns the action that the scenario's `game.policy` would take now: by default, the game's
        equilibrium."""
        return self._problem.baseline(self._episode.choice if self._episode else None)
