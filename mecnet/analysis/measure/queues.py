"""Every kind of queue that a stream can fill: what its servers can do, and what each task brings them.

Work counts only where nothing bounds its queue: not that of a program which is dropped at its deadline, nor
that which a station's limit on admission holds back.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mecnet.analysis.measure.loads import mean_cycles, uploads_at_once
from mecnet.analysis.measure.traffic import Routes, on_links
from mecnet.arrays import Floats, Ints
from mecnet.model.records import CLOUD, DROPPED, EDGE, Records
from mecnet.scenario.destinations import destinations_of
from mecnet.scenario.limits import some
from mecnet.scenario.model import Scenario

STATION, UPLINK, DOWNLINK, LINK, IN_CLOUD, DEVICE_CPU, TRANSMITTER = (
    "the CPU", "the uplink", "the downlink", "the links", "the cloud", "the devices' CPUs",
    "the devices' transmitters",
)  # fmt: skip


class Work(NamedTuple):
    """Rows of a block, and the server that each brings an amount to. On links, that is a route."""

    rows: Ints
    server: Ints
    amount: Floats


class Queues:
    """`kinds` are those that an open stream's scenario has."""

    def __init__(self, scenario: Scenario) -> None:
        settings, self._scenario = scenario.settings, scenario
        self._limited = bool(settings.protocol and settings.protocol.admission is not None)
        self._routes = Routes(scenario) if settings.forwards else None
        reach_uplink = not self._limited or settings.cloud
        has = {
            STATION: not self._limited,
            UPLINK: uploads_at_once(scenario) and reach_uplink,
            DOWNLINK: settings.downlink and settings.downlink.sharing != "dedicated",
            LINK: self._routes and reach_uplink and destinations_of(scenario).capacity.size,
            IN_CLOUD: settings.cloud and settings.cloud.cores,
            DEVICE_CPU: scenario.device_queues,
            TRANSMITTER: scenario.device_queues and reach_uplink,
        }
        bounded = scenario.process in ("rounds", "closed") or scenario.catalogue.drop.all()
        self.kinds = [kind for kind, present in has.items() if present and not bounded]

    def capacity(self, kind: str, start: float, end: float) -> Floats:
        """The work that each server can do in a stretch of time."""
        scenario, cloud = self._scenario, self._scenario.settings.cloud
        if kind == STATION:
            rate = mean_cycles(scenario, start, end)
        elif kind == LINK:
            rate = destinations_of(scenario).capacity
        elif kind == IN_CLOUD:
            assert cloud and cloud.cores
            rate = np.array([cloud.cpu * cloud.cores])
        elif kind in (UPLINK, DOWNLINK):
            rate = np.full(len(scenario.layout.names), uploads_at_once(scenario) if kind == UPLINK else 1.0)
        else:
            rate = np.ones(len(scenario.layout.home))
        return rate * (end - start)

    def work(self, kinds: Sequence[str], records: Records) -> Iterator[Work]:
        """For each of these kinds."""
        kept, served = ~self._scenario.catalogue.drop[records.program], records.served
        edge, cloud = records.status == EDGE, records.status == CLOUD
        unlimited = cloud if self._limited else served
        for kind in kinds:
            among, server, amount = {
                STATION: (edge, records.server, records.workload),
                UPLINK: (unlimited, records.station, records.upload_time),
                DOWNLINK: (served, records.station, records.download_alone),
                LINK: (unlimited, None, records.input),
                IN_CLOUD: (cloud, None, records.workload),
                DEVICE_CPU: (~served & (records.status != DROPPED), records.device, records.local_time),
                TRANSMITTER: (unlimited, records.device, records.upload_time),
            }[kind]
            # A real client is no device of the scenario's.
            rows = np.flatnonzero(among & kept & (server is None or server >= 0))
            if kind == LINK and self._routes:
                yield Work(rows, self._routes.of(records, rows), amount[rows] + records.output[rows])
            else:
                yield Work(rows, 0 * rows if server is None else server[rows], amount[rows])

    def sums(self, kind: str, server: Ints, amount: Floats, servers: int) -> Floats:
        """By server, the amounts' sum and that of their squares."""
        least = 0 if kind == LINK else servers
        found = np.array([np.bincount(server, own, least) for own in (amount, amount**2)], float)
        if kind == LINK:
            return np.array([on_links(destinations_of(self._scenario), own) for own in found])
        return found

    def name(self, kind: str, servers: Ints) -> str:
        """Some of a kind's servers, in prose."""
        if kind == LINK:
            return f"{kind} {some([destinations_of(self._scenario).link_names[own] for own in servers])}"
        if kind in (STATION, UPLINK, DOWNLINK):
            return f"{kind} at {some([self._scenario.layout.names[own] for own in servers])}"
        return kind
