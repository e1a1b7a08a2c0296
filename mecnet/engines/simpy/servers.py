"""Servers: jobs with an amount left, and a rule that gives each its rate. CPUs, bands and links alike."""

import math
from collections.abc import Callable

from mecnet.engines.clock import Clock, Timer
from mecnet.engines.order import REBASE, SERVERS, SLIVER, TICK
from mecnet.engines.simpy.heap import Heap
from mecnet.engines.simpy.task import Task

Done = Callable[[Task, float], None]
"""Is told of each job that ends, and of its time in the server."""


class Server:
    """Each of n jobs runs at `speed`·min(1, `cores`/n), at O(log n) an event.

    A virtual clock counts what each running job has been given, so a job's finishing point on it never
    moves; a heap holds those points and one timer waits for the first. Times are kept from the start of the
    busy period, so that a short job keeps its digits however late in a run it comes.
    """

    def __init__(
        self, clock: Clock, number: int, window: tuple[float, float], done: Done, speed: float = 1.0,
        cores: float = 1.0,
    ) -> None:  # fmt: skip
        self.speed, self.cores, self.window = speed, cores, window
        self.present, self.busy = 0, 0.0
        self.due = math.inf
        """When the first job will end, unless something happens before."""
        self._clock, self._order, self._done = clock, SERVERS + number, done
        self._running = Heap()
        self._origin = self._elapsed = self._virtual = self._finishes = 0.0
        self._timer: Timer | None = None
        self._armed = math.inf

    def join(self, task: Task, amount: float) -> None:
        now = self._clock.now
        self._catch_up(now)
        if self._virtual > REBASE * amount > 0:
            self._rebase()
            self._origin, self._elapsed, self._virtual = now, 0.0, 0.0
        task.left, task.joined_origin, task.joined_elapsed = amount, self._origin, self._elapsed
        self.present += 1
        self._admit(task)
        self._look_ahead(now)

    def leave(self, task: Task) -> None:
        """Takes a job out before its end, with its `left` up to date."""
        now = self._clock.now
        self._catch_up(now)
        self.present -= 1
        self._remove(task)
        self._look_ahead(now)

    def set_speed(self, speed: float) -> None:
        """Jobs in progress keep what they have been given."""
        self._catch_up(self._clock.now)
        self.speed = speed
        self._look_ahead(self._clock.now)

    def jobs(self) -> list[Task]:
        return self._running.tasks()

    def _admit(self, task: Task) -> None:
        task.entry = self._running.push(self._virtual + task.left, task.number, task)

    def _remove(self, task: Task) -> None:
        assert task.entry is not None
        task.left = task.entry[0] - self._virtual
        self._running.remove(task.entry)
        task.entry = None

    def _rebase(self) -> None:
        self._running.shift(-self._virtual)

    def _pass_time(self, elapsed: float, running: int) -> None:
        opens, closes = self.window
        start, end = opens - self._origin, closes - self._origin
        within = (elapsed if elapsed < end else end) - (self._elapsed if self._elapsed > start else start)
        if within > 0:
            self.busy += within if running >= self.cores else within * running / self.cores
        self._elapsed = elapsed

    def _catch_up(self, now: float) -> None:
        if not (running := self._running.size):
            self._origin, self._elapsed, self._virtual = now, 0.0, 0.0
        elif (elapsed := now - self._origin) > self._elapsed:
            crowding = running / self.cores if running > self.cores else 1.0
            self._virtual += (elapsed - self._elapsed) * self.speed / crowding
            self._pass_time(elapsed, running)

    def _look_ahead(self, now: float) -> None:
        if not (running := self._running.size):
            self.due = self._armed = math.inf
            self._timer = None
            return
        left = self._running.entries[0][0] - self._virtual
        crowding = running / self.cores if running > self.cores else 1.0
        self._expect(now, left * crowding / self.speed if left > 0 else 0.0)

    def _expect(self, now: float, wait: float) -> None:
        """The first job ends after this wait."""
        self._finishes = self._elapsed + wait
        if (due := self._origin + self._finishes) <= now:
            # A job too short to move the clock must still share with those that arrive at this instant.
            due = now + now * TICK if wait > 1e-9 * self._finishes else now
        self.due = due
        # A newcomer mostly delays the first finish; the timer is then left to fire early, and set anew.
        if due < self._armed:
            self._armed, self._timer = due, self._clock.call_at(due, self._order, self._ring)

    def _ring(self, timer: Timer) -> None:
        if timer is not self._timer:
            return
        if self.due > self._armed and not self._clock.skip_to(self.due):
            self._armed, self._timer = self.due, self._clock.call_at(self.due, self._order, self._ring)
            return
        now, self._armed = self.due, math.inf
        task = self._finish_first()
        spent = (self._origin - task.joined_origin) + (self._elapsed - task.joined_elapsed)
        self.present -= 1
        self._remove(task)
        self._look_ahead(now)
        self._done(task, spent)

    def _finish_first(self) -> Task:
        entry = self._running.entries[0]
        self._pass_time(self._finishes, self._running.size)
        if entry[0] > self._virtual:
            self._virtual = entry[0]
        task: Task = entry[3]
        return task


