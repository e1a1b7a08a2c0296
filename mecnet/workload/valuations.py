"""Samples of θ for each station and program, from which the game's priors are made.

They come from the same population model as the run's tasks, through scrambled Sobol points. The points are
the same for every seed and station, so a plan depends on neither the seed nor the order of the stations.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.distributions import Constant, Samples
from mecnet.scenario.model import Scenario
from mecnet.workload.mobility import Tracks
from mecnet.workload.population import Population, Traits
from mecnet.workload.randomness import Randomness

# The first dimensions of a Sobol sequence are its best, and go to what matters most.
_DIMENSIONS = {"distance": 0, "fading": 1, "shadowing": 2, "cpu": 3, "input": 4, "workload": 5, "row": 6}
_DIMENSIONS |= {"device": 0, "theta": 1}
_SIGHTINGS = 1 << 18


@lru_cache(maxsize=1)
def _sobol(power: int) -> Floats:
    from scipy.stats import qmc

    points = qmc.Sobol(max(_DIMENSIONS.values()) + 1, rng=np.random.default_rng(0)).random_base2(power)
    centred: Floats = np.ascontiguousarray(points.T) + 2.0**-31
    return centred


@dataclass(frozen=True, eq=False)
class Crowd:
    """Equally likely sightings of a station's devices, of which `devices` are there on average.

    `share` is its part of the network's tasks, and `rows` its own part of a trace that names devices.
    Crowds with the same `key` give the same samples.
    """

    devices: float
    share: float
    device: Ints
    distance: Floats | None
    rows: Ints | None
    key: str


@dataclass(frozen=True, eq=False)
class Valuations:
    theta: Floats
    workload: Floats
    local_time: float


def _sightings(scenario: Scenario) -> tuple[Ints, Ints, Floats | None, Ints | None, Floats]:
    """Equally likely tasks' devices, stations, distances and rows of the trace, and each station's mean
    number of devices."""
    layout, trace = scenario.layout, scenario.trace
    present, traced = layout.present(None), trace.device if trace else None
    if not scenario.settings.mobility:
        device, rows = (present, None) if traced is None else (traced, np.arange(len(traced)))
        distance = None if layout.distance is None else layout.distance[device]
        return device, layout.home[device], distance, rows, layout.counts.astype(float)
    # Random waypoints differ between replications, so few devices on a short walk are followed through many.
    track = Tracks(scenario, Randomness(0, 0, "prior"))
    walks = 1 if layout.moves else max(1, min(64, 4096 // len(present), _SIGHTINGS // len(track)))
    each = max(_SIGHTINGS // walks // len(present), 4)
    device = everyone = np.repeat(present, each)
    jitter = Randomness(0, 0, "prior").uniforms("time", 0, len(device))
    time = always = (np.tile(np.arange(each), len(present)) + jitter) * (scenario.duration / each)
    rows, devices, seen = None, np.zeros(len(layout.names)), []
    if trace is not None and traced is not None:
        rows = np.arange(0, len(traced), max(len(traced) * walks // _SIGHTINGS, 1))
        device, time, rows = traced[rows], trace.time[rows], np.tile(rows, walks)
    for walk in range(walks):
        track = Tracks(scenario, Randomness(0, walk, "prior")) if walk else track
        seen.append(track.locate(device, time))
        stations = seen[-1][0] if rows is None else track.locate(everyone, always)[0]
        devices += np.bincount(stations, minlength=len(devices))
    station, distances = (np.concatenate(column) for column in zip(*seen, strict=True))
    return np.tile(device, walks), station, distances, rows, devices / (each * walks)


def crowds(scenario: Scenario) -> list[Crowd]:
    """Each station's devices."""
    layout = scenario.layout
    device, station, distance, traced, devices = _sightings(scenario)
    distance = distance if scenario.settings.radio else None
    traced = traced if len(layout.names) > 1 else None
    own = layout.listed.cpu if layout.listed else None
    marks = [m for m in (None if own is None else own[device], distance, traced) if m is not None]
    order = np.lexsort([*marks, station])
    edges = np.searchsorted(station[order], np.arange(1, len(layout.names)))
    return [
        Crowd(
            devices=float(mean),
            share=len(rows) / len(station),
            device=device[rows],
            distance=None if distance is None else distance[rows],
            rows=None if traced is None else traced[rows],
            key=hashlib.sha256(b"".join(mark[rows].tobytes() for mark in marks)).hexdigest(),
        )
        for rows, mean in zip(np.split(order, edges), devices, strict=True)
    ]


def is_continuous(scenario: Scenario, program: int) -> bool:
    """Whether anything that θ follows from is drawn from a density."""
    settings, catalogue = scenario.settings, scenario.catalogue
    drawn = [settings.devices.cpu, catalogue.workloads[program]]
    if not scenario.trace or scenario.trace.upload_time is None:
        if not (radio := settings.radio):
            drawn = [settings.devices.theta]
        elif radio.fading != "none" or radio.shadowing or settings.mobility:
            return True
        elif scenario.layout.listed:
            drawn.append(catalogue.inputs[program])
        elif radio.distance is None:
            return True
        else:
            drawn += [catalogue.inputs[program], radio.distance]
    return any(not isinstance(distribution, Constant | Samples | None) for distribution in drawn)


class Sampler:
    """Draws 2**power valuations of a program's tasks among a crowd."""

    def __init__(self, scenario: Scenario, power: int) -> None:
        self._trace, self._power, self._population = scenario.trace, power, Population(scenario)

    def _uniforms(self, purpose: str) -> Floats:
        column: Floats = _sobol(self._power)[_DIMENSIONS[purpose]]
        return column

    def _pick(self, count: int, purpose: str) -> Ints:
        if count == 1:
            return np.zeros(1 << self._power, np.int64)
        return (self._uniforms(purpose) * count).astype(np.int64)

    def traits(self, crowd: Crowd) -> Traits:
        picked = self._pick(len(crowd.device), "device")
        traits = self._population.traits(crowd.device[picked], self._uniforms)
        return traits if crowd.distance is None else replace(traits, distance=crowd.distance[picked])

    def valuations(self, traits: Traits, program: int) -> Valuations:
        rows = None
        if trace := self._trace:
            own = (
                np.arange(len(trace.time))
                if trace.program is None
                else np.flatnonzero(trace.program == program)
            )
            rows = own[self._pick(len(own), "row")] if len(own) else np.zeros(len(traits), np.int64)
        drawn = self._population.tasks(np.full(len(traits), program), traits, self._uniforms, rows)
        return Valuations(drawn["theta"], drawn["workload"], float(drawn["local_time"].mean()))
