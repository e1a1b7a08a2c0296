"""A plain simulator of uploads on shared bands: every rate is worked out from scratch at every step."""

import math


def upload_ends(starts, bits, cells, received, rate, sharing, interference=True):
    """`received[i][s]` is upload i's power at station s over the noise, and `rate` the band's at a SINR.

    Returns each upload's end, and its time on air.
    """
    left, ends, on_air, now = list(bits), [None] * len(bits), [0.0] * len(bits), 0.0
    while None in ends:
        active = [i for i, end in enumerate(ends) if end is None and starts[i] <= now]
        company = {i: sum(cells[j] == cells[i] for j in active) for i in active}
        share = {i: 1 / company[i] if sharing == "time" else 1 for i in active}
        rates = {}
        for i in active:
            heard = sum(received[j][cells[i]] * share[j] for j in active if cells[j] != cells[i])
            sinr = received[i][cells[i]] / (1 + heard * interference)
            shared = rate(sinr if sharing == "time" else company[i] * sinr) / company[i]
            rates[i] = min(shared, rate(received[i][cells[i]]))
        finishes = {i: now + left[i] / rates[i] for i in active}
        then = min([*finishes.values(), *(start for start in starts if start > now)], default=math.inf)
        for i in active:
            left[i] -= (then - now) * rates[i]
            on_air[i] += (then - now) * share[i]
            if finishes[i] <= then:
                ends[i] = then
        now = then
    return ends, on_air
