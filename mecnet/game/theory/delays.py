"""What theory expects of a market at given offloading probabilities."""

from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Stretch, as_seen, band_of
from mecnet.game.demand import demand_of
from mecnet.game.market import Closed, Market, Open, Periodic
from mecnet.game.numeric import ratio
from mecnet.game.priors import Uniform
from mecnet.game.theory.claims import Conditions, Label, absent, approximation, bound, exact
from mecnet.game.theory.formulas import BELIEFS, FORMULAS
from mecnet.game.theory.queues import Queue
from mecnet.game.transient.samples import Sample, Uploads

# A mean over a sample counts as exact while its relative error is below this.
_PRECISE = 1e-3


class Transfers(NamedTuple):
    """The offloaded tasks' uploads or downloads."""

    alone: Floats
    """Each program's mean time with the band to itself."""
    delay: Floats
    """Its mean time among the others; nan under overload."""
    load: float
    """What is offered to a shared band in an open stream, and nan otherwise."""


class Prediction:
    """Arrays have one entry for each program."""

    def __init__(self, market: Market, offload: Floats, stretch: Stretch) -> None:
        self._market, self._stretch = market, stretch
        self._queue = queue = Queue(as_seen(market, stretch))
        self._point = queue.demand.at(offload)
        self._delays: dict[str, Floats] = {}
        self._transfers: dict[int, Transfers] = {}
        totals = queue.totals(self._point)
        self.workload = queue.workload(self._point)
        """The mean workload of an offloaded task; that of any task where none offloads."""
        self.saving = market.workload * queue.demand.saving(offload)
        """E[θ·L; offloaded] per task, so that the mean delay is local time - saving + s × edge delay."""
        self.load = queue.load(totals)
        """ρ, for each core, of an open stream, the CPU's utilisation for a closed one, and nan for rounds."""
        self.tasks = queue.tasks(totals)
        """The expected number of tasks of all programs, per round or per replication."""
        self.refused = queue.refused(totals)
        """The share of the offloaded tasks that find the station full."""

    def delay(self, formula: str) -> Floats:
        """The mean edge delay by one of `FORMULAS`; nan where it has none."""
        if formula not in self._delays:
            own = FORMULAS[formula](self._queue)
            self._delays[formula] = self.workload * np.nan if own.missing else own.delays(self._point)
        return self._delays[formula]

    def best_delay(self) -> Floats:
        """The mean edge delay by the formula that suits the scheduler best."""
        own = self.delay("transient")
        return np.where(
            np.isnan(own), BELIEFS[self._queue.scheduler.belief].formula(self._queue).delays(self._point), own
        )

    def label(self, formula: str, conditions: Conditions) -> Label:
        """How far that can be trusted."""
        own, queue = FORMULAS[formula](self._queue), self._queue
        if own.missing:
            return absent(own.missing)
        unstable = isinstance(queue.market.process, Open) and self.load >= 1
        if unstable and np.isnan(self.delay(formula)[conditions.used]).all():
            return absent(
                f"the CPU is offered a load of {self.load:.3g}, and the formula has no steady state"
            )
        return own.label(conditions)

    def transfers(self, link: int) -> Transfers:
        """On the uplink (0) or the downlink (1). The market must have `uploads`."""
        if link not in self._transfers:
            market, offload = self._market, self._point.offload
            band = band_of(market, self._stretch)
            alone = ratio(band.airtime(offload, link), offload, np.nan)
            waits, load = np.zeros(offload.size), np.nan
            if link in band.links:
                process = market.process
                cycle = 0.0
                if isinstance(process, Closed) and self.tasks:
                    cycle = market.devices * process.duration / self.tasks
                queue = band.queue(offload, link, cycle)
                waits = band.admitted(queue, offload, link, self._queue)[1]
                offload = offload * (1 - self.refused)
                if isinstance(process, Open):
                    load = (
                        market.devices
                        * process.rate
                        * float(market.popularity * offload @ np.nan_to_num(alone))
                    )
            self._transfers[link] = Transfers(alone, alone + np.where(np.isinf(waits), np.nan, waits), load)
        return self._transfers[link]

    def uplink_label(self, conditions: Conditions) -> Label:
        """How far the uplink's `delay` can be trusted."""
        market, load = self._market, self.transfers(0).load
        if load >= 1:
            return absent(f"the band is offered a load of {load:.3g}, and the formula has no steady state")
        reasons = {
            conditions.dependence or "": conditions.dependence,
            "the upload times are known only from a sample": band_of(market, self._stretch).error(
                self._point.offload
            )
            > _PRECISE,
            "periodic arrivals have no exact formula": market.uplink and isinstance(market.process, Periodic),
            "the band and the CPU are taken as separate queues": market.uplink
            and isinstance(market.process, Closed),
            "the limit on admission evens out the uploads": market.uplink and market.admission is not None,
        }
        if reason := next((reason for reason, holds in reasons.items() if holds), None):
            return approximation(reason)
        if market.uplink is None:
            return exact("each device has a band of its own")
        if market.uplink != "time":
            return bound(
                "an upper", "a device that puts its power into a part of the band does better than in turns"
            )
        return exact("a band shared in time is processor sharing")

    def refusal_label(self, conditions: Conditions) -> Label:
        """How far `refused` can be trusted."""
        if self._queue.scheduler.steady:
            return approximation("it is the share that processor sharing would refuse")
        return self.label("queueing", conditions)


def at_random(market: Market, covered: Floats) -> Market:
    """The market of devices that offload whatever their θ, so that any share of the tasks is like the rest.

    `covered` is the share of each program's tasks that has a link.
    """
    demand = demand_of(market.priors)
    means = ratio(demand.saving(covered), demand.at(covered).work, 0.0)
    priors = tuple(Uniform(mean, mean) for mean in means.tolist())
    return replace(market, priors=priors, uploads=market.uploads and _unranked(market.uploads))


@lru_cache(maxsize=4)
def _unranked(uploads: Uploads) -> Uploads:
    def sample(program: int) -> Sample:
        own = uploads.sample(program)
        return replace(own, theta=np.where(np.isfinite(own.upload_time), 0.0, -np.inf))

    return replace(uploads, sample=cache(sample))


def predict(market: Market, offload: Floats, stretch: Stretch | None = None) -> Prediction:
    """The delays when the top `offload` of each program's tasks go to the station.

    They are ranked by θ, as devices see it who expect this `stretch` of their transfers.
    """
    return Prediction(market, offload, stretch or Stretch())
