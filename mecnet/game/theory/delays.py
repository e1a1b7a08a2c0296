"""Predicts a market's delays and loads at given offloading probabilities."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Stretch, as_seen, band_of
from mecnet.game.demand import demand_of
from mecnet.game.devices.memory import remembered
from mecnet.game.devices.response import Responder, Response
from mecnet.game.devices.surroundings import Feedback
from mecnet.game.fixed_point import Attempt, fixed_point, mismatch
from mecnet.game.market import Closed, Market, Open, Periodic, Plan, Poisson, Rounds
from mecnet.game.numeric import ratio
from mecnet.game.priors import Point, UniformPrior
from mecnet.game.theory.claims import Conditions, Label, absent, approximation, bound, exact
from mecnet.game.theory.formulas import BELIEFS, FORMULAS
from mecnet.game.theory.queues import Queue
from mecnet.game.transient.samples import TaskSample, Uploads
from mecnet.speedup import Speedup

# A mean over a sample counts as exact while its relative error is below this.
_PRECISE = 1e-3
# If devices' backlogs change less than this share of their decisions, the wait for a transmitter is predicted
# as if backlogs changed none.
_FEW_DECISIONS = 0.02
_AS_FLUID = "the wait for other devices is that of a band shared in time, whatever the scheduler"


class LinkDelays(NamedTuple):
    """The predicted delays and load of the offloaded tasks' uploads or downloads."""

    alone: Floats
    """Each program's mean transfer time on an idle band, without the access delay."""
    delay: Floats
    """Each program's mean transfer time, including the delay that other tasks cause on the band and any wait
    for a channel. It is NaN under overload."""
    load: float
    """The load that an open stream offers to a shared band, or to each channel if their number is limited. It
    is NaN in any other case."""


