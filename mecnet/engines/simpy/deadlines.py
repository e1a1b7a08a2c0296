"""The process that interrupts offloaded tasks at their deadlines, so that they are dropped."""

import math
from collections.abc import Callable
from heapq import heappop, heappush

from mecnet.deadlines import with_slack
from mecnet.engines.clock import Clock, Moment, Steps
from mecnet.engines.order import DROPS, GRACE
from mecnet.engines.simpy.servers import ServerJob
from mecnet.engines.simpy.sleeper import Sleeper
from mecnet.engines.simpy.task import Task
from mecnet.model.records import DROPPED, PENDING


def next_step(task: Task) -> float:
    """Returns the earliest time at which the event that an offloaded task is waiting for could happen."""
    awaited = task.process.target
    assert isinstance(awaited, Moment)
    return awaited.server.end_for(awaited) if isinstance(awaited, ServerJob) else awaited.due


class Deadlines(Sleeper):
    """A process that sleeps until the earliest deadline of the tasks given to `watch`, and calls `stop` with
    that task if it has not ended. `moves_on` returns the earliest time at which a task's present wait could
    end."""

    def __init__(
        self, clock: Clock, moves_on: Callable[[Task], float] = next_step,
        stop: Callable[[Task], None] = lambda task: task.interrupt(DROPPED),
    ) -> None:  # fmt: skip
        super().__init__(clock, DROPS)
        self._moves_on, self._stop = moves_on, stop
        self._watched: list[tuple[float, int, Task, float]] = []

    def watch(self, task: Task, patience: float) -> None:
        heappush(self._watched, (task.arrival + patience, task.number, task, patience))
        self._wake_at(self._watched[0][0])

    def clear(self) -> None:
        self._watched.clear()
        self._wake_at(math.inf)

    def _act(self) -> None:
        watched = self._watched
        self._drop(*heappop(watched)[2:])
        while watched and watched[0][2].status != PENDING:
            heappop(watched)
        self._wake_at(watched[0][0] if watched else math.inf)

    def _drop(self, task: Task, patience: float) -> None:
        """Interrupts a task at its deadline. If the task's present wait ends within rounding error of the
        deadline, the deadline is instead checked again after that wait."""
        if task.status != PENDING:
            return
        if (due := self._moves_on(task)) <= task.arrival + with_slack(patience, task.arrival):
            self._clock.process(self._look_again(task, patience, due))
        else:
            self._stop(task)

    def _look_again(self, task: Task, patience: float, when: float) -> Steps:
        yield self._clock.at(when, GRACE + task.number)
        self._drop(task, patience)
