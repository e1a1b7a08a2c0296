"""Histograms of delay, and the percentiles and confidence intervals that they give.

Independent units (rounds, replications or batches) are assigned in turn to a few sections, and each bin is
counted by section. A percentile's interval is Woodruff's: the spread between sections gives an interval for
the share of tasks below the percentile, and the histogram turns its ends into delays.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mecnet.analysis.measure import accumulate as a
from mecnet.analysis.measure.paired import Units
from mecnet.analysis.measure.units import Groups
from mecnet.arrays import Floats, Ints
from mecnet.compiled import compiled

_SPAN = a.SPAN
# The longest delays come in a few bursts, so a run that lacks them gives a high percentile both too low a
# value and too narrow an interval. The delays above a percentile are therefore taken to be at least as
# clustered as those in a tail with this many times as many tasks.
_WIDER_TAIL = 5


class Quantiles(NamedTuple):
    """Percentiles of delay, in seconds, and the ends of their confidence intervals. Each array is indexed by
    group of tasks (such as one program's), kind of delay (edge, then end-to-end) and percentile."""

    value: Floats
    low: Floats
    high: Floats


def _bin_edge(position: Ints) -> Floats:
    return ((position + a.LOWEST_BIN) << a.BIN_SHIFT).view(np.float64)


def _doubled(array: NDArray[Any]) -> NDArray[Any]:
    doubled = np.zeros((2 * len(array), *array.shape[1:]), array.dtype)
    doubled[: len(array)] = array
    return doubled


@compiled
def _find(pages: a.Pages, keys: Ints, found: Ints) -> None:
    for row in range(len(keys)):
        found[row] = a.page_of(pages, keys[row])


@compiled
def _merge(
    counts: NDArray[np.uint32], values: Floats, pages: Ints, into: Ints, totals: Ints, sums: Floats
) -> None:
    """Merges pages, which are groups of consecutive histogram bins. For each i, it adds the `counts` and
    `values` of the page `pages[i]` to the row `into[i]` of `totals` and of `sums`."""
    for row in range(len(pages)):
        page, to = pages[row], into[row]
        for section in range(counts.shape[1]):
            for within in range(counts.shape[2]):
                totals[to, section, within] += counts[page, section, within]
        for within in range(counts.shape[2]):
            sums[to, within] += values[page, within]


class Histograms:
    """Histograms of edge delay and end-to-end delay for each cell, which here is a station and a program.

    Bins are stored in pages. With few cells, delays fill whole octaves, and a page of an octave is the
    quickest to find. With many cells most bins stay empty, so each bin is its own page, and memory grows only
    with the bins in use. Each replication's sums of delay are kept apart, and added to the run's when it
    ends.
    """

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        sections, shift = (16, 7) if groups.cells <= 100 else (8 if groups.cells <= 1000 else 4, 0)
        self.pages = a.Pages(
            shift=shift,
            last=np.zeros(1, np.int64),
            slots=np.zeros((a.LAYERS * groups.cells * 2 * _SPAN >> shift) + 1 if shift else 8192, np.int32),
            keys=np.zeros(room := 4096 >> shift, np.int64),
            counts=np.zeros((room, sections, 1 << shift), np.uint32),
            values=np.zeros((room, 1 << shift)),
        )
        self._values = np.zeros_like(self.pages.values)

    @property
    def _used(self) -> slice:
        return slice(1, self.pages.last[0] + 1)

    def _pages_of(self, keys: Ints) -> Ints:
        _find(self.pages, keys, found := np.empty_like(keys))
        return found

    def grow(self) -> None:
        """Doubles the room for pages, the groups of consecutive bins that are allocated together. Existing
        pages keep their numbers."""
        shift, last, slots, keys, counts, values = self.pages
        self.pages = a.Pages(shift, last, slots, _doubled(keys), _doubled(counts), _doubled(values))
        self._values = _doubled(self._values)
        if len(slots) < 2 * len(self._values):
            self.pages = self.pages._replace(last=0 * last, slots=np.zeros(2 * len(slots), np.int32))
            self._pages_of(keys[1 : last[0] + 1])

    def end_replication(self) -> None:
        self._values[self._used] += self.pages.values[self._used]
        self.pages.values[self._used] = 0

    def absorb(self, other: "Histograms") -> None:
        while self.pages.last[0] + other.pages.last[0] >= len(self.pages.keys):
            self.grow()
        pages = self._pages_of(other.pages.keys[other._used])
        self.pages.counts[pages] += other.pages.counts[other._used]
        self._values[pages] += other._values[other._used]

    def _filled(self, layer: int, pools: Ints) -> tuple[Ints, Ints, Floats]:
        """Merges the histograms of pairs of station and program (cells) into pools, and returns the non-empty
        bins, sorted by histogram and delay. The three arrays have the bins' numbers, counts by subsample of
        the run, and sums of delay.

        `pools` has each cell's pool, or -1 to leave the cell out. It may instead have one entry for each
        program, which then applies at every station. It counts the tasks wholly within the measured time, and
        the offloaded ones that end after it (if `layer` is `LATE`) or arrive before it (`EARLY`).
        """
        pages = self.pages
        numbers = (pages.keys[self._used] - 1) << pages.shift
        layers, cell = np.divmod(numbers // (2 * _SPAN), self._groups.cells)
        pool = pools[cell % len(pools)]
        kept = np.flatnonzero(((layers == a.INSIDE) | (layers == layer)) & (pool >= 0))
        kept = kept[numbers[kept].argsort()]  # So that no sum depends on the order of the pages.
        firsts, merged = np.unique(pool[kept] * 2 * _SPAN + numbers[kept] % (2 * _SPAN), return_inverse=True)
        counts = np.zeros((len(firsts), *pages.counts.shape[1:]), np.int64)
        values = np.zeros((len(firsts), 1 << pages.shift))
        _merge(pages.counts, self._values, kept + 1, merged, counts, values)
        page, within = np.nonzero(counts.sum(axis=1))
        return firsts[page] + within, counts[page, :, within], values[page, within]

    def mean_excess(self, limits: Floats) -> float:
        """Returns the mean of max(end-to-end delay - limit, 0), over all tasks and over these `limits`."""
        keys, by_section, values = self._filled(a.LATE, np.arange(self._groups.programs))
        whole = keys // _SPAN % 2 == 1
        counts, values = by_section[whole].sum(axis=1), values[whole]
        excess = np.maximum(values - np.outer(limits, counts), 0).sum(axis=1).mean()
        return float(excess / max(counts.sum(), 1))

    def variances(self, layer: int) -> Floats:
        """Returns the variance of one task's delay, by program and then edge and end-to-end delay. `layer`
        picks which offloaded tasks at the ends of the measured time count: those that end `LATE` or arrive
        `EARLY`."""
        keys, by_section, values = self._filled(layer, np.arange(self._groups.programs))
        counts = by_section.sum(axis=1)
        tasks, first, second = (
            np.bincount(keys // _SPAN, sums, 2 * self._groups.programs)
            for sums in (counts, values, values * values / counts)
        )
        variances: Floats = second / np.maximum(tasks, 1) - (first / np.maximum(tasks, 1)) ** 2
        return variances.reshape(-1, 2)

    def percentile_units(self, level: float, layer: int) -> Units:
        """Expresses a percentile of the end-to-end delay as a ratio of sums Σx/Σn over sections, the run's
        independent subsamples, so that two runs of the same tasks can be compared by a paired t interval.

        This is the usual linearisation of a quantile q. For a section of n tasks, x/n = q + (F - Fₛ)/f, where
        F is the share of all tasks up to q, Fₛ is that share in the section, and f is the density of delays
        at q.
        """
        keys, by_section, values = self._filled(layer, np.zeros(1, np.int64))
        by_section, values = by_section[keys >= _SPAN], values[keys >= _SPAN]
        sizes, counts = by_section.sum(axis=0).astype(float), by_section.sum(axis=1)
        if not sizes.any():
            return Units(sizes, sizes)
        ranks = np.ceil(sizes.sum() * (level + (1 - level) * np.array([-0.5, 0, 0.5])) - 1e-9)
        bins = counts.cumsum().searchsorted(ranks)
        (lower, value, upper), under = (values / counts)[bins], by_section[: bins[1] + 1].sum(axis=0)
        lacking = sizes * under.sum() / sizes.sum() - under
        return Units(sizes * value + lacking * (upper - lower) / (1 - level), sizes)

    def quantiles(self, levels: Floats, layer: int, pools: Ints, widening: float = 1.0) -> Quantiles:
        """Returns the percentiles of delay at the probabilities in `levels`, for each pool, a group of tasks.
        `layer` picks which offloaded tasks at the ends of the measured time count: those that end `LATE` or
        arrive `EARLY`. `widening` multiplies the standard errors.

        `pools` has the pool of each pair of station and program, or of each program, or -1 to leave it out. A
        percentile is the mean of the delays in its bin, so it is within 0.8% of the sample's exact
        percentile. An interval includes the whole of its end bins, and has no upper end if the sample cannot
        bound it. What is unknown is NaN.
        """
        from scipy.special import stdtrit

        ends = np.full((3, 2 * (pools.max() + 1), len(levels)), np.nan)
        keys, by_section, values = self._filled(layer, pools)
        if len(keys):
            filled, first = np.unique(keys // _SPAN, return_index=True)
            below = np.vstack([0 * by_section[:1], by_section.cumsum(axis=0)])
            running, before = below[1:].sum(axis=1), below[first][:, None]
            sizes = below[np.append(first[1:], len(keys))][:, None] - before
            size, sections = sizes.sum(axis=2), np.count_nonzero(sizes, axis=2)

            def bin_at(level: Floats) -> Ints:
                rank = np.clip(np.ceil(size * level - 1e-9), 1, size)
                return np.asarray(running.searchsorted(rank + before.sum(axis=2)))

            at, variance = bin_at(levels), levels * (1 - levels) / size
            inner = np.minimum(np.maximum(1 - _WIDER_TAIL * (1 - levels), 0.5), levels)
            for bins, scale in ((at, 1.0), (bin_at(inner), levels * (1 - levels) / (inner * (1 - inner)))):
                for edge in (bins, bins + 1):
                    under = below[edge] - before
                    residuals = under - sizes * (under.sum(axis=2) / size)[..., None]
                    seen = (residuals**2).sum(axis=2) * sections / np.maximum(sections - 1, 1) / size**2.0
                    variance = np.maximum(variance, seen * scale)
            reach = widening * stdtrit(sections - 1, 0.975) * np.sqrt(variance)
            known, reach = np.isfinite(reach), np.nan_to_num(reach)
            value = values[at] / by_section[at].sum(axis=2)
            lowest, highest = keys[bin_at(levels - reach)] % _SPAN, keys[bin_at(levels + reach)] % _SPAN
            low = np.where((levels > reach) & (lowest > 0), _bin_edge(lowest), 0.0)
            high = np.where(highest > 0, _bin_edge(highest + 1), value)
            ends[:, filled] = (
                value,
                np.where(known, low, np.nan),
                np.where(known & (levels + reach < 1), high, np.nan),
            )
        return Quantiles(*ends.reshape(3, -1, 2, len(levels)))
