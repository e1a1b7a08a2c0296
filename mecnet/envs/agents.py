"""Scores a trained agent against the game's solution, or wraps it as a policy or a controller for a run."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any, TypedDict

import gymnasium
import numpy as np

from mecnet.analysis.measure.estimates import Estimate
from mecnet.analysis.measure.paired import Units, paired_difference
from mecnet.envs.offloading import Offloading
from mecnet.envs.parallel import ParallelOffloading, agent_name
from mecnet.envs.pricing import Pricing
from mecnet.envs.stations import StationCoder
from mecnet.envs.tasks import Mask, Observation, TaskCoder
from mecnet.errors import InputError
from mecnet.model.hooks import signature_of
from mecnet.model.views import Controller, Policy, StationView, TaskView


class _Actor:
    """Calls an agent, which is a function of the observation or a model with Stable-Baselines3's
    `predict`."""

    def __init__(self, agent: Any) -> None:
        self._predicts = callable(getattr(agent, "predict", None))
        if isinstance(agent, type) or not (self._predicts or callable(agent)):
            raise InputError(
                f"agent: must be a function of the observation, or have a method 'predict', not {agent!r:.60}"
            )
        normaliser = getattr(agent, "get_vec_normalize_env", lambda: None)()
        if getattr(normaliser, "norm_obs", False):
            raise InputError(
                "agent: it learned through VecNormalize, and would misread plain observations. Pass "
                "lambda seen: model.predict(normaliser.normalize_obs(seen), deterministic=True)[0]"
            )
        # A Stable-Baselines3 model holds its environment and its logs, which cannot be copied. Its `policy`
        # network can be, so only that is kept.
        network: Any = getattr(agent, "policy", None)
        self._agent = network if self._predicts and hasattr(network, "predict") else agent
        signature = signature_of(self._agent.predict, follow_wrapped=True) if self._predicts else None
        takes = [*signature.parameters] if signature else []
        self._options = {"deterministic": True} if "deterministic" in takes else {}
        self._masks = "action_masks" in takes

    def __call__(self, observation: Observation, mask: Mask | None = None) -> object:
        if not self._predicts:
            return self._agent(observation)
        masks = {"action_masks": mask} if self._masks and mask is not None else {}
        answer = self._agent.predict(observation, **self._options, **masks)
        return answer[0] if isinstance(answer, tuple) else answer


class _Actors:
    """The trained agents that decide for the devices: either a single agent for all devices, or a dict of
    agents by device name."""

    def __init__(self, agent: Any) -> None:
        self._all = None if isinstance(agent, Mapping) else _Actor(agent)
        self._each = {name: _Actor(one) for name, one in agent.items()} if self._all is None else {}

    def of(self, name: str) -> _Actor:
        if (actor := self._all or self._each.get(name)) is None:
            raise InputError(f"agent: the dict has none for '{name}'")
        return actor


class AgentPolicy:
    """A policy that asks a trained agent where each task runs. `as_policy` makes it."""

    def __init__(self, actors: _Actors, coder: TaskCoder) -> None:
        self._actors, self._coder = actors, coder

    def decide(self, task: TaskView) -> bool | str:
        coder, actions = self._coder, self._coder.actions(task)
        actor = self._actors.of(agent_name(task.device))
        action = coder.checked(actor(coder.observe(task, actions), coder.mask(actions)))
        return task.options[actions.index(action)].name if action in actions else False


class AgentController:
    """A controller that asks a trained agent for one station's prices and cache. `as_controller` makes it."""

    opens = True

    def __init__(self, actor: _Actor, coder: StationCoder) -> None:
        self._actor, self._coder, self.period = actor, coder, coder.period
        self._as_planned = True

    def review(self, station: StationView) -> dict[str, float] | None:
        if station.name not in self._coder.stations:
            raise InputError(
                f"the agent runs the station '{self._coder.station}', and its environment has no "
                f"'{station.name}'; run it on a scenario with the same stations"
            )
        if station.name != self._coder.station:
            return None
        action = self._actor(self._coder.observe(station))
        answer = self._coder.answer(action, station, as_planned=self._as_planned)
        self._as_planned = answer is None
        return answer


def _inside(env: Any, *kinds: type) -> Any:
    """Returns the mecnet environment inside any wrappers. It refuses wrappers that change observations or
    actions."""
    inner: Any = getattr(env, "unwrapped", None)
    if not isinstance(inner, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"env: must be mecnet's {wanted}, not {env!r:.60}")
    layer, space = env, env.unwrapped.observation_space
    while layer is not inner:
        reshaped = isinstance(layer, gymnasium.Env) and layer.observation_space != space
        if reshaped or hasattr(type(layer), "observation") or hasattr(type(layer), "action"):
            raise InputError(
                f"env: {type(layer).__name__} changes what the agent sees or does. Make that change in "
                "the agent's own function, and pass env.unwrapped"
            )
        layer = getattr(layer, "env", inner)
    return inner


