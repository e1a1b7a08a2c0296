"""The common form that every mobility format is parsed into: a list of fixes, in the file's order. A fix is
one device's position at one time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.clock import FileClock
from mecnet.files.positions import Positions, from_xy
from mecnet.files.source import Hints

# The seconds that an instant jump of a device is given, since a device cannot have two positions at one time.
JUMP = 1e-6


@dataclass(frozen=True, kw_only=True)
class Fixes:
    """A file's fixes, each a device's position at one time. `device` indexes `names`.

    Times in plain seconds are kept as the file gives them. Dates and other times count from `clock.zero`.
    """

    name: str
    names: Sequence[str]
    device: Ints
    time: Floats
    positions: Positions
    clock: FileClock = field(default_factory=FileClock)
    # Each fix's row or line number in its file, or None if they are not known or there are several files.
    rows: Ints | None = None
    # Whether the file names the device of each fix. If not, all the fixes are taken to be of one device.
    attributed: bool = True
    # Whether the devices' names come from a column such as `id`, which might only be numbering the rows.
    vague: bool = False
    # If the file is from a simulator that lists every device at every time step, the simulation's start and
    # end.
    steps: tuple[float, float] | None = None
    # Whether the format's devices exist at all times, even before their first fix and after their last.
    lasting: bool = False
    # Whether the file is a known public data set, such as T-Drive or GeoLife. In those, two distant fixes of
    # a device at one time are GPS errors, and not a sign of two devices.
    published: bool = False
    # The units in which the times and coordinates were read, in words for the user. Only tables set it.
    units: str = ""
    warnings: list[str] = field(default_factory=list)


def number(name: str, line: int, text: str | None, what: str, limit: float = limits.METRES) -> float:
    """Parses a machine-written number, which has no unit or decimal comma, and whose size is at most `limit`.
    An error names the file (`name`), the `line` and `what` the number is."""
    try:
        if abs(value := float(text or "")) <= limit and "_" not in (text or ""):
            return value
    except ValueError:
        pass
    problem = f"is {text!r:.40}" if text else "is missing"
    raise InputError(
        f"{name}, line {line}: {what} {problem}; write a number within ±{limit:,.0f}, such as 1.5"
    )


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yields the number and the stripped text of each line that is not blank."""
    for count, line in enumerate(re.finditer(r".*\n|.+", text), 1):
        if content := line[0].strip():
            yield count, content


def fixes_of_paths(name: str, hints: Hints, paths: dict[str, Floats]) -> Fixes:
    """Makes `Fixes` from each node's path, which is an array with rows of time, x and y."""
    txy = np.concatenate(list(paths.values()))
    device = np.repeat(np.arange(len(paths)), [len(path) for path in paths.values()])
    warnings: list[str] = []
    positions = from_xy(name, txy[:, 1:], hints, warnings)
    return Fixes(
        name=name, names=list(paths), device=device, time=txy[:, 0], positions=positions, warnings=warnings
    )
