"""Detects changes in programs' rates of tasks. A rate is taken as constant until counts differ from it
significantly."""

import math

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.numeric import ratio

# The least relative error that an estimated rate is taken to have, so that a smaller move never counts as a
# change.
_FINEST = 0.01
# If the total rate has not moved, one program's rate must move by this many standard errors to count as
# changed. It is more than the total needs, since there may be many programs.
_ONE_PROGRAM = 2.0


def _deviance(count: Floats, expected: Floats) -> Floats:
    """Returns the Poisson deviance of counts from their expected values: twice the log likelihood ratio,
    which is about the square of the difference in standard deviations."""
    logs = np.log(np.maximum(count, 1e-300)) - np.log(np.maximum(expected, 1e-300))
    deviance: Floats = 2 * (count * logs - count + expected)
    return deviance


def _surprise(count: Floats, expected: Floats, doubt: Floats | float = 0.0) -> Floats:
    """Returns the deviance of each program's count from its expected value, and in a last column that of
    their sum.

    `doubt` is the relative variance of the expected values, which is added to the counts' own variance.
    """
    extra, total = doubt * expected**2, expected.sum(1)
    each = _deviance(count, expected) / (1 + doubt * expected)
    together = _deviance(count.sum(1), total) / (1 + ratio(np.sqrt(extra).sum(1) ** 2, total, 0.0))
    return np.column_stack([each, together])


class SteadyRates:
    """Estimates each program's rate of tasks, which it takes as constant between change points that it
    detects.

    A period's count is modelled as Poisson with mean rate × exposure, where the exposure is the time for
    which tasks were in effect observed. After each period, the counts in several windows that end now are
    tested. Until the first change, a window is compared with the `opening` rates. After that, it is compared
    with the time between the last change and the window's start. If any window differs significantly, the
    most significant window gives the new rates.

    A window is at least `shortest` periods long, or else is all the time since the last change. Window
    lengths grow geometrically, so a period costs O(log periods). The significance threshold allows about one
    false alarm in 20 × `tests` periods.

    `doubt` is the relative variance of each opening rate. If any opening rate is uncertain, the comparison
    with the time before the window is made from the start too, since it does not need the opening rates.
    """

    def __init__(self, opening: Floats, tests: float, shortest: float, doubt: Floats | float = 0.0) -> None:
        self.changed, self._doubt = False, doubt
        self._opening, self._shortest, self._period = opening, shortest, 0
        self._limit = 2 * math.log(20 * (len(opening) + 1) * max(tests, 1))
        self._sums = np.zeros((2, len(opening)))
        self._marks = {0: self._sums}
        self._noticed = 0

    def add(self, count: Floats, exposure: Floats, *, test: bool = True) -> None:
        """Adds one period's number of tasks of each program, and its exposure: the seconds for which those
        tasks were in effect observed. With `test`, it looks for a change of rates."""
        self._period += 1
        self._sums = self._sums + np.array([count, exposure])
        now, first = self._period, min(self._marks)
        if test:
            first = self._last_change(first)
        # The window that revealed a change may include counts from before the change. It is therefore
        # discarded once twice its length has passed since.
        if now - self._noticed >= 2 * (self._noticed - first) > 0:
            first = self._noticed
        self._marks = {
            mark: sums
            for mark, sums in self._marks.items()
            if mark >= first and (mark in (first, self._noticed) or now - mark < 4 * (mark & -mark))
        } | {now: self._sums}

    def _last_change(self, first: int) -> int:
        starts = [mark for mark in self._marks if mark == first or self._period - mark >= self._shortest]
        count, exposure = np.stack([self._sums - self._marks[mark] for mark in starts], axis=1)
        surprise = np.zeros(1)
        if self.changed or np.any(self._doubt):
            pooled = self.counted
            surprise = _surprise(count, pooled * exposure)
            surprise += _surprise(count[0] - count, pooled * (exposure[0] - exposure))
        if not self.changed:
            surprise = np.maximum(surprise, _surprise(count, self._opening * exposure, self._doubt))
        if surprise.max() <= self._limit:
            return first
        self.changed, self._noticed = True, self._period
        return starts[int(surprise.max(axis=1).argmax())]

    def departs_from(self, earlier: Floats) -> bool:
        """Whether `rates` have moved significantly from an `earlier` estimate, for a single program or in
        total. Each rate's error is taken as its Poisson standard error, or 1% of the rate if that is larger.
        """
        count, exposure = self._sums - self._marks[min(self._marks)]
        rates = self.rates
        error = np.maximum(ratio(np.sqrt(count + 1), exposure, 0.0), _FINEST * rates)
        one_moved = np.abs(rates - earlier) > _ONE_PROGRAM * error
        return bool(one_moved.any() or abs(rates.sum() - earlier.sum()) > np.linalg.norm(error))

    @property
    def counted(self) -> Floats:
        """Each program's observed tasks since the last detected change of rates, divided by the seconds for
        which they were in effect observed, or 0 if there were no such seconds."""
        count, exposure = self._sums - self._marks[min(self._marks)]
        return ratio(count, exposure, 0.0)

    @property
    def rates(self) -> Floats:
        """Each program's estimated rate, which is its opening rate until a change is detected.

        After a change it is the observed rate, shrunk towards the rate that the program would have if all
        opening rates had changed by one common factor. Noisier counts are shrunk more (empirical Bayes, with
        a gamma prior).
        """
        if not self.changed:
            return self._opening
        count, exposure = self._sums - self._marks[min(self._marks)]
        usual = self._opening * (count.sum() + 0.5) / (self._opening @ exposure + 0.5)
        expected = usual * exposure
        spread = max(((count - expected) ** 2 - count).sum(), 0.0) / (expected @ expected or 1.0)
        shrunk = np.where(usual > 0, usual * (1 + spread * count) / (1 + spread * expected), self.counted)
        # One program may have moved alone, so none is drawn beyond two standard deviations of its count.
        least = ratio(np.maximum(np.sqrt(count) - 1, 0) ** 2, exposure, 0.0)
        return shrunk.clip(least, ratio((np.sqrt(count + 1) + 1) ** 2, exposure, math.inf))
