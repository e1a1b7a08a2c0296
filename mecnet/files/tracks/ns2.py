"""Parses ns-2 movement files, in metres and seconds. Heights count only towards the distance travelled."""

import math
import re
from array import array
from dataclasses import dataclass, field, replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.source import Hints
from mecnet.files.tracks.fixes import JUMP, Fixes, fixes_of_paths, number, numbered_lines

NS2_SIGN = r"(?m:^[ \t]*+\$(?:node_?\(\d+\)[ \t]++set[ \t]|ns_?[ \t]++at[ \t][^\n]{0,80}\$node_?\())"
_COMMAND = re.compile(
    r"""(?:\$ns_?\s++at\s++(?P<time>\S++)\s++["{]\s*+\\?)?\$node_?\((?P<node>[^()\s]{1,100})\)\s++
        (?: set\s++(?P<axis>[XYZ])_\s++(?P<value>[^\s"};]++)
          | setdest\s++(?P<x>\S++)\s++(?P<y>\S++)\s++(?:(?P<z>[^\s"};]++)\s++)?(?P<speed>[^\s"};]++) )
        \s*+(?(time)["}])\s*+;?\s*+(?:\#.*)?""",
    re.VERBOSE,
)
# Matches the lines that move no node and are skipped: comments, hop counts (`$god_`), and the starts and
# stops of a node's traffic (`$g`).
_IDLE = re.compile(r"""\#|set\s++god_|(\$ns_?\s++at\s++\S++\s++["{]\s*+)?\$(god_|g\()""")


@dataclass
class _Node:
    """An ns-2 node: the line that first names it, its starting position, and its movement commands.

    Each command in `orders` is a row of time, x, y, z and speed, with nan for a coordinate that does not
    change. A jump has infinite speed.
    """

    line: int
    start: dict[str, float] = field(default_factory=dict)
    orders: "array[float]" = field(default_factory=lambda: array("d"))

    def in_order(self) -> Floats:
        orders = np.frombuffer(self.orders).reshape(-1, 5)
        return orders[np.argsort(orders[:, 0], kind="stable")]


def _follow(node: _Node) -> Floats:
    """Returns a node's path as rows of time, x and y. The node heads for each destination until it arrives,
    or until its next command."""
    orders, (x, y, z) = node.in_order(), (node.start.get(axis, 0.0) for axis in "XYZ")
    path = array("d", (0.0, x, y))

    def reach(time: float) -> None:
        if time > path[-3]:
            path.extend((time, x, y))

    ends = [*orders[1:, 0].tolist(), limits.SECONDS]
    for (time, to_x, to_y, to_z, speed), end in zip(orders.tolist(), ends, strict=False):
        climb = 0.0 if math.isnan(to_z) else to_z - z
        reach(time)
        if speed == math.inf:
            x, y = x if math.isnan(to_x) else to_x, y if math.isnan(to_y) else to_y
            if path[-3] > time or time == 0:
                path[-2], path[-1] = x, y
            else:
                reach(time + JUMP)
        elif speed and (length := math.hypot(to_x - x, to_y - y, climb)):
            arrival = min(time + length / speed, end)
            done = 1 if arrival < end else (end - time) * speed / length
            x, y, z = x + done * (to_x - x), y + done * (to_y - y), z + done * climb
            reach(arrival)
    return np.frombuffer(path).reshape(-1, 3)


def _read_nodes(name: str, text: str) -> dict[str, _Node]:
    nodes: dict[str, _Node] = {}
    for line, content in numbered_lines(text):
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
                    (time, *((value, math.nan) if axis == "X" else (math.nan, value)), math.nan, math.inf)
                )
        else:
            x, y, speed = (number(name, line, command[part], part) for part in ("x", "y", "speed"))
            if speed < 0 or time < 0:
                raise InputError(f"{name}, line {line}: a time or speed is negative; write 0 or more")
            if command["z"] and "Z" not in node.start:
                # BonnMotion writes "x y z speed" after setting Z_, but "x y speed status" for DisasterArea.
                raise InputError(
                    f"{name}, line {line}: setdest has four numbers, but the node has no Z_; "
                    "convert a scenario of BonnMotion's DisasterArea with `NSFile -d`"
                )
            z = number(name, line, command["z"], "z") if command["z"] else math.nan
            node.orders.extend((time, x, y, z, speed))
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
    # Detects a file from SUMO's ns-2 exporter. There, each vehicle's first `setdest` is to its starting
    # position, and another follows at every time step until the vehicle leaves.
    stepped = np.concatenate([rows[:, 0] for rows in orders.values()])
    exported = all(len(rows) and tuple(rows[0, 1:3]) == starts[label] for label, rows in orders.items())
    gaps = np.concatenate([np.diff(rows[:, 0]) for rows in orders.values()])
    if not (exported and len(gaps) and gaps.min() > 0 and np.mean(np.isclose(gaps, gaps.min())) > 0.9):
        paths = {label: _follow(node) for label, node in nodes.items()}
        return replace(fixes_of_paths(name, hints, paths), lasting=True)
    # In such a file, each `setdest` gives the vehicle's position at that time, and not its destination.
    fixes = fixes_of_paths(name, hints, {label: rows[:, :3] for label, rows in orders.items()})
    return replace(fixes, steps=(float(stepped.min()), float(stepped.max())))
