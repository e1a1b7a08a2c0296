"""An episode that stops at every task, and the account of what its tasks cost their devices."""

import math
import warnings
from collections import defaultdict
from numbers import Real
from typing import NamedTuple

from mecnet.engines.simpy.custom import Custom
from mecnet.engines.simpy.deciders import DECIDERS, Option
from mecnet.engines.simpy.task import Task
from mecnet.envs.episodes import Episode, Series
from mecnet.envs.tasks import TaskCoder
from mecnet.errors import InputError
from mecnet.game.network.routing import Routing
from mecnet.model.mechanisms.policies import POLICIES
from mecnet.model.records import CLOUD, DROPPED, EDGE
from mecnet.model.views import TaskView
from mecnet.scenario.loading import load
from mecnet.scenario.model import Scenario


class _Agent:
    """Stands where a user's policy would, so that the emulation is the same as with one."""

    def decide(self, task: TaskView) -> bool:
        raise AssertionError("an episode defers every decision")


class Choice(NamedTuple):
    """A task that awaits its decision, and the action that names each of its options."""

    task: Task
    options: list[Option]
    view: TaskView
    actions: list[int]
    routing: Routing


class DeviceProblem:
    """What the episodes of the devices' decision share. The scenario's `game.policy` is their baseline."""

    def __init__(self, scenario: Scenario, drop_penalty: float, energy_weight: float | None) -> None:
        for name, value in (("drop_penalty", drop_penalty), ("energy_weight", energy_weight or 0)):
            if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise InputError(f"{name}: must be a number of seconds, 0 or more, not {value!r}")
        if energy_weight is None and (weight := scenario.settings.devices.energy_weight):
            warnings.warn(
                f"The baseline weighs energy, and the rewards do not; pass energy_weight={weight:g}, or 0.",
                stacklevel=3,
            )
        if (usual := scenario.settings.game.policy) in ("informed", "learning"):
            raise InputError(
                f"game.policy: '{usual}' cannot be an agent's baseline, since it must make every decision "
                "itself; pass overrides={'game.policy': None}, and set the two side by side with compare"
            )
        self.drop_penalty, self.energy_weight = float(drop_penalty), float(energy_weight or 0)
        bare = scenario if usual == "threshold" else load(scenario, {"game.policy": "threshold"})
        self.series = Series(bare, policy=_Agent())
        self.coder = TaskCoder(self.series.equipment)
        self._usual = DECIDERS[POLICIES[usual].rule](self.series.equipment)

    def baseline(self, choice: Choice | None) -> int:
        """The action that the scenario's own policy takes."""
        if choice is None or not choice.options:
            return 0
        if self.series.equipment.destinations is None:
            return int(self._usual.decide(choice.task, choice.options[0].offer))
        self._usual.routing = choice.routing
        option = self._usual.choose(choice.task, choice.options)
        return 0 if option is None else choice.actions[choice.options.index(option)]


class Decisions(Episode):
    """`choice` is the task to decide, or None at the end.

    `owed` is what each device has been charged, and `ended` each task's number and whole cost, since they
    were last cleared. An offloaded task is charged at once what it would cost with the system to itself, and
    the rest when it ends. Otherwise a discounting agent would favour offloading for its later bill.
    """

    def __init__(self, problem: DeviceProblem, series: Series) -> None:
        super().__init__(series)
        assert isinstance(self.devices.policy, Custom)
        self._problem, self._view = problem, self.devices.policy.view
        self._speed: list[float] = series.equipment.speed.tolist()
        self._advances: dict[Task, float] = {}
        self.owed: defaultdict[int, float] = defaultdict(float)
        self.ended: list[tuple[int, float]] = []
        self.devices.on_end, self.devices.defers = self._settle, True
        self.choice = self._next()

    def _undecided(self) -> object:
        return self.devices.undecided

    def _next(self) -> Choice | None:
        self.run(self._undecided)
        undecided, self.devices.undecided = self.devices.undecided, None
        return undecided and self._choice(*undecided)

    def _choice(self, task: Task, options: list[Option]) -> Choice:
        view = self._view(task, options)
        return Choice(task, options, view, self._problem.coder.actions(view), self.devices.policy.routing)

    def preview(self, task: Task) -> Choice:
        """What a task would find now. It must be a spare copy, which is not decided."""
        return self._choice(task, self.devices.outlook.options(task, unseen=True))

    def act(self, action: int) -> None:
        """Decides, and runs on to the next task. A task whose chosen place is not on offer runs locally."""
        assert self.choice is not None
        task, options, _, actions, _ = self.choice
        option = options[actions.index(action)] if action in actions else None
        if option:
            per_cycle = option.offer.price + 1 / self._speed[option.server]
            alone = per_cycle * task.workload + task.upload_time + option.transfer_time + task.download_time
            self._advances[task] = alone
            self.owed[task.device] += alone
        self.devices.act(task, option)
        self.choice = self._next()

    def _settle(self, task: Task) -> None:
        cost = task.delay + self._problem.energy_weight * (task.upload_energy + task.compute_energy)
        if task.status in (EDGE, CLOUD):
            cost += task.price * task.workload
        elif task.status == DROPPED:
            cost += self._problem.drop_penalty
        self.owed[task.device] += cost - self._advances.pop(task, 0.0)
        self.ended.append((task.number, cost))
