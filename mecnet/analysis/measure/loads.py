"""The load that a stream really offered to CPUs, channels and devices, and whether it was too much."""

import math

import numpy as np

from mecnet.analysis.measure import accumulate as a
from mecnet.arrays import Bools, Floats
from mecnet.game.numeric import ratio
from mecnet.scenario.model import Scenario

FALSE_ALARMS = 1e-3


def mean_cycles(scenario: Scenario, start: float, end: float) -> Floats:
    """The cycles a second that each station can serve, averaged over a stretch of time."""
    layout = scenario.layout
    now, mean = layout.cpu.copy(), layout.cpu.copy()
    for change in scenario.changes:
        if change.what == "cpu" and change.at < end:
            which = slice(None) if change.station is None else layout.names.index(change.station)
            mean[which] += (change.value - now[which]) * (end - max(change.at, start)) / (end - start)
            now[which] = change.value
    return mean * layout.cores


def uploads_at_once(scenario: Scenario) -> int:
    """0 without a limit. A band shared in time carries one, and one in frequency gains with the crowd."""
    radio = scenario.settings.radio
    return 1 if radio and radio.sharing == "time" else scenario.channels or 0


def _as_queue(work: Floats, variance: Floats, capacity: Floats, seconds: float) -> tuple[Floats, Floats]:
    """The load, held a standard error below 1, and the time for what is left of the job in service."""
    variance = np.maximum(variance, 0)
    load = np.maximum(np.minimum(work, capacity * (1 - 1e-9) - np.sqrt(variance)), 0) / capacity
    return load, variance * seconds / (2 * np.where(work > 0, work, 1.0) * capacity)


def time_to_settle(work: Floats, variance: Floats, capacity: Floats, seconds: float) -> Floats:
    """The relaxation time of M/G/1 queues that got this work, and could do so much, in these seconds."""
    load, left = _as_queue(work, variance, capacity, seconds)
    times: Floats = left / (1 - np.sqrt(load)) ** 2
    return times


class Load:
    """The work offered to some servers, replication by replication, against what each can do in the window.

    A stable queue's load passes 1 by chance in a short window, so overload is an excess beyond chance: in
    all replications together, or in one, since devices that are drawn anew give each a load of its own.
    `slots` is how many tasks a server could be given, if they come on a clock and not at random.
    """

    def __init__(self, capacity: Floats, span: float, slots: float = math.inf) -> None:
        self._capacity, self._span, self._slots, self._replications = capacity, span, slots, 0
        self._work, self._variance, self._peak_work, self._peak_score = np.zeros((4, len(capacity)))

    def add(self, work: Floats, squares: Floats) -> None:
        variance = self._variance_of(work, squares)
        self._work += work
        self._variance += variance
        self._replications += 1
        if (work > self._capacity).any():
            self._keep_peak(work, self._score(work, variance, 1))

    def _variance_of(self, work: Floats, squares: Floats) -> Floats:
        return squares - work * work / self._slots if self._slots < math.inf else squares

    def unsettled_wait(self, work: Floats, squares: Floats, warmup: float) -> tuple[float, float]:
        """Of a replication's steady-state delays, weighed by work: what its window lacks, and the sum."""
        load, left = _as_queue(work, self._variance_of(work, squares), self._capacity, self._span)
        wait, settling = work * left * load / (1 - load), left / (1 - np.sqrt(load)) ** 2
        slow = settling > warmup
        lacking = np.minimum(settling[slow] * np.exp(-warmup / settling[slow]) / self._span, 1)
        return float((wait[slow] * lacking).sum()), float((wait + squares).sum())

    def absorb(self, other: "Load") -> None:
        self._work += other._work
        self._variance += other._variance
        self._replications += other._replications
        self._keep_peak(other._peak_work, other._peak_score)

    def _keep_peak(self, work: Floats, score: Floats) -> None:
        self._peak_work = np.where(score > self._peak_score, work, self._peak_work)
        self._peak_score = np.maximum(score, self._peak_score)

    def _score(self, work: Floats, variance: Floats, replications: int) -> Floats:
        """The excess in standard deviations, which are at least what rounding and one late task allow."""
        capacity = replications * self._capacity
        scores: Floats = (work - capacity) / (
            np.sqrt(np.maximum(variance, 0)) + capacity / self._slots + 1e-9 * capacity
        )
        return scores

    @property
    def mean(self) -> Floats:
        return self._work / (max(self._replications, 1) * self._capacity)

    def time_to_settle(self, load: Floats | None = None) -> float:
        """That of the slowest server, with jobs like its own, at this load or else at the measured one."""
        count, more = max(self._replications, 1), 1.0 if load is None else ratio(load, self.mean, 0.0)
        work, variance = more * self._work, more * self._variance
        times = time_to_settle(work, variance, count * self._capacity, count * self._span)
        return float(times.max(initial=0.0))

    def overloaded(self) -> tuple[Bools, float]:
        """Which servers were, and the highest load among them."""
        from scipy.special import ndtri

        servers, replications = max(len(self._work), 1), max(self._replications, 1)
        always = self._score(self._work, self._variance, replications) > -ndtri(FALSE_ALARMS / servers)
        if (self._work.sum() - replications * self._capacity.sum()) > 3 * math.sqrt(
            abs(self._variance.sum())
        ):
            always |= self.mean > 1 + 1 / self._slots + 1e-9
        once = self._peak_score > -ndtri(FALSE_ALARMS / (servers * replications))
        loads = np.where(always, self.mean, self._peak_work / self._capacity * once)
        return always | once, float(loads.max(initial=0))


