"""The nodes and links of GraphML and GML, and which format a graph is in.

networkx's readers do not serve here. They refuse GML with undeclared parallel links or with 1e9 for a
number, merge repeated nodes and links, invent the nodes that a misspelt link names, leave out GraphML's
defaults and expand XML entities.
"""

import html
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from xml.sax import ContentHandler, SAXParseException

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.brite import parse_brite
from mecnet.files.foreign import BRITE, GML, describe_xml
from mecnet.files.graph import DRAWN, Graph
from mecnet.files.nodelink import parse_json_graph

_GML_TOKEN = re.compile(r'"[^"]*"|#.*|[\[\]]|[^\s\[\]"]+|"')
_ENTITY = re.compile(r"&#?\w{1,10};")


def parse_graph(name: str, text: str) -> Graph | None:
    """None if the text is in none of the formats."""
    # A comment or a code fence is passed over, so that the format's own parser reports it.
    lead = r"(?is)(?:\s++|(?:```|//)[^\n]*+)*+"
    for start, parse in (
        (r"<[?!\w]", _parse_graphml),
        (r"\{|\[\s*[\[{\]]", parse_json_graph),
        (BRITE, parse_brite),
        (GML, _parse_gml),
    ):
        if re.match(f"{lead}(?:{start})", text):
            limits.check(name, len(text), limits.GRAPH_BYTES, "characters")
            return parse(name, text)
    return None


def _unescape(text: str) -> str:
    # Only whole entities: html.unescape alone would turn "R&notes" into "R¬es".
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)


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
            elif kind in ("graphics", "center") and stack[-1][0] in ("node", "graphics"):
                drawn = {name.lower(): value for name, value in values.items()}
                if "x" in drawn and "y" in drawn:
                    stack[-1][2][DRAWN] = f"{drawn['x']} {drawn['y']}"
                elif DRAWN in drawn:
                    stack[-1][2][DRAWN] = drawn[DRAWN]
            elif kind == "pos" and "x" in values and "y" in values:
                stack[-1][2]["pos"] = f"{values['x']} {values['y']}"
            elif kind == "graph":
                graph.directed = values.get("directed") == "1"
                graph.parallel = values.get("multigraph") == "1" or None
            continue
        value = next(tokens, (line, "]"))[1]
        if not re.fullmatch(r"[^\W\d][\w.-]*", word) or value in ("]", '"'):
            raise InputError(
                f"{name}, line {line}: {word!r:.40} is not a key with a value; check quotes and brackets"
            )
        values = stack[-1][2]
        if value == "[":
            stack.append((word.lower(), line, {}))
            limits.check_nesting(name, len(stack))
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
    """Builds a graph from the elements of a GraphML file as they stream by."""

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
            raise InputError(f"{self.graph.name} is not GraphML but {describe_xml(tag)}")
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
            directed = given["directed"] in ("true", "1") if "directed" in given else None
            self.graph.add(tag == "node", self._locator.getLineNumber(), given, data, directed)
        elif tag in ("Geometry", "RectD") and (node := self._node()) is not None:
            # yEd keeps a node's corner and size among its graphics.
            box = {name.lower(): value for name, value in given.items()}
            with suppress(KeyError, ValueError):
                x, y = (
                    float(box[at]) + float(box.get(size, 0)) / 2
                    for at, size in (("x", "width"), ("y", "height"))
                )
                node.setdefault(DRAWN, f"{x} {y}")
        self._stack.append((tag, given, data))
        limits.check_nesting(self.graph.name, len(self._stack))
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
        elif tag == "NodeLabel" and (node := self._node()) is not None:  # yEd keeps it among the graphics.
            node.setdefault("label", self._value())

    def _node(self) -> dict[str, str] | None:
        """The data of the innermost node that is open."""
        return next((data for tag, _, data in self._stack[::-1] if tag == "node"), None)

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
