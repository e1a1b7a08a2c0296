"""The common form that every graph format is parsed into: nodes and links with their attributes as text."""

import html
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from mecnet.files import limits

# The name of the attribute that holds a node's position in a drawing, as x and y with a space between.
DRAWN = "drawn at"


class Item(NamedTuple):
    """A node with its id, or a link with the ids of its ends. `number` is its line in the file, or its
    position in a JSON list."""

    number: int
    ids: tuple[str | None, ...]
    attributes: dict[str, str]
    directed: bool | None = None


@dataclass
class Graph:
    """Nodes and links as a file gives them, whatever its format."""

    name: str
    format: str
    directed: bool = False
    # Whether two nodes may have several links, if the file says.
    parallel: bool | None = None
    # Whether each `Item.number` is a position in a JSON list, and not a line number.
    counted: bool = False
    # The unit of the nodes' x and y, such as "km", or "" if the format defines none.
    length: str = ""
    # The format's attribute and unit for each field, as in `network.columns`: {"delay": "PR (ms)"}, say.
    columns: dict[str, str] = field(default_factory=dict)
    # For each field, a warning of what was assumed about it. It is shown unless `network.columns` sets the
    # field.
    doubts: dict[str, str] = field(default_factory=dict)
    nodes: list[Item] = field(default_factory=list)
    links: list[Item] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(
        self,
        is_node: bool,
        number: int,
        ids: dict[str, str],
        attributes: dict[str, str],
        directed: bool | None = None,
    ) -> None:
        named = {name.lower(): value for name, value in ids.items()}
        keys = ("id",) if is_node else ("source", "target")
        item = Item(number, tuple(map(named.get, keys)), attributes, directed)
        (self.nodes if is_node else self.links).append(item)
        limits.check(self.name, len(self.nodes), limits.NODES, "nodes")
        limits.check(self.name, len(self.links), limits.LINKS, "links")


def unescape(text: str) -> str:
    """Replaces whole HTML entities only. `html.unescape` alone would turn "R&notes" into "R¬es"."""
    return re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), text)
