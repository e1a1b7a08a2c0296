"""GraphML.

Neither igraph's reader nor networkx's is used. Both invent a node for a misspelt link and merge nodes that
repeat an id, in silence. igraph also drops an attribute that has no `attr.type`, and networkx leaves out
defaults and expands XML entities.
"""

import re
from contextlib import suppress
from typing import Any
from xml.sax import ContentHandler, SAXParseException

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.formats import unreadable
from mecnet.files.graphs.graph import DRAWN, Graph, unescape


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
            raise unreadable(self.graph.name, f"<{name}>")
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
        return unescape("".join(self._text))


def _attribute(declared: dict[str, str]) -> str:
    return declared.get("attr.name") or declared.get("id", "")


def parse_graphml(name: str, text: str) -> Graph:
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