class Prediction:
    """The predicted delays and loads of a market, with an entry for each program. Make one with `predict`,
    `predict_at` or `predict_plan`."""

    def __init__(
        self, market: Market, offload: Floats, stretch: Stretch, response: Response | None = None
    ) -> None:
        """If devices queue their own tasks, `response` says which tasks they offload, and `market` describes
        only those tasks."""
        self._market, self._stretch, self._response = market, stretch, response
        self._queue = queue = Queue(as_seen(market, stretch))
        self._point = queue.demand.at(offload)
        self._delays: dict[str, Floats] = {}
        self._transfers: dict[int, LinkDelays] = {}
        self._upload_error = 0.0
        """The largest relative sampling error in a program's mean upload time. It is 0 until `transfers` has
        been called for the uplink."""
        self._channel_waits: Floats | None = None
        self.offload = offload
        """The share of each program's tasks that is offloaded."""
        self.workload = queue.workload(self._point)
        """Each program's mean cycles per offloaded task, or per task if none offloads."""
        if queue.channels and isinstance(market.process, Closed):
            self._queue = queue = self._slowed_by_channels(market.process)
        self.market = queue.market
        """An equivalent market without device queues. In it, the share `offload` of the tasks with the
        highest θ is like the tasks that are really offloaded."""
        totals = queue.totals(self._point)
        self.saving = response.saving if response else market.workload * queue.demand.saving(offload)
        """The mean seconds that offloading saves a task before any queueing, with a local task counted as 0.
        The mean delay is local time - saving + `offload` × edge delay + other queueing delays."""
        self.paid = response.paid if response else np.ones(offload.size)
        """The share of the offloaded cycles that is not dropped. It is worked out only with device queues,
        and is otherwise 1."""
        self.load = queue.load(totals)
        """The CPU's offered load in an open stream, its utilisation in a closed one, and NaN in rounds."""
        self.tasks = queue.tasks(totals)
        """The expected number of tasks of all programs, per round or per replication."""
        self.refused = queue.refused(totals)
        """The share of the offloaded tasks that find the station full."""

    def _channel_formula(self, cycle: float) -> Floats:
        """Returns each program's wait for a channel, from a first-come-first-served queue with a server for
        each channel. In a closed stream, `cycle` is the time between a device's tasks, in seconds."""
        band, offload, channels = (
            band_of(self._market, self._stretch),
            self.offload,
            self._queue.channels or 1,
        )
        link = band.queue(offload, 0, cycle)
        transfers, waits = band.waits(link, offload, 0)
        if self._market.uplink and channels > 1:
            return waits  # A limit on channels does not change the shared band's throughput.
        line = Queue(replace(link.market, speedup=Speedup.of_cores(channels), sharing="fcfs"))
        return line.waits(Point(transfers, transfers, link.market.workload))

    def _slowed_by_channels(self, process: Closed) -> Queue:
        """Returns the CPU's queue in a closed stream, with the wait for a channel added to the think time."""
        market, sent = self._queue.market, self._market.popularity * self.offload

        def attempt(factor: Floats) -> Attempt[tuple[Queue, Floats]]:
            lost = (float(factor[0]) - 1) * unit
            queue = Queue(replace(market, process=replace(process, think_time=process.think_time + lost)))
            cycle = market.devices * process.duration / queue.tasks(queue.totals(self._point))
            waits = self._channel_formula(cycle - lost)
            caused = np.array([1 + float(sent @ waits) / unit])
            return Attempt(caused, mismatch(factor, caused), (queue, waits))

        unit = market.devices * process.duration / self._queue.tasks(self._queue.totals(self._point))
        queue, self._channel_waits = fixed_point(attempt, np.ones(1), 1e-4, 30).result
        return queue

    @property
    def device_wait(self) -> Floats:
        """The mean wait of all tasks, sent or not, for their device's CPU and transmitter."""
        if not (response := self._response):
            return np.zeros(self.offload.size)
        if self._market.uplink == "slots":
            return response.cpu_wait
        if self._queue.channels and response.changed < _FEW_DECISIONS:
            return response.cpu_wait + self.offload * self._queue.behind_channels(self._point).transmitter
        return response.cpu_wait + response.transmitter_wait

    @property
    def buffer_wait(self) -> Floats:
        """The mean time that an upload waits behind its own device's earlier ones on a slotted uplink, and 0
        on any other. It is a part of the uplink's delay. The mean is over all tasks, with a local task
        counted as 0."""
        slotted = self._market.uplink == "slots"
        return self._response.transmitter_wait if self._response and slotted else np.zeros(self.offload.size)

    @cached_property
    def access(self) -> Floats:
        """Each program's mean access delay: the time of an upload on an idle uplink, minus its time on the
        band."""
        offload, uploads = self._point.offload, self.market.uploads
        assert uploads is not None
        used, access = np.flatnonzero(offload), np.zeros(offload.size)
        samples = [uploads.sample(program) for program in used.tolist()]
        if not all(np.array_equal(sample.upload_time, sample.band_time) for sample in samples):
            sent, shares = replace(uploads, sample=samples.__getitem__), offload[used]
            access[used] = (sent.seconds(shares) - sent.seconds(shares, on_band=True)) / shares
        return access

    @cached_property
    def with_bits(self) -> Floats:
        """The share of each program's offloaded tasks that have anything to upload, and so incur the uplink's
        access delay."""
        offload, uploads = self._point.offload, self.market.uploads
        assert uploads is not None
        used, share = np.flatnonzero(offload), np.ones(offload.size)
        samples = [uploads.sample(program) for program in used.tolist()]
        if not all(sample.upload_time.all() for sample in samples):
            empty = [replace(sample, upload_time=1.0 * (sample.upload_time == 0)) for sample in samples]
            share[used] -= replace(uploads, sample=empty.__getitem__).seconds(offload[used]) / offload[used]
        return share

    def device_label(self, conditions: Conditions) -> Label:
        """Says whether the predicted queueing delay at the devices is exact or an approximation, and why."""
        if not self._response:
            return exact("no task waits for its device")
        return approximation(
            conditions.dependence or "it is Lindley's recursion over a sample of the devices"
        )

    def delay(self, formula: str) -> Floats:
        """Returns each program's mean edge delay by the named formula, such as "transient", or NaN where that
        formula gives none."""
        if formula not in self._delays:
            theory = FORMULAS[formula](self._queue)
            self._delays[formula] = self.workload * np.nan if theory.missing else theory.delays(self._point)
        return self._delays[formula]

    def best_delay(self) -> Floats:
        """Returns the mean edge delay by the formula that suits the scheduler best."""
        transient = self.delay("transient")
        return np.where(
            np.isnan(transient),
            BELIEFS[self._queue.scheduler.belief].formula(self._queue).delays(self._point),
            transient,
        )

    def label(self, formula: str, conditions: Conditions) -> Label:
        """Says whether the named formula's edge delay is exact, a bound, an approximation or missing, and
        why."""
        theory, queue = FORMULAS[formula](self._queue), self._queue
        if theory.missing:
            return absent(theory.missing)
        unstable = isinstance(queue.market.process, Open) and self.load >= 1
        if unstable and np.isnan(self.delay(formula)[conditions.used]).all():
            return absent(
                f"the CPU is offered a load of {self.load:.3g}, and the formula has no steady state"
            )
        return theory.label(conditions)

    def transfers(self, link: int) -> LinkDelays:
        """Returns the predicted delays and load on the uplink (`link` 0) or the downlink (1). The market must
        have `uploads`, its samples of the tasks' transfer times."""
        if link not in self._transfers:
            market, offload = self._market, self._point.offload
            band = band_of(market, self._stretch)
            alone = ratio(band.airtime(offload, link), offload, np.nan)
            waits, load = np.zeros(offload.size), np.nan
            if link == 0:
                self._upload_error = band.error(offload)
            if link == 0 and self._queue.channels:
                waits, load = self._behind_channels()
            elif link in band.links:
                process = market.process
                cycle = 0.0
                if isinstance(process, Closed) and self.tasks:
                    cycle = market.devices * process.duration / self.tasks
                queue = band.queue(offload, link, cycle)
                waits = band.admitted(queue, offload, link, self._queue)[1]
                if link == 0:
                    waits = waits + ratio(self.buffer_wait, offload, 0.0)
                offload = offload * (1 - self.refused)
                if isinstance(process, Open):
                    load = (
                        market.devices
                        * process.rate
                        * float(market.popularity * offload @ np.nan_to_num(alone))
                    )
            self._transfers[link] = LinkDelays(alone, alone + np.where(np.isinf(waits), np.nan, waits), load)
        return self._transfers[link]

    @property
    def _one_channel_formula(self) -> bool:
        """Whether the wait for a channel has an exact formula. That needs a single channel, unlimited
        admission, no device queues, and either rounds or Poisson arrivals (the Pollaczek–Khinchine formula).
        """
        plain = isinstance(self._market.process, Rounds | Poisson) and self._queue.places is None
        return plain and self._queue.channels == 1 and not self._response

    def _behind_channels(self) -> tuple[Floats, float]:
        """Returns each program's wait on an uplink with limited channels, and the channels' load."""
        if self._channel_waits is not None:
            return self._channel_waits, np.nan
        load = self._queue.channel_load(self._point) if isinstance(self._market.process, Open) else np.nan
        if load >= 1:
            return self.offload + np.inf, load
        if self._one_channel_formula:
            # In a round, tasks with nothing to upload skip the access delay, so they pass before any other
            # task takes the channel.
            ahead = isinstance(self._market.process, Rounds) and self.access.any()
            return self._channel_formula(0.0) * (self.with_bits if ahead else 1.0), load
        return self._queue.behind_channels(self._point).uplink, load

    def uplink_label(self, conditions: Conditions) -> Label:
        """Says whether the predicted upload delay is exact, a bound, an approximation or missing, and why."""
        market, load = self._market, self.transfers(0).load
        if load >= 1:
            what = "each channel" if self._queue.channels and not market.uplink else "the band"
            return absent(f"{what} is offered a load of {load:.3g}, and the formula has no steady state")
        slotted = market.uplink == "slots"
        fluid = market.uplink and not slotted
        reasons = {
            ", and ".join(filter(None, (_AS_FLUID, conditions.dependence))): slotted and market.devices > 1,
            conditions.dependence or "": conditions.dependence,
            "devices send one upload at a time, and decide by their backlog": self._response
            and (fluid or self._response.changed),
            "the wait for a channel has no exact formula here": self._queue.channels
            and not self._one_channel_formula,
            "the upload times are known only from a sample": self._upload_error > _PRECISE,
            "periodic arrivals have no exact formula": fluid and isinstance(market.process, Periodic),
            "the band and the CPU are taken as separate queues": fluid and isinstance(market.process, Closed),
            "the limit on admission evens out the uploads": market.uplink and market.admission is not None,
        }
        if reason := next((reason for reason, holds in reasons.items() if holds), None):
            return approximation(reason)
        if slotted:
            return exact("a lone device's wait is counted over every moment of arrival, with its failures")
        if self._queue.channels:
            return exact("one channel serves the uploads first come, first served")
        if market.uplink is None:
            return exact("each device has a band of its own")
        if market.uplink != "time":
            return bound(
                "an upper", "a device that puts its power into a part of the band does better than in turns"
            )
        return exact("a band shared in time is processor sharing")

    def refusal_label(self, conditions: Conditions) -> Label:
        """Says whether the predicted share of tasks that a full station refuses is exact or not, and why."""
        if self._queue.scheduler.steady:
            return approximation("it is the share that processor sharing would refuse")
        return self.label("queueing", conditions)