def as_policy(agent: Any, env: Any) -> Policy:
    """Wraps an agent of `Offloading` or `parallel_env` as a policy for `mecnet.run`, `sweep` or `compare`.

    `agent` is a function from an observation to an action, a model with `predict`, or a dict with one of
    these for each device's name. `env` is the environment that the agent learned in; observations are scaled
    as they were there.

    >>> import mecnet, mecnet.envs
    >>> scenario = mecnet.load("paper", {"arrivals.rounds": 5, "run.replications": 1})
    >>> stay = mecnet.envs.as_policy(lambda observation: 0, mecnet.envs.Offloading(scenario))
    >>> mecnet.run(scenario, policy=stay).summary["tasks"]["local"]
    500
    """
    inner = _inside(env, Offloading, ParallelOffloading)
    arrivals = inner.series.setup.model.arrivals
    if isinstance(inner, ParallelOffloading) and (arrivals.rounds or arrivals.aligned):
        warnings.warn(
            "A policy decides an instant's tasks in turn, so the agent will see a backlog that counts the "
            "earlier ones, as it did not in parallel_env. Hide that entry from it, or use evaluate.",
            stacklevel=2,
        )
    return AgentPolicy(_Actors(agent), inner.coder)


def as_controller(agent: Any, env: Any) -> Controller:
    """Wraps an agent of `Pricing` as a controller for `mecnet.run`, `sweep` or `compare`.

    `agent` is a function from an observation to an action, or a model with `predict`. `env` is the
    environment that the agent learned in. The controller runs the same station at the same period, and scales
    observations and prices as `env` does.

    >>> import mecnet, mecnet.envs
    >>> scenario = mecnet.load("shift", {"arrivals.duration": "11 min", "run.replications": 1})
    >>> closed = mecnet.envs.as_controller(lambda observation: [-1] * 8, mecnet.envs.Pricing(scenario))
    >>> mecnet.run(scenario, controller=closed).summary["profit"]["mean"]
    0.0
    """
    return AgentController(_Actor(agent), _inside(env, Pricing).coder)


class Score(TypedDict):
    """The total reward of an episode for the agent and for the baseline (the environment's
    `baseline_action`), and the agent's minus the baseline's. Each has a `mean`, and the `low` and `high` of
    its 95% interval."""

    agent: Estimate
    baseline: Estimate
    difference: Estimate


def _play(env: Any, actors: _Actors | None, seed: int | None) -> float:
    """Plays one episode with the agents in `actors`, or with the environment's `baseline_action` if that is
    None, and returns the total reward."""
    (seen, info), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        if actors is None:
            action = env.baseline_action()
        elif isinstance(env, ParallelOffloading):
            asked = [name for name in env.agents if info[name]["has_task"]]
            action = {name: actors.of(name)(seen[name], info[name]["action_mask"]) for name in asked}
        else:
            task = getattr(env, "task", None)
            action = actors.of(agent_name(task.device) if task else "")(seen, info.get("action_mask"))
        seen, reward, _, over, info = env.step(action)
        if isinstance(env, ParallelOffloading):
            reward, over = sum(reward.values()), not env.agents
        total += reward
    return total


def evaluate(agent: Any, env: Any, *, episodes: int = 10, seed: int = 1) -> Score:
    """Returns the mean episode reward of an agent and of the baseline on the same tasks, and the agent's
    minus the baseline's. The baseline takes the environment's `baseline_action` at every step.

    `agent` is as in `as_policy` or `as_controller`, and `env` any of the three environments, which is left as
    it was. The `episodes` are the first replications of `seed`, so choose a seed that the agent was not
    trained on.

    >>> import mecnet.envs
    >>> env = mecnet.envs.Offloading("paper", {"arrivals.rounds": 5})
    >>> score = mecnet.envs.evaluate(lambda observation: 1, env, episodes=3)
    >>> score["difference"]["high"] < 0  # To offload everything is worse than the equilibrium.
    True
    """
    if not isinstance(episodes, int) or episodes < 1:
        raise InputError(f"episodes: must be a whole number, 1 or more, not {episodes!r}")
    inner = _inside(env, Offloading, ParallelOffloading, Pricing)
    spare, ones = copy.copy(inner), np.ones(episodes)
    spare.series = copy.copy(inner.series)
    learnt, usual = (
        Units(np.array([_play(spare, actors, None if n else seed) for n in range(episodes)]), ones)
        for actors in (_Actors(agent), None)
    )
    nothing = Units(0 * ones, ones)
    return {
        "agent": _less(learnt, nothing),
        "baseline": _less(usual, nothing),
        "difference": _less(learnt, usual),
    }


def _less(first: Units, second: Units) -> Estimate:
    if (difference := paired_difference(first, second)) is None:
        raise InputError("an episode's return is infinite, since one of its tasks never ends")
    return difference
