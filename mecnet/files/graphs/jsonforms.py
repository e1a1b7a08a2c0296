"""Parses graphs in JSON: the node-link form of networkx and D3, and those of YAFS, iFogSim and EdgeSimPy."""

from collections.abc import Iterator
from typing import Any

from mecnet.errors import InputError
from mecnet.files.formats import unreadable
from mecnet.files.graphs.graph import Graph
from mecnet.files.tables.headers import key
from mecnet.files.tables.jsontext import json_text, parse_json

Json = dict[str, Any]


def _lowered(item: object) -> Json:
    return {key.strip().lower(): value for key, value in item.items()} if isinstance(item, dict) else {}


def _objects(name: str, kind: str, items: object) -> Iterator[tuple[int, Json]]:
    if not isinstance(items, list):
        raise InputError(f"{name}: its {kind}s are not a list; write them as [{{…}}, {{…}}]")
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            raise InputError(f'{name}, {kind} {number} is not an object; write it as {{"key": value}}')
        yield number, item


def _values(item: object) -> dict[str, str]:
    pairs = item.items() if isinstance(item, dict) else ()
    return {json_text(key): json_text(value) for key, value in pairs if value is not None}


def _ids(item: Json, **keys: str) -> dict[str, str]:
    """Returns a node's id, or the ids of a link's ends, under the names "id", "source" and "target". `keys`
    maps each of those names to the format's own key."""
    values = _values(_lowered(item))
    return {ours: values[theirs] for ours, theirs in keys.items() if theirs in values}


def _node_link(name: str, top: Json) -> Graph:
    lists = [top[key] for key in ("links", "edges") if top.get(key)] or [top.get("links", top.get("edges"))]
    if len(lists) > 1 or not isinstance(top.get("nodes"), list) or not isinstance(lists[0], list):
        raise unreadable(name, str(top), 'Node-link JSON needs a list "nodes", and one "links" or "edges". ')
    graph = Graph(name, "node-link JSON", directed=top.get("directed") is True, counted=True)
    graph.parallel = top["multigraph"] if isinstance(top.get("multigraph"), bool) else None
    # The statistic `min_link_len` marks a TopoHub network, whose planar coordinates are in kilometres.
    graph.length = "km" if "min_link_len" in _lowered(_lowered(top.get("graph")).get("stats")) else ""
    for kind, items in (("node", top["nodes"]), ("link", lists[0])):
        for number, item in _objects(name, kind, items):
            values = _values(item)
            graph.add(kind == "node", number, values, values)
    if all(node.ids == (None,) for node in graph.nodes):
        # In D3's form, nodes have no ids, and links refer to them by their index in the list.
        graph.nodes = [node._replace(ids=(str(node.number - 1),)) for node in graph.nodes]
    return graph


def _yafs(name: str, top: Json) -> Graph:
    """Reads a YAFS topology. YAFS's core.py divides a message's bytes by BW·10⁶, so BW is in MB/s, not
    Mbit/s."""
    graph = Graph(name, "YAFS", counted=True, parallel=False)
    graph.columns = {"rate": "BW (MB/s)", "delay": "PR (ms)"}
    graph.doubts = {
        "rate": "BW is read as MB/s, since YAFS divides a message's bytes by a million times BW",
        "delay": "PR is read as ms, though YAFS leaves the unit of time open",
    }
    for number, item in _objects(name, "node", top["entity"]):
        graph.add(True, number, _ids(item, id="id"), _values(item))
        if "ipt" in _lowered(item):
            graph.doubts["cpu"] = "IPT is not used, since it has no unit"
    for number, item in _objects(name, "link", top["link"]):
        graph.add(False, number, _ids(item, source="s", target="d"), _values(item))
    listed = {node.ids[0] for node in graph.nodes}
    # YAFS creates a node for each end of a link, even if the file does not list it under "entity".
    ends = dict.fromkeys(end for link in graph.links for end in link.ids if end and end not in listed)
    for end in ends:
        graph.add(True, len(graph.nodes) + 1, {"id": end}, {})
    if ends:
        graph.warnings.append(
            f"{name}: {len(ends):,} node(s) are in links but not among the entities, "
            f"such as {next(iter(ends))!r:.40}; they are added, as in YAFS"
        )
    return graph