def at_random(market: Market, covered: Floats) -> Market:
    """Returns the market as it is when devices offload at random, so that the tasks sent are like all others.

    `covered` is the share of each program's tasks whose device is in coverage.
    """
    demand = demand_of(market.priors)
    means = ratio(demand.saving(covered), demand.at(covered).work, 0.0)
    priors = tuple(UniformPrior(mean, mean) for mean in means.tolist())
    queues = market.queues and replace(market.queues, heed_backlog=False)
    return replace(market, priors=priors, uploads=market.uploads and _unranked(market.uploads), queues=queues)


@lru_cache(maxsize=4)
def _unranked(uploads: Uploads) -> Uploads:
    def sample(program: int) -> TaskSample:
        tasks = uploads.sample(program)
        return replace(tasks, theta=np.where(np.isfinite(tasks.upload_time), 0.0, -np.inf))

    return replace(uploads, sample=cache(sample))


def _with_queues(
    market: Market, stretch: Stretch, respond: Callable[..., Response], *arguments: Floats
) -> Prediction:
    """Predicts the delays when devices queue their own tasks, and caches the result. `respond` is the method
    of `Feedback` that works out from the `arguments` which tasks the devices offload."""

    def work() -> Prediction:
        feedback = Feedback(Responder(market), stretch)
        response = respond(feedback, *arguments)
        if (finer := feedback.finer(response)).responder is not feedback.responder:
            response = respond(finer, *arguments)
        return Prediction(finer.responder.sent_market(response), response.offload, Stretch(), response)

    return remembered(market, (respond, stretch, arguments), work)


