"""Runs an episode that pauses at every task for a decision, and charges each task's cost to its device."""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

from mecnet.engines.simpy.custom import Custom
from mecnet.engines.simpy.deciders import DECIDERS, Option
from mecnet.engines.simpy.task import Task
from mecnet.envs.episodes import Episode, Series
from mecnet.envs.tasks import TaskCoder
from mecnet.errors import InputError
from mecnet.game.network.routing import Routing
from mecnet.model.model import Model
from mecnet.model.records import CLOUD, DROPPED, EDGE
from mecnet.model.views import TaskView
from mecnet.scenario.loading import load
from mecnet.scenario.model import Scenario


class _AbsentPolicy:
    """A placeholder policy that is never asked, since the agent makes every decision. Its presence makes the
    engine emulate an episode just as it would under a user's policy."""

    def decide(self, task: TaskView) -> bool:
        raise AssertionError("an episode defers every decision")


class OpenTask(NamedTuple):
    """A task that awaits the agent's decision. `options` are the places to which it can be offloaded, and
    `actions` has the action number for each. `view` is the task as a policy sees it, and `routing` is the
    network's plan, which the baseline policy needs."""

    task: Task
    options: list[Option]
    view: TaskView
    actions: list[int]
    routing: Routing


class DeviceProblem:
    """What all episodes of an offloading environment share: the solved scenario, the `drop_penalty` and
    `energy_weight` in a task's cost, and the baseline policy, which is the scenario's `game.policy`."""

    def __init__(self, scenario: Scenario, drop_penalty: float | None, energy_weight: float | None) -> None:
        for name, value in (("drop_penalty", drop_penalty), ("energy_weight", energy_weight)):
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"{name}: must be a number of seconds, 0 or more, not {value!r}")
        model = Model(scenario)
        if (usual := model.policy).agrees or usual.remembers:
            raise InputError(
                f"game.policy: '{usual.name}' cannot be an agent's baseline, since it must make every "
                "decision itself; pass overrides={'game.policy': None}, and set the two beside each other "
                "with compare"
            )
        if energy_weight is None:
            energy_weight = model.energy_weight.weight if model.energy_weight else 0.0
        elif energy_weight and not (scenario.knows_power and scenario.kappa is not None):
            warnings.warn(
                "energy_weight: the scenario lacks devices.kappa or the power that devices send with, so "
                "rewards leave that part of the energy out",
                stacklevel=3,
            )
        self.drop_penalty, self.energy_weight = drop_penalty, float(energy_weight)
        bare = scenario if usual.follows_plan else load(scenario, {"game.policy": "threshold"})
        self.series = Series(bare, policy=_AbsentPolicy())
        self.coder = TaskCoder(self.series.equipment)
        self._usual = DECIDERS[usual.rule]

    def baseline(self, choice: OpenTask | None) -> int:
        """Returns the action that the scenario's own policy would take for this task."""
        if choice is None or not choice.options:
            return 0
        usual = self._usual(equipment := self.series.equipment)
        if equipment.destinations is None:
            return int(usual.decide(choice.task, choice.options[0].offer))
        usual.routing = choice.routing
        option = usual.choose(choice.task, choice.options)
        return 0 if option is None else choice.actions[choice.options.index(option)]


class Bill(NamedTuple):
    """The costs that arose in one step of an episode, in seconds. `owed` maps a device's number to what it
    was charged. `ended` has a pair (task's number, task's total cost) for each task that ended."""

    owed: defaultdict[int, float]
    ended: list[tuple[int, float]]


class Decisions(Episode):
    """An episode that pauses at every task. `choice` is the task to decide, or None at the end.

    An offloaded task is charged at once what it would cost in an empty system, and the rest when it ends.
    Otherwise an agent that discounts rewards would favour offloading, because its cost comes later.
    """

    def __init__(self, series: Series, problem: DeviceProblem) -> None:
        super().__init__(series, problem)
        assert isinstance(self.devices.policy, Custom)
        self._problem, self._view = problem, self.devices.policy.view
        self._speed: list[float] = series.equipment.speed.tolist()
        self._advances: dict[Task, float] = {}
        self._patience: list[float] = series.equipment.patience.tolist()
        self._views: dict[Task, TaskView] = {}
        self._bill = Bill(defaultdict(float), [])
        self.devices.on_end, self.devices.defers = self._settle, True
        self.choice = self._next()

    def _undecided(self) -> object:
        return self.devices.undecided

    def _next(self) -> OpenTask | None:
        self.run(self._undecided)
        undecided, self.devices.undecided = self.devices.undecided, None
        return undecided and self._choice(*undecided)

    def _choice(self, task: Task, options: list[Option]) -> OpenTask:
        view = self._view(task, options)
        return OpenTask(task, options, view, self._problem.coder.actions(view), self.devices.policy.routing)

    def preview(self, task: Task) -> OpenTask:
        """Returns a task that has not yet arisen, with the places to which it could be offloaded now. Pass a
        copy of the task that will be decided, since this changes the θ of the task passed."""
        return self._choice(task, self.devices.outlook.options(task, unseen=True))

    def _step(self, action: Sequence[int]) -> Bill:
        """Decides the next tasks, one for each entry of `action`. Returns the costs that arose meanwhile,
        including those of earlier tasks that ended."""
        for place in action:
            self._act(place)
        bill, self._bill = self._bill, Bill(defaultdict(float), [])
        return bill

    def _act(self, action: int) -> None:
        """Carries out the action for the current task, and runs on to the next task. If the chosen place is
        not on offer, the task runs locally."""
        assert self.choice is not None
        task, options, view, actions, _ = self.choice
        self._views[task] = view
        option = options[actions.index(action)] if action in actions else None
        if option:
            per_cycle = option.offer.price + 1 / self._speed[option.server]
            alone = per_cycle * task.workload + task.upload_time + option.transfer_time + task.download_time
            self._advances[task] = alone
            self._bill.owed[task.device] += alone
        self.devices.act(task, option)
        self.choice = self._next()

    def _dearest_finish(self, task: Task, view: TaskView) -> float:
        """Returns the default penalty for a dropped task: an upper bound on what finishing the task could
        have cost, so that an agent gains nothing by a drop.

        The bound is the time left to the deadline, plus the cost of running the whole task on its device. If
        the task could have been offloaded, the bound also includes the highest payment among its options, its
        download time, and the most energy that its upload could have used. The bound can fail for a task with
        no deadline whose result is lost at a handover, since such a task could have waited for any length of
        time.
        """
        weight, patience = self._problem.energy_weight, self._patience[task.program]
        penalty = view.device_wait + view.local_time + weight * task.local_energy
        if patience < math.inf:
            penalty += max(patience - task.delay, 0.0)
        if view.options:
            on_air = patience if patience < math.inf else view.upload_time
            payment = max(option.price for option in view.options) * task.workload
            penalty += payment + view.download_time + weight * task.power * on_air
        return penalty

    def _settle(self, task: Task) -> None:
        cost = task.delay + self._problem.energy_weight * (task.upload_energy + task.compute_energy)
        view = self._views.pop(task)
        if task.status in (EDGE, CLOUD):
            cost += task.price * task.workload
        elif task.status == DROPPED:
            given = self._problem.drop_penalty
            cost += self._dearest_finish(task, view) if given is None else float(given)
        self._bill.owed[task.device] += cost - self._advances.pop(task, 0.0)
        self._bill.ended.append((task.number, cost))
