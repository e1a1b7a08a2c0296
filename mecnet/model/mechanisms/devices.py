"""What devices bring to a task's way: their own queues, their differences, energy, movement and patience."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mecnet.arrays import Floats
from mecnet.model.mechanisms.base import REGRET, Assumption, Mechanism, Stage, unless
from mecnet.scenario.distributions import Constant
from mecnet.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class DeviceQueues(Mechanism):
    """A device has one CPU and one transmitter, each first come, first served."""

    key, stage = "devices.queue", Stage.DEVICE
    effect = "devices queue their own tasks, and decide by their backlog"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return cls() if scenario.device_queues else None

    def reason(self, assumption: Assumption) -> str:
        if assumption in REGRET:
            return "with devices.queue, a decision changes the waits of the device's later tasks"
        return self.effect


@dataclass(frozen=True, eq=False)
class UnequalDevices(Mechanism):
    """Devices keep a CPU, a place, a power or a rate of their own, so their tasks are not alike."""

    key, stage = "devices", Stage.DEVICE
    effect = "unequal devices persist"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        """Each round draws new devices, so in rounds only those of a file persist."""
        radio, listed = scenario.settings.radio, scenario.layout.listed
        if scenario.settings.network and scenario.settings.network.devices and listed:
            columns = [
                own for name, own in vars(listed).items() if name not in ("names", "positions", "warnings")
            ]
            if radio or any(column is not None for column in columns):
                return cls()
        drawn = [scenario.settings.devices.cpu, *((radio.power, radio.distance) if radio else ())]
        differ = not all(isinstance(trait, Constant | None) for trait in drawn)
        placed = radio and (radio.radius or radio.shadowing)
        return cls() if (differ or placed) and scenario.process != "rounds" else None

    @property
    def keeps(self) -> Assumption:
        return ~Assumption.FORMULAS


@dataclass(frozen=True, eq=False)
class EnergyWeight(Mechanism):
    """Devices count each joule as `weight` seconds when they decide."""

    key, stage = "devices.energy_weight", Stage.DECISION
    effect = "θ counts energy, so it no longer tells how long a device stays away"

    weight: float
    time_away_matters: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        weight = scenario.settings.devices.energy_weight
        return cls(weight, scenario.process not in ("rounds", "poisson")) if weight else None

    @property
    def keeps(self) -> Assumption:
        return unless(Assumption.FORMULAS, not self.time_away_matters)


@dataclass(frozen=True, eq=False)
class Mobility(Mechanism):
    """Devices move, and change stations. A result that misses its device follows it, or is lost."""

    key, stage = "mobility", Stage.DEVICE
    effect = "devices move"

    loses_results: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        table = scenario.settings.mobility
        return cls(table.handover == "drop") if table else None

    @property
    def keeps(self) -> Assumption:
        return Assumption.TIMELINE if self.loses_results else Assumption.TIMELINE | REGRET

    def reason(self, assumption: Assumption) -> str:
        return "a handover may lose a task's result" if assumption in REGRET else self.effect


@dataclass(frozen=True, eq=False)
class Drops(Mechanism):
    """Tasks are abandoned at their deadline, wherever they are."""

    key, stage = "programs.drop", Stage.ARRIVAL
    effect = "tasks are dropped at their deadline, and the formula lets all finish"

    patience: Floats
    """By program, how long after its arrival a task is dropped; infinite if it never is."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        catalogue = scenario.catalogue
        return cls(np.where(catalogue.drop, catalogue.deadline, math.inf)) if catalogue.drop.any() else None

    def reason(self, assumption: Assumption) -> str:
        return "a task that may be dropped has no delay to compare" if assumption in REGRET else self.effect
