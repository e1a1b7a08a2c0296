"""The nodes and links of GraphML, GML and node-link JSON, as text.

networkx's readers do not serve here. They refuse GML with undeclared parallel links or with 1e9 for a
number, merge repeated nodes and links, invent the nodes that a misspelt link names, leave out GraphML's
defaults and expand XML entities.
"""

import html
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.sax import ContentHandler, SAXParseException

import numpy as np

from mecnet.errors import InputError
from mecnet.files import limits

_GML_TOKEN = re.compile(r'"[^"]*"|#.*|[\[\]]|[^\s\[\]"]+|"')
_ENTITY = re.compile(r"&#?\w{1,10};")


class Item(NamedTuple):
    """A node and its id, or a link and those of its ends. `number` is its line, or its place in a list."""

    number: int
    ids: tuple[str | None, ...]
    attributes: dict[str, str]


@dataclass
class Graph:
    name: str
    format: str
    directed: bool = False
    nodes: list[Item] = field(default_factory=list)
    links: list[Item] = field(default_factory=list)

    def add(self, is_node: bool, number: int, ids: dict[str, str], attributes: dict[str, str]) -> None:
        named = {name.lower(): value for name, value in ids.items()}
        keys = ("id",) if is_node else ("source", "target")
        (self.nodes if is_node else self.links).append(Item(number, tuple(map(named.get, keys)), attributes))
        limits.check(self.name, len(self.nodes), limits.NODES, "nodes")
        limits.check(self.name, len(self.links), limits.LINKS, "links")


def parse_graph(name: str, text: str) -> Graph | None:
    """None if the text is in none of the formats."""
    # A comment or a code fence is passed over, so that the format's own parser reports it.
    lead = r"(?is)(?:\s++|(?:```|//)[^\n]*+)*+"
    for start, parse in (
        (r"<[?!\w]", _parse_graphml),
        (r"\{|\[\s*[\[{\]]", _parse_json),
        (r'(?:\s++|#[^\n]*+|(?!graph\b)\w++[ \t]++(?:"[^"]*+"|[\d.]++))*+graph\s*\[', _parse_gml),
    ):
        if re.match(f"{lead}(?:{start})", text):
            limits.check(name, len(text), limits.GRAPH_BYTES, "characters")
            return parse(name, text)
    return None


def _unescape(text: str) -> str:
    # Only whole entities: html.unescape alone would turn "R&notes" into "R¬es".
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)


def _check_nesting(name: str, depth: int) -> None:
    limits.check(name, depth, limits.NESTING, "levels of nesting")


def _gml_tokens(text: str) -> Iterator[tuple[int, str]]:
    line, position = 1, 0
    for token in _GML_TOKEN.finditer(text):
        line += text.count("\n", position, token.start())
        position = token.start()
        if not token[0].startswith("#"):
            yield line, token[0]


def _parse_gml(name: str, text: str) -> Graph:
    graph = Graph(name, "GML")
    # The lists that are open: each one's key, line and plain values.
    stack: list[tuple[str, int, dict[str, str]]] = [("", 1, {})]
    tokens, graphs = _gml_tokens(text), 0
    for line, word in tokens:
        if word == "]" and len(stack) > 1:
            kind, start, values = stack.pop()
            if stack[-1][0] == "graph" and kind in ("node", "edge"):
                graph.add(kind == "node", start, values, values)
            graph.directed |= kind == "graph" and values.get("directed") == "1"
            continue
        value = next(tokens, (line, "]"))[1]
        if not re.fullmatch(r"[^\W\d][\w.-]*", word) or value in ("]", '"'):
            raise InputError(
                f"{name}, line {line}: {word!r:.40} is not a key with a value; check quotes and brackets"
            )
        values = stack[-1][2]
        if value == "[":
            stack.append((word.lower(), line, {}))
            _check_nesting(name, len(stack))
            graphs += word.lower() == "graph"
            if graphs > 1:
                raise InputError(f"{name}, line {line}: a second graph; keep one graph in a file")
        else:
            value = _unescape(value.strip('"'))
            # A repeated key is a list, which fails as a number rather than passing for one of its items.
            values[word] = f"{values[word]}; {value}" if word in values and len(values[word]) < 200 else value
    if len(stack) > 1:
        raise InputError(f"{name}, line {stack[-1][1]}: this '[' is never closed; the file may be cut short")
    return graph


