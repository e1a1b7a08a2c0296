"""PettingZoo's front: each device is an agent, and those with a task at one instant decide at once."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import gymnasium
import numpy as np
from pettingzoo import ParallelEnv

from mecnet.engines.simpy.task import Task, each_task
from mecnet.envs.decisions import Choice, Decisions, DeviceProblem
from mecnet.envs.episodes import NOT_RUNNING
from mecnet.envs.tasks import Observation
from mecnet.errors import InputError, suggest
from mecnet.scenario.document import Overrides
from mecnet.scenario.examples import DEFAULT
from mecnet.scenario.loading import ScenarioSource, load

Infos = dict[str, dict[str, Any]]


def agent_name(device: int) -> str:
    return f"device_{device}"


class ParallelOffloading(ParallelEnv):  # type: ignore[misc]
    """What `parallel_env` returns.

    The tasks of an instant are shown before any is decided, from a second copy of the traffic. The actions
    are then carried out in order, exactly as a policy's would be.
    """

    metadata = {"name": "mecnet_offloading_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(self, problem: DeviceProblem) -> None:
        self._problem, self.coder, self.series = problem, problem.coder, problem.series
        self.solution = self.series.solution
        self.places, self.features = self.coder.places, self.coder.features
        self.time_unit = self.coder.time_unit
        self.possible_agents = list(map(agent_name, range(len(problem.series.scenario.layout.home))))
        self.agents: list[str] = []
        self._spaces = {agent: self.coder.spaces() for agent in self.possible_agents}
        one = self.coder.spaces()[0]
        self.state_space = gymnasium.spaces.Box(
            *(np.tile(end, (len(self._spaces), 1)) for end in (one.low, one.high))
        )
        self._episode: Decisions | None = None
        self._choices: dict[str, Choice] = {}
        self._coming: Iterator[Task] = iter(())

    def observation_space(self, agent: str) -> gymnasium.spaces.Box:
        return self._spaces[agent][0]

    def action_space(self, agent: str) -> gymnasium.spaces.Discrete:
        return self._spaces[agent][1]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        """Begins the first replication of `seed`, or else the next replication."""
        series = self.series
        which = series.advance(seed)
        self.agents, self._choices = list(self.possible_agents), {}
        self._episode = Decisions(self._problem, series)
        if series.scenario.process != "closed":
            self._coming = chain.from_iterable(map(each_task, series.traffic().blocks()))
            next(self._coming, None)  # It is always one past the task that the episode has stopped at.
        self._gather(self._episode)
        return self._observations(), {agent: info | which for agent, info in self._infos().items()}

    def _gather(self, episode: Decisions) -> None:
        """The tasks of this instant, up to any device's second. At the end, the last ones stay."""
        if (first := episode.choice) is None:
            return
        self._choices = {agent_name(first.task.device): first}
        instant = first.task.round, first.task.arrival
        while (task := next(self._coming, None)) and (task.round, task.arrival) == instant:
            if (agent := agent_name(task.device)) in self._choices:
                break
            self._choices[agent] = episode.preview(task)

    def step(
        self, actions: Mapping[str, object]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Only the agents that have a task need an action, and the others' are ignored."""
        if (episode := self._episode) is None:
            raise gymnasium.error.ResetNeeded(NOT_RUNNING)
        if unknown := [agent for agent in actions if agent not in self._spaces]:
            mend = suggest(str(unknown[0]), self._spaces)
            raise InputError(f"actions: there is no agent {unknown[0]!r}; {mend}")
        if missing := [agent for agent in self._choices if agent not in actions]:
            raise InputError(f"actions: {missing[0]} has a task, and needs an action")
        for place in [self.coder.checked(actions[agent]) for agent in self._choices]:
            episode.act(place)
        agents = self.possible_agents
        rewards = dict.fromkeys(agents, 0.0) | {agents[own]: -cost for own, cost in episode.owed.items()}
        episode.owed.clear()
        episode.ended.clear()
        self._gather(episode)
        if episode.over:
            self._episode, self.agents = None, []
        terminated, truncated = dict.fromkeys(agents, False), dict.fromkeys(agents, episode.over)
        return self._observations(), rewards, terminated, truncated, self._infos()

    def state(self) -> Observation:
        """Every agent's observation, a row for each."""
        state = np.zeros(self.state_space.shape, np.float32)
        for choice in self._choices.values():
            state[choice.task.device] = self.coder.observe(choice.view, choice.actions)
        return state

    def _observations(self) -> dict[str, Observation]:
        return dict(zip(self.possible_agents, self.state(), strict=True))

    def _infos(self) -> Infos:
        return {
            agent: {
                "action_mask": self.coder.mask(
                    self._choices[agent].actions if agent in self._choices else []
                ),
                "has_task": agent in self._choices,
            }
            for agent in self.possible_agents
        }

    def baseline_action(self) -> dict[str, int]:
        """By agent, what the scenario's `game.policy` would do now: by default, the game's equilibrium."""
        return {agent: self._problem.baseline(self._choices.get(agent)) for agent in self.agents}


def parallel_env(
    scenario: ScenarioSource = DEFAULT,
    overrides: Overrides | None = None,
    *,
    drop_penalty: float = 0.0,
    energy_weight: float | None = None,
) -> ParallelOffloading:
    """A PettingZoo environment whose agents are the devices, `device_0` and on.

    Each agent's observations and actions are those of `Offloading`. A step is an instant at which tasks
    arise, and an agent's rewards add up to minus the costs of its own tasks.

    Args:
        scenario, overrides, drop_penalty, energy_weight: As in `Offloading`.

    >>> import mecnet.envs
    >>> env = mecnet.envs.parallel_env("paper", {"arrivals.rounds": 3})
    >>> observations, infos = env.reset(seed=1)
    >>> steps = 0
    >>> while env.agents:
    ...     observations, rewards, terminated, truncated, infos = env.step(env.baseline_action())
    ...     steps += 1
    >>> steps, len(rewards)
    (3, 100)
    """
    return ParallelOffloading(DeviceProblem(load(scenario, overrides), drop_penalty, energy_weight))
