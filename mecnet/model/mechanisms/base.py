"""The base class of mechanisms. Each mechanism says at which stage of a task it acts, and which of the
theory's assumptions still hold with it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from enum import Flag, IntEnum, auto
from typing import TYPE_CHECKING, ClassVar, Self

from mecnet.scenario.model import Scenario

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


class Stage(IntEnum):
    """The stages that a task passes through, in order."""

    ARRIVAL = auto()
    DECISION = auto()
    DEVICE = auto()
    REQUEST = auto()
    UPLINK = auto()
    BACKHAUL = auto()
    CPU = auto()
    DOWNLINK = auto()


class Assumption(Flag):
    """An assumption that some prediction rests on, and that a mechanism may break. Flags combine with `|`."""

    FORMULAS = auto()
    """Tasks are independent draws from one distribution, as every formula for a mean delay assumes."""
    TIMELINE = auto()
    """Tasks reach the CPU in a way that the `transient` formula can follow through time."""
    PLAN = auto()
    """The solver's game correctly describes who offloads and pays, so the plan's bound on its optimality gap
    holds."""
    OFFLOADED_REGRET = auto()
    """Had an offloaded task stayed on its device, it would have taken just its local time."""
    LOCAL_REGRET = auto()
    """The delay that a local task would have had if offloaded can be found by replaying the station's CPU
    alone."""


NOTHING = Assumption(0)
EVERYTHING = ~NOTHING
REGRET = Assumption.OFFLOADED_REGRET | Assumption.LOCAL_REGRET


class Mechanism(ABC):
    """A feature that a scenario can have, with the settings that the engines and the theory need.

    A subclass sets `key`, `stage` and `effect`, and implements `of`. A mechanism is taken to break every
    assumption that `keeps` does not list, so no result is wrongly called exact or certified under a new
    mechanism. It is switched off by resetting its key to the default, unless it overrides `without` or
    `stays`.
    """

    key: ClassVar[str]
    """The scenario key or table that turns the mechanism on, and that names it to users."""
    stage: ClassVar[Stage]
    """The first stage of a task that the mechanism changes. In an open stream, earlier stages are
    unaffected."""
    effect: ClassVar[str]
    """What the mechanism does, as a clause that can follow "since" in a message."""

    @classmethod
    @abstractmethod
    def of(cls, scenario: Scenario) -> Self | None:
        """Returns the mechanism as this scenario sets it up, or None if the scenario does not have it."""

    @property
    def keeps(self) -> Assumption:
        """The assumptions that still hold with this mechanism."""
        return NOTHING

    def reason(self, assumption: Assumption) -> str:
        """Returns why the mechanism breaks this assumption, as a clause that can follow "since" in a
        message."""
        return self.effect

    @property
    def stays(self) -> str | None:
        """Why the mechanism cannot be switched off, as a clause that can follow "since"; None if it can
        be."""
        return None

    @property
    def off(self) -> str:
        """A clause for messages that says what happens when the mechanism is switched off."""
        return f"{self.key} is not set"

    def without(self, setup: "Setup") -> "Setup":
        """Returns the setup with this mechanism switched off, or the same object if there is nothing to
        switch off.

        Every random draw must stay the same, and so must the plans' caches, prices, δ and stretches. Any
        mechanism that depends on this one must be switched off too.
        """
        name, _, inner = self.key.partition(".")
        settings = setup.scenario.settings
        table = getattr(settings, name) if inner else settings
        return with_key(setup, self.key, type(table).model_fields[inner or name].default) if table else setup


def with_key(setup: "Setup", key: str, value: object) -> "Setup":
    """Returns the setup with one key or table of its scenario changed, or the same object if it has that
    value already."""
    scenario = setup.scenario.with_key(key, value)
    return setup if scenario is setup.scenario else replace(setup, scenario=scenario)


def unless(broken: Assumption, holds: object) -> Assumption:
    """Returns the theory's assumptions that a mechanism keeps: all of them if `holds` is true, and otherwise
    all but the `broken` ones."""
    return EVERYTHING if holds else ~broken
