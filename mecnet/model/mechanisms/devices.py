"""The mechanisms at devices: their own queues, their differences, energy, movement and dropped tasks."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from mecnet.model.mechanisms.base import REGRET, Assumption, Mechanism, Stage, unless, with_key
from mecnet.scenario.distributions import Constant
from mecnet.scenario.model import Catalogue, Scenario

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


@dataclass(frozen=True, eq=False)
class DeviceQueues(Mechanism):
    """A device has one CPU and one transmitter, each first come, first served."""

    key, stage = "devices.queue", Stage.DEVICE
    effect = "tasks can wait in their device's queues"

    slotted: bool
    """Whether the uplink is slotted. Uploads then queue in their device's buffer even without
    `devices.queue`."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return cls(scenario.settings.mac is not None) if scenario.device_queues else None

    @property
    def off(self) -> str:
        if self.slotted:
            return "a device runs any number of tasks at once, and decides without regard to its buffer"
        return "a device runs and sends any number of tasks at once, each at full speed"

    @property
    def keeps(self) -> Assumption:
        """Of the theory's assumptions, only `TIMELINE` holds: that the `transient` formula can follow the
        CPU's arrivals over time. That prediction takes those arrivals from the theory of device queues."""
        return Assumption.TIMELINE

    def reason(self, assumption: Assumption) -> str:
        if assumption in REGRET:
            return "with devices.queue, a decision changes the waits of the device's later tasks"
        return self.effect

    def without(self, setup: "Setup") -> "Setup":
        return with_key(setup, self.key, False)


@dataclass(frozen=True, eq=False)
class UnequalDevices(Mechanism):
    """Each device keeps its own CPU speed, position, power or rate from task to task, so their tasks are not
    identically distributed."""

    key, stage = "devices", Stage.DEVICE
    effect = "unequal devices persist"
    stays = "equal devices would have other tasks"

    set_the_pace: bool
    """Whether faster devices generate more tasks, as they do in a closed stream."""

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        """Returns the mechanism if devices have differences that persist from task to task, or else None.
        Each round draws its devices anew, so in rounds differences persist only if a file lists the
        devices."""
        radio, listed = scenario.settings.radio, scenario.layout.listed
        filed = listed if scenario.settings.network and scenario.settings.network.devices else None
        if filed and (radio or any(column is not None for column in (filed.cpu, filed.power, filed.rate))):
            return cls(scenario.process == "closed")
        drawn = [scenario.settings.devices.cpu, *((radio.power, radio.distance) if radio else ())]
        differ = not all(isinstance(trait, Constant | None) for trait in drawn)
        placed = radio and (radio.radius or radio.shadowing)
        persist = (differ or placed) and scenario.process != "rounds"
        return cls(scenario.process == "closed") if persist else None

    @property
    def keeps(self) -> Assumption:
        return ~Assumption.FORMULAS & unless(Assumption.PLAN, not self.set_the_pace)


@dataclass(frozen=True, eq=False)
class EnergyWeight(Mechanism):
    """Devices count each joule as `weight` seconds when they decide."""

    key, stage = "devices.energy_weight", Stage.DECISION
    effect = "θ counts energy, so it no longer tells how long a device stays away"
    off = "devices decide by time and price alone"

    weight: float
    process: str

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        weight = scenario.settings.devices.energy_weight
        return cls(weight, scenario.process) if weight else None

    @property
    def keeps(self) -> Assumption:
        formulas = unless(Assumption.FORMULAS, self.process in ("rounds", "poisson"))
        return formulas & unless(Assumption.PLAN, self.process != "closed")


@dataclass(frozen=True, eq=False)
class Movement(Mechanism):
    """Devices move from cell to cell. A result whose device has changed cell is forwarded to it, or is
    lost."""

    key, stage = "mobility", Stage.ARRIVAL
    effect = "devices move"
    off = "devices stay where they start"

    loses_results: bool

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        table = scenario.settings.mobility
        return cls(table.handover == "drop") if table and not scenario.standing else None

    @property
    def keeps(self) -> Assumption:
        return Assumption.TIMELINE if self.loses_results else Assumption.TIMELINE | REGRET

    def reason(self, assumption: Assumption) -> str:
        return "a handover may lose a task's result" if assumption in REGRET else self.effect

    def without(self, setup: "Setup") -> "Setup":
        """Returns the setup with devices fixed where they start. Removing `[mobility]` would change their
        positions."""
        return replace(setup, scenario=replace(setup.scenario, standing=True))


@dataclass(frozen=True, eq=False)
class Drops(Mechanism):
    """Tasks are abandoned at their deadline, wherever they are."""

    key, stage = "programs.drop", Stage.UPLINK
    effect = "tasks can be dropped at their deadline"
    off = "a task that misses its deadline finishes all the same"

    @classmethod
    def of(cls, scenario: Scenario) -> Self | None:
        return cls() if scenario.catalogue.drop.any() else None

    def reason(self, assumption: Assumption) -> str:
        return "a task that may be dropped has no delay to compare" if assumption in REGRET else self.effect

    def without(self, setup: "Setup") -> "Setup":
        def patient(catalogue: Catalogue) -> Catalogue:
            return replace(catalogue, drop=np.zeros_like(catalogue.drop), origin=catalogue)

        scenario = setup.scenario
        scenario = replace(scenario, catalogue=patient(scenario.catalogue), known=patient(scenario.known))
        return replace(setup, scenario=scenario)
