"""A shared band as a second queue, and the market that devices see when they expect it to be slow.

A band shared in time is a processor whose work is each transfer's time alone. A device that expects its
upload to take u times as long, and its download v times, decides by θ - ((u - 1)·τᵘ + (v - 1)·τᵈ)/L.
Here τᵘ is the upload's time on the band, without its waits for access. A slotted uplink counts as shared in
time, with an upload's resource blocks as its work.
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
from mecnet.game.theory.queues import Queue
from mecnet.game.theory.slots import SlotTimes
from mecnet.game.theory.workloads import Workload, discrete, thinned
from mecnet.game.transient.samples import TaskSample
from mecnet.speedup import Speedup

_SAVES_NOTHING = UniformPrior(0.0, 0.0)
_KNOTS, _SHAPE, _SHARES = 2048, 192, 128
_TIMES = np.append(0, np.geomspace(1 / 30, 30, 48))
# A program that nobody offloads is described by this top share of its tasks.
_FIRST = 0.01
_MOST_PLACES, _FEW_TIES = 10_000, 1e-4


class Stretch(NamedTuple):
    """The factors by which a shared band lengthens transfers."""

    uplink: float = 1.0
    downlink: float = 1.0


def _per_cycle(seconds: Floats, workload: Floats) -> Floats:
    return seconds / np.where(workload > 0, workload, np.inf)


class _Ranked:
    """One program's sample in order of the θ that devices decide by, the highest first."""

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
        # Tasks that tie offload at random, so the sums run straight across an atom.
        falls = self.theta[:-1] - self.theta[1:] > 1e-14 * np.abs(self.theta[1:])
        edges = np.flatnonzero(np.concatenate([[True], falls, [True]]))
        # Knots crowd at both ends: few tasks may offload, and the last few may take far longer than the rest.
        ranks = np.append(0, np.geomspace(1, theta.size, _KNOTS)).clip(0, theta.size)
        knots = edges.searchsorted(np.ceil(np.append(ranks, theta.size - ranks)).astype(np.int64))
        kept = np.zeros(len(edges), bool)
        kept[knots] = kept[np.maximum(knots - 1, 0)] = True
        self._edges, knots = edges, edges[kept]
        sums = np.insert(np.add.reduceat(self.times, knots[:-1], axis=1).cumsum(axis=1), 0, 0.0, axis=1)
        self.airtimes: Floats = np.vstack([knots, sums]) / theta.size
        """A row of top shares, and for each link the time that they need on it, averaged over all tasks."""

    def _end(self, share: float) -> int:
        """Returns the rank at which the top `share` of the tasks ends, including all that tie with its
        last."""
        rank = math.ceil(min(max(share * self.theta.size, 1), self.theta.size))
        return int(self._edges[self._edges.searchsorted(rank)])

    def shape(self, share: float, link: int) -> Workload:
        """Returns the distribution of the transfer times of the top `share`, each with the link to itself."""
        end = self._end(share)
        start = int(self._edges[self._edges.searchsorted(end) - 1])
        # Only some of the last tasks, which tie, are sent. Weights are slow, and idle if those are very few.
        weights = None
        if end - start > _FEW_TIES * end:
            weights = np.ones(end)
            weights[start:] = max(share * self.theta.size - start, 1e-9) / (end - start)
        return thinned(discrete(self.times[link, :end], weights), _SHAPE)

    def on_air(self, link: int, times: Floats) -> Floats:
        """Returns a row of top shares, and then the parts of their airtime between successive `times`."""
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
        """Returns, for each link, the mean transfer time per cycle of the tasks near the threshold."""
        share = min(share, max(int(np.count_nonzero(self.theta > 0)), 1) / self.theta.size / 1.02)
        near = slice(int(0.98 * share * self.theta.size), self._end(1.02 * share))
        return np.asarray(_per_cycle(self.times[:, near], self.workload[near]).mean(axis=1))

    def error(self, share: float) -> float:
        """Estimates the relative error of the top `share`'s mean upload time, for a quasi-random sample."""
        times = self.times[0, : self._end(share)]
        return float(times.std() / (times.mean() or 1.0) / times.size**0.75)

    def prior(self, lift: float) -> Prior:
        return from_samples(self.theta + lift, self.workload, continuous=True)