class _GraphML(ContentHandler):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.graph = Graph(name, "GraphML")
        self._keys: dict[str, dict[str, str]] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        # The elements that are open: each one's tag, XML attributes and data.
        self._stack: list[tuple[str, dict[str, str], dict[str, str]]] = []
        self._text: list[str] = []
        self._graphs = 0
        self._locator: Any = None

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.graph.name}, line {self._locator.getLineNumber()}: {problem}")

    def startElement(self, name: str, attrs: Any) -> None:
        tag, given = name.rpartition(":")[2], dict(attrs)
        if not self._stack and tag != "graphml":
            raise self._error(f"this XML is <{tag}>, not GraphML; export the network as GraphML")
        data = dict(self._defaults.get(tag, {}))
        if tag == "key":
            self._keys[given.get("id", "")] = given
        elif tag == "graph":
            self._graphs += len(self._stack) == 1
            if self._graphs > 1:
                raise self._error("a second graph; keep one graph in a file")
            self.graph.directed |= given.get("edgedefault") == "directed"
        elif tag == "hyperedge":
            raise self._error("a hyperedge; replace it with a node and links")
        elif tag in self._defaults and self._stack[-1][0] == "graph":
            if tag == "node":
                data.setdefault("id", given.get("id", ""))
            self.graph.add(tag == "node", self._locator.getLineNumber(), given, data)
        self._stack.append((tag, given, data))
        _check_nesting(self.graph.name, len(self._stack))
        if tag in ("data", "default", "NodeLabel"):
            self._text.clear()

    def characters(self, content: str) -> None:
        self._text.append(content)

    def endElement(self, name: str) -> None:
        tag, given, _ = self._stack.pop()
        if tag == "data":
            if (declared := self._keys.get(given.get("key", ""))) is None:
                raise self._error(f"the key {given.get('key')!r} is not declared; add a <key> for it")
            if "yfiles.type" not in declared:
                self._stack[-1][2][_attribute(declared)] = self._value()
        elif tag == "default" and self._stack[-1][0] == "key":
            declared = self._stack[-1][1]
            for kind, defaults in self._defaults.items():
                if declared.get("for", "all") in (kind, "all"):
                    defaults[_attribute(declared)] = self._value()
                    limits.check(self.graph.name, len(defaults), limits.DEFAULTS, "attributes with defaults")
        elif tag == "NodeLabel":  # yEd keeps a node's label among its graphics.
            for owner, _, data in self._stack[::-1]:
                if owner == "node":
                    data.setdefault("label", self._value())
                    break

    def _value(self) -> str:
        # Converters from GML leave its entities in place, escaped once more.
        return _unescape("".join(self._text))


def _attribute(declared: dict[str, str]) -> str:
    return declared.get("attr.name") or declared.get("id", "")


def _parse_graphml(name: str, text: str) -> Graph:
    from defusedxml import DefusedXmlException
    from defusedxml.sax import make_parser

    handler, parser = _GraphML(name), make_parser()
    parser.setContentHandler(handler)
    handler.setDocumentLocator(parser)
    # Nothing outside the file is ever fetched, so a DOCTYPE that only names a DTD is harmless.
    parser.forbid_external = False
    try:
        # Given text, expat ignores the declared encoding; but it allows nothing before the declaration.
        parser.feed(re.sub(r"\A(\s*)<\?xml[^>\n]*>", r"\1", text))
        parser.close()
    except SAXParseException as error:
        raise InputError(
            f"{name}, line {error.getLineNumber()}: broken XML ({error.getMessage()}); mend it there"
        ) from None
    except DefusedXmlException:
        raise InputError(
            f"{name} declares XML entities, which are not expanded; remove its DOCTYPE"
        ) from None
    return handler.graph


def _parse_json(name: str, text: str) -> Graph:
    outside_strings = re.sub(r'(?s)"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', "", text)
    brackets = np.frombuffer(outside_strings.encode(), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    _check_nesting(name, int(steps.cumsum(dtype=np.int32).max(initial=0)))
    try:
        document = json.loads(text, parse_float=str, parse_int=str, parse_constant=str, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: broken JSON ({error.msg}); mend it there") from None
    top = (
        {key.strip().lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    )
    lists = [top[key] for key in ("links", "edges") if top.get(key)] or [top.get("links", top.get("edges"))]
    if len(lists) > 1 or not isinstance(top.get("nodes"), list) or not isinstance(lists[0], list):
        raise InputError(
            f'{name} is not node-link JSON; it needs a list "nodes", and one list "links" or "edges"'
        )
    graph = Graph(name, "node-link JSON", directed=top.get("directed") is True)
    for kind, items in (("node", top["nodes"]), ("link", lists[0])):
        for number, item in enumerate(items, 1):
            if not isinstance(item, dict):
                raise InputError(f'{name}, {kind} {number} is not an object; write it as {{"key": value}}')
            if isinstance(position := item.get("pos"), list) and len(position) == 2:
                item = dict(zip("xy", position, strict=True)) | item
            values = {_json_text(key): _json_text(value) for key, value in item.items() if value is not None}
            graph.add(kind == "node", number, values, values)
    if all(node.ids == (None,) for node in graph.nodes):
        # D3's form: links name nodes by their place in the list.
        graph.nodes = [node._replace(ids=(str(node.number - 1),)) for node in graph.nodes]
    return graph


def _json_text(value: object) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(_json_text, value))})"
    return str(value).encode(errors="replace").decode()
