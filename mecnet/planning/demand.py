"""What a station knows of its tasks when it plans: their mix, their workloads and their priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.game import priors
from mecnet.game.devices.memory import Memory
from mecnet.game.numeric import rows_by
from mecnet.game.priors import Empirical, Prior
from mecnet.model.model import Model
from mecnet.progress import tracked
from mecnet.scenario import distributions as dist
from mecnet.scenario.model import Scenario
from mecnet.workload.crowds import Crowd, Sightings
from mecnet.workload.population import task_sources
from mecnet.workload.valuations import FINEST, CrowdSample, Sampler, Valuations

_POINTS = 1 << 16
_Sample = tuple[Prior, float]
"""A program's prior and its tasks' mean local time."""
_IDLE: _Sample = (priors.UniformPrior(0.0, 0.0), 0.0)
# The points of a sweep mostly share their radio, and so their priors.
_sampled, _sources = Memory(256), Memory(16)
# There can be very many priors of up to 2**_LEAN points. To save memory, they draw their sample again when
# the workloads in a range of θ are needed.
_LEAN = 16


@dataclass(frozen=True, eq=False)
class KnownDemand:
    """A station's demand, by program. `known` is the rate of tasks in the part of a trace that is known at
    planning time (`arrivals.history`), divided by the whole trace's rate. It is 1 without a trace."""

    popularity: Floats
    workloads: tuple[dist.Distribution, ...]
    priors: tuple[Prior, ...]
    local_time: Floats
    known: float


def _as_prior(theta: dist.Distribution) -> Prior:
    match theta:
        case dist.Constant(mean):
            return priors.UniformPrior(mean, mean)
        case dist.Uniform(low, high):
            return priors.UniformPrior(low, high)
        case dist.Normal(centre, std):
            return priors.NormalPrior(centre, std)
        case dist.Exponential(mean):
            return priors.ExponentialPrior(mean)
        case dist.LogNormal(mean, std):
            return priors.LogNormalPrior(mean, std)
        case dist.Samples(values):
            return priors.from_samples(values)
        case dist.WeightedChoice() | dist.Product():
            return priors.from_samples(dist.midpoints(theta, 1 << FINEST))


def _drawn_again(sampler: Sampler, seen: Sightings, power: int, program: int, rows: Ints | None) -> Empirical:
    drawn = CrowdSample(sampler, seen, power)(program, rows)
    return priors.from_samples(drawn.theta, drawn.workload, continuous=drawn.continuous)


class _CrowdPriors:
    """Makes the priors of a station's programs from one sample of its devices and their radio links."""

    def __init__(self, sampler: Sampler, power: int, seen: Sightings) -> None:
        self._sample = CrowdSample(sampler, seen, power)
        self._again = partial(_drawn_again, sampler, seen, power) if power <= _LEAN else None
        self._links: Empirical | None = None
        self.made = Memory(16)

    def __call__(self, program: int, rows: Ints | None) -> _Sample:
        sample = self._sample
        if line := sample.linear(program):
            # All such programs rank the tasks alike, so one sorted table of the links serves them all.
            if not self._links:
                self._links = priors.from_samples(-sample.bit_times(), continuous=sample.continuous(program))
            return self._links.rescaled(line.best, line.slope), line.local_time
        drawn, again = sample(program, rows), self._again and partial(self._again, program, rows)
        prior = priors.from_samples(drawn.theta, drawn.workload, continuous=drawn.continuous, again=again)
        return prior, drawn.local_time


