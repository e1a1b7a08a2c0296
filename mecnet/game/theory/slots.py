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
        """Returns each program's queueing delay on the slotted uplink, when uploads begin together. It scales
        down `fluid`, their delay on a band without slots, because waiting for a chance to transmit spreads
        their starts. `alone` is each program's upload time on an idle band, and `weights` its share of the
        uploads.

        Let W be the mean of `fluid`, b the mean of `alone`, and D = `scatter` + `gap` the time over which the
        starts are spread. The mean wait w solves w·(w + D − W) = b·W. For W well below D this gives a steady
        queue's b·ρ/(1 − ρ), with ρ = W/D. For W well above D it gives the backlog W − D. Uploads that fit in
        one slot are served in turn instead of sharing the band, which halves the wait due to that backlog.
        """
        if not (np.isfinite(fluid).all() and weights @ fluid > 0):
            return fluid
        work, piece = (float(np.average(each, weights=weights)) for each in (fluid, alone))
        # `gap` is subtracted because the uploads that fit in one slot are sent together, without waiting.
        excess = work - self.scatter - self.gap
        wait = min((excess + (excess**2 + 4 * piece * work) ** 0.5) / 2, work)
        in_turn = max(excess, 0.0) / 2 * min(self.gap / piece, 1.0)
        scaled: Floats = fluid * (wait - in_turn) / work
        return scaled
