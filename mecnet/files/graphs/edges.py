"""Reads a graph's links: their end nodes, rates, delays and directions."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import zip_longest

from mecnet.errors import InputError
from mecnet.files.graphs.graph import Graph
from mecnet.files.tables.headers import key
from mecnet.files.tables.numbers import read_numbers, without_unit
from mecnet.files.tables.table import TextTable


@dataclass(frozen=True)
class Edge:
    """A link between the nodes with indices `a` and `b`. `rate` is in bit/s and `delay` in seconds; each is
    None if the file does not give it."""

    a: int
    b: int
    rate: float | None
    delay: float | None


def read_links(graph: Graph, nodes: TextTable, attributes: TextTable) -> list[Edge]:
    ends = _read_ends(graph, nodes, attributes)
    rates, delays = _read_rates(attributes), _read_delays(attributes)
    links = [Edge(a, b, rate, delay) for (a, b), rate, delay in zip(ends, rates, delays, strict=True)]
    directed = [graph.directed if item.directed is None else item.directed for item in graph.links]
    one_way = [link for link, is_directed in zip(links, directed, strict=True) if is_directed]
    two_way = [link for link, is_directed in zip(links, directed, strict=True) if not is_directed]
    # The links are sorted, so that a network gives the same result in whatever order its file lists them.
    return sorted([*_paired(graph, one_way), *_undirected(graph, two_way)], key=_order)


def _order(link: Edge) -> tuple[int, int, float, float]:
    return link.a, link.b, link.rate or 0, -1 if link.delay is None else link.delay


def _paired(graph: Graph, links: list[Edge]) -> list[Edge]:
    """Merges each directed link with its reverse link, taking the lower rate and the longer delay. A link
    with no reverse is kept, and is taken to work both ways."""
    ways: dict[tuple[int, int], tuple[list[Edge], list[Edge]]] = defaultdict(lambda: ([], []))
    for link in sorted(links, key=_order):
        ways[min(link.a, link.b), max(link.a, link.b)][link.a > link.b].append(link)
    paired, lone, uneven = [], 0, 0
    for there, back in (pair for both in ways.values() for pair in zip_longest(*both)):
        if there and back:
            uneven += (there.rate, there.delay) != (back.rate, back.delay)
            rate = min((way.rate for way in (there, back) if way.rate), default=None)
            delay = max((way.delay for way in (there, back) if way.delay is not None), default=None)
            paired.append(Edge(there.a, there.b, rate, delay))
        else:
            paired.append(there or back)
            lone += paired[-1].a != paired[-1].b
    if lone:
        graph.warnings.append(f"{graph.name} is a directed graph, but each link is taken to work both ways")
    if uneven:
        graph.warnings.append(
            f"{graph.name}: the two ways of {uneven:,} link(s) differ; "
            "both get the lower rate and the longer delay"
        )
    return paired


def _undirected(graph: Graph, links: list[Edge]) -> list[Edge]:
    """Returns the links of an undirected graph. Two listings of the same pair of nodes count as two parallel
    links. If the graph's format does not allow parallel links, only the last listing is kept."""
    if graph.parallel is False:
        # The last listing wins, as it does when networkx reads such a file.
        last = {frozenset((link.a, link.b)): link for link in links}
        kept = [last[frozenset((link.a, link.b))] for link in links]
        if any((a.rate, a.delay) != (b.rate, b.delay) for a, b in zip(links, kept, strict=True)):
            graph.warnings.append(
                f"{graph.name} has no parallel links, so of one listed twice, the last counts"
            )
        return list(last.values())
    listed = {(link.a, link.b) for link in links if link.a != link.b}
    mirrored = sum((b, a) in listed for a, b in listed)
    if graph.parallel is None and mirrored > len(listed) / 2:
        graph.warnings.append(
            f"{graph.name} lists its links both ways, so they count as parallel and add their rates; "
            "if each pair is one link, mark the graph as directed"
        )
    return links


def _read_ends(graph: Graph, nodes: TextTable, links: TextTable) -> list[tuple[int, int]]:
    """Returns the indices of each link's two nodes. It refuses repeated node ids, and links to unknown
    nodes."""
    index: dict[str | None, int] = {}
    for i, name in enumerate(node.ids[0] for node in graph.nodes):
        if name is None:
            raise InputError(f"{graph.name}, {nodes.row(i)} has no id; give it one")
        if (first := index.setdefault(name, i)) != i:
            raise InputError(
                f"{graph.name}, {nodes.row(i)} has the id {name!r:.60} of {nodes.row(first)}; change one"
            )
    for i, link in enumerate(graph.links):
        for end, name in zip(("source", "target"), link.ids, strict=True):
            if name not in index:
                problem = (
                    f"has no {end}" if name is None else f"has the {end} {name!r:.60}, which is no node's id"
                )
                raise InputError(f"{graph.name}, {links.row(i)} {problem}; name a node that is in the file")
    return [(index[link.ids[0]], index[link.ids[1]]) for link in graph.links]


def _give_unit(links: TextTable, name: str, unit: str) -> str:
    """Returns the advice, for a message, on how to state the unit of the links' column `name` ("rate" or
    "delay"), with `unit` as the example. Many tools write Mbit/s and milliseconds without saying so."""
    setting = f'network.columns = {{ {name} = "{links.columns[name].header} ({unit})" }}'
    return f"write its unit, or give one for all links with {setting}"


def _read_rates(links: TextTable) -> list[float | None]:
    if "rate" not in links:
        return [None] * len(links)
    rates = read_numbers(links, "rate", optional=True)
    if key(links.columns["rate"].header) != "linkspeedraw":
        bare, mend = without_unit(links, "rate") & (rates > 0), _give_unit(links, "rate", "Mbit/s")
        links.refuse(bare & (rates <= 1000), "rate", "{} is not plausible in bit/s; " + mend)
        if (zero := rates == 0).any():
            links.warnings.append(
                f"{links.place(int(zero.argmax()), 'rate')} is 0, which counts as not given; "
                "remove a link that is down"
            )
        if (slow := bare & (rates < 1e6)).any():
            links.warnings.append(
                f"{links.place(int(slow.argmax()), 'rate')} is read as bit/s; if it is not, {mend}"
            )
    return [rate if rate > 0 else None for rate in rates.tolist()]


def _read_delays(links: TextTable) -> list[float | None]:
    if "delay" not in links:
        return [None] * len(links)
    delays = read_numbers(links, "delay", optional=True)
    problem = "{} is not plausible in seconds; " + _give_unit(links, "delay", "ms")
    links.refuse(without_unit(links, "delay") & (delays >= 1), "delay", problem)
    return [None if math.isnan(delay) else delay for delay in delays.tolist()]
