"""The places where each station's tasks may run, and the links that lead there."""

import math
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.layout import Layout
from mecnet.scenario.model import Scenario
from mecnet.scenario.paths import DirectPaths, GraphPaths, Hop, Path
from mecnet.scenario.schema import CloudTable, NetworkTable

CLOUD = "cloud"
_PROVIDER = -1


@dataclass(frozen=True, eq=False, kw_only=True)
class Destinations:
    """The routes from each station to the places where its tasks may run, as arrays indexed by route.

    With S stations, the routes of station s are `first[s]:first[s + 1]`: to itself, to its neighbours within
    `network.reach`, nearest first, and to the cloud. S more routes follow: number `first[S] + s` carries the
    programs that station s downloads from the provider.
    """

    first: Ints
    server: Ints
    """The station at which each route ends, or S for the cloud. A download's route ends at its own
    station."""
    delay: Floats
    """Each route's one-way propagation delay, in seconds."""
    rate: Floats
    """The rate of each route's slowest link, in bit/s. It is infinite if no link limits the route."""
    link_first: Ints
    links: Ints
    """The links that the routes cross, as indices into `capacity`. Those of route r are
    `links[link_first[r]:link_first[r + 1]]`. Only links of finite rate are listed."""
    capacity: Floats
    """Each link's rate in bit/s, which both directions share."""
    link_ends: Ints
    """The two end nodes of each link: a station's number, S for the cloud, or -1 for a provider that is
    outside the graph."""
    link_names: tuple[str, ...]
    paths: GraphPaths | DirectPaths = field(repr=False)

    @property
    def origin(self) -> Ints:
        """The station that each route starts from. The routes of downloads are left out."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def between(self, a: int, b: int) -> tuple[float, float]:
        """Returns the propagation delay and the slowest link's rate on the path from station `a` to station
        `b`. They are infinite and 0 if there is no path."""
        path = self.paths.between(a, b)
        return (path.delay, _slowest(path)) if path else (math.inf, 0.0)


def _slowest(path: Path) -> float:
    return min((hop.rate for hop in path.hops), default=math.inf)


def _downloads(layout: Layout) -> list[Path]:
    routes = layout.routes
    ends = enumerate(zip(routes.parent.tolist(), routes.rate.tolist(), strict=True))
    hops = [Hop(min(station, parent), max(station, parent), rate) for station, (parent, rate) in ends]
    return [
        Path(station, delay, tuple(hops[end] for end in routes.path(station)))
        for station, delay in enumerate(routes.delay.tolist())
    ]


def _build(layout: Layout, reach: int, link_rate: float | None, cloud: CloudTable | None) -> Destinations:
    topology, count = layout.topology, len(layout.names)
    paths = GraphPaths(topology, link_rate) if topology.is_graph else DirectPaths(topology, link_rate)
    reach = min(reach, count - 1)
    routes: list[Path] = []
    first = [0]
    for station, near in enumerate(paths.nearest(reach) if reach else [[]] * count):
        routes += [Path(station, 0.0, ()), *near]
        if cloud:
            routes.append(
                Path(count, cloud.latency, (Hop(station, count, cloud.rate),) if cloud.rate else ())
            )
        first.append(len(routes))
    routes += _downloads(layout)
    numbers: dict[Hop, int] = {}
    links = [numbers.setdefault(hop, len(numbers)) for route in routes for hop in route.hops]
    names = {_PROVIDER: "provider", count: CLOUD} | dict(enumerate(layout.names))
    return Destinations(
        first=np.array(first),
        server=np.array([route.end for route in routes]),
        delay=np.array([route.delay for route in routes]),
        rate=np.array([_slowest(route) for route in routes]),
        link_first=np.cumsum([0, *(len(route.hops) for route in routes)]),
        links=np.array(links, dtype=np.int64),
        capacity=np.array([hop.rate for hop in numbers], dtype=float),
        link_ends=np.array([hop[:2] for hop in numbers], dtype=np.int64).reshape(-1, 2),
        link_names=tuple(f"{names[hop.a]} - {names[hop.b]}" for hop in numbers),
        paths=paths,
    )


_BUILT: WeakKeyDictionary[Layout, dict[object, Destinations]] = WeakKeyDictionary()


def destinations_of(scenario: Scenario) -> Destinations:
    """Returns a scenario's routes to the places where tasks may run. They are cached with the scenario's
    layout."""
    network = scenario.settings.network or NetworkTable()
    key = (network.reach, network.link_rate, scenario.settings.cloud)
    built = _BUILT.setdefault(scenario.layout, {})
    if key not in built:
        built[key] = _build(scenario.layout, *key)
    return built[key]
