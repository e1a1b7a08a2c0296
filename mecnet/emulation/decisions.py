"""How devices decide whether to offload a task whose program is on offer."""

import copy
from collections.abc import Iterable

import numpy as np

from mecnet.arrays import Bools, Floats
from mecnet.emulation.ledger import Task
from mecnet.emulation.policies import Policy, TaskView
from mecnet.emulation.setup import Setup
from mecnet.emulation.station import Offer
from mecnet.scenario.model import Scenario
from mecnet.workload.tasks import Tasks

DEFAULT_LEARNING_RATE = 0.1
# A belief fades towards this share of the announced δ, and stops at δ. Aimed at δ itself it would never
# arrive, and a device whose θ is on the threshold would come back only by rounding.
FADES_TO = 0.9


class Threshold:
    """Theorem 1: offload when θ reaches δ + π. The other policies vary it."""

    def decide(self, task: Task, offer: Offer) -> bool:
        return task.theta > offer.high or (task.theta >= offer.low and task.tie < offer.tie)

    def observe(self, task: Task, offer: Offer) -> None:
        """An offloaded task has finished."""


class Regardless(Threshold):
    def __init__(self, offload: bool) -> None:
        self._offload = offload

    def decide(self, task: Task, offer: Offer) -> bool:
        return self._offload


class Informed(Threshold):
    """Lemma 4.1. The devices of a round decide together, before any of them acts."""

    def __init__(self) -> None:
        self.chosen: set[Task] = set()

    def settle(self, tasks: Iterable[Task], offloaded: Bools) -> None:
        self.chosen = {task for task, yes in zip(tasks, offloaded.tolist(), strict=True) if yes}

    def decide(self, task: Task, offer: Offer) -> bool:
        return task in self.chosen


def informed_choice(tasks: Tasks, price: Floats, cpu: Floats) -> Bools:
    """Ranks the tasks of each round and station by θ - π, and offloads the first k, for the largest k
    whose k-th value is at least k/fᶜ. A task that is not on offer has a price of NaN."""
    surplus = tasks.theta - price
    rows = np.flatnonzero(surplus >= 1 / cpu[tasks.station])
    game = tasks.round[rows] * len(cpu) + tasks.station[rows]
    order = np.lexsort((tasks.tie[rows], -surplus[rows], game))
    rows, game = rows[order], game[order]
    rank = np.arange(1, len(rows) + 1) - np.searchsorted(game, game)
    chosen = np.zeros(len(tasks), bool)
    chosen[rows] = surplus[rows] >= rank / cpu[tasks.station[rows]]
    return chosen


class Learning(Threshold):
    """Each device starts from the announced δ and moves towards the delays per cycle that it meets.

    It follows the game's advice, ties included, with θ less the excess of its own δ over the announced one.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._delta: dict[int, float] = {}

    def decide(self, task: Task, offer: Offer) -> bool:
        believed = self._delta.get(task.device, offer.delta)
        theta = task.theta - (believed - offer.delta)
        if theta > offer.high or (theta >= offer.low and task.tie < offer.tie):
            return True
        if super().decide(task, offer):
            # A bad memory fades, or one slow task would keep a device from ever finding out more.
            faded = believed + self._rate * (FADES_TO * offer.delta - believed)
            self._delta[task.device] = max(faded, offer.delta)
        return False

    def observe(self, task: Task, offer: Offer) -> None:
        if task.workload:
            believed = self._delta.get(task.device, offer.delta)
            self._delta[task.device] = believed + self._rate * (task.edge_delay / task.workload - believed)


class Custom(Threshold):
    """A user's policy, which sees a task only through a view of it."""

    def __init__(self, policy: Policy, scenario: Scenario) -> None:
        self._policy = copy.deepcopy(policy)
        self._stations, self._programs = scenario.layout.names, scenario.catalogue.names

    def _view(self, task: Task, offer: Offer) -> TaskView:
        return TaskView(
            time=task.arrival,
            station=self._stations[task.station],
            device=task.device,
            program=self._programs[task.program],
            workload=task.workload,
            theta=task.theta,
            local_time=task.local_time,
            upload_time=task.upload_time,
            price=offer.price,
            delta=offer.delta,
        )

    def decide(self, task: Task, offer: Offer) -> bool:
        choice = self._policy.decide(self._view(task, offer))
        if not isinstance(choice, bool | np.bool_):
            raise TypeError(f"{type(self._policy).__name__}.decide must return True or False, not {choice!r}")
        return bool(choice)

    def observe(self, task: Task, offer: Offer) -> None:
        if observe := getattr(self._policy, "observe", None):
            observe(self._view(task, offer), task.edge_delay)


def make_policy(setup: Setup) -> Threshold:
    game = setup.scenario.settings.game
    if setup.policy is not None:
        return Custom(setup.policy, setup.scenario)
    if game.policy == "learning":
        return Learning(DEFAULT_LEARNING_RATE if game.learning_rate is None else game.learning_rate)
    if game.policy == "informed":
        return Informed()
    return Threshold() if game.policy == "threshold" else Regardless(game.policy == "always")
