"""Samples devices with their tasks in order of arrival, for the theory of device queues.

A device's sampled tasks are its history. They come from the same population model as the run's tasks, and are
the same for every seed.
"""

import hashlib
import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.game.devices.histories import Histories, PhaseDemand, PhaseSample, QueuedDevices
from mecnet.game.numeric import ratio
from mecnet.model.model import Model
from mecnet.planning.uploads import even_points
from mecnet.scenario.model import Scenario
from mecnet.workload.crowds import Crowd
from mecnet.workload.identity import program_order
from mecnet.workload.population import Population, choose, task_sources
from mecnet.workload.timetable import Owners

# The most tasks in the history of a device that is not busy. It reaches its steady state well within them.
_SHORT = 512
# A device with a load above `_BUSY` is busy. Its history covers the whole run, or at most `_LONG` tasks.
_BUSY, _LONG = 0.85, 1 << 15
# Below this load a device forgets its backlog within about a dozen tasks, so none is carried across events.
_LIGHT = 0.5
# If devices have unequal rates, the limit on a busy one's history may fall from `_LONG` to this many tasks.
_FEWEST_BUSY = 1 << 11
# A backlog of up to this many tasks is put down to chance, and would be no longer in a longer run.
_ORDINARY = 16
# A sample of long histories may have this many times the tasks asked for. Beyond that, it has fewer devices.
_GROWTH = 4
# A moving device's position is drawn again after this many tasks.
_STAY = 8
# The tasks in the sample for the search for prices, and the most in the sample for a plan's reported figures.
# The first pair is for one station, and the second is shared by all stations, each getting `_FEWEST` or more.
_SEARCHED, _FINEST = 1 << 15, 1 << 20
_NETWORK_SEARCHED, _NETWORK_FINEST = 1 << 17, 1 << 20
_FEWEST = 1 << 12


def _random(count: int, phase: int = 0) -> Callable[[str], Floats]:
    """Returns a function that gives `count` independent uniform draws for each named purpose. Each `phase`
    of a run has draws of its own."""

    @cache
    def uniforms(purpose: str) -> Floats:
        name = f"{purpose} {phase}" if phase else purpose
        return np.random.default_rng(zlib.crc32(name.encode())).uniform(1e-12, 1 - 1e-12, count)

    return uniforms


def _mirrored(count: int, phase: int, kept: Bools | None = None) -> Callable[[str], Floats]:
    """Returns a function that gives, for each named purpose, `count` uniform draws u followed by their
    antithetic draws 1 - u. Only those marked in `kept` are returned."""
    half = _random(count, phase)

    @cache
    def uniforms(purpose: str) -> Floats:
        draws = np.append(half(purpose), 1 - half(purpose))
        return draws if kept is None else draws[kept]

    return uniforms


def _strata(count: int) -> Callable[[str], Floats]:
    """Returns a function that gives, for each named purpose, the midpoints of `count` equal parts of 0 to 1,
    in the order of Halton's points."""
    points = even_points(count)
    return lambda purpose: (points(purpose).argsort().argsort() + 0.5) / count


class _Phase(NamedTuple):
    """A phase between events to draw tasks for. `number` is its index among the run's phases."""

    number: int
    demand: PhaseDemand


class _Timetable(NamedTuple):
    """When the sampled tasks arise. Arrays have an entry for each task, unless they say otherwise."""

    sighting: Ints
    """For each sampled device, the index of the real device and position (a sighting) that it stands for.
    Devices past the end of this array are the antithetic twins of the first ones."""
    device: Ints
    gap: Floats
    time: Floats
    """As in `Histories`: the moment of the run that a task stands for."""
    clock: Floats
    """The time at which each task reads a measured link's trace. Unlike `time`, it keeps the real gaps
    between tasks."""
    uniforms: Callable[[str], Floats]
    """A function that gives the tasks' uniform draws for each named purpose."""
    part: Floats
    """By sampled device, the share of its time in the run that the sample covers."""
    rows: Ints | None = None
    """The tasks' rows in the trace."""
    expected: float = 0.0
    """The mean number of tasks in such a timetable; 0 for a trace, whose number is not drawn."""
    cut_short: bool = False
    """Whether the sample would cover only a part of the run for any of the station's devices, sampled or
    not."""
    uneven: bool = False
    """Whether the station's devices have unequal numbers of tasks."""


