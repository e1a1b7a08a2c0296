"""Hedged requests: a task that is late starts again at a second place, and the first copy to end wins.

Try it: mecnet compare flash-crowd --protocol hedging
"""

from dataclasses import dataclass, field

from simpy.events import ProcessGenerator

from mecnet import TaskNode


@dataclass
class Hedging:
    """The scenario's policy places the first copy. The second runs at the cheapest other place, counting time
    and price, which may be the device.

    Attributes:
        delay: Seconds before the second copy starts. By default, twice what the first is expected to take.
        budget: The share of the tasks whose second copy may leave the device. Without such a limit, copies
            slow the stations, which makes more tasks late.

    The metric `hedged` is the share of the offloaded tasks that start a second copy.
    """

    delay: float | None = None
    budget: float = 0.05
    _credit: float = field(default=1.0, init=False, repr=False)

    def task(self, task: TaskNode) -> ProcessGenerator:
        place = task.choose()
        if place == "local":
            yield task.run("local")
            return

        delay = 2 * expected_times(task)[place] if self.delay is None else self.delay
        self._credit = min(self._credit + self.budget, 10)
        first = task.run(place)
        yield first | task.env.timeout(delay)
        task.record("hedged", not first.done)
        if first.done:
            return

        second = task.run(self._backup(task, place))
        yield first | second
        if not (first.done or second.done):  # One has failed, so the other is waited for.
            yield first & second
        if not (first.done or second.done):
            yield task.run("local")
        # Returning cancels the copy that lost.

    def _backup(self, task: TaskNode, tried: str) -> str:
        costs = expected_times(task)
        for option in task.options:
            costs[option.name] += option.price * task.workload
        costs.pop(tried, None)
        place = min(costs, key=costs.__getitem__)
        if place == "local" or self._credit < 1:
            return "local"
        self._credit -= 1
        return place


def expected_times(task: TaskNode) -> dict[str, float]:
    """How long the task is expected to take from now, on its device and at each place that offers its
    program. The result is in seconds, by place."""
    radio = task.transmitter_wait + task.upload_time + task.download_time
    remote = {o.name: radio + o.transfer_time + o.delta * task.workload for o in task.options}
    return {"local": task.device_wait + task.local_time} | remote
