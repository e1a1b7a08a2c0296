"""The limits on a scenario's size. Each is far above real use, and is checked before any work."""

import math
from collections.abc import Sequence

from mecnet.errors import InputError
from mecnet.files import limits as files
from mecnet.units import in_full

TASKS = 10**10
DEVICES = 5 * 10**6
PROGRAMS = files.PROGRAMS
GRID_CELLS = 10**5
STATION_PROGRAMS = 5 * 10**5
ROUTE_PROGRAMS = 2 * 10**6
REPLICATIONS = 10**6
ANNOUNCEMENTS = 10**8
# The most periodic reviews by controllers, over all stations and replications. Each takes about 0.2 ms to
# compute, even if nothing has changed.
REVIEWS = 10**7
WAYPOINTS = 10**9
SWEEP_POINTS = 10**5


def check(key: str, amount: float, limit: int, what: str) -> None:
    if amount > limit:
        asked = in_full(math.ceil(amount)) if amount < 1e300 else "endless"
        raise InputError(f"{key}: this asks for {asked} {what}, and the limit is {limit:,}")


def some(names: Sequence[str]) -> str:
    """Joins the first few names for a message, and counts the rest."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")
