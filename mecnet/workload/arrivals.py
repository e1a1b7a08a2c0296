"""When tasks arise: in rounds, in a Poisson or periodic stream, from a trace, or after a think time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.model import Scenario
from mecnet.workload import timetable
from mecnet.workload.gains import Gains
from mecnet.workload.identity import device_draws, device_keys, program_order
from mecnet.workload.mobility import Tracks
from mecnet.workload.population import Population, Traits, choose, draw
from mecnet.workload.randomness import Randomness, Uniforms
from mecnet.workload.tasks import BLOCK, Tasks, filled, zeros

# All replications of a scenario share one population.
_POPULATIONS: WeakKeyDictionary[Scenario, Population] = WeakKeyDictionary()


class Traffic:
    """Draws the tasks of one replication."""

    def __init__(self, scenario: Scenario, replication: int, use: str = "run") -> None:
        self.scenario, self.replication = scenario, replication
        self.randomness = Randomness(scenario.seed, replication, use)
        self.phases = list(scenario.phases())
        self.tracks = Tracks(scenario, self.randomness) if scenario.settings.mobility else None
        radio = scenario.settings.radio
        self.link = radio.trace if radio else None
        self._interfering = bool(radio and radio.interference) and len(scenario.layout.names) > 1
        settings = scenario.settings
        self._ties = use != "run" or settings.game.policy not in ("always", "never")
        self._ties |= bool(settings.protocol or settings.forwards or self._interfering)
        """Whether the run uses each task's `tie`, the uniform draw that settles a θ equal to the threshold
        for offloading. If not, it is not drawn."""
        self._starts = np.array([phase.start for phase in self.phases])
        if scenario not in _POPULATIONS:
            _POPULATIONS[scenario] = Population(scenario)
        self._population = _POPULATIONS[scenario]
        self._shifting = any(change.what == "popularity" for change in scenario.changes)
        self._keys, self._order = device_keys(scenario), program_order(scenario.catalogue)
        self._reordered = not np.array_equal(self._order, np.arange(len(self._order)))

    @cached_property
    def traits(self) -> Traits:
        """Every device's lasting properties, such as its CPU speed, distance and transmit power. In a stream
        a device keeps them for the whole replication."""
        everyone = np.arange(len(self.scenario.layout.home))
        return self._population.traits(everyone, device_draws(self.scenario, self.randomness, 0))

    @cached_property
    def gains(self) -> Gains:
        """How strongly other stations hear each upload, for interference between cells."""
        return Gains(self.scenario, self.randomness, self.tracks)

    @cached_property
    def _alike(self) -> list[bool]:
        """For each lasting property of a device, such as its CPU speed, whether all devices have the same
        value, so that it need not be looked up for each task."""
        columns = np.array(list(vars(self.traits).values()))
        alike: list[bool] = (columns == columns[:, :1]).all(axis=1).tolist()
        return alike

    def prepare(self) -> None:
        """Draws the devices' lasting properties, such as CPU speed and distance, now. A stream would
        otherwise do that for its first block of tasks."""
        _ = self._alike

    def _kept(self, device: Ints) -> Traits:
        columns = zip(vars(self.traits).values(), self._alike, strict=True)
        return Traits(*(column[:1] if alike else column.take(device) for column, alike in columns))

    @property
    def time_varying(self) -> bool:
        """Whether a task's station or link depends on the moment at which it arises."""
        return self.tracks is not None or self.link is not None

    def stations(self, device: Ints, time: Floats) -> Ints:
        return (
            self.tracks.locate(device, time)[0]
            if self.tracks is not None
            else self.scenario.layout.home[device]
        )

    @cached_property
    def device_keys(self) -> Floats:
        """One uniform draw for each device. It seeds the random choice of which announcements from stations
        the device fails to receive. Like the device's tasks, it does not depend on the other devices."""
        return device_draws(self.scenario, self.randomness, 0)("key")

    def presence(self) -> tuple[Ints, Floats, Floats]:
        """Returns the spans of time in which each device exists, as (first, starts, ends).

        Device d's spans are rows `first[d]` up to `first[d + 1]`. They are in order of time, and do not
        touch.
        """
        layout, everyone = self.scenario.layout, np.arange(len(self.scenario.layout.home))
        if visits := layout.visits:
            start = np.maximum(visits.start, 0.0)
            kept = start < visits.end
            counts = np.bincount(visits.device[kept], minlength=len(everyone))
            return np.append(0, np.cumsum(counts)), start[kept], visits.end[kept]
        # A device's changes alternate between coming and going, and all go in the end.
        groups = [everyone[:0], *(phase.devices for phase in self.phases), everyone[:0]]
        changed = [np.setxor1d(before, after, assume_unique=True) for before, after in pairwise(groups)]
        device = np.concatenate(changed)
        times = np.repeat([*self._starts, math.inf], list(map(len, changed)))[
            np.argsort(device, kind="stable")
        ]
        counts = np.bincount(device, minlength=len(everyone)) // 2
        return np.append(0, np.cumsum(counts)), times[::2].copy(), times[1::2].copy()

    def _choose(self, weights: Floats, u: Floats) -> Ints:
        chosen = choose(weights[self._order], u)
        return self._order.take(chosen) if self._reordered else chosen

    def _programs(self, arrival: Floats, uniforms: Uniforms) -> Ints:
        u = uniforms("program")
        if not self._shifting:
            return self._choose(self.phases[0].weights, u)
        program = np.empty(len(u), np.int64)
        phase = np.searchsorted(self._starts, arrival, side="right") - 1
        for number in np.unique(phase):
            program[phase == number] = self._choose(self.phases[number].weights, u[phase == number])
        return program

    def _tasks(
        self,
        device: Ints,
        arrival: Floats,
        uniforms: Uniforms,
        *,
        round_: Ints | None = None,
        rows: slice | None = None,
    ) -> Tasks:
        trace = self.scenario.trace
        traits = self._kept(device) if round_ is None else self._population.traits(device, uniforms)
        if self.tracks is None:
            layout = self.scenario.layout
            station = layout.home.take(device) if len(layout.names) > 1 else zeros(len(device))
        else:
            station, distance = self.tracks.locate(device, arrival)
            traits = replace(traits, distance=distance)
        if trace is not None and trace.program is not None and rows is not None:
            program = trace.program[rows].astype(np.int64)
        else:
            program = self._programs(arrival, uniforms)
        drawn = self._population.tasks(program, traits, uniforms, rows, arrival)
        return Tasks(
            round=zeros(len(device)) if round_ is None else round_,
            station=station,
            device=device,
            program=program,
            arrival=arrival,
            tie=uniforms("tie") if self._ties else filled(len(device), 0.0),
            **{name: column for name, column in drawn.items() if name in Tasks.__dataclass_fields__},
        )

    def blocks(self, rounds: range | None = None, *, large: bool = False) -> Iterator[Tasks]:
        """Yields the tasks in blocks, and never splits a round. A closed stream uses `next_tasks` instead.

        With `large`, a Poisson or periodic stream yields the same tasks in larger blocks, which takes more
        memory and less time.
        """
        for block in self._blocks(rounds, 4 * BLOCK if large else BLOCK):
            if self._interfering:
                self.gains.expect(block)
            yield block

    def _blocks(self, rounds: range | None, size: int) -> Iterator[Tasks]:
        if self.scenario.process == "rounds":
            return self._rounds(range(self.scenario.rounds) if rounds is None else rounds)
        if self.scenario.trace:
            return self._traced()
        process = {"poisson": timetable.poisson, "periodic": timetable.periodic}[self.scenario.process]
        blocks = self._in_the_area(process(self.scenario, self.randomness, size))
        return (
            self._tasks(due.device, due.arrival, self._draws(due.device, due.number))
            for due in timetable.gathered(blocks, size // 2)
        )

    def _draws(self, device: Ints, number: Ints) -> Uniforms:
        """Returns the uniform draws of some tasks, each given by its device and its number among that
        device's tasks."""
        return self.randomness.keyed_by_row(self._keys, device, number)

    def _in_the_area(self, blocks: Iterator[timetable.Due]) -> Iterator[timetable.Due]:
        """Leaves out the tasks that would arise while their device is away between two visits to the area."""
        if not (visits := self.scenario.layout.visits) or not visits.returns:
            yield from blocks
            return
        for due in blocks:
            if (there := visits.cover(due.device, due.arrival)).any():
                yield due.take(np.flatnonzero(there))

    def _rounds(self, rounds: range) -> Iterator[Tasks]:
        devices = len(self.scenario.layout.home)
        step = max(BLOCK // devices, 1)
        for first in range(rounds.start, rounds.stop, step):
            numbers = np.arange(first, min(first + step, rounds.stop))
            device = np.tile(np.arange(devices), len(numbers))
            round_ = np.repeat(numbers, devices)
            yield self._tasks(device, np.zeros(len(device)), self._draws(device, round_), round_=round_)

    def _traced(self) -> Iterator[Tasks]:
        trace, owners = self.scenario.trace, timetable.Owners(self.scenario)
        assert trace is not None
        for first in range(0, len(trace.time), BLOCK):
            rows = slice(first, first + BLOCK)
            uniforms = self.randomness.span(first, len(trace.time[rows]))
            device = owners(trace.time[rows], uniforms) if trace.device is None else trace.device[rows]
            yield self._tasks(device, trace.time[rows], uniforms, rows=rows)

    def _next_draws(self, devices: Ints, starts: Ints, count: int) -> Uniforms:
        """Returns the uniform draws for `count` tasks of each device, from its task number in `starts` on.
        All of one device's tasks come before the next device's."""
        return self._draws(np.repeat(devices, count), (starts[:, None] + np.arange(count)).ravel())

    def think_times(self, devices: Ints, starts: Ints, count: int) -> Floats:
        """Returns the think times in seconds before `count` tasks of each device of a closed stream, from its
        task number in `starts` on. All of one device's times come before the next device's."""
        think = self.scenario.settings.arrivals.think_time
        assert think is not None
        return draw(think, self._next_draws(devices, starts, count), "think", len(devices) * count)

    def next_tasks(self, devices: Ints, starts: Ints, count: int, now: Floats | float = 0.0) -> Tasks:
        """Draws `count` tasks for each of these devices of a closed stream, from its task number in `starts`
        on.

        The tasks are drawn as if they arose at `now`, which is one time for all, or one for each device.
        """
        device = np.repeat(devices, count)
        arrival = np.repeat(np.broadcast_to(now, len(devices)).astype(np.float64), count)
        return self._tasks(device, arrival, self._next_draws(devices, starts, count))
