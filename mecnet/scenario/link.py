"""A measured link that repeats, and how long an upload takes on it."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mecnet.arrays import Floats
from mecnet.files.links import PACKET

# An upload that starts as another ends must not, by rounding, find that one's last packet still to come.
_INSTANT = 1e-9


@dataclass(frozen=True)
class LinkLog:
    """A measured link, which repeats. It can have sent `bits` by each of `times`, from (0, 0) to its period.

    Bits leave at those times if `packets`, and otherwise evenly in between. `given` is the scenario's table
    that names the file, and does not count when two links are compared.
    """

    times: Floats = field(compare=False, repr=False)
    bits: Floats = field(compare=False, repr=False)
    packets: bool
    given: dict[str, Any] = field(compare=False)
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "digest", hashlib.sha256(self.times.tobytes() + self.bits.tobytes()).hexdigest()
        )

    @property
    def period(self) -> float:
        return float(self.times[-1])

    def durations(self, start: Floats, size: Floats) -> Floats:
        """The seconds that uploads of `size` bits take from `start`, a time since the link's own beginning.

        An upload gets the packets after its start, and at the very beginning those of time 0 too.
        """
        times, bits = self.times, self.bits
        if self.packets:
            into = (start + _INSTANT) % self.period
            gone = np.where(start > 0, bits[np.searchsorted(times, into, side="right") - 1], 0.0)
            into, target = into - _INSTANT, gone + np.ceil(size / PACKET) * PACKET
        else:
            into = start % self.period
            target = np.interp(into, times, bits) + size
        # An upload that ends just as an outage begins does not wait it out.
        laps, rest = np.divmod(target * (1 - 1e-14), bits[-1])
        last = np.maximum(np.searchsorted(bits, rest), 1)
        end = times[last]
        if not self.packets:
            slope = (end - times[last - 1]) / np.maximum(bits[last] - bits[last - 1], 1e-300)
            end = end - (bits[last] - (target - laps * bits[-1])) * slope * (size > 0)
        return np.where(size > 0, np.maximum(laps * self.period + end - into, 0.0), 0.0)

    def duration(self, start: float, size: float) -> float:
        """Returns the seconds that one upload takes, as `durations` does for many."""
        return float(self.durations(np.array([start]), np.array([size]))[0])
