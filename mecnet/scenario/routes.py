"""Finds the backhaul links that a program's download crosses from the provider to each station."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.errors import InputError, suggest
from mecnet.files.topology import Topology
from mecnet.progress import tracked
from mecnet.scenario.geometry import distance, in_space

FIBRE_SPEED = 2e8
_CANDIDATES = 300


@dataclass(frozen=True, eq=False)
class DownloadTree:
    """The tree of shortest paths from the provider, from which stations download programs. Station i is
    linked to `parent[i]` at `rate[i]` bit/s; a parent of -1 is the provider itself. `delay[i]` is the
    propagation delay of its whole path."""

    parent: Ints
    rate: Floats
    delay: Floats
    reachable: Bools
    provider: int | None = None

    def path(self, station: int) -> list[int]:
        """Returns the links of finite rate between a station and the provider. Each link is identified by the
        station at its end away from the provider."""
        links = []
        while station >= 0:
            if math.isfinite(self.rate[station]):
                links.append(station)
            station = int(self.parent[station])
        return links


def direct_routes(stations: int, rate: float | None) -> DownloadTree:
    """Returns the download tree in which each station has a direct link to the provider, with no delay, at
    `rate` bit/s. A `rate` of None is unlimited."""
    rates = np.full(stations, rate or math.inf)
    return DownloadTree(np.full(stations, -1), rates, np.zeros(stations), np.ones(stations, bool))


def backhaul_graph(topology: Topology, default_rate: float | None) -> Any:
    """Builds the backhaul as a networkx graph of station names. The names are sorted, so that the file's
    order does not decide between equally short paths.

    Each edge has a `rate` in bit/s, summed over parallel links, a `delay` in seconds, and a `weight` for
    shortest paths. A link without a rate has `default_rate`, or an infinite rate if that is None.
    """
    import networkx as nx

    points, geographic = in_space(topology.positions), topology.positions.geographic
    bundles: dict[tuple[str, ...], list[tuple[float, float]]] = {}
    a, b = np.array([(link.a, link.b) for link in topology.links], np.int64).reshape(-1, 2).T
    lengths = distance(points[a], points[b], geographic).tolist()
    for link, metres in zip(topology.links, lengths, strict=True):
        if link.a != link.b:
            delay = metres / FIBRE_SPEED if link.delay is None else link.delay
            ends = tuple(sorted((topology.names[link.a], topology.names[link.b])))
            bundles.setdefault(ends, []).append((link.rate or default_rate or math.inf, delay))
    # If any link's delay is unknown, paths are measured in hops, so that such a link does not look like a
    # short cut.
    timed = not any(math.isnan(delay) for links in bundles.values() for _, delay in links)
    graph = nx.Graph()
    graph.add_nodes_from(sorted(topology.names))
    for ends, links in tracked(sorted(bundles.items()), "Laying out the backhaul"):
        delay = min((delay for _, delay in links if not math.isnan(delay)), default=0.0)
        rate = math.fsum(rate for rate, _ in links)
        graph.add_edge(*ends, rate=rate, delay=delay, weight=delay + 1e-12 if timed else 1)
    return graph


def _most_central(graph: Any) -> str:
    """Returns the node of the largest component with the fewest hops in total to the others. Only the
    `_CANDIDATES` nodes of highest degree are tried, to save time."""
    import networkx as nx
    from scipy.sparse.csgraph import dijkstra

    largest = min(nx.connected_components(graph), key=lambda nodes: (-len(nodes), min(nodes)))
    candidates = sorted(largest, key=lambda node: (-graph.degree[node], node))[:_CANDIDATES]
    index = {node: number for number, node in enumerate(graph)}
    within = np.array([node in largest for node in graph])
    links = nx.to_scipy_sparse_array(graph, dtype=float, weight=None)
    hops = {
        node: dijkstra(links, indices=index[node]).sum(where=within)
        for node in tracked(candidates, "Finding the most central station")
    }
    return str(min(candidates, key=lambda node: (hops[node], node)))


def shortest_routes(topology: Topology, provider: str | None, default_rate: float | None) -> DownloadTree:
    import networkx as nx

    index = {name: i for i, name in enumerate(topology.names)}
    if provider is not None and provider not in index:
        raise InputError(f"network.provider: no node is named '{provider}'; {suggest(provider, index)}")
    graph = backhaul_graph(topology, default_rate)
    root = provider or _most_central(graph)
    count = len(index)
    parent, rate = np.full(count, -1), np.full(count, math.inf)
    delay, reachable = np.zeros(count), np.zeros(count, bool)
    before, length = nx.dijkstra_predecessor_and_distance(graph, root)
    for name in sorted(length, key=length.get):
        i = index[name]
        reachable[i] = True
        if name != root:
            previous = min(before[name])
            link = graph.edges[previous, name]
            parent[i], rate[i] = index[previous], link["rate"]
            delay[i] = delay[parent[i]] + link["delay"]
    return DownloadTree(parent, rate, delay, reachable, index[root])
