"""When each device's tasks arise, and which devices exist then."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.scenario.model import Scenario
from mecnet.workload.identity import device_draws, device_keys
from mecnet.workload.randomness import Randomness, Uniforms

# How many random devices `Owners` tries for a task, before it lists those that exist at the task's time.
_TRIES = 48


class Due(NamedTuple):
    """The devices and arrival times of some tasks, in order of time. `number` is each task's index among its
    device's."""

    device: Ints
    arrival: Floats
    number: Ints

    def take(self, rows: Ints) -> "Due":
        return Due(self.device.take(rows), self.arrival.take(rows), self.number.take(rows))


def _joined(parts: list[Due]) -> Due:
    return parts[0] if len(parts) == 1 else Due(*map(np.concatenate, zip(*parts, strict=True)))


def gathered(blocks: Iterable[Due], least: int) -> Iterator[Due]:
    """Joins consecutive blocks of arrivals until they have `least` tasks, since each block has a fixed cost
    to process."""
    parts: list[Due] = []
    count = 0
    for due in blocks:
        parts.append(due)
        if (count := count + len(due.device)) >= least:
            yield _joined(parts)
            parts, count = [], 0
    if parts:
        yield _joined(parts)


class _PhaseSenders(NamedTuple):
    """The devices that get tasks in one phase between events, their rates, and when each appears and
    leaves."""

    devices: Ints
    rates: Floats
    first: Floats
    last: Floats


_SENDERS: WeakKeyDictionary[Scenario, list[_PhaseSenders]] = WeakKeyDictionary()


def _senders(scenario: Scenario) -> list[_PhaseSenders]:
    """Returns the devices that get tasks in each phase between the scenario's events. All replications share
    the list."""
    if scenario not in _SENDERS:
        phases = []
        for phase, end in scenario.periods():
            rates, (first, last) = scenario.rates(phase), scenario.stays(phase.devices, phase.start, end)
            live = (rates > 0) & (first < last)
            phases.append(_PhaseSenders(phase.devices[live], rates[live], first[live], last[live]))
        _SENDERS[scenario] = phases
    return _SENDERS[scenario]