class Survey:
    """Works out the demand of a crowd, which is the devices of one station. It does not depend on any other
    station."""

    def __init__(self, scenario: Scenario) -> None:
        model, catalogue, trace = Model(scenario), scenario.known, scenario.trace
        self._scenario, self._sampler = scenario, Sampler(scenario)
        self._latest: dict[Crowd, Sequence[tuple[Sightings, Ints | None]]] = {}
        self._history = min(scenario.history, scenario.duration)
        sizes = (catalogue.workloads, catalogue.inputs, catalogue.outputs)
        self._kinds = len(set(zip(*sizes, strict=True)))
        timed = trace is not None and trace.upload_time is not None
        plain = not (timed or model.downlink or model.energy_weight)
        self._theta = scenario.theta if plain else None
        if self._theta:
            self._given, self._thetas = _as_prior(self._theta), dist.midpoints(self._theta, _POINTS)
            self._sums = np.append(0.0, self._thetas.cumsum())
            cpu = scenario.device_cpu
            self._usual_pace = float(self._paces(dist.midpoints(cpu, _POINTS)).mean()) if cpu else np.nan

    def _paces(self, cpu: Floats) -> Floats:
        """Returns the mean time per cycle of computing locally, for each device CPU speed fˡ in `cpu`, when
        the scenario gives θ directly in `devices.theta`. Offloading cannot save more than the local time, so
        a task's local time per cycle is taken as max(θ, 1/fˡ)."""
        assert self._theta
        below = np.searchsorted(self._thetas, 1 / cpu)
        paces: Floats = self._theta.mean + (below / cpu - self._sums[below]) / len(self._thetas)
        return paces

    def _pace(self, seen: Sightings) -> float:
        listed, cycles = self._scenario.layout.listed, self._cycles(seen.rows)
        if listed is None or listed.cpu is None:
            return self._usual_pace
        paces = np.nan_to_num(self._paces(listed.cpu[seen.device]), nan=self._usual_pace)
        return float(np.average(paces, weights=seen.weight if cycles is None else cycles))

    def _cycles(self, rows: Ints | None) -> Floats | None:
        trace = self._scenario.trace
        return None if trace is None or trace.workload is None or rows is None else trace.workload[rows]

    def _power(self, crowd: Crowd) -> int:
        """Returns log₂ of the number of tasks to sample for each prior of a `crowd`, the devices of one
        station.

        If one set of priors can serve every station, they get up to about 4 million samples over all
        programs. A crowd that needs priors of its own gets about 512 samples for each device, within limits.
        """
        shared = min(max(22 - (self._kinds - 1).bit_length(), 16), FINEST) if self._kinds <= 2048 else 14
        if self._scenario.default_station or not crowd.key:
            return shared
        return min(max(9 + round(crowd.devices).bit_length(), 15), shared)

    def _workload(self, program: int, rows: Ints | None, made: dict[int, dist.Samples]) -> dist.Distribution:
        """Returns the distribution of a program's cycles. It comes from the program's `rows` of the trace if
        the trace gives task sizes, and otherwise from the catalogue.

        `made` caches the samples by the identity of `rows`, since all programs without tasks of their own
        pass the same array.
        """
        catalogue, trace = self._scenario.known, self._scenario.trace
        if trace is not None and rows is not None and len(rows):
            density = catalogue.densities[program] if trace.workload is None else None
            if (column := trace.input if density else trace.workload) is not None:
                samples = made[id(rows)] = made.get(id(rows)) or dist.Samples(column[rows])
                return dist.product(density, samples) if density else samples
        return catalogue.workloads[program]

    @cached_property
    def _source(self) -> object:
        """A cache key for everything that θ depends on other than a program's sizes. It is quicker to hash
        than those settings are."""
        listed = tuple(getattr(self._scenario.layout.listed, name, None) is None for name in ("cpu", "power"))
        return _sources((task_sources(self._scenario), listed), object)

    def _prior(
        self,
        crowd: Crowd,
        among: Callable[[Sightings], _CrowdPriors],
        pace: Callable[[Sightings], float],
        program: int,
        part: tuple[Sightings, Ints | None],
        workload: dist.Distribution,
    ) -> _Sample:
        (seen, rows), known = part, self._scenario.known
        if not workload.mean:
            return _IDLE
        # A task of no work has θ = 0 whatever the prior, so with such tasks θ depends on the workload.
        if self._theta and not dist.can_be_zero(workload):
            return self._given, pace(seen if len(seen) else crowd.sightings) * workload.mean
        if not len(seen) or (rows is not None and not len(rows)):
            return _IDLE

        def sample() -> _Sample:
            return among(seen)(program, rows if seen.rows is None else None)

        sizes = workload, known.inputs[program], known.outputs[program], known.densities[program]
        if self._scenario.trace:
            # Programs that the station has not seen share their rows, and so with equal sizes their prior.
            return among(seen).made((id(rows), id(workload), sizes[1:]), sample)
        return _sampled((self._source, sizes, crowd.key, self._power(crowd)), sample)

    def _traced(self, seen: Sightings) -> tuple[Floats, list[tuple[Sightings, Ints]], float]:
        """Estimates a station's demand from the trace's history, the part known when it plans. Returns the
        programs' popularities, each program's devices with their positions (`Sightings`) and its rows of the
        trace, and the history's rate of tasks divided by the whole trace's.

        A program with no task in the history gets a popularity of 0. In case it is requested later, its tasks
        are assumed to resemble the history's tasks as a whole.
        """
        catalogue, trace = self._scenario.known, self._scenario.trace
        assert trace is not None
        count, rows = len(catalogue.names), np.arange(len(trace.time)) if seen.rows is None else seen.rows
        early = trace.time[rows] < self._history
        groups = [rows[:0]] * count if trace.program is None else rows_by(trace.program[rows], count)

        def part(group: Ints) -> tuple[Sightings, Ints]:
            return seen if seen.rows is None else seen.take(group), rows[group]

        usual = part(np.flatnonzero(early) if early.any() else np.arange(len(rows)))
        popularity = catalogue.popularity
        if trace.program is not None:
            met = trace.program[rows[early]] if early.any() else trace.program[trace.time < self._history]
            popularity = np.bincount(met, minlength=count) / len(met)
        parts = [part(known) if len(known := group[early[group]]) else usual for group in groups]
        return popularity, parts, float(early.mean()) * self._scenario.duration / self._history

    def _parts(self, crowd: Crowd) -> tuple[Floats, Sequence[tuple[Sightings, Ints | None]], float]:
        catalogue, seen = self._scenario.known, crowd.sightings
        if not crowd.key:
            seen = replace(seen, device=seen.device[:1], weight=None)
        if self._scenario.trace:
            return self._traced(seen)
        return catalogue.popularity, [(seen, None)] * len(catalogue.names), 1.0

    @property
    def given(self) -> bool:
        """Whether θ is drawn from `devices.theta` alone, whatever a task's sizes."""
        return self._theta is not None

    def cases(self, crowd: Crowd, program: int) -> tuple[Sightings, int, Ints | None] | None:
        """Returns the arguments with which a `Sampler` draws a program's tasks on one station's devices
        (`crowd`), or None if they have none."""
        if not len(crowd.sightings):
            return None
        if crowd not in self._latest:
            self._latest = {crowd: self._parts(crowd)[1]}
        seen, rows = self._latest[crowd][program]
        if not len(seen) or (rows is not None and not len(rows)):
            return None
        return seen, program, rows if seen.rows is None else None

    def tasks(self, crowd: Crowd, program: int, power: int) -> Valuations | None:
        """Draws about 2**power equally likely tasks of a program on one station's devices (`crowd`). Returns
        None if they have none."""
        cases = self.cases(crowd, program)
        return CrowdSample(self._sampler, cases[0], power)(*cases[1:]) if cases else None

    def __call__(self, crowd: Crowd) -> KnownDemand:
        """Returns the popularities, workloads and priors of the tasks of one station's devices (`crowd`).
        Each row of a trace keeps its own device, program, sizes and place."""
        popularity, parts, known = self._parts(crowd)
        made: dict[int, dist.Samples] = {}
        workloads = tuple(self._workload(program, rows, made) for program, (_, rows) in enumerate(parts))
        among = lru_cache(2)(partial(_CrowdPriors, self._sampler, self._power(crowd)))
        programs = tracked(range(len(parts)), "Sampling each program's tasks")
        pace = lru_cache(64)(self._pace)
        sampled = [self._prior(crowd, among, pace, j, parts[j], workloads[j]) for j in programs]
        priors, local_times = zip(*sampled, strict=True)
        return KnownDemand(popularity, workloads, priors, np.array(local_times), known)
