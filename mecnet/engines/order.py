"""The priorities that order simultaneous events, lowest first, and the tolerances that keep rounding from
changing that order.

At one instant, servers first finish their jobs, in order of server number. Then stations act, messages
advance, tasks advance, tasks at their deadline are dropped, and new tasks arise. Within each of these groups,
tasks go in order of task number. The new tasks of a closed stream go in order of device number.
"""

AT_ONCE = -(2 << 40)
"""The priority that goes before all others. It resumes a process that is interrupted, whose job is done or
that paused for a decision."""
SERVERS = -(1 << 40)
STATIONS = 1
MESSAGES = 2
TASKS = 3
DROPS = 1 << 40
EXPIRIES = DROPS - 1
"""The priority of the timeout of a `receive` in a user's protocol. It comes after `MESSAGES` and `TASKS`, so
that a message that arrives at the same instant is still received."""
ARRIVALS = 2 << 40
SPLIT = 3 << 40
"""The priority at which a CPU under `static` sharing is divided among tasks, once all of the round's
decisions are made."""
GRACE = 4 << 40
"""The priority at which a deadline is checked again, for a task whose wait was due to end just at its
deadline."""
LAST = 5 << 40

REBASE = 1e6
"""A server's virtual time (the service that each running job has had) is reset to 0 once it is this many
times a new job's size. Otherwise adding the job's size to it would lose precision."""
SLIVER = 1e-12
"""A difference below this fraction of a server's virtual time, or of a link's rate, is treated as rounding
error."""
GAIN = 1e-9
"""An upload counts as unaffected by others if its duration is within this fraction of what it would take
alone."""
TICK = 2.3e-16
"""The smallest relative step that is sure to make a floating-point time later."""
