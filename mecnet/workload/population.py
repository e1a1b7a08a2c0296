"""Devices and their tasks, from uniform draws: the one model behind both the run and the priors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Floats, Ints
from mecnet.scenario.distributions import Constant, Distribution, Normal
from mecnet.scenario.model import Scenario
from mecnet.workload.radio import distance_in_disc, path_loss, uplink_rate
from mecnet.workload.randomness import Uniforms
from mecnet.workload.tasks import Columns


@dataclass(frozen=True, eq=False)
class Traits(Columns):
    """What a device keeps from task to task: its CPU, its distance and its shadowing in dB."""

    cpu: Floats
    distance: Floats
    shadowing: Floats


def draw(distribution: Distribution, uniforms: Uniforms, purpose: str, count: int) -> Floats:
    if isinstance(distribution, Constant):
        return np.full(count, distribution.mean)
    return distribution.quantile(uniforms(purpose))


def choose(weights: Floats, u: Floats) -> Ints:
    """Indices drawn in proportion to the weights."""
    edges = np.cumsum(weights)
    edges = edges[:-1] / edges[-1]
    if len(edges) > 16:
        return np.searchsorted(edges, u, side="right")
    # A search mispredicts a branch on most draws; for a few programs, counting is several times faster.
    chosen = np.zeros(len(u), np.int8)
    for edge in edges:
        chosen += u >= edge
    return chosen.astype(np.int64)


class _PerProgram:
    """Draws a quantity that each program has its own distribution of."""

    def __init__(self, distributions: Sequence[Distribution], purpose: str) -> None:
        self._purpose = purpose
        self._means = np.array([distribution.mean for distribution in distributions])
        varied = dict.fromkeys(d for d in distributions if not isinstance(d, Constant))
        numbers: dict[Distribution, int] = {
            distribution: number for number, distribution in enumerate(varied)
        }
        self._varied = list(varied)
        self._group = np.array([numbers.get(distribution, -1) for distribution in distributions])

    def __call__(self, program: Ints, uniforms: Uniforms) -> Floats:
        values = self._means[program]
        if self._varied:
            u, group = uniforms(self._purpose), self._group[program]
            for number in np.flatnonzero(np.bincount(group + 1)[1:]):
                rows = np.flatnonzero(group == number)
                values[rows] = self._varied[number].quantile(u[rows])
        return values


class Population:
    def __init__(self, scenario: Scenario) -> None:
        self._devices, self._radio = scenario.settings.devices, scenario.settings.radio
        self._layout, self._trace = scenario.layout, scenario.trace
        self._workload = _PerProgram(scenario.catalogue.workloads, "workload")
        self._input = _PerProgram(scenario.catalogue.inputs, "input")

    def traits(self, device: Ints, uniforms: Uniforms) -> Traits:
        """Drawn afresh for these devices, but for what a file says of them."""
        radio, layout, count = self._radio, self._layout, len(device)
        cpu = draw(self._devices.cpu or Constant(np.nan), uniforms, "cpu", count)
        if layout.listed is not None and layout.listed.cpu is not None:
            cpu = np.where(np.isnan(own := layout.listed.cpu[device]), cpu, own)
        distance = shadowing = np.zeros(count)
        if radio:
            if layout.distance is not None:
                distance = layout.distance[device]
            elif radio.distance is not None:
                distance = draw(radio.distance, uniforms, "distance", count)
            elif radio.radius is not None:
                distance = distance_in_disc(radio.radius, uniforms("distance"))
            if radio.shadowing:
                shadowing = Normal(0.0, radio.shadowing, truncated=False).quantile(uniforms("shadowing"))
        return Traits(cpu, distance, shadowing)

    def _given(self, column: str, rows: Ints | slice | None) -> Floats | None:
        values: Floats | None = getattr(self._trace, column, None)
        return None if values is None or rows is None else values[rows]

    def _upload_time(
        self, program: Ints, traits: Traits, uniforms: Uniforms, rows: Ints | slice | None
    ) -> Floats | None:
        if (given := self._given("upload_time", rows)) is not None or not (radio := self._radio):
            return given
        if (size := self._given("input", rows)) is None:
            size = self._input(program, uniforms)
        fading = -np.log1p(-uniforms("fading")) if radio.fading == "rayleigh" else 1.0
        return size / uplink_rate(radio, path_loss(radio, traits.distance) + traits.shadowing, fading)

    def tasks(
        self, program: Ints, traits: Traits, uniforms: Uniforms, rows: Ints | slice | None = None
    ) -> dict[str, Floats]:
        """Each task's workload L, θ = (τˡ - τᵘ)/L, local time τˡ and upload time τᵘ.

        `rows` are the tasks' rows in the trace, whose columns replace what would be drawn.
        """
        if (workload := self._given("workload", rows)) is None:
            workload = self._workload(program, uniforms)
        if (upload := self._upload_time(program, traits, uniforms, rows)) is not None:
            local = workload / traits.cpu
            theta = np.divide(local - upload, workload, out=np.zeros(len(local)), where=workload > 0)
        else:
            assert self._devices.theta is not None
            theta = draw(self._devices.theta, uniforms, "theta", len(program))
            pace = np.maximum(theta, 1 / traits.cpu)
            local, upload = workload * pace, workload * (pace - theta)
            theta[workload == 0] = 0
        power = self._radio.power if self._radio else self._devices.power
        return {
            "workload": workload,
            "theta": theta,
            "local_time": local,
            "upload_time": upload,
            **{name: np.zeros(len(program)) for name in ("input", "output", "download_time")},
            "local_energy": (self._devices.kappa or 0.0) * workload * traits.cpu**2,
            "power": np.full(len(program), power or 0.0),
        }
