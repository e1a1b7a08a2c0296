"""The order of the events of one instant, and the roundings that would otherwise decide it.

Servers finish their jobs first, in order of their numbers. Then the stations act, and messages move on.
Then tasks move on, those at their deadline are dropped, and new ones arise, each in order of their own or
their device's number.
"""

AT_ONCE = -(2 << 40)
"""A process that is interrupted, whose job is done or that paused for a decision goes on before all else."""
SERVERS = -(1 << 40)
STATIONS = 1
MESSAGES = 2
TASKS = 3
DROPS = 1 << 40
EXPIRIES = DROPS - 1
"""A wait for a message ends so late that it takes one that arrives just as its time is up."""
ARRIVALS = 2 << 40
SPLIT = 3 << 40
"""A static split waits for the whole round's decisions."""
GRACE = 4 << 40
"""A task that was about to move on at its deadline is looked at again when all else is done."""
LAST = 5 << 40

REBASE = 1e6
"""Beyond this ratio of a virtual clock to a job's amount, their sum would round away the job's digits."""
SLIVER = 1e-12
"""A share of a virtual clock, or of a link's rate, that is only rounding."""
GAIN = 1e-9
"""An upload whose time differs from its time alone by less than this share has lost nothing to others."""
TICK = 2.3e-16
"""The least share by which a time can be later than another."""
