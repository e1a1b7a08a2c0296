"""The devices and the stations of a user's protocol, and the process that starts their generators."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from simpy import Event

from mecnet.control.station import Station
from mecnet.engines.clock import Steps
from mecnet.engines.simpy.mailbox import Address
from mecnet.engines.simpy.nodes import Node, Script, amount
from mecnet.engines.simpy.plane import SimpyPlane
from mecnet.engines.simpy.post import Post
from mecnet.errors import InputError, suggest
from mecnet.model.offers import NO_OFFER, HeardTasks, tie_band
from mecnet.model.views import ProgramView
from mecnet.units import in_full


class DeviceNode(Node):
    """A device, as `device(self, device)` gets it. Its attributes always show the present state.

    Attributes:
        number: The device's number, as in `task.device` and `job.device`.

    >>> import mecnet
    >>> class Roll:
    ...     def device(self, device):
    ...         print((yield device.receive()).body, device.number)
    ...     def station(self, station):
    ...         yield station.env.timeout(0)
    ...         station.broadcast("hello")
    >>> scenario = mecnet.load("paper", {"arrivals.rounds": 1, "run.replications": 1, "devices.count": 1})
    >>> _ = mecnet.run(scenario, protocol=Roll())
    hello 0
    """

    # The most unread messages that the device's mailbox holds.
    _room = 1000

    def __init__(self, post: Post, plane: SimpyPlane, number: int) -> None:
        super().__init__(post, Address(number))
        self.number, self._plane = number, plane

    @property
    def station(self) -> str:
        """The name of the station whose cell the device is in."""
        return self._plane.equipment.scenario.layout.names[self._post.whereabouts.station(self.number)]

    @property
    def present(self) -> bool:
        """Whether the device exists now. Before it appears and after it leaves, it neither sends nor
        receives."""
        return self._post.whereabouts.is_present(self.number)

    @property
    def cpu(self) -> float:
        """The speed of the device's CPU in hertz."""
        return self._post.whereabouts.cpu(self.number)

    @property
    def device_wait(self) -> float:
        """The seconds that a new task would wait for the device's CPU."""
        return self._plane.devices.outlook.backlog(self.number)[0]

    @property
    def transmitter_wait(self) -> float:
        """The seconds that a new upload would wait for the device's transmitter."""
        return self._plane.devices.outlook.backlog(self.number)[1]


