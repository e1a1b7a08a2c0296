"""Solves the knapsack problem of which programs to cache in a limited storage, given what each is worth.
Sizes are real numbers."""

import math

import numpy as np

from mecnet.arrays import Bools, Floats, Ints

# The most partial solutions to keep at once, and in all. More are needed only if worth is nearly
# proportional to size, and the sizes have no common divisor.
_STATES, _HISTORY = 20_000, 50_000_000


def by_density(worth: Floats, size: Floats) -> Ints:
    """Returns the indices of the items of positive worth, in falling order of worth per unit of size."""
    items = np.flatnonzero(worth > 0)
    return items[(size[items] / worth[items]).argsort(kind="stable")]


def fractional(worth: Floats, size: Floats, room: float) -> Floats:
    """Returns the best share of each item to take if items could be split. At most one item is split."""
    taken = (worth > 0).astype(float)
    if size @ taken > room:
        order = by_density(worth, size)
        used = size[order].cumsum()
        split = min(int(used.searchsorted(room, "right")), order.size - 1)
        taken[order[split:]] = 0
        taken[order[split]] = max(1 - (used[split] - room) / size[order[split]], 0)
    return taken


def fill(cached: Bools, order: Ints, size: Floats, room: float) -> Bools:
    """Returns the cache with items added in this order, passing over any that no longer fit."""
    cached = cached.copy()
    order = order[~cached[order]]
    room -= size[cached].sum()
    while (order := order[size[order] <= room]).size:
        used = size[order].cumsum()
        count = used.searchsorted(room, "right")
        cached[order[:count]] = True
        room, order = room - used[count - 1], order[count:]
    return cached


def usable(size: Floats, room: float) -> float:
    """Returns the storage `room`, less the remainder that programs can never fill because their sizes have a
    common divisor."""
    sizes = np.unique(size[(size > 0) & (size <= room)])
    if sizes.size == 0 or math.isinf(room):
        return room
    for parts in range(1, 21):
        multiples = sizes * (parts / sizes[0])
        if np.all(np.abs(multiples - multiples.round()) <= 1e-14 * multiples):
            unit = sizes[0] / parts
            return min(room, math.floor(room / unit * (1 + 1e-13)) * unit * (1 + 1e-13))
    return room


def subsets(size: Floats, room: float) -> Bools:
    """Returns every set of items that fits, one to a row, starting with the empty set."""
    sets = (np.arange(2**size.size)[:, None] >> np.arange(size.size)) & 1 > 0
    return sets[sets @ size <= room]


def knapsack(worth: Floats, size: Floats, room: float) -> tuple[Bools, float]:
    """Returns a mask of the best set of items that fits in `room`, and an upper bound on the worth of any set
    that fits.

    It uses dynamic programming over the (size, worth) pairs that are not dominated and could still be
    optimal. The set's worth equals the bound, unless there were too many such pairs to keep.
    """
    room = usable(size, room)
    order = by_density(np.where(size <= room, worth, 0), size)
    best = fill(np.zeros(worth.size, dtype=bool), order, size, room)
    if best[order].all():
        return best, float(worth @ best)
    reached, states = float(worth @ best), min(_STATES, _HISTORY // order.size)
    sizes, worths = (np.append(0.0, np.cumsum(column[order])) for column in (size, worth))
    used, earned, history, abandoned = np.zeros(1), np.zeros(1), [], 0.0
    for done, item in enumerate(order, start=1):
        count = used.size
        used, earned = np.append(used, used + size[item]), np.append(earned, earned + worth[item])
        keep = np.lexsort((-earned, used))
        keep = keep[used[keep] <= room]
        keep = keep[np.diff(np.maximum.accumulate(earned[keep]), prepend=-1.0) > 0]
        end = sizes[done] + room - used[keep]
        whole = worths[np.searchsorted(sizes, end, "right") - 1]
        reached = max(reached, float((earned[keep] + whole).max() - worths[done]))
        hope = earned[keep] + np.maximum(np.interp(end, sizes, worths), whole) - worths[done]
        alive = hope >= min(reached * (1 - 1e-13), hope.max())
        ranked = np.flatnonzero(alive)[np.argsort(-(earned[keep] + whole)[alive], kind="stable")]
        abandoned = float(hope[ranked[states:]].max(initial=abandoned))
        keep = keep[ranked[:states]]
        history.append((keep.astype(np.int32), count))
        used, earned = used[keep], earned[keep]

    if earned.max() > worth @ best:
        state = int(earned.argmax())
        for item, (origin, count) in zip(order[::-1], history[::-1], strict=True):
            best[item], state = divmod(int(origin[state]), count)
    return best, max(float(worth @ best), abandoned)
