"""What every mechanism tells the rest of mecnet: where it acts, and which assumptions it leaves standing."""

from abc import ABC, abstractmethod
from dataclasses import replace
from enum import Flag, IntEnum, auto
from typing import TYPE_CHECKING, ClassVar, Self

from mecnet.scenario.model import Scenario

if TYPE_CHECKING:
    from mecnet.model.setup import Setup


class Stage(IntEnum):
    """The steps of a task's way, in order."""

    ARRIVAL = auto()
    DECISION = auto()
    DEVICE = auto()
    REQUEST = auto()
    UPLINK = auto()
    BACKHAUL = auto()
    CPU = auto()
    DOWNLINK = auto()


class Assumption(Flag):
    """What a piece of theory takes for granted. They combine with `|`."""

    FORMULAS = auto()
    """Tasks are independent draws from one distribution, as every formula for a mean delay assumes."""
    TIMELINE = auto()
    """Tasks reach the CPU in a way that the `transient` formula can follow through time."""
    PLAN = auto()
    """The game that the solver optimises describes who offloads and pays, so its certificate holds."""
    OFFLOADED_REGRET = auto()
    """Had an offloaded task stayed on its device, it would have taken just its local time."""
    LOCAL_REGRET = auto()
    """Had a local task been offloaded, a replay of the CPU alone would give its delay."""


NOTHING = Assumption(0)
EVERYTHING = ~NOTHING
REGRET = Assumption.OFFLOADED_REGRET | Assumption.LOCAL_REGRET


class Mechanism(ABC):
    """One thing that a scenario can have, with the settings that the engines and the theory need of it.

    A subclass names its `key`, `stage` and `effect`, and writes `of`. It breaks every assumption until
    `keeps` lists it, so nothing is called exact or certified under a mechanism that nobody has thought about.
    It is switched off by giving its key the default, unless it says otherwise in `without` or `stays`.
    """

    key: ClassVar[str]
    """The scenario key or table by which users know it."""
    stage: ClassVar[Stage]
    """The first step of a task's way that it changes. In an open stream, earlier steps do not feel it."""
    effect: ClassVar[str]
    """A clause that says what it does, and that can follow "since"."""

    @classmethod
    @abstractmethod
    def of(cls, scenario: Scenario) -> Self | None:
        """Returns the mechanism as this scenario sets it up, or None if the scenario does not have it."""

    @property
    def keeps(self) -> Assumption:
        """The assumptions that still hold with this mechanism."""
        return NOTHING

    def reason(self, assumption: Assumption) -> str:
        """Says why it breaks an assumption, in a clause that can follow "since"."""
        return self.effect

    @property
    def stays(self) -> str | None:
        """Why it cannot be switched off, in a clause that can follow "since"; None if it can."""
        return None

    @property
    def off(self) -> str:
        """A clause that says what happens without it."""
        return f"{self.key} is not set"

    def without(self, setup: "Setup") -> "Setup":
        """Returns the setup with this switched off, or the same object if there is nothing to switch off.

        No draw may move, and all that the plans announce must stay: caches, prices, δ and stretches.
        Whatever cannot be without this mechanism must go with it.
        """
        name, _, inner = self.key.partition(".")
        settings = setup.scenario.settings
        table = getattr(settings, name) if inner else settings
        return with_key(setup, self.key, type(table).model_fields[inner or name].default) if table else setup


def with_key(setup: "Setup", key: str, value: object) -> "Setup":
    """Returns the setup with one key or table changed, or the same object if it has that value already."""
    scenario = setup.scenario.with_key(key, value)
    return setup if scenario is setup.scenario else replace(setup, scenario=scenario)


def unless(broken: Assumption, holds: object) -> Assumption:
    """Every assumption if the condition `holds`, and otherwise all but the `broken` ones."""
    return EVERYTHING if holds else ~broken
