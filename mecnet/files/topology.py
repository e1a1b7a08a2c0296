"""Reads a network's stations and links, from a graph file or a list of stations."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import pa
from mecnet.files.encoding import to_text
from mecnet.files.graphs.brite import BRITE_START, parse_brite
from mecnet.files.graphs.coordinates import spell_out_positions
from mecnet.files.graphs.edges import Edge, read_links
from mecnet.files.graphs.gml import GML_START, parse_gml
from mecnet.files.graphs.graph import Graph, Item
from mecnet.files.graphs.graphml import parse_graphml
from mecnet.files.graphs.jsonforms import parse_json_graph
from mecnet.files.places import LINK_FIELDS, STATION_FIELDS, network_spec, read_cpu
from mecnet.files.positions import PAIRS, Area, Positions, cut_out, read_positions
from mecnet.files.source import Hints, Source, unpack
from mecnet.files.tables.headers import Columns, ColumnSpec, TableSpec, key
from mecnet.files.tables.jsontext import is_json_lines
from mecnet.files.tables.names import name_of_each, natural
from mecnet.files.tables.numbers import read_numbers, read_sizes
from mecnet.files.tables.reading import is_binary, read_table
from mecnet.files.tables.table import Column, TextTable
from mecnet.files.wording import counted
from mecnet.speedup import MOST_CONCURRENT, MOST_LISTED

_OPENCELLID = (
    "radio", "mcc", "net", "area", "cell", "unit", "lon", "lat",
    "range", "samples", "changeable", "created", "updated", "averageSignal",
)  # fmt: skip
_RADIOS = ("GSM", "UMTS", "CDMA", "LTE", "NR", "NBIOT")
_CELL_ID = ("mcc", "net", "area", "cell")
# For each graph format, a regex that matches the start of its files, and its parser.
_PARSERS = {
    r"<[?!\w]": parse_graphml,
    r"\{|\[\s*[\[{\]]": parse_json_graph,
    BRITE_START: parse_brite,
    GML_START: parse_gml,
}


@dataclass(frozen=True)
class Topology:
    """A network's stations, their positions and their links, from a graph or a list of stations. `overrides`
    has, for each station, the values that its file gives it, such as `cpu`, which replace the scenario's."""

    names: tuple[str, ...]
    positions: Positions
    overrides: tuple[dict[str, object], ...]
    links: tuple[Edge, ...]
    is_graph: bool
    format: str
    warnings: tuple[str, ...]
    reading: str = ""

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
    """Reads a network from a graph file or from a table of stations.

    Only a table's stations are restricted to `area`. A graph is kept whole, since a route between two
    stations in the area may pass through nodes outside it.
    """
    if graph := _parse_graph(source, hints):
        return _from_graph(graph, hints, columns)
    spec = network_spec(STATION_FIELDS, columns, PAIRS)
    signs = dict.fromkeys(_CELL_ID, ColumnSpec(None))
    table = read_table(source, hints, replace(spec, signs=signs, implied=_opencellid_headers))
    return table.convert(lambda rows: _from_table(rows, spec, area))


def _parse_graph(source: Source, hints: Hints) -> Graph | None:
    """Parses a graph in any of its formats, or returns None if the file is in none of them."""
    if is_binary(data := unpack(source)):
        return None
    warnings: list[str] = []
    text = to_text(source.name, data, hints.encoding, warnings)
    if is_json_lines(text) and not re.search(r'(?i)"(nodes|entity)"', text[:1000]):
        return None
    for start, parse in _PARSERS.items():
        # Leading comments and code fences are skipped here, so that the format is still recognised and its
        # parser gives the error.
        if re.match(rf"(?is)(?:\s++|(?:```|//)[^\n]*+)*+(?:{start})", text):
            limits.check(source.name, len(text), limits.GRAPH_BYTES, "characters")
            graph = parse(source.name, text)
            graph.warnings += warnings
            return graph
    return None


def _from_graph(graph: Graph, hints: Hints, columns: Columns) -> Topology:
    if not graph.nodes:
        raise InputError(f"{graph.name} has no nodes; add some")
    fields = {name: column for name, column in STATION_FIELDS.items() if name != "id"}
    chosen = network_spec(fields | LINK_FIELDS, columns).by_name.chosen
    spell_out_positions(graph, hints, network_spec(fields, chosen))
    columns = {**graph.columns, **chosen}
    spec = network_spec(fields, columns)
    nodes = _tabulate(graph, "node", hints, spec)
    _set_ids(nodes, [node.ids[0] or "" for node in graph.nodes])
    attributes = _tabulate(graph, "link", hints, network_spec(LINK_FIELDS, columns))
    if graph.columns.keys() & LINK_FIELDS:
        attributes.warnings.clear()  # The format's attributes are known, so none is a misspelling.
    links = read_links(graph, nodes, attributes)
    nodes.warnings += attributes.warnings + graph.warnings
    if doubts := [doubt for name, doubt in graph.doubts.items() if name not in chosen]:
        nodes.warnings.append(
            f"{graph.name}: {'; '.join(doubts)}. "
            "To change that, name the attribute and its unit in network.columns"
        )
    nodes.units |= attributes.units
    return _assemble(nodes, spec, links, graph.format, is_graph=True)


