"""Samples of θ for each station and program, from which the game's priors are made.

They come from the same population model as the run's tasks, through the points of a lattice. The points are
the same for every seed and station, so a plan depends on neither the seed nor the order of the stations.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.distributions import Constant, Discrete, Distribution, Uniform
from mecnet.scenario.model import Scenario
from mecnet.workload.crowds import Sightings
from mecnet.workload.population import LinkDraws, Population, Traits, choose, offsets
from mecnet.workload.randomness import Uniforms
from mecnet.workload.tasks import BLOCK

FINEST = 20
"""A sampled prior has at most 2**20 points."""

# The generating vector of a lattice whose points are evenly spread at every size from 2**13 to 2**20. It was
# built one component at a time, for the least worst-case error (Cools, Kuo and Nuyens, 2006). Sobol's points
# give priors that are no more precise, and importing SciPy's takes longer than most plans do.
_LATTICE = (1, 186305, 202483, 220301, 147339, 522693, 180501, 186003, 51707, 472045)
# The lattice's dimension for each purpose of a draw. The first dimensions are the most evenly spread, so they
# go to the quantities that affect θ most. Purposes that share a dimension never occur together.
_DIMENSIONS = {"distance": 0, "fading": 1, "shadowing": 2, "cpu": 3, "input": 4, "workload": 5, "row": 6}
_DIMENSIONS |= {"device": 0, "theta": 1, "rate": 1, "density": 5, "power": 7, "output": 8, "downlink": 9}
_DIMENSIONS |= {"offset": 1, "time": 2}
# The columns of sampled tasks that `Valuations` is made from.
_KEPT = ("theta", "workload", "input", "output", "upload_time", "band_time", "download_time", "local_time")
# Stands for any continuous distribution in the list that `_drawn` returns.
_SMOOTH = Uniform(0.0, 1.0)


def _points(power: int, start: int, count: int, purpose: str) -> Floats:
    """Returns quasi-random uniform draws for one `purpose`: its coordinate of `count` points, from number
    `start` on, of a rank-1 lattice with 2**power points.

    Each purpose is one dimension of the lattice. The dimensions are shifted by different amounts, so that no
    point is extreme in all of them.
    """
    dimension, size = _DIMENSIONS[purpose], 1 << power
    step, shift = _LATTICE[dimension], int(size * (dimension * 2**0.5 % 1))
    points: Floats = ((np.arange(start, start + count) * step + shift & size - 1) + 0.5) / size
    return points


@dataclass(frozen=True, eq=False)
class Valuations:
    """A sample of equally likely tasks of one program at one station. `continuous` is true if they are points
    from a continuous distribution, and false if the distribution is itself discrete."""

    theta: Floats
    workload: Floats
    bits: Floats
    """Each task's input and output bits together."""
    upload_time: Floats
    """Each task's seconds to upload on an idle uplink. It is infinite out of coverage."""
    band_time: Floats
    """The part of `upload_time` that a shared band stretches."""
    download_time: Floats
    local_time: float
    continuous: bool


def _drawn(scenario: Scenario, program: int) -> list[Distribution | None]:
    """Lists the distributions that θ and the workload depend on. None stands for what a file fixes."""
    settings, catalogue, trace = scenario.settings, scenario.catalogue, scenario.trace
    radio, density = settings.radio, catalogue.densities[program]

    def traced(column: str) -> bool:
        return getattr(trace, column, None) is not None

    drawn = [None if traced("workload") else density or catalogue.workloads[program]]
    drawn.append(None if scenario.lists_every("cpu") else settings.devices.cpu)
    drawn.append(None if traced("input") else catalogue.inputs[program])
    if radio and not scenario.lists_every("power"):
        drawn.append(radio.power)
    drawn += [catalogue.outputs[program], settings.downlink.rate if settings.downlink else None]
    if traced("upload_time"):
        return drawn
    if radio and radio.trace:
        return [*drawn, offsets(settings), None if trace or scenario.process == "rounds" else _SMOOTH]
    if not radio or radio.rate:
        return [*drawn, radio.rate if radio else settings.devices.theta]
    if radio.fading != "none" or radio.shadowing or (settings.mobility and not scenario.layout.moves):
        return [*drawn, _SMOOTH]
    return drawn if scenario.layout.listed else [*drawn, radio.distance or _SMOOTH]


