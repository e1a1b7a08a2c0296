"""The SimPy engine's code for each rule that a device may decide by."""

from collections.abc import Callable
from typing import NamedTuple

from mecnet.engines.simpy.task import Task
from mecnet.game.network.routing import TIE
from mecnet.model import rules
from mecnet.model.equipment import Equipment
from mecnet.model.offers import Offer


class Option(NamedTuple):
    """A place that offers a task's program. `capacity` is the cycles a second that its CPU can sustain."""

    route: int
    server: int
    offer: Offer
    transfer_time: float
    load: int
    capacity: float


class Threshold:
    """The default policy, from the paper's Theorem 1: offload if θ is at least δ + price, to the cheapest
    place."""

    sees_options = False
    """Whether the policy is always asked through `choose`. If not, it is asked through `decide` in scenarios
    where a task can be offloaded only to its own station."""
    outcome: Callable[[Task], None] | None = None
    """An optional function that is called with every task when the task ends."""
    learn: Callable[[Task], None] | None = None
    """An optional function that is called with an offloaded task when its result is delivered."""

    def __init__(self, equipment: Equipment) -> None:
        self.routing, self._cloud = equipment.routing, equipment.stations

    def decide(self, task: Task, offer: Offer) -> bool:
        """Whether to offload a task whose only option is its own station."""
        return task.theta > offer.high or (task.theta >= offer.low and task.tie < offer.tie)

    def choose(self, task: Task, options: list[Option]) -> Option | None:
        """Returns the option that a task takes, or None if it stays on its device."""
        return self._cheapest(task, options, task.theta)

    def _cheapest(self, task: Task, options: list[Option], local: float) -> Option | None:
        routing, work = self.routing, task.workload
        costs = [o.offer.delta + o.offer.price + (o.transfer_time / work if work else 0.0) for o in options]
        least = min(local, *costs)
        least += TIE * abs(least)
        tied: list[Option | None] = [None] * (local <= least)
        tied += [option for option, cost in zip(options, costs, strict=True) if cost <= least]
        if len(tied) == 1:
            return tied[0]
        weights = [
            float(
                routing.split[place.route, task.program]
                if place
                else routing.stay[task.station, task.program]
            )
            for place in tied
        ]
        weights = weights if any(weights) else [1.0] * len(tied)
        mark = task.tie * sum(weights)
        for place, weight in zip(tied, weights, strict=True):
            if (mark := mark - weight) < 0:
                return place
        return tied[-1]


class Always(Threshold):
    """A policy that offloads every task that it can, to the cheapest place."""

    def decide(self, task: Task, offer: Offer) -> bool:
        return True

    def choose(self, task: Task, options: list[Option]) -> Option | None:
        return self._cheapest(task, options, float("inf"))


class Never(Threshold):
    """Runs every task on its device."""

    def decide(self, task: Task, offer: Offer) -> bool:
        return False

    def choose(self, task: Task, options: list[Option]) -> Option | None:
        return None


class Random(Threshold):
    """A policy that picks the device or one of the places on offer with equal probability, using the task's
    uniform random number, `tie`."""

    def decide(self, task: Task, offer: Offer) -> bool:
        return task.tie >= 0.5

    def choose(self, task: Task, options: list[Option]) -> Option | None:
        return (None, *options)[int(task.tie * (len(options) + 1))]


class LeastLoaded(Always):
    """A policy that picks the station with the fewest tasks for its capacity, and the nearest if several tie.
    It picks the cloud only if no station offers the program."""

    def choose(self, task: Task, options: list[Option]) -> Option | None:
        return min(options, key=lambda option: (option.server == self._cloud, option.load / option.capacity))


class CloudOnly(Never):
    """Offloads to the cloud, and to no station."""

    def choose(self, task: Task, options: list[Option]) -> Option | None:
        return options[-1] if options[-1].server == self._cloud else None


class Learning(Threshold):
    """A policy in which each device estimates δ. The estimate starts at the announced δ, and moves towards
    the delays that the device's tasks meet.

    A device decides as `Threshold` does, with θ reduced by the excess of its estimate over the announced δ.
    """

    def __init__(self, equipment: Equipment) -> None:
        super().__init__(equipment)
        self._rate = equipment.model.advice.learning_rate
        self._delta: dict[int, float] = {}
        self.learn = self._learn

    def decide(self, task: Task, offer: Offer) -> bool:
        believed = self._delta.get(task.device, offer.delta)
        theta = task.theta - (believed - offer.delta)
        if theta > offer.high or (theta >= offer.low and task.tie < offer.tie):
            return True
        if super().decide(task, offer):
            # Only the device's high estimate of δ kept this task local, so lower the estimate. Otherwise one
            # slow task could stop the device from ever offloading, and so learning, again.
            faded = believed + self._rate * (rules.FADES_TO * offer.delta - believed)
            self._delta[task.device] = max(faded, offer.delta)
        return False

    def _learn(self, task: Task) -> None:
        if task.workload:
            believed = self._delta.get(task.device, task.offer.delta)
            self._delta[task.device] = believed + self._rate * (task.edge_delay / task.workload - believed)


DECIDERS: dict[int, type[Threshold]] = {
    rules.THRESHOLD: Threshold,
    rules.ALWAYS: Always,
    rules.NEVER: Never,
    rules.LEARNING: Learning,
    rules.RANDOM: Random,
    rules.LEAST_LOADED: LeastLoaded,
    rules.CLOUD_ONLY: CloudOnly,
}
