"""What a station tells devices of its load, under the built-in control protocol."""

from bisect import bisect_right
from operator import itemgetter

from mecnet.engines.clock import Clock
from mecnet.engines.losses import LOAD_REPORT, chance, last_due, reports_kept
from mecnet.model.mechanisms.stations import Signalling


class LoadReports:
    """The loads (tasks admitted and not yet computed) that a station has reported to devices. Each periodic
    announcement carries the load at that moment. If announcements have no period, every change of load is
    sent at once."""

    def __init__(self, clock: Clock, signalling: Signalling) -> None:
        self._clock, self._period = clock, signalling.period
        self._latency, self._loss = signalling.latency, signalling.loss
        self._reports: list[tuple[float, int]] = [(0.0, 0)]
        """The reports in order of sending, each as the time at which it was first sent and the load."""
        self._forgotten = 0

    def note(self, load: int, *, finished: bool) -> None:
        """Records a change in the station's load. A periodic announcement at this very instant includes the
        change only if it is because a task has `finished`."""
        now, period, reports = self._clock.now, self._period, self._reports
        if period:
            number = last_due(now, period, 0.0)
            sent = (number if finished and number * period == now else number + 1) * period
            if sent <= reports[-1][0]:
                sent = reports.pop()[0]
            reports.append((sent, load))
            return
        reports.append((now, load))
        if (stale := self._delivered() - reports_kept(self._loss)) > len(reports) // 2:
            del reports[:stale]
            self._forgotten += stale

    def heard(self, key: int, announcement: int) -> int:
        """Returns the station's load as known to one device. `key` is the seed that decides which messages
        that device loses, and `announcement` is the number of the last announcement that it received."""
        reports = self._reports
        if self._period:
            return reports[bisect_right(reports, announcement * self._period, key=itemgetter(0)) - 1][1]
        for place in reversed(range(self._delivered())):
            if chance(key, LOAD_REPORT + self._forgotten + place) >= self._loss:
                return reports[place][1]
        return 0

    def _delivered(self) -> int:
        return bisect_right(self._reports, self._clock.now, key=lambda report: report[0] + self._latency)
