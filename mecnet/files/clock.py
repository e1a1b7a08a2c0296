"""Describes the kind and the origin of a file's timestamps, and finds timestamps that are placeholders."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mecnet.arrays import Bools, Floats, Ints

ClockKind = Literal["seconds", "times of day", "local dates", "universal time"]

# Three years, in seconds. No simulation runs so long, so a larger timestamp is taken for a Unix time.
UNIX_TIMES = 1e8
_DECADE, _YEAR_2100 = 3e8, 4.1e9


@dataclass(frozen=True)
class FileClock:
    """The kind and the origin of a file's timestamps. The times read from the file are counted from its
    timestamp `zero`. That is in seconds, since 1970 if the file has dates."""

    kind: ClockKind = "seconds"
    zero: float = 0.0

    @property
    def dated(self) -> bool:
        return self.kind in ("local dates", "universal time")

    def compares_with(self, other: "FileClock") -> bool:
        return self.kind == other.kind or (self.dated and other.dated)


def clock_of(earliest: float) -> FileClock:
    """Returns the clock of a column of seconds, which starts at the column's `earliest` time. If that time is
    above `UNIX_TIMES`, the column is taken to hold Unix times."""
    return FileClock("universal time" if earliest > UNIX_TIMES else "seconds", earliest)


def stray_times(times: Floats | Ints) -> Bools:
    """Marks timestamps that are probably placeholders, such as 0 or 9999-12-31, because they lie a decade or
    more from the real ones.

    The times are split at their largest gap, and the side with fewer distinct times above 0 is marked. Their
    unit may be s, ms, us or ns, so the gap must also exceed a sixth of the earliest real time, which for a
    Unix time is about a decade in any unit.
    """
    finite = np.clip(times, -1e30, 1e30)
    if np.ptp(finite) > _DECADE:
        different = np.unique(finite)
        split = int(np.diff(different).argmax()) + 1
        early, late = different[:split], different[split:]
        lead = len(late) - np.count_nonzero(early > 0)
        late_is_real = lead > 0 or (lead == 0 and late[0] < _YEAR_2100)
        real = late if late_is_real else early
        if late[0] - early[-1] > max(_DECADE, real[0] / 6, np.ptp(real)):
            strays: Bools = (finite < real[0]) | (finite > real[-1])
            return strays
    return np.zeros(len(times), bool)
