"""Keep-alive caching: a task waits for its program's cold start, and an unused program is evicted.

Try it: mecnet compare functions --protocol keep-alive
"""

import math
from dataclasses import dataclass

from simpy.events import ProcessGenerator

from mecnet import Address, StationNode, TaskNode

Held = dict[str, float]
"""For each program that a station holds: the time at which it was last asked for, or infinity while it is
being installed."""


@dataclass
class KeepAlive:
    """A station installs what its tasks ask for. To make room, it evicts the least recently used.

    Attributes:
        keep: Seconds for which a program stays after its last request, or after its cold start.
        idle: Seconds for which a program must have gone unused before it makes room for another.
        price: Per cycle, for a program that the station's opening plan gave no price.
        timeout: Seconds after which a task stops waiting and runs on its device. By default, its local time.

    The metric `cold` is the share of the requests that find their program not ready.
    """

    keep: float = 60.0
    idle: float = 10.0
    price: float = 0.0
    timeout: float | None = None

    def task(self, task: TaskNode) -> ProcessGenerator:
        place = task.choose()
        on_offer = any(option.name == task.station for option in task.options)
        if place == task.station or (not on_offer and task.theta > self.price):
            task.send(task.station, task.program)
            ready = yield task.receive(task.local_time if self.timeout is None else self.timeout)
            place = task.station if ready and ready.body else "local"

        run = yield task.run(place)
        if not run.done:
            yield task.run("local")

    def station(self, station: StationNode) -> ProcessGenerator:
        prices = {name: p.price for name, p in station.programs.items() if p.price is not None}
        held = dict.fromkeys(prices, math.inf)
        for program, price in prices.items():
            station.env.process(self._keep(station, held, program, price))

        while True:
            request = yield station.receive()
            program = request.body
            station.record("cold", held.get(program, math.inf) == math.inf)
            if program in held or self._make_room(station, held, program):
                held.setdefault(program, math.inf)
                price = prices.get(program, self.price)
                station.env.process(self._keep(station, held, program, price, request.sender))
            else:
                station.send(request.sender, False)

    def _keep(
        self, station: StationNode, held: Held, program: str, price: float, asker: Address | None = None
    ) -> ProcessGenerator:
        """Installs a program if need be, and tells the task `asker` once it is ready. Evicts the program if
        nobody asks for it again within `keep` seconds."""
        yield station.install(program, price)
        if asker is not None:
            station.send(asker, True)
        held[program] = used = station.elapsed
        yield station.env.timeout(self.keep)
        if held.get(program) == used:
            del held[program]
            station.evict(program)

    def _make_room(self, station: StationNode, held: Held, program: str) -> bool:
        """Evicts the least recently used programs until `program` fits, and returns True. If it would not fit
        beside the programs that were used in the last `idle` seconds, evicts nothing and returns False."""
        size = {name: view.size for name, view in station.programs.items()}
        in_demand = [name for name in held if held[name] > station.elapsed - self.idle]
        if size[program] + sum(size[name] for name in in_demand) > station.storage:
            return False
        while size[program] + sum(size[name] for name in held) > station.storage:
            oldest = min(held, key=held.__getitem__)
            del held[oldest]
            station.evict(oldest)
        return True