class _Senders(NamedTuple):
    """The devices and links of some sample tasks, and the uniform draws that will give the tasks' sizes."""

    seen: Sightings
    traits: Traits
    links: LinkDraws
    uniforms: Uniforms


class Linear(NamedTuple):
    """θ for a program whose tasks differ only in their uplink's rate: θ = `best` - `slope` × the seconds to
    upload a bit."""

    best: float
    slope: float
    local_time: float


class Sampler:
    """Draws sample tasks from a station's `Sightings`: the devices, distances and trace rows that its tasks
    come from."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.population = scenario, Population(scenario)
        self.lines: dict[tuple[int, bytes], Linear] = {}
        """The linear functions for θ that were found so far, by program and by the devices' CPU speed and
        transmit power. Many stations share the same function."""

    def pick(self, seen: Sightings, uniforms: Uniforms, count: int) -> Sightings:
        """Draws, for each of `count` tasks, the entry of `seen` that it comes from: a device, with its
        distance and its row of the trace if those are known."""
        if len(seen) == 1:
            return seen.take(np.zeros(count, np.int64))
        u = uniforms("row" if seen.rows is not None and seen.distance is None else "device")
        return seen.take((u * len(seen)).astype(np.int64) if seen.weight is None else choose(seen.weight, u))

    def traits(self, seen: Sightings, uniforms: Uniforms) -> Traits:
        """Draws the lasting properties, such as CPU speed and transmit power, of the sampled devices `seen`,
        and keeps the distances that `seen` already gives."""
        traits = self.population.traits(seen.device, uniforms)
        return traits if seen.distance is None else replace(traits, distance=seen.distance)

    def tasks(
        self, seen: Sightings, program: int, rows: Ints | None, uniforms: Uniforms, count: int
    ) -> dict[str, Floats]:
        """Draws the columns of `count` tasks of a program, from the sampled devices `seen`. `rows` are the
        trace's rows to draw from, if `seen` names none."""
        seen = self.pick(seen, uniforms, count)
        rows = _rows(seen, rows, uniforms)
        return self.population.tasks(np.full(count, program), self.traits(seen, uniforms), uniforms, rows)


def _rows(seen: Sightings, rows: Ints | None, uniforms: Uniforms) -> Ints | None:
    """Returns each sample task's row of the trace: the one recorded with its device in `seen`, or else a
    random one of `rows`."""
    if seen.rows is not None or rows is None:
        return seen.rows
    return rows[(uniforms("row") * len(rows)).astype(np.int64)]


