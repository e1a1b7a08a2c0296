"""Turns uniform draws into devices and tasks. Both a run's tasks and the game's priors come from this
code."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.scenario.distributions import Constant, Distribution, Normal, Uniform
from mecnet.scenario.model import Scenario
from mecnet.scenario.schema import Settings
from mecnet.workload.first_grants import uploads_per_grant
from mecnet.workload.radio import distance_in_disc, path_loss, shannon, uplink_rate_at
from mecnet.workload.randomness import Uniforms
from mecnet.workload.rows import Drawn, in_rows, purpose_of
from mecnet.workload.slotted import slotted_link
from mecnet.workload.tasks import Columns, filled


@dataclass(frozen=True, eq=False)
class Traits(Columns):
    """The properties that a device keeps from task to task: its CPU speed in hertz, its distance to its
    station in metres, its shadowing in dB and its transmit power in watts. `offset` is the `link_offset` of
    `Tasks`.

    A property that is the same for all devices may be an array of length 1.
    """

    cpu: Floats
    distance: Floats
    shadowing: Floats
    power: Floats
    offset: Floats
    per_grant: Floats
    """On the slotted uplink, the mean number of the device's uploads that share the grant that answers one
    scheduling request."""


@dataclass(frozen=True, eq=False)
class LinkDraws:
    """Each task's SNR and its rates in bit/s, which do not depend on its program. A rate is None if the link
    is absent, or if it is slotted or measured and so has no single rate."""

    snr: Floats
    uplink_rate: Floats | None
    downlink_rate: Floats | None


def draw(distribution: Drawn, uniforms: Uniforms, purpose: str, count: int) -> Floats:
    if isinstance(distribution, Constant):
        return filled(count, distribution.mean)
    return distribution.quantile(uniforms(purpose_of(distribution, purpose)))


def choose(weights: Floats, u: Floats) -> Ints:
    """Returns an index for each uniform draw in `u`, with probabilities in proportion to the weights."""
    edges = np.cumsum(weights)
    edges = edges[:-1] / edges[-1]
    if len(edges) > 16:
        return np.searchsorted(edges, u, side="right")
    # A search mispredicts a branch on most draws; for a few programs, counting is several times faster.
    chosen = np.zeros(len(u), np.int8)
    for edge in edges:
        chosen += u >= edge
    return chosen.astype(np.int64)


def offsets(settings: Settings) -> Distribution:
    """Returns the distribution of a device's offset in seconds: where it starts in a measured link's log, or,
    on a slotted uplink, the phase of its periodic chances to request a grant."""
    radio, mac = settings.radio, settings.mac
    if mac:
        return Uniform(0.0, mac.period) if isinstance(mac.offset, str) else mac.offset
    if not radio or not radio.trace or radio.offset is None:
        return Constant(0.0)
    return Uniform(0.0, radio.trace.period) if isinstance(radio.offset, str) else radio.offset


def task_sources(scenario: Scenario) -> tuple[object, ...]:
    """Returns the settings that determine a task's θ, apart from its program's cycles and bits, as a hashable
    tuple."""
    settings = scenario.settings
    devices = settings.devices.model_copy(update={"count": None, "queue": False})
    return settings.radio, slotted_link(scenario), settings.downlink, bool(settings.mobility), devices


def _sent(bits: Floats, rate: Floats) -> tuple[Floats, Bools | None]:
    """Returns the time to send each task's bits, and a mask of the tasks whose rate is 0, or None if there
    are none. The time of those tasks is given as 0."""
    if rate.all():
        return bits / rate, None
    return bits / np.where(rate == 0, np.inf, rate), rate == 0


class _PerProgram:
    """Draws one quantity for each task, such as its cycles, from the distribution that the task's program has
    for it."""

    def __init__(self, distributions: Sequence[Drawn], purpose: str) -> None:
        self._purpose = purpose
        self._only = distributions[0] if len(set(distributions)) == 1 else None
        self._means = np.array([distribution.mean for distribution in distributions])
        varied = dict.fromkeys(d for d in distributions if not isinstance(d, Constant))
        numbers: dict[Drawn, int] = {distribution: number for number, distribution in enumerate(varied)}
        self._varied = list(varied)
        self._purposes = [purpose_of(distribution, purpose) for distribution in varied]
        self._group = np.array([numbers.get(distribution, -1) for distribution in distributions])

    def __call__(self, program: Ints, uniforms: Uniforms) -> Floats:
        if self._only is not None:
            return draw(self._only, uniforms, self._purpose, len(program))
        values = self._means.take(program)
        if self._varied:
            u, group = (
                {purpose: uniforms(purpose) for purpose in dict.fromkeys(self._purposes)},
                self._group[program],
            )
            for number in np.flatnonzero(np.bincount(group + 1)[1:]):
                rows = np.flatnonzero(group == number)
                values[rows] = self._varied[number].quantile(u[self._purposes[number]][rows])
        return values


class Population:
    """Turns uniform draws into devices and tasks."""

    def __init__(self, scenario: Scenario) -> None:
        settings, catalogue, nothing = scenario.settings, scenario.catalogue, Constant(0.0)
        self._devices, self._radio, self._downlink = settings.devices, settings.radio, settings.downlink
        self._layout, self._trace = scenario.layout, scenario.trace
        columns = zip(
            catalogue.inputs, catalogue.workloads, catalogue.densities, catalogue.outputs, strict=True
        )
        sizes = [
            in_rows(
                {"input": bits, "workload": nothing if density else work}
                | {"density": density or nothing, "output": output}
            )
            for bits, work, density, output in columns
        ]
        self._input, self._workload, self._output, density = (
            _PerProgram([program[name] for program in sizes], name)
            for name in ("input", "workload", "output", "density")
        )
        self._density = density if any(catalogue.densities) else None
        devices, radio, downlink = settings.devices, settings.radio, settings.downlink
        traits = {
            "cpu": devices.cpu or nothing,
            "power": (radio.power or nothing) if radio else Constant(devices.power or 0.0),
            "distance": (radio and radio.distance) or nothing,
            "offset": offsets(settings),
        }
        rates = {
            "rate": (radio and radio.rate) or nothing,
            "downlink": (downlink and downlink.rate) or nothing,
        }
        self._drawn = in_rows(traits) | in_rows(rates)
        self._arrivals, self._duration = settings.arrivals, scenario.duration
        self._rounds = scenario.process == "rounds"
        self._slotted = slotted_link(scenario)
        self._per_grant = uploads_per_grant(scenario, self._slotted) if self._slotted else None

    def _trait(self, name: str, device: Ints, uniforms: Uniforms) -> Floats:
        values = draw(self._drawn[name], uniforms, name, len(device))
        if (listed := getattr(self._layout.listed, name, None)) is None:
            return values
        return np.where(np.isnan(given := listed[device]), values, given)

    def traits(self, device: Ints, uniforms: Uniforms) -> Traits:
        """Draws these devices' lasting properties, such as CPU speed, distance and transmit power, apart from
        those that a file gives."""
        radio, layout, count = self._radio, self._layout, len(device)
        distance = shadowing = filled(count, 0.0)
        if radio and radio.bandwidth:
            if layout.distance is not None:
                distance = layout.distance[device]
            elif radio.distance is not None:
                distance = draw(self._drawn["distance"], uniforms, "distance", count)
            elif radio.radius is not None:
                distance = distance_in_disc(radio.radius, uniforms("distance"))
            if radio.shadowing:
                shadowing = Normal(0.0, radio.shadowing, truncated=False).quantile(uniforms("shadowing"))
        cpu, power = (self._trait(name, device, uniforms) for name in ("cpu", "power"))
        offset = draw(self._drawn["offset"], uniforms, "offset", count)
        per_grant = filled(count, 1.0) if self._per_grant is None else self._per_grant[device]
        return Traits(cpu, distance, shadowing, power, offset, per_grant)

    def _given(self, column: str, rows: Ints | slice | None) -> Floats | None:
        values: Floats | None = getattr(self._trace, column, None)
        return None if values is None or rows is None else values[rows]

    def _gain(self, traits: Traits) -> Floats | None:
        """Returns the share of the transmitted power that is received, before fading. It is the same in both
        directions."""
        if not self._radio or not self._radio.bandwidth:
            return None
        loss = path_loss(self._radio, traits.distance) + traits.shadowing
        gain: Floats = np.exp(loss * (-np.log(10) / 10))
        return gain

    def _fading(self, uniforms: Uniforms, purpose: str) -> Floats | float:
        return -np.log(1 - uniforms(purpose)) if self._radio and self._radio.fading == "rayleigh" else 1.0

    def _any_time(self, rows: Ints | slice | None, uniforms: Uniforms, count: int) -> Floats:
        arrivals = self._arrivals
        if (given := self._given("time", rows)) is not None:
            return given
        if self._rounds or (self._radio and self._radio.offset == "random"):
            return filled(count, 0.0)
        time = uniforms("time") * self._duration
        return time - time % arrivals.period if arrivals.period and arrivals.phase == "aligned" else time

    def links(self, traits: Traits, uniforms: Uniforms, count: int) -> LinkDraws:
        """Draws the SNR and the link rates of `count` tasks. `traits` has their devices' distance, shadowing
        and transmit power."""
        radio, downlink, slotted = self._radio, self._downlink, self._slotted
        snr, gain, up, down = filled(count, 0.0), self._gain(traits), None, None
        if radio and not radio.trace and getattr(self._trace, "upload_time", None) is None:
            if gain is not None and radio.noise:
                fading = 1.0 if slotted and slotted.coherence else self._fading(uniforms, "fading")
                snr = traits.power / radio.noise * fading * gain
            if radio.rate:
                up = draw(self._drawn["rate"], uniforms, "rate", count)
            elif not slotted:
                up = uplink_rate_at(radio, snr)
        if downlink and downlink.rate:
            down = draw(self._drawn["downlink"], uniforms, "downlink", count)
        elif downlink:
            assert gain is not None and downlink.bandwidth and downlink.power and downlink.noise
            strength = downlink.power / downlink.noise * self._fading(uniforms, "downlink")
            down = shannon(downlink.bandwidth, strength * gain)
        return LinkDraws(snr, up, down)

    def tasks(
        self,
        program: Ints,
        traits: Traits,
        uniforms: Uniforms,
        rows: Ints | slice | None = None,
        arrival: Floats | None = None,
        links: LinkDraws | None = None,
    ) -> dict[str, Floats]:
        """Draws the columns of `Tasks` and `Histories` that depend on each task's program and device.

        θ = (τˡ - τᵘ - τᵈ + w·(Eˡ - p·τᵘ))/L, where the τ are the local, upload and download times, w is the
        weight of energy, Eˡ the local energy, p the transmit power and L the cycles. `rows` are the tasks'
        rows in the trace, whose columns replace what is drawn. If `arrival` is None, a measured link is read
        at each task's time in the trace, or else at a typical time of the run. `links` are drawn here unless
        they are given.
        """
        devices, count = self._devices, len(program)
        if (bits := self._given("input", rows)) is None:
            bits = self._input(program, uniforms)
        if (workload := self._given("workload", rows)) is None:
            workload = self._workload(program, uniforms)
            if self._density:
                workload = workload + self._density(program, uniforms) * bits
        links = links or self.links(traits, uniforms, count)
        snr, cut_off = links.snr, None
        band = on_air = narrow = None
        if (upload := self._given("upload_time", rows)) is None and (radio := self._radio):
            if radio.trace:
                arrival = self._any_time(rows, uniforms, count) if arrival is None else arrival
                upload = radio.trace.durations(traits.offset + arrival, bits)
            elif slotted := self._slotted:
                upload, band, on_air, narrow = slotted.alone(bits, snr, traits.per_grant)
                cut_off = upload == np.inf
                upload = np.where(cut_off, 0.0, upload)
            else:
                assert links.uplink_rate is not None
                upload, cut_off = _sent(bits, links.uplink_rate)
                if radio.access_delay:
                    band = on_air = upload
                    upload = upload + radio.access_delay * (bits > 0)

        def per_cycle(seconds: Floats) -> Floats:
            if workload.all():
                return seconds / workload
            shares: Floats = np.divide(seconds, workload, out=np.zeros(count), where=workload > 0)
            return shares

        if upload is not None:
            local = workload / traits.cpu
            theta = per_cycle(local - upload)
        else:
            assert devices.theta is not None
            theta = draw(devices.theta, uniforms, "theta", 1)
            pace = np.maximum(theta, 1 / traits.cpu)
            local, upload = workload * pace, workload * (pace - theta)
            theta = theta if workload.all() else np.where(workload > 0, theta, 0.0)
        output, download, no_downlink = self._output(program, uniforms), filled(count, 0.0), None
        if links.downlink_rate is not None:
            download, no_downlink = _sent(output, links.downlink_rate)
        if no_downlink is not None:
            cut_off = no_downlink if cut_off is None else cut_off | no_downlink
        energy = devices.kappa * workload * traits.cpu**2 if devices.kappa else filled(count, 0.0)
        if self._downlink or devices.energy_weight:
            saved = energy - traits.power * (upload if on_air is None else on_air)
            for_slot = self._slotted.pattern.mean_downlink_wait * (download > 0) if self._slotted else 0.0
            theta = theta + per_cycle(devices.energy_weight * saved - download - for_slot)
        if cut_off is not None:
            band = None if band is None else np.where(cut_off, np.inf, band)
            upload, theta = np.where(cut_off, np.inf, upload), np.where(cut_off, -np.inf, theta)
        columns = {
            "workload": workload,
            "theta": theta,
            "local_time": local,
            "upload_time": upload,
            "input": bits,
            "output": output,
            "download_time": download,
            "local_energy": energy,
            "power": traits.power,
            "snr": snr,
            "link_offset": traits.offset,
            "band_time": upload if band is None else band,
            "narrow_time": filled(count, 0.0) if narrow is None else narrow,
        }
        return {
            name: column if len(column) == count else filled(count, column[0])
            for name, column in columns.items()
        }
