"""What a file's times count from."""

from dataclasses import dataclass
from typing import Literal

ClockKind = Literal["seconds", "times of day", "local dates", "universal time"]

# Three years. No simulation's clock gets so far, so a later time counts from 1970.
UNIX_TIMES = 1e8


@dataclass(frozen=True)
class FileClock:
    """`zero` is the file's own time at our time 0: for dates and Unix times, in seconds since 1970."""

    kind: ClockKind = "seconds"
    zero: float = 0.0

    @property
    def dated(self) -> bool:
        return self.kind in ("local dates", "universal time")

    def compares_with(self, other: "FileClock") -> bool:
        return self.kind == other.kind or (self.dated and other.dated)


def clock_of(earliest: float) -> FileClock:
    """The clock of a column of seconds whose earliest time is this."""
    return FileClock("universal time" if earliest > UNIX_TIMES else "seconds", earliest)