class RankedServer(Server):
    """Each core runs one job, those of least `rank` or with the least left. Of equals, the first to join."""

    def __init__(
        self, clock: Clock, number: int, window: tuple[float, float], done: Done, speed: float, cores: float,
        by_work_left: bool,
    ) -> None:  # fmt: skip
        super().__init__(clock, number, window, done, speed, cores)
        self._by_work_left, self._turns = by_work_left, 0
        self._waiting, self._worst_first = Heap(), Heap()

    def jobs(self) -> list[Task]:
        return [*self._running.tasks(), *self._waiting.tasks()]

    def _admit(self, task: Task) -> None:
        task.turn = self._turns = self._turns + 1
        self._wait(task)
        self._rebalance()

    def _remove(self, task: Task) -> None:
        if task.standby is None:
            self._waiting.remove(task.entry)
        else:
            self._stop(task)
            self._rebalance()

    def _rebase(self) -> None:
        super()._rebase()
        if self._by_work_left:
            self._worst_first.shift(self._virtual)

    def _wait(self, task: Task) -> None:
        task.entry = self._waiting.push(task.left if self._by_work_left else task.rank, task.turn, task)

    def _stop(self, task: Task) -> None:
        super()._remove(task)
        self._worst_first.remove(task.standby)
        task.standby = None

    def _displaceable(self, rank: float) -> Task | None:
        """The running job that one of this rank would displace. One that is all but done ends first."""
        worst: Task = self._worst_first.entries[0][3]
        assert worst.entry is not None
        sliver = SLIVER * worst.entry[0] + 4 * TICK * self._clock.now * self.speed
        if self._running.entries[0][0] - self._virtual <= sliver:
            return None
        own = worst.entry[0] - self._virtual - sliver if self._by_work_left else worst.rank
        return worst if rank < own else None

    def _rebalance(self) -> None:
        while self._waiting.size:
            first = self._waiting.entries[0]
            best: Task = first[3]
            if self._running.size >= self.cores:
                if (worst := self._displaceable(first[0])) is None:
                    return
                self._stop(worst)
                self._wait(worst)
            self._waiting.remove(first)
            super()._admit(best)
            rank = self._virtual + best.left if self._by_work_left else best.rank
            best.standby = self._worst_first.push(-rank, -best.turn, best)


class DividedBand(Server):
    """A band divided in frequency, at O(n) an event. Amounts are times alone on the whole band.

    `rate` is the whole band's at an SINR. A device puts all its power into its own part, so each of n uploads
    meets n times its SINR on an n-th of the band.
    """

    def __init__(
        self,
        clock: Clock,
        number: int,
        window: tuple[float, float],
        done: Done,
        rate: Callable[[float], float],
    ) -> None:
        super().__init__(clock, number, window, done)
        self._rate = rate
        self._jobs: dict[Task, None] = {}
        self._first: Task | None = None

    def _admit(self, task: Task) -> None:
        self._jobs[task] = None

    def _remove(self, task: Task) -> None:
        del self._jobs[task]

    def _pass_time(self, elapsed: float, running: int) -> None:
        for task in self._jobs:
            task.left -= (elapsed - self._elapsed) * task.pace
        super()._pass_time(elapsed, running)

    def _catch_up(self, now: float) -> None:
        if not self._jobs:
            super()._catch_up(now)
        elif (elapsed := now - self._origin) > self._elapsed:
            self._pass_time(elapsed, 1)

    def _look_ahead(self, now: float) -> None:
        if not (n := len(self._jobs)):
            super()._look_ahead(now)
            return
        for task in self._jobs:
            task.pace = self._rate(n * task.sinr) / (n * self._rate(task.sinr))
        self._first = first = min(self._jobs, key=lambda task: (task.left / task.pace, task.number))
        self._expect(now, max(first.left / first.pace, 0.0))

    def _finish_first(self) -> Task:
        assert self._first is not None
        self._pass_time(self._finishes, 1)
        return self._first