def _in_proportion(in_run: Floats, part: Floats, tasks: float) -> Ints:
    """Returns the indices of the devices whose histories to sample, possibly with repeats, for about `tasks`
    tasks in all.

    `in_run` is each device's number of tasks in the whole run, and its history covers only the fraction
    `part` of them. A device is therefore picked in proportion to 1/`part`, which gives it the same share of
    the sample's tasks as of the run's.
    """
    order = in_run.argsort(kind="stable")
    chances = (part.max() / part[order]).cumsum()
    count = int(np.clip(round(tasks * chances[-1] / max(part.max() * in_run.sum(), 1e-9)), 8, 4 * tasks))
    if count >= in_run.size and not np.ptp(part):  # Each of a few listed devices is taken equally often.
        count = round(count / in_run.size) * in_run.size
    picked: Ints = order[chances.searchsorted((np.arange(count) + 0.5) * chances[-1] / count, "right")]
    return picked


def _loads(histories: Histories, timetable: _Timetable) -> tuple[Floats, Floats, Floats]:
    """Returns three arrays by device: its CPU's load if it offloaded nothing, its tasks' mean local computing
    time, and its number of sampled tasks."""
    work, elapsed, tasks = (
        np.bincount(timetable.device, terms, timetable.part.size).astype(float)
        for terms in (histories.local_time, timetable.gap, None)
    )
    return ratio(work, elapsed, 0.0), ratio(work, tasks, 0.0), tasks


def _overload(histories: Histories, timetable: _Timetable) -> Floats:
    """Returns `Histories.overload`, which extrapolates backlogs from short histories to the whole run. Each
    device's row has the longest backlog, in seconds, that chance explains, and the factor by which a longer
    backlog would grow in the whole run.

    The factor compares the typical backlog after the run's number of tasks with that after the history's.
    After n tasks at a load ρ, the backlog is about (ρ - 1)·n tasks if ρ > 1, √n if ρ is near 1, and at most
    1/(1 - ρ) if ρ < 1.
    """
    load, local_time, tasks = _loads(histories, timetable)
    sampled, whole = (
        np.maximum(
            (load - 1) * count, np.minimum(np.sqrt(count), ratio(np.ones(load.size), 1 - load, np.inf))
        )
        for count in (tasks, tasks / timetable.part)
    )
    return np.column_stack([_ORDINARY * local_time, ratio(whole, sampled, 1.0)])[tasks > 0]


