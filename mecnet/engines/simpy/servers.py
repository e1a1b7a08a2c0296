"""Servers, which stand for CPUs, bands and links: each holds jobs, and gives every job a rate by a rule.

A server is a process that sleeps until its next job is done. Whoever submits a job waits for it as an event.
"""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

from mecnet.engines.clock import Clock, Moment
from mecnet.engines.order import AT_ONCE, REBASE, SERVERS, SLIVER, TICK
from mecnet.engines.paces import pace, packed
from mecnet.engines.simpy.heap import Entry, Heap
from mecnet.engines.simpy.sleeper import Sleeper
from mecnet.speedup import ONE_CORE, Speedup


class _Paces(dict[int, tuple[float, float]]):
    """A cache for one CPU's speed-up curve. It maps the number of jobs present to a pair: the seconds that a
    running job needs for one core-second of work, and the share of the server that is busy."""

    def __init__(self, speedup: Speedup) -> None:
        self._speedup = speedup

    def __missing__(self, present: int) -> tuple[float, float]:
        crowding, share = pace(packed(self._speedup), 0, int(min(present, self._speedup.concurrency)))
        self[present] = float(crowding), float(share)
        return self[present]


_paces_of = lru_cache(maxsize=64)(_Paces)


class ServerJob(Moment):
    """A job at a server: an amount of cycles, bits or seconds. As an event, it happens when the job is done,
    and its value is the time that it spent in the server.

    `owner` is the task that the job belongs to, for servers that need its details. `number` orders jobs that
    finish at the same time. `left`, the amount still to do, is up to date once the job has been cancelled.
    """

    entry: Entry
    """The job's entry in the server's heap of running jobs, or in that of waiting jobs."""
    standby: Entry | None
    """The job's entry in a `RankedServer`'s heap of jobs that can be preempted, or None while it waits."""
    rank: float
    turn: int
    pace: float

    def __init__(
        self, clock: Clock, server: "Server", amount: float, number: int, owner: Any, origin: float,
        elapsed: float,
    ) -> None:  # fmt: skip
        self.env, self.callbacks, self.due = clock, [], math.inf
        self.server, self.cancelled = server, False
        self.left, self.number, self.owner = amount, number, owner
        self.joined_origin, self.joined_elapsed = origin, elapsed

    def cancel(self) -> None:
        """Takes a job that is not done out of its server. The event then never happens."""
        if not (self.cancelled or self.triggered):
            self.cancelled = True
            self.server.withdraw(self)


