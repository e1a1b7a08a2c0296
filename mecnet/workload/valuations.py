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

    `share` is its part of the network's tasks. Crowds with the same `key` give the same samples.
    """

    devices: float
    share: float
    device: Ints
    distance: Floats | None
    key: str


@dataclass(frozen=True, eq=False)
class Valuations:
    theta: Floats
    workload: Floats
    local_time: float


def _sightings(scenario: Scenario) -> tuple[Ints, Ints, Floats | None, Floats]:
    """Equally likely tasks' devices, stations and distances, and each station's mean number of devices."""
    layout, trace = scenario.layout, scenario.trace
    present, randomness = layout.present(None), Randomness(0, 0, "prior")
    traced = trace.device if trace else None
    if not scenario.settings.mobility:
        device = present if traced is None else traced
        distance = None if layout.distance is None else layout.distance[device]
        return device, layout.home[device], distance, layout.counts.astype(float)
    # Random waypoints differ between replications, so few devices are followed through many.
    walks = 1 if layout.moves else max(1, min(64, 4096 // len(present)))
    each = max(_SIGHTINGS // walks // len(present), 4)
    device = np.repeat(present, each)
    time = (np.tile(np.arange(each), len(present)) + randomness.uniforms("time", 0, len(device))) / each
    time *= scenario.duration
    tracks = [Tracks(scenario, Randomness(0, walk, "prior")) for walk in range(walks)]
    seen = np.concatenate([track.locate(device, time)[0] for track in tracks])
    devices = np.bincount(seen, minlength=len(layout.names)) / (each * walks)
    if trace is not None and traced is not None:
        stride = max(len(traced) * walks // _SIGHTINGS, 1)
        device, time = traced[::stride], trace.time[::stride]
    stations, distances = zip(*(track.locate(device, time) for track in tracks), strict=True)
    return np.tile(device, walks), np.concatenate(stations), np.concatenate(distances), devices


def crowds(scenario: Scenario) -> list[Crowd]:
    """Each station's devices."""
    layout = scenario.layout
    device, station, distance, devices = _sightings(scenario)
    if not scenario.settings.radio:
        distance = None
    own = layout.listed.cpu if layout.listed else None
    marks = [m for m in (None if own is None else own[device], distance) if m is not None]
    order = np.lexsort([*marks, station])
    edges = np.searchsorted(station[order], np.arange(1, len(layout.names)))
    return [
        Crowd(
            devices=float(mean),
            share=len(rows) / len(station),
            device=device[rows],
            distance=None if distance is None else distance[rows],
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
        self._trace, self.power, self._population = scenario.trace, power, Population(scenario)

    def _uniforms(self, purpose: str) -> Floats:
        column: Floats = _sobol(self.power)[_DIMENSIONS[purpose]]
        return column

    def _pick(self, count: int, purpose: str) -> Ints:
        if count == 1:
            return np.zeros(1 << self.power, np.int64)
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
