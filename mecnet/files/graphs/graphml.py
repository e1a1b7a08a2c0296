"""Parses network graphs in the GraphML format.

Neither igraph's reader nor networkx's is used. Both invent a node for a misspelt link and merge nodes that
repeat an id, in silence. igraph also drops an attribute that has no `attr.type`, and networkx leaves out
defaults and expands XML entities.
"""

from contextlib import suppress
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.formats import unreadable
from mecnet.files.graphs.graph import DRAWN, Graph, unescape
from mecnet.files.xmltext import parse_xml


def parse_graphml(name: str, text: str) -> Graph:
    root, lines = _tree(name, text)
    if root.tag != "graphml":
        raise unreadable(name, f"<{root.tag}>")
    for element in root.findall("graph")[1:]:
        raise InputError(f"{name}, line {lines[element]}: a second graph; keep one graph in a file")
    for element in root.iter("hyperedge"):
        raise InputError(f"{name}, line {lines[element]}: a hyperedge; replace it with a node and links")
    keys = {key.get("id", ""): key for key in root.iter("key")}
    for data in (data for data in root.iter("data") if data.get("key") not in keys):
        problem = f"the key {data.get('key')!r} is not declared; add a <key> for it"
        raise InputError(f"{name}, line {lines[data]}: {problem}")
    defaults = [(key, default) for key in keys.values() for default in key.findall("default")]
    limits.check(name, len(defaults), limits.DEFAULTS, "attributes with defaults")

    # A node may contain a nested graph, whose nodes and links are read too.
    graphs = list(root.iter("graph"))
    graph = Graph(name, "GraphML", directed=any(part.get("edgedefault") == "directed" for part in graphs))
    items = {item for part in graphs for item in part if item.tag in ("node", "edge")}
    for item in (element for element in root.iter() if element in items):
        given = [(key, value) for key, value in defaults if key.get("for", "all") in (item.tag, "all")]
        given += [(keys[data.attrib["key"]], data) for data in item.findall("data")]
        attributes = {
            key.get("attr.name") or key.get("id", ""): _text(value)
            for key, value in given
            if "yfiles.type" not in key.attrib
        }
        if item.tag == "node":
            attributes = {"id": item.get("id", "")} | _drawn_by_yed(item) | attributes
        directed = item.get("directed") in ("true", "1") if "directed" in item.attrib else None
        graph.add(item.tag == "node", lines[item], item.attrib, attributes, directed)
    return graph


def _tree(name: str, text: str) -> tuple[Element, dict[Element, int]]:
    """Parses XML, and returns its root element and each element's line number. Tags lose their namespace
    prefixes."""
    builder, parser, lines = TreeBuilder(), expat.ParserCreate(), {}
    open_tags: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        open_tags.append(tag.rpartition(":")[2])
        limits.check_nesting(name, len(open_tags))
        lines[builder.start(open_tags[-1], attributes)] = parser.CurrentLineNumber

    parser.StartElementHandler, parser.CharacterDataHandler = start, builder.data
    parser.EndElementHandler = lambda _: builder.end(open_tags.pop())
    parse_xml(name, parser, [text])
    return builder.close(), lines


def _text(element: Element) -> str:
    # Programs that convert GML to GraphML escape its HTML entities a second time, so they are undone here.
    return unescape("".join(element.itertext()))


def _drawn_by_yed(node: Element) -> dict[str, str]:
    """Returns the attributes `label` and `DRAWN` (the centre of the node's box), as far as they are found in
    the graphics data that the yEd editor stores with a node."""
    label = node.find("data//NodeLabel")
    attributes = {} if label is None else {"label": _text(label)}
    for shape in [*node.findall("data//Geometry"), *node.findall("data//RectD")]:
        box = {name.lower(): value for name, value in shape.attrib.items()}
        with suppress(KeyError, ValueError):
            x = float(box["x"]) + float(box.get("width", 0)) / 2
            y = float(box["y"]) + float(box.get("height", 0)) / 2
            attributes.setdefault(DRAWN, f"{x} {y}")
    return attributes
