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

# A jump takes this many seconds, since a device is in one place at a time.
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
    # The rows or lines that the fixes are in, if they are of one file.
    rows: Ints | None = None
    # Whether the file names the device of each fix. If not, all the fixes are taken to be of one device.
    attributed: bool = True
    # Whether those names are from a column such as `id`, which may only number the rows.
    vague: bool = False
    # The first and last times of a simulation that lists every device at every step.
    steps: tuple[float, float] | None = None
    # Whether the format has its devices exist throughout.
    lasting: bool = False
    # Whether it is a known public log. There, two distant fixes at one time are GPS errors, not two devices.
    published: bool = False
    # How the times and coordinates were read, where the file is a table or a folder of tables.
    units: str = ""
    warnings: list[str] = field(default_factory=list)


def number(name: str, line: int, text: str | None, what: str, limit: float = limits.METRES) -> float:
    """Parses a number that a program wrote, which therefore has no unit or decimal comma."""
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
