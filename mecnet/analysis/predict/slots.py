"""Predicts how one device's overlapping uploads share grants on the slotted uplink, which θ leaves out."""

import math
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Closed, Market, Open, Periodic
from mecnet.model.setup import Setup
from mecnet.scenario.distributions import Exponential
from mecnet.workload.slotted import SlottedLink

# A prediction counts as exact while what it leaves out changes a smaller share of the uploads than this.
_NEGLIGIBLE = 1e-3
_OVERLAPS = "a device's uploads overlap and share grants, which the formula follows only roughly here"


@dataclass(frozen=True)
class OwnUploads:
    """The uploads of one device on the slotted uplink. Tasks of no bits do not count.

    By program, `offload` is the share of tasks that the device sends, `alone` an upload's mean seconds with
    no other upload present, and `waits` the extra seconds that the theory of a shared band adds.
    """

    link: SlottedLink
    market: Market
    offload: Floats
    alone: Floats
    waits: Floats

    @property
    def _sent(self) -> float:
        return float(self.market.popularity @ self.offload)

    @property
    def _mean(self) -> float:
        return float(self.market.popularity * self.offload @ np.nan_to_num(self.alone)) / (self._sent or 1.0)

    @property
    def saving(self) -> float:
        """The mean seconds that an upload saves because its device has already requested a grant for an
        earlier upload, so that it needs no request of its own.

        A device may send a scheduling request every g seconds. A transport block leaves d seconds after the
        request, with all the data that has arrived by then. A lone upload thus waits g/2 + d on average, and
        the saving is that less the mean wait of overlapping uploads.

        The mean wait comes from the renewal-reward theorem, with a cycle from one block to the next. A cycle
        consists of the time r until the next chance to request, any periods that pass with no data to send,
        and d. The result is exact for Poisson arrivals.
        """
        process, (g, d) = self.market.process, self.link.occasions_and_lag(self._mean)
        if not isinstance(process, Open) or self.link.moments is not None or d <= 0:
            return 0.0
        rate = process.rate * self._sent
        if isinstance(process, Periodic):
            # The Poisson rate at which a task is as likely to find the last one's request still open.
            chance = rate * process.period * min(max((g + d - process.period) / d, 0.0), 1.0)
            rate = -math.log1p(-min(chance, 1 - 1e-9)) / min(process.period, g)
        if rate * g < 1e-9:
            return 0.0
        r = -d % g
        unused = g * math.exp(-rate * r) / -math.expm1(-rate * g)
        waits = r * (r / 2 + d) + unused * (g / 2 + d) + d * d / 2
        return g / 2 + d - waits / (r + unused + d)

    def doubt(self, setup: Setup, weakest: float) -> str | None:
        """Returns the reason why a lone device's mean upload time is not exactly a single upload's time less
        the predicted saving from overlapping uploads that share a grant, or None if it is. `weakest` is the
        device's lowest SNR."""
        link, process, programs = self.link, self.market.process, np.flatnonzero(self.offload).tolist()
        pattern = link.pattern
        if link.doubt or not programs:
            return link.doubt
        if isinstance(process, Closed):
            think, cycle = setup.model.arrivals.think_time, link.period + pattern.length * pattern.slot
            # With exponential think times, the density of arrivals varies over a cycle by the fraction
            # cycle/mean, which changes a mean wait by a sixth of that fraction.
            even = isinstance(think, Exponential) and cycle / think.mean / 6 < _NEGLIGIBLE
            return None if even else "a task's moment of arrival follows from the slot of the last"
        if isinstance(process, Periodic) and self.market.uploads:
            times = np.concatenate([self.market.uploads.sample(program).upload_time for program in programs])
            round_trip = max(pattern.answer(slot) - slot for slot in range(pattern.length)) * pattern.slot
            failures = math.log(_NEGLIGIBLE) // math.log(link.bler) if link.bler else 0
            longest = 2 * np.max(times, initial=0.0, where=times < np.inf) + failures * round_trip
            return _OVERLAPS if longest > process.period else None
        if not isinstance(process, Open):
            return None
        # `saving` holds if occasions are evenly spaced, nothing fails, and what waits fits the first block.
        overlaps = process.rate * self._sent * self._mean
        patterns = link.period / (pattern.length * pattern.slot)
        inputs = [setup.scenario.catalogue.inputs[program] for program in programs]
        largest = max(bits.quantile(np.array([1 - _NEGLIGIBLE])).item() for bits in inputs)
        fit = min(int(link.first_block(weakest) // max(largest, 1.0)), 50)
        if fit and math.isclose(patterns, round(patterns)):
            overlaps = overlaps * link.bler + min(2 * overlaps, 50) ** fit / math.factorial(fit)
        queued = np.max(self.waits[programs]) / (self._mean or 1.0)
        return _OVERLAPS if max(overlaps, queued) > _NEGLIGIBLE else None
