"""Works out what devices with queues offload, given the θ (threshold) that each program's tasks need.

Once the thresholds are fixed, a device's CPU and transmitter queues do not depend on the station's CPU, so
one pass over sampled tasks gives the share of each program's tasks that is offloaded. The prior's exact share
is then corrected by the difference that the queues made on the sample, so that lightly loaded devices add
next to no sampling error.

Shares are means over the run, though overloaded devices offload only late in it. δ is that of the mean load.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.demand import demand_of
from mecnet.game.devices import lindley as columns
from mecnet.game.devices.histories import Histories
from mecnet.game.devices.lindley import lindley, sent_shares
from mecnet.game.market import Market, Open
from mecnet.game.numeric import crossing, pooled_ratio, ratio
from mecnet.game.priors import Point
from mecnet.game.priors.families import IRRELEVANT
from mecnet.game.priors.prior import BAND
from mecnet.game.theory.workloads import discrete, thinned
from mecnet.game.transient.samples import TaskSample

# A sample grows until the offloaded cycles have about this relative standard error.
_PRECISION = 0.007
# A program's offloaded tasks are described by at most this many workload values, and this many sampled tasks.
_WORKLOAD_VALUES, _KEPT_TASKS = 192, 1 << 15
_NOTHING = np.zeros(1)


class Surroundings(NamedTuple):
    """The conditions, other than the cost of offloading, that a device's queues depend on. Each is one mean
    for all tasks."""

    stretch: float = 1.0
    """The stretch that devices expect of the uplink."""
    downlink_stretch: float = 1.0
    real_stretch: float = 1.0
    """The stretch that uploads really meet, which may differ from the expected `stretch`."""
    channel_wait: float = 0.0
    refused: float = 0.0
    """The share of the tasks sent that find the station full, and run on their device after all."""
    congestion: float = 0.0
    """The real queueing delay at the station's CPU per second of work. It decides whether a task that may be
    dropped ends in time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """What devices with queues offload when a task needs a θ of `threshold`, and one with exactly that θ
    offloads with probability `tie`. Arrays have one entry for each program."""

    threshold: Floats
    tie: Floats
    surroundings: Surroundings
    offload: Floats
    """The share of the tasks sent to the station."""
    work: Floats
    """The share of the cycles sent to the station."""
    paid: Floats
    """The share of the offloaded cycles that is not dropped at a deadline."""
    workload: Floats
    """The mean cycles of a task, whether it is offloaded or not."""
    sums: Floats
    """The sums that `lindley` makes over the sampled tasks, with a row for each kind of sum."""

    @property
    def saving(self) -> Floats:
        """The mean time that offloading saves a task, before any queueing. A task that stays local counts as
        0."""
        marginal = np.where(np.isfinite(self.threshold), self.threshold, 0.0)
        theta = ratio(self.sums[columns.SAVING], self.sums[columns.SENT_CYCLES], marginal)
        return self.workload * self.work * theta

    @property
    def transfers(self) -> Floats:
        """The mean seconds of an offloaded task's transfer on an idle link, by program. The first row is for
        the uplink and the second for the downlink."""
        times: Floats = self.sums[columns.UPLOAD : columns.DOWNLOAD + 1] / self.sums[columns.SENT].clip(1.0)
        return times

    @property
    def cpu_wait(self) -> Floats:
        """The wait for the device's CPU, averaged over all tasks, sent or not."""
        return pooled_ratio(self.sums[columns.CPU_WAIT], self.sums[columns.TASKS])

    @property
    def transmitter_wait(self) -> Floats:
        """The wait for the device's transmitter, averaged over all tasks, sent or not."""
        return pooled_ratio(self.sums[columns.TRANSMITTER_WAIT], self.sums[columns.TASKS])

    @property
    def changed(self) -> float:
        """The number of decisions that the queues changed, divided by the number of tasks sent."""
        return float(self.sums[columns.CHANGED].sum() / max(self.sums[columns.SENT].sum(), 1.0))

    @property
    def point(self) -> Point:
        return Point(self.offload, self.work, self.threshold)


