"""When tasks arise: in rounds, as a Poisson stream, from a trace, or after a device's think time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.model import Scenario
from mecnet.workload.mobility import Tracks
from mecnet.workload.population import Population, Traits, choose, draw
from mecnet.workload.randomness import Randomness, Uniforms
from mecnet.workload.tasks import BLOCK, Tasks


class Traffic:
    """The tasks of one replication."""

    def __init__(self, scenario: Scenario, replication: int, use: str = "run") -> None:
        self.scenario, self.replication = scenario, replication
        self.randomness = Randomness(scenario.settings.seed, replication, use)
        self.phases = list(scenario.phases())
        self.tracks = Tracks(scenario, self.randomness) if scenario.settings.mobility else None
        self._starts = np.array([phase.start for phase in self.phases])
        self._population = Population(scenario)
        self._shifting = any(change.what == "popularity" for change in scenario.changes)

    @cached_property
    def _kept(self) -> Traits:
        """In a stream, each device keeps these for the replication."""
        count = len(self.scenario.layout.home)
        return self._population.traits(np.arange(count), self.randomness.span(0, count))

    @property
    def depends_on_time(self) -> bool:
        """Whether a task can be drawn only once it is known when it arises."""
        return self.tracks is not None or self._shifting

    def stations(self, device: Ints, time: Floats) -> Ints:
        return (
            self.tracks.locate(device, time)[0]
            if self.tracks is not None
            else self.scenario.layout.home[device]
        )

    def _programs(self, arrival: Floats, uniforms: Uniforms) -> Ints:
        u = uniforms("program")
        if not self._shifting:
            return choose(self.phases[0].weights, u)
        program = np.empty(len(u), np.int64)
        phase = np.searchsorted(self._starts, arrival, side="right") - 1
        for number in np.unique(phase):
            program[phase == number] = choose(self.phases[number].weights, u[phase == number])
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
        traits = self._kept.take(device) if round_ is None else self._population.traits(device, uniforms)
        station = self.scenario.layout.home[device]
        if self.tracks is not None:
            station, distance = self.tracks.locate(device, arrival)
            traits = replace(traits, distance=distance)
        if trace is not None and trace.program is not None and rows is not None:
            program = trace.program[rows].astype(np.int64)
        else:
            program = self._programs(arrival, uniforms)
        return Tasks(
            round=np.zeros(len(device), np.int64) if round_ is None else round_,
            station=station,
            device=device,
            program=program,
            arrival=arrival,
            tie=uniforms("tie"),
            device_cpu=traits.cpu,
            **self._population.tasks(program, traits, uniforms, rows),
        )

    def blocks(self, rounds: range | None = None) -> Iterator[Tasks]:
        """Every process but a closed one knows its tasks in advance. A block holds whole rounds."""
        if self.scenario.process == "rounds":
            return self._rounds(range(self.scenario.rounds) if rounds is None else rounds)
        return self._traced() if self.scenario.trace else self._poisson()

    def _rounds(self, rounds: range) -> Iterator[Tasks]:
        devices = len(self.scenario.layout.home)
        step = max(BLOCK // devices, 1)
        for first in range(rounds.start, rounds.stop, step):
            numbers = np.arange(first, min(first + step, rounds.stop))
            device = np.tile(np.arange(devices), len(numbers))
            uniforms = self.randomness.span(first * devices, len(device))
            yield self._tasks(device, np.zeros(len(device)), uniforms, round_=np.repeat(numbers, devices))

    def _traced(self) -> Iterator[Tasks]:
        trace = self.scenario.trace
        assert trace is not None
        for first in range(0, len(trace.time), BLOCK):
            rows = slice(first, first + BLOCK)
            uniforms = self.randomness.span(first, len(trace.time[rows]))
            if trace.device is None:
                device = (uniforms("device") * len(self.scenario.layout.home)).astype(np.int64)
            else:
                device = trace.device[rows]
            yield self._tasks(device, trace.time[rows], uniforms, rows=rows)

    def _poisson(self) -> Iterator[Tasks]:
        """One stream at the summed rate, each task given to a device at random."""
        drawn = 0
        for phase, end in zip(self.phases, [*self._starts[1:], self.scenario.duration], strict=True):
            rate, now = phase.rate * len(phase.devices), phase.start
            while rate and now < end:
                due = rate * (end - now)
                count = int(min(BLOCK, due + 4 * due**0.5 + 4))
                gaps = np.log(self.randomness.uniforms("gap", drawn, count))
                arrival = now - np.cumsum(gaps) / rate
                kept = int(np.searchsorted(arrival, end))
                if kept:
                    uniforms = self.randomness.span(drawn, kept)
                    device = phase.devices[(uniforms("device") * len(phase.devices)).astype(np.int64)]
                    yield self._tasks(device, arrival[:kept], uniforms)
                # The gap that overshoots is spent: it is known to be long, so it cannot start the next phase.
                drawn, now = drawn + min(kept + 1, count), arrival[-1]

    def think_times(self, devices: Ints, starts: Ints, count: int) -> Floats:
        """In a closed stream, the pauses before each device's next `count` tasks, device by device."""
        think = self.scenario.settings.arrivals.think_time
        assert think is not None
        return draw(think, self.randomness.lanes(devices, starts, count), "think", len(devices) * count)

    def next_tasks(self, devices: Ints, starts: Ints, count: int, now: float = 0.0) -> Tasks:
        """In a closed stream, each device's tasks from number `starts` on, whenever it reaches them."""
        device = np.repeat(devices, count)
        return self._tasks(device, np.full(len(device), now), self.randomness.lanes(devices, starts, count))
