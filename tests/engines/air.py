"""A plain simulator of uploads on shared bands: every rate is worked out from scratch at every step."""

import math
from dataclasses import dataclass


@dataclass(eq=False)
class Upload:
    """`received[s]` is its power at station s, over the noise. Those of one `sender` go one at a time."""

    arrival: float
    bits: float
    cell: int
    received: list
    sender: object
    deadline: float = math.inf
    end: float | None = None
    dropped: bool = False
    sent: float = 0.0
    spent: float = 0.0
    on_air: float = 0.0
    noise: float = 0.0
    """The integral of noise and interference over its time."""


def simulate(uploads, rate, sharing, interference=True, window=(0, math.inf)):
    """Fills in the uploads, given in order of arrival, and returns each cell's time in use.

    `rate` is the whole band's at a SINR.
    """
    now, busy = 0.0, [0.0] * len(uploads[0].received)
    while waiting := [u for u in uploads if u.end is None]:
        arisen = [u for u in waiting if u.arrival <= now]
        active = list({u.sender: u for u in reversed(arisen)}.values())
        company = {u: sum(other.cell == u.cell for other in active) for u in active}
        share = {u: 1 / company[u] if sharing == "time" else 1 for u in active}
        noise, rates = {}, {}
        for u in active:
            heard = sum(other.received[u.cell] * share[other] for other in active if other.cell != u.cell)
            noise[u] = 1 + heard * interference
            sinr = u.received[u.cell] / noise[u]
            rates[u] = min(rate(sinr if sharing == "time" else company[u] * sinr) / company[u], rate(sinr))
        ends = {u: now + (u.bits - u.sent) / rates[u] for u in active}
        then = min([*ends.values(), *(u.deadline if u in arisen else u.arrival for u in waiting)])
        for cell in {u.cell for u in active}:
            busy[cell] += max(min(then, window[1]) - max(now, window[0]), 0)
        for u in active:
            u.sent += (then - now) * rates[u]
            u.spent += then - now
            u.on_air += (then - now) * share[u]
            u.noise += (then - now) * noise[u]
        for u in arisen:
            if min(ends.get(u, math.inf), u.deadline) <= then:
                u.end, u.dropped = then, ends.get(u, math.inf) > then
        now = then
    return busy
