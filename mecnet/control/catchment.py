"""The requests that a station can expect where tasks have several places to go.

They depend on what the other places offer, so they are worked out anew whenever an offer changes.
"""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.shares import Places, coverage, sending_of
from mecnet.control.station import Station
from mecnet.engines.clock import Clock
from mecnet.game.network.curves import NOWHERE
from mecnet.game.network.model import totals
from mecnet.game.numeric import ratio
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import destinations_of

# How often in a period the stations' loads are read, where tasks go by them.
_LOOKS = 32


class Pull(NamedTuple):
    """By program: the requests to expect in a period, for each task of the station's own devices."""

    offered: Floats
    """From all devices, while the program was on offer."""
    forwarded: Floats
    """From other stations' devices, over the whole period."""
    looks: float
    """The number of readings that these rest on; infinite if they follow from the offers alone."""


class Catchment:
    """The tasks that can reach one station. Demand is taken to change alike at all their origins."""

    def __init__(self, clock: Clock, setup: Setup, number: int, stations: list[Station]) -> None:
        routing, scenario = setup.routing, setup.scenario
        assert routing is not None and routing.network is not None
        network, routes = routing.network, destinations_of(scenario)
        self._clock, self._sending, self._programs = clock, sending_of(setup), network.programs
        rows = np.flatnonzero((network.leads == number).any(axis=0)[network.origin])
        origin, program = network.origin[rows], network.program[rows]
        self._program, self._own = program, origin == number
        self._curves, self._curve, self._transfer = (
            network.curves,
            network.curve[rows],
            network.transfer[:, rows],
        )

        leads = network.leads[:, origin]
        servers = np.unique(leads)
        self._here, self._cloud, self._place = (
            leads == number,
            leads == len(stations),
            servers.searchsorted(leads),
        )
        self._stations = [stations[server] for server in servers.tolist() if server < len(stations)]
        self._station, self._cores = stations[number], scenario.layout.cores
        self._cloud_asks = routing.cloud_delta + (
            cloud.price if (cloud := scenario.settings.cloud) else np.inf
        )
        route = np.minimum(routes.first[origin] + np.arange(len(leads))[:, None], len(routing.split) - 1)
        self._split, self._stay = routing.split[route, program], routing.stay[origin, program]

        # Each class's tasks for one of the station's own. A program that nobody wants yet is like the others.
        origins, group = np.unique(origin, return_inverse=True)
        cell, tasks = group * network.programs + program, network.tasks[rows]
        of_cell, own = totals(cell, tasks, 0)[cell], totals(program, tasks * self._own, 0)[program]
        usual = network.rate[origin] / (network.rate[number] or 1.0)
        self._weight: Floats = ratio(tasks, of_cell, 1 / np.bincount(cell)[cell]) * ratio(of_cell, own, usual)
        if self._sending.alone is not None:
            self._weight *= np.array([coverage(setup, own) for own in origins.tolist()])[group, program]

        self.looks = _LOOKS if self._sending.follows_loads and len(self._stations) > 1 else 1
        """How often in a period `advance` must be called."""
        self._opened = self._since = clock.now
        self._sums = np.zeros((3, network.programs))
        for station in self._stations:
            station.watchers.append(self.advance)

    def _requests(self) -> Floats:
        """By class, at the present offers and loads."""
        shape = len(self._stations) + 1, self._programs
        asked, tie, crowding = np.full(shape, np.inf), np.full(shape, np.nan), np.zeros(shape[0])
        asked[-1], on_air = self._cloud_asks, np.ones(shape[0])
        for place, station in enumerate(self._stations):
            on_air[place] = station.on_air
            if self.looks > 1:
                crowding[place] = station.load / (station.frequency * self._cores[station.number])
            for j, offer in station.offers.items():
                asked[place, j] = offer.price + offer.delta
                tie[place, j] = offer.tie if offer.settles_ties else np.nan
        places = Places(
            cost=np.minimum(asked[self._place, self._program] + self._transfer, NOWHERE),
            cloud=self._cloud,
            crowding=crowding[self._place],
            split=self._split,
            stay=self._stay,
            tie=tie[self._place[0], self._program],
            reaching=lambda cost: self._curves.share(self._curve, cost, "tasks"),
        )
        sent = (self._sending.among(places) * self._here).sum(axis=0)
        requests: Floats = sent * self._weight * on_air[self._place[0]]
        return requests

    def advance(self) -> None:
        """Takes in the time since the last call, through which the offers stood as they do now."""
        if (elapsed := self._clock.now - self._since) > 0:
            requests, self._since = self._requests() * elapsed, self._clock.now
            self._sums[0] += np.bincount(self._program, requests, self._programs)
            self._sums[1] += np.bincount(self._program, requests * ~self._own, self._programs)
            self._sums[2, list(self._station.offers)] += elapsed

    def close(self) -> Pull:
        """Ends a period."""
        self.advance()
        (everyone, others, offered), length = self._sums, self._since - self._opened
        self._sums, self._opened = np.zeros(self._sums.shape), self._since
        return Pull(ratio(everyone, offered, 0.0), others / length, self.looks if self.looks > 1 else np.inf)
