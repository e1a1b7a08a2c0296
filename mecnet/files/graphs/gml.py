"""Parses network graphs in the GML format.

Neither igraph's reader nor networkx's is used. igraph keeps only the last number of a position that networkx
wrote, and drops the nodes' positions in a drawing. networkx refuses many of the Topology Zoo's files.
"""

import re
from collections.abc import Iterator

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.graphs.graph import DRAWN, Graph, unescape

GML_START = r'(?i:(?:\s++|#[^\n]*+|(?!graph\b)\w++[ \t]++(?:"[^"]*+"|[\d.]++))*+graph\s*\[)'
_TOKEN = re.compile(r'"[^"]*"|#.*|[\[\]]|[^\s\[\]"]+|"')


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    line, position = 1, 0
    for token in _TOKEN.finditer(text):
        line += text.count("\n", position, token.start())
        position = token.start()
        if not token[0].startswith("#"):
            yield line, token[0]


def parse_gml(name: str, text: str) -> Graph:
    graph = Graph(name, "GML")
    # An entry for each "[" that is not yet closed: its key, its line, and its values that are not lists.
    stack: list[tuple[str, int, dict[str, str]]] = [("", 1, {})]
    tokens, graphs = _tokens(text), 0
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
            value = unescape(value.strip('"'))
            # GML writes a list by repeating a key. The values are joined with "; ", so that reading them as a
            # number fails, and does not give one of the items in silence.
            values[word] = f"{values[word]}; {value}" if word in values and len(values[word]) < 200 else value
    if len(stack) > 1:
        raise InputError(f"{name}, line {stack[-1][1]}: this '[' is never closed; the file may be cut short")
    return graph
