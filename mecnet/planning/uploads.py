"""Samples of each program's tasks, for the formulas of rounds and shared bands. They come from the same model
as the run's tasks.

They are drawn when first asked for, and are the same for every seed. The points are Halton's, since importing
Sobol's would take longer than the whole formula does in a run with a given prior.
"""

from functools import lru_cache, partial

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.theory.slots import SlotTimes
from mecnet.game.transient.samples import TaskSample, Uploads
from mecnet.model.model import Model
from mecnet.planning.demand import Survey
from mecnet.scenario.model import Scenario
from mecnet.workload.crowds import Crowd
from mecnet.workload.randomness import Uniforms
from mecnet.workload.valuations import Sampler

_BASES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53)


@lru_cache(maxsize=32)
def _halton(base: int, count: int) -> Floats:
    """Returns `count` points of a scrambled Halton sequence in (0, 1). Point n has the digits of n in this
    `base`, permuted and mirrored about the radix point. All are shifted up by half a unit of the last
    digit."""
    points, step = np.zeros(1), 1.0
    # Permuting the digits keeps the early points of two large bases from rising in step.
    digits = np.arange(base) * round(base * 0.382) % base
    while len(points) < count:
        step /= base
        points = (step * digits[: -(-count // len(points)), None] + points).ravel()
    return points[:count] + step / 2


def even_points(count: int) -> Uniforms:
    """Returns a function that gives `count` Halton points for each named random quantity, such as a task's
    workload. The names that are asked for first get the smallest bases, whose points are spread most
    evenly."""
    purposes: dict[str, int] = {}
    return lambda purpose: _halton(_BASES[purposes.setdefault(purpose, len(purposes))], count)


class _Samples:
    """Draws each program's sample of tasks. Stations are solved one after another, so it keeps only the
    latest station's samples."""

    def __init__(self, scenario: Scenario, survey: Survey) -> None:
        self._survey, self._sampler, self._forwards = survey, Sampler(scenario), Model(scenario).forwards
        self._latest: dict[int, tuple[Crowd, int, TaskSample]] = {}

    def __call__(self, crowd: Crowd, count: int, program: int) -> TaskSample:
        if program not in self._latest or self._latest[program][:2] != (crowd, count):
            self._latest[program] = crowd, count, self._draw(crowd, count, program)
        return self._latest[program][2]

    def _draw(self, crowd: Crowd, count: int, program: int) -> TaskSample:
        if not (cases := self._survey.cases(crowd, program)):
            return TaskSample(*np.zeros((4, 1)))
        tasks = self._sampler.tasks(*cases, even_points(count), count)
        bits = tasks["input"] + tasks["output"] if self._forwards else None
        return TaskSample(
            tasks["theta"],
            tasks["upload_time"],
            tasks["workload"],
            tasks["download_time"],
            bits,
            tasks["band_time"],
        )


class Uploader:
    """Makes each station's `Uploads`, which samples its devices' tasks and their upload times. A station's
    samples do not depend on any other station."""

    def __init__(self, scenario: Scenario, survey: Survey) -> None:
        self._scenario, self._samples = scenario, _Samples(scenario, survey)
        model = Model(scenario)
        self._radio, self._shared = model.uplink is not None, model.uplink_sharing is not None
        link = model.slots.link if model.slots else None
        self._slots = SlotTimes(link.scatter, link.pattern.slot / link.pattern.uplink_share) if link else None
        self._made: dict[tuple[str, int], Uploads] = {}

    def __call__(self, crowd: Crowd) -> Uploads | None:
        """Returns the sampler of tasks and upload times for one station's devices (`crowd`), or None for a
        station that gets no tasks."""
        if not len(crowd.sightings):
            return None
        if (kind := (crowd.key, round(crowd.devices).bit_length())) not in self._made:
            self._made[kind] = self._make(crowd, kind[1])
        return self._made[kind]

    def _make(self, crowd: Crowd, scale: int) -> Uploads:
        """Returns the sampler of tasks and upload times for one station's devices (`crowd`), with samples
        sized for fewer than 2**scale devices. A network's small stations get smaller samples."""
        scenario, lone = self._scenario, len(self._scenario.layout.names) == 1
        # With `[radio]`, as few as 1% of the tasks may offload, so the sample is larger. With many programs,
        # each gets a smaller sample.
        finest = (17 if self._radio else 15) if lone else min(max(scale + 5, 11), 17)
        shared = 19 - len(scenario.known.names).bit_length()
        count = 1 << min(max(finest, min(scale + 5, 20)), max(shared, scale + 2, 11), 20)
        cells = 64 if lone else min(max(1 << scale >> 3, 16), 64)
        sample = partial(self._samples, crowd, count)
        return Uploads(sample, scenario.channels, cells, 128 * cells, shared=self._shared, slots=self._slots)
