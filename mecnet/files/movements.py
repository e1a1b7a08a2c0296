"""The movement files of ns-2 and BonnMotion. Both are in metres and seconds, and heights are left out."""

import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.fixes import Fixes, number
from mecnet.files.positions import from_xy
from mecnet.files.source import Hints

_COMMAND = re.compile(
    r"""(?:\$ns_?\s++at\s++(?P<time>\S++)\s++["{]\s*+\\?)?\$node_?\((?P<node>[^()\s]{1,100})\)\s++
        (?: set\s++(?P<axis>[XYZ])_\s++(?P<value>[^\s"};]++)
          | setdest\s++(?P<x>\S++)\s++(?P<y>\S++)\s++(?P<speed>[^\s"};]++) )
        \s*+(?(time)["}])\s*+;?\s*+(?:\#.*)?""",
    re.VERBOSE,
)
# What generators add that moves nothing: hop counts, and when a node's traffic starts and stops.
_IDLE = re.compile(r"""\#|set\s++god_|(\$ns_?\s++at\s++\S++\s++["{]\s*+)?\$(god_|g\()""")
# A jump takes this long, since a device is in one place at a time.
_INSTANT = 1e-6


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for count, line in enumerate(re.finditer(r".*\n|.+", text), 1):
        if content := line[0].strip():
            yield count, content


def _fixes(name: str, hints: Hints, paths: dict[str, Floats]) -> Fixes:
    """From each node's rows of time, x and y."""
    txy = np.concatenate(list(paths.values()))
    device = np.repeat(np.arange(len(paths)), [len(path) for path in paths.values()])
    warnings: list[str] = []
    positions = from_xy(name, txy[:, 1:], hints, warnings)
    return Fixes(
        name=name, names=list(paths), device=device, time=txy[:, 0], positions=positions, warnings=warnings
    )


@dataclass
class _Node:
    """Its orders are rows of time, x, y and speed. A jump has infinite speed, and nan for one axis."""

    line: int
    start: dict[str, float] = field(default_factory=dict)
    orders: "array[float]" = field(default_factory=lambda: array("d"))

    def in_order(self) -> Floats:
        orders = np.frombuffer(self.orders).reshape(-1, 4)
        return orders[np.argsort(orders[:, 0], kind="stable")]


def _follow(x: float, y: float, orders: Floats, since: float) -> Floats:
    """A node heads for its destination until it is there, or until the next order finds it on the way."""
    path = array("d", (since, x, y))

    def reach(time: float) -> None:
        if time > path[-3]:
            path.extend((time, x, y))

    ends = [*orders[1:, 0].tolist(), limits.SECONDS]
    for (time, to_x, to_y, speed), end in zip(orders.tolist(), ends, strict=False):
        reach(time)
        if speed == math.inf:
            x, y = x if math.isnan(to_x) else to_x, y if math.isnan(to_y) else to_y
            if path[-3] > time or time == since:
                path[-2], path[-1] = x, y
            else:
                reach(time + _INSTANT)
        elif speed and (length := math.hypot(to_x - x, to_y - y)):
            arrival = min(time + length / speed, end)
            done = 1 if arrival < end else (end - time) * speed / length
            x, y = x + done * (to_x - x), y + done * (to_y - y)
            reach(arrival)
    return np.frombuffer(path).reshape(-1, 3)


def _read_nodes(name: str, text: str) -> dict[str, _Node]:
    nodes: dict[str, _Node] = {}
    for line, content in _lines(text):
        if not (command := _COMMAND.fullmatch(content)):
            if _IDLE.match(content):
                continue
            raise InputError(
                f"{name}, line {line}: {content!r:.60} is neither ns-2's 'set X_' nor its 'setdest'; "
                "Tcl is not run, so keep only those lines, with plain numbers"
            )
        if not (node := nodes.get(command["node"])):
            node = nodes[command["node"]] = _Node(line)
        axis, timed = command["axis"], command["time"]
        time = number(name, line, timed, "the time", limits.SECONDS) if timed else 0.0
        if axis:
            value = number(name, line, command["value"], f"{axis}_")
            if not timed or not time:
                node.start[axis] = value
            elif axis != "Z":
                node.orders.extend(
                    (time, *((value, math.nan) if axis == "X" else (math.nan, value)), math.inf)
                )
        else:
            x, y, speed = (number(name, line, command[part], part) for part in ("x", "y", "speed"))
            if speed < 0 or time < 0:
                raise InputError(f"{name}, line {line}: a time or speed is negative; write 0 or more")
            node.orders.extend((time, x, y, speed))
    for label, node in nodes.items():
        if missing := next((axis for axis in "XY" if axis not in node.start), None):
            raise InputError(
                f"{name}, line {node.line}: node {label} starts nowhere; "
                f"add '$node_({label}) set {missing}_ …'"
            )
    if not nodes:
        raise InputError(f"{name} places no node; add lines such as '$node_(0) set X_ 1.5'")
    return nodes


