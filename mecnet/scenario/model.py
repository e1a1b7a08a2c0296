"""Defines `Scenario`, which holds a scenario's validated settings and the data read from its input files."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mecnet.arrays import Bools, Floats, Ints
from mecnet.files.source import Source
from mecnet.files.traces import Trace
from mecnet.ranking import highest_first, levels
from mecnet.scenario.distributions import Distribution, variance
from mecnet.scenario.document import Document
from mecnet.scenario.events import DEMAND, Change
from mecnet.scenario.layout import Layout
from mecnet.scenario.schema import RunTable, Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class Catalogue:
    """The scenario's programs, with an array or tuple for each property.

    `weights` are the popularities before normalising, `size` is the storage that a program takes, `bits` is
    the size of its download (0 if `size` has no unit), and a missing deadline or price is NaN. If a program
    has a density (cycles per bit), its workload is that density times its input.
    """

    names: tuple[str, ...]
    weights: Floats
    workloads: tuple[Distribution, ...]
    inputs: tuple[Distribution, ...]
    size: Floats
    bits: Floats
    cost: Floats
    install_time: Floats
    deadline: Floats
    price: Floats
    densities: tuple[Distribution | None, ...]
    outputs: tuple[Distribution, ...]
    priority: Floats
    drop: Bools
    unseen: Bools
    """Marks the programs that have no task in the trace before `arrivals.history`. No station caches them at
    the start."""
    origin: "Catalogue | None" = None
    """The original catalogue, if this one is a modified copy of it, and otherwise None. Programs are ordered
    for random draws as in the original, so that both catalogues give the same tasks."""

    @property
    def popularity(self) -> Floats:
        return self.weights / float(self.weights.sum())

    @property
    def workload(self) -> Floats:
        return np.array([workload.mean for workload in self.workloads])

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The means and the standard deviations of tasks' sizes. Each array has a column for each program,
        and three rows: workload, input and output."""
        drawn = (self.workloads, self.inputs, self.outputs)
        means = np.array([[size.mean for size in column] for column in drawn])
        return means, np.sqrt([[variance(size) for size in column] for column in drawn])

    @cached_property
    def precedence(self) -> Ints:
        """Each program's rank, from 0, which breaks ties when a caching rule finds programs equally good.

        The smaller program goes first, then the one with the larger workload, then the cheaper. Programs that
        still tie are ordered by their other properties, and last by name.
        """
        (workload, *sizes), spreads = self.moments
        rest = (*sizes, *spreads, self.install_time, self.deadline, -self.priority, self.price)
        columns = [levels(column) for column in (self.size, -workload, self.cost, *rest)]
        return np.argsort(np.lexsort([np.array(self.names), self.drop, *columns[::-1]]))

    def most_popular(self, storage: float) -> Bools:
        """Marks the programs that are cached if `storage` is filled in order of popularity, skipping any that
        does not fit. `precedence` breaks ties."""
        held, room = np.zeros(len(self.names), bool), storage * (1 + 1e-12)
        for program in highest_first(self.popularity, self.precedence):
            if self.size[program] <= room and not self.unseen[program]:
                held[program], room = True, room - self.size[program]
        return held


