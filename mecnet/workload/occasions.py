"""The wait on the slotted uplink for a device's next occasion: its chance to send a request or use a
configured grant."""

import math
from fractions import Fraction

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.slots import ON_TIME, SlotPattern

# The most consecutive occasions that are averaged over, if they take longer to repeat their positions in the
# slot pattern.
_MOST_OCCASIONS = 2048


def _uplink_from(pattern: SlotPattern, slots: Floats) -> Ints:
    """Returns the first uplink slot that starts at or after each of these times, which are measured in
    slots."""
    whole = np.ceil(slots - ON_TIME).astype(np.int64)
    ahead = np.array([pattern.uplink_from(slot) - slot for slot in range(pattern.length)])
    uplink: Ints = whole + ahead[whole % pattern.length]
    return uplink


def _at_any_moment(
    pattern: SlotPattern, period: float, offsets: Floats | None
) -> tuple[Ints, Floats, Floats]:
    """Returns the distribution of a device's next occasion (periodic chance to transmit), for data that may
    be ready at any time: the possible slots, the mean wait for each, and their relative probabilities.

    Data that comes between two occasions waits half of that gap on average.
    """
    if offsets is None:
        # An occasion is put off from its nominal time to the next uplink slot. The result changes only when
        # that nominal time, or the previous occasion's, passes a slot's start, so two points in each slot
        # cover all cases.
        part, starts = period % 1, np.arange(pattern.length)
        nominal: Floats = np.concatenate([starts + part / 2, starts + (1 + part) / 2])
        weights = np.repeat([part, 1 - part], pattern.length)
    else:
        cycle = Fraction(period / pattern.length).limit_denominator(_MOST_OCCASIONS).denominator
        nominal = (offsets[:, None] + period * np.arange(cycle)).ravel()
        weights = np.ones(len(nominal))
    occasion = _uplink_from(pattern, nominal)
    gap = occasion - _uplink_from(pattern, nominal - period)
    return occasion, gap / 2, weights * gap


def _at_moments(
    pattern: SlotPattern, period: float, offsets: Floats | None, moments: Floats
) -> tuple[Ints, Floats, Floats]:
    """Returns the distribution of a device's next occasion to transmit, for data that becomes ready at these
    `moments`: the possible slots, the wait until each, and their relative probabilities. All times are in
    slots.

    Occasions are nominally at offset + k·`period`, and each is put off to the next uplink slot. Data can
    therefore use any occasion whose nominal time is after the last uplink slot that started before the data
    was ready.
    """
    first = _uplink_from(pattern, moments)
    before = np.array([slot - pattern.uplink_before(slot) for slot in range(pattern.length)])
    missed = first - before[first % pattern.length]
    if offsets is not None:
        nominal = offsets + period * (np.floor((missed[:, None] + ON_TIME - offsets) / period) + 1)
        occasion = np.maximum(_uplink_from(pattern, nominal), first[:, None])
        return occasion.ravel(), (occasion - moments[:, None]).ravel(), np.ones(occasion.size)
    # The nominal time is uniform over the period that follows, so only the position of `missed` in the slot
    # pattern matters.
    places, counts = np.unique(missed % pattern.length, return_counts=True)
    later = np.arange(math.ceil(period))
    occasion = _uplink_from(pattern, places[:, None] + later + 1.0)
    waits = occasion - places[:, None] - np.mean(moments - missed)
    return occasion.ravel(), waits.ravel(), (counts[:, None] * np.minimum(period - later, 1)).ravel()


def next_occasion(
    pattern: SlotPattern, period: float, offsets: Floats | None, moments: Floats | None
) -> tuple[Floats, float]:
    """Returns the probability that a device's next occasion (periodic chance to transmit) is in each slot of
    the pattern, and the mean wait for that occasion in slots.

    Occasions are nominally at offset + k·`period`. `offsets` lists equally likely offsets, or is None if they
    are uniform over the period. `moments` lists equally likely times at which data becomes ready, or is None
    if that may be any time. All three are in seconds.

    >>> chances, wait = next_occasion(SlotPattern("DDDSU", 30e3, 4, 4), 5e-3, np.zeros(1), None)
    >>> chances.tolist(), wait
    ([0.0, 0.0, 0.0, 0.0, 1.0], 5.0)
    """
    slots = max(period / pattern.slot, 1.0)  # With any shorter period, too, every uplink slot is an occasion.
    offsets = None if offsets is None else offsets % period / pattern.slot
    if moments is None:
        occasion, waits, weights = _at_any_moment(pattern, slots, offsets)
    else:
        occasion, waits, weights = _at_moments(pattern, slots, offsets, moments / pattern.slot)
    chances = np.bincount(occasion % pattern.length, weights, pattern.length) / weights.sum()
    return chances, float(np.average(waits, weights=weights))
