"""Parses BonnMotion's movement files, which are in metres and seconds. Heights are ignored."""

import re
from array import array
from dataclasses import replace

import numpy as np

from mecnet.arrays import Floats
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.source import GLIMPSE, Hints
from mecnet.files.tracks.fixes import JUMP, Fixes, fixes_of_paths, number, numbered_lines


def is_bonnmotion(start: str) -> bool:
    """Whether the start of a file looks like BonnMotion's format: lines of (time, x, y) waypoints.

    To rule out a table of positions, every line must begin at time 0, or the lines must be long or differ in
    length.
    """
    if re.match(r"\s*+#3D\s", start):
        return True
    lines = [content.split() for _, content in numbered_lines(start) if not content.startswith("#")]
    if not lines or not all(re.fullmatch(r"[-+.\deE]+", word) for line in lines[:20] for word in line[:20]):
        return False
    # `start` is only the first `GLIMPSE` bytes of the file, so its last line may be incomplete.
    lengths = [len(line) for line in (lines[:-1] if len(start) > GLIMPSE / 2 else lines)]
    if not lengths or lengths[0] % 3:
        return not lengths
    starts_at_zero = all(re.fullmatch(r"0+\.?0*", line[0]) for line in lines)
    in_threes = not any(length % 3 for length in lengths[:-1])
    return starts_at_zero or (
        in_threes and (lengths[0] >= 9 or (len(set(lengths)) > 1 and not lengths[-1] % 3))
    )


def read_bonnmotion(name: str, text: str, hints: Hints) -> Fixes:
    """Reads a BonnMotion file. Each line has one node's waypoints as time, x and y, and also z if the file
    starts with `#3D`. Nodes are numbered from 0."""
    width = 4 if re.match(r"\s*+#3D\s", text) else 3
    paths: dict[str, Floats] = {}
    count = 0
    for line, content in numbered_lines(text):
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
                "each; complete the last one"
            )
        path = np.frombuffer(values).reshape(-1, width)[:, :3]
        if (np.diff(path[:, 0]) < 0).any():
            raise InputError(
                f"{name}, line {line}: the times of BonnMotion's waypoints go back; "
                "if they have heights, start the file with the line #3D"
            )
        path[1:, 0] += JUMP * ((np.diff(path[:, 0]) == 0) & np.diff(path[:, 1:], axis=0).any(axis=1))
        paths[str(len(paths))] = path
        count += len(path)
    if not paths:
        raise InputError(f"{name} has no waypoints; add a line of them for each node")
    # As in the INET simulator, a node waits at its first waypoint until that waypoint's time, and stays at
    # its last waypoint for ever.
    fixes = replace(fixes_of_paths(name, hints, paths), lasting=True)
    if len(paths) > 1 and len(lengths := {len(path) for path in paths.values()}) == 1 and max(lengths) <= 4:
        fixes.warnings.append(
            f"{name} is read as BonnMotion's, with a node on each line; "
            "if it is a table, give the columns' numbers in network.columns"
        )
    return fixes
