"""Decides which messages between devices and stations are lost. Python, numpy and the compiled kernel all run
this same code.

A loss is a hash of the sender or listener and of the message's number, not the next draw of a random stream.
A loss therefore does not depend on the engine, on other devices, or on the cell that a device was in at the
time.
"""

import math
from typing import Any

COUNTS = (
    "announcements", "announcements_lost", "requests", "requests_lost", "accepted", "refusals",
    "timeouts", "retries", "misses", "stale_decisions",
)  # fmt: skip
REQUESTS, REQUESTS_LOST, ACCEPTED, REFUSALS, TIMEOUTS, RETRIES, MISSES, STALE = range(2, len(COUNTS))
MISS_REPORT = 1 << 20
"""The message number that `chance` hashes for a task's report of a miss. A task's requests are numbered from
0."""
LOAD_REPORT = 1 << 24
"""The message number that `chance` hashes for a station's first report of its load. A station's announcements
are numbered from 0."""
KEYS = 2.0**32
"""The number of distinct values of `key` in `chance`. A device's or a task's key is a uniform draw in [0, 1)
times this number."""


def chance(key: Any, number: Any) -> Any:
    """Returns a uniform draw in (0, 1), by a 32-bit integer hash of a sender's random seed, `key`, and a
    message's number."""
    bits = (key + number * 0x9E3779B1) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 16)) * 0x21F0AAAD) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 15)) * 0x735A2D97) & 0xFFFFFFFF
    return ((bits ^ (bits >> 15)) + 0.5) / KEYS


def reports_kept(loss: float) -> int:
    """Returns how many of a station's latest load reports to keep. The chance that a device loses that many
    in a row is under e⁻⁴⁰."""
    return 1 + int(40 / -math.log(loss)) if 0 < loss < 1 else 1


def last_due(now: float, period: float, latency: float) -> int:
    """Returns the number of the last periodic announcement to have arrived: the greatest k with k·period +
    latency ≤ `now`, in floating point as on the clock."""
    number = int((now - latency) / period) + 1
    while number * period + latency > now:
        number -= 1
    return number