def _ifogsim(name: str, top: Json) -> Graph:
    """Reads an iFogSim topology. Names match regardless of case. Each link gets the `downBw` attribute of
    whichever of its two devices is higher in the hierarchy."""
    graph = Graph(name, "iFogSim", counted=True, parallel=False)
    graph.columns = {"delay": "latency (ms)", "cpu": "mips (MHz)"}
    graph.doubts = {"cpu": "mips is read as MHz, one cycle to an instruction"}
    devices: dict[str, Json] = {}
    others = set()
    for number, item in _objects(name, "node", top["nodes"]):
        values = _values(_lowered(item))
        label = values.get("name", "").lower()
        if values.get("type", "").upper() in ("SENSOR", "ACTUATOR"):
            others.add(label)
        else:
            devices[label] = values
            graph.add(True, number, {"id": label} if label else {}, _values(item))
    for number, item in _objects(name, "link", top.get("links", [])):
        ends = {end: id_.lower() for end, id_ in _ids(item, source="source", target="destination").items()}
        if not others.intersection(ends.values()):
            levels = [devices.get(id_, {}) for id_ in ends.values()]
            upper = min(levels, key=lambda device: device.get("level", "").zfill(9), default={})
            graph.add(False, number, ends, _values(item) | {"downBw": upper.get("downbw", "")})
            if "downbw" in upper:
                graph.doubts["rate"] = "downBw is not used, since iFogSim gives it no unit"
    if others:
        graph.warnings.append(
            f"{name}: {len(others):,} sensors and actuators are no stations, and are left out"
        )
    return graph


def _edgesimpy(name: str, top: Json) -> Graph:
    """Reads an EdgeSimPy topology, which states no units. Its data sets give Fast Ethernet a bandwidth of
    12.5, so rates are read as MB/s."""
    graph = Graph(name, "EdgeSimPy", counted=True, parallel=False, length="m")
    graph.columns = {"rate": "bandwidth (MB/s)", "delay": "delay (ms)"}
    graph.doubts = {
        "rate": "bandwidth is read as MB/s, though EdgeSimPy leaves units open",
        "delay": "delay is read as ms",
    }
    for number, item in _objects(name, "node", top["networkswitch"]):
        values = _lowered(_lowered(item).get("attributes"))
        graph.add(
            True, number, _ids(values, id="id"), _values({k: values.get(k) for k in ("id", "coordinates")})
        )
    for number, item in _objects(name, "link", top.get("networklink", [])):
        values, related = (_lowered(_lowered(item).get(key)) for key in ("attributes", "relationships"))
        ends = [
            _values(_lowered(end)) for _, end in _objects(name, f"link {number}'s node", related.get("nodes"))
        ]
        if len(ends) != 2 or any(key(end.get("class", "NetworkSwitch")) != "networkswitch" for end in ends):
            raise InputError(f"{name}, link {number} does not join two switches; give it two as its nodes")
        ids = {"source": ends[0].get("id", ""), "target": ends[1].get("id", "")}
        graph.add(False, number, ids, _values({key: values.get(key) for key in ("delay", "bandwidth")}))
    graph.warnings.append(
        f"{name}: each switch is a station, its place on the grid is read as metres, "
        "and the file's servers, users and services are not read"
    )
    return graph


def parse_json_graph(name: str, text: str) -> Graph:
    top = _lowered(parse_json(name, text))
    if "entity" in top and "link" in top:
        return _yafs(name, top)
    if "networkswitch" in top:
        return _edgesimpy(name, top)
    nodes = top["nodes"] if isinstance(top.get("nodes"), list) else []
    if any(str(_lowered(node).get("type")).upper() == "FOG_DEVICE" for node in nodes):
        return _ifogsim(name, top)
    return _node_link(name, top)