class _HistorySampler:
    """Draws sampled task histories for one station's devices. `rate` is a device's mean tasks a second when
    the run starts."""

    def __init__(self, scenario: Scenario, model: Model, crowd: Crowd, rate: float) -> None:
        self._scenario, self._crowd, self._rate = scenario, crowd, rate
        self._arrivals, self._moving = model.arrivals, model.mobility is not None

    def __call__(self, popularity: Floats, rate: float, size: int) -> Histories:
        return _histories(self, popularity.astype(float).tobytes(), rate, size)

    def _rates(self, rate: float) -> Floats:
        """Returns, for each sighting (a real device at a position), the device's tasks a second if the mean
        over the station's devices is `rate`."""
        scenario = self._scenario
        rates = np.zeros(len(scenario.layout.home))
        rates[scenario.opening.devices] = scenario.rates(scenario.opening)
        return (rates * rate / self._rate if self._rate else rates + rate)[self._crowd.sightings.device]

    def _streams(self, rate: float, size: int, phase: _Phase | None = None, *, busy: bool) -> _Timetable:
        """Draws about `size` tasks of a Poisson or periodic stream, in longer histories if `busy`.

        With a `phase`, it picks the same devices as without, and draws their tasks in that phase only.
        """
        scenario, seen, period = self._scenario, self._crowd.sightings, self._arrivals.period
        rates, stays = self._rates(rate), scenario.seconds(seen.device, 0.0, scenario.duration)
        in_run, length = rates * stays, float(_LONG if busy else _SHORT)
        uneven = bool(np.ptp(in_run))
        if busy and uneven:
            # The busiest device must fit in its share of the sample, or it would be left out or count twice.
            length = np.clip(size / 2 * in_run.max() / in_run.sum(), _FEWEST_BUSY, _LONG)
        part = length / np.maximum(in_run, length)
        sighting = _in_proportion(in_run, part, size / 2)
        count, stays, part = sighting.size, stays[sighting], part[sighting]
        number, begin = (phase.number, phase.demand.start) if phase else (0, 0.0)
        if phase:
            rates, rank = self._rates(phase.demand.rate), (np.arange(count) * 5**0.5 % 1).argsort().argsort()
            stays = scenario.seconds(seen.device[sighting], begin, phase.demand.end)
            stays = stays * (rank < phase.demand.present * count)
        rates, span = rates[sighting], stays * part
        mean = rates * span
        device = np.repeat(np.arange(count), np.ceil(mean + 4 * np.sqrt(mean) + 3 * (mean > 0)).astype(int))
        uniforms, tasks = _mirrored(device.size, number), device.size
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
        device, time, part = device[kept], time[kept], np.tile(part, 2)
        clock, spread = time, (np.arange(2 * count) + 0.5) * 2**0.5 % 1
        if cut_short := bool(in_run.max() > length):
            # A history that is cut short stands for the whole run. Unless it is long, the empty queues at its
            # start would weigh too much, so only a few devices count their opening quarter.
            opens = busy | (spread < 3 * part / (4 - part))
            start = (np.arange(2 * count) + 0.5) * 3**0.5 % 1 * span * (1 / part - 1)
            clock = time + (start - start % period if period else start)[device]
            early = (time < span[device] / 4) & (not busy)
            time = np.where(early, np.where(opens[device], time, -1.0), time / part[device])
        columns = device, gap[kept], begin + time, begin + clock, _mirrored(tasks, number, kept)
        return _Timetable(sighting, *columns, part, None, 2 * mean.sum(), cut_short, uneven)

    def _during(self, time: Floats, start: float, end: float) -> Bools:
        """Returns which times are in the phase from `start` to `end`. A time equal to `end` counts only in
        the run's last phase."""
        return (start <= time) & ((time < end) | (end >= self._scenario.duration))

    def _replays(self, rate: float, size: int, phase: _Phase | None = None) -> _Timetable:
        """Replays the part of a trace that is known at planning time until there are about `size` tasks. With
        a `phase`, only the tasks in it are kept."""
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
        here, number = np.isin(owner, devices), phase.number if phase else 0
        if phase:
            here &= self._during(trace.time[rows], phase.demand.start, phase.demand.end)
        device = replay[here] * len(devices) + devices.searchsorted(owner[here])
        order = device.argsort(kind="stable")
        rows = rows[here][order]
        gap = np.diff(trace.time[rows], prepend=0.0) * (self._rate / rate if rate else 1.0)
        sighting = np.tile(sightings, replay.max(initial=0) + 1)
        time, whole = trace.time[rows], np.ones(sighting.size)
        return _Timetable(sighting, device[order], gap, time, time, _random(rows.size, number), whole, rows)

    def _tasks(self, popularity: Floats, timetable: _Timetable) -> Histories:
        sighting, device, gap, time, clock, uniforms, _, rows, expected, *_ = timetable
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
        drawn = population.tasks(program, traits, uniforms, rows, clock)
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
            narrow_time=drawn["narrow_time"],
            **{
                name: drawn[name]
                for name in ("workload", "theta", "local_time", "upload_time", "band_time", "download_time")
            },
        )

    def draw(self, popularity: Floats, rate: float, size: int) -> Histories:
        if self._arrivals.traced:
            return self._tasks(popularity, self._replays(rate, size))
        timetable = self._streams(rate, size, busy=False)
        histories = self._tasks(popularity, timetable)
        # Among devices with unequal rates, one that is overloaded may be too rare to show in this sample.
        busy = timetable.uneven or np.mean(_loads(histories, timetable)[0] > _BUSY) > 0.01
        if not (busy and timetable.cut_short):
            return histories
        timetable = self._streams(rate, _GROWTH * size, busy=True)
        histories = self._tasks(popularity, timetable)
        return replace(histories, overload=_overload(histories, timetable))

    def _remembers(self, demands: Sequence[PhaseDemand], size: int) -> bool:
        """Whether devices may carry a backlog that matters from one of these phases into the next, judged
        from a sample of about `size` tasks. For a trace, it is whether the whole trace is known at planning
        time."""
        scenario = self._scenario
        if self._arrivals.traced:
            return scenario.history >= scenario.duration
        busiest = max(
            demands,
            key=lambda each: bool(each.present) * each.rate * (scenario.known.workload @ each.popularity),
        )
        if not (busiest.present and busiest.rate):
            return False
        timetable = self._streams(busiest.rate, size, busy=False)
        load = _loads(self._tasks(np.array(busiest.popularity), timetable), timetable)[0]
        return timetable.uneven or bool(np.mean(load > (_BUSY if timetable.cut_short else _LIGHT)) > 0.01)

    def phases(self, demands: Sequence[PhaseDemand], size: int) -> list[Callable[[], PhaseSample]]:
        """Returns a function for each phase that draws its tasks, as `QueuedDevices.phases` describes."""
        if not self._remembers(demands, min(size, _FEWEST)):
            return []
        rate = sum(each.rate * (each.end - each.start) for each in demands) / self._scenario.duration
        return [partial(_phase_sample, self, rate, size, _Phase(*phase)) for phase in enumerate(demands)]

    def _pace(self, start: float, end: float) -> float:
        """Returns the number of tasks between these times, divided by the number there would be if the run's
        tasks were spread evenly in time. Changes of rate by events do not count."""
        scenario, seen, trace = self._scenario, self._crowd.sightings, self._scenario.trace
        if trace:
            time = trace.time if seen.rows is None else trace.time[seen.rows]
            share = self._during(time, start, end).mean()
        elif scenario.layout.visits:
            rates = self._rates(1.0)
            whole = rates @ scenario.seconds(seen.device, 0.0, scenario.duration)
            share = rates @ scenario.seconds(seen.device, start, end) / (whole or 1.0)
        else:
            return 1.0
        return float(share) * scenario.duration / (end - start)

    def draw_phase(self, rate: float, size: int, phase: _Phase) -> PhaseSample:
        """Draws one phase's part of a sample of about `size` tasks, in a run whose mean rate is `rate`."""
        start, end, _, popularity, _ = phase.demand
        if self._arrivals.traced:
            timetable = self._replays(rate, size, phase)
        elif (timetable := self._streams(rate, size, phase, busy=True)).cut_short:
            timetable = self._streams(rate, _GROWTH * size, phase, busy=True)
        histories, part = self._tasks(np.array(popularity), timetable), timetable.part
        if timetable.cut_short:
            histories = replace(histories, overload=_overload(histories, timetable))
        device, first, tasks = np.unique(timetable.device, return_index=True, return_counts=True)
        last = np.full(part.size, start)
        last[device] = timetable.time[first + tasks - 1]
        lead = (timetable.time[first] - start) * part[device]
        return PhaseSample(histories, device, lead, (end - last) * part, self._pace(start, end))


