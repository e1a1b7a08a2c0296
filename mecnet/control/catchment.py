"""Predicts the requests that a station gets in a network where tasks can choose among several places.

The requests depend on what the other places offer, so they are worked out anew whenever an offer changes.
"""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats
from mecnet.control.demand import Pull, coverage
from mecnet.control.network import StationNetwork
from mecnet.engines.clock import Clock
from mecnet.game.network.choices import Weights
from mecnet.game.network.curves import NOWHERE
from mecnet.game.network.model import Network
from mecnet.game.network.routing import Routing
from mecnet.game.numeric import ratio
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import destinations_of

# How many times in a review period the stations' loads are read, if the policy chooses places by load.
_LOOKS = 32


class _Customers(NamedTuple):
    """The part of a network whose tasks can reach one station, under one routing."""

    routing: Routing
    network: Network
    ties: Weights
    tasks: Floats
    """For each class of tasks, its number of tasks per task of the same program at the station's own
    devices."""
    foreign: Floats
    """For each class of tasks, 1 if it comes from another station's devices, and 0 if from this station's."""


class Catchment:
    """Works out the requests that one station can expect from all the cells that can reach it.

    Demand is taken to change in the same proportion in all those cells.
    """

    def __init__(self, clock: Clock, setup: Setup, number: int, stations: StationNetwork) -> None:
        assert setup.routing is not None and setup.routing.network is not None
        self._clock, self._setup, self._stations, self._number = clock, setup, stations, number
        network, self._policy = setup.routing.network, setup.model.advice
        self._origins = (network.leads == number).any(axis=0)
        self._servers = np.unique(network.leads[:, self._origins])
        self._near = [stations.stations[s] for s in self._servers.tolist() if s < len(stations.stations)]

        # By home station and program, the number of tasks for each such task at this station's own devices.
        # If they have no tasks of a program, the ratio of the two stations' total rates is used.
        tasks = network.by_origin(network.tasks)[self._origins]
        local = network.by_origin(network.tasks)[number] + np.zeros(tasks.shape)
        usual = network.rate[self._origins, None] / (network.rate[number] or 1.0)
        self._relative = ratio(tasks, local, usual + np.zeros(tasks.shape))
        if self._policy.share is not None:
            self._relative *= [coverage(setup, setup.markets[s]) for s in np.flatnonzero(self._origins)]
        self._customers = self._under(setup.routing)

        self.looks = _LOOKS if self._policy.follows_loads and len(self._near) > 1 else 1
        """How many times in a review period `advance` must be called."""
        self._opened = self._since = clock.now
        self._sums = np.zeros((3, network.programs))
        for watchers in (stations.watchers, *(station.watchers for station in self._near)):
            watchers.append(self.advance)

    def _under(self, routing: Routing) -> _Customers:
        assert routing.network is not None
        network, origins = routing.network.part(self._origins)[0], np.flatnonzero(self._origins)
        cell, first = (network.origin, network.program), destinations_of(self._setup.scenario).first
        routes = np.minimum(first[origins] + np.arange(len(network.leads))[:, None], len(routing.split) - 1)
        classes = network.by_origin(np.ones(network.share.size))[cell]
        within = ratio(network.share, network.by_origin(network.share)[cell], 1 / classes)
        ties = Weights(routing.split[routes], routing.stay[origins])
        foreign = 1.0 * (origins[network.origin] != self._number)
        return _Customers(routing, network, ties, within * self._relative[cell], foreign)

    def _costs(self) -> Floats:
        """Returns the value by which the policy ranks each route, for each group of a cell's tasks with the
        same program and similar backhaul time per cycle. It is the cost per cycle, or the load if the policy
        picks the least loaded place."""
        network, cloud = self._customers.network, self._setup.model.cloud
        asked = np.full(network.scale.shape, np.inf)
        if cloud:
            asked[-1] = self._customers.routing.cloud_delta + cloud.price
        for place, station in enumerate(self._near):
            asked[place, [*station.offers]] = [offer.price + offer.delta for offer in station.offers.values()]
        cost = network.cost(asked)
        if not self._policy.follows_loads:
            return cost
        cores = self._setup.scenario.layout.speedups.capacity
        loads = [station.load / (station.frequency * cores[station.number]) for station in self._near]
        return np.where(cost < NOWHERE, np.append(loads, NOWHERE / 2)[network.server], NOWHERE)

    def _requests(self) -> Floats:
        """Returns the requests that this station gets, at the present offers and loads, from each group of a
        cell's tasks with the same program and similar backhaul time per cycle. The devices of a station that
        is down send none."""
        if (routing := self._stations.announced.routing) is not self._customers.routing:
            self._customers = self._under(routing)
        _, network, ties, tasks, _ = self._customers
        sent = self._policy.choices(network, self._costs(), ties).tasks
        here = self._servers[network.server] == self._number
        on_air = np.array([station.on_air for station in self._near])[network.server[0]]
        requests: Floats = (sent * here).sum(axis=0) * tasks * on_air
        return requests

    def advance(self) -> None:
        """Adds the requests to offload that the station could expect since the last call to its running
        total. Offers must not have changed in that time."""
        if (elapsed := self._clock.now - self._since) > 0:
            requests, self._since = self._requests() * elapsed, self._clock.now
            program, count = self._customers.network.program, self._sums.shape[1]
            self._sums[0] += np.bincount(program, requests, count)
            self._sums[1] += np.bincount(program, requests * self._customers.foreign, count)
            self._sums[2, list(self._stations.stations[self._number].offers)] += elapsed

    def close(self) -> Pull:
        """Ends the period between two of the controller's decisions, and returns the requests that the
        station could expect in it."""
        self.advance()
        (everyone, others, offered), length = self._sums, self._since - self._opened
        self._sums, self._opened = np.zeros(self._sums.shape), self._since
        return Pull(ratio(everyone, offered, 0.0), others / length, self.looks if self.looks > 1 else np.inf)