class _Programs(Mapping[str, ProgramView]):
    """A station's programs by name. Each view is made when it is asked for."""

    def __init__(self, numbers: dict[str, int], view: Callable[[int], ProgramView]) -> None:
        self._numbers, self._view = numbers, view

    def __getitem__(self, name: str) -> ProgramView:
        return self._view(self._numbers[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies the views into a plain dict, so that a message holds them as they were when it was sent."""
        return dict, (list(self.items()),)


class StationNode(Node):
    """A station, as `station(self, station)` gets it. Its attributes always show the present state.

    Attributes:
        name, storage, cores: Its name, its room for programs, and its number of cores.
        programs: A `ProgramView` of each program, by name. `requests` and `misses` count from the start of
            the replication, and `rate` is their sum divided by the seconds since then.

    >>> import mecnet
    >>> class Closing:
    ...     def station(self, station):
    ...         for program in station.offered:
    ...             station.evict(program)
    ...         yield station.env.timeout(0)
    >>> scenario = mecnet.load("paper", {"arrivals.rounds": 1, "run.replications": 1})
    >>> mecnet.run(scenario, protocol=Closing()).summary["tasks"]["edge"]
    0
    """

    def __init__(
        self, post: Post, plane: SimpyPlane, station: Station, numbers: dict[str, int],
        listen: Callable[[], object],
    ) -> None:  # fmt: skip
        """Calling `listen` makes the station pass on the requests and misses that it has not yet reported."""
        super().__init__(post, station.name)
        self.name, self.storage = station.name, station.storage
        curve = plane.equipment.scenario.layout.speedups[station.number]
        self.cores = int(curve.top) if curve.cores else 1
        self.programs: Mapping[str, ProgramView] = _Programs(numbers, self._view)
        self._plane, self._station, self._numbers, self._listen = plane, station, numbers, listen
        self._catalogue = plane.equipment.scenario.catalogue
        self._heard: defaultdict[tuple[int, bool], int] = defaultdict(int)
        """The number of tasks that the station has heard of, by program and by kind: True for requests to
        offload, and False for misses."""
        self._last_seen: dict[int, tuple[float, float]] = {}
        """For each program, when the station last heard of one of its tasks: the clock's time, and the
        emulated seconds of all earlier rounds."""
        self._awaited: dict[int, Event] = {}
        station.on_sightings = self._count
        station.on_publish = self._tell_installed

    @property
    def time(self) -> float:
        """The emulated time in seconds, which is `env.now`. It restarts at 0 in each round."""
        return self.env.now

    @property
    def cpu(self) -> float:
        """The speed of one core in hertz."""
        return self._station.frequency

    @property
    def load(self) -> int:
        """The number of tasks that the station has admitted and not yet computed."""
        return self._station.load

    @property
    def revenue(self) -> float:
        """The sum of all payments to the station so far."""
        return self._station.revenue

    @property
    def up(self) -> bool:
        """Whether the station is working. During an outage it neither sends nor receives."""
        return self._station.up

    @property
    def offered(self) -> tuple[str, ...]:
        """The programs that tasks can use now."""
        return tuple(self._catalogue.names[program] for program in self._station.offers)

    @property
    def devices(self) -> tuple[int, ...]:
        """The numbers of the devices that are in the station's cell now."""
        return tuple(self._post.whereabouts.cell(self._station.number))

    @cached_property
    def neighbours(self) -> tuple[str, ...]:
        """The stations within `network.reach`, the nearest first."""
        equipment, number = self._plane.equipment, self._station.number
        routes, names = equipment.destinations, equipment.scenario.layout.names
        places = routes.server[routes.first[number] + 1 : routes.first[number + 1]].tolist() if routes else []
        return tuple(names[place] for place in places if place < len(names))

    def broadcast(self, body: Any, bits: float = 0) -> None:
        """Sends a copy of `body` to every device in the station's cell, in one transmission."""
        self._post.broadcast(self, self._station.number, body, amount(bits, "broadcast: bits"))

    def install(self, program: str, price: float) -> Event:
        """Installs a program unless the station has it already, and sets its price.

        The event's value is True once the program is installed, or False if it is evicted before that.
        """
        station, number = self._station, self._number(program, "install")
        price = amount(price, "install: price")
        size = math.fsum(self._catalogue.size[list({*station.wanted, number})])
        if size > self.storage * (1 + 1e-12):
            raise InputError(
                f"install: with '{program}', the programs of {self!r} would need {in_full(size)} "
                f"of a storage of {in_full(self.storage)}; evict one first"
            )
        if not self._plane.equipment.scenario.layout.routes.reachable[station.number]:
            raise InputError(f"install: no links lead from the provider to {self!r}")
        installed = self._awaited.setdefault(number, self.env.event())
        self._offer(number, price)
        return installed

    def evict(self, program: str) -> None:
        """Withdraws a program's offer now, and frees its storage once its admitted tasks are done."""
        station, number = self._station, self._number(program, "evict")
        if self._post.open and number in station.wanted:
            station.order({other: offer for other, offer in station.wanted.items() if other != number})

    def set_price(self, program: str, price: float) -> None:
        """Changes the price of a program that the station holds or is installing. The announced δ does not
        change."""
        if (number := self._number(program, "set_price")) not in self._station.wanted:
            raise InputError(
                f"set_price: {self!r} does not hold '{program}'; install it at that price instead"
            )
        self._offer(number, amount(price, "set_price: price"))

    def reshare(self) -> None:
        """Makes mecnet call the protocol's `share_cpu` and `share_uplink` again for this station."""
        self._plane.reshare(self._station.number)

    def _number(self, program: str, call: str) -> int:
        if not isinstance(program, str) or program not in self._numbers:
            raise InputError(
                f"{call}: no program is named {program!r}; {suggest(str(program), self._numbers)}"
            )
        return self._numbers[program]

    def _offer(self, program: int, price: float) -> None:
        """Has the station hold a program at this price. A program that was not on offer gets the opening
        plan's δ."""
        station, plan = self._station, self._plane.equipment.setup.plans[self._station.number]
        offer = station.wanted.get(program) or NO_OFFER._replace(delta=float(plan.delta[program]))
        if price != offer.price:
            low, high = tie_band(np.array(offer.delta + price))
            offer = offer._replace(price=price, low=float(low), high=float(high), tie=1.0)
        if self._post.open:
            station.order(station.wanted | {program: offer})

    def _tell_installed(self) -> None:
        wanted, installed = self._station.wanted, self._station.installed
        for program in [
            program for program in self._awaited if program in installed or program not in wanted
        ]:
            self._awaited.pop(program).succeed(program in wanted)

    def _count(self, seen: HeardTasks) -> None:
        for time, program, request in zip(*(column.tolist() for column in seen[:3]), strict=True):
            self._heard[program, request] += 1
            self._last_seen[program] = time, self._post.clock.epoch

    def _catch_up(self) -> None:
        if self._plane.sites[self._station.number].sightings:
            self._listen()

    def _view(self, program: int) -> ProgramView:
        self._catch_up()
        market = self._plane.equipment.setup.markets[self._station.number]
        offer = self._station.wanted.get(program)
        requests = self._heard[program, True]
        misses = self._heard[program, False]
        seen = self._last_seen.get(program)
        return ProgramView(
            size=float(market.size[program]),
            cost=float(market.cost[program]),
            workload=float(market.workload[program]),
            price=offer.price if offer else None,
            requests=requests,
            misses=misses,
            last_seen=seen[0] - (self._post.clock.epoch - seen[1]) if seen else None,
            rate=(requests + misses) / self.elapsed if self.elapsed else 0.0,
        )


def start_nodes(
    plane: SimpyPlane, stations: list[Station], reviews: Mapping[int, Callable[[], None]]
) -> Steps:
    """Starts the stations' generators and then the devices'. All can receive messages from the first moment.

    `reviews` has, for each station under a controller, the function that reads its requests and misses.
    """
    post, scenario, protocol = plane.post, plane.equipment.scenario, plane.journal.protocol
    assert post is not None
    scripts = []
    if method := getattr(protocol, "station", None):
        numbers = {name: number for number, name in enumerate(scenario.catalogue.names)}
        for station in stations:
            if station.number not in reviews:
                station.observe()
            node = StationNode(post, plane, station, numbers, reviews.get(station.number, station.sightings))
            plane.on_pause.append(node._catch_up)
            plane.clock.on_restart.append(lambda _, node=node: node._catch_up())  # type: ignore[misc]
            scripts.append(Script(node, method))
    if method := getattr(protocol, "device", None):
        scripts += [
            Script(DeviceNode(post, plane, number), method) for number in range(len(scenario.layout.home))
        ]
    for script in scripts:
        script.begin()
    yield from ()