class CrowdSample:
    """A sample of 2**power devices of one station with their radio links, from which the θ of each of its
    programs is sampled."""

    def __init__(self, sampler: Sampler, seen: Sightings, power: int) -> None:
        self._sampler, self._seen, self._power = sampler, seen, power
        self._scenario, self._population = sampler.scenario, sampler.population

    def _senders(self, seen: Sightings, uniforms: Uniforms) -> _Senders:
        traits = self._sampler.traits(seen, uniforms)
        return _Senders(seen, traits, self._population.links(traits, uniforms, len(seen)), uniforms)

    @cached_property
    def _blocks(self) -> list[_Senders]:
        """The sampled devices and their links, in blocks small enough to stay in the processor's cache."""
        size, count = 1 << self._power, min(1 << self._power, BLOCK)
        points = (partial(_points, self._power, start, count) for start in range(0, size, count))
        return [self._senders(self._sampler.pick(self._seen, block, count), block) for block in points]

    def _tasks(self, senders: _Senders, program: int, rows: Ints | None) -> dict[str, Floats]:
        seen, traits, links, uniforms = senders
        return self._population.tasks(np.full(len(seen), program), traits, uniforms, rows, links=links)

    def _sampled(self, program: int, rows: Ints | None) -> dict[str, Floats]:
        drawn = (
            self._tasks(block, program, _rows(block.seen, rows, block.uniforms)) for block in self._blocks
        )
        if len(self._blocks) == 1:
            return next(drawn)
        tasks = np.empty((len(_KEPT), len(self._blocks), BLOCK))
        for number, block in enumerate(drawn):
            for column, name in zip(tasks, _KEPT, strict=True):
                column[number] = block[name]
        return dict(zip(_KEPT, tasks.reshape(len(_KEPT), -1), strict=True))

    def _listable(self, drawn: list[Distribution | None], each: int) -> bool:
        """Whether every possible task can be enumerated instead of sampled.

        That needs all the distributions in `drawn` to be constant, the devices and positions that tasks come
        from to be equally likely, and their number times `each`, the cases for each one, to be at most
        2**`FINEST`, about a million.
        """
        fixed = all(isinstance(distribution, Constant | None) for distribution in drawn)
        return fixed and self._seen.weight is None and len(self._seen) * each <= 1 << FINEST

    def continuous(self, program: int) -> bool:
        """Whether a program's θ has a continuous distribution, which its sample only approximates."""
        scenario = self._scenario
        moving = scenario.settings.mobility is not None and self._seen.distance is not None
        named = scenario.trace is not None and scenario.trace.device is not None
        drawn = _drawn(scenario, program)
        return (moving and not named) or not all(isinstance(one, Discrete | None) for one in drawn)

    def __call__(self, program: int, rows: Ints | None) -> Valuations:
        """Returns a sample of a program's tasks. If nothing about them is random, it lists each possible task
        once instead. `rows` are the trace's rows to draw from, or None."""
        seen, each = self._seen, 1 if rows is None else len(rows)
        if self._listable(_drawn(self._scenario, program), each):
            every = seen.take(np.repeat(np.arange(len(seen)), each))
            rows = every.rows if rows is None or every.rows is not None else np.tile(rows, len(seen))
            # The draws do not matter here: each quantity is a constant, or comes from a file.
            tasks = self._tasks(self._senders(every, lambda _: np.full(len(every), 0.5)), program, rows)
        else:
            tasks = self._sampled(program, rows)
        # A prior is finite, so tasks out of coverage get a θ below 0 and below that of any other task.
        theta, covered = tasks["theta"], np.isfinite(tasks["theta"])
        bits, local_time = tasks["input"] + tasks["output"], float(tasks["local_time"].mean())
        if not covered.all():
            pace = local_time / tasks["workload"].mean() if local_time else 1e-9
            theta = np.where(covered, theta, 2 * theta[covered].min(initial=-pace))
        times = tasks["upload_time"], tasks["band_time"], tasks["download_time"]
        return Valuations(theta, tasks["workload"], bits, *times, local_time, self.continuous(program))

    def bit_times(self) -> Floats:
        """Returns the seconds to upload one bit on each sampled uplink. It serves the programs whose θ is a
        linear function of that time alone."""
        rates: Floats = np.concatenate([np.asarray(block.links.uplink_rate) for block in self._blocks])
        return 1 / rates

    @cached_property
    def _two_links(self) -> _Senders | None:
        """Two artificial senders that are identical, except that uploading a bit takes one 0 s and the other
        1 s. `linear` computes θ for both, which gives the intercept and slope of θ against the time per bit.

        It is None if θ is no such line: when the sampled devices also differ in something else that θ depends
        on, or some uplink has no single positive rate.
        """
        blocks, weighs = self._blocks, self._scenario.settings.devices.energy_weight
        seen, traits, links, uniforms = blocks[0]
        if not all(block.links.uplink_rate is not None and block.links.uplink_rate.all() for block in blocks):
            return None
        alike = all(
            (getattr(block.traits, name) == getattr(traits, name)[0]).all()
            for block in blocks
            for name in (("cpu", "power") if weighs else ("cpu",))
        )
        if not alike or links.downlink_rate is not None:
            return None
        first = np.zeros(2, np.int64)
        extremes = LinkDraws(np.zeros(2), np.array([np.inf, 1.0]), None)
        return _Senders(seen.take(first), traits.take(first), extremes, uniforms)

    def linear(self, program: int) -> Linear | None:
        """Returns a program's θ as a linear function of the seconds to upload one bit, or None if θ depends
        on anything else."""
        scenario, known = self._scenario, self._scenario.known
        sizes = known.densities[program] or known.workloads[program], known.inputs[program]
        if scenario.trace or not all(isinstance(size, Constant) and size.mean for size in sizes):
            return None
        if self._listable(_drawn(scenario, program), 1) or not isinstance(known.outputs[program], Constant):
            return None
        if not self._two_links:
            return None
        lines, traits = self._sampler.lines, self._two_links.traits
        if (key := (program, traits.cpu.tobytes() + traits.power.tobytes())) not in lines:
            tasks = self._tasks(self._two_links, program, None)
            best, slow = tasks["theta"].tolist()
            lines[key] = Linear(best, best - slow, float(tasks["local_time"][0]))
        return lines[key]
