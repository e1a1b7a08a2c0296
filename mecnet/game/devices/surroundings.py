"""What the tasks sent do to the devices' own queues in turn, through a band, channels, refusals and drops."""

from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.band import Stretch, link_queue, mean_stretch, transfer_waits
from mecnet.game.devices.response import Responder, Response, Surroundings
from mecnet.game.fixed_point import Attempt, fixed_point, mismatch
from mecnet.game.market import Open
from mecnet.game.theory.chains import poisson
from mecnet.game.theory.queues import Queue
from mecnet.speedup import Speedup

_TOLERANCE, _PASSES = 3e-3, 24
# The factor that stands for the slowdown of a queue with no steady state.
_OVERLOADED = 1e3


class Feedback:
    """Finds responses whose surroundings are those that they cause.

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
        self._last = np.ones(5)

    def finer(self, response: Response) -> "Feedback":
        """Returns a `Feedback` on a sample that is large enough to report this response precisely."""
        finer = Feedback(self.responder.finer(response), self._stretch)
        finer._last = self._last
        return finer

    def _surroundings(self, factors: Floats) -> Surroundings:
        """Decodes `factors`: the two stretches, 1 + the wait for a channel, 1/(1 - the refused share), and 1
        + n."""
        up, down, channel_wait, refusals, slowdown = factors.tolist()
        expected = self._stretch or Stretch(up, down)
        real = up if self._market.uplink else expected.uplink
        return Surroundings(*expected, real, channel_wait - 1, 1 - 1 / refusals, slowdown - 1)

    def _caused(self, response: Response) -> Floats:
        market, factors = self._market, np.ones(5)
        assert isinstance(market.process, Open)
        sent = response.offload * (1 - response.surroundings.refused)
        for link, sharing in enumerate((market.uplink, market.downlink)):
            if sharing:
                queue = link_queue(market, response.transfers[link])
                slots = market.uploads.slots if market.uploads and link == 0 else None
                waits = transfer_waits(queue, sent, one_transmitter=link == 0, slots=slots)
                factors[link] = min(mean_stretch(queue, sent, waits), _OVERLOADED)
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

    def __call__(self, threshold: Floats, tie: Floats) -> Response:
        if not self._matters:
            return self.responder(threshold, tie, self._surroundings(self._last))

        def attempt(factors: Floats) -> Attempt[tuple[Floats, Response]]:
            response = self.responder(threshold, tie, self._surroundings(factors))
            caused = self._caused(response)
            return Attempt(caused, mismatch(factors, caused), (factors, response))

        self._last, response = fixed_point(attempt, self._last, _TOLERANCE, _PASSES).result
        return response

    def matching(self, offload: Floats) -> Response:
        """Returns the response at thresholds that send these shares of the tasks."""
        response = self.responder.matching(offload, self._surroundings(self._last))
        if self._matters:
            response = self.responder.matching(offload, self(response.threshold, response.tie).surroundings)
        # What sampling leaves of a difference from the shares asked for is taken out.
        scale = np.divide(offload, response.offload, out=np.zeros(offload.size), where=response.offload > 0)
        work = np.where(scale > 0, response.work * scale, offload)
        return replace(response, offload=offload, work=work, saving=response.saving * scale)
