"""Sampled devices with their tasks in order of arrival, for the theory of device queues.

They come from the same population model as the run's tasks, and are the same for every seed.
"""

import hashlib
import zlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.devices.histories import Histories, QueuedDevices
from mecnet.model.model import Model
from mecnet.planning.uploads import even_points
from mecnet.scenario.model import Scenario
from mecnet.workload.crowds import Crowd
from mecnet.workload.identity import program_order
from mecnet.workload.population import Population, choose
from mecnet.workload.timetable import Owners

# A device that keeps up reaches its steady state well within this many tasks, so it is followed no further.
_SHORT = 512
# Above this load it may not, and is followed for the whole run, or for at most `_LONG` tasks.
_BUSY, _LONG = 0.85, 1 << 15
# Following devices for longer may multiply the size of the sample by this much, before they get fewer.
_GROWTH = 4
# A device that moves keeps its place for so many tasks.
_STAY = 8
# The tasks to search over and the most to report on: for a lone station, and for all those of a network.
_SEARCHED, _FINEST = 1 << 15, 1 << 20
_NETWORK_SEARCHED, _NETWORK_FINEST = 1 << 17, 1 << 20
_FEWEST = 1 << 12


def _random(count: int) -> Callable[[str], Floats]:
    """Gives so many independent uniform draws for each purpose."""
    return cache(
        lambda purpose: np.random.default_rng(zlib.crc32(purpose.encode())).uniform(1e-12, 1 - 1e-12, count)
    )


def _mirrored(count: int, kept: Bools | None = None) -> Callable[[str], Floats]:
    """Gives so many draws and then 1 less each, so that a lucky device has an unlucky twin."""
    half = _random(count)

    @cache
    def uniforms(purpose: str) -> Floats:
        draws = np.append(half(purpose), 1 - half(purpose))
        return draws if kept is None else draws[kept]

    return uniforms


def _strata(count: int) -> Callable[[str], Floats]:
    """Gives for each purpose the middles of so many equal steps, in the order of Halton's points."""
    points = even_points(count)
    return lambda purpose: (points(purpose).argsort().argsort() + 0.5) / count


class _Timetable(NamedTuple):
    """When the sampled tasks arise. All columns but the first have an entry for each task."""

    sighting: Ints
    """The sighting that each device stands for. Devices beyond its end are the twins of the first ones."""
    device: Ints
    gap: Floats
    time: Floats
    uniforms: Callable[[str], Floats]
    """The draws of the tasks, by purpose."""
    rows: Ints | None = None
    """In the trace."""
    cut_short: bool = False
    """Whether the devices were followed for less than the whole run."""
    expected: float = 0.0
    """The mean number of tasks in such a timetable; 0 for a trace, whose number is not drawn."""


