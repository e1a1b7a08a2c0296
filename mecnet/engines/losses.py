"""Which of the protocol's messages get through. Python, numpy and the kernel all run these same lines.

A loss is a function of who sends or listens and of the message's number, not the next of a stream of draws.
So it does not depend on the engine, on other devices, or on the cell that a device was in at the time.
"""

import math
from typing import Any

COUNTS = (
    "announcements", "announcements_lost", "requests", "requests_lost", "accepted", "refusals",
    "timeouts", "retries", "misses", "stale_decisions",
)  # fmt: skip
REQUESTS, REQUESTS_LOST, ACCEPTED, REFUSALS, TIMEOUTS, RETRIES, MISSES, STALE = range(2, len(COUNTS))
MISS_REPORT = 1 << 20
"""The number of a task's report of a miss. Its requests count from 0."""
LOAD_REPORT = 1 << 24
"""The number of a station's first report of a change in its load. Its announcements count from 0."""
KEYS = 2.0**32
"""A key is a uniform draw times this."""


def chance(key: Any, number: Any) -> Any:
    """Returns a uniform draw in (0, 1) for a sender's key and a message's number, by a 32-bit integer
    hash."""
    bits = (key + number * 0x9E3779B1) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 16)) * 0x21F0AAAD) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 15)) * 0x735A2D97) & 0xFFFFFFFF
    return ((bits ^ (bits >> 15)) + 0.5) / KEYS


def reports_kept(loss: float) -> int:
    """Returns how many reports of load to keep. A device misses that many in a row with a chance under
    e⁻⁴⁰."""
    return 1 + int(40 / -math.log(loss)) if 0 < loss < 1 else 1


def last_due(now: float, period: float, latency: float) -> int:
    """The greatest k for which k·period + latency is not after `now`, as the clock would round it."""
    number = int((now - latency) / period) + 1
    while number * period + latency > now:
        number -= 1
    return number
