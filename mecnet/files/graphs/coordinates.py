"""Finds nodes' coordinates where a graph gives them in one attribute, such as networkx's `pos`, or only as
positions in a drawing."""

import re

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files.graphs.graph import DRAWN, Graph
from mecnet.files.positions import POSITION_FIELDS, SAY_WHICH, could_be_degrees
from mecnet.files.source import Hints
from mecnet.files.tables.headers import TableSpec, candidates, key

_ATTRIBUTES = ("pos", "position", "coordinates", "coords", "coord", key(DRAWN))
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PAIR = re.compile(
    rf"""[\s(\[{{]*+(?:'x':\s*+)?'?({_NUMBER})'?[\s,;]++(?:'y':\s*+)?'?({_NUMBER})'?
         (?:[\s,;]++(?:'z':\s*+)?'?{_NUMBER}'?)?[\s)\]}}!]*+""",
    re.VERBOSE,
)
_LENGTHS = ("dist", "distance", "length")
_EARTH_KM = 6371.0


def _lengths_are_on_the_globe(graph: Graph, places: dict[str | None, Floats]) -> bool:
    """Whether the links' stated lengths, in km or m, match the great-circle distances between their nodes
    when `places`, each node's position by its id, is read as longitude and latitude."""
    ratios = []
    for link in graph.links[:1000]:
        stated = next((value for name, value in link.attributes.items() if key(name) in _LENGTHS), "")
        if re.fullmatch(_NUMBER, stated[:100]) and all(end in places for end in link.ids):
            (lon_a, lat_a), (lon_b, lat_b) = (np.radians(places[end]) for end in link.ids)
            half = (
                np.sin((lat_a - lat_b) / 2) ** 2
                + np.cos(lat_a) * np.cos(lat_b) * np.sin((lon_a - lon_b) / 2) ** 2
            )
            if (km := 2 * _EARTH_KM * float(np.arcsin(np.sqrt(min(half, 1))))) > 1e-3:
                ratios.append(min(float(stated[:100]), 1e12) / km)
    return bool(ratios) and any(abs(np.median(ratios) / unit - 1) < 0.05 for unit in (1, 1000))


def _globe_axes(
    graph: Graph, hints: Hints, attribute: str, ids: list[str | None], xy: Floats
) -> list[str] | None:
    """Decides whether the nodes' positions are in degrees. If so, it returns "longitude" and "latitude" in
    the order of the columns of `xy`, and otherwise None.

    `xy` has a row for each node in `ids`, read from the node attribute named `attribute`. Positions that are
    in range for degrees are read as `files.coordinates` says. Without that key, they are degrees if the
    links' stated lengths fit, and are refused as ambiguous if they only look like real places. Positions in a
    drawing, or in a format with a unit of length, are never refused.
    """
    if attribute == DRAWN and hints.coordinates != "degrees":
        graph.warnings.append(f"{graph.name}: the nodes' places in its drawing are read as metres")
        return None
    steps = [step for step in (1, -1) if could_be_degrees(xy[:, ::step])]
    if not steps or hints.coordinates == "metres":
        return None
    measured = [s for s in steps if _lengths_are_on_the_globe(graph, dict(zip(ids, xy[:, ::s], strict=True)))]
    if measured or hints.coordinates:
        if (step := (measured or steps)[0]) < 0:
            graph.warnings.append(
                f"{graph.name}: '{attribute}' is read with the latitude first, since only that fits"
            )
        return ["longitude", "latitude"][::step]
    if not graph.length:
        doubt = f"{graph.name}: '{attribute}' could be in degrees or in metres; {SAY_WHICH}"
        # A made-up layout usually has a coordinate of 0, or none above 1 in size. Real places rarely do.
        if steps[0] > 0 and xy.all() and abs(xy).max() > 1:
            raise InputError(doubt)
        graph.warnings.append(f"{doubt}. It is read as metres")
    return None


def spell_out_positions(graph: Graph, hints: Hints, spec: TableSpec) -> None:
    """Splits each node's position attribute, such as `pos`, into two coordinate attributes. A graph that
    already has coordinate attributes keeps them."""
    names = list(dict.fromkeys(name for node in graph.nodes for name in node.attributes))
    if POSITION_FIELDS.keys() & candidates(names[:10_000], spec.by_name):
        if graph.length:
            graph.columns |= {axis: f"{axis} ({graph.length})" for axis in "xy"}
        return
    if not (
        attribute := next((name for wanted in _ATTRIBUTES for name in names if key(name) == wanted), None)
    ):
        return
    texts = {
        i: text for i, node in enumerate(graph.nodes) if (text := node.attributes.get(attribute, "").strip())
    }
    plain = {i: re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text[:300]) for i, text in texts.items()}
    pairs = {i: pair.groups() for i, text in plain.items() if (pair := _PAIR.fullmatch(text))}
    if (odd := next((i for i in texts if i not in pairs), None)) is not None:
        problem = (
            f"{graph.name}, node {graph.nodes[odd].ids[0]!r:.40}: {texts[odd]!r:.60} is not an x and a y"
        )
        if pairs:
            raise InputError(f"{problem}; mend or remove its '{attribute}'")
        graph.warnings.append(f"{problem}, so '{attribute}' is not used")
    if not pairs:
        return
    xy = np.array([[float(x), float(y)] for x, y in pairs.values()]).reshape(-1, 2)
    ids = [graph.nodes[number].ids[0] for number in pairs]
    axes = _globe_axes(graph, hints, attribute, ids, xy) or [
        f"{axis} ({graph.length or 'm'})" for axis in "xy"
    ]
    for number, cells in pairs.items():
        graph.nodes[number].attributes.update(zip(axes, cells, strict=True))
        del graph.nodes[number].attributes[attribute]