def read_ns2(name: str, text: str, hints: Hints) -> Fixes:
    limits.check_lines(name, text)
    nodes = _read_nodes(name, text)
    starts = {label: (node.start["X"], node.start["Y"]) for label, node in nodes.items()}
    orders = {label: node.in_order() for label, node in nodes.items()}
    # SUMO's exporter sends each vehicle first to where it stands, and then on at every step until it leaves.
    stepped = np.concatenate([own[:, 0] for own in orders.values()])
    exported = all(len(own) and tuple(own[0, 1:3]) == starts[label] for label, own in orders.items())
    gaps = np.concatenate([np.diff(own[:, 0]) for own in orders.values()])
    if not (exported and len(gaps) and gaps.min() > 0 and np.mean(np.isclose(gaps, gaps.min())) > 0.9):
        paths = {label: _follow(*starts[label], own, 0.0) for label, own in orders.items()}
        return replace(_fixes(name, hints, paths), lasting=True)
    # It names the place that a vehicle is in at that time, and not one that it then sets out for.
    fixes = _fixes(name, hints, {label: own[:, :3] for label, own in orders.items()})
    return replace(fixes, steps=(float(stepped.min()), float(stepped.max())))


def is_bonnmotion(start: str) -> bool:
    """Whether the text is lines of waypoints that begin at time 0, which no table of fixes is."""
    if re.match(r"\s*+#3D\s", start):
        return True
    lines = [content.split() for _, content in _lines(start) if not content.startswith("#")]
    if not lines or not all(re.fullmatch(r"[-+.\deE]+", word) for line in lines[:20] for word in line[:20]):
        return False
    whole = lines[:-1] or (lines if start.endswith("\n") else [])
    starts_at_zero = all(re.fullmatch(r"0+\.?0*", line[0]) for line in lines)
    return (starts_at_zero and len(lines[0]) >= 3 and (not whole or len(whole[0]) % 3 == 0)) or (
        len(lines[0]) >= 9 and len(lines[0]) % 3 == 0 and all(len(line) % 3 == 0 for line in whole)
    )


def read_bonnmotion(name: str, text: str, hints: Hints) -> Fixes:
    """A line for each node, numbered from 0: its waypoints as time, x and y, and after `#3D` also z."""
    width = 4 if re.match(r"\s*+#3D\s", text) else 3
    paths: dict[str, Floats] = {}
    count = 0
    for line, content in _lines(text):
        if content.startswith("#"):
            continue
        values = array("d")
        for word in re.finditer(r"\S+", content):
            is_time = len(values) % width == 0
            what, limit = ("a time", limits.SECONDS) if is_time else ("a coordinate", limits.METRES)
            values.append(number(name, line, word[0], what, limit))
            if len(values) > width * (limits.ROWS - count):
                limits.check(name, limits.ROWS + 1, limits.ROWS, "waypoints")
        if len(values) % width:
            raise InputError(
                f"{name}, line {line}: {len(values):,} numbers are not BonnMotion's waypoints of {width} "
                "each; "
                "complete the last one"
            )
        path = np.frombuffer(values).reshape(-1, width)[:, :3]
        if (np.diff(path[:, 0]) < 0).any():
            raise InputError(
                f"{name}, line {line}: the times of BonnMotion's waypoints go back; "
                "if they have heights, start the file with the line #3D"
            )
        path[1:, 0] += _INSTANT * ((np.diff(path[:, 0]) == 0) & np.diff(path[:, 1:], axis=0).any(axis=1))
        paths[str(len(paths))] = path
        count += len(path)
    if not paths:
        raise InputError(f"{name} has no waypoints; add a line of them for each node")
    # BonnMotion starts every node at 0, and writes no last waypoint for one that pauses at the end.
    fixes = replace(_fixes(name, hints, paths), lasting=not any(path[0, 0] for path in paths.values()))
    if len(paths) > 1 and len(lengths := {len(path) for path in paths.values()}) == 1 and max(lengths) <= 4:
        fixes.warnings.append(
            f"{name} is read as BonnMotion's, with a node on each line; "
            "if it is a table, give the columns' numbers in network.columns"
        )
    return fixes