@dataclass(frozen=True, eq=False)
class Phase:
    """The demand from `start` until the next change: the active `devices`, the programs' popularity
    `weights`, and the `rate` in tasks a second of each device that has no rate of its own."""

    start: float
    rate: float
    devices: Ints
    weights: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """A validated scenario with its input files read, as `mecnet.load` returns it. Pass it to `solve`, `run`,
    `sweep`, or to `load` with more overrides.

    `duration` is 0 for rounds. A trace's `program` and `device` index the catalogue and the layout.

    >>> import mecnet
    >>> scenario = mecnet.load("shift")
    >>> scenario.duration, mecnet.load(scenario, {"arrivals.duration": "1 h"}).duration
    (1200.0, 3600.0)
    """

    document: Document = field(repr=False)
    settings: Settings
    catalogue: Catalogue = field(repr=False)
    known: Catalogue = field(repr=False)
    """The catalogue as stations and devices know it, on which all decisions are based. It is estimated from
    the trace's rows before `arrivals.history`. If that key is not set, it is the same as `catalogue`."""
    layout: Layout = field(repr=False)
    trace: Trace | None = field(repr=False)
    changes: tuple[Change, ...] = field(repr=False)
    sources: dict[str, Source] = field(repr=False)
    duration: float
    warmup: float
    warnings: tuple[str, ...]
    readings: tuple[str, ...] = ()
    """A line of text for each input file, which tells the user what was read: the number of rows, the time
    that they span, and the units."""
    standing: bool = False
    """Whether devices stay at their starting positions despite `[mobility]`. They still appear and disappear
    at the times that `mobility.file` gives."""

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def run(self) -> RunTable:
        """The scenario's `[run]` table, with `record`, `precision`, `max_tasks`, `engine` and `compare`."""
        return self.settings.run

    @property
    def device_cpu(self) -> Distribution | None:
        """The distribution of devices' CPU speeds, for the devices that do not get a speed from a file."""
        return self.settings.devices.cpu

    @property
    def theta(self) -> Distribution | None:
        """The distribution of θ from `devices.theta`. It is None if that key is not set, as when θ follows
        from `[radio]` or from a trace's upload times."""
        return self.settings.devices.theta

    @property
    def kappa(self) -> float | None:
        """The devices' energy coefficient κ (`devices.kappa`): computing L cycles locally at f Hz takes
        κ·L·f² joules. It is None if the scenario does not give it."""
        return self.settings.devices.kappa

    @property
    def history(self) -> float:
        """The time before which a trace's rows may be used for planning. It is infinite if all rows may."""
        return self.settings.arrivals.history or np.inf

    def with_key(self, key: str, value: object) -> "Scenario":
        """Returns a copy with one key or table set, without validation. The layout, the catalogue and the
        files are not rebuilt.

        If the key already has that value, it returns this same object.
        """
        name, _, inner = key.partition(".")
        table = getattr(self.settings, name)
        if (getattr(table, inner, value) if inner else table) == value:
            return self
        changed = table.model_copy(update={inner: value}) if inner else value
        return replace(self, settings=self.settings.model_copy(update={name: changed}))

    @property
    def process(self) -> str:
        return self.settings.arrivals.process

    @property
    def rounds(self) -> int:
        return self.settings.arrivals.rounds or 1

    @property
    def replications(self) -> int:
        return self.settings.run.replications or 1

    @property
    def window(self) -> tuple[float, float]:
        """The start and the end of the time over which throughput and utilisation are measured. The end is
        infinite for traces and rounds, which are measured until their last task ends."""
        return self.warmup, np.inf if self.process in ("rounds", "trace") else self.duration

    @property
    def channels(self) -> int | None:
        return self.settings.radio.channels if self.settings.radio else None

    @property
    def default_station(self) -> bool:
        """Whether the scenario has only the default station, because it gives no station list, graph or
        grid."""
        network = self.settings.network
        return not (network and (network.stations or network.graph or network.grid))

    @property
    def device_queues(self) -> bool:
        """Whether tasks can queue at their device. They cannot in rounds or closed streams, where a device
        has one task at a time."""
        return self.settings.devices.queue and self.process not in ("rounds", "closed")

    @property
    def knows_power(self) -> bool:
        """Whether the devices' transmit power is given, so that the energy of an upload can be computed."""
        settings = self.settings
        usual = settings.radio.power if settings.radio else settings.devices.power
        return usual is not None or self.lists_every("power")

    def lists_every(self, column: str) -> bool:
        """Whether the file `network.devices` gives every device a value in `column`: "cpu", "power" or
        "rate"."""
        values = getattr(self.layout.listed, column, None)
        return values is not None and not np.isnan(values).any()

    @property
    def _listed_rates(self) -> Floats | None:
        return self.layout.listed.rate if self.layout.listed and self.process == "poisson" else None

    @property
    def same_demand(self) -> bool:
        """Whether all devices have the same task rate and exist throughout the run. Only a `rate` column in
        `network.devices`, or a `mobility.file`, can make this false."""
        return self._listed_rates is None and self.layout.presence is None

    def rates(self, phase: Phase) -> Floats:
        """Returns the task rate of each of the phase's devices, in tasks a second while the device exists."""
        if self._listed_rates is None:
            return np.full(len(phase.devices), phase.rate)
        return np.nan_to_num(self._listed_rates[phase.devices], nan=phase.rate)

    def stays(self, devices: Ints, start: float, end: float) -> tuple[Floats, Floats]:
        """Returns the first and the last time at which each device exists between `start` and `end`. The
        first is after the last if the device is absent throughout."""
        if (presence := self.layout.presence) is None:
            return np.full(len(devices), start), np.full(len(devices), end)
        return np.maximum(presence[devices, 0], start), np.minimum(presence[devices, 1], end)

    def given_prices(self) -> list[Floats] | None:
        """Returns the prices that the scenario itself sets: an array by program for each station, with NaN
        for a program that the station does not cache. It returns None if stations choose their own prices.

        If `game.pricing` is "fixed", they are the programs' `price`. If it is "none", the prices are 0, and a
        station caches the most popular programs that fit.
        """
        catalogue, storages = self.known, self.layout.storage.tolist()
        if self.settings.game.pricing != "none":
            return [catalogue.price] * len(storages) if self.settings.game.pricing == "fixed" else None
        free = {storage: np.where(catalogue.most_popular(storage), 0.0, np.nan) for storage in set(storages)}
        return [free[storage] for storage in storages]

    @cached_property
    def opening(self) -> Phase:
        """The demand at time 0, before any event. The plans that a run starts with are made for this
        demand."""
        arrivals = self.settings.arrivals
        rate = (arrivals.probability or 0.0) / arrivals.period if arrivals.period else arrivals.rate or 0.0
        return Phase(0.0, rate, self.layout.present(None), self.catalogue.weights)

    def phases(self) -> Iterator[Phase]:
        """Yields the phases of constant demand in order. Each event that changes the demand starts a new
        one."""
        first = self.opening
        start, rate, devices, weights = first.start, first.rate, first.devices, first.weights
        for change in self.changes:
            if change.what not in DEMAND or change.at >= self.duration:
                continue
            if change.at > start:
                yield Phase(start, rate, devices, weights)
                start = change.at
            if change.what == "rate":
                rate = change.value
            elif change.what == "count":
                devices = self.layout.present(int(change.value))
            else:
                weights = weights.copy()
                weights[change.program] = change.value
        yield Phase(start, rate, devices, weights)

    def periods(self) -> list[tuple[Phase, float]]:
        """Returns each phase of demand together with the time at which it ends."""
        phases = list(self.phases())
        return list(zip(phases, [*(phase.start for phase in phases[1:]), self.duration], strict=True))

    def seconds(self, devices: Ints, start: float, end: float) -> Floats:
        """Returns the seconds for which each of these devices exists between `start` and `end`."""
        visits = self.layout.visits
        return visits.seconds(start, end)[devices] if visits else np.full(len(devices), end - start)

    def expected_tasks(self) -> float:
        """Returns the expected number of tasks in one replication. It is exact for rounds and traces, and an
        overestimate for a closed stream."""
        devices = len(self.layout.home)
        if self.trace:
            return len(self.trace.time)
        if self.process == "rounds":
            return self.rounds * devices
        if (think := self.settings.arrivals.think_time) is None:
            if self.same_demand:
                return sum(p.rate * len(p.devices) * (end - p.start) for p, end in self.periods())
            return sum(
                float(self.rates(p) @ self.seconds(p.devices, p.start, end)) for p, end in self.periods()
            )
        fastest = max(float(self.layout.cpu.max()), self.device_cpu.mean if self.device_cpu else 0.0)
        catalogue = self.catalogue
        busy = np.fmin(catalogue.workload / fastest, np.where(catalogue.drop, catalogue.deadline, np.nan))
        cycle = think.mean + min(float(p.weights @ busy / p.weights.sum()) for p in self.phases())
        seconds = float(self.seconds(np.arange(devices), 0.0, self.duration).sum())
        return seconds / cycle + devices if cycle else np.inf
