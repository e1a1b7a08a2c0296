"""The CPUs, bands and routes of a scenario, in the form that both engines are built from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game.network.routing import Routing
from mecnet.model.model import Model
from mecnet.model.offers import Offer, Offers
from mecnet.model.schedulers import Scheduler
from mecnet.model.setup import Setup
from mecnet.scenario.destinations import Destinations, destinations_of
from mecnet.scenario.model import Scenario
from mecnet.speedup import Speedup, Speedups


@dataclass(frozen=True, eq=False)
class Equipment:
    """The CPUs, bands and routes that an engine must build for a setup.

    Every CPU, shared band and route is a server that tasks share. Servers are numbered in one series: the
    places' CPUs, then the uplinks, the downlinks and the routes. Places are numbered too: the stations, and
    then the cloud.
    """

    setup: Setup

    @property
    def scenario(self) -> Scenario:
        return self.setup.scenario

    @property
    def model(self) -> Model:
        return self.setup.model

    @property
    def stations(self) -> int:
        return len(self.scenario.layout.names)

    @cached_property
    def speed(self) -> Floats:
        """The speed of one core at each place, in hertz."""
        cloud = self.model.cloud
        return np.append(self.scenario.layout.cpu, [cloud.cpu] if cloud else [])

    @cached_property
    def speedups(self) -> Speedups:
        """Each place's speed-up curve: its CPU's total speed against the number of tasks in service. Under a
        scheduler that serves tasks by priority, a station serves at most one task for each core."""
        cloud, stations = self.model.cloud, self.scenario.layout.speedups
        distinct = [replace(s, concurrency=s.knee) if self.scheduler.ranked else s for s in stations.distinct]
        if not cloud:
            return Speedups(tuple(distinct), stations.kind)
        return Speedups((*distinct, Speedup.of_cores(cloud.cores)), np.append(stations.kind, len(distinct)))

    @property
    def scheduler(self) -> Scheduler:
        """The scheduler of the stations' CPUs. The cloud always uses processor sharing."""
        return self.model.cpu.scheduler

    @cached_property
    def patience(self) -> Floats:
        """For each program, the seconds from a task's arrival until it is dropped; infinite if it never
        is."""
        return np.where(self.scenario.catalogue.drop, self.scenario.catalogue.deadline, math.inf)

    @property
    def device_queues(self) -> bool:
        return self.scenario.device_queues

    @property
    def announces_periodically(self) -> bool:
        return bool(self.model.signalling and self.model.signalling.period)

    @property
    def announces_loads(self) -> bool:
        """Whether devices' decisions depend on stations' loads, which they learn only from announcements."""
        policy = self.model.policy
        own = policy.custom or (self.model.protocol and self.model.protocol.task)
        return bool(self.model.signalling and (own or (policy.follows_loads and self.destinations)))

    @property
    def uplink(self) -> str:
        """How a cell's uploads share its band: "time", "frequency" or "slots", or "dedicated" if they do not
        share it."""
        return self.model.uplink_sharing or "dedicated"

    @property
    def shared_downlink(self) -> bool:
        """Whether a cell's downloads share one band. A station divides its power along with its band, so
        sharing in frequency gives the same rates as sharing in time."""
        return self.model.shared_downlink is not None

    @cached_property
    def stretches(self) -> bool:
        """Whether stations may announce a stretch other than 1: the factor by which devices should expect
        sharing to lengthen their uploads or downloads."""
        shared = any(market.uplink or market.downlink for market in self.setup.markets)
        return shared or any(plan.stretch != 1 or plan.downlink_stretch != 1 for plan in self.setup.plans)

    @property
    def first_uplink(self) -> int:
        return len(self.speed)

    @property
    def first_downlink(self) -> int:
        return self.first_uplink + self.stations * (self.uplink != "dedicated")

    @property
    def first_route(self) -> int:
        return self.first_downlink + self.stations * self.shared_downlink

    @cached_property
    def destinations(self) -> Destinations | None:
        """The routes from each station to the places that its tasks may run at. None if no task can go beyond
        its own station."""
        reaches = self.model.forwarding and self.stations > 1
        return destinations_of(self.scenario) if reaches or self.model.cloud else None

    @cached_property
    def routing(self) -> Routing:
        if self.setup.routing:
            return self.setup.routing
        routes, programs = self.destinations.first[-1] if self.destinations else 0, len(self.patience)
        return Routing(
            split=np.zeros((routes, programs)),
            stay=np.zeros((self.stations, programs)),
            cloud_delta=np.full(programs, 1 / self.speed[-1]),
        )

    @property
    def shared_links(self) -> bool:
        """Whether tasks cross links of finite rate, which programs' downloads must then share with them."""
        routes = self.destinations
        return routes is not None and bool(routes.link_first[routes.first[-1]])

    @cached_property
    def crossing(self) -> tuple[Ints, Ints]:
        """The routes that cross each link, as (first, routes). Those of link k are `routes[first[k]:first[k +
        1]]`."""
        assert self.destinations is not None
        links, lengths = self.destinations.links, np.diff(self.destinations.link_first)
        order = np.argsort(links, kind="stable")
        first = np.searchsorted(links[order], np.arange(len(self.destinations.capacity) + 1))
        return first, np.repeat(np.arange(len(lengths)), lengths)[order]

    def cloud_offers(self, routing: Routing) -> Offers:
        cloud = self.model.cloud
        assert cloud is not None
        return {
            program: Offer(cloud.price, delta, cloud.price + delta, cloud.price + delta, 1.0, 1.0)
            for program, delta in enumerate(routing.cloud_delta.tolist())
        }

    @property
    def handover_matters(self) -> bool:
        """Whether a task's result can be delayed or lost because its device has moved to another cell."""
        mobility, outputs = self.model.mobility, self.scenario.catalogue.outputs
        if mobility is None or self.stations == 1:
            return False
        own_outputs = bool(self.model.protocol and self.model.protocol.task)
        return own_outputs or mobility.loses_results or any(output.mean for output in outputs)
