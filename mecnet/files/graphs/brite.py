"""Parses the output of the BRITE topology generator. Its lengths are read as kilometres, its delays as
milliseconds and its bandwidths as Mbit/s."""

import re

from mecnet.errors import InputError
from mecnet.files.graphs.graph import Graph

BRITE_START = r"(?i:(?:\s++|#[^\n]*+)*+(?:Topology|Nodes): *\( *\d)"
_SECTION = re.compile(r"(?i)(nodes|edges):\s*+\(\s*+(\d{1,9})\s*+\):?\s*+")
_COLUMNS = {"nodes": ("id", "x", "y"), "edges": ("id", "source", "target", "length", "delay", "bandwidth")}


def parse_brite(name: str, text: str) -> Graph:
    graph = Graph(name, "BRITE", length="km", columns={"rate": "bandwidth (Mbit/s)", "delay": "delay (ms)"})
    graph.doubts = {"rate": "bandwidth is read as Mbit/s, as ns-3 does, though BRITE gives it no unit"}
    section, stated = "", {}
    # BRITE's Java version leaves control characters in the header.
    for number, line in enumerate(re.sub("[\0-\x08]", "", text).split("\n"), 1):
        line = line.strip()
        if start := _SECTION.match(line):
            section, line = start[1].lower(), line[start.end() :]
            stated[section] = int(start[2])
        if not section or not line or line.startswith("#"):
            continue
        cells, columns = line.split(), _COLUMNS[section]
        if len(cells) < len(columns):
            raise InputError(
                f"{name}, line {number}: BRITE's {section} need {', '.join(columns)}; complete the line"
            )
        values = dict(zip(columns, cells, strict=False))
        # Links between autonomous systems have -1 for a delay.
        given = {
            key: cell
            for key, cell in values.items()
            if section == "nodes" or not re.fullmatch(r"-1(\.0*)?", cell)
        }
        graph.add(section == "nodes", number, values, given, directed=cells[-1] == "D")
    for section, items in (("nodes", graph.nodes), ("edges", graph.links)):
        if section not in stated or len(items) < stated[section]:
            raise InputError(
                f"{name} lists {len(items):,} of BRITE's {stated.get(section, 'missing')} {section}; "
                "the file may be cut short"
            )
        if len(items) > stated[section]:
            graph.warnings.append(
                f"{name} states {stated[section]:,} {section}, but has {len(items):,}; all are read"
            )
    return graph