def poisson(scenario: Scenario, randomness: Randomness, block: int) -> Iterator[Due]:
    """Yields the tasks of every device's Poisson process in order of time, about `block` at once."""
    from mecnet.workload.draws import arise, draw_gaps, in_order

    keys, salt = device_keys(scenario), randomness.salt("gap")
    numbers = np.zeros(len(keys), np.int64)
    for devices, rates, first, last in _senders(scenario):
        # Skips the draw of the interarrival time that ran past the end of the previous phase. That draw is
        # known to be long, so using it again would bias the arrivals.
        numbers[devices] += 1
        due = first - np.log(randomness.keyed_by_row(keys, devices, numbers[devices])("gap")) / rates
        while (left := due < last).any():
            if not left.all():
                devices, rates, due = devices[left], rates[left], due[left]
                first, last = first[left], last[left]
            now = float(due.min())
            tasks = max(block, len(devices) // 4)
            stop = np.minimum(last, max(_horizon(now, rates, first, last, tasks), np.nextafter(now, np.inf)))
            parts = []
            while len(rows := np.flatnonzero(due < stop)):
                owners, rate, time, until = devices[rows], rates[rows], due[rows], stop[rows]
                # Logarithms are far quicker in bulk, so each device draws at once as many interarrival times
                # as will almost surely be enough.
                expected, drawn = (until - time) * rate, numbers[owners]
                ends = (expected + 4 * np.sqrt(expected) + 1).astype(np.int64).cumsum()
                logs = np.empty(ends[-1])
                draw_gaps(keys[owners], drawn, ends, salt, logs)
                part = Due(np.empty(len(logs), np.int64), np.empty(len(logs)), np.empty(len(logs), np.int64))
                count = arise(owners, rate, time, until, drawn, ends, np.log(logs, out=logs), *part)
                due[rows], numbers[owners] = time, drawn
                parts.append(Due(part.device[:count], part.arrival[:count], part.number[:count]))
            merged = _joined(parts)
            # One device's tasks are in order already.
            yield (
                merged if len(devices) == 1 else merged.take(in_order(merged.arrival, now, float(stop.max())))
            )


def _horizon(now: float, rates: Floats, first: Floats, last: Floats, tasks: int) -> float:
    """Returns a time by which about this many tasks are expected, or the end of the present phase between
    events if that is sooner."""
    length, most = tasks / float(rates[first <= now].sum()), float(last.max()) - now
    length = min(length, most)
    while rates @ np.maximum(np.minimum(last, now + length) - np.maximum(first, now), 0) > 2 * tasks:
        length /= 2
    return now + length


def multiples(period: float, ticks: Ints) -> Floats:
    """Returns ticks × period with one rounding, so that the third tick of 0.1 s equals an event at 0.3 s."""
    ratio = Fraction(period).limit_denominator(10**6)
    above, below = ratio.as_integer_ratio() if float(ratio) == period else (period, 1)
    return ticks.astype(np.float64) * above / below


def periodic(scenario: Scenario, randomness: Randomness, block: int) -> Iterator[Due]:
    """Yields each device's tasks at its offset + k·period, each of which arises with `arrivals.probability`.
    Simultaneous tasks are in order of device."""
    arrivals, keys = scenario.settings.arrivals, device_keys(scenario)
    period, chance = arrivals.period, arrivals.probability
    assert period and chance
    offsets = device_draws(scenario, randomness, 0)("phase") * period * (arrivals.phase == "random")
    for phase, end in scenario.periods():
        devices = phase.devices[np.argsort(offsets[phase.devices], kind="stable")]
        first, last = scenario.stays(devices, phase.start, np.inf)
        step = max(int(block / max(chance, 1 / 8) / max(len(devices), 1)), 1)
        final = int(end / period) + 2
        for tick in range(max(int(phase.start / period) - 1, 0), final, step):
            ticks = np.arange(tick, min(tick + step, final))[:, None]
            starts = multiples(period, ticks)
            near = np.flatnonzero((first <= starts[-1] + period) & (last >= starts[0]))
            times = offsets[devices[near]] + starts
            kept = (times >= first[near]) & (times <= last[near]) & (times < end)
            if chance < 1:
                kept &= randomness.keyed(keys[devices[near]], ticks)("arises") < chance
            row, column = np.nonzero(kept)
            if len(row):
                yield Due(devices[near][column], times[row, column], tick + row)


class Owners:
    """Assigns the tasks of a trace that names no devices, each to a random device that exists at its time."""

    def __init__(self, scenario: Scenario) -> None:
        self._devices = np.argsort(device_keys(scenario))
        # These arrays have a row for each visit of a device to the area. One device's visits never overlap,
        # so a random visit in progress gives a random device that is present.
        self._visitors, self._presence = self._devices, None
        if visits := scenario.layout.visits:
            order = np.argsort(np.argsort(self._devices)[visits.device], kind="stable")
            self._visitors = visits.device[order]
            self._presence = np.column_stack([visits.start, visits.end])[order]

    def __call__(self, time: Floats, uniforms: Uniforms) -> Ints:
        """Draws a device for each task. At a time when no device exists, any may get it."""
        u = uniforms("device")
        chosen = self._devices[(u * len(self._devices)).astype(np.int64)]
        if self._presence is None:
            return chosen
        near = (self._presence[:, 0] <= time.max()) & (self._presence[:, 1] >= time.min())
        devices, (first, last) = self._visitors[near], self._presence[near].T

        def exists(which: Ints | slice, at: Floats) -> Bools:
            there: Bools = (first[which] <= at) & (at <= last[which])
            return there

        present = np.searchsorted(np.sort(first), time, "right") - np.searchsorted(np.sort(last), time)
        rows = np.flatnonzero(present)
        for attempt in range(_TRIES):
            if not len(rows):
                break
            tried = (uniforms(f"device {attempt}")[rows] * len(devices)).astype(np.int64)
            chosen[rows] = devices[tried]
            rows = rows[~exists(tried, time[rows])]
        for row in rows:
            chosen[row] = devices[exists(slice(None), time[row])][int(u[row] * present[row])]
        return chosen
