"""A device's story: get a task, look at the price, decide, upload, compute, pay."""

from mecnet.emulation.clock import DEVICES, Clock, Steps
from mecnet.emulation.decisions import Threshold
from mecnet.emulation.ledger import Ledger, Task
from mecnet.emulation.protocol import Signalling
from mecnet.emulation.records import CUT_OFF, EDGE, LOCAL, TURNED_AWAY
from mecnet.emulation.station import Offer, Station


class Devices:
    """`in_flight` counts the tasks that are on their way to the edge, or at it."""

    def __init__(
        self, clock: Clock, stations: list[Station], policy: Threshold, signalling: Signalling | None
    ) -> None:
        self.ledger, self.in_flight = Ledger(), 0
        self.policy, self.signalling = policy, signalling
        self._clock, self._stations = clock, stations

    def consider(self, task: Task) -> Offer | None:
        """The offer that the device takes up. A task that stays local needs no more events."""
        self.ledger.enter(task)
        station, signalling = self._stations[task.station], self.signalling
        offer = signalling.offer(task, station) if signalling else station.offers.get(task.program)
        if offer is not None:
            task.price = offer.price
            if self.policy.decide(task, offer):
                self.in_flight += 1
                return offer
        elif station.on_demand and (not signalling or signalling.report_miss(task)):
            station.on_demand(task.program, None)
        task.status = LOCAL
        return None

    def offload(self, task: Task, offer: Offer) -> Steps:
        clock, station = self._clock, self._stations[task.station]
        outages: int | None = station.outages
        # A real client has no device number, and its request has already arrived.
        if self.signalling and task.device >= 0:
            outages = yield from self.signalling.request(task, station, offer)
            task.overhead = clock.now - task.arrival
            if outages is None:
                return self._fall_back(task, TURNED_AWAY)
        else:
            station.admit(task.program)
            if station.on_demand:
                station.on_demand(task.program, offer)

        if station.channels:
            asked = clock.now
            yield (channel := station.channels.request())
            task.channel_wait = clock.now - asked
        if task.upload_time:
            yield clock.at(clock.now + task.upload_time, DEVICES + task.device)
        if station.channels:
            station.channels.release(channel)

        delay = (
            (yield station.cpu.compute(task.workload, task.number)) if station.outages == outages else None
        )
        if delay is None:
            station.release(task.program, 0.0)
            return self._fall_back(task, CUT_OFF)
        station.release(task.program, offer.price * task.workload)
        task.status, task.edge_delay = EDGE, delay
        self.in_flight -= 1
        self.policy.observe(task, offer)

    def _fall_back(self, task: Task, status: int) -> None:
        task.fall_back(status, self._clock.now)
        self.in_flight -= 1
