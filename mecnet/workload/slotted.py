"""The slotted uplink's settings, and the time that an upload takes on it when no other device is sending."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.scenario import nr
from mecnet.scenario.distributions import Discrete, Distribution, midpoints, variance
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import MacTable
from mecnet.scenario.slots import SlotPattern
from mecnet.workload.occasions import next_occasion
from mecnet.workload.retransmissions import BlockTimes

# The most values of `mac.offset`, and the most arrival times of aligned periodic tasks, that are averaged
# over.
_MOST_OFFSETS, _MOST_TICKS = 256, 2048
# Equally likely power gains under Rayleigh fading.
_FADES = -np.log((np.arange(256) + 0.5) / 256)
# The lone upload's time counts as exact only if `BlockTimes.untracked` is at most this.
_NEGLIGIBLE = 1e-3


class LoneUploads(NamedTuple):
    """Mean times in seconds of uploads that have the cell to themselves. `time` is from an upload's start to
    its end, and `on_air` is how long the device transmits. `band` is how long the whole uplink would take to
    supply the resource blocks that the upload uses."""

    time: Floats
    band: Floats
    on_air: Floats
    narrow: Floats
    """The time beyond `band` for which an upload occupies its device's buffer, because the device sends on
    only part of the band."""


class _Blocks(NamedTuple):
    """A table by SINR of the bits and the width, in resource blocks, of a device's first transport block and
    of its largest. Each row holds from its `least` SINR up to the next row's.

    If fading changes during an upload, the values are means over the fading. `spread` is then the squared
    coefficient of variation of the largest block's bits, and `outage` the chance that a fade leaves no
    coverage.
    """

    least: Floats
    first: Floats
    first_width: Floats
    largest: Floats
    width: Floats
    spread: Floats
    outage: Floats


@dataclass(frozen=True, eq=False)
class SlottedLink:
    """The slotted uplink's settings, from the keys of the same names in `[mac]` and `[radio]`. `blocks` is
    the band's number of resource blocks, and `configured` is true if `mac.access` is `configured`. `gap` is
    the coding schemes' gap to Shannon's capacity, in dB."""

    pattern: SlotPattern
    blocks: int
    gap: float
    configured: bool
    period: float
    first_grant: float
    bler: float
    scheduler: str
    coherence: float | None
    processing: float
    offset: Distribution | None
    """The distribution of the offset of a device's occasions (periodic chances to transmit), or None if the
    offset is uniform over the period."""
    moments: Floats | None
    """The times at which uploads begin, or None if they may begin at any time."""

    @cached_property
    def _steady_blocks(self) -> _Blocks:
        edges = np.unique(np.outer(np.arange(1, self.blocks + 1) / self.blocks, nr.least_sinrs(self.gap)))
        sizes = nr.sizes_at(edges * (1 + 1e-12), self.blocks, self.gap)
        largest = sizes.max(axis=1)
        first_width = (sizes >= np.minimum(self.first_grant, largest)[:, None]).argmax(axis=1)
        columns = np.array([sizes[np.arange(len(edges)), first_width], first_width, largest, sizes.argmax(1)])
        changes = np.diff(columns, prepend=0).any(axis=0)
        return _Blocks(edges[changes], *1.0 * columns[:, changes], *np.zeros((2, changes.sum())))

    @cached_property
    def _blocks(self) -> _Blocks:
        steady = self._steady_blocks
        if not self.coherence:
            return steady
        least = np.geomspace(steady.least[0], steady.least[-1] / _FADES.min(), 2048)
        row = steady.least.searchsorted(np.outer(least, _FADES), "right") - 1
        covered = row >= 0
        first, first_width, largest, width, square = (
            np.mean(column[row], axis=1, where=covered) for column in (*steady[1:5], steady.largest**2)
        )
        spread = np.maximum(square / largest**2 - 1, 0)
        return _Blocks(least, first, first_width, largest, width, spread, 1 - covered.mean(axis=1))

    @cached_property
    def _block_times(self) -> BlockTimes:
        return BlockTimes(self.pattern, self.bler)

    @cached_property
    def _next_occasion(self) -> tuple[Floats, float]:
        offsets = None if self.offset is None else midpoints(self.offset, _MOST_OFFSETS)
        return next_occasion(self.pattern, self.period, offsets, self.moments)

    @cached_property
    def _slots(self) -> Floats:
        """The mean duration in slots of an upload that has the cell to itself. Entry n is for an upload that
        needs n more transport blocks after its first."""
        times = self._block_times
        (answers, round_trip), (succeeds, retries) = times.answers, times.one_block
        chances, slots = self._next_occasion
        chances = chances[times.uplink]
        if not self.configured:
            chances, slots = chances @ answers, slots + float(chances @ round_trip)
        chances, slots = chances @ succeeds, slots + float(chances @ retries)
        further = chances @ round_trip + chances @ answers @ times.table
        return np.asarray(slots + np.append(1.0, further[1:]))

    @property
    def request_cycle(self) -> tuple[float, float]:
        """Two times in seconds: the interval between a device's occasions to request a grant, and the mean
        delay from such an occasion until the first transport block is successfully sent."""
        slot = self.pattern.slot
        lag = max(self._slots[0] - self._next_occasion[1] - 1, 0) * slot
        return max(self.period, slot / self.pattern.uplink_share), lag

    def alone(self, bits: Floats, snr: Floats, per_grant: Floats | float = 1.0) -> LoneUploads:
        """Returns the mean times of uploads of these `bits` when no other device is sending. `snr` is linear,
        and is measured over the whole band. Up to `per_grant` small uploads of a device share one first
        grant, and each is charged only its part of that grant's resource blocks.

        The means are over the moment of arrival, the offset of the device's occasions, and the failures of
        transport blocks. They are 0 for an upload of no bits, and `time` is infinite out of coverage.
        """
        blocks, slot, share = self._blocks, self.pattern.slot, self.pattern.uplink_share
        row = blocks.least.searchsorted(snr, "right") - 1
        full = np.maximum(bits - blocks.first[row], 0) / blocks.largest[row]
        following, tries = np.ceil(full), (bits > 0) * (1 / (1 - self.bler))
        counted, beyond = self._block_times.beyond_table(following)
        time = (self._slots[counted] + beyond) * slot + self.processing
        if self.coherence:
            # Two corrections for fading. The time is proportional to 1/rate, so the rate's variance raises
            # its mean, here to second order. The upload also waits out fades that leave no coverage.
            sending, outage = full * slot / share, blocks.outage[row]
            time += sending * blocks.spread[row] / (1 + sending / self.coherence)
            time += (self.coherence * (1 + outage) / 2 + sending) * outage / (1 - outage)
        # Frequent uploads fill one first grant together, so each takes up only its part of that.
        part = np.clip(bits / blocks.first[row], 1 / per_grant, 1)
        used = part * blocks.first_width[row] + np.ceil(full * blocks.width[row])
        return LoneUploads(
            time=np.where(row < 0, np.inf, time * (bits > 0)),
            band=used * tries * (slot / share / self.blocks),
            on_air=(1 + following) * tries * slot,
            narrow=bits / blocks.largest[row] * (1 - blocks.width[row] / self.blocks) * tries * slot / share,
        )

    @property
    def scatter(self) -> float:
        """How much a device's wait for its next periodic chance to request a grant varies, as the width in
        seconds of a uniform distribution that varies as much."""
        if self.moments is None:
            return 2 * self._next_occasion[1] * self.pattern.slot
        return self.period if self.offset is None else min((12 * variance(self.offset)) ** 0.5, self.period)

    def first_block(self, snr: float) -> float:
        """The bits of the first transport block of a device's upload at a linear SINR, or 0 out of
        coverage."""
        return float(np.append(0.0, self._blocks.first)[self._blocks.least.searchsorted(snr, "right")])

    def occasions_and_lag(self, time: float) -> tuple[float, float]:
        """Returns two times in seconds, which determine how often a device's small uploads share a grant.

        The first is the interval between the device's occasions to request a grant, taken as twice the mean
        wait for an occasion. The second is the delay from the occasion until the last transport block is
        sent, for an upload that takes `time` on an idle uplink. If the upload has more than two blocks, that
        delay ends at its second block.
        """
        slot, wait = self.pattern.slot, self._next_occasion[1]
        return 2 * wait * slot, (min((time - self.processing) / slot, self._slots[1]) - wait - 1) * slot

    @property
    def doubt(self) -> str | None:
        """Why the predicted mean time of an upload that has the cell to itself is not exact, or None if it
        is."""
        if self.coherence:
            return "fading that changes during an upload is taken at its mean"
        if self._block_times.untracked > _NEGLIGIBLE:
            return "more blocks can fail in one round trip than the formula follows"
        few = isinstance(self.offset, Discrete) and len(midpoints(self.offset, _MOST_OFFSETS)) < _MOST_OFFSETS
        return None if self.offset is None or few else "mac.offset is known only from a sample"


@lru_cache(maxsize=8)
def _link(
    mac: MacTable,
    subcarrier: float,
    bandwidth: float,
    gap: float,
    ticks: tuple[float, float, int] | None,
) -> SlottedLink:
    return SlottedLink(
        pattern=SlotPattern(mac.pattern, subcarrier, mac.lead, mac.k2),
        blocks=nr.BLOCKS[subcarrier][bandwidth],
        gap=gap,
        configured=mac.access == "configured",
        period=mac.period,
        first_grant=mac.first_grant,
        bler=mac.bler,
        scheduler=mac.scheduler,
        coherence=mac.coherence,
        processing=mac.processing,
        offset=None if isinstance(mac.offset, str) else mac.offset,
        moments=ticks[0] + ticks[1] * np.arange(ticks[2]) if ticks else None,
    )


def slotted_link(scenario: Scenario) -> SlottedLink | None:
    """Returns the slotted uplink that the scenario's `[mac]` table describes. Equal settings share one
    object, so that its tables are made once."""
    settings, ticks = scenario.settings, None
    radio, mac, arrivals = settings.radio, settings.mac, settings.arrivals
    if not (radio and mac):
        return None
    if scenario.process == "rounds":
        ticks = 0.0, 0.0, 1
    elif arrivals.period and arrivals.phase == "aligned":
        first = np.ceil(scenario.warmup / arrivals.period) * arrivals.period
        count = int(np.clip(np.ceil((scenario.duration - first) / arrivals.period), 1, _MOST_TICKS))
        ticks = first + (2 * settings.protocol.latency if settings.protocol else 0.0), arrivals.period, count
    assert radio.subcarrier and radio.bandwidth and radio.gap is not None
    return _link(mac, radio.subcarrier, radio.bandwidth, radio.gap, ticks)