class Loads:
    """A stream's loads. `uses` and `overlaps` count tasks on devices' CPUs and on their transmitters.

    `past_end` is the edge delay that tasks in the window spent after its end. `past_warmup` is the part of
    their edge delay that a window this soon after an empty start would lack. `all_local` is the load that
    devices' CPUs would have if they ran every task.
    """

    def __init__(self, scenario: Scenario) -> None:
        span, period = scenario.duration - scenario.warmup, scenario.settings.arrivals.period
        self._span, stations = span, len(scenario.layout.names)
        # In a closed stream a device has one task at a time.
        devices = 0 if scenario.process in ("rounds", "closed") else len(scenario.layout.home)
        self.by_station, self.by_device = np.zeros((stations, a.LOADS)), np.zeros((devices, 2, a.USAGE))
        self.cpus = Load(span * mean_cycles(scenario, scenario.warmup, scenario.duration), span)
        uploads = uploads_at_once(scenario)
        self.uplinks = Load(np.full(stations if uploads else 0, span * uploads), span)
        queued = np.full(devices * scenario.device_queues, span)
        slots = span / period if period else math.inf
        self.devices = [Load(queued, span, slots) for _ in (a.CPU, a.TRANSMITTER)]
        self.all_local = Load(queued, span, slots)
        self._queued, self.limited = len(queued) > 0, uploads > 0
        self._warmup, self._device_delays = scenario.warmup, np.zeros(2)
        self._totals, self._usage = np.zeros((stations, a.LOADS)), np.zeros((2, a.USAGE))

    def end_replication(self) -> None:
        stations, devices = self.by_station, self.by_device
        self.cpus.add(stations[:, a.WORK], stations[:, a.WORK_SQUARES])
        if self.limited:
            self.uplinks.add(stations[:, a.UPLOAD], stations[:, a.UPLOAD_SQUARES])
        if self._queued:
            for part, load in enumerate(self.devices):
                load.add(*(use := (devices[:, part, a.USE], devices[:, part, a.USE_SQUARES])))
                self._device_delays += load.unsettled_wait(*use, self._warmup)
            self.all_local.add(devices[:, a.CPU, a.ALL_LOCAL_USE], devices[:, a.CPU, a.ALL_LOCAL_USE_SQUARES])
        self._totals += stations
        self._usage += devices.sum(axis=0)
        stations[:], devices[:] = 0, 0

    def absorb(self, other: "Loads") -> None:
        for own, theirs in zip(self.all, other.all, strict=True):
            own.absorb(theirs)
        self.all_local.absorb(other.all_local)
        self._device_delays += other._device_delays
        self._totals += other._totals
        self._usage += other._usage

    @property
    def all(self) -> list[Load]:
        return [self.cpus, self.uplinks, *self.devices]

    @property
    def unsettled_on_devices(self) -> float:
        """At most this share of the steady state's delays on devices is lacking after an empty start."""
        lacking, whole = self._device_delays.tolist()
        return float(lacking / whole) if whole else 0.0

    @property
    def uses(self) -> Floats:
        return self._usage[:, a.USES]

    @property
    def overlaps(self) -> Floats:
        return self._usage[:, a.OVERLAPS]

    @property
    def work(self) -> Floats:
        """The cycles that each station was given, over all replications."""
        return self._totals[:, a.WORK]

    @property
    def unpaid(self) -> Floats:
        """The tasks that each station's devices sent and that fell back or were dropped, at any time."""
        return self._totals[:, a.UNPAID]

    @property
    def past_end(self) -> float:
        return float(self._totals[:, a.PAST_END].sum())

    @property
    def past_warmup(self) -> float:
        return float(self._totals[:, a.PAST_WARMUP].sum()) / self._span
