"""The PettingZoo environment: each device is an agent, and those with a task at one instant decide
together."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import gymnasium
import numpy as np
from pettingzoo import ParallelEnv

from mecnet.engines.simpy.task import Task, each_task
from mecnet.envs.decisions import Bill, Decisions, DeviceProblem, OpenTask
from mecnet.envs.episodes import NOT_RUNNING, Series, check_render_mode
from mecnet.envs.tasks import Observation
from mecnet.errors import InputError, suggest
from mecnet.scenario.document import Overrides
from mecnet.scenario.examples import DEFAULT
from mecnet.scenario.loading import ScenarioSource, load

Infos = dict[str, dict[str, Any]]


def agent_name(device: int) -> str:
    return f"device_{device}"


class _Instants(Decisions):
    """An episode that pauses whenever tasks arise. `choices` has that instant's tasks, at most one for each
    agent.

    The engine reveals tasks one at a time, but all agents must see their tasks before any is decided. The
    episode therefore reads ahead in a second, identical copy of the traffic. The actions are then carried out
    in order, exactly as a policy's would be. At the episode's end, `choices` keeps its last value.
    """

    def __init__(self, series: Series, problem: DeviceProblem) -> None:
        super().__init__(series, problem)
        self.choices: dict[str, OpenTask] = {}
        blocks = () if series.setup.model.arrivals.closed else series.traffic().blocks()
        self._coming: Iterator[Task] = chain.from_iterable(map(each_task, blocks))
        next(self._coming, None)  # Skips the first task, at which the episode has already paused.
        self._gather()

    def _gather(self) -> None:
        if (first := self.choice) is None:
            return
        self.choices = {agent_name(first.task.device): first}
        instant = first.task.round, first.task.arrival
        while (task := next(self._coming, None)) and (task.round, task.arrival) == instant:
            if (agent := agent_name(task.device)) in self.choices:
                break
            self.choices[agent] = self.preview(task)

    def _step(self, action: Sequence[int]) -> Bill:
        bill = super()._step(action)
        self._gather()
        return bill


class ParallelOffloading(ParallelEnv):  # type: ignore[misc]
    """The PettingZoo environment that `parallel_env` makes, in which each device is an agent. If the first
    `reset` has no seed, it draws one, from the generator `np_random` if that attribute is set."""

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
        self.np_random: np.random.Generator | None = None
        self._episode: _Instants | None = None

    @property
    def _choices(self) -> dict[str, OpenTask]:
        return self._episode.choices if self._episode else {}

    def observation_space(self, agent: str) -> gymnasium.spaces.Box:
        return self._spaces[agent][0]

    def action_space(self, agent: str) -> gymnasium.spaces.Discrete:
        return self._spaces[agent][1]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        """Begins an episode. With a `seed`, it is that seed's first replication; without, it is the
        replication after the previous episode's."""
        which = self.series.advance(seed, self.np_random)
        self.agents, self._episode = list(self.possible_agents), _Instants(self.series, self._problem)
        return self._observations(), {agent: info | which for agent, info in self._infos().items()}

    def step(
        self, actions: Mapping[str, object]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Carries out the agents' actions, and runs on to the next instant at which tasks arise. Only agents
        that have a task need an action, and the others' actions are ignored."""
        if (episode := self._episode) is None or not self.agents:
            raise gymnasium.error.ResetNeeded(NOT_RUNNING)
        if unknown := [agent for agent in actions if agent not in self._spaces]:
            mend = suggest(str(unknown[0]), self._spaces)
            raise InputError(f"actions: there is no agent {unknown[0]!r}; {mend}")
        if missing := [agent for agent in self._choices if agent not in actions]:
            raise InputError(f"actions: {missing[0]} has a task, and needs an action")
        bill = episode.step([self.coder.checked(actions[agent]) for agent in self._choices])
        agents = self.possible_agents
        rewards = dict.fromkeys(agents, 0.0) | {agents[device]: -cost for device, cost in bill.owed.items()}
        if episode.over:
            self.agents = []
        terminated, truncated = dict.fromkeys(agents, False), dict.fromkeys(agents, episode.over)
        return self._observations(), rewards, terminated, truncated, self._infos()

    def state(self) -> Observation:
        """Returns all agents' observations, a row for each. The row of an agent without a task is zeros."""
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
        """Returns each agent's action under the scenario's `game.policy`: by default, the game's
        equilibrium."""
        return {agent: self._problem.baseline(self._choices.get(agent)) for agent in self.agents}


def parallel_env(
    scenario: ScenarioSource = DEFAULT,
    overrides: Overrides | None = None,
    *,
    drop_penalty: float | None = None,
    energy_weight: float | None = None,
    render_mode: None = None,
) -> ParallelOffloading:
    """Makes a PettingZoo environment whose agents are the devices, named `device_0`, `device_1` and so on.

    Each agent's observations and actions are those of `Offloading`. A step is an instant at which tasks
    arise, and an agent's rewards add up to minus the costs of its own tasks.

    Args:
        scenario, overrides, drop_penalty, energy_weight, render_mode: As in `Offloading`.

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
    check_render_mode(render_mode)
    return ParallelOffloading(DeviceProblem(load(scenario, overrides), drop_penalty, energy_weight))
