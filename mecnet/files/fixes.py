"""What every format of moves is read into: where a device was seen and when, in the file's order."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mecnet.arrays import Floats, Ints
from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.clock import Clock
from mecnet.files.positions import Positions


@dataclass(frozen=True, kw_only=True)
class Fixes:
    """`device` indexes `names`. Plain seconds are as given, and other times count from `clock.zero`."""

    name: str
    names: Sequence[str]
    device: Ints
    time: Floats
    positions: Positions
    clock: Clock = field(default_factory=Clock)
    # The rows or lines that the fixes are in, if they are of one file.
    rows: Ints | None = None
    # False if the file does not say whose the fixes are, and all were taken for one device's.
    attributed: bool = True
    # The first and last times of a simulation that lists every device at every step.
    steps: tuple[float, float] | None = None
    # Whether the format has its devices exist throughout.
    lasting: bool = False
    # Whether it is a public log that names its devices, so that fixes far apart at one time are just wild.
    published: bool = False
    warnings: list[str] = field(default_factory=list)


def number(name: str, line: int, text: str | None, what: str, limit: float = limits.METRES) -> float:
    """A number of a format that programs write, and so has no units or decimal commas."""
    try:
        if abs(value := float(text or "")) <= limit and "_" not in (text or ""):
            return value
    except ValueError:
        pass
    problem = f"is {text!r:.40}" if text else "is missing"
    raise InputError(
        f"{name}, line {line}: {what} {problem}; write a number within ±{limit:,.0f}, such as 1.5"
    )