class Server(Sleeper):
    """A processor-sharing server. Each of its n jobs runs at `speed`·φ(n)/n, where φ is the curve `speedup`.

    A virtual clock counts the service that each running job has had, so a job's virtual finishing time never
    changes. A heap holds those times, and an event costs O(log n). Times are kept from the start of the busy
    period, so that a short job keeps its precision late in a run. `busy` is the busy time within `window`,
    and `early_busy` that before it.

    For another service discipline, a subclass overrides `_admit` and `_remove`. A server whose jobs run at
    different rates derives from `PacedServer`.
    """

    def __init__(
        self,
        clock: Clock,
        number: int,
        window: tuple[float, float],
        speed: float = 1.0,
        speedup: Speedup = ONE_CORE,
    ) -> None:
        super().__init__(clock, SERVERS + number)
        self.speed, self.speedup, self.window = speed, speedup, window
        self.present, self.busy, self.early_busy = 0, 0.0, 0.0
        self._running: Heap[ServerJob] = Heap()
        self._origin = self._elapsed = self._counted = self._virtual = self._finishes = 0.0
        self._paces, self._crowding, self._share = _paces_of(speedup), 1.0, 0.0

    def submit(self, amount: float, number: int, owner: object = None) -> ServerJob:
        now = self._clock.now
        self._catch_up(now)
        if self._virtual > REBASE * amount > 0.0:
            self._count_busy(self._share)
            self._rebase()
            self._origin, self._elapsed, self._counted, self._virtual = now, 0.0, 0.0, 0.0
        job = ServerJob(self._clock, self, amount, number, owner, self._origin, self._elapsed)
        self.present += 1
        self._admit(job)
        self._look_ahead(now)
        return job

    def withdraw(self, job: ServerJob) -> None:
        now = self._clock.now
        self._catch_up(now)
        self.present -= 1
        self._remove(job)
        self._look_ahead(now)

    def set_speed(self, speed: float) -> None:
        """Changes the server's speed from now on. Jobs keep the service that they have had."""
        self._catch_up(self._clock.now)
        self.speed = speed
        self._look_ahead(self._clock.now)

    def jobs(self) -> list[ServerJob]:
        return self._running.items()

    def count_to(self, now: float) -> None:
        """Adds the busy time up to `now` to `busy`. This is needed when a round or a stream ends, since the
        server may still be carrying a protocol's messages."""
        if self.present:
            self._catch_up(now)
            self._count_busy(self._share)

    def end_for(self, job: ServerJob) -> float:
        """Returns the earliest time at which this job could be done, if no job joins or leaves before."""
        return self.due

    def _act(self) -> None:
        now, job = self.due, self._finish_first()
        spent = (self._origin - job.joined_origin) + (self._elapsed - job.joined_elapsed)
        self.present -= 1
        self._remove(job)
        self._look_ahead(now)
        self._clock.at(now, AT_ONCE, job, spent)

    def _admit(self, job: ServerJob) -> None:
        job.entry = self._running.push(self._virtual + job.left, job.number, job)

    def _remove(self, job: ServerJob) -> None:
        job.left = job.entry[0] - self._virtual
        self._running.remove(job.entry)

    def _shift(self, elapsed: float) -> None:
        super()._shift(elapsed)
        if self.present:
            self.count_to(elapsed)
            self._origin -= elapsed
            for job in self.jobs():
                job.joined_origin -= elapsed

    def _rebase(self) -> None:
        self._running.shift(-self._virtual)

    def _catch_up(self, now: float) -> None:
        """Gives the jobs their service up to now, or starts a busy period if there are none."""
        if not self.present:
            self._origin, self._elapsed, self._counted, self._virtual = now, 0.0, 0.0, 0.0
        elif (elapsed := now - self._origin) > self._elapsed:
            self._virtual += (elapsed - self._elapsed) * self.speed / self._crowding
            self._elapsed = elapsed

    def _time_to_first(self) -> float:
        """Returns the seconds until the next job is done. A subclass sets its jobs' rates here."""
        left: float = self._running.entries[0][0] - self._virtual
        return left * self._crowding / self.speed if left > 0.0 else 0.0

    def _finish_first(self) -> ServerJob:
        """Serves the jobs up to the moment at which the next one is done, and returns that job."""
        entry, self._elapsed = self._running.entries[0], self._finishes
        if entry[0] > self._virtual:
            self._virtual = entry[0]
        job: ServerJob = entry[3]
        return job

    def _look_ahead(self, now: float) -> None:
        """Updates the jobs' rate and the busy share after any change of jobs or speed, and sets the server's
        process to wake when the next job is done."""
        self._crowding, share = self._paces[self.present]
        if share != self._share:
            self._count_busy(share)
        if not self.present:
            self._wake_at(math.inf)
            return
        wait = self._time_to_first()
        self._finishes = self._elapsed + wait
        if (due := self._origin + self._finishes) <= now:
            # A job too short to move the clock must still share with those that arrive at this instant.
            due = now + now * TICK if wait > 1e-9 * self._finishes else now
        self._wake_at(due)

    def _count_busy(self, share: float) -> None:
        """Adds the busy time since the last call to `busy` and `early_busy`. `share` is the fraction of the
        server that is busy from now on."""
        if self._share:
            start, end = self.window[0] - self._origin, self.window[1] - self._origin
            since, until = self._counted, self._elapsed
            if since < start:
                self.early_busy += ((until if until < start else start) - since) * self._share
                since = start
            if (within := (until if until < end else end) - since) > 0.0:
                self.busy += within * self._share
        self._counted, self._share = self._elapsed, share


