"""The feedback from offloaded tasks to their devices' queues, through a shared band, channels, refusals and
drops."""

from collections import deque
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Stretch, link_queue, mean_stretch, transfer_waits
from mecnet.game.devices.response import Responder, Response, Surroundings
from mecnet.game.fixed_point import Attempt, fixed_point, mismatch
from mecnet.game.market import Market, Open
from mecnet.game.theory.chains import poisson
from mecnet.game.theory.queues import Queue
from mecnet.speedup import Speedup

_TOLERANCE, _PASSES = 3e-3, 24
# The search for a fixed point takes its first guess from the solutions of up to this many earlier searches.
_RECALLED = 8
# A search that ends with a larger error than this is repeated without the guess.
_MISLED = 0.03
# The factor that stands for the slowdown of a queue with no steady state.
_OVERLOADED = 1e3


def link_stretch(market: Market, link: int, alone: Floats, sent: Floats) -> float:
    """Returns the stretch of a shared uplink (`link` 0) or downlink (1), when the share `sent` of each
    program's tasks crosses it, and each would take `alone` seconds on an idle link."""
    queue, slots = link_queue(market, alone), market.uploads.slots if market.uploads and link == 0 else None
    waits = transfer_waits(queue, sent, one_transmitter=link == 0, slots=slots)
    return min(mean_stretch(queue, sent, waits), _OVERLOADED)


class Feedback:
    """Finds what devices with queues offload at given thresholds of θ, together with the stretch, channel
    wait, refusals and congestion that this offloading itself causes.

    Devices expect the `stretch` given. Without one, they expect the stretch that they cause.
    """

    def __init__(self, responder: Responder, stretch: Stretch | None) -> None:
        market = responder.market
        assert market.queues is not None
        self.responder, self._market = responder, market
        shared = market.uplink or market.downlink
        self._stretch = stretch if shared else Stretch(*market.queues.fixed_stretch)
        self._channels = market.uploads.channels if market.uploads else None
        self._drops = bool(market.queues.drops.any())
        self._matters = bool(shared or self._channels or self._drops or market.admission is not None)
        self._last, self._lengths = np.ones(5), np.ones(5)
        self._settled: deque[tuple[float, Floats]] = deque(maxlen=_RECALLED)
        """For each of the latest solutions, the share of tasks that devices without queues would send, and
        the five factors that `_surroundings` describes."""

    def finer(self, response: Response) -> "Feedback":
        """Returns a `Feedback` on a sample that is large enough to report this response precisely."""
        finer = Feedback(self.responder.finer(response), self._stretch)
        finer._last, finer._lengths = self._last, self._lengths.copy()
        return finer

    def _surroundings(self, factors: Floats) -> Surroundings:
        """Returns the conditions of the devices' queues that the fixed point's five `factors` encode. They
        are the two stretches, 1 + the wait for a channel, 1/(1 - the refused share), and 1 + the CPU's
        congestion."""
        up, down, channel_wait, refusals, slowdown = factors.tolist()
        expected = self._stretch or Stretch(up, down)
        real = up if self._market.uplink else expected.uplink
        return Surroundings(*expected, real, channel_wait - 1, 1 - 1 / refusals, slowdown - 1)

    def _caused(self, response: Response) -> Floats:
        """Returns the five factors, as `_surroundings` describes them, that the offloading in `response`
        causes."""
        market, factors = self._market, np.ones(5)
        assert isinstance(market.process, Open)
        sent = response.offload * (1 - response.surroundings.refused)
        for link, sharing in enumerate((market.uplink, market.downlink)):
            if sharing:
                factors[link] = link_stretch(market, link, response.transfers[link], sent)
        if self._channels and not market.uplink and (tasks := float(market.popularity @ sent)):
            alone = float(market.popularity * sent @ response.transfers[0]) / tasks
            load = (market.devices - 1) * market.process.rate * tasks * alone
            # Exponential uploads would wait twice as long as constant ones. This lies between the two.
            congestion = poisson(Speedup.of_cores(self._channels), load).congestion
            queued = min(0.75 * congestion, max(market.devices / self._channels - 1, 0))
            factors[2] += alone * queued
        if self._drops or market.admission is not None:
            cpu = Queue(market)
            # A task that is dropped has had about half of its work done.
            totals = cpu.totals(response.point._replace(work=response.work * (1 + response.paid) / 2))
            if totals.upload and market.uploads:
                on_band = float(market.popularity @ market.uploads.seconds(response.offload, on_band=True))
                upload = float(market.popularity * response.offload @ response.transfers[0])
                totals = totals._replace(upload=upload * factors[0] + (totals.upload - on_band))
            factors[3] = 1 / max(1 - cpu.refused(totals), 1e-3)
            factors[4] += min(cpu.stream(totals), _OVERLOADED) * self._drops
        return factors

    def _guess(self, share: float) -> Floats:
        """Returns starting values for the fixed point of the stretches, channel wait, refusals and
        congestion. They are interpolated from the two earlier solutions whose offloaded share without queues
        is nearest to `share`."""
        nearest = sorted(self._settled, key=lambda settled: abs(settled[0] - share))
        if len(nearest) < 2:
            return self._last
        (first, near), (second, far) = nearest[:2]
        along = max((share - first) / (second - first), -2.0) if first != second else 0.0
        guess: Floats = (near * (far / near) ** along).clip(1.0, 1 + _OVERLOADED)
        return guess

    def __call__(self, threshold: Floats, tie: Floats) -> Response:
        if not self._matters:
            return self.responder(threshold, tie, self._surroundings(self._last))

        def attempt(factors: Floats) -> Attempt[tuple[Floats, Response]]:
            response = self.responder(threshold, tie, self._surroundings(factors))
            caused = self._caused(response)
            return Attempt(caused, mismatch(factors, caused), (factors, response))

        share = self.responder.unqueued_share(threshold)
        best = fixed_point(
            attempt, self._guess(share), _TOLERANCE, _PASSES, secant=True, lengths=self._lengths
        )
        if best.error > _MISLED:
            self._lengths = np.ones(5)
            best = min(best, fixed_point(attempt, np.ones(5), _TOLERANCE, _PASSES), key=lambda one: one.error)
        self._last, response = best.result
        self._settled.append((share, self._last * (best.caused / self._last) ** self._lengths))
        return response

    def matching(self, offload: Floats) -> Response:
        """Returns the devices' response at the thresholds of θ under which they send the share `offload` of
        each program's tasks."""
        response = self.responder.matching(offload, self._surroundings(self._last))
        if self._matters:
            response = self.responder.matching(offload, self(response.threshold, response.tie).surroundings)
        # What sampling leaves of a difference from the shares asked for is taken out.
        scale = np.divide(offload, response.offload, out=np.zeros(offload.size), where=response.offload > 0)
        work = np.where(scale > 0, response.work * scale, offload)
        return replace(response, offload=offload, work=work)