class _HistorySampler:
    """Draws the histories of one station's devices. `rate` is the mean of one, in the opening settings."""

    def __init__(self, scenario: Scenario, model: Model, crowd: Crowd, rate: float) -> None:
        self._scenario, self._crowd, self._rate = scenario, crowd, rate
        self._arrivals, self._moving = model.arrivals, model.mobility is not None

    def __call__(self, popularity: Floats, rate: float, size: int) -> Histories:
        return _histories(self, popularity.astype(float).tobytes(), rate, size)

    def _streams(self, rate: float, size: int, length: int) -> _Timetable:
        """About `size` tasks of a Poisson or periodic stream, and at most about `length` for a device."""
        scenario, seen, period = self._scenario, self._crowd.sightings, self._arrivals.period
        rates = np.zeros(len(scenario.layout.home))
        rates[scenario.opening.devices] = scenario.rates(scenario.opening)
        rates = rates * rate / self._rate if self._rate else rates + rate
        stays = scenario.seconds(seen.device, 0.0, scenario.duration)
        whole = float(np.mean(rates[seen.device] * stays))
        part = min(length / whole, 1.0) if whole else 1.0
        count = int(np.clip(size / max(2 * whole * part, 1e-9), 8, 2 * size))
        # Each of a few listed devices is taken equally often.
        count = count if count < len(seen) else round(count / len(seen)) * len(seen)
        sighting = ((np.arange(count) + 0.5) * len(seen) / count).astype(np.int64)
        rates, span = rates[seen.device[sighting]], stays[sighting] * part
        mean = rates * span
        device = np.repeat(np.arange(count), np.ceil(mean + 4 * np.sqrt(mean) + 3 * (mean > 0)).astype(int))
        uniforms, tasks = _mirrored(device.size), device.size
        device, rates, span = np.append(device, device + count), np.tile(rates, 2), np.tile(span, 2)
        gap, first = -np.log1p(-uniforms("gap")) / rates[device], np.diff(device, prepend=-1) > 0
        if period:
            chance = np.minimum(rates * period, 1 - 1e-15)[device]
            ticks = np.ceil(gap * rates[device] / -np.log1p(-chance))
            gap = (
                (ticks - first * (1.0 if self._arrivals.aligned else uniforms("phase")))
                * chance
                / rates[device]
            )
        time = gap.cumsum()
        time -= (time - gap)[first][first.cumsum() - 1]
        kept = time < span[device]
        if part < 1:
            # A history that is cut short stands for the whole run, so few count their opening quarter.
            opens = (device + 0.5) * 2**0.5 % 1 < 3 * part / (4 - part)
            time = np.where(time >= span[device] / 4, time / part, np.where(opens, time, -1.0))
        return _Timetable(
            sighting,
            device[kept],
            gap[kept],
            time[kept],
            _mirrored(tasks, kept),
            cut_short=part < 1,
            expected=2 * mean.sum(),
        )

    def _replays(self, rate: float, size: int) -> _Timetable:
        """A trace's history, replayed until there are about `size` tasks."""
        scenario, seen, trace = self._scenario, self._crowd.sightings, self._scenario.trace
        assert trace is not None
        rows = np.flatnonzero(trace.time < scenario.history)
        devices, sightings = np.unique(seen.device, return_index=True)
        share = len(devices) / len(scenario.layout.home)
        rows = np.tile(rows, int(np.clip(round(size / max(rows.size * share, 1)), 1, size)))
        replay = np.cumsum(np.diff(rows, prepend=rows[:1] + 1) <= 0) - 1
        named = trace.device
        owner = Owners(scenario)(trace.time[rows], _random(rows.size)) if named is None else named[rows]
        # Of a trace that is too long, some of the devices are taken.
        taken = max(int(len(devices) * _GROWTH * size / max(rows.size * share, 1)), 8)
        if taken < len(devices):
            picked = np.argsort(sightings)[((np.arange(taken) + 0.5) * len(devices) / taken).astype(int)]
            devices, sightings = devices[np.sort(picked)], sightings[np.sort(picked)]
        here = np.isin(owner, devices)
        device = replay[here] * len(devices) + devices.searchsorted(owner[here])
        order = device.argsort(kind="stable")
        rows = rows[here][order]
        gap = np.diff(trace.time[rows], prepend=0.0) * (self._rate / rate if rate else 1.0)
        sighting = np.tile(sightings, replay.max(initial=0) + 1)
        return _Timetable(sighting, device[order], gap, trace.time[rows], _random(rows.size), rows)

    def _tasks(self, popularity: Floats, timetable: _Timetable) -> Histories:
        sighting, device, gap, time, uniforms, rows, _, expected = timetable
        twin = device % max(sighting.size, 1)
        scenario, seen, trace = self._scenario, self._crowd.sightings, self._scenario.trace
        population = Population(scenario)
        traits = population.traits(seen.device[sighting], _strata(sighting.size)).take(twin)
        if seen.distance is not None:
            place = sighting[twin]
            if self._moving:
                place = (uniforms("place")[np.arange(device.size) // _STAY] * len(seen)).astype(np.int64)
            if self._moving and trace and rows is not None:
                # A trace's task is where its device was at the time, if that was in this cell.
                sighted = np.full(len(trace.time), -1)
                sighted[seen.rows] = np.arange(len(seen))
                place = np.where(sighted[rows] >= 0, sighted[rows], place)
            traits = replace(traits, distance=seen.distance[place])
        if trace is not None and trace.program is not None and rows is not None:
            program = trace.program[rows].astype(np.int64)
        else:
            order = program_order(scenario.known)
            program = order[choose(popularity[order], uniforms("program"))]
        drawn = population.tasks(program, traits, uniforms, rows, np.maximum(time, 0.0))
        cycles = expected * float(popularity @ scenario.known.workload)
        # Near a load of 1, a small error in the sample's load is a large one in the backlog, so it is taken
        # out. Equal periodic tasks are left as they are, since they may fill a period exactly.
        if cycles and device.size and (not self._arrivals.period or np.ptp(drawn["workload"])):
            gap = gap * np.clip(drawn["workload"].sum() / cycles, 0.98, 1.02)
        return Histories(
            gap=np.where(np.diff(device, prepend=-1) > 0, np.inf, gap),
            time=time,
            program=program,
            bits=drawn["input"] + drawn["output"],
            draw=uniforms("tie"),
            **{
                name: drawn[name]
                for name in ("workload", "theta", "local_time", "upload_time", "download_time")
            },
        )

    def draw(self, popularity: Floats, rate: float, size: int) -> Histories:
        if self._arrivals.traced:
            return self._tasks(popularity, self._replays(rate, size))
        timetable = self._streams(rate, size, _SHORT)
        histories = self._tasks(popularity, timetable)
        work, elapsed = (
            np.bincount(timetable.device, times) for times in (histories.local_time, timetable.gap)
        )
        if timetable.cut_short and np.mean(work > _BUSY * elapsed) > 0.01:
            return self._tasks(popularity, self._streams(rate, _GROWTH * size, _LONG))
        return histories


@lru_cache(maxsize=3)
def _histories(sampler: _HistorySampler, popularity: bytes, rate: float, size: int) -> Histories:
    return sampler.draw(np.frombuffer(popularity), rate, size)


class DeviceSurvey:
    """Gives each crowd its `QueuedDevices`, which crowds with the same devices share."""

    def __init__(self, scenario: Scenario, model: Model) -> None:
        self._scenario, self._model = scenario, model
        self._made: dict[object, QueuedDevices] = {}
        stations = len(scenario.layout.names)
        self._size, self._finest = (
            max(min(most, 1 << (shared // stations).bit_length() - 1), _FEWEST)
            for most, shared in ((_SEARCHED, _NETWORK_SEARCHED), (_FINEST, _NETWORK_FINEST))
        )

    def _source(self, crowd: Crowd) -> Hashable:
        """All that the histories follow from, where devices have one rate and no trace gives their tasks."""
        scenario, known, arrivals = self._scenario, self._scenario.known, self._model.arrivals
        sizes = known.workloads, known.inputs, known.outputs, known.densities, program_order(known).tobytes()
        listed = tuple(getattr(scenario.layout.listed, name, None) is None for name in ("cpu", "power"))
        times = scenario.duration, scenario.opening.rate, arrivals.period, arrivals.aligned
        return scenario.task_sources, sizes, listed, times, crowd.key, len(crowd.sightings)

    def __call__(self, crowd: Crowd, rate: float) -> QueuedDevices | None:
        """Returns None if devices have no queues, or if the station has no devices."""
        scenario, seen = self._scenario, crowd.sightings
        if not self._model.device_queues or not len(seen):
            return None
        alike = scenario.same_demand and not scenario.trace
        key = crowd.key, rate, alike or hashlib.sha256(seen.device.tobytes()).digest()
        if key not in self._made:
            sampler = _HistorySampler(scenario, self._model, crowd, rate)
            self._made[key] = QueuedDevices(
                sampler,
                self._source(crowd) if alike else None,
                rate,
                scenario.known.drop,
                self._size,
                self._finest,
            )
        return self._made[key]
