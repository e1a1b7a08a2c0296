"""What slots change about uploads that begin together on a shared band."""

from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats


class SlotTimes(NamedTuple):
    """The wait for an occasion scatters uploads over `scatter` seconds. An uplink slot comes every `gap`."""

    scatter: float
    gap: float

    def waits(self, fluid: Floats, alone: Floats, weights: Floats) -> Floats:
        """Scales each program's wait on a `fluid` band, whose uploads take `alone` and come in these weights.

        Work W that comes over a time D, in pieces of b, waits w with w·(w + D − W) = b·W. That joins a steady
        queue's b·ρ/(1 − ρ) to the W − D of an overloaded one. Uploads that fit a slot go one after another
        and not all at once, which halves what piles up.
        """
        if not (np.isfinite(fluid).all() and weights @ fluid > 0):
            return fluid
        work, piece = (float(np.average(each, weights=weights)) for each in (fluid, alone))
        excess = work - self.scatter - self.gap  # One slot's worth leaves together, and waits for nothing.
        wait = min((excess + (excess**2 + 4 * piece * work) ** 0.5) / 2, work)
        in_turn = max(excess, 0.0) / 2 * min(self.gap / piece, 1.0)
        scaled: Floats = fluid * (wait - in_turn) / work
        return scaled
