"""A second-price auction: tasks bid for a station's free capacity, and winners pay the highest losing bid.

Try it: mecnet compare flash-crowd --protocol auction --set protocol.loss=0
"""

from dataclasses import dataclass

from simpy.events import ProcessGenerator

from mecnet import StationNode, TaskNode


@dataclass
class Auction:
    """A task that the scenario's policy sends to a station bids the seconds that it would gain there at the
    posted price.

    Winners pay that price plus the highest losing bid, so no task gains by bidding otherwise. With room for
    all, nobody pays more. Losers run on their devices.

    Attributes:
        places: How many tasks a station takes at once.
        window: Seconds from an auction's first bid to its close. Keep it above twice the latency, so that
            the last auction's winners count in the station's load.
        timeout: How many seconds longer a bidder waits for the outcome.
        bits: The size of a bid, and of an answer.

    The metric `won` is the share of the bids that win, and `premium` what a winner pays on top, in seconds.
    """

    places: int = 6
    window: float = 0.1
    timeout: float = 0.2
    bits: float = 200

    def task(self, task: TaskNode) -> ProcessGenerator:
        place, price = task.choose(), None
        if place not in ("local", "cloud") and task.workload:
            offer = next(option for option in task.options if option.name == place)
            gain = (task.theta - offer.price - offer.delta) * task.workload - offer.transfer_time
            task.send(place, max(gain, 0.0), bits=self.bits)
            answer = yield task.receive(timeout=self.window + self.timeout)
            premium = answer.body if answer else None
            task.record("won", premium is not None)
            if premium is None:
                place = "local"
            else:
                task.record("premium", premium)
                price = offer.price + premium / task.workload

        run = yield task.run(place, price=price)
        if not run.done:
            yield task.run("local")

    def station(self, station: StationNode) -> ProcessGenerator:
        while True:
            bids = [(yield station.receive())]
            yield station.env.timeout(self.window)
            while bid := (yield station.receive(timeout=0)):
                bids.append(bid)

            bids.sort(key=lambda bid: bid.body, reverse=True)
            free = max(self.places - station.load, 0)
            premium = bids[free].body if len(bids) > free else 0.0
            for rank, bid in enumerate(bids):
                station.send(bid.sender, premium if rank < free else None, bits=self.bits)