_phase_sample = lru_cache(maxsize=3)(_HistorySampler.draw_phase)


@lru_cache(maxsize=3)
def _histories(sampler: _HistorySampler, popularity: bytes, rate: float, size: int) -> Histories:
    return sampler.draw(np.frombuffer(popularity), rate, size)


class DeviceSurvey:
    """Makes each station's `QueuedDevices`, which samples its devices' tasks for the theory of device queues.
    Stations with identical devices share one."""

    def __init__(self, scenario: Scenario, model: Model) -> None:
        self._scenario, self._model = scenario, model
        self._made: dict[object, QueuedDevices] = {}
        stations = len(scenario.layout.names)
        self._size, self._finest = (
            min(most, 1 << max(shared // stations, _FEWEST).bit_length() - 1)
            for most, shared in ((_SEARCHED, _NETWORK_SEARCHED), (_FINEST, _NETWORK_FINEST))
        )

    def _source(self, crowd: Crowd) -> Hashable:
        """Returns a cache key for everything that the sampled histories depend on. It is valid only if
        devices share one rate and have no trace."""
        scenario, known, arrivals = self._scenario, self._scenario.known, self._model.arrivals
        sizes = known.workloads, known.inputs, known.outputs, known.densities, program_order(known).tobytes()
        listed = tuple(getattr(scenario.layout.listed, name, None) is None for name in ("cpu", "power"))
        times = scenario.duration, scenario.opening.rate, arrivals.period, arrivals.aligned
        return task_sources(scenario), sizes, listed, times, crowd.key, len(crowd.sightings)

    def __call__(self, crowd: Crowd, rate: float) -> QueuedDevices | None:
        """Returns the sampler of task histories for one station's devices (`crowd`), or None if devices have
        no queues or the station has no devices."""
        scenario, seen = self._scenario, crowd.sightings
        if not self._model.device_queues or not len(seen):
            return None
        alike = scenario.same_demand and not scenario.trace
        key = crowd.key, len(seen), rate, alike or hashlib.sha256(seen.device.tobytes()).digest()
        if key not in self._made:
            sampler = _HistorySampler(scenario, self._model, crowd, rate)
            self._made[key] = QueuedDevices(
                sampler,
                sampler.phases,
                self._source(crowd) if alike else None,
                rate,
                scenario.known.drop,
                self._size,
                self._finest,
            )
        return self._made[key]