class RankedServer(Server):
    """A preemptive server that runs at most `speedup.concurrency` jobs at once: those for whose `owner` the
    function `rank` is least, or if `rank` is None, those with least work left.

    A preempted job keeps its progress, and ties go to the job that joined first.
    """

    def __init__(
        self, clock: Clock, number: int, window: tuple[float, float], speed: float, speedup: Speedup,
        rank: Callable[[Any], float] | None,
    ) -> None:  # fmt: skip
        super().__init__(clock, number, window, speed, speedup)
        self._rank, self._turns = rank, 0
        self._waiting: Heap[ServerJob] = Heap()
        self._worst_first: Heap[ServerJob] = Heap()

    def jobs(self) -> list[ServerJob]:
        return [*self._running.items(), *self._waiting.items()]

    def _admit(self, job: ServerJob) -> None:
        job.turn = self._turns = self._turns + 1
        job.rank = self._rank(job.owner) if self._rank else 0.0
        self._wait(job)
        self._rebalance()

    def _remove(self, job: ServerJob) -> None:
        if job.standby is None:
            self._waiting.remove(job.entry)
        else:
            self._stop(job)
            self._rebalance()

    def _rebase(self) -> None:
        super()._rebase()
        if not self._rank:
            self._worst_first.shift(self._virtual)

    def _wait(self, job: ServerJob) -> None:
        job.entry, job.standby = self._waiting.push(job.rank if self._rank else job.left, job.turn, job), None

    def _stop(self, job: ServerJob) -> None:
        assert job.standby is not None
        super()._remove(job)
        self._worst_first.remove(job.standby)

    def _displaceable(self, rank: float) -> ServerJob | None:
        """Returns the running job that a new job of this rank would preempt, or None. No job is preempted if
        some running job is within rounding error of its end, since a core is about to be free."""
        worst: ServerJob = self._worst_first.entries[0][3]
        sliver = SLIVER * worst.entry[0] + 4 * TICK * self._clock.now * self.speed
        if self._running.entries[0][0] - self._virtual <= sliver:
            return None
        return (
            worst if rank < (worst.rank if self._rank else worst.entry[0] - self._virtual - sliver) else None
        )

    def _rebalance(self) -> None:
        while self._waiting.size:
            first = self._waiting.entries[0]
            best: ServerJob = first[3]
            if self._running.size >= self.speedup.concurrency:
                if (worst := self._displaceable(first[0])) is None:
                    return
                self._stop(worst)
                self._wait(worst)
            self._waiting.remove(first)
            super()._admit(best)
            rank = best.rank if self._rank else self._virtual + best.left
            best.standby = self._worst_first.push(-rank, -best.turn, best)


class PacedServer(Server):
    """A server whose jobs run at different rates, so that an event costs O(n) for n jobs.

    A subclass keeps the jobs in `_jobs`. Its `_time_to_first` must set each job's rate, `pace`, and set
    `_first` to the job that will finish first.
    """

    _jobs: Collection[ServerJob]
    _first: ServerJob | None = None

    def jobs(self) -> list[ServerJob]:
        return list(self._jobs)

    def _pass_time(self, elapsed: float) -> None:
        for job in self._jobs:
            job.left -= (elapsed - self._elapsed) * job.pace
        self._elapsed = elapsed

    def _catch_up(self, now: float) -> None:
        if not self._jobs:
            super()._catch_up(now)
        elif (elapsed := now - self._origin) > self._elapsed:
            self._pass_time(elapsed)

    def _finish_first(self) -> ServerJob:
        assert self._first is not None
        self._pass_time(self._finishes)
        return self._first


class DividedBand(PacedServer):
    """A band that its uploads divide equally in frequency, at O(n) an event. A job's amount is its time alone
    on the whole band.

    `rate` gives the whole band's rate at an SINR, and each job's owner has a `sinr`. A device puts all its
    power into its part of the band, so each of n uploads has n times its SINR on an n-th of the band. Rates
    are capped at the rate alone, which NR's rate steps could otherwise exceed on a fraction of a resource
    block.
    """

    def __init__(
        self, clock: Clock, number: int, window: tuple[float, float], rate: Callable[[float], float]
    ) -> None:
        super().__init__(clock, number, window)
        self._rate = rate
        self._sinrs: dict[ServerJob, float] = {}
        self._jobs = self._sinrs

    def _admit(self, job: ServerJob) -> None:
        self._sinrs[job] = job.owner.sinr

    def _remove(self, job: ServerJob) -> None:
        del self._sinrs[job]

    def _time_to_first(self) -> float:
        n = len(self._sinrs)
        for job, sinr in self._sinrs.items():
            job.pace = min(self._rate(n * sinr) / (n * self._rate(sinr)), 1.0)
        self._first = first = min(self._sinrs, key=lambda job: (job.left / job.pace, job.number))
        return max(first.left / first.pace, 0.0)