def predict(market: Market, offload: Floats, stretch: Stretch | None = None) -> Prediction:
    """Predicts the delays when the share `offload` of each program's tasks with the highest θ goes to the
    station.

    That θ allows for the `stretch` that devices expect, and for the backlog in their own queues.
    """
    if market.has_queues:
        return _with_queues(market, stretch or Stretch(), Feedback.matching, offload.copy())
    return Prediction(market, offload, stretch or Stretch())


def predict_at(
    market: Market, threshold: Floats, tie: Floats | float = 1.0, stretch: Stretch | None = None
) -> Prediction:
    """Predicts the delays when a task offloads if its θ exceeds its program's threshold, or with probability
    `tie` if the two are equal. A program with an infinite threshold is never offloaded."""
    stretch, ties, offered = stretch or Stretch(), tie + np.zeros(threshold.size), np.isfinite(threshold)
    if market.has_queues:
        return _with_queues(market, stretch, Feedback.__call__, threshold.copy(), ties)
    demand = demand_of(as_seen(market, stretch).priors)
    return Prediction(market, demand.offloading(np.where(offered, threshold, 0.0), ties) * offered, stretch)


def predict_plan(market: Market, plan: Plan) -> Prediction:
    """Predicts the delays when devices follow a plan that was made for this market."""
    stretch = Stretch(plan.stretch, plan.downlink_stretch)
    if market.has_queues:
        return predict_at(market, plan.threshold, plan.tie, stretch)
    return Prediction(market, plan.offload, stretch)