def _from_table(table: TextTable, spec: TableSpec, area: Area | None) -> Topology:
    cut_out(table, spec, area)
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
    ids = zip(name_of_each(table, "id", optional=True), table.ordinals(), strict=True)
    _set_ids(table, [id_ or place for id_, place in ids])
    return _assemble(table, spec, [], form, is_graph=False)


def _opencellid_headers(cells: Sequence[str]) -> Sequence[str] | None:
    return _OPENCELLID if len(cells) >= len(_OPENCELLID) and cells[0].upper() in _RADIOS else None


def _set_ids(table: TextTable, ids: list[str]) -> None:
    table.columns["id"] = Column("id", "", None, pa.array(ids, pa.string()))


def _tabulate(graph: Graph, kind: str, hints: Hints, spec: TableSpec) -> TextTable:
    """Turns a graph's nodes or links into a table, so that their attributes can be read like any columns."""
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
    row_word = kind if graph.counted else f"{kind} at line"
    table = TextTable(
        graph.name, hints, np.array([item.number for item in items]), words=(row_word, "attribute")
    )
    table.take(headers, spec, columns)
    return table


def _read_overrides(table: TextTable) -> list[dict[str, object]]:
    columns: dict[str, Sequence[float]] = {}
    if "cpu" in table:
        columns["cpu"] = read_cpu(table).tolist()
    if "storage" in table:
        columns["storage"] = read_sizes(table, "storage")
    for name in ("contention", "idle_power", "busy_power"):
        if name in table:
            columns[name] = read_numbers(table, name, optional=True).tolist()
    for name, least, most in (("devices", 0, 1e9), ("cores", 1, 1e9), ("concurrency", 1, MOST_CONCURRENT)):
        if name in table:
            counts = read_numbers(table, name, optional=True)
            table.reject_rows(
                (counts % 1 > 0) | (counts < least) | (counts > most),
                name,
                f"{{}} is not a number of {name.replace('concurrency', 'tasks')}; write a whole number, "
                f"{least} or more, up to {most:,.0f}",
            )
            columns[name] = [count if math.isnan(count) else int(count) for count in counts.tolist()]
    rows: list[dict[str, object]] = [
        {name: values[i] for name, values in columns.items() if not math.isnan(values[i])}
        for i in range(len(table))
    ]
    for row, values in zip(rows, _read_speedups(table) if "speedup" in table else (), strict=False):
        row |= {"speedup": values} if values else {}
    return rows


def _read_speedups(table: TextTable) -> list[tuple[float, ...]]:
    """Reads each station's speed-up curve from a cell such as "1 1.6 1.9" or "[1, 1.6, 1.9]". The curve is
    empty for an empty cell. A comma between two digits is refused, since it might be a decimal comma."""
    cells = [
        re.split(r"[\s;]+|,\s+", text.strip("[] ")) for text in name_of_each(table, "speedup", optional=True)
    ]
    plain = re.compile(r"\d{1,9}(\.\d{0,20})?|\.\d{1,20}")
    bad = [
        words != [""]
        and (len(words) > MOST_LISTED or not all(plain.fullmatch(w) and float(w) for w in words))
        for words in cells
    ]
    table.reject_rows(
        np.array(bad, dtype=bool),
        "speedup",
        f'{{}} is not a curve; write up to {MOST_LISTED:,} numbers above 0, as in "1 1.6 1.9"',
    )
    return [tuple(float(word) for word in words if word) for words in cells]


def _assemble(table: TextTable, spec: TableSpec, links: list[Edge], form: str, *, is_graph: bool) -> Topology:
    positions = read_positions(table, spec, optional=True)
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
    content = counted(len(names), "station") + (f" and {counted(len(links), 'link')}" if is_graph else "")
    reading = table.describe(content if form == "table" else f"{content} ({form})")
    return replace(topology, names=names, warnings=tuple(dict.fromkeys(table.warnings)), reading=reading)


def _ranks(keys: Sequence[Any]) -> list[int]:
    rank = {item: i for i, item in enumerate(sorted(set(keys)))}
    return [rank[item] for item in keys]


def _tell_apart(topology: Topology, ids: Sequence[str]) -> tuple[str, ...]:
    """Makes repeated node names unique by adding (1), (2) and so on, independently of the file's order.

    Nodes of the same name are numbered in order of their position and `overrides`, then of their neighbours,
    and only then of their `ids` and their order in the file.
    """
    counts = Counter(topology.names)
    if len(counts) == len(topology.names):
        return topology.names
    points = map(tuple, np.nan_to_num(topology.positions.points, nan=np.inf).tolist())
    ranks = _ranks(list(zip(topology.names, points, map(repr, topology.overrides), strict=True)))
    # Colour refinement: each pass tells nodes apart by what lies one link farther away.
    for _ in range(20):
        around: list[list[tuple[int, float, float]]] = [[] for _ in ranks]
        for link in topology.links:
            for here, there in ((link.a, link.b), (link.b, link.a)):
                around[here].append((ranks[there], link.rate or 0, link.delay or 0))
        before = ranks
        ranks = _ranks([(rank, *sorted(near)) for rank, near in zip(ranks, around, strict=True)])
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
