"""Replays a link's measured capacity in a loop, and computes how long an upload takes on it."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mecnet.arrays import Floats
from mecnet.files.links import PACKET

# Seconds added to an upload's start when its first packet is looked up. Without them, rounding could let an
# upload that starts just as another ends reuse the other's last packet.
_INSTANT = 1e-9


@dataclass(frozen=True)
class LinkLog:
    """A log of a link's measured capacity, which is replayed in a loop. `bits[i]` is the total that the link
    can have sent by `times[i]`. Both arrays start at 0, and the last time is the loop's period.

    If `packets` is true, bits leave exactly at those times, and otherwise evenly in between. `given` is the
    scenario's table that names the file, and is ignored when two logs are compared.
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
        """Returns the seconds that uploads of `size` bits take if they begin `start` seconds into the log.

        In a log of packets, an upload uses only the sending opportunities strictly after its start. An upload
        that starts at time 0 may also use those at time 0.
        """
        times, bits = self.times, self.bits
        if self.packets:
            into = (start + _INSTANT) % self.period
            gone = np.where(start > 0, bits[np.searchsorted(times, into, side="right") - 1], 0.0)
            into, target = into - _INSTANT, gone + np.ceil(size / PACKET) * PACKET
        else:
            into = start % self.period
            target = np.interp(into, times, bits) + size
        # The target is lowered by a rounding error, so that an upload that ends just as the link's rate falls
        # to 0 does not wait for the rate to return.
        laps, rest = np.divmod(target * (1 - 1e-14), bits[-1])
        last = np.maximum(np.searchsorted(bits, rest), 1)
        end = times[last]
        if not self.packets:
            slope = (end - times[last - 1]) / np.maximum(bits[last] - bits[last - 1], 1e-300)
            end = end - (bits[last] - (target - laps * bits[-1])) * slope * (size > 0)
        return np.where(size > 0, np.maximum(laps * self.period + end - into, 0.0), 0.0)

    def duration(self, start: float, size: float) -> float:
        """Returns the seconds that one upload of `size` bits takes if it begins `start` seconds into the
        log."""
        return float(self.durations(np.array([start]), np.array([size]))[0])
