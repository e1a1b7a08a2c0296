"""Models a shared band as a queue beside the CPU's, and lowers each task's θ by the delay that devices expect
on the band.

A band shared in time is a processor whose work is each transfer's time on an idle band. A device that expects
a stretch subtracts the extra transfer time per cycle from θ: (stretch - 1) × time on an idle band / cycles,
for the upload and for the download. The upload's time leaves out its access delay. A slotted uplink counts as
shared in time, with an upload's resource blocks as its work.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints, stable_order
from mecnet.game.market import Closed, Market, Open
from mecnet.game.numeric import ratio
from mecnet.game.priors import Point, Prior, UniformPrior, from_samples
from mecnet.game.priors.lookups import sums_at
from mecnet.game.priors.stack import spans_of
from mecnet.game.theory.chains import other_uploads
from mecnet.game.theory.queues import Queue
from mecnet.game.theory.slots import SlotTimes
from mecnet.game.theory.workloads import Workload, discrete, thinned
from mecnet.game.transient.samples import TaskSample

# A placeholder prior for the market that models a link, in which nobody decides by θ.
_SAVES_NOTHING = UniformPrior(0.0, 0.0)
# The sizes of three tables: the offloading probabilities at each end of `_Ranked.airtimes`, the values in a
# distribution of transfer times, and the offloading probabilities in `_Ranked.on_air`.
_KNOTS, _SHAPE, _SHARES = 2048, 192, 128
# The grid on which `Band.crowd` integrates over time, in multiples of the mean transfer time.
_TIMES = np.append(0, np.geomspace(1 / 30, 30, 48))
# A program that nobody offloads is described by this top share of its tasks.
_FIRST = 0.01
# Above _MOST_PLACES admission slots, uploads and the CPU are treated as separate queues. Tasks that tie at
# the threshold get no weights of their own if they are under the share _FEW_TIES of those offloaded.
_MOST_PLACES, _FEW_TIES = 10_000, 1e-4


class Stretch(NamedTuple):
    """The factors by which a shared band lengthens transfers."""

    uplink: float = 1.0
    downlink: float = 1.0


def _per_cycle(seconds: Floats, workload: Floats) -> Floats:
    return seconds / np.where(workload > 0, workload, np.inf)


class _Ranked:
    """One program's sampled tasks, sorted by the θ that devices decide by under a stretch, the highest
    first."""

    def __init__(self, sample: TaskSample, stretch: Stretch) -> None:
        download = np.zeros(sample.theta.size) if sample.download_time is None else sample.download_time
        times = np.array([sample.band_time, download])
        # A task out of coverage never ends its transfer. It ranks last, and takes none of the band.
        covered = np.isfinite(times).all(axis=0) & np.isfinite(sample.theta)
        np.copyto(times, 0.0, where=~covered)
        theta = sample.theta - _per_cycle((np.array(stretch) - 1) @ times, sample.workload)
        if not covered.all():
            theta[~covered] = theta[covered].min(initial=0.0) - 1e-9
        self.sample = replace(sample, theta=theta)
        order = stable_order(-theta)
        self.theta, self.workload = theta[order], sample.workload[order]
        self.times = times.take(order, axis=1)
        # Tasks of equal θ offload at random, so the tabulated sums are linear across each group of them.
        falls = self.theta[:-1] - self.theta[1:] > 1e-14 * np.abs(self.theta[1:])
        edges = np.flatnonzero(np.concatenate([[True], falls, [True]]))
        # The table's points are densest at both ends: few tasks may offload, and the few of lowest θ may take
        # far longer than the others.
        ranks = np.append(0, np.geomspace(1, theta.size, _KNOTS)).clip(0, theta.size)
        knots = edges.searchsorted(np.ceil(np.append(ranks, theta.size - ranks)).astype(np.int64))
        kept = np.zeros(len(edges), bool)
        kept[knots] = kept[np.maximum(knots - 1, 0)] = True
        self._edges, knots = edges, edges[kept]
        sums = np.insert(np.add.reduceat(self.times, knots[:-1], axis=1).cumsum(axis=1), 0, 0.0, axis=1)
        self.airtimes: Floats = np.vstack([knots, sums]) / theta.size
        """A table whose first row lists offloading probabilities. The next two give the time on an idle
        uplink and downlink when that share of the tasks with the highest θ offloads, averaged over all tasks.
        """

    def _end(self, share: float) -> int:
        """Returns the number of tasks in the top `share` by θ, counting every task that ties with the last of
        them."""
        rank = math.ceil(min(max(share * self.theta.size, 1), self.theta.size))
        return int(self._edges[self._edges.searchsorted(rank)])

    def shape(self, share: float, link: int) -> Workload:
        """Returns the distribution of the transfer times on an idle link, for the top `share` of the tasks by
        θ."""
        end = self._end(share)
        start = int(self._edges[self._edges.searchsorted(end) - 1])
        # The last tasks have equal θ, and only some of them are sent. Weighting them is slow, so it is left
        # out if they are too few to matter.
        weights = None
        if end - start > _FEW_TIES * end:
            weights = np.ones(end)
            weights[start:] = max(share * self.theta.size - start, 1e-9) / (end - start)
        return thinned(discrete(self.times[link, :end], weights), _SHAPE)

    def on_air(self, link: int, times: Floats) -> Floats:
        """Tabulates the integral of S(t) over each interval between consecutive `times`, for `Band.crowd`.
        S(t) is the chance that a task is offloaded and that its transfer on the idle link lasts longer than
        t.

        The first row lists offloading probabilities. Each further row has one interval's integral at those
        probabilities.
        """
        ranks = np.append(0, np.geomspace(1, self.theta.size, _SHARES)).clip(0, self.theta.size)
        ends = self._edges.searchsorted(ranks)
        knots = self._edges[np.union1d(ends, np.maximum(ends - 1, 0))]
        last = times.searchsorted(self.times[link], "right") - 1
        cell = np.arange(1, knots.size).repeat(np.diff(knots)) * times.size + last
        ended, rest = (
            np.bincount(cell, weights, knots.size * times.size).reshape(knots.size, -1)
            for weights in (None, self.times[link] - times[last])
        )
        longer = ended[:, :0:-1].cumsum(axis=1)[:, ::-1]
        sums = (longer * np.diff(times) + rest[:, :-1]).cumsum(axis=0) / self.theta.size
        return np.vstack([knots / self.theta.size, sums.T])

    def margin(self, share: float) -> Floats:
        """Returns, for the uplink and the downlink, the mean transfer time per cycle of the marginal tasks:
        those near the lowest θ that offloads, when the top `share` by θ does."""
        share = min(share, max(int(np.count_nonzero(self.theta > 0)), 1) / self.theta.size / 1.02)
        near = slice(int(0.98 * share * self.theta.size), self._end(1.02 * share))
        return np.asarray(_per_cycle(self.times[:, near], self.workload[near]).mean(axis=1))

    def error(self, share: float) -> float:
        """Estimates the relative sampling error in the mean upload time of the top `share` of the tasks by θ.
        The estimate assumes a quasi-random sample."""
        times = self.times[0, : self._end(share)]
        return float(times.std() / (times.mean() or 1.0) / times.size**0.75)

    def prior(self, lift: float) -> Prior:
        return from_samples(self.theta + lift, self.workload, continuous=True)


class _TopSums:
    """Looks up sums over the offloaded tasks, such as their total upload time, as functions of the offloading
    probability. One call interpolates the tables of all programs.

    `table(program)` builds a program's table: a row of offloading probabilities, and then `kinds` rows of
    sums. A table is built only when its program first offloads, and only if `demanded` marks that program.
    """

    def __init__(self, table: Callable[[int], Floats], kinds: int, demanded: Bools) -> None:
        self._table, self._waiting = table, demanded.copy()
        self._programs, self._knots = np.zeros(0, np.int64), np.empty((1 + kinds, 0))
        self._spans: Ints = np.zeros((0, 2), np.int64)

    def __call__(self, offload: Floats) -> Floats:
        """Returns the tabulated sums over the offloaded tasks, such as their upload time, at these offloading
        probabilities. There is a row for each quantity summed, and a column for each program."""
        if offload @ self._waiting:
            new = np.flatnonzero(offload * self._waiting)
            tables = [self._table(program) for program in new.tolist()]
            spans = spans_of([table.shape[1] for table in tables]) + self._knots.shape[1]
            self._programs, self._spans = np.append(self._programs, new), np.vstack([self._spans, spans])
            self._knots, self._waiting[new] = np.ascontiguousarray(np.hstack([self._knots, *tables])), False
        values = np.zeros((len(self._knots), offload.size))
        values[0] = offload
        sums_at(self._knots, self._spans, self._programs, values)
        return values[1:]


class Band:
    """The uploads and downloads of a market's tasks on shared bands, when devices expect `stretch`.

    If the mask `among` is given, only the programs that it marks can be offloaded, and the stretch leaves the
    other programs' priors unchanged. In the methods, `link` is 0 for the uplink and 1 for the downlink.
    """

    def __init__(self, market: Market, stretch: Stretch, among: Bools | None = None) -> None:
        assert market.uploads is not None
        self.market, self.stretch = market, stretch
        self.links = [link for link, sharing in enumerate((market.uplink, market.downlink)) if sharing]
        """The links that are shared: 0 for the uplink, and 1 for the downlink."""
        sample = market.uploads.sample
        self._ranked = cache(lambda program: _Ranked(sample(program), stretch))
        self._offered: Bools = market.popularity * (1 if among is None else among) > 0
        self._demanded: list[int] = np.flatnonzero(self._offered).tolist()
        self._airtimes = _TopSums(lambda program: self._ranked(program).airtimes, 2, self._offered)

    def airtime(self, offload: Floats, link: int) -> Floats:
        """Returns each program's transfer time on an idle link, averaged over its offloaded and local
        tasks."""
        times: Floats = self._airtimes(offload)[link]
        return times

    def margins(self, offload: Floats) -> Floats:
        """Returns, by link and program, how far the θ of the marginal task (the last that offloads) falls
        when the link's stretch grows by 1."""
        margins = np.zeros((2, offload.size))
        for program in self._demanded:
            margins[:, program] = self._ranked(program).margin(offload[program] or _FIRST)
        return margins

    def seen(self, lift: Floats | None = None) -> Market:
        """Returns the market as devices see it, with each task's θ reduced by the extra transfer time that
        they expect on the shared bands. `lift`, if given, is then added to each program's θ."""
        if self.stretch == Stretch():
            return self.market
        priors = list(self.market.priors)
        for program in self._demanded:
            priors[program] = self._ranked(program).prior(0.0 if lift is None else float(lift[program]))
        assert self.market.uploads is not None
        uploads = replace(self.market.uploads, sample=lambda program: self._ranked(program).sample)
        return replace(self.market, priors=tuple(priors), uploads=uploads)

    def error(self, offload: Floats) -> float:
        """Returns the largest relative sampling error in any program's mean upload time."""
        return max((self._ranked(j).error(offload[j]) for j in self._demanded if offload[j]), default=0.0)

    def queue(self, offload: Floats, link: int, cycle: float) -> Queue:
        """Models a shared link as a queue at a processor of speed 1. In a closed stream, `cycle` is the time
        between a device's tasks, in seconds."""
        market, idle = self.market, discrete(np.zeros(1))
        ranked = {program: self._ranked(program) for program in self._demanded}
        shapes = tuple(
            ranked[j].shape(s or _FIRST, link) if j in ranked else idle for j, s in enumerate(offload)
        )
        alone = np.array([shape.mean for shape in shapes])
        process = market.process
        if isinstance(process, Closed):
            on_air = self.stretch[link] * float(market.popularity * offload @ alone)
            process = replace(process, think_time=max(cycle - on_air, process.think_time))
        return link_queue(replace(market, process=process), alone, shapes)

    def crowd(self, queue: Queue, offload: Floats, link: int) -> Callable[[Floats], float]:
        """Returns a function that estimates, from any offloading probabilities, how much sharing a link
        lengthens a round's transfers: the stretch minus 1. The estimate is scaled to agree with the link's
        queueing formula at `offload`.

        Before scaling it is (devices - 1)·∫S²/∫S, where S(t) is the chance that a device has a transfer
        longer than t. `queue`, which models the link, would not do alone, since it assumes that the
        distribution of transfer times stays the same when more or fewer tasks are sent.
        """
        popularity, alone = self.market.popularity, queue.market.workload
        weights = popularity * (offload if offload.any() else 1.0)
        times = _TIMES * (float(weights @ alone / (weights.sum() or 1.0)) or 1.0)
        widths = np.diff(times)
        on_air = _TopSums(
            lambda program: self._ranked(program).on_air(link, times), widths.size, self._offered
        )

        def rough(shares: Floats) -> float:
            parts = on_air(shares) @ popularity
            airtime = float(popularity @ self.airtime(shares, link))
            overlap = float(parts @ (parts / widths))
            return (self.market.devices - 1) * overlap / airtime if airtime else 0.0

        transfers, waits = self.waits(queue, offload, link)
        here = rough(offload) * float(popularity * transfers @ alone)
        scale = float(popularity * transfers @ waits) / here if here else 1.0
        return lambda shares: scale * rough(shares)

    def waits(
        self, queue: Queue, offload: Floats, link: int, kept: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """Returns, by program, the share of the tasks that crosses the link and their mean queueing delay on
        it, in seconds.

        `queue`, which models the link, assumes a fixed mean transfer time, which may differ from that of the
        tasks now offloaded. The share is therefore multiplied by the true mean over the assumed mean, so that
        the link's load is right. Only the fraction `kept` of the offloaded tasks reaches the link, whatever
        their θ.
        """
        transfers = kept * ratio(self.airtime(offload, link), queue.market.workload, offload)
        assert self.market.uploads is not None
        apart = self.market.uploads.one_transmitter and link == 0
        slots = self.market.uploads.slots if link == 0 else None
        return transfers, transfer_waits(queue, transfers, one_transmitter=apart, slots=slots)

    def admitted(self, queue: Queue, offload: Floats, link: int, cpu: Queue) -> tuple[Floats, Floats]:
        """Returns, by program, the share of the tasks that crosses the link and their mean queueing delay on
        it, allowing for those that a full station refuses before they upload. `queue` models the link, and
        `cpu` the station's CPU."""
        places = self.market.admission
        if places is None:
            return self.waits(queue, offload, link)
        totals, process = cpu.totals(cpu.demand.at(offload)), self.market.process
        kept = 1 - cpu.refused(totals)
        if link or queue.bursts or not isinstance(process, Open) or places > _MOST_PLACES:
            return self.waits(queue, offload, link, kept)
        airtime, alone, speedup = self.airtime(offload, 0), queue.market.workload, self.market.speedup
        band = self.market.devices * process.rate * float(self.market.popularity @ airtime)
        others = other_uploads(speedup, cpu.load(totals) * speedup.capacity, places, band)
        return kept * ratio(airtime, alone, offload), alone * others


def link_queue(market: Market, alone: Floats, shapes: tuple[Workload, ...] | None = None) -> Queue:
    """Models a link as a queue at a processor of speed 1. `alone` is each program's mean transfer time on an
    idle link, and `shapes` has the distributions of those times."""
    return Queue(
        Market(
            devices=market.devices,
            cpu=1.0,
            storage=market.storage,
            popularity=market.popularity,
            workload=alone,
            size=market.size,
            cost=market.cost,
            priors=(_SAVES_NOTHING,) * alone.size,
            process=market.process,
            local_time=np.zeros(alone.size),
            workloads=shapes,
        )
    )


def transfer_waits(
    link: Queue, transfers: Floats, *, one_transmitter: bool = False, slots: SlotTimes | None = None
) -> Floats:
    """Returns each program's mean queueing delay on a shared link, when the share `transfers` of its tasks
    crosses it.

    If each device has only `one_transmitter`, a transfer competes with at most one from each other device.
    """
    alone = link.market.workload
    if link.bursts:
        waits = link.waits(Point(transfers, transfers, alone))
        return slots.waits(waits, alone, link.market.popularity * transfers) if slots else waits
    met = transfers * link.others / (link.others + 1) if one_transmitter else transfers
    congestion = link.stream(link.totals(Point(met, met, alone)))
    congestion = min(congestion, link.others) if one_transmitter else congestion
    return alone * congestion if np.isfinite(congestion) else alone + np.inf


def mean_stretch(link: Queue, transfers: Floats, waits: Floats) -> float:
    """Returns the mean time of a transfer on a shared link, divided by its mean time on an idle link. By
    program, `transfers` is the share of the tasks that crosses the link, and `waits` their queueing delay."""
    if np.isinf(waits[0]):
        return np.inf
    alone = float(transfers @ link.cycles)
    return 1 + float(link.market.popularity * transfers @ waits) / alone if alone else 1.0


band_of = lru_cache(maxsize=2)(Band)


def as_seen(market: Market, stretch: Stretch) -> Market:
    """Returns the market with the θ that devices decide by when they expect this stretch."""
    return market if stretch == Stretch() else band_of(market, stretch).seen()