class _Sums:
    """Looks up sums over the top shares of the programs' tasks, all in one call.

    `table` gives a program's row of shares, and then a row for each of the `kinds` of sum. It is asked when
    the program first offloads, and only if that is `demanded`.
    """

    def __init__(self, table: Callable[[int], Floats], kinds: int, demanded: Bools) -> None:
        self._table, self._waiting = table, demanded.copy()
        self._programs, self._knots = np.zeros(0, np.int64), np.empty((1 + kinds, 0))
        self._spans: Ints = np.zeros((0, 2), np.int64)

    def __call__(self, offload: Floats) -> Floats:
        """Returns a row for each kind of sum, and a column for each program."""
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
    """A market's transfers, with its tasks ranked as devices that expect `stretch` rank them.

    With `among`, only those programs can be offloaded, and the others are left as they are.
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
        self._airtimes = _Sums(lambda program: self._ranked(program).airtimes, 2, self._offered)

    def airtime(self, offload: Floats, link: int) -> Floats:
        """Returns each program's transfer time on an idle link, averaged over its offloaded and local
        tasks."""
        times: Floats = self._airtimes(offload)[link]
        return times

    def margins(self, offload: Floats) -> Floats:
        """Returns how far each program's marginal θ falls as the stretch grows by 1, with a row for each
        link."""
        margins = np.zeros((2, offload.size))
        for program in self._demanded:
            margins[:, program] = self._ranked(program).margin(offload[program] or _FIRST)
        return margins

    def seen(self, lift: Floats | None = None) -> Market:
        """Returns the market with the θ that devices decide by, raised by `lift` for each program."""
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
        """Returns a link as a processor of speed 1. In a closed stream, a device gets a task every `cycle`
        seconds."""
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
        """Returns a function from offloading probabilities to a round's stretch less 1. It is exact at
        `offload`.

        If S(t) is the chance that a device has a transfer longer than t, that is (M - 1)·∫S²/∫S. A
        `queue` will not do, since it keeps the transfers' lengths as more or fewer are sent.
        """
        popularity, alone = self.market.popularity, queue.market.workload
        weights = popularity * (offload if offload.any() else 1.0)
        times = _TIMES * (float(weights @ alone / (weights.sum() or 1.0)) or 1.0)
        widths = np.diff(times)
        on_air = _Sums(lambda program: self._ranked(program).on_air(link, times), widths.size, self._offered)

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
        """Returns each program's share of tasks that cross the link, counted in the `queue`'s mean transfers,
        and their wait.

        Only the share `kept` of the tasks get as far as the link, whatever their θ.
        """
        transfers = kept * ratio(self.airtime(offload, link), queue.market.workload, offload)
        assert self.market.uploads is not None
        apart = self.market.uploads.one_transmitter and link == 0
        slots = self.market.uploads.slots if link == 0 else None
        return transfers, transfer_waits(queue, transfers, one_transmitter=apart, slots=slots)

    def admitted(self, queue: Queue, offload: Floats, link: int, cpu: Queue) -> tuple[Floats, Floats]:
        """Returns `waits`, allowing for the tasks that a full station refuses before they upload. `cpu` is
        its queue."""
        places = self.market.admission
        if places is None:
            return self.waits(queue, offload, link)
        totals, process = cpu.totals(cpu.demand.at(offload)), self.market.process
        transfers, waits = self.waits(queue, offload, link, 1 - cpu.refused(totals))
        if link or queue.bursts or not isinstance(process, Open) or places > _MOST_PLACES:
            return transfers, waits
        band = self.market.devices * process.rate * float(self.market.popularity @ self.airtime(offload, 0))
        speedup = self.market.speedup
        load = cpu.load(totals) * speedup.capacity
        return transfers, queue.market.workload * _company(band, load, speedup, places)


def link_queue(market: Market, alone: Floats, shapes: tuple[Workload, ...] | None = None) -> Queue:
    """Returns a link as a processor of speed 1, for transfers that take `alone` on average on an idle
    link."""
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
    """Returns each program's mean wait on a shared link, when these shares of its tasks cross it.

    With `one_transmitter` for each device, a transfer meets at most one of each other device.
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
    """Returns the mean time of these transfers, divided by their mean time on an idle link."""
    if np.isinf(waits[0]):
        return np.inf
    alone = float(transfers @ link.cycles)
    return 1 + float(link.market.popularity * transfers @ waits) / alone if alone else 1.0


def _company(band: float, cpu: float, speedup: Speedup, places: int) -> float:
    """Returns the mean number of other uploads that an admitted one meets, when uploads and the CPU share
    `places`.

    At these offered loads, n uploads and m tasks at the CPU have the weight bandⁿ·cpuᵐ/Π φ(i), and
    an upload finds the others as they would be with one place fewer.
    """
    count = np.arange(places)
    steps = np.log(max(cpu, 1e-300) / speedup(count[1:]))
    logs = count * np.log(max(band, 1e-300)) + np.logaddexp.accumulate(np.append(0.0, steps.cumsum()))[::-1]
    weights = np.exp(logs - logs.max())
    return float(count @ weights / weights.sum())


band_of = lru_cache(maxsize=2)(Band)


def as_seen(market: Market, stretch: Stretch) -> Market:
    """Returns the market with the θ that devices decide by when they expect this stretch."""
    return market if stretch == Stretch() else band_of(market, stretch).seen()
