"""Corrects the queueing delay on a shared band for the slots of a slotted uplink, when uploads begin
together."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats


class SlotTimes(NamedTuple):
    """The timing of a slotted uplink. Waiting for a chance to transmit spreads the uploads' starts over
    `scatter` seconds, and an uplink slot comes every `gap` seconds."""

    scatter: float
    gap: float

    def waits(self, fluid: Floats, alone: Floats, weights: Floats) -> Floats:
        """Returns each program's queueing delay on the slotted uplink, by scaling its delay on a `fluid`
        band, which has no slots. `alone` is its upload time on an idle band, and `weights` its share of the
        uploads.

        Work W that arrives over a time D, in pieces of b, waits w with w·(w + D − W) = b·W. That joins a
        steady queue's b·ρ/(1 − ρ) to the W − D of an overloaded one. Uploads that fit a slot go one after
        another and not all at once, which halves the backlog's part of the wait.
        """
        if not (np.isfinite(fluid).all() and weights @ fluid > 0):
            return fluid
        work, piece = (float(np.average(each, weights=weights)) for each in (fluid, alone))
        excess = work - self.scatter - self.gap  # One slot's worth leaves together, and waits for nothing.
        wait = min((excess + (excess**2 + 4 * piece * work) ** 0.5) / 2, work)
        in_turn = max(excess, 0.0) / 2 * min(self.gap / piece, 1.0)
        scaled: Floats = fluid * (wait - in_turn) / work
        return scaled
