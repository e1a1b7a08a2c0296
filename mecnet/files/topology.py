"""Networks: graphs, and lists of stations."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.columns import Column, Table
from mecnet.files.coordinates import spell_out_positions
from mecnet.files.edges import Link as Link
from mecnet.files.edges import read_links
from mecnet.files.encoding import to_text
from mecnet.files.graph import Graph, Item
from mecnet.files.graphs import parse_graph
from mecnet.files.headers import Columns, Field, Layout, key
from mecnet.files.jsontext import is_json_lines
from mecnet.files.names import name_of_each, natural
from mecnet.files.numbers import read_numbers, read_sizes
from mecnet.files.places import LINK_FIELDS, STATION_FIELDS, network_layout, read_cpu
from mecnet.files.positions import PAIRS, Area, Positions, cut_out, read_positions
from mecnet.files.source import Hints, Source, unpack
from mecnet.files.table import is_binary, read_table

_OPENCELLID = (
    "radio", "mcc", "net", "area", "cell", "unit", "lon", "lat",
    "range", "samples", "changeable", "created", "updated", "averageSignal",
)  # fmt: skip
_RADIOS = ("GSM", "UMTS", "CDMA", "LTE", "NR", "NBIOT")
_CELL_ID = ("mcc", "net", "area", "cell")


@dataclass(frozen=True)
class Topology:
    """Stations, their positions and their links, from a graph or a list."""

    names: tuple[str, ...]
    positions: Positions
    overrides: tuple[dict[str, object], ...]
    links: tuple[Link, ...]
    is_graph: bool
    format: str
    warnings: tuple[str, ...]

    def describe(self) -> dict[str, int]:
        import networkx as nx

        graph = nx.empty_graph(len(self.names))
        graph.add_edges_from((link.a, link.b) for link in self.links)
        return {
            "nodes": len(self.names),
            "links": len(self.links),
            "components": nx.number_connected_components(graph),
            "located": int(self.positions.located.sum()),
        }


def read_topology(source: Source, hints: Hints, columns: Columns, area: Area | None = None) -> Topology:
    """`area` cuts a list of stations. A graph stays whole, since its paths may lead outside."""
    return _read_graph(source, hints, columns) or _read_stations(source, hints, columns, area)


def _read_graph(source: Source, hints: Hints, columns: Columns) -> Topology | None:
    if is_binary(data := unpack(source)):
        return None
    text = to_text(source.name, data, hints.encoding)
    is_table = is_json_lines(text.content) and not re.search(r'(?i)"(nodes|entity)"', text.content[:1000])
    if is_table or not (graph := parse_graph(source.name, text.content)):
        return None
    if not graph.nodes:
        raise InputError(f"{graph.name} has no nodes; add some")
    fields = {name: spec for name, spec in STATION_FIELDS.items() if name != "id"}
    own = network_layout(fields | LINK_FIELDS, columns).by_name.chosen
    spell_out_positions(graph, hints, network_layout(fields, own))
    columns = {**graph.columns, **own}
    layout = network_layout(fields, columns)
    nodes = _tabulate(graph, "node", hints, layout)
    nodes.guessed_encoding = text.guessed
    _set_ids(nodes, [node.ids[0] or "" for node in graph.nodes])
    attributes = _tabulate(graph, "link", hints, network_layout(LINK_FIELDS, columns))
    if graph.columns.keys() & LINK_FIELDS:
        attributes.warnings.clear()  # The format's attributes are known, so none is a misspelling.
    links = read_links(graph, nodes, attributes)
    nodes.warnings += attributes.warnings + graph.warnings
    if doubts := [doubt for name, doubt in graph.doubts.items() if name not in own]:
        nodes.warnings.append(
            f"{graph.name}: {'; '.join(doubts)}. "
            "To change that, name the attribute and its unit in network.columns"
        )
    return _assemble(nodes, layout, links, graph.format, is_graph=True)


def _read_stations(source: Source, hints: Hints, columns: Columns, area: Area | None) -> Topology:
    layout = network_layout(STATION_FIELDS, columns, PAIRS)
    signs = dict.fromkeys(_CELL_ID, Field(None))
    table = read_table(source, hints, replace(layout, signs=signs, implied=_opencellid_headers))
    every = table.rows
    cut_out(table, layout, area)
    if len(table) > limits.NODES:
        raise InputError(
            f"{table.name}: more than {limits.NODES:,} stations, which is the limit; "
            "cut out a part with network.area"
        )
    form = "EUA" if {"siteid", "siteprecision"} <= set(map(key, table.headers)) else "table"
    if all(name in table for name in _CELL_ID):
        form = "OpenCellID"
        if "id" not in table:
            parts = (name_of_each(table, name, optional=True) for name in _CELL_ID)
            _set_ids(table, ["-".join(cell) for cell in zip(*parts, strict=True)])
    for header in table.headers:
        if key(header) in ("sharing", "preinstalled"):
            raise InputError(f"{table.name}: '{header}' is the same for all stations; set it in [station]")
    if form == "table":
        table.warn_of_unused()
    ids = zip(name_of_each(table, "id", optional=True), table.places_among(every), strict=True)
    _set_ids(table, [id_ or place for id_, place in ids])
    return _assemble(table, layout, [], form, is_graph=False)


def _opencellid_headers(cells: Sequence[str]) -> Sequence[str] | None:
    return _OPENCELLID if len(cells) >= len(_OPENCELLID) and cells[0].upper() in _RADIOS else None


def _set_ids(table: Table, ids: list[str]) -> None:
    import pyarrow as pa

    table.columns["id"] = Column("id", "", None, pa.array(ids, pa.string()))


def _tabulate(graph: Graph, kind: str, hints: Hints, layout: Layout) -> Table:
    """Nodes or links as a table of their attributes, so that those are read as columns are."""
    import pyarrow as pa

    items: list[Item] = graph.nodes if kind == "node" else graph.links
    names = Counter(name for item in items for name in item.attributes)
    limits.check_shape(graph.name, len(items), len(names))
    # Items that spell an attribute in different ways still share a column.
    spellings = defaultdict(list)
    for name in names:
        spellings[key(name)].append(name)
    headers, columns = [], []
    for group in spellings.values():
        apart = (
            any(sum(name in item.attributes for name in group) > 1 for item in items) if group[1:] else False
        )
        for merged in [[name] for name in group] if apart else [group]:
            cells = [""] * len(items)
            for name in merged:
                cells = [item.attributes.get(name, cell) for item, cell in zip(items, cells, strict=True)]
            headers.append(merged[0])
            columns.append(pa.array(cells, pa.string()))
    counted = kind if graph.counted else f"{kind} at line"
    table = Table(graph.name, hints, np.array([item.number for item in items]), words=(counted, "attribute"))
    table.take(headers, layout, columns)
    return table


def _read_overrides(table: Table) -> list[dict[str, object]]:
    columns: dict[str, Sequence[float]] = {}
    if "cpu" in table:
        columns["cpu"] = read_cpu(table).tolist()
    if "storage" in table:
        columns["storage"] = read_sizes(table, "storage")
    for name, least in (("devices", 0), ("cores", 1)):
        if name in table:
            counts = read_numbers(table, name, optional=True)
            table.refuse(
                (counts % 1 > 0) | (counts < least) | (counts > 1e9),
                name,
                f"{{}} is not a number of {name}; write a whole number, {least} or more",
            )
            columns[name] = [count if math.isnan(count) else int(count) for count in counts.tolist()]
    return [
        {name: values[i] for name, values in columns.items() if not math.isnan(values[i])}
        for i in range(len(table))
    ]


def _assemble(table: Table, layout: Layout, links: list[Link], form: str, *, is_graph: bool) -> Topology:
    positions = read_positions(table, layout, optional=True)
    if not is_graph and not (located := positions.located).all():
        table.warnings.append(
            f"{table.name}: {(~located).sum():,} station(s) have no coordinates; "
            f"the first is in {table.row(int(located.argmin()))}"
        )
    overrides = _read_overrides(table)
    labels, ids = (name_of_each(table, name, optional=True) for name in ("name", "id"))
    labels = [label or id_ or str(i) for i, (label, id_) in enumerate(zip(labels, ids, strict=True), 1)]
    topology = Topology(tuple(labels), positions, tuple(overrides), tuple(links), is_graph, form, ())
    names = _tell_apart(topology, ids)
    if renamed := sorted(set(names) - set(labels), key=natural):
        table.warnings.append(
            f"{table.name}: {len(renamed):,} nodes share their names and are numbered, such as '{renamed[0]}'"
        )
    return replace(topology, names=names, warnings=tuple(dict.fromkeys(table.warnings)))


def _ranks(keys: Sequence[Any]) -> list[int]:
    rank = {item: i for i, item in enumerate(sorted(set(keys)))}
    return [rank[item] for item in keys]


def _tell_apart(topology: Topology, ids: Sequence[str]) -> tuple[str, ...]:
    """Numbers nodes of one name by their data, then by their surroundings, and only then by id and order."""
    counts = Counter(topology.names)
    if len(counts) == len(topology.names):
        return topology.names
    points = map(tuple, np.nan_to_num(topology.positions.points, nan=np.inf).tolist())
    ranks = _ranks(list(zip(topology.names, points, map(repr, topology.overrides), strict=True)))
    # Colour refinement: each pass lets a node be told by what is one more link away.
    for _ in range(20):
        around: list[list[tuple[int, float, float]]] = [[] for _ in ranks]
        for link in topology.links:
            for here, there in ((link.a, link.b), (link.b, link.a)):
                around[here].append((ranks[there], link.rate or 0, link.delay or 0))
        before, ranks = (
            ranks,
            _ranks([(rank, *sorted(near)) for rank, near in zip(ranks, around, strict=True)]),
        )
        if ranks == before:
            break
    names, used = list(topology.names), Counter[str]()
    for i in sorted(
        (i for i, name in enumerate(names) if counts[name] > 1), key=lambda i: (ranks[i], natural(ids[i]))
    ):
        label = topology.names[i]
        while names[i] in counts:
            used[label] += 1
            names[i] = f"{label} ({used[label]})"
    return tuple(names)