class Responder:
    """Works out what devices with queues offload at any thresholds of θ, from one fixed sample of their
    tasks. Tasks that arise before `QueuedDevices.since` are not counted, unless there are no later ones."""

    def __init__(self, market: Market, size: int | None = None) -> None:
        assert market.queues is not None and isinstance(market.process, Open)
        self.market, self._devices = market, market.queues
        self._size, self._demand = size or market.queues.size, demand_of(market.priors)
        self.histories: Histories = market.queues.histories(
            market.popularity, market.process.rate, self._size
        )
        if market.queues.on_offer is not None:
            self.histories = self.histories.with_misses(market.queues.on_offer)
        self.since = market.queues.since if (self.histories.time >= market.queues.since).any() else 0.0
        opening = market.process.rate == market.queues.rate
        self._finest = market.queues.finest if opening else min(market.queues.finest, 2 * market.queues.size)
        count, elsewhere = self.histories.gap.size, market.queues.elsewhere
        self._elsewhere = elsewhere.least_cost(self.histories) if elsewhere else np.full(count, np.inf)
        deadline = np.inf if market.deadline is None else market.deadline
        self._patience = np.where(market.queues.drops, deadline, np.inf)
        self._seen, self._sent = np.empty((2, count))
        self.left = self.histories.backlog
        """By device, the seconds of work that its last task left in its CPU and its transmitter, in the
        latest pass over the sample. It has rows only if `Histories.backlog` has."""
        self._dependent = bool(self._demand.dependent.any())

    def finer(self, response: Response) -> "Responder":
        """Returns a responder with a sample large enough to estimate this response precisely, up to the
        largest size allowed."""
        if self._size >= self._finest:
            return self
        drawn = self.histories
        self._run(response.threshold, response.tie, response.surroundings, self._elsewhere)
        device, sent = np.isinf(drawn.gap).cumsum() - 1, self._sent * drawn.workload
        unqueued = (drawn.theta >= response.threshold[drawn.program]) * drawn.workload
        # Devices are independent, so their spread gives the error, with the prior's help or without.
        spread = (
            min(
                np.linalg.norm(sums - sums.mean())
                for sums in map(partial(np.bincount, device), (sent, sent - unqueued))
            )
            if sent.any()
            else 0.0
        )
        factor = 4 ** math.ceil(math.log2(max(float(spread / (sent.sum() or 1.0)) / _PRECISION, 1.0)))
        size = min(self._size * factor, self._finest)
        return Responder(self.market, size) if size > self._size else self

    def _run(self, threshold: Floats, tie: Floats, around: Surroundings, elsewhere: Floats) -> Floats:
        """Plays the sampled tasks through their devices' queues at these thresholds of θ. Returns the totals
        (tasks, cycles, queueing delays and so on), with a row for each total and a column for each program.
        """
        drawn, terms = self.histories, np.empty((threshold.size, 3))
        terms[:, 0], terms[:, 1], terms[:, 2] = threshold, tie, self._patience
        sums = np.zeros((threshold.size, columns.COLUMNS))
        times = drawn.local_time, drawn.upload_time, drawn.band_time, drawn.narrow_time, drawn.download_time
        slots = self.market.uploads.slots if self.market.uploads else None
        self.left = drawn.backlog.copy()
        lindley(
            (drawn.gap, drawn.time, drawn.workload, drawn.theta, *times, drawn.draw, elsewhere),
            drawn.program,
            drawn.overload,
            self.left,
            terms,
            (*map(float, around), float(self.market.cpu), float(slots.scatter if slots else 0.0)),
            self._devices.heed_backlog,
            float(self.since),
            sums,
            self._seen,
            self._sent,
        )
        return sums.T

    def _without_queues(self, threshold: Floats, tie: Floats) -> Point:
        """Returns what devices without queues would offload, exactly, from the prior."""
        demand = self._demand
        offload = (
            demand.share(threshold * (1 - BAND)) if tie.min() == 1 else demand.offloading(threshold, tie)
        )
        return demand.at(offload) if self._dependent else Point(offload, offload, threshold)

    def __call__(self, threshold: Floats, tie: Floats, around: Surroundings) -> Response:
        """Returns what the devices offload when a task's θ must reach its program's `threshold`. An infinite
        threshold means that a program is not on offer."""
        sums = self._run(threshold, tie, around, self._elsewhere)
        known = np.isfinite(threshold) & (self._devices.heed_backlog and not self._devices.elsewhere)
        exact, shares = self._without_queues(np.where(known, threshold, 0.0), tie), np.empty((3, tie.size))
        on_offer = 1.0 if self._devices.on_offer is None else self._devices.on_offer
        sent_shares(sums.T, exact.offload * on_offer, exact.work * on_offer, known, shares)
        return Response(
            threshold=threshold,
            tie=tie,
            surroundings=around,
            offload=shares[0],
            work=shares[1],
            paid=shares[2],
            workload=self.market.workload,
            sums=sums,
        )

    def unqueued_share(self, threshold: Floats) -> float:
        """Returns the share of all tasks that devices without queues would send."""
        return float(self.market.popularity @ self._demand.share(threshold))

    def seen(self, cost: Floats, around: Surroundings) -> tuple[Floats, Floats]:
        """Runs the sample with a `cost` per cycle for each task. A task is offloaded if its θ, with its
        device's backlog, reaches that cost. The share `around.refused` of those tasks runs on the device
        after all.

        Returns the θ that each task decides by, and each program's mean queueing delay at the device.
        """
        nowhere = np.full(self._patience.size, np.inf)
        if around.refused:
            cost = np.where(self.histories.draw * 4096 % 1 < around.refused, np.inf, cost)
        sums = self._run(nowhere, np.ones(nowhere.size), around, cost)
        waits, tasks = sums[columns.CPU_WAIT] + sums[columns.TRANSMITTER_WAIT], sums[columns.TASKS]
        return self._seen.copy(), pooled_ratio(waits, tasks)

    @cached_property
    def rows(self) -> list[Ints]:
        """For each program, the indices in `histories` of its tasks that arise from `since` on. They are
        shuffled, so that the first n of them come from many devices and can serve as a smaller sample."""
        drawn = self.histories
        rows = np.flatnonzero(drawn.time >= self.since)
        rows = rows[np.argsort(drawn.program[rows] + drawn.draw[rows] * 64 % 1)]
        return np.split(rows, drawn.program[rows].searchsorted(np.arange(1, self._patience.size)))

    def sent_market(self, response: Response, *, sampled: bool = True) -> Market:
        """Returns a market without device queues, whose tasks are distributed like those that `response`
        sends.

        With `sampled=False`, only the mean workload is that of the tasks sent. The workloads' distribution
        and the upload times stay those of all tasks.
        """
        market, drawn = self.market, self.histories
        plain = replace(
            market,
            queues=None,
            priors=(IRRELEVANT,) * market.popularity.size,
            workload=market.workload * ratio(response.work, response.offload, 1.0),
        )
        if not sampled:
            return plain
        self._run(response.threshold, response.tie, response.surroundings, self._elsewhere)
        sent = self._sent > 0
        picked = [rows[sent[rows]] for rows in self.rows]

        def sample(program: int) -> TaskSample:
            if not (rows := picked[program][:_KEPT_TASKS]).size:
                return TaskSample(_NOTHING, _NOTHING, plain.workload[[program]], _NOTHING)
            times = drawn.upload_time[rows], drawn.workload[rows], drawn.download_time[rows]
            return TaskSample(np.zeros(rows.size), *times, band=drawn.band_time[rows])

        workloads = market.workloads and tuple(
            replace(thinned(discrete(drawn.workload[rows]), _WORKLOAD_VALUES), smooth=usual.smooth)
            if rows.size and share < 1 and self._devices.heed_backlog
            else usual
            for rows, usual, share in zip(picked, market.workloads, response.offload, strict=True)
        )
        samples = [sample(program) for program in range(len(picked))]
        uploads = market.uploads and replace(market.uploads, sample=samples.__getitem__, one_transmitter=True)
        return replace(plain, workloads=workloads, uploads=uploads)

    def matching(self, offload: Floats, around: Surroundings) -> Response:
        """Returns the devices' response at the thresholds of θ under which they send about the share
        `offload` of each program's tasks."""
        market, ones = self.market, np.ones(offload.size)
        covered = np.isfinite(self.histories.upload_time)
        if not self._devices.heed_backlog:
            linked = np.array([covered[rows].mean() if rows.size else 1.0 for rows in self.rows])
            return self(ones, ratio(offload, linked, 0.0), around)
        threshold = np.where(offload > 0, -np.inf, np.inf)
        response, some = self(threshold, ones, around), (offload > 0) & (offload < 1)
        wanted = float(market.popularity @ (offload * some))
        if wanted >= market.popularity @ (response.offload * some):
            return response

        def shortfall(shift: float) -> float:
            nonlocal response
            response = self(threshold + some * unit * math.sinh(shift - 12), ones, around)
            return wanted - float(market.popularity @ (response.offload * some))

        # Each pass takes the thresholds' differences from the present backlogs, and then shifts them all.
        for _ in range(1 if some.sum() == 1 else 3):
            for j in np.flatnonzero(some).tolist():
                values = self._seen[self.rows[j]]
                threshold[j] = np.quantile(values, 1 - offload[j], method="lower") if values.size else 0.0
            unit = 0.1 * np.maximum(np.abs(np.nan_to_num(threshold, posinf=0, neginf=0)), 1 / market.cpu)
            shortfall(crossing(shortfall, 0.0, 24.0, 1e-4)[0])
            threshold = response.threshold.copy()
        return response
