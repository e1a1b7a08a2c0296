"""A validated scenario: its settings, with all that their files and defaults imply."""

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
    """The programs, column by column. `weights` are the popularities as given, `bits` is what a download
    carries, and a missing deadline or price is NaN. Where a program has a density, its workload is the
    product of that and its input."""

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
    """The programs that a trace's history does not hold. No opening cache has them."""
    origin: "Catalogue | None" = None
    """The catalogue that this one was changed from, if tasks must be drawn as from that one."""

    @property
    def popularity(self) -> Floats:
        return self.weights / float(self.weights.sum())

    @property
    def workload(self) -> Floats:
        return np.array([workload.mean for workload in self.workloads])

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The means and the standard deviations, each with a row for workloads, inputs and outputs."""
        drawn = (self.workloads, self.inputs, self.outputs)
        means = np.array([[size.mean for size in column] for column in drawn])
        return means, np.sqrt([[variance(size) for size in column] for column in drawn])

    @cached_property
    def precedence(self) -> Ints:
        """Each program's rank, from 0, where a rule for the cache finds several equally good.

        The smaller goes first, then the heavier, then the cheaper. Names come after all else.
        """
        (workload, *sizes), spreads = self.moments
        rest = (*sizes, *spreads, self.install_time, self.deadline, -self.priority, self.price)
        columns = [levels(column) for column in (self.size, -workload, self.cost, *rest)]
        return np.argsort(np.lexsort([np.array(self.names), self.drop, *columns[::-1]]))

    def most_popular(self, storage: float) -> Bools:
        """The programs that fit in order of popularity, and equals by `precedence`."""
        held, room = np.zeros(len(self.names), bool), storage * (1 + 1e-12)
        for program in highest_first(self.popularity, self.precedence):
            if self.size[program] <= room and not self.unseen[program]:
                held[program], room = True, room - self.size[program]
        return held


@dataclass(frozen=True, eq=False)
class Phase:
    """The demand from `start` until the next phase. `rate` is per device, for those without their own."""

    start: float
    rate: float
    devices: Ints
    weights: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """What `mecnet.load` returns. Pass it to `solve`, `run`, `sweep`, or to `load` with more overrides.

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
    """The catalogue as `arrivals.history` shows it. Every decision goes by this one."""
    layout: Layout = field(repr=False)
    trace: Trace | None = field(repr=False)
    changes: tuple[Change, ...] = field(repr=False)
    sources: dict[str, Source] = field(repr=False)
    duration: float
    warmup: float
    warnings: tuple[str, ...]
    readings: tuple[str, ...] = ()
    """A line for each file that was read: its rows, span and units."""
    standing: bool = False
    """Whether devices stay where `[mobility]` has them start. They come and go as it says."""

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def run(self) -> RunTable:
        """What is emulated and kept: `record`, `precision`, `max_tasks`, `engine` and `compare`."""
        return self.settings.run

    @property
    def device_cpu(self) -> Distribution | None:
        """The speed of the devices that no file gives one."""
        return self.settings.devices.cpu

    @property
    def theta(self) -> Distribution | None:
        """The prior of θ, unless θ follows from the radio."""
        return self.settings.devices.theta

    @property
    def kappa(self) -> float | None:
        """κ, such that L cycles at a speed of f take κ·L·f² joules. None if that energy is unknown."""
        return self.settings.devices.kappa

    @property
    def history(self) -> float:
        """The time before which a trace's rows may inform a plan. It is infinite where all of them may."""
        return self.settings.arrivals.history or np.inf

    @property
    def task_sources(self) -> tuple[object, ...]:
        """The settings that a task's θ follows from, beside its program's sizes. It can be hashed."""
        settings = self.settings
        devices = settings.devices.model_copy(update={"count": None, "queue": False})
        return settings.radio, settings.mac, settings.downlink, bool(settings.mobility), devices

    def with_key(self, key: str, value: object) -> "Scenario":
        """Sets a key or a table, with no check, and keeps the layout, the catalogue and the files.

        It returns this very scenario if the key has that value already.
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
        """What throughput and utilisation cover. A trace, like a round, is followed to its last task."""
        return self.warmup, np.inf if self.process in ("rounds", "trace") else self.duration

    @property
    def channels(self) -> int | None:
        return self.settings.radio.channels if self.settings.radio else None

    @property
    def default_station(self) -> bool:
        """Whether its only station is the one that a scenario has when it lists and lays out none."""
        network = self.settings.network
        return not (network and (network.stations or network.graph or network.grid))

    @property
    def device_queues(self) -> bool:
        """Whether a task can wait for its device. In rounds and closed streams a device has one at a time."""
        return self.settings.devices.queue and self.process not in ("rounds", "closed")

    @property
    def knows_power(self) -> bool:
        """Whether the power that devices send with is given, and so the energy of an upload."""
        settings = self.settings
        usual = settings.radio.power if settings.radio else settings.devices.power
        return usual is not None or self.lists_every("power")

    def lists_every(self, column: str) -> bool:
        """Whether a device file gives every device its own `cpu`, `power` or `rate`."""
        values = getattr(self.layout.listed, column, None)
        return values is not None and not np.isnan(values).any()

    @property
    def _listed_rates(self) -> Floats | None:
        return self.layout.listed.rate if self.layout.listed and self.process == "poisson" else None

    @property
    def same_demand(self) -> bool:
        """Whether files leave all devices one rate of tasks, and there throughout."""
        return self._listed_rates is None and self.layout.presence is None

    def rates(self, phase: Phase) -> Floats:
        """The tasks a second of each of the phase's devices, while it exists."""
        if self._listed_rates is None:
            return np.full(len(phase.devices), phase.rate)
        return np.nan_to_num(self._listed_rates[phase.devices], nan=phase.rate)

    def stays(self, devices: Ints, start: float, end: float) -> tuple[Floats, Floats]:
        """When each device first and last exists within a stretch; the wrong way round if it does not."""
        if (presence := self.layout.presence) is None:
            return np.full(len(devices), start), np.full(len(devices), end)
        return np.maximum(presence[devices, 0], start), np.minimum(presence[devices, 1], end)

    def given_prices(self) -> list[Floats] | None:
        """Each station's prices, NaN for a program that it does not hold; None if it sets them itself.

        Without pricing they are 0, and a station takes the programs that fit, the most popular first.
        """
        catalogue, storages = self.known, self.layout.storage.tolist()
        if self.settings.game.pricing != "none":
            return [catalogue.price] * len(storages) if self.settings.game.pricing == "fixed" else None
        free = {storage: np.where(catalogue.most_popular(storage), 0.0, np.nan) for storage in set(storages)}
        return [free[storage] for storage in storages]

    @cached_property
    def opening(self) -> Phase:
        """The demand before any event, which the opening plan is made for."""
        arrivals = self.settings.arrivals
        rate = (arrivals.probability or 0.0) / arrivals.period if arrivals.period else arrivals.rate or 0.0
        return Phase(0.0, rate, self.layout.present(None), self.catalogue.weights)

    def phases(self) -> Iterator[Phase]:
        """The stretches of time between changes of demand."""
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
        """Each phase with its end."""
        phases = list(self.phases())
        return list(zip(phases, [*(phase.start for phase in phases[1:]), self.duration], strict=True))

    def seconds(self, devices: Ints, start: float, end: float) -> Floats:
        """For how long each device exists within a stretch."""
        visits = self.layout.visits
        return visits.seconds(start, end)[devices] if visits else np.full(len(devices), end - start)

    def expected_tasks(self) -> float:
        """The tasks of one replication: exact for rounds and traces, from above for a closed stream."""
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
