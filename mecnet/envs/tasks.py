"""Encodes a task as an agent's observation, and numbers the places where it may run as actions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.model.equipment import Equipment
from mecnet.model.views import TaskView
from mecnet.scenario.destinations import CLOUD

Observation: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.int8]

LIMIT = 10.0
"""Each entry of an observation is clipped to between -LIMIT and LIMIT."""

_OF_TASK = (
    "workload", "local_time", "upload_time", "download_time", "device_wait", "transmitter_wait", "saving",
    "urgency",
)  # fmt: skip
_OF_PLACE = ("offered", "payment", "expected_delay", "transfer_time", "backlog")
_NUMPY = (np.ndarray, np.generic)


def observation_of(values: list[float]) -> Observation:
    if math.hypot(*values) <= LIMIT:
        return np.array(values, np.float32)
    return np.nan_to_num(values).clip(-LIMIT, LIMIT).astype(np.float32)


class _Place(NamedTuple):
    """A station or the cloud, as an agent sees it. `action` is the number of the action that sends a task
    there."""

    action: int
    task_time: float
    """The time that a task of mean workload takes with the place's whole CPU, in multiples of `time_unit`."""


class TaskCoder:
    """Turns a `TaskView` into an agent's observation, and numbers the places where the task may run.

    Workloads are divided by the scenario's mean `workload`, and times by `time_unit`, which is a task's mean
    local time if that is known. `places` names the actions, and `features` the observation's entries.
    """

    def __init__(self, equipment: Equipment) -> None:
        scenario, routes = equipment.scenario, equipment.destinations
        markets = [market for market in equipment.setup.markets if market.devices] or equipment.setup.markets
        weights = np.concatenate([max(market.devices, 1) * market.popularity for market in markets])
        self.workload = _mean([market.workload for market in markets], weights) or 1.0
        local_time = _mean([market.local_time for market in markets], weights)
        self.time_unit = local_time or self.workload / float(equipment.speed.min())

        names, cloud = (*scenario.layout.names, CLOUD), scenario.settings.cloud is not None
        servers = [
            routes.server[routes.first[home] : routes.first[home + 1]].tolist() if routes else [home]
            for home in range(equipment.stations)
        ]
        reach = max(sum(server < equipment.stations for server in reached) for reached in servers) - 1
        self.places = ("local", "station", *(f"neighbour_{n + 1}" for n in range(reach)), *[CLOUD] * cloud)
        task_time = (
            self.workload / self.time_unit / (equipment.speed * equipment.speedups.capacity)
        ).tolist()
        self._places = {
            names[home]: {
                names[server]: _Place(
                    len(self.places) - 1 if server == equipment.stations else 1 + rank, task_time[server]
                )
                for rank, server in enumerate(reached)
            }
            for home, reached in enumerate(servers)
        }
        self.features = (*_OF_TASK, *(f"{place}.{name}" for place in self.places[1:] for name in _OF_PLACE))
        self._blank = [0.0] * (len(self.features) - len(_OF_TASK))

    def spaces(self) -> tuple[spaces.Box, spaces.Discrete]:
        """Returns the spaces of observations and of actions."""
        low = np.array([-LIMIT * (name == "saving") for name in self.features], np.float32)
        return spaces.Box(low, np.full_like(low, LIMIT)), spaces.Discrete(len(self.places))

    def actions(self, task: TaskView) -> list[int]:
        """Returns the action number for each of the task's options."""
        try:
            places = self._places[task.station]
            return [places[option.name].action for option in task.options]
        except KeyError as error:
            raise InputError(
                f"the agent's environment has no way from station '{task.station}' to {error}; "
                "run it on a scenario with the same stations, network.reach and cloud"
            ) from None

    def observe(self, task: TaskView | None, actions: list[int]) -> Observation:
        """Returns a task's observation, or zeros if there is no task."""
        if task is None:
            return np.zeros(len(self.features), np.float32)
        unit, places = self.time_unit, self._places[task.station]
        work = task.workload / unit
        values = [
            task.workload / self.workload,
            task.local_time / unit,
            task.upload_time / unit,
            task.download_time / unit,
            task.device_wait / unit,
            task.transmitter_wait / unit,
            task.theta * work,
            unit / task.deadline if task.deadline else 0.0,
            *self._blank,
        ]
        for action, option in zip(actions, task.options, strict=True):
            start = len(_OF_TASK) + len(_OF_PLACE) * (action - 1)
            values[start : start + len(_OF_PLACE)] = (
                1.0,
                option.price * work,
                option.delta * work,
                option.transfer_time / unit,
                option.load * places[option.name].task_time,
            )
        return observation_of(values)

    def mask(self, actions: list[int]) -> Mask:
        mask = np.zeros(len(self.places), np.int8)
        mask[0] = 1
        for action in actions:
            mask[action] = 1
        return mask

    def checked(self, action: object) -> int:
        number = action.item() if isinstance(action, _NUMPY) and action.size == 1 else action
        if not isinstance(number, int) or not 0 <= number < len(self.places):
            meanings = ", ".join(f"{number} ({place})" for number, place in enumerate(self.places))
            raise InputError(f"action: must be one of {meanings}, not {action!r}")
        return number


def _mean(parts: Sequence[Floats | None], weights: Floats) -> float:
    """Returns the weighted mean of the arrays in `parts`, joined end to end. It returns 0 if any array is
    None or the mean is not finite."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return 0.0
    mean = float(np.concatenate(known)[weights > 0] @ weights[weights > 0] / weights.sum())
    return mean if math.isfinite(mean) else 0.0
