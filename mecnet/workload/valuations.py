"""Samples of θ for each station and program, from which the game's priors are made.

They come from the same population model as the run's tasks, through scrambled Sobol points. The points are
the same for every seed and station, so a plan depends on neither the seed nor the order of the stations.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.distributions import Constant, Discrete, Distribution, Uniform
from mecnet.scenario.model import Scenario
from mecnet.workload.crowds import Sightings
from mecnet.workload.population import Population, choose, offsets
from mecnet.workload.randomness import Uniforms
from mecnet.workload.tasks import BLOCK

FINEST = 20
"""A sampled prior has at most 2**20 points."""

# The first dimensions of a Sobol sequence are its best, and go to what matters most. Purposes that share
# one never occur together.
_DIMENSIONS = {"distance": 0, "fading": 1, "shadowing": 2, "cpu": 3, "input": 4, "workload": 5, "row": 6}
_DIMENSIONS |= {"device": 0, "theta": 1, "rate": 1, "density": 5, "power": 7, "output": 8, "downlink": 9}
_DIMENSIONS |= {"offset": 1, "time": 2}
_USUAL = 7
_KEPT = ("theta", "workload", "input", "output", "upload_time", "download_time", "local_time")
_SMOOTH = Uniform(0.0, 1.0)


@lru_cache(maxsize=4)
def _sobol(power: int, dimensions: int) -> Floats:
    """2**power scrambled points, a row for each dimension. Half a step is added, so that none is 0."""
    from scipy.stats import qmc

    points: Floats = qmc.Sobol(dimensions, bits=30, rng=np.random.default_rng(0)).random_base2(power).T
    points += 2.0**-31
    return points


def _points(power: int, rows: slice, purpose: str) -> Floats:
    """Returns a purpose's Sobol points. Rarer purposes take a sequence with more dimensions."""
    dimension = _DIMENSIONS[purpose]
    dimensions = _USUAL if dimension < _USUAL else max(_DIMENSIONS.values()) + 1
    return _sobol(power, dimensions)[dimension, rows].copy()


@dataclass(frozen=True, eq=False)
class Valuations:
    """Equally likely tasks, and whether they are points of a density rather than the distribution itself."""

    theta: Floats
    workload: Floats
    bits: Floats
    """Input and output together."""
    upload_time: Floats
    """Infinite out of coverage."""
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


class Sampler:
    """Draws valuations of a program's tasks among a station's sightings."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._population = scenario, Population(scenario)

    def tasks(
        self, seen: Sightings, program: int, rows: Ints | None, uniforms: Uniforms, count: int
    ) -> dict[str, Floats]:
        """The columns of `count` tasks. `rows` are a trace's, if any goes with any sighting."""
        picked = np.zeros(count, np.int64)
        if len(seen) > 1:
            u = uniforms("row" if seen.rows is not None and seen.distance is None else "device")
            picked = (u * len(seen)).astype(np.int64) if seen.weight is None else choose(seen.weight, u)
        rows = None if rows is None else rows[(uniforms("row") * len(rows)).astype(np.int64)]
        return self._each(seen.take(picked), program, rows, uniforms)

    def _each(
        self, seen: Sightings, program: int, rows: Ints | None, uniforms: Uniforms
    ) -> dict[str, Floats]:
        traits = self._population.traits(seen.device, uniforms)
        traits = traits if seen.distance is None else replace(traits, distance=seen.distance)
        rows = rows if seen.rows is None else seen.rows
        return self._population.tasks(np.full(len(seen), program), traits, uniforms, rows)

    def _sampled(self, seen: Sightings, program: int, rows: Ints | None, power: int) -> dict[str, Floats]:
        """Draws 2**power tasks, in blocks small enough to stay in the processor's cache."""
        tasks, count = {name: np.empty(1 << power) for name in _KEPT}, min(1 << power, BLOCK)
        for start in range(0, 1 << power, count):
            block = slice(start, start + count)
            drawn = self.tasks(seen, program, rows, partial(_points, power, block), count)
            for name, column in tasks.items():
                column[block] = drawn[name]
        return tasks

    def __call__(self, seen: Sightings, program: int, rows: Ints | None, power: int) -> Valuations:
        """Draws 2**power valuations. If nothing is left to chance, it lists each case once instead."""
        scenario, drawn = self._scenario, _drawn(self._scenario, program)
        each = 1 if rows is None else len(rows)
        fixed = all(isinstance(distribution, Constant | None) for distribution in drawn)
        if fixed and seen.weight is None and (cases := len(seen) * each) <= 1 << FINEST:
            every = seen.take(np.repeat(np.arange(len(seen)), each))
            rows = None if rows is None else np.tile(rows, len(seen))
            # What is still drawn gives way to a file.
            tasks = self._each(every, program, rows, lambda _: np.full(cases, 0.5))
        else:
            tasks = self._sampled(seen, program, rows, power)
        moving = scenario.settings.mobility is not None and seen.distance is not None
        named = scenario.trace is not None and scenario.trace.device is not None
        smooth = (moving and not named) or not all(isinstance(one, Discrete | None) for one in drawn)
        # A prior is finite, so tasks out of coverage get a θ below 0 and below that of any other task.
        theta, covered = tasks["theta"], np.isfinite(tasks["theta"])
        bits, local_time = tasks["input"] + tasks["output"], float(tasks["local_time"].mean())
        if not covered.all():
            pace = local_time / tasks["workload"].mean() if local_time else 1e-9
            theta = np.where(covered, theta, 2 * theta[covered].min(initial=-pace))
        return Valuations(
            theta, tasks["workload"], bits, tasks["upload_time"], tasks["download_time"], local_time, smooth
        )
